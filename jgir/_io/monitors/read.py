"""Build a monitor from its file."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ..._core.errors import InputError, ModelWarning
from ..._core.types import Numbers
from ..._filter.filters import AbstractFilter, HInfinity, Kalman, Reweighted, Robust
from ..._monitor.monitor import Monitor, fingerprint
from ..._plant.convert import sampled_model
from ..._plant.disturbance import add_disturbance, add_unknown_input
from ..._plant.faults import SHAPES, AbstractFault, ChannelFault, Step, fault_size
from ..._plant.model import AbstractModel, Model, check_model
from ..._plant.terms import InputTerms
from ..logs import Columns, Log
from ..logs.columns import name_key
from ..logs.grid import Label, Period, as_moment, phase_at
from ..matrices import REQUIRED, read_matrices
from . import schema
from .schema import NOISE, REPLACED, VARYING, Table, Telling, column_names, only

Parameters = Mapping[str, np.ndarray]
"""The columns of a log that matrices take their entries from, each of shape (T,)."""

_OTHER_UNIT = 20
_MOST_ENTRIES = 2**28
"""The most numbers that a monitor may hold for its candidates, or to diagnose one alarm."""


def load_monitor(
    path: str | os.PathLike[str],
    log: Log | None = None,
    *,
    phase: int | None = None,
    model: AbstractModel | None = None,
) -> Monitor:
    """The monitor that a file describes.

    If entries of its matrices are columns, `log` must hold them as its `parameters`. If the
    model has a cycle, the monitor is for a log that starts where `log` does by its times, or at
    row `phase` of the cycle. A file whose model is external, such as a `NonlinearModel`, needs it
    as `model`: no file causes code to run.
    """
    file, doubt = MonitorFile(path, model=model), None
    if any(log is None or name not in log.parameters for name in file.columns.parameters):
        raise InputError(
            f"{path} takes entries from the log's columns, so pass "
            f"log=read_log(..., parameters={list(file.columns.parameters)})"
        )
    if phase is None:
        phase, doubt = file.phase(log and log.time_label(log.start))
    for text in filter(None, (file.doubt_of_model(), doubt)):
        warnings.warn(text, ModelWarning, stacklevel=2)
    return file.monitor(log and log.parameters, phase)


def takes_dt(model: AbstractModel | None) -> bool:
    return bool(getattr(model, "continuous", False))


def check_times(columns: Columns, model: AbstractModel | None, cycle_start: Label = None) -> None:
    """Refuse columns whose times the model cannot follow."""
    if columns.resample == "none" and not takes_dt(model):
        raise InputError(
            '`resample` is "none", but this monitor needs one step between rows. Choose "hold" or '
            '"mean", with a `period`'
        )
    if cycle_start is not None:
        as_moment(cycle_start)
        if getattr(model, "cycle", None) is None or columns.period is None:
            raise InputError("cycle_start needs a cycle, and the log's time and period")


def at_phase(model: AbstractModel, phase: int) -> AbstractModel:
    if phase and not isinstance(model, Model):
        raise InputError("the model has no cycle, so it has no phase")
    return model.at_phase(phase) if phase and isinstance(model, Model) else model


def with_roles(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model for so many outputs and inputs as `columns` names."""
    model = model._for_inputs(len(columns.inputs))
    for role, source in (("outputs", "row of C"), ("inputs", "column of B and D")):
        named, count = len(getattr(columns, role)), getattr(model, role)
        if named != count:
            needed = f"the model's {count} {role}"
            needed = f"one column per {source}, {count}" if isinstance(model, Model) else needed
            raise InputError(f"{role} must name {needed}, not {named}")
    return model


def with_names(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model with the names of the log's columns."""
    model = with_roles(model, columns)
    for role, own in (("outputs", model.output_names), ("inputs", model.input_names)):
        if own and any(x in own and own[i] != x for i, x in enumerate(getattr(columns, role))):
            raise InputError(f"{role} must be in the model's order: {', '.join(own)}")
    return model.replace(output_names=columns.outputs, input_names=columns.inputs)


def model_fingerprint(model: AbstractModel) -> str:
    """Knows a model as a checkpoint does: by what it computes, and not by its text."""
    return fingerprint(Monitor(model, Kalman(), {"any": Step()}, {"any": 1.0}))[:16]


class MonitorFile:
    """A checked monitor file, or the `text` that is to become it. Errors name file and table."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        text: str | None = None,
        model: AbstractModel | None = None,
    ) -> None:
        self.path = Path(path)
        with self.place():
            self.text = schema.read_text(self.path) if text is None else text
            self.tables = schema.parse(self.text)
        table, faults = self.tables["model"], self.tables["faults"]
        with self.place("[model]"):
            _check_external(self.tables, model)
            stored = table.get("file")
            self._stored = read_matrices(self.path.parent / stored) if stored is not None else {}
        varying = [table.get(name) for name in VARYING]
        varying += [fault.get(side) for fault in faults.values() for side in ("state", "sensor")]
        names = {name_key(name): name for name in column_names(varying)}
        with self.place("[columns]"):
            self.columns = Columns(**self.tables["columns"], parameters=tuple(names.values()))
            if takes_dt(model) and self.columns.time and self.columns.period is None:
                self.columns = dataclasses.replace(self.columns, resample="none")
            self.given = None if model is None else with_names(model, self.columns)
        self.telling = {x: Telling(**only(own, vars(Telling()))) for x, own in faults.items()}
        self.template = self.monitor(None)
        """The monitor, with stand-ins for any matrices that depend on the log."""
        self.cycle = getattr(self.template.model, "cycle", None)
        self.cycle_start, period = table.get("cycle_start"), table.get("period")
        self.model_period = period if isinstance(period, int | float) else None
        """The time per row at which a continuous model is sampled, if it is one number."""
        with self.place("[model]" if "cycle_start" in table else "[columns]"):
            check_times(self.columns, self.template.model, self.cycle_start)

    def phase(self, time: Label) -> tuple[int, str | None]:
        """The row of the cycle for a log that starts at `time`, and any doubt about it."""
        if self.cycle is None:
            return 0, None
        if self.cycle_start is None:
            return 0, (
                f"{self.path} has no cycle_start, so the log's first row is taken to be the "
                "cycle's first. If it is not, the results mean nothing. Fit with a time column."
            )
        with self.place():
            if time is None:
                raise InputError(
                    "its model has a cycle, so it needs to know where a log starts: pass "
                    f"log=read_log(..., time={self.columns.time!r}), or phase="
                )
            return phase_at(time, self.cycle_start, self.columns.period, len(self.cycle))

    def steps(self, logged: Numbers | None = None) -> Numbers | None:
        """The `dt` for rows with these `logged` steps, or None for a model in discrete time."""
        if not takes_dt(self.given):
            return None
        if logged is not None:
            return logged
        period = getattr(self.given, "period", None)
        if self.columns.period is not None:
            period = Period.parse(self.columns.period).size
        if period:
            return float(period)
        cure = "Name the log's `time` in [columns], or give the model a period"
        if self.columns.period:
            cure = "Months differ in length. Leave out `period` in [columns], for the true times"
        elif self.columns.time:
            cure = "To simulate, give --like with a log, or set `period` in [scenario]"
        raise InputError(f"{self.path}: a model in continuous time needs each row's step. {cure}")

    def doubt_of_unit(self, logged: Numbers | None) -> str | None:
        """A log whose steps are far from the model's own period may be in another unit."""
        own = float(getattr(self.given, "period", None) or 0)
        if not own or not (steps := np.array(self.steps(logged), ndmin=1)).any():
            return None
        usual = float(np.median(steps[steps > 0]))
        if 1 / _OTHER_UNIT < usual / own < _OTHER_UNIT:
            return None
        return (
            f"The log's time steps by about {usual:g}, but the model's period is "
            f"{own:g}. The log's steps are used, in seconds for dates. If the model "
            "has another unit of time, the results mean nothing."
        )

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """That of the given model, which goes into the file with thresholds that are set for it."""
        return None if self.given is None else model_fingerprint(self.given)

    def doubt_of_model(self) -> str | None:
        stated = self.tables["model"].get("fingerprint")
        if stated is None or self.template.thresholds is None or stated == self.fingerprint:
            return None
        return (
            f"The thresholds of {self.path} were set for another model, or for this one before it "
            "was changed, so their false-alarm rate may not hold. Set them with jgir calibrate."
        )

    @contextlib.contextmanager
    def place(self, table: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {table}{table and ' '}{error}") from None

    def monitor(self, parameters: Parameters | None, phase: int = 0) -> Monitor:
        model, faults = self._model_and_faults(parameters)
        given = {name: table.get("threshold") for name, table in self.tables["faults"].items()}
        thresholds, search = None if None in given.values() else given, self.tables.get("search")
        with self.place("[filter]"):
            filter = _filter(self.tables.get("filter", {}))
        with self.place():
            monitor = Monitor(at_phase(model, phase), filter, faults, thresholds, **search or {})
            _check_size(monitor)
        return monitor

    def need_thresholds(self) -> None:
        if lacking := [x for x, table in self.tables["faults"].items() if "threshold" not in table]:
            with self.place(f"[faults.{lacking[0]}]"):
                raise InputError("has no threshold. Set it with jgir calibrate")

    def brought_by(self, parameters: Parameters, start: int) -> Table:
        """The arguments that `Watcher.feed` needs for rows, from `start`, with these parameters."""
        if not parameters:
            return {}
        try:
            model, faults = self._model_and_faults(parameters)
        except InputError as error:
            raise InputError(f"{error} (counting from row {start:,})" if start else error) from None
        return {"faults": faults} | ({"model": model} if self.given is None else {})

    def bare_model(
        self, parameters: Parameters | None, place: str, changes: Table
    ) -> AbstractModel:
        """The model before `extended`, with the `changes` to [model] that the table `place` has."""
        table = self._stored | self.tables["model"] | changes
        with self.place(place):
            if self.given is not None:
                if "N" in table and not isinstance(self.given, Model):
                    raise InputError("cannot have N, since a NonlinearModel has none")
                return self.given.replace(**own) if (own := only(table, REPLACED)) else self.given
            model = _linear_model(table, parameters)
        with self.place("[columns]"):
            with_roles(model, self.columns)
        outputs, angles, terms = self.columns.outputs, self.columns.angles or {}, None
        with self.place("[terms]" * ("terms" in self.tables)):
            if (table := self.tables.get("terms")) is not None:
                terms = InputTerms(*(table.get(key, ()) for key in ("products", "B", "D")))
            periods = {i: angles[name] for i, name in enumerate(outputs) if name in angles}
            names = {"output_names": outputs, "input_names": self.columns.inputs}
            return model.replace(terms=terms, angles=periods, **names)

    def extended(self, model: AbstractModel) -> AbstractModel:
        """The model with the file's disturbances and unknown inputs."""
        for name, place, table in schema.each_table(only(self.tables, schema.ADDITIONS)):
            with self.place(place):
                if not isinstance(model, Model):
                    raise InputError("need a linear model. Write them as states of your own")
                add = add_disturbance if name == "disturbances" else add_unknown_input
                model = add(model, **table)
        return model

    def _model_and_faults(
        self, parameters: Parameters | None
    ) -> tuple[AbstractModel, dict[str, AbstractFault]]:
        model, faults = self.extended(self.bare_model(parameters, "[model]", {})), {}
        for name, table in self.tables["faults"].items():
            with self.place(f"[faults.{name}]"):
                faults[name] = _fault(table, parameters, model, self.columns)
        return model, faults


def _check_external(tables: Table, given: AbstractModel | None) -> None:
    """A model is given if, and only if, the [model] table asks for one."""
    table, known = tables["model"], ("external", "fingerprint", *REPLACED, "cycle_start")
    if not table.get("external"):
        if given is not None or "fingerprint" in table:
            raise InputError(
                "has matrices of its own, so it takes no fingerprint, --model or model=. Leave "
                "that out, or replace them by external = true"
            )
    elif own := [key for key in table if key not in known] + ["[terms]"] * ("terms" in tables):
        raise InputError(f"is external, so it cannot have {own[0]}. It may have {', '.join(known)}")
    elif given is None:
        raise InputError(
            "is external, so the file needs a model from Python: give --model plant.py:name, or "
            "load_monitor(path, model=...)"
        )
    else:
        check_model(given)


def _linear_model(table: Table, parameters: Parameters | None) -> Model:
    if absent := [name for name in REQUIRED if name not in table]:
        raise InputError(f"needs {', '.join(absent)}")
    continuous, period = table.get("continuous", table.get("Ts") == 0), table.get("period")
    if period is not None and not continuous:
        raise InputError("period is for matrices in continuous time: set continuous = true")
    matrices = _filled(only(table, VARYING), parameters) | only(table, ("x0", "P0"))
    model = sampled_model("the model", matrices, 0 if continuous else None, period)
    schema.check_states(model.states)
    more = only(table, ("disturbances", "cycle", "unknown"))
    return model.replace(**more) if more else model


def _fault(
    table: Table, parameters: Parameters | None, model: AbstractModel, columns: Columns
) -> AbstractFault:
    options = only(table, ("kinds", "resolution", "rests", "fitted_range"))
    if not options and "column" not in table:
        shape = schema.choose(table.get("shape"), SHAPES, "shape")
        profiles = _filled(only(table, ("state", "sensor")), parameters)
        return shape(**profiles, **only(table, ["parameters"]))
    if "column" not in table or only(table, ("shape", "state", "sensor", "parameters")):
        raise InputError("needs a column, or else a shape with its state, sensor or parameters")
    for role, names in (("output", columns.outputs), ("input", columns.inputs)):
        if table["column"] in names:
            options[role] = names.index(table["column"])
            return ChannelFault(model, **options)
    raise InputError(f"column must be one of the outputs or inputs, but is {table['column']!r}")


def _filled(matrices: Table, parameters: Parameters | None) -> Table:
    """The matrices with each column's name replaced by its values, time first.

    With no parameters, stand-ins of the right shape that are valid together.
    """
    named = {name for name, value in matrices.items() if column_names(value)}
    if parameters is None and named & set(NOISE):
        named |= set(NOISE) & set(matrices)
    columns = {name_key(name): values for name, values in (parameters or {}).items()}
    filled = dict(matrices)
    for name in named:
        cells = np.array(matrices[name], dtype=object)
        if cells.ndim != 2 or not all(isinstance(x, str | int | float) for x in cells.flat):
            raise InputError(f"{name} must be a list of equal rows, of numbers and column names")
        if parameters is None:
            filled[name] = np.eye(*cells.shape) * (name != "N")
        else:
            values = [columns[name_key(x)] if isinstance(x, str) else x for x in cells.flat]
            filled[name] = np.stack(np.broadcast_arrays(*values), -1).reshape(-1, *cells.shape)
    return filled


def _filter(table: Table) -> AbstractFilter:
    weights: Table = {"alpha": 0} | only(table, ("alpha", "S", "L", "periodic", "bridge_gaps"))
    linear = Kalman() if weights == {"alpha": 0} else HInfinity(**weights)
    limit = only(table, ("clip", "scale"))
    if len(limit) > 1:
        raise InputError("has clip, for Robust, and scale, for Reweighted. Keep one of them")
    if not limit and "patience" in table:
        raise InputError("patience belongs to the robust filter: set clip too, such as clip = 3")
    robust = Robust if "clip" in limit else Reweighted
    return robust(linear, **limit, **only(table, ["patience"])) if limit else linear


def _check_size(monitor: Monitor) -> None:
    sizes = [fault_size(fault, monitor.model) for fault in monitor.faults.values()]
    states = monitor.model.states + 2 * sum(sizes)
    rows = monitor.window + monitor.settle + 1
    if rows * states * (states + len(sizes) * max(sizes)) > _MOST_ENTRIES:
        raise InputError(
            f"{monitor.model.states} states and {len(sizes)} faults over {rows:,} rows need more "
            f"than {_MOST_ENTRIES >> 27} GiB. Shorten [search] window"
        )
