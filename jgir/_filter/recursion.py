"""One row of the filter, in two halves.

The covariance half depends on the log only through which channels are missing, so runs can share
it. The mean half is the only part that sees the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg import diagonal, dot, identity, symmetric, whiten, whiten_definite
from .._model import Model
from .._types import Row
from .kinds import AbstractFilter, Robust, Update
from .stability import Probe, advance_probe, settled_unstable, start_probe
from .status import Status, healthy, record, record_bound

_LONG_AGO = 2**30


class Gains(NamedTuple):
    """What one row does to the data. The columns for missing channels are zero."""

    K: Float[Array, "n p"]
    predictor: Float[Array, "n p"]
    """`x[k+1] = A x + B u + predictor innovation`; it is `A K` when N = 0."""
    F: Float[Array, "n n"]
    """`A - predictor C`, which moves the estimation error."""
    W: Float[Array, "p p"]
    """The whitener: `W'W = Sigma^-1` over the channels present."""
    root: Float[Array, "p p"]
    """The inverse of W."""
    Sigma: Float[Array, "p p"]


class Riccati(NamedTuple):
    """One step of the covariance recursion."""

    gains: Gains
    filtered: Float[Array, "n n"]
    following: Float[Array, "n n"]
    change: Float[Array, ""]
    """The largest change in P, relative to its own scale."""
    regular: Bool[Array, ""]
    defined: Bool[Array, ""]
    bound_holds: Bool[Array, ""]


class Spread(NamedTuple):
    """The state of the covariance half before row `row`."""

    row: Int[Array, ""]
    P: Float[Array, "n n"]
    since_gap: Int[Array, ""]
    probe: Probe
    status: Status


class Mean(NamedTuple):
    """The state of the mean half. `clipped` counts each channel's outliers in a row."""

    x: Float[Array, " n"]
    clipped: Int[Array, " p"]


class Innovation(NamedTuple):
    """Zero for missing channels. `used` and `white` are after any clipping."""

    raw: Float[Array, " p"]
    used: Float[Array, " p"]
    white: Float[Array, " p"]


def start_spread(model: Model) -> Spread:
    return Spread(jnp.int32(0), model.P0, jnp.int32(_LONG_AGO), start_probe(model.x0), healthy())


def start_mean(model: Model) -> Mean:
    return Mean(model.x0, jnp.zeros(model.outputs, jnp.int32))


def rows_since_gap(spread: Spread, seen: Bool[Array, " p"]) -> Int[Array, ""]:
    return jnp.where(seen.all(), jnp.minimum(spread.since_gap + 1, _LONG_AGO), 0)


def riccati(
    filter: AbstractFilter, P: Array, row: Row, seen: Bool[Array, " p"], since_gap: Array
) -> Riccati:
    """`Sigma = C P C' + R`, the filter's update, and `P[k+1] = A P[k|k] A' + Q`."""
    A, Q = row["A"], row["Q"]
    both = seen[:, None] & seen[None, :]
    CP = dot(row["C"], P)
    Sigma = symmetric(dot(CP, row["C"].T) + row["R"])
    # A missing channel becomes one that sees nothing and is independent of the others.
    C = jnp.where(seen[:, None], row["C"], 0)
    R = jnp.where(both, row["R"], identity(Sigma))
    present = jnp.where(both, Sigma, identity(Sigma))
    W, regular = whiten_definite(present)
    W = jnp.where(both, W, 0)
    K = dot(dot(W, CP).T, W)
    # Joseph's form keeps P positive when a large P0 meets float32.
    J = identity(P) - dot(K, C)
    kalman = Update(K, dot(J, P, J.T) + dot(K, R, K.T))
    update = filter.update(P, kalman, row | {"C": C, "R": R, "since_gap": since_gap})
    K = jnp.where(seen[None, :], update.K, 0)
    if "N" in row:
        # The part of w that v explains moves into the dynamics: A - N R^-1 C.
        V = whiten(R)[0]
        NV = dot(jnp.where(seen[None, :], row["N"], 0), V.T)
        explained = dot(NV, V)
        A, Q = A - dot(explained, C), Q - dot(NV, NV.T)
        predictor = dot(A, K) + explained
    else:
        predictor = dot(A, K)
    following = symmetric(dot(A, update.P, A.T) + Q)
    # P is part of the scale, or a variance that drops to zero would count as no change.
    scale = lax.stop_gradient(jnp.sqrt(jnp.abs(diagonal(jnp.maximum(following, P) + row["Q"]))))
    scale = jnp.where(scale > 0, 1 / scale, 0)
    return Riccati(
        gains=Gains(K, predictor, row["A"] - dot(predictor, C), W, dot(present, W.T), Sigma),
        filtered=update.P,
        following=following,
        change=(jnp.abs(lax.stop_gradient(following - P)) * scale[:, None] * scale[None, :]).max(),
        regular=regular,
        defined=jnp.asarray(update.defined),
        bound_holds=jnp.asarray(update.bound_holds),
    )


def accept(spread: Spread, step: Riccati, row: Row, seen: Bool[Array, " p"]) -> Spread:
    """Move on by `step`, noting any failure."""
    k, status = spread.row, spread.status
    since_gap = rows_since_gap(spread, seen)
    blind = ~(seen[:, None] & (row["C"] != 0)).any()
    F, variance = lax.stop_gradient((step.gains.F, diagonal(step.following)))
    probe, unstable = advance_probe(spread.probe, F, variance, blind, since_gap)
    status = record(status, ~jnp.isfinite(step.gains.Sigma).all(), Status.NOT_FINITE, k)
    status = record(status, ~step.regular, Status.SINGULAR, k)
    status = record(status, ~step.defined, Status.UNDEFINED, k)
    status = record(status, unstable, Status.UNSTABLE, k)
    status = record_bound(status, step.bound_holds, k)
    return Spread(k + 1, step.following, since_gap, probe, status)


def advance_spread(
    filter: AbstractFilter, spread: Spread, row: Row, seen: Bool[Array, " p"]
) -> tuple[Spread, Riccati]:
    step = riccati(filter, spread.P, row, seen, rows_since_gap(spread, seen))
    return accept(spread, step, row, seen), step


def final_status(filter: AbstractFilter, spread: Spread, row: Row) -> Status:
    """The status of a constant model's run, with the exact test of the gain that it has reached.

    This catches growth that is too slow for the probe to be sure of within the log.
    """
    seen = jnp.ones(len(row["C"]), bool)
    step = lax.stop_gradient(riccati(filter, spread.P, row, seen, jnp.int32(_LONG_AGO)))
    unstable = spread.status.ok & step.defined & settled_unstable(step.gains.F, step.change)
    began = jnp.maximum(spread.row - 1 - spread.probe.streak, 0)
    return record(spread.status, unstable, Status.UNSTABLE, began)


def innovate(x: Array, row: Row, seen: Array, y: Array, u: Array | None) -> Float[Array, " p"]:
    """`y - C x - D u`, and 0 for missing channels."""
    predicted = dot(row["C"], x)
    if u is not None and "D" in row:
        predicted += dot(row["D"], u)
    return jnp.where(seen, y - predicted, 0)


def predict(x: Array, gains: Gains, row: Row, innovation: Array, u: Array | None) -> Array:
    following = dot(row["A"], x) + dot(gains.predictor, innovation)
    return following + dot(row["B"], u) if u is not None and "B" in row else following


def clip_outliers(filter: Robust, white: Array, clipped: Array, seen: Array) -> tuple[Array, Array]:
    """The whitened innovation after clipping, and each channel's new count of outliers in a row."""
    limit = filter.clip.astype(white.dtype)
    clipped = jnp.where(jnp.abs(white) > limit, clipped + 1, jnp.where(seen, 0, clipped))
    return jnp.where(clipped > filter.patience, white, jnp.clip(white, -limit, limit)), clipped


def advance_mean(
    filter: AbstractFilter,
    mean: Mean,
    gains: Gains,
    row: Row,
    seen: Bool[Array, " p"],
    y: Float[Array, " p"],
    u: Float[Array, " l"] | None,
) -> tuple[Mean, Innovation]:
    raw = used = innovate(mean.x, row, seen, y, u)
    white, clipped = dot(gains.W, raw), mean.clipped
    if isinstance(filter, Robust):
        white, clipped = clip_outliers(filter, white, clipped, seen)
        # Adding 0 * raw keeps an inf visible to the check for failure.
        white += 0 * raw
        used = dot(gains.root, white)
    return Mean(predict(mean.x, gains, row, used, u), clipped), Innovation(raw, used, white)


def check_numbers(spread: Spread, *arrays: Array) -> Spread:
    """Fail the row that has just been taken if any of `arrays` is not finite."""
    finite = jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
    return spread._replace(status=record(spread.status, ~finite, Status.NOT_FINITE, spread.row - 1))
