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
from .kinds import AbstractFilter, Robust, Update, bridges_gaps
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
    transition: Float[Array, "n n"]
    """The F whose products must not grow. A bridge would mask the growth in `gains.F`."""
    filtered: Float[Array, "n n"]
    following: Float[Array, "n n"]
    change: Float[Array, ""]
    """The largest change in P, relative to its own scale."""
    regular: Bool[Array, ""]
    defined: Bool[Array, ""]
    bound_holds: Bool[Array, ""]
    gap_error: Float[Array, "n n"] | None = None


class Spread(NamedTuple):
    """The state of the covariance half before row `row`."""

    row: Int[Array, ""]
    P: Float[Array, "n n"]
    since_gap: Int[Array, ""]
    probe: Probe
    status: Status
    gap_error: Float[Array, "n n"] | None
    """The covariance that gaps have added to P, for a filter that bridges them."""


class Mean(NamedTuple):
    """The state of the mean half. `clipped` counts each channel's outliers in a row."""

    x: Float[Array, " n"]
    clipped: Int[Array, " p"]


class Innovation(NamedTuple):
    """Zero for missing channels. `used` and `white` are after any clipping."""

    raw: Float[Array, " p"]
    used: Float[Array, " p"]
    white: Float[Array, " p"]


def start_spread(model: Model, filter: AbstractFilter) -> Spread:
    gap_error = jnp.zeros_like(model.P0) if bridges_gaps(filter) else None
    probe = start_probe(model.x0)
    return Spread(jnp.int32(0), model.P0, jnp.int32(_LONG_AGO), probe, healthy(), gap_error)


def start_mean(model: Model) -> Mean:
    return Mean(model.x0, jnp.zeros(model.outputs, jnp.int32))


def rows_since_gap(spread: Spread, seen: Bool[Array, " p"]) -> Int[Array, ""]:
    return jnp.where(seen.all(), jnp.minimum(spread.since_gap + 1, _LONG_AGO), 0)


def _whitener(Sigma: Array, seen: Bool[Array, " p"]) -> tuple[Array, Array, Bool[Array, ""]]:
    """W and its inverse over the channels present, and whether Sigma is regular there."""
    both = seen[:, None] & seen[None, :]
    present = jnp.where(both, Sigma, identity(Sigma))
    W, regular = whiten_definite(present)
    W = jnp.where(both, W, 0)
    return W, dot(present, W.T), regular


def riccati(filter: AbstractFilter, P: Array, row: Row, seen: Bool[Array, " p"]) -> Riccati:
    """`Sigma = C P C' + R`, the filter's update, and `P[k+1] = A P[k|k] A' + Q`."""
    A, Q = row["A"], row["Q"]
    CP = dot(row["C"], P)
    Sigma = symmetric(dot(CP, row["C"].T) + row["R"])
    # A missing channel becomes one that sees nothing and is independent of the others.
    C = jnp.where(seen[:, None], row["C"], 0)
    R = jnp.where(seen[:, None] & seen[None, :], row["R"], identity(Sigma))
    W, root, regular = _whitener(Sigma, seen)
    K = dot(dot(W, CP).T, W)
    # Joseph's form keeps P positive when a large P0 meets float32.
    J = identity(P) - dot(K, C)
    kalman = Update(K, dot(J, P, J.T) + dot(K, R, K.T))
    update = filter.update(P, kalman, row | {"C": C, "R": R})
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
    F = row["A"] - dot(predictor, C)
    return Riccati(
        gains=Gains(K, predictor, F, W, root, Sigma),
        transition=F,
        filtered=update.P,
        following=following,
        change=(jnp.abs(lax.stop_gradient(following - P)) * scale[:, None] * scale[None, :]).max(),
        regular=regular,
        defined=jnp.asarray(update.defined),
        bound_holds=jnp.asarray(update.bound_holds),
    )


def _bridge(complete: Riccati, gap_error: Array, row: Row, seen: Bool[Array, " p"]) -> Riccati:
    """The step for the channels present, from the one that a complete row would take.

    That filter is `x[k+1] = A x + predictor e`, `y = C x + e` with `cov e = Sigma`. This is the
    Kalman filter of that model, whose covariance is `gap_error`: 0 until a value is missing.
    """
    ideal, C = complete.gains, row["C"]
    cross = dot(gap_error, C.T)
    Sigma = ideal.Sigma + symmetric(dot(C, cross))
    W, root, regular = _whitener(Sigma, seen)
    inverse = dot(W.T, W)
    K = dot(cross + dot(ideal.K, ideal.Sigma), inverse)
    predictor = dot(dot(row["A"], cross) + dot(ideal.predictor, ideal.Sigma), inverse)

    def spread(transition: Array, lost: Array) -> Array:
        return symmetric(dot(transition, gap_error, transition.T) + dot(lost, ideal.Sigma, lost.T))

    F = row["A"] - dot(predictor, C)
    return complete._replace(
        gains=Gains(K, predictor, F, W, root, Sigma),
        filtered=complete.filtered + spread(identity(F) - dot(K, C), ideal.K - K),
        regular=complete.regular & regular,
        bound_holds=complete.bound_holds & seen.all(),
        gap_error=spread(F, ideal.predictor - predictor),
    )


def next_step(filter: AbstractFilter, spread: Spread, row: Row, seen: Bool[Array, " p"]) -> Riccati:
    if spread.gap_error is None:
        return riccati(filter, spread.P, row, seen)
    return _bridge(riccati(filter, spread.P, row, jnp.ones_like(seen)), spread.gap_error, row, seen)


def accept(spread: Spread, step: Riccati, row: Row, seen: Bool[Array, " p"]) -> Spread:
    """Move on by `step`, noting any failure."""
    k, status = spread.row, spread.status
    # The recursion of a filter that bridges gaps has none.
    seen = seen | (spread.gap_error is not None)
    since_gap = rows_since_gap(spread, seen)
    blind = ~(seen[:, None] & (row["C"] != 0)).any()
    F, variance = lax.stop_gradient((step.transition, diagonal(step.following)))
    probe, unstable = advance_probe(spread.probe, F, variance, blind, since_gap)
    status = record(status, ~jnp.isfinite(step.gains.Sigma).all(), Status.NOT_FINITE, k)
    status = record(status, ~step.regular, Status.SINGULAR, k)
    status = record(status, ~step.defined, Status.UNDEFINED, k)
    status = record(status, unstable, Status.UNSTABLE, k)
    status = record_bound(status, step.bound_holds, k)
    return Spread(k + 1, step.following, since_gap, probe, status, step.gap_error)


def advance_spread(
    filter: AbstractFilter, spread: Spread, row: Row, seen: Bool[Array, " p"]
) -> tuple[Spread, Riccati]:
    step = next_step(filter, spread, row, seen)
    return accept(spread, step, row, seen), step


def final_status(filter: AbstractFilter, spread: Spread, row: Row) -> Status:
    """The status of a constant model's run, with the exact test of the gain that it has reached.

    This catches growth that is too slow for the probe to be sure of within the log.
    """
    seen = jnp.ones(len(row["C"]), bool)
    step = lax.stop_gradient(riccati(filter, spread.P, row, seen))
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
