"""How good a fitted monitor is, and what about it calls for a warning."""

import numpy as np

from .equations import Choice
from .health import innovation_health
from .identify import Identified
from .summary import FaultThreshold, OutputFit
from .thresholds import Thresholds

_SHORT_LOG = 200
_CORRELATED = 0.3
_INFLATED = 5.0
_WILD_KURTOSIS = 20.0
_MOST_NAMED = 6


def output_fits(found: Identified, y: np.ndarray, names: list[str]) -> tuple[OutputFit, ...]:
    """Each output's one-step errors on held-out rows. Filled gaps do not count."""
    series, equations = found.series, found.equations
    pairs = zip(found.noises, equations.residuals.T, strict=True)
    innovations = np.column_stack([noise.innovation(residual) for noise, residual in pairs])
    # An equation knows the earlier outputs of its own row, and a prediction does not.
    pieces = np.split(innovations, np.cumsum([len(rows) for rows in equations.folds])[:-1])
    errors = np.concatenate(
        [
            np.linalg.solve(weights[:, : series.outputs], piece.T).T
            for weights, piece in zip(equations.fold_weights, pieces, strict=True)
        ]
    )
    seen = np.isfinite(y[np.concatenate(equations.folds)])
    squares = (errors**2 * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    whitened = innovations / np.sqrt([noise.variance for noise in found.noises])
    # What an exact relation leaves is rounding error, whose pattern says nothing.
    exact = series.hold * (whitened**2).mean(axis=0) < 0.5
    health = innovation_health(np.where(seen, whitened * ~exact, np.nan))
    return tuple(
        OutputFit(
            name=names[i],
            order=choice.order,
            regularisation=_describe(choice),
            explained=float(1 - squares[i]),
            noise=float(series.scale[i] * np.sqrt(squares[i])),
            correlation=float(health.correlation[i]),
            whiteness=float(health.whiteness[i]),
            outliers=float(health.outliers[i]),
            kurtosis=float(health.kurtosis[i] / series.hold[i]),
        )
        for i, choice in enumerate(equations.choices)
    )


def _describe(choice: Choice) -> str:
    if choice.penalty:
        return f"sparse {choice.penalty:g}"
    return f"ridge {choice.ridge:g}" if choice.ridge else "all"


def fault_thresholds(
    found: Identified, limits: Thresholds, names: list[str], window: int
) -> tuple[FaultThreshold, ...]:
    """The thresholds, each with the step `sqrt(threshold / E)` that it stands for."""
    series = found.series
    energy = np.zeros(len(names))
    for weights, noise in zip(found.equations.weights, found.noises, strict=True):
        steps = np.cumsum(weights[:-1].reshape(-1, len(names)), axis=0)
        signature = noise.innovation(steps[np.minimum(np.arange(window + 1), series.order)])
        energy += (signature**2).sum(axis=0) / noise.variance
    with np.errstate(divide="ignore"):
        detectable = series.scale * np.sqrt(limits.threshold / energy)
    return tuple(
        FaultThreshold(
            name=name,
            threshold=float(limits.threshold[i]),
            peak=float(limits.peak[i]),
            inflation=float(limits.inflation[i]),
            detectable=float(detectable[i]),
        )
        for i, name in enumerate(names)
    )


def doubts(
    found: Identified,
    fits: tuple[OutputFit, ...],
    faults: tuple[FaultThreshold, ...],
    limits: Thresholds,
) -> list[str]:
    """A sentence for each reason not to trust the monitor."""
    series, rows = found.series, len(found.series.rows)
    inputs = [i for i in range(series.outputs, len(faults)) if not series.constant[i]]
    concerns = {
        "the innovations of {} are far from white, so the model misses some dynamics: look for an "
        "input that is not logged, a cycle longer than the order, or a nonlinear plant": [
            repr(one.name) for one in fits if one.correlation > max(_CORRELATED, 4 / rows**0.5)
        ],
        "{} had errors far beyond the usual noise, which a linear model cannot explain. Later "
        "ones that last more than a row will be reported as faults": [
            repr(one.name) for one in fits if one.kurtosis > _WILD_KURTOSIS
        ],
        "the model predicts held-out rows of {} worse than their mean does: the log may cover "
        "unlike operating modes": [repr(one.name) for one in fits if one.explained < -0.25],
        f"the healthy statistic of {{}} peaks over {_INFLATED:g} times as high as a right model "
        "allows, so expect to find only large faults, and some false alarms": [
            repr(fault.name) for fault in faults if fault.inflation > _INFLATED
        ],
        "the log may not be healthy: {} would raise an alarm on it. Check those rows, and leave "
        "them out if they hold a fault": [
            f"{faults[i].name!r} near row {limits.peak_row[i]}"
            for i in np.flatnonzero(limits.suspect)
        ],
        "the outputs hardly respond to {}, so a fault there is unlikely to be found": [
            repr(faults[i].name) for i in inputs if faults[i].detectable > 5 * series.scale[i]
        ],
    }
    sentences = [text.format(_listed(names)) for text, names in concerns.items() if names]
    if rows < _SHORT_LOG:
        sentences.append(f"only {rows} rows could be fitted, so the thresholds are rough")
    return sentences


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
