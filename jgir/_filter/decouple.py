"""Unknown inputs: the geometry that keeps them out of the innovations.

The filter's error is a part of covariance P, plus any multiple of the `free` directions U. Each
row, the sensors split into what sees those and what does not:

    T C U = 0           the readings that are left to test
    K C U z = U z       the others are used up to correct the estimate, but for what they miss

What they miss moves on through A and stays free, beside the new input. This is the exact diffuse
filter (Koopman 1997) with a diffuse part in every row. Whatever cancels is set to exactly 0, since
a ratio such as h would take its rounding error for a signal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import diagonal, dot, identity, inverse_root, rank_tolerance, reciprocal, total
from .._core.types import Row


@jax.custom_jvp
def flush(value: Array, terms: Array) -> Array:
    """`value`, or 0 where it is only the rounding error of `terms`, its parts' summed sizes."""
    return jnp.where(jnp.abs(value) < rank_tolerance(value) * terms, 0, value)


# An entry that cancels here need not do so nearby.
flush.defjvp(lambda primals, tangents: (flush(*primals), tangents[0]))


def net(left: Array, right: Array, added: Array | None = None) -> Array:
    """`left right + added`, and exactly 0 where that cancels."""
    value, terms = dot(left, right), dot(jnp.abs(left), jnp.abs(right))
    return flush(value, terms) if added is None else flush(value + added, terms + jnp.abs(added))


def with_exact_zeros(matrix: Array) -> Array:
    """A varying entry such as cos(pi / 2) would pass for a faint view of an unknown input."""
    return flush(matrix, jnp.abs(matrix).max(axis=0, keepdims=True)) if matrix.ndim == 3 else matrix


class Split(NamedTuple):
    """One row's sensors. T has a row of zeros for each channel that is not `left`."""

    T: Float[Array, "p p"]
    K: Float[Array, "n p"]
    left: Bool[Array, " p"]
    missed: Float[Array, "n n"]


def _eliminate(work: Array, count: int, weight: Array) -> tuple[Array, Array]:
    """Gauss's column operations, to clear the first `count` columns in the rows with a `weight`.

    Also gives those columns as they were used, one a row, or 0 for one that had nothing to clear.
    Columns are youngest first, so that what is kept holds the fewest rows' rounding error.
    """

    def step(work: Array, j: Array) -> tuple[Array, Array]:
        column = lax.dynamic_index_in_dim(work, j, 1, False)
        sizes = jnp.abs(column[: len(weight)]) * weight
        i = lax.argmax(sizes, 0, jnp.int32)
        column *= reciprocal(lax.dynamic_index_in_dim(column, i, 0, False), (sizes > 0).any())
        return net(-column[:, None], lax.dynamic_index_in_dim(work, i, 0), work), column

    return lax.scan(step, work, jnp.arange(count, dtype=jnp.int32))


def split_sensors(free: Float[Array, "n n"], row: Row, seen: Bool[Array, " p"]) -> Split:
    C, variance = row["C"], lax.stop_gradient(diagonal(row["R"]))
    p, n = C.shape
    work = jnp.block([[net(C, free), identity(C)], [free, jnp.zeros_like(C.T)]])
    # The sensor that sees a direction best, for its noise, is the one to use up.
    weight = jnp.where(variance > 0, inverse_root(variance, variance > 0), 1)
    work = _eliminate(work, n, jnp.where(seen, weight, 0))[0]
    T = work[:p, n:]
    return Split(T, -work[p:, n:], diagonal(T) != 0, work[p:, :n])


def advance_free(missed: Float[Array, "n n"], row: Row) -> tuple[Array, Float[Array, "n n"]]:
    """The next row's free directions, and a projection along them."""
    n, count = len(missed), len(missed) + row["unknown"].shape[1]
    work = jnp.hstack([row["unknown"], net(row["A"], missed), identity(missed)])
    work, columns = _eliminate(work, count, jnp.ones(n, work.dtype))
    # At most n are independent, and they close ranks.
    kept, before = (columns != 0).any(axis=1), jnp.tri(count, k=-1, dtype=jnp.int32)
    place = total((before * kept[None, :].astype(jnp.int32)).T)
    moves = kept[:, None] & (place[:, None] == jnp.arange(n, dtype=place.dtype)[None, :])
    return dot(columns.T, moves.astype(work.dtype)), work[:, count:]


def shown_entries(split: Split, projection: Array, row: Row, seen: Array) -> Bool[Array, " m"]:
    """Which entries of the fault do something in this row that no unknown input could."""
    Phi = jnp.where(seen[:, None], row["Phi"], 0)
    now, later = net(split.T, Phi), net(-row["A"], net(split.K, Phi), row["Psi"])
    return (seen[:, None] & (now != 0)).any(axis=0) | (net(projection, later) != 0).any(axis=0)
