"""The search over onsets, row by row: a bank with one candidate for each age in the window."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._filter.recursion import (
    Mean,
    Spread,
    advance_mean,
    advance_spread,
    check_numbers,
    start_mean,
    start_spread,
)
from .._filter.schedule import Schedule
from .._filter.status import Status, blank, failed_rows
from .._linalg import dot
from .._types import Row
from .gir import (
    Response,
    Signature,
    advance_signature,
    new_signature,
    ratio,
    response,
    size,
    tie_weight,
)

FEW_CANDIDATES = 1024
"""Past this, XLA hands reductions over the candidates to a library, which `one_kernel` cannot."""


class Detection(eqx.Module):
    """The most likely fault at each row.

    `statistic` is the largest h over the candidate onsets and `onset` is where it is reached;
    with no candidate they are 0 and -1. After a failure the statistic is inf, which no threshold
    takes for healthy.

    `theta` is `pinv(E) d`. Where `identifiable` is False the data do not determine that entry.
    `theta_covariance` is `pinv(E)`, which is exact for Kalman with the right model and the right
    onset, and otherwise nominal. From `batch` these three are None unless requested.
    """

    statistic: Float[Array, "*T"]
    onset: Int[Array, "*T"]
    status: Status
    theta: Float[Array, "*T m"] | None = None
    theta_covariance: Float[Array, "*T m m"] | None = None
    identifiable: Bool[Array, "*T m"] | None = None

    @property
    def theta_std(self) -> Float[Array, "*T m"] | None:
        """The standard error of theta, and inf for an entry that is not identifiable."""
        if self.theta_covariance is None or self.identifiable is None:
            return None
        variance = jnp.diagonal(self.theta_covariance, axis1=-2, axis2=-1)
        return jnp.where(
            self.identifiable, jnp.sqrt(jnp.where(self.identifiable, variance, 1)), jnp.inf
        )


class Search(eqx.Module):
    """A detector made ready to run: its matrices, and the fault's shape at each age."""

    schedule: Schedule
    shape: Float[Array, " ages"]
    min_age: int = eqx.field(static=True)

    @property
    def ages(self) -> int:
        return len(self.shape)

    @property
    def elementwise(self) -> bool:
        return self.schedule.elementwise and self.ages <= FEW_CANDIDATES

    @property
    def m(self) -> int:
        return self.schedule.matrices["Psi"].shape[-1]


class Bank(NamedTuple):
    """Candidates by age, youngest first. Age is the last axis, so that it is vectorised."""

    signature: Signature
    d: Float[Array, "m ages"]


class Tracker(NamedTuple):
    """All that one row hands to the next. Its size does not depend on the row."""

    spread: Spread
    mean: Mean
    bank: Bank


def start_bank(n: int, m: int, ages: int, dtype: Any) -> Bank:
    return Bank(new_signature(n, m, dtype, ages), jnp.zeros((m, ages), dtype))


def advance_bank(
    bank: Bank, row: Response, shape: Float[Array, " ages"], white: Float[Array, " p"]
) -> tuple[Bank, Float[Array, " ages"]]:
    """Open a candidate, drop the oldest, take in one row, and give h for each age."""

    def older(array: Array) -> Array:
        if len(shape) == 1:
            # XLA's CPU compiler aborts on a pad that keeps nothing of its operand.
            return jnp.zeros_like(array)
        return lax.pad(array, array.dtype.type(0), [(0, 0, 0)] * (array.ndim - 1) + [(1, -1, 0)])

    def advance(candidate: Bank, f: Array) -> tuple[Bank, Array]:
        signature, G = advance_signature(candidate.signature, row, f)
        d = candidate.d + dot(G.T, white)
        return Bank(signature, d), ratio(signature.E, signature.gross, d)

    return jax.vmap(advance, in_axes=-1, out_axes=-1)(jax.tree.map(older, bank), shape)


def allowed_ages(ages: int, min_age: int, row: Int[Array, ""]) -> Bool[Array, " ages"]:
    age = jnp.arange(ages)
    return (age >= min_age) & (age <= row)


def start_tracker(search: Search) -> Tracker:
    model = search.schedule.model
    bank = start_bank(model.states, search.m, search.ages, search.schedule.dtype)
    return Tracker(start_spread(model, search.schedule.filter), start_mean(model), bank)


def advance_tracker(
    search: Search, tracker: Tracker, row: Row, seen: Array, y: Array, u: Array | None
) -> tuple[Tracker, Float[Array, " ages"]]:
    """One row of the filter and of every candidate."""
    filter = search.schedule.filter
    spread, taken = advance_spread(filter, tracker.spread, row, seen)
    mean, innovation = advance_mean(filter, tracker.mean, taken.gains, row, seen, y, u)
    bank, h = advance_bank(tracker.bank, response(taken.gains, row), search.shape, innovation.white)
    spread = check_numbers(spread, innovation.white, mean.x, h + bank.signature.E[0, 0])
    return Tracker(spread, mean, bank), h


def best_candidate(
    search: Search, tracker: Tracker, h: Float[Array, " ages"], theta: bool
) -> dict[str, Array]:
    """The fields of a `Detection` for the row that has just been taken."""
    k = tracker.spread.row - 1
    allowed = allowed_ages(search.ages, search.min_age, k)
    age = jnp.argmax(jnp.where(allowed, h * tie_weight(jnp.arange(len(h)), h.dtype), -1))
    exists = (k >= search.min_age) & (search.min_age < search.ages)

    def pick(array: Array) -> Array:
        return jnp.where(exists, lax.dynamic_index_in_dim(array, age, -1, False), 0)

    found = {"statistic": pick(h), "onset": jnp.where(exists, k - age.astype(k.dtype), -1)}
    if theta:
        signature, d = tracker.bank
        found |= size_fields(pick(signature.E), pick(signature.gross), pick(d))
    return found


def size_fields(E: Array, gross: Array, d: Array) -> dict[str, Array]:
    return dict(zip(("theta", "theta_covariance", "identifiable"), size(E, gross, d), strict=True))


def without_failed(found: dict[str, Array], failed: Bool[Array, "*T"]) -> dict[str, Array]:
    """Leave nothing in a failed row that could pass for a result."""
    fills = {"statistic": jnp.inf, "onset": -1, "identifiable": False}
    return {name: blank(x, failed, fills.get(name, jnp.nan)) for name, x in found.items()}


def as_detection(found: dict[str, Array], status: Status) -> Detection:
    failed = failed_rows(status, len(found["statistic"]))
    return Detection(status=status, **without_failed(found, failed))


def scan_log(
    search: Search, seen: Bool[Array, "T p"], y: Array, u: Array | None, keep: str
) -> tuple[Any, Spread]:
    """Search a whole log. `keep` is "statistic", "theta", or "surface" for every candidate's h."""

    def step(tracker: Tracker, row: Row, data: Any) -> tuple[Tracker, Any]:
        tracker, h = advance_tracker(search, tracker, row, *data)
        if keep == "surface":
            allowed = allowed_ages(search.ages, search.min_age, tracker.spread.row - 1)
            return tracker, jnp.where(allowed, h, jnp.nan)
        return tracker, best_candidate(search, tracker, h, theta=keep == "theta")

    tracker, kept = search.schedule.scan(step, start_tracker(search), (seen, y, u), len(y))
    return kept, tracker.spread
