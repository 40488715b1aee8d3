"""Choose the functions of the inputs that a log supports: modes, angles and products."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping

import numpy as np

from .._core.errors import InputError
from .._plant.terms import Factor, Product, evaluate
from .equations import FOLDS
from .logs import HealthyLogs
from .regression import lagged, moments
from .scaled import FEWEST_ROWS, ScaledLogs

MOST_MODES = 8
"""An input with no more values than this is tried as a mode."""
_MOST_TERMS, _MOST_CANDIDATES, _MOST_ROWS = 8, 200, 20_000
_LAGS = 3
_LEAST_GAIN = 0.05
"""A term must take this share off an output's held-out variance, in the typical fold and in all."""
_RIDGE = 1e-6


def levels(column: np.ndarray) -> np.ndarray:
    return np.unique(column[np.isfinite(column)])


def with_terms(
    logs: HealthyLogs, modes: Collection[int], angles: Mapping[int, float], drift: bool | None
) -> HealthyLogs:
    """The logs with terms as further inputs. `modes` and `angles` are by the input's number."""
    u, sure, doubtful, factors = logs.u, [], [], []
    for j, column in enumerate(u.T):
        values = levels(column).tolist()
        if j in angles:
            sure += [(("cos", j, angles[j]),), (("sin", j, angles[j]),)]
            continue
        if j in modes and len(values) > 4 * MOST_MODES:
            label = logs.labels[logs.y.shape[1] + j]
            raise InputError(f"{label} has {len(values):,} values, too many for a mode")
        if len(values) > 2 and (j in modes or len(values) <= MOST_MODES):
            # With the code itself as an input, two of its values need no term.
            own: list[Factor] = [("equals", j, value) for value in values]
            (sure if j in modes else doubtful).extend((x,) for x in own[1 if j in modes else 2 :])
            factors += own if j in modes else []
        if len(values) > 1 and not (j in modes and len(values) > 2):
            factors.append(("minus", j, float(np.nanmean(column))))
    products = [x for x in itertools.combinations(factors, 2) if x[0][1] != x[1][1]]
    doubtful += products if len(products) <= _MOST_CANDIDATES else []
    # What has no size acts through its terms alone.
    unsized = tuple(sorted({product[0][1] for product in sure}))
    logs = _extended(dataclasses.replace(logs, unsized=unsized, modes=tuple(modes)), sure)
    return _extended(logs, _supported(logs, doubtful, drift)) if doubtful else logs


def _extended(logs: HealthyLogs, products: list[Product]) -> HealthyLogs:
    if not products:
        return logs
    names = logs.labels[logs.y.shape[1] :]
    labels = [" times ".join(names[j] for _, j, _ in product) for product in products]
    return dataclasses.replace(
        logs,
        u=np.hstack([logs.u, evaluate(products, logs.u)]),
        labels=[*logs.labels, *(f"a function of {label}" for label in labels)],
        terms=(*logs.terms, *products),
    )


def _supported(logs: HealthyLogs, candidates: list[Product], drift: bool | None) -> list[Product]:
    """Add terms, the best first, while that helps a short autoregression on held-out rows."""
    scaled = ScaledLogs(logs, _LAGS, drift)
    z = evaluate(candidates, logs.u)
    z = np.nan_to_num((z - np.nanmean(z, axis=0)) / (np.nanstd(z, axis=0) + 1e-300))
    p, channels, width = scaled.outputs, scaled.channels, scaled.channels + len(candidates)
    folds = [rows[: _MOST_ROWS // FOLDS] for rows in np.array_split(scaled.rows, FOLDS)]
    if len(folds[-1]) < max(FEWEST_ROWS, channels * _LAGS):
        return []
    held_out = np.array([moments(lagged(np.hstack([scaled.values, z]), x, _LAGS)) for x in folds])
    rest = held_out.sum(axis=0) - held_out
    outputs = np.flatnonzero(scaled.regressors[:p])

    def squares(added: list[int]) -> np.ndarray:
        used = np.array([*np.flatnonzero(scaled.regressors), *(channels + i for i in added)])
        terms = np.append(
            (used + width * np.arange(_LAGS + 1)[:, None]).ravel()[len(outputs) :], -1
        )
        ridge = _RIDGE * rest[:, -1:, -1:] * np.eye(len(terms))
        W = np.linalg.solve(
            rest[:, terms[:, None], terms] + ridge, rest[:, terms[:, None], outputs]
        )
        fitted = held_out[:, terms[:, None], terms] @ W - 2 * held_out[:, terms[:, None], outputs]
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
