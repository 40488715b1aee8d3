"""The runs on which a monitor file is studied: those of its [scenario], or logs cut into runs."""

import dataclasses
import datetime
import functools
import inspect
import logging
import re
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ... import noise
from ..._core.checks import as_count, as_floats, as_scalar, check_shape
from ..._core.errors import InputError
from ..._core.types import Numbers
from ..._detect.detector import Detector
from ..._monitor.monitor import Monitor
from ..._plant import faults
from ..._plant.model import AbstractModel, Model
from ..._plant.parameters import OFFSET, entries
from ..._plant.sample import Logs
from ..._plant.terms import evaluate
from ..._simulate.control import PI, LinearController, StateFeedback, as_limits, controller_rows
from ..._simulate.family import Family, Perturbed
from ..._simulate.simulate import Simulation, simulate
from ..logs import Columns, Log, read_log, write_log
from ..logs.columns import name_key
from ..logs.grid import Grid, Period, as_moment
from ..logs.write import with_times
from .read import MonitorFile, Parameters, at_phase
from .schema import NOISE, Choice, Table, check_keys, choose, column_names, only, pick

Simulator = functools.partial[Simulation]

DEFAULT_ROWS = 400
_MOST_VALUES, _MOST_STATES, _KEPT_SHARE = 10**8, 32, 0.75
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
_logger = logging.getLogger(__name__)


class Scenario:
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
        self.log = like and _read_for(file, like)
        self.parameters = self.log and self.log.parameters
        self.monitor = file.monitor(self.parameters) if self.log else file.template
        timed = in_phase and file.cycle_start is not None
        self._phase = _phase_of(file, self.log) if timed and self.log else 0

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

    def fault(self, name: str | None, kind: str | None) -> faults.AbstractFault:
        """With a kind, any column may fail, whether or not the monitor looks for that."""
        own, model, columns = self.monitor.faults, self.monitor.model, self.file.columns
        if not kind:
            hint = ". Any column may fail too, if it is given a kind"
            return own[pick(own, name, "the fault", hint)]
        places = {x: i for i, x in enumerate((*columns.outputs, *columns.inputs))}
        places |= {x: i for x in own if (i := faults.column_of(own[x], model)) >= 0}
        column = places[name := pick(places, name, "the fault")]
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
            when = _random_onset(self.rows, within) if onset is None else onset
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


def _random_onset(rows: int, within: int) -> Callable[[PRNGKeyArray], Array]:
    """A function that draws an onset after start-up, and early enough for the deadline."""
    first, stop = rows // 4, rows - within
    if stop <= first:
        raise InputError(f"--within must leave room for an onset in runs of {rows} rows")
    return functools.partial(jax.random.randint, shape=(), minval=first, maxval=stop)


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


def read_whole(path: Path, columns: Columns) -> Log:
    log = read_log(path, **dataclasses.asdict(columns))
    for message in log.notes:
        _logger.info(message)
    if log.running is not None and not log.running.any():
        raise InputError(f'{path}: the plant never runs, since "{columns.running}" holds in no row')
    return log


def _read_for(file: MonitorFile, path: Path) -> Log:
    log = read_whole(path, file.columns)
    if doubt := file.doubt_of_unit(log.dt):
        _logger.warning(doubt)
    return log


def _phase_of(file: MonitorFile, log: Log) -> int:
    """The row of the monitor's cycle at which the log starts."""
    phase, doubt = file.phase(log.time_label(0))
    if doubt:
        _logger.warning(doubt)
    return phase


def healthy_runs(
    file: MonitorFile, paths: Sequence[Path], rows: int | None = None, least: int = 1
) -> tuple[Parameters, Logs]:
    """The logs' parameters, and the logs cut into runs of `rows` rows, by default the shortest.

    No run holds a row in which the plant is off. If there are such rows, runs are by default as
    long as keeps most of the others, and `least` rows or more.
    """
    logs = [_read_for(file, path) for path in paths]
    stretches = [_running_stretches(log) for log in logs]
    lengths = np.concatenate([own[:, 1] - own[:, 0] for own in stretches])
    if off := sum(len(log.y) for log in logs) - lengths.sum():
        _logger.info(f"left out {off:,} rows in which the plant is off")
    rows = rows or (max(least, _run_length(lengths)) if off else int(lengths.min()))
    if rows > (most := lengths.max() if off else lengths.min()):
        limit = "the plant never runs for more than" if off else "the shortest log has"
        raise InputError(f"a run is {rows:,} rows, but {limit} {most:,}")
    first = logs[0].parameters
    for log in logs if first else ():
        if off or len(log.y) != rows or any((log.parameters[n] != first[n]).any() for n in first):
            raise InputError(
                f"{file.path} takes entries from the log's columns, so runs must be whole logs "
                "with the same values there. Give one log to calibrate, or simulate with --like"
            )
    if left := (lengths % rows).sum():
        _logger.info(f"the logs are cut into runs of {rows:,} rows, which leaves out {left:,}")

    ys, us, dts = [], [], []
    for log, own in zip(logs, stretches, strict=True):
        starts = np.concatenate([np.arange(start, stop - rows + 1, rows) for start, stop in own])
        index = starts[:, None] + np.arange(rows)
        ys.append(log.y[index])
        us += [] if log.u is None else [log.u[index]]
        if (dt := file.steps(log.dt)) is not None:
            dts.append(np.broadcast_to(dt, len(log.y))[index])
        if file.cycle is not None:
            # All runs share one model, so each is moved to its phase. The innovations are the same.
            table, phase = np.asarray(file.cycle), _phase_of(file, log)
            ys[-1] += table[np.arange(rows) % len(table)] - table[(phase + index) % len(table)]
    return first, Logs(*(np.concatenate(x) if x else None for x in (ys, us, dts)))


def _running_stretches(log: Log) -> np.ndarray:
    """The first row and the stop of each."""
    running = np.ones(len(log.y), bool) if log.running is None else log.running
    return np.flatnonzero(np.diff(running, prepend=False, append=False)).reshape(-1, 2)


def _run_length(lengths: np.ndarray) -> int:
    offered = np.unique(np.maximum(lengths[:, None] // np.arange(1, 5), 1))
    kept = np.array([(lengths - lengths % rows).sum() for rows in offered])
    return int(offered[kept >= _KEPT_SHARE * kept.max()].max())


def with_faults(
    detector: Detector, ys: np.ndarray, theta: np.ndarray, within: int, key: PRNGKeyArray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Healthy runs plus the model's response to a fault, and its random onsets.

    Feedback does not change innovations, so the response is that of the open loop.
    """
    model, (runs, rows, _) = _responding(detector), ys.shape
    effect = simulate(
        model,
        key,
        rows=rows,
        runs=runs,
        noise=lambda *_: (jnp.zeros((rows, model.states)), jnp.zeros((rows, model.outputs))),
        x0=np.zeros(model.states),
        fault=detector.fault,
        onset=_random_onset(rows, within),
        theta=theta,
    )
    onset = np.asarray(effect.onset)
    # Later rows are not scored, and with no feedback an unstable plant would swamp them.
    scored = np.arange(rows)[None, :, None] <= onset[:, None, None] + within
    return ys + np.where(scored, effect.y, 0), onset


def _responding(detector: Detector) -> Model:
    """A linear model whose response to the fault may be added to any log of the plant."""
    model, fault = detector.model, detector.fault
    additive = all(entries(name, model._shapes())[0] == OFFSET for name in fault.parameters)
    if isinstance(model, Model) and additive:
        return model.replace(cycle=None)
    if fault.sensor is None or (fault.state is not None and np.asarray(fault.state).any()):
        raise InputError(
            "what this fault does depends on the plant's state, so it cannot be added to a healthy "
            "log, as a sensor's can. Leave out the logs to simulate it: --like LOG lends the "
            "inputs and times of one"
        )
    # A sensor's fault adds to its reading, whatever the plant does.
    A, C = np.zeros((model.states,) * 2), np.zeros((model.outputs, model.states))
    return Model(A=A, C=C, Q=A, R=np.eye(len(C)), P0=A, disturbances=model.disturbances)


def write_run(path: Path, file: MonitorFile, run: Simulation, like: Log | None = None) -> None:
    """Write a run so that the same monitor file reads it back."""
    columns, condition = file.columns, file.columns.condition
    signals = [*np.asarray(run.y).T, *(() if run.u is None else np.asarray(run.u).T)]
    table = dict(like.parameters if like else {})
    table |= zip((*columns.outputs, *columns.inputs), signals, strict=True)
    if condition and name_key(condition.column) not in map(name_key, table):
        table[condition.column] = np.full(len(run.y), condition.example)
    driven = condition and condition.column in columns.inputs
    if condition and driven and not condition.holds(table[condition.column]).any():
        advice = "Take the inputs from a log with --like"
        _logger.warning(f'the plant is off in every row, by "{columns.running}". {advice}')
    if columns.time is not None:
        table = with_times(table, _spelt(*_ticks(file, run, like), columns), columns)
    write_log(path, table, columns)


def _ticks(file: MonitorFile, run: Simulation, like: Log | None) -> tuple[str, np.ndarray]:
    """The kind of the run's times, and the times: those of `like`, or from the cycle's start.

    With neither they are numbers from 0, or dates from the year 2000.
    """
    columns, spread = file.columns, len(file.columns.clock) > 1
    if like is not None:
        assert like.time is not None and like._grid is not None
        # Numbers that were spread over several columns cannot be spread again.
        if like._grid.kind != "number" or not spread:
            return like._grid.kind, like.time
    dated = columns.date_format not in (None, "number") or columns.timezone or spread
    period = Period.parse(columns.period or (86_400 if dated else file.model_period or 1))
    start = "2000-01-01" if dated or period.months else 0
    kind, tick = as_moment(start if file.cycle_start is None else file.cycle_start)
    if kind != "number" and columns.timezone:
        kind = "utc"
    elif period.months and file.cycle_start is None:
        kind = "date"
    if run.dt is None:
        whole = kind != "number" or (isinstance(tick, int) and period.size.is_integer())
        first = np.full(len(run.y), tick, np.int64 if whole else float)
        return kind, Grid(kind, period).advance(first, np.arange(len(first)))
    elapsed = np.append(0, np.cumsum(np.asarray(run.dt)[:-1]))
    if kind == "number":
        # A sum of steps of 0.1 ends in digits that no logger would write.
        return kind, np.array([float(f"{time:.13g}") for time in elapsed.tolist()])
    return kind, int(tick) + np.rint(1e6 * elapsed).astype(np.int64)


def _spelt(kind: str, ticks: np.ndarray, columns: Columns) -> np.ndarray:
    """Times as `columns` reads them."""
    if kind == "number":
        whole = (ticks % 1 == 0).all() and np.abs(ticks).max() < 2**63
        return ticks.astype(np.int64) if whole else ticks
    times = ticks.astype("datetime64[us]")
    zone = zoneinfo.ZoneInfo((kind == "utc" and columns.timezone) or "UTC")
    local = (time.replace(tzinfo=datetime.UTC).astimezone(zone) for time in times.tolist())
    if columns.date_format not in (None, "number"):
        codes = str(columns.date_format)
        if not re.search("%[HI]", codes) and (times != times.astype("datetime64[D]")).any():
            # A format may give the date alone, and the time of day is then read as it comes.
            codes += " %H:%M:%S" + ".%f" * bool((ticks % 10**6).any())
            codes += "%z" * (kind == "utc" and not columns.timezone)
        return np.array([time.strftime(codes) for time in local])
    if kind == "utc":
        return np.array([time.isoformat() for time in local])
    return times.astype("datetime64[D]") if kind == "date" else times
