"""The part of the outputs that repeats, such as a daily or weekly pattern.

The pattern is estimated on the equations' residuals, `W(q) z[k] = d[k mod rows] + e[k]`, where the
noise is white and the inputs' effect is gone. The outputs' offsets are then `W^-1 d`, one harmonic
at a time. An average of the outputs themselves would take in whatever the inputs happened to do.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
import scipy
from jaxtyping import Float

from .._core.errors import InputError
from .equations import FOLDS, Equations
from .logs import HealthyLogs, long_runs
from .problems import Problem, Rank
from .scaled import NEARLY_ALL, group_means

_HARMONICS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)

Offsets = Float[np.ndarray, "fits cycle outputs"]
"""The pattern from all rows, and then from those outside each fold."""


def without_cycle(
    logs: HealthyLogs, rows: int, fit: Callable[[HealthyLogs], Equations]
) -> tuple[HealthyLogs, Float[np.ndarray, "cycle outputs"], list[Problem]]:
    """The logs less their cycle of `rows`, that cycle, and the problems with it.

    Each row loses a pattern that was fitted without it, so that the noise and the thresholds
    include the pattern's own error.
    """
    phase, p = logs.phase, logs.y.shape[1]
    usable = ~logs.excluded & ~long_runs(np.isfinite(logs.y).sum(axis=1) == 0)
    counts = np.bincount(phase[usable], minlength=rows)
    # Parts that are never seen may be a nightly stop.
    if (counts > 1).sum() < 0.9 * max(np.count_nonzero(counts), 1):
        raise InputError(
            f"a cycle of {rows:,} rows must be seen at least twice, but the {counts.sum():,} rows "
            f"to fit cover only {(counts > 1).mean():.0%} of it twice. Use a longer log, or a "
            "shorter cycle"
        )
    fold = np.minimum((np.cumsum(usable) - usable) * FOLDS // usable.sum(), FOLDS - 1)

    def patterns(table: np.ndarray) -> Offsets:
        return np.stack([_pattern(column, logs, rows, fold) for column in table.T], axis=-1)

    # A rough pattern comes off first, so that it is not taken for noise when gaps are filled.
    rough = patterns(logs.y)
    equations = fit(dataclasses.replace(logs, y=logs.y - rough[0, phase]))
    scaled, lags = equations.scaled, equations.by_lag[:, :, :p] / equations.scaled.scale[:p]
    turns = np.outer(np.arange(1, rows // 2 + 1), np.arange(scaled.order + 1)) / rows
    W = np.einsum("hj,ijo->hio", np.exp(-2j * np.pi * turns), lags)

    # Without an intercept for each row of the cycle, the residuals show the pattern.
    scaled.intercepts.pop()
    residuals, weights = np.full(logs.y.shape, np.nan), equations.weights[0]
    residuals[scaled.rows] = np.concatenate([X @ weights.T for X in scaled.tables(scaled.rows)])
    offsets = _through(np.linalg.inv(W), patterns(residuals + _through(W, rough[:1])[0, phase]))
    # These have no equation yet, or need none.
    plain = ~scaled.regressors[:p] | _repeats(logs.y, phase, rows, 1e-20)
    offsets[..., plain] = rough[..., plain]

    y = logs.y - offsets[1 + fold, phase]
    # Rounding errors must not become the signal of an output that repeats exactly.
    exact = np.nanstd(y, axis=0) <= 1e-10 * np.nanstd(logs.y, axis=0)
    y = np.where(exact & np.isfinite(y), np.nanmean(y, axis=0), y)
    seams = tuple(np.flatnonzero(np.diff(fold)) + 1)
    problems = [*_beyond_the_logs(logs, counts), *_out_of_step(logs, rows)]
    return dataclasses.replace(logs, y=y, cycle=None, seams=seams), offsets[0], problems


def _beyond_the_logs(logs: HealthyLogs, counts: np.ndarray) -> Iterator[Problem]:
    """What the logs cannot tell: the pattern in unseen rows, and a periodic input's effect."""
    rows, p = len(counts), logs.y.shape[1]
    if unseen := (counts == 0).sum():
        text = "{}, are never in the rows to fit. Expect false alarms there in a later log"
        part = f"{unseen:,} of the cycle's {rows:,} rows, the first being row {counts.argmin():,}"
        yield Problem(Rank.WRONG, text, part)
    text = (
        "{}, so the log cannot separate its effect from the cycle's. Expect false alarms when it "
        "moves in another way, and add a log in which it does"
    )
    for i in range(p, logs.columns):
        if _repeats(logs.u[:, [i - p]], logs.phase, rows, 1 - NEARLY_ALL):
            yield Problem(Rank.ROUGH, text, f"{logs.labels[i]} repeats with the cycle", i)


def _through(W: np.ndarray, patterns: Offsets) -> Offsets:
    """Periodic signals through a filter that is given at each harmonic, less their means."""
    harmonics = np.einsum("hio,fho->fhi", W, np.fft.rfft(patterns, axis=1)[:, 1:])
    return np.fft.irfft(np.pad(harmonics, ((0, 0), (1, 0), (0, 0))), patterns.shape[1], axis=1)


def _means(column: np.ndarray, phase: np.ndarray, rows: int) -> Float[np.ndarray, " cycle"]:
    """The mean at each row of the cycle, interpolated where there is no value."""
    means = group_means(column, phase, rows)
    known = np.flatnonzero(np.isfinite(means))
    if not len(known):
        return np.zeros(rows)
    return np.interp(np.arange(rows), known, means[known], period=rows)


def _pattern(column: np.ndarray, logs: HealthyLogs, rows: int, fold: np.ndarray) -> np.ndarray:
    """One channel's `Offsets`, with the harmonics that predict held-out rows best."""
    phase, seen = logs.phase, np.isfinite(column)
    if not seen.any() or np.nanmin(column) == np.nanmax(column):
        return np.zeros((FOLDS + 1, rows))
    # A level that wanders, or differs between logs, would leave a step where a log ends.
    steady = column
    for _ in range(4):
        rest = column - _means(steady, phase, rows)[phase]
        steady = column - np.concatenate([_level(part, rows) for part in logs.split(rest)])
    tables = [_means(np.where(fold == j, np.nan, steady), phase, rows) for j in range(-1, FOLDS)]
    spectra = np.fft.rfft(tables)
    mean, spectra[:, 0] = spectra[0, 0].real / rows, 0
    # The lowest harmonics suit a smooth day, and the strongest a week that holds seven days.
    lowest = np.arange(spectra.shape[1]) - 1
    strongest = np.argsort(np.argsort(-np.abs(spectra), axis=1), axis=1)
    counts = [0, *(count for count in _HARMONICS if count < rows // 2), rows]

    def error(pattern: np.ndarray) -> float:
        return float(np.mean((steady - mean - pattern[1 + fold, phase])[seen] ** 2))

    offered = (spectra * (rank < count) for count in counts for rank in (lowest, strongest))
    return min((np.fft.irfft(spectrum, rows) for spectrum in offered), key=error)


def _level(column: np.ndarray, rows: int) -> np.ndarray:
    """The mean over about a cycle around each row."""
    seen = np.isfinite(column)
    total, count = (
        scipy.ndimage.uniform_filter1d(part, max(rows, 100), mode="constant")
        for part in (np.where(seen, column, 0.0), seen.astype(float))
    )
    return total / np.maximum(count, 1e-9)


def _repeats(table: np.ndarray, phase: np.ndarray, rows: int, share: float) -> np.ndarray:
    """Which columns move, and leave no more than this share of their variance to the rest."""
    left = [np.nanvar(column - _means(column, phase, rows)[phase]) for column in table.T]
    moves = np.nanmax(table, axis=0) > np.nanmin(table, axis=0)
    return moves & (np.array(left) <= share * np.nanvar(table, axis=0))


def _out_of_step(logs: HealthyLogs, rows: int) -> Iterator[Problem]:
    """A sentence for each log whose pattern clearly matches the longest log's at another phase."""
    ys, phases, lengths = logs.split(logs.y), logs.split(logs.phase), np.diff(logs.bounds)

    def spectrum(log: int) -> np.ndarray:
        means = np.array([_means(column, phases[log], rows) for column in ys[log].T])
        means -= means.mean(axis=1, keepdims=True)
        return np.fft.rfft(means / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300))

    longest, *others = np.argsort(-lengths, kind="stable").tolist()
    reference = spectrum(longest)
    for log in (log for log in others if lengths[log] >= rows >= 12):
        match = np.fft.irfft(reference * spectrum(log).conj(), rows)
        match = match[match.max(axis=1).argmax()]
        if match.max() > 0.95 and 1 - match[0] > max(4 * (1 - match.max()), 0.01):
            text = "{} rows later. Check each log's phase, or its times"
            item = f"log {log + 1} matches log {longest + 1} better if its phase is"
            yield Problem(Rank.WRONG, text, f"{item} {match.argmax():,}")
