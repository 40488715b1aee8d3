"""Go through any number of runs in bounded memory."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.checks import as_count, check_shape
from .._core.errors import InputError
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel
from .._simulate.simulate import Simulation, as_key, run_keys

Simulator = Callable[[PRNGKeyArray], Simulation]
"""Gives one run for each key in a batch, as `functools.partial(simulate, model, rows=400)` does."""

_CHUNK_ENTRIES = 2**22


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Runs from number `first` on. Only the first `count` are real.

    The rest repeat the last, so that every chunk has one shape and is compiled once.
    """

    first: int
    count: int
    y: Any
    u: Any
    dt: Any
    onset: Any
    theta: Any


class Runs:
    """Arrays, a `Simulation` or a simulator, as chunks. A run is the same at any chunk size."""

    def __init__(
        self,
        model: AbstractModel,
        source: Any,
        us: Any = None,
        dt: Any = None,
        *,
        runs: int | None = None,
        key: Any = 0,
        chunk: int | None = None,
    ) -> None:
        self._simulator: Any = source if callable(source) else None
        if callable(source) or isinstance(source, Simulation):
            if us is not None:
                raise InputError("us must be None, since the simulation has its own inputs")
            if dt is not None:
                raise InputError("dt must be None, since the simulation has its own times")
        if self._simulator is not None:
            if runs is None:
                raise InputError("runs must be given with a simulator: how many to simulate")
            self.count, self._key = as_count("runs", runs, least=1), as_key(key)
            shapes = jax.eval_shape(self._simulate, np.arange(2))
            check_shape("the simulator's y", shapes.y, (2, "T", model.outputs), " for 2 keys")
            self.rows = shapes.y.shape[1]
        else:
            truth = (None, None)
            if isinstance(source, Simulation):
                source, us, dt, truth = source.y, source.u, source.dt, (source.onset, source.theta)
            logs = as_log(model, source, us, dt, ("runs", "T"), "s")
            self._arrays = jax.tree.map(np.asanyarray, (*logs, *truth))
            self.count, self.rows = logs.y.shape[:2]
        width = model.states + model.outputs + model.inputs
        most = chunk or max(1, _CHUNK_ENTRIES // (self.rows * width))
        self._size = -(-self.count // -(-self.count // as_count("chunk", most, least=1)))

    def _simulate(self, numbers: Any) -> Simulation:
        made = self._simulator(run_keys(self._key, numbers))
        if not isinstance(made, Simulation):
            raise InputError(f"a simulator must return a Simulation, not {type(made).__name__}")
        return made

    def __iter__(self) -> Iterator[Chunk]:
        for first in range(0, self.count, self._size):
            numbers = np.minimum(np.arange(first, first + self._size), self.count - 1)
            if self._simulator is None:
                arrays = jax.tree.map(lambda array, rows=numbers: array[rows], self._arrays)
            else:
                made = self._simulate(numbers)
                arrays = (made.y, made.u, made.dt, made.onset, made.theta)
            yield Chunk(first, min(self._size, self.count - first), *arrays)
