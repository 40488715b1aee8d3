"""Feedback for `simulate`."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._checks import as_floats, check_finite, check_shape
from ._linalg import dot
from ._model import Model
from ._types import Numbers


class AbstractController(eqx.Module):
    """Feedback for `simulate`: `u[k]` from `y[k]` and a state of the controller's own."""

    @abc.abstractmethod
    def init(self, model: Model) -> Any:
        """The controller's state at row 0."""

    @abc.abstractmethod
    def __call__(self, state: Any, y: Float[Array, " p"]) -> tuple[Any, Float[Array, " l"]]:
        """The next state, and this row's input. y lacks `D u`, which is not known yet."""


class PI(AbstractController):
    """`u[k] = -(proportional y[k] + integral sum_{j<k} y[j])`, with gains of shape (l, p)."""

    proportional: Float[Array, "l p"]
    integral: Float[Array, "l p"]

    def __init__(self, proportional: Numbers, integral: Numbers) -> None:
        gains = as_floats("proportional", proportional), as_floats("integral", integral)
        check_shape("proportional", gains[0], ("l", "p"))
        check_shape("integral", gains[1], gains[0].shape)
        check_finite("proportional and integral", jnp.stack(gains))
        self.proportional, self.integral = map(jnp.asarray, gains)

    def init(self, model: Model) -> Float[Array, " p"]:
        check_shape("proportional", self.proportional, (model.inputs, model.outputs))
        return jnp.zeros(model.outputs, model.x0.dtype)

    def __call__(self, state: Array, y: Float[Array, " p"]) -> tuple[Array, Float[Array, " l"]]:
        return state + y, -dot(self.proportional, y) - dot(self.integral, state)
