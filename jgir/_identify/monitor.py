"""From a healthy log to a complete monitor: its thresholds, and a trial on that log."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Float

from .._core.checks import as_count, as_scalar
from .._core.errors import FilterError, InputError, ModelWarning
from .._filter.filters import Kalman, Robust
from .._monitor.constants import OUTLIER
from .._monitor.events import Episode
from .._monitor.measure import Meter
from .._monitor.monitor import Monitor
from .._monitor.watcher import state_of
from .._plant.faults import INPUT_KINDS, KINDS, ChannelFault
from .._plant.model import Model
from .identify import Identified, check_switch, identify, realise
from .logs import MOST_MODES, Exclusion, HealthyLogs, Tables, as_logs
from .problems import sentences
from .response import WINDOW, default_window, echo, on_held_out, rounding_peaks, step_response
from .summary import FaultThreshold, FitSummary, monitor_problems, output_fits

# Rows from an alarm to its event. With fewer, a drift or a gain too often passes for a step.
_SETTLE = 100
# Eight times the share of Gaussian noise that is beyond 4 sigma.
_FEW_OUTLIERS = 5e-4
_RARE_ROWS, _COMMON_ROWS = 1000, 250
# In a short log the rare level is nearly its peak, so it is believed only up to this many times
# the common one.
_HEAVIEST_TAIL = 10.0
# What is this many times higher in one fifth of the log than in all others is a fault in it.
_ALONE = 3.0
# A statistic stays high for about a window, so each stretch of this length counts once.
_BLOCK_ROWS = 50
# A log of this many rows shows so little of what a healthy plant does that thresholds double.
_SHORT_ROWS = 400
# A log of this many rows shows little of a plant's slow wander, so a ramp needs twice the h.
_SLOW_ROWS = 1000
# The fewest repeats, or missing rows, that are a fault. The other kinds are tested on the model.
_COUNTED = {"frozen": 8, "silent": 20}
_TESTED = KINDS[: -len(_COUNTED)]
# A run is a fault once it is at least this many times the longest in the healthy log.
_LONGER = 3
_ROWS_AT_ONCE = 2048

_Weights = dict[str, float]


@dataclasses.dataclass(frozen=True)
class FittedMonitor:
    """A monitor that is ready to run, and the evidence for it."""

    monitor: Monitor
    summary: FitSummary


def fit_monitor(
    y: Tables,
    u: Tables | None = None,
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
    modes: Sequence[str] | None = None,
    angles: Mapping[str, float] | None = None,
    progress: Callable[[str], None] | None = None,
) -> FittedMonitor:
    """Fit a model as `fit` does, with a calibrated `ChannelFault` on each output and each input.

    `outputs` and `inputs` name the columns, and so the faults: by default y0, y1, ... and u0, ...
    `modes` and `angles` use those names. A DataFrame's columns are found by them, here and in
    later logs.
    An output's theta is what its sensor adds; an input's is what the plant gets beyond the logged
    value. Both are in the log's units.

    Each fifth of the log is monitored with coefficients fitted on the rest. Thresholds aim at
    `mean_time` rows between false alarms, by default ten times the log and at least 10,000, and
    are then multiplied by `margin`, for what a later log holds that this one does not. `robust`
    clips outliers; by default it does if the log has them, unless a precise output follows a noisy
    one. `window` is 50 rows, or as many more as a dead time or a slow sensor needs.

    The monitor is then run on the logs themselves. Problems are raised as `ModelWarning`.
    `progress` is called with a few words on each stage, as `print` may be.
    """
    logs = as_logs(y, u, exclude, cycle, phase, outputs, inputs)
    names = logs.names(outputs, inputs)
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"outputs and inputs must all differ, but {twice[0]!r} is there twice")
    least = WINDOW if window is None else as_count("window", window, least=1)
    margin = float(as_scalar("margin", margin, positive=True))
    mean_time = max(10_000, 10 * logs.kept_rows) if mean_time is None else mean_time
    mean_time = float(as_scalar("mean_time", mean_time))
    if mean_time <= least:
        raise InputError(f"mean_time must be above the window, {least} rows, but is {mean_time:g}")
    check_switch("robust", robust)

    progress = progress or (lambda _: None)
    progress(f"identifying a model of {len(names)} columns")
    logs = dataclasses.replace(logs, labels=[repr(name) for name in names])
    found = identify(logs, order, drift, feedthrough, modes, angles)
    window = default_window(found) if window is None else least
    fits, held_out_rows = output_fits(found, names), len(found.equations.residuals)
    if robust is None:
        robust = any(one.outliers > _FEW_OUTLIERS + 1.5 / held_out_rows for one in fits)
        robust &= echo(found) < OUTLIER
    # With more patience, the clipped rows would swallow a step in a slow channel.
    filter = Robust(Kalman(), patience=1) if robust else Kalman()
    channels = dict(zip(names, _channels(found), strict=True))

    # The held-out monitors have all else in common with the result, so that all compile as one.
    def monitor_of(model: Model, limits: list[float], kinds: Mapping[str, _Weights]) -> Monitor:
        faults = {x: ChannelFault(model, kinds=kinds.get(x), **channels[x]) for x in names}
        thresholds = dict(zip(names, limits, strict=True))
        return Monitor(model, filter, faults, thresholds, window=window, settle=_SETTLE)

    def statistics(model: Model, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        nonlocal done
        progress(f"setting thresholds, row {min(done, logs.kept_rows):,} of {logs.kept_rows:,}")
        done += len(y)
        watcher = monitor_of(model, [1.0] * len(names), {}).watch()
        return state_of(watcher)[0].statistics_by_kind(y, u)[..., : len(_TESTED)]

    done = 0
    held_out = on_held_out(found, statistics, warm_up=2 * window)
    faults, kinds = _calibrate(found, names, held_out, window, mean_time, margin)
    monitor = monitor_of(realise(found), [fault.threshold for fault in faults], kinds)
    episodes = _episodes_in(found, monitor, progress)
    problems = [*found.problems, *monitor_problems(found, fits, faults, episodes, window)]
    summary = FitSummary(
        rows=logs.kept_rows,
        held_out_rows=held_out_rows,
        states=monitor.model.states,
        trend=bool(found.scaled.slope.any()),
        drift=found.drift,
        robust=bool(robust),
        mean_time=mean_time,
        margin=margin,
        window=window,
        cycle=logs.cycle,
        outputs=fits,
        faults=faults,
        warnings=sentences(problems),
    )
    for problem in summary.warnings:
        warnings.warn(problem, ModelWarning, stacklevel=2)
    return FittedMonitor(monitor, summary)


def _channels(found: Identified) -> Iterator[dict[str, Any]]:
    """What each column's `ChannelFault` is told, besides its kinds. An angle has no range."""
    logs, p = found.scaled.logs, found.scaled.outputs
    digits = np.minimum(Meter(p).steps(logs.as_read)[-1], 1)
    resolutions = np.maximum(digits, logs.sampling.resolution).tolist()
    for i in range(logs.columns):
        values = logs.readings(i)
        told = {"fitted_range": None if i in logs.angles else (values.min(), values.max())}
        if i < p:
            yield told | {"output": i, "resolution": resolutions[i], "rests": _rests(values)}
        else:
            yield told | {"input": i - p}


def gaussian_peak(rows: float) -> float:
    """The level that one step's statistic passes about once in `rows` under a right model.

    Overlapping onsets make a row worth about two independent chi-square trials.
    """
    return float(scipy.special.chdtri(1, 1 / (2 * rows)))


def set_thresholds(
    statistic: Float[np.ndarray, "rows faults *kinds"], mean_time: float, vouched: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each test's threshold, with the inflation and the highest peak of its statistic.

    The threshold is `inflation * gaussian_peak(mean_time * faults)`, and more for a short log.

    A healthy log is nearly always shorter than the wanted time between false alarms, so no quantile
    of it will do as it is. The level that the statistic passes once in a thousand rows is set
    against that of white Gaussian noise, and the Gaussian threshold is raised by their ratio. A few
    wild rows then do not blind the monitor.

    If the rows are `vouched` for, the highest peak is a level that a healthy log is known to reach,
    as far as another fifth comes near it.
    """
    count, faults = statistic.shape[:2]
    peaks = np.maximum.reduceat(statistic, np.arange(0, count, _BLOCK_ROWS))

    def ratio(rows: int) -> np.ndarray:
        rows = min(rows, max(count, _BLOCK_ROWS))
        return np.quantile(peaks, 1 - _BLOCK_ROWS / rows, axis=0) / gaussian_peak(rows)

    second = np.sort([part.max(axis=0) for part in np.array_split(statistic, 5)], axis=0)[-2]
    most = _ALONE * np.maximum(second / gaussian_peak(count), 1)
    inflation = np.min([ratio(_RARE_ROWS), _HEAVIEST_TAIL * ratio(_COMMON_ROWS), most], 0).clip(1)
    level = inflation * (1 + _SHORT_ROWS / count) * gaussian_peak(mean_time * faults)
    peak = peaks.max(axis=0)
    return np.maximum(level, vouched * np.minimum(peak, _ALONE * second)), inflation, peak


def _calibrate(
    found: Identified,
    names: list[str],
    statistics: Float[np.ndarray, "rows faults kinds"],
    window: int,
    mean_time: float,
    margin: float,
) -> tuple[tuple[FaultThreshold, ...], dict[str, _Weights]]:
    """Each fault's threshold, with the step `sqrt(threshold / E)` that it stands for, and kinds."""
    logs, p, response = found.scaled.logs, found.scaled.outputs, step_response(found, window)
    # All tests share `mean_time` evenly. An input has two: its other kinds alarm as a step.
    shared = mean_time * (len(_TESTED) * p + 2 * (len(names) - p)) / len(names)
    # Each of several logs shows what a later one may hold, as a false alarm's log does.
    levels, inflation, peak = set_thresholds(statistics, shared, vouched=logs.count > 1)
    # What rounding alone gives a step's statistic, it may give any other.
    limits = margin * np.maximum(levels, rounding_peaks(found, response)[:, None])
    with np.errstate(divide="ignore"):
        spreads = np.sqrt(limits[:, 0] / (response**2).sum(axis=(0, 1)))
    faults = tuple(
        FaultThreshold(
            name=name,
            threshold=float(limits[i, 0]),
            peak=float(peak[i, 0]),
            inflation=float(inflation[i, 0]),
            detectable=float(found.scaled.scale[i] * spreads[i]),
        )
        for i, name in enumerate(names)
    )
    return faults, {x: _kind_weights(found, i, limits[i], mean_time) for i, x in enumerate(names)}


def _kind_weights(found: Identified, column: int, limits: np.ndarray, mean_time: float) -> _Weights:
    """The weights that let the threshold of a step on this column serve every kind of fault."""
    logs, p, step = found.scaled.logs, found.scaled.outputs, limits[0]
    weights = dict(zip(_TESTED, step / limits, strict=True))
    if column >= p:
        weights = {kind: weights[kind] for kind in INPUT_KINDS} | {"impulse": 1.0, "ramp": 1.0}
    else:
        runs = _run_limits(logs, column, mean_time * p / logs.kept_rows)
        weights |= {kind: step / max(runs[kind], fewest) for kind, fewest in _COUNTED.items()}
        if found.scaled.constant[column]:
            del weights["frozen"], weights["gain"]
    weights["ramp"] /= 1 + _SLOW_ROWS / logs.kept_rows
    if len(np.unique(logs.readings(column))) == 2 or column - p in logs.unsized:
        # A state has no size that could grow or be multiplied.
        weights = {kind: x for kind, x in weights.items() if kind not in ("gain", "ramp")}
    return weights


def _rests(values: Float[np.ndarray, " readings"]) -> list[float]:
    """The values at which an output rests far longer than elsewhere.

    They are a floor or a ceiling, or else values that it comes back to, as a mode would set them.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths, at = np.diff(starts, append=len(values)), values[starts]
    if len(np.unique(at)) <= MOST_MODES:
        # A coarse sensor or a status rests at every value.
        return []
    ends = np.isin(at, (values.min(), values.max()))
    usual = np.quantile(lengths[~ends], 0.9)
    long, times = np.unique_counts(at[lengths > _COUNTED["frozen"] * usual])
    rests = long[(times >= _LONGER) | np.isin(long, at[ends])]
    return rests.tolist() if len(rests) <= MOST_MODES else []


def _run_limits(logs: HealthyLogs, output: int, logs_between_alarms: float) -> dict[str, float]:
    """The most repeats, and missing rows, to expect in so many logs like this one.

    A slow sensor repeats its value by the clock. A coarse one does so by chance, and a rest that is
    twice as long is taken to be four times as rare.
    """

    def lengths(breaks: np.ndarray) -> np.ndarray:
        return np.diff(np.flatnonzero(np.concatenate([[True], breaks, [True]]))) - 1

    pairs = zip(logs.split(logs.as_read[:, output]), logs.split(logs.excluded), strict=True)
    columns = [column[~excluded] for column, excluded in pairs]
    present, resting = [y[np.isfinite(y)] for y in columns], _rests(logs.readings(output))
    rests = np.concatenate([lengths((np.diff(y) != 0) | np.isin(y[1:], resting)) for y in present])
    usual, growth = np.median(rests), max(_LONGER, logs_between_alarms**0.5)
    return {
        "frozen": float(_LONGER * usual + growth * (rests.max() - usual)),
        "silent": _LONGER * max(int(lengths(np.isfinite(y)).max()) for y in columns),
    }


def _episodes_in(found: Identified, monitor: Monitor, progress: Callable[[str], None]) -> list[str]:
    """Where the monitor finds an episode in its own logs. One that fails on them is refused."""
    logs, places, model = found.scaled.logs, [], monitor.model
    assert isinstance(model, Model)
    for start, stop in itertools.pairwise(logs.bounds.tolist()):
        shifted = model.at_phase(int(logs.phase[start])) if logs.phase[start] else model
        watcher = eqx.tree_at(lambda x: x.model, monitor, shifted).watch()
        episodes: dict[str, Episode] = {}
        for first in range(start, stop, _ROWS_AT_ONCE):
            progress(f"trying it on the healthy log, row {first:,} of {len(logs.y):,}")
            rows = slice(first, min(first + _ROWS_AT_ONCE, stop))
            y, u = logs.as_read[rows], found.scaled.inputs(rows)
            try:
                with warnings.catch_warnings(action="ignore", category=ModelWarning):
                    diagnosis = watcher.feed(y, u, running=~logs.excluded[rows])
            except FilterError as error:
                raise InputError(
                    f"the fitted monitor fails on the healthy log itself: {error} Leave out "
                    "columns that copy others, or try another order"
                ) from error
            episodes |= {episode.id: episode for episode in diagnosis.episodes}
        episodes |= {episode.id: episode for episode in watcher.finish().episodes}
        for episode in episodes.values():
            places.append(f"{episode.channels[0]!r} near {logs.place(start + episode.onset)}")
    return places
