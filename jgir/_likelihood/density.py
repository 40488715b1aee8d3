"""The Gaussian log-likelihood of runs, with its gradient."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filter.kinds import Kalman
from .._filter.recursion import innovate, predict, riccati
from .._filter.schedule import Schedule
from .._linalg import diagonal, dot, total
from .._model import Model
from .._types import Row


def _sharing_gains(model: Model, ys: Array, us: Array | None) -> Float[Array, ""]:
    """One covariance recursion for all runs, without the driver's costly watch for instability."""

    # Recomputing a row for the gradient is faster than storing its many small arrays.
    @eqx.filter_checkpoint
    def step(carry: tuple[Array, Array], row: Row, data: Any) -> tuple[Any, Array]:
        (P, xs), (y, u) = carry, data
        seen = ~jnp.isnan(y[:, 0])
        taken = riccati(Kalman(), P, row, seen)

        def advance(x: Array, y: Array, u: Array | None) -> tuple[Array, Array]:
            innovation = innovate(x, row, seen, y, u)
            return predict(x, taken.gains, row, innovation, u), dot(taken.gains.W, innovation)

        xs, white = jax.vmap(advance, in_axes=-1, out_axes=-1)(xs, y, u)
        scale = jnp.where(seen, diagonal(taken.gains.W) / math.sqrt(2 * math.pi), 1)
        density = len(ys) * total(jnp.log(scale)) - (white**2).sum() / 2
        return (taken.following, xs), jnp.where(taken.regular, density, jnp.nan)

    start = (model.P0, jnp.tile(model.x0[:, None], len(ys)))
    data = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (ys, us))
    return Schedule(model, Kalman()).scan(step, start, data, ys.shape[1])[1].sum()


@eqx.filter_jit
def log_likelihood_and_gradient(
    model: Model, ys: Float[Array, "groups runs T p"], us: Float[Array, "groups runs T l"] | None
) -> tuple[Float[Array, ""], Model]:
    """The runs of a group miss the same values. The result is NaN if the filter fails."""
    each = jax.vmap(_sharing_gains, (None, 0, 0))
    return jax.value_and_grad(lambda model: each(model, ys, us).sum())(model)
