"""dynamax's filter under `jit`, and under `vmap` for many runs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import inference
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

from . import pendulum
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


def _extended(data: Data, y: np.ndarray, over_runs: Callable) -> Timed:
    P0, Q, R = map(jnp.asarray, (data.P0, data.Q, data.R))
    parameters = ParamsNLGSSM(jnp.zeros(2), P0, pendulum.f, Q, pendulum.h, R)
    program = jax.jit(over_runs(lambda y: extended_kalman_filter(parameters, y)))
    return lambda: (jax.block_until_ready(program(y)).filtered_means,)


def extended_one(data: Data) -> Timed:
    return _extended(data, data.ys[0], lambda function: function)


def extended_many(data: Data) -> Timed:
    return _extended(data, data.ys, jax.vmap)
