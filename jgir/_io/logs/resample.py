"""Put rows with any times on a grid that starts at the first of them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import limits
from .block import Rows, Source
from .columns import Columns
from .gaps import Gaps, spread
from .grid import Grid


@dataclasses.dataclass
class ResamplerState:
    """The last place is open, since more rows may come for it. The names are a file format."""

    origin: Any = None
    place: int = 0
    reached: bool = True  # whether a row has come at or after the time of that place
    values: list[float | None] = dataclasses.field(default_factory=list)  # sums, for a mean
    counts: list[int] = dataclasses.field(default_factory=list)
    rows: int = 0
    crowded: int = 0


class Resampler:
    """A place takes the last value up to its time ("hold"), or the mean from then to the next.

    With no `resample`, as for several tags or files, each value goes to its nearest place.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        width = len(columns.numbers)
        self.state = ResamplerState(values=[None] * width, counts=[0] * width)
        self.gaps = Gaps(columns, source)
        self._columns, self._source, self._rule = columns, source, columns.resample

    def place(self, rows: Rows, grid: Grid, final: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give the values and ticks of the places that are complete."""
        state = self.state
        rows = rows[~rows.blank]
        if state.origin is None:
            if not len(rows):
                return
            state.origin = rows.ticks[0].item()
        state.rows += len(rows)
        places = self._places(rows.ticks, grid)
        self._crowd(rows.lines[places < state.place], "that came after its place was passed", grid)
        rows, places = rows[places >= state.place], places[places >= state.place]
        used, index = np.unique(np.append(state.place, places), return_inverse=True)
        table, counts = self._gather(rows, index[1:], len(used), grid)
        steps = np.diff(used)
        lines = rows.lines[np.searchsorted(index[1:], np.arange(1, len(used)))]
        # The first row counts as present too.
        first = np.ones(int(state.rows == len(rows) > 0), np.int64)
        self.gaps.add(np.append(first, steps), np.append(first, lines), grid, final)
        start, state.place, state.counts = state.place, int(used[-1]), counts[-1].tolist()
        state.values = [x if np.isfinite(x) else None for x in table[-1].tolist()]
        if self._rule == "mean":
            table = np.where(counts > 0, table / np.maximum(counts, 1), np.nan)
        stop = state.place + (final and state.reached)
        for above, since in spread(np.append(1, steps), table.shape[1]):
            at = used[above - 1] + since
            values = table[above - 1]
            if self._rule != "hold":
                values = np.where((since == 0)[:, None], values, np.nan)
            if (done := (at >= start) & (at < stop)).any():
                yield values[done], grid.advance(np.full(done.sum(), state.origin), at[done])

    def notes(self, grid: Grid) -> list[str]:
        how = {"hold": "the last value up to its time", "mean": "the mean until the next"}
        if self._rule is None:
            return self.gaps.notes(grid)
        made = f"Resampled {self.state.rows:,} rows every {grid.describe()}"
        return [f"{made}: each new row has {how[self._rule]}.", *self.gaps.notes(grid)]

    def _places(self, ticks: np.ndarray, grid: Grid) -> np.ndarray:
        if grid.period is None or not len(ticks):
            return np.zeros(len(ticks), np.int64)
        periods = np.clip((ticks - self.state.origin) / grid.step, -1e12, 1e12)
        # Rounding must not move a time that is on the grid to the place beside it.
        rounding = 4 * np.spacing(np.abs(ticks).max()) / grid.step if ticks.dtype.kind == "f" else 0
        slack = min(1e-9 + rounding + 4 * np.spacing(np.abs(periods).max()), 0.01)
        if self._rule != "hold":
            return np.floor(periods + (slack if self._rule else 0.5)).astype(np.int64)
        places = np.ceil(periods - slack)
        if places[-1] >= self.state.place:
            self.state.reached = bool(periods[-1] + slack >= places[-1])
        return places.astype(np.int64)

    def _gather(
        self, rows: Rows, index: np.ndarray, count: int, grid: Grid
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value and the number of values at each place that has a row, from the open one on."""
        state = self.state
        table = np.full((count, len(state.values)), np.nan)
        counts = np.zeros(table.shape, np.int64)
        table[0], counts[0] = np.array(state.values, float), state.counts
        crowded = np.zeros(len(rows), bool)
        for i, column in enumerate(rows.values.T):
            news = np.flatnonzero(np.isfinite(column) if self._rule == "mean" else column == column)
            at, had = index[news], counts[0, i] > 0
            counts[:, i] += np.bincount(at, minlength=count)
            if self._rule == "mean":
                table[:, i] = np.nan_to_num(table[:, i]) + np.bincount(at, column[news], count)
            elif self._rule == "hold":
                latest = np.searchsorted(at, np.arange(count), side="right")
                table[:, i] = np.append(table[0, i], column[news])[latest]
            else:
                fresh = np.diff(at, prepend=0 if had else -1) > 0
                table[at[fresh], i] = column[news[fresh]]
                crowded[news[~fresh]] = True
        self._crowd(rows.lines[crowded], "off the grid, whose place another row has", grid)
        return table, counts

    def _crowd(self, lines: np.ndarray, reason: str, grid: Grid) -> None:
        state, source = self.state, self._source
        source.leave_out(lines, reason)
        state.crowded += len(lines)
        most = limits.UNFIT_ROWS * source.live + limits.UNEVEN_SHARE * state.rows
        if len(lines) and state.crowded > most:
            raise source.error(
                lines[0],
                self._columns.clock,
                f"{state.crowded:,} of {state.rows:,} rows find no free place on a grid of "
                f"{grid.describe()}, so the sampling is irregular. Set `period`, and `resample` to "
                f'"hold" or "mean".{" A live log must be in the order of time." * source.live}',
            )
