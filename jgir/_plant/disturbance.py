"""Drift, coloured noise and unknown inputs as extra states of a model."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_finite, as_matrix, check_covariance
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import cast, diagonal, dot, inverse_root, symmetric, whiten
from .._core.types import Matrix, Numbers, Row
from .log_checks import block, by_row, common_length, one_or_each
from .model import Model, check_linear, over_all_states

_ROWS_BEFORE = 1000
"""How long a disturbance has run before row 0, unless its initial variance is given."""


def add_disturbance(
    model: Model,
    *,
    state: Numbers | None = None,
    sensor: Numbers | None = None,
    pole: Numbers = 1.0,
    size: Numbers = 1.0,
    initial_variance: Numbers | None = None,
    correlation: Numbers | None = None,
) -> Model:
    """The model with q more states, for a drift (pole 1) or coloured noise d.

        d[k] = pole d[k-1] + e[k]          e is white, with standard deviation `size`
        x[k+1] += state d[k]               state:  (n, q), or (T, n, q)
        y[k]   += sensor d[k]              sensor: (p, q), or (T, p, q)

    `pole`, `size` and `initial_variance` are one number, or one for each of the q.
    `initial_variance` is that of `pole d[-1]`, the part carried in from before the log; by default
    d has run for 1,000 rows. `correlation`, (q, p), holds the correlation coefficients of e[k] with
    the sensor noise v[k].

    The new states come last and count in `model.disturbances`, so faults and L need no change.
    They are d[k], or with `correlation` its predictable part `pole d[k-1]`.
    """
    check_linear(model)
    n, p, dtype = model.states, model.outputs, model.A.dtype
    if state is None and sensor is None:
        raise InputError("a disturbance needs state or sensor, with a column for each direction")
    if state is None:
        state = np.zeros((n, as_matrix("sensor", sensor, p, "q").shape[-1]))
    state = over_all_states("state", as_matrix("state", state, "n", "q"), model, axis=-2)
    q = state.shape[-1]
    sensor = jnp.asarray(as_matrix("sensor", np.zeros((p, q)) if sensor is None else sensor, p, q))
    common_length(model.matrices() | {"state": state, "sensor": sensor})
    pole, size = as_poles(pole, q), _one_each("size", size, q)
    if initial_variance is None:
        rows = np.arange(1.0, _ROWS_BEFORE + 1)[:, None]
        initial_variance = size**2 * (pole[None, :] ** (2 * rows)).sum(axis=0)
    before = _one_each("initial_variance", initial_variance, q)
    state, sensor, pole, size, before = cast((state, sensor, pole, size, before), dtype)

    def with_zeros(M: Matrix) -> Matrix:
        return block([M], [np.zeros((q, M.shape[-1]), dtype)])

    def with_variances(M: Matrix, variances: Array) -> Matrix:
        return block([with_zeros(M), block([np.zeros((n, q), dtype)], [jnp.diag(variances)])])

    acts = block([state], [jnp.diag(pole)])
    grown = {x: with_zeros(M) for x, M in model.matrices().items() if x in ("B", "N", "unknown")}
    if correlation is None:
        grown["Q"], before = with_variances(model.Q, size**2), before + size**2
    else:
        noise = functools.partial(_correlated_noise, size, _as_correlation(correlation, q, model))
        grown |= by_row(noise, block([acts], [sensor]), model.Q, model.R, model.N)
    grown |= {"A": block([with_zeros(model.A), acts]), "C": block([model.C, sensor])}
    x0, P0 = with_zeros(model.x0[:, None])[:, 0], with_variances(model.P0, before)
    return model.replace(**grown, x0=x0, P0=P0, disturbances=model.disturbances + q)


def add_unknown_input(
    model: Model, *, state: Numbers | None = None, sensor: Numbers | None = None
) -> Model:
    """The model with q signals d of which nothing is known, and on which no statistic depends.

        x[k+1] += state d[k]               state:  (n, q), or (T, n, q)
        y[k]   += sensor d[k]              sensor: (p, q), or (T, p, q)

    With both, each signal acts through both; call it twice for separate ones. Each signal that the
    sensors see uses up one reading a row, and hides any fault that it could mimic.

    d is q more states, last, which count in `model.disturbances`. `simulate` keeps them at 0.

    A reading that is used up is NaN in `whitened`. The likelihood, H-infinity and `Robust` act on
    the rest, so an outlier that looks like d is not clipped. A hidden fault has the statistic 0,
    and `calibrate` refuses it. A fault in entries of A or C is refused too. In float32, keep d
    below about 10,000 times the noise.
    """
    grown = add_disturbance(model, state=state, sensor=sensor, pole=0.0, size=0.0)
    new = np.eye(grown.states, dtype=grown.A.dtype)[:, model.states :]
    return grown.replace(unknown=new if grown.unknown is None else block([grown.unknown, new]))


def _one_each(name: str, value: Numbers, q: int, least: float = 0) -> Array:
    return jnp.broadcast_to(one_or_each(name, value, (q,), ", one for each disturbance", least), q)


def as_poles(pole: Numbers, q: int) -> Array:
    poles = _one_each("pole", pole, q, least=-np.inf)
    if not is_traced(pole) and np.abs(np.asarray(pole)).max() > 1:
        raise InputError(f"pole must be from -1 to 1, but is {pole}")
    return poles


def _as_correlation(value: Numbers, q: int, model: Model) -> Array:
    correlation = as_finite("correlation", value, (q, model.outputs), ", one column per sensor")
    if not is_traced(correlation, model.R):
        R = np.asarray(model.R)
        deviation = np.sqrt(np.abs(np.diagonal(R, axis1=-2, axis2=-1)))
        cross = (np.asarray(correlation) * deviation[..., None, :]).astype(R.dtype)
        joint = block([np.eye(q, dtype=R.dtype), cross], [cross.mT, R])
        try:
            check_covariance("the joint covariance of e and v", joint)
        except InputError:
            raise InputError(
                f"correlation is too strong to be possible: {correlation.tolist()}. With "
                "independent sensors, the squares in each row and each column sum to 1 at most"
            ) from None
    return jnp.asarray(correlation, model.R.dtype)


def _correlated_noise(
    size: Array, correlation: Array, acts: Array, Q: Array, R: Array, N: Array | None
) -> Row:
    """Q, R and N when e[k] acts within its own row: `acts` stacks state, pole and sensor."""
    n, q, variance = len(Q), len(size), diagonal(R)
    N = jnp.zeros((n, len(R)), Q.dtype) if N is None else N
    deviation = variance * inverse_root(variance, variance > 0)
    ev = size[:, None] * correlation * deviation[None, :]
    # e and w are correlated only through what each shares with v.
    W = whiten(R)[0]
    we = dot(N, W.T, W, ev.T)
    joint = jnp.block([[Q, we, N], [we.T, jnp.diag(size**2), ev], [N.T, ev.T, R]])
    mix = jnp.eye(len(joint), dtype=Q.dtype).at[:, n : n + q].set(acts)
    joint, z = symmetric(dot(mix, joint, mix.T)), n + q
    return {"Q": joint[:z, :z], "R": joint[z:, z:], "N": joint[:z, z:]}
