"""Healthy logs as the runs of a study of a monitor file."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._core.errors import InputError
from ..._detect.detector import Detector
from ..._plant.model import Model
from ..._plant.parameters import OFFSET, entries
from ..._plant.sample import Logs
from ..._simulate.simulate import simulate
from ..logs import Columns, Log, read_log
from ..logs.log import stretches_of
from .read import MonitorFile, Parameters

_KEPT_SHARE = 0.75
_logger = logging.getLogger(__name__)


def random_onset(rows: int, within: int) -> Callable[[PRNGKeyArray], Array]:
    """A function that draws an onset after start-up, and early enough for the deadline."""
    first, stop = rows // 4, rows - within
    if stop <= first:
        raise InputError(f"--within must leave room for an onset in runs of {rows} rows")
    return functools.partial(jax.random.randint, shape=(), minval=first, maxval=stop)


def read_whole(path: Path, columns: Columns) -> Log:
    log = read_log(path, **dataclasses.asdict(columns))
    for message in log.notes:
        _logger.info(message)
    if log.running is not None and not log.running.any():
        raise InputError(f'{path}: the plant never runs, since "{columns.running}" holds in no row')
    return log


def read_for(file: MonitorFile, path: Path) -> Log:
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


def healthy_runs(
    file: MonitorFile, paths: Sequence[Path], rows: int | None = None, least: int = 1
) -> tuple[Parameters, Logs]:
    """The logs' parameters, and the logs cut into runs of `rows` rows, by default the shortest.

    No run holds a row in which the plant is off. If there are such rows, runs are by default as
    long as keeps most of the others, and `least` rows or more.
    """
    logs = [read_for(file, path) for path in paths]
    stretches = [
        stretches_of(np.ones(len(x.y), bool) if x.running is None else x.running) for x in logs
    ]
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
        onset=random_onset(rows, within),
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
