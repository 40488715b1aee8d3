"""Run over the rows of each fold with coefficients that have not seen them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._filter.filters import Kalman
from .._filter.run import run_filter
from .._plant.model import Model
from .identify import Identified

Run = Callable[[Model, np.ndarray, np.ndarray | None], np.ndarray]


def on_held_out(found: Identified, run: Run, warm_up: int) -> list[Float[np.ndarray, "rows ..."]]:
    """`run(model, y, u)` at each fold's rows, started up to `warm_up` rows before them.

    It starts afresh in each log and after each long exclusion, as it would on a later log.
    """
    series, logs = found.series, found.series.logs
    results = []
    for fold, rows in enumerate(found.equations.folds):
        model, parts = found.model(fold), []
        for piece in np.split(rows, np.flatnonzero(np.diff(rows - logs.age[rows])) + 1):
            span = slice(piece[0] - min(warm_up + series.order, logs.age[piece[0]]), piece[-1] + 1)
            y, u = logs.y[span], series.inputs(span) if model.inputs else None
            if np.isnan(y).all():
                # With no reading there is nothing to judge, but the result needs its shape.
                parts.append(0 * run(model, np.zeros_like(y), u)[piece - span.start])
            else:
                parts.append(run(model, y, u)[piece - span.start])
        results.append(np.concatenate(parts))
    return results


def innovations(model: Model, y: np.ndarray, u: np.ndarray | None) -> Float[np.ndarray, "T 3 p"]:
    """The Kalman filter's innovation, its whitened form and its variance."""
    # Lengths that are powers of two share their compiled programs.
    padding = [(0, 2 ** (len(y) - 1).bit_length() - len(y)), (0, 0)]
    u = None if u is None else np.pad(u, padding, "edge")
    result = run_filter(model, Kalman(), np.pad(y, padding, constant_values=np.nan), u)
    variance = np.diagonal(np.asarray(result.innovation_covariance), axis1=1, axis2=2)
    return np.stack([result.innovation, result.whitened, variance], axis=1)[: len(y)].astype(float)
