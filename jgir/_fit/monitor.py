"""From a healthy log to a complete monitor."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_count, as_scalar
from .._errors import InputError, ModelWarning
from .._faults import Step
from .._model import Model, as_names
from .._monitor.monitor import Monitor
from .._step.filters import AbstractFilter, Kalman, Robust
from .._tables import by_label, labels_of
from .._types import Numbers
from .assess import doubts, fault_thresholds, output_fits
from .identify import Identified, identify
from .series import as_tables
from .summary import FitSummary
from .thresholds import set_thresholds

_NEVER = 1e30
# Eight times the share of Gaussian noise that is beyond 4 sigma.
_FEW_OUTLIERS = 5e-4


@dataclass(frozen=True)
class FittedMonitor:
    """A monitor that is ready to run, and the evidence for it."""

    monitor: Monitor
    summary: FitSummary


def fit_monitor(
    y: Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    mean_time: float | None = None,
    margin: float = 1.3,
    window: int = 50,
    order: int | None = None,
    drift: bool = True,
    feedthrough: bool | None = None,
    robust: bool | None = None,
) -> FittedMonitor:
    """Fit a model as `fit` does, with a calibrated step fault on each output and each input.

    `outputs` and `inputs` name the columns, and so the faults: by default y0, y1, ... and u0, ...
    A DataFrame's columns are found by those labels, here and in later logs.
    An output's theta is what its sensor adds; an input's is what the plant gets beyond the logged
    value. Both are in the log's units.

    Each fifth of the log is monitored with coefficients fitted on the rest. Thresholds aim at
    `mean_time` rows between false alarms, by default ten times the log and at least 10,000, and
    are then multiplied by `margin`, for what a later log holds that this one does not. `robust`
    clips outliers; by default it does if the log has them. Doubts are raised as `ModelWarning`.
    """
    y, u = _named_columns("y", y, outputs), _named_columns("u", u, inputs)
    labels = {"output_names": labels_of(y) or outputs, "input_names": labels_of(u) or inputs}
    y, u = as_tables(y, u)
    names = _names("outputs", outputs, "y", y) + _names("inputs", inputs, "u", u)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"outputs and inputs must all differ, but {twice!r} is there twice")
    window = as_count("window", window, least=1)
    margin = float(as_scalar("margin", margin, positive=True))
    mean_time = max(10_000, 10 * len(y)) if mean_time is None else mean_time
    mean_time = float(as_scalar("mean_time", mean_time))
    if mean_time <= window:
        raise InputError(f"mean_time must be above the window, {window} rows, but is {mean_time:g}")
    if not isinstance(robust, bool | np.bool_ | None):
        raise InputError(f"robust must be True, False or None, but is {robust!r}")

    found = identify(y, u, [repr(name) for name in names], order, drift, feedthrough)
    fits = output_fits(found, y, names)
    folds = found.equations.folds
    count = sum(map(len, folds))
    if robust is None:
        robust = any(one.outliers > _FEW_OUTLIERS + 1.5 / count for one in fits)
    # With more patience, the clipped rows would swallow a step in a slow channel.
    filter = Robust(Kalman(), patience=1) if robust else Kalman()
    statistics = [
        _statistic(_step_monitor(found.model(fold), filter, names, window), found, y, rows)
        for fold, rows in enumerate(folds)
    ]
    limits = set_thresholds(statistics, folds, mean_time, margin)
    faults = fault_thresholds(found, limits, names, window)
    summary = FitSummary(
        rows=len(y),
        held_out_rows=count,
        states=(model := found.model()).states,
        trend=bool(found.series.slope.any()),
        drift=found.drift,
        robust=bool(robust),
        mean_time=mean_time,
        margin=margin,
        outputs=fits,
        faults=faults,
        warnings=(*found.doubts, *doubts(found, fits, faults, limits)),
    )
    for doubt in summary.warnings:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    thresholds = {fault.name: fault.threshold for fault in faults}
    monitor = _step_monitor(model.replace(**labels), filter, names, window).with_thresholds(
        thresholds
    )
    return FittedMonitor(monitor, summary)


def _named_columns(letter: str, table: Any, names: Any) -> Any:
    return by_label(letter, table, names if isinstance(names, list | tuple) else None)


def _names(argument: str, given: Sequence[str] | None, letter: str, table: np.ndarray) -> list[str]:
    count = table.shape[1]
    return list(as_names(argument, given, count) or (f"{letter}{i}" for i in range(count)))


def _step_monitor(model: Model, filter: AbstractFilter, names: list[str], window: int) -> Monitor:
    """A monitor with a step on each sensor and each input, and thresholds that it never reaches."""
    faults = [Step(sensor=column[:, None]) for column in np.eye(model.outputs)]
    if model.B is not None and model.D is not None:
        B, D = np.asarray(model.B), np.asarray(model.D)
        faults += [Step(state=B[:, [j]], sensor=D[:, [j]]) for j in range(model.inputs)]
    named = dict(zip(names, faults, strict=True))
    return Monitor(model, filter, named, dict.fromkeys(names, _NEVER), window=window)


def _statistic(monitor: Monitor, found: Identified, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The statistic at `rows`, after the filter has warmed up on the rows before them."""
    start, stop = max(0, rows[0] - 2 * monitor.window - found.series.order), rows[-1] + 1
    u = found.series.inputs(start, stop) if monitor.model.inputs else None
    return monitor.detect(y[start:stop], u).statistic[rows - start]
