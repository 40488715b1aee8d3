"""The noise of one equation: a white part and a slow part.

    e[k] = d[k] + white,    d[k+1] = pole d[k] + slow

A step statistic sums residuals, so a slow part too small to see in one row can dominate it.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal
from jaxtyping import Float

_MEMORIES = (2, 3, 5, 8, 12, 20, 35, 60, 100, 200, 500)


class Noise(NamedTuple):
    """The noise as its converged filter sees it: `(1 - pole / z) e = (1 - zero / z) innovation`.

    The pole is 0 for no slow part and 1 for a random walk. `variance` is the innovation's.
    `sensor` is the variance of a noise on the reading, outside the equation.
    """

    variance: float
    pole: float
    zero: float
    sensor: float = 0.0

    @property
    def white(self) -> float:
        return self.variance * self.zero / self.pole if self.pole else self.variance

    @property
    def slow(self) -> float:
        return self.variance * (1 + self.zero**2) - self.white * (1 + self.pole**2)

    def innovation(self, residual: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows ..."]:
        return np.asarray(scipy.signal.lfilter([1, -self.pole], [1, -self.zero], residual, axis=0))


def fit_noise(residual: Float[np.ndarray, " rows"], floor: float, memory: float | None) -> Noise:
    """The likeliest noise for held-out residuals, with a variance of at least `floor`.

    With a `memory`, the slow part is a random walk that the filter follows within that many
    rows or fewer. Without one it decays, and is kept only if the residuals clearly have it.
    """
    if memory is None:
        shapes = [
            (1 - 1 / slow, 1 - 1 / fast) for slow in (12, 100) for fast in _MEMORIES if fast < slow
        ]
    else:
        shapes = [(1.0, 1 - 1 / rows) for rows in (memory, *_MEMORIES) if rows <= memory]

    def fitted(pole: float, zero: float) -> Noise:
        variance = float(np.mean(Noise(1.0, pole, zero).innovation(residual) ** 2))
        return Noise(max(variance, floor), pole, zero)

    best, plain = min(fitted(*shape) for shape in shapes), fitted(0.0, 0.0)
    clear = np.log(plain.variance / best.variance) > max(4 / len(residual), 1e-3)
    return best if clear or memory is not None else plain
