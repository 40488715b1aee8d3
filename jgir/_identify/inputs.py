"""How the inputs enter the equations: through which functions, and how late."""

import contextlib
import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .._core.errors import InputError
from .._plant.terms import Factor, Product, evaluate
from .equations import FOLDS, ORDERS, Equations, fit_equations, has_feedback_law
from .logs import FEWEST_ROWS, MOST_MODES, HealthyLogs
from .problems import Problem, Rank
from .scaled import ScaledLogs, lagged

_MOST_TERMS, _MOST_CANDIDATES, _MOST_ROWS = 8, 200, 20_000
_LAGS = 3
_LEAST_GAIN = 0.05
"""A term must take this share off an output's held-out variance, in the typical fold and in all."""
_RIDGE = 1e-6
# A dead time is sought up to this many times the longest that can be fitted, to warn of it.
_BEYOND_REACH = 5
_ROWS_FOR_DELAYS = 8000
# Chance gives a deviance of about 14 over a thousand lags, and more with heavy tails.
_CLEAR_DEVIANCE = 40.0
# A late lag brings as many lags of every channel, so among many it must explain more.
_SHARE_PER_CHANNEL = 0.005
# The lags after a dead time that are offered for the response itself.
_AFTER_DELAY = (0, 3, 8, 16)


def with_terms(logs: HealthyLogs, modes: Collection[int], drift: bool | None) -> HealthyLogs:
    """The logs with the terms that they support as further inputs: modes, angles and products.

    `modes` are by the input's number.
    """
    p, sure, doubtful, factors = logs.y.shape[1], [], [], []
    for j, column in enumerate(logs.u.T):
        values = np.unique(logs.readings(p + j)).tolist()
        if period := logs.angles.get(p + j):
            sure += [(("cos", j, period),), (("sin", j, period),)]
        elif j in modes and len(values) > 4 * MOST_MODES:
            raise InputError(f"{logs.labels[p + j]} has {len(values)} values, too many for a mode")
        elif j in modes and len(values) > 2:
            codes: list[Factor] = [("equals", j, value) for value in values]
            sure += [(code,) for code in codes[1:]]
            factors += codes
        elif len(values) > 1:
            factors.append(("minus", j, float(np.nanmean(column))))
            if len(values) <= MOST_MODES:
                # With the code itself as an input, two of its values need no term.
                doubtful += [(("equals", j, value),) for value in values[2:]]
    products = [x for x in itertools.combinations(factors, 2) if x[0][1] != x[1][1]]
    doubtful += products if len(products) <= _MOST_CANDIDATES else []
    # What has no size acts through its terms alone.
    unsized = tuple(sorted({product[0][1] for product in sure}))
    logs = _extended(replace(logs, unsized=unsized, modes=tuple(modes)), sure)
    return _extended(logs, _supported(logs, doubtful, drift)) if doubtful else logs


def _extended(logs: HealthyLogs, products: list[Product]) -> HealthyLogs:
    u = np.hstack([logs.u, evaluate(products, logs.u)]) if products else logs.u
    return replace(logs, u=u, terms=(*logs.terms, *products))


def _supported(logs: HealthyLogs, candidates: list[Product], drift: bool | None) -> list[Product]:
    """Add terms, the best first, while that helps a short autoregression on held-out rows."""
    scaled = ScaledLogs(logs, _LAGS, drift)
    z = evaluate(candidates, logs.u)
    z = np.nan_to_num((z - np.nanmean(z, axis=0)) / (np.nanstd(z, axis=0) + 1e-300))
    p, channels, width = scaled.outputs, scaled.channels, scaled.channels + len(candidates)
    folds = [rows[: _MOST_ROWS // FOLDS] for rows in np.array_split(scaled.rows, FOLDS)]
    if len(folds[-1]) < max(FEWEST_ROWS, channels * _LAGS):
        return []
    tables = (lagged(np.hstack([scaled.values, z]), rows, _LAGS) for rows in folds)
    held_out = np.array([X.T @ X for X in tables])
    rest = held_out.sum(axis=0) - held_out
    outputs = np.flatnonzero(scaled.regressors[:p])

    def squares(added: list[int]) -> np.ndarray:
        used = np.array([*np.flatnonzero(scaled.regressors), *(channels + i for i in added)])
        lags = (used + width * np.arange(_LAGS + 1)[:, None]).ravel()
        terms = np.append(lags[len(outputs) :], -1)
        among, shared = np.s_[:, terms[:, None], terms], np.s_[:, terms[:, None], outputs]
        ridge = _RIDGE * rest[:, -1:, -1:] * np.eye(len(terms))
        W = np.linalg.solve(rest[among] + ridge, rest[shared])
        fitted = held_out[among] @ W - 2 * held_out[shared]
        return np.maximum(held_out[:, outputs, outputs] + (W * fitted).sum(axis=1), 0) + _RIDGE

    def gain(before: np.ndarray, after: np.ndarray) -> float:
        typical = np.median(1 - after / before, axis=0)
        return float(np.minimum(typical, 1 - after.sum(axis=0) / before.sum(axis=0)).max(initial=0))

    chosen: list[int] = []
    while len(chosen) < min(_MOST_TERMS, len(candidates)):
        before = squares(chosen)
        gains = {i: gain(before, squares([*chosen, i])) for i in range(len(z.T)) if i not in chosen}
        best = max(gains, key=gains.__getitem__)
        if gains[best] < _LEAST_GAIN:
            break
        chosen.append(best)
    return [candidates[i] for i in chosen]


def fit_with_dead_time(
    logs: HealthyLogs, order: int | None, drift: bool | None, feedthrough: bool | None
) -> tuple[Equations, list[Problem]]:
    """The equations, with the lags that a dead time needs, and a sentence for each out of reach."""
    scaled, equations = ScaledLogs(logs, order, drift), None
    feedthrough = not has_feedback_law(scaled) if feedthrough is None else feedthrough
    (lags, dead, touched), most = _late_lags(scaled), scaled.highest_order
    orders = [n for n in ORDERS if order is None and n < scaled.order] + [scaled.order]
    reached = [lag for lag in lags.tolist() if order is None and 0 < lag <= most]
    if longer := sorted({min(lag + n, most) for lag in reached for n in _AFTER_DELAY}):
        # Logs that are too short for so many lags keep the plain order, and get the warning.
        with contextlib.suppress(InputError):
            wider = ScaledLogs(logs, longer[-1], drift)
            trial = fit_equations(wider, [orders + longer * bool(x) for x in touched], feedthrough)
            if logs.sampling.slow.any() or max(x.order for x in trial.choices) > scaled.order:
                scaled, equations = wider, trial
            else:
                dead &= lags > most
    cure = "Shift that column by the delay, or resample the log to fewer rows"
    cure = cure if order is None else "Raise the order, or leave it to be chosen"
    text = f"{{}}, beyond the order of {scaled.order}, so the model misses its effect. {cure}"
    missed = [
        Problem(Rank.WRONG, text, f"{logs.labels[i]} acts after a delay of about {lag} rows", i)
        for i, lag in enumerate((lags * dead).tolist(), scaled.outputs)
        if lag > scaled.order
    ]
    return equations or fit_equations(scaled, [orders] * scaled.outputs, feedthrough), missed


def _late_lags(
    scaled: ScaledLogs,
) -> tuple[Int[np.ndarray, " l"], Bool[np.ndarray, " l"], Bool[np.ndarray, " p"]]:
    """Look for each input's effect beyond the order.

    This is a partial correlation: the outputs and the lagged input are both cleared of all that
    the order covers. Lags are tried in pairs, since an output's own past stands in for the input's
    level, and leaves only its changes to explain.

    lags     the lag beyond the order that best explains some output's errors; else 0
    dead     whether it tells more than all within the order; if not, it is a slow response's tail
    touched  the outputs that show any sign of a late lag, even a faint one
    """
    p, channels, age = scaled.outputs, scaled.channels, scaled.logs.age
    lags, dead = np.zeros(channels - p, dtype=int), np.zeros(channels - p, dtype=bool)
    rows, touched = scaled.rows[:_ROWS_FOR_DELAYS], np.zeros(p, dtype=bool)
    longest = min(_BEYOND_REACH * scaled.highest_order, len(rows) // 5, age.max() // 2)
    if channels == p or longest <= scaled.order + 1:
        return lags, dead, touched
    table = scaled.table(rows)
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
        if scaled.moves_once(p + j):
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
    return lags, dead, touched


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
