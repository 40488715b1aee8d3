"""The Gaussian log-likelihood of runs, with its gradient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model import Model
from .._sample import Sample
from .._step.filter import Mean
from .._step.filtering import log_scale
from .._step.filters import Kalman
from .._step.pipeline import Pipeline
from .._types import Row


def _sharing_gains(model: Model, ys: Array, us: Array | None) -> Float[Array, ""]:
    """`vmap` finds by itself that one covariance serves all runs."""
    pipeline = Pipeline(model, Kalman())

    # Recomputing a row for the gradient is faster than storing its many small arrays.
    @eqx.filter_checkpoint
    def step(carry: Any, row: Row, data: Any) -> tuple[Any, Array]:
        (covariance, means), seen = carry, ~jnp.isnan(data[0][:, 0])

        def advance(mean: Mean, y: Array, u: Array | None) -> Any:
            state, new = pipeline._filter_step((covariance, mean), row, Sample(y, u, seen=seen))
            return state, new.white, log_scale(new.W, seen)

        carry, white, scale = jax.vmap(advance, -1, ((None, -1), -1, None))(means, *data)
        return carry, len(ys) * scale - (white**2).sum() / 2

    covariance, mean = pipeline._start_filter()
    start = (covariance, jax.tree.map(lambda x: jnp.tile(x[:, None], len(ys)), mean))
    data = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (ys, us))
    density = pipeline._scan(step, start, data, ys.shape[1])[1].sum()
    # A singular innovation has the density 0.
    return jnp.where(jnp.isfinite(density), density, jnp.nan)


@eqx.filter_jit
def log_likelihood_and_gradient(
    model: Model, ys: Float[Array, "groups runs T p"], us: Float[Array, "groups runs T l"] | None
) -> tuple[Float[Array, ""], Model]:
    """The runs of a group miss the same values. The result is NaN if the filter fails."""
    each = jax.vmap(_sharing_gains, (None, 0, 0))
    return jax.value_and_grad(lambda model: each(model, ys, us).sum())(model)
