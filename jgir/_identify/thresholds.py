"""Thresholds from the statistic on held-out rows.

A healthy log is nearly always shorter than the wanted time between false alarms, so no quantile
of it will do as it is. The level that the statistic passes once in a thousand rows is set against
that of white Gaussian noise, and the Gaussian threshold is raised by their ratio. A few wild rows
then do not blind the monitor.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

_RARE_ROWS, _COMMON_ROWS = 1000, 250
# In a short log the rare level is nearly its peak, so it is believed only up to this many times
# the common one.
_HEAVIEST_TAIL = 10.0
# What is this many times higher in one fifth of the log than in all others is a fault in it.
_ALONE = 3.0
# A statistic stays high for about a window, so each stretch of this length counts once.
_BLOCK_ROWS = 50
# A log of this many rows shows so little of what a healthy plant does that thresholds double.
_SHORT_ROWS = 400


class Thresholds(NamedTuple):
    """One entry per fault."""

    threshold: Float[np.ndarray, " faults"]
    inflation: Float[np.ndarray, " faults"]
    peak: Float[np.ndarray, " faults"]


def gaussian_peak(rows: float) -> float:
    """The level that one step's statistic passes about once in `rows` under a right model.

    Overlapping onsets make a row worth about two independent chi-square trials.
    """
    return float(scipy.special.chdtri(1, 1 / (2 * rows)))


def set_thresholds(
    statistic: Float[np.ndarray, "rows faults"],
    mean_time: float,
    margin: float,
    least: Float[np.ndarray, " faults"] | float = 0.0,
) -> Thresholds:
    """`margin * inflation * gaussian_peak(mean_time * faults)`, and more for a short log.

    `least` is a level that a healthy log is known to reach, whether or not this one does.
    """
    count, faults = statistic.shape
    peaks = np.maximum.reduceat(statistic, np.arange(0, count, _BLOCK_ROWS))

    def ratio(rows: int) -> np.ndarray:
        rows = min(rows, max(count, _BLOCK_ROWS))
        return np.quantile(peaks, 1 - _BLOCK_ROWS / rows, axis=0) / gaussian_peak(rows)

    second = np.sort([part.max(axis=0) for part in np.array_split(statistic, 5)], axis=0)[-2]
    bounds = [
        _HEAVIEST_TAIL * ratio(_COMMON_ROWS),
        _ALONE * np.maximum(second / gaussian_peak(count), 1),
    ]
    inflation = np.maximum(np.min([ratio(_RARE_ROWS), *bounds], axis=0), 1)
    level = inflation * (1 + _SHORT_ROWS / count) * gaussian_peak(mean_time * faults)
    return Thresholds(margin * np.maximum(level, least), inflation, peaks.max(axis=0))
