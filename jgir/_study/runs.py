"""A study's runs with their truth, simulated, searched and reduced a chunk at a time."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._core.checks import as_count, as_finite, as_floats, as_rows, check_kind, check_shape
from .._core.devices import Execution, accelerators, launch, map_blocks, runs_at_once
from .._core.errors import FilterError, InputError, ModelWarning
from .._core.hooks import is_traced
from .._core.progress import Progress, reporter
from .._core.types import Numbers, Tree, Values
from .._detect.batches import Batches
from .._detect.detector import AnyTest, Detector
from .._detect.gir import GIR, Detection
from .._filter.failure import raise_on_failure
from .._filter.pipeline import Pipeline
from .._monitor.monitor import Monitor
from .._plant.faults import AbstractFault, fault_size, is_hidden_at_onset
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel, Model
from .._plant.sample import Logs
from .._simulate.simulate import Simulation, run_keys

Simulator = Callable[[PRNGKeyArray], Simulation]
"""Gives one run for each key in a batch, as `functools.partial(simulate, model, rows=400)` does."""
Data = Simulation | Sequence[Numbers | None]
"""Runs that are at hand: a Simulation, `(ys, us)` or `(ys, us, dt)`."""
Source = Data | Simulator
ByFault = Numbers | Mapping[str, Numbers] | None
"""An onset, a theta or a threshold, which for a monitor may be given by fault."""
Subject = Detector | Pipeline | Monitor

_CHUNK_ENTRIES = 2**23
"""On a CPU."""
_BLOCK = 256
"""A chunk that is a multiple of this divides into blocks with no copy."""
_MANY_CHUNKS = 16
"""From this many on, it pays to compile the simulator into a program of the study's own."""


def as_detector(given: Subject) -> Detector:
    """A detector, or a pipeline as one. That of a GIR then has a detector's fast paths."""
    if isinstance(given, Detector):
        return given
    if type(given) is not Pipeline or (test := given.test) is None:
        found = "Pipeline with no test" if type(given) is Pipeline else type(given).__name__
        raise InputError(
            "detector must be a Detector, a Pipeline with a test such as CUSUM(), or for "
            f"calibrate, evaluate and tune a Monitor, but is a {found}"
        )
    if type(test) is not GIR or not isinstance(model := given.plant, AbstractModel):
        return AnyTest(given)
    return Detector(model, given.filter, test.fault, test.window, test.min_age, score=test.score)


def as_subject(given: Subject) -> Detector | Monitor:
    return given if isinstance(given, Monitor) else as_detector(given)


def thresholds_of(monitor: Monitor, given: ByFault) -> dict[str, Array]:
    """Those given, for all faults or by name, or else the monitor's own."""
    if given is not None:
        each = given if isinstance(given, Mapping) else dict.fromkeys(monitor.faults, given)
        monitor = monitor.with_thresholds(each)
    if monitor.thresholds is None:
        raise InputError("the monitor has no thresholds: give those that calibrate finds")
    return monitor.thresholds


class Runs(NamedTuple):
    """Checked runs, with the first and last row in which each one's alarm counts.

    Faulty ones have their true onset, and theta if it is known and fits the fault that is sought.
    """

    logs: Logs
    first: Values
    last: Values
    onset: Values | None = None
    theta: Values | None = None


def between(first: Values, last: Values, rows: int) -> Values:
    """For each run and row, whether the row is from the run's `first` to its `last`."""
    row = np.arange(rows, dtype=np.int32)[None, :]
    return (first[:, None] <= row) & (last[:, None] >= row)


class Scenario(NamedTuple):
    """One set of runs, as the user gave it. `dt` serves runs that bring none of their own.

    Faulty runs have a `name`, which is empty for a detector's. Their `fault` is None if the monitor
    does not list it. `onset` and `theta` are shared or one per run.
    """

    label: str
    source: Source
    dt: Numbers | None = None
    name: str | None = None
    fault: AbstractFault | None = None
    onset: Numbers | None = None
    theta: Numbers | None = None
    within: int = 0

    def runs(
        self, model: AbstractModel, data: Data, count: int = 0, part: Values | slice = slice(None)
    ) -> Runs:
        """`data` checked against the model. It may be only this `part` of `count` runs.

        A fault with no sensor part cannot show at its onset, so an alarm there is no detection.
        """
        logs, onset, theta = self._unpack(model, data)
        (size, rows, _), count = logs.y.shape, count or len(logs.y)
        if self.name is None:
            sized = theta is not None and theta.size > 0
            if (not is_traced(theta) and np.any(theta)) if sized else onset is not None:
                raise InputError(f"{self.label} must have no fault, but was simulated with one")
            return Runs(logs, np.zeros(size, np.int32), np.full(size, rows - 1, np.int32))

        onsets = [] if onset is None else [_as_onsets(onset, size, rows)]
        onsets += [] if self.onset is None else [_as_onsets(self.onset, count, rows)[part]]
        if not onsets:
            raise InputError("onset must be given: the row where the faults begin, or one per run")
        if not is_traced(onsets) and (onsets[0] != onsets[-1]).any():
            raise InputError("onset differs from the simulation's; leave it out to use that one")
        onset = onsets[-1]
        hidden = np.False_ if self.fault is None else is_hidden_at_onset(self.fault, model)
        least = int(getattr(self.fault, "sensor", None) is None and hidden)
        last = onset + min(as_count("within", self.within, least=least), rows)
        if not is_traced(last) and np.max(last) >= rows:
            warnings.warn(
                f"onset + within passes the last row, {rows - 1}, so some faults have less time to "
                "be detected. Use earlier onsets or longer runs.",
                ModelWarning,
                stacklevel=4,
            )
        m = "m" if self.fault is None else fault_size(self.fault, model)
        if self.theta is not None:
            shape = (count, m) if as_floats("theta", self.theta).ndim == 2 else (m,)
            theta = np.asarray(as_finite("theta", self.theta, shape))
            theta = np.broadcast_to(theta, (count, theta.shape[-1]))[part]
        theta = theta if theta is not None and theta.shape[-1] == m else None
        return Runs(logs, onset + hidden.astype(np.int32), last, onset, theta)

    def _unpack(
        self, model: AbstractModel, data: Data
    ) -> tuple[Logs, Values | None, Values | None]:
        """Several faults in a run count as one, from the first onset on and with no size."""
        if isinstance(data, Simulation):
            (ys, us, dt), onset, theta = (data.y, data.u, data.dt), data.onset, data.theta
            if isinstance(onset, tuple):
                onset, theta = jnp.stack(onset).min(axis=0), None
        elif isinstance(data, tuple | list) and len(data) in (2, 3):
            (ys, us, dt), onset, theta = Logs(*data), None, None
        else:
            raise InputError(
                f"{self.label} must be a pair (ys, us), with us None if the model has no inputs, "
                f"or a Simulation, but is {type(data).__name__}"
            )
        try:
            logs = as_log(model, ys, us, self.dt if dt is None else dt, ("runs", "T"), "s")
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        return logs, onset, theta


def _as_onsets(onset: Numbers, runs: int, rows: int) -> Values:
    onsets = as_rows("onset", onset, rows)
    if onsets.ndim:
        check_shape("onset", onsets, (runs,), ", one row per faulty run, or be a single row")
    return onsets + np.zeros(runs, np.int32)


def faulty_scenarios(
    subject: Detector | Monitor,
    faulty: Source | Mapping[str, Source],
    dt: Numbers | None,
    within: int,
    **truth: ByFault,
) -> list[Scenario]:
    """A detector's one set of faulty runs, or a monitor's by name. `truth` is onset and theta."""
    faults = subject.faults if isinstance(subject, Monitor) else {"": subject.fault}
    if not isinstance(subject, Monitor) or (len(faults) == 1 and not isinstance(faulty, Mapping)):
        faulty = dict.fromkeys(faults, faulty)  # pyright: ignore[reportAssignmentType]
    elif not (
        isinstance(faulty, Mapping) and faulty and all(isinstance(x, str) and x for x in faulty)
    ):
        raise InputError(
            "for a monitor, faulty must map the name of each fault to its runs, as "
            f"{{{next(iter(faults))!r}: runs}}"
        )
    assert isinstance(faulty, Mapping)
    for argument, value in truth.items():
        if isinstance(value, Mapping) and not set(value) <= set(faulty):
            raise InputError(f"{argument} has the names {list(value)}, but faulty {list(faulty)}")

    def scenario(name: str, source: Source) -> Scenario:
        own = {key: x.get(name) if isinstance(x, Mapping) else x for key, x in truth.items()}
        label = f"faulty[{name!r}]" if name else "faulty"
        return Scenario(label, source, dt, name, faults.get(name), within=within, **own)

    return [scenario(name, source) for name, source in faulty.items()]


def check_run_count(runs: int | None, *sources: object) -> None:
    if runs is not None and not any(map(callable, sources)):
        raise InputError("runs must be None, since it is only for a simulator")


class Search(NamedTuple):
    """A chunk from run `start` on, whose search is under way. The last run repeats to fill it."""

    start: int
    runs: Runs
    found: Detection
    detector: Detector

    def reduce(self, program: Callable[..., Tree], *more: object) -> Callable[[], Tree]:
        """Start `program(found, *more)`, and give a function that waits for its result."""
        reduced, start = launch(program, self.found, *more), self.start
        status, logs, pipeline = self.found.status, self.runs.logs, self.detector.pipeline

        def fetch() -> Tree:
            try:
                raise_on_failure(status, pipeline, logs)
            except FilterError as error:
                if start:
                    error.add_note(f"Runs are counted here from run {start}.")
                raise
            return jax.tree.map(np.asarray, reduced)

        return fetch


def one_behind(fetches: Iterable[Callable[[], Tree]]) -> Iterator[Tree]:
    """Each result, asked for once the next is under way, so that the devices never wait."""
    waiting = []
    for fetch in fetches:
        waiting.append(fetch)
        if len(waiting) > 1:
            yield waiting.pop(0)()
    yield waiting.pop()()


class Sampling(NamedTuple):
    """The arguments of a study that say how its runs are drawn."""

    runs: int | None
    key: PRNGKeyArray
    chunk: int | None = None
    progress: Progress = False


class Chunks:
    """Any number of runs in bounded memory. A run is the same at any chunk size."""

    def __init__(self, subject: Detector | Monitor, scenario: Scenario, sampling: Sampling) -> None:
        runs, self._key, chunk, self._progress = sampling
        self.subject, self.scenario, self._data, self._lean = subject, scenario, None, None
        model, source = subject.model, scenario.source
        if not callable(source):
            self._data = jax.tree.map(np.asanyarray, scenario.runs(model, source))
            y, self.count = self._data.logs.y, len(self._data.first)
        elif runs is None:
            raise InputError("runs must be given with a simulator: how many to simulate")
        else:
            y = jax.eval_shape(lambda: simulated(source, run_keys(self._key, np.arange(2))).y)
            check_shape("the simulator's y", y, (2, "T", model.outputs), " for 2 keys")
            self.count = as_count("runs", runs, least=1)
        self.rows = y.shape[1]
        entries = self.rows * (model.states + model.outputs + getattr(model, "inputs", 0))
        # Two chunks are alive at once, each with its noise, its states and its statistics.
        most = runs_at_once(_CHUNK_ENTRIES // entries, 16 * entries) * accelerators()
        most = as_count("chunk", chunk or most, least=1)
        self._size = math.ceil(self.count / math.ceil(self.count / most))
        if not chunk and _BLOCK < most < self.count:
            self._size += -self._size % _BLOCK
        many = self.count >= _MANY_CHUNKS * self._size
        if callable(source) and scenario.name is None and many and isinstance(model, Model):
            self._lean = lean_program(source, model, 4 * entries)
        self._searches = subject._searches() if isinstance(subject, Monitor) else [Batches(subject)]

    def _take(self, numbers: np.ndarray) -> Runs:
        if not callable(simulator := self.scenario.source):
            return jax.tree.map(lambda array: array[numbers], self._data)
        keys = run_keys(self._key, numbers)
        made = self._lean(keys) if self._lean and numbers[0] else None
        # Called as it is, the simulator checks its arguments and explains a failure.
        made = simulator(keys) if made is None else made
        return self.scenario.runs(self.subject.model, made, self.count, numbers)

    def search(self, runs: Runs, start: int = 0) -> Search:
        subject, each, logs = self.subject, self._searches, runs.logs
        found = subject._batch(logs, each) if isinstance(subject, Monitor) else each[0](logs)
        return Search(start, runs, found, each[0].detector)

    def __iter__(self) -> Iterator[Search]:
        """All chunks have one shape, so that they compile once."""
        shown = self._progress if self._size < self.count or callable(self._progress) else False
        with reporter(shown, "Searching runs", "Searching runs") as report:
            for start in range(0, self.count, self._size):
                numbers = np.minimum(np.arange(start, start + self._size), self.count - 1)
                yield self.search(self._take(numbers), start)
                report(int(numbers[-1]) + 1, self.count)


def simulated(simulator: Simulator, keys: PRNGKeyArray) -> Simulation:
    check_kind("a simulator's result", made := simulator(keys), Simulation, "a Simulation")
    return made


def lean_program(
    simulator: Callable[..., Simulation], model: AbstractModel, entries: int
) -> Callable[..., Simulation | None]:
    """The simulator as one program for all devices, which gives None if a state is not finite.

    The runs come without their states, which are half of the work to store. Each needs so many
    `entries` of memory. The model only says whether runs may be batched.
    """

    def block(_: AbstractModel, draws: PyTree) -> tuple[Simulation, Array]:
        made = simulator(*draws)
        finite = jnp.isfinite(made.x).reshape(len(made.x), -1).all(axis=1)
        return dataclasses.replace(made, x=None), finite

    @eqx.filter_jit
    def program(draws: PyTree, execution: Execution) -> tuple[Simulation, Array]:
        return map_blocks(block, model, draws, runs_at_once(128, entries), execution.mesh)

    def simulate(*draws: Values) -> Simulation | None:
        made, finite = launch(program, draws, spread=True)
        return made if np.asarray(finite).all() else None

    return simulate
