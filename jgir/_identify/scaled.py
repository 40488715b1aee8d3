"""Healthy logs at unit scale, with their levels and trends taken out and their gaps filled."""

from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from .._core.errors import InputError
from .logs import FEWEST_ROWS, LONGEST_BRIDGED, HealthyLogs, long_runs

NEARLY_ALL = 0.995
_ROWS_AT_ONCE, _CELLS_AT_ONCE = 8192, 50_000


class ScaledLogs:
    """The logs as `[y, u] = mean + scale (values + level + slope k)`, one entry per channel.

    values      (rows, channels), with no gaps; 0 for a slow output
    readings    (rows, outputs), the outputs' values with their gaps
    level       (logs, channels), each log's own operating point, or 0 if they share one
    rows        those that can be regressed on `order` lags
    regressors  the channels that an equation may use: those that are neither `constant` nor slow
    wanders     whether some output has no operating point that the logs could pin down

    With `drift` False, no level or trend is taken out.
    """

    def __init__(self, logs: HealthyLogs, order: int | None, drift: bool | None) -> None:
        table, p = np.hstack([logs.y, logs.u]), logs.y.shape[1]
        self.logs, self.outputs, self.channels = logs, p, table.shape[1]
        apart = logs.count > 1 and (_levels_differ(logs) if drift is None else bool(drift))
        parts = logs.split(table) if apart else [table]
        self.constant = ~np.any([np.fmax.reduce(x) > np.fmin.reduce(x) for x in parts], axis=0)
        if self.constant[:p].all():
            raise InputError("Every output is constant, so there is nothing to fit")
        self.mean = np.nanmean(table, axis=0)
        level = _log_means(table - self.mean, logs) * apart
        values = table - self.mean - level[logs.index]
        # A constant channel has only its value to give it units.
        size = np.where(self.mean == 0, 1.0, np.abs(self.mean))
        self.scale = np.where(self.constant, size, np.nanstd(values, axis=0))
        self.values, self.level = values / self.scale, level / self.scale

        moving = self.values.T[:p][~self.constant[:p]]
        slow, straight = np.array([_slow_shares(column, logs) for column in moving]).T
        trending = (drift is None or bool(drift)) and bool((straight > 0.85).any())
        self.wanders = apart or trending or bool((slow > 0.7).any())
        self.slope = np.zeros(self.channels)
        for channel in np.flatnonzero(~self.constant & trending).tolist():
            self._remove_trend(channel)

        fast = ~np.pad(logs.sampling.slow, (0, self.channels - p))
        self.readings, self.regressors = self.values[:, :p].copy(), fast & ~self.constant
        self.regressors[p + np.array(logs.unsized, int)] = False
        length = np.isfinite(table).sum(axis=0)[fast].max() if fast.any() else logs.kept_rows
        # Each log loses its first rows to the lags, so short logs get few.
        length = min(length, int(10 * np.median(logs.age[logs.age >= 0])))
        self.order = order or max(1, min(32, length // 20, 256 // self.channels))
        if self.order > (most := self.highest_order):
            raise InputError(f"order must be at most {most} for {len(fast)} channels, not {order}")
        filled, self.rows = _fill_gaps(self.values[:, fast], fast[:p].sum(), self.order, logs.age)
        self.values[:, fast], self.values[:, ~fast] = filled, 0.0
        if len(self.rows) < (needed := max(FEWEST_ROWS // 2, 4 * self.order)):
            raise InputError(
                f"Only {len(self.rows)} rows have {self.order} rows before them without a long "
                f"gap; fitting needs {needed}. Use a longer stretch of log, or a lower order."
            )
        self.intercepts: list[tuple[Int[np.ndarray, " rows"], np.ndarray]] = []
        """Groups of rows that have their own intercept: each row's group, and the groups' means."""
        # Taking out each channel's mean is not enough: a log that warms up has unlike lags.
        if self.level.any():
            self._add_intercepts(logs.index)
        if logs.cycle is not None:
            self._add_intercepts(logs.phase)

    def _remove_trend(self, channel: int) -> None:
        """Take out the slope that the logs share, from where each of them starts."""
        logs, column = self.logs, self.values[:, channel]
        pair = np.column_stack([np.where(np.isfinite(column), logs.time, np.nan), column])
        means = _log_means(pair, logs)
        times, values = (pair - means[logs.index]).T
        rate = np.nansum(times * values) / np.nansum(times**2)
        starts = means[:, 1] - rate * means[:, 0]
        column -= starts[logs.index] + rate * logs.time
        # The floor keeps the rounding errors of a pure counter from becoming its signal.
        rest = max(np.nanstd(column), 1e-6)
        column /= rest
        self.mean[channel] += starts.mean() * self.scale[channel]
        self.level[:, channel] = (self.level[:, channel] + starts - starts.mean()) / rest
        self.scale[channel] *= rest
        self.slope[channel] = rate / rest

    def _add_intercepts(self, group: Int[np.ndarray, " rows"]) -> None:
        sums = np.zeros((group.max() + 1, self.channels * (self.order + 1) + 1))
        for rows in _pieces(self.rows):
            members = np.ones(len(rows)), (group[rows], np.arange(len(rows)))
            sums += scipy.sparse.csr_array(members, (len(sums), len(rows))) @ self.table(rows)
        self.intercepts.append((group, sums / np.maximum(sums[:, -1:], 1)))

    def table(self, rows: np.ndarray, order: int | None = None) -> np.ndarray:
        """`lagged` for these rows, centred so that one intercept serves all groups."""
        X = lagged(self.values, rows, order or self.order)
        for group, means in self.intercepts:
            X[:, :-1] -= means[group[rows], : X.shape[1] - 1]
        return X

    def tables(self, rows: np.ndarray, order: int | None = None) -> Iterator[np.ndarray]:
        """`table`, a piece at a time."""
        return (self.table(piece, order) for piece in _pieces(rows))

    def moments(self, rows: np.ndarray, order: int | None = None) -> np.ndarray:
        """`X'X` for the lagged columns. Its last entry counts the rows."""
        return np.asarray(sum(X.T @ X for X in self.tables(rows, order)))

    def moves_once(self, channel: int) -> bool:
        """Whether an input changes within only a twentieth of the rows, so none can be checked."""
        logged = self.logs.u[:, channel - self.outputs]
        changes = np.nan_to_num(np.diff(logged) ** 2) * (self.logs.age[1:] > 0)
        total, width = np.cumsum(np.append(0.0, changes)), max(1, len(self.rows) // 20)
        return bool((total[width:] - total[:-width]).max() > NEARLY_ALL * total[-1] > 0)

    def inputs(self, rows: slice) -> Float[np.ndarray, "rows l"] | None:
        """These rows of u in the log's units, with no gaps."""
        shift = self.level[self.logs.index[rows]] + self.logs.time[rows, None] * self.slope
        whole = self.mean + self.scale * (self.values[rows] + shift)
        logged, p = self.logs.u[rows], self.outputs
        # A mode's code must stay exact.
        u = np.where(np.isnan(logged), whole[:, p:], logged)
        return u[:, : self.logs.columns - p] if self.channels > p else None

    @property
    def gappy(self) -> bool:
        """Whether so many readings are missing that one step ahead is not how outputs are seen."""
        return bool(np.isnan(self.readings[self.rows]).mean(axis=0).max() > 0.05)

    @property
    def span(self) -> float:
        """How many spreads the operating point covers, by its trend and from log to log."""
        return 1 + np.abs(self.slope).max() * len(self.values) + np.abs(self.level).max()

    @property
    def highest_order(self) -> int:
        """The most lags that the regression can afford."""
        return min(200, 2048 // self.channels)


def lagged(values: Float[np.ndarray, "rows channels"], rows: np.ndarray, order: int) -> np.ndarray:
    """`[z[k], z[k-1], ..., z[k-order], 1]` for each k of `rows`."""
    past = values[rows[:, None] - np.arange(order + 1)].reshape(len(rows), -1)
    return np.column_stack([past, np.ones(len(rows))])


def group_means(column: np.ndarray, group: np.ndarray, groups: int) -> Float[np.ndarray, " groups"]:
    """The mean of each group's values, or NaN if all are missing."""
    seen = np.isfinite(column)
    counts = np.bincount(group[seen], minlength=groups)
    return np.bincount(group[seen], column[seen], groups) / np.where(counts, counts, np.nan)


def _pieces(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE)]


def _log_means(table: np.ndarray, logs: HealthyLogs) -> Float[np.ndarray, "logs channels"]:
    """Each log's mean, or 0 where it has no values."""
    return np.nan_to_num([group_means(column, logs.index, logs.count) for column in table.T]).T


def _levels_differ(logs: HealthyLogs) -> bool:
    """Whether some output's mean differs between the logs by more than it does within them."""
    for column in logs.y.T:
        parts = [part[np.isfinite(part)] for part in logs.split(column)]
        fifths = np.array([_block_means(part, 5) for part in parts if len(part) > 4])
        if len(fifths) > 1 and fifths.mean(axis=1).var(ddof=1) > 2 * fifths.var(axis=1).mean():
            return True
    return False


def _block_means(values: np.ndarray, blocks: int) -> np.ndarray:
    return np.array([block.mean() for block in np.array_split(values, blocks)])


def _slow_shares(column: np.ndarray, logs: HealthyLogs) -> tuple[float, float]:
    """The share of variance between fifths of a log, and that of a line in its tenths' means.

    A line explains 0.85 of ten independent means once in 7,000 times. With several logs, the line
    must be in all of them, with much the same slope: warming up is no trend.
    """
    shares = []
    for part in logs.split(column):
        time = np.flatnonzero(np.isfinite(part))
        if len(time) >= FEWEST_ROWS:
            times, tenths = _block_means(time, 10), _block_means(part[time], 10)
            line = np.corrcoef(times, tenths)[0, 1] if tenths.std() > 1e-9 else 0.0
            rate = line * tenths.std() / times.std()
            shares.append((_block_means(tenths, 5).var(), line**2, rate))
    slow, straight, rates = np.array(shares or [(0.0, 0.0, 0.0)]).T
    return slow.mean(), straight.min() * (np.ptp(rates) <= abs(rates.mean()) / 2)


def _fill_gaps(
    values: Float[np.ndarray, "rows channels"], outputs: int, order: int, age: np.ndarray
) -> tuple[Float[np.ndarray, "rows channels"], Int[np.ndarray, " usable"]]:
    """`values` without NaN, and the rows that can be regressed on `order` lags.

    With few gaps, the rows that touch one are left out. With many that would leave nothing, so
    short gaps are filled by stochastic EM. A draw from the model, unlike an interpolation, is as
    noisy as the data, so it does not make the plant look more predictable than it is.
    """
    missing, filled, channels = np.isnan(values), values.copy(), values.shape[1]
    time = np.arange(len(values))
    for column, absent in zip(filled.T, missing.T, strict=True):
        column[absent] = np.interp(time[absent], time[~absent], column[~absent])

    def clear_of(bad: Bool[np.ndarray, " rows"], lags: int) -> Int[np.ndarray, " clear"]:
        """The rows k of that `age` or more, with none of `k - lags, ..., k` bad."""
        last_bad = np.maximum.accumulate(np.where(bad, time, -1))
        return np.flatnonzero((time - last_bad > lags) & (age >= lags))

    blank = missing[:, :outputs].sum(axis=1) == max(outputs, 1)
    complete, bridged = clear_of(missing.sum(axis=1) > 0, order), clear_of(long_runs(blank), order)
    if len(complete) >= min(0.9 * len(bridged), 20_000):
        return filled, complete

    lags = int(np.clip(len(bridged) // (10 * channels), 1, min(order, LONGEST_BRIDGED)))
    rows = clear_of(long_runs(blank), lags)
    pieces = np.array_split(rows, -(-len(rows) * channels // _CELLS_AT_ONCE))
    # A few pieces of a long log pin the model down; the rest are drawn once, at the end.
    few = pieces[:: -(-len(pieces) // 3)]
    random = np.random.default_rng(0)
    # EM slows down as the missing share of a channel grows.
    rounds = min(100, 5 + int(400 * missing[rows].mean(axis=0).max() ** 2))
    for remaining in reversed(range(rounds)):
        whitener = _whitener(lagged(filled, np.concatenate(few), lags), channels)
        for piece in few if remaining else pieces:
            _redraw(filled, missing, piece, whitener, random)
    return filled, bridged[~blank[bridged]]


def _whitener(X: np.ndarray, channels: int) -> Float[np.ndarray, "channels columns"]:
    """W such that `W [z[k], z[k-1], ..., 1]` is white with unit covariance."""
    # With the present ordered last, the last rows of the inverse factor are its innovations.
    reverse = (X.T @ X)[::-1, ::-1] / len(X) + 1e-7 * np.eye(X.shape[1])
    factor = np.linalg.cholesky(reverse)
    return scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)[-channels:, ::-1]


def _redraw(
    filled: np.ndarray, missing: np.ndarray, rows: np.ndarray, W: np.ndarray, random: Generator
) -> None:
    """Redraw the missing cells of `rows` in place, given all others.

    The innovations are linear in those cells, `e + J change`, so least squares against fresh
    unit noise is an exact draw from their conditional distribution.
    """
    channels = filled.shape[1]
    lags = (W.shape[1] - 1) // channels - 1
    index, channel = np.nonzero(missing[rows])
    if len(index) == 0:
        return
    later = rows[index, None] + np.arange(lags + 1)
    position = np.minimum(np.searchsorted(rows, later), len(rows) - 1)
    cell, lag = np.nonzero(rows[position] == later)
    entries = W[:, lag * channels + channel[cell]].T
    equations = position[cell, lag, None] * channels + np.arange(channels)
    J = scipy.sparse.csc_array(
        (entries.ravel(), (equations.ravel(), np.repeat(cell, channels))),
        shape=(len(rows) * channels, len(index)),
    )
    innovations = (lagged(filled, rows, lags) @ W.T).ravel()
    misfit = random.standard_normal(len(innovations)) - innovations
    # In time order the normal equations are banded already.
    change = scipy.sparse.linalg.spsolve((J.T @ J).tocsc(), J.T @ misfit, permc_spec="NATURAL")
    filled[rows[index], channel] += change
