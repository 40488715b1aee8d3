"""The equation of a slow output, fitted to its readings alone.

    x[k] = pole x[k-1] + (fast channels at k, ..., k-order) + intercept + w[k],    y[k] = x[k] + v

With one pole, the state can be carried across any wait in closed form, so the readings may come
at any times. Given the pole and the ratio of the two noises, the rest is generalised least squares.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Float

from .._core.errors import InputError
from .equations import Choice
from .noise import Noise
from .regression import Regression
from .series import FEWEST_ROWS, Series

_PENALTY = 10.0
# The variance that w adds from one reading to the next, over that of v.
_RATIOS = (0.02, 0.15, 1.0, 6.0, 50.0)
_MOST_READINGS = 5000


class SlowEquation(NamedTuple):
    """`weights` are from all readings, and then from those outside each fold."""

    choice: Choice
    weights: Float[np.ndarray, "folds+1 columns"]
    noise: Noise


class _Trial(NamedTuple):
    cost: float
    pole: float
    process: float
    terms: np.ndarray
    table: np.ndarray


def fit_slow(
    series: Series,
    output: int,
    label: str,
    folds: list[np.ndarray],
    *,
    feedthrough: bool,
    memory: float | None,
    floor: float,
) -> SlowEquation:
    """The likeliest equation. With a `memory` in rows, its operating point may drift."""
    channels, wait = len(series.mean), int(series.sampling.wait[output])
    before, after = _intervals(series, output, label)
    offered = np.flatnonzero(np.tile(series.regressors, series.order + 1))
    if not feedthrough:
        offered = offered[(offered < series.outputs) | (offered >= channels)]
    log = series.logs.index[after]
    levels = log[:, None] == np.unique(log) if series.level.any() else np.ones((len(log), 1))
    count = levels.shape[1]
    y, lags = series.readings[:, output], np.arange(series.order + 1)

    def trials(pole: float) -> list[_Trial]:
        kept = pole ** (after - before)
        driven = np.asarray(scipy.signal.lfilter([1], [1, -pole], series.values, axis=0))
        now, then = (
            driven[rows[:, None] - lags].reshape(len(rows), -1) for rows in (after, before)
        )
        table = now - kept[:, None] * then
        table[:, output] = y[after] - kept * y[before]
        table = np.column_stack([table, levels * ((1 - kept) / (1 - pole))[:, None]])
        found = []
        for ratio in _RATIOS:
            process = ratio * (1 - pole**2) / (1 - pole ** (2 * wait))
            # Neighbouring intervals share a reading, and so its v.
            shared = np.append(-kept[1:] * (before[1:] == after[:-1]), 0.0)
            own = process * (1 - kept**2) / (1 - pole**2) + 1 + kept**2
            factor = scipy.linalg.cholesky_banded([own, shared], lower=True)
            white = scipy.linalg.solve_banded((1, 0), factor, table)
            terms, variance = _select(white, count, output, offered, channels)
            cost = len(after) * np.log(variance) + 2 * np.log(factor[0]).sum()
            found.append(_Trial(cost + _PENALTY * len(terms), pole, process, terms, white))
        return found

    def best_of(times: np.ndarray) -> _Trial:
        tried = itertools.chain.from_iterable(trials(float(np.exp(-1 / time))) for time in times)
        return min(tried, key=lambda trial: trial.cost)

    # Time constants from a fraction of a row to many readings, and then closely around the best.
    times = np.geomspace(0.2, 100 * wait, 12)
    best = best_of(times)
    for closer in (4, 16):
        steps = (times[1] / times[0]) ** (np.arange(-2, 3) / closer)
        best = best_of(-steps / np.log(best.pole))

    fold = np.searchsorted([rows[0] for rows in folds[1:]], after, side="right")
    X, target = best.table[:, [*best.terms, *range(-count, 0)]], best.table[:, output]
    weights, errors = np.zeros((len(folds) + 1, len(lags) * channels + 1)), np.zeros(len(after))
    weights[:, output], weights[:, channels + output] = 1.0, -best.pole
    for left_out, row in enumerate(weights, -1):
        held = fold == left_out
        slopes = np.linalg.lstsq(X[~held], target[~held])[0]
        row[best.terms], row[-1] = -slopes[:-count], -slopes[-count:].mean()
        errors[held] = target[held] - X[held] @ slopes[: X.shape[1]]
        if count > 1 and held.any():
            # A log's own level is not the model's to predict.
            own = X[held, -count:]
            errors[held] -= own @ np.linalg.lstsq(own, errors[held])[0]
    sensor = max(float(np.mean(errors**2)), floor / min(best.process, 1.0))
    noise = Noise(best.process * sensor, 0.0, 0.0, sensor)
    if memory is not None:
        # The drift competes with both noises, and needs some readings to show.
        rows = max(memory, 10 * wait) / np.sqrt(1 + wait * (1 - best.pole) ** 2 / best.process)
        noise = Noise(noise.variance / (1 - 1 / rows), 1.0, 1 - 1 / rows, sensor)
    order = int(best.terms.max(initial=channels)) // channels
    return SlowEquation(Choice(max(order, 1), _PENALTY, 0.0), weights, noise)


def _intervals(series: Series, output: int, label: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows of successive readings with no seam or outage between them."""
    rows = np.flatnonzero(np.isfinite(series.readings[:, output]))
    before, after = rows[:-1], rows[1:]
    joined = series.logs.age[after] >= after - before + series.order
    near = after - before <= 10 * series.sampling.wait[output]
    usable = np.flatnonzero(joined & near & np.isin(after, series.rows))
    if len(usable) < FEWEST_ROWS // 2:
        raise InputError(
            f"{label} is read too seldom: only {len(usable)} readings follow another without "
            f"a long gap, and fitting needs {FEWEST_ROWS // 2}. Use a longer log, or leave it out."
        )
    usable = usable[:: -(-len(usable) // _MOST_READINGS)]
    return before[usable], after[usable]


def _select(
    table: np.ndarray, levels: int, target: int, offered: np.ndarray, channels: int
) -> tuple[np.ndarray, float]:
    """The terms worth their penalty beside the last `levels` columns, and the variance left."""
    columns, constants = table[:, :-levels], table[:, -levels:]
    columns = columns - constants @ np.linalg.lstsq(constants, columns)[0]
    size = np.maximum(np.sqrt(np.mean(columns**2, axis=0)), 1e-12)
    columns = columns / size
    regression = Regression(np.asarray(scipy.linalg.block_diag(columns.T @ columns, len(table))))
    terms = regression.select(target, offered, _PENALTY, channels)
    weights = regression.solve(target, terms)[:-1]
    return terms, float(weights @ regression.covariance @ weights * size[target] ** 2)
