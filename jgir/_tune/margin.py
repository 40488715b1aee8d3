"""The largest alpha that tuning may use, as a differentiable function of S, Q and R.

The best alpha often lies within a few percent of divergence, and that edge moves with every
other parameter. As a share of the limit, alpha has a broad optimum that hardly moves.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._detector.detector import Detector
from .._filter.kinds import HInfinity, linear_part
from .._filter.limits import SETTLED_ROWS, _bisect
from .._filter.recursion import advance_spread, start_spread
from .._filter.schedule import Schedule
from .._linalg import diagonal, dot, eps, identity, log_spectral_radius, square_root, whiten
from .._runtime import one_kernel
from .._types import Row
from .peaks import Trial

_PARTS = 4


class Region(NamedTuple):
    """Where a filter is acceptable.

    It must work on each pattern of `seen`, keep the H-infinity bound if `bound`, and its errors
    must grow no more than `growth` in each of the later parts of the horizon.
    """

    seen: Bool[Array, "patterns T p"]
    growth: Float[Array, "patterns parts"]
    bound: bool


def schedule_of(detector: Detector, dtype: Any) -> Schedule:
    return Schedule(detector.model, linear_part(detector.filter), dtype=dtype)


def find_region(detector: Detector, trial: Trial, bound: bool) -> Region:
    """Complete rows, and the pattern of missing values in the runs that limits alpha most."""
    schedule = schedule_of(detector, trial.groups[0].ys.dtype)
    # A constant filter is used beyond the training rows, and P may take that long to diverge.
    rows = schedule.length() or max(SETTLED_ROWS, *(runs.ys.shape[1] for runs in trial.groups))
    seen = np.ones((1, rows, detector.model.outputs), bool)
    gaps = []
    for runs in trial.groups:
        missing = np.isnan(np.asarray(runs.ys[:1] if runs.alike else runs.ys))
        missing = np.unique(missing[missing.any(axis=(1, 2))], axis=0)
        gaps += [~np.pad(one, ((0, rows - len(one)), (0, 0))) for one in missing]
    if gaps and isinstance(schedule.filter, HInfinity):
        limits = _limit_for_each(schedule, jnp.asarray(np.stack(gaps)), bound)
        seen = np.stack([seen[0], gaps[int(np.argmin(limits))]])
    return _region(schedule, jnp.asarray(seen), bound)


@eqx.filter_jit
def _region(schedule: Schedule, seen: Array, bound: bool) -> Region:
    """Growth that the filter has at alpha = 0 is the plant's own, where sensors cannot see it."""
    if isinstance(schedule.filter, HInfinity):
        schedule = _with_alpha(schedule, jnp.zeros((), schedule.dtype))
    growth = lax.map(lambda seen: _growth(schedule, seen)[0], seen)
    return Region(seen, jnp.maximum(growth, 0) + 4 * eps(growth) ** (1 / 3), bound)


@eqx.filter_jit
def _limit_for_each(schedule: Schedule, seen: Array, bound: bool) -> Array:
    return lax.map(lambda one: _search(schedule, _region(schedule, one[None], bound)), seen)


def _with_alpha(schedule: Schedule, alpha: Array) -> Schedule:
    return eqx.tree_at(lambda s: s.filter.alpha, schedule, alpha)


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


def _holds(schedule: Schedule, region: Region) -> Bool[Array, " patterns"]:
    def one(pattern: tuple[Array, Array]) -> Array:
        growth, status = _growth(schedule, pattern[0])
        return status.ok & (growth <= pattern[1]).all() & (status.bound_holds | (not region.bound))

    return lax.map(one, (region.seen, region.growth))


def is_acceptable(schedule: Schedule, region: Region) -> Bool[Array, ""]:
    return _holds(lax.stop_gradient(schedule), region).all()


def _search(schedule: Schedule, region: Region) -> Array:
    def search(schedule: Schedule, seen: Array, growth: Array) -> Array:
        def holds(alpha: Array) -> Array:
            return _holds(_with_alpha(schedule, alpha), Region(seen, growth, region.bound)).all()

        return _bisect(holds, *(jnp.asarray(end, schedule.dtype) for end in (1e-30, 1e30)), 26)

    fused = one_kernel(search, schedule.elementwise)
    return fused(lax.stop_gradient(schedule), region.seen, region.growth)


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
        start = (start_spread(schedule.model), jnp.zeros_like(schedule.model.P0))
        return schedule.scan(step, start, seen, len(seen))[1].sum(axis=0)

    sizes = lax.map(one, region.seen)
    return jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()


def largest_alpha(schedule: Schedule, region: Region, *, slope: bool) -> Float[Array, ""]:
    """The limit, by bisection. With `slope`, it moves as the level set of `_strain` does."""
    limit = _search(schedule, region)
    if not slope:
        return limit
    arrays, static = eqx.partition(_with_alpha(schedule, limit), eqx.is_inexact_array)
    frozen = lax.stop_gradient(arrays)
    rise = jax.grad(lambda arrays: _strain(eqx.combine(arrays, static), region))(frozen)
    products = jax.tree.map(lambda g, x, x0: (g * (x - x0)).sum(), rise, arrays, frozen)
    moved = sum(jax.tree.leaves(products))
    return limit - moved / jnp.where(rise.filter.alpha == 0, jnp.inf, rise.filter.alpha)
