"""Runs with their truth, and the rules that turn statistics into a score."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.checks import as_count, as_rows, as_scalar, check_kind, check_shape, is_traced
from .._core.errors import InputError, ModelWarning
from .._detect.detector import Detector
from .._monitor.monitor import Monitor
from .._plant.faults import AbstractFault, is_hidden_at_onset
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel
from .._simulate.simulate import Simulation

# A rate such as 0.05 is not exact in binary, and must not lose a run by rounding down.
_SLACK = 1 + 1e-6


class Labelled(NamedTuple):
    ys: Any
    us: Any
    dt: Any = None
    onset: Any = None
    theta: Any = None


class FaultySet(NamedTuple):
    """The runs with one fault, which is None if the monitor does not list it."""

    name: str
    fault: AbstractFault | None
    source: Any
    onset: Any
    theta: Any

    @property
    def label(self) -> str:
        return f"faulty[{self.name!r}]" if self.name else "faulty"


def faulty_sets(
    detector: Detector | Monitor, faulty: Any, onset: Any, theta: Any = None
) -> list[FaultySet]:
    """A detector's one set of faulty runs, or a monitor's by name, each with its truth."""
    if isinstance(detector, Detector):
        return [FaultySet("", detector.fault, faulty, onset, theta)]
    faults = detector.faults
    if not isinstance(faulty, Mapping) and len(faults) == 1:
        faulty = dict.fromkeys(faults, faulty)
    named = isinstance(faulty, Mapping) and all(isinstance(x, str) and x for x in faulty)
    if not named or not faulty:
        raise InputError(
            "for a monitor, faulty must map the name of each fault to its runs, as "
            f"{{{next(iter(faults))!r}: runs}}"
        )
    for argument, value in (("onset", onset), ("theta", theta)):
        if isinstance(value, Mapping) and not set(value) <= set(faulty):
            raise InputError(f"{argument} has the names {list(value)}, but faulty {list(faulty)}")

    def own(value: Any, name: str) -> Any:
        return value.get(name) if isinstance(value, Mapping) else value

    return [
        FaultySet(name, faults.get(name), source, own(onset, name), own(theta, name))
        for name, source in faulty.items()
    ]


def check_subject(detector: Any) -> None:
    if not isinstance(detector, Monitor):
        check_kind("detector", detector, Detector, "Detector(model, filter, fault) or a Monitor")


def as_labelled(detector: Detector | Monitor, name: str, source: Any, dt: Any = None) -> Labelled:
    """`(ys, us)`, `(ys, us, dt)` or a Simulation, checked against the detector's model.

    `dt` serves runs that bring none of their own.
    """
    if isinstance(source, Simulation):
        given = Labelled(source.y, source.u, source.dt, source.onset, source.theta)
    elif isinstance(source, tuple | list) and len(source) in (2, 3):
        given = Labelled(*source)
    else:
        raise InputError(
            f"{name} must be a pair (ys, us), with us None if the model has no inputs, or a "
            f"Simulation, but is {type(source).__name__}"
        )
    try:
        dt = dt if given.dt is None else given.dt
        ys, us, dt = as_log(detector.model, given.ys, given.us, dt, ("runs", "T"), "s")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if name == "healthy":
        check_healthy(given.theta)
    return given._replace(ys=ys, us=us, dt=dt)


def check_healthy(theta: Any) -> None:
    if theta is not None and not is_traced(theta) and np.any(np.asarray(theta)):
        raise InputError("healthy must hold runs with no fault, but was simulated with one")


def as_onsets(onset: Any, simulated: Any, runs: int, rows: int) -> Any:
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
    fault: AbstractFault | None, model: AbstractModel, onsets: Any, within: int, rows: int
) -> tuple[Any, Any]:
    """The first and last row in which an alarm detects each fault.

    A fault with no sensor part cannot show at its onset, so an alarm there is no detection.
    """
    hidden = np.False_ if fault is None else is_hidden_at_onset(fault, model)
    within = as_count(
        "within", within, least=int(getattr(fault, "sensor", None) is None and hidden)
    )
    first, last = onsets + hidden.astype(np.int32), onsets + min(within, rows)
    if not is_traced(last) and np.max(np.asarray(last)) >= rows:
        warnings.warn(
            f"onset + within passes the last row, {rows - 1}, so some faults have less time to "
            "be detected. Use earlier onsets or longer runs.",
            ModelWarning,
            stacklevel=4,
        )
    return first, last


def between(first: Int[Array, " runs"], last: Int[Array, " runs"], rows: int) -> Bool[Array, "..."]:
    row = np.arange(rows, dtype=np.int32)[None, :]
    return (first[:, None] <= row) & (last[:, None] >= row)


def allowed_alarms(runs: int, false_alarm: Any) -> Any:
    """How many healthy runs may lie above the threshold."""
    return (false_alarm * runs * _SLACK) // 1


def as_false_alarm(value: Any, runs: int | None = None) -> Array:
    """A chance per run that `runs` healthy runs can resolve. It may be traced."""
    rate = as_scalar("false_alarm", value, positive=True)
    if not is_traced(value):
        chance = float(value)
        if chance >= 1:
            raise InputError(f"false_alarm must be a chance below 1, but is {chance:g}")
        if runs is not None and allowed_alarms(runs, chance) < 1:
            raise InputError(
                f"false_alarm = {chance:g} needs at least {int(np.ceil(1 / chance / _SLACK))} "
                f"healthy runs, but there are {runs}"
            )
    return jnp.asarray(rate)
