"""cuthbert's extended filter, in square-root form, under `jit`, and under `vmap` for many runs."""

from collections.abc import Callable
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import moments

from . import pendulum
from .jobs import Data, Timed


def _extended(data: Data, y: np.ndarray, over_runs: Callable) -> Timed:
    P0, Q, R = (jnp.linalg.cholesky(M) for M in (data.P0, data.Q, data.R))

    def dynamics(state: Any, row: Any) -> Any:
        # cuthbert predicts before each update, where jgir's P0 is for row 0 itself.
        return lambda x: (jnp.where(row[0], pendulum.f(x), x), Q * row[0]), state.mean

    def observation(state: Any, row: Any) -> Any:
        return lambda x: (pendulum.h(x), R), state.mean, row[1]

    def run(y: jax.Array) -> Any:
        built = moments.build_filter(jnp.zeros(2), P0, dynamics, observation)
        states = cuthbert.filter(built, (jnp.arange(len(y)) > 0, y), built.init_prepare())
        return states.mean[1:], states.chol_cov, states.log_normalizing_constant

    program = jax.jit(over_runs(run))
    return lambda: jax.block_until_ready(program(y))


def extended_one(data: Data) -> Timed:
    return _extended(data, data.ys[0], lambda function: function)


def extended_many(data: Data) -> Timed:
    return _extended(data, data.ys, jax.vmap)
