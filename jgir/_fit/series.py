"""A healthy log, checked and brought to unit scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import as_count, as_floats, check_finite, check_shape
from .._errors import InputError
from .gaps import bridge_gaps

FEWEST_ROWS = 40
MOST_CHANNELS = 256
HIGHEST_ORDER = 200


@dataclass(frozen=True)
class Series:
    """The log `[y, u] = mean + scale (values + slope k)`, with its gaps filled.

    `hold` is how many rows an output repeats each reading for. `rows` are those that can be
    regressed on `order` lags. `wanders` says that some output has no operating point that the
    log could pin down.
    """

    values: Float[np.ndarray, "rows channels"]
    mean: Float[np.ndarray, " channels"]
    scale: Float[np.ndarray, " channels"]
    slope: Float[np.ndarray, " channels"]
    constant: Bool[np.ndarray, " channels"]
    hold: Int[np.ndarray, " outputs"]
    rows: Int[np.ndarray, " usable"]
    outputs: int
    order: int
    wanders: bool

    def inputs(self, start: int, stop: int) -> Float[np.ndarray, "rows l"]:
        """These rows of u in the log's units, with no gaps."""
        trend = np.arange(start, stop)[:, None] * self.slope
        return (self.mean + self.scale * (self.values[start:stop] + trend))[:, self.outputs :]


def as_tables(y: Any, u: Any) -> tuple[np.ndarray, np.ndarray]:
    """`y` (T, p) and `u` (T, l) in float64, with l = 0 for no inputs."""
    y = _as_table("y", y)
    u = np.zeros((len(y), 0)) if u is None or not np.size(u) else _as_table("u", u)
    if len(u) != len(y):
        raise InputError(f"u has {len(u)} rows and y has {len(y)}; expected one row of each.")
    if y.shape[1] + u.shape[1] > MOST_CHANNELS:
        raise InputError(
            f"y and u have {y.shape[1] + u.shape[1]} columns and {len(y)} rows; expected at most "
            f"{MOST_CHANNELS} columns. Time runs down the rows: transpose the log if it does "
            "not, or fit each part of the plant on its own."
        )
    return y, u


def _as_table(name: str, value: Any) -> np.ndarray:
    table = np.asarray(as_floats(name, value), dtype=np.float64)
    column = ".to_frame()" if hasattr(value, "to_frame") else "[:, None]"
    check_shape(name, table, ("T", "channels"), f"; for one channel, pass {name}{column}")
    check_finite(name, table, missing=True)
    return table


def standardise(
    y: np.ndarray, u: np.ndarray, labels: list[str], order: int | None, trend: bool
) -> Series:
    """Scale the log, take out a clear trend if `trend` allows, and bridge the gaps."""
    log = np.hstack([y, u])
    outputs = y.shape[1]
    counts = np.isfinite(log).sum(axis=0)
    if counts.min() < FEWEST_ROWS:
        raise InputError(
            f"{labels[counts.argmin()]} has {counts.min()} values; fitting needs at least "
            f"{FEWEST_ROWS}. Use a longer log, or leave that channel out."
        )
    mean, spread = np.nanmean(log, axis=0), np.nanstd(log, axis=0)
    constant = np.nanmax(log, axis=0) == np.nanmin(log, axis=0)
    if constant[:outputs].all():
        raise InputError("Every output is constant, so there is nothing to fit. Check the columns.")
    # A constant channel has only its value to give it units.
    scale = np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), spread)
    values = (log - mean) / scale

    shares = np.array([_slow_shares(column) for column in values.T[:outputs][~constant[:outputs]]])
    slow, straight = shares.T
    trending = trend and bool((straight > 0.85).any())
    slope = np.zeros(len(mean))
    if trending:
        time = np.arange(len(values))
        for channel in np.flatnonzero(~constant):
            column = values[:, channel]
            seen = np.isfinite(column)
            rate, start = np.polyfit(time[seen], column[seen], 1)
            column -= start + rate * time
            # The floor keeps the rounding errors of a pure counter from becoming its signal.
            rest = max(np.nanstd(column), 1e-6)
            column /= rest
            mean[channel] += start * scale[channel]
            scale[channel] *= rest
            slope[channel] = rate / rest

    highest = _highest_order(counts.max(), log.shape[1], order)
    values, rows = bridge_gaps(values, outputs, highest)
    needed = max(FEWEST_ROWS // 2, 4 * highest)
    if len(rows) < needed:
        raise InputError(
            f"Only {len(rows)} rows have {highest} rows before them without a long gap; fitting "
            f"needs {needed}. Use a longer stretch of log, or a lower order."
        )
    hold = np.array([_hold(column) for column in y.T])
    wanders = trending or bool((slow > 0.7).any())
    return Series(values, mean, scale, slope, constant, hold, rows, outputs, highest, wanders)


def _slow_shares(column: np.ndarray) -> tuple[float, float]:
    """The share of variance between fifths of the log, and that of a line in its tenths' means.

    A line explains 0.85 of ten independent means once in 7,000 times.
    """
    time = np.flatnonzero(np.isfinite(column))
    times = np.array([part.mean() for part in np.array_split(time, 10)])
    tenths = np.array([part.mean() for part in np.array_split(column[time], 10)])
    fifths = tenths.reshape(5, 2).mean(axis=1)
    straight = np.corrcoef(times, tenths)[0, 1] ** 2 if tenths.std() > 1e-9 else 0.0
    return fifths.var(), straight


def _hold(column: np.ndarray) -> int:
    """The period of a channel that is read at a regular, slower rate than the log; else 1."""
    waits = np.diff(np.flatnonzero(np.abs(np.diff(column)) > 0))
    if len(waits) < 10:
        return 1
    period = int(np.median(waits))
    return period if (waits % period == 0).mean() > 0.9 else 1


def _highest_order(rows: int, channels: int, order: int | None) -> int:
    if order is None:
        return max(1, min(32, rows // 20, 256 // channels))
    most = min(HIGHEST_ORDER, 2048 // channels)
    if as_count("order", order, least=1) > most:
        raise InputError(f"order must be at most {most} for {channels} channels, but is {order}")
    return int(order)
