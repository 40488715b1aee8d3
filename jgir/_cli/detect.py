"""jgir detect: the verdict on a log of any length."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._core.intervals import with_error
from .._io.logs.grid import Label
from .._monitor.events import Event, counted
from .._plant.faults import STUCK
from .._report.account import Account, event_record
from .._report.session import FileSession
from . import options
from .console import flush, note, print_json, print_table, say, working

_SIZELESS = (*STUCK, "unexplained")


def detect(
    monitor: options.MonitorPath,
    log: Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file, or a folder to join.")],
    model: options.ModelOption = None,
    as_json: options.AsJson = False,
    report: Annotated[Path | None, Option(help="Also write an HTML report here.")] = None,
    fail_on_alarm: options.FailOnAlarm = False,
    fail_on_doubt: options.FailOnDoubt = False,
    missing: options.Missing = None,
    resample: options.Resample = None,
    duplicates: options.Duplicates = None,
) -> None:
    """Find the faults in a log: which, when and how big."""
    options.check_output(report, monitor, log, model=model)
    file = options.open_monitor(monitor, model, missing, resample=resample, duplicates=duplicates)
    session, page = FileSession(file, log), None
    if report is not None:
        from .._report.report import Report  # Matplotlib is slow to load.

        page = Report(file.template, title=log.name, stand_in=bool(file.columns.parameters))
    with working("Searching") as progress:
        session.run(progress, page and page.add)
    try:
        _print(session, as_json)
    finally:
        # A reader that closes the pipe after the first line still gets its report.
        if page and report:
            page.write(report, notes=session.notes)
    options.exit_for(session.account.verdict, fail_on_alarm, fail_on_doubt)


def _print(session: FileSession, as_json: bool) -> None:
    if as_json:
        events = [event_record(event, times.get) for event, times in session.events]
        print_json(session.account.record() | {"notes": session.notes, "events": events})
    else:
        say(*_verdict(session.account))
        if session.events:
            _print_events(session.events)
    flush()
    for message in session.notes:
        note(message)


def _verdict(account: Account) -> Iterator[str]:
    yield account.summary
    for number, each in enumerate(account.episodes, 1):
        label = f"  {number}. "
        yield label + f"\n{' ' * len(label)}".join(account.sentences(each))
    if account.count and account.reasons:
        yield f"\nAlso, {counted(len(account.reasons), 'doubt')}:"
    yield from (f"  - {reason}" for reason in account.reasons)
    yield "\nBlind spots of this monitor:"
    yield from (f"  - {spot}" for spot in account.blind_spots)


def _print_events(events: list[tuple[Event, dict[int, Label]]]) -> None:
    say(f"\nThe evidence, {counted(len(events), 'event')}:")
    header = ("fault", "kind", "onset", "plausible rows", "alarm", "size", "statistic", "remarks")
    print_table(header, *(_cells(event, times) for event, times in events))
    if any(event.nominal and event.kind not in _SIZELESS for event, _ in events):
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
        "-" if event.kind in _SIZELESS else size_text(event) + " *" * event.nominal,
        f"{event.statistic:.4g} > {event.threshold:.4g}",
        "; ".join(remark for remark, holds in remarks.items() if holds),
    )


def size_text(event: Event) -> str:
    parts = map(with_error, event.theta, event.theta_std)
    if event.kind in ("gain", "noise", "oscillation"):
        return ", period ".join(part.removeprefix("+") for part in parts).replace("±", "+-")
    return ", ".join(parts).replace("±", "+-")
