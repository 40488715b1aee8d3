"""Refine a model's unknown entries, or learn its drift, by maximum likelihood on healthy logs."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core.checks import as_count, as_floats
from .._core.devices import on_host
from .._core.errors import InputError, ModelWarning
from .._core.hooks import is_eager, recomputed
from .._core.linalg import cast
from .._core.results import Status, healthy
from .._core.types import Numbers, Row
from .._filter.filters import Kalman
from .._filter.pipeline import FilterState, Pipeline, filter_step, start_filter
from .._filter.run import log_scale, run_filter, scan_gains
from .._plant.disturbance import add_disturbance, as_poles
from .._plant.log_checks import as_log, for_inputs
from .._plant.model import AbstractModel, Model, check_linear, check_model, common_length
from .._plant.sample import Logs, Sample
from .unknowns import Drifting, Free, Parameters, as_masks, natural_units, parametrize

_NEGLIGIBLE = 1e-3
"""A gain in log-likelihood that amounts to a move of under 0.05 standard errors."""

_PLAINLY_WORSE = 30 / _NEGLIGIBLE
_PATIENCE = 15
_MOST_DENSE = 400
_DECADES = np.log(10) * np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10])

_Build = Callable[[Parameters], AbstractModel]
_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The most likely model found, and whether the search ended at a local maximum."""

    model: Any
    log_likelihood: float
    converged: bool


@dataclasses.dataclass(frozen=True)
class LearnedDisturbance(Refinement):
    """`model` is `add_disturbance(plant, **disturbance)`, and `disturbance` holds plain lists."""

    plant: Model
    disturbance: dict[str, list]


@on_host
def refine(
    model: AbstractModel,
    y: Numbers,
    u: Numbers | None = None,
    *,
    dt: Numbers | None = None,
    free: Free = ("Q", "R"),
    steps: int = 2000,
) -> Refinement:
    """Maximize the Kalman filter's likelihood of a healthy log, (T, p), or runs, (runs, T, p).

    `free` names the unknown matrices, or maps each name to True, "diagonal" or a mask. The free
    entries of a covariance must form blocks on its diagonal, so N is free only with Q and R.
    NaN in y is a missing value. The search runs in float64, for at most `steps` steps from each
    start, and warns if it has not converged.

    For a `NonlinearModel` it is the extended or unscented filter's likelihood, and `free` may
    name its parameters, x0, P0, and a Q or R that is a matrix.

    A free entry takes one value for all rows, so in a varying A, B, C or D, mask the constant
    ones. A varying Q or R cannot be free, and with an N, a varying Q, R or N fixes all three.
    """
    runs = _as_runs(model, y, u, dt, "")
    model = for_inputs(model, runs.u)
    masks, steps = as_masks(model, free), as_count("steps", steps, least=1)
    if not masks:
        raise InputError("free must name at least one unknown entry")
    with jax.enable_x64(True):
        guess = cast(model, jnp.float64)
        unknowns, own, neutral = parametrize(guess, masks, natural_units(guess, runs))
        starts = [own, neutral] if masks.keys() & {"Q", "R", "N", "P0"} else [own]
        best, value, converged = _maximize(unknowns, starts, runs, steps)
        return Refinement(cast(unknowns(best), model.x0.dtype), value, converged)


@on_host
def learn_disturbance(
    model: Model,
    ys: Numbers,
    us: Numbers | None = None,
    *,
    states: int = 1,
    acts_on: Literal["state", "sensor", "both"] = "both",
    pole: Numbers | None = 1.0,
    free: Free = ("Q", "R", "N"),
    starts: int = 3,
    steps: int = 2000,
) -> LearnedDisturbance:
    """Learn `add_disturbance`'s directions and sizes from healthy runs, or one log (T, p).

    `pole` is 1 for random walks, another number or one per state for coloured noise, or None to
    learn it. `free` is as for `refine`: by default the model's Q and R are mere guesses. With N
    free, so is the disturbance's correlation with the sensor noise. The search is repeated from
    `starts` fixed sets of directions, and the most likely result is kept.

    `states` is the number of disturbances, and `acts_on` is "state", "sensor" or "both".
    """
    check_linear(model)
    runs = _as_runs(model, ys, us, None, "s")
    masks, q = as_masks(model, free), as_count("states", states, least=1)
    starts, steps = as_count("starts", starts, least=1), as_count("steps", steps, least=1)
    if acts_on not in ("state", "sensor", "both"):
        raise InputError(f'acts_on must be "state", "sensor" or "both", but is {acts_on!r}')
    with jax.enable_x64(True):
        guess = cast(model, jnp.float64)
        units = natural_units(guess, runs)
        unknowns, own, neutral = parametrize(guess, masks, units)
        sides = {"state": units["x0"][: model.states - model.disturbances], "sensor": units["R"]}
        sides = {name: unit for name, unit in sides.items() if acts_on in (name, "both")}
        drifting = Drifting(unknowns, sides, as_poles(1.0 if pole is None else pole, q))

        def start(index: int) -> Parameters:
            rng, plant = np.random.default_rng(index), own if index == 1 else neutral
            numbers = {name: rng.normal(size=(len(unit), q)) / 3 for name, unit in sides.items()}
            if pole is None:
                numbers["pole"] = rng.uniform(0.1, 0.8, q)
            if "N" in masks:
                numbers["correlation"] = np.eye(q, model.outputs + q, model.outputs)
            return Parameters([*plant.log_scales, np.zeros(q)], plant.others, numbers)

        best, value, converged = _maximize(drifting, [*map(start, range(starts))], runs, steps)
        plant, found = drifting.parts(best)
        whole, plant = cast((add_disturbance(plant, **found), plant), model.A.dtype)
    disturbance = {name: numbers.tolist() for name, numbers in found.items()}
    return LearnedDisturbance(whole, value, converged, plant, disturbance)


def _as_runs(
    model: AbstractModel, y: Numbers, u: Numbers | None, dt: Numbers | None, suffix: str
) -> Logs:
    check_model(model)
    if not is_eager(model, y, u):
        raise InputError("the search runs on the host, so call it outside jit, vmap and grad")
    several = as_floats("y" + suffix, y).ndim == 3
    logs = as_log(model, y, u, dt, ("runs", "T") if several else ("T",), suffix)
    runs = jax.tree.map(lambda x: np.asarray(x if several else x[None], float), logs)
    common_length(model.matrices(), runs.y.shape[1])
    if (empty := (~np.isnan(runs.y)).sum(axis=(0, 1)) < 2).any():
        raise InputError(
            f"y{suffix} has under two values in column {np.argmax(empty)}, so nothing can be "
            "learned of it. Drop that output from the model"
        )
    return runs


def _of_linear(pipeline: Pipeline, runs: Logs) -> Float[Array, ""]:
    """The log-likelihood of runs that miss the same values, and so share their gains."""
    (filter, scales), _ = scan_gains(
        pipeline, ~jnp.isnan(runs.y[0]), lambda _, gains, row, seen: log_scale(gains.W, seen, row)
    )
    whitened = filter.scan(runs, lambda _, new: new.white)
    return len(runs.y) * scales.sum() - (whitened**2).sum() / 2


def _of_nonlinear(pipeline: Pipeline, runs: Logs) -> Float[Array, ""]:
    """The log-likelihood of a group of one run, since the gains depend on the data."""

    def step(state: FilterState, row: Row, sample: Sample) -> tuple[FilterState, Array]:
        state = (state[0]._replace(status=healthy()), state[1])
        state, new = filter_step(pipeline.plant, pipeline.filter, state, row, sample)
        density = log_scale(new.W, sample.seen, row) - (new.white**2).sum() / 2
        return state, jnp.where(state[0].status.cause >= Status.H_NOT_FINITE, jnp.nan, density)

    samples = jax.tree.map(lambda x: x[0], runs).sample()
    return pipeline.scan(recomputed(step), start_filter(pipeline), samples, len(samples.y))[1].sum()


@eqx.filter_jit
def log_likelihood_and_gradient(
    model: AbstractModel, groups: Logs
) -> tuple[Float[Array, ""], AbstractModel]:
    """For (groups, runs, T, ...), where a group shares its gains. Not finite if filtering fails."""

    def total(model: AbstractModel) -> Array:
        pipeline = Pipeline(model, Kalman())
        each = functools.partial(_of_linear if pipeline.linear else _of_nonlinear, pipeline)
        return (jax.vmap(each)(groups) if model._can_batch else jax.lax.map(each, groups)).sum()

    return jax.value_and_grad(total, allow_int=True)(model)


@eqx.filter_jit
def _pull_back(build: _Build, parameters: Parameters, gradient: AbstractModel) -> Array:
    return ravel_pytree(jax.vjp(build, parameters)[1](gradient))[0]


def _maximize(
    build: _Build, starts: Sequence[Parameters], runs: Logs, steps: int
) -> tuple[Parameters, float, bool]:
    """The best optimum reached from `starts`, each within `steps`; the earliest wins a tie.

    With it come its log-likelihood, and whether the search has converged.
    """
    missing = np.isnan(runs.y)
    count = int((~missing).sum())
    linear = isinstance(eqx.filter_eval_shape(build, starts[0]), Model)
    shared = linear and (missing == missing[0]).all()
    grouped = jax.tree.map(lambda x: jax.device_put(x[None] if shared else x[:, None]), runs)
    unravel, model_at = jax.jit(ravel_pytree(starts[0])[1]), eqx.filter_jit(build)
    scales, negligible = len(ravel_pytree(starts[0].log_scales)[0]), _NEGLIGIBLE / count

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        # Compiled apart from `build`, the filter is shared by every choice of unknowns.
        parameters = unravel(x)
        value, gradient = log_likelihood_and_gradient(model_at(parameters), grouped)
        slope = np.asarray(_pull_back(build, parameters, gradient))
        if np.isfinite(float(value)) and np.isfinite(slope).all():
            return -float(value) / count, -slope / count
        return np.inf, np.zeros_like(x)

    def search(start: Parameters) -> tuple[np.ndarray, float, bool]:
        return _minimize(loss, np.asarray(ravel_pytree(start)[0]), scales, steps, negligible)

    best, least, converged = search(starts[0])
    for x, value, ended in map(search, starts[1:]):
        if value < least + negligible * (10 if ended > converged else -10):
            best, least, converged = x, value, ended
    if not np.isfinite(least):
        for run in range(len(runs.y)):
            y, u, dt = jax.tree.map(lambda x, run=run: x[run], runs)
            run_filter(build(starts[0]), Kalman(), y, u, dt=dt)
        if not linear:
            raise InputError(
                "the likelihood has no finite gradient at the guess. f, h, Q and R need finite "
                "derivatives in every row, also where a sensor has no reading"
            )
        raise InputError("the likelihood of the guess overflows. Check the units of y and u")
    if not converged:
        text = (
            "the likelihood search did not converge, so the model is only the best one seen. "
            "Raise steps or free fewer entries, and check for an output that has no noise."
        )
        warnings.warn(text, ModelWarning, stacklevel=3)
    return unravel(best), -least * count, converged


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


class _OnlyRounding(Exception):
    """Ends a line search at the optimum, where SciPy's would try up to a hundred more points."""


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
