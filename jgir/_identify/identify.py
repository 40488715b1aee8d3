"""From a healthy log to a model."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from .._core.errors import InputError, ModelWarning
from .._core.types import Numbers
from .._plant.model import Model
from .cycle import without_cycle
from .delay import late_lags
from .equations import ORDERS, Equations, fit_equations, has_feedback_law
from .logs import Exclusion, Logs, as_logs, with_cycle
from .noise import Noise, fit_noise
from .precise import PRECISE
from .realise import realise
from .series import Series, count_values, highest_order, standardise
from .slow import fit_slow
from .support import moves_once, poor_inputs

DRIFT_MEMORY = 500
"""With drift, an operating point is forgotten within this many rows, and a tenth of the log."""
# With less noise than this many steps of the resolution, rounding errors do not average out.
_DITHER = 0.45
# The lags after a dead time that are offered for the response itself.
_AFTER_DELAY = (0, 3, 8, 16)


@dataclass(frozen=True)
class Identified:
    """All that fitting finds. `doubts` are sentences for the user.

    `coarse` marks the outputs whose resolution is above their noise. `explained` holds the channels
    that a doubt names with its cause, so that their symptoms need no other. `cycle` is what was
    taken off the outputs before the rest was fitted, so `model` leaves it out.
    """

    series: Series
    equations: Equations
    noises: list[Noise]
    drift: bool
    coarse: Bool[np.ndarray, " outputs"]
    doubts: list[str]
    explained: set[int]
    cycle: Float[np.ndarray, "rows outputs"] | None = None

    def model(self, fold: int | None = None) -> Model:
        """The model from all rows, or from those outside one fold."""
        equations = self.equations
        weights = equations.weights if fold is None else equations.fold_weights[fold]
        orders = [choice.order for choice in equations.choices]
        matrices: dict[str, Any] = realise(self.series, weights, orders, self.noises, _epsilon())
        return Model(**matrices, disturbances=len(matrices["A"]) - self.series.outputs)


def fit(
    y: Numbers | Sequence[Numbers],
    u: Numbers | Sequence[Numbers] | None = None,
    *,
    exclude: Exclusion | None = None,
    cycle: int | None = None,
    phase: int | Sequence[int] | None = None,
    order: int | None = None,
    drift: bool | None = None,
    feedthrough: bool | None = None,
) -> Model:
    """Identify a model from a healthy log: outputs y, (T, p), and inputs u, (T, l).

    Each output is regressed on the recent past of all channels, with the order and the
    regularisation that predict held-out rows best. NaN is a missing value. The model takes later
    logs in the same units, from any starting state. Its first p states are one per output's
    equation; the rest (older lags, slow noise, the operating point) count as `disturbances`.

    For several logs, y and u are lists. `exclude` leaves rows out: a list of (first, stop) pairs or
    slices, or a boolean mask; for several logs, a list with one of those for each.

    `cycle` is the number of rows after which a pattern repeats, such as a day's. Row 0 of every
    log is row 0 of the cycle, unless `phase` gives another, for all logs or for each. For a later
    log that starts elsewhere, use `model.at_phase`.

    `order` fixes the number of lags. `drift` lets the operating point wander and differ from log
    to log; by default it does if the logs trend, wander or differ. `feedthrough` lets `u[k]` act on
    `y[k]`; by default it may, unless the log shows that `u[k]` is computed from `y[k]`.
    """
    logs = with_cycle(as_logs(y, u, exclude), cycle, phase)
    labels = [f"column {i} of y" for i in range(logs.y.shape[1])]
    labels += [f"column {i} of u" for i in range(logs.u.shape[1])]
    found = identify(logs, labels, order, drift, feedthrough)
    for doubt in found.doubts:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return found.model().replace(
        cycle=found.cycle, output_names=logs.output_names, input_names=logs.input_names
    )


def identify(
    logs: Logs, labels: list[str], order: int | None, drift: bool | None, feedthrough: bool | None
) -> Identified:
    """Fit checked logs. `labels` name their columns in messages."""
    for name, value in (("drift", drift), ("feedthrough", feedthrough)):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name} must be True, False or None, but is {value!r}")
    cycle, repeating, of_cycle = None, {}, []
    if logs.cycle is not None:
        count_values(logs, labels)

        def first_fit(logs: Logs) -> tuple[Series, Equations]:
            series = standardise(logs, labels, order, drift, by_phase=True)
            direct = not has_feedback_law(series) if feedthrough is None else feedthrough
            return _with_dead_time(series, labels, order, drift, direct)[:2]

        with threadpool_limits(1, user_api="blas"):
            logs, cycle, repeating, of_cycle = without_cycle(logs, labels, first_fit)
    series = standardise(logs, labels, order, drift)
    each = "each log" if series.level.any() else "the log"
    each += "" if cycle is None else ", but for any cycle"
    doubts = of_cycle + [
        f"{labels[channel]} is constant in {each}, so "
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
        causes = poor_inputs(series, labels)
        series, equations, missed = _with_dead_time(series, labels, order, drift, feedthrough)
        causes = missed | causes | repeating
        drift = series.wanders if drift is None else bool(drift)
        memory = min(DRIFT_MEMORY, len(series.rows) / 10) if drift else None
        noises = [_noise(series, equations, output, memory) for output in range(series.outputs)]
        for i in np.flatnonzero(series.sampling.slow & ~series.constant[: series.outputs]).tolist():
            equations.choices[i], weights, noises[i] = fit_slow(
                *(series, i, labels[i], equations.folds),
                feedthrough=feedthrough,
                memory=memory,
                floor=_floor(series, precise=False),
            )
            equations.weights[i], equations.fold_weights[:, i] = weights[0], weights[1:]

    steps = series.sampling.resolution / series.scale[: series.outputs]
    variances = np.array([noise.variance + noise.sensor for noise in noises])
    coarse = (variances < (_DITHER * steps) ** 2) & ~_switches(series, equations, variances)
    for i in range(series.outputs):
        variance = np.mean(equations.residuals[:, i] ** 2)
        measured = equations.precise[i] or variance > PRECISE
        if coarse[i]:
            noises[i] = _with_rounding(noises[i], steps[i])
            causes[i] = (
                f"{labels[i]} has a resolution of {series.sampling.resolution[i]:.3g}, which is "
                "above its noise, so a fault of one such step or less cannot be told from rounding"
            )
        elif measured and variance < _floor(series, equations.precise[i]) / 10:
            causes[i] = (
                f"{labels[i]} is more precise than {jnp.result_type(float)} can follow over its "
                f"range, so its noise is taken to be "
                f"{series.scale[i] * noises[i].variance ** 0.5:.2g}, and smaller faults are missed"
            )
    doubts += causes.values()
    return Identified(series, equations, noises, drift, coarse, doubts, set(causes), cycle)


def _with_dead_time(
    series: Series, labels: list[str], order: int | None, drift: bool | None, feedthrough: bool
) -> tuple[Series, Equations, dict[int, str]]:
    """The equations, with the lags that a dead time needs, and a sentence for each out of reach."""
    once = [j for j in range(series.outputs, len(series.mean)) if moves_once(series, j)]
    (lags, dead, touched), most = late_lags(series, once), highest_order(len(series.mean))
    orders = [n for n in ORDERS if order is None and n < series.order] + [series.order]
    reached = lags[(lags > 0) & (lags <= most)] if order is None else lags[:0]
    equations = None
    if len(reached):
        longer = sorted({min(int(lag) + n, most) for lag in reached for n in _AFTER_DELAY})
        # Logs that are too short for so many lags keep the plain order, and get the warning.
        with contextlib.suppress(InputError):
            wider = standardise(series.logs, labels, longer[-1], drift, series.by_phase)
            each = [orders + longer * bool(late) for late in touched]
            trial = fit_equations(wider, each, feedthrough=feedthrough)
            if wider.sampling.slow.any() or max(c.order for c in trial.choices) > series.order:
                series, equations = wider, trial
            else:
                lags = np.where(lags > most, lags, 0)
    cure = "Shift that column by the delay, or resample the log to fewer rows"
    if order is not None:
        cure = "Raise the order, or leave it to be chosen"
    missed = {
        series.outputs + j: f"{labels[series.outputs + j]} acts after a delay of about {lag} rows, "
        f"beyond the order of {series.order}, so the model misses its effect. {cure}"
        for j, lag in enumerate(lags.tolist())
        if dead[j] and lag > series.order
    }
    plain = [orders] * series.outputs
    return series, equations or fit_equations(series, plain, feedthrough=feedthrough), missed


def _noise(series: Series, equations: Equations, output: int, memory: float | None) -> Noise:
    floor = _floor(series, equations.precise[output])
    noise = fit_noise(equations.residuals[:, output], floor, memory)
    # A held channel has all its variance in the rows where it moves, and those set the threshold.
    return noise._replace(variance=noise.variance * int(series.sampling.hold[output]))


def _switches(series: Series, equations: Equations, variance: np.ndarray) -> Bool[np.ndarray, " p"]:
    """The outputs whose errors show in other outputs, as a pump's status does in its flow.

    A rounding error shows nowhere else, so the steps of such a column are real.
    """
    p = series.outputs
    weights = equations.weights[:, :-1].reshape(p, series.order + 1, -1)[:, :, :p]
    now, later = weights[:, 0], (weights[:, 1:] ** 2).sum(axis=1) * (1 - np.eye(p))
    alone, given_others = np.linalg.pinv(now) ** 2 @ variance, 1 / (1 / variance @ (now**2 + later))
    # Of a coarse sensor's error, rounding is at least this share.
    return given_others < alone / (12 * _DITHER**2)


def _with_rounding(noise: Noise, step: float) -> Noise:
    """A sensor that seldom moves looks exact, but each of its readings is still rounded."""
    if noise.sensor:
        return noise._replace(sensor=max(noise.sensor, step**2 / 12))
    return noise._replace(variance=max(noise.variance, step**2 / 12))


def _floor(series: Series, precise: bool) -> float:
    """The least variance of a noise.

    The filter must hold it beside a P0 that covers the log's range. An exact relation gets more,
    which costs little and lets a later log start much further away.
    """
    least = 1e3 * _epsilon()
    return max(least, min(PRECISE, least * series.span**2) if precise else PRECISE)


def _epsilon() -> float:
    """The precision that the model will run in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)
