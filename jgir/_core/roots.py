"""Bisection inside a compiled program. The function, often a whole filter, is traced once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .linalg import eps


def last_true(
    holds: Callable[[Array], Array], low: Array, high: Array, tolerance: float
) -> tuple[Array, Array]:
    """Close bounds on where `holds` turns from True to False, by bisection, with no gradient."""

    def is_wide(state: tuple[Array, Array, Array]) -> Array:
        low, high, steps = state
        return (high - low >= tolerance + 2 * eps(low) * jnp.abs(low + high)) & (steps < 80)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, steps = state
        middle = low + (high - low) / 2
        below = holds(middle)
        return jnp.where(below, middle, low), jnp.where(below, high, middle), steps + 1

    return lax.while_loop(is_wide, halve, (*lax.stop_gradient((low, high)), jnp.int32(0)))[:2]
