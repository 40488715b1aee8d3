"""jgir simulate: write a log of the monitor's own plant."""

import datetime
import zoneinfo
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._core.errors import InputError
from .._io.logs import Columns, Log, write_log
from .._io.logs.columns import name_key
from .._io.logs.grid import Grid, Period
from .._io.logs.phase import as_moment
from .._io.logs.write import with_times
from .._io.monitors.read import MonitorFile
from .._io.monitors.scenario import simulator
from .._monitor.monitor import Monitor
from .._plant.channel import INPUT_KINDS, KINDS, SIZES, ChannelFault, column_of, simulated_kind
from .._plant.faults import AbstractFault
from .._simulate.simulate import Simulation
from .console import MonitorPath, Output, Seed, check_output, log_phase, numbers, read_for
from .streams import note
from .user_model import ModelOption, model_path, open_monitor

Like = Annotated[
    Path | None,
    typer.Option(
        help="A log that lends its length, times and inputs, and the columns that matrices name."
    ),
]
Rows = Annotated[int | None, typer.Option(min=1, help="Rows in a run. Default: the scenario's.")]
FaultName = Annotated[str | None, typer.Option(help="Which fault, if the monitor has several.")]

_THETAS = {
    "step": "--theta SIZE",
    "impulse": "--theta SIZE",
    "ramp": "--theta SIZE_PER_ROW",
    "gain": "--theta FACTOR",
    "noise": "--theta STANDARD_DEVIATION",
    "oscillation": "--theta AMPLITUDE,PERIOD_IN_ROWS",
    "frozen": "no --theta",
    "silent": "no --theta",
}


def simulate(
    monitor: MonitorPath,
    output: Output,
    model: ModelOption = None,
    rows: Rows = None,
    theta: Annotated[str | None, typer.Option(help="Add a fault of this size: 1.5,0")] = None,
    fault: FaultName = None,
    kind: Annotated[
        str | None,
        typer.Option(help=f"How the column that --fault names fails: {', '.join(KINDS)}."),
    ] = None,
    onset: Annotated[int | None, typer.Option(help="Its first row. Default: the middle.")] = None,
    like: Like = None,
    seed: Seed = 0,
) -> None:
    """Write a log of the monitor's plant in its scenario, healthy or with a fault."""
    check_output(output, monitor, like, model_path(model))
    file = open_monitor(monitor, model)
    built, log = monitor_for(file, like)
    # The new log keeps the times of the old, and so its place in any cycle.
    phase = 0 if log is None or file.cycle_start is None else log_phase(file, log.time_label(0))
    run, truth = simulator(file, rows, log, phase), {}
    if theta is not None or kind is not None:
        onset = run.keywords["rows"] // 2 if onset is None else onset
        chosen = _of_kind(built, fault, kind) if kind else built.faults[pick_fault(built, fault)]
        truth = {"fault": chosen, "onset": onset, "theta": _size(chosen, theta)}
    elif fault is not None or onset is not None:
        raise InputError("--fault and --onset need --theta, the size of the fault, or --kind")
    made, condition = run(seed, **truth), file.columns.condition
    write_run(output, file, made, log)
    if condition and condition.column in file.columns.inputs and made.u is not None:
        column = np.asarray(made.u)[:, file.columns.inputs.index(condition.column)]
        if not condition.holds(column).any():
            advice = "Take the inputs from a log with --like"
            note(f'the plant is off in every row, by "{file.columns.running}". {advice}', "warning")
    what = f"a fault from row {onset}" if truth else "no fault"
    note(f"wrote {run.keywords['rows']:,} rows with {what} to {output}")


def _of_kind(monitor: Monitor, name: str | None, kind: str) -> ChannelFault:
    """Any column may fail in any way, whether or not the monitor looks for that."""
    model = monitor.model
    names = [*(model.output_names or ()), *(model.input_names or ())]
    columns = {column: i for i, column in enumerate(names)}
    columns |= {n: i for n, x in monitor.faults.items() if (i := column_of(x, model)) >= 0}
    name = names[0] if name is None and len(names) == 1 else name
    if name is None or name not in columns:
        raise InputError(f"with --kind, --fault must be one of {', '.join(columns)}")
    column, p = columns[name], model.outputs
    if kind not in (known := KINDS if column < p else INPUT_KINDS):
        role = "sensor" if column < p else "input"
        raise InputError(f"for the {role} {name}, --kind must be one of {', '.join(known)}")
    if column < p:
        return ChannelFault(model, output=column, kinds=kind)
    return ChannelFault(model, input=column - p, kinds=kind)


def _size(fault: AbstractFault, theta: str | None) -> list[float] | None:
    given, kind = None if theta is None else numbers("--theta", theta), simulated_kind(fault)
    if kind is None:
        return given
    if len(given or ()) != SIZES.get(kind, 1):
        raise InputError(f"the kind {kind} takes {_THETAS[kind]}")
    if given and kind == "oscillation" and not given[1] >= 2:
        raise InputError(f"an oscillation's period must be 2 rows or more, but is {given[1]:g}")
    return given


def monitor_for(file: MonitorFile, path: Path | None) -> tuple[Monitor, Log | None]:
    """The monitor with the matrices that a log gives it, and that log."""
    if path is not None:
        log = read_for(file, path)
        return file.monitor(log.parameters), log
    if file.columns.parameters:
        raise InputError(
            f"{file.path} takes entries from the columns {', '.join(file.columns.parameters)}, "
            "so give --like with a log that has them"
        )
    return file.template, None


def linear_twin(
    file: MonitorFile, monitor: Monitor, log: Log | None, rows: int | None = None, seed: int = 0
) -> Monitor:
    """The monitor itself if it is linear. If not, what it is along `log` or a healthy run."""
    if monitor._pipeline().linear:
        return monitor
    if log is not None:
        return monitor.along(log.y, log.u, dt=file.steps(log.dt))
    run = simulator(file, rows)(seed)
    return monitor.along(run.y, run.u, dt=run.dt)


def pick_fault(monitor: Monitor, name: str | None) -> str:
    names = list(monitor.faults)
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        raise InputError(f"--fault must be one of {', '.join(names)}")
    return name


def write_run(path: Path, file: MonitorFile, run: Simulation, like: Log | None = None) -> None:
    """Write a run so that the same monitor file reads it back."""
    table: dict[str, Any] = {}
    columns = file.columns
    table |= {} if like is None else like.parameters
    table |= dict(zip(columns.outputs, np.asarray(run.y).T, strict=True))
    if run.u is not None:
        table |= dict(zip(columns.inputs, np.asarray(run.u).T, strict=True))
    if columns.condition and name_key(columns.condition.column) not in map(name_key, table):
        table[columns.condition.column] = np.full(len(run.y), columns.condition.example)
    if columns.time is not None:
        times = None if like is None else _times_of(like, columns)
        if times is None and run.dt is not None:
            times = _after(columns, np.append(0, np.cumsum(np.asarray(run.dt)[:-1])))
        elif times is None:
            times = _times(columns, len(run.y), file.model_period or 1, file.cycle_start)
        table = with_times(table, times, columns)
    write_log(path, table, columns)


def _times_of(log: Log, columns: Columns) -> np.ndarray | None:
    """A log's own times, or None for numbers that were spread over several columns."""
    assert log.time is not None and log._grid is not None
    kind = log._grid.kind
    if kind != "number":
        times = log.time.astype("datetime64[D]") if kind == "date" else log.time
        return _spelt(times, columns, zoned=kind == "utc")
    if len(columns.clock) > 1:
        return None
    whole = (log.time % 1 == 0).all() and np.abs(log.time).max() < 2**63
    return log.time.astype(np.int64) if whole else log.time


def _times(columns: Columns, rows: int, default: float, start: Any) -> np.ndarray:
    """Times from the cycle's start, or else numbers from 0 or dates from the year 2000."""
    period, row = Period.parse(columns.period or default), np.arange(rows)
    kind = None
    if start is not None:
        kind, tick = as_moment(start)
        ticks = Grid(kind, period).advance(
            np.full(rows, tick if kind == "number" else int(tick)), row
        )
        if kind == "number":
            return ticks
        times = ticks.astype("datetime64[us]")
    elif period.months:
        times = (np.datetime64("2000-01") + period.months * row).astype("datetime64[D]")
    elif _is_dated(columns):
        return _after(columns, row * (period.size if columns.period else 86_400))
    else:
        return row * (int(period.size) if period.size.is_integer() else period.size)
    return _spelt(times, columns, zoned=bool(columns.timezone) or kind == "utc")


def _is_dated(columns: Columns) -> bool:
    spelt = columns.date_format not in (None, "number")
    return spelt or bool(columns.timezone) or len(columns.clock) > 1


def _after(columns: Columns, elapsed: np.ndarray) -> np.ndarray:
    """These numbers, or the dates so many seconds into the year 2000."""
    if not _is_dated(columns):
        # A sum of steps of 0.1 ends in digits that no logger would write.
        return np.array([float(f"{time:.13g}") for time in elapsed.tolist()])
    times = np.datetime64("2000-01-01", "us") + np.rint(1e6 * elapsed).astype(np.int64)
    return _spelt(times, columns, zoned=bool(columns.timezone))


def _spelt(times: np.ndarray, columns: Columns, zoned: bool) -> np.ndarray:
    """Dates as `columns` reads them. If `zoned`, they are given in UTC."""
    zone = zoneinfo.ZoneInfo((zoned and columns.timezone) or "UTC")
    local = (
        t.replace(tzinfo=datetime.UTC).astimezone(zone)
        for t in times.astype("datetime64[us]").tolist()
    )
    if columns.date_format not in (None, "number"):
        return np.array([time.strftime(str(columns.date_format)) for time in local])
    return np.array([time.isoformat() for time in local]) if zoned else times
