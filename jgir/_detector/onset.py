"""A fault whose onset is known: its signature, its size, and whether it can be seen at all."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._faults import AbstractFault, shape_from
from .._filter.recursion import (
    advance_mean,
    advance_spread,
    check_numbers,
    start_mean,
    start_spread,
)
from .._filter.schedule import Schedule
from .._filter.status import Status
from .._linalg import dot
from .._types import Row
from .gir import advance_signature, factor, new_signature, ratio, response
from .search import Detection, as_detection, size_fields


def follow_onset(
    schedule: Schedule, fault: AbstractFault, onset: Array, y: Array, u: Array | None
) -> tuple[Float[Array, "T p m"], tuple[Array, Array, Array], Status]:
    """For one onset and with no window: each row's G, its (E, gross, d), and the status."""
    model, filter, m = schedule.model, schedule.filter, schedule.matrices["Psi"].shape[-1]

    def step(carry: Any, row: Row, data: Any) -> tuple[Any, Any]:
        (spread, mean, signature, d), (f, y, u) = carry, data
        seen = ~jnp.isnan(y)
        spread, taken = advance_spread(filter, spread, row, seen)
        mean, innovation = advance_mean(filter, mean, taken.gains, row, seen, y, u)
        signature, G = advance_signature(signature, response(taken.gains, row), f)
        d += dot(G.T, innovation.white)
        spread = check_numbers(spread, d, mean.x, signature.E)
        return (spread, mean, signature, d), (G, (signature.E, signature.gross, d))

    signature = new_signature(model.states, m, schedule.dtype)
    start = (start_spread(model, filter), start_mean(model), signature, signature.gross)
    shape = shape_from(fault, onset, len(y), schedule.dtype)
    carry, (G, sums) = schedule.scan(step, start, (shape, y, u), len(y))
    return G, sums, schedule.finish(carry[0])


def at_onset(sums: tuple[Array, Array, Array], onset: Array, status: Status) -> Detection:
    begun: Bool[Array, " T"] = jnp.arange(len(sums[0])) >= onset
    found = {"statistic": jax.vmap(ratio)(*sums), "onset": jnp.where(begun, onset, -1)}
    return as_detection(found | jax.vmap(size_fields)(*sums), status)


def excitation(G: Float[Array, "T p m"], gross: Array, span: int) -> Float[Array, " T"]:
    """The smallest eigenvalue of `sum G'G` over each row and the `span - 1` before it."""
    terms = jax.vmap(lambda G: dot(G.T, G))(G)
    # Summed afresh for each row: a difference of running sums would cancel to noise.
    padding = [(span - 1, 0), (0, 0), (0, 0)]
    E = jax.lax.reduce_window(terms, 0.0, jax.lax.add, (span, 1, 1), (1, 1, 1), padding)
    full_rank = jax.vmap(factor)(E, gross)[1].all(axis=1)
    return jnp.where(full_rank, jnp.linalg.eigvalsh(E)[:, 0], 0)
