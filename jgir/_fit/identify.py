"""From a healthy log to a model."""

import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from .._errors import InputError, ModelWarning
from .._model import Model
from .._tables import labels_of
from .._types import Numbers
from .equations import Equations, fit_equations, has_feedback_law
from .noise import Noise, fit_noise
from .realise import realise
from .series import Series, as_tables, standardise

DRIFT_MEMORY = 500
"""With drift, an operating point is forgotten within this many rows, and a tenth of the log."""


@dataclass(frozen=True)
class Identified:
    """All that fitting finds. `doubts` are sentences for the user."""

    series: Series
    equations: Equations
    noises: list[Noise]
    drift: bool
    doubts: list[str]

    def model(self, fold: int | None = None) -> Model:
        """The model from all rows, or from those outside one fold."""
        equations = self.equations
        weights = equations.weights if fold is None else equations.fold_weights[fold]
        orders = [choice.order for choice in equations.choices]
        matrices = realise(self.series, weights, orders, self.noises, _epsilon())
        return Model(**matrices, disturbances=len(matrices["A"]) - self.series.outputs)


def fit(
    y: Numbers,
    u: Numbers | None = None,
    *,
    order: int | None = None,
    drift: bool | None = None,
    feedthrough: bool | None = None,
) -> Model:
    """Identify a model from a healthy log: outputs y, (T, p), and inputs u, (T, l).

    Each output is regressed on the recent past of all channels, with the order and the
    regularisation that predict held-out rows best. NaN is a missing value. The model takes later
    logs in the same units, from any starting state. Its first p states are one per output's
    equation; the rest (older lags, slow noise, the operating point) count as `disturbances`.

    `order` fixes the number of lags. `drift` lets the operating point wander and differ from log
    to log; by default it does if this log trends or wanders. `feedthrough` lets `u[k]` act on
    `y[k]`; by default it may, unless the log shows that `u[k]` is computed from `y[k]`.
    """
    outputs, inputs = as_tables(y, u)
    labels = [f"column {i} of y" for i in range(outputs.shape[1])]
    labels += [f"column {i} of u" for i in range(inputs.shape[1])]
    found = identify(outputs, inputs, labels, order, drift, feedthrough)
    for doubt in found.doubts:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return found.model().replace(output_names=labels_of(y), input_names=labels_of(u))


def identify(
    y: np.ndarray,
    u: np.ndarray,
    labels: list[str],
    order: int | None,
    drift: bool | None,
    feedthrough: bool | None,
) -> Identified:
    """Fit checked tables. `labels` name their columns in messages."""
    for name, value in (("drift", drift), ("feedthrough", feedthrough)):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name} must be True, False or None, but is {value!r}")
    series = standardise(y, u, labels, order, trend=drift is None or drift)
    doubts = [
        f"{labels[channel]} is constant in the log, so "
        + ("any change in it is a fault" if channel < series.outputs else "its effect is unknown")
        for channel in np.flatnonzero(series.constant)
    ]
    if feedthrough is None:
        feedthrough = not has_feedback_law(series)
        if not feedthrough:
            doubts.append(
                "an input is an exact function of the outputs, as under feedback with a fixed set "
                "point, so the log cannot separate the plant from its controller. If it is the "
                "output that follows the input, pass feedthrough=True"
            )
    # These are thousands of small solves, which BLAS threads stall on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        equations = fit_equations(series, search_order=order is None, feedthrough=feedthrough)
    drift = series.wanders if drift is None else bool(drift)
    memory = min(DRIFT_MEMORY, len(series.rows) / 10) if drift else None
    # An exact relation between channels gets the least noise that the precision can carry.
    floor = max(1e-8, 1e3 * _epsilon())
    noises = [fit_noise(residual, floor, memory) for residual in equations.residuals.T]
    # A held channel has all its variance in the rows where it moves, and those set the threshold.
    noises = [
        noise._replace(variance=noise.variance * int(hold))
        for noise, hold in zip(noises, series.hold, strict=True)
    ]
    return Identified(series, equations, noises, drift, doubts)


def _epsilon() -> float:
    """The precision that the model will run in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)
