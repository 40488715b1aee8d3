"""Runs with their truth: where they come from, and the rows in which an alarm counts."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.checks import as_count, as_rows, as_scalar, check_shape, is_traced
from .._core.errors import InputError, ModelWarning
from .._core.types import Numbers
from .._detect.detector import AnyTest, Detector
from .._detect.gir import GIR
from .._filter.pipeline import Pipeline
from .._monitor.monitor import Monitor
from .._plant.faults import AbstractFault, is_hidden_at_onset
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel
from .._plant.sample import Logs
from .._simulate.simulate import Simulation

Simulator = Callable[[PRNGKeyArray], Simulation]
"""Gives one run for each key in a batch, as `functools.partial(simulate, model, rows=400)` does."""
Data = Simulation | Sequence[Numbers | None]
"""Runs that are at hand: a Simulation, `(ys, us)` or `(ys, us, dt)`."""
Source = Data | Simulator
Truth = Numbers | Mapping[str, Numbers] | None
"""An onset or a theta: shared or one per run, and for a monitor perhaps by fault."""
AnyArray = Array | np.ndarray
Rate = TypeVar("Rate", float, Array)

# A rate such as 0.05 is not exact in binary, and must not lose a run by rounding down.
_SLACK = 1 + 1e-6


class Labelled(NamedTuple):
    """Checked runs, with their truth if they were simulated with a fault."""

    logs: Logs
    onset: AnyArray | None = None
    theta: AnyArray | None = None


def labelled(made: Simulation) -> Labelled:
    """Several faults in a run count as one, from the first onset on and with no size."""
    if not isinstance(made, Simulation):
        raise InputError(f"a simulator must return a Simulation, not {type(made).__name__}")
    logs = Logs(made.y, made.u, made.dt)
    if isinstance(made.onset, tuple):
        return Labelled(logs, jnp.stack(made.onset).min(axis=0))
    return Labelled(logs, made.onset, made.theta)


class FaultySet(NamedTuple):
    """The runs with one fault, which is None if the monitor does not list it."""

    name: str
    fault: AbstractFault | None
    source: Source
    onset: Numbers | None
    theta: Numbers | None

    @property
    def label(self) -> str:
        return f"faulty[{self.name!r}]" if self.name else "faulty"


def faulty_sets(
    detector: Detector | Monitor,
    faulty: Source | Mapping[str, Source],
    onset: Truth,
    theta: Truth = None,
) -> list[FaultySet]:
    """A detector's one set of faulty runs, with no name, or a monitor's by name."""
    if not isinstance(detector, Monitor):
        return [FaultySet("", detector.fault, faulty, onset, theta)]  # pyright: ignore[reportArgumentType]
    faults = detector.faults
    if not isinstance(faulty, Mapping) and len(faults) == 1:
        faulty = dict.fromkeys(faults, faulty)
    if not (
        isinstance(faulty, Mapping) and faulty and all(isinstance(x, str) and x for x in faulty)
    ):
        raise InputError(
            "for a monitor, faulty must map the name of each fault to its runs, as "
            f"{{{next(iter(faults))!r}: runs}}"
        )
    for argument, value in (("onset", onset), ("theta", theta)):
        if isinstance(value, Mapping) and not set(value) <= set(faulty):
            raise InputError(f"{argument} has the names {list(value)}, but faulty {list(faulty)}")

    def own(value: Truth, name: str) -> Numbers | None:
        return value.get(name) if isinstance(value, Mapping) else value

    return [
        FaultySet(name, faults.get(name), source, own(onset, name), own(theta, name))
        for name, source in faulty.items()
    ]


def as_detector(given: Detector | Pipeline | Monitor) -> Detector:
    """A detector, or a pipeline as one. That of a GIR then has a detector's fast paths."""
    if isinstance(given, Detector):
        return given
    if type(given) is not Pipeline or (test := given.test) is None:
        raise InputError(
            "detector must be a Detector, a Pipeline with a test such as CUSUM(), or for "
            f"calibrate, evaluate and tune a Monitor, but is a {type(given).__name__}"
            + " with no test"
            * (type(given) is Pipeline)
        )
    if type(test) is not GIR or not isinstance(model := given.plant, AbstractModel):
        return AnyTest(given)
    return Detector(model, given.filter, test.fault, test.window, test.min_age, score=test.score)


def as_subject(given: Detector | Pipeline | Monitor) -> Detector | Monitor:
    return given if isinstance(given, Monitor) else as_detector(given)


def with_thresholds(monitor: Monitor, given: Numbers | Mapping[str, Numbers] | None) -> Monitor:
    if given is not None:
        each = given if isinstance(given, Mapping) else dict.fromkeys(monitor.faults, given)
        return monitor.with_thresholds(each)
    if monitor.thresholds is None:
        raise InputError("the monitor has no thresholds: give those that calibrate finds")
    return monitor


def check_run_count(runs: int | None, *sources: object) -> None:
    if runs is not None and not any(map(callable, sources)):
        raise InputError("runs must be None, since it is only for a simulator")


def as_labelled(model: AbstractModel, name: str, source: Source, dt: Numbers | None) -> Labelled:
    """`Data`, checked against the model. `dt` serves runs that bring none of their own."""
    if isinstance(source, Simulation):
        given, *truth = labelled(source)
    elif isinstance(source, tuple | list) and len(source) in (2, 3):
        given, truth = Logs(*source), ()
    else:
        raise InputError(
            f"{name} must be a pair (ys, us), with us None if the model has no inputs, or a "
            f"Simulation, but is {type(source).__name__}"
        )
    try:
        dt = dt if given.dt is None else given.dt
        return Labelled(as_log(model, given.y, given.u, dt, ("runs", "T"), "s"), *truth)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def check_healthy(runs: Labelled) -> None:
    sized = runs.theta is not None and runs.theta.size > 0
    if (not is_traced(runs.theta) and np.any(runs.theta)) if sized else runs.onset is not None:
        raise InputError("healthy must hold runs with no fault, but was simulated with one")


def as_onsets(onset: Numbers | None, simulated: AnyArray | None, runs: int, rows: int) -> AnyArray:
    """One true onset for each run: those given, which must agree with any that were simulated."""
    if onset is None and simulated is None:
        raise InputError("onset must be given: the row at which the faults begin, or one per run")
    onsets = as_rows("onset", simulated if onset is None else onset, rows)
    if onsets.ndim:
        check_shape("onset", onsets, (runs,), ", one row per faulty run, or be a single row")
    onsets = onsets + np.zeros(runs, np.int32)
    known = simulated is not None and not is_traced(onsets, simulated)
    if known and (np.asarray(onsets) != np.asarray(simulated)).any():
        raise InputError("onset differs from that of the simulation; leave it out to use that one")
    return onsets


def detection_window(
    fault: AbstractFault | None, model: AbstractModel, onsets: AnyArray, within: int, rows: int
) -> tuple[AnyArray, AnyArray]:
    """The first and last row in which an alarm detects each fault.

    A fault with no sensor part cannot show at its onset, so an alarm there is no detection.
    """
    hidden = np.False_ if fault is None else is_hidden_at_onset(fault, model)
    least = int(getattr(fault, "sensor", None) is None and hidden)
    last = onsets + min(as_count("within", within, least=least), rows)
    if not is_traced(last) and np.max(np.asarray(last)) >= rows:
        warnings.warn(
            f"onset + within passes the last row, {rows - 1}, so some faults have less time to "
            "be detected. Use earlier onsets or longer runs.",
            ModelWarning,
            stacklevel=4,
        )
    return onsets + hidden.astype(np.int32), last


def between(first: AnyArray, last: AnyArray, rows: int) -> AnyArray:
    """For each run and row, whether the row is from the run's `first` to its `last`."""
    row = np.arange(rows, dtype=np.int32)[None, :]
    return (first[:, None] <= row) & (last[:, None] >= row)


def allowed_alarms(runs: int, false_alarm: Rate) -> Rate:
    """How many healthy runs may lie above the threshold."""
    return (false_alarm * runs * _SLACK) // 1


def as_false_alarm(value: Numbers, runs: int | None = None) -> Array:
    """A chance per run that `runs` healthy runs can resolve. It may be traced."""
    rate = as_scalar("false_alarm", value, positive=True)
    if not is_traced(value):
        chance = float(np.asarray(value))
        if chance >= 1:
            raise InputError(f"false_alarm must be a chance below 1, but is {chance:g}")
        if runs is not None and allowed_alarms(runs, chance) < 1:
            raise InputError(
                f"false_alarm = {chance:g} needs at least {math.ceil(1 / chance / _SLACK)} "
                f"healthy runs, but there are {runs}"
            )
    return rate
