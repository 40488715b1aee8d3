"""Keep the filter's digits through a long outage on an unstable plant.

With no readings, the estimate of an unstable mode and its variance grow exponentially. Their
rounding error then swamps the other modes, and in the end they overflow. A real plant is held in
place meanwhile, so the channel's last reading stands in for the missing one, with a variance so
large that it says next to nothing. Drift and trends grow only as a power of time, and need no help.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.linalg import rank_tolerance

_HIGHEST_POWER = 8
_MOST_ROWS = 2**30


class Outage(NamedTuple):
    """For each channel: for how many rows it has been missing, and its innovation's variance."""

    rows: Int[Array, " p"]
    when_seen: Float[Array, " p"]
    latest: Float[Array, " p"]
    runaway: Bool[Array, " p"]


def no_outage(outputs: int, dtype: jnp.dtype) -> Outage:
    zeros = jnp.zeros(outputs, dtype)
    return Outage(jnp.zeros(outputs, jnp.int32), zeros, zeros, jnp.zeros(outputs, bool))


def stand_in_variance(outage: Outage) -> Float[Array, " p"]:
    return outage.when_seen / rank_tolerance(outage.when_seen)


def advance_outage(outage: Outage, variance: Array, seen: Bool[Array, " p"]) -> Outage:
    rows = jnp.where(seen, 0, jnp.minimum(outage.rows + 1, _MOST_ROWS))
    when_seen = jnp.where(seen | (outage.when_seen == 0), variance, outage.when_seen)
    power = (variance - outage.latest) * rows.astype(variance.dtype)
    runaway = (variance > stand_in_variance(outage)) & (power > _HIGHEST_POWER * outage.latest)
    return Outage(rows, when_seen, variance, runaway & (outage.when_seen > 0))
