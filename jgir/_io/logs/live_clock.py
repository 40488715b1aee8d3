"""Put the timed rows of a live log in order and on the grid, with no view of the rows to come."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import limits
from .block import Rows, Source
from .clock import Clock
from .columns import Columns
from .grid import Grid, Period
from .order import Order
from .samples import finest, place, placer_for

_BLANK_ROWS = 10  # that may wait for the period


class Entry(NamedTuple):
    """One row. `series` is the key of its tag, or "" in a log that has no tags."""

    values: list[float]
    tick: Any
    line: int
    series: str


Pieces = Iterator[tuple[np.ndarray, ...]]
"""The values and ticks of rows that are complete, and their steps if they keep their true times."""


def for_json(entries: list[Entry]) -> list[Any]:
    return [[list(map(str, values)), *rest] for values, *rest in entries]


def as_entries(saved: list[Any]) -> list[Entry]:
    return [Entry(list(map(float, values)), *rest) for values, *rest in saved]


class LiveClock:
    """Holds a row back only while it cannot be judged: before the period is known, or after a leap.

    `resuming` holds from a restore until the input has caught up.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self.resuming = False
        self.period = None if columns.period is None else Period.parse(columns.period)
        self._columns, self._source = columns, source
        self._placer: Any = placer_for(columns, source, columns.tag is not None)
        self._orders = {key: Order(columns, source) for key in self._series()}
        self._pending: list[Entry] = []
        self._restored: list[Entry] = []  # the rows that were pending at the restore
        self._last: Any = None  # the latest tick that was placed
        self._span, self._steps = 0.0, 0  # periods seen so far, as measured and as counted

    def _series(self) -> list[str]:
        return list(self._columns.tags) if self._columns.tag else [""]

    def unseen(self) -> str | None:
        """Give a series that has had no row."""
        waiting = {entry.series for entry in self._pending}
        return next(
            (k for k, x in self._orders.items() if x.last is None and k not in waiting), None
        )

    def was_read(self, entry: Entry) -> bool:
        """Tell whether a row came before the restore."""
        if not self.resuming:
            return False
        series, tick = entry.series, entry.tick
        lasts = (self._orders[series].last, None if self._columns.tag else self._last)
        waited = any((tick, series) == (old.tick, old.series) for old in self._restored)
        if waited or any(last is not None and tick <= last for last in lasts):
            # A time that leapt ahead among old rows was judged before the restore.
            self._pending = list(self._restored) if self.period else self._pending
            return True
        return False

    def take(self, entry: Entry, kind: str) -> Pieces:
        """Give the values and ticks of the rows that this one completes."""
        grid = Grid(kind, self.period)
        if self.period is None and self._columns.resample is None:
            self._pending.append(entry)
            return self._start(grid, False)
        leap = self._last is not None and entry.tick - self._last > limits.LEAP_ROWS * grid.step
        if self._pending and not (leap and entry.tick >= self._pending[0].tick):
            self._leave_out_leap(self._pending)
            self._pending = []
        self._pending.append(entry)
        # A mistyped year must not become a year of missing rows, so the next row has to agree.
        return iter(()) if leap and len(self._pending) == 1 else self._release(grid, False)

    def _leave_out_leap(self, entries: list[Entry]) -> None:
        lines = [entry.line for entry in entries]
        self._source.leave_out(lines, "whose time lies far ahead of the rows around it")

    def finish(self, kind: str) -> Pieces:
        grid = Grid(kind, self.period)
        return self._release(grid, True) if self.period else self._start(grid, True)

    def _start(self, grid: Grid, final: bool) -> Pieces:
        """Take the period from the first two rows of one series that have values."""
        rows = self._rows(self._pending)
        series = np.array([entry.series for entry in self._pending])
        parts = [rows[series == key] for key in self._series()]
        if self._last is not None and not self._columns.tag:
            above = Entry([0.0] * len(self._columns.numbers), self._last, 0, "")
            parts = [self._rows([above, *self._pending])]
        samples = max(len(np.unique(part.ticks[~part.blank])) for part in parts)
        if samples > 1 or final or rows.blank.sum() >= _BLANK_ROWS:
            grid = finest(grid, parts)
            self.period = grid.period
        elif (self._columns.tag or rows.blank.any()) and len(rows) < limits.WAITING_ROWS:
            return iter(())
        return self._release(grid, final)

    def _release(self, grid: Grid, final: bool) -> Pieces:
        entries, self._pending, self._restored = self._pending, [], []
        kept = [self._orders[entry.series].keep(self._rows([entry]), grid) for entry in entries]
        rows = kept[0] if len(kept) == 1 else Rows.join(kept) if kept else self._rows([])
        before, count = self._last, 0
        for values, ticks in place(self._placer, rows, grid, final):
            count += len(ticks)
            yield values, ticks
        if isinstance(self._placer, Clock):
            self._last = self._placer.state.last
            if before is not None and count and self._columns.period is None:
                self._refine(grid, self._last - before, count, rows)
        elif len(rows):
            self._last = max(rows.ticks.max().item(), -np.inf if before is None else before)
        # Another tag may still have rows from before the restore at the time of this one.
        self.resuming &= self._last == before
        if count > limits.LEAP_ROWS and len(rows):
            self._source.notes.append(f"line {rows.lines[0]} ends a gap of about {count:,} rows")

    def _refine(self, grid: Grid, elapsed: float, steps: int, rows: Rows) -> None:
        """Average the jitter out of a period that was taken from the first two rows."""
        if grid.period is None or grid.period.months:
            return
        self._span += elapsed / grid.step * grid.period.size
        self._steps += steps
        self.period = Period(float(f"{self._span / self._steps:.12g}"))
        seen = self._placer.state.rows
        if seen == limits.UNFIT_ROWS and self._placer.gaps.count >= seen - 2:
            raise self._source.error(
                rows.lines[-1],
                self._columns.clock,
                f"the first two rows are {grid.describe()} apart, and none since. Set `period`.",
            )

    def _rows(self, entries: list[Entry]) -> Rows:
        values = np.array([entry.values for entry in entries], float)
        return Rows(
            values.reshape(len(entries), len(self._columns.numbers)),
            np.array([entry.tick for entry in entries]),
            np.array([entry.line for entry in entries], int),
        )

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. The names are a file format."""
        return {
            "period": self.period and dataclasses.asdict(self.period),
            "last": self._last,
            "span": self._span,
            "steps": self._steps,
            "rules": [self._columns.tag, self._columns.value, self._columns.resample],
            "latest": {key: order.last for key, order in self._orders.items()},
            "pending": for_json(self._pending),
            "placer": self._placer and dataclasses.asdict(self._placer.state),
        }

    def restore(self, saved: Mapping[str, Any], kind: str) -> None:
        """Resume from a snapshot. One of format 1 has only the first four keys, and `untimed`."""
        if saved.get("rules", [None] * 3) != self.snapshot()["rules"]:
            raise ValueError("it has another `tag`, `value` or `resample`")
        self.period = saved["period"] and Period(**saved["period"])
        self._last, self._span, self._steps = saved["last"], saved["span"], saved["steps"]
        if saved.get("untimed") and self._last is not None:
            # Those rows took a place each.
            moved = Grid(kind, self.period).advance(
                np.array([self._last]), np.array([saved["untimed"]])
            )
            self._last = moved.item()
        for key, order in self._orders.items():
            order.last = saved.get("latest", {"": self._last})[key]
        self._pending = as_entries(saved.get("pending", []))
        if self._placer is not None:
            self._placer.state = type(self._placer.state)(
                **saved.get("placer", {"last": self._last})
            )
        self.resuming, self._restored = True, list(self._pending)
