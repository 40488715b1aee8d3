"""Put the rows of a live log in order and on the grid, with no way to look ahead."""

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .block import LEAP_ROWS, UNFIT_ROWS, Decoded, Source
from .clock import Placed, Placer, find_period
from .grid import Period, Tick
from .join import interleave
from .log import WAITING_ROWS
from .times import TimeFormat

_BLANK_ROWS = 10  # that may wait for the period
_LIVE_ORDER = (
    f"So do the {UNFIT_ROWS - 1} rows above it. A live log must have its oldest row first, and one "
    "row for each time unless `tag` and `value` are set."
)


class Entry(NamedTuple):
    """One live row. `series` is the key of its tag, or "" in a log that has no tags."""

    values: list[float]
    tick: Tick
    line: int
    series: str

    def saved(self) -> list[object]:
        """JSON has no NaN or infinity."""
        return [list(map(str, self.values)), self.tick, self.line, self.series]


class LiveClock:
    """Holds a row back only while it cannot be judged: before the period is known, or after a leap.

    With true times, the rows of the latest time also wait for a later one, which gives their step.
    `resuming` holds from a restore until the input has caught up.
    """

    def __init__(self, source: Source) -> None:
        self.resuming = False
        self.latest: dict[str, Tick] = {}  # in each series, of a row with a value
        self._columns, self._source = source.columns, source
        self._true_times = source.columns.resample == "none"
        self._placer = Placer.of(source, source.columns.tag is not None)
        self._unfit = collections.Counter[str]()  # rows in a run, of each series, that are no later
        self._pending: list[Entry] = []
        self._open: list[Entry] = []  # the rows of the latest true time
        self._restored: list[Entry] = []  # the rows that were pending at the restore
        self._unmatched: list[Entry] = []  # those held at the restore that have not come again
        self._span, self._steps = 0.0, 0  # periods seen so far, as measured and as counted
        self._longest = 0.0  # of the steps between true times

    def seen(self) -> set[str]:
        """The series that have had a row."""
        return {*self.latest, *(entry.series for entry in self._pending)}

    def was_read(self, entry: Entry) -> bool:
        """Tell whether a row came before the restore."""
        if not self.resuming:
            return False
        # Times may repeat, so only its values tell a row that was held back from a new one.
        if same := [old for old in self._unmatched if _alike(old, entry)]:
            self._unmatched.remove(same[0])
        last, latest = self._placer.last, self.latest.get(entry.series)
        if self._true_times:
            passed = last is not None and entry.tick < last
        else:
            reached = (latest, None if self._columns.tag else last)
            passed = any(tick is not None and entry.tick <= tick for tick in reached)
        if (same or passed) and (self._source.period or self._true_times):
            # A time that leapt ahead among old rows was judged before the restore.
            self._pending = list(self._restored)
        return bool(same) or passed

    def take(self, entry: Entry) -> Placed:
        """Give the values and ticks of the rows that this one completes, and any true steps."""
        last, source = self._placer.last, self._source
        step = source.grid.step if source.period else self._longest
        if step and self._pending and entry.tick < self._pending[0].tick:
            lines, self._pending = [old.line for old in self._pending], []
            source.leave_out(lines, "whose time lies far ahead of the rows around it")
        self._pending.append(entry)
        leap = last is not None and entry.tick - last > LEAP_ROWS * step > 0
        # A mistyped year must not become a year of missing rows, so the next row has to agree.
        return iter(()) if leap and len(self._pending) == 1 else self.release(final=False)

    def release(self, final: bool) -> Placed:
        """Place the rows that wait, unless they have yet to show the period."""
        if not (self._source.period or self._true_times) and self._waits_for_period(final):
            return iter(())
        entries, self._pending = list(filter(self._is_in_order, self._pending)), []
        return (self._keep_times if self._true_times else self._place)(entries, final)

    def _waits_for_period(self, final: bool) -> bool:
        """Take the period from the first two rows of one series that have values."""
        entries, blanks = self._pending, self._rows(self._pending).blank.sum()
        if (last := self._placer.last) is not None and not self._columns.tag:
            entries = [Entry([0.0] * len(self._columns.numbers), last, 0, ""), *entries]
        series = self._series(entries)
        if final or blanks >= _BLANK_ROWS or any(len(set(x.ticks[~x.blank])) > 1 for x in series):
            self._source.period = find_period(series, self._source.grid.kind)
            return False
        return bool(self._columns.tag or blanks) and len(self._pending) < WAITING_ROWS

    def _is_in_order(self, entry: Entry) -> bool:
        """A row that is no later than its series is left out. A blank row is judged by the grid."""
        if all(map(math.isnan, entry.values)):
            return True
        source, last = self._source, self.latest.get(entry.series, -math.inf)
        if entry.tick > last or (entry.tick == last and self._columns.keeps_repeats):
            self.latest[entry.series], self._unfit[entry.series] = entry.tick, 0
            return True
        self._unfit[entry.series] += 1
        fault = source.disorder(entry.tick, last)
        if self._unfit[entry.series] >= UNFIT_ROWS and not self._columns.duplicates:
            raise source.order_error(entry.line, fault, _LIVE_ORDER)
        source.notes.append(f"line {entry.line}: {fault}, and is left out to stay in step")
        return False

    def _place(self, entries: list[Entry], final: bool) -> Placed:
        placer, before, count, self._restored = self._placer, self._placer.last, 0, []
        for values, ticks in placer.put(self._rows(entries), final):
            count += len(ticks)
            yield values, ticks
        if before is not None and count and not (self._columns.period or self._columns.tag):
            self._refine(before, count, entries[-1].line)
        # Another tag may still have rows from before the restore at the time of this one.
        self.resuming &= placer.last == before
        if count > LEAP_ROWS and entries:
            self._source.notes.append(f"line {entries[0].line} ends a gap of about {count:,} rows")

    def _refine(self, before: Tick, steps: int, line: int) -> None:
        """Average the jitter out of a period that was taken from the first two rows."""
        clock, grid = self._placer, self._source.grid
        if grid.period is None or grid.period.months or clock.last is None:
            return
        self._span += (clock.last - before) / grid.step * grid.period.size
        self._steps += steps
        self._source.period = Period(float(f"{self._span / self._steps:.12g}"))
        if clock.rows == UNFIT_ROWS and clock.gaps >= UNFIT_ROWS - 2:
            apart = f"the first two rows are {grid} apart, and none since"
            raise self._source.time_error(line, f"{apart}. Set `period`.")

    def _keep_times(self, entries: list[Entry], final: bool) -> Placed:
        for entry in entries:
            last = entry.tick if self._placer.last is None else self._placer.last
            if entry.tick < last:
                self._source.leave_out([entry.line], "that came after a later one")
                continue
            if entry.tick > last:
                yield from self._close(entry.tick)
                self._longest = max(self._longest, entry.tick - last)
                self.resuming, self._restored = False, []
            self._placer.last = entry.tick
            self._open.append(entry)
            if len(self._open) > WAITING_ROWS:
                stuck = f"over {WAITING_ROWS:,} rows have this time. Has the clock stopped?"
                raise self._source.time_error(entry.line, stuck)
        if final:
            yield from self._close(None)

    def _close(self, following: Tick | None) -> Placed:
        """Tags of one time share a row, and one that repeats needs another, as in a file."""
        series, self._open = self._series(self._open), []
        if series:
            rows = interleave(series, share=True) if series[1:] else series[0]
            yield rows.values, rows.ticks, self._source.grid.steps_after(rows.ticks, following)

    def _series(self, entries: list[Entry]) -> list[Decoded]:
        keys = dict.fromkeys(entry.series for entry in entries)
        return [self._rows([x for x in entries if x.series == key]) for key in keys]

    def _rows(self, entries: list[Entry]) -> Decoded:
        values = np.array([entry.values for entry in entries], float)
        return Decoded(
            values.reshape(len(entries), len(self._columns.numbers)),
            np.array([entry.tick for entry in entries]),
            np.array([entry.line for entry in entries], int),
        )

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. The names are a file format."""
        columns, source = self._columns, self._source
        angles = (columns.angles or ()) if columns.resample == "mean" else ()
        return {
            "format": source.times and dataclasses.asdict(source.times),
            "period": source.period and dataclasses.asdict(source.period),
            "last": self._placer.last,
            "span": self._span,
            "steps": self._steps,
            "longest": self._longest,
            "rules": [columns.tag, columns.value, columns.resample, *angles],
            "latest": {x: self.latest.get(x) for x in (columns.places if columns.tag else [""])},
            "pending": [entry.saved() for entry in self._pending],
            "open": [entry.saved() for entry in self._open],
            "placer": {name: getattr(self._placer, name) for name in self._placer.STORED},
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Resume from a snapshot. One of format 1 has only the first five keys, and `untimed`."""
        if saved.get("rules", [None] * 3) != self.snapshot()["rules"]:
            raise ValueError("it has another `tag`, `value`, `resample` or `angles`")
        self._source.times = saved["format"] and TimeFormat(**saved["format"])
        self._source.period = saved["period"] and Period(**saved["period"])
        last, self._span, self._steps = saved["last"], saved["span"], saved["steps"]
        if saved.get("untimed") and last is not None:
            # Those rows took a place each.
            last = self._source.grid.advance(np.array([last]), np.array([saved["untimed"]])).item()
        self._placer.last = last
        latest = saved.get("latest", {"": last})
        self.latest = {series: tick for series, tick in latest.items() if tick is not None}
        for name in self._placer.STORED if "placer" in saved else ():
            setattr(self._placer, name, saved["placer"][name])
        self._pending, self._open = (
            [Entry(list(map(float, values)), *rest) for values, *rest in saved.get(key, [])]
            for key in ("pending", "open")
        )
        self.resuming, self._longest = True, saved.get("longest", 0.0)
        self._restored, self._unmatched = list(self._pending), self._open + self._pending


def _alike(one: Entry, other: Entry) -> bool:
    same_place = (one.tick, one.series) == (other.tick, other.series)
    return same_place and np.array_equal(one.values, other.values, equal_nan=True)
