"""What one row of a log brings to the step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.checks import as_floats
from .._core.held import held_in
from .._core.types import Numbers, Row, Values


class Sample(eqx.Module):
    """One row, or with a first axis on every array, the rows that `lax.scan` takes apart.

    seen      which outputs are present; by default, those that are not NaN
    held      which inputs only stand in for unknown values; a monitor allows for those
    dt        the time to the next row, for a plant that needs it
    matrices  those that replace the plant's, the filter's or the fault's for this row, by letter
    """

    y: Float[Array, "*T p"]
    u: Float[Array, "*T l"] | None
    seen: Bool[Array, "*T p"]
    held: Bool[Array, "*T l"] | None
    dt: Float[Array, "*T"] | None
    matrices: Row

    def __init__(
        self,
        y: Numbers,
        u: Numbers | None = None,
        *,
        seen: Numbers | None = None,
        held: Numbers | None = None,
        dt: Numbers | None = None,
        matrices: Mapping[str, Numbers] | None = None,
    ) -> None:
        def floats(name: str, value: Numbers) -> Array:
            return jnp.asarray(as_floats(name, value))

        held = held_in(u) if held is None else held
        self.y = floats("y", y)
        self.u = None if u is None else floats("u", u)
        self.seen = ~jnp.isnan(self.y) if seen is None else jnp.asarray(seen, bool)
        self.held = None if held is None else jnp.asarray(held, bool)
        self.dt = None if dt is None else floats("dt", dt)
        self.matrices = {name: floats(name, M) for name, M in (matrices or {}).items()}


class Logs(NamedTuple):
    """Checked outputs, inputs and times: of a row, of a log, or with runs first."""

    y: Any
    u: Any
    dt: Any = None

    def sample(
        self, *, seen: Values | None = None, held: Values | None = None, matrices: Row | None = None
    ) -> Sample:
        return Sample(self.y, self.u, seen=seen, held=held, dt=self.dt, matrices=matrices)
