"""Which rows of a log with gaps can be fitted, and what stands in for the missing samples."""

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float, Int

from .regression import lagged, moments

_LONGEST_BRIDGED = 8
_CELLS_AT_ONCE = 50_000


def bridge_gaps(
    series: Float[np.ndarray, "rows channels"],
    outputs: int,
    order: int,
    age: Int[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, "rows channels"], Int[np.ndarray, " usable"]]:
    """The standardised `series` without NaN, and the rows that can be regressed on `order` lags.

    With few gaps, the rows that touch one are left out. With many that would leave nothing, so
    short gaps are filled by stochastic EM. A draw from the model, unlike an interpolation, is as
    noisy as the data, so it does not make the plant look more predictable than it is. No row looks
    further back than its `age`.
    """
    missing = np.isnan(series)
    time = np.arange(len(series))
    filled = series.copy()
    for column, absent in zip(filled.T, missing.T, strict=True):
        column[absent] = np.interp(time[absent], time[~absent], column[~absent])

    blank = missing[:, :outputs].sum(axis=1) == max(outputs, 1)
    outage = long_runs(blank)
    complete, bridged = (
        _clear_of(missing.sum(axis=1) > 0, order, age),
        _clear_of(outage, order, age),
    )
    if len(complete) >= min(0.9 * len(bridged), 20_000):
        return filled, complete

    lags = int(np.clip(len(bridged) // (10 * series.shape[1]), 1, min(order, _LONGEST_BRIDGED)))
    rows = _clear_of(outage, lags, age)
    pieces = np.array_split(rows, -(-len(rows) * series.shape[1] // _CELLS_AT_ONCE))
    # A few pieces of a long log pin the model down; the rest are drawn once, at the end.
    sample = pieces[:: -(-len(pieces) // 3)]
    random = np.random.default_rng(0)
    # EM slows down as the missing share of a channel grows.
    rounds = min(100, 5 + int(400 * missing[rows].mean(axis=0).max() ** 2))
    for remaining in reversed(range(rounds)):
        whitener = _whitener(moments(filled, np.concatenate(sample), lags), series.shape[1])
        for piece in sample if remaining else pieces:
            _draw(filled, missing, piece, whitener, random)
    return filled, bridged[~blank[bridged]]


def long_runs(marked: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The marked rows that come in runs too long to bridge."""
    return scipy.ndimage.binary_opening(marked, np.ones(_LONGEST_BRIDGED + 1)).astype(bool)


def _clear_of(bad: np.ndarray, order: int, age: np.ndarray) -> Int[np.ndarray, " clear"]:
    """The rows k of that age or more, with none of `k - order, ..., k` bad."""
    count = np.concatenate([[0], np.cumsum(bad)])
    rows = order + np.flatnonzero(count[order + 1 :] == count[: -order - 1])
    return rows[age[rows] >= order]


def _whitener(moments: np.ndarray, channels: int) -> Float[np.ndarray, "channels columns"]:
    """W such that `W [z[k], z[k-1], ..., 1]` is white with unit covariance."""
    # With the present ordered last, the last rows of the inverse factor are its innovations.
    reverse = moments[::-1, ::-1] / moments[-1, -1] + 1e-7 * np.eye(len(moments))
    factor = np.linalg.cholesky(reverse)
    return scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)[-channels:, ::-1]


def _draw(
    filled: np.ndarray,
    missing: np.ndarray,
    rows: np.ndarray,
    whitener: np.ndarray,
    random: np.random.Generator,
) -> None:
    """Redraw the missing cells of `rows` in place, given all others.

    The innovations are linear in those cells, `e + J change`, so least squares against fresh
    unit noise is an exact draw from their conditional distribution.
    """
    channels = filled.shape[1]
    lags = (whitener.shape[1] - 1) // channels - 1
    index, channel = np.nonzero(missing[rows])
    if len(index) == 0:
        return
    later = rows[index, None] + np.arange(lags + 1)
    position = np.minimum(np.searchsorted(rows, later), len(rows) - 1)
    cell, lag = np.nonzero(rows[position] == later)
    entries = whitener[:, lag * channels + channel[cell]].T
    equations = position[cell, lag, None] * channels + np.arange(channels)
    J = scipy.sparse.csc_array(
        (entries.ravel(), (equations.ravel(), np.repeat(cell, channels))),
        shape=(len(rows) * channels, len(index)),
    )
    innovations = np.concatenate([X @ whitener.T for X in lagged(filled, rows, lags)]).ravel()
    misfit = random.standard_normal(len(innovations)) - innovations
    # In time order the normal equations are banded already.
    change = scipy.sparse.linalg.spsolve((J.T @ J).tocsc(), J.T @ misfit, permc_spec="NATURAL")
    filled[rows[index], channel] += change
