"""Thresholds from the statistic on held-out rows.

A healthy log is nearly always shorter than the wanted time between false alarms, so no quantile
of it will do. It measures how much higher the statistic peaks than under white Gaussian noise,
and the Gaussian threshold is raised by that factor.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

# A peak this many times those of all other folds is an event, not the tail of the noise.
_ALONE = 3.0


class Thresholds(NamedTuple):
    """One entry per fault. `suspect` marks a peak that was left out as a fault in the log."""

    threshold: Float[np.ndarray, " faults"]
    inflation: Float[np.ndarray, " faults"]
    peak: Float[np.ndarray, " faults"]
    peak_row: Int[np.ndarray, " faults"]
    suspect: Bool[np.ndarray, " faults"]


def gaussian_peak(rows: float) -> float:
    """The level that one step's statistic passes about once in `rows` under a right model.

    Overlapping onsets make a row worth about two independent chi-square trials.
    """
    return float(scipy.special.chdtri(1, 1 / (2 * rows)))


def set_thresholds(
    statistics: list[Float[np.ndarray, "rows faults"]],
    rows: list[Int[np.ndarray, " rows"]],
    mean_time: float,
    margin: float,
    least: Float[np.ndarray, " faults"] | float = 0.0,
) -> Thresholds:
    """`margin * inflation * gaussian_peak(mean_time * faults)`, from each fold's statistic.

    `least` is a level that a healthy log is known to reach, whether or not this one does.
    """
    everything = np.concatenate(statistics)
    count, faults = everything.shape
    expected = gaussian_peak(count)
    second, peak = np.sort([fold.max(axis=0) for fold in statistics], axis=0)[-2:]
    second = np.maximum(second, expected)
    believed = np.minimum(peak, _ALONE * second)
    inflation = np.maximum(believed / expected, 1.0)
    threshold = margin * np.maximum(inflation * gaussian_peak(mean_time * faults), least)
    peak_row = np.concatenate(rows)[everything.argmax(axis=0)]
    return Thresholds(threshold, inflation, peak, peak_row, (peak > believed) & (peak > threshold))
