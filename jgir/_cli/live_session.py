"""One monitor at work on a live log, with its checkpoint."""

import collections
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import FilterError, InputError
from .._io.checkpoint import another_monitor, read_checkpoint, write_checkpoint
from .._io.logs import LogRow, RowReader
from .._io.logs.grid import Period
from .._io.monitors.read import MonitorFile, takes_dt
from .._monitor.events import Diagnosis
from .._report.account import Account
from .console import never_runs, not_judged
from .live_input import Follower
from .live_lines import LiveLines
from .live_phase import LivePhase
from .streams import note

_MOST_ROWS_AT_ONCE = 4096
_MOST_EPISODES = 100
_MONTH = 31 * 86_400


class Session:
    """Prints before it saves, so that a crash repeats an event rather than loses it."""

    def __init__(
        self,
        file: MonitorFile,
        state: Path | None,
        replay: bool | None,
        episodes: bool,
        follower: Follower | None,
    ) -> None:
        file.need_thresholds()
        self.file, self._state, self._follower = file, state, follower
        self._phase = LivePhase(file, state)
        monitor = file.monitor(None, self._phase.start) if self._phase.start else file.template
        self.account = Account(file.template, _MOST_EPISODES, bool(file.columns.parameters))
        self.lines = LiveLines(self.account, episodes, monitor.window + monitor.settle + 1)
        self._reach = monitor._rules().memory + monitor.settle + 2
        self._times: collections.deque[Any] = collections.deque(
            maxlen=self._reach + _MOST_ROWS_AT_ONCE
        )
        self._undecided: tuple[Any, list[str]] | None = None
        """The reader's snapshot and the lines so far, until it is known whether they replay."""
        self._any_value, self._resumed = False, 0
        if state is None or not state.exists():
            self._watcher, self._reader = monitor.watch(), RowReader(file.columns)
            return
        self._watcher, saved = read_checkpoint(state, monitor)
        if saved is None:
            raise InputError(f"{state} was saved from Python, so it does not know the log's layout")
        if saved["columns"] != _digest(file):
            raise another_monitor(state)
        if follower and "follow" in saved and not replay:
            replay = False
            if not follower.resume(saved["follow"]):
                lost = "so any rows that the old file gained meanwhile are missed"
                note(f"{follower.path} was replaced since the checkpoint, {lost}", "warning")
        self._reader = RowReader.restore(file.columns, saved["rows"], replay=replay is not False)
        self._times.extend(saved["times"])
        self._any_value, self._resumed = True, self._watcher.rows
        self.account.resume(self._watcher, saved.get("account", {}))
        if replay is None and file.columns.time is None:
            self._undecided = (saved["rows"], [])
        note(f"resuming after {self._watcher.rows:,} rows")

    @property
    def period(self) -> float:
        """The seconds from row to row, or 0 if the monitor file and the log's dates do not say."""
        given = self.file.columns.period
        if given is None or not (self._times and isinstance(self._times[-1], str)):
            return 0.0
        period = Period.parse(given)
        return period.months * _MONTH or period.size

    def next_file(self, rest: str) -> None:
        """The log goes on in another file, which may have a header of its own."""
        _leave_out(rest)
        snapshot, self._undecided = self._reader.snapshot(), None
        self._reader = RowReader.restore(self.file.columns, snapshot)

    def take(self, lines: list[str]) -> None:
        rows: list[LogRow] = []
        before = self._watcher.rows
        try:
            for line in lines:
                rows += self._read(line)
                if len(rows) >= _MOST_ROWS_AT_ONCE:
                    full, rows = rows, []
                    self._feed(full)
        finally:
            self._warn()
            self._feed(rows)
        if self._state is not None and self._watcher.rows > before:
            times = list(self._times)[-self._reach :]
            saved = {"columns": _digest(self.file), "rows": self._reader.snapshot(), "times": times}
            saved |= {"phase": self._phase.start, "account": self.account.snapshot()}
            saved |= {"follow": self._follower.snapshot()} if self._follower else {}
            write_checkpoint(self._state, self._watcher, saved)

    def finish(self, rest: str) -> None:
        """Settle what is open. That is not saved: more rows may yet settle it better.

        `rest` is a last line that had no line end.
        """
        _leave_out(rest)
        if self._undecided is None:
            rows = self._reader.finish()
            self._warn()
            self._feed(rows)
        if not self._any_value:
            raise InputError("the input held no value of any output")
        if self._reader.skipped > self._resumed == self._watcher.rows:
            raise InputError(
                f"none of the {self._reader.skipped:,} rows is later than the checkpoint, which "
                f"has seen only {self._resumed:,}. Monitor another log with another --state"
            )
        if self._reader.skipped:
            note(f"skipped {self._reader.skipped:,} rows that are no later than the checkpoint")
        if (off := self.account.off) == self._watcher.rows:
            raise never_runs("the input", self.file.columns)
        if off:
            note(not_judged(off, self._watcher.rows, self.file.columns))
        self._print(self._watcher.finish())
        if self.lines.stall:
            self.account.doubt(self.lines.stall)
        self.lines.print_verdict()

    def _warn(self) -> None:
        for message in self._reader.warnings:
            note(message, "warning")
        self._reader.warnings.clear()

    def _read(self, line: str) -> list[LogRow]:
        if self._undecided is None:
            return self._reader.feed(line)
        snapshot, lines = self._undecided
        lines.append(line)
        try:
            rows = self._reader.feed(line)
        except InputError:
            self._reader, self._undecided = RowReader.restore(self.file.columns, snapshot), None
            return [row for line in lines for row in self._reader.feed(line)]
        if rows or self._reader.skipped:
            self._undecided = None
        return rows

    def _feed(self, rows: list[LogRow]) -> None:
        rows = self._phase.take(rows, self._watcher.rows)
        if rows and not self._watcher.rows and self._phase.start:
            self._watcher = self.file.monitor(None, self._phase.start).watch()
        for first in range(0, len(rows), _MOST_ROWS_AT_ONCE):
            part, start = rows[first : first + _MOST_ROWS_AT_ONCE], self._watcher.rows
            for number, row in enumerate(part, start):
                if row.problem:
                    note(f"{row.problem}; row {number} counts as missing", "warning")
            y = np.stack([row.y for row in part])
            u = (
                np.stack([row.u for row in part if row.u is not None])
                if self.file.columns.inputs
                else None
            )
            parameters = {
                name: np.array([r.parameters[name] for r in part]) for name in part[0].parameters
            }
            brought = self.file.brought_by(parameters, start)
            logged_steps = None if part[0].dt is None else np.array([row.dt for row in part])
            brought["dt"] = self.file.steps(logged_steps)
            if not start and (doubt := self.file.doubt_of_unit(logged_steps)):
                note(doubt, "warning")
            self._times.extend(row.time for row in part)
            self._any_value |= not np.isnan(y).all()
            running = np.stack([row.running for row in part])
            try:
                found = self._watcher.feed(y, u, running=running, **brought)
                self._print(found, y, running)
            except FilterError as error:
                if error.diagnosis is not None:
                    self._print(error.diagnosis)
                raise

    def _time(self, row: int) -> Any:
        back = self._watcher.rows - row
        return self._times[-back] if 0 < back <= len(self._times) else None

    def _print(self, found: Diagnosis, *rows: np.ndarray) -> None:
        self.lines.print(found, self.account.add(found, self._time, *rows), self._time)


def _leave_out(rest: str) -> None:
    if rest.strip():
        note("the last line has no line end, so it may be half written and is left out", "warning")


def _digest(file: MonitorFile) -> str:
    """What the monitor's own fingerprint cannot cover: which columns feed what."""
    tables = file.tables
    parts = [file.columns.outputs, file.columns.inputs, file.columns.time]
    if file.columns.parameters:
        parts += [tables["model"], tables["faults"]]
    if file.columns.condition or "cycle" in tables["model"]:
        parts += [file.columns.condition, tables["model"].get("cycle"), file.cycle_start]
    if takes_dt(file.given):
        parts.append(file.columns.period and Period.parse(file.columns.period).option)
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
