"""Dense algebra for matrices that are usually tiny, often singular, and in the user's units.

Every tolerance is relative to a matrix's own diagonal, so no result depends on units.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

SMALL = 12
"""Up to this size, elementwise code that XLA can fuse beats a call to BLAS or LAPACK."""


def eps(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def total(array: Array) -> Array:
    """The sum over the first axis."""
    if not 0 < len(array) <= SMALL:
        return array.sum(axis=0)
    parts = (lax.index_in_dim(array, i, keepdims=False) for i in range(len(array)))
    return functools.reduce(operator.add, parts)


def _product(left: Array, right: Array) -> Array:
    if max(left.shape) > SMALL:
        # The default precision is TF32 on recent GPUs, which keeps three digits.
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    shape = (len(left), *right.shape[1:])
    terms = (
        lax.broadcast_in_dim(lax.index_in_dim(left, i, 1, False), shape, (0,))
        * lax.broadcast_in_dim(lax.index_in_dim(right, i, 0, False), shape, range(1, len(shape)))
        for i in range(len(right))
    )
    return functools.reduce(operator.add, terms)


_traced_once = jax.jit(_product, inline=True)


def dot(*factors: Array) -> Array:
    """The product of matrices, taken from the right. The last factor may be a vector."""
    return functools.reduce(lambda right, left: _traced_once(left, right), reversed(factors))


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    # jnp.diagonal is a gather on some back ends, which does not fuse.
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


def inverse_root(value: Array, keep: Array) -> Array:
    """`value ** -0.5` where `keep`, else 0, with a finite gradient in both cases."""
    return jnp.where(keep, 1 / jnp.sqrt(jnp.where(keep, value, 1)), 0)


def rank_tolerance(array: Array) -> float:
    """The share of a column's energy below which it counts as a mix of the columns before it."""
    return eps(array) ** (2 / 3)


def whiten(
    matrix: Float[Array, "n n"], floor: Float[Array, " n"] | None = None
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """The lower triangle W with `W matrix W' = diag(kept)`, for a semidefinite matrix.

    This is Cholesky's elimination, skipping each pivot at or below `floor`. `W'W` is a
    generalized inverse, and the gradient is finite at any rank.
    """
    size = len(matrix)
    if floor is None:
        floor = rank_tolerance(matrix) * diagonal(matrix)

    def eliminate(work: Array, j: Array | int) -> tuple[Array, tuple[Array, Array]]:
        keep = work[j, j] > jnp.maximum(floor[j], 0)
        row = work[j] * inverse_root(work[j, j], keep)
        return work - row[:size, None] * row[None, :], (row[size:], keep)

    work = jnp.concatenate([matrix, identity(matrix)], axis=1)
    if size > SMALL:
        return lax.scan(eliminate, work, jnp.arange(size))[1]
    found = []
    for j in range(size):
        work, pair = eliminate(work, j)
        found.append(pair)
    return jnp.stack([row for row, _ in found]), jnp.stack([keep for _, keep in found])


def whiten_definite(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """`whiten` for a matrix that should be positive definite, and whether it is."""
    floor = 4 * eps(matrix) * diagonal(matrix)
    if len(matrix) <= SMALL:
        W, kept = whiten(matrix, floor)
        return W, kept.all()
    lower = jnp.linalg.cholesky(matrix)
    definite = (diagonal(lower) ** 2 > floor).all()
    return solve_triangular(lower, identity(matrix), lower=True), definite


def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor F with `F F' = matrix`, for a semidefinite matrix."""
    return dot(matrix, whiten(matrix)[0].T)


def log_spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """By repeated squaring, since a general eigenvalue solver does not lower to every back end."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(power).max(), jnp.finfo(power.dtype).tiny)
        return dot(power / size, power / size), jnp.log(size)

    squarings = 26
    logs = lax.scan(square, matrix, length=squarings)[1]
    return (logs * 0.5 ** jnp.arange(squarings, dtype=matrix.dtype)).sum()
