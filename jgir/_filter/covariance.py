"""The half of a filter's row that sees no data, only which values are there.

It is the Riccati recursion of `riccati.py`, with what real logs add: an extra covariance, long
outages, unknown inputs, and the watch for failure.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.hooks import traced_once
from .._core.linalg import (
    diagonal,
    dot,
    eps,
    identity,
    log_spectral_radius,
    pad_rows,
    rank_tolerance,
    symmetric,
)
from .._core.results import Status, healthy, record
from .._core.types import Row
from .filters import AbstractFilter, bridges_gaps
from .riccati import Gains, UpdateStrategy, full_A, full_C, joseph, predict
from .unknown_inputs import start_free, strategy_for

_HIGHEST_POWER = 8
_MOST_ROWS = 2**30
_GRACE = 32
_GROWTH = 32.0
# With every sensor reporting, P can explain only so much: beyond it, an unstable mode is unseen.
_MOST_EXPLAINED = 1e6


class Outage(NamedTuple):
    """For each channel: for how many rows it has been missing, and its innovation's variance.

    With no readings, the estimate of an unstable mode and its variance grow exponentially. Their
    rounding error then swamps the other modes, and in the end they overflow. A real plant is held
    in place meanwhile, so the channel's last reading stands in for the missing one, with a variance
    so large that it says next to nothing. Drift and trends grow only as a power of time, and need
    no help.
    """

    rows: Int[Array, " p"]
    when_seen: Float[Array, " p"]
    latest: Float[Array, " p"]
    runaway: Bool[Array, " p"]

    def stand_in_variance(self) -> Float[Array, " p"]:
        return self.when_seen / rank_tolerance(self.when_seen)

    def advance(self, variance: Array, seen: Bool[Array, " p"]) -> "Outage":
        rows = jnp.where(seen, 0, jnp.minimum(self.rows + 1, _MOST_ROWS))
        when_seen = jnp.where(seen | (self.when_seen == 0), variance, self.when_seen)
        power = (variance - self.latest) * rows.astype(variance.dtype)
        runaway = (variance > self.stand_in_variance()) & (power > _HIGHEST_POWER * self.latest)
        return Outage(rows, when_seen, variance, runaway & (self.when_seen > 0))


class Probe(NamedTuple):
    """Whether the products of `F = A (I - K C)`, which move the filter's error, keep growing.

    `late_growth` measures that for rows that are all at hand. A running filter cannot afford a
    matrix product for it, and has to tell sustained growth from a transient row by row.

    So a probe vector is multiplied by F at every row. While it stays longer than it started, its
    peak is noted each time the streak doubles in length. The filter is unstable once the peak is
    `_GROWTH` times the last note: a transient stops growing, and an unseen random walk or trend
    grows by a small fixed factor per doubling. Growth that P shares is the plant's own, during a
    stretch in which the sensors cannot see it, and is discounted.
    """

    vector: Float[Array, " n"]
    streak: Int[Array, ""]
    peak: Float[Array, ""]
    noted_peak: Float[Array, ""]
    noted_variance: Float[Array, " n"]
    variance_growth: Float[Array, ""]
    blind_rows: Int[Array, ""]
    since_gap: Int[Array, ""]


class Covariance(NamedTuple):
    """The state before row `row`. The error's covariance is P, plus any `extra`."""

    row: Int[Array, ""]
    P: Float[Array, "n n"]
    extra: Float[Array, "z z"] | None
    outage: Outage
    probe: Probe
    status: Status
    free: Float[Array, "filters n n"] | None = None
    """Where unknown inputs have left the error arbitrary: for P, then for `extra`."""

    @property
    def total(self) -> Float[Array, "n n"]:
        n = len(self.P)
        return self.P if self.extra is None else self.P + self.extra[:n, :n]


class Uncertainty(NamedTuple):
    """Readings to do without, the inputs' errors, and variance to add to each reading.

    Only a state with an extra covariance can take them.
    """

    rejected: Bool[Array, " p"]
    input_std: Float[Array, " l"] | None
    variance: Float[Array, " p"] | float = 0.0


class Measurement(NamedTuple):
    """The measurement update of the filter alone, and of all that follows the error."""

    own: Gains
    whole: Gains
    present: Bool[Array, " p"]
    """The channels that the filter's own recursion takes as seen."""
    seen: Bool[Array, " p"]
    variance: Float[Array, " p"]
    """What the row adds to each reading's, beyond what that recursion expects."""
    input_std: Float[Array, " l"] | None
    strategy: UpdateStrategy


def start_covariance(P0: Array, outputs: int, extra: int | None, matrices: Row) -> Covariance:
    """The state before row 0, with an extra covariance of this size."""
    X = None if extra is None else jnp.zeros((extra, extra), P0.dtype)
    outage = Outage(*(jnp.zeros(outputs, x) for x in (jnp.int32, P0.dtype, P0.dtype, bool)))
    one, zero, variance = jnp.ones((), P0.dtype), jnp.int32(0), jnp.zeros(len(P0), P0.dtype)
    probe = Probe(_seed(P0), zero, one, one, variance, one, zero, jnp.int32(_MOST_ROWS))
    free = start_free(matrices, 1 if X is None else 2)
    return Covariance(zero, P0, X, outage, probe, healthy(), free)


def measurement_update(
    filter: AbstractFilter, state: Covariance, row: Row, seen: Array, more: Uncertainty | None
) -> Measurement:
    # The filter's own recursion goes on as if bridged and rejected values were there.
    present = seen | bridges_gaps(filter)
    rejected, input_std, added = more or (None, None, 0)
    seen = seen if rejected is None else seen & ~rejected
    stands_in = state.outage.runaway & ~seen
    variance = jnp.where(stands_in, state.outage.stand_in_variance(), 0)
    R = row["R"] + identity(row["R"]) * jnp.where(present, 0, variance)[None, :]
    strategy = strategy_for(state.free, row, present, seen)
    own = whole = strategy.correct(filter, state.P, row | {"R": R}, present | stands_in)
    if bridges_gaps(filter):
        own = own._replace(bound_holds=own.bound_holds & seen.all())
    variance = jnp.where(present, variance, 0) + added
    measured = Measurement(own, whole, present, seen, variance, input_std, strategy)
    if state.extra is None:
        return measured
    return measured._replace(whole=_correct_extra(measured, state.extra, row, seen | stands_in))


def time_update(state: Covariance, measured: Measurement, row: Row) -> tuple[Covariance, Gains]:
    own, _, present, seen, *_, strategy = measured
    if "N" in row:
        # A stand-in has no noise in common with the plant.
        row = row | {"N": jnp.where(present[None, :], row["N"], 0)}
    P, own = predict(own, row)
    X, gains = None, own
    if state.extra is not None:
        X, gains = _predict_extra(measured._replace(own=own), state.extra, row)
    gains = gains._replace(H=jnp.where(seen[:, None], gains.H, 0))
    gains, free, swamped = strategy.finish(gains, row, seen, (state.P, own.P))

    k, status = state.row, state.status
    status = record(status, ~jnp.isfinite(gains.Sigma).all(), Status.NOT_FINITE, k)
    status = record(status, ~gains.regular, Status.SINGULAR, k)
    status = record(status, ~gains.defined, Status.UNDEFINED, k)
    status = record(status, swamped, Status.UNSTABLE, k)
    past_bound = status.bound_holds & jnp.logical_not(own.bound_holds)
    status = Status(status.cause, status.row, jnp.where(past_bound, k, status.bound_row))
    outage = state.outage.advance(lax.stop_gradient(diagonal(gains.Sigma)), seen)
    state = Covariance(k, P, X, outage, state.probe, status, free)
    # The extra covariance would mask the growth of the filter's own error, so its own F is probed.
    return end_row(state, own.F, row["C"], present), gains


def advance_covariance(
    filter: AbstractFilter, state: Covariance, row: Row, seen: Array
) -> tuple[Covariance, Gains]:
    """Both updates, where the data has no say in the gains."""
    return time_update(state, measurement_update(filter, state, row, seen, None), row)


def _correct_extra(measured: Measurement, X: Array, row: Row, seen: Array) -> Gains:
    """The update together with a second Kalman filter, which follows the errors that P leaves out.

    Seen from its innovations, any filter is a plant with one noise e, of covariance Sigma:

        x[k+1] = A x + predictor e        y = C x + e

    The Kalman filter of that plant has the covariance X = 0, and so changes nothing, until
    something disturbs it: a gap that the filter bridges, a rejected reading, a held input, or a
    known fault whose size is uncertain. P is never touched, so none of these can push H-infinity
    past its limits.
    """
    own, C, n = measured.own, full_C(row), len(measured.own.P)
    cross = dot(X, C.T)
    added = symmetric(dot(C, cross)) + identity(own.Sigma) * measured.variance[None, :]
    if measured.input_std is not None and "D" in row:
        added += dot(row["D"] * measured.input_std[None, :] ** 2, row["D"].T)
    both = measured.strategy.joint(own, added, cross, seen)
    lost = pad_rows(own.K, len(X)) - both.K
    filtered = joseph(X, identity(X) - dot(both.K, C), lost, own.Sigma)[:n, :n]
    return both._replace(P=own.P + filtered, seen=seen, H=dot(both.W, C))


def _predict_extra(measured: Measurement, X: Array, row: Row) -> tuple[Array, Gains]:
    """The time update of both filters together: the next X, and their gains in full."""
    own, both, input_std = measured.own, measured.whole, measured.input_std
    A, z = full_A(row), len(X)
    shared = [] if own.coupling is None else [dot(own.coupling, own.Sigma)]
    if input_std is not None and "B" in row and "D" in row:
        shared.append(dot(row["B"] * input_std[None, :] ** 2, row["D"].T))
    coupling = pad_rows(dot(sum(shared[1:], shared[0]), both.W.T, both.W), z) if shared else None
    predictor = dot(A, both.K) if coupling is None else dot(A, both.K) + coupling
    F = A - dot(predictor, full_C(row))
    X = joseph(X, F, pad_rows(own.predictor, z) - predictor, own.Sigma)
    X += dot(predictor * measured.variance[None, :], predictor.T)
    if input_std is not None:
        effect = pad_rows(row["B"], z) if "B" in row else 0
        effect = (effect - dot(predictor, row["D"]) if "D" in row else effect) * input_std[None, :]
        X += dot(effect, effect.T)
    return symmetric(X), both._replace(coupling=coupling, predictor=predictor, F=F)


@traced_once
def end_row(state: Covariance, F: Float[Array, "n n"], C: Array, seen: Array) -> Covariance:
    """Look for instability, and count the row. It is `blind` if no sensor saw it."""
    probe, blind = state.probe, ~(seen[:, None] & (C != 0)).any()
    F, variance = lax.stop_gradient((F, diagonal(state.P)))
    since_gap = jnp.where(seen.all(), jnp.minimum(probe.since_gap + 1, _MOST_ROWS), 0)
    vector = dot(F, probe.vector)
    size = jnp.abs(vector).max()
    growing = size > 1
    # Some of the seed goes back in, so a mode that has died out can be found when it wakes.
    fresh = vector + (1e-3 * size + eps(F) ** 2) * _seed(vector)
    streak = jnp.where(growing, probe.streak + 1, 0)
    peak = jnp.where(growing, jnp.maximum(probe.peak, size), 1)
    known = probe.noted_variance > 0
    ratio = jnp.where(known, variance / jnp.where(known, probe.noted_variance, 1), 1)
    variance_growth = jnp.maximum(probe.variance_growth, ratio.max())
    most = jnp.where(since_gap > streak, _MOST_EXPLAINED, jnp.inf)
    allowed = _GROWTH * jnp.minimum(jnp.sqrt(variance_growth), most)
    unstable = (streak > _GRACE) & ~blind & (peak > allowed * probe.noted_peak)
    # Only a long blind stretch starts the count afresh: regular short gaps must not hide growth.
    blind_rows = jnp.where(blind, jnp.minimum(probe.blind_rows + 1, _GRACE), 0)
    note = (blind_rows == _GRACE) | (streak & (streak - 1) == 0)
    probe = Probe(
        vector=jnp.where(growing, vector, fresh / jnp.abs(fresh).max()),
        streak=streak,
        peak=peak,
        noted_peak=jnp.where(note, peak, probe.noted_peak),
        noted_variance=jnp.where(note, variance, probe.noted_variance),
        variance_growth=jnp.where(note, 1, variance_growth),
        blind_rows=blind_rows,
        since_gap=since_gap,
    )
    status = record(state.status, unstable, Status.UNSTABLE, state.row)
    return state._replace(row=state.row + 1, probe=probe, status=status)


def _seed(like: Array) -> Array:
    """A direction with no pattern, so that it has a share in every mode."""
    return jnp.asarray(np.cos(np.arange(len(like)) * 2.4), like.dtype)


def late_growth(F: Float[Array, "T n n"], periods: list[int]) -> Float[Array, " parts"]:
    """The log of the spectral radius of these rows' product, per row.

    There is one for each quarter of the rows but the first, cut to whole periods.
    """
    period, length = math.lcm(*periods), max(1, len(F) // 4)
    length -= length % period if length >= period else 0
    count = min(3, len(F))

    def multiply(carry: tuple[Array, Array], F: Array) -> tuple[tuple[Array, Array], None]:
        product = dot(F, carry[0])
        size = jnp.maximum(jnp.abs(product).max(), jnp.finfo(F.dtype).tiny)
        return (product / size, carry[1] + jnp.log(size)), None

    def rate(F: Array) -> Array:
        product, scale = lax.scan(multiply, (identity(F[0]), jnp.zeros((), F.dtype)), F)[0]
        return (scale + log_spectral_radius(product)) / length

    return lax.map(rate, F[-count * length :].reshape(count, length, *F.shape[1:]))


def growth_tolerance(like: Array) -> float:
    """A repeated eigenvalue at 1 moves by a root of the rounding error."""
    return 4 * eps(like) ** (1 / 3)


def relative_change(P: Array, following: Array, beside: Float[Array, " n"]) -> Float[Array, ""]:
    """The largest change in P over one row, relative to its variances plus those `beside` them."""
    # P is part of the scale, or a variance that drops to zero would count as no change.
    scale = jnp.sqrt(jnp.abs(diagonal(jnp.maximum(following, P)) + beside))
    scale = jnp.where(scale > 0, 1 / scale, 0)
    return (jnp.abs(following - P) * scale[:, None] * scale[None, :]).max()


def settled_status(filter: AbstractFilter, state: Covariance, row: Row) -> Status:
    """The status at the end of a constant model's run, with the exact test of its last gain.

    This catches growth that is too slow for the probe to be sure of within the log.
    """
    filter, state, row = lax.stop_gradient((filter, state, row))
    P, seen = state.P, jnp.ones(len(row["C"]), bool)
    strategy = strategy_for(state.free, row, seen)
    following, gains = predict(strategy.correct(filter, P, row, seen), row)
    allowed = 10 * relative_change(P, following, diagonal(row["Q"])) + growth_tolerance(P)
    unstable = state.status.ok & gains.defined & (log_spectral_radius(gains.F) > allowed)
    unstable &= strategy.has_settled(row)
    began = jnp.maximum(state.row - 1 - state.probe.streak, 0)
    return record(state.status, unstable, Status.UNSTABLE, began)
