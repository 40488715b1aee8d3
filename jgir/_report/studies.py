"""Draw ROC curves, sweeps and tuning histories on Matplotlib axes."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._filter.limits import AlphaLimits
from .._study.evaluation import Evaluation
from .._study.tune.tune import Tuning
from .draw import _FAULT_COLOURS, _LITERAL, ALERT, INPUT, OUTPUT, _frame, printable

_ROC_POINTS = 80
_LIMIT_STYLES = {"bound": ":", "stable": "--", "defined": "-."}


def draw_roc(ax: Axes, curves: Mapping[str, Evaluation]) -> None:
    key = []
    for (name, found), style in zip(curves.items(), _styles(), strict=False):
        runs = len(found._peaks()[0])
        counts = np.unique(np.geomspace(1, max(runs - 1, 1), _ROC_POINTS).round())
        points = [found.roc(count / runs) for count in counts]
        low, high = [x.low for x in points], [x.high for x in points]
        key.append((_curve(ax, counts / runs, points, low, high, style), name))
        if found.false_alarm is not None and found.false_alarm > 0:
            ax.plot(found.false_alarm, found.detection or np.nan, "o", color=style["color"])
    ax.set(xscale="log", ylim=(-0.02, 1.02), xlabel="false alarms per run", ylabel="detection")
    ax.set_xlim(right=1)
    ax.xaxis.set_major_formatter("{x:g}")
    _finish(ax, key)


def draw_sweep(
    ax: Axes, curves: Mapping[str, np.ndarray], limits: AlphaLimits | None, name: str
) -> None:
    """Each curve holds the values, the rates, and the two ends of the rates' intervals."""
    key, failed = [], []
    for (label, (x, y, low, high)), style in zip(curves.items(), _styles(), strict=False):
        key.append((_curve(ax, x, y, low, high, style | {"marker": "."}), label))
        failed += list(x[np.isnan(y)])
    if failed:
        key.append((_crosses(ax, failed), "the filter fails"))
    left, right = ax.get_xlim()
    ends = [right]
    for condition, line in _LIMIT_STYLES.items() if limits is not None else ():
        if np.isfinite(limit := float(getattr(limits, condition))):
            drawn = ax.axvline(limit, color=INPUT, linestyle=line, linewidth=1, gid=condition)
            key.append((drawn, f"{condition} up to {limit:.4g}"))
            ends.append(limit + (right - left) / 20)
    # A limit far from the sweep would squeeze it into a corner, so only the legend gives that one.
    ax.set_xlim(left, max(end for end in ends if end <= 2 * right - left))
    ax.set_xlabel(printable(name), **_LITERAL)
    # The crosses lie below 0, where they cannot be read as a rate.
    ax.set(ylim=(-0.1 if failed else -0.02, 1.02), ylabel="detection")
    _finish(ax, key)


def draw_tuning(axes: Sequence[Axes], result: Tuning) -> None:
    history = result.history
    steps = np.arange(len(history.loss))
    panels = {"loss": history.loss, "held-out detection": history.held_out, "alpha": history.alpha}
    keys: list[list[Any]] = [[], [], []]
    for ax, (name, values) in zip(axes, panels.items(), strict=True):
        ax.plot(steps, values, ".-", color=OUTPUT, linewidth=1)
        ring = ax.plot(result.chosen, values[result.chosen], "o", color=ALERT, fillstyle="none")
        keys[0] = keys[0] or [(ring[0], "returned")]
        ax.set_ylabel(name, size=9)
    if np.isnan(history.loss).any():
        keys[0].append((_crosses(axes[0], steps[np.isnan(history.loss)]), "taken back"))
    if np.isfinite(history.limit).any():
        keys[2].append((axes[2].plot(steps, history.limit, "--", color=INPUT)[0], "limit"))
    axes[2].set_xlabel("detectors tried: the start, the survey, then each step", size=9)
    for ax, key in zip(axes, keys, strict=True):
        _finish(ax, key)


def _styles() -> Iterator[dict[str, Any]]:
    pairs = itertools.product(("-", "--", ":"), _FAULT_COLOURS)
    return ({"linestyle": line, "color": colour} for line, colour in itertools.cycle(pairs))


def _curve(ax: Axes, x: Any, y: Any, low: Any, high: Any, style: dict[str, Any]) -> Any:
    ax.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return ax.plot(x, y, **style)[0]


def _crosses(ax: Axes, x: Any) -> Any:
    """Marks along the foot of the axes, for points that have no value."""
    across = ax.get_xaxis_transform()
    return ax.plot(x, np.full(len(x), 0.04), "x", color=ALERT, transform=across, gid="failed")[0]


def _finish(ax: Axes, key: list[tuple[Any, str]]) -> None:
    _frame(ax)
    if key := [(handle, printable(str(label), 40)) for handle, label in key if label != ""]:
        # The texts are set afterwards, since a legend drops a label that starts with an underscore.
        legend = ax.legend([x for x, _ in key], ["-"] * len(key), fontsize=8.5)
        for text, (_, label) in zip(legend.get_texts(), key, strict=True):
            text.set(text=label, **_LITERAL)
