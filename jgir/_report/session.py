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
from .._monitor.events import Diagnosis, Event, counted
from .._monitor.monitor import Monitor
from .._monitor.watcher import Watcher
from .account import Account, ReportedEpisode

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

    @abc.abstractmethod
    def _publish(self, found: Diagnosis, changed: list[ReportedEpisode]) -> None:
        """Pass on what the latest rows revealed, and the episodes that they changed."""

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
                self._publish(error.diagnosis, self.account.add(error.diagnosis, self.time))
            raise
        self._publish(found, self.account.add(found, self.time, log))
        return found

    def finish(self) -> Diagnosis:
        """Refuse a log with nothing to judge, and settle what is still open."""
        off, running = self.account.off, self.file.columns.running
        if not (self._present.any() or self._resumed_rows):
            raise InputError(f"{self.source} holds no value of any output")
        if off == self.rows:
            raise InputError(
                f'{self.source}: the plant never runs, since "{running}" holds in no row'
            )
        if off:
            share = f"{off:,} of {self.rows:,} rows"
            self._note(f'{share} were not judged, since "{running}" does not hold.', logging.INFO)
        found = self._watcher.finish()
        self._publish(found, self.account.add(found, self.time))
        return found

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
        self._events: list[tuple[Event, dict[int, Label]]] = []
        # A chunk is longer than any window, so an event's rows are in the last two.
        self._recent: collections.deque[Log] = collections.deque(maxlen=2)
        self._seen, self._withdrawn = False, 0
        super().__init__(file, str(path))

    @property
    def events(self) -> list[tuple[Event, dict[int, Label]]]:
        """Those that are not held back, each with the times of its rows."""
        held = self.account.held_events
        return [pair for pair in self._events if pair[0].id not in held]

    def run(self, progress: Callable[[str], None], draw: Callable[..., None] | None = None) -> None:
        """`draw` takes each chunk, as `Report.add` does."""
        draw, filled_rows, pairs = draw or (lambda *_: None), 0, 0
        try:
            for log in iter_log(Path(self.source), self.file.columns):
                if not log.start:
                    self.phase = self._phase_at(log.time_label(0))
                self._recent.append(log)
                filled = np.isfinite(log.y).sum(axis=1) > 0
                filled_rows += int(filled.sum())
                pairs += int((filled[1:] & filled[:-1]).sum())
                draw(log, self.feed(log), self.time)
                progress(f"{self.rows:,} rows, {counted(self.account.count, 'fault')}")
        except (FilterError, InputError):
            before = (f"before the error: {each.sentence}" for each in self.account.episodes)
            for text in (*before, *self.notes):
                _logger.info(text)
            raise
        draw(None, self.finish(), self.time)
        self._review(self._recent[-1], sparse=filled_rows > _FEW_ROWS and not pairs)

    def time(self, row: int) -> Label:
        return self._recent[-1 if row >= self._recent[-1].start else 0].time_label(row)

    def _publish(self, found: Diagnosis, changed: list[ReportedEpisode]) -> None:
        for event in found.events:
            rows = (event.onset, event.alarm, *event.onset_range)
            self._events.append((event, {row: self.time(row) for row in rows}))
        self._withdrawn += len(found.withdrawn)
        self._seen |= found.statistic.any()

    def _note(self, text: str | None, level: int = logging.WARNING) -> None:
        self.notes += [text] if text else []

    def _review(self, last: Log, sparse: bool) -> None:
        """Refuse a log in which no fault could show, and note what the verdict leaves unsaid."""
        file, rows, period = self.file, self.rows, last.period
        if not self._seen:
            raise InputError(
                f"{self.source}: no fault of {file.path} could have shown in these {rows:,} rows. "
                "jgir check says which faults can be seen"
            )
        if file.columns.period and sparse:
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
        self.notes += last.notes
        silent = {x.sensor for x in self.account.episodes if x.episode.kind == "silent"}
        for output, name in enumerate(file.columns.outputs):
            if (count := self._present[output]) < rows / 2 and output not in silent:
                self._note(f"With gaps, {name} lacks {rows - count:,} of {rows:,} rows.")
        if self._withdrawn:
            self._note(f"{self._withdrawn:,} alarm(s) faded in the rows after, and gave no event.")
        if not (status := self._watcher.status).bound_holds:
            self._note(
                f"The H-infinity bound does not hold from row {int(status.bound_row)}. "
                "The filter is stable, and the thresholds do not rely on the bound."
            )
