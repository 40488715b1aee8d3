"""The error for a filter that has failed: its row, its cause and the cure."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.devices import launch
from .._core.errors import FilterError
from .._core.hooks import is_eager, is_traced
from .._core.results import Status
from .._plant.model import Model
from .._plant.nonlinear import NonlinearModel
from .._plant.precision import cure, prior_trouble
from .._plant.sample import Logs
from .filters import (
    alpha_of,
    is_adaptive,
)
from .limits import channels_seen, largest_alpha_on, largest_alphas
from .pipeline import Pipeline, users_part
from .unknown_inputs import has_unknown_inputs

_CAUSES = {
    Status.UNDEFINED: "the recursion is undefined, since P^-1 - alpha L'SL + C'R^-1 C is not "
    "positive definite.",
    Status.UNSTABLE: "it is unstable, since the products of A (I - K C) keep growing.",
    Status.SINGULAR: "the innovation's covariance C P C' + R is singular.",
    Status.NOT_FINITE: "a number is not finite.",
    Status.EXHAUSTED: "the time-varying matrices end before this row. Pass the row's own.",
    Status.H_NOT_FINITE: "h or R, or a derivative of h, is NaN or infinite at the estimate, or R "
    "has a negative variance.",
    Status.F_NOT_FINITE: "f or Q, or a derivative of f, is NaN or infinite at the estimate, or Q "
    "has a negative variance.",
    Status.NOT_INTEGRATED: "the solver did not reach the next row.",
    Status.BAD_STATISTIC: "it gave NaN, or as a score inf or a negative number. If a score "
    "divides by E, mind that E is 0 until a sensor has seen the fault.",
}
_DIVERGED = "The estimate may have diverged: check x0, P0 and the model, or raise Q."


def raise_on_failure(
    status: Status, pipeline: Callable[[], Pipeline], log: Logs | None = None
) -> None:
    """Raise `FilterError` if `status` is known and holds a failure.

    `log` is the log, or the runs, which the largest working alpha must survive.
    """
    if is_traced(status) or not np.asarray(status.cause).any():
        return
    run = tuple(int(i) for i in np.argwhere(np.atleast_1d(status.cause))[0])[: np.ndim(status.row)]
    cause, row = int(np.asarray(status.cause)[run]), int(np.asarray(status.row)[run])
    place = f"row {row}" + (f" of run {run[0]}" if run else "")
    known = (None, None) if log is None or is_traced(log) else log
    log, failed = Logs(*jax.tree.map(lambda x: np.asarray(x)[run], known)), pipeline()
    advice, largest, plant = "", None, failed.plant
    if cause == Status.NOT_INTEGRATED and isinstance(plant, NonlinearModel):
        advice = f"{_estimate(failed, log, row, cause)} {plant._integrator.advice()}"
    elif cause in (Status.H_NOT_FINITE, Status.F_NOT_FINITE):
        advice = f"{_estimate(failed, log, row, cause)} {_DIVERGED}"
    elif cause == Status.SINGULAR:
        otherwise = cure(plant.x0.dtype, "Give R a positive variance for each output")
        advice = f" {prior_trouble(plant, 1e-2) or otherwise}"
    elif cause == Status.NOT_FINITE:
        advice = _absurd_value(row, plant.x0.dtype, y=log.y, u=log.u)
    elif cause in (Status.UNDEFINED, Status.UNSTABLE) and is_eager(failed):
        advice, largest = _working_alpha(failed, log, row)
    culprit = users_part(failed.test) if cause == Status.BAD_STATISTIC else "the filter"
    raise FilterError(f"{culprit} failed at {place}: {_CAUSES[cause]}{advice}", row, largest)


def _absurd_value(row: int, dtype: np.dtype, **logs: np.ndarray | None) -> str:
    for name, log in logs.items():
        sizes = np.zeros(1) if log is None else np.nan_to_num(np.abs(log[: row + 1]))
        if log is not None and sizes.max() > np.finfo(dtype).max ** 0.4:
            index = [int(i) for i in np.unravel_index(sizes.argmax(), sizes.shape)]
            return (
                f" {name}{index} is {log[tuple(index)]:.3g}, which overflows. If that is a glitch, "
                "replace it, or use a Monitor, which leaves such values out."
            )
    return " An input was inf or NaN, or a value overflowed."


def _estimate(pipeline: Pipeline, log: Logs, row: int, cause: int) -> str:
    """Where the plant's function was evaluated, if the log is at hand."""
    if log.y is None or not is_eager(pipeline):
        return ""
    predicted, filtered = launch(_states, pipeline, log)
    x = np.asarray(predicted if cause == Status.H_NOT_FINITE else filtered)[row]
    named = {"x": x} if log.u is None else {"x": x, "u": log.u[row]}
    shown = (f"{name} = {np.array2string(x, 200, 4, separator=', ')}" for name, x in named.items())
    return f" There, {' and '.join(shown)}."


@eqx.filter_jit
def _states(pipeline: Pipeline, log: Logs) -> tuple[Array, Array]:
    after, filtered = pipeline.run(log.sample(), lambda state, new, _: (state.x, new.x))[1]
    return jnp.concatenate([pipeline.init().x[None], after[:-1]]), filtered


def _working_alpha(pipeline: Pipeline, log: Logs, row: int) -> tuple[str, float | None]:
    alpha, seen = float(alpha_of(pipeline.filter)), channels_seen(pipeline, None, log.y)
    largest, ends = alpha, np.array([alpha * 1e-20, alpha])
    if not isinstance(pipeline.plant, Model):
        if alpha > 0 and log.y is not None:
            largest = float(launch(largest_alpha_on, pipeline, log, ends))
        if largest == 0:
            return f" {_DIVERGED}", None
    elif alpha > 0 and not is_adaptive(pipeline.filter):
        stability = np.array([1])
        largest = float(launch(largest_alphas, pipeline, seen, ends, stability)[0])
    if largest == 0:
        advice = "Check that the sensors see every unstable mode of A, and that Q excites it."
        if has_unknown_inputs(pipeline.matrices):
            advice += (
                " An unknown input uses up a sensor, and its unstable zeros count as such modes: "
                "add a sensor, or bound the input with add_disturbance."
            )
        return f" {prior_trouble(pipeline.plant) or advice}", None
    if largest >= alpha:
        # A stream's own gaps or matrices did it, and they are not kept.
        return f" Lower alpha from {alpha:g}, or set bridge_gaps if values are missing.", None
    unit = 10.0 ** (math.floor(math.log10(largest)) - 3)
    largest = float(f"{math.floor(largest / unit) * unit:.4g}")
    advice = f" alpha is {alpha:g}; the largest alpha that works is {largest:g}."
    if "alpha" in pipeline.matrices:
        advice = f" alpha peaks at {alpha:g}; scaled as a whole, it works up to {largest:g}."
    if row == 0:
        advice += " A smaller P0 would allow more."
    elif not seen[: row + 1].all():
        advice += " Missing values lower this limit: set bridge_gaps to lift that."
    return advice, largest
