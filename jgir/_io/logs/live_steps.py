"""Keep the true times of a live log, and find the step from each row to the next."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from . import limits
from .block import Source
from .columns import Columns
from .grid import Grid
from .live_clock import Entry, LiveClock, Pieces, as_entries, for_json
from .log import steps_after


class LiveSteps(LiveClock):
    """The rows of the latest time wait for a later one, which gives their step."""

    def __init__(self, columns: Columns, source: Source) -> None:
        super().__init__(columns, source)
        self._open: list[Entry] = []
        self._longest = 0.0
        self._unmatched: list[Entry] = []  # those held at the restore that have not come again

    def was_read(self, entry: Entry) -> bool:
        if not self.resuming:
            return False
        # Times may repeat, so only its values tell an old row of the latest time from a new one.
        same = [old for old in self._unmatched if _alike(old, entry)]
        if same:
            self._unmatched.remove(same[0])
        elif self._last is None or entry.tick >= self._last:
            return False
        self._pending = list(self._restored)
        return True

    def take(self, entry: Entry, kind: str) -> Pieces:
        leapt, self._pending = self._pending, []
        if leapt and entry.tick >= leapt[0].tick:
            return self._admit([*leapt, entry], kind)
        self._leave_out_leap(leapt)
        if self._longest and entry.tick - self._last > limits.LEAP_ROWS * self._longest:
            # The plant must not be integrated over a mistyped year, so the next row has to agree.
            self._pending = [entry]
            return iter(())
        return self._admit([entry], kind)

    def finish(self, kind: str) -> Pieces:
        leapt, self._pending = self._pending, []
        yield from self._admit(leapt, kind)
        yield from self._close(self._last, kind)

    def _admit(self, entries: list[Entry], kind: str) -> Pieces:
        for entry in entries:
            if not len(self._orders[entry.series].keep(self._rows([entry]), Grid(kind))):
                continue
            if self._last is not None and entry.tick < self._last:
                self._source.leave_out([entry.line], "that came after a later one")
                continue
            if self._last is not None and entry.tick > self._last:
                yield from self._close(entry.tick, kind)
                self._longest = max(self._longest, entry.tick - self._last)
                self.resuming, self._restored = False, []
            self._last = entry.tick
            self._open.append(entry)
            if len(self._open) > limits.WAITING_ROWS:
                stuck = f"over {limits.WAITING_ROWS:,} rows have this time. Has the clock stopped?"
                raise self._source.error(entry.line, self._columns.clock, stuck)

    def _close(self, following: Any, kind: str) -> Iterator[tuple[np.ndarray, ...]]:
        """Tags of one time share a row, and one that repeats needs another, as in a file."""
        entries, self._open = self._open, []
        counts: collections.Counter[str] = collections.Counter()
        values = np.full((len(entries), len(self._columns.numbers)), np.nan)
        for entry in entries:
            row = values[counts[entry.series]]
            row[:] = np.where(np.isnan(row), entry.values, row)
            counts[entry.series] += 1
        if entries:
            ticks = np.full(max(counts.values()), self._last)
            yield values[: len(ticks)], ticks, steps_after(ticks, following, kind)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"open": for_json(self._open), "longest": self._longest}

    def restore(self, saved: Mapping[str, Any], kind: str) -> None:
        super().restore(saved, kind)
        self._open, self._longest = as_entries(saved["open"]), saved["longest"]
        self._unmatched = self._open + self._pending


def _alike(one: Entry, other: Entry) -> bool:
    same_place = (one.tick, one.series) == (other.tick, other.series)
    return same_place and np.array_equal(one.values, other.values, equal_nan=True)
