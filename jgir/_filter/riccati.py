"""The gain and the covariance, one row on. A missing channel's column of every gain is zero.

Known faults are further states g after those of the plant, with `g[k+1] = J g`. They add `Psi g`
to the plant's state and `Phi g` to its output.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._core.checks import as_finite, as_scalar, check_covariance
from .._core.errors import FilterError
from .._core.hooks import is_traced
from .._core.linalg import dot, identity, pad_rows, symmetric, whiten, whiten_definite, widest
from .._core.types import Numbers, Row
from .filters import AbstractFilter, Update


class Gains(NamedTuple):
    """What one row does to the data. Before `predict`, they are for a plant with A = I.

    x[k|k] = x + K innovation        x[k+1] = A x[k|k] + B u + coupling innovation
    """

    K: Float[Array, "z p"]
    P: Float[Array, "n n"]
    """The covariance of `x[k|k]`."""
    Sigma: Float[Array, "p p"]
    W: Float[Array, "p p"]
    """The whitener: `W'W = Sigma^-1` over the channels seen. One used up has a row of zeros."""
    root: Float[Array, "p p"]
    """The inverse of W."""
    seen: Bool[Array, " p"]
    """The channels that are seen, or whose last reading stands in."""
    regular: Bool[Array, ""]
    defined: Bool[Array, ""]
    bound_holds: Bool[Array, ""]
    H: Float[Array, "p z"]
    predictor: Float[Array, "z p"]
    """`A K + coupling`."""
    F: Float[Array, "z z"]
    """`A - predictor C`, which moves the estimation error: `A (I - K C)` of (30) if N is None."""
    coupling: Float[Array, "z p"] | None = None
    """What the innovation says about w. None if N is."""
    shown: Bool[Array, " m"] | None = None
    """With unknown inputs and a fault, the entries of it that they do not hide in this row."""


Finished = tuple[Gains, Array | None, Array | bool]
"""Gains, the directions in which the next error is arbitrary, and whether rounding swamps it."""


def full_C(row: Row) -> Float[Array, "p z"]:
    return jnp.hstack([row["C"], row["Phi"]]) if "J" in row else row["C"]


def full_A(row: Row) -> Float[Array, "z z"]:
    if "J" not in row:
        return row["A"]
    return jnp.block([[row["A"], row["Psi"]], [jnp.zeros_like(row["Psi"].T), row["J"]]])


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


class UpdateStrategy:
    """How a row's readings correct the estimate, where every one of them may be tested."""

    def correct(self, filter: AbstractFilter, P: Array, row: Row, seen: Array) -> Gains:
        """Kalman's update, and then the filter's own in its place."""
        CP = dot(row["C"], P)
        Sigma = symmetric(dot(CP, row["C"].T) + row["R"])  # (34)
        W, root, regular = whitener(Sigma, seen)
        K = dot(dot(W, CP).T, W)  # (13)
        C, R = present_sensors(row, seen)
        F = identity(P) - dot(K, C)
        kalman = Update(K, joseph(P, F, K, R))  # (12)
        update = filter.update(P, kalman, row | {"C": C, "R": R})  # (18), (19)
        K = jnp.where(seen[None, :], update.K, 0)
        holds = jnp.asarray(update.defined), jnp.asarray(update.bound_holds)
        return Gains(K, update.P, Sigma, W, root, seen, regular, *holds, dot(W, full_C(row)), K, F)

    def joint(self, own: Gains, added: Array, cross: Array, seen: Array) -> Gains:
        """`own` with the gain and whitener for both filters, given an extra covariance X.

        `cross` is `X C'`, and `added` is what X and the extra noise add to the filter's own Sigma.
        """
        Sigma, own_K = own.Sigma + added, pad_rows(own.K, len(cross))
        W, root, regular = whitener(Sigma, seen)
        # K = (X C' + own.K own.Sigma) Sigma^-1, arranged to be exactly own.K if nothing is added.
        inverse = dot(W.T, W)
        inferred = jnp.where(seen[:, None], identity(W), dot(Sigma, inverse))
        K = dot(own_K, inferred) + dot(cross - dot(own_K, added), inverse)
        return own._replace(K=K, Sigma=Sigma, W=W, root=root, regular=own.regular & regular)

    def finish(self, gains: Gains, row: Row, seen: Array, Ps: tuple[Array, Array]) -> Finished:
        """The last word on the gains. `Ps` are the filter's own P before and after the update."""
        return gains, None, False

    def has_settled(self, row: Row) -> Array | bool:
        """Whether the next row would be corrected in the same way."""
        return True


def joseph(P: Array, transition: Array, gain: Array, noise: Array) -> Array:
    """The next P in Joseph's form, which keeps it positive when a large P0 meets float32."""
    return dot(transition, P, transition.T) + dot(gain, noise, gain.T)


def predict(gains: Gains, row: Row) -> tuple[Float[Array, "n n"], Gains]:
    """The time update: the next row's P, and the gains in full."""
    A, Q, K, coupling = row["A"], row["Q"], gains.K, None
    C, R = present_sensors(row, gains.seen)
    predictor = dot(A, K)
    if "N" in row:
        # The part of w that v explains moves into the dynamics: A - N R^-1 C.
        V = whiten(R)[0]
        NV = dot(jnp.where(gains.seen[None, :], row["N"], 0), V.T)
        explained = dot(NV, V)
        A, Q = A - dot(explained, C), Q - dot(NV, NV.T)
        coupling = explained - dot(explained, C, K)
        predictor += coupling
    P = symmetric(dot(A, gains.P, A.T) + Q)  # (21)
    return P, gains._replace(coupling=coupling, predictor=predictor, F=row["A"] - dot(predictor, C))


def regression_update(
    x: Numbers,
    P: Numbers,
    y: Numbers,
    *,
    C: Numbers,
    R: Numbers,
    alpha: Numbers = 0.0,
    S: Numbers | None = None,
    L: Numbers | None = None,
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """`x[k|k]` and `P[k|k]` as one weighted least-squares fit, (22) to (25).

        m = [x; L x; y]      H = [I; L; C]      W = blockdiag(P, -S^-1 / alpha, R)
        P[k|k] = (H'W^-1 H)^-1                  x[k|k] = P[k|k] H'W^-1 m

    x and P are the prediction, and y is the row's output less `D u`. This form inverts P and R,
    so they must be positive definite and y complete; `run_filter` needs neither. If the update
    is undefined it raises `FilterError`, or gives NaN under `jit` and `vmap`.
    """
    x, y = as_finite("x", x, ("n",)), as_finite("y", y, ("p",))
    n, p = len(x), len(y)
    P, C, R = as_finite("P", P, (n, n)), as_finite("C", C, (p, n)), as_finite("R", R, (p, p))
    L = as_finite("L", np.eye(n) if L is None else L, ("q", n))
    S = as_finite("S", np.eye(len(L)) if S is None else S, (len(L), len(L)))
    check_covariance("P", P, definite=True)
    check_covariance("R", R, definite=True)
    check_covariance("S", S)
    given, dtype = (x, P, y, C, R, as_scalar("alpha", alpha), S, L), widest(x, P, y, C, R)
    x, P, y, C, R, alpha, S, L = (jnp.asarray(array, dtype) for array in given)
    H, (U, _), (V, _) = jnp.concatenate([identity(P), L, C]), whiten_definite(P), whiten_definite(R)
    weight = block_diag(dot(U.T, U), -alpha * S, dot(V.T, V))
    root, defined = whiten_definite(dot(H.T, weight, H))
    if not is_traced(defined) and not defined:
        raise FilterError("the update is undefined: H'W^-1 H is not positive definite. Lower alpha")
    updated = jnp.where(defined, dot(root.T, root), jnp.nan)
    return dot(updated, H.T, weight, jnp.concatenate([x, dot(L, x), y])), updated
