"""The filters that tuning may try, and the limit on alpha at their edge.

The best alpha often lies within a few percent of divergence, and that edge moves with every
other parameter. As a share of the limit, alpha has a broad optimum that hardly moves.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.devices import Execution, launch, map_blocks, runs_at_once
from ..._core.hooks import one_kernel, quick_jit, recomputed
from ..._core.linalg import diagonal, dot, identity, square_root, whiten
from ..._core.types import Row, Values
from ..._detect.detector import Detector
from ..._filter import limits
from ..._filter.covariance import Covariance, advance_covariance, growth_tolerance
from ..._filter.filters import HInfinity, Kalman, alpha_of
from ..._filter.pipeline import Pipeline, can_fuse, start_filter
from ..._filter.run import matrices_along, model_from
from ..._plant.model import Model
from ..._plant.sample import Logs
from .parameters import Free, Space, replaced
from .scores import Trial, take

_Carry = tuple[Covariance, Array, Array]

_NEAR = np.array([0.8, 1.25])
_NEAREST = 0.99
_TOLERANCE = 1e-6
"""Relative, of the limit."""
_MOST_FORWARD = 32
"""Entries times states, up to which a slope is taken forwards, which compiles in half the time."""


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
        start = (start_filter(pipeline)[0], jnp.zeros_like(P0), total)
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
    few = sum(M.size for M in matrices.values()) * pipeline.plant.states <= _MOST_FORWARD
    differentiate = jax.jacfwd if fused and few else jax.grad
    along, across = one_kernel(differentiate(divergence, (0, 1)), fused)(limit, matrices)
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
