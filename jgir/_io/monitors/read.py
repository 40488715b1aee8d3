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
from .schema import NOISE, VARYING, Table, Telling, column_names, only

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
    file = MonitorFile(path, model=model)
    if doubt := file.doubt_of_model():
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    if any(log is None or name not in log.parameters for name in file.columns.parameters):
        raise InputError(
            f"{path} takes entries from the log's columns, so pass "
            f"log=read_log(..., parameters={list(file.columns.parameters)})"
        )
    if phase is None:
        phase, doubt = file.phase(None if log is None else log.time_label(log.start))
        if doubt:
            warnings.warn(doubt, ModelWarning, stacklevel=2)
    return file.monitor(None if log is None else log.parameters, phase)


def takes_dt(model: AbstractModel | None) -> bool:
    return bool(getattr(model, "continuous", False))


def check_regular(columns: Columns, model: AbstractModel | None = None) -> None:
    if columns.resample == "none" and not takes_dt(model):
        raise InputError(
            '`resample` is "none", but this monitor needs one step between rows. Choose "hold" or '
            '"mean", with a `period`'
        )


def check_cycle_start(start: Label, model: AbstractModel, columns: Columns) -> None:
    if start is not None:
        as_moment(start)
        if getattr(model, "cycle", None) is None or columns.period is None:
            raise InputError(
                "cycle_start needs a model with a cycle, and the log's time and period"
            )


def at_phase(model: AbstractModel, phase: int) -> AbstractModel:
    if phase and not isinstance(model, Model):
        raise InputError("the model has no cycle, so it has no phase")
    return model.at_phase(phase) if phase and isinstance(model, Model) else model


def with_roles(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model for so many outputs and inputs as `columns` names."""
    model = model._for_inputs(len(columns.inputs))
    for role in ("outputs", "inputs"):
        named, count = len(getattr(columns, role)), getattr(model, role)
        if named != count:
            raise InputError(f"{role} must name the model's {count} {role}, not {named}")
    return model


def with_names(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model with the names of the log's columns."""
    model = with_roles(model, columns)
    for role, own in (("outputs", model.output_names), ("inputs", model.input_names)):
        names = getattr(columns, role)
        if own and any(name in own and own[i] != name for i, name in enumerate(names)):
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
        if model is not None:
            check_model(model)
        with self.place():
            self.text = schema.read_text(self.path) if text is None else text
            self.tables = schema.parse(self.text)
        table, faults = self.tables["model"], self.tables["faults"].values()
        with self.place("[model]"):
            schema.check_external(table, model is not None)
            if model is not None and "terms" in self.tables:
                raise InputError("is external, so the file cannot have [terms]")
            self._stored = (
                read_matrices(self.path.parent / table["file"]) if "file" in table else {}
            )
        varying = [table.get(name) for name in VARYING]
        varying += [fault.get(side) for fault in faults for side in ("state", "sensor")]
        names = {name_key(name): name for name in column_names(varying)}
        with self.place("[columns]"):
            self.columns = Columns(**self.tables["columns"], parameters=tuple(names.values()))
            check_regular(self.columns, model)
            if takes_dt(model) and self.columns.time and self.columns.period is None:
                self.columns = dataclasses.replace(self.columns, resample="none")
            self.given = None if model is None else with_names(model, self.columns)
        each = self.tables["faults"].items()
        self.telling = {name: Telling(**only(own, schema.TELLING)) for name, own in each}
        self.template = self.monitor(None)
        """The monitor, with stand-ins for any matrices that depend on the log."""
        self.cycle = getattr(self.template.model, "cycle", None)
        self.cycle_start = table.get("cycle_start")
        with self.place("[model]"):
            check_cycle_start(self.cycle_start, self.template.model, self.columns)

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

    @property
    def model_period(self) -> float | None:
        """The time per row at which a continuous model is sampled, if it is one number."""
        period = self.tables["model"].get("period")
        return period if isinstance(period, int | float) else None

    def steps(self, logged: Numbers | None = None) -> Numbers | None:
        """The `dt` for rows with these `logged` steps, or None for a model in discrete time."""
        if not takes_dt(self.given):
            return None
        if logged is not None:
            return logged
        if self.columns.period is not None:
            period = Period.parse(self.columns.period)
            if not period.months:
                return period.size
            with self.place("[columns]"):
                raise InputError("months differ in length. Leave out `period`, for the true times")
        if (own := getattr(self.given, "period", None)) is None:
            cure = "Name the log's `time` in [columns], or give the model a period"
            if self.columns.time is not None:
                cure = "To simulate, give --like with a log, or set `period` in [scenario]"
            raise InputError(
                f"{self.path}: the model is in continuous time, so it needs the time from row to "
                f"row. {cure}"
            )
        return float(own)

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
        faults = self.faults(parameters, model := self.model(parameters))
        model = at_phase(model, phase)
        given = {name: table.get("threshold") for name, table in self.tables["faults"].items()}
        thresholds = None if None in given.values() else given
        with self.place("[filter]"):
            filter = _filter(self.tables.get("filter", {}))
        with self.place():
            monitor = Monitor(model, filter, faults, thresholds, **self.tables.get("search", {}))
            _check_size(monitor)
        return monitor

    def need_thresholds(self) -> None:
        for name, table in self.tables["faults"].items():
            if "threshold" not in table:
                raise InputError(
                    f"{self.path}: [faults.{name}] has no threshold. Set it with jgir calibrate"
                )

    def brought_by(self, parameters: Parameters, start: int) -> Table:
        """The arguments that `Watcher.feed` needs for rows, from `start`, with these parameters."""
        if not parameters:
            return {}
        try:
            model = self.model(parameters)
            faults = {"faults": self.faults(parameters, model)}
            return faults if self.given is not None else faults | {"model": model}
        except InputError as error:
            raise InputError(f"{error} (counting from row {start:,})" if start else error) from None

    def model(self, parameters: Parameters | None) -> AbstractModel:
        """What the filter assumes."""
        return self.extended(self._model(parameters, {}, "[model]"))

    def plant(self, parameters: Parameters | None) -> AbstractModel:
        """What is simulated: the model, with any Q, R and N of the scenario in place of its own."""
        return self.extended(self.bare_plant(parameters))

    def bare_plant(self, parameters: Parameters | None, sampled: bool = True) -> AbstractModel:
        """The plant before `extended`. Unless `sampled`, it may hold continuous-time matrices."""
        changes = only(self.tables.get("scenario", {}), NOISE)
        with self.place("[scenario]"):
            if named := [name for name, M in changes.items() if column_names(M)]:
                raise InputError(f"{named[0]} must hold numbers; only [model] may name columns")
        changes |= {} if sampled else {"continuous": False, "period": None}
        return self._model(parameters, changes, "[scenario]")

    def extended(self, model: AbstractModel) -> AbstractModel:
        """The model with the file's disturbances and unknown inputs."""
        for name, add in zip(schema.ADDITIONS, (add_disturbance, add_unknown_input), strict=True):
            with self.place(f"[[{name}]]"):
                for table in self.tables.get(name, []):
                    if not isinstance(model, Model):
                        raise InputError("need a linear model. Write them as states of your own")
                    model = add(model, **table)
        return model

    def _model(self, parameters: Parameters | None, changes: Table, place: str) -> AbstractModel:
        table = self.tables["model"] | changes
        with self.place(place):
            if self.given is not None:
                if "N" in table and not isinstance(self.given, Model):
                    raise InputError("cannot have N, since a NonlinearModel has none")
                replaced = only(table, schema.REPLACED)
                return self.given.replace(**replaced) if replaced else self.given
            model = _linear_model(self._stored | table, parameters)
        with self.place("[columns]"):
            for role, source in (("outputs", "row of C"), ("inputs", "column of B and D")):
                named, needed = len(getattr(self.columns, role)), getattr(model, role)
                if named != needed:
                    raise InputError(
                        f"{role} must name one column per {source}, {needed}, not {named}"
                    )
        outputs, angles, terms = self.columns.outputs, self.columns.angles or {}, None
        with self.place("[terms]") if "terms" in self.tables else contextlib.nullcontext():
            if (table := self.tables.get("terms")) is not None:
                terms = InputTerms(*(table.get(key, ()) for key in ("products", "B", "D")))
            periods = {i: angles[name] for i, name in enumerate(outputs) if name in angles}
            names = {"output_names": outputs, "input_names": self.columns.inputs}
            return model.replace(terms=terms, angles=periods, **names)

    def faults(
        self, parameters: Parameters | None, model: AbstractModel
    ) -> dict[str, AbstractFault]:
        faults = {}
        for name, table in self.tables["faults"].items():
            with self.place(f"[faults.{name}]"):
                faults[name] = _fault(table, parameters, model, self.columns)
        return faults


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
    if not only(table, ("column", "kinds", *schema.OF_A_COLUMN)):
        shape = schema.choose(table.get("shape"), SHAPES, "shape")
        profiles = _filled(only(table, ("state", "sensor")), parameters)
        return shape(**profiles, **only(table, ["parameters"]))
    if "column" not in table or only(table, ("shape", "state", "sensor", "parameters")):
        raise InputError("needs a column, or else a shape with its state, sensor or parameters")
    for role, names in (("output", columns.outputs), ("input", columns.inputs)):
        if table["column"] in names:
            place: Table = {role: names.index(table["column"])}
            return ChannelFault(model, **place, **only(table, ("kinds", *schema.OF_A_COLUMN)))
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
    weights: Table = {"alpha": 0}
    weights |= only(table, ("alpha", "S", "L", "periodic", "bridge_gaps"))
    linear = Kalman() if weights == {"alpha": 0} else HInfinity(**weights)
    if "clip" in table and "scale" in table:
        raise InputError("has clip, for Robust, and scale, for Reweighted. Keep one of them")
    if "clip" in table:
        return Robust(linear, **only(table, ("clip", "patience")))
    if "scale" in table:
        return Reweighted(linear, **only(table, ("scale", "patience")))
    if "patience" in table:
        raise InputError("patience belongs to the robust filter: set clip too, such as clip = 3")
    return linear


def _check_size(monitor: Monitor) -> None:
    sizes = [fault_size(fault, monitor.model) for fault in monitor.faults.values()]
    states = monitor.model.states + 2 * sum(sizes)
    rows = monitor.window + monitor.settle + 1
    if rows * states * (states + len(sizes) * max(sizes)) > _MOST_ENTRIES:
        raise InputError(
            f"{monitor.model.states} states and {len(sizes)} faults over {rows:,} rows need more "
            f"than {_MOST_ENTRIES >> 27} GiB. Shorten [search] window"
        )
