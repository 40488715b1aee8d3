import jax.numpy as jnp


def flow(x, u, p):
    return p["pump"] * u - p["valve"] * jnp.sqrt(x)


def level(x, u, p):
    return x
