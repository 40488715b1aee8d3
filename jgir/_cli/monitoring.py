"""jgir detect and jgir watch: the verdict on a log of any length, or on one that still grows."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from io import BufferedReader
from pathlib import Path
from typing import Annotated, cast

import numpy as np
from typer import Argument, Exit, Option

from .._core.errors import FilterError, InputError
from .._core.text import harmless
from .._io.atomic import sole_user
from .._io.logs import Log, write_log
from .._io.logs.follow import PIECE, Follower, Lines, Stall
from .._io.logs.grid import Label
from .._io.logs.write import writable_suffix
from .._monitor.events import SIZELESS, Diagnosis, Event, counted, size_text
from .._report.account import Account, Clock, Json, event_record
from .._report.items import items
from .._report.live import LiveSession
from .._report.session import FileSession
from . import options
from .console import note, print_json, say, table, working

_POLL_SECONDS = 0.2


def detect(
    monitor: options.MonitorPath,
    log: Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file, or a folder to join.")],
    more: Annotated[
        list[Path] | None,
        Argument(metavar="[LOG]...", help="More logs. Each is judged alone, and gets one line."),
    ] = None,
    model: options.ModelOption = None,
    as_json: options.AsJson = False,
    report: Annotated[Path | None, Option(help="Also write an HTML report here.")] = None,
    deviation: Annotated[
        Path | None, Option(help="Also write each output's deviation by time: CSV, TSV or Parquet.")
    ] = None,
    fail_on_alarm: options.FailOnAlarm = False,
    fail_on_doubt: options.FailOnDoubt = False,
    missing: options.Missing = None,
    resample: options.Resample = None,
    duplicates: options.Duplicates = None,
) -> None:
    """Find the faults in a log: which, when and how big."""
    if more:
        options.refuse("is for one log. Give that log alone", report=report, deviation=deviation)
    if report and deviation and report.resolve() == deviation.resolve():
        raise InputError(f"--report and --deviation both name {report}. Give each its own file")
    if deviation:
        writable_suffix(deviation)
    for output in (report, deviation):
        options.check_output(output, monitor, log, model=model)
    file = options.open_monitor(monitor, model, missing, resample=resample, duplicates=duplicates)
    if more:
        verdicts = [_detect_among(FileSession(file, path), as_json) for path in (log, *more)]
    else:
        verdicts = [_detect_alone(FileSession(file, log), as_json, report, deviation)]
    _exit_for(verdicts, fail_on_alarm, fail_on_doubt)


def _exit_for(verdicts: list[str], on_alarm: bool, on_doubt: bool) -> None:
    if failed := verdicts.count("error"):
        raise InputError(f"{failed} of {len(verdicts)} logs could not be judged")
    if (on_alarm and "fault" in verdicts) or (on_doubt and set(verdicts) != {"healthy"}):
        raise Exit(1)


def _detect_alone(
    session: FileSession, as_json: bool, report: Path | None, deviation: Path | None
) -> str:
    page, pieces = None, []
    if report is not None:
        from .._report.report import Report  # Matplotlib is slow to load.

        page = Report(session.file.template, session.account, title=Path(session.source).name)

    def keep(log: Log | None, found: Diagnosis, clock: Clock) -> None:
        if page:
            page.add(log, found, clock)
        if log and deviation:
            pieces.append(_deviation_table(log, found, session.file.columns.clock))

    with working("Searching") as progress:
        session.run(progress, keep)
    try:
        if as_json:
            print_json(_record(session))
        else:
            say(*map(harmless, _verdict(session.account)))
            if events := session.account.told_events:
                _print_events(events)
        for message in session.notes:
            note(message)
    finally:
        # A reader that closes the pipe after the first line still gets its files.
        if page and report:
            page.write(report, notes=session.notes)
        if deviation:
            write_log(deviation, {x: np.concatenate([own[x] for own in pieces]) for x in pieces[0]})
    return session.account.verdict


def _deviation_table(log: Log, found: Diagnosis, clock: Sequence[str]) -> dict[str, np.ndarray]:
    times = log.start + np.arange(len(log.y)) if log.time is None else log.time
    if log.time is not None and str(log.time_label(log.start)).endswith("+00:00"):
        times = np.datetime_as_string(log.time, timezone="UTC")
    name = " ".join(clock) or "row"
    while name in log.outputs:
        name += "_"
    return {name: times} | dict(zip(log.outputs, found.deviation.T, strict=True))


def _detect_among(session: FileSession, as_json: bool) -> str:
    """Print one line: the verdict with its first item and its first doubt, or why there is none."""
    log, account = session.source, session.account
    try:
        with working(f"Searching {harmless(log)}") as progress:
            session.run(progress)
    except (FilterError, InputError) as error:
        record = {"verdict": "error", "text": (line := f"Not judged: {error}")}
    else:
        worst = [f"{heading}: {own[0].sentences[0]}" for heading, own in items(account).items()]
        line = " ".join([account.summary, *worst[:1], *account.reasons[:1]])
        record = _record(session)
        for message in session.notes:
            note(f"{log}: {message}")
    if as_json:
        print_json({"log": log} | record)
    else:
        say(harmless(f"{log}: {line}"))
    return str(record["verdict"])


def _record(session: FileSession) -> dict[str, Json]:
    events = [event_record(event, times.get) for event, times in session.account.told_events]
    return session.account.record() | {"notes": session.notes, "events": events}


def _verdict(account: Account) -> Iterator[str]:
    yield account.summary
    for heading, own in items(account).items():
        yield from ("", f"{heading}:")
        for item in own:
            label = f"  {item.number}. "
            yield label + item.sentences[0]
            yield from (" " * len(label) + sentence for sentence in item.sentences[1:])
    if account.count and account.reasons:
        yield from ("", f"Also, {counted(len(account.reasons), 'doubt')}:")
    yield from (f"  - {reason}" for reason in account.reasons)
    yield from ("", "Blind spots of this monitor:")
    yield from (f"  - {spot}" for spot in account.blind_spots)


def _print_events(events: list[tuple[Event, dict[int, Label]]]) -> None:
    header = ("fault", "kind", "onset", "plausible rows", "alarm", "size", "statistic", "remarks")
    say(f"\nThe evidence, {counted(len(events), 'event')}:")
    say(table(header, *(_cells(event, times) for event, times in events)))
    if any(event.nominal and event.kind not in SIZELESS for event, _ in events):
        say("\n* Nominal error: only a guide, as the filter or the noise is not the ideal one.")


def _cells(event: Event, times: dict[int, Label]) -> tuple[str, ...]:
    def when(row: int) -> str:
        return f"row {row}" + ("" if times[row] in (None, row) else f" ({times[row]})")

    first, last = event.onset_range
    rival = event.runner_up if event.runner_up != event.fault else event.runner_up_kind
    remarks = {
        f"shows in {', '.join(event.channels)}": event.channels,
        "the earlier fault ends": event.ended,
        f"cannot be told from {rival}": event.ambiguous,
    }
    return (
        "-" if event.flood else event.fault,
        event.kind,
        when(event.onset),
        f"{first} to {last}" if first != last else str(first),
        when(event.alarm),
        size_text(event) + " *" * (event.nominal and event.kind not in SIZELESS),
        f"{event.statistic:.4g} > {event.threshold:.4g}",
        "; ".join(remark for remark, holds in remarks.items() if holds),
    )


def watch(
    monitor: options.MonitorPath,
    model: options.ModelOption = None,
    follow: Annotated[
        Path | None,
        Option(help="Read this file as it grows or is rotated, until stopped by a signal."),
    ] = None,
    stall: Annotated[
        float | None,
        Option(
            help="With --follow: the seconds with no row after which it says so. "
            "Default: five of the usual waits, and at least 10."
        ),
    ] = None,
    state: Annotated[
        Path | None, Option(help="A checkpoint to resume from, if it exists, and to keep.")
    ] = None,
    replay: Annotated[
        bool | None,
        Option(
            help="With no time column: whether the input starts again at the log's top. "
            "By default it does if its first row is the log's first."
        ),
    ] = None,
    episodes: Annotated[
        bool | None,
        Option(
            help="Also print episodes, doubts and the verdict as JSON lines. "
            "Default: yes, but no for standard input with a monitor file of format 1."
        ),
    ] = None,
    fail_on_alarm: options.FailOnAlarm = False,
    fail_on_doubt: options.FailOnDoubt = False,
    missing: options.Missing = None,
    resample: options.Resample = None,
    duplicates: options.Duplicates = None,
) -> None:
    """Read rows from standard input or a growing file, and print what happens as JSON lines."""
    options.check_output(state, monitor, follow, model=model)
    if stall is not None and (follow is None or not stall > 0):
        raise InputError("--stall takes a number of seconds above 0, and needs --follow")
    file = options.open_monitor(monitor, model, missing, resample=resample, duplicates=duplicates)
    if episodes is None:
        episodes = follow is not None or bool(file.tables["format"] > 1)

    def show(record: Json, *sentences: str) -> None:
        if episodes or not sentences:
            return print_json(record)
        for sentence in sentences:
            note(sentence)

    with sole_user(state) if state else contextlib.nullcontext():
        if follow is not None:
            with contextlib.closing(Follower(follow, file.columns)) as follower:
                session = LiveSession(file, show, state, replay, follower)
                _follow(session, follower, stall, episodes)
        elif sys.stdin is None:
            raise InputError("standard input is closed. Pipe a log in, or give --follow")
        else:
            session, lines = LiveSession(file, show, state, replay, None), Lines(file.columns)
            while data := cast(BufferedReader, sys.stdin.buffer).read1(PIECE):
                session.take(lines.feed(data))
            session.end(lines.rest)
    _exit_for([session.account.verdict], fail_on_alarm, fail_on_doubt)


def _follow(session: LiveSession, follower: Follower, limit: float | None, as_json: bool) -> None:
    """Take the lines of a file until a signal comes."""

    def tell(kind: str, text: str, seconds: float | None) -> None:
        if as_json:
            print_json({"type": kind, "text": text, "rows": session.rows, "seconds": seconds})
        note(text, "warning" if seconds else "note")

    path, stalled = follower.path, None
    with _until_signal() as signals:
        # The verdict, which would state them, may be months away.
        for spot in session.account.blind_spots:
            note(f"Blind spot: {spot}")
        stall = Stall(limit, time.monotonic())
        while not signals:
            before, lines = session.rows, follower.read()
            if lines is not None:
                session.take(lines)
            if session.rows > before:
                stall.arrived(time.monotonic())
                if stalled:
                    tell("resumed", f"Rows are coming again from {path}.", None)
                stalled = None
            elif lines is None:
                rest = follower.rest
                if follower.start_over():
                    note(f"{path} was rotated or cut short, and is read from its top")
                    session.next_file(rest)
                elif not stalled and (seconds := stall.waiting(time.monotonic(), session.period)):
                    stalled = f"No row has come from {path} for {seconds:,.0f} s or more."
                    tell("stalled", stalled, seconds)
                time.sleep(_POLL_SECONDS)
    session.end(follower.rest, stalled)


@contextlib.contextmanager
def _until_signal() -> Iterator[list[int]]:
    """Collects a request to stop, so that the rows in hand are finished. A second acts at once."""
    signals: list[int] = []

    def collect(number: int, _: object) -> None:
        signals.append(number)
        signal.signal(number, usual[number])

    usual = {int(x): signal.signal(x, collect) for x in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield signals
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
