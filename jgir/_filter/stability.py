"""Whether the products of `F = A (I - K C)`, which move the filter's error, keep growing.

`growth_rate` measures that for rows that are all at hand. A running filter cannot afford a matrix
product for it, and has to tell sustained growth from a transient row by row.

So a probe vector is multiplied by F at every row. While it stays longer than it
started, its peak is noted each time the streak doubles in length. The filter is unstable once
the peak is `_GROWTH` times the last note: a transient stops growing, and an unseen random walk or
trend grows by a small fixed factor per doubling. Growth that P shares is the plant's own, during
a stretch in which the sensors cannot see it, and is discounted.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import dot, eps, identity, log_spectral_radius

_GRACE = 32
_GROWTH = 32.0
# With every sensor reporting, P can explain only so much: beyond it, an unstable mode is unseen.
_MOST_EXPLAINED = 1e6
_LONG_AGO = 2**30


class Probe(NamedTuple):
    vector: Float[Array, " n"]
    streak: Int[Array, ""]
    peak: Float[Array, ""]
    noted_peak: Float[Array, ""]
    noted_variance: Float[Array, " n"]
    variance_growth: Float[Array, ""]
    blind_rows: Int[Array, ""]
    since_gap: Int[Array, ""]


def _seed(like: Array) -> Array:
    """A direction with no pattern, so that it has a share in every mode."""
    return jnp.asarray(np.cos(np.arange(len(like)) * 2.4), like.dtype)


def start_probe(P0: Float[Array, "n n"]) -> Probe:
    one, zero, long_ago = jnp.ones((), P0.dtype), jnp.int32(0), jnp.int32(_LONG_AGO)
    return Probe(_seed(P0), zero, one, one, jnp.zeros(len(P0), P0.dtype), one, zero, long_ago)


def advance_probe(
    probe: Probe,
    F: Float[Array, "n n"],
    variance: Float[Array, " n"],
    blind: Bool[Array, ""],
    complete: Bool[Array, ""],
) -> tuple[Probe, Bool[Array, ""]]:
    """The next probe, and whether the filter is unstable. `blind`: no sensor saw this row."""
    since_gap = jnp.where(complete, jnp.minimum(probe.since_gap + 1, _LONG_AGO), 0)
    vector = dot(F, probe.vector)
    size = jnp.abs(vector).max()
    growing = size > 1
    # Some of the seed goes back in, so a mode that has died out can be found when it wakes.
    fresh = vector + (1e-3 * size + eps(F) ** 2) * _seed(vector)
    streak = jnp.where(growing, probe.streak + 1, 0)
    peak = jnp.where(growing, jnp.maximum(probe.peak, size), 1)
    known = probe.noted_variance > 0
    ratio = jnp.where(known, variance / jnp.where(known, probe.noted_variance, 1), 1)
    variance_growth = jnp.maximum(probe.variance_growth, ratio.max())
    most = jnp.where(since_gap > streak, _MOST_EXPLAINED, jnp.inf)
    allowed = _GROWTH * jnp.minimum(jnp.sqrt(variance_growth), most)
    unstable = (streak > _GRACE) & ~blind & (peak > allowed * probe.noted_peak)
    # Only a long blind stretch starts the count afresh: regular short gaps must not hide growth.
    blind_rows = jnp.where(blind, jnp.minimum(probe.blind_rows + 1, _GRACE), 0)
    note = (blind_rows == _GRACE) | (streak & (streak - 1) == 0)
    return Probe(
        vector=jnp.where(growing, vector, fresh / jnp.abs(fresh).max()),
        streak=streak,
        peak=peak,
        noted_peak=jnp.where(note, peak, probe.noted_peak),
        noted_variance=jnp.where(note, variance, probe.noted_variance),
        variance_growth=jnp.where(note, 1, variance_growth),
        blind_rows=blind_rows,
        since_gap=since_gap,
    ), unstable


def growth_rate(F: Float[Array, "rows n n"]) -> Float[Array, ""]:
    """The log of the spectral radius of these rows' product, per row."""

    def multiply(carry: tuple[Array, Array], F: Array) -> tuple[tuple[Array, Array], None]:
        product = dot(F, carry[0])
        size = jnp.maximum(jnp.abs(product).max(), jnp.finfo(F.dtype).tiny)
        return (product / size, carry[1] + jnp.log(size)), None

    product, scale = F[0], jnp.zeros((), F.dtype)
    if len(F) > 1:
        product, scale = lax.scan(multiply, (identity(product), scale), F)[0]
    return (scale + log_spectral_radius(product)) / len(F)


def late_growth(F: Float[Array, "T n n"], periods: list[int]) -> Float[Array, " parts"]:
    """`growth_rate` for each quarter of the rows but the first, cut to whole periods."""
    period, length = math.lcm(*periods), max(1, len(F) // 4)
    length -= length % period if length >= period else 0
    count = min(3, len(F))
    return lax.map(growth_rate, F[-count * length :].reshape(count, length, *F.shape[1:]))


def growth_tolerance(like: Array) -> float:
    """A repeated eigenvalue at 1 moves by a root of the rounding error."""
    return 4 * eps(like) ** (1 / 3)
