"""The report's plots, for Matplotlib.

Each function returns the figure. Given no axes, it makes a figure of which pyplot knows nothing:
save it with `savefig`. For a window, pass axes from `pyplot.subplots`. No function selects a
backend or changes rcParams.

`diagnosis` is `monitor.detect(y, u)`. `y` is a log from `read_log`, or an array (T, p) with `u`
(T, l). Arrays may come with column names, `outputs` and `inputs`, and with `time` (T,), of
numbers or `numpy.datetime64`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._checks import as_count, check_kind
from ._detector.detector import Surface
from ._errors import InputError
from ._files.logs import Log
from ._monitor.events import Diagnosis
from ._monitor.monitor import Monitor
from ._report import draw as _draw
from ._report.record import Record, whole_log
from ._types import Numbers

__all__ = ["health", "overview", "signals", "statistic", "surface"]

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
    ax = Figure(figsize=(7, 5), layout="constrained").add_subplot() if axes is None else axes
    (ax,) = _as_axes(ax, 1)
    row, age = np.mgrid[first : stop + 1, : h.shape[1] + 1] - 0.5
    mesh = ax.pcolormesh(row, row - age, h, vmin=0, rasterized=True)
    peak_row, peak_age = np.unravel_index(np.nanargmax(h), h.shape)
    ax.plot(first + peak_row, first + peak_row - peak_age, "o", color=_draw.ALERT, fillstyle="none")
    ax.set(xlabel="row", ylabel="onset", ylim=(max(0, first - h.shape[1] + 1) - 0.5, stop - 0.5))
    ax.figure.colorbar(mesh, ax=ax, label="statistic")
    return _draw.figure_of(ax)


def _record(monitor: Monitor, diagnosis: Diagnosis, *log: Any) -> Record:
    record = Record(monitor)
    record.add(whole_log(monitor, *log), diagnosis)
    return record


def _as_axes(axes: Any, count: int) -> list[Axes]:
    found = list(np.ravel(axes))
    if len(found) != count or not all(isinstance(ax, Axes) for ax in found):
        raise InputError(f"axes must be {count} Matplotlib Axes, but is {axes!r}")
    return found
