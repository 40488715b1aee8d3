"""Model health from running sums over the whitened innovations that no event explains."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._filter.health import InnovationSums


class ChannelHealth(NamedTuple):
    """Per output. `judged` values were judged, and the figures are NaN where that is 0.

    `missing` is a share of all rows. `disturbed` is the sum of squares in the rows left out.
    """

    judged: Int[np.ndarray, " p"]
    missing: Float[np.ndarray, " p"]
    variance: Float[np.ndarray, " p"]
    autocorrelation: Float[np.ndarray, "lags p"]
    outliers: Float[np.ndarray, " p"]
    disturbed: Float[np.ndarray, " p"]

    @property
    def correlation(self) -> Float[np.ndarray, " p"]:
        return np.abs(self.autocorrelation).max(axis=0)


class HealthSums:
    """Rows wait `delay` rows before they count, since an event is known only after its onset."""

    def __init__(self, outputs: int, delay: int) -> None:
        self._delay, self._counted = delay, 0
        self._waiting = np.zeros((0, outputs))
        self._spans: list[tuple[int, int]] = []
        self._missing = np.zeros(outputs, int)
        self._quiet, self._disturbed = InnovationSums(outputs), np.zeros(outputs)

    def leave_out(self, first: int, last: int) -> None:
        self._spans.append((first, last + 1))

    def add(self, whitened: Float[np.ndarray, "T p"], missing: Bool[np.ndarray, "T p"]) -> None:
        self._missing += missing.sum(axis=0)
        self._waiting = np.concatenate([self._waiting, whitened])
        self._take(len(self._waiting) - self._delay)

    def _take(self, rows: int) -> None:
        if rows <= 0:
            return
        values, self._waiting = self._waiting[:rows], self._waiting[rows:].copy()
        quiet = np.ones((rows, 1), bool)
        for first, stop in self._spans:
            quiet[max(first - self._counted, 0) : max(stop - self._counted, 0)] = False
        self._counted += rows
        self._spans = [span for span in self._spans if span[1] > self._counted]
        left_out = np.nan_to_num(values[~quiet[:, 0]])
        self._disturbed += np.einsum("kp,kp->p", left_out, left_out)
        self._quiet.add(np.where(quiet, values, np.nan))

    def result(self) -> ChannelHealth:
        """The health of all rows so far. More may be added afterwards."""
        final = copy.deepcopy(self)
        final._take(len(final._waiting))
        quiet, missing = final._quiet, final._missing / final._counted
        return ChannelHealth(quiet.count, missing, *quiet.figures(), final._disturbed)
