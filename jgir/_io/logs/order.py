"""Times that repeat, step back or leap: in a file, and in a live log with no view ahead."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .block import LEAP_ROWS, UNEVEN_SHARE, UNFIT_ROWS, WAITING_ROWS, Decoded, Source
from .clock import Placed, Placer
from .columns import Columns
from .grid import Grid, Period, Tick

_BLANK_ROWS = 10  # that may wait for the period


def newest_first(ticks: np.ndarray) -> bool:
    """Tell whether the times run backwards, but for a few."""
    steps = np.diff(ticks)
    return (steps < 0).sum() >= max(2, 3 * (steps > 0).sum())


class Order:
    """Lets through rows that are later than `last`, and rows with no value, which are judged later.

    Any other row is an error in a file, unless `duplicates` is set. A live log leaves it out.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self.last: Tick | None = None
        self._columns, self._source = columns, source
        self._rule = columns.duplicates
        self._rows = self._early = self._run = 0
        self._first_early: tuple[int, str] | None = None

    def keep(self, rows: Decoded, grid: Grid) -> Decoded:
        """With the rule "last" or "sort", `rows` must be the whole log."""
        if self._rule == "sort" and not self._source.live and len(rows):
            return self._sorted(rows, grid)
        at = np.flatnonzero(~rows.blank)
        if not len(at):
            return rows
        ticks = rows.ticks[at]
        start = ticks[0] if self.last is None else self.last
        highest = np.maximum.accumulate(np.concatenate([[start], ticks]))
        equal_is_fine = self._columns.resample == "none" and self._rule in (None, "sort")
        wrong = ticks < highest[:-1] if equal_is_fine else ticks <= highest[:-1]
        wrong[0] &= self.last is not None
        self.last, self._rows = highest[-1].item(), self._rows + len(at)
        if not wrong.any():
            self._run = 0
            return rows
        first, source = int(wrong.argmax()), self._source
        line, early = int(rows.lines[at[first]]), ticks < highest[:-1]
        fault = f"is earlier than {grid.label(highest[first])}," if early[first] else "repeats"
        what = f"{grid.label(ticks[first])} {fault} the time of the row before"
        if source.live:
            self._run += 1
            if self._run >= UNFIT_ROWS and self._rule is None:
                raise source.time_error(
                    line,
                    f"{what}. So do the {UNFIT_ROWS - 1} rows above it. A live log must have its "
                    "oldest row first, and one row for each time unless `tag` and `value` are set."
                    + _zone_cure(grid),
                )
            source.notes.append(f"line {line}: {what}, and is left out to stay in step")
        elif self._rule is None:
            cure = self._cure(grid, rows[at], int(wrong.sum()))
            raise source.time_error(line, f"{what}. {cure}")
        else:
            if self._rule == "last":
                lowest = np.minimum.accumulate(ticks[::-1])[::-1]
                wrong, early = np.append(ticks[:-1] >= lowest[1:], False), ticks > lowest
            if early.any():
                self._early += int(early.sum())
                self._first_early = self._first_early or (line, what)
            reason = f"whose time repeats or steps back, by the rule {self._rule!r}"
            source.leave_out(rows.lines[at[wrong]], reason)
        return rows[np.delete(np.arange(len(rows)), at[wrong])]

    def finish(self) -> None:
        """Refuse to lose most of a log to one wrong time."""
        if self._first_early and 2 * self._early > self._rows:
            line, what = self._first_early
            raise self._source.time_error(
                line,
                f"{what}, and `duplicates` would leave out {self._early:,} of {self._rows:,} rows. "
                "Correct the time if it is mistyped, or split the log where its clock was reset.",
            )

    def _sorted(self, rows: Decoded, grid: Grid) -> Decoded:
        """Resampling has a use for every value of one time. A grid has room for one."""
        source = self._source
        if late := int((rows.ticks < np.maximum.accumulate(rows.ticks)).sum()):
            source.notes.append(f"Sorted {late:,} row(s) that came after a later one.")
        if self._columns.resample:
            return rows[np.argsort(rows.ticks, kind="stable")]
        merged, lost = _merge_times(rows)
        if len(lost) > max(1, UNEVEN_SHARE * len(rows)):
            what = f"{len(lost):,} of {len(rows):,} rows repeat a time with another value"
            raise source.time_error(lost[0], f"{what}. {self._repeats_cure()}{_zone_cure(grid)}")
        source.leave_out(lost, "whose time repeats with another value")
        return merged

    def _cure(self, grid: Grid, rows: Decoded, wrong: int) -> str:
        """Offer `duplicates` only where it would cost few rows."""
        few, repeats = max(1, UNEVEN_SHARE * len(rows)), len(_merge_times(rows)[1])
        # In a zone, sorting also tells apart the two rows of an hour that comes twice.
        sort = 'If the rows are only out of order, set `duplicates` to "sort".'
        if wrong > few:
            cure = self._repeats_cure() + f" {sort}" * (repeats <= few)
        elif not repeats or self._columns.timezone:
            cure = f"Correct a time that is mistyped. {sort}"
        else:
            cure = f'Set `duplicates` to "first" or "last" to skip {wrong:,} of {len(rows):,} rows.'
        return f"Times must increase, and {wrong:,} row(s) do not. {cure}{_zone_cure(grid)}"

    def _repeats_cure(self) -> str:
        tags = " If each row holds one of several signals, set `tag` and `value`."
        return (
            "If the date and the time of day are in separate columns, name them all in `time`."
            f"{'' if self._columns.tag else tags} Correct a time that is mistyped, and split "
            "the log where its clock was reset."
        )


def _zone_cure(grid: Grid) -> str:
    return " If the clocks went back, set `timezone`." if grid.kind == "local" else ""


def _merge_times(rows: Decoded) -> tuple[Decoded, np.ndarray]:
    """Sort rows, and give each time one row, with the first value that each column has then.

    Also gives the lines that had another value, which is lost.
    """
    ticks, firsts, place = np.unique(rows.ticks, return_index=True, return_inverse=True)
    values, lost = np.full((len(ticks), rows.values.shape[1]), np.nan), np.zeros(len(rows), bool)
    for merged, column in zip(values.T, rows.values.T, strict=True):
        for chosen in (np.isinf(column), np.isfinite(column)):
            at, first = np.unique(place[chosen], return_index=True)
            merged[at] = column[chosen][first]
        lost |= np.isfinite(column) & (column != merged[place])
    return Decoded(values, ticks, rows.lines[firsts]), rows.lines[lost]


class Entry(NamedTuple):
    """One live row. `series` is the key of its tag, or "" in a log that has no tags."""

    values: list[float]
    tick: Tick
    line: int
    series: str

    def saved(self) -> list[list[str] | Tick | str]:
        """JSON has no NaN or infinity."""
        return [list(map(str, self.values)), self.tick, self.line, self.series]


class LiveClock:
    """Holds a row back only while it cannot be judged: before the period is known, or after a leap.

    With true times, the rows of the latest time also wait for a later one, which gives their step.
    `resuming` holds from a restore until the input has caught up.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self.resuming = False
        self.period = None if columns.period is None else Period.parse(columns.period)
        self.orders = {
            key: Order(columns, source) for key in (columns.tags if columns.tag else [""])
        }
        self._columns, self._source, self._true_times = columns, source, columns.resample == "none"
        self._placer = Placer.of(columns, source, columns.tag is not None)
        self._pending: list[Entry] = []
        self._open: list[Entry] = []  # the rows of the latest true time
        self._restored: list[Entry] = []  # the rows that were pending at the restore
        self._unmatched: list[Entry] = []  # those held at the restore that have not come again
        self._span, self._steps = 0.0, 0  # periods seen so far, as measured and as counted
        self._longest = 0.0  # of the steps between true times

    def unseen(self) -> str | None:
        """Give a series that has had no row."""
        waiting = {entry.series for entry in self._pending}
        return next(
            (k for k, x in self.orders.items() if x.last is None and k not in waiting), None
        )

    def was_read(self, entry: Entry) -> bool:
        """Tell whether a row came before the restore."""
        if not self.resuming:
            return False
        series, tick, last = entry.series, entry.tick, self._placer.last
        if self._true_times:
            # Times may repeat, so only its values tell an old row of the last time from a new one.
            if same := [old for old in self._unmatched if _alike(old, entry)]:
                self._unmatched.remove(same[0])
            old = bool(same) or (last is not None and tick < last)
        else:
            lasts = (self.orders[series].last, None if self._columns.tag else last)
            old = any((tick, series) == (x.tick, x.series) for x in self._restored)
            old = old or any(x is not None and tick <= x for x in lasts)
        if old and (self.period or self._true_times):
            # A time that leapt ahead among old rows was judged before the restore.
            self._pending = list(self._restored)
        return old

    def take(self, entry: Entry, kind: str) -> Placed:
        """Give the values and ticks of the rows that this one completes, and any true steps."""
        grid = Grid(kind, self.period)
        if self.period is None and self._columns.resample is None:
            self._pending.append(entry)
            return self._start(grid, False)
        if self._pending and entry.tick < self._pending[0].tick:
            lines, self._pending = [old.line for old in self._pending], []
            self._source.leave_out(lines, "whose time lies far ahead of the rows around it")
        self._pending.append(entry)
        last, step = self._placer.last, grid.step if self.period else self._longest
        leap = last is not None and entry.tick - last > LEAP_ROWS * step > 0
        # A mistyped year must not become a year of missing rows, so the next row has to agree.
        return iter(()) if leap and len(self._pending) == 1 else self._release(grid, False)

    def finish(self, kind: str) -> Placed:
        grid = Grid(kind, self.period)
        return (self._release if self.period or self._true_times else self._start)(grid, True)

    def _start(self, grid: Grid, final: bool) -> Placed:
        """Take the period from the first two rows of one series that have values."""
        rows = self._rows(self._pending)
        series = np.array([entry.series for entry in self._pending])
        parts = [rows[series == key] for key in self.orders]
        if self._placer.last is not None and not self._columns.tag:
            above = Entry([0.0] * len(self._columns.numbers), self._placer.last, 0, "")
            parts = [self._rows([above, *self._pending])]
        samples = max(len(np.unique(part.ticks[~part.blank])) for part in parts)
        if samples > 1 or final or rows.blank.sum() >= _BLANK_ROWS:
            grid = grid.finest(parts)
            self.period = grid.period
        elif (self._columns.tag or rows.blank.any()) and len(rows) < WAITING_ROWS:
            return iter(())
        return self._release(grid, final)

    def _release(self, grid: Grid, final: bool) -> Placed:
        entries, self._pending = self._pending, []
        kept = [x for x in entries if len(self.orders[x.series].keep(self._rows([x]), grid))]
        return (self._keep_times if self._true_times else self._place)(kept, grid, final)

    def _place(self, entries: list[Entry], grid: Grid, final: bool) -> Placed:
        rows, before, count, self._restored = self._rows(entries), self._placer.last, 0, []
        for values, ticks in self._placer.put(rows, grid, final):
            count += len(ticks)
            yield values, ticks
        if before is not None and count and not (self._columns.period or self._columns.tag):
            self._refine(grid, before, count, entries[-1].line)
        # Another tag may still have rows from before the restore at the time of this one.
        self.resuming &= self._placer.last == before
        if count > LEAP_ROWS and entries:
            self._source.notes.append(f"line {entries[0].line} ends a gap of about {count:,} rows")

    def _refine(self, grid: Grid, before: Tick, steps: int, line: int) -> None:
        """Average the jitter out of a period that was taken from the first two rows."""
        clock = self._placer
        if grid.period is None or grid.period.months or clock.last is None:
            return
        self._span += (clock.last - before) / grid.step * grid.period.size
        self._steps += steps
        self.period = Period(float(f"{self._span / self._steps:.12g}"))
        if clock.rows == UNFIT_ROWS and clock.gaps >= UNFIT_ROWS - 2:
            apart = f"the first two rows are {grid.describe()} apart, and none since"
            raise self._source.time_error(line, f"{apart}. Set `period`.")

    def _keep_times(self, entries: list[Entry], grid: Grid, final: bool) -> Placed:
        for entry in entries:
            last = entry.tick if self._placer.last is None else self._placer.last
            if entry.tick < last:
                self._source.leave_out([entry.line], "that came after a later one")
                continue
            if entry.tick > last:
                yield from self._close(entry.tick, grid)
                self._longest = max(self._longest, entry.tick - last)
                self.resuming, self._restored = False, []
            self._placer.last = entry.tick
            self._open.append(entry)
            if len(self._open) > WAITING_ROWS:
                stuck = f"over {WAITING_ROWS:,} rows have this time. Has the clock stopped?"
                raise self._source.time_error(entry.line, stuck)
        if final:
            yield from self._close(None, grid)

    def _close(self, following: Tick | None, grid: Grid) -> Placed:
        """Tags of one time share a row, and one that repeats needs another, as in a file."""
        entries, self._open = self._open, []
        counts: collections.Counter[str] = collections.Counter()
        values = np.full((len(entries), len(self._columns.numbers)), np.nan)
        for entry in entries:
            row = values[counts[entry.series]]
            row[:] = np.where(np.isnan(row), entry.values, row)
            counts[entry.series] += 1
        if entries:
            ticks = np.full(max(counts.values()), self._placer.last)
            yield values[: len(ticks)], ticks, grid.steps_after(ticks, following)

    def _rows(self, entries: list[Entry]) -> Decoded:
        values = np.array([entry.values for entry in entries], float)
        return Decoded(
            values.reshape(len(entries), len(self._columns.numbers)),
            np.array([entry.tick for entry in entries]),
            np.array([entry.line for entry in entries], int),
        )

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. The names are a file format."""
        columns = self._columns
        angles = (columns.angles or ()) if columns.resample == "mean" else ()
        true_times = {"open": [x.saved() for x in self._open], "longest": self._longest}
        return (true_times if self._true_times else {}) | {
            "period": self.period and dataclasses.asdict(self.period),
            "last": self._placer.last,
            "span": self._span,
            "steps": self._steps,
            "rules": [columns.tag, columns.value, columns.resample, *angles],
            "latest": {key: order.last for key, order in self.orders.items()},
            "pending": [entry.saved() for entry in self._pending],
            "placer": {name: getattr(self._placer, name) for name in self._placer.STORED} or None,
        }

    def restore(self, saved: Mapping[str, Any], kind: str) -> None:
        """Resume from a snapshot. One of format 1 has only the first four keys, and `untimed`."""
        if saved.get("rules", [None] * 3) != self.snapshot()["rules"]:
            raise ValueError("it has another `tag`, `value`, `resample` or `angles`")
        self.period = saved["period"] and Period(**saved["period"])
        last, self._span, self._steps = saved["last"], saved["span"], saved["steps"]
        if saved.get("untimed") and last is not None:
            # Those rows took a place each.
            steps = np.array([saved["untimed"]])
            last = Grid(kind, self.period).advance(np.array([last]), steps).item()
        self._placer.last = last
        for key, order in self.orders.items():
            order.last = saved.get("latest", {"": last})[key]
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
