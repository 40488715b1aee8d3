"""From a healthy log to a complete monitor."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.checks import as_count, as_scalar
from .._core.errors import InputError, ModelWarning
from .._core.types import Numbers
from .._filter.filters import Kalman, Robust
from .._monitor.constants import OUTLIER
from .._monitor.measure import Meter
from .._monitor.monitor import Monitor
from .._plant.model import as_names
from .assess import doubts, fault_thresholds, output_fits
from .identify import identify
from .kinds import calibrate_kinds, channel_monitor
from .logs import Exclusion, as_logs, with_cycle
from .rehearse import rehearse
from .response import WINDOW, default_window, echo, rounding_peaks, step_response
from .summary import FitSummary

# Eight times the share of Gaussian noise that is beyond 4 sigma.
_FEW_OUTLIERS = 5e-4


@dataclass(frozen=True)
class FittedMonitor:
    """A monitor that is ready to run, and the evidence for it."""

    monitor: Monitor
    summary: FitSummary


def fit_monitor(
    y: Numbers | Sequence[Numbers],
    u: Numbers | Sequence[Numbers] | None = None,
    *,
    exclude: Exclusion | None = None,
    cycle: int | None = None,
    phase: int | Sequence[int] | None = None,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    mean_time: float | None = None,
    margin: float = 1.3,
    window: int | None = None,
    order: int | None = None,
    drift: bool = True,
    feedthrough: bool | None = None,
    robust: bool | None = None,
    progress: Callable[[str], None] | None = None,
) -> FittedMonitor:
    """Fit a model as `fit` does, with a calibrated `ChannelFault` on each output and each input.

    `outputs` and `inputs` name the columns, and so the faults: by default y0, y1, ... and u0, ...
    A DataFrame's columns are found by those labels, here and in later logs.
    An output's theta is what its sensor adds; an input's is what the plant gets beyond the logged
    value. Both are in the log's units.

    Each fifth of the log is monitored with coefficients fitted on the rest. Thresholds aim at
    `mean_time` rows between false alarms, by default ten times the log and at least 10,000, and
    are then multiplied by `margin`, for what a later log holds that this one does not. `robust`
    clips outliers; by default it does if the log has them, unless a precise output follows a noisy
    one. `window` is 50 rows, or as many more as a dead time or a slow sensor needs.

    The monitor is then run on the logs themselves. Doubts are raised as `ModelWarning`. `progress`
    is called with a few words on each stage, as `print` may be.
    """
    logs = with_cycle(as_logs(y, u, exclude, outputs, inputs), cycle, phase)
    labels = {
        "output_names": logs.output_names or outputs,
        "input_names": logs.input_names or inputs,
    }
    names = _names("outputs", outputs, "y", logs.y) + _names("inputs", inputs, "u", logs.u)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"outputs and inputs must all differ, but {twice!r} is there twice")
    least = WINDOW if window is None else as_count("window", window, least=1)
    margin = float(as_scalar("margin", margin, positive=True))
    mean_time = max(10_000, 10 * logs.kept_rows) if mean_time is None else mean_time
    mean_time = float(as_scalar("mean_time", mean_time))
    if mean_time <= least:
        raise InputError(f"mean_time must be above the window, {least} rows, but is {mean_time:g}")
    if not isinstance(robust, bool | np.bool_ | None):
        raise InputError(f"robust must be True, False or None, but is {robust!r}")

    progress = progress or (lambda _: None)
    progress(f"identifying a model of {len(names)} columns")
    found = identify(logs, [repr(name) for name in names], order, drift, feedthrough)
    window = default_window(found) if window is None else least
    fits = output_fits(found, names)
    folds = found.equations.folds
    count = sum(map(len, folds))
    if robust is None:
        robust = any(one.outliers > _FEW_OUTLIERS + 1.5 / count for one in fits)
        robust &= echo(found) < OUTLIER
    # With more patience, the clipped rows would swallow a step in a slow channel.
    filter = Robust(Kalman(), patience=1) if robust else Kalman()

    response = step_response(found, window)
    rounding = rounding_peaks(found, response)
    limits, kinds = calibrate_kinds(
        found, filter, names, window, mean_time, margin, rounding, labels, progress
    )
    faults, model = fault_thresholds(found, limits, names, response), found.model()
    digits = Meter(logs.y.shape[1]).steps(logs.as_read)[-1]
    resolutions = np.maximum(np.minimum(digits, 1), found.series.sampling.resolution).tolist()
    monitor = channel_monitor(
        model.replace(cycle=found.cycle, **labels), filter, names, window, kinds, resolutions
    ).with_thresholds({fault.name: fault.threshold for fault in faults})
    episodes = rehearse(monitor, found.series, progress)
    summary = FitSummary(
        rows=logs.kept_rows,
        held_out_rows=count,
        states=model.states,
        trend=bool(found.series.slope.any()),
        drift=found.drift,
        robust=bool(robust),
        mean_time=mean_time,
        margin=margin,
        window=window,
        cycle=logs.cycle,
        outputs=fits,
        faults=faults,
        warnings=(*found.doubts, *doubts(found, fits, faults, episodes, window)),
    )
    for doubt in summary.warnings:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return FittedMonitor(monitor, summary)


def _names(argument: str, given: Sequence[str] | None, letter: str, table: np.ndarray) -> list[str]:
    count = table.shape[1]
    return list(as_names(argument, given, count) or (f"{letter}{i}" for i in range(count)))
