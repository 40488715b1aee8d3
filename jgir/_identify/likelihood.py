"""The Gaussian log-likelihood of runs, with its gradient."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.status import Status
from .._core.types import Row
from .._filter.filtering import log_scale
from .._filter.filters import Kalman
from .._filter.pipeline import Pipeline
from .._filter.step import Mean
from .._plant.model import AbstractModel
from .._plant.sample import Logs


def _sharing_gains(model: AbstractModel, runs: Logs) -> Float[Array, ""]:
    """`vmap` finds by itself that one covariance serves all runs. A nonlinear plant has one run."""
    pipeline, ys = Pipeline(model, Kalman()), runs.y

    # Recomputing a row for the gradient is faster than storing its many small arrays.
    @eqx.filter_checkpoint
    def step(carry: Any, row: Row, data: Any) -> tuple[Any, Array]:
        (covariance, means), seen = carry, ~jnp.isnan(data[0][:, 0])

        def advance(mean: Mean, now: Logs) -> Any:
            state, new = pipeline._filter_step((covariance, mean), row, now.sample(seen=seen))
            failed = new.matrices.get("trouble", Status.OK) != Status.OK
            return state, new.white, jnp.where(failed, jnp.nan, log_scale(new.W, seen, row))

        if pipeline.linear:
            carry, white, scale = jax.vmap(advance, -1, ((None, -1), -1, None))(means, data)
        else:
            (after, mean), white, scale = advance(*jax.tree.map(lambda x: x[..., 0], (means, data)))
            carry = after, jax.tree.map(lambda x: x[..., None], mean)
        return carry, len(ys) * scale - (white**2).sum() / 2

    covariance, mean = pipeline._start_filter()
    start = (covariance, jax.tree.map(lambda x: jnp.tile(x[:, None], len(ys)), mean))
    data = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), runs)
    density = pipeline.scan(step, start, data, ys.shape[1])[1].sum()
    # A singular innovation has the density 0.
    return jnp.where(jnp.isfinite(density), density, jnp.nan)


@eqx.filter_jit
def log_likelihood_and_gradient(
    model: AbstractModel, groups: Logs
) -> tuple[Float[Array, ""], AbstractModel]:
    """For (groups, runs, T, ...), where a group shares its gains. NaN if the filter fails."""

    def total(model: AbstractModel) -> Array:
        each = functools.partial(_sharing_gains, model)
        return (jax.vmap(each)(groups) if model._can_batch else jax.lax.map(each, groups)).sum()

    return jax.value_and_grad(total, allow_int=True)(model)
