"""A session on the lines of a live log, which survives being killed."""

import collections
import contextlib
import dataclasses
import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._core.errors import InputError
from .._io.checkpoint import another_monitor, read_checkpoint, write_checkpoint
from .._io.logs import Columns, Log, LogRow, RowReader
from .._io.logs.follow import Follower
from .._io.logs.grid import Label, Period
from .._io.monitors.read import MonitorFile, takes_dt
from .._monitor.events import Diagnosis
from .._monitor.verdict import Reason
from .account import event_record
from .session import Session

_MOST_ROWS_AT_ONCE = 4096
_MOST_EPISODES = 100
_MONTH = 31 * 86_400


class LiveSession(Session):
    """It publishes before it saves to `state`, so that a crash repeats an event and loses none.

    `show` takes each record for JSON and then, unless it is of an alarm or an event, its sentences.
    `replay` says whether a log with no times starts again at its top, and is None if unknown.
    """

    def __init__(
        self,
        file: MonitorFile,
        show: Callable[..., None],
        state: Path | None,
        replay: bool | None,
        follower: Follower | None,
    ) -> None:
        super().__init__(file, "the input", _MOST_EPISODES)
        self._show, self._state, self._follower = show, state, follower
        self._reader = RowReader(file.columns)
        self._reach = file.template._rules().memory + file.template.settle + 2
        self._times = collections.deque[Label](maxlen=self._reach + _MOST_ROWS_AT_ONCE)
        self._untimed: list[LogRow] = []
        """The first rows, until one has the time that places them in the cycle."""
        self._replay: tuple[RowReader, list[str]] | None = None
        """A reader that takes the input as new, and the lines so far, while that is an option."""
        self._doubts: set[tuple[tuple[str, ...], int | None]] = set()
        self._doubted_at, self._out_of_step = 0, False
        if file.cycle_start is None:
            self.phase = self._phase_at(None)
        if state is not None and state.exists():
            self._resume(state, replay)

    def time(self, row: int) -> Label:
        back = self.rows - row
        return self._times[-back] if 0 < back <= len(self._times) else None

    @property
    def period(self) -> float:
        """The seconds from row to row, or 0 if the monitor file and the log's dates do not say."""
        if self.file.columns.period is None or not isinstance(self.time(self.rows - 1), str):
            return 0.0
        period = Period.parse(self.file.columns.period)
        return period.months * _MONTH or period.size

    def take(self, lines: list[str]) -> None:
        rows, before = [], self.rows
        try:
            for line in lines:
                rows += self._read(line)
                if len(rows) >= _MOST_ROWS_AT_ONCE:
                    full, rows = rows, []
                    self._feed_rows(full)
        finally:
            self._feed_rows(rows)
        if self._state is not None and self.rows > before:
            self._save(self._state)

    def next_file(self, rest: str) -> None:
        """The log goes on in another file, which may have a header of its own."""
        self._leave_out(rest)
        self._reader = RowReader.restore(self.file.columns, self._reader.snapshot())
        self._replay = None

    def end(self, rest: str, doubt: str | None = None) -> None:
        """Give the verdict, with any `doubt` that no row could show. `rest` is an unended line.

        What this settles is not saved: more rows may yet settle it better.
        """
        self._leave_out(rest)
        if self._replay is None:
            self._feed_rows(self._reader.finish())
        if (skipped := self._reader.skipped) > self._resumed_rows == self.rows:
            raise InputError(
                f"none of the {skipped:,} rows is later than the checkpoint, which has seen only "
                f"{self.rows:,}. Monitor another log with another --state"
            )
        if skipped:
            text = f"skipped {skipped:,} rows that are no later than the checkpoint"
            self._note(text, logging.INFO)
        self.finish()
        account = self.account
        if doubt:
            account.doubts += (doubt,)
        spots = (f"Blind spot: {spot}" for spot in account.blind_spots)
        self._show(
            {"type": "verdict"} | account.record(), account.summary, *account.reasons, *spots
        )

    def _save(self, state: Path) -> None:
        """The names are a file format."""
        saved = {
            "columns": _digest(self.file),
            "rows": self._reader.snapshot(),
            "times": list(self._times)[-self._reach :],
            "phase": self.phase,
            "account": self.account.snapshot(),
        }
        saved |= {"follow": self._follower.snapshot()} if self._follower else {}
        write_checkpoint(state, self._watcher, saved)

    def _resume(self, state: Path, replay: bool | None) -> None:
        columns, follower = self.file.columns, self._follower
        if self.phase is None:
            # The monitor needs its phase first. If that cannot be read, loading says why.
            with contextlib.suppress(Exception), np.load(state, allow_pickle=False) as archive:
                self.phase = int(json.loads(archive["header"].tobytes())["reader"]["phase"])
        self._watcher, saved = read_checkpoint(state, self._monitor())
        if saved is None:
            raise InputError(f"{state} was saved from Python, so it does not know the log's layout")
        if saved["columns"] != _digest(self.file):
            raise another_monitor(state)
        if follower and "follow" in saved and not replay:
            replay = False
            if not follower.resume(saved["follow"]):
                lost = "so any rows that the old file gained meanwhile are missed"
                self._note(f"{follower.path} was replaced since the checkpoint, {lost}")
        self._reader = RowReader.restore(columns, saved["rows"], replay=replay is not False)
        if replay is None and columns.time is None:
            self._replay = RowReader.restore(columns, saved["rows"]), []
        self._times.extend(saved["times"])
        self.rows = self._resumed_rows = self._watcher.rows
        self.phase = self.phase or 0
        self.account.resume(self._watcher, saved.get("account", {}))
        self._note(f"resuming after {self.rows:,} rows", logging.INFO)

    def _read(self, line: str) -> list[LogRow]:
        """Input whose first row is not the log's first is no replay."""
        if self._replay is None:
            return self._reader.feed(line)
        reader, lines = self._replay
        lines.append(line)
        try:
            rows = self._reader.feed(line)
        except InputError:
            self._reader, self._replay = reader, None
            return [row for line in lines for row in reader.feed(line)]
        if rows or self._reader.skipped:
            self._replay = None
        return rows

    def _leave_out(self, rest: str) -> None:
        if rest.strip():
            self._note("the last line has no line end, so it may be half written and is left out")

    def _feed_rows(self, rows: list[LogRow]) -> None:
        for warning in self._reader.warnings:
            self._note(warning)
        self._reader.warnings.clear()
        rows = self._in_step(rows)
        for first in range(0, len(rows), _MOST_ROWS_AT_ONCE):
            part = rows[first : first + _MOST_ROWS_AT_ONCE]
            for number, row in enumerate(part, self.rows):
                self._note(row.problem and f"{row.problem}; row {number} counts as missing")
            self._times.extend(row.time for row in part)
            self.feed(_as_log(part, self.file.columns, self.rows))

    def _in_step(self, rows: list[LogRow]) -> list[LogRow]:
        """The rows whose place in the monitor's cycle is known, and is the one of their time."""
        if self.file.cycle is None or self.file.cycle_start is None:
            return rows
        length = len(self.file.cycle)
        if self.phase is None:
            rows = self._untimed = self._untimed + rows
            if (timed := next((k for k, x in enumerate(rows) if x.time is not None), None)) is None:
                return []
            self.phase = (self._phase_at(rows[timed].time) - timed) % length
        kept: list[LogRow] = []
        for row in rows:
            place = self.phase + self.rows + len(kept)
            ahead = 0 if row.time is None else (place - self.file.phase(row.time)[0]) % length
            # A clock that runs slow fits a row too many into the cycle, which shifts all after it.
            if 0 < ahead <= length / 2:
                self._note(f"the row at {row.time} is left out, to stay in step with the cycle")
                continue
            if ahead and not self._out_of_step:
                self._out_of_step = True
                self._note(
                    f"by {row.time} the rows have fallen behind their times, so the cycle is out "
                    "of step and may give false alarms. Check `period`, and use a new --state"
                )
            kept.append(row)
        return kept

    def _add(self, found: Diagnosis, log: Log | None = None) -> None:
        """Also pass on what the rows revealed, and the episodes that they changed."""
        account, was_held = self.account, {each.id for each in self.account.held}
        changed = account.add(found, self.time, log)
        records = [
            {"type": "alarm", **dataclasses.asdict(alarm), "time": self.time(alarm.row)}
            for alarm in found.alarms
            if not account.telling(alarm.fault).holds_back
        ]
        held = {event.id for each in changed if each.held for event in each.events}
        released = (event for each in changed if each.id in was_held for event in each.events)
        events = {event.id: event for event in (*released, *found.events) if event.id not in held}
        records += [{"type": "event", **event_record(x, self.time)} for x in events.values()]
        records += [{"type": "withdrawn", "id": name} for name in found.withdrawn]
        # An id starts with its alarm's row, and the sort is stable.
        for record in sorted(records, key=lambda record: int(record["id"].split("-")[0])):
            self._show(record)
        for each in changed:
            kind, mark = ("held_back", "Held back: ") if each.held else ("episode", "")
            sentences = (mark + text for text in (each.sentence, account.estimate(each)) if text)
            self._show({"type": kind} | account.episode_record(each), *sentences)
        if len(found.statistic):
            self._publish_doubts(found)

    def _publish_doubts(self, found: Diagnosis) -> None:
        """When they change, and no more often than an alarm can settle."""
        # An open alarm has had a line of its own. A doubt whose figures move is the same doubt.
        reasons = [x for x in found.reasons if isinstance(x, Reason) and "pending" not in x.causes]
        doubts = {(reason.causes, reason.column) for reason in reasons}
        monitor, rows = self.file.template, self.account.rows
        if doubts != self._doubts and rows > self._doubted_at + monitor.window + monitor.settle:
            self._doubts, self._doubted_at = doubts, rows
            text = " ".join(reasons) or "The earlier doubts have cleared."
            where = {"row": rows - 1, "time": self.time(rows - 1)}
            self._show({"type": "doubt", "text": text, "reasons": reasons, **where}, text)


def _as_log(rows: list[LogRow], columns: Columns, start: int) -> Log:
    return Log(
        y=np.stack([row.y for row in rows]),
        u=np.stack([row.u for row in rows if row.u is not None]) if columns.inputs else None,
        parameters={x: np.array([row.parameters[x] for row in rows]) for x in columns.parameters},
        outputs=columns.outputs,
        inputs=columns.inputs,
        start=start,
        running=np.stack([row.running for row in rows]),
        dt=None if rows[0].dt is None else np.array([row.dt for row in rows]),
    )


def _digest(file: MonitorFile) -> str:
    """What the monitor's own fingerprint cannot cover: which columns feed what."""
    tables = file.tables
    parts = [file.columns.outputs, file.columns.inputs, file.columns.time]
    if file.columns.parameters:
        parts += [tables["model"], tables["faults"]]
    if file.columns.condition or "cycle" in tables["model"]:
        parts += [file.columns.condition, tables["model"].get("cycle"), file.cycle_start]
    if file.columns.modes or file.columns.angles:
        parts += [file.columns.modes, file.columns.angles]
    if takes_dt(file.given):
        parts.append(file.columns.period and Period.parse(file.columns.period).option)
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
