"""The largest alpha that tuning may use, and how it moves with S, Q and R.

The best alpha often lies within a few percent of divergence, and that edge moves with every
other parameter. As a share of the limit, alpha has a broad optimum that hardly moves.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.linalg import diagonal, dot, identity, square_root, whiten
from ..._core.switch import Execution, launch
from ..._core.types import Row
from ..._filter.covariance import advance_covariance
from ..._filter.filters import HInfinity
from ..._filter.gains import can_fuse
from ..._filter.limits import SETTLED_ROWS, WIDEST, judge, largest_alpha, with_alpha
from ..._filter.pipeline import Pipeline
from ..._filter.stability import growth_tolerance
from .peaks import Trial

_NEAR = np.array([0.8, 1.25])


class Region(eqx.Module):
    """Where a filter is acceptable.

    It must work on each pattern of `seen`, keep the H-infinity bound if `bound`, and its errors
    must grow no more than `growth` in each of the later parts of the horizon. The filter's own test
    waits for growth to be sustained and large, and a gradient would find what that lets through.
    """

    seen: Bool[Array, "patterns T p"]
    growth: Float[Array, "patterns parts"]
    bound: bool = eqx.field(static=True)

    def holds(self, pipeline: Pipeline) -> bool:
        (bounded, works, _), growth = _judged(pipeline, self.seen)
        return bool(
            works and (growth <= np.asarray(self.growth)).all() and (bounded or not self.bound)
        )

    def largest_alpha(self, pipeline: Pipeline, near: float | None = None) -> float:
        """The limit, or 0 or inf if there is none. `near` is a guess."""

        def between(ends: np.ndarray) -> float:
            return float(launch(largest_alpha, pipeline, self.seen, ends, self.bound, self.growth))

        limit = 0 if near is None else between(near * _NEAR)
        return limit if 0 < limit < math.inf else between(WIDEST)


def find_region(pipeline: Pipeline, trial: Trial, bound: bool, seen: Any = None) -> Region:
    """Complete rows and the pattern of missing values that limits alpha most, or just `seen`."""
    # A constant filter is used beyond the training rows, and P may take that long to diverge.
    rows = pipeline.length() or max(SETTLED_ROWS, *(runs.ys.shape[1] for runs in trial.groups))
    complete = np.ones((rows, pipeline.plant.outputs), bool)

    def region(*patterns: np.ndarray) -> Region:
        # Growth at alpha = 0 is the plant's own, in a stretch where the sensors cannot see it.
        plain = _with_alpha(pipeline, 0.0) if isinstance(pipeline.filter, HInfinity) else pipeline
        growth = _judged(plain, np.stack(patterns))[1]
        allowed = np.maximum(growth, 0) + growth_tolerance(growth)
        return Region(jnp.asarray(np.stack(patterns)), jnp.asarray(allowed), bound)

    if seen is not None:
        return region(seen)
    if not isinstance(pipeline.filter, HInfinity):
        return region(complete)
    worst, least = [], math.inf
    for runs in trial.groups:
        missing = np.isnan(np.asarray(runs.ys[:1] if runs.same_gaps else runs.ys))
        for gaps in missing[missing.any(axis=(1, 2))]:
            seen = ~np.pad(gaps, ((0, rows - len(gaps)), (0, 0)))
            own = region(seen)
            if least == math.inf or not own.holds(_with_alpha(pipeline, least)):
                worst, least = [seen], own.largest_alpha(pipeline)
    return region(complete, *worst)


def _with_alpha(pipeline: Pipeline, alpha: float) -> Pipeline:
    return with_alpha(pipeline, np.asarray(alpha, pipeline.dtype))


def _judged(pipeline: Pipeline, seen: ArrayLike) -> Any:
    return jax.device_get(launch(_judge, pipeline, seen))


@eqx.filter_jit
def _judge(pipeline: Pipeline, seen: Array, execution: Execution) -> Any:
    return judge(pipeline, seen, True, can_fuse(pipeline, execution))


def _divergence(pipeline: Pipeline, region: Region) -> Float[Array, ""]:
    """A smooth figure that diverges at the limit, so that its level set there is the limit's.

    It is the size of X in `X[k+1] = F X F' + P[k+1]`, which diverges with F's products and with
    P, plus that of `(I - alpha S L P L')^-1` if the bound must hold.
    """
    filter: Any = pipeline.filter

    def step(carry: Any, row: Row, seen: Array) -> tuple[Any, Array]:
        before, X = carry
        after, gains = advance_covariance(filter, before, row, seen)
        X = dot(gains.F, X, gains.F.T) + after.P
        sizes = diagonal(X)
        if region.bound:
            root = dot(square_root(row["S"]).T, row["L"])
            W = whiten(identity(root) - filter.alpha * dot(root, before.P, root.T))[0]
            sizes = jnp.append(sizes, (W**2).sum())
        return (after, X), sizes

    def one(seen: Array) -> Array:
        start = (pipeline._start_filter()[0], jnp.zeros_like(pipeline.plant.P0))
        return pipeline.scan(step, start, seen, len(seen))[1].sum(axis=0)

    sizes = lax.map(one, region.seen)
    return jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()


@eqx.filter_jit
def limit_slope(pipeline: Pipeline, region: Region, limit: ArrayLike) -> dict[str, Array]:
    """The derivative of the limit's log in each matrix: that of `_divergence`'s level set there."""

    def divergence(alpha: Array, matrices: dict[str, Array]) -> Array:
        changed = eqx.tree_at(lambda s: s.matrices, with_alpha(pipeline, alpha), matrices)
        return _divergence(changed, region)

    along, across = jax.grad(divergence, (0, 1))(limit, pipeline.matrices)
    slope = {name: -x / (along * limit) for name, x in across.items()}
    # The slope only steers, so where rounding spoils it the descent can go on without.
    return {name: jnp.where(jnp.isfinite(x).all(), x, 0) for name, x in slope.items()}
