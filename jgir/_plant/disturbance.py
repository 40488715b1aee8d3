"""Drift, coloured noise and unknown inputs as extra states of a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import (
    as_floats,
    as_matrix,
    check_covariance,
    check_finite,
    check_shape,
    is_traced,
)
from .._core.errors import InputError
from .._core.linalg import cast, diagonal, dot, inverse_root, symmetric, whiten
from .._core.types import Numbers, Row
from .model import Model, check_linear, common_length, model_matrices, over_all_states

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
    given = _directions(model, state, sensor)
    q = given["state"].shape[-1]
    common_length(model_matrices(model) | given)
    given["pole"] = as_poles(pole, q)
    given["size"] = _one_each("size", size, q, 0, np.inf)
    if initial_variance is None:
        rows = np.arange(1.0, _ROWS_BEFORE + 1)[:, None]
        before = given["size"] ** 2 * (given["pole"][None, :] ** (2 * rows)).sum(axis=0)
    else:
        before = _one_each("initial_variance", initial_variance, q, 0, np.inf)
    if correlation is not None:
        given["correlation"] = _as_correlation(correlation, q, model)

    dtype = model.A.dtype
    given, before = cast((given, before), dtype)
    parts = model_matrices(model) | given
    grown = {
        "A": _by_row(_transition, parts, "A", "state", "pole"),
        "C": _by_row(lambda at: jnp.hstack([at["C"], at["sensor"]]), parts, "C", "sensor"),
        "x0": jnp.pad(model.x0, (0, q)),
        "disturbances": model.disturbances + q,
    }
    for name in ("B", "N", "unknown"):
        if name in parts:
            grown[name] = _by_row(lambda at, name=name: _pad_rows(at[name], q), parts, name)
    if correlation is None:
        grown["Q"] = _by_row(lambda at: _append(at["Q"], given["size"] ** 2), parts, "Q")
        before += given["size"] ** 2
    else:
        grown |= _by_row(_correlated_noise, parts, *"QRN", *given)
    return model.replace(P0=_append(model.P0, before), **grown)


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
    check_linear(model)
    grown = add_disturbance(model, state=state, sensor=sensor, pole=0.0, size=0.0)
    new = jnp.eye(grown.states, dtype=grown.A.dtype)[:, model.states :]
    unknown = new if grown.unknown is None else jnp.hstack([grown.unknown, new])
    return grown.replace(unknown=unknown)


def as_poles(pole: Numbers, q: int) -> Array:
    return _one_each("pole", pole, q, -1, 1)


def _directions(model: Model, state: Numbers | None, sensor: Numbers | None) -> dict[str, Array]:
    if state is None and sensor is None:
        raise InputError(
            "a disturbance needs state or sensor: a matrix with one column for each direction "
            "in which it acts"
        )
    if state is not None:
        state = jnp.asarray(as_matrix("state", state, "n", "q"))
        state = over_all_states("state", state, model, axis=-2)
    if sensor is not None:
        q = "q" if state is None else state.shape[-1]
        sensor = jnp.asarray(as_matrix("sensor", sensor, model.outputs, q))
    q = next(M.shape[-1] for M in (state, sensor) if M is not None)
    return {
        "state": jnp.zeros((model.states, q)) if state is None else state,
        "sensor": jnp.zeros((model.outputs, q)) if sensor is None else sensor,
    }


def _one_each(name: str, value: Numbers, q: int, least: float, most: float) -> Array:
    array = as_floats(name, value)
    if array.ndim:
        check_shape(name, array, (q,), ", one for each disturbance, or be a single number")
    check_finite(name, array)
    if not is_traced(array) and ((array < least) | (array > most)).any():
        expected = f"{least} or more" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {expected}, but is {array.tolist()}")
    return jnp.broadcast_to(array, (q,))


def _as_correlation(value: Numbers, q: int, model: Model) -> Array:
    correlation = as_floats("correlation", value)
    check_shape("correlation", correlation, (q, model.outputs), ", one column per sensor")
    check_finite("correlation", correlation)
    if not is_traced(correlation, model.R):
        R = np.asarray(model.R)
        joint = np.zeros((*R.shape[:-2], q + model.outputs, q + model.outputs), R.dtype)
        deviation = np.sqrt(np.abs(np.diagonal(R, axis1=-2, axis2=-1)))
        cross = np.asarray(correlation) * deviation[..., None, :]
        joint[..., :q, :q], joint[..., q:, q:] = np.eye(q), R
        joint[..., :q, q:], joint[..., q:, :q] = cross, cross.mT
        try:
            check_covariance("correlation", joint)
        except InputError:
            raise InputError(
                f"correlation is too strong to be possible: {correlation.tolist()}. With "
                "independent sensors, the squares in each row and each column sum to 1 at most"
            ) from None
    return jnp.asarray(correlation)


def _by_row(function: Any, parts: Row, *names: str) -> Any:
    """`function` of the named parts, which varies with the row only if one of them does."""
    used = {name: parts[name] for name in names if name in parts}
    axes = {name: 0 if M.ndim == 3 else None for name, M in used.items()}
    return jax.vmap(function, (axes,))(used) if 0 in axes.values() else function(used)


def _pad_rows(matrix: Array, rows: int) -> Array:
    return jnp.pad(matrix, ((0, rows), (0, 0)))


def _append(covariance: Array, variances: Array) -> Array:
    return jax.scipy.linalg.block_diag(covariance, jnp.diag(variances))


def _transition(at: Row) -> Array:
    acts = jnp.vstack([at["state"], jnp.diag(at["pole"])])
    return jnp.hstack([_pad_rows(at["A"], len(at["pole"])), acts])


def _correlated_noise(at: Row) -> Row:
    """Q, R and N when e[k] acts within its own row, through `(state, pole)` and `sensor`."""
    Q, R, size = at["Q"], at["R"], at["size"]
    n, q = len(Q), len(size)
    N = at.get("N", jnp.zeros((n, len(R)), Q.dtype))
    variance = diagonal(R)
    deviation = variance * inverse_root(variance, variance > 0)
    ev = size[:, None] * at["correlation"] * deviation[None, :]
    # e and w are correlated only through what each shares with v.
    W = whiten(R)[0]
    we = dot(N, W.T, W, ev.T)
    joint = jnp.block([[Q, we, N], [we.T, jnp.diag(size**2), ev], [N.T, ev.T, R]])
    acts = jnp.vstack([at["state"], jnp.diag(at["pole"]), at["sensor"]])
    mix = jnp.eye(len(joint), dtype=Q.dtype).at[:, n : n + q].set(acts)
    joint = symmetric(dot(mix, joint, mix.T))
    return {
        "Q": joint[: n + q, : n + q],
        "R": joint[n + q :, n + q :],
        "N": joint[: n + q, n + q :],
    }
