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
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._filter.health import LAGS
from .._monitor.constants import MOST_CORRELATION, VARIANCE_FACTOR
from .account import ReportedEpisode
from .record import Record

OUTPUT, INPUT, ALERT, MUTED, ESTIMATE = "#1f5fa8", "#4d5866", "#c22f2f", "#a9b1bb", "#e07b00"
FAULT_COLOURS = ("#1f5fa8", "#d97a00", "#14866d", "#8a4fb5", "#7a5230")
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MARKED_ONSETS = 30
_BANDS: dict[str, dict[str, Any]] = {
    "gap": {"facecolor": (MUTED, 0.3)},
    "off": {"facecolor": "none", "edgecolor": MUTED, "hatch": "////", "linewidth": 0},
    # The edge keeps an episode of one row in sight.
    "episode": {"facecolor": (ALERT, 0.11), "edgecolor": (ALERT, 0.6), "linewidth": 0.7},
}


def printable(name: str, most: int = 60) -> str:
    """A name cut to length, with a code point for each character that no chosen font has."""
    families = font_manager.FontProperties().get_family()
    paths = (font_manager.findfont(font_manager.FontProperties(family=[f])) for f in families)
    fonts = [font_manager.get_font(path) for path in paths]
    if len(name) > most:
        name = f"{name[: most // 2]}...{name[-(most // 2 - 3) :]}"
    drawn = {c for c in name if c.isprintable() and any(f.get_char_index(ord(c)) for f in fonts)}
    return "".join(c if c in drawn else f"<U+{ord(c):04X}>" for c in name)


def panels(
    axes: Axes | Sequence[Axes] | None, heights: Sequence[float]
) -> tuple[Figure, list[Axes]]:
    """The caller's axes, or else a stack that shares time, on a figure unknown to pyplot."""
    if axes is None:
        figure = Figure(figsize=(9, sum(heights) + 0.5), dpi=130, layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    found = list(np.array(axes, object).flat)
    if len(found) != len(heights) or not all(isinstance(ax, Axes) for ax in found):
        raise InputError(f"axes must be {len(heights)} Matplotlib Axes, but is {axes!r}")
    # The whole figure, even for axes in a subfigure.
    return found[0].figure.figure, found


def one_panel(axes: Axes | None) -> tuple[Figure, Axes]:
    """The caller's axes, or else the only ones of a new figure."""
    given = Figure(figsize=(7, 5), layout="constrained").add_subplot() if axes is None else axes
    figure, (ax,) = panels(given, [1])
    return figure, ax


def frame(ax: Axes, key: Sequence[tuple[Artist, str]] = (), most: int = 40, **place: Any) -> None:
    """Give the axes the common look, and a legend of what has a name, cut to `most` characters."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(which="both", labelsize=8.5, color=MUTED)
    ax.grid(axis="y", color=MUTED, alpha=0.3, linewidth=0.5)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(8.5)
        axis.label.set(size=9, **LITERAL)
    if named := {handle: printable(str(label), most) for handle, label in key if label != ""}:
        # The texts are set afterwards, since a legend drops a label that starts with an underscore.
        legend = ax.legend(list(named), ["-"] * len(named), fontsize=8.5, **place)
        for text, label in zip(legend.get_texts(), named.values(), strict=True):
            text.set(text=label, **LITERAL)


def time_title(record: Record) -> str:
    if record.span[0] is None:
        return "row"
    return "time (UTC)" if str(record.span[0]).endswith("+00:00") else "time"


def paused(x: np.ndarray, *curves: np.ndarray) -> list[np.ndarray]:
    """The curves, broken at long pauses in uneven times, where a line would invent data."""
    steps = np.diff(x)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    at = 1 + np.flatnonzero(steps > max(10 * usual, (x[-1] - x[0]) / 100))
    return [np.insert(x, at, x[at]), *(np.insert(curve, at, np.nan) for curve in curves)]


def _position(record: Record, rows: ArrayLike) -> np.ndarray:
    """Where rows, which may be fractional, lie on the time axis."""
    ticks = record.position(rows)
    return dates.date2num(ticks.astype(np.int64).astype("M8[us]")) if record.dated else ticks


def _curve(ax: Axes, record: Record, values: np.ndarray, colour: str, **style: Any) -> Artist:
    """A line, with a dot for each value that has no neighbour."""
    x, values = paused(_position(record, record.centres), values)
    seen = np.pad(~np.isnan(values), 1)
    alone = list(seen[1:-1] & ~seen[:-2] & ~seen[2:])
    marks = {"marker": ".", "markevery": alone} if any(alone) else {}
    return ax.plot(x, values, color=colour, linewidth=0.9, **marks, **style)[0]


def _time_axis(ax: Axes, record: Record, column: int | None = None) -> None:
    """The time axis, with stops, all onsets, and the episodes that concern this column."""
    first, last = _position(record, [0, record.rows - 1])
    margin, across = 0.005 * (last - first) or 1.0, ax.get_xaxis_transform()
    ax.set_xlim(first - margin, last + margin)
    if record.dated:
        # As many ticks as the width of the axes has room for.
        room = max(3, int(ax.bbox.width / ax.figure.dpi / 0.9))
        locator = dates.AutoDateLocator(datetime.UTC, minticks=2, maxticks=room + 2)
        formatter = dates.ConciseDateFormatter(locator, datetime.UTC)
        # A bare day of the month reads as an hour.
        formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
        formatter.offset_formats[2] = "%Y"
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif record.span[0] is None:
        ax.locator_params("x", integer=True)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    for cause, rows in record.bands(column).items():
        if bands := [(start, stop - start) for start, stop in _position(record, rows)]:
            ax.broken_barh(bands, (0, 1), transform=across, gid=cause, **_BANDS[cause])
    # A line for each of hundreds of onsets would hide the signal, so those become ticks above it.
    onsets = _position(record, [event.onset for event, _ in record.account.events])
    few = len(onsets) <= _MARKED_ONSETS
    reach, style = ((0, 1), "dotted") if few else ((1.01, 1.06), "solid")
    marks = ax.vlines(onsets, *reach, INPUT, style, transform=across, gid="onsets")
    marks.set(linewidth=0.6, zorder=1.2, clip_on=False)
    own, taken = record.episodes(column), -np.inf
    for number, each in own.items() if few else ():
        if each.onset - taken > 0.035 * record.rows:
            taken, alone = each.onset, len(own) == 1 and each.onset < 0.75 * record.rows
            text = f"{number}: {_caption(each)}" if alone else str(number)
            x, side = float(_position(record, taken)), "left" if alone else "center"
            label = ax.text(x, 1.01, text, transform=across, ha=side, va="bottom", **LITERAL)
            label.set(size=8.5, color=ALERT)


def _caption(of: ReportedEpisode) -> str:
    """The word that the episode's sentence has, and its fault if sure and not tied to columns."""
    words = {"ramp": "drift"} | ({} if of.sensor is None else {"impulse": "spike"})
    kind = words.get(of.kind, of.kind)
    if not of.fault or of.fault == kind or of.columns or of.lead.ambiguous:
        return kind
    return f"{kind} in {printable(of.fault, 20)}"


def draw_signal(ax: Axes, record: Record, column: int) -> None:
    """One output or input: its values, or their range and mean in each bin. Gaps are shaded."""
    signals, title = record.signals, printable(record.names[column])
    colour, title = (OUTPUT, title) if column < record.outputs else (INPUT, f"{title} (input)")
    if signals.width > 1:
        x, ends = _position(record, record.centres), (signals.low, signals.high)
        at, low, high = paused(x, *(end[:, column] for end in ends))
        ax.fill_between(at, low, high, color=colour, alpha=0.4, linewidth=0.7, zorder=2)
    _curve(ax, record, signals.mean[:, column], colour, markersize=3)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    if (should := record.should_read(column)) is not None:
        _curve(ax, record, should, ESTIMATE, gid="estimate")
        title += " (orange: what it should read)"
    elif not signals.count[:, column].any():
        ax.set_yticks([])
        title += " (no values)"
    ax.set_title(title, loc="left", size=9.5, pad=13, **LITERAL)
    _time_axis(ax, record, column)
    frame(ax)


def statistic_curves(record: Record) -> list[tuple[str, str, np.ndarray]]:
    """Each curve of the statistic's plot: its label, its colour and its ratio to the threshold."""
    order, high = record.leading_faults(), record.ratio.high
    curves = [(record.faults[i], c, high[:, i]) for i, c in zip(order, FAULT_COLOURS, strict=False)]
    if rest := order[len(FAULT_COLOURS) :]:
        label = f"largest of the other {len(rest)}" if rest[1:] else record.faults[rest[0]]
        curves.append((label, MUTED, np.fmax.reduce(high[:, rest], axis=1)))
    return curves


def draw_statistic(ax: Axes, record: Record) -> None:
    """The largest statistic in each bin, over its threshold unless all share a single one."""
    levels = np.unique(np.concatenate(list(record.thresholds.values())))
    level, title = (levels[0], "statistic") if len(levels) == 1 else (1.0, "statistic / threshold")
    key = [
        (_curve(ax, record, level * ratio, colour, zorder=3 - place / 10), label)
        for place, (label, colour, ratio) in enumerate(statistic_curves(record))
    ]
    line = ax.axhline(level, color=INPUT, linewidth=1.1, linestyle="--", zorder=4, gid="threshold")
    peak = max(record.peaks.max(), 1.0)
    if peak > 10:
        # Linear up to the threshold, so that healthy rows stay readable beside a large fault.
        ax.set_yscale("symlog", linthresh=level, linscale=max(1.0, np.log10(peak) / 2))
        decades = np.arange(0, np.log10(peak * 1.2), np.ceil(np.log10(peak) / 4))
        ax.set_yticks([0, *(level * 10**decades)])
        ax.yaxis.set_major_formatter(lambda y, _: f"{y:,.0f}" if 100 <= y < 1e6 else f"{y:.3g}")
    top = level * peak * (1.5 if peak > 10 else 1.1)
    ax.set(xlabel=time_title(record), ylabel=title, ylim=(0, top))
    _time_axis(ax, record)
    shaded = [(bands, "episode") for bands in ax.collections if bands.get_gid() == "episode"]
    key += [(line, "threshold"), *shaded]
    frame(ax, key, most=32, ncols=4, frameon=False, loc="lower left", bbox_to_anchor=(0, 1.02))


def draw_health(left: Axes, right: Axes, record: Record) -> None:
    """Each output's innovation variance over the model's, and its autocorrelation.

    Outputs are numbered from 1.
    """
    variance, autocorrelation, _ = record.health().figures()
    variance, doubted = np.clip(variance, 1e-6, 1e12), record.doubted
    for output, curve in enumerate(autocorrelation.T):
        colour, order = (ALERT, 3) if output in doubted else (OUTPUT, 2)
        left.plot(output + 1, variance[output], "o", color=colour, markersize=4.5)
        right.plot(np.arange(LAGS) + 1, curve, color=colour, linewidth=0.9, alpha=0.8, zorder=order)
    left.axhspan(1 / VARIANCE_FACTOR, VARIANCE_FACTOR, color=MUTED, alpha=0.2, linewidth=0)
    low, high = np.fmin.reduce(variance, initial=0.2), np.fmax.reduce(variance, initial=5)
    left.set(xlabel="output", xlim=(0.4, record.outputs + 0.6))
    left.set(ylabel="variance / the model's", yscale="log", ylim=(low / 2, high * 2))
    left.locator_params("x", integer=True, min_n_ticks=1)
    left.yaxis.set_major_formatter("{x:g}")
    right.axhspan(-MOST_CORRELATION, MOST_CORRELATION, color=MUTED, alpha=0.2, linewidth=0)
    right.set(xlabel="lag, in rows", xlim=(1, LAGS), xticks=[1, *range(5, LAGS + 1, 5)])
    right.set(ylabel="autocorrelation", ylim=(-1, 1), yticks=[-1, -0.5, 0, 0.5, 1])
    frame(left)
    frame(right)


def overview(record: Record, title: str | None) -> Figure:
    """Up to four outputs and two inputs, above the statistic."""
    columns = record.leading_signals(4, 2)
    figure, (*above, last) = panels(None, [1.4] * len(columns) + [2.3])
    for ax, column in zip(above, columns, strict=True):
        draw_signal(ax, record, column)
    draw_statistic(last, record)
    if len(columns) < len(record.names):
        above[0].set_title(f"{len(columns)} of {len(record.names)} signals", loc="right", size=8.5)
    if title:
        figure.suptitle(printable(title, 90), size=11, **LITERAL)
    return figure
