"""What the logs tell of each input: whether it moves enough, and how late it acts."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .problems import Problem, Rank
from .scaled import ScaledLogs, highest_order

NEARLY_ALL = 0.995
# A dead time is sought up to this many times the longest that can be fitted, to warn of it.
_BEYOND_REACH = 5
_MOST_ROWS = 8000
# Chance gives a deviance of about 14 over a thousand lags, and more with heavy tails.
_CLEAR_DEVIANCE = 40.0
# A late lag brings as many lags of every channel, so among many it must explain more.
_SHARE_PER_CHANNEL = 0.005


def poor_inputs(scaled: ScaledLogs) -> dict[int, Problem]:
    """A sentence for each input that moves too little to identify the plant, by its channel."""
    p, labels = scaled.outputs, scaled.logs.labels
    moving = p + np.flatnonzero(scaled.regressors[p : scaled.logs.columns])
    table = scaled.values[scaled.rows]
    table = table - table.mean(axis=0)
    found = {}
    for channel in moving.tolist():
        others = moving[moving != channel]
        slopes = np.linalg.lstsq(table[:, others], table[:, channel], rcond=1e-8)[0]
        left = table[:, channel] - table[:, others] @ slopes
        if len(others) and left.var() < (1 - NEARLY_ALL) * table[:, channel].var():
            partners = others[np.abs(slopes) >= 0.1 * np.abs(slopes).max()]
            cause = f"moves only together with {', '.join(labels[i] for i in partners)}"
        elif _moves_once(scaled, channel):
            cause = "moves in only one short stretch"
        elif _is_one_wave(scaled, channel):
            cause = "is a single sine wave or one slow sweep"
        else:
            continue
        item = f"{labels[channel]} {cause}"
        found[channel] = Problem(
            Rank.ROUGH,
            f"{item}, which is too poor an input to identify the plant. Expect false alarms when "
            "it moves in another way, and add a log in which it does",
            "each of these is too poor an input to identify the plant: {}. Expect false alarms "
            "when they move in another way, and add a log in which they do",
            item,
        )
    return found


def _moves_once(scaled: ScaledLogs, channel: int) -> bool:
    """Whether all its changes lie within a twentieth of the rows, so that none can be checked."""
    logged = scaled.logs.u[:, channel - scaled.outputs]
    changes = np.nan_to_num(np.diff(logged) ** 2) * (scaled.logs.age[1:] > 0)
    total, width = np.cumsum(np.append(0.0, changes)), max(1, len(scaled.rows) // 20)
    return bool((total[width:] - total[:-width]).max() > NEARLY_ALL * total[-1] > 0)


def _is_one_wave(scaled: ScaledLogs, channel: int) -> bool:
    """Whether nearly all its power is at one frequency, as closely as the logs can tell."""
    parts = [scaled.values[rows, channel] for rows in scaled.logs.unbroken(scaled.rows)]
    length = max(map(len, parts))
    parts = [part for part in parts if len(part) >= length / 4]
    tapered = ((part - part.mean()) * np.hanning(len(part) + 1)[:-1] for part in parts)
    power = np.sum([np.abs(np.fft.rfft(part, length)) ** 2 for part in tapered], axis=0)
    # Every frequency has a negative twin, but for the first and that of alternate rows.
    power[1 : (length + 1) // 2] *= 2
    peak, lobe = power.argmax(), 3 * length // min(map(len, parts))
    return bool(power[max(0, peak - lobe) : peak + lobe + 1].sum() > NEARLY_ALL * power.sum())


class LateLags(NamedTuple):
    lags: Int[np.ndarray, " inputs"]
    """The lag beyond the order that best explains some output's errors; else 0."""
    dead: Bool[np.ndarray, " inputs"]
    """Whether it tells more than all within the order. If not, it is a slow response's tail."""
    touched: Bool[np.ndarray, " outputs"]
    """The outputs that show any sign of a late lag, even a faint one."""


def late_lags(scaled: ScaledLogs) -> LateLags:
    """Look for each input's effect beyond the order.

    This is a partial correlation: the outputs and the lagged input are both cleared of all that
    the order covers. Lags are tried in pairs, since an output's own past stands in for the input's
    level, and leaves only its changes to explain.
    """
    p, channels, age = scaled.outputs, scaled.channels, scaled.logs.age
    lags, dead = np.zeros(channels - p, dtype=int), np.zeros(channels - p, dtype=bool)
    rows, touched = scaled.rows[:_MOST_ROWS], np.zeros(p, dtype=bool)
    longest = min(_BEYOND_REACH * highest_order(channels), len(rows) // 5, age.max() // 2)
    if channels == p or longest <= scaled.order + 1:
        return LateLags(lags, dead, touched)
    table = np.concatenate(list(scaled.columns(rows)))
    outputs, basis = table[:, :p], scipy.linalg.orth(table[:, p:], rcond=1e-10)
    errors = outputs - basis @ (basis.T @ outputs)
    energy = (errors**2).sum(axis=0)
    noisy = scaled.regressors[:p] & (energy > 1e-18 * len(rows))
    outputs, errors, energy = outputs[:, noisy], errors[:, noisy], energy[noisy]
    least = max(_CLEAR_DEVIANCE / max(len(rows) - basis.shape[1], 1), _SHARE_PER_CHANNEL * channels)
    tried = np.arange(scaled.order + 1, longest + 1)
    # Before a log began, its input is taken to have stood still.
    earlier = rows[:, None] - np.minimum(tried, age[rows, None])
    for j in np.flatnonzero(scaled.regressors[p : scaled.logs.columns]):
        # An input that moves in one stretch matches any one event in the outputs, at some lag.
        if _moves_once(scaled, p + j):
            continue
        late = scaled.values[:, p + j].take(earlier)
        shares = _explained_by_pairs(errors / np.sqrt(energy), late, basis)
        touched[noisy] |= shares.max(axis=0) > least / 2
        for i in np.flatnonzero(shares.max(axis=0) > least):
            best = shares[:, i].max()
            # A periodic input explains as much a period later.
            lags[j] = max(lags[j], tried[np.argmax(shares[:, i] > 0.95 * best)] + 1)
            others = np.delete(table, np.s_[p + j : -1 : channels], axis=1)[:, p:]
            without = outputs[:, i] - others @ np.linalg.lstsq(others, outputs[:, i])[0]
            dead[j] |= best > without @ without / energy[i] - 1 - scaled.order / len(rows)
    return LateLags(lags, dead, touched)


def _explained_by_pairs(
    errors: np.ndarray, late: np.ndarray, basis: np.ndarray
) -> Float[np.ndarray, "pairs outputs"]:
    """The share of each unit column of `errors` that two neighbouring columns of `late` explain.

    `errors` are orthogonal to the orthonormal `basis`, and only that part of `late` counts.
    """
    least, known, shared = 1e-9 * len(late), basis.T @ late, late.T @ errors

    def products(left: slice, right: slice) -> np.ndarray:
        whole, part = (np.einsum("kj,kj->j", x[:, left], x[:, right]) for x in (late, known))
        return (whole - part)[:, None]

    energy = products(np.s_[:], np.s_[:]) + least
    slope = products(np.s_[1:], np.s_[:-1]) / energy[:-1]
    rest = np.maximum(energy[1:] - slope**2 * energy[:-1], least)
    return shared[:-1] ** 2 / energy[:-1] + (shared[1:] - slope * shared[:-1]) ** 2 / rest
