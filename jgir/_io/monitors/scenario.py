"""The [scenario] table: how the plant of a monitor file is simulated."""

import functools
import inspect
from collections.abc import Callable, Mapping

import numpy as np

from ... import noise
from ..._core.checks import as_count, as_floats, as_scalar, check_shape
from ..._core.errors import InputError
from ..._core.types import Numbers
from ..._plant.model import AbstractModel, Model
from ..._simulate.control import PI, LinearController, StateFeedback, controller_rows
from ..._simulate.family import Family, Perturbed
from ..._simulate.simulate import Simulation, simulate
from ..logs import Log
from . import schema
from .read import MonitorFile, Parameters, at_phase
from .schema import Choice, Table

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


def _linear_controller(
    A: Numbers, B: Numbers, C: Numbers, D: Numbers, setpoint: Numbers | None = None
) -> LinearController:
    return LinearController((A, B, C, D), setpoint=setpoint)


_CONTROLLERS = {"pi": PI, "linear": _linear_controller, "state-feedback": StateFeedback}


def simulator(
    file: MonitorFile, rows: int | None, log: Log | None = None, phase: int = 0
) -> "functools.partial[Simulation]":
    """`simulate` for the file's scenario, all but its key. `log` lends its inputs and times."""
    table = file.tables.get("scenario", {})
    parameters = None if log is None else log.parameters
    model, dt = at_phase(file.plant(parameters), phase), _steps(file, log)
    family = _family(file, parameters, phase) if "plant" in table else None
    # Logged inputs hold the feedback already.
    logged, controller = None if log is None else log.u, None
    with file.place("[scenario]"):
        if "controller" in table and logged is None:
            controller = _chosen(table["controller"], _CONTROLLERS, "controller", "pi")
        if log is not None:
            if rows not in (None, len(log.y)):
                raise InputError(f"takes its {len(log.y)} rows from the log, so leave out --rows")
            rows = len(log.y)
        if rows is None:
            rows = file.template.pipeline().length() or controller_rows(controller, None)
            rows = table.get("rows", rows or DEFAULT_ROWS)
        rows = as_count("rows", rows, least=1)
        most = MOST_VALUES // (model.states + model.outputs + model.inputs)
        if rows > most:
            raise InputError(f"rows is {rows:,}; the limit for this model is {most:,}")
        options: Table = {"rows": rows, "dt": dt, "u": logged, "plant": family}
        options["noise"] = _chosen(table.get("noise", "gaussian"), _NOISES, "noise")
        if "x0" in table:
            start = as_floats("x0", table["x0"])
            if start.shape == (model.states - model.disturbances,):
                start = np.concatenate([start, model.x0[len(start) :]])
            check_shape("x0", start, (model.states,))
            options["x0"] = start
        if "u" in table and logged is None:
            held = as_floats("u", table["u"])
            check_shape("u", held, (model.inputs,), ", one value for each input")
            options["u"] = np.tile(held, (rows, 1))
    return functools.partial(simulate, model, controller=controller, **options)


def _family(file: MonitorFile, parameters: Parameters | None, phase: int) -> Family:
    """The true plants. Errors are in the matrices as the file has them, so before any sampling."""
    period = file.tables["model"].get("period")
    plant = file.plant(parameters) if period is None else file.bare_plant(parameters, sampled=False)
    with file.place("[scenario]"):
        known = [*"ABCDQR", "parameters", "distribution"]
        errors = schema.check_keys(file.tables["scenario"]["plant"], known, "plant")
        draw = Perturbed(at_phase(plant, phase), period=period, **errors)
    return draw if period is None else lambda key: file.extended(draw(key))


def _steps(file: MonitorFile, log: Log | None) -> Numbers | None:
    period = file.tables.get("scenario", {}).get("period")
    with file.place("[scenario]"):
        if period is not None and file.columns.resample != "none":
            raise InputError(
                "period is for an external model in continuous time, whose steps otherwise come "
                "from the log's true times"
            )
        period = None if period is None else float(as_scalar("period", period, positive=True))
    return file.steps(period if log is None else log.dt)


def at_rest(model: AbstractModel, y: np.ndarray, u: np.ndarray | None) -> Table:
    """A scenario in which a fixed model starts at rest, at the means of these rows."""
    assert isinstance(model, Model)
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


def _chosen(
    given: object,
    kinds: Mapping[str, Callable[..., Choice]],
    place: str,
    default: str | None = None,
) -> Choice:
    """What a kind's name, or a table with its `kind` and its arguments, describes."""
    options = dict(given) if isinstance(given, dict) else {"kind": given}
    kind = schema.choose(options.pop("kind", default), kinds, place)
    known = dict(inspect.signature(kind.__init__ if isinstance(kind, type) else kind).parameters)
    known.pop("self", None)
    schema.check_keys(options, known, place)
    for name, parameter in known.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{place} needs {name}")
    return kind(**options)
