"""The descent: from free numbers to the loss, its gradient and the held-out score, step by step.

The best alpha often lies within a few percent of divergence, and that edge moves with every
other parameter. As a share of the limit, alpha has a broad optimum that hardly moves.
"""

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
from jaxtyping import Array, Bool, Float
from scipy import special

from ..._core.devices import Execution, launch, map_blocks, runs_at_once
from ..._core.errors import FilterError, InputError
from ..._core.hooks import one_kernel, quick_jit, recomputed
from ..._core.linalg import diagonal, dot, identity, square_root, whiten
from ..._core.types import Row, Values
from ..._detect.detector import Detector
from ..._filter import limits
from ..._filter.covariance import Covariance, advance_covariance, growth_tolerance
from ..._filter.filters import HInfinity, Kalman, alpha_of
from ..._filter.pipeline import Pipeline, can_fuse
from ..._filter.run import matrices_along, model_from
from ..._plant.faults import AbstractFault, ChannelFault, Step, fault_matrices, with_profiles
from ..._plant.model import AbstractModel, Model
from ..._plant.sample import Logs
from .parameters import Free, Space, replaced, with_alpha
from .scores import (
    Best,
    Group,
    Objective,
    Split,
    Trial,
    apply_objective,
    best_candidates,
    of_any_fault,
    smooth_peaks,
    take,
)

Optimiser = optax.GradientTransformation
_Carry = tuple[Covariance, Array, Array]
Searched = tuple[AbstractFault, Sequence[Best | None]]
"""A fault, with its search of each group of runs if that has been made."""

_LEAST_SHARE, _MOST_SHARE = 1e-4, 0.999
_PATIENCE, _RETREAT = 6, 0.25
_NEAR = np.array([0.8, 1.25])
_NEAREST = 0.99
_TOLERANCE = 1e-6
"""Relative, of the limit."""


class Boundary(NamedTuple):
    """The limit on alpha at these `matrices`, and the derivative of its log in each."""

    limit: Float[np.ndarray, ""]
    matrices: Row
    slope: Row

    def limit_at(self, matrices: Row) -> Array:
        """The limit nearby, which is taken as log-linear."""
        moves = (slope * (matrices[x] - self.matrices[x]) for x, slope in self.slope.items())
        return jnp.exp(sum(move.sum() for move in moves)) * self.limit


class _Bracket(NamedTuple):
    """Bounds on the limit. `works` and `growth` are for the last alpha that was tried."""

    low: Array
    high: Array
    works: Array
    growth: Float[Array, "patterns parts"]
    wide: Array


class Region:
    """Where a filter is acceptable. `space` has a linear `path` if its plant needs one.

    It must work on each pattern of `seen`, keep the H-infinity bound if `bound`, and its errors
    must grow no more than `growth` in each of the later parts of the horizon. The filter's own test
    waits for growth to be sustained and large, and a gradient would find what that lets through.
    A nonlinear plant's limit on alpha is taken as `margin` times that of its linear model.
    """

    def __init__(self, space: Space, trial: Trial, bound: bool) -> None:
        self.space, self.bound, self.dtype, self.margin = space, bound, trial.dtype, 1.0
        start, origin = space.start, space.origin(trial.dtype)
        if isinstance(start.model, Model):
            self._judge_on_worst_gaps(self.at(origin)[1], trial)
            return
        first = take(trial.groups[0].logs, 0)
        log, safe = hardest_run(start, trial) if space.moves_alpha else (first, 0.0)
        found = matrices_along(Pipeline(start.model, Kalman(), dtype=self.dtype), log)
        self.space = replaced(space, path=model_from(start.model, found))
        self._judge_on(pipeline := self.at(origin)[1], ~np.isnan(log.y))
        if space.moves_alpha and 0 < (limit := self._limit(pipeline)) < math.inf:
            self.margin = min(1.0, safe / limit)

    def at(self, free: Free) -> tuple[Detector, Pipeline]:
        """The detector and its judged filter on the host, where each program expects them."""
        return jax.device_get(_at(self.space, free, self.dtype))

    def holds(self, pipeline: Pipeline, alpha: Values | float) -> bool:
        return bool(self._bisect(pipeline, alpha, alpha).works)

    def allows(self, detector: Detector) -> bool:
        return self.holds(self.space.judged(detector, {}, self.dtype), alpha_of(detector.filter))

    def boundary(self, pipeline: Pipeline, last: Boundary | None = None) -> Boundary:
        """That for the matrices of `pipeline`, after a step from those of the `last` one."""
        if not self.space.moves_alpha:
            return Boundary(np.asarray(np.nan, self.dtype), {}, {})
        if last is not None and not last.matrices:
            return last
        limit = self._limit(pipeline, float(last.limit) / self.margin * _NEAR) if last else 0
        limit = limit if 0 < limit < math.inf else self._limit(pipeline)
        moving = {*self.space.names, "S"} if self.space.knots else {*self.space.names}
        moving = (moving | {"N"} if moving & {*"QR"} else moving) & {*"SQRN"}
        matrices = {x: M for x, M in pipeline.matrices.items() if x in moving}
        at = (pipeline, self.seen, self.bound, np.asarray(limit, self.dtype), matrices)
        slope = jax.device_get(launch(_slope, *at)) if matrices else {}
        return Boundary(np.asarray(self.margin * limit, self.dtype), matrices, slope)

    def _limit(self, pipeline: Pipeline, ends: np.ndarray = limits.WIDEST) -> float:
        """The linear model's limit, or 0 or inf if there is none between these `ends`."""
        found, (low, high) = self._bisect(pipeline, *ends), ends.astype(self.dtype)
        return 0 if found.low == low else math.inf if found.high == high else float(found.low)

    def _bisect(self, pipeline: Pipeline, *ends: Values | float) -> _Bracket:
        arguments = (self.seen, self.bound, self.growth, np.array(ends, self.dtype))
        return jax.device_get(launch(_bisect, pipeline, *arguments))

    def _judge_on(self, pipeline: Pipeline, *patterns: Bool[np.ndarray, "T p"]) -> None:
        self.seen = np.stack(patterns)
        # Any growth will do for now, in each of the parts that `late_growth` takes.
        self.growth = np.full((len(patterns), min(3, len(patterns[0]))), np.inf, self.dtype)
        # Growth at alpha = 0 is the plant's own, in a stretch where the sensors cannot see it.
        growth = self._bisect(pipeline, 0, 0).growth
        self.growth = np.maximum(growth, 0) + growth_tolerance(growth)

    def _judge_on_worst_gaps(self, pipeline: Pipeline, trial: Trial) -> None:
        """Complete rows, and the pattern of missing values that limits alpha most."""
        # A constant filter is used beyond the training rows, and P may take that long to diverge.
        longest = max(runs.logs.y.shape[1] for runs in trial.groups)
        rows = pipeline.length() or max(limits.SETTLED_ROWS, longest)
        worst, least = [], math.inf
        for runs in trial.groups if isinstance(pipeline.filter, HInfinity) else ():
            missing = np.isnan(np.asarray(runs.logs.y)[: 1 if runs.same_gaps else None])
            for gaps in missing[missing.any(axis=(1, 2))]:
                seen = ~np.pad(gaps, ((0, rows - len(gaps)), (0, 0)))
                self._judge_on(pipeline, seen)
                if least == math.inf or not self.holds(pipeline, least):
                    worst, least = [seen], self._limit(pipeline)
        self._judge_on(pipeline, np.ones((rows, pipeline.plant.outputs), bool), *worst)


@quick_jit
def _at(space: Space, free: Free, dtype: np.dtype) -> tuple[Detector, Pipeline]:
    detector = space.detector(free)
    return detector, space.judged(detector, free, dtype)


@quick_jit
def _bisect(
    pipeline: Pipeline, seen: Array, bound: bool, most: Array, ends: Array, execution: Execution
) -> _Bracket:
    """Close in on the limit. Equal `ends` judge that one alpha, with no further program."""
    has_alpha, fused = isinstance(pipeline.filter, HInfinity), can_fuse(pipeline, execution)

    def halve(last: _Bracket) -> _Bracket:
        middle = jnp.sqrt(last.low) * jnp.sqrt(last.high)
        tried = limits.with_alpha(pipeline, middle) if has_alpha else pipeline
        (bounded, stable, _), growth = limits.judge(tried, seen, True, fused)
        assert growth is not None
        works = stable & (growth <= most).all() & (bounded | (not bound))
        low, high = jnp.where(works, middle, last.low), jnp.where(works, last.high, middle)
        return _Bracket(low, high, works, growth, high > low * (1 + _TOLERANCE))

    start = _Bracket(ends[0], ends[1], jnp.array(False), most, jnp.array(True))
    return lax.while_loop(lambda last: last.wide, halve, start)


def _divergence(pipeline: Pipeline, seen: Array, bound: bool) -> Float[Array, ""]:
    """A smooth figure that diverges at the limit, so that its level set there is the limit's.

    It is the size of X in `X[k+1] = F X F' + P[k+1]`, which diverges with F's products and with
    P, plus that of `(I - alpha S L P L')^-1` if the bound must hold.
    """

    def step(carry: _Carry, row: Row, seen: Array) -> tuple[_Carry, None]:
        before, X, total = carry
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        X = dot(gains.F, X, gains.F.T) + after.P
        sizes = diagonal(X)
        if bound:
            root = dot(square_root(row["S"]).T, row["L"])
            W = whiten(identity(root) - alpha_of(pipeline.filter) * dot(root, before.P, root.T))[0]
            sizes = jnp.append(sizes, (W**2).sum())
        return (after, X, total + sizes), None

    def one(seen: Array) -> Array:
        P0 = pipeline.plant.P0
        total = jnp.zeros(len(P0) + bound, P0.dtype)
        start = (pipeline._start_filter()[0], jnp.zeros_like(P0), total)
        return pipeline.scan(recomputed(step), start, seen, len(seen))[0][2]

    sizes = lax.map(one, seen)
    return jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()


@quick_jit
def _slope(
    pipeline: Pipeline, seen: Array, bound: bool, limit: Array, matrices: Row, execution: Execution
) -> Row:
    """The derivative of the limit's log in each matrix: that of `_divergence`'s level set there."""

    def divergence(alpha: Array, matrices: Row) -> Array:
        changed = replaced(pipeline, matrices=pipeline.matrices | matrices)
        return _divergence(limits.with_alpha(changed, alpha), seen, bound)

    # The gradient of a matrix that repeats is a scatter, which a kernel cannot hold.
    fused = can_fuse(pipeline, execution) and not pipeline.periodic
    along, across = one_kernel(jax.grad(divergence, (0, 1)), fused)(limit, matrices)
    slope = {name: -x / (along * limit) for name, x in across.items()}
    # The slope only steers, so where rounding spoils it the descent can go on without.
    return {name: jnp.where(jnp.isfinite(x).all(), x, 0) for name, x in slope.items()}


def hardest_run(detector: Detector, trial: Trial) -> tuple[Logs, float]:
    """The run that allows the least alpha, and an alpha that later runs should allow too.

    That lies as far below the hardest run's limit as this does below the middle run's.
    """
    pipeline = Pipeline(detector.model, detector.filter, dtype=trial.dtype)
    each = [np.asarray(launch(_run_limits, pipeline, x.logs, spread=True)) for x in trial.groups]
    runs, own = min(zip(trial.groups, each, strict=True), key=lambda pair: pair[1].min())
    log, least = take(runs.logs, own.argmin()), float(own.min())
    if not 0 < least < math.inf:
        return log, least
    return log, _NEAREST * least * max(least / float(np.median(np.concat(each))), 0.5)


@eqx.filter_jit
def _run_limits(pipeline: Pipeline, runs: Logs, execution: Execution) -> Array:
    def block(pipeline: Pipeline, runs: Logs) -> Array:
        ends = jnp.asarray(limits.WIDEST)
        return jax.vmap(lambda log: limits.largest_alpha_on(pipeline, log, ends))(runs)

    size = runs_at_once(256, 8 * runs.y.shape[1] * pipeline.plant.states**2)
    return map_blocks(block, pipeline, runs, size, execution.mesh)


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

        forms = [[*map(searched, form)] for form in self.forms]
        found = launch(_differentiate, self.loss(boundary, forms), free, spread=True)
        loss, gradient = jax.device_get(found)
        if not all(np.isfinite(x).all() for x in (*peaks, loss, *gradient.values())):
            return failed
        hits = self.held_out.scores(np.stack(peaks), self.training.healthy).hits()
        return Iterate(free, boundary, detector, loss, hits.mean(), gradient)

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
