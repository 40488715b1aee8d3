"""dynamax's filter under `jit`, and under `vmap` for many runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference

from .jobs import Data, Timed


def _filter(data: Data, y: np.ndarray, over_runs: Callable) -> Timed:
    n = data.C.shape[-1]
    # dynamax predicts row k + 1 with A[k + 1].
    A = data.A if data.A.ndim == 2 else np.roll(data.A, 1, axis=0)
    parts = (np.zeros(n), data.P0, A, data.Q, data.C, data.R)
    parameters = inference.make_lgssm_params(*map(jnp.asarray, parts))
    program = jax.jit(over_runs(inference.lgssm_filter))
    return lambda: (jax.block_until_ready(program(parameters, y)).filtered_means,)


def filter_one(data: Data) -> Timed:
    return _filter(data, data.ys[0], lambda function: function)


def filter_many(data: Data) -> Timed:
    return _filter(data, data.ys, lambda function: jax.vmap(function, (None, 0)))
