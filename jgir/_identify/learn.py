"""Refine a model's unknown entries, or learn its drift, from healthy logs."""

import dataclasses
import warnings
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_count, as_floats
from .._core.devices import on_host
from .._core.errors import InputError, ModelWarning
from .._core.hooks import is_eager
from .._core.linalg import cast, diagonal, dot, inverse_root, square_root, whiten
from .._core.types import Numbers
from .._filter.filters import Kalman
from .._filter.pipeline import Pipeline
from .._filter.run import matrices_along, model_from
from .._plant.disturbance import add_disturbance, as_poles
from .._plant.log_checks import as_log, for_inputs
from .._plant.model import AbstractModel, Model, check_linear, check_model, common_length
from .._plant.sample import Logs
from .likelihood import Optimum, maximize
from .unknowns import Free, Parameters, Units, Unknowns, as_masks, natural_units, parametrize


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
        unknowns, own, neutral = parametrize(guess, masks, _units(guess, runs))
        starts = [own, neutral] if masks.keys() & {"Q", "R", "N", "P0"} else [own]
        optimum = maximize(unknowns, starts, runs, steps)
        found = cast(unknowns(optimum.parameters), model.x0.dtype)
    _warn_unless_converged(optimum)
    return Refinement(found, optimum.log_likelihood, optimum.converged)


def _units(model: AbstractModel, runs: Logs) -> Units:
    if not isinstance(model, Model):
        first = jax.tree.map(lambda x: x[0], runs)
        model = model_from(model, matrices_along(Pipeline(model, Kalman()), first))
    time = 1.0 if runs.dt is None else float(runs.dt.mean()) or 1.0
    return natural_units(model, runs.y, runs.u)._replace(time=time)


class _Drifting(eqx.Module):
    """The map from `Parameters` to a plant with a disturbance."""

    plant: Unknowns
    units: dict[str, np.ndarray]
    pole: Array

    def parts(self, parameters: Parameters) -> tuple[Model, dict[str, Array]]:
        plant, numbers = self.plant(parameters), jax.tree.map(jnp.asarray, parameters.disturbance)
        assert isinstance(plant, Model)
        size = jnp.exp(parameters.log_scales[-1])
        found = {name: jnp.outer(unit, size) * numbers[name] for name, unit in self.units.items()}
        # Unlike tanh, the cosine reaches a random walk at a finite angle.
        found["pole"] = jnp.cos(numbers["pole"]) if "pole" in numbers else self.pole
        if "correlation" in numbers:
            # e is a mix of unit draws, of which the first p are those that make up v.
            mix, variance = numbers["correlation"], diagonal(plant.R)
            root = square_root(plant.R) * inverse_root(variance, variance > 0)[:, None]
            found["correlation"] = dot(whiten(dot(mix, mix.T))[0], mix[:, : plant.outputs], root.T)
        return plant, found

    def __call__(self, parameters: Parameters) -> Model:
        plant, disturbance = self.parts(parameters)
        return add_disturbance(plant, **disturbance)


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
        units = _units(guess, runs)
        unknowns, own, neutral = parametrize(guess, masks, units)
        sides = {"state": units.state[: model.states - model.disturbances], "sensor": units.output}
        sides = {name: unit for name, unit in sides.items() if acts_on in (name, "both")}
        drifting = _Drifting(unknowns, sides, as_poles(1.0 if pole is None else pole, q))

        def start(index: int) -> Parameters:
            rng, plant = np.random.default_rng(index), own if index == 1 else neutral
            numbers = {name: rng.normal(size=(len(unit), q)) / 3 for name, unit in sides.items()}
            if pole is None:
                numbers["pole"] = rng.uniform(0.1, 0.8, q)
            if "N" in masks:
                numbers["correlation"] = np.eye(q, model.outputs + q, model.outputs)
            return Parameters([*plant.log_scales, np.zeros(q)], plant.others, numbers)

        optimum = maximize(drifting, [start(index) for index in range(starts)], runs, steps)
        plant, found = drifting.parts(optimum.parameters)
        whole, plant = cast((add_disturbance(plant, **found), plant), model.A.dtype)
    _warn_unless_converged(optimum)
    disturbance = {name: value.tolist() for name, value in found.items()}
    return LearnedDisturbance(whole, optimum.log_likelihood, optimum.converged, plant, disturbance)


def _as_runs(
    model: AbstractModel, y: Numbers, u: Numbers | None, dt: Numbers | None, suffix: str
) -> Logs:
    check_model(model)
    if not is_eager(model, y, u):
        raise InputError("the search runs on the host, so call it outside jit, vmap and grad")
    leading = ("runs", "T") if as_floats("y" + suffix, y).ndim == 3 else ("T",)
    runs = jax.tree.map(
        lambda log: np.asarray(log, float)[None if len(leading) == 1 else ...],
        as_log(model, y, u, dt, leading, suffix),
    )
    common_length(model.matrices(), runs.y.shape[1])
    if (empty := (~np.isnan(runs.y)).sum(axis=(0, 1)) < 2).any():
        raise InputError(
            f"y{suffix} has under two values in column {np.argmax(empty)}, so nothing can be "
            "learned of it. Drop that output from the model"
        )
    return runs


def _warn_unless_converged(optimum: Optimum) -> None:
    if not optimum.converged:
        warnings.warn(
            "the likelihood search did not converge, so the model is only the best one seen. "
            "Raise steps or free fewer entries, and check for an output that has no noise.",
            ModelWarning,
            stacklevel=3,
        )
