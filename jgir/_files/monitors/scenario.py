"""The [scenario] table: how the plant of a monitor file is simulated."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import noise
from ..._checks import as_count, as_floats, as_scalar, check_shape
from ..._control import PI
from ..._errors import InputError
from ..._model import common_length
from ..._simulate import Simulation, simulate
from ..logs import Log
from . import schema
from .read import MonitorFile, at_phase

DEFAULT_ROWS = 400
MOST_VALUES = 10**8

_NOISES = {
    "gaussian": noise.Gaussian,
    "student-t": noise.StudentT,
    "uniform": noise.Uniform,
    "outliers": noise.Outliers,
    "random-walk": noise.RandomWalk,
    "sensor-drift": noise.SensorDrift,
}


def simulator(
    file: MonitorFile, rows: int | None, log: Log | None = None, phase: int = 0
) -> "functools.partial[Simulation]":
    """`simulate` for the file's scenario, all but its key. `log` lends its inputs and times."""
    table = file.tables.get("scenario", {})
    model = at_phase(file.plant(None if log is None else log.parameters), phase)
    dt = _steps(file, log)
    with file.place("[scenario]"):
        if log is not None:
            if rows not in (None, len(log.y)):
                raise InputError(f"takes its {len(log.y)} rows from the log, so leave out --rows")
            rows = len(log.y)
        if rows is None:
            rows = table.get("rows", common_length(model.matrices()) or DEFAULT_ROWS)
        rows = as_count("rows", rows, least=1)
        most = MOST_VALUES // (model.states + model.outputs + model.inputs)
        if rows > most:
            raise InputError(f"rows is {rows:,}; the limit for this model is {most:,}")
        options: dict[str, Any] = {"rows": rows, "noise": _noise(table.get("noise", "gaussian"))}
        options["dt"] = dt
        if "x0" in table:
            start = as_floats("x0", table["x0"])
            if start.shape == (model.states - model.disturbances,):
                start = np.concatenate([start, model.x0[len(start) :]])
            check_shape("x0", start, (model.states,))
            options["x0"] = start
        if log is not None and log.u is not None:
            # Logged inputs hold the feedback already.
            return functools.partial(simulate, model, u=log.u, **options)
        if "u" in table:
            held = as_floats("u", table["u"])
            check_shape("u", held, (model.inputs,), ", one value for each input")
            options["u"] = np.tile(held, (rows, 1))
        if "controller" in table:
            options["controller"] = _build(PI, table["controller"], "controller")
    return functools.partial(simulate, model, **options)


def _steps(file: MonitorFile, log: Log | None) -> Any:
    period = file.tables.get("scenario", {}).get("period")
    with file.place("[scenario]"):
        if period is not None and file.columns.resample != "none":
            raise InputError(
                "period is for an external model in continuous time, whose steps otherwise come "
                "from the log's true times"
            )
        period = None if period is None else float(as_scalar("period", period, positive=True))
    return file.steps(period if log is None else log.dt)


def at_rest(model: Any, y: np.ndarray, u: np.ndarray | None) -> dict[str, Any]:
    """A scenario in which a fixed model starts at rest, at the means of these rows."""
    A, C, x0 = (np.array(M, float) for M in (model.A, model.C, model.x0))
    level, push = np.nanmean(y, axis=0), np.zeros(model.states)
    if model.cycle is not None:
        level -= np.asarray(model.cycle).mean(axis=0)
    held = None if u is None else np.nanmean(np.asarray(u), axis=0)
    if held is not None and model.B is not None:
        push = np.asarray(model.B) @ held
    if held is not None and model.D is not None:
        level -= np.asarray(model.D) @ held
    # A state that P0 is sure of, such as the constant that carries the operating point, stays.
    free = np.diag(np.asarray(model.P0)) > 0
    left = np.vstack([np.eye(model.states) - A, C])
    right = np.concatenate([push, level]) - left @ x0
    # The outputs have the log's units, and would otherwise count by their size.
    units = np.append(np.ones(model.states), np.linalg.norm(C[:, free], axis=1))
    units[units == 0] = 1.0
    x0[free] += np.linalg.lstsq(left[:, free] / units[:, None], right / units, rcond=None)[0]
    return {"x0": x0, "u": held}


def _noise(given: Any) -> Any:
    options = dict(given) if isinstance(given, dict) else {"kind": given}
    return _build(schema.choose(options.pop("kind", None), _NOISES, "noise"), options, "noise")


def _build(kind: Callable[..., Any], options: Any, place: str) -> Any:
    known = dict(list(inspect.signature(kind.__init__).parameters.items())[1:])
    schema.check_keys(options, known, place)
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{place} needs {name}")
    return kind(**options)
