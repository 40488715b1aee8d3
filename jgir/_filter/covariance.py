"""The half of a filter's row that sees no data, only which values are there.

It is the Riccati recursion of `riccati.py`, with what real logs add: an extra covariance, long
outages, unknown inputs, and the watch for failure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import diagonal, dot, identity
from .._core.status import Status, healthy, record, record_bound
from .._core.types import Row
from .extra_covariance import ExtraNoise, UpdateStrategy, correct_extra, full_C, predict_extra
from .filters import AbstractFilter, bridges_gaps
from .outage import Outage, advance_outage, no_outage, stand_in_variance
from .riccati import Correction, Gains, predict
from .stability import Probe, advance_probe, growth_rate, growth_tolerance, start_probe
from .unknown_inputs import start_free, strategy_for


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

    own: Correction
    whole: Correction
    present: Bool[Array, " p"]
    """The channels that the filter's own recursion takes as seen."""
    seen: Bool[Array, " p"]
    noise: ExtraNoise
    strategy: UpdateStrategy


def start_covariance(P0: Array, outputs: int, extra: int | None, matrices: Row) -> Covariance:
    """The state before row 0, with an extra covariance of this size."""
    X = None if extra is None else jnp.zeros((extra, extra), P0.dtype)
    checks = (no_outage(outputs, P0.dtype), start_probe(P0), healthy())
    return Covariance(jnp.int32(0), P0, X, *checks, start_free(matrices, 1 if X is None else 2))


def measurement_update(
    filter: AbstractFilter,
    state: Covariance,
    row: Row,
    seen: Array,
    uncertainty: Uncertainty | None = None,
) -> Measurement:
    # The filter's own recursion goes on as if bridged and rejected values were there.
    present = seen | bridges_gaps(filter)
    seen, input_std = (
        (seen, None)
        if uncertainty is None
        else (seen & ~uncertainty.rejected, uncertainty.input_std)
    )
    stands_in = state.outage.runaway & ~seen
    variance = jnp.where(stands_in, stand_in_variance(state.outage), 0)
    R = row["R"] + identity(row["R"]) * jnp.where(present, 0, variance)[None, :]
    strategy = strategy_for(state.free, row, present, seen)
    own = whole = strategy.correct(filter, state.P, row | {"R": R}, present | stands_in)
    if bridges_gaps(filter):
        own = own._replace(bound_holds=own.bound_holds & seen.all())
    variance = jnp.where(present, variance, 0) + (
        0 if uncertainty is None else uncertainty.variance
    )
    noise = ExtraNoise(variance, input_std)
    if state.extra is not None:
        whole = correct_extra(strategy, own, state.extra, row, seen | stands_in, noise)
    return Measurement(own, whole, present, seen, noise, strategy)


def time_update(state: Covariance, measured: Measurement, row: Row) -> tuple[Covariance, Gains]:
    own, whole, present, seen, noise, strategy = measured
    if "N" in row:
        # A stand-in has no noise in common with the plant.
        row = row | {"N": jnp.where(present[None, :], row["N"], 0)}
    first = both = predict(own, row)
    extra = state.extra
    if extra is not None:
        both = predict_extra((own, first), whole, extra, row, noise)
        extra = both.P
    H = jnp.where(seen[:, None], dot(whole.W, full_C(row)), 0)
    gains = Gains(whole.K, whole.W, whole.root, whole.seen, *both[1:], H, whole.Sigma, whole.P)
    gains, free = strategy.finish(gains, row, seen)

    k, status = state.row, state.status
    status = record(status, ~jnp.isfinite(whole.Sigma).all(), Status.NOT_FINITE, k)
    status = record(status, ~whole.regular, Status.SINGULAR, k)
    status = record(status, ~whole.defined, Status.UNDEFINED, k)
    status = record(
        status, strategy.loses_digits(gains, state.P, own, row, seen), Status.UNSTABLE, k
    )
    status = record_bound(status, own.bound_holds, k)
    outage = advance_outage(state.outage, lax.stop_gradient(diagonal(whole.Sigma)), seen)
    state = Covariance(k, first.P, extra, outage, state.probe, status, free)
    # The extra covariance would mask the growth of the filter's own error, so its own F is probed.
    return end_row(state, first.F, row, present), gains


def end_row(state: Covariance, F: Float[Array, "n n"], row: Row, seen: Array) -> Covariance:
    """Look for instability, and count the row."""
    blind = ~(seen[:, None] & (row["C"] != 0)).any()
    F, variance = lax.stop_gradient((F, diagonal(state.P)))
    probe, unstable = advance_probe(state.probe, F, variance, blind, seen.all())
    status = record(state.status, unstable, Status.UNSTABLE, state.row)
    return state._replace(row=state.row + 1, probe=probe, status=status)


def advance_covariance(
    filter: AbstractFilter, state: Covariance, row: Row, seen: Array
) -> tuple[Covariance, Gains]:
    """Both updates, where the data has no say in the gains."""
    return time_update(state, measurement_update(filter, state, row, seen), row)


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
    correction = strategy.correct(filter, P, row, seen)
    following = predict(correction, row)
    allowed = 10 * relative_change(P, following.P, diagonal(row["Q"])) + growth_tolerance(P)
    unstable = state.status.ok & correction.defined & (growth_rate(following.F[None]) > allowed)
    unstable &= strategy.has_settled(row)
    began = jnp.maximum(state.row - 1 - state.probe.streak, 0)
    return record(state.status, unstable, Status.UNSTABLE, began)
