"""jgir detect: the verdict on a log of any length."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from .._core.errors import FilterError, InputError, harmless
from .._io.logs import Log
from .._io.logs.grid import Label
from .._io.logs.write import write_log
from .._io.monitors.read import MonitorFile
from .._monitor.events import SIZELESS, Diagnosis, Event, counted, size_text
from .._report.account import Account, Clock, Json, event_record
from .._report.items import items
from .._report.session import FileSession
from . import options
from .console import flush, note, print_json, print_table, say, working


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
    if more and (report or deviation):
        raise InputError("--report and --deviation are for one log. Give that log alone")
    if report and deviation and report.resolve() == deviation.resolve():
        raise InputError(f"--report and --deviation both name {report}. Give each its own file")
    for output in (report, deviation):
        options.check_output(output, monitor, log, model=model)
    file = options.open_monitor(monitor, model, missing, resample=resample, duplicates=duplicates)
    if more:
        verdicts = _detect_each(file, [log, *more], as_json)
    else:
        verdicts = [_detect_one(FileSession(file, log), as_json, report, deviation)]
    for verdict in verdicts:
        options.exit_for(verdict, fail_on_alarm, fail_on_doubt)


def _detect_one(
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
        _print(session, as_json)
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


def _detect_each(file: MonitorFile, logs: list[Path], as_json: bool) -> list[str]:
    """A log that cannot be judged gets its line too, and the others are still judged."""
    verdicts = []
    for log in logs:
        session = FileSession(file, log)
        try:
            with working(f"Searching {len(verdicts) + 1} of {len(logs)}") as progress:
                session.run(progress)
        except (FilterError, InputError) as error:
            record = {"verdict": "error", "text": (line := f"Not judged: {error}")}
        else:
            record, line = _record(session), _line(session.account)
            for message in session.notes:
                note(f"{log}: {message}")
        verdicts.append(record["verdict"])
        if as_json:
            print_json({"log": str(log)} | record)
        else:
            say(harmless(f"{log}: {line}"))
            flush()
    if failed := verdicts.count("error"):
        raise InputError(f"{failed} of {len(logs)} logs could not be judged")
    return verdicts


def _line(account: Account) -> str:
    """The verdict with its first item and its first doubt."""
    worst = [f"{heading}: {own[0].sentences[0]}" for heading, own in items(account).items()]
    return " ".join([account.summary, *worst[:1], *account.reasons[:1]])


def _record(session: FileSession) -> dict[str, Json]:
    events = [event_record(event, times.get) for event, times in session.events]
    return session.account.record() | {"notes": session.notes, "events": events}


def _print(session: FileSession, as_json: bool) -> None:
    if as_json:
        print_json(_record(session))
    else:
        say(*map(harmless, _verdict(session.account)))
        if session.events:
            _print_events(session.events)
    flush()
    for message in session.notes:
        note(message)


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
    say(f"\nThe evidence, {counted(len(events), 'event')}:")
    header = ("fault", "kind", "onset", "plausible rows", "alarm", "size", "statistic", "remarks")
    print_table(header, *(_cells(event, times) for event, times in events))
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
