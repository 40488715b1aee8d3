"""One HTML file that needs no network. Its own script draws the plots in time."""

import base64
import hashlib
import importlib.resources
import io
import math
import os
from collections.abc import Callable, Iterable, Sequence

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._core.errors import InputError, harmless
from .._core.types import Numbers
from .._filter.filters import AbstractWrapper, Robust, alpha_of, is_kalman, linear_part
from .._filter.health import OUTLIER
from .._io.atomic import write_atomically
from .._io.logs import Log
from .._monitor.events import SIZELESS, Diagnosis, counted, moment, size_text
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_times
from . import draw
from .account import Account, Json, ReportedEpisode
from .items import items, usual
from .record import BINS, EVENTS_FIRST, Entry, Record, whole_log

_ITEMS_LISTED, _FAULTS_LISTED, _COLUMNS_DRAWN = 100, 12, 60
_LEVELS = {0: "#eef2f6", 1: "#fbd9a5", 2: "#f29b4b", 4: "#d6452b", 10: "#7a1020"}
"""The map's colour from each deviation on."""
_COLOURS = {"episode": "#c22f2f1c", "off": "#7d6fc033", "gap": "#a9b1bb55"}
_COLOURS |= {"text": "#566170", "grid": "#a9b1bb44"}


class Report(Record):
    """Collects a log and its diagnosis chunk by chunk, in bounded memory."""

    def __init__(self, monitor: Monitor, account: Account | None = None, *, title: str) -> None:
        # The fewer the columns, the further the reader can zoom in a page of the same size.
        columns = monitor.model.outputs + monitor.model.inputs
        super().__init__(monitor, account, BINS * (4 if columns <= 16 else 1 + (columns <= 64)))
        self.title = title

    def figure(self) -> Figure:
        """The leading signals with their episodes, above the statistic and its threshold."""
        return draw.overview(self._filled(), self.title)

    def write(self, path: str | os.PathLike[str], *, notes: Iterable[str] = ()) -> None:
        """Write the page atomically."""
        record, account, p = self._filled(), self.account, self.monitor.model.outputs
        found = {heading: own[:_ITEMS_LISTED] for heading, own in items(account).items()}
        held = account.held_events
        entries = [entry for entry in self.entries if entry.event.id not in held]
        told = [x for own in found.values() for item in own for x in (item.lead, *item.episodes)]
        columns = self._columns([*told, *account.held], entries)
        # The page has its own colours, whatever style the caller draws in.
        with matplotlib.style.context("default"):
            checks = [_image(x, record) for x in (draw.draw_variance, draw.draw_autocorrelation)]
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("jgir._report", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=lambda value: value if hasattr(value, "__html__") else harmless(str(value)),
        )
        environment.filters.update(figure=_figure, counted=counted, moment=moment, size=size_text)
        script = (importlib.resources.files("jgir._report") / "page.js").read_text("utf-8")
        page = environment.get_template("page.html").render(
            title=self.title,
            record=record,
            monitor=record.monitor,
            filter=_filter_name(record.monitor),
            clipped=isinstance(record.monitor.filter, AbstractWrapper),
            kalman=is_kalman(record.monitor.filter),
            account=account,
            items=found,
            entries=entries,
            draw=draw,
            notes=list(dict.fromkeys([notes] if isinstance(notes, str) else notes)),
            when=_when,
            usual=usual,
            around=self._around,
            sizeless=SIZELESS,
            events_first=EVENTS_FIRST,
            columns=columns,
            outputs=[column for column in columns if column < p],
            faults=record.leading_faults()[:_FAULTS_LISTED],
            health=record.health.result(),
            checks=checks,
            outlier=OUTLIER,
            levels=_LEVELS,
            data=self._data(columns),
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        # A file name that is not valid in the system's encoding reaches us with lone surrogates.
        write_atomically(path, page.encode(errors="replace"))

    def _columns(self, episodes: list[ReportedEpisode], entries: list[Entry]) -> list[int]:
        """The columns that the verdict names, or else the leading ones; then others to draw."""
        named = [column for each in episodes for column in each.columns[:2]]
        for each in episodes:
            lead = each.episode.lead
            rival = lead.runner_up if lead.ambiguous and each.episode.fault else None
            named += [*each.columns, *self.account.place(rival or "")[0]]
        doubted = (getattr(reason, "column", -1) for reason in self.account.doubts)
        named += [column for column in doubted if column in range(len(self.names))]
        if not named or not all(each.columns for each in episodes):
            named += self.leading_signals()
        peaks = np.fmax.reduce(self.deviation.high, initial=0.0)
        rest = [*np.argsort(-peaks, kind="stable").tolist(), *range(len(peaks), len(self.names))]
        names = [x for e in entries for x in (e.event.fault, e.event.runner_up or "")]
        names += [self.faults[i] for i in self.leading_faults()[:_FAULTS_LISTED]]
        others = [*rest[:_COLUMNS_DRAWN], *(c for x in names for c in self.account.place(x)[0])]
        return list(dict.fromkeys([*named, *others]))

    def _times(self, rows: ArrayLike) -> np.ndarray:
        """As the script counts them, with dates in milliseconds."""
        return self.position(rows) / (1000 if self.dated else 1)

    def _around(self, each: ReportedEpisode) -> list[float]:
        """The times between which an episode is seen with some rows on either side."""
        onset, length = each.episode.onset, each.length(self.rows)
        margin = max(length / 2, 30 * self.signals.width)
        return self._times([onset - margin, onset + length + margin]).tolist()

    def _data(self, columns: list[int]) -> Json:
        """What `page.js` draws."""
        x, width = self._times(self.signals.centres), self.signals.width
        step = float(np.median(steps) if len(steps := np.diff(np.unique(x))) else 1)

        def curve(colour: str, *values: np.ndarray) -> Json:
            return {"colour": colour, "values": list(map(_packed, draw.paused(x, *values)[1:]))}

        def bands(column: int | None, **marked: np.ndarray) -> Json:
            inside = np.zeros(len(x), bool)
            for each in self.account.episodes:
                stop = math.ceil((each.episode.end or self.rows) / width)
                inside[each.episode.onset // width : stop] |= draw.concerns(self, each, column)
            marked |= {"off": self.off.mean[:, 0] > 0.5, "episode": inside}
            edges = {kind: draw.edges_of(self, bins) - 0.5 for kind, bins in marked.items()}
            return {kind: self._times(rows).tolist() for kind, rows in edges.items()}

        key = reversed(draw.statistic_key(self))
        ratios = [curve(c, np.fmax.reduce(self.ratio.high[:, own], axis=1)) for _, c, own in key]
        plots: dict[str, Json] = {
            "axis": {"bands": bands(None)},
            "statistic": {"bands": bands(None), "curves": ratios, "threshold": True},
        }
        low, high, should = self.signals.low, self.signals.high, self.estimates.mean
        for i in columns:
            # Single precision holds the noise only once a large level is taken out.
            seen, is_output = low[~np.isnan(low[:, i]), i], i < self.monitor.model.outputs
            offset = float(np.median(seen)) if len(seen) else 0.0
            ends = [end[:, i] - offset for end in (low, high)[: min(width, 2)]]
            curves = [curve(draw.OUTPUT if is_output else draw.INPUT, *ends)]
            if (inside := draw.estimated(self, i)).any():
                curves.append(curve(draw.ESTIMATE, np.where(inside, should[:, i] - offset, np.nan)))
            own = bands(i, gap=np.isnan(low[:, i]))
            plots[f"signal {i}"] = {"bands": own, "curves": curves, "offset": offset}
            if is_output:
                peak = draw.paused(x, self.deviation.high[:, i])[1]
                cells = np.where(np.isnan(peak), 0, np.digitize(peak, list(_LEVELS))) - 1
                plots[f"map {i}"] = {"cells": _packed(cells, "int8")}
        return {
            "x": _packed(draw.paused(x)[0], "float64"),
            "whole": [x[0] - step / 2, x[-1] + step / 2],
            "ends": self._times([0, self.rows - 1]).tolist(),
            "step": step,
            "dated": self.dated,
            "untimed": not self.clock.rows,
            "plots": plots,
            "colours": _COLOURS,
            "levels": list(_LEVELS.values()),
        }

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

    The page begins with what is wrong at the end of the log, and then what has ended. Below are a
    map of `deviation` by column and time, and a plot of each column that it names. All zoom
    together, which needs JavaScript. A red span is an episode, and an orange line what a bad sensor
    should read.

    The page does not grow with the log, and says what it leaves out. It lists up to 100 items under
    a heading, and 100 events. Long logs are drawn in up to 8,192 bins, each with its extremes, so a
    spike of one row still shows.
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


def _filter_name(monitor: Monitor) -> str:
    alpha, kind = float(alpha_of(monitor.filter)), type(linear_part(monitor.filter)).__name__
    name = f"H-infinity filter with alpha = {alpha:.4g}" if alpha else f"{kind} filter"
    name = name.replace("HInfinity", "Kalman")  # which is what alpha = 0 makes it
    treated = "clipped" if isinstance(monitor.filter, Robust) else "discounted"
    return name + f", outliers {treated}" * isinstance(monitor.filter, AbstractWrapper)


def _packed(values: np.ndarray, kind: str = "float32") -> Json:
    most = np.finfo(np.float32).max
    array = np.clip(values, -most, most).astype(np.dtype(kind).newbyteorder("<"))
    return {"type": f"{kind.title()}Array", "packed": base64.b64encode(array.tobytes()).decode()}


def _image(plot: Callable[[Axes, Record], None], record: Record) -> str:
    figure, buffer = Figure(figsize=(4.3, 2.2), layout="constrained"), io.BytesIO()
    plot(figure.add_subplot(), record)
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
