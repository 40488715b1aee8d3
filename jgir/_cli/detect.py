"""jgir detect: the verdict on a log of any length."""

import collections
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from .._core.errors import FilterError, InputError
from .._io.logs import Log, iter_log
from .._io.monitors.read import MonitorFile
from .._monitor.events import Diagnosis
from .._monitor.sentences import counted
from .._report.account import Account
from .console import AsJson, MonitorPath, check_output, never_runs, not_judged, print_json, working
from .events import event_record, print_events
from .reading import Duplicates, Missing, Resample, with_options
from .streams import note, results
from .user_model import ModelOption, model_path, open_monitor
from .verdict import FailOnAlarm, FailOnDoubt, exit_for, print_verdict, verdict_record

if TYPE_CHECKING:
    from .._report.report import Report

_FEW_ROWS = 20


def detect(
    monitor: MonitorPath,
    log: Annotated[
        Path, typer.Argument(help="A CSV, TSV, xlsx or Parquet file, or a folder to join.")
    ],
    model: ModelOption = None,
    as_json: AsJson = False,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report here.")] = None,
    fail_on_alarm: FailOnAlarm = False,
    fail_on_doubt: FailOnDoubt = False,
    missing: Missing = None,
    resample: Resample = None,
    duplicates: Duplicates = None,
) -> None:
    """Find the faults in a log: which, when and how big."""
    check_output(report, monitor, log, model_path(model))
    file = with_options(open_monitor(monitor, model), missing, resample, duplicates)
    search = LogSearch(file, log, reported=report is not None)
    with working("Searching") as show:
        search.run(show)
    try:
        _print(search, as_json)
    finally:
        # A reader that closes the pipe after the first line still gets its report.
        if report is not None:
            search.write_report(report)
    exit_for(search.account.verdict, fail_on_alarm, fail_on_doubt)


def _print(search: "LogSearch", as_json: bool) -> None:
    if as_json:
        more = {"notes": search.notes, "events": search.events}
        print_json(verdict_record(search.account) | more)
    else:
        print_verdict(search.account)
        print_events(search.events)
    results().flush()
    for message in search.notes:
        note(message)


class LogSearch:
    """One pass of a monitor over a log file, a chunk at a time."""

    def __init__(self, file: MonitorFile, path: Path, reported: bool) -> None:
        file.need_thresholds()
        self._file, self._path, self._watcher = file, path, file.template.watch()
        # A chunk is longer than any window, so an event's rows are in the last two.
        self._recent: collections.deque[Log] = collections.deque(maxlen=2)
        self._present = np.zeros(len(file.columns.outputs), int)
        self._seen = np.zeros(len(file.template.faults), bool)
        self._withdrawn = self._filled = self._pairs = 0
        stand_in = bool(file.columns.parameters)
        self.account = Account(file.template, stand_in=stand_in)
        self.events: list[dict[str, Any]] = []
        self.notes: list[str] = list(filter(None, [file.doubt_of_model()]))
        self.report: Report | None = None
        if reported:
            from .._report import report

            self.report = report.Report(file.template, title=path.name, stand_in=stand_in)

    @property
    def rows(self) -> int:
        return self._watcher.rows

    def run(self, show: Callable[[str], None]) -> None:
        try:
            for log in iter_log(self._path, self._file.columns):
                if not log.start:
                    self._start_with(log)
                self._recent.append(log)
                self._present += (~np.isnan(log.y)).sum(axis=0)
                filled = np.isfinite(log.y).sum(axis=1) > 0
                self._filled += int(filled.sum())
                self._pairs += int((filled[1:] & filled[:-1]).sum())
                brought = self._file.brought_by(log.parameters, log.start)
                brought["dt"] = self._file.steps(log.dt)
                self._take(log, self._watcher.feed(log.y, log.u, running=log.running, **brought))
                show(f"{self.rows:,} rows, {counted(self.account.count, 'fault')}")
        except (FilterError, InputError) as error:
            if partial := getattr(error, "diagnosis", None):
                self.account.add(partial, self._time)
            for told in self.account.episodes:
                note(f"before the error: {told.sentence}")
            for message in self.notes:
                note(message)
            raise
        self._take(None, self._watcher.finish())
        self._review()

    def write_report(self, path: Path) -> None:
        assert self.report is not None
        self.report.write(path, notes=self.notes)

    def _start_with(self, log: Log) -> None:
        phase, doubt = self._file.phase(log.time_label(0))
        self.notes += filter(None, [doubt, self._file.doubt_of_unit(log.dt)])
        if phase:
            self._watcher = self._file.monitor(None, phase).watch()

    def _time(self, row: int) -> Any:
        log = self._recent[-1 if row >= self._recent[-1].start else 0]
        return log.time_label(row)

    def _take(self, log: Log | None, found: Diagnosis) -> None:
        self.events += [event_record(event, self._time) for event in found.events]
        rows = () if log is None else (log.y, log.running)
        self.account.add(found, self._time, *rows)
        self._withdrawn += len(found.withdrawn)
        self._seen |= found.statistic.any(axis=0)
        if self.report is not None:
            self.report.add(log, found, self._time)

    def _review(self) -> None:
        """Refuse a log in which no fault could show, and note what the verdict leaves unsaid."""
        if self.account.off == self.rows:
            raise never_runs(self._path, self._file.columns)
        if self.account.off:
            self.notes.append(not_judged(self.account.off, self.rows, self._file.columns))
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
        self.notes += self._recent[-1].notes
        silent = {told.sensor for told in self.account.episodes if told.episode.kind == "silent"}
        for output, name in enumerate(self._file.columns.outputs):
            if (count := self._present[output]) < self.rows / 2 and output not in silent:
                self.notes.append(
                    f"With gaps, {name} lacks {self.rows - count:,} of {self.rows:,} rows."
                )
        if self._withdrawn:
            self.notes.append(
                f"{self._withdrawn:,} alarm(s) faded in the rows after, and gave no event."
            )
        if not self._watcher.status.bound_holds:
            self.notes.append(
                f"The H-infinity bound does not hold from row {int(self._watcher.status.bound_row)}"
                ". The filter is stable, and the thresholds do not rely on the bound."
            )
