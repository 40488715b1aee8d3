"""Runs with their truth, and the rules that turn statistics into a score."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._checks import as_count, as_rows, as_scalar, check_shape, is_traced
from .._detector.detector import Detector
from .._errors import InputError, ModelWarning
from .._faults import is_hidden_at_onset
from .._model import as_log
from .._simulate import Simulation

# A rate such as 0.05 is not exact in binary, and must not lose a run by rounding down.
_SLACK = 1 + 1e-6


class Labelled(NamedTuple):
    ys: Any
    us: Any
    dt: Any = None
    onset: Any = None
    theta: Any = None


def as_labelled(detector: Detector, name: str, source: Any, dt: Any = None) -> Labelled:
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


def detection_window(detector: Detector, onsets: Any, within: int, rows: int) -> tuple[Any, Any]:
    """The first and last row in which an alarm detects each fault.

    A fault with no sensor part cannot show at its onset, so an alarm there is no detection.
    """
    hidden = is_hidden_at_onset(detector.fault, detector.model)
    within = as_count("within", within, least=int(detector.fault.sensor is None and hidden))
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
