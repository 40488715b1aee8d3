"""The plots of the report and of studies, for Matplotlib.

Each function returns the figure. Given no axes, it makes a figure of which pyplot knows nothing:
save it with `savefig`. For a window, pass axes from `pyplot.subplots`. No function selects a
backend or changes rcParams.

`diagnosis` is `monitor.detect(y, u)`. `y` is a log from `read_log`, or an array (T, p) with `u`
(T, l). Arrays may come with column names, `outputs` and `inputs`, and with `time` (T,), of
numbers or `numpy.datetime64`.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ._core.checks import as_count, as_floats, check_kind, check_shape
from ._core.errors import InputError
from ._core.intervals import Estimate
from ._core.types import Numbers
from ._detect.search import Surface
from ._filter.limits import AlphaLimits
from ._io.logs import Log
from ._monitor.events import Diagnosis
from ._monitor.monitor import Monitor
from ._report import draw as _draw
from ._report.record import Record
from ._study.evaluation import Evaluation, MonitorEvaluation
from ._study.tune.tune import Tuning

__all__ = ["health", "overview", "roc", "signals", "statistic", "surface", "sweep", "tuning"]

_SURFACE_ROWS, _ROC_POINTS, _NAMED_OUTPUTS = 500, 80, 16
_STYLES = list(itertools.product(("-", "--", ":"), _draw.FAULT_COLOURS))
_LIMIT_STYLES = {"bound": ":", "stable": "--", "defined": "-."}


def overview(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: ArrayLike | None = None,
    title: str | None = None,
) -> Figure:
    """Up to four outputs and two inputs with their episodes, above the statistic."""
    return _draw.overview(Record.of_log(monitor, diagnosis, y, u, outputs, inputs, time), title)


def signals(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    axes: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Outputs and inputs with their episodes shaded, one on each of `axes`.

    `columns` names those to draw. By default they are up to eight outputs and four inputs, first
    those that episodes point to.
    """
    record = Record.of_log(monitor, diagnosis, y, u, outputs, inputs, time)
    if columns is None:
        chosen = record.leading_signals()
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
        if not names or not set(names) <= set(record.names):
            raise InputError(f"columns must be among {list(record.names)}, but is {names}")
        chosen = [record.names.index(name) for name in names]
    figure, panels = _draw.panels(axes, [1.4] * len(chosen))
    for ax, column in zip(panels, chosen, strict=True):
        _draw.draw_signal(ax, record, column)
    panels[-1].set_xlabel(_draw.time_title(record))
    return figure


def statistic(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    time: ArrayLike | None = None,
    axes: Axes | None = None,
) -> Figure:
    """Each fault's statistic against its threshold: as a ratio, unless all share one number."""
    figure, (ax,) = _draw.panels(axes, [2.6])
    _draw.draw_statistic(ax, Record.of_log(monitor, diagnosis, y, u, time=time))
    return figure


def health(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Variance and autocorrelation of the whitened innovations outside events, on two axes."""
    record = Record.of_log(monitor, diagnosis, y, u, outputs)
    given = Figure(figsize=(9, 3.2), layout="constrained").subplots(1, 2) if axes is None else axes
    figure, (left, right) = _draw.panels(given, [1, 1])
    _draw.draw_health(left, right, record)
    if record.outputs <= _NAMED_OUTPUTS:
        names = [_draw.printable(name, 20) for name in record.names[: record.outputs]]
        left.set_xticks(np.arange(len(names)) + 1, names, rotation=45, ha="right", **_draw.LITERAL)
    return figure


def surface(
    found: Surface, *, rows: tuple[int, int] | None = None, axes: Axes | None = None
) -> Figure:
    """`detector.surface(y, u)` as colour over row and onset, with its peak ringed.

    `rows` is (first, stop). By default it is the 500 rows around the peak.
    """
    check_kind("found", found, Surface, "detector.surface(y, u)")
    h = np.asarray(found.statistic)
    if h.ndim != 2 or np.isnan(h).all():
        raise InputError("found must be the surface of one run, with a candidate in some row")
    if rows is None:
        peak = int(np.nanargmax(h)) // h.shape[1]
        first = max(0, min(peak - _SURFACE_ROWS // 2, len(h) - _SURFACE_ROWS))
        rows = (first, min(first + _SURFACE_ROWS, len(h)))
    bounds = [as_count("each of rows", row) for row in np.ravel(np.array(rows, object))]
    if len(bounds) != 2 or bounds[1] > len(h) or np.isnan(h[bounds[0] : bounds[1]]).all():
        raise InputError(
            f"rows must be (first, stop) within {len(h)} rows, with a candidate, but is {rows}"
        )
    first, stop = bounds
    h = h[first:stop]
    figure, ax = _draw.one_panel(axes)
    row, age = np.mgrid[first : stop + 1, : h.shape[1] + 1] - 0.5
    mesh = ax.pcolormesh(row, row - age, h, vmin=0, rasterized=True)
    peak_row, peak_age = np.unravel_index(np.nanargmax(h), h.shape)
    ax.plot(first + peak_row, first + peak_row - peak_age, "o", color=_draw.ALERT, fillstyle="none")
    ax.set(xlabel="row", ylabel="onset", ylim=(max(0, first - h.shape[1] + 1) - 0.5, stop - 0.5))
    ax.figure.colorbar(mesh, ax=ax, label="statistic")
    return figure


def roc(
    found: Evaluation | MonitorEvaluation | Mapping[str, Evaluation], *, axes: Axes | None = None
) -> Figure:
    """Detection against false alarms per run, with its interval, and a dot at the threshold.

    There is a curve for each fault of a monitor, or for each evaluation in a dict by name.
    """
    named = found.faults if isinstance(found, MonitorEvaluation) else found
    curves = dict(named) if isinstance(named, Mapping) else {"": named}
    for curve in curves.values() or [None]:
        check_kind("found", curve, Evaluation, "evaluate(...) gives, or a dict of those")
    figure, ax = _draw.one_panel(axes)
    key = []
    for (name, one), style in zip(curves.items(), itertools.cycle(_STYLES)):
        runs = len(one._peaks()[0])
        # With fewer false alarms than this the threshold has no upper bound, nor the band a lower.
        fewest = min(math.ceil(-math.log((1 - one.confidence) / 2)), max(runs // 2, 1))
        budgets = np.unique(np.geomspace(fewest, max(runs - 1, 1), _ROC_POINTS).round()) / runs
        key.append((_curve(ax, budgets, list(map(one.roc, budgets)), style), name))
        if one.false_alarm is not None and one.false_alarm > 0:
            ax.plot(one.false_alarm, one.detection or np.nan, "o", color=style[1])
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel="false alarms per run", ylabel="detection")
    ax.set_xlim(right=1)
    ax.xaxis.set_major_formatter("{x:g}")
    _draw.frame(ax, key)
    return figure


def sweep(
    values: Numbers,
    rates: Numbers | Mapping[str, Numbers],
    *,
    limits: AlphaLimits | None = None,
    name: str = "alpha",
    axes: Axes | None = None,
) -> Figure:
    """Detection at each of the `values` of the parameter `name`, with alpha's `limits` marked.

    `rates` has a number or an `Estimate` for each value, or is a dict of such curves by name.
    NaN, which is where the filter failed, is marked with a cross.
    """
    x = np.asarray(as_floats("values", values))
    check_shape("values", x, ("points",))
    if limits is not None:
        check_kind("limits", limits, AlphaLimits, "alpha_limits(model)")
    curves = dict(rates) if isinstance(rates, Mapping) else {"": rates}
    figure, ax = _draw.one_panel(axes)
    key, failed = [], []
    for (label, curve), style in zip(curves.items(), itertools.cycle(_STYLES)):
        y = np.asarray(as_floats("rates", curve))
        check_shape("rates", y, x.shape, ", one for each value")
        key.append((_curve(ax, x, curve, style, marker="."), label))
        failed += sorted(x[np.isnan(y)])
    if failed:
        key.append((_crosses(ax, np.array(failed)), "the filter fails"))
    left, right = ax.get_xlim()
    ends = [right]
    for condition, line in _LIMIT_STYLES.items() if limits is not None else ():
        if np.isfinite(limit := float(getattr(limits, condition))):
            drawn = ax.axvline(limit, color=_draw.INPUT, linestyle=line, linewidth=1, gid=condition)
            key.append((drawn, f"{condition} up to {limit:.4g}"))
            ends.append(limit + (right - left) / 20)
    # A limit far from the sweep would squeeze it into a corner, so only the legend gives that one.
    ax.set_xlim(left, max(end for end in ends if end <= 2 * right - left))
    # The crosses lie below 0, where they cannot be read as a rate.
    ax.set(xlabel=_draw.printable(name), ylim=(-0.1 if failed else -0.02, 1.02), ylabel="detection")
    _draw.frame(ax, key)
    return figure


def tuning(result: Tuning, *, axes: Sequence[Axes] | None = None) -> Figure:
    """The loss, the held-out detection and alpha with its limit at each step, on three axes."""
    check_kind("result", result, Tuning, "tune(...)")
    history, chosen, steps = result.history, result.chosen, np.arange(len(result.history.loss))
    figure, (top, middle, bottom) = _draw.panels(axes, [1.6] * 3)
    curves = {"loss": history.loss, "held-out detection": history.held_out, "alpha": history.alpha}
    for ax, (name, values) in zip((top, middle, bottom), curves.items(), strict=True):
        ax.plot(steps, values, ".-", color=_draw.OUTPUT, linewidth=1)
        ax.plot(chosen, values[chosen], "o", color=_draw.ALERT, fillstyle="none")
        ax.set_ylabel(name)
    ring, failed = top.lines[-1], steps[np.isnan(history.loss)]
    crosses = [(_crosses(top, failed), "taken back")] if len(failed) else []
    limited = np.isfinite(history.limit).any()
    limits = bottom.plot(steps, history.limit, "--", color=_draw.INPUT) if limited else []
    bottom.set_xlabel("detectors tried: the start, the survey, then each step")
    _draw.frame(top, [(ring, "returned"), *crosses])
    _draw.frame(middle)
    _draw.frame(bottom, [(line, "limit") for line in limits])
    return figure


def _curve(
    ax: Axes, x: np.ndarray, rates: Numbers, style: tuple[str, str], marker: str | None = None
) -> Artist:
    """Rates in the order of x, with a band for those that have an interval."""
    listed = rates if isinstance(rates, Iterable) else ()
    ends = [(r.low, r.high) if isinstance(r, Estimate) else (np.nan, np.nan) for r in listed]
    x, y, low, high = np.column_stack([x, as_floats("rates", rates), ends])[np.argsort(x)].T
    ax.fill_between(x, low, high, color=style[1], alpha=0.15, linewidth=0)
    return ax.plot(x, y, linestyle=style[0], color=style[1], marker=marker)[0]


def _crosses(ax: Axes, x: np.ndarray) -> Artist:
    """Marks along the foot of the axes, for points that have no value."""
    foot, across = np.full(len(x), 0.04), ax.get_xaxis_transform()
    return ax.plot(x, foot, "x", color=_draw.ALERT, transform=across, gid="failed")[0]
