"""Model health from running sums over the whitened innovations that no event explains."""

import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .._health import LAGS, InnovationSums

FEWEST_VALUES = 20
MOST_MISSING = 0.5
LAST_GAP = 0.1
VARIANCE_FACTOR = 3.0
MOST_CORRELATION = 0.4
_CHANCE = 1e-4
"""A right model passes a limit by luck in a short log, so the excess must also be this rare."""


class ChannelHealth(NamedTuple):
    """Per output. `judged` values were judged, and the figures are NaN where that is 0.

    `missing` is a share of all rows. `disturbed` is the sum of squares in the rows left out.
    `problems` holds, for each output, phrases that can follow its name.
    """

    judged: Int[np.ndarray, " p"]
    missing: Float[np.ndarray, " p"]
    variance: Float[np.ndarray, " p"]
    autocorrelation: Float[np.ndarray, "lags p"]
    outliers: Float[np.ndarray, " p"]
    disturbed: Float[np.ndarray, " p"]
    problems: list[list[str]]

    @property
    def correlation(self) -> Float[np.ndarray, " p"]:
        return np.abs(self.autocorrelation).max(axis=0)


class HealthSums:
    """Rows wait `delay` rows before they count, since an event is known only after its onset."""

    def __init__(self, outputs: int, delay: int) -> None:
        self._delay, self._counted = delay, 0
        self._waiting = np.zeros((0, outputs))
        self._spans: list[tuple[int, int]] = []
        self._present, self._gap = np.zeros((2, outputs), int)
        self._quiet, self._disturbed = InnovationSums(outputs), np.zeros(outputs)

    def leave_out(self, first: int, last: int) -> None:
        self._spans.append((first, last + 1))

    def add(self, whitened: Float[np.ndarray, "T p"]) -> None:
        self._waiting = np.concatenate([self._waiting, whitened])
        self._take(len(self._waiting) - self._delay)

    def _take(self, rows: int) -> None:
        if rows <= 0:
            return
        values, self._waiting = self._waiting[:rows], self._waiting[rows:].copy()
        seen, quiet = np.isfinite(values), np.ones((rows, 1), bool)
        for first, stop in self._spans:
            quiet[max(first - self._counted, 0) : max(stop - self._counted, 0)] = False
        self._counted += rows
        self._spans = [span for span in self._spans if span[1] > self._counted]
        self._present += seen.sum(axis=0)
        self._gap = np.where(seen.any(axis=0), seen[::-1].argmax(axis=0), self._gap + rows)
        left_out = np.nan_to_num(values[~quiet[:, 0]])
        self._disturbed += np.einsum("kp,kp->p", left_out, left_out)
        self._quiet.add(np.where(quiet, values, np.nan))

    def result(self) -> ChannelHealth:
        """The health of all rows so far. More may be added afterwards."""
        final = copy.deepcopy(self)
        final._take(len(final._waiting))
        return final._judge()

    def _judge(self) -> ChannelHealth:
        count, missing = self._quiet.count, 1 - self._present / self._counted
        health = ChannelHealth(count, missing, *self._quiet.figures(), self._disturbed, [])
        below = special.chdtr(count, count * health.variance)
        low = (health.variance < 1 / VARIANCE_FACTOR) & (below < _CHANCE)
        # A fitted model expects too much of a constant, collinear or slowly sampled output by
        # design, so a few quiet outputs among many are no reason for doubt.
        low &= 2 * low.sum() >= len(low)
        figures = (health.variance, low, health.correlation)
        columns = (health.judged, health.missing, self._gap, *figures)
        return health._replace(problems=list(map(self._problems, *columns)))

    def _problems(
        self, count: int, missing: float, gap: int, variance: float, low: bool, correlation: float
    ) -> list[str]:
        if missing == 1:
            return ["has no values"]
        found = []
        if missing > MOST_MISSING:
            found.append(f"is missing in {min(missing, 0.999):.1%} of rows")
        elif gap > max(LAST_GAP * self._counted, FEWEST_VALUES):
            found.append(f"has no values in the last {gap:,} rows")
        if count < FEWEST_VALUES:
            return [*found, f"has too few values outside events to judge the model ({count})"]
        above = special.chdtrc(count, count * variance)
        if variance > VARIANCE_FACTOR and above < _CHANCE:
            found.append(f"has {variance:.3g} times the innovation variance that the model expects")
        if low:
            found.append(
                f"has only {variance:.2g} times the innovation variance that the model expects, "
                "so it is stuck or a fault could hide in the noise that the model allows"
            )
        if correlation > max(MOST_CORRELATION, -special.ndtri(_CHANCE / LAGS) / np.sqrt(count)):
            found.append(f"has innovations that are not white (autocorrelation {correlation:.2f})")
        return found
