"""Covariances as `T T'` or `T M T'`, which are valid for any T made of free, unitless numbers."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def triangle(log_scale: Array, mix: Array, deviation: Array) -> Float[Array, "n n"]:
    """The lower triangle of `mix`, with each row in units of `deviation exp(log_scale)`."""
    return (jnp.exp(log_scale) * deviation)[:, None] * jnp.tril(mix)


def congruent(T: Float[Array, "*#rows n k"], M: Float[Array, "*#rows k k"]) -> Array:
    """`T M T'`, exactly symmetric. Either may vary with the row."""
    product = jnp.einsum("...ij,...jk,...lk->...il", T, M, T, precision="highest")
    return (product + product.mT) / 2
