"""One HTML file that needs no network. Its own script draws the plots in time."""

import base64
import collections
import hashlib
import importlib.resources
import io
import math
import os
from collections.abc import Iterable, Sequence

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._core.text import harmless
from .._core.types import Numbers
from .._filter.filters import AbstractWrapper, Robust, alpha_of, is_kalman, linear_part
from .._filter.health import OUTLIER
from .._io.atomic import write_atomically
from .._io.logs import Log
from .._monitor.events import SIZELESS, Diagnosis, counted, moment, size_text
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_times
from . import draw
from .account import Account, Json, ReportedEpisode, TimedEvent
from .items import items, usual
from .record import BINS, Record

_ITEMS_LISTED, _FAULTS_LISTED, _COLUMNS_DRAWN = 100, 12, 60
_EVENTS_FIRST, _EVENTS_STRONGEST = 20, 80
_LEVELS = {0: "#eef2f6", 1: "#fbd9a5", 2: "#f29b4b", 4: "#d6452b", 10: "#7a1020"}
"""The map's colour from each deviation on."""
_COLOURS = {"episode": "#c22f2f1c", "off": "#7d6fc033", "gap": "#a9b1bb55"}
_COLOURS |= {"text": "#566170", "grid": "#a9b1bb44"}


class Report(Record):
    """Collects a log and its diagnosis chunk by chunk, in bounded memory."""

    def __init__(self, monitor: Monitor, account: Account, *, title: str = "") -> None:
        # The fewer the columns, the further the reader can zoom in a page of the same size.
        columns = len(account.names)
        super().__init__(monitor, account, BINS * (4 if columns <= 16 else 1 + (columns <= 64)))
        self.title = title

    def figure(self) -> Figure:
        """The leading signals with their episodes, above the statistic and its threshold."""
        return draw.overview(self, self.title)

    def write(self, path: str | os.PathLike[str], *, notes: Iterable[str] = ()) -> None:
        """Write the page atomically."""
        if not self.rows:
            raise InputError("the report has no rows: add a log with at least one first")
        account, filter = self.account, self.monitor.filter
        found = {heading: own[:_ITEMS_LISTED] for heading, own in items(account).items()}
        events = _listed(account.told_events)
        faults = self.leading_faults()[:_FAULTS_LISTED]
        shown = [x for own in found.values() for item in own for x in (item.lead, *item.episodes)]
        names = [name for event, _ in events for name in (event.fault, event.runner_up or "")]
        names += [self.faults[i] for i in faults]
        columns = self._columns([*shown, *account.held], names)
        # The page has its own colours, whatever style the caller draws in.
        with matplotlib.style.context("default"):
            figures = [Figure(figsize=(4.3, 2.2), layout="constrained") for _ in range(2)]
            draw.draw_health(figures[0].add_subplot(), figures[1].add_subplot(), self)
            checks = list(map(_image, figures))
        environment = jinja2.Environment(
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            finalize=lambda value: value if hasattr(value, "__html__") else harmless(str(value)),
        )
        environment.filters.update(figure=_figure, counted=counted, moment=moment, size=size_text)
        folder = importlib.resources.files("jgir._report")
        template, script = ((folder / name).read_text("utf-8") for name in ("page.html", "page.js"))
        page = environment.from_string(template).render(
            record=self,
            monitor=self.monitor,
            filter=_filter_name(self.monitor),
            clipped=isinstance(filter, AbstractWrapper),
            kalman=is_kalman(filter),
            account=account,
            items=found,
            entries=events,
            events_first=_EVENTS_FIRST,
            tallies=collections.Counter(x.fault for x, _ in account.events if not x.flood),
            draw=draw,
            notes=list(dict.fromkeys(notes)),
            when=lambda times, row: f"row {row:,}" if times[row] is None else moment(times[row]),
            usual=usual,
            sizeless=SIZELESS,
            columns=columns,
            outputs=[column for column in columns if column < self.outputs],
            faults=faults,
            health=self.health(),
            checks=checks,
            outlier=OUTLIER,
            levels=_LEVELS,
            data=self._data(columns),
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        # A file name that is not valid in the system's encoding reaches us with lone surrogates.
        write_atomically(path, page.encode(errors="replace"))

    def around(self, each: ReportedEpisode) -> list[float]:
        """The times between which an episode is seen with some rows on either side."""
        margin = max(len(each.span) / 2, 30 * self.signals.width)
        return self._times([each.onset - margin, each.span.stop + margin]).tolist()

    def _columns(self, episodes: list[ReportedEpisode], faults: list[str]) -> list[int]:
        """The columns that the verdict names, or else the leading ones; then others to draw."""
        named = [column for each in episodes for column in each.columns[:2]]
        for each in episodes:
            rival = each.lead.runner_up if each.lead.ambiguous and each.fault else None
            named += [*each.columns, *self.account.place(rival or "")[0]]
        named += self.doubted
        if not named or not all(each.columns for each in episodes):
            named += self.leading_signals()
        order = np.argsort(-np.fmax.reduce(self.deviation.high, initial=0.0), kind="stable")
        named += [*order.tolist(), *range(self.outputs, len(self.names))][:_COLUMNS_DRAWN]
        named += [column for name in faults for column in self.account.place(name)[0]]
        return list(dict.fromkeys(named))

    def _times(self, rows: ArrayLike) -> np.ndarray:
        """As the script counts them, with dates in milliseconds."""
        return self.position(rows) / (1000 if self.dated else 1)

    def _data(self, columns: list[int]) -> Json:
        """What `page.js` draws."""
        x, signals = self._times(self.centres), self.signals
        step = float(np.median(steps) if len(steps := np.diff(np.unique(x))) else 1)

        def curve(colour: str, *values: np.ndarray) -> Json:
            return {"colour": colour, "values": list(map(_packed, draw.paused(x, *values)[1:]))}

        def bands(column: int | None) -> Json:
            return {key: self._times(at.ravel()).tolist() for key, at in self.bands(column).items()}

        ratios = [curve(colour, ratio) for _, colour, ratio in draw.statistic_curves(self)[::-1]]
        plots: dict[str, Json] = {
            "axis": {"bands": bands(None)},
            "statistic": {"bands": bands(None), "curves": ratios, "threshold": True},
        }
        for i in columns:
            # Single precision holds the noise only once a large level is taken out.
            seen = signals.low[signals.count[:, i] > 0, i]
            offset = float(np.median(seen)) if len(seen) else 0.0
            ends = [end[:, i] - offset for end in (signals.low, signals.high)[: signals.width]]
            curves = [curve(draw.OUTPUT if i < self.outputs else draw.INPUT, *ends)]
            if (should := self.should_read(i)) is not None:
                curves.append(curve(draw.ESTIMATE, should - offset))
            plots[f"signal {i}"] = {"bands": bands(i), "curves": curves, "offset": offset}
            if i < self.outputs:
                peak = draw.paused(x, self.deviation.high[:, i])[1]
                cells = np.where(np.isnan(peak), 0, np.digitize(peak, list(_LEVELS))) - 1
                plots[f"map {i}"] = {"cells": _packed(cells, "int8")}
        return {
            "x": _packed(draw.paused(x)[0], "float64"),
            "whole": [x[0] - step / 2, x[-1] + step / 2],
            "ends": self._times([0, self.rows - 1]).tolist(),
            "step": step,
            "dated": self.dated,
            "untimed": self.span[0] is None,
            "plots": plots,
            "colours": _COLOURS,
            "levels": list(_LEVELS.values()),
        }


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
        time = np.append(0, np.cumsum(as_times("dt", dt, np.shape(y)[:1])[:-1]))
    report = Report.of_log(monitor, diagnosis, y, u, outputs, inputs, time)
    report.title, notes = title, [notes] if isinstance(notes, str) else notes
    report.write(path, notes=[*(y.notes if isinstance(y, Log) else ()), *notes])


def _listed(events: list[TimedEvent]) -> list[TimedEvent]:
    """The first and the strongest, in their order."""
    weakness = [-event.statistic / event.threshold for event, _ in events[_EVENTS_FIRST:]]
    later = np.sort(np.argsort(weakness, kind="stable")[:_EVENTS_STRONGEST])
    return events[:_EVENTS_FIRST] + [events[_EVENTS_FIRST + i] for i in later]


def _figure(value: float, style: str = ".3g") -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if style == ".3g" and 999.5 <= abs(value) < 1e7 else format(value, style)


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


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
