"""The classical tests, which seek no fault in particular."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import as_count, as_scalar
from .._core.types import Numbers
from .._filter.pipeline import AbstractTest, Innovation
from .._plant.model import AbstractPlant


class ChiSquare(AbstractTest):
    """The sum of the squared whitened innovations, over all outputs and the last `window` rows."""

    window: int = eqx.field(static=True)

    def __init__(self, window: int = 10) -> None:
        self.window = as_count("window", window, least=1)

    def init(self, plant: AbstractPlant) -> Float[Array, " window"]:
        return jnp.zeros(self.window, plant.x0.dtype)

    def step(self, state: Array, innovation: Innovation) -> tuple[Array, Float[Array, ""]]:
        squares = jnp.append(state[1:], (innovation.white**2).sum())
        return squares, squares.sum()


class CUSUM(AbstractTest):
    """Page's test for a shift in the mean of any output's whitened innovation e, up or down.

        up[k] = max(0, up[k-1] + e[k] - slack)        down[k] = max(0, down[k-1] - e[k] - slack)

    The statistic is the largest of these sums. It is best for a shift of twice `slack` standard
    deviations. The sums of an output that is missing stay as they are.
    """

    slack: Float[Array, ""]

    def __init__(self, slack: Numbers = 0.5) -> None:
        self.slack = as_scalar("slack", slack)

    def init(self, plant: AbstractPlant) -> Float[Array, "2 p"]:
        return jnp.zeros((2, plant.outputs), plant.x0.dtype)

    def step(self, state: Array, innovation: Innovation) -> tuple[Array, Float[Array, ""]]:
        moves = jnp.stack([innovation.white, -innovation.white]) - self.slack
        sums = jnp.where(innovation.tested[None, :], jnp.maximum(state + moves, 0), state)
        return sums, sums.max()
