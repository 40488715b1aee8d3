"""Dense algebra for matrices that are usually tiny, often singular, and in the user's units.

Every tolerance is relative to a matrix's own diagonal, so no result depends on units.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, DTypeLike, Float

from .devices import in_block, on_cpu
from .hooks import traced_once
from .types import Tree, Values

SMALL = 12
"""Up to this size, elementwise code that XLA can fuse beats a call to BLAS or LAPACK."""
_UNROLLED = 4
"""Past this size, a loop compiles in far less time than an elimination that is written out."""
_MEDIUM = 128
"""Up to this size a loop beats LAPACK on a CPU, whose threads spin and starve those of XLA."""
_Read = Callable[[Array, Array, Array], Tree]


def eps(array: Values) -> float:
    return float(jnp.finfo(array.dtype).eps)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def widest(*arrays: Any) -> np.dtype:
    """The widest floating type of these arrays that JAX is set to hold."""
    return jax.dtypes.canonicalize_dtype(max((x.dtype for x in arrays), key=lambda t: t.itemsize))


def total(array: Array) -> Array:
    """The sum over the first axis."""
    if not 0 < len(array) <= SMALL:
        return array.sum(axis=0)
    parts = (lax.index_in_dim(array, i, keepdims=False) for i in range(len(array)))
    return functools.reduce(operator.add, parts)


@traced_once
def unrolled_dot(left: Array, right: Array) -> Array:
    """A product with its sum written out, which vectorises under `vmap` but is slow to compile."""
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


@traced_once
def _product(left: Array, right: Array) -> Array:
    if right.ndim == 1 or len(right) <= 2 or max(*left.shape, *right.shape) > SMALL:
        return unrolled_dot(left, right)
    # Four operations at any size, and quicker for one matrix. `one_kernel` can hold no `matmul`,
    # nor this sum for a whole block of runs.
    shape = (*left.shape, right.shape[1])
    terms = lax.broadcast_in_dim(left, shape, (0, 1)) * lax.broadcast_in_dim(right, shape, (1, 2))
    return lax.reduce_sum(terms, (1,))


def dot(*factors: Array) -> Array:
    """The product of matrices, taken from the right. The last factor may be a vector."""
    product = unrolled_dot if in_block() else _product
    return functools.reduce(lambda right, left: product(left, right), reversed(factors))


@traced_once
def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    if len(matrix) > _MEDIUM:
        return jnp.diagonal(matrix)
    # jnp.diagonal is a gather on some back ends, which does not fuse.
    return total(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0))


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


def reciprocal(value: Array, keep: Array) -> Array:
    """`1 / value` where `keep`, else 0, with a finite gradient in both cases."""
    return jnp.where(keep, 1 / jnp.where(keep, value, 1), 0)


def inverse_root(value: Array, keep: Array) -> Array:
    """`value ** -0.5` where `keep`, else 0, with a finite gradient in both cases."""
    return jnp.where(keep, 1 / jnp.sqrt(jnp.where(keep, value, 1)), 0)


def pad_rows(matrix: Array, rows: int) -> Array:
    """`matrix` with zeros below it, to make up `rows` rows."""
    return jnp.pad(matrix, ((0, rows - len(matrix)), (0, 0))) if rows > len(matrix) else matrix


def rank_tolerance(array: Array) -> float:
    return eps(array) ** (2 / 3)


def adds_rank(pivot: Any, scale: Any, tolerance: float) -> Any:
    """The rank rule: whether a column is more than a mix of those before it, and rounding error.

    `pivot` is the energy that is new in it, and `scale` that of the terms which were summed for it.
    Both are in the column's own units.
    """
    return (pivot > tolerance * scale) & (pivot > 0)


def _entry(array: Array, i: Array | int) -> Array:
    """`array[i]`, in fewer operations."""
    if isinstance(i, int):
        return lax.index_in_dim(array, i, keepdims=False)
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


@traced_once
def _eliminate(
    matrix: Array, right: Array, scale: Array, *, tolerance: float, read: _Read[Tree], unrolled: int
) -> Tree:
    """Gauss's elimination of a semidefinite matrix, skipping the columns that add no rank.

    Gives `read(the reduced row of right, pivot, kept)` for each column. Up to the size
    `unrolled` it is written out, and past that it is a loop.
    """

    def step(work: tuple[Array, Array], j: Array | int) -> tuple[tuple[Array, Array], Tree]:
        (matrix, right), row, result = work, _entry(work[0], j), _entry(work[1], j)
        pivot = _entry(row, j)
        keep = adds_rank(pivot, _entry(scale, j), tolerance)
        factor = (row * reciprocal(pivot, keep))[:, None]
        work = matrix - factor * row[None, :], right - factor * result[None, :]
        return work, read(result, pivot, keep)

    work, found = (matrix, right), []
    if len(matrix) > unrolled:
        return lax.scan(step, work, jnp.arange(len(matrix)))[1]
    for j in range(len(matrix)):
        work, part = step(work, j)
        found.append(part)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def _unit_row(row: Array, pivot: Array, keep: Array) -> tuple[Array, Array]:
    return row * inverse_root(pivot, keep), keep


def _whiten(matrix: Array, scale: Array, tolerance: float) -> tuple[Array, Array]:
    # Only what is written out vectorises over a block of runs.
    unrolled, right = SMALL if in_block() else _UNROLLED, identity(matrix)
    return _eliminate(matrix, right, scale, tolerance=tolerance, read=_unit_row, unrolled=unrolled)


def whiten(
    matrix: Float[Array, "n n"], scale: Float[Array, " n"] | None = None
) -> tuple[Float[Array, "n n"], Bool[Array, " n"]]:
    """The lower triangle W with `W matrix W' = diag(kept)`, for a semidefinite matrix.

    `W'W` is a generalized inverse, and the gradient is finite at any rank. `scale` is that of
    `adds_rank`, by default the diagonal.
    """
    return _whiten(matrix, diagonal(matrix) if scale is None else scale, rank_tolerance(matrix))


def _square(row: Array, pivot: Array, keep: Array) -> Array:
    return row[0] * (row[0] * reciprocal(pivot, keep))


def inverse_form(matrix: Array, vector: Array, scale: Float[Array, " n"]) -> Float[Array, ""]:
    """`|W vector|^2` for the W of `whiten`, with less work."""
    right, tolerance = vector[:, None], rank_tolerance(matrix)
    terms = _eliminate(matrix, right, scale, tolerance=tolerance, read=_square, unrolled=SMALL)
    return total(terms)


def whiten_definite(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """`whiten` for a matrix that should be positive definite, and whether it is."""
    scale, tolerance = diagonal(matrix), 4 * eps(matrix)
    if len(matrix) <= SMALL:
        W, kept = _whiten(matrix, scale, tolerance)
        return W, kept.all()
    W = _inverse_cholesky(matrix)
    return W, adds_rank(diagonal(W) ** -2, scale, tolerance).all()


def one_at_a_time(function: Callable[[Array], Array], matrix: Array) -> Array:
    """Under `vmap` on a CPU, loop over the matrices. Every LAPACK call must go through here.

    jaxlib splits a batch of LAPACK calls over its thread pool, and waits for them on a thread of
    that pool. If as many such calls run at once as there are threads, all wait for ever.
    """
    return (sequential_vmap(function) if on_cpu() else function)(matrix)


@jax.custom_jvp
def _inverse_cholesky(matrix: Array) -> Array:
    if on_cpu() and len(matrix) <= _MEDIUM:
        W, kept = _whiten(matrix, diagonal(matrix), 0.0)
        return jnp.where(kept.all(), W, jnp.nan)
    solve = functools.partial(solve_triangular, lower=True)
    return one_at_a_time(lambda x: solve(jnp.linalg.cholesky(x), identity(x)), matrix)


@_inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = _inverse_cholesky(*primals)
    change = dot(W, symmetric(*tangents), W.T)
    return W, -dot(jnp.tril(change) - identity(W) * change / 2, W)


def smallest_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of a positive definite matrix, however unlike its units: the inverse's largest is exact."""
    W = whiten(matrix)[0]
    inverse = dot(W.T, W)
    vector = one_at_a_time(lambda x: jnp.linalg.eigh(x)[1][:, -1], lax.stop_gradient(inverse))
    largest = total(vector * dot(inverse, vector))
    return reciprocal(largest, largest > 0)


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
    return (logs * jnp.exp2(-jnp.arange(squarings, dtype=matrix.dtype))).sum()


def triangle(log_scale: Array, mix: Array, deviation: Array) -> Float[Array, "n n"]:
    """The lower triangle T of `mix`, with each row in units of `deviation exp(log_scale)`.

    `T T'` and `T M T'` are valid covariances for any such free, unitless numbers.
    """
    return (jnp.exp(log_scale) * deviation)[:, None] * jnp.tril(mix)


def congruent(T: Float[Array, "*#rows n k"], M: Float[Array, "*#rows k k"]) -> Array:
    """`T M T'`, exactly symmetric. Either may vary with the row."""
    product = jnp.einsum("...ij,...jk,...lk->...il", T, M, T, precision="highest")
    return (product + product.mT) / 2


def last_true(
    holds: Callable[[Array], Array], low: Array, high: Array, tolerance: float
) -> tuple[Array, Array]:
    """Close bounds on where `holds` turns from True to False, by bisection, with no gradient.

    The function, often a whole filter, is traced once.
    """

    def is_wide(state: tuple[Array, Array, Array]) -> Array:
        low, high, steps = state
        return (high - low >= tolerance + 2 * eps(low) * jnp.abs(low + high)) & (steps < 80)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, steps = state
        middle = low + (high - low) / 2
        below = holds(middle)
        return jnp.where(below, middle, low), jnp.where(below, high, middle), steps + 1

    return lax.while_loop(is_wide, halve, (*lax.stop_gradient((low, high)), jnp.int32(0)))[:2]
