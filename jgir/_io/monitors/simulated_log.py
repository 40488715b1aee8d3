"""A simulated run as a log, with its times spelt as the monitor file reads them."""

import datetime
import logging
import re
import zoneinfo
from pathlib import Path

import numpy as np

from ..._simulate.simulate import Simulation
from ..logs import Columns, Log, write_log
from ..logs.columns import name_key
from ..logs.grid import Grid, Period, as_moment
from ..logs.write import with_times
from .read import MonitorFile

_logger = logging.getLogger(__name__)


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
