"""A series of any length in a fixed number of bins, so that a one-row spike survives."""

import numpy as np
from jaxtyping import Float

BINS = 2048


class Envelope:
    """The least, greatest and mean value of each column in bins of `width` rows. NaN is skipped.

    When the bins run out, neighbours merge. The result does not depend on how rows were chunked.
    """

    def __init__(self, columns: int) -> None:
        self.rows, self.width = 0, 1
        self._low, self._high = np.full((2, BINS, columns), np.nan)
        self._total, self._count = np.zeros((2, BINS, columns))

    def add(self, values: Float[np.ndarray, "T columns"]) -> None:
        """Take the next rows, of which there is at least one."""
        first, self.rows = self.rows, self.rows + len(values)
        while self.rows > BINS * self.width:
            self._merge()
        bins = np.arange(first // self.width, (self.rows - 1) // self.width + 1)
        starts = np.maximum(bins * self.width - first, 0)
        seen = ~np.isnan(values)
        self._low[bins] = np.fmin(self._low[bins], np.fmin.reduceat(values, starts))
        self._high[bins] = np.fmax(self._high[bins], np.fmax.reduceat(values, starts))
        self._total[bins] += np.add.reduceat(np.where(seen, values, 0), starts, dtype=float)
        self._count[bins] += np.add.reduceat(seen, starts, dtype=float)

    def _merge(self) -> None:
        self.width *= 2
        for array, join, empty in (
            (self._low, np.fmin, np.nan),
            (self._high, np.fmax, np.nan),
            (self._total, np.add, 0),
            (self._count, np.add, 0),
        ):
            array[: BINS // 2] = join(array[0::2], array[1::2])
            array[BINS // 2 :] = empty

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        """The middle row of each bin in use."""
        starts = np.arange(0, self.rows, self.width)
        return (starts + np.minimum(starts + self.width, self.rows) - 1) / 2

    @property
    def low(self) -> Float[np.ndarray, "bins columns"]:
        return self._low[: len(self.centres)]

    @property
    def high(self) -> Float[np.ndarray, "bins columns"]:
        return self._high[: len(self.centres)]

    @property
    def mean(self) -> Float[np.ndarray, "bins columns"]:
        return (self._total / np.where(self._count > 0, self._count, np.nan))[: len(self.centres)]
