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

from .._detector.detector import Detector
from .._filter.kinds import HInfinity, linear_part
from .._filter.limits import SETTLED_ROWS
from .._filter.recursion import advance_spread, start_spread
from .._filter.schedule import Schedule
from .._linalg import diagonal, dot, eps, identity, log_spectral_radius, square_root, whiten
from .._runtime import one_kernel
from .._types import Row
from .peaks import Trial

_PARTS = 4
_WIDEST = 70.0  # The log of about 1e30.


class Region(eqx.Module):
    """Where a filter is acceptable.

    It must work on each pattern of `seen`, keep the H-infinity bound if `bound`, and its errors
    must grow no more than `growth` in each of the later parts of the horizon.
    """

    seen: Bool[Array, "patterns T p"]
    growth: Float[Array, "patterns parts"]
    bound: bool = eqx.field(static=True)

    def holds(self, schedule: Schedule) -> bool:
        for seen, allowed in zip(np.asarray(self.seen), np.asarray(self.growth), strict=True):
            growth, works, bounded = jax.device_get(_probe(schedule, seen))
            if not (works and (growth <= allowed).all() and (bounded or not self.bound)):
                return False
        return True

    def largest_alpha(self, schedule: Schedule, near: float = 1.0) -> float:
        """The limit to five digits, or 0 or inf if there is none. `near` is a guess."""

        def holds(log_alpha: float) -> bool:
            return self.holds(_with_alpha(schedule, math.exp(log_alpha)))

        low, inside, stride = math.log(near), holds(math.log(near)), 0.1
        while holds(high := low + (stride if inside else -stride)) == inside:
            if abs(high) > _WIDEST:
                return math.inf if inside else 0.0
            low, stride = high, min(4 * stride, 10)
        low, high = sorted((low, high))
        while high - low > 1e-5:
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return math.exp(low)


def schedule_of(detector: Detector, dtype: Any) -> Schedule:
    return Schedule(detector.model, linear_part(detector.filter), dtype=dtype)


def find_region(schedule: Schedule, trial: Trial, bound: bool) -> Region:
    """Complete rows, and the pattern of missing values in the runs that limits alpha most."""
    # A constant filter is used beyond the training rows, and P may take that long to diverge.
    rows = schedule.length() or max(SETTLED_ROWS, *(runs.ys.shape[1] for runs in trial.groups))
    complete = np.ones((rows, schedule.model.outputs), bool)

    def region(*patterns: np.ndarray) -> Region:
        # Growth at alpha = 0 is the plant's own, in a stretch where the sensors cannot see it.
        plain = _with_alpha(schedule, 0.0) if isinstance(schedule.filter, HInfinity) else schedule
        growth = np.array([_probe(plain, seen)[0] for seen in patterns])
        allowed = np.maximum(growth, 0) + 4 * eps(schedule.model.A) ** (1 / 3)
        return Region(jnp.asarray(np.stack(patterns)), jnp.asarray(allowed), bound)

    if not isinstance(schedule.filter, HInfinity):
        return region(complete)
    worst, least = [], math.inf
    for runs in trial.groups:
        missing = np.isnan(np.asarray(runs.ys[:1] if runs.alike else runs.ys))
        for gaps in missing[missing.any(axis=(1, 2))]:
            seen = ~np.pad(gaps, ((0, rows - len(gaps)), (0, 0)))
            own = region(seen)
            if least == math.inf or not own.holds(_with_alpha(schedule, least)):
                worst, least = [seen], own.largest_alpha(schedule)
    return region(complete, *worst)


def _with_alpha(schedule: Schedule, alpha: Any) -> Schedule:
    alpha = alpha if isinstance(alpha, jax.Array) else np.asarray(alpha, schedule.dtype)
    return eqx.tree_at(lambda s: s.filter.alpha, schedule, alpha)


@eqx.filter_jit
def _probe(schedule: Schedule, seen: ArrayLike) -> tuple[Array, Array, Array]:
    growth, status = one_kernel(_growth, schedule.elementwise)(schedule, seen)
    return growth, status.ok, status.bound_holds


def _growth(schedule: Schedule, seen: Array) -> tuple[Float[Array, " parts"], Any]:
    """The log spectral radius per row of the product of F over each later part, and the status.

    The filter's own test waits for growth to be sustained and large, and a gradient would find
    the slow divergence that it lets through.
    """
    F, status = schedule.gains(seen, lambda gains, _: gains.F)
    repeating = (schedule.matrices[name] for name in schedule.periodic)
    period = math.lcm(*(len(M) for M in repeating if M.ndim == 3))
    length = max(1, len(F) // _PARTS)
    length -= length % period if length >= period else 0
    count = min(_PARTS - 1, len(F))

    def multiply(product: Array, F: Array) -> tuple[Array, Array]:
        product = dot(F, product)
        size = jnp.maximum(jnp.abs(product).max(), jnp.finfo(F.dtype).tiny)
        return product / size, jnp.log(size)

    def rate(F: Array) -> Array:
        product, logs = lax.scan(multiply, identity(F[0]), F)
        return (logs.sum() + log_spectral_radius(product)) / length

    return lax.map(rate, F[-count * length :].reshape(count, length, *F.shape[1:])), status


def _strain(schedule: Schedule, region: Region) -> Float[Array, ""]:
    """A smooth figure that diverges at the limit, so that its level set there is the limit's.

    It is the size of X in `X[k+1] = F X F' + P[k+1]`, which diverges with F's products and with
    P, plus that of `(I - alpha S L P L')^-1` if the bound must hold.
    """
    filter: Any = schedule.filter

    def step(carry: Any, row: Row, seen: Array) -> tuple[Any, Array]:
        before, X = carry
        spread, taken = advance_spread(filter, before, row, seen)
        X = dot(taken.gains.F, X, taken.gains.F.T) + taken.following
        sizes = diagonal(X)
        if region.bound:
            root = dot(square_root(row["S"]).T, row["L"])
            W = whiten(identity(root) - filter.alpha * dot(root, before.P, root.T))[0]
            sizes = jnp.append(sizes, (W**2).sum())
        return (spread, X), sizes

    def one(seen: Array) -> Array:
        start = (start_spread(schedule.model, schedule.filter), jnp.zeros_like(schedule.model.P0))
        return schedule.scan(step, start, seen, len(seen))[1].sum(axis=0)

    sizes = lax.map(one, region.seen)
    return jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()


@eqx.filter_jit
def limit_slope(schedule: Schedule, region: Region, limit: ArrayLike) -> dict[str, Array]:
    """The derivative of the limit's log in each matrix: that of `_strain`'s level set there."""

    def strain(alpha: Array, matrices: dict[str, Array]) -> Array:
        changed = eqx.tree_at(lambda s: s.matrices, _with_alpha(schedule, alpha), matrices)
        return _strain(changed, region)

    along, across = jax.grad(strain, (0, 1))(limit, schedule.matrices)
    slope = {name: -x / (along * limit) for name, x in across.items()}
    # The slope only steers, so where rounding spoils it the descent can go on without.
    return {name: jnp.where(jnp.isfinite(x).all(), x, 0) for name, x in slope.items()}
