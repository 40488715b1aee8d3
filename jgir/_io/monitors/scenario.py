"""The [scenario] table: how the plant of a monitor file is simulated."""

import functools
import inspect
from collections.abc import Callable, Mapping

import numpy as np

from ... import noise
from ..._core.checks import as_count, as_floats, as_scalar, check_shape
from ..._core.errors import InputError
from ..._core.types import Numbers
from ..._monitor.monitor import Monitor
from ..._plant.faults import (
    INPUT_KINDS,
    KINDS,
    STUCK,
    AbstractFault,
    ChannelFault,
    column_of,
    simulated_kind,
)
from ..._plant.model import AbstractModel, Model
from ..._plant.terms import evaluate
from ..._simulate.control import PI, LinearController, StateFeedback, as_limits, controller_rows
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
_MOST_STATES = 32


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
        options["limits"] = as_limits(table.get("limits"), model.inputs)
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


def scenario_faults(file: MonitorFile, monitor: Monitor) -> Table:
    """The arguments of `simulate` for the file's [[scenario.faults]], if it has any."""
    keys, tables = ("fault", "onset", "end", "theta"), []
    for table in file.tables.get("scenario", {}).get("faults", ()):
        with file.place("[[scenario.faults]]"):
            schema.check_keys(table, [*keys, "kind"], "a table")
            fault = named_fault(monitor, table.get("fault"), table.get("kind"))
            if "onset" not in table or not ("theta" in table or simulated_kind(fault) in STUCK):
                raise InputError("each needs an onset and, unless it is frozen or silent, a theta")
        tables.append(table | {"fault": fault, "theta": np.atleast_1d(table.get("theta", ()))})
    return {key: [table.get(key) for table in tables] for key in keys if tables}


def named_fault(monitor: Monitor, name: str | None, kind: str | None) -> AbstractFault:
    """With a kind, any column may fail, whether or not the monitor looks for that."""
    model, p = monitor.model, monitor.model.outputs
    names = [*(model.output_names or ()), *(model.input_names or ())] if kind else [*monitor.faults]
    places = {own: i for i, own in enumerate(names)}
    places |= {n: i for n, x in monitor.faults.items() if kind and (i := column_of(x, model)) >= 0}
    name = names[0] if name is None and len(names) == 1 else name
    if not isinstance(name, str) or name not in places:
        hint = "" if kind else ". Any column may fail too, if it is given a kind"
        raise InputError(f"the fault must be one of {', '.join(places)}, not {name!r}{hint}")
    if not kind:
        return monitor.faults[name]
    column = places[name]
    role, kinds = ("sensor", KINDS) if column < p else ("input", INPUT_KINDS)
    if kind not in kinds:
        raise InputError(f"for the {role} {name}, the kind must be one of {', '.join(kinds)}")
    if column < p:
        return ChannelFault(model, output=column, kinds=kind)
    return ChannelFault(model, input=column - p, kinds=kind)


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


def _usual(column: np.ndarray) -> float:
    """The mean, or the commonest value of a column that has so few that they may be states."""
    values, counts = np.unique_counts(column[np.isfinite(column)])
    return float(values[counts.argmax()] if len(values) <= _MOST_STATES else np.nanmean(column))


def at_rest(model: AbstractModel, y: np.ndarray, u: np.ndarray | None) -> Table:
    """A scenario in which a fixed model starts at rest, at the means of these rows."""
    assert isinstance(model, Model)
    A, C, x0 = (np.array(M, float) for M in (model.A, model.C, model.x0))
    level, push = np.nanmean(y, axis=0), np.zeros(model.states)
    if model.cycle is not None:
        level -= np.asarray(model.cycle).mean(axis=0)
    held = None if u is None else np.array([*map(_usual, np.asarray(u).T)])
    if held is not None and model.B is not None:
        push = np.asarray(model.B) @ held
    if held is not None and model.D is not None:
        level -= np.asarray(model.D) @ held
    if held is not None and model.terms is not None:
        z = evaluate(model.terms.products, held)
        push, level = push + np.asarray(model.terms.B) @ z, level - np.asarray(model.terms.D) @ z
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
