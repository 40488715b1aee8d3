"""A threshold for each column, and the weights that let it serve every kind of fault there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._filter.filters import AbstractFilter
from .._monitor.monitor import Monitor
from .._plant.channel import INPUT_KINDS, KINDS, ChannelFault
from .._plant.model import Model
from .held_out import on_held_out
from .identify import Identified
from .thresholds import Thresholds, set_thresholds

SETTLE = 100
"""Rows from an alarm to its event. With fewer, a drift or a gain too often passes for a step."""

_COUNTED = {"frozen": 8, "silent": 20}
"""The fewest repeats, or missing rows, that are a fault."""
_LONGER = 3
"""A run is a fault once it is at least this many times the longest in the healthy log."""
_SLOW_ROWS = 1000
"""A log of this many rows shows little of a plant's slow wander, so a ramp needs twice the h."""
_TESTED = len(KINDS) - len(_COUNTED)


def channel_monitor(
    model: Model,
    filter: AbstractFilter,
    names: list[str],
    window: int,
    kinds: Sequence,
    resolutions: Sequence[float],
) -> Monitor:
    places: list[dict[str, Any]] = [
        {"output": i, "resolution": step} for i, step in enumerate(resolutions)
    ]
    places += [{"input": j} for j in range(model.inputs)]
    faults = [
        ChannelFault(model, **place, kinds=own) for place, own in zip(places, kinds, strict=True)
    ]
    return Monitor(
        model, filter, dict(zip(names, faults, strict=True)), window=window, settle=SETTLE
    )


def calibrate_kinds(
    found: Identified,
    filter: AbstractFilter,
    names: list[str],
    window: int,
    mean_time: float,
    margin: float,
    least: Float[np.ndarray, " faults"],
    labels: dict[str, Any],
    progress: Callable[[str], None],
) -> tuple[Thresholds, list[dict[str, float]]]:
    """The steps' thresholds, and each column's weights. All tests share `mean_time` evenly.

    `least` is what rounding alone gives a step's statistic, and so any other.
    """
    logs, p, done = found.series.logs, found.series.outputs, 0

    def statistics(model: Model, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        nonlocal done
        progress(f"setting thresholds, row {min(done, logs.kept_rows):,} of {logs.kept_rows:,}")
        done += len(y)
        # With the names that the result will have, the two share their compiled program.
        model = model.replace(**labels)
        monitor = channel_monitor(model, filter, names, window, [None] * len(names), [0.0] * p)
        return monitor.with_thresholds(dict.fromkeys(names, 1.0)).watch()._by_kind(y, u)

    held_out = np.concatenate(on_held_out(found, statistics, warm_up=2 * window))
    # An input has two tests: its other kinds raise the alarm of a step.
    shared = mean_time * (_TESTED * p + 2 * (len(names) - p)) / len(names)
    limits = [set_thresholds(held_out[..., i], shared, margin, least) for i in range(_TESTED)]
    weights, slow = [], 1 + _SLOW_ROWS / logs.kept_rows
    for column, step in enumerate(limits[0].threshold):
        own = {
            kind: step / limit.threshold[column] for kind, limit in zip(KINDS, limits, strict=False)
        }
        own["ramp"] /= slow
        if column >= p:
            own |= {"impulse": 1.0, "ramp": 1 / slow}
            weights.append({kind: own[kind] for kind in INPUT_KINDS})
            continue
        columns = [logs.as_read[rows, column][~logs.excluded[rows]] for rows in logs.slices]
        runs = _run_limits(columns, mean_time * p / logs.kept_rows)
        own |= {kind: step / max(runs[kind], fewest) for kind, fewest in _COUNTED.items()}
        if found.series.constant[column]:
            del own["frozen"], own["gain"]
        weights.append(own)
    return limits[0], weights


def _run_limits(columns: list[np.ndarray], logs_between_alarms: float) -> dict[str, float]:
    """The most repeats, and missing rows, to expect in so many logs like this one.

    A slow sensor repeats its value by the clock. A coarse one does so by chance, and a rest that is
    twice as long is taken to be four times as rare.
    """

    def lengths(breaks: np.ndarray) -> np.ndarray:
        return np.diff(np.flatnonzero(np.concatenate([[True], breaks, [True]]))) - 1

    rests = np.concatenate([lengths(np.diff(y[np.isfinite(y)]) != 0) for y in columns])
    usual, growth = np.median(rests), max(_LONGER, logs_between_alarms**0.5)
    return {
        "frozen": float(_LONGER * usual + growth * (rests.max() - usual)),
        "silent": _LONGER * max(int(lengths(np.isfinite(y)).max()) for y in columns),
    }
