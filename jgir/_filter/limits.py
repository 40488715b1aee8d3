"""The three limits on alpha, and the error for a filter that has failed: row, cause and cure."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.checks import as_count, as_floats, check_kind, check_shape, cure, prior_trouble
from .._core.devices import Execution, launch
from .._core.errors import FilterError, InputError
from .._core.hooks import is_eager, is_traced, one_kernel
from .._core.linalg import last_true
from .._core.results import Result, Status
from .._core.types import Numbers, Row, Values
from .._plant.model import Model, check_linear
from .._plant.nonlinear import NonlinearModel
from .._plant.sample import Logs
from .covariance import Covariance, advance_covariance, late_growth
from .filters import (
    AbstractFilter,
    HInfinity,
    Kalman,
    alpha_of,
    is_adaptive,
    linear_part,
    with_peak,
)
from .pipeline import Pipeline, can_fuse, users_part
from .unknown_inputs import has_unknown_inputs

WIDEST = np.array([1e-30, 1e30])
"""The ends between which a limit is sought."""
SETTLED_ROWS = 1000
"""The horizon for a constant model when the caller gives none."""
_Judged = tuple[Covariance, Bool[Array, ""]]
"""The state, and whether every update so far was defined."""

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


class AlphaLimits(Result):
    """The largest alpha for which each condition holds at every row; inf if there is no limit.

    bound:    `P^-1 - alpha L'SL > 0`. Past it the filter runs, without its guarantee.
    stable:   the products of `A (I - K C)` do not keep growing. Past it the filter fails.
    defined:  `P^-1 - alpha L'SL + C'R^-1 C > 0`. Past it the filter fails.
    """

    bound: Float[Array, ""]
    stable: Float[Array, ""]
    defined: Float[Array, ""]


def alpha_limits(
    model: Model,
    filter: AbstractFilter | None = None,
    *,
    rows: int | None = None,
    y: Numbers | None = None,
) -> AlphaLimits:
    """Find alpha's limits for a model, with the S and L of `filter`, whose own alpha is ignored.

    If that alpha varies by row, its shape is kept, and the limits are those of its peak.
    The horizon is that of `y`, whose missing values count, or else `rows`, the length of the
    varying matrices, or 1,000 rows for a constant model. The limits have no gradient.
    """
    check_linear(model)
    linear = None if filter is None else linear_part(filter)
    if linear is None or isinstance(linear, Kalman):
        linear = HInfinity(0.0)
    check_kind("filter", linear, HInfinity, "HInfinity(alpha, S, L)")
    pipeline = Pipeline(model, linear)
    return launch(_limits, pipeline, channels_seen(pipeline, rows, y)[None])


def channels_seen(pipeline: Pipeline, rows: int | None, y: Numbers | None) -> Values:
    """The pattern of `y`, or complete rows over the default horizon."""
    outputs = pipeline.plant.outputs
    if y is None:
        length = pipeline.length(None if rows is None else as_count("rows", rows, least=1))
        return np.ones((length or SETTLED_ROWS, outputs), bool)
    if rows is not None:
        raise InputError("give rows or y, not both")
    log = as_floats("y", y)
    check_shape("y", log, ("T", outputs))
    return ~(jnp if is_traced(log) else np).isnan(log)


def with_alpha(pipeline: Pipeline, alpha: ArrayLike) -> Pipeline:
    """The pipeline of the linear filter, with this alpha, or this peak of a varying one."""
    linear = with_peak(linear_part(pipeline.filter), alpha)
    if "alpha" in pipeline.matrices:
        pipeline = eqx.tree_at(lambda x: x.matrices["alpha"], pipeline, linear.alpha[:, None, None])
    return eqx.tree_at(lambda x: x.filter, pipeline, linear)


def judge(
    pipeline: Pipeline, seen: Bool[Array, "patterns T p"], growth: bool, fused: bool
) -> tuple[Bool[Array, " 3"], Array | None]:
    """Which conditions of `AlphaLimits` hold on all patterns; and their `late_growth` if asked."""

    def step(carry: _Judged, row: Row, seen: Array) -> tuple[_Judged, Array | None]:
        state, gains = advance_covariance(pipeline.filter, carry[0], row, seen)
        return (state, carry[1] & gains.defined), gains.F if growth else None

    def one(seen: Array) -> tuple[Array, Array | None]:
        start = (pipeline._start_filter()[0], jnp.asarray(True))
        (state, defined), F = pipeline.scan(step, start, seen, len(seen))
        status = pipeline._final_status(state)
        periods = [len(M) for x in pipeline.periodic if (M := pipeline.matrices[x]).ndim == 3]
        holds = jnp.stack([status.bound_holds & defined, status.ok, defined])
        return holds, late_growth(F, periods) if F is not None else None

    holds, rates = one_kernel(lambda seen: lax.map(one, seen), fused)(seen)
    return holds.all(axis=0), rates


def _last_working(
    works: Callable[[Pipeline], Array], pipeline: Pipeline, ends: Array, tolerance: float = 1e-6
) -> Array:
    """The largest alpha between `ends` that works. It is 0 if none does, and inf if all do."""
    fixed, (low, high) = lax.stop_gradient(pipeline), jnp.log(ends.astype(pipeline.dtype))
    below, above = last_true(lambda x: works(with_alpha(fixed, jnp.exp(x))), low, high, tolerance)
    return jnp.where(below == low, 0, jnp.where(above == high, jnp.inf, jnp.exp(below)))


@eqx.filter_jit
def _limits(pipeline: Pipeline, seen: Array, execution: Execution) -> AlphaLimits:
    def limit(condition: Array) -> Array:
        fused, ends = can_fuse(pipeline, execution), jnp.asarray(WIDEST)
        return _last_working(lambda x: judge(x, seen, False, fused)[0][condition], pipeline, ends)

    return AlphaLimits(*lax.map(limit, jnp.arange(3)))


@eqx.filter_jit
def largest_alpha(
    pipeline: Pipeline,
    seen: Array,
    ends: Array,
    bound: bool,
    growth: Array | None,
    execution: Execution,
) -> Array:
    """The limit of stability, with no more `growth`, and of the H-infinity bound too if `bound`."""

    def works(pipeline: Pipeline) -> Array:
        holds, rates = judge(pipeline, seen, growth is not None, can_fuse(pipeline, execution))
        slow = growth is None or rates is None or (rates <= growth).all()
        return (holds if bound else holds[1:]).all() & slow

    return _last_working(works, pipeline, ends)


@eqx.filter_jit
def largest_alpha_on(pipeline: Pipeline, log: Logs, ends: Array) -> Array:
    """The limit of stability on one log, for a plant whose matrices depend on the estimate."""
    alone = Pipeline(pipeline.plant, pipeline.filter)
    return _last_working(lambda x: x.run(log.sample())[0].status.ok, alone, ends, 1e-3)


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
        largest = float(launch(largest_alpha, pipeline, seen[None], ends, False, None))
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
