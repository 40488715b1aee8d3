"""The nonlinear plant: a damped pendulum, of which the sideways position is measured."""

import jax
import jax.numpy as jnp

GRAVITY = 9.81


def f(x: jax.Array, gravity: float | jax.Array = GRAVITY) -> jax.Array:
    return jnp.array([x[0] + 0.1 * x[1], 0.85 * x[1] - 0.1 * gravity * jnp.sin(x[0])])


def h(x: jax.Array) -> jax.Array:
    return jnp.sin(x[:1])
