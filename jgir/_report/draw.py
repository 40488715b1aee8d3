"""Draw a record on Matplotlib axes. Nothing here touches pyplot or rcParams.

The two health plots put no user's name on the axes, since the page shows them as images.
"""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from .._filter.health import LAGS
from .._monitor.constants import MOST_CORRELATION, VARIANCE_FACTOR
from .account import ReportedEpisode
from .record import Record

OUTPUT, INPUT, ALERT, MUTED = "#1f5fa8", "#4d5866", "#c22f2f", "#a9b1bb"
ESTIMATE = "#e07b00"
FAULT_COLOURS = ("#1f5fa8", "#d97a00", "#14866d", "#8a4fb5", "#7a5230")
_MARKED_ONSETS = 30
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def printable(name: str, most: int = 60) -> str:
    """A name cut to length, with a code point for each character that no chosen font has."""
    families = font_manager.FontProperties().get_family()
    paths = (font_manager.findfont(font_manager.FontProperties(family=[f])) for f in families)
    fonts = [font_manager.get_font(path) for path in paths]
    if len(name) > most:
        name = f"{name[: most // 2]}...{name[-(most // 2 - 3) :]}"
    return "".join(
        c
        if c.isprintable() and any(f.get_char_index(ord(c)) for f in fonts)
        else f"<U+{ord(c):04X}>"
        for c in name
    )


def time_title(record: Record) -> str:
    if not record.clock.rows:
        return "row"
    return "time (UTC)" if str(record.span[0]).endswith("+00:00") else "time"


def _position(record: Record, rows: ArrayLike) -> np.ndarray:
    """Where rows, which may be fractional, lie on the time axis."""
    ticks = record.position(rows)
    return dates.date2num(ticks.astype(np.int64).astype("M8[us]")) if record.dated else ticks


def frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(which="both", labelsize=8.5, color=MUTED)
    ax.grid(axis="y", color=MUTED, alpha=0.3, linewidth=0.5)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8.5)


def _fit_time_ticks(ax: Axes, record: Record) -> None:
    """Choose as many ticks as the width of the axes has room for."""
    room = max(3, int(ax.bbox.width / ax.figure.dpi / 0.9))
    if record.dated:
        locator = dates.AutoDateLocator(datetime.UTC, minticks=2, maxticks=room + 2)
        formatter = dates.ConciseDateFormatter(locator, datetime.UTC)
        # A bare day of the month reads as an hour.
        formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
        formatter.offset_formats[2] = "%Y"
        ax.xaxis.set_major_formatter(formatter)
    else:
        locator = ticker.MaxNLocator(room, integer=not record.clock.rows, steps=[1, 2, 2.5, 5, 10])
        if not record.clock.rows:
            ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_major_locator(locator)


def _shade(ax: Axes, record: Record, edges: ArrayLike, **style: Any) -> None:
    """Bands over the whole height, from each first row in `edges` up to the stop after it."""
    ends = _position(record, np.asarray(edges) - 0.5).reshape(-1, 2)
    if len(ends):
        bands = [(start, stop - start) for start, stop in ends]
        ax.broken_barh(bands, (0, 1), transform=ax.get_xaxis_transform(), **style)


def edges_of(record: Record, bins: np.ndarray) -> np.ndarray:
    """The first row and the stop of each run of marked bins."""
    return np.flatnonzero(np.diff(np.pad(bins, 1))) * record.signals.width


def concerns(record: Record, told: ReportedEpisode, column: int | None) -> bool:
    """A fault inside the plant, which has no column of its own, may show in any output."""
    if column is None or column in told.columns:
        return True
    return not told.columns and column < record.monitor.model.outputs


def _caption(told: ReportedEpisode) -> str:
    """The word that the episode's sentence has, and its fault if sure and not tied to columns."""
    episode = told.episode
    words = {"ramp": "drift"} | ({} if told.sensor is None else {"impulse": "spike"})
    kind = words.get(episode.kind, episode.kind)
    if not episode.fault or episode.fault == kind or told.columns or episode.lead.ambiguous:
        return kind
    return f"{kind} in {printable(episode.fault, 20)}"


def _time_frame(ax: Axes, record: Record, column: int | None = None) -> None:
    """The time axis, with stops, all onsets, and the episodes that concern this column."""
    frame(ax)
    first, last = _position(record, [0, record.rows - 1])
    margin = 0.005 * (last - first) or 1.0
    ax.set_xlim(first - margin, last + margin)
    _fit_time_ticks(ax, record)
    hatched = {"facecolor": "none", "edgecolor": MUTED, "hatch": "////", "linewidth": 0}
    _shade(ax, record, edges_of(record, record.off.mean[:, 0] > 0.5), gid="off", **hatched)
    # A line for each of hundreds of onsets would hide the signal, so those become ticks above it.
    few, across = record.events <= _MARKED_ONSETS, ax.get_xaxis_transform()
    onsets, reach = _position(record, record.onsets), (0, 1) if few else (1.01, 1.06)
    marks = ax.vlines(onsets, *reach, INPUT, transform=across, zorder=1.2, gid="onsets")
    marks.set(linewidth=0.6, linestyle=":" if few else "-", clip_on=False)
    episodes = enumerate(record.account.episodes, 1)
    own = [(n, told) for n, told in episodes if concerns(record, told, column)]
    spans = [(told.episode.onset, told.episode.end or record.rows) for _, told in own]
    # The edge keeps an episode of one row in sight.
    wash = {"facecolor": (ALERT, 0.11), "edgecolor": (ALERT, 0.6), "linewidth": 0.7}
    _shade(ax, record, spans, zorder=1.5, gid="episodes", **wash)
    taken = -np.inf
    for number, told in own if few else ():
        episode = told.episode
        if episode.onset - taken > 0.035 * record.rows:
            taken = episode.onset
            room = len(own) == 1 and episode.onset < 0.75 * record.rows
            text = f"{number}: {_caption(told)}" if room else str(number)
            x, side = float(_position(record, taken)), "left" if room else "center"
            label = ax.text(x, 1.01, text, transform=across, ha=side, va="bottom", **LITERAL)
            label.set(size=8.5, color=ALERT)


def estimated(record: Record, column: int) -> np.ndarray:
    """The bins in which this column is a bad sensor, with an estimate of what it should read."""
    centres = record.signals.centres
    inside = np.zeros(len(centres), bool)
    for told in record.account.episodes:
        if told.sensor == column and told.estimated_from is not None:
            within = (centres >= told.estimated_from) & (centres < told.estimated_until)
            inside |= within & ~np.isnan(record.estimates.mean[:, column])
    return inside & ~record.account.unexplained(centres)


def paused(x: np.ndarray, *curves: np.ndarray) -> list[np.ndarray]:
    """The curves, broken at long pauses in uneven times, where a line would invent data."""
    steps = np.diff(x)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    at = 1 + np.flatnonzero(steps > max(10 * usual, (x[-1] - x[0]) / 100))
    return [np.insert(x, at, x[at]), *(np.insert(curve, at, np.nan) for curve in curves)]


def _curve(ax: Axes, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A line, with a dot for each value that has no neighbour."""
    x, values = paused(x, values)
    seen = np.pad(~np.isnan(values), 1)
    ax.plot(x, values, marker=".", markevery=list(seen[1:-1] & ~seen[:-2] & ~seen[2:]), **style)


def draw_signal(ax: Axes, record: Record, column: int) -> None:
    """One output or input: its values, or their range and mean in each bin. Gaps are shaded."""
    signals = record.signals
    colour = OUTPUT if column < record.monitor.model.outputs else INPUT
    x, mean = _position(record, signals.centres), signals.mean[:, column]
    if signals.width > 1:
        at, low, high = paused(x, signals.low[:, column], signals.high[:, column])
        ax.fill_between(at, low, high, color=colour, alpha=0.4, linewidth=0.7, zorder=2)
    _curve(ax, x, mean, color=colour, linewidth=0.8, markersize=3)
    _shade(ax, record, edges_of(record, np.isnan(mean)), color=MUTED, alpha=0.3, linewidth=0)
    if (inside := estimated(record, column)).any():
        should = np.where(inside, record.estimates.mean[:, column], np.nan)
        _curve(
            ax, x, should, color=ESTIMATE, linewidth=1.0, markersize=6, zorder=2.5, gid="estimate"
        )
    if not np.isnan(mean).all() or inside.any():
        ax.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        ax.set_yticks([])
        ax.text(0.5, 0.5, "no values", transform=ax.transAxes, ha="center", va="center")
    _time_frame(ax, record, column)
    role = " (input)" if column >= record.monitor.model.outputs else ""
    role += " (orange: what it should read)" * bool(inside.any())
    ax.set_title(printable(record.names[column]) + role, loc="left", size=9.5, pad=13, **LITERAL)


def statistic_key(record: Record) -> list[tuple[str, str, list[int]]]:
    """Each curve of the statistic's plot: its label, its colour and the faults that it covers."""
    order, most = record.leading_faults(), len(FAULT_COLOURS)
    key = [(record.faults[i], c, [i]) for i, c in zip(order, FAULT_COLOURS, strict=False)]
    if rest := order[most:]:
        label = f"largest of the other {len(rest)}" if rest[1:] else record.faults[rest[0]]
        key.append((label, MUTED, rest))
    return key


def draw_statistic(ax: Axes, record: Record) -> None:
    """The largest statistic in each bin, over its threshold unless all share a single one."""
    levels = np.unique(np.concatenate(list(record.thresholds.values())))
    level = float(levels[0]) if len(levels) == 1 else 1.0
    x, high = _position(record, record.ratio.centres), record.ratio.high
    for place, (_, colour, faults) in enumerate(statistic_key(record)):
        curve = level * np.fmax.reduce(high[:, faults], axis=1)
        ax.plot(*paused(x, curve), color=colour, linewidth=0.9, zorder=3 - place / 10)
    ax.axhline(level, color=INPUT, linewidth=1.1, linestyle="--", zorder=4, gid="threshold")
    peak = max(float(record.peaks.max()), 1.0)
    if peak > 10:
        # Linear up to the threshold, so that healthy rows stay readable beside a large fault.
        ax.set_yscale("symlog", linthresh=level, linscale=max(1.0, np.log10(peak) / 2))
        decades = np.arange(0, np.log10(peak * 1.2), np.ceil(np.log10(peak) / 4))
        ax.set_yticks([0, *(level * 10**decades)])
        ax.yaxis.set_major_formatter(lambda y, _: f"{y:,.0f}" if 100 <= y < 1e6 else f"{y:.3g}")
    ax.set_ylim(0, level * peak * (1.5 if peak > 10 else 1.1))
    ax.set_ylabel("statistic" if len(levels) == 1 else "statistic / threshold", size=9)
    _time_frame(ax, record)
    ax.set_xlabel(time_title(record), size=9)
    key = [(Line2D([], [], color=c), printable(label, 32)) for label, c, _ in statistic_key(record)]
    key.append((Line2D([], [], color=INPUT, linestyle="--"), "threshold"))
    if record.events:
        key.append((Line2D([], [], color=ALERT, alpha=0.25, linewidth=7), "episode"))
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1.06), "borderaxespad": 0}
    legend(ax, key, ncols=4, frameon=False, **above)


def _health_colours(record: Record) -> list[str]:
    return [ALERT if doubted else OUTPUT for doubted in record.doubted]


def draw_variance(ax: Axes, record: Record) -> None:
    """Each output's innovation variance over the model's. Outputs are numbered from 1."""
    health = record.health.result()
    numbers, variance = np.arange(len(health.judged)) + 1, np.clip(health.variance, 1e-6, 1e12)
    ax.axhspan(1 / VARIANCE_FACTOR, VARIANCE_FACTOR, color=MUTED, alpha=0.2, linewidth=0)
    ax.scatter(numbers, variance, s=18, c=_health_colours(record), zorder=3)
    ax.set_yscale("log")
    low, high = np.fmin.reduce(variance, initial=0.2), np.fmax.reduce(variance, initial=5)
    ax.set(xlim=(0.4, len(numbers) + 0.6), ylim=(low / 2, high * 2))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("output", size=9)
    ax.set_ylabel("variance / the model's", size=9)
    frame(ax)


def draw_autocorrelation(ax: Axes, record: Record) -> None:
    """One curve for each output's whitened innovation."""
    ax.axhspan(-MOST_CORRELATION, MOST_CORRELATION, color=MUTED, alpha=0.2, linewidth=0)
    curves = record.health.result().autocorrelation.T
    for curve, colour in zip(curves, _health_colours(record), strict=True):
        order = 3 if colour == ALERT else 2
        ax.plot(np.arange(LAGS) + 1, curve, color=colour, linewidth=0.9, alpha=0.8, zorder=order)
    ax.set(xlim=(1, LAGS), ylim=(-1, 1), xticks=[1, *range(5, LAGS + 1, 5)])
    ax.set_yticks([-1, -0.5, 0, 0.5, 1])
    ax.set_xlabel("lag, in rows", size=9)
    ax.set_ylabel("autocorrelation", size=9)
    frame(ax)


def legend(ax: Axes, key: Sequence[tuple[Artist, str]], **place: Any) -> None:
    # The texts are set afterwards, since a legend drops a label that starts with an underscore.
    drawn = ax.legend([handle for handle, _ in key], ["-"] * len(key), fontsize=8.5, **place)
    for text, (_, label) in zip(drawn.get_texts(), key, strict=True):
        text.set(text=label, **LITERAL)


def stacked_axes(heights: Sequence[float]) -> list[Axes]:
    """Axes that share time, on a figure of which pyplot knows nothing."""
    figure = Figure(figsize=(9, sum(heights) + 0.5), dpi=130, layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    return list(grid[:, 0])


def overview(record: Record, title: str | None) -> Figure:
    """Up to four outputs and two inputs, above the statistic."""
    columns = record.leading_signals(4, 2)
    *above, last = stacked_axes([1.4] * len(columns) + [2.3])
    for ax, column in zip(above, columns, strict=True):
        draw_signal(ax, record, column)
    draw_statistic(last, record)
    if len(columns) < len(record.names):
        above[0].set_title(f"{len(columns)} of {len(record.names)} signals", loc="right", size=8.5)
    figure = figure_of(last)
    if title:
        figure.suptitle(printable(title, 90), size=11, **LITERAL)
    return figure


def figure_of(ax: Axes) -> Figure:
    """The whole figure, even for axes in a subfigure."""
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure
