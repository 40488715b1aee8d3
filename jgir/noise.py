"""Noise for `simulate`.

A noise is any function `(key, model, rows) -> (w, v)` for one run, with w of shape (rows, n) and
v of shape (rows, p). Those here take their scale from the model's Q, R and N.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ._core.checks import as_finite, as_matrix, as_scalar
from ._core.errors import InputError
from ._core.hooks import is_traced
from ._core.linalg import dot, square_root
from ._core.types import Numbers
from ._plant.log_checks import as_directions, block, by_row
from ._plant.model import Model, over_all_states

__all__ = ["Gaussian", "Outliers", "RandomWalk", "SensorDrift", "StudentT", "Uniform"]

_Pair = tuple[Float[Array, "T n"], Float[Array, "T p"]]


def _times(matrix: Array, rows: Array) -> Array:
    return jax.vmap(dot, (0 if matrix.ndim == 3 else None, 0))(matrix.astype(rows.dtype), rows)


def _with_covariance(covariance: Array, unit: Array) -> Array:
    return _times(by_row(square_root, covariance), unit)


def _coloured(model: Model, unit: Float[Array, "T n+p"]) -> _Pair:
    """Give independent draws of unit variance the covariance [[Q, N], [N', R]]."""
    p, Q, R, N = model.outputs, model.Q, model.R, model.N
    if N is None:
        return _with_covariance(Q, unit[:, p:]), _with_covariance(R, unit[:, :p])
    both = _with_covariance(block([R, N.mT], [N, Q]), unit)
    return both[:, p:], both[:, :p]


class Gaussian(eqx.Module):
    """The model's own noise. Its covariances may be singular."""

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        shape = (rows, model.states + model.outputs)
        return _coloured(model, jax.random.normal(key, shape, model.A.dtype))


class StudentT(eqx.Module):
    """Heavy tails with `dof` degrees of freedom, above 2, and the model's covariances."""

    dof: Float[Array, ""]

    def __init__(self, dof: Numbers = 4.0) -> None:
        self.dof = as_scalar("dof", dof)
        if not is_traced(self.dof) and float(self.dof) <= 2:
            raise InputError(f"dof must be above 2 for the variance to exist, but is {dof}")

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        # Bailey's polar method needs no rejection loop, which is slow under vmap.
        shape, dof = (2, rows, model.states + model.outputs), self.dof.astype(model.A.dtype)
        radius, angle = jax.random.uniform(key, shape, dof.dtype)
        squared = (dof - 2) * jnp.expm1(-2 / dof * jnp.log1p(-radius))
        return _coloured(model, jnp.sqrt(squared) * jnp.cos(2 * math.pi * angle))


class Uniform(eqx.Module):
    """Bounded noise with the model's covariances: within sqrt(3) sigma if they are diagonal."""

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        shape = (rows, model.states + model.outputs)
        return _coloured(model, math.sqrt(3) * jax.random.uniform(key, shape, model.A.dtype, -1, 1))


class Outliers(eqx.Module):
    """Gaussian noise in which a share `rate` of sensor samples has `scale` times the noise."""

    rate: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, rate: Numbers = 0.02, scale: Numbers = 20.0) -> None:
        self.rate, self.scale = as_scalar("rate", rate), as_scalar("scale", scale)
        if not is_traced(self.rate) and float(self.rate) > 1:
            raise InputError(f"rate must be a share from 0 to 1, but is {rate}")

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        ordinary, which = jax.random.split(key)
        w, v = Gaussian()(ordinary, model, rows)
        hit = jax.random.bernoulli(which, self.rate, v.shape)
        return w, jnp.where(hit, self.scale.astype(v.dtype) * v, v)


class RandomWalk(eqx.Module):
    """Gaussian noise plus a drift `b[k] = b[k-1] + e[k]`, with e of unit variance.

    `state` times b is added to w, and `sensor` times b to v.
    """

    state: Float[Array, "n q"] | None
    sensor: Float[Array, "p q"] | None

    def __init__(self, state: Numbers | None = None, sensor: Numbers | None = None) -> None:
        if state is None and sensor is None:
            raise InputError("RandomWalk needs state or sensor: where it enters, and its size")
        self.state = as_directions("state", state, "n", "q")
        q = "q" if self.state is None else self.state.shape[-1]
        self.sensor = as_directions("sensor", sensor, "p", q)

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        ordinary, steps = jax.random.split(key)
        w, v = Gaussian()(ordinary, model, rows)
        q = next(M.shape[-1] for M in (self.state, self.sensor) if M is not None)
        drift = _running_sum(jax.random.normal(steps, (rows, q), w.dtype))
        if self.state is not None:
            w += _times(over_all_states("the drift's state", self.state, model, axis=-2), drift)
        if self.sensor is not None:
            v += _times(as_matrix("the drift's sensor", self.sensor, model.outputs, q), drift)
        return w, v


class SensorDrift(eqx.Module):
    """The paper's noise: `w[k] = w[k-1] + gain v[k]`, with the sensor's own Gaussian v.

    `gain` is (n, p) and defaults to ones. The model's Q is not used.
    """

    gain: Float[Array, "n p"] | None

    def __init__(self, gain: Numbers | None = None) -> None:
        self.gain = None if gain is None else jnp.asarray(as_finite("gain", gain, ("n", "p")))

    def __call__(self, key: PRNGKeyArray, model: Model, rows: int) -> _Pair:
        p, dtype = model.outputs, model.A.dtype
        gain = jnp.ones((model.states - model.disturbances, p)) if self.gain is None else self.gain
        gain = over_all_states("gain", as_matrix("gain", gain, "n", p), model, axis=-2)
        v = _with_covariance(model.R, jax.random.normal(key, (rows, p), dtype))
        return _times(gain, _running_sum(v)), v


def _running_sum(rows: Array) -> Array:
    # On a CPU, jnp.cumsum is a windowed reduction that is several times slower.
    return jax.lax.scan(lambda sum, row: (sum + row, sum + row), jnp.zeros_like(rows[0]), rows)[1]
