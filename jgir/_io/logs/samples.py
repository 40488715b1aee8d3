"""From rows in the order of time to the samples of a log. Files and live logs both come here."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from . import limits
from .block import Rows, Source
from .clock import Clock
from .columns import Columns
from .grid import Grid
from .resample import Resampler


class Samples(NamedTuple):
    """`values` follow `Columns.numbers`, with the inputs held. `absent` marks what was lacking."""

    values: np.ndarray
    absent: np.ndarray
    times: np.ndarray


def placer_for(columns: Columns, source: Source, joined: bool) -> Clock | Resampler | None:
    """What puts the rows on a grid, or None if they stay as they are."""
    if not columns.clock or columns.resample == "none":
        return None
    return Resampler(columns, source) if joined or columns.resample else Clock(columns, source)


def finest(grid: Grid, series: Iterable[Rows]) -> Grid:
    """Give the grid the shortest period that any of the series has."""
    found = [grid.with_period_of(rows.ticks, rows.blank) for rows in series]
    return min((each for each in found if each.period), key=lambda each: each.step, default=grid)


def place(
    placer: Clock | Resampler | None, rows: Rows, grid: Grid, final: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if placer is not None:
        yield from placer.place(rows, grid, final)
    elif len(rows):
        yield rows.values, rows.ticks


class Holder:
    """Gives a missing input or parameter its last value, or at the start its first.

    `held` has those values, and `waiting` the rows that came before each had one.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self._columns, self._source, self._outputs = columns, source, len(columns.outputs)
        self.held = np.full(len(columns.numbers) - self._outputs, np.nan)
        self.waiting: tuple[np.ndarray, np.ndarray] | None = None

    def take(self, values: np.ndarray, times: np.ndarray) -> Samples | None:
        if self.waiting is not None:
            values = np.concatenate([self.waiting[0], values])
            times = np.concatenate([self.waiting[1], times])
        absent = ~np.isfinite(values)
        lacking = absent[:, self._outputs :]
        if absent.any():
            values = np.where(absent, np.nan, values)
        if lacking.any():
            if (np.isnan(self.held) & lacking[: limits.WAITING_ROWS].all(axis=0)).any():
                self.waiting = values, times
                if len(values) >= limits.WAITING_ROWS:
                    self.finish()
                return None
            inputs, rows = values[:, self._outputs :], np.arange(len(values))[:, None]
            first = np.take_along_axis(inputs, lacking.argmin(axis=0)[None], axis=0)
            known = np.vstack([np.where(np.isnan(self.held), first, self.held), inputs])
            latest = np.maximum.accumulate(np.where(lacking, 0, rows + 1), axis=0)
            inputs[:] = np.take_along_axis(known, latest, axis=0)
        self.held, self.waiting = values[-1, self._outputs :].copy(), None
        return Samples(values, absent, times)

    def finish(self) -> None:
        """Raise if rows still wait."""
        if self.waiting is not None:
            lacking = np.isnan(self.waiting[0][: limits.WAITING_ROWS, self._outputs :]).all(axis=0)
            name = self._columns.numbers[self._outputs + (lacking & np.isnan(self.held)).argmax()]
            raise InputError(
                f"{self._source.name}: column {name!r} has no value, or none in the first "
                f"{limits.WAITING_ROWS:,} rows. Fill it in, or start the log where it has one."
            )
