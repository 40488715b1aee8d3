"""The plots of the report and of studies, for Matplotlib.

Each function returns the figure. Given no axes, it makes a figure of which pyplot knows nothing:
save it with `savefig`. For a window, pass axes from `pyplot.subplots`. No function selects a
backend or changes rcParams.

`diagnosis` is `monitor.detect(y, u)`. `y` is a log from `read_log`, or an array (T, p) with `u`
(T, l). Arrays may come with column names, `outputs` and `inputs`, and with `time` (T,), of
numbers or `numpy.datetime64`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._core.checks import as_count, as_floats, check_kind, check_shape
from ._core.errors import InputError
from ._core.intervals import Estimate
from ._core.types import Numbers
from ._detect.detector import Surface
from ._filter.limits import AlphaLimits
from ._io.logs import Log
from ._monitor.events import Diagnosis
from ._monitor.monitor import Monitor
from ._report import draw as _draw
from ._report import studies as _studies
from ._report.record import Record, whole_log
from ._study.evaluation import Evaluation, MonitorEvaluation
from ._study.tune.tune import Tuning

__all__ = ["health", "overview", "roc", "signals", "statistic", "surface", "sweep", "tuning"]

_SURFACE_ROWS = 500


def overview(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: Any = None,
    title: str | None = None,
) -> Figure:
    """Up to four outputs and two inputs with their episodes, above the statistic."""
    return _draw.overview(_record(monitor, diagnosis, y, u, outputs, inputs, time), title)


def signals(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: Any = None,
    columns: Sequence[str] | None = None,
    axes: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Outputs and inputs with their episodes shaded, one on each of `axes`.

    `columns` names those to draw. By default they are the report's: up to eight outputs and four
    inputs, first those that episodes point to.
    """
    record = _record(monitor, diagnosis, y, u, outputs, inputs, time)
    if columns is None:
        chosen = record.leading_signals(record.health.result())
    else:
        names = [columns] if isinstance(columns, str) else list(columns)
        if not names or not set(names) <= set(record.names):
            raise InputError(f"columns must be among {list(record.names)}, but is {names}")
        chosen = [record.names.index(name) for name in names]
    panels = (
        _draw.stacked_axes([1.4] * len(chosen)) if axes is None else _as_axes(axes, len(chosen))
    )
    _draw.named_signals(panels, record, chosen)
    panels[-1].set_xlabel(_draw.time_title(record), size=9)
    return _draw.figure_of(panels[0])


def statistic(
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    time: Any = None,
    axes: Axes | None = None,
) -> Figure:
    """Each fault's statistic against its threshold: as a ratio, unless all share one number."""
    record = _record(monitor, diagnosis, y, u, None, None, time)
    (ax,) = _draw.stacked_axes([2.6]) if axes is None else _as_axes(axes, 1)
    _draw.named_statistic(ax, record)
    return _draw.figure_of(ax)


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
    record = _record(monitor, diagnosis, y, u, outputs, None, None)
    given = Figure(figsize=(9, 3.2), layout="constrained").subplots(1, 2) if axes is None else axes
    left, right = _as_axes(given, 2)
    _draw.draw_variance(left, record)
    _draw.name_outputs(left, record)
    _draw.draw_autocorrelation(right, record)
    return _draw.figure_of(left)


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
    ax = _one_axes(axes)
    row, age = np.mgrid[first : stop + 1, : h.shape[1] + 1] - 0.5
    mesh = ax.pcolormesh(row, row - age, h, vmin=0, rasterized=True)
    peak_row, peak_age = np.unravel_index(np.nanargmax(h), h.shape)
    ax.plot(first + peak_row, first + peak_row - peak_age, "o", color=_draw.ALERT, fillstyle="none")
    ax.set(xlabel="row", ylabel="onset", ylim=(max(0, first - h.shape[1] + 1) - 0.5, stop - 0.5))
    ax.figure.colorbar(mesh, ax=ax, label="statistic")
    return _draw.figure_of(ax)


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
    ax = _one_axes(axes)
    _studies.draw_roc(ax, curves)
    return _draw.figure_of(ax)


def sweep(
    values: Numbers,
    rates: Any,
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
    curves = {}
    for label, curve in rates.items() if isinstance(rates, Mapping) else [("", rates)]:
        y = np.asarray(as_floats("rates", curve))
        check_shape("rates", y, x.shape, ", one for each value")
        ends = [(r.low, r.high) if isinstance(r, Estimate) else (np.nan, np.nan) for r in curve]
        curves[label] = np.column_stack([x, y, ends])[np.argsort(x)].T
    ax = _one_axes(axes)
    _studies.draw_sweep(ax, curves, limits, name)
    return _draw.figure_of(ax)


def tuning(result: Tuning, *, axes: Sequence[Axes] | None = None) -> Figure:
    """The loss, the held-out detection and alpha with its limit at each step, on three axes."""
    check_kind("result", result, Tuning, "tune(...)")
    panels = _draw.stacked_axes([1.6] * 3) if axes is None else _as_axes(axes, 3)
    _studies.draw_tuning(panels, result)
    return _draw.figure_of(panels[0])


def _one_axes(axes: Axes | None) -> Axes:
    made = Figure(figsize=(7, 5), layout="constrained").add_subplot() if axes is None else axes
    return _as_axes(made, 1)[0]


def _record(monitor: Monitor, diagnosis: Diagnosis, *log: Any) -> Record:
    record = Record(monitor)
    record.add(whole_log(monitor, *log), diagnosis)
    return record


def _as_axes(axes: Any, count: int) -> list[Axes]:
    found = list(np.ravel(axes))
    if len(found) != count or not all(isinstance(ax, Axes) for ax in found):
        raise InputError(f"axes must be {count} Matplotlib Axes, but is {axes!r}")
    return found
