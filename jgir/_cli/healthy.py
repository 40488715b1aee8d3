"""Healthy logs, cut into the runs that calibrate and tune take."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._core.errors import InputError
from .._io.logs import Log
from .._io.monitors.read import MonitorFile, Parameters
from .._plant.sample import Logs
from .console import log_phase, read_for
from .streams import note

_KEPT_SHARE = 0.75


def healthy_runs(
    file: MonitorFile, paths: Sequence[Path], rows: int | None = None, least: int = 1
) -> tuple[Parameters, Logs]:
    """The logs' parameters, and the logs cut into runs of `rows` rows, by default the shortest.

    No run holds a row in which the plant is off. If there are such rows, runs are by default as
    long as keeps most of the others, and `least` rows or more.
    """
    logs: list[Log] = [read_for(file, path) for path in paths]
    stretches = [_stretches(log) for log in logs]
    lengths = np.concatenate([own[:, 1] - own[:, 0] for own in stretches])
    if off := sum(len(log.y) for log in logs) - lengths.sum():
        note(f"left out {off:,} rows in which the plant is off")
        rows = max(least, _run_length(lengths)) if rows is None else rows
        if rows > lengths.max():
            raise InputError(
                f"a run is {rows:,} rows, but the plant never runs for more than {lengths.max():,}"
            )
    rows = int(lengths.min()) if rows is None else rows
    if not off and rows > lengths.min():
        raise InputError(f"a run is {rows:,} rows, but the shortest log has {lengths.min():,}")
    first = logs[0].parameters
    for log in logs if first else ():
        if off or len(log.y) != rows or any((log.parameters[n] != first[n]).any() for n in first):
            raise InputError(
                f"{file.path} takes entries from the log's columns, so runs must be whole logs "
                "with the same values there. Give one log to calibrate, or simulate with --like"
            )
    if left := (lengths % rows).sum():
        note(f"the logs are cut into runs of {rows:,} rows, which leaves out {left:,}")

    ys, us, dts, cycle = [], [], [], file.cycle
    for log, own in zip(logs, stretches, strict=True):
        starts = np.concatenate([np.arange(start, stop - rows + 1, rows) for start, stop in own])
        index = starts[:, None] + np.arange(rows)
        ys.append(log.y[index])
        us += [] if log.u is None else [log.u[index]]
        if (dt := file.steps(log.dt)) is not None:
            dts.append(np.broadcast_to(dt, len(log.y))[index])
        if cycle is not None:
            # All runs share one model, so each is moved to its phase. The innovations are the same.
            table, phase = np.asarray(cycle), log_phase(file, log.time_label(0))
            ys[-1] += table[np.arange(rows) % len(table)] - table[(phase + index) % len(table)]
    return first, Logs(*(np.concatenate(x) if x else None for x in (ys, us, dts)))


def _stretches(log: Log) -> np.ndarray:
    """The first row and the stop of each stretch in which the plant runs."""
    running = np.ones(len(log.y), bool) if log.running is None else log.running
    return np.flatnonzero(np.diff(running, prepend=False, append=False)).reshape(-1, 2)


def _run_length(lengths: np.ndarray) -> int:
    offered = np.unique(np.maximum(lengths[:, None] // np.arange(1, 5), 1))
    kept = np.array([(lengths - lengths % rows).sum() for rows in offered])
    return int(offered[kept >= _KEPT_SHARE * kept.max()].max())
