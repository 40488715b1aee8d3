"""Put rows on the grid: each at its nearest place, or by resampling. Absent rows are filled."""

import itertools
import math
import statistics
from collections.abc import Iterable, Iterator

import numpy as np

from .block import BLOCK_VALUES, GAP_ROWS, LEAP_ROWS, UNEVEN_SHARE, UNFIT_ROWS, Decoded, Source
from .columns import name_key
from .grid import JITTER, Grid, Period, Tick

_FILLED_PER_ROW = 100  # filled in all, beyond GAP_ROWS, for each row present
_LONE_ROWS = 3  # beyond a gap, whose times are then taken to be mistyped
_OFF_GRID = 0.3  # of a period, from the grid that the last _PHASE_ROWS rows lie on
_PHASE_ROWS = 8
_FAR = 1e12  # periods: past any limit, and still a whole number
_DRIFT, _DRIFT_ROWS = 0.05, 50  # of a period, by which the mean of that many steps may miss it
_SHARP = 0.04  # of a period: the jitter allowed in a log that has next to none
_EVENT = "off the grid with no value in the columns read"
_TAKEN = "off the grid, whose place another row has"
_IRREGULAR = (
    "so the sampling is irregular. Set `period` if it is another. For a log with uneven times, set "
    '`resample` to "hold" or "mean" too.'
)

Placed = Iterator[tuple[np.ndarray, ...]]
"""The values and ticks of rows that are complete, in pieces of bounded size."""


def find_period(series: Iterable[Decoded], kind: str) -> Period | None:
    """Take the shortest period that any of the series has.

    That of a series is the period of its rows with a value, unless the blank ones keep a beat too.
    """
    grids = []
    for rows in series:
        grid = Grid(kind).fitted_to(rows.ticks[~rows.blank])
        if rows.blank.any() and (every := Grid(kind).fitted_to(rows.ticks)).period:
            fit = _fit(periods := np.diff(rows.ticks) / every.step, JITTER)
            beat = np.mean(fit & (periods < 4.5)) > 0.75
            if not grid.period or (beat and (fit.all() or every.step < (1 - JITTER) * grid.step)):
                grid = every
        grids += [grid] if grid.period else []
    return min(grids, key=lambda grid: grid.step).period if grids else None


class Placer:
    """Leaves the rows as they are. A subclass puts them on a grid, and counts its gaps here.

    `STORED` names the attributes that a checkpoint holds, and so is a file format.
    """

    STORED: tuple[str, ...] = ()

    def __init__(self, source: Source) -> None:
        self._columns, self._source = source.columns, source
        self.last: Tick | None = None  # the latest tick that was placed
        self.rows = self._present = self.filled = self.gaps = 0
        self._longest = self._line = self._before = 0

    @staticmethod
    def of(source: Source, joined: bool) -> "Placer":
        if not source.columns.clock or source.columns.resample == "none":
            return Placer(source)
        return (Resampler if joined or source.columns.resample else Clock)(source)

    def put(self, rows: Decoded, final: bool) -> Placed:
        """Take the next rows, which are in the order of time. `final` is for the log's last."""
        if len(rows):
            yield rows.values, rows.ticks

    def notes(self) -> list[str]:
        if not self.filled:
            return []
        columns, total = self._columns, self._present + self.filled
        longest = f"of {self._longest:,}, ends at {self._source.unit} {self._line}."
        if columns.resample == "hold":
            return [f"{self.filled:,} row(s) have no new value; the longest run, {longest}"]
        notes = [
            f"Filled {self.filled:,} absent row(s) in {self.gaps:,} gap(s) as missing samples, "
            f"at a period of {self._source.grid}; the longest gap, {longest}"
            + " Inputs keep their last value there."
            * (columns.numbers != columns.outputs)
        ]
        if self._present < total / 10:
            notes.append(
                f"The log is nearly all gap: only {self._present:,} of its {total:,} rows are in "
                "the file, and the rest show nothing. Check the times and `period`."
            )
        return notes

    def _count_gaps(self, steps: np.ndarray, lines: np.ndarray, final: bool) -> None:
        """Take the periods from each row's predecessor to it, and refuse a wrong time's gap."""
        if steps.max(initial=1) - 1 > self._longest:
            at = int(steps.argmax())
            self._longest, self._line, self._before = steps[at] - 1, lines[at], self._present + at
        self.gaps += np.count_nonzero(steps > 1)
        self.filled += int(steps.sum()) - len(steps)
        self._present += len(steps)
        rest = self._present + self.filled - self._longest
        # A value that is logged on change may well rest for long.
        far = max(LEAP_ROWS, (100 if self._columns.resample == "hold" else 10) * rest)
        lone = min(self._before, self._present - self._before)
        if self._longest > GAP_ROWS:
            fault = f"the limit is {GAP_ROWS:,}"
        elif self.filled > GAP_ROWS + _FILLED_PER_ROW * self._present and not self._source.live:
            fault = f"{self.filled:,} rows are absent and only {self._present:,} present"
        elif final and self._longest > far and 0 < lone <= _LONE_ROWS:
            side = "before" if lone == self._before else "after"
            fault = f"with only {lone} row(s) {side} it, the log is nearly all gap"
        else:
            return
        raise self._source.time_error(
            self._line,
            f"this time ends a gap of {self._longest:,} rows of {self._source.grid}; {fault}. "
            "Correct the time if it is mistyped, check `period`, or split the log.",
        )

    def _limit_unfit(self, count: int, line: int, what: str, patient: bool = True) -> None:
        """Refuse a log if `count` rows without a place of their own are too many."""
        source = self._source
        if count > UNFIT_ROWS * (source.live and patient) + UNEVEN_SHARE * self.rows:
            share = f"{count:,} of {self.rows:,} rows lie off the grid of {source.grid}"
            raise source.time_error(line, f"{what}, and {share}, {_IRREGULAR}")


class Clock(Placer):
    """Counts the periods from each row to the next.

    Among the rows of one call it looks ahead, and so keeps the better of two for one place.
    """

    STORED = ("last", "slips", "rows", "uneven")

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.slips: list[float] = []  # of the last steps, in periods
        self.uneven, self._shifted, self._jitter = 0, 0, 0.0

    def put(self, rows: Decoded, final: bool) -> Placed:
        grid, steps = self._source.grid, np.ones(len(rows), np.int64)
        if grid.period is not None and len(rows):
            steps = self._count(rows, grid)
        if not steps.all():
            lost, rows, steps = rows[steps == 0], rows[steps > 0], steps[steps > 0]
            self._source.leave_out(lost.lines[lost.blank], _EVENT)
            self._source.leave_out(lost.lines[~lost.blank], _TAKEN)
        self._count_gaps(steps, rows.lines, final)
        if not len(rows):
            return
        known, self.last = self._with_last(rows.ticks), rows.ticks[-1].item()
        if steps.max() == 1:
            yield rows.values, rows.ticks
            return
        for above, since in _spread(np.append(steps, 1), rows.values.shape[1], start=1):
            values = np.where((since == 0)[:, None], rows.values[above - 1], np.nan)
            yield values, grid.advance(known[above], since)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._jitter > 0.05:
            notes.append(
                f"The times have jitter: steps miss the period, {self._source.grid}, by up to "
                f"{self._jitter:.2f} of it. Each row was put at its nearest place on the grid."
            )
        if self._shifted:
            notes.append(f"{self._shifted:,} row(s) lie off the grid, and took the nearest place.")
        return notes

    def _with_last(self, ticks: np.ndarray) -> np.ndarray:
        return np.concatenate([ticks[:1] if self.last is None else [self.last], ticks])

    def _count(self, rows: Decoded, grid: Grid) -> np.ndarray:
        """The periods from the last row that is kept to each row, or 0 to leave the row out."""
        periods = np.minimum(np.diff(self._with_last(rows.ticks)) / grid.step, _FAR)
        history = np.concatenate([self.slips, periods - np.rint(periods)])
        blank, tolerance = rows.blank, np.full(len(rows), JITTER)
        even = grid.period and not grid.period.months
        # Where the log has no jitter, a blank row that misses the grid is an event, not a sample.
        if even and blank.any() and np.median(np.abs(history)) < 1e-3:
            tolerance[blank] = _SHARP
        if self.last is None:
            # An event above the first sample must not set where the grid lies.
            unfit = ~_fit(periods, tolerance[0])
            start = np.flatnonzero(unfit[: blank.argmin() + 1])[-1]
            periods[:start], periods[start], history[len(self.slips) :][: start + 1] = 0, 1, 0
        steps, self.rows = np.rint(periods), self.rows + len(rows)
        if not _fit(periods, tolerance).all():
            uneven = _settle(periods, blank, tolerance, steps, history)
            _undo_delays(periods, blank, steps, history[-len(rows) :], uneven)
            self.uneven += int(uneven.sum())
            self._shifted += int((uneven & (steps > 0)).sum())
            if uneven.any():
                at = uneven.argmax()
                before, time = map(grid.label, self._with_last(rows.ticks)[at : at + 2])
                what = f"{time} is {periods[at]:.3g} periods after {before}"
                # An early row with no place contradicts a period that came from the first two.
                patient = bool(self._columns.period or steps.all())
                self._limit_unfit(self.uneven, rows.lines[at], what, patient)
        self._check_drift(history, rows.lines)
        self._jitter = max(self._jitter, np.abs(history).max()) if even else 0.0
        self.slips = history[-_DRIFT_ROWS:].tolist()
        return steps.astype(np.int64)

    def _check_drift(self, slips: np.ndarray, lines: np.ndarray) -> None:
        """Steps that each pass for jitter may add up to another period. Runs do not overlap."""
        source = self._source
        # A period that came from the first two rows takes a while to settle.
        if source.live and not self._columns.period and self.rows < 2 * _DRIFT_ROWS:
            return
        unchecked = len(lines) + (self.rows - len(lines)) % _DRIFT_ROWS
        slips = slips[-unchecked:]
        runs = slips[: len(slips) // _DRIFT_ROWS * _DRIFT_ROWS].reshape(-1, _DRIFT_ROWS)
        if len(runs) and (drifting := np.abs(runs.mean(axis=1)) > _DRIFT).any():
            line = lines[max(0, drifting.argmax() * _DRIFT_ROWS + len(lines) - len(slips))]
            what = f"the rows here keep to another period than {source.grid}"
            raise source.time_error(line, f"{what}, {_IRREGULAR}")


class Resampler(Placer):
    """A place takes the last value up to its time ("hold"), or the mean from then to the next.

    With no `resample`, as for several tags or files, each value goes to its nearest place.
    The last `place` is open, since more rows may come for it.
    """

    STORED = ("origin", "place", "reached", "values", "counts", "rows", "crowded")

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        columns = source.columns
        self.origin: Tick | None = None
        self.place, self.crowded, self._rule = 0, 0, columns.resample
        self.reached = True  # whether a row has come at or after the time of that place
        angles = (columns.angles or {}).items() if self._rule == "mean" else ()
        self._angles = {at: turn for x, turn in angles for at in columns.places[name_key(x)]}
        width = len(columns.numbers) + 4 * len(self._angles)
        self.values: list[float | str | None] = [None] * width  # sums, for a mean
        self.counts = [0] * width

    def put(self, rows: Decoded, final: bool) -> Placed:
        if len(rows):
            self.last = max(rows.ticks.max().item(), -np.inf if self.last is None else self.last)
        rows, grid = rows[~rows.blank], self._source.grid
        if self.origin is None:
            if not len(rows):
                return
            # The first row counts as present too.
            self.origin, self._present = rows.ticks[0].item(), 1
        self.rows += len(rows)
        places = np.append(self.place, self._places(rows.ticks, grid))
        if (late := places < np.maximum.accumulate(places)).any():
            self._crowd(rows.lines[late[1:]], "that came after its place was passed")
            rows, places = rows[~late[1:]], places[~late]
        used, starts, groups = np.unique(places, return_index=True, return_inverse=True)
        if self._rule == "mean":
            table = self._means(rows.values, starts)
        else:
            cells = np.vstack([np.array(self.values, float), rows.values])
            if self._rule == "hold":
                table = hold(cells)[np.append(starts[1:], len(cells)) - 1]
            else:
                table, spare = first_values(cells, groups)
                self._crowd(rows.lines[spare[1:].any(axis=1)], _TAKEN)
            self.values = for_json(table[-1])
        self.place = int(used[-1])
        steps = np.diff(used, append=self.place + (final and self.reached))
        self._count_gaps(steps[:-1], rows.lines[starts[1:] - 1], final)
        for above, since in _spread(steps, table.shape[1]):
            filled = (since == 0) | (self._rule == "hold")
            ticks = grid.advance(np.full(len(above), self.origin), used[above] + since)
            yield np.where(filled[:, None], table[above], np.nan), ticks

    def notes(self) -> list[str]:
        how = {"hold": "the last value up to its time", "mean": "the mean until the next"}
        if self._rule is None:
            return super().notes()
        made = f"Resampled {self.rows:,} rows every {self._source.grid}"
        return [f"{made}: each new row has {how[self._rule]}.", *super().notes()]

    def _places(self, ticks: np.ndarray, grid: Grid) -> np.ndarray:
        if grid.period is None or not len(ticks):
            return np.zeros(len(ticks), np.int64)
        periods = np.clip((ticks - self.origin) / grid.step, -_FAR, _FAR)
        # Rounding must not move a time that is on the grid to the place beside it.
        rounding = 4 * np.spacing(np.abs(ticks).max()) / grid.step if ticks.dtype.kind == "f" else 0
        slack = min(1e-9 + rounding + 4 * np.spacing(np.abs(periods).max()), 0.01)
        if self._rule != "hold":
            return np.floor(periods + (slack if self._rule else 0.5)).astype(np.int64)
        places = np.ceil(periods - slack)
        if places[-1] >= self.place:
            self.reached = bool(periods[-1] + slack >= places[-1])
        return places.astype(np.int64)

    def _means(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The means of the open place, and of the rows from each further start. A mode is held.

        An angle's mean is the direction of the sum of its unit vectors. It has four more columns:
        the sums of sines and of cosines, and its least and greatest value.
        """
        width, values = values.shape[1], np.where(np.isfinite(values), values, np.nan)
        for at, turn in self._angles.items():
            angle, phase = values[:, at], 2 * np.pi / turn * values[:, at]
            values = np.column_stack([values, np.sin(phase), np.cos(phase), angle, angle])
        cells = np.vstack([np.array(self.values, float), values])
        counts = np.add.reduceat(np.vstack([self.counts, ~np.isnan(values)]), starts)
        sums = np.add.reduceat(np.nan_to_num(cells), starts)
        sums[:, width + 2 :: 4] = np.fmin.reduceat(cells[:, width + 2 :: 4], starts)
        sums[:, width + 3 :: 4] = np.fmax.reduceat(cells[:, width + 3 :: 4], starts)
        modes = [at for at, codes in enumerate(self._columns.codes) if codes.states == "any"]
        sums[:, modes] = hold(cells[:, modes])[np.append(starts[1:], 0) - 1]
        means = sums / np.where(counts, counts, np.nan)
        means[:, modes] = np.where(counts[:, modes], sums[:, modes], np.nan)
        self.values, self.counts = for_json(sums[-1]), counts[-1].tolist()
        for k, (at, turn) in enumerate(self._angles.items()):
            sine, cosine, low, high = sums[:, width + 4 * k :][:, :4].T
            above = (np.arctan2(sine, cosine) * turn / (2 * np.pi) - low) / turn
            mean = low + turn * (above.round(12) % 1)
            # Across the wrap, a negative value shows a range of -180 to 180 and not 0 to 360.
            top = np.maximum(np.where(low < 0, turn / 2, turn), high + 2e-9 * turn)
            mean = np.where(mean > top - 1e-9 * turn, np.maximum(mean, top) - turn, mean)
            means[:, at] = np.where(np.hypot(sine, cosine) > 1e-9 * counts[:, at], mean, np.nan)
        return means[:, :width]

    def _crowd(self, lines: np.ndarray, reason: str) -> None:
        if len(lines):
            self._source.leave_out(lines, reason)
            self.crowded += len(lines)
            self._limit_unfit(self.crowded, lines[0], f"this is a row {reason}")


def for_json(values: Iterable[float]) -> list[float | str | None]:
    """JSON has no NaN or infinity."""
    return [None if math.isnan(x) else str(x) if math.isinf(x) else float(x) for x in values]


def hold(values: np.ndarray) -> np.ndarray:
    """Give each NaN the last value above it in its column, if there is one."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)


def first_values(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each group of rows, numbered from 0, the first value that each column has in it.

    Also marks the cells that find no room.
    """
    table, spare = np.full((groups.max() + 1, values.shape[1]), np.nan), ~np.isnan(values)
    for at, rows in enumerate(map(np.flatnonzero, spare.T)):
        used, first = np.unique(groups[rows], return_index=True)
        table[used, at], spare[rows[first], at] = values[rows[first], at], False
    return table, spare


def _spread(
    steps: np.ndarray, width: int, start: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For rows that take `steps` places each, give each place's row and its distance from it.

    The places come in pieces of bounded size, from `start` on.
    """
    ends, size = np.cumsum(steps), max(BLOCK_VALUES // width, 1_000)
    for first in range(start, ends[-1], size):
        places = np.arange(first, min(first + size, ends[-1]))
        above = np.searchsorted(ends, places, side="right")
        yield above, places - ends[above] + steps[above]


def _fit(periods: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Mark the steps that are a whole number of periods, and at least one."""
    return (periods > 0.5) & (np.abs(periods - np.rint(periods)) <= tolerance)


def _settle(
    periods: np.ndarray,
    blank: np.ndarray,
    tolerance: np.ndarray,
    steps: np.ndarray,
    history: np.ndarray,
) -> np.ndarray:
    """Correct `steps` and `history` for the rows that do not fit, and mark the uneven ones.

    Such a row is measured from the grid of the rows above, which their jitter hardly moves.
    """
    count, carried = len(steps), len(history) - len(steps)
    slips, uneven, row = history[carried:], np.zeros(count, bool), -1
    for first in np.flatnonzero(~_fit(periods, tolerance)).tolist():
        if first <= row:
            continue
        kept, elapsed = first - 1, 0.0
        recent = history[max(0, carried + first - _PHASE_ROWS) : carried + first].tolist()
        offsets = list(itertools.accumulate(recent, initial=0.0))
        late = offsets[-1] - statistics.median(offsets)
        # After a row that is left out, the next one has to be measured anew.
        for row in range(first, count):
            elapsed += float(periods[row])
            whole = round(elapsed)
            if whole < 1 or abs(elapsed - whole) > tolerance[row]:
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
