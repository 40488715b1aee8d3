"""Healthy logs, brought to unit scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import as_count
from .._core.errors import InputError
from .gaps import bridge_gaps
from .logs import Logs
from .regression import lagged
from .sampling import Sampling, sampling_of

FEWEST_ROWS = 40
HIGHEST_ORDER = 200


@dataclass(frozen=True)
class Series:
    """The logs `[y, u] = mean + scale (values + level + slope k)`, with their gaps filled.

    `level` is each log's own operating point, or 0 if they share one. `readings` are the outputs'
    values as logged, with NaN; a slow output is there alone, and is 0 in `values`. `rows` are those
    that can be regressed on `order` lags. `wanders` says that some output has no operating point
    that the logs could pin down. `by_phase` takes whatever repeats with the logs' cycle out of the
    `columns`, which is to give each row of the cycle its own intercept.
    """

    logs: Logs
    sampling: Sampling
    values: Float[np.ndarray, "rows channels"]
    readings: Float[np.ndarray, "rows outputs"]
    mean: Float[np.ndarray, " channels"]
    scale: Float[np.ndarray, " channels"]
    level: Float[np.ndarray, "logs channels"]
    slope: Float[np.ndarray, " channels"]
    constant: Bool[np.ndarray, " channels"]
    rows: Int[np.ndarray, " usable"]
    outputs: int
    order: int
    wanders: bool
    by_phase: bool = False

    @property
    def regressors(self) -> Bool[np.ndarray, " channels"]:
        """The channels that an equation may use."""
        return ~self.constant & ~np.pad(self.sampling.slow, (0, len(self.mean) - self.outputs))

    @property
    def gappy(self) -> bool:
        """Whether so many readings are missing that one step ahead is not how outputs are seen."""
        return bool(np.isnan(self.readings[self.rows]).mean(axis=0).max() > 0.05)

    @property
    def span(self) -> float:
        """How many spreads the operating point covers, by its trend and from log to log."""
        return 1 + np.abs(self.slope).max() * len(self.values) + np.abs(self.level).max()

    @property
    def rounding(self) -> Float[np.ndarray, " channels"]:
        """The variance that float64 arithmetic may leave in an exact relation."""
        size = np.abs(self.mean) / self.scale + np.abs(self.slope) * len(self.values)
        return np.maximum(1e-11, 1e-14 * size) ** 2

    def inputs(self, rows: slice) -> Float[np.ndarray, "rows l"]:
        """These rows of u in the log's units, with no gaps."""
        log = self.logs.index[rows]
        time = np.arange(rows.start, rows.stop) - self.logs.bounds[log]
        whole = self.values[rows] + self.level[log] + time[:, None] * self.slope
        return (self.mean + self.scale * whole)[:, self.outputs :]

    def columns(self, rows: np.ndarray, order: int) -> Iterator[Float[np.ndarray, "piece columns"]]:
        """The regression's columns for these rows, a piece at a time."""
        for X, piece in self._centred(rows, order):
            if self.by_phase and self.logs.phase is not None:
                X[:, :-1] -= self._phase_means[self.logs.phase[piece], : X.shape[1] - 1]
            yield X

    @cached_property
    def _phase_means(self) -> Float[np.ndarray, "cycle columns"]:
        phase, cycle = self.logs.phase, self.logs.cycle
        assert phase is not None and cycle is not None
        sums = np.zeros((cycle, len(self.mean) * (self.order + 1) + 1))
        for X, piece in self._centred(self.rows, self.order):
            np.add.at(sums, phase[piece], X)
        return sums / np.maximum(sums[:, -1:], 1)

    def _centred(self, rows: np.ndarray, order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        done = 0
        for X in self._lagged(rows, order):
            yield X, rows[done : done + len(X)]
            done += len(X)

    def _lagged(self, rows: np.ndarray, order: int) -> Iterator[np.ndarray]:
        """`lagged` for these rows, centred so that logs with their own level share an intercept.

        Taking out each channel's mean is not enough: a log that warms up has lags of unlike means.
        """
        if not self.level.any():
            yield from lagged(self.values, rows, order)
            return
        index = self.logs.index
        for log in np.unique(index[rows]):
            own = self.rows[index[self.rows] == log]
            centre = sum(X.sum(axis=0) for X in lagged(self.values, own, order)) / len(own)
            centre = np.append(np.asarray(centre)[:-1], 0.0)
            yield from (X - centre for X in lagged(self.values, rows[index[rows] == log], order))

    def moments(self, rows: np.ndarray, order: int) -> Float[np.ndarray, "columns columns"]:
        """`X'X` for those columns. Its last entry counts the rows."""
        return np.asarray(sum(X.T @ X for X in self.columns(rows, order)))


def count_values(logs: Logs, labels: list[str]) -> Int[np.ndarray, " channels"]:
    """How many values each channel has, which must be enough to fit."""
    counts = np.isfinite(np.hstack([logs.y, logs.u])).sum(axis=0)
    if counts.min() < FEWEST_ROWS:
        raise InputError(
            f"{labels[counts.argmin()]} has {counts.min()} values"
            f"{' that are not excluded' * bool(logs.excluded.any())}; fitting needs at least "
            f"{FEWEST_ROWS}. Use a longer log, or leave that channel out."
        )
    return counts


def standardise(
    logs: Logs, labels: list[str], order: int | None, drift: bool | None, by_phase: bool = False
) -> Series:
    """Scale the logs and bridge their gaps. Unless `drift` is False, take out levels and trends."""
    table = np.hstack([logs.y, logs.u])
    outputs, counts = logs.y.shape[1], count_values(logs, labels)
    mean = np.nanmean(table, axis=0)
    apart = len(logs.slices) > 1 and (_differ(logs) if drift is None else bool(drift))
    level = np.zeros((len(logs.slices), len(mean)))
    if apart:
        level = _log_means(table - mean, logs)
    values = table - mean - level[logs.index]
    parts = [table[rows] for rows in logs.slices] if apart else [table]
    constant = ~np.any([np.fmax.reduce(part) > np.fmin.reduce(part) for part in parts], axis=0)
    if constant[:outputs].all():
        raise InputError("Every output is constant, so there is nothing to fit. Check the columns.")
    # A constant channel has only its value to give it units.
    scale = np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), np.nanstd(values, axis=0))
    values, level = values / scale, level / scale

    moving = values.T[:outputs][~constant[:outputs]]
    slow, straight = np.array([_slow_shares(column, logs) for column in moving]).T
    trending = (drift is None or bool(drift)) and bool((straight > 0.85).any())
    slope = np.zeros(len(mean))
    for channel in np.flatnonzero(~constant & trending):
        column = values[:, channel]
        rate, starts = _line(column, logs)
        column -= starts[logs.index] + rate * (np.arange(len(column)) - logs.bounds[logs.index])
        # The floor keeps the rounding errors of a pure counter from becoming its signal.
        rest = max(np.nanstd(column), 1e-6)
        column /= rest
        mean[channel] += starts.mean() * scale[channel]
        level[:, channel] = (level[:, channel] + starts - starts.mean()) / rest
        scale[channel] *= rest
        slope[channel] = rate / rest

    sampling, readings = sampling_of(logs), values[:, :outputs].copy()
    fast = ~np.pad(sampling.slow, (0, len(mean) - outputs))
    length = counts[fast].max() if fast.any() else logs.kept_rows
    # Each log loses its first rows to the lags, so short logs get few.
    length = min(length, int(10 * np.median(logs.age[logs.age >= 0])))
    highest = _highest_order(length, len(mean), order)
    values[:, ~fast] = 0.0
    values[:, fast], rows = bridge_gaps(values[:, fast], fast[:outputs].sum(), highest, logs.age)
    needed = max(FEWEST_ROWS // 2, 4 * highest)
    if len(rows) < needed:
        raise InputError(
            f"Only {len(rows)} rows have {highest} rows before them without a long gap; fitting "
            f"needs {needed}. Use a longer stretch of log, or a lower order."
        )
    return Series(
        *(logs, sampling, values, readings, mean, scale, level, slope, constant, rows),
        outputs=outputs,
        order=highest,
        wanders=apart or trending or bool((slow > 0.7).any()),
        by_phase=by_phase,
    )


def highest_order(channels: int) -> int:
    """The most lags that the regression can afford."""
    return min(HIGHEST_ORDER, 2048 // channels)


def _highest_order(rows: int, channels: int, order: int | None) -> int:
    if order is None:
        return max(1, min(32, rows // 20, 256 // channels))
    most = highest_order(channels)
    if as_count("order", order, least=1) > most:
        raise InputError(f"order must be at most {most} for {channels} channels, but is {order}")
    return int(order)


def _log_means(table: np.ndarray, logs: Logs) -> Float[np.ndarray, "logs channels"]:
    """Each log's mean, or 0 where it has no values."""
    seen = np.isfinite(table)
    sums = np.add.reduceat(np.where(seen, table, 0.0), logs.bounds[:-1])
    return sums / np.maximum(np.add.reduceat(seen, logs.bounds[:-1]), 1)


def _differ(logs: Logs) -> bool:
    """Whether some output's mean differs between the logs by more than it does within them."""
    for column in logs.y.T:
        parts = [part[np.isfinite(part)] for part in (column[rows] for rows in logs.slices)]
        fifths = np.array(
            [[fifth.mean() for fifth in np.array_split(part, 5)] for part in parts if len(part) > 4]
        )
        if len(fifths) > 1 and fifths.mean(axis=1).var(ddof=1) > 2 * fifths.var(axis=1).mean():
            return True
    return False


def _line(column: np.ndarray, logs: Logs) -> tuple[float, Float[np.ndarray, " logs"]]:
    """The slope that the logs share, and where each of them starts."""
    time = np.arange(len(column)) - logs.bounds[logs.index]
    pair = np.column_stack([np.where(np.isfinite(column), time, np.nan), column])
    means = _log_means(pair, logs)
    times, values = (pair - means[logs.index]).T
    rate = float(np.nansum(times * values) / np.nansum(times**2))
    return rate, means[:, 1] - rate * means[:, 0]


def _slow_shares(column: np.ndarray, logs: Logs) -> tuple[float, float]:
    """The share of variance between fifths of a log, and that of a line in its tenths' means.

    A line explains 0.85 of ten independent means once in 7,000 times. With several logs, the line
    must be in all of them, with much the same slope: warming up is no trend.
    """
    shares = []
    for part in (column[rows] for rows in logs.slices):
        time = np.flatnonzero(np.isfinite(part))
        if len(time) >= FEWEST_ROWS:
            times = np.array([tenth.mean() for tenth in np.array_split(time, 10)])
            tenths = np.array([tenth.mean() for tenth in np.array_split(part[time], 10)])
            fifths = tenths.reshape(5, 2).mean(axis=1)
            line = np.corrcoef(times, tenths)[0, 1] if tenths.std() > 1e-9 else 0.0
            shares.append((fifths.var(), line**2, line * tenths.std() / times.std()))
    slow, straight, rates = np.array(shares or [(0.0, 0.0, 0.0)]).T
    return slow.mean(), straight.min() * (np.ptp(rates) <= abs(rates.mean()) / 2)
