"""The descent: from free numbers to the loss, its gradient and the held-out score, step by step."""

import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from ..._core.errors import FilterError, InputError
from ..._core.hooks import quick_jit
from ..._core.switch import Execution, launch
from ..._detect.detector import Detector
from ..._filter.filters import alpha_of
from ..._plant.faults import AbstractFault, ChannelFault, Step, fault_matrices, with_profiles
from ..._plant.model import AbstractModel
from .gain import Split, best_candidates, of_any_fault
from .margin import Boundary, Region, at_alpha
from .parameters import Free, Space, with_alpha
from .scores import Best, Group, Objective, Trial, apply_objective, smooth_peaks

PerRun = TypeVar("PerRun", Group, Best)
Searches = Sequence[Best | None]
"""One fault's search of each group of runs, if it has been made."""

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
    forms: list[list[AbstractFault]]
    groups: list[Group]
    healthy: int
    objective: Objective

    def __call__(
        self, free: Free, boundary: Boundary, searches: list[Searches], execution: Execution
    ) -> Float[Array, ""]:
        detector = self.space.detector(free)
        if self.space.moves_alpha:
            matrices = self.space.judged(detector, free, boundary.limit.dtype).matrices
            share = _MOST_SHARE * jax.nn.sigmoid(free["share"])
            detector = with_alpha(detector, share * boundary.limit_at(matrices))
        search = iter(searches)
        each = [
            self._peaks(detector, [(x, next(search)) for x in form], execution)
            for form in self.forms
        ]
        peaks = of_any_fault(jnp.concat(each), np.arange(self.healthy))
        return apply_objective(self.objective, peaks, self.healthy)

    def _peaks(
        self, detector: Detector, form: list[tuple[AbstractFault, Searches]], execution: Execution
    ) -> Float[Array, "faults runs peaks"]:
        def peaks(arrays: tuple[AbstractFault, Searches]) -> Array:
            fault, searches = eqx.combine(arrays, form[0])
            one, pairs = _with_fault(detector, fault), zip(self.groups, searches, strict=True)
            return jnp.concat([smooth_peaks(one, runs, execution, best) for runs, best in pairs])

        each = eqx.filter(form, eqx.is_array)
        if len(each) == 1:
            return peaks(each[0])[None]
        return lax.map(peaks, jax.tree.map(lambda *x: jnp.stack(x), *each))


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


def _with_fault(detector: Detector, fault: AbstractFault | None) -> Detector:
    return detector if fault is None else eqx.tree_at(lambda x: x.fault, detector, fault)


@quick_jit
def _differentiate(
    loss: _Loss, free: Free, boundary: Boundary, searches: list[Searches], execution: Execution
) -> tuple[Array, Free]:
    return jax.value_and_grad(lambda free: loss(free, boundary, searches, execution))(free)


@quick_jit
def _propose(
    loss: _Loss,
    optimiser: optax.GradientTransformation,
    state: optax.OptState,
    at: tuple[Free, Boundary, Array, Free],
    execution: Execution,
) -> tuple[optax.Updates, optax.OptState]:
    """The optimiser's step and next state. The extra arguments are for those with a line search."""
    free, boundary, value, gradient = at
    unsearched: list[Searches] = [[None] * len(loss.groups)] * sum(map(len, loss.forms))

    def value_fn(free: Free) -> Array:
        return loss(free, boundary, unsearched, execution)

    update = optax.with_extra_args_support(optimiser).update
    # optax mixes its step count with floats.
    with jax.numpy_dtype_promotion("standard"):
        return update(gradient, state, free, value=value, grad=gradient, value_fn=value_fn)


@functools.cache
def default_optimiser(steps: int) -> optax.GradientTransformation:
    """Adam with a short memory, since the slope changes a thousandfold along alpha.

    It is cached so that a second call finds its step compiled.
    """
    return optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.6, b2=0.8, eps=1e-12)


class Descent:
    """Each step searches all the runs, with no gradient, and differentiates the `training` ones."""

    def __init__(
        self,
        space: Space,
        region: Region,
        faults: list[Any],
        trial: Trial,
        training: Split,
        held_out: Split,
        objective: Objective,
        false_alarm: float,
    ) -> None:
        self.space, self.region, self.trial, self.dtype = space, region, trial, trial.dtype
        self.training, self.held_out, self.false_alarm = training, held_out, false_alarm
        numbers, ends = np.concat(training), np.cumsum([0, *(len(x.first) for x in trial.groups)])
        self.places = [
            numbers[(a <= numbers) & (numbers < b)] - a for a, b in itertools.pairwise(ends)
        ]
        forms, groups = _by_form(faults, space.start.model), self._for_training(trial.groups)
        self.loss = _Loss(space, forms, groups, len(training.healthy), objective)

    def _for_training(self, by_group: Sequence[PerRun]) -> list[PerRun]:
        def take(tree: PerRun, places: np.ndarray) -> PerRun:
            return jax.tree.map(lambda x: np.asarray(x)[places], tree)

        return [*map(take, by_group, self.places)]

    def run(
        self, shares: Sequence[float], optimiser: optax.GradientTransformation, steps: int
    ) -> Iterator[Iterate]:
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
            raise self._cannot_start(tried[0].detector, not self._allows(tried[0].detector))
        point = min(working, key=lambda point: point.loss)

        state, step = jax.device_get(optimiser.init(point.free)), None
        best, waited, scale = (point, state), 0, 1.0
        for _ in range(steps):
            if step is None:
                at = (point.free, point.boundary, point.loss, point.gradient)
                proposed = launch(_propose, self.loss, optimiser, state, at, spread=True)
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
        boundary = self.region.boundary(space, space.at(origin, self.dtype)[1])
        if not space.moves_alpha:
            return [(origin, boundary)]
        if boundary.limit == math.inf:
            raise InputError("alpha has no effect, since S, L or the model's noise is 0")
        if boundary.limit == 0:
            raise self._cannot_start(with_alpha(space.start, jnp.zeros((), self.dtype)), True)
        given = float(alpha_of(space.start.filter)) / float(boundary.limit)
        shares = (max(given, _LEAST_SHARE) if given < _MOST_SHARE else 0.9, *shares)
        odds = (math.log(share / (_MOST_SHARE - share)) for share in shares)
        return [({**origin, "share": np.asarray(x, self.dtype)}, boundary) for x in odds]

    def _try(self, free: Free, boundary: Boundary, moved: bool) -> Iterate:
        """The iterate at `free`. If the matrices have `moved`, `boundary` is that from before."""
        detector, pipeline = self.space.at(free, self.dtype)
        if moved:
            boundary = self.region.boundary(self.space, pipeline, boundary)
        if self.space.moves_alpha:
            share = _MOST_SHARE * special.expit(free["share"])
            alpha = np.asarray(share * boundary.limit, self.dtype)
            detector, pipeline = with_alpha(detector, alpha), at_alpha(pipeline, alpha)
        failed = Iterate(free, boundary, detector)
        # Being under the limit is no proof: the alphas that work need not be one interval.
        if boundary.limit in (0, math.inf) or not self.region.holds(pipeline):
            return failed
        each = (_with_fault(detector, fault) for form in self.loss.forms for fault in form)
        searches = [[best_candidates(one, runs) for runs in self.trial.groups] for one in each]
        peaks = np.stack([np.concatenate([best.h[:, 0] for best in own]) for own in searches])
        trained = [*map(self._for_training, searches)]
        found = launch(_differentiate, self.loss, free, boundary, trained, spread=True)
        loss, gradient = jax.device_get(found)
        if not all(np.isfinite(x).all() for x in (peaks, loss, *gradient.values())):
            return failed
        hits = self.held_out.scores(peaks, self.training.healthy).hits(self.false_alarm)
        return Iterate(free, boundary, detector, loss, hits.mean(), gradient)

    def _allows(self, detector: Detector) -> bool:
        return self.region.holds(self.space.judged(detector, {}, self.dtype))

    def allows_start(self, first: Iterate) -> bool:
        """Whether the given filter is in the region. The `first` one tried may be pulled inside."""
        tried, given = (float(alpha_of(x.filter)) for x in (first.detector, self.space.start))
        unchanged = first.gradient is not None and tried >= 0.999 * given
        return unchanged or self._allows(self.space.start)

    def _cannot_start(self, detector: Detector, outside: bool) -> Exception:
        """The filter's own error comes first if it has one, since it names the row and cause."""
        for ys, us, dt in (group.logs for group in self.trial.groups):
            detector.batch(ys, us, dt=dt)
        if not outside:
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
