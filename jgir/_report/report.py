"""One HTML file that needs no network and no script."""

import base64
import io
import math
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._core.intervals import with_error
from .._core.types import Numbers
from .._filter.filters import AbstractWrapper, Robust, alpha_of, is_kalman, linear_part
from .._filter.health import OUTLIER
from .._io.atomic import write_atomically
from .._io.logs import Log
from .._monitor.events import Diagnosis, counted, moment
from .._monitor.monitor import Monitor
from .._plant.faults import STUCK
from .._plant.log_checks import as_times
from . import draw
from .record import EVENTS_FIRST, Entry, Record, whole_log

_EPISODES_LISTED, _FAULTS_LISTED, _OUTPUTS_LISTED = 10, 12, 60
_SIZELESS = (*STUCK, "unexplained")
_WIDE, _NARROW = 9.0, 3.9  # inches; a phone gets its own drawing, so that the type stays legible


class Report(Record):
    """Collects a log and its diagnosis chunk by chunk, in bounded memory."""

    def __init__(self, monitor: Monitor, *, title: str, stand_in: bool = False) -> None:
        super().__init__(monitor, stand_in)
        self.title = title

    def figure(self) -> Figure:
        """The leading signals with their episodes, above the statistic and its threshold."""
        return draw.overview(self._filled(), self.title)

    def write(self, path: str | os.PathLike[str], *, notes: Iterable[str] = ()) -> None:
        """Write the page atomically."""
        record = self._filled()
        struck = {column for told in record.account.episodes for column in told.columns}
        columns = sorted(record.leading_signals(), key=lambda column: column not in struck)
        # The page has its own colours, whatever style the caller draws in.
        with matplotlib.style.context("default"):
            signals = [
                _timeline(record, partial(draw.draw_signal, column=column), 1.55)
                for column in columns
            ]
            statistic = _timeline(record, draw.draw_statistic, 2.5)
            checks = [
                _check(plot, record) for plot in (draw.draw_variance, draw.draw_autocorrelation)
            ]
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("jgir._report", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters.update(figure=_figure, counted=counted, moment=moment)
        poor_first = np.argsort(~record.doubted, kind="stable")
        page = environment.get_template("page.html").render(
            title=self.title,
            record=record,
            monitor=record.monitor,
            filter=_filter_name(record.monitor),
            clipped=isinstance(record.monitor.filter, AbstractWrapper),
            kalman=is_kalman(record.monitor.filter),
            account=record.account,
            episodes_listed=_EPISODES_LISTED,
            draw=draw,
            notes=list(dict.fromkeys([notes] if isinstance(notes, str) else notes)),
            when=_when,
            sizes=_sizes,
            sizeless=_SIZELESS,
            events_first=EVENTS_FIRST,
            signals=list(zip(columns, signals, strict=True)),
            statistic=statistic,
            faults=record.leading_faults()[:_FAULTS_LISTED],
            health=record.health.result(),
            checks=checks,
            outputs=poor_first[:_OUTPUTS_LISTED].tolist(),
            outlier=OUTLIER,
        )
        # A file name that is not valid in the system's encoding reaches us with lone surrogates.
        write_atomically(path, page.encode(errors="replace"))

    def _filled(self) -> Record:
        if not self.rows:
            raise InputError("the report has no rows: add a log with at least one first")
        return self


def write_report(
    path: str | os.PathLike[str],
    monitor: Monitor,
    diagnosis: Diagnosis,
    y: Log | Numbers,
    u: Numbers | None = None,
    *,
    dt: Numbers | None = None,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: ArrayLike | None = None,
    title: str = "Fault report",
    notes: Iterable[str] = (),
) -> None:
    """Write `diagnosis = monitor.detect(y, u)` as one self-contained HTML file.

    `y` is a log from `read_log`, or an array (T, p) with `u` (T, l). Arrays may come with column
    names, `outputs` and `inputs`, and with `time` (T,), of numbers or `numpy.datetime64`.
    Without `time`, the rows' times are the sums of `dt`, if that is given.
    `notes` are sentences to show under the verdict, after the log's own.

    A red span is an episode, a dotted line an event's onset, and an orange line what a bad sensor
    should read. Hatching means that the plant is off, and grey that the channel has no values.

    The page does not grow with the log, and says what it leaves out. It lists up to 100 episodes
    and 100 events, and draws up to 8 outputs and 4 inputs. Long logs are drawn in 2,048 bins,
    each with its extremes, so a spike of one row still shows.
    """
    if dt is not None and time is None and not isinstance(y, Log):
        steps = as_times("dt", dt, np.shape(y)[:1])
        time = np.append(0, np.cumsum(steps[:-1]))
    log = whole_log(monitor, y, u, outputs, inputs, time)
    if log.u is not None:
        monitor = monitor._for_inputs(log.u)
    report = Report(monitor, title=title)
    report.add(log, diagnosis)
    report.write(path, notes=[*log.notes, *([notes] if isinstance(notes, str) else notes)])


def _figure(value: float, style: str = ".3g") -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if style == ".3g" and 999.5 <= abs(value) < 1e7 else format(value, style)


def _when(entry: Entry, row: int) -> str:
    label = entry.times[row]
    return f"row {row:,}" if label is None else moment(label)


def _sizes(entry: Entry, most: int = 8) -> list[str]:
    event = entry.event
    if event.kind in _SIZELESS:
        return []
    parts = list(map(with_error, event.theta, event.theta_std))
    if event.kind in ("gain", "noise", "oscillation"):
        parts = [part.removeprefix("+") for part in parts]
    if event.kind == "oscillation":
        return [parts[0], f"period {event.theta[1]:.3g} rows"]
    parts = [f"{part} per row" for part in parts] if event.kind == "ramp" else parts
    return parts if len(parts) <= most else [*parts[:most], f"and {len(parts) - most} more entries"]


def _filter_name(monitor: Monitor) -> str:
    alpha, kind = float(alpha_of(monitor.filter)), type(linear_part(monitor.filter)).__name__
    name = f"H-infinity filter with alpha = {alpha:.4g}" if alpha else f"{kind} filter"
    name = name.replace("HInfinity", "Kalman")  # which is what alpha = 0 makes it
    treated = "clipped" if isinstance(monitor.filter, Robust) else "discounted"
    return name + f", outliers {treated}" * isinstance(monitor.filter, AbstractWrapper)


def _timeline(record: Record, plot: Callable[[Axes, Record], None], height: float) -> list[str]:
    """A wide and a narrow image. Margins are fixed, so that the panels line up in time."""
    figure = Figure()
    ax = figure.add_subplot()
    plot(ax, record)
    images = []
    for width in (_WIDE, _NARROW):
        figure.set_size_inches(width, height)
        bottom = 0.42 if record.clock.rows else 0.26
        figure.subplots_adjust(0.72 / width, bottom / height, 1 - 0.3 / width, 1 - 0.18 / height)
        draw.fit_time_ticks(ax, record)
        images.append(_image(figure))
    return images


def _check(plot: Callable[[Axes, Record], None], record: Record) -> str:
    figure = Figure(figsize=(4.3, 2.2), layout="constrained")
    plot(figure.add_subplot(), record)
    return _image(figure)


def _image(figure: Figure) -> str:
    """A PNG, whose size, unlike an SVG's, does not grow with what is drawn."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
