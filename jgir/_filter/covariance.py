"""The half of a filter's row that sees no data, only which values are there.

It is the Riccati recursion of `riccati.py`, with what real logs add: an excess error, long
outages, unknown inputs, and the watch for failure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.errors import InputError
from .._core.linalg import diagonal, dot, eps, identity
from .._core.status import Status, healthy, record, record_bound
from .._core.types import Row
from .._plant.parameters import changed_by
from .decouple import Split, advance_free, net, shown_entries, split_sensors
from .extra_covariance import correct_excess, full_A, full_C, predict_excess
from .filters import AbstractFilter, bridges_gaps
from .outage import Outage, advance_outage, no_outage, stand_in_variance
from .riccati import Correction, correct, correct_decoupled, predict
from .stability import Probe, advance_probe, growth_rate, growth_tolerance, start_probe

_MOST_ROUNDING = 0.1
"""As a share of an innovation's variance."""


class Covariance(NamedTuple):
    """The state before row `row`. The error's covariance is P, plus any `excess`."""

    row: Int[Array, ""]
    P: Float[Array, "n n"]
    excess: Float[Array, "z z"] | None
    outage: Outage
    probe: Probe
    status: Status
    free: Float[Array, "filters n n"] | None = None
    """Where unknown inputs have left the error arbitrary: the filter's own, then the excess's."""

    @property
    def total(self) -> Float[Array, "n n"]:
        n = len(self.P)
        return self.P if self.excess is None else self.P + self.excess[:n, :n]


class Doubt(NamedTuple):
    """Readings to do without, the inputs' errors, and variance to add to each reading.

    Only a state with an excess can take them.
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
    slack: Float[Array, " p"]
    input_std: Float[Array, " l"] | None
    splits: tuple[Split, ...]
    """One for each of the state's `free`."""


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


def start_covariance(
    P0: Array, outputs: int, excess: int | None, unknown: Array | None = None
) -> Covariance:
    X, free = None if excess is None else jnp.zeros((excess, excess), P0.dtype), None
    if unknown is not None:
        first = jnp.pad(unknown, ((0, 0), (0, len(P0) - unknown.shape[1])))
        free = jnp.stack([first] * (1 if X is None else 2))
    watch = (no_outage(outputs, P0.dtype), start_probe(P0), healthy())
    return Covariance(jnp.int32(0), P0, X, *watch, free)


def _split(state: Covariance, row: Row, *seen: Array) -> tuple[Split, ...]:
    if "unknown" not in row:
        return ()
    if {"A", "C"} & set(changed_by(row)):
        raise InputError(
            "a fault in A or C acts through the state, which an unknown input moves, so the "
            "statistic cannot be free of that input. Describe the fault by state= or sensor="
        )
    assert state.free is not None
    return tuple(split_sensors(U, row, mask) for U, mask in zip(state.free, seen, strict=False))


def _correct(filter: AbstractFilter, P: Array, row: Row, seen: Array, *splits: Split) -> Correction:
    if splits:
        return correct_decoupled(filter, P, row, seen, splits[0])
    return correct(filter, P, row, seen)


def measurement_update(
    filter: AbstractFilter, state: Covariance, row: Row, seen: Array, doubt: Doubt | None = None
) -> Measurement:
    # The filter's own recursion goes on as if bridged and rejected values were there.
    present = seen | bridges_gaps(filter)
    seen, input_std = (seen, None) if doubt is None else (seen & ~doubt.rejected, doubt.input_std)
    stands_in = state.outage.runaway & ~seen
    slack = jnp.where(stands_in, stand_in_variance(state.outage), 0)
    R = row["R"] + identity(row["R"]) * jnp.where(present, 0, slack)[None, :]
    splits = _split(state, row, present, seen)
    own = whole = _correct(filter, state.P, row | {"R": R}, present | stands_in, *splits)
    if bridges_gaps(filter):
        own = own._replace(bound_holds=own.bound_holds & seen.all())
    slack = jnp.where(present, slack, 0) + (0 if doubt is None else doubt.variance)
    if state.excess is not None:
        split = splits[1] if splits else None
        whole = correct_excess(own, state.excess, row, seen | stands_in, slack, input_std, split)
    return Measurement(own, whole, present, seen, slack, input_std, splits)


def time_update(state: Covariance, measured: Measurement, row: Row) -> tuple[Covariance, Gains]:
    own, whole, present, seen, slack, input_std, splits = measured
    if "N" in row:
        # A stand-in has no noise in common with the plant.
        row = row | {"N": jnp.where(present[None, :], row["N"], 0)}
    first = both = predict(own, row)
    excess = state.excess
    if excess is not None:
        both = predict_excess((own, first), whole, excess, row, slack, input_std)
        excess = both.P
    k, status, before = state.row, state.status, state.P
    status = record(status, ~jnp.isfinite(whole.Sigma).all(), Status.NOT_FINITE, k)
    status = record(status, ~whole.regular, Status.SINGULAR, k)
    status = record(status, ~whole.defined, Status.UNDEFINED, k)
    status = record_bound(status, own.bound_holds, k)
    outage = advance_outage(state.outage, lax.stop_gradient(diagonal(whole.Sigma)), seen)
    state = Covariance(k, first.P, excess, outage, state.probe, status)
    H = jnp.where(seen[:, None], (net if splits else dot)(whole.W, full_C(row)), 0)
    gains = Gains(whole.K, whole.W, whole.root, whole.seen, *both[1:], H, whole.Sigma, whole.P)
    if splits:
        state, gains = _move_free(state, before, gains, measured, row)
    # An excess would mask the growth of the filter's own error, so the probe takes the filter's F.
    return end_row(state, first.F, row, present), gains


def _move_free(
    state: Covariance, before: Array, gains: Gains, measured: Measurement, row: Row
) -> tuple[Covariance, Gains]:
    """What unknown inputs add to the time update. `before` is the P that the row began with."""
    free, projections = zip(*(advance_free(x.missed, row) for x in measured.splits), strict=True)
    F, H, n, shown = net(-gains.predictor, full_C(row), full_A(row)), gains.H, len(before), None
    # No later innovation shows a free direction, so a fault's trace can leave it out.
    F = jnp.vstack([net(projections[-1], F[:n]), F[n:]])
    if "Psi" in row:
        shown = shown_entries(measured.splits[-1], projections[-1], row, measured.seen)
    if shown is not None and "J" in row:
        mask = jnp.pad(shown, (n, 0), constant_values=True)[None, :]
        F, H = jnp.where(mask, F, jnp.pad(row["J"], (n, 0))), jnp.where(mask, H, 0)
    # An unstable zero can swamp the innovations with rounding error before the probe is sure of it.
    spread = jnp.sqrt(jnp.abs(diagonal(before)) + jnp.abs(diagonal(measured.own.P)))
    terms = jnp.where(measured.seen, dot(jnp.abs(gains.W), jnp.abs(row["C"]), spread), 0)
    lost = (eps(H) * terms**2 > _MOST_ROUNDING).any()
    status = record(state.status, lost, Status.UNSTABLE, state.row)
    state = state._replace(free=jnp.stack(free), status=status)
    return state, gains._replace(F=F, H=H, shown=shown)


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
    splits = _split(state, row, seen)
    correction = _correct(filter, P, row, seen, *splits)
    following = predict(correction, row)
    allowed = 10 * relative_change(P, following.P, diagonal(row["Q"])) + growth_tolerance(P)
    unstable = state.status.ok & correction.defined & (growth_rate(following.F[None]) > allowed)
    if state.free is not None:
        # Just after a gap, this gain is not the one that lasts.
        free = advance_free(splits[0].missed, row)[0]
        unstable &= (jnp.abs(free - state.free[0]) <= eps(P) ** 0.5).all()
    began = jnp.maximum(state.row - 1 - state.probe.streak, 0)
    return record(state.status, unstable, Status.UNSTABLE, began)
