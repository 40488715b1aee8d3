"""Dead time: how many rows pass before an input acts."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .series import Series, highest_order

# A dead time is sought up to this many times the longest that can be fitted, to warn of it.
_BEYOND_REACH = 5
_MOST_ROWS = 8000
# Chance gives a deviance of about 14 over a thousand lags, and more with heavy tails.
_CLEAR_DEVIANCE = 40.0
# A late lag brings as many lags of every channel, so among many it must explain more.
_SHARE_PER_CHANNEL = 0.005


class LateLags(NamedTuple):
    lags: Int[np.ndarray, " inputs"]
    """The lag beyond the order that best explains some output's errors; else 0."""
    dead: Bool[np.ndarray, " inputs"]
    """Whether it tells more than all within the order. If not, it is a slow response's tail."""
    touched: Bool[np.ndarray, " outputs"]
    """The outputs that show any sign of a late lag, even a faint one."""


def late_lags(series: Series, poor: Collection[int] = ()) -> LateLags:
    """Look for each input's effect beyond the order.

    This is a partial correlation: the outputs and the lagged input are both cleared of all that
    the order covers. Lags are tried in pairs, since an output's own past stands in for the input's
    level, and leaves only its changes to explain.
    """
    p, channels = series.outputs, len(series.mean)
    lags, dead = np.zeros(channels - p, dtype=int), np.zeros(channels - p, dtype=bool)
    rows, touched = series.rows[:_MOST_ROWS], np.zeros(p, dtype=bool)
    longest = min(
        _BEYOND_REACH * highest_order(channels), len(rows) // 5, series.logs.age.max() // 2
    )
    if channels == p or longest <= series.order + 1:
        return LateLags(lags, dead, touched)
    table = np.concatenate(list(series.columns(rows, series.order)))
    outputs, basis = table[:, :p], scipy.linalg.orth(table[:, p:], rcond=1e-10)
    errors = outputs - basis @ (basis.T @ outputs)
    energy = (errors**2).sum(axis=0)
    noisy = series.regressors[:p] & (energy > 1e-18 * len(rows))
    outputs, errors, energy = outputs[:, noisy], errors[:, noisy], energy[noisy]
    least = max(_CLEAR_DEVIANCE / max(len(rows) - basis.shape[1], 1), _SHARE_PER_CHANNEL * channels)
    tried = np.arange(series.order + 1, longest + 1)
    # Before a log began, its input is taken to have stood still.
    earlier = rows[:, None] - np.minimum(tried, series.logs.age[rows, None])
    # An input that moves in one stretch matches any one event in the outputs, at some lag.
    for j in (j for j in np.flatnonzero(series.regressors[p:]) if p + j not in poor):
        late = series.values[earlier, p + j]
        shares = _explained_by_pairs(errors / np.sqrt(energy), late - basis @ (basis.T @ late))
        touched[noisy] |= shares.max(axis=0) > least / 2
        for i in np.flatnonzero(shares.max(axis=0) > least):
            best = shares[:, i].max()
            # A periodic input explains as much a period later.
            lags[j] = max(lags[j], tried[np.argmax(shares[:, i] > 0.95 * best)] + 1)
            others = np.delete(table, np.s_[p + j : -1 : channels], axis=1)[:, p:]
            without = outputs[:, i] - others @ np.linalg.lstsq(others, outputs[:, i])[0]
            dead[j] |= best > without @ without / energy[i] - 1 - series.order / len(rows)
    return LateLags(lags, dead, touched)


def _explained_by_pairs(errors: np.ndarray, late: np.ndarray) -> Float[np.ndarray, "pairs outputs"]:
    """The share of each unit column of `errors` that two neighbouring columns of `late` explain."""
    least = 1e-9 * len(late)
    energy, shared = (late**2).sum(axis=0)[:, None] + least, late.T @ errors
    slope = (late[:, 1:] * late[:, :-1]).sum(axis=0)[:, None] / energy[:-1]
    rest = np.maximum(energy[1:] - slope**2 * energy[:-1], least)
    return shared[:-1] ** 2 / energy[:-1] + (shared[1:] - slope * shared[:-1]) ** 2 / rest


def dead_times(steps: Float[np.ndarray, "ages outputs inputs"]) -> Int[np.ndarray, " inputs"]:
    """The age at which each input's whitened step response first reaches a third of its peak."""
    size = np.linalg.norm(steps, axis=1)
    return np.argmax(size >= size.max(axis=0) / 3, axis=0)
