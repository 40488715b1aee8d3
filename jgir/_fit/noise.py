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
    """The variances of the two parts, and the pole: 0 for no slow part, 1 for a random walk."""

    white: float
    slow: float
    pole: float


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

    # The converged filter of this noise whitens it by (1 - pole / z) / (1 - zero / z).
    variances = [
        max(np.mean(scipy.signal.lfilter([1, -pole], [1, -zero], residual) ** 2), floor)
        for pole, zero in shapes
    ]
    variance, (pole, zero) = min(zip(variances, shapes, strict=True))
    plain = max(np.mean(residual**2), floor)
    if memory is None and np.log(plain / variance) < max(4 / len(residual), 1e-3):
        return Noise(float(plain), 0.0, 0.0)
    white = variance * zero / pole
    return Noise(float(white), float(variance * (1 + zero**2) - white * (1 + pole**2)), pole)
