"""One step of the descent: from free numbers to the loss, its gradient and the held-out score."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int

from .._detector.detector import Detector
from .margin import Region, is_acceptable, largest_alpha, schedule_of
from .parameters import Free, Space, with_alpha
from .peaks import Trial, peaks
from .scores import PEAKS, Objective, apply_objective, hard_rate

MOST_SHARE = 0.999
"""How near alpha may come to its limit."""


class Problem(eqx.Module):
    """All that a step needs. The splits hold the numbers of healthy runs, then of faulty ones."""

    space: Space
    region: Region
    trial: Trial
    training: tuple[Int[Array, " healthy"], Int[Array, " faulty"]]
    held_out: tuple[Int[Array, " healthy"], Int[Array, " faulty"]]
    objective: Objective
    false_alarm: Array
    mesh: Mesh | None = eqx.field(static=True)


class Point(NamedTuple):
    """A detector, the limit on its alpha, and its scores, which are NaN outside the region."""

    detector: Detector
    limit: Array
    loss: Array
    held_out: Array


def _assess(free: Free, problem: Problem) -> tuple[Array, Point]:
    detector, region = problem.space.detector(free), problem.region
    dtype = problem.trial.groups[0].ys.dtype
    schedule, limit = schedule_of(detector, dtype), jnp.asarray(jnp.nan)
    if problem.space.moves_alpha:
        only_alpha = problem.space.names == ("alpha",)
        limit = largest_alpha(schedule, region, slope=not only_alpha)
        detector = with_alpha(detector, limit * MOST_SHARE * jax.nn.sigmoid(free["share"]))
    healthy, faulty = peaks(detector, problem.trial, PEAKS, problem.mesh, True, smooth=True)
    # Being under the limit is not proof: the alphas that work need not be one interval.
    acceptable = is_acceptable(schedule_of(detector, dtype), region)
    healthy *= jnp.where(acceptable & ~jnp.isnan(healthy.sum() + faulty.sum()), 1, jnp.nan)
    (good, bad), (other_good, other_bad) = problem.training, problem.held_out
    loss = apply_objective(problem.objective, healthy[good], faulty[bad])
    held_out = lax.stop_gradient((healthy[other_good, 0], faulty[other_bad, 0]))
    return loss, Point(detector, limit, loss, hard_rate(*held_out, problem.false_alarm))


@eqx.filter_jit
def assess(free: Free, problem: Problem) -> tuple[Point, Free]:
    """The point at `free`, and the gradient of its loss."""
    (_, point), gradient = eqx.filter_value_and_grad(_assess, has_aux=True)(free, problem)
    return point, gradient


@eqx.filter_jit
def propose(
    optimiser: Any, state: Any, free: Free, loss: Array, gradient: Free, problem: Problem
) -> tuple[Free, Any]:
    """The optimiser's step and next state. The extra arguments are for those with a line search."""
    return optax.with_extra_args_support(optimiser).update(
        gradient, state, free, value=loss, grad=gradient, value_fn=lambda x: _assess(x, problem)[0]
    )  # pyright: ignore[reportReturnType]


@functools.cache
def default_optimiser(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since the slope changes a thousandfold along alpha.

    It is cached so that a second call finds its step compiled.
    """
    return optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.6, b2=0.8, eps=1e-12)
