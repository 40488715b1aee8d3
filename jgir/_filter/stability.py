"""Tell sustained growth of the filter's error from a transient, row by row.

A probe vector is multiplied by `F = A (I - K C)` at every row. While it stays longer than it
started, its peak is noted each time the streak doubles in length. The filter is unstable once
the peak is `_GROWTH` times the last note: a transient stops growing, and an unseen random walk or
trend grows by a small fixed factor per doubling. Growth that P shares is the plant's own, during
a stretch in which the sensors cannot see it, and is discounted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import dot, eps, log_spectral_radius

_GRACE = 32
_GROWTH = 32.0
# With every sensor reporting, P can explain only so much: beyond it, an unstable mode is unseen.
_MOST_EXPLAINED = 1e6


class Probe(NamedTuple):
    vector: Float[Array, " n"]
    streak: Int[Array, ""]
    peak: Float[Array, ""]
    noted_peak: Float[Array, ""]
    noted_variance: Float[Array, " n"]
    variance_growth: Float[Array, ""]
    blind_rows: Int[Array, ""]


def _seed(like: Array) -> Array:
    """A direction with no pattern, so that it has a share in every mode."""
    return jnp.asarray(np.cos(np.arange(len(like)) * 2.4), like.dtype)


def start_probe(x0: Float[Array, " n"]) -> Probe:
    one = jnp.ones((), x0.dtype)
    return Probe(_seed(x0), jnp.int32(0), one, one, jnp.zeros_like(x0), one, jnp.int32(0))


def advance_probe(
    probe: Probe,
    F: Float[Array, "n n"],
    variance: Float[Array, " n"],
    blind: Bool[Array, ""],
    since_gap: Int[Array, ""],
) -> tuple[Probe, Bool[Array, ""]]:
    """The next probe, and whether the filter is unstable. `blind`: no sensor saw this row."""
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
    ), unstable


def settled_unstable(F: Float[Array, "n n"], change: Float[Array, ""]) -> Bool[Array, ""]:
    """The exact test for a constant model whose P has settled to within `change` per row."""
    # A repeated eigenvalue at 1 moves by a root of the rounding error.
    return log_spectral_radius(F) > 10 * change + 4 * eps(F) ** (1 / 3)
