"""The descent: from free numbers to the loss, its gradient and the held-out score, step by step."""

import contextlib
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from ..._core.devices import Execution, compiling, launch
from ..._core.errors import FilterError, InputError
from ..._core.hooks import quick_jit
from ..._detect.detector import Detector
from ..._filter.filters import alpha_of
from ..._plant.faults import AbstractFault, ChannelFault, Step, fault_matrices, with_profiles
from ..._plant.model import AbstractModel
from .parameters import Free, Space, replaced, with_alpha
from .region import Boundary, Region
from .scores import (
    Best,
    Group,
    Objective,
    Split,
    apply_objective,
    best_candidates,
    of_any_fault,
    smooth_peaks,
    take,
)

Optimiser = optax.GradientTransformation
Searched = tuple[AbstractFault, Sequence[Best | None]]
"""A fault, with its search of each group of runs if that has been made."""

_LEAST_SHARE, _MOST_SHARE = 1e-4, 0.999
_PATIENCE, _RETREAT = 6, 0.25


class Iterate(NamedTuple):
    """A detector that was tried. Outside the region its scores are NaN and it has no gradient."""

    free: Free
    boundary: Boundary
    detector: Detector
    loss: float = math.nan
    held_out: float = math.nan
    gradient: Free | None = None


class _Loss(eqx.Module):
    """The loss on the training runs, of which the `healthy` first have no fault.

    `forms` holds the faults that the one filter serves, as `_by_form` sorts them.
    """

    space: Space
    groups: list[Group]
    healthy: int
    objective: Objective
    boundary: Boundary
    forms: Sequence[Sequence[Searched]]

    def __call__(self, free: Free, execution: Execution) -> Float[Array, ""]:
        detector = self.space.detector(free)
        if self.space.moves_alpha:
            matrices = self.space.judged(detector, free, self.boundary.limit.dtype).matrices
            share = _MOST_SHARE * jax.nn.sigmoid(free["share"])
            detector = with_alpha(detector, share * self.boundary.limit_at(matrices))

        def of_form(form: Sequence[Searched]) -> Float[Array, "faults runs peaks"]:
            def peaks(arrays: Searched) -> Array:
                fault, searches = eqx.combine(arrays, form[0])
                one = replaced(detector, fault=fault)
                pairs = zip(self.groups, searches, strict=True)
                return jnp.concat([smooth_peaks(one, runs, execution, x) for runs, x in pairs])

            if len(each := eqx.filter(form, eqx.is_array)) == 1:
                return peaks(each[0])[None]
            return lax.map(peaks, jax.tree.map(lambda *x: jnp.stack(x), *each))

        peaks = of_any_fault(jnp.concat([*map(of_form, self.forms)]), np.arange(self.healthy))
        return apply_objective(self.objective, peaks, self.healthy)


def _by_form(faults: list[Any], model: AbstractModel) -> list[list[AbstractFault]]:
    """The faults in sets that differ only in their numbers, and so share one compiled gradient."""
    if len(faults) == 1:
        return [faults]
    forms: dict[Hashable, list[AbstractFault]] = {}
    for fault in faults:
        if not fault.parameters:
            shape = Step() if isinstance(fault, ChannelFault) else fault
            fault = with_profiles(shape, **fault_matrices(fault, model))
        leaves, structure = jax.tree.flatten(fault)
        form = (structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves))
        forms.setdefault(form, []).append(fault)
    return [*forms.values()]


@quick_jit
def _differentiate(loss: _Loss, free: Free, execution: Execution) -> tuple[Array, Free]:
    return jax.value_and_grad(loss.__call__)(free, execution)


@quick_jit
def _propose(
    optimiser: Optimiser, state: optax.OptState, at: Iterate, loss: _Loss, execution: Execution
) -> tuple[optax.Updates, optax.OptState]:
    """The optimiser's step and next state. The extra arguments are for those with a line search."""
    extra = {"value": at.loss, "grad": at.gradient, "value_fn": lambda free: loss(free, execution)}
    update = optax.with_extra_args_support(optimiser).update
    # optax mixes its step count with floats.
    with jax.numpy_dtype_promotion("standard"):
        return update(extra["grad"], state, at.free, **extra)


@functools.cache
def default_optimiser(steps: int) -> Optimiser:
    """Adam with a short memory, since the slope changes a thousandfold along alpha.

    It is cached so that a second call finds its step compiled.
    """
    return optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.6, b2=0.8, eps=1e-12)


class Descent:
    """Each step searches all the runs, with no gradient, and differentiates the `training` ones."""

    def __init__(
        self,
        region: Region,
        faults: list[Any],
        training: Split,
        held_out: Split,
        objective: Objective,
    ) -> None:
        self.region, self.training, self.held_out = region, training, held_out
        self.space, self.trial, self.dtype = region.space, training.trial, region.dtype
        self.forms = _by_form(faults, self.space.start.model)
        numbers = np.append(training.healthy, training.faulty)
        ends = itertools.pairwise(np.cumsum([0, *(len(x.first) for x in self.trial.groups)]))
        self.places = [numbers[(a <= numbers) & (numbers < b)] - a for a, b in ends]
        groups = [*map(take, self.trial.groups, self.places)]
        self.loss = functools.partial(_Loss, self.space, groups, len(training.healthy), objective)
        self.compiled = False

    def run(self, shares: Sequence[float], optimiser: Optimiser, steps: int) -> Iterator[Iterate]:
        """The start, alpha at each share of its limit, then `steps` steps from the best of those.

        A step that fails is halved until it does not. The loss has narrow valleys between plateaus,
        so after `_PATIENCE` steps with no gain it goes back to its best point, in shorter steps.
        """
        tried = []
        for free, boundary in self._starts(shares):
            tried.append(self._try(free, boundary, moved=False))
            yield tried[-1]
        working = [point for point in tried if point.gradient is not None]
        if not working:
            raise self._cannot_start(tried[0].detector)
        point = min(working, key=lambda point: point.loss)

        unsearched = [[(fault, [None] * len(self.places)) for fault in form] for form in self.forms]
        state, step = jax.device_get(optimiser.init(point.free)), None
        best, waited, scale = (point, state), 0, 1.0
        for _ in range(steps):
            if step is None:
                loss = self.loss(point.boundary, unsearched)
                proposed = launch(_propose, optimiser, state, point, loss, spread=True)
                step, state = jax.device_get(proposed)
            free = {k: np.asarray(x + scale * step[k], self.dtype) for k, x in point.free.items()}
            moved = self._try(free, point.boundary, moved=True)
            yield moved
            if moved.gradient is None:
                step = {name: x / 2 for name, x in step.items()}
                continue
            point, step, waited = moved, None, waited + 1
            if point.loss <= best[0].loss:
                best, waited = (point, state), 0
            elif waited == _PATIENCE:
                (point, state), waited, scale = best, 0, scale * _RETREAT

    def _starts(self, shares: Sequence[float]) -> list[tuple[Free, Boundary]]:
        space, origin = self.space, self.space.origin(self.dtype)
        boundary = self.region.boundary(self.region.at(origin)[1])
        if not space.moves_alpha:
            return [(origin, boundary)]
        if boundary.limit == math.inf:
            raise InputError("alpha has no effect, since S, L or the model's noise is 0")
        if boundary.limit == 0:
            raise self._cannot_start(with_alpha(space.start, jnp.zeros((), self.dtype)))
        given = float(alpha_of(space.start.filter)) / float(boundary.limit)
        shares = (max(given, _LEAST_SHARE) if given < _MOST_SHARE else 0.9, *shares)
        odds = (math.log(share / (_MOST_SHARE - share)) for share in shares)
        return [({**origin, "share": np.asarray(x, self.dtype)}, boundary) for x in odds]

    def _try(self, free: Free, boundary: Boundary, moved: bool) -> Iterate:
        """The iterate at `free`. If the matrices have `moved`, `boundary` is that from before."""
        detector, pipeline = self.region.at(free)
        if moved:
            boundary = self.region.boundary(pipeline, boundary)
        if self.space.moves_alpha:
            share = _MOST_SHARE * special.expit(free["share"])
            detector = with_alpha(detector, np.asarray(share * boundary.limit, self.dtype))
        failed, alpha = Iterate(free, boundary, detector), alpha_of(detector.filter)
        # Being under the limit is no proof: the alphas that work need not be one interval.
        if boundary.limit in (0, math.inf) or not self.region.holds(pipeline, alpha):
            return failed
        peaks = []

        def searched(fault: AbstractFault) -> Searched:
            one = replaced(detector, fault=fault)
            searches = [best_candidates(one, runs) for runs in self.trial.groups]
            peaks.append(np.concat([best.h[:, 0] for best in searches]))
            return fault, [*map(take, searches, self.places)]

        with self._compiling_gradient(free, boundary):
            forms = [[*map(searched, form)] for form in self.forms]
        found = launch(_differentiate, self.loss(boundary, forms), free, spread=True)
        loss, gradient = jax.device_get(found)
        if not all(np.isfinite(x).all() for x in (*peaks, loss, *gradient.values())):
            return failed
        hits = self.held_out.scores(np.stack(peaks), self.training.healthy).hits()
        return Iterate(free, boundary, detector, loss, hits.mean(), gradient)

    def _compiling_gradient(
        self, free: Free, boundary: Boundary
    ) -> contextlib.AbstractContextManager[None]:
        """The gradient takes the longest to compile, so it does so beside the first search."""
        if self.compiled:
            return contextlib.nullcontext()
        self.compiled, blank = True, [Best.blank(len(x), self.dtype) for x in self.places]
        forms = [[(fault, blank) for fault in form] for form in self.forms]
        return compiling(_differentiate, self.loss(boundary, forms), free)

    def _cannot_start(self, detector: Detector) -> Exception:
        """The filter's own error comes first if it has one, since it names the row and cause."""
        for ys, us, dt in (group.logs for group in self.trial.groups):
            detector.batch(ys, us, dt=dt)
        if self.region.allows(detector):
            return InputError(
                "the loss or its gradient is not finite at the start. Check the objective, and "
                "that the runs are not all 0"
            )
        if self.region.bound:
            return FilterError(
                "the H-infinity bound does not hold at the start. Tune alpha too, leave out bound, "
                "or, if values are missing, leave out bridge_gaps"
            )
        return FilterError(
            "the starting filter is not stable in the long run. Tune alpha too, and check that the "
            "sensors see every unstable mode of A"
        )
