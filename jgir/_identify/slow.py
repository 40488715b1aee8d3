"""The equation of a slow output, fitted to its readings alone.

    x[k] = pole x[k-1] + (fast channels at k, ..., k-order) + intercept + w[k],    y[k] = x[k] + v

With one pole, the state can be carried across any wait in closed form, so the readings may come
at any times. Given the pole and the ratio of the two noises, the rest is generalised least squares.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.errors import InputError
from .equations import Choice, Equations
from .realise import EquationNoise
from .regression import Regression, accumulate, solve_bidiagonal
from .scaled import FEWEST_ROWS, ScaledLogs

_PENALTY = 10.0
# The variance that w adds from one reading to the next, over that of v.
_RATIOS = (0.02, 0.15, 1.0, 6.0, 50.0)
_MOST_READINGS = 5000


class _Trial(NamedTuple):
    cost: float
    pole: float
    process: float
    terms: np.ndarray
    table: np.ndarray


def fit_slow(
    equations: Equations, output: int, memory: float | None, floor: float
) -> EquationNoise:
    """Replace this output's equation by the likeliest with one pole, and give its noise.

    With a `memory` in rows, its operating point may drift. `floor` is the least variance.
    """
    scaled, channels = equations.scaled, equations.scaled.channels
    wait, (before, after) = int(scaled.logs.sampling.wait[output]), _intervals(scaled, output)
    offered = np.flatnonzero(np.tile(scaled.regressors, scaled.order + 1))
    if not equations.feedthrough:
        offered = offered[(offered < scaled.outputs) | (offered >= channels)]
    log = scaled.logs.index[after]
    levels = log[:, None] == np.unique(log) if scaled.level.any() else np.ones((len(log), 1))
    count = levels.shape[1]
    y, lags = scaled.readings[:, output], np.arange(scaled.order + 1)

    def trials(pole: float) -> Iterator[_Trial]:
        kept = pole ** (after - before)
        driven = accumulate(scaled.values, pole)
        now, then = (driven[k[:, None] - lags].reshape(len(k), -1) for k in (after, before))
        table = now - kept[:, None] * then
        table[:, output] = y[after] - kept * y[before]
        table = np.column_stack([table, levels * ((1 - kept) / (1 - pole))[:, None]])
        for ratio in _RATIOS:
            process = ratio * (1 - pole**2) / (1 - pole ** (2 * wait))
            # Neighbouring intervals share a reading, and so its v.
            shared = np.append(-kept[1:] * (before[1:] == after[:-1]), 0.0)
            own = process * (1 - kept**2) / (1 - pole**2) + 1 + kept**2
            factor = scipy.linalg.cholesky_banded([own, shared], lower=True)
            white = solve_bidiagonal(factor, table)
            terms, variance = _select(white, count, output, offered, channels)
            cost = len(after) * np.log(variance) + 2 * np.log(factor[0]).sum()
            yield _Trial(cost + _PENALTY * len(terms), pole, process, terms, white)

    def best_of(times: np.ndarray) -> _Trial:
        tried = (trial for pole in np.exp(-1 / times).tolist() for trial in trials(pole))
        return min(tried, key=lambda trial: trial.cost)

    # Time constants from a fraction of a row to many readings, and then closely around the best.
    times = np.geomspace(0.2, 100 * wait, 12)
    best = best_of(times)
    for closer in (4, 16):
        steps = (times[1] / times[0]) ** (np.arange(-2, 3) / closer)
        best = best_of(-steps / np.log(best.pole))

    fold = np.searchsorted([rows[0] for rows in equations.folds[1:]], after, side="right")
    X, target = best.table[:, [*best.terms, *range(-count, 0)]], best.table[:, output]
    weights, errors = equations.weights[:, output], np.zeros(len(after))
    weights[:] = 0.0
    weights[:, output], weights[:, channels + output] = 1.0, -best.pole
    for left_out, row in enumerate(weights, -1):
        held = fold == left_out
        slopes = np.linalg.lstsq(X[~held], target[~held])[0]
        row[best.terms], row[-1] = -slopes[:-count], -slopes[-count:].mean()
        errors[held] = target[held] - X[held] @ slopes
        if count > 1 and held.any():
            # A log's own level is not the model's to predict.
            own = X[held, -count:]
            errors[held] -= own @ np.linalg.lstsq(own, errors[held])[0]
    order = max(int(best.terms.max(initial=0)) // channels, 1)
    equations.choices[output] = Choice(order, _PENALTY, 0.0)
    sensor = max(float(np.mean(errors**2)), floor / min(best.process, 1.0))
    if memory is None:
        return EquationNoise(best.process * sensor, 0.0, 0.0, sensor)
    # The drift competes with both noises, and needs some readings to show.
    rows = max(memory, 10 * wait) / np.sqrt(1 + wait * (1 - best.pole) ** 2 / best.process)
    return EquationNoise(best.process * sensor / (1 - 1 / rows), 1.0, 1 - 1 / rows, sensor)


def _intervals(scaled: ScaledLogs, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of successive readings with no seam or outage between them."""
    rows = np.flatnonzero(np.isfinite(scaled.readings[:, output]))
    before, after = rows[:-1], rows[1:]
    joined = scaled.logs.age[after] >= after - before + scaled.order
    near = after - before <= 10 * scaled.logs.sampling.wait[output]
    usable = np.flatnonzero(joined & near & np.isin(after, scaled.rows))
    if len(usable) < FEWEST_ROWS // 2:
        raise InputError(
            f"{scaled.logs.labels[output]} is read too seldom: only {len(usable)} readings follow "
            f"another without a long gap, and fitting needs {FEWEST_ROWS // 2}. Use a longer log, "
            "or leave it out."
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
    return terms, regression.variance(target, terms) * size[target] ** 2
