"""The runs on which a monitor file is studied, from logs or its scenario, and a run as a log."""

import dataclasses
import datetime
import functools
import logging
import re
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core.errors import InputError
from ..._detect.detector import Detector
from ..._monitor.monitor import Monitor
from ..._plant.model import Model
from ..._plant.parameters import OFFSET, entries
from ..._plant.sample import Logs
from ..._simulate.simulate import Simulation, simulate
from ..logs import Columns, Log, read_log, write_log
from ..logs.columns import name_key
from ..logs.grid import Grid, Period, as_moment
from ..logs.write import with_times
from .read import MonitorFile, Parameters
from .scenario import simulator

_KEPT_SHARE = 0.75
_logger = logging.getLogger(__name__)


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


def phase_of(file: MonitorFile, log: Log) -> int:
    """The row of the monitor's cycle at which the log starts."""
    phase, doubt = file.phase(log.time_label(0))
    if doubt:
        _logger.warning(doubt)
    return phase


def monitor_for(file: MonitorFile, like: Path | None) -> tuple[Monitor, Log | None]:
    """The monitor with the matrices that a log gives it, and that log."""
    if like is not None:
        log = _read_for(file, like)
        return file.monitor(log.parameters), log
    if file.columns.parameters:
        raise InputError(
            f"{file.path} takes entries from the columns {', '.join(file.columns.parameters)}, "
            "so give --like with a log that has them"
        )
    return file.template, None


def linearised(
    file: MonitorFile, monitor: Monitor, log: Log | None, rows: int | None = None, seed: int = 0
) -> Monitor:
    """The monitor itself if it is linear. If not, what it is along `log` or a healthy run."""
    if monitor.pipeline().linear:
        return monitor
    if log is not None:
        return monitor.along(log.y, log.u, dt=file.steps(log.dt))
    run = simulator(file, rows)(seed)
    return monitor.along(run.y, run.u, dt=run.dt)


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
            table, phase = np.asarray(file.cycle), phase_of(file, log)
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


def _random_onset(rows: int, within: int) -> Callable[[PRNGKeyArray], Array]:
    """A function that draws an onset after start-up, and early enough for the deadline."""
    first, stop = rows // 4, rows - within
    if stop <= first:
        raise InputError(f"--within must leave room for an onset in runs of {rows} rows")
    return functools.partial(jax.random.randint, shape=(), minval=first, maxval=stop)


def faulty_simulators(
    healthy: "functools.partial[Simulation]",
    monitor: Monitor,
    sizes: Mapping[str, np.ndarray],
    within: int,
    onset: int | None = None,
) -> dict[str, Callable[..., Simulation]]:
    """A simulator for each fault that has a size. The onset is random unless it is given."""
    each = {}
    for name, size in sizes.items():
        when = _random_onset(healthy.keywords["rows"], within) if onset is None else onset
        each[name] = functools.partial(healthy, fault=monitor.faults[name], onset=when, theta=size)
        try:
            jax.eval_shape(each[name], jax.random.key(0))
        except InputError as error:
            raise InputError(f"with the fault {name}: {error}") from None
    return each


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
    table = {} if like is None else dict(like.parameters)
    table |= zip(columns.outputs, np.asarray(run.y).T, strict=True)
    if run.u is not None:
        table |= zip(columns.inputs, np.asarray(run.u).T, strict=True)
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
