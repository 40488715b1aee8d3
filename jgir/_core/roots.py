"""Roots inside compiled programs, by optimistix, which is loaded on first use."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def last_true(
    holds: Callable[[Array], Array], low: Array, high: Array, tolerance: float
) -> tuple[Array, Array]:
    """Close bounds on where `holds` turns from True to False. They have no gradient."""
    import optimistix

    def side(x: Array, _: None) -> Array:
        # The solver stops once the bounds are close and the value is small too.
        return jnp.where(holds(x), -tolerance / 2, tolerance / 2).astype(x.dtype)

    low, high = lax.stop_gradient((low, high))
    solver = optimistix.Bisection(
        rtol=4 * float(jnp.finfo(low.dtype).eps), atol=tolerance, flip=False
    )
    options = {"lower": low, "upper": high}
    found = optimistix.root_find(
        side, solver, (low + high) / 2, options=options, max_steps=80, throw=False
    )
    return found.state.lower, found.state.upper
