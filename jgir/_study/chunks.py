"""A study's runs, a chunk at a time: simulated, searched and reduced on the devices."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.checks import as_count, check_shape
from .._core.devices import accelerators, map_blocks, runs_at_once
from .._core.errors import FilterError, InputError
from .._core.progress import Progress, reporter
from .._core.switch import Execution, launch
from .._core.types import Tree
from .._detect.batches import Batches
from .._detect.detector import Detector
from .._detect.results import Detection
from .._filter.failure import raise_on_failure
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_log
from .._plant.model import Model
from .._simulate.simulate import as_key, run_keys
from .runs import Labelled, Simulator, labelled

_CHUNK_ENTRIES = 2**23
"""On a CPU."""
_BLOCK = 256
"""A chunk that is a multiple of this divides into blocks with no copy."""
_MANY_CHUNKS = 16
"""From this many on, it pays to compile the simulator into a program of the study's own."""


class Search(NamedTuple):
    """A chunk whose search is under way. The last run may be repeated to fill it."""

    numbers: np.ndarray
    runs: Labelled
    found: Detection
    detector: Detector

    def reduce(self, program: Callable[..., Tree], *more: object) -> Callable[[], Tree]:
        """Start `program(found, *more)`, and give a function that waits for its result."""
        reduced, first = launch(program, self.found, *more), self.numbers[0]
        status, logs, pipeline = self.found.status, self.runs.logs, self.detector.pipeline

        def fetch() -> Tree:
            try:
                raise_on_failure(status, pipeline, logs)
            except FilterError as error:
                if first:
                    error.add_note(f"Runs are counted here from run {first}.")
                raise
            return jax.tree.map(np.asarray, reduced)

        return fetch


def one_behind(fetches: Iterable[Callable[[], Tree]]) -> Iterator[Tree]:
    """Each result, asked for once the next is under way, so that the devices never wait."""
    waiting = None
    for fetch in fetches:
        if waiting is not None:
            yield waiting()
        waiting = fetch
    if waiting is not None:
        yield waiting()


class Chunks:
    """Any number of runs in bounded memory. A run is the same at any chunk size."""

    def __init__(
        self,
        detector: Detector | Monitor,
        source: Labelled | Simulator,
        runs: int | None = None,
        key: PRNGKeyArray | int = 0,
        chunk: int | None = None,
        progress: Progress = False,
    ) -> None:
        self._detector, self._progress, model = detector, progress, detector.model
        self._lean, healthy = None, False
        if isinstance(source, Labelled):
            self._source = jax.tree.map(np.asanyarray, source)
            self.count, self.rows = source.logs.y.shape[:2]
        elif runs is None:
            raise InputError("runs must be given with a simulator: how many to simulate")
        else:
            self._source, self._key = source, as_key(key)
            form = jax.eval_shape(self._take, np.arange(2))
            y, healthy = form.logs.y, form.onset is None
            check_shape("the simulator's y", y, (2, "T", model.outputs), " for 2 keys")
            self.count, self.rows = as_count("runs", runs, least=1), y.shape[1]
        width = model.states + model.outputs + getattr(model, "inputs", 0)
        entries = self.rows * width
        # Two chunks are alive at once, each with its noise, its states and its statistics.
        most = runs_at_once(_CHUNK_ENTRIES // entries, 16 * entries) * accelerators()
        most = as_count("chunk", chunk or most, least=1)
        self._size = math.ceil(self.count / math.ceil(self.count / most))
        if not chunk and _BLOCK < most < self.count:
            self._size += -self._size % _BLOCK
        many = self.count >= _MANY_CHUNKS * self._size
        if callable(source) and healthy and many and isinstance(model, Model):
            self._lean = _lean_program(source, entries)
        self._searches = (
            detector._searches() if isinstance(detector, Monitor) else [Batches(detector)]
        )

    def _take(self, numbers: np.ndarray) -> Labelled:
        if isinstance(self._source, Labelled):
            return jax.tree.map(lambda array: array[numbers], self._source)
        keys = run_keys(self._key, numbers)
        if self._lean is not None and numbers[0]:
            runs, finite = launch(self._lean, keys, spread=True)
            if np.asarray(finite).all():
                return runs
        # Called as it is, the simulator checks its arguments and explains a failure.
        return labelled(self._source(keys))

    def search(self, runs: Labelled, numbers: np.ndarray | None = None) -> Search:
        subject, searches = self._detector, self._searches
        logs = as_log(subject.model, *runs.logs, ("runs", "T"), "s")
        found = (
            subject._batch(logs, searches) if isinstance(subject, Monitor) else searches[0](logs)
        )
        numbers = np.arange(len(logs.y)) if numbers is None else numbers
        return Search(numbers, runs._replace(logs=logs), found, searches[0].detector)

    def __iter__(self) -> Iterator[Search]:
        """All chunks have one shape, so that they compile once."""
        shown = self._progress if self._size < self.count or callable(self._progress) else False
        with reporter(shown, "Searching runs", "Searching runs") as report:
            for first in range(0, self.count, self._size):
                numbers = np.minimum(np.arange(first, first + self._size), self.count - 1)
                yield self.search(self._take(numbers), numbers)
                report(int(numbers[-1]) + 1, self.count)


def _lean_program(simulator: Simulator, entries: int) -> Callable[..., tuple[Labelled, Array]]:
    """The runs without their states, which are half of the work to store, and which are finite."""

    def block(_: None, keys: PRNGKeyArray) -> tuple[Labelled, Array]:
        made = simulator(keys)
        return labelled(made), jnp.isfinite(made.x).reshape(len(keys), -1).all(axis=1)

    @eqx.filter_jit
    def program(keys: PRNGKeyArray, execution: Execution) -> tuple[Labelled, Array]:
        return map_blocks(block, None, keys, runs_at_once(128, 4 * entries), execution.mesh)

    return program
