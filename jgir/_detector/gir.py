"""The generalized innovation ratio for one candidate onset.

Everything here is whitened, so Sigma does not appear: G stands for `Sigma^-1/2 G`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._filter.recursion import Gains
from .._linalg import (
    SMALL,
    diagonal,
    dot,
    eps,
    identity,
    inverse_root,
    rank_tolerance,
    total,
    whiten,
)
from .._types import Row


class Response(NamedTuple):
    """How one row carries a fault into the innovations.

    G[k] = H Gamma[k] + direct f          Gamma[k+1] = F Gamma[k] + drive f
    """

    F: Float[Array, "n n"]
    H: Float[Array, "p n"]
    drive: Float[Array, "n m"]
    direct: Float[Array, "p m"]


class Signature(NamedTuple):
    """The part of a candidate that does not depend on the data."""

    Gamma: Float[Array, "n m"]
    E: Float[Array, "m m"]
    gross: Float[Array, " m"]
    """What E's diagonal would be if no terms cancelled: the scale of its rounding error."""


class Size(NamedTuple):
    theta: Float[Array, " m"]
    covariance: Float[Array, "m m"]
    identifiable: Bool[Array, " m"]


def response(gains: Gains, row: Row) -> Response:
    drive = row["Psi"] - dot(gains.predictor, row["Phi"])
    return Response(gains.F, dot(gains.W, row["C"]), drive, dot(gains.W, row["Phi"]))


def new_signature(n: int, m: int, dtype: Any, *candidates: int) -> Signature:
    """A signature at its onset, or many with `candidates` as their last axes."""
    return Signature(*(jnp.zeros((*shape, *candidates), dtype) for shape in ((n, m), (m, m), (m,))))


def advance_signature(
    signature: Signature, row: Response, f: Float[Array, ""]
) -> tuple[Signature, Float[Array, "p m"]]:
    """The signature after one more row, with `E += G'G`, and that row's G."""
    Gamma = signature.Gamma
    G = dot(row.H, Gamma) + row.direct * f
    gross = signature.gross + lax.stop_gradient(total(total(row.H**2)[:, None] * Gamma**2))
    return Signature(dot(row.F, Gamma) + row.drive * f, signature.E + dot(G.T, G), gross), G


def _floor(E: Array, gross: Array) -> Array:
    return rank_tolerance(E) * diagonal(E) + (256 * eps(E)) ** 2 * gross


def factor(E: Float[Array, "m m"], gross: Float[Array, " m"]) -> tuple[Array, Bool[Array, " m"]]:
    """The lower triangle U with `h = |U d|^2`, and which of its rows count towards E's rank."""
    return whiten(E, _floor(E, gross))


def ratio(E: Float[Array, "m m"], gross: Float[Array, " m"], d: Float[Array, " m"]) -> Array:
    """`h = d' pinv(E) d`."""
    if len(d) <= SMALL:
        return total(dot(factor(E, gross)[0], d) ** 2)
    # LAPACK cannot skip a pivot. d lies in the range of E, so a shift of the size of E's
    # rounding error makes it definite and changes h no more than that error does.
    scale = inverse_root(diagonal(E), diagonal(E) > _floor(E, gross))
    shifted = E * scale[:, None] * scale[None, :] + 16 * len(d) * eps(E) * identity(E)
    return total(solve_triangular(jnp.linalg.cholesky(shifted), scale * d, lower=True) ** 2)


def size(E: Float[Array, "m m"], gross: Float[Array, " m"], d: Float[Array, " m"]) -> Size:
    """`theta = pinv(E) d`, `pinv(E)`, and which entries of theta the data determine."""
    U, kept = factor(E, gross)
    # The columns of `null` span what no sensor has seen. They are exactly 0 at full rank.
    null = jnp.where(kept[None, :], 0, identity(E) - dot(U.T, U, E))
    basis = dot(whiten(dot(null.T, null))[0], null.T)
    root = U - dot(U, basis.T, basis)
    energy = diagonal(E)
    seen = energy > _floor(E, gross)
    mixed = null**2 * energy[:, None] > eps(E) ** 0.5 * energy[None, :]
    return Size(dot(root.T, U, d), dot(root.T, root), kept & ~(mixed & seen[None, :]).any(axis=1))


def tie_weight(age: Any, dtype: Any) -> Any:
    """A factor on h, just under 1, that makes the latest onset win a tie within rounding."""
    step = 2.0**-33 if dtype == jnp.float64 else 2.0**-20
    return 1 - step * age.astype(dtype)
