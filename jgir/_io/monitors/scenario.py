"""A monitor file's [scenario]: how its plant is simulated, healthy or with faults."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path

import jax
import numpy as np

from ... import noise
from ..._core.checks import as_count, as_floats, as_scalar, check_shape
from ..._core.errors import InputError
from ..._core.types import Numbers
from ..._monitor.monitor import Monitor
from ..._plant import faults
from ..._plant.model import AbstractModel, Model
from ..._plant.terms import evaluate
from ..._simulate.control import PI, LinearController, StateFeedback, as_limits, controller_rows
from ..._simulate.family import Family, Perturbed
from ..._simulate.simulate import Simulation, simulate
from .read import MonitorFile, at_phase
from .runs import phase_of, random_onset, read_for
from .schema import NOISE, Choice, Table, check_keys, choose, column_names, only, pick

Simulator = functools.partial[Simulation]

DEFAULT_ROWS = 400
_MOST_VALUES, _MOST_STATES = 10**8, 32
_NOISES = {
    "gaussian": noise.Gaussian,
    "student-t": noise.StudentT,
    "uniform": noise.Uniform,
    "outliers": noise.Outliers,
    "random-walk": noise.RandomWalk,
    "sensor-drift": noise.SensorDrift,
}
_CONTROLLERS = {
    "pi": PI,
    "linear": lambda A, B, C, D, setpoint=None: LinearController((A, B, C, D), setpoint=setpoint),
    "state-feedback": StateFeedback,
}


class FileScenario:
    """How a monitor file's plant is simulated. The log `like` lends its length, times and inputs.

    `monitor` has the matrices that this log gives it. With `in_phase`, a run starts at the log's
    place in any cycle.
    """

    def __init__(
        self, file: MonitorFile, like: Path | None, rows: int | None = None, in_phase: bool = False
    ) -> None:
        if like is None and file.columns.parameters:
            raise InputError(
                f"{file.path} takes entries from the columns {', '.join(file.columns.parameters)}, "
                "so give --like with a log that has them"
            )
        self.file, self.table, self._rows = file, file.tables.get("scenario", {}), rows
        self.log = like and read_for(file, like)
        self.parameters = self.log and self.log.parameters
        self.monitor = file.monitor(self.parameters) if self.log else file.template
        timed = in_phase and file.cycle_start is not None
        self._phase = phase_of(file, self.log) if timed and self.log else 0

    def plant(self, sampled: bool = True) -> AbstractModel:
        """What is simulated: the model, with any Q, R and N of the scenario in place of its own.

        Unless `sampled`, it holds continuous-time matrices, and is not yet `extended`.
        """
        changes = only(self.table, NOISE)
        with self.file.place("[scenario]"):
            if named := [name for name, M in changes.items() if column_names(M)]:
                raise InputError(f"{named[0]} must hold numbers; only [model] may name columns")
        changes |= {} if sampled else {"continuous": False, "period": None}
        model = self.file.bare_model(self.parameters, "[scenario]", changes)
        return at_phase(self.file.extended(model) if sampled else model, self._phase)

    @functools.cached_property
    def healthy(self) -> Simulator:
        """`simulate` with no fault, and all its arguments but the key."""
        table, log, rows, model = self.table, self.log, self._rows, self.plant()
        # Logged inputs hold the feedback already.
        u, controller = log and log.u, None
        options: Table = {
            "dt": self._steps(),
            "plant": self._family() if "plant" in table else None,
        }
        with self.file.place("[scenario]"):
            if "controller" in table and u is None:
                controller = _chosen(table["controller"], _CONTROLLERS, "controller")
            if log and rows not in (None, len(log.y)):
                raise InputError(f"takes its {len(log.y)} rows from the log, so leave out --rows")
            if log or rows is None:
                usual = self.file.template.pipeline().length() or controller_rows(controller, None)
                rows = len(log.y) if log else table.get("rows", usual or DEFAULT_ROWS)
            most = _MOST_VALUES // (model.states + model.outputs + model.inputs)
            if as_count("rows", rows, least=1) > most:
                raise InputError(f"rows is {rows:,}; the limit for this model is {most:,}")
            options["limits"] = as_limits(table.get("limits"), model.inputs)
            options["noise"] = _chosen(table.get("noise", "gaussian"), _NOISES, "noise")
            if "x0" in table:
                start = as_floats("x0", table["x0"])
                if start.shape == (model.states - model.disturbances,):
                    start = np.concatenate([start, model.x0[len(start) :]])
                check_shape("x0", start, (model.states,))
                options["x0"] = start
            if "u" in table and u is None:
                held = as_floats("u", table["u"])
                check_shape("u", held, (model.inputs,), ", one value for each input")
                u = np.tile(held, (rows, 1))
        return functools.partial(simulate, model, rows=rows, u=u, controller=controller, **options)

    @property
    def rows(self) -> int:
        return self.healthy.keywords["rows"]

    def _family(self) -> Family:
        """The true plants. Errors are in the matrices as the file has them, before any sampling."""
        period = self.file.tables["model"].get("period")
        plant = self.plant(sampled=period is None)
        with self.file.place("[scenario]"):
            known = [*"ABCDQR", "parameters", "distribution"]
            draw = Perturbed(
                plant, period=period, **check_keys(self.table["plant"], known, "plant")
            )
        return draw if period is None else lambda key: self.file.extended(draw(key))

    def _steps(self) -> Numbers | None:
        period = self.table.get("period")
        with self.file.place("[scenario]"):
            if period is not None and self.file.columns.resample != "none":
                raise InputError(
                    "period is for an external model in continuous time, whose steps otherwise "
                    "come from the log's true times"
                )
            period = None if period is None else float(as_scalar("period", period, positive=True))
        return self.file.steps(self.log.dt if self.log else period)

    def listed_faults(self) -> Table:
        """The arguments of `simulate` for the file's [[scenario.faults]], if it has any."""
        keys, tables = ("fault", "onset", "end", "theta"), []
        with self.file.place("[[scenario.faults]]"):
            for table in self.table.get("faults", ()):
                check_keys(table, [*keys, "kind"], "a table")
                fault = self.fault(table.get("fault"), table.get("kind"))
                sized = "theta" in table or faults.simulated_kind(fault) in faults.STUCK
                if "onset" not in table or not sized:
                    raise InputError("each needs an onset and, unless frozen or silent, a theta")
                theta = np.atleast_1d(table.get("theta", ()))
                tables.append(table | {"fault": fault, "theta": theta})
        return {key: [table.get(key) for table in tables] for key in keys if tables}

    def fault(self, name: str | None, kind: str | None, key: str = "fault") -> faults.AbstractFault:
        """With a kind, any column may fail, whether or not the monitor looks for that."""
        own, model, columns = self.monitor.faults, self.monitor.model, self.file.columns
        if not kind:
            hint = ". Any column may fail too, if it is given a kind"
            return own[pick(own, name, key, hint)]
        places = {x: i for i, x in enumerate((*columns.outputs, *columns.inputs))}
        places |= {x: i for x in own if (i := faults.column_of(own[x], model)) >= 0}
        column = places[name := pick(places, name, key)]
        if column < model.outputs:
            kind = pick(faults.KINDS, kind, f"for the sensor {name}, the kind")
            return faults.ChannelFault(model, output=column, kinds=kind)
        kind = pick(faults.INPUT_KINDS, kind, f"for the input {name}, the kind")
        return faults.ChannelFault(model, input=column - model.outputs, kinds=kind)

    def faulty(
        self, sizes: Mapping[str, np.ndarray], within: int, onset: int | None = None
    ) -> dict[str, Simulator]:
        """A simulator for each fault that has a size. The onset is random unless it is given."""
        each, healthy = {}, self.healthy
        for name, size in sizes.items():
            when = random_onset(self.rows, within) if onset is None else onset
            fault = self.monitor.faults[name]
            each[name] = functools.partial(healthy, fault=fault, onset=when, theta=size)
            try:
                jax.eval_shape(each[name], jax.random.key(0))
            except InputError as error:
                raise InputError(f"with the fault {name}: {error}") from None
        return each

    def linearised(self, seed: int = 0) -> Monitor:
        """The monitor itself if it is linear. If not, what it is along the log or a healthy run."""
        if self.monitor.pipeline().linear:
            return self.monitor
        run = self.log or self.healthy(seed)
        return self.monitor.along(run.y, run.u, dt=self.file.steps(run.dt))


def _chosen(given: object, kinds: Mapping[str, Callable[..., Choice]], place: str) -> Choice:
    """What a kind's name, or a table with its `kind` and its arguments, describes."""
    options = dict(given) if isinstance(given, dict) else {"kind": given}
    kind = choose(options.pop("kind", "pi" if place == "controller" else None), kinds, place)
    known = dict(inspect.signature(kind.__init__ if isinstance(kind, type) else kind).parameters)
    known.pop("self", None)
    check_keys(options, known, place)
    for name in known:
        if known[name].default is inspect.Parameter.empty and name not in options:
            raise InputError(f"{place} needs {name}")
    return kind(**options)


def _usual(column: np.ndarray) -> float:
    """The mean, or the commonest value of a column that has so few that they may be states."""
    values, counts = np.unique_counts(column[np.isfinite(column)])
    return float(values[counts.argmax()] if len(values) <= _MOST_STATES else np.nanmean(column))


def at_rest(model: AbstractModel, y: np.ndarray, u: np.ndarray | None) -> Table:
    """A scenario in which a fixed model starts at rest, at the means of these rows."""
    assert isinstance(model, Model)
    A, C, x0 = (np.array(M, float) for M in (model.A, model.C, model.x0))
    level, push, held = np.nanmean(y, axis=0), np.zeros(model.states), None
    if model.cycle is not None:
        level -= np.asarray(model.cycle).mean(axis=0)
    if u is not None:
        held = np.array([*map(_usual, u.T)])
        push += 0 if model.B is None else np.asarray(model.B) @ held
        level -= 0 if model.D is None else np.asarray(model.D) @ held
        if (terms := model.terms) is not None:
            z = evaluate(terms.products, held)
            push, level = push + np.asarray(terms.B) @ z, level - np.asarray(terms.D) @ z
    # A state that P0 is sure of, such as the constant that carries the operating point, stays.
    free = np.diag(np.asarray(model.P0)) > 0
    left = np.vstack([np.eye(model.states) - A, C])
    right = np.concatenate([push, level]) - left @ x0
    # The outputs have the log's units, and would otherwise count by their size.
    units = np.append(np.ones(model.states), np.linalg.norm(C[:, free], axis=1))
    units[units == 0] = 1.0
    x0[free] += np.linalg.lstsq(left[:, free] / units[:, None], right / units, rcond=None)[0]
    return {"x0": x0, "u": held}
