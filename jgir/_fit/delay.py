"""Dead time: how many rows pass before an input acts."""

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .series import Series

_LONGEST_SOUGHT = 1000
_MOST_ROWS = 8000
# Chance gives a deviance of about 14 over a thousand lags, and more with heavy tails.
_CLEAR_DEVIANCE = 40.0
_LEAST_SHARE = 0.01


def late_lags(series: Series) -> Int[np.ndarray, " inputs"]:
    """For each input, the lag beyond the order that best explains some output's errors; else 0.

    This is a partial correlation: the outputs and the lagged input are both cleared of all that
    the order covers. Lags are tried in pairs, since an output's own past stands in for the input's
    level, and leaves only its changes to explain.
    """
    p, channels = series.outputs, len(series.mean)
    lags = np.zeros(channels - p, dtype=int)
    rows = series.rows[:_MOST_ROWS]
    longest = min(_LONGEST_SOUGHT, len(rows) // 5, series.logs.age.max() // 2)
    if channels == p or longest <= series.order + 1:
        return lags
    table = np.concatenate(list(series.columns(rows, series.order)))
    basis = scipy.linalg.orth(table[:, p:], rcond=1e-10)
    errors = table[:, :p][:, series.regressors[:p]]
    errors = errors - basis @ (basis.T @ errors)
    energy, freedom = (errors**2).sum(axis=0), len(rows) - basis.shape[1]
    errors = errors[:, energy > 1e-18 * len(rows)] / np.sqrt(energy[energy > 1e-18 * len(rows)])
    tried = np.arange(series.order + 1, longest + 1)
    # Before a log began, its input is taken to have stood still.
    earlier = rows[:, None] - np.minimum(tried, series.logs.age[rows, None])
    for j in np.flatnonzero(series.regressors[p:]):
        late = series.values[earlier, p + j]
        share = _explained_by_pairs(errors, late - basis @ (basis.T @ late))
        for column in share.T:
            if column.max() > max(_CLEAR_DEVIANCE / max(freedom, 1), _LEAST_SHARE):
                # A periodic input explains as much a period later.
                lags[j] = max(lags[j], tried[np.argmax(column > 0.95 * column.max())] + 1)
    return lags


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
