"""Unknown inputs: the geometry that keeps them out of the innovations.

The filter's error is a part of covariance P, plus any multiple of the `free` directions U. Each
row, the sensors split into what sees those and what does not:

    T C U = 0           the readings that are left to test
    K C U z = U z       the others are used up to correct the estimate, but for what they miss

What they miss moves on through A and stays free, beside the new input. This is the exact diffuse
filter (Koopman 1997) with a diffuse part in every row. Whatever cancels is set to exactly 0, since
a ratio such as h would take its rounding error for a signal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.errors import InputError
from .._core.linalg import (
    diagonal,
    dot,
    eps,
    identity,
    inverse_root,
    pad_rows,
    rank_tolerance,
    reciprocal,
    symmetric,
    total,
    whiten,
)
from .._core.types import Row
from .._plant.parameters import changed_by
from .filters import AbstractFilter
from .riccati import (
    Finished,
    Gains,
    UpdateStrategy,
    full_A,
    full_C,
    joseph,
    present_sensors,
    whitener,
)

_MOST_ROUNDING = 0.1
"""As a share of an innovation's variance."""


@jax.custom_jvp
def flush(value: Array, terms: Array) -> Array:
    """`value`, or 0 where it is only the rounding error of `terms`, its parts' summed sizes."""
    return jnp.where(jnp.abs(value) < rank_tolerance(value) * terms, 0, value)


# An entry that cancels here need not do so nearby.
flush.defjvp(lambda primals, tangents: (flush(*primals), tangents[0]))


def net(
    left: Array, right: Array, added: Array | None = None, dot: Callable[..., Array] = dot
) -> Array:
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


def _split_sensors(free: Float[Array, "n n"], row: Row, seen: Bool[Array, " p"]) -> Split:
    C, variance = row["C"], lax.stop_gradient(diagonal(row["R"]))
    p, n = C.shape
    work = jnp.block([[net(C, free), identity(C)], [free, jnp.zeros_like(C.T)]])
    # The sensor that sees a direction best, for its noise, is the one to use up.
    weight = jnp.where(variance > 0, inverse_root(variance, variance > 0), 1)
    work = _eliminate(work, n, jnp.where(seen, weight, 0))[0]
    T = work[:p, n:]
    return Split(T, -work[p:, n:], diagonal(T) != 0, work[p:, :n])


def _advance_free(missed: Float[Array, "n n"], row: Row) -> tuple[Array, Float[Array, "n n"]]:
    """The next row's free directions, and a projection along them."""
    n, count = len(missed), len(missed) + row["unknown"].shape[1]
    work = jnp.hstack([row["unknown"], net(row["A"], missed), identity(missed)])
    work, columns = _eliminate(work, count, jnp.ones(n, work.dtype))
    # At most n are independent, and they close ranks.
    kept, before = (columns != 0).any(axis=1), jnp.tri(count, k=-1, dtype=jnp.int32)
    place = total((before * kept[None, :].astype(jnp.int32)).T)
    moves = kept[:, None] & (place[:, None] == jnp.arange(n, dtype=place.dtype)[None, :])
    return dot(columns.T, moves.astype(work.dtype)), work[:, count:]


def has_unknown_inputs(matrices: Row) -> bool:
    return "unknown" in matrices


def prepared(matrices: Row) -> Row:
    """A whole log's matrices, ready for a model that has unknown inputs."""
    exact = ("A", "C", "Psi", "Phi") if has_unknown_inputs(matrices) else ()
    return {x: with_exact_zeros(M) if x in exact else M for x, M in matrices.items()}


def start_free(matrices: Row, filters: int) -> Float[Array, "filters n n"] | None:
    """The free directions before row 0."""
    if not has_unknown_inputs(matrices):
        return None
    n, q = matrices["unknown"].shape
    return jnp.stack([jnp.pad(matrices["unknown"], ((0, 0), (0, n - q)))] * filters)


class Decoupled(UpdateStrategy):
    """The update beside unknown inputs: the filter's own split, then any extra covariance's."""

    def __init__(self, free: Float[Array, "filters n n"], row: Row, *seen: Array) -> None:
        if {"A", "C"} & set(changed_by(row)):
            raise InputError(
                "a fault in A or C acts through the state, which an unknown input moves, so the "
                "statistic cannot be free of that input. Describe the fault by state= or sensor="
            )
        self.free = free
        self.splits = [_split_sensors(U, row, mask) for U, mask in zip(free, seen, strict=False)]

    def correct(self, filter: AbstractFilter, P: Array, row: Row, seen: Array) -> Gains:
        """Use up the readings that see an unknown input, and give the filter the rest."""
        split, (C, R) = self.splits[0], present_sensors(row, seen)
        left = seen & split.left
        T = jnp.where(left[:, None], split.T, 0)
        rest = {"C": net(T, C), "R": symmetric(dot(T, R, T.T))}
        # Of all the gains that remove the input, the one whose noise is independent of the rest.
        V = dot(whiten(rest["R"])[0], T)
        K = split.K - dot(dot(split.K, R, V.T), V)
        without_input = symmetric(joseph(P, identity(P) - dot(K, C), K, R))
        inner = super().correct(filter, without_input, row | rest, left)
        Sigma, W = symmetric(dot(row["C"], P, row["C"].T) + row["R"]), dot(inner.W, T)
        K = jnp.where(seen[None, :], K + dot(inner.K, T), 0)
        return inner._replace(K=K, Sigma=Sigma, W=W, root=dot(Sigma, W.T), seen=seen)

    def joint(self, own: Gains, added: Array, cross: Array, seen: Array) -> Gains:
        (T, K, left, _), Sigma, z = self.splits[-1], own.Sigma + added, len(cross)
        W, _, regular = whitener(symmetric(dot(T, Sigma, T.T)), seen & left)
        W, K = dot(W, T), pad_rows(K, z)
        root = dot(Sigma, W.T)
        K += dot(dot(cross + dot(pad_rows(own.K, z), own.Sigma), W.T) - dot(K, root), W)
        return own._replace(K=K, Sigma=Sigma, W=W, root=root, regular=own.regular & regular)

    def finish(self, gains: Gains, row: Row, seen: Array, Ps: tuple[Array, Array]) -> Finished:
        free, projections = zip(*(_advance_free(x.missed, row) for x in self.splits), strict=True)
        n, shown = len(row["A"]), None
        H = jnp.where(seen[:, None], net(gains.W, full_C(row)), 0)
        F = net(-gains.predictor, full_C(row), full_A(row))
        # No later innovation shows a free direction, so a fault's trace can leave it out.
        F = jnp.vstack([net(projections[-1], F[:n]), F[n:]])
        if "Psi" in row:
            # Which entries of the fault do something in this row that no unknown input could.
            split, Phi = self.splits[-1], jnp.where(seen[:, None], row["Phi"], 0)
            now = seen[:, None] & (net(split.T, Phi) != 0)
            later = net(projections[-1], net(-row["A"], net(split.K, Phi), row["Psi"])) != 0
            shown = now.any(axis=0) | later.any(axis=0)
        if shown is not None and "J" in row:
            mask = jnp.pad(shown, (n, 0), constant_values=True)[None, :]
            F, H = jnp.where(mask, F, jnp.pad(row["J"], (n, 0))), jnp.where(mask, H, 0)
        # An unstable zero can use up the digits before the probe of `covariance.py` is sure of it.
        spread = jnp.sqrt(jnp.abs(diagonal(Ps[0])) + jnp.abs(diagonal(Ps[1])))
        terms = jnp.where(seen, dot(jnp.abs(gains.W), jnp.abs(row["C"]), spread), 0)
        swamped = (eps(F) * terms**2 > _MOST_ROUNDING).any()
        return gains._replace(F=F, H=H, shown=shown), jnp.stack(free), swamped

    def has_settled(self, row: Row) -> Array:
        """Just after a gap, the split is not the one that lasts."""
        following = _advance_free(self.splits[0].missed, row)[0]
        return (jnp.abs(following - self.free[0]) <= eps(following) ** 0.5).all()


def strategy_for(free: Array | None, row: Row, *seen: Array) -> UpdateStrategy:
    """The one place that chooses. `seen` has a mask for each of the filters in `free`."""
    return UpdateStrategy() if free is None else Decoupled(free, row, *seen)
