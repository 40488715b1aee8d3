"""Place the rows of a regularly sampled log on its grid, in spite of jitter and stray rows."""

import dataclasses
import itertools
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import limits
from .block import Rows, Source
from .columns import Columns
from .gaps import Gaps, spread
from .grid import JITTER, Grid

_OFF_GRID = 0.3  # of a period, from the grid that the last _PHASE_ROWS rows lie on
_PHASE_ROWS = 8
_FAR = 1e12  # periods: past any limit, and still a whole number
_DRIFT, _DRIFT_ROWS = 0.05, 50  # of a period, by which the mean of that many steps may miss it
_SHARP = 0.04  # of a period: the jitter allowed in a log that has next to none
_CURE = (
    'Set `period` if it is another. For a log with uneven times, set `resample` to "hold" or '
    '"mean" too.'
)


@dataclasses.dataclass
class ClockState:
    """The names are a file format."""

    last: Any = None  # the tick of the last row placed
    slips: list[float] = dataclasses.field(default_factory=list)  # of the last steps, in periods
    rows: int = 0
    uneven: int = 0


class Clock:
    """Counts the periods from each row to the next.

    Among the rows of one call it looks ahead, and so keeps the better of two for one place.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self.state, self.gaps = ClockState(), Gaps(columns, source)
        self._columns, self._source = columns, source
        self._first_uneven: tuple[int, str] | None = None
        self._jitter, self._shifted = 0.0, 0

    def place(self, rows: Rows, grid: Grid, final: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give values and ticks, with the gaps filled."""
        state, steps = self.state, np.ones(len(rows), np.int64)
        if grid.period is not None and len(rows):
            rows = rows if state.last is not None else self._from_first_sample(rows, grid)
            steps = self._count(rows, grid)
            rows, steps = (rows, steps) if steps.all() else (rows[steps > 0], steps[steps > 0])
        self.gaps.add(steps, rows.lines, grid, final)
        if not len(rows):
            return
        before, state.last = state.last, rows.ticks[-1].item()
        if steps.max() == 1:
            yield rows.values, rows.ticks
            return
        known = np.concatenate([[rows.ticks[0] if before is None else before], rows.ticks])
        for above, since in spread(steps, rows.values.shape[1]):
            values = np.where((since == 0)[:, None], rows.values[above - 1], np.nan)
            yield values, grid.advance(known[above], since)

    def notes(self, grid: Grid) -> list[str]:
        notes = self.gaps.notes(grid)
        if self._jitter > 0.05 and grid.period and not grid.period.months:
            notes.append(
                f"The times have jitter: steps miss the period, {grid.describe()}, by up to "
                f"{self._jitter:.2f} of it. Each row was put at its nearest place on the grid."
            )
        if self._shifted:
            notes.append(f"{self._shifted:,} row(s) lie off the grid, and took the nearest place.")
        return notes

    def _from_first_sample(self, rows: Rows, grid: Grid) -> Rows:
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

    def _count(self, rows: Rows, grid: Grid) -> np.ndarray:
        """The periods from the last row that is kept to each row, or 0 to leave the row out."""
        state, ticks, blank = self.state, rows.ticks, rows.blank
        known = np.concatenate([[ticks[0] if state.last is None else state.last], ticks])
        periods = np.minimum((known[1:] - known[:-1]) / grid.step, _FAR)
        periods[0] += state.last is None
        steps = np.rint(periods)
        history = np.concatenate([state.slips, periods - steps])
        slips = history[len(state.slips) :]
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
        if not self._source.live or self._columns.period or state.rows > _DRIFT_ROWS:
            self._check_drift(rows, history, grid)
        self._jitter = max(self._jitter, float(np.abs(slips).max()))
        state.slips, state.rows = history[-_DRIFT_ROWS:].tolist(), state.rows + len(rows)
        return steps.astype(np.int64)

    def _judge(
        self, rows: Rows, known: np.ndarray, steps: np.ndarray, uneven: np.ndarray, grid: Grid
    ) -> None:
        state, source = self.state, self._source
        if uneven.any():
            at = int(uneven.argmax())
            if self._first_uneven is None or source.live:
                periods = (known[at + 1] - known[at]) / grid.step
                self._first_uneven = (
                    rows.lines[at],
                    f"{grid.label(known[at + 1])} is {periods:.3g} periods of {grid.describe()} "
                    f"after {grid.label(known[at])}",
                )
            state.uneven += int(uneven.sum())
            self._shifted += int((uneven & (steps > 0)).sum())
            total = state.rows + len(rows)
            # An early row with no place contradicts a period that came from the first two.
            patient = source.live and (self._columns.period or steps.all())
            grace = limits.UNFIT_ROWS if patient else 0
            if state.uneven > grace + limits.UNEVEN_SHARE * total:
                line, what = self._first_uneven
                raise source.error(
                    line,
                    self._columns.clock,
                    f"{what}, and {state.uneven:,} of {total:,} rows lie off the grid, so the "
                    f"sampling is irregular. {_CURE}",
                )
        self._leave_out(rows[steps == 0])

    def _leave_out(self, rows: Rows) -> None:
        blank = rows.blank
        self._source.leave_out(rows.lines[blank], "off the grid with no value in the columns read")
        self._source.leave_out(rows.lines[~blank], "off the grid, whose place another row has")

    def _check_drift(self, rows: Rows, history: np.ndarray, grid: Grid) -> None:
        """Steps that each pass for jitter may add up to another period."""
        carried = len(history) - len(rows)
        start = carried - min(self.state.rows % _DRIFT_ROWS, carried)
        if runs := (len(history) - start) // _DRIFT_ROWS:
            slips = history[start : start + runs * _DRIFT_ROWS].reshape(runs, _DRIFT_ROWS)
            if (drifting := np.abs(slips.mean(axis=1)) > _DRIFT).any():
                raise self._source.error(
                    rows.lines[max(0, start + int(drifting.argmax()) * _DRIFT_ROWS - carried)],
                    self._columns.clock,
                    f"the rows here keep to another period than {grid.describe()}, so the "
                    f"sampling is irregular. {_CURE}",
                )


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
