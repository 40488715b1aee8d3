"""The noise of each equation, also for sensors that are slow, coarse or very precise."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from .._core.errors import InputError
from .equations import PRECISE, Choice, Equations, Regression
from .logs import FEWEST_ROWS
from .problems import Problem, Rank
from .scaled import ScaledLogs

DRIFT_MEMORY = 500
"""With drift, an operating point is forgotten within this many rows, and a tenth of the log."""
# With less noise than this many steps of the resolution, rounding errors do not average out.
_DITHER = 0.45
_MEMORIES = (2, 3, 5, 8, 12, 20, 35, 60, 100, 200, 500)
_PENALTY = 10.0
# The variance that w adds from one reading to the next, over that of v.
_RATIOS = (0.02, 0.15, 1.0, 6.0, 50.0)
_MOST_READINGS = 5000


class EquationNoise(NamedTuple):
    """`e[k] = d[k] + white`, with `d[k+1] = pole d[k] + slow`.

    A step statistic sums residuals, so a slow part too small to see in one row can dominate it.
    The converged filter sees `(1 - pole / z) e = (1 - zero / z) innovation`, and `variance` is the
    innovation's. The pole is 0 for no slow part and 1 for a random walk. `sensor` is the variance
    of a noise on the reading, outside the equation.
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

    def at_least(self, variance: float) -> "EquationNoise":
        if self.sensor:
            return self._replace(sensor=max(self.sensor, variance))
        return self._replace(variance=max(self.variance, variance))

    def innovation(self, residual: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows ..."]:
        before = np.concatenate([0 * residual[:1], residual[:-1]])
        return _accumulate(residual - self.pole * before, self.zero)


def epsilon() -> float:
    """The precision that the model will run in."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def fit_noises(
    equations: Equations, drift: bool
) -> tuple[list[EquationNoise], Bool[np.ndarray, " outputs"], list[Problem]]:
    """Each output's noise, the outputs whose resolution is above it, and notes on both limits.

    A slow output gets its own equation with it.
    """
    scaled, logs, sampling = equations.scaled, equations.scaled.logs, equations.scaled.logs.sampling
    memory = min(DRIFT_MEMORY, len(scaled.rows) / 10) if drift else None
    # The filter must hold a noise beside a P0 that covers the log's range. An exact relation gets
    # more, which costs little and lets a later log start much further away.
    least, noises, notes = 1e3 * epsilon(), [], []
    floors = np.where(equations.precise, min(PRECISE, least * scaled.span**2), PRECISE).clip(least)
    for i, residual in enumerate(equations.residuals.T):
        if sampling.slow[i] and not scaled.constant[i]:
            noises.append(_fit_slow(equations, i, memory, floors[i]))
            continue
        noise = fit_noise(residual, floors[i], memory)
        # A held channel has all its variance in the rows where it moves, which set the threshold.
        noises.append(noise._replace(variance=noise.variance * int(sampling.hold[i])))

    steps = sampling.resolution / scaled.scale[: scaled.outputs]
    variances = np.array([noise.variance + noise.sensor for noise in noises])
    coarse = (variances < (_DITHER * steps) ** 2) & ~_switches(equations, variances)
    for i, variance in enumerate(np.mean(equations.residuals**2, axis=0)):
        if coarse[i]:
            # A sensor that seldom moves looks exact, but each of its readings is still rounded.
            noises[i] = noises[i].at_least(steps[i] ** 2 / 12)
            text = "{}, so a fault of one such step or less cannot be told from rounding"
            item = f"has a resolution of {sampling.resolution[i]:.3g}, which is above its noise"
        elif (equations.precise[i] or variance > PRECISE) and variance < floors[i] / 10:
            text = "{}, and smaller faults are missed"
            item = (
                f"is more precise than {jax.dtypes.canonicalize_dtype(float)} can follow over its "
                f"range, so its noise is taken as {scaled.scale[i] * noises[i].variance ** 0.5:.2g}"
            )
        else:
            continue
        notes.append(Problem(Rank.NOTE, text, f"{logs.labels[i]} {item}", i))
    return noises, coarse, notes


def _switches(equations: Equations, variance: np.ndarray) -> Bool[np.ndarray, " outputs"]:
    """The outputs whose errors show in other outputs, as a pump's status does in its flow.

    A rounding error shows nowhere else, so the steps of such a column are real.
    """
    p = len(variance)
    weights = equations.by_lag[:, :, :p]
    now, later = weights[:, 0], (weights[:, 1:] ** 2).sum(axis=1) * (1 - np.eye(p))
    alone, given_others = np.linalg.pinv(now) ** 2 @ variance, 1 / (1 / variance @ (now**2 + later))
    # Of a coarse sensor's error, rounding is at least this share.
    return given_others < alone / (12 * _DITHER**2)


def fit_noise(
    residual: Float[np.ndarray, " rows"], floor: float, memory: float | None
) -> EquationNoise:
    """The likeliest noise for held-out residuals, with a variance of at least `floor`.

    With a `memory`, the slow part is a random walk that the filter follows within that many
    rows or fewer. Without one it decays, and is kept only if the residuals clearly have it.
    """
    shapes = [(1 - 1 / slow, 1 - 1 / n) for slow in (12, 100) for n in _MEMORIES if n < slow]
    if memory is not None:
        shapes = [(1.0, 1 - 1 / rows) for rows in (memory, *_MEMORIES) if rows <= memory]

    def fitted(pole: float, zero: float) -> EquationNoise:
        variance = float(np.mean(EquationNoise(1.0, pole, zero).innovation(residual) ** 2))
        return EquationNoise(max(variance, floor), pole, zero)

    best, plain = min(fitted(*shape) for shape in shapes), fitted(0.0, 0.0)
    clear = np.log(plain.variance / best.variance) > max(4 / len(residual), 1e-3)
    return best if clear or memory is not None else plain


class _Trial(NamedTuple):
    cost: float
    pole: float
    process: float
    terms: np.ndarray
    table: np.ndarray


def _fit_slow(
    equations: Equations, output: int, memory: float | None, floor: float
) -> EquationNoise:
    """Replace this output's equation by the likeliest with one pole, and give its noise.

        x[k] = pole x[k-1] + (fast channels at k, ..., k-order) + intercept + w[k],  y[k] = x[k] + v

    It is fitted to the output's readings alone. With one pole, the state can be carried across any
    wait in closed form, so the readings may come at any times. Given the pole and the ratio of the
    two noises, the rest is generalised least squares.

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
        driven = _accumulate(scaled.values, pole)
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
            white = _solve_bidiagonal(factor, table)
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
    equations.choices[output] = Choice(order, _PENALTY)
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


def _accumulate(x: Float[np.ndarray, "rows ..."], pole: float) -> Float[np.ndarray, "rows ..."]:
    """`y[k] = pole y[k-1] + x[k]`, from rest. `scipy.signal` takes longer to load than a fit."""
    return _solve_bidiagonal(np.outer([1.0, -pole], np.ones(len(x))), x)


def _solve_bidiagonal(bands: Float[np.ndarray, "2 rows"], x: np.ndarray) -> np.ndarray:
    """`L^-1 x`, where `bands` are the diagonal of L and the one below it."""
    solve = scipy.linalg.lapack.dtbtrs  # pyright: ignore[reportAttributeAccessIssue]
    return solve(bands, x.reshape(len(x), -1), uplo="L")[0].reshape(x.shape)
