"""The descent: from free numbers to the loss, its gradient and the held-out score, step by step."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int

from ..._core.errors import FilterError, InputError
from ..._core.switch import Execution, launch
from ..._detect.detector import Detector
from ..._filter.filters import alpha_of
from ..._filter.pipeline import Pipeline
from ..._plant.faults import AbstractFault
from .faults import of_any_fault, peaks_of_each, with_fault
from .margin import Region, limit_slope
from .parameters import Free, Space, with_alpha
from .peaks import PEAKS, Trial, has_shortcut, search_best
from .scores import Objective, apply_objective, hard_rate

_LEAST_SHARE, _MOST_SHARE = 1e-4, 0.999
_PATIENCE, _RETREAT = 6, 0.25


class Problem(eqx.Module):
    """All that a step needs. The splits hold the numbers of healthy runs, then of faulty ones.

    `faults` are those that the one filter serves, as `by_form` sorts them.
    """

    space: Space
    faults: tuple[tuple[AbstractFault, ...], ...]
    region: Region
    trial: Trial
    training: tuple[Int[Array, " healthy"], Int[Array, " faulty"]]
    held_out: tuple[Int[Array, " healthy"], Int[Array, " faulty"]]
    objective: Objective
    false_alarm: Array


class Boundary(NamedTuple):
    """The limit on alpha at these `matrices`, and the derivative of its log in each."""

    limit: Any
    matrices: dict[str, Array]
    slope: dict[str, Array]


class Iterate(NamedTuple):
    """A detector that was tried. Outside the region its scores are NaN and it has no gradient."""

    free: Free
    boundary: Boundary
    detector: Detector
    loss: float = math.nan
    held_out: float = math.nan
    gradient: Free | None = None


def _place(
    free: Free, boundary: Boundary | None, space: Space, dtype: Any
) -> tuple[Detector, Pipeline]:
    """The detector at `free`, with alpha as a share of the limit, which is taken as log-linear."""
    detector = space.detector(free)
    if boundary is not None and space.moves_alpha:
        now = space.judged(detector, free, dtype).matrices
        moved = sum(
            (slope * (now[x] - boundary.matrices[x])).sum() for x, slope in boundary.slope.items()
        )
        share = _MOST_SHARE * jax.nn.sigmoid(free["share"])
        detector = with_alpha(detector, share * space.margin * boundary.limit * jnp.exp(moved))
    return detector, space.judged(detector, free, dtype)


def _scores(
    free: Free, boundary: Boundary, problem: Problem, searched: Any, execution: Execution
) -> tuple[Array, Array]:
    """`searched` holds the searches that have been made, by the numbers of form and group."""
    trial = problem.trial
    detector = _place(free, boundary, problem.space, trial.dtype)[0]

    def peaks_of(i: int) -> Array:
        best = [searched.get((i, j)) for j in range(len(trial.groups))]
        return peaks_of_each(detector, problem.faults[i], trial, best, execution)

    each = jnp.concat([peaks_of(i) for i in range(len(problem.faults))])
    peaks = trial.split([of_any_fault(each, problem.training[0])])
    training = (h[runs] for h, runs in zip(peaks, problem.training, strict=True))
    held_out = (h[runs, 0] for h, runs in zip(peaks, problem.held_out, strict=True))
    return apply_objective(problem.objective, *training), hard_rate(*held_out, problem.false_alarm)


place = eqx.filter_jit(_place)
_differentiate = eqx.filter_jit(eqx.filter_value_and_grad(_scores, has_aux=True))


@eqx.filter_jit
def _propose(
    optimiser: Any,
    state: Any,
    at: tuple[Free, Boundary, Any, Any],
    problem: Problem,
    execution: Execution,
) -> Any:
    """The optimiser's step and next state. The extra arguments are for those with a line search."""
    free, boundary, loss, gradient = at

    def value(free: Free) -> Array:
        return _scores(free, boundary, problem, {}, execution)[0]

    update = optax.with_extra_args_support(optimiser).update
    # optax mixes its step count with floats.
    with jax.numpy_dtype_promotion("standard"):
        return update(gradient, state, free, value=loss, grad=gradient, value_fn=value)


@functools.cache
def default_optimiser(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since the slope changes a thousandfold along alpha.

    It is cached so that a second call finds its step compiled.
    """
    return optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.6, b2=0.8, eps=1e-12)


def _find_boundary(problem: Problem, free: Free, last: Boundary | None) -> Boundary:
    space, region, dtype = problem.space, problem.region, problem.trial.dtype
    if not space.moves_alpha:
        return Boundary(np.asarray(np.nan, dtype), {}, {})
    if last is not None and not space.moves_limit:
        return last
    pipeline = jax.device_get(place(free, None, space, dtype)[1])
    limit = np.asarray(region.largest_alpha(pipeline, float(last.limit) if last else None), dtype)
    if not space.moves_limit:
        return Boundary(limit, {}, {})
    return Boundary(limit, pipeline.matrices, jax.device_get(limit_slope(pipeline, region, limit)))


def _try(problem: Problem, free: Free, boundary: Boundary, shortcuts: list[Any]) -> Iterate:
    # Values come back to the host, so that each program always finds them in the same place.
    detector, pipeline = jax.device_get(place(free, boundary, problem.space, problem.trial.dtype))
    # Being under the limit is no proof: the alphas that work need not be one interval.
    if boundary.limit in (0, math.inf) or not problem.region.holds(pipeline):
        return Iterate(free, boundary, detector)
    searched = {
        (i, j): [
            launch(
                search_best, with_fault(detector, x), problem.trial.groups[j], PEAKS, spread=True
            )
            for x in problem.faults[i]
        ]
        for i, j in shortcuts
    }
    found = jax.device_get(launch(_differentiate, free, boundary, problem, searched, spread=True))
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(found)):
        return Iterate(free, boundary, detector)
    (loss, held_out), gradient = found
    return Iterate(free, boundary, detector, loss, held_out, gradient)


def descend(
    problem: Problem, shares: Sequence[float], optimiser: Any, steps: int
) -> Iterator[Iterate]:
    """The start, alpha at each share of its limit, then `steps` steps from the best of those.

    A step that fails is halved until it does not. The loss has narrow valleys between plateaus, so
    after `_PATIENCE` steps with no gain the descent goes back to its best point, in shorter steps.
    """
    space, dtype = problem.space, problem.trial.dtype
    shortcuts = [
        (i, j)
        for i, faults in enumerate(problem.faults)
        for j, runs in enumerate(problem.trial.groups)
        if launch(has_shortcut, with_fault(space.start, faults[0]), runs)
    ]
    starts = [space.origin(dtype)]
    boundary = _find_boundary(problem, starts[0], None)
    if space.moves_alpha:
        if boundary.limit == math.inf:
            raise InputError("alpha has no effect, since S, L or the model's noise is 0")
        if boundary.limit == 0:
            raise _cannot_start(problem, with_alpha(space.start, jnp.zeros((), dtype)), True)
        given = float(alpha_of(space.start.filter)) / float(space.margin * boundary.limit)
        shares = (max(given, _LEAST_SHARE) if given < _MOST_SHARE else 0.9, *shares)
        odds = (math.log(share / (_MOST_SHARE - share)) for share in shares)
        starts = [starts[0] | {"share": np.asarray(x, dtype)} for x in odds]
    tried = []
    for free in starts:
        tried.append(_try(problem, free, boundary, shortcuts))
        yield tried[-1]
    working = [point for point in tried if point.gradient is not None]
    if not working:
        first = tried[0].detector
        outside = not problem.region.holds(space.judged(first, starts[0], dtype))
        raise _cannot_start(problem, first, outside)
    point = min(working, key=lambda point: point.loss)

    state, step = jax.device_get(optimiser.init(point.free)), None
    best, waited, scale = (point, state), 0, 1.0
    for _ in range(steps):
        if step is None:
            at = (point.free, point.boundary, point.loss, point.gradient)
            step, state = jax.device_get(
                launch(_propose, optimiser, state, at, problem, spread=True)
            )
        free = {name: np.asarray(x + scale * step[name], dtype) for name, x in point.free.items()}
        moved = _try(problem, free, _find_boundary(problem, free, point.boundary), shortcuts)
        yield moved
        if moved.gradient is None:
            step = {name: x / 2 for name, x in step.items()}
            continue
        point, step, waited = moved, None, waited + 1
        if point.loss <= best[0].loss:
            best, waited = (point, state), 0
        elif waited == _PATIENCE:
            (point, state), waited, scale = best, 0, scale * _RETREAT


def _cannot_start(problem: Problem, detector: Detector, outside: bool) -> Exception:
    """The filter's own error comes first if it has one, since that names the row and the cause."""
    for group in problem.trial.groups:
        detector.batch(group.ys, group.us, dt=group.dt)
    if not outside:
        return InputError(
            "the loss or its gradient is not finite at the start. Check the objective, and that "
            "the runs are not all 0"
        )
    if problem.region.bound:
        return FilterError(
            "the H-infinity bound does not hold at the start. Tune alpha too, leave out bound, "
            "or, if values are missing, leave out bridge_gaps"
        )
    return FilterError(
        "the starting filter is not stable in the long run. Tune alpha too, and check that the "
        "sensors see every unstable mode of A"
    )
