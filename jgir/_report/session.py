"""The driver under `detect` and `watch`: pieces of a log go in, and an account comes out."""

import abc
import collections
import functools
import logging
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._core.errors import FilterError, InputError
from .._io.logs import Log, iter_log
from .._io.logs.grid import Label
from .._io.monitors.read import MonitorFile
from .._monitor.events import Diagnosis, counted
from .._monitor.monitor import Monitor
from .._monitor.watcher import Watcher
from .account import Account

_FEW_ROWS = 20
_logger = logging.getLogger(__name__)


class Session(abc.ABC):
    """A monitor file at work on the log named `source`. It keeps up to `most` episodes.

    A subclass brings the rows and their times, and sets `phase`, the cycle's row at the log's
    row 0, before the first `feed`.
    """

    def __init__(self, file: MonitorFile, source: str, most: int | None = None) -> None:
        file.need_thresholds()
        self.file, self.source = file, source
        self.account = Account(file.template, file, most)
        self.phase: int | None = None
        self.rows = self._resumed_rows = 0
        self._present = np.zeros(len(file.columns.outputs), int)
        self._note(file.doubt_of_model())

    @abc.abstractmethod
    def time(self, row: int) -> Label:
        """The time of a recent row."""

    @functools.cached_property
    def _watcher(self) -> Watcher:
        return self._monitor().watch()

    def _monitor(self) -> Monitor:
        return self.file.monitor(None, self.phase) if self.phase else self.file.template

    def feed(self, log: Log) -> Diagnosis:
        """Take the next rows. If the filter fails, what was found before is still published."""
        file = self.file
        if not log.start:
            self._note(file.doubt_of_unit(log.dt))
        brought, dt = file.brought_by(log.parameters, log.start), file.steps(log.dt)
        self.rows += len(log.y)
        self._present += (~np.isnan(log.y)).sum(axis=0)
        try:
            found = self._watcher.feed(log.y, log.u, dt=dt, running=log.running, **brought)
        except FilterError as error:
            if error.diagnosis is not None:
                self._add(error.diagnosis)
            raise
        self._add(found, log)
        return found

    def finish(self) -> Diagnosis:
        """Refuse a log with nothing to judge, and settle what is still open."""
        off, rows, flag = self.account.off, self.rows, f'"{self.file.columns.running}"'
        if not (self._present.any() or self._resumed_rows):
            raise InputError(f"{self.source} holds no value of any output")
        if off == rows:
            raise InputError(f"{self.source}: the plant never runs, since {flag} holds in no row")
        if off:
            share = f"{off:,} of {rows:,} rows"
            self._note(f"{share} were not judged, since {flag} does not hold.", logging.INFO)
        self._add(found := self._watcher.finish())
        return found

    def _add(self, found: Diagnosis, log: Log | None = None) -> None:
        self.account.add(found, self.time, log)

    def _phase_at(self, time: Label) -> int:
        phase, doubt = self.file.phase(time)
        self._note(doubt)
        return phase

    def _note(self, text: str | None, level: int = logging.WARNING) -> None:
        if text:
            _logger.log(level, text)


class FileSession(Session):
    """One pass over a log file, a chunk at a time. It keeps its `events` and its `notes`."""

    def __init__(self, file: MonitorFile, path: Path) -> None:
        self.notes: list[str] = []
        # A chunk is longer than any window, so an event's rows are in the last two.
        self._recent: collections.deque[Log] = collections.deque(maxlen=2)
        super().__init__(file, str(path))

    def run(self, progress: Callable[[str], None], draw: Callable[..., None] | None = None) -> None:
        """`draw` takes each chunk, as `Report.add` does."""
        draw, responded, adjacent = draw or (lambda *_: None), False, False
        try:
            for log in iter_log(Path(self.source), self.file.columns):
                if not log.start:
                    self.phase = self._phase_at(log.time_label(0))
                self._recent.append(log)
                draw(log, found := self.feed(log), self.time)
                filled = np.flatnonzero(np.isfinite(log.y).any(axis=1))
                adjacent |= 1 in np.diff(filled)
                responded |= bool(found.statistic.any())
                progress(f"{self.rows:,} rows, {counted(self.account.count, 'fault')}")
        except (FilterError, InputError):
            before = (f"before the error: {each.sentence}" for each in self.account.episodes)
            for text in (*before, *self.notes):
                _logger.info(text)
            raise
        draw(None, self.finish(), self.time)
        self._review(responded, adjacent)

    def time(self, row: int) -> Label:
        return self._recent[-1 if row >= self._recent[-1].start else 0].time_label(row)

    def _note(self, text: str | None, level: int = logging.WARNING) -> None:
        self.notes += [text] if text else []

    def _review(self, responded: bool, adjacent: bool) -> None:
        """Refuse a log in which no fault could show, and note what the verdict leaves unsaid."""
        file, rows, period, account = self.file, self.rows, self._recent[-1].period, self.account
        if not responded:
            raise InputError(
                f"{self.source}: no fault of {file.path} could have shown in these {rows:,} rows. "
                "jgir check says which faults can be seen"
            )
        if file.columns.period and not adjacent and rows - account.empty - account.off > _FEW_ROWS:
            raise InputError(
                f"{self.source}: no two rows are one period, {period}, apart, so it is sampled "
                f"more slowly than {file.path} expects. Fit or build a monitor for its own rate"
            )
        own = file.model_period
        if own and isinstance(period, float) and not math.isclose(period, own, rel_tol=0.01):
            self._note(
                f"The log's time steps by {period:g}, but the model's period is {own:g}. "
                "Unless those are one time in two units, the events mean nothing."
            )
        self.notes += self._recent[-1].notes
        silent = {x.sensor for x in account.episodes if x.kind == "silent"}
        for output, name in enumerate(file.columns.outputs):
            if (count := self._present[output]) < rows / 2 and output not in silent:
                self._note(f"With gaps, {name} lacks {rows - count:,} of {rows:,} rows.")
        if faded := account.withdrawn:
            self._note(f"{faded:,} alarm(s) faded in the rows after, and gave no event.")
        if not (status := self._watcher.status).bound_holds:
            self._note(
                f"The H-infinity bound does not hold from row {int(status.bound_row)}. "
                "The filter is stable, and the thresholds do not rely on the bound."
            )
