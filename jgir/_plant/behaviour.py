"""What a model's functions give at fixed points, by which a checkpoint knows the model.

Their text would change with a comment and miss a constant from another file, and their traced form
changes with JAX.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.linalg import cast
from .._core.types import Numbers
from .functions import Function
from .nonlinear import NonlinearModel

_SCALES = np.repeat([1e-2, 0.3, 1, 3, 10, 100, 1e4], 4)


def behaviour(model: NonlinearModel) -> dict[str, Numbers]:
    """Arrays by name. Checkpoints store their digest, so they must never change for a model."""
    count, n = len(_SCALES), model.states
    waves = np.cos(2.4 * np.arange(1, 1 + count * (n + model.inputs)) ** 1.5).reshape(count, -1)
    # Half are positive, for functions that take roots and logarithms.
    waves[::2] = np.abs(waves[::2])
    waves *= _SCALES[:, None]
    # Single precision, so that the points are the same whatever the model's own.
    x0, P0 = (np.asarray(x, np.float32).astype(float) for x in (model.x0, model.P0))
    spread = np.sqrt(np.diag(P0))
    states = x0 + np.where(spread > 0, spread, 1) * waves[:, :n]
    rounded = cast(jax.device_get(model), np.float32)
    with jax.enable_x64(True):
        values = jax.device_get(_evaluate(cast(rounded, np.float64), states, waves[:, n:]))
    parts: dict[str, Numbers] = {
        name: np.clip(np.nan_to_num(x), -1e30, 1e30) for name, x in values.items()
    }
    parts |= {f"parameter {name}": model.parameters[name] for name in sorted(model.parameters)}
    points = model.linearization
    parts["unscented"] = [] if points is None else [points.alpha, points.beta, points.kappa]
    parts["time"] = [model.continuous, 0 if model.period is None else model.period]
    if any(period != 2 * np.pi for period in model._periods.values()):
        parts["periods"] = list(model._periods.values())
    return parts | {"angles": model.angles}


@eqx.filter_jit
def _evaluate(model: NonlinearModel, states: np.ndarray, inputs: np.ndarray) -> dict[str, Array]:
    def at(point: tuple[Array, Array]) -> dict[str, Array]:
        functions = {name: getattr(model, name) for name in "fhQR"}
        return {
            name: f(*point, model.parameters)
            for name, f in functions.items()
            if isinstance(f, Function)
        }

    return jax.lax.map(at, (jnp.asarray(states), jnp.asarray(inputs)))
