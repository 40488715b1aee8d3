"""jgir watch: monitor standard input, and survive being killed."""

import codecs
import collections
import hashlib
import json
import re
import sys
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
import typer

from .._errors import FilterError, InputError
from .._files.checkpoint import another_monitor, read_checkpoint, write_checkpoint
from .._files.logs import LogRow, RowReader
from .._files.monitors.read import MonitorFile
from .._monitor.account import Account
from .._monitor.events import Diagnosis
from .console import MonitorPath, check_output, never_runs, not_judged, note
from .live_lines import LiveLines
from .live_phase import LivePhase
from .verdict import FailOnAlarm, FailOnDoubt, exit_for

_LONGEST_LINE = 2**22
_MOST_ROWS_AT_ONCE = 4096
_MOST_EPISODES = 100


def watch(
    monitor: MonitorPath,
    state: Annotated[
        Path | None, typer.Option(help="A checkpoint to resume from, if it exists, and to keep.")
    ] = None,
    replay: Annotated[
        bool | None,
        typer.Option(
            help="With no time column: whether the input starts again at the log's top. "
            "By default it does if its first row is the log's first."
        ),
    ] = None,
    episodes: Annotated[
        bool | None,
        typer.Option(
            help="Also print episodes, doubts and the verdict as JSON lines. "
            "Default: yes, unless the monitor file has format 1."
        ),
    ] = None,
    fail_on_alarm: FailOnAlarm = False,
    fail_on_doubt: FailOnDoubt = False,
) -> None:
    """Read rows from standard input, and print what happens as JSON lines."""
    check_output(state, monitor)
    session = _Session(MonitorFile(monitor), state, replay, episodes)
    for lines in _arrivals(cast(BufferedReader, sys.stdin.buffer), session.file.columns.encoding):
        session.take(lines)
    session.finish()
    exit_for(session.account.verdict, fail_on_alarm, fail_on_doubt)


def _arrivals(stream: BufferedReader, encoding: str | None) -> Iterator[list[str]]:
    """The whole lines that have arrived each time, without waiting for more."""
    data = stream.read1(2**16)
    if data[:1] in (b"\xff", b"\xfe"):
        data, encoding = data + stream.read(len(data) % 2), "utf-16"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors="replace")
    rest, after_cr = "", False
    while data:
        text = decoder.decode(data)
        # A line ends at its CR, so the LF that follows in the next piece ends no other.
        fresh = text.removeprefix("\n") if after_cr else text
        if text:  # Part of a character decodes to nothing.
            after_cr = text.endswith("\r")
        *lines, rest = re.split(r"\r\n?|\n", rest + fresh)
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"a line of the input is over {_LONGEST_LINE:,} characters long")
        yield lines
        data = stream.read1(2**16)
    if rest := rest + decoder.decode(b"", final=True):
        yield [rest]


class _Session:
    """Prints before it saves, so that a crash repeats an event rather than loses it."""

    def __init__(
        self, file: MonitorFile, state: Path | None, replay: bool | None, episodes: bool | None
    ) -> None:
        file.need_thresholds()
        self.file, self._state = file, state
        self._phase = LivePhase(file, state)
        monitor = file.monitor(None, self._phase.start) if self._phase.start else file.template
        self.account = Account(file.template, _MOST_EPISODES, bool(file.columns.parameters))
        as_lines = bool(file.tables["format"] > 1 if episodes is None else episodes)
        self._lines = LiveLines(self.account, as_lines, monitor.window + monitor.settle + 1)
        # The slowest kinds of fault are dated three windows back, and their end one more.
        self._reach = 4 * monitor.window + monitor.settle + 2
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
        self._reader = RowReader.restore(file.columns, saved["rows"], replay=replay is not False)
        self._times.extend(saved["times"])
        self._any_value, self._resumed = True, self._watcher.rows
        self.account.resume(self._watcher, saved.get("account", {}))
        if replay is None and file.columns.time is None:
            self._undecided = (saved["rows"], [])
        note(f"resuming after {self._watcher.rows:,} rows")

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
            self._feed(rows)
        if self._state is not None and self._watcher.rows > before:
            times = list(self._times)[-self._reach :]
            saved = {"columns": _digest(self.file), "rows": self._reader.snapshot(), "times": times}
            saved |= {"phase": self._phase.start, "account": self.account.snapshot()}
            write_checkpoint(self._state, self._watcher, saved)

    def finish(self) -> None:
        """Settle what is open. That is not saved: more rows may yet settle it better."""
        if self._undecided is None:
            self._reader.finish()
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
        self._lines.print_verdict()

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
            self._times.extend(row.time for row in part)
            self._any_value |= not np.isnan(y).all()
            running = np.array([row.running for row in part])
            try:
                self._print(self._watcher.feed(y, u, running=running, **brought), y, running)
            except FilterError as error:
                if error.diagnosis is not None:
                    self._print(error.diagnosis)
                raise

    def _time(self, row: int) -> Any:
        back = self._watcher.rows - row
        return self._times[-back] if 0 < back <= len(self._times) else None

    def _print(self, found: Diagnosis, *rows: np.ndarray) -> None:
        self._lines.print(found, self.account.add(found, self._time, *rows), self._time)


def _digest(file: MonitorFile) -> str:
    """What the monitor's own fingerprint cannot cover: which columns feed what."""
    tables = file.tables
    parts = [file.columns.outputs, file.columns.inputs, file.columns.time]
    if file.columns.parameters:
        parts += [tables["model"], tables["faults"]]
    if file.columns.condition or "cycle" in tables["model"]:
        parts += [file.columns.condition, tables["model"].get("cycle"), file.cycle_start]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
