"""Put rows on the grid: each at its nearest place, or by resampling. Absent rows are filled."""

import itertools
import statistics
from collections.abc import Iterator

import numpy as np

from .block import BLOCK_VALUES, GAP_ROWS, LEAP_ROWS, UNEVEN_SHARE, UNFIT_ROWS, Decoded, Source
from .columns import Columns
from .grid import JITTER, Grid, Tick

_FILLED_PER_ROW = 100  # filled in all, beyond GAP_ROWS, for each row present
_LONE_ROWS = 3  # beyond a gap, whose times are then taken to be mistyped
_OFF_GRID = 0.3  # of a period, from the grid that the last _PHASE_ROWS rows lie on
_PHASE_ROWS = 8
_FAR = 1e12  # periods: past any limit, and still a whole number
_DRIFT, _DRIFT_ROWS = 0.05, 50  # of a period, by which the mean of that many steps may miss it
_SHARP = 0.04  # of a period: the jitter allowed in a log that has next to none
_TAKEN = "off the grid, whose place another row has"
_IRREGULAR = (
    "so the sampling is irregular. Set `period` if it is another. For a log with uneven times, set "
    '`resample` to "hold" or "mean" too.'
)

Placed = Iterator[tuple[np.ndarray, ...]]
"""The values and ticks of rows that are complete, in pieces of bounded size."""


class Placer:
    """Leaves the rows as they are. A subclass puts them on a grid, and counts its gaps here.

    `STORED` names the attributes that a checkpoint holds, and so is a file format.
    """

    STORED: tuple[str, ...] = ()

    def __init__(self, columns: Columns, source: Source) -> None:
        self._columns, self._source = columns, source
        self.last: Tick | None = None  # the latest tick that was placed
        self.rows = self._present = self.filled = self.gaps = 0
        self._longest = self._line = self._before = 0

    @staticmethod
    def of(columns: Columns, source: Source, joined: bool) -> "Placer":
        if not columns.clock or columns.resample == "none":
            return Placer(columns, source)
        return (Resampler if joined or columns.resample else Clock)(columns, source)

    def put(self, rows: Decoded, grid: Grid, final: bool) -> Placed:
        """Take the next rows, which are in the order of time. `final` is for the log's last."""
        if len(rows):
            yield rows.values, rows.ticks

    def notes(self, grid: Grid) -> list[str]:
        if not self.filled:
            return []
        columns, total = self._columns, self._present + self.filled
        longest = f"of {self._longest:,}, ends at {self._source.unit} {self._line}."
        if columns.resample == "hold":
            return [f"{self.filled:,} row(s) have no new value; the longest run, {longest}"]
        notes = [
            f"Filled {self.filled:,} absent row(s) in {self.gaps:,} gap(s) as missing samples, "
            f"at a period of {grid.describe()}; the longest gap, {longest}"
            + " Inputs keep their last value there."
            * (columns.numbers != columns.outputs)
        ]
        if self._present < total / 10:
            notes.append(
                f"The log is nearly all gap: only {self._present:,} of its {total:,} rows are in "
                "the file, and the rest show nothing. Check the times and `period`."
            )
        return notes

    def _count_gaps(self, steps: np.ndarray, lines: np.ndarray, grid: Grid, final: bool) -> None:
        """Take the periods from each row's predecessor to it, and refuse a wrong time's gap."""
        if len(steps) and steps.max() > 1:
            widest = int(steps.argmax())
            self.gaps += int((steps > 1).sum())
            self.filled += int((steps - 1).sum())
            if steps[widest] - 1 > self._longest:
                self._longest, self._line = int(steps[widest]) - 1, lines[widest]
                self._before = self._present + widest
        self._present += len(steps)
        if objection := self._longest and self._objection(grid, final):
            raise self._source.time_error(self._line, objection)

    def _objection(self, grid: Grid, final: bool) -> str | None:
        gap = f"this time ends a gap of {self._longest:,} rows of {grid.describe()}"
        cure = "Correct the time if it is mistyped, check `period`, or split the log."
        if self._longest > GAP_ROWS:
            return f"{gap}; the limit is {GAP_ROWS:,}. {cure}"
        most = GAP_ROWS + _FILLED_PER_ROW * self._present
        if self.filled > most and not self._source.live:
            return (
                f"a period of {grid.describe()} leaves {self.filled:,} rows absent and only "
                f"{self._present:,} present. {cure}"
            )
        rest = self._present + self.filled - self._longest
        # A value that is logged on change may well rest for long.
        far = max(LEAP_ROWS, (100 if self._columns.resample == "hold" else 10) * rest)
        lone = min(self._before, self._present - self._before)
        if final and self._longest > far and 0 < lone <= _LONE_ROWS:
            side = "before" if lone == self._before else "after"
            return f"{gap} with only {lone} row(s) {side} it, so the log is nearly all gap. {cure}"
        return None


class Clock(Placer):
    """Counts the periods from each row to the next.

    Among the rows of one call it looks ahead, and so keeps the better of two for one place.
    """

    STORED = ("last", "slips", "rows", "uneven")

    def __init__(self, columns: Columns, source: Source) -> None:
        super().__init__(columns, source)
        self.slips: list[float] = []  # of the last steps, in periods
        self._first_uneven: tuple[int, str] | None = None
        self.uneven, self._shifted, self._jitter = 0, 0, 0.0

    def put(self, rows: Decoded, grid: Grid, final: bool) -> Placed:
        steps = np.ones(len(rows), np.int64)
        if grid.period is not None and len(rows):
            rows = rows if self.last is not None else self._from_first_sample(rows, grid)
            steps = self._count(rows, grid)
            rows, steps = (rows, steps) if steps.all() else (rows[steps > 0], steps[steps > 0])
        self._count_gaps(steps, rows.lines, grid, final)
        if not len(rows):
            return
        before, self.last = self.last, rows.ticks[-1].item()
        if steps.max() == 1:
            yield rows.values, rows.ticks
            return
        known = np.concatenate([[rows.ticks[0] if before is None else before], rows.ticks])
        for above, since in _spread(steps, rows.values.shape[1]):
            values = np.where((since == 0)[:, None], rows.values[above - 1], np.nan)
            yield values, grid.advance(known[above], since)

    def notes(self, grid: Grid) -> list[str]:
        notes = super().notes(grid)
        if self._jitter > 0.05 and grid.period and not grid.period.months:
            notes.append(
                f"The times have jitter: steps miss the period, {grid.describe()}, by up to "
                f"{self._jitter:.2f} of it. Each row was put at its nearest place on the grid."
            )
        if self._shifted:
            notes.append(f"{self._shifted:,} row(s) lie off the grid, and took the nearest place.")
        return notes

    def _from_first_sample(self, rows: Decoded, grid: Grid) -> Decoded:
        """An event above the first sample must not set where the grid lies."""
        first = int(rows.blank.argmin())
        if not first:
            return rows
        periods = np.diff(rows.ticks) / grid.step
        slips = np.abs(periods - np.rint(periods))
        unfit = (slips > _tolerance(slips)) | (periods < 0.5)
        start = int(np.flatnonzero(np.append(True, unfit[:first]))[-1])
        self._leave_out(rows[:start])
        return rows[start:]

    def _count(self, rows: Decoded, grid: Grid) -> np.ndarray:
        """The periods from the last row that is kept to each row, or 0 to leave the row out."""
        ticks, blank = rows.ticks, rows.blank
        known = np.concatenate([[ticks[0] if self.last is None else self.last], ticks])
        periods = np.minimum((known[1:] - known[:-1]) / grid.step, _FAR)
        periods[0] += self.last is None
        steps = np.rint(periods)
        history = np.concatenate([self.slips, periods - steps])
        slips = history[len(self.slips) :]
        plain = (steps >= 1) & (np.abs(slips) <= JITTER)
        sharp = JITTER
        if blank.any():
            months = grid.period and grid.period.months
            sharp = JITTER if months else _tolerance(np.abs(history))
            plain &= ~blank | (np.abs(slips) <= sharp)
        if not plain.all():
            uneven = _settle(known, blank, plain, steps, history, grid.step, sharp)
            _undo_delays(periods, blank, steps, slips, uneven)
            self._judge(rows, known, steps, uneven, grid)
        # A period that came from the first two rows takes a while to settle.
        if not self._source.live or self._columns.period or self.rows > _DRIFT_ROWS:
            self._check_drift(rows, history, grid)
        self._jitter = max(self._jitter, float(np.abs(slips).max()))
        self.slips, self.rows = history[-_DRIFT_ROWS:].tolist(), self.rows + len(rows)
        return steps.astype(np.int64)

    def _judge(
        self, rows: Decoded, known: np.ndarray, steps: np.ndarray, uneven: np.ndarray, grid: Grid
    ) -> None:
        source = self._source
        if uneven.any():
            at = int(uneven.argmax())
            if self._first_uneven is None or source.live:
                periods = (known[at + 1] - known[at]) / grid.step
                self._first_uneven = (
                    rows.lines[at],
                    f"{grid.label(known[at + 1])} is {periods:.3g} periods of {grid.describe()} "
                    f"after {grid.label(known[at])}",
                )
            self.uneven += int(uneven.sum())
            self._shifted += int((uneven & (steps > 0)).sum())
            total = self.rows + len(rows)
            # An early row with no place contradicts a period that came from the first two.
            patient = source.live and (self._columns.period or steps.all())
            grace = UNFIT_ROWS if patient else 0
            if self.uneven > grace + UNEVEN_SHARE * total:
                line, what = self._first_uneven
                count = f"{self.uneven:,} of {total:,} rows lie off the grid"
                raise source.time_error(line, f"{what}, and {count}, {_IRREGULAR}")
        self._leave_out(rows[steps == 0])

    def _leave_out(self, rows: Decoded) -> None:
        blank = rows.blank
        self._source.leave_out(rows.lines[blank], "off the grid with no value in the columns read")
        self._source.leave_out(rows.lines[~blank], _TAKEN)

    def _check_drift(self, rows: Decoded, history: np.ndarray, grid: Grid) -> None:
        """Steps that each pass for jitter may add up to another period."""
        carried = len(history) - len(rows)
        start = carried - min(self.rows % _DRIFT_ROWS, carried)
        if runs := (len(history) - start) // _DRIFT_ROWS:
            slips = history[start : start + runs * _DRIFT_ROWS].reshape(runs, _DRIFT_ROWS)
            if (drifting := np.abs(slips.mean(axis=1)) > _DRIFT).any():
                at = max(0, start + int(drifting.argmax()) * _DRIFT_ROWS - carried)
                what = f"the rows here keep to another period than {grid.describe()}"
                raise self._source.time_error(rows.lines[at], f"{what}, {_IRREGULAR}")


class Resampler(Placer):
    """A place takes the last value up to its time ("hold"), or the mean from then to the next.

    With no `resample`, as for several tags or files, each value goes to its nearest place.
    The last `place` is open, since more rows may come for it.
    """

    STORED = ("origin", "place", "reached", "values", "counts", "rows", "crowded")

    def __init__(self, columns: Columns, source: Source) -> None:
        super().__init__(columns, source)
        self.origin: Tick | None = None
        self.place, self.crowded, self._rule = 0, 0, columns.resample
        self.reached = True  # whether a row has come at or after the time of that place
        angles = (columns.angles or {}) if self._rule == "mean" else {}
        self._angles = {at: turn for name, turn in angles.items() for at in columns.places(name)}
        # How a mean gathers each column, and then four more for each angle. A mode is held.
        self._reducers = [None if x.states == "any" else np.add for x in columns.codes]
        self._reducers += [np.add, np.add, np.fmin, np.fmax] * len(self._angles)
        self.values: list[float | None] = [None] * len(self._reducers)  # sums, for a mean
        self.counts = [0] * len(self._reducers)

    def put(self, rows: Decoded, grid: Grid, final: bool) -> Placed:
        if len(rows):
            self.last = max(rows.ticks.max().item(), -np.inf if self.last is None else self.last)
        rows = rows[~rows.blank]
        if self.origin is None:
            if not len(rows):
                return
            self.origin = rows.ticks[0].item()
        self.rows += len(rows)
        places = self._places(rows.ticks, grid)
        self._crowd(rows.lines[places < self.place], "that came after its place was passed", grid)
        rows, places = rows[places >= self.place], places[places >= self.place]
        used, index = np.unique(np.append(self.place, places), return_inverse=True)
        table, counts = self._gather(rows, index[1:], len(used), grid)
        steps = np.diff(used)
        lines = rows.lines[np.searchsorted(index[1:], np.arange(1, len(used)))]
        # The first row counts as present too.
        first = np.ones(int(self.rows == len(rows) > 0), np.int64)
        self._count_gaps(np.append(first, steps), np.append(first, lines), grid, final)
        start, self.place, self.counts = self.place, int(used[-1]), counts[-1].tolist()
        self.values = [x if np.isfinite(x) else None for x in table[-1].tolist()]
        if self._rule == "mean":
            table = self._means(table, counts)
        stop = self.place + (final and self.reached)
        for above, since in _spread(np.append(1, steps), table.shape[1]):
            at = used[above - 1] + since
            values = table[above - 1]
            if self._rule != "hold":
                values = np.where((since == 0)[:, None], values, np.nan)
            if (done := (at >= start) & (at < stop)).any():
                yield values[done], grid.advance(np.full(done.sum(), self.origin), at[done])

    def notes(self, grid: Grid) -> list[str]:
        how = {"hold": "the last value up to its time", "mean": "the mean until the next"}
        if self._rule is None:
            return super().notes(grid)
        made = f"Resampled {self.rows:,} rows every {grid.describe()}"
        return [f"{made}: each new row has {how[self._rule]}.", *super().notes(grid)]

    def _places(self, ticks: np.ndarray, grid: Grid) -> np.ndarray:
        if grid.period is None or not len(ticks):
            return np.zeros(len(ticks), np.int64)
        periods = np.clip((ticks - self.origin) / grid.step, -1e12, 1e12)
        # Rounding must not move a time that is on the grid to the place beside it.
        rounding = 4 * np.spacing(np.abs(ticks).max()) / grid.step if ticks.dtype.kind == "f" else 0
        slack = min(1e-9 + rounding + 4 * np.spacing(np.abs(periods).max()), 0.01)
        if self._rule != "hold":
            return np.floor(periods + (slack if self._rule else 0.5)).astype(np.int64)
        places = np.ceil(periods - slack)
        if places[-1] >= self.place:
            self.reached = bool(periods[-1] + slack >= places[-1])
        return places.astype(np.int64)

    def _gather(
        self, rows: Decoded, index: np.ndarray, count: int, grid: Grid
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the number of values at each place that has a row, from the open one on."""
        table = np.full((count, len(self.values)), np.nan)
        counts = np.zeros(table.shape, np.int64)
        table[0], counts[0] = np.array(self.values, float), self.counts
        crowded = np.zeros(len(rows), bool)
        columns = list(rows.values.T)
        for i, turn in self._angles.items():
            phase = 2 * np.pi / turn * np.where(np.isfinite(columns[i]), columns[i], np.nan)
            columns += [np.sin(phase), np.cos(phase), columns[i], columns[i]]
        for i, (column, reducer) in enumerate(zip(columns, self._reducers, strict=True)):
            news = np.flatnonzero(np.isfinite(column) if self._rule == "mean" else column == column)
            at, had = index[news], counts[0, i] > 0
            counts[:, i] += np.bincount(at, minlength=count)
            if self._rule == "mean" and reducer:
                table[:, i] = np.nan_to_num(table[:, i]) if reducer is np.add else table[:, i]
                reducer.at(table[:, i], at, column[news])
            elif self._rule:
                latest = np.searchsorted(at, np.arange(count), side="right")
                table[:, i] = np.append(table[0, i], column[news])[latest]
            else:
                fresh = np.diff(at, prepend=0 if had else -1) > 0
                table[at[fresh], i] = column[news[fresh]]
                crowded[news[~fresh]] = True
        self._crowd(rows.lines[crowded], _TAKEN, grid)
        return table, counts

    def _means(self, table: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Divide the sums. An angle's mean is the direction of the sum of its unit vectors."""
        summed = np.array([reducer is np.add for reducer in self._reducers])
        table = np.where(counts > 0, table / np.maximum(counts * summed, 1), np.nan)
        means, extra = np.hsplit(table, [len(self._columns.numbers)])
        for k, (at, turn) in enumerate(self._angles.items()):
            sine, cosine, low, high = extra[:, 4 * k : 4 * k + 4].T
            above = (np.arctan2(sine, cosine) * turn / (2 * np.pi) - low) / turn
            mean = low + turn * (above.round(12) % 1)
            # Across the wrap, a negative value shows a range of -180 to 180 and not 0 to 360.
            top = np.maximum(np.where(low < 0, turn / 2, turn), high + 2e-9 * turn)
            mean = np.where(mean > top - 1e-9 * turn, np.maximum(mean, top) - turn, mean)
            means[:, at] = np.where(np.hypot(sine, cosine) > 1e-9, mean, np.nan)
        return means

    def _crowd(self, lines: np.ndarray, reason: str, grid: Grid) -> None:
        source = self._source
        source.leave_out(lines, reason)
        self.crowded += len(lines)
        most = UNFIT_ROWS * source.live + UNEVEN_SHARE * self.rows
        if len(lines) and self.crowded > most:
            raise source.time_error(
                lines[0],
                f"{self.crowded:,} of {self.rows:,} rows find no free place on a grid of "
                f"{grid.describe()}, so the sampling is irregular. Set `period`, and `resample` to "
                f'"hold" or "mean".{" A live log must be in the order of time." * source.live}',
            )


def _spread(steps: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For rows that are `steps` apart, give each place's row, from 1, and its distance from it.

    Row 0 is the one before them. The places come in pieces of bounded size.
    """
    rows = np.concatenate([[-1], np.cumsum(steps) - 1])
    size = max(BLOCK_VALUES // width, 1_000)
    for first in range(0, rows[-1] + 1, size):
        places = np.arange(first, min(first + size, rows[-1] + 1))
        above = np.searchsorted(rows, places, side="right") - 1
        yield above, places - rows[above]


def _tolerance(slips: np.ndarray) -> float:
    """How far a row with no value may miss the grid and still be a sample, and not an event."""
    return _SHARP if np.median(slips) < 1e-3 else JITTER


def _settle(
    known: np.ndarray,
    blank: np.ndarray,
    plain: np.ndarray,
    steps: np.ndarray,
    history: np.ndarray,
    step: float,
    sharp: float,
) -> np.ndarray:
    """Correct `steps` and `history` for the rows that are not plain, and mark the uneven ones.

    Such a row is measured from the grid of the rows above, which their jitter hardly moves.
    """
    count, carried = len(steps), len(history) - len(steps)
    slips, uneven, row = history[carried:], np.zeros(count, bool), 0
    for first in np.flatnonzero(~plain).tolist():
        if first < row:
            continue
        kept = first - 1
        recent = history[max(0, carried + first - _PHASE_ROWS) : carried + first].tolist()
        offsets = list(itertools.accumulate(recent, initial=0.0))
        late = offsets[-1] - statistics.median(offsets)
        # After a row that is left out, the next one has to be measured anew.
        for row in range(first, count):
            elapsed = min(float(known[row + 1] - known[kept + 1]) / step, _FAR)
            whole = round(elapsed)
            if whole < 1 or abs(elapsed - whole) > (sharp if blank[row] else JITTER):
                whole = 0 if blank[row] else max(round(elapsed + late), 0)
                miss = abs(elapsed + late - whole)
                uneven[row] = not blank[row] and (not whole or miss > _OFF_GRID)
                better = kept >= 0 and miss < 0.5 and (blank[kept] or miss < abs(late))
                if not whole and not blank[row] and better:
                    steps[row], slips[row] = steps[kept], slips[kept] + elapsed
                    steps[kept] = slips[kept] = 0
                    uneven[row], uneven[kept] = False, not blank[kept]
                    break
            steps[row], slips[row] = whole, elapsed - whole if whole else 0
            if whole:
                break
        row += 1
    return uneven


def _undo_delays(
    periods: np.ndarray, blank: np.ndarray, steps: np.ndarray, slips: np.ndarray, uneven: np.ndarray
) -> None:
    """A pause, and then a burst of just as many rows as it lacked, is a delay in stamping them."""
    short = np.append((periods < 1 - JITTER) & ~blank, False)
    for first in np.flatnonzero((periods > 1 + JITTER) & ~blank & short[1:]).tolist():
        stop = first + 1
        while short[stop]:
            stop += 1
        burst = slice(first, stop)
        if steps[burst].sum() == stop - first and (first == 0 or steps[first - 1]):
            if stop < len(steps) and not steps[stop - 1]:
                slips[stop] = periods[stop] - steps[stop] if steps[stop] else 0
            steps[burst], slips[burst], uneven[burst] = 1, periods[burst] - 1, False
