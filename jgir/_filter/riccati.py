"""The gain and the covariance, one row on. A missing channel's column of every gain is zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linalg import dot, identity, symmetric, whiten, whiten_definite
from .._core.types import Row
from .filters import AbstractFilter, Update


class Correction(NamedTuple):
    """The measurement update: `x[k|k] = x + K innovation`, with covariance P."""

    K: Float[Array, "n p"]
    P: Float[Array, "n n"]
    Sigma: Float[Array, "p p"]
    W: Float[Array, "p p"]
    """The whitener: `W'W = Sigma^-1` over the channels seen. One used up has a row of zeros."""
    root: Float[Array, "p p"]
    """The inverse of W."""
    seen: Bool[Array, " p"]
    regular: Bool[Array, ""]
    defined: Bool[Array, ""]
    bound_holds: Bool[Array, ""]


class Prediction(NamedTuple):
    """The time update: `x[k+1] = A x[k|k] + B u + coupling innovation`, with covariance P."""

    P: Float[Array, "n n"]
    coupling: Float[Array, "n p"] | None
    """What the innovation says about w. None if N is."""
    predictor: Float[Array, "n p"]
    """`A K + coupling`."""
    F: Float[Array, "n n"]
    """`A - predictor C`, which moves the estimation error: `A (I - K C)` of (30) if N is None."""


class Gains(NamedTuple):
    """What one row does to the data. The fields are those of `Correction` and `Prediction`."""

    K: Float[Array, "z p"]
    W: Float[Array, "p p"]
    root: Float[Array, "p p"]
    seen: Bool[Array, " p"]
    """The channels that are seen, or whose last reading stands in."""
    coupling: Float[Array, "z p"] | None
    predictor: Float[Array, "z p"]
    F: Float[Array, "z z"]
    H: Float[Array, "p z"]
    Sigma: Float[Array, "p p"]
    P: Float[Array, "n n"]
    shown: Bool[Array, " m"] | None = None
    """With unknown inputs and a fault, the entries of it that they do not hide in this row."""


def whitener(Sigma: Array, seen: Bool[Array, " p"]) -> tuple[Array, Array, Bool[Array, ""]]:
    """W and its inverse over the channels seen, and whether Sigma is regular there."""
    both = seen[:, None] & seen[None, :]
    present = jnp.where(both, Sigma, identity(Sigma))
    W, regular = whiten_definite(present)
    W = jnp.where(both, W, 0)
    return W, dot(present, W.T), regular


def present_sensors(row: Row, seen: Bool[Array, " p"]) -> tuple[Array, Array]:
    """C and R, in which a missing channel sees nothing and is independent of the others."""
    R = jnp.where(seen[:, None] & seen[None, :], row["R"], identity(row["R"]))
    return jnp.where(seen[:, None], row["C"], 0), R


def correct(filter: AbstractFilter, P: Array, row: Row, seen: Bool[Array, " p"]) -> Correction:
    """Kalman's update, and then the filter's own in its place."""
    CP = dot(row["C"], P)
    Sigma = symmetric(dot(CP, row["C"].T) + row["R"])  # (34)
    W, root, regular = whitener(Sigma, seen)
    K = dot(dot(W, CP).T, W)  # (13)
    C, R = present_sensors(row, seen)
    # (12) in Joseph's form, which keeps P positive when a large P0 meets float32.
    J = identity(P) - dot(K, C)
    kalman = Update(K, dot(J, P, J.T) + dot(K, R, K.T))
    update = filter.update(P, kalman, row | {"C": C, "R": R})  # (18), (19)
    K = jnp.where(seen[None, :], update.K, 0)
    holds = jnp.asarray(update.defined), jnp.asarray(update.bound_holds)
    return Correction(K, update.P, Sigma, W, root, seen, regular, *holds)


def predict(correction: Correction, row: Row) -> Prediction:
    A, Q, K, coupling = row["A"], row["Q"], correction.K, None
    C, R = present_sensors(row, correction.seen)
    predictor = dot(A, K)
    if "N" in row:
        # The part of w that v explains moves into the dynamics: A - N R^-1 C.
        V = whiten(R)[0]
        NV = dot(jnp.where(correction.seen[None, :], row["N"], 0), V.T)
        explained = dot(NV, V)
        A, Q = A - dot(explained, C), Q - dot(NV, NV.T)
        coupling = explained - dot(explained, C, K)
        predictor += coupling
    P = symmetric(dot(A, correction.P, A.T) + Q)  # (21)
    return Prediction(P, coupling, predictor, row["A"] - dot(predictor, C))
