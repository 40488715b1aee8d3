"""Errors that the filter's own P leaves out, followed by a second Kalman filter.

Seen from its innovations, any filter is a plant with one noise e, of covariance Sigma:

    x[k+1] = A x + predictor e        y = C x + e

The Kalman filter of that plant has the covariance X = 0, and so changes nothing, until something
disturbs it: a gap that the filter bridges, a rejected reading, a held input, or a known fault whose
size is uncertain. P is never touched, so none of these can push H-infinity past its limits.

Known faults are further states g after those of the plant, with `g[k+1] = J g`. They add `Psi g`
to the plant's state and `Phi g` to its output.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linalg import dot, identity, pad_rows, symmetric
from .._core.types import Row
from .decouple import Split
from .riccati import Correction, Prediction, whitener


def full_C(row: Row) -> Float[Array, "p z"]:
    return jnp.hstack([row["C"], row["Phi"]]) if "J" in row else row["C"]


def full_A(row: Row) -> Float[Array, "z z"]:
    if "J" not in row:
        return row["A"]
    return jnp.block([[row["A"], row["Psi"]], [jnp.zeros_like(row["Psi"].T), row["J"]]])


def correct_excess(
    own: Correction,
    X: Float[Array, "z z"],
    row: Row,
    seen: Bool[Array, " p"],
    slack: Float[Array, " p"],
    input_std: Float[Array, " l"] | None,
    split: Split | None,
) -> Correction:
    """The update of both filters together. `slack` adds to the variance of each reading."""
    C, n = full_C(row), len(own.P)
    cross = dot(X, C.T)
    added = symmetric(dot(C, cross)) + identity(own.Sigma) * slack[None, :]
    if input_std is not None and "D" in row:
        added += dot(row["D"] * input_std[None, :] ** 2, row["D"].T)
    own_K, Sigma = pad_rows(own.K, len(X)), own.Sigma + added
    if split is None:
        W, root, regular = whitener(Sigma, seen)
        # K = (X C' + own.K own.Sigma) Sigma^-1, arranged to be exactly own.K if nothing is added.
        inverse = dot(W.T, W)
        inferred = jnp.where(seen[:, None], identity(W), dot(Sigma, inverse))
        K = dot(own_K, inferred) + dot(cross - dot(own_K, added), inverse)
    else:
        W, _, regular = whitener(symmetric(dot(split.T, Sigma, split.T.T)), seen & split.left)
        W, K = dot(W, split.T), pad_rows(split.K, len(X))
        root = dot(Sigma, W.T)
        K += dot(dot(cross + dot(own_K, own.Sigma), W.T) - dot(K, root), W)
    filtered = _joseph(X, identity(X) - dot(K, C), own_K - K, own.Sigma)[:n, :n]
    holds = (own.regular & regular, own.defined, own.bound_holds)
    return Correction(K, own.P + filtered, Sigma, W, root, seen, *holds)


def predict_excess(
    own: tuple[Correction, Prediction],
    both: Correction,
    X: Float[Array, "z z"],
    row: Row,
    slack: Float[Array, " p"],
    input_std: Float[Array, " l"] | None,
) -> Prediction:
    """The time update of both filters together. Its P is the next X."""
    Sigma, A, z = own[0].Sigma, full_A(row), len(X)
    shared = [] if own[1].coupling is None else [dot(own[1].coupling, Sigma)]
    if input_std is not None and "B" in row and "D" in row:
        shared.append(dot(row["B"] * input_std[None, :] ** 2, row["D"].T))
    coupling = pad_rows(dot(sum(shared[1:], shared[0]), both.W.T, both.W), z) if shared else None
    predictor = dot(A, both.K) if coupling is None else dot(A, both.K) + coupling
    F = A - dot(predictor, full_C(row))
    X = _joseph(X, F, pad_rows(own[1].predictor, z) - predictor, Sigma)
    X += dot(predictor * slack[None, :], predictor.T)
    if input_std is not None:
        effect = pad_rows(row["B"], z) if "B" in row else 0
        effect = (effect - dot(predictor, row["D"]) if "D" in row else effect) * input_std[None, :]
        X += dot(effect, effect.T)
    return Prediction(symmetric(X), coupling, predictor, F)


def _joseph(X: Array, transition: Array, lost: Array, Sigma: Array) -> Array:
    return dot(transition, X, transition.T) + dot(lost, Sigma, lost.T)
