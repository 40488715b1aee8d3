"""Errors that the filter's own P leaves out, followed by a second Kalman filter.

Seen from its innovations, any filter is a plant with one noise e, of covariance Sigma:

    x[k+1] = A x + predictor e        y = C x + e

The Kalman filter of that plant has the covariance X = 0, and so changes nothing, until something
disturbs it: a gap that the filter bridges, a rejected reading, a held input, or a known fault whose
size is uncertain. P is never touched, so none of these can push H-infinity past its limits.

Known faults are further states g after those of the plant, with `g[k+1] = J g`. They add `Psi g`
to the plant's state and `Phi g` to its output.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linalg import dot, identity, pad_rows, symmetric
from .._core.types import Row
from .filters import AbstractFilter
from .riccati import Correction, Gains, Prediction, correct, whitener


def full_C(row: Row) -> Float[Array, "p z"]:
    return jnp.hstack([row["C"], row["Phi"]]) if "J" in row else row["C"]


def full_A(row: Row) -> Float[Array, "z z"]:
    if "J" not in row:
        return row["A"]
    return jnp.block([[row["A"], row["Psi"]], [jnp.zeros_like(row["Psi"].T), row["J"]]])


class ExtraNoise(NamedTuple):
    """What a row adds to the noise that the filter's own recursion expects."""

    variance: Float[Array, " p"]
    """Of each reading."""
    input_std: Float[Array, " l"] | None


class Uncorrected(NamedTuple):
    """The error before a row's update, with the extra covariance X."""

    Sigma: Float[Array, "p p"]
    added: Float[Array, "p p"]
    """What X and the extra noise add to the filter's own Sigma."""
    cross: Float[Array, "z p"]
    """`X C'`."""


class UpdateStrategy:
    """How a row's readings correct the estimate, where every one of them may be tested."""

    def correct(self, filter: AbstractFilter, P: Array, row: Row, seen: Array) -> Correction:
        """The filter's own update."""
        return correct(filter, P, row, seen)

    def joint_gain(
        self, own: Correction, prior: Uncorrected, seen: Bool[Array, " p"]
    ) -> tuple[Float[Array, "z p"], Array, Array, Bool[Array, ""]]:
        """K for both filters together, and what `whitener` gives."""
        own_K = pad_rows(own.K, len(prior.cross))
        W, root, regular = whitener(prior.Sigma, seen)
        # K = (X C' + own.K own.Sigma) Sigma^-1, arranged to be exactly own.K if nothing is added.
        inverse = dot(W.T, W)
        inferred = jnp.where(seen[:, None], identity(W), dot(prior.Sigma, inverse))
        K = dot(own_K, inferred) + dot(prior.cross - dot(own_K, prior.added), inverse)
        return K, W, root, regular

    def finish(self, gains: Gains, row: Row, seen: Bool[Array, " p"]) -> tuple[Gains, Array | None]:
        """The last word on the gains, and the directions in which the next error is arbitrary."""
        return gains, None

    def loses_digits(
        self, gains: Gains, P: Array, own: Correction, row: Row, seen: Array
    ) -> Array | bool:
        """Whether rounding error swamps the innovations. P is that before the update."""
        return False

    def has_settled(self, row: Row) -> Array | bool:
        """Whether the next row would be corrected in the same way."""
        return True


def correct_extra(
    strategy: UpdateStrategy,
    own: Correction,
    X: Float[Array, "z z"],
    row: Row,
    seen: Bool[Array, " p"],
    noise: ExtraNoise,
) -> Correction:
    """The update of both filters together."""
    C, n = full_C(row), len(own.P)
    cross = dot(X, C.T)
    added = symmetric(dot(C, cross)) + identity(own.Sigma) * noise.variance[None, :]
    if noise.input_std is not None and "D" in row:
        added += dot(row["D"] * noise.input_std[None, :] ** 2, row["D"].T)
    prior = Uncorrected(own.Sigma + added, added, cross)
    K, W, root, regular = strategy.joint_gain(own, prior, seen)
    lost = pad_rows(own.K, len(X)) - K
    filtered = _joseph(X, identity(X) - dot(K, C), lost, own.Sigma)[:n, :n]
    holds = (own.regular & regular, own.defined, own.bound_holds)
    return Correction(K, own.P + filtered, prior.Sigma, W, root, seen, *holds)


def predict_extra(
    own: tuple[Correction, Prediction],
    both: Correction,
    X: Float[Array, "z z"],
    row: Row,
    noise: ExtraNoise,
) -> Prediction:
    """The time update of both filters together. Its P is the next X."""
    Sigma, A, z, input_std = own[0].Sigma, full_A(row), len(X), noise.input_std
    shared = [] if own[1].coupling is None else [dot(own[1].coupling, Sigma)]
    if input_std is not None and "B" in row and "D" in row:
        shared.append(dot(row["B"] * input_std[None, :] ** 2, row["D"].T))
    coupling = pad_rows(dot(sum(shared[1:], shared[0]), both.W.T, both.W), z) if shared else None
    predictor = dot(A, both.K) if coupling is None else dot(A, both.K) + coupling
    F = A - dot(predictor, full_C(row))
    X = _joseph(X, F, pad_rows(own[1].predictor, z) - predictor, Sigma)
    X += dot(predictor * noise.variance[None, :], predictor.T)
    if input_std is not None:
        effect = pad_rows(row["B"], z) if "B" in row else 0
        effect = (effect - dot(predictor, row["D"]) if "D" in row else effect) * input_std[None, :]
        X += dot(effect, effect.T)
    return Prediction(symmetric(X), coupling, predictor, F)


def _joseph(X: Array, transition: Array, lost: Array, Sigma: Array) -> Array:
    return dot(transition, X, transition.T) + dot(lost, Sigma, lost.T)
