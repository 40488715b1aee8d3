"""The Gaussian log-likelihood of runs, and its maximum from guesses that are wrong by decades."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core.errors import InputError
from .._core.status import Status, healthy
from .._core.types import Row
from .._filter.covariance import Covariance
from .._filter.filtering import log_scale
from .._filter.filters import Kalman
from .._filter.pipeline import Pipeline, start_filter
from .._filter.run import run_filter
from .._filter.step import Mean, filter_step
from .._plant.model import AbstractModel, Model
from .._plant.sample import Logs
from .unknowns import Parameters

_NEGLIGIBLE = 1e-3
"""A gain in log-likelihood that amounts to a move of under 0.05 standard errors."""

_PLAINLY_WORSE = 30 / _NEGLIGIBLE
_PATIENCE = 15
_MOST_DENSE = 400
_DECADES = np.log(10) * np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10])

_State = tuple[Covariance, Mean]
_Build = Callable[[Parameters], AbstractModel]
_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Optimum(NamedTuple):
    parameters: Parameters
    log_likelihood: float
    converged: bool


class _OnlyRounding(Exception):
    """Ends a line search at the optimum, where SciPy's would try up to a hundred more points."""


def _sharing_gains(model: AbstractModel, runs: Logs) -> Float[Array, ""]:
    """`vmap` finds by itself that one covariance serves all runs. A nonlinear plant has one run."""
    pipeline, ys = Pipeline(model, Kalman()), runs.y

    # Recomputing a row for the gradient is faster than storing its many small arrays.
    @eqx.filter_checkpoint
    def step(carry: _State, row: Row, data: Logs) -> tuple[_State, Array]:
        (covariance, means), seen = carry, ~jnp.isnan(data[0][:, 0])

        def advance(mean: Mean, now: Logs) -> tuple[_State, Array, Array]:
            state = (covariance._replace(status=healthy()), mean)
            state, new = filter_step(pipeline.plant, Kalman(), state, row, now.sample(seen=seen))
            failed = not pipeline.linear and state[0].status.cause >= Status.H_NOT_FINITE
            return state, new.white, jnp.where(failed, jnp.nan, log_scale(new.W, seen, row))

        if pipeline.linear:
            carry, white, scale = jax.vmap(advance, -1, ((None, -1), -1, None))(means, data)
        else:
            (after, mean), white, scale = advance(*jax.tree.map(lambda x: x[..., 0], (means, data)))
            carry = after, jax.tree.map(lambda x: x[..., None], mean)
        return carry, len(ys) * scale - (white**2).sum() / 2

    covariance, mean = start_filter(pipeline)
    start = (covariance, jax.tree.map(lambda x: jnp.tile(x[:, None], len(ys)), mean))
    data = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), runs)
    density = pipeline.scan(step, start, data, ys.shape[1])[1].sum()
    # A singular innovation has the density 0.
    return jnp.where(jnp.isfinite(density), density, jnp.nan)


@eqx.filter_jit
def log_likelihood_and_gradient(
    model: AbstractModel, groups: Logs
) -> tuple[Float[Array, ""], AbstractModel]:
    """For (groups, runs, T, ...), where a group shares its gains. NaN if the filter fails."""

    def total(model: AbstractModel) -> Array:
        each = functools.partial(_sharing_gains, model)
        return (jax.vmap(each)(groups) if model._can_batch else jax.lax.map(each, groups)).sum()

    return jax.value_and_grad(total, allow_int=True)(model)


@eqx.filter_jit
def _pull_back(build: _Build, parameters: Parameters, gradient: AbstractModel) -> Array:
    return ravel_pytree(jax.vjp(build, parameters)[1](gradient))[0]


def maximize(build: _Build, starts: Sequence[Parameters], runs: Logs, steps: int) -> Optimum:
    """The best optimum reached from `starts`, each within `steps`; the earliest wins a tie."""
    missing = np.isnan(runs.y)
    count = int((~missing).sum())
    linear = isinstance(eqx.filter_eval_shape(build, starts[0]), Model)
    shared = linear and (missing == missing[0]).all()
    grouped = jax.tree.map(lambda x: jax.device_put(x[None] if shared else x[:, None]), runs)
    unravel, model_at = jax.jit(ravel_pytree(starts[0])[1]), eqx.filter_jit(build)
    scales = len(ravel_pytree(starts[0].log_scales)[0])

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        # Compiled apart from `build`, the filter is shared by every choice of unknowns.
        parameters = unravel(x)
        value, gradient = log_likelihood_and_gradient(model_at(parameters), grouped)
        slope = np.asarray(_pull_back(build, parameters, gradient))
        if np.isfinite(float(value)) and np.isfinite(slope).all():
            return -float(value) / count, -slope / count
        return np.inf, np.zeros_like(x)

    best = None
    for start in starts:
        x = np.asarray(ravel_pytree(start)[0])
        x, value, converged = _minimize(loss, x, scales, steps, _NEGLIGIBLE / count)
        found = Optimum(unravel(x), -value * count, converged)
        margin = _NEGLIGIBLE * (-10 if best and converged > best.converged else 10)
        if best is None or found.log_likelihood > best.log_likelihood + margin:
            best = found
    assert best is not None
    if not np.isfinite(best.log_likelihood):
        for run in range(len(runs.y)):
            y, u, dt = jax.tree.map(lambda x, run=run: x[run], runs)
            run_filter(build(starts[0]), Kalman(), y, u, dt=dt)
        if not linear:
            raise InputError(
                "the likelihood has no finite gradient at the guess. f, h, Q and R need finite "
                "derivatives in every row, also where a sensor has no reading"
            )
        raise InputError("the likelihood of the guess overflows. Check the units of y and u")
    return best


def _minimize(
    loss: _Loss, x: np.ndarray, scales: int, steps: int, negligible: float
) -> tuple[np.ndarray, float, bool]:
    """Alternate BFGS and line searches along the first `scales` axes until neither gains."""
    axes = np.eye(scales, len(x))
    value = loss(x)[0]
    if scales:
        moves = np.r_[_DECADES, -_DECADES]
        x, value = _line_search(loss, x, value, axes.sum(axis=0), moves, negligible)
    while steps > 0 and np.isfinite(value):
        before = value
        x, value, taken = _quasi_newton(loss, x, value, steps, negligible)
        steps -= max(taken, 1)
        # A variance that is far too small has no gradient to speak of.
        for axis in axes:
            x, value = _line_search(loss, x, value, axis, _DECADES, negligible)
        if before - value < negligible:
            return x, value, steps > 0 and _is_stationary(loss, x, scales)
    return x, value, False


def _line_search(
    loss: _Loss, x: np.ndarray, value: float, axis: np.ndarray, moves: np.ndarray, negligible: float
) -> tuple[np.ndarray, float]:
    """The best of these moves. None is tried beyond one that is plainly past the optimum."""
    values, past = np.full(len(moves), np.inf), set()
    for i, move in enumerate(moves):
        if np.sign(move) not in past:
            values[i] = loss(x + move * axis)[0]
            least = min(value, values[moves * move > 0].min())
            if least + _PLAINLY_WORSE * negligible < values[i] < np.inf:
                past.add(np.sign(move))
    best = int(np.argmin(values))
    gains = values[best] < value - negligible
    return (x + moves[best] * axis, values[best]) if gains else (x, value)


def _quasi_newton(
    loss: _Loss, x: np.ndarray, value: float, steps: int, negligible: float
) -> tuple[np.ndarray, float, int]:
    history, tried = [value], [(value, x)]

    def bounded(x: np.ndarray) -> tuple[float, np.ndarray]:
        # The line search backs away from a high value, but gives up on an infinite one.
        found, slope = loss(x)
        tried.append((found, x.copy()))
        last = [value for value, _ in tried[-_PATIENCE:]]
        if len(tried) > _PATIENCE and max(last) - min(last) < negligible / 1000:
            raise _OnlyRounding
        return min(found, value + 1e3 * (1 + abs(value))), slope

    def stop_on_a_plateau(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _PATIENCE and history[-_PATIENCE] - history[-1] < negligible / 2:
            raise StopIteration

    method, options = "BFGS", {"maxiter": steps, "gtol": 1e-9}
    if len(x) > _MOST_DENSE:
        method, options = "L-BFGS-B", options | {"maxcor": 50, "ftol": 0, "maxfun": 20 * steps}
    try:
        with np.errstate(all="ignore"):
            found = scipy.optimize.minimize(
                bounded, x, jac=True, method=method, callback=stop_on_a_plateau, options=options
            )
    except _OnlyRounding:
        value, x = min(tried, key=lambda pair: pair[0])
        return x, value, len(history) - 1
    return (found.x, found.fun, found.nit) if found.fun < value else (x, value, found.nit)


def _is_stationary(loss: _Loss, x: np.ndarray, scales: int) -> bool:
    """False if the search has merely stalled, as it does where the filter is about to fail."""
    slope = loss(x)[1]
    ahead = loss(x - 1e-6 * slope / (np.linalg.norm(slope) or 1))[0]
    return bool(np.isfinite(ahead) and (np.abs(slope[:scales]) < 1e-2).all())
