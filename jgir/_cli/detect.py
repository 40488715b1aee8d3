"""jgir detect: the events in a log of any length."""

import collections
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from .._errors import FilterError, InputError
from .._files.logs import Log, iter_log
from .._files.monitors.read import MonitorFile
from .._monitor.events import Diagnosis
from .console import (
    AsJson,
    MonitorPath,
    check_output,
    never_runs,
    not_judged,
    note,
    print_json,
    working,
)
from .events import event_record, print_events

if TYPE_CHECKING:
    from .._report import Report

_FEW_ROWS = 20


def detect(
    monitor: MonitorPath,
    log: Annotated[Path, typer.Argument(help="A CSV, TSV, blank-separated, xlsx or Parquet file.")],
    as_json: AsJson = False,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report here.")] = None,
    fail_on_alarm: Annotated[
        bool, typer.Option("--fail-on-alarm", help="Exit with 1 if there is an event.")
    ] = False,
) -> None:
    """Find the faults in a log: which, when and how big."""
    check_output(report, monitor, log)
    search = LogSearch(MonitorFile(monitor), log, reported=report is not None)
    with working("Searching") as show:
        search.run(show)
    for message in search.notes:
        note(message)
    if as_json:
        print_json({"rows": search.rows, "events": search.events})
    else:
        print_events(search.events, search.rows)
    if report is not None:
        search.write_report(report)
    if fail_on_alarm and search.events:
        raise typer.Exit(1)


class LogSearch:
    """One pass of a monitor over a log file, a chunk at a time."""

    def __init__(self, file: MonitorFile, path: Path, reported: bool) -> None:
        file.need_thresholds()
        self._file, self._path, self._watcher = file, path, file.template.watch()
        # A chunk is longer than any window, so an event's rows are in the last two.
        self._recent: collections.deque[Log] = collections.deque(maxlen=2)
        self._present = np.zeros(len(file.columns.outputs), int)
        self._seen = np.zeros(len(file.template.faults), bool)
        self._times: dict[int, Any] = {}
        self._withdrawn = self._filled = self._pairs = self._off = 0
        self.events: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.report: Report | None = None
        if reported:
            from .. import _report

            self.report = _report.Report(file.template, title=path.name)

    @property
    def rows(self) -> int:
        return self._watcher.rows

    def run(self, show: Callable[[str], None]) -> None:
        try:
            for log in iter_log(self._path, self._file.columns):
                if not log.start:
                    self._start_at(log.time_label(0))
                self._recent.append(log)
                self._off += 0 if log.running is None else int((~log.running).sum())
                self._present += (~np.isnan(log.y)).sum(axis=0)
                filled = np.isfinite(log.y).sum(axis=1) > 0
                self._filled += int(filled.sum())
                self._pairs += int((filled[1:] & filled[:-1]).sum())
                brought = self._file.brought_by(log.parameters, log.start)
                self._take(log, self._watcher.feed(log.y, log.u, running=log.running, **brought))
                show(f"{self.rows:,} rows, {len(self.events):,} events")
        except (FilterError, InputError) as error:
            partial = getattr(error, "diagnosis", None)
            if count := len(self.events) + (len(partial.events) if partial else 0):
                note(f"{count} event(s) came before the error, so do not take the log for healthy")
            raise
        self._take(None, self._watcher.finish())
        self._review()

    def write_report(self, path: Path) -> None:
        assert self.report is not None
        self.report.write(path, notes=self.notes, times=self._times)

    def _start_at(self, time: Any) -> None:
        phase, doubt = self._file.phase(time)
        self.notes += [doubt] if doubt else []
        if phase:
            self._watcher = self._file.monitor(None, phase).watch()

    def _time(self, row: int) -> Any:
        log = self._recent[-1 if row >= self._recent[-1].start else 0]
        return self._times.setdefault(row, log.time_label(row))

    def _take(self, log: Log | None, found: Diagnosis) -> None:
        self.events += [event_record(event, self._time) for event in found.events]
        self._withdrawn += len(found.withdrawn)
        self._seen |= found.statistic.any(axis=0)
        if self.report is not None:
            self.report.add(log, found)

    def _review(self) -> None:
        """Say where silence does not mean health."""
        if self._off == self.rows:
            raise never_runs(self._path, self._file.columns)
        if self._off:
            self.notes.append(not_judged(self._off, self.rows, self._file.columns))
        if not self._present.any():
            raise InputError(f"{self._path}: every output is missing in every row")
        if not self._seen.any():
            raise InputError(
                f"{self._path}: no fault of {self._file.path} could have shown in these "
                f"{self.rows:,} rows. jgir check says which faults can be seen"
            )
        period, sampled = self._recent[-1].period, self._file.model_period
        if self._file.columns.period and self._filled > _FEW_ROWS and not self._pairs:
            raise InputError(
                f"{self._path}: no two rows are one period, {period}, apart, so it is sampled more "
                f"slowly than {self._file.path} expects. Fit or build a monitor for its own rate"
            )
        if (
            sampled
            and isinstance(period, float)
            and not math.isclose(period, sampled, rel_tol=0.01)
        ):
            self.notes.append(
                f"The log's time steps by {period:g}, but the model's period is {sampled:g}. "
                "Unless those are one time in two units, the events mean nothing."
            )
        if self._filled < _FEW_ROWS:
            self.notes.append(f"Only {self._filled} row(s) have values: too few to show health.")
        self.notes += self._recent[-1].notes
        for name, count in zip(self._file.columns.outputs, self._present, strict=True):
            if count < self.rows / 2:
                self.notes.append(
                    f"With gaps, {name} lacks {self.rows - count:,} of {self.rows:,} rows."
                )
        for name, seen in zip(self._file.template.faults, self._seen, strict=True):
            if not seen:
                self.notes.append(f"The fault {name} could not have shown: no sensor saw it.")
        if self._withdrawn:
            self.notes.append(
                f"{self._withdrawn:,} alarm(s) faded in the rows after, and gave no event."
            )
        if not self._watcher.status.bound_holds:
            self.notes.append(
                f"The H-infinity bound does not hold from row {int(self._watcher.status.bound_row)}"
                ". The filter is stable, and the thresholds do not rely on the bound."
            )
