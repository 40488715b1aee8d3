"""The three limits on alpha, and the error for a filter that has failed."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import as_count, as_floats, check_kind, check_shape, is_traced
from .._errors import FilterError, InputError
from .._model import Model
from .._runtime import is_eager, one_kernel
from .._types import Numbers, Row
from .kinds import AbstractFilter, HInfinity, Kalman, alpha_of, linear_part
from .recursion import Spread, advance_spread, start_spread
from .schedule import Schedule
from .status import Status

SETTLED_ROWS = 1000
"""The horizon for a constant model when the caller gives none."""


class AlphaLimits(eqx.Module):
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

    The horizon is that of `y`, whose missing values count, or else `rows`, the length of the
    varying matrices, or 1,000 rows for a constant model. The limits have no gradient.
    """
    check_kind("model", model, Model, "Model(...)")
    linear = None if filter is None else linear_part(filter)
    if linear is None or isinstance(linear, Kalman):
        linear = HInfinity(0.0)
    check_kind("filter", linear, HInfinity, "HInfinity(alpha, S, L)")
    schedule = Schedule(model, linear)
    return _limits(schedule, channels_seen(schedule, rows, y), is_eager())


def channels_seen(schedule: Schedule, rows: int | None, y: Numbers | None) -> Bool[Array, "T p"]:
    """The pattern of `y`, or complete rows over the default horizon."""
    outputs = schedule.model.outputs
    if y is None:
        length = schedule.length(None if rows is None else as_count("rows", rows, least=1))
        return jnp.ones((length or SETTLED_ROWS, outputs), bool)
    if rows is not None:
        raise InputError("give rows or y, not both")
    log = as_floats("y", y)
    check_shape("y", log, ("T", outputs))
    return ~jnp.isnan(log)


def _conditions(schedule: Schedule, seen: Array, alpha: Array) -> Bool[Array, " 3"]:
    filter = eqx.tree_at(lambda f: f.alpha, linear_part(schedule.filter), alpha)
    schedule = eqx.tree_at(lambda s: s.filter, schedule, filter)

    def step(carry: tuple[Spread, Array], row: Row, seen: Array) -> tuple[Any, None]:
        spread, taken = advance_spread(filter, carry[0], row, seen)
        return (spread, carry[1] & taken.defined), None

    start = (start_spread(schedule.model, filter), jnp.asarray(True))
    (spread, defined), _ = schedule.scan(step, start, seen, len(seen))
    status = schedule.finish(spread)
    return jnp.stack([status.bound_holds & defined, status.ok, defined])


def _bisect(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The largest value, on a log scale, at which `holds`; `low` if there is none."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        good = holds(middle)
        return jnp.where(good, middle, ends[0]), jnp.where(good, ends[1], middle)

    return lax.fori_loop(0, steps, halve, (low, high))[0]


@eqx.filter_jit
def _limits(schedule: Schedule, seen: Array, eager: bool) -> AlphaLimits:
    schedule = lax.stop_gradient(schedule)
    low, high = (jnp.asarray(end, schedule.dtype) for end in (1e-30, 1e30))

    def search(schedule: Schedule, seen: Array) -> Array:
        def limit(which: Array) -> Array:
            return _bisect(lambda alpha: _conditions(schedule, seen, alpha)[which], low, high, 28)

        return lax.map(limit, jnp.arange(3))

    found = one_kernel(search, eager and schedule.elementwise)(schedule, seen)
    return AlphaLimits(*jnp.where(found <= low, 0, jnp.where(found > high / 2, jnp.inf, found)))


@eqx.filter_jit
def _largest_alpha(schedule: Schedule, seen: Array) -> Array:
    alpha = jnp.asarray(alpha_of(schedule.filter))
    found = _bisect(lambda a: _conditions(schedule, seen, a)[1], alpha * 1e-20, alpha, 22)
    return jnp.where(found > alpha * 1e-20, found, 0)


_CAUSES = {
    Status.UNDEFINED: "the recursion is undefined, since P^-1 - alpha L'SL + C'R^-1 C is not "
    "positive definite",
    Status.UNSTABLE: "it is unstable, since the products of A (I - K C) keep growing",
    Status.SINGULAR: "the innovation's covariance C P C' + R is singular. In float32, turn "
    'on float64 with jax.config.update("jax_enable_x64", True). Otherwise give R a positive '
    "variance for each output",
    Status.NOT_FINITE: "a number is not finite. An input was inf or NaN, or a value overflowed",
    Status.EXHAUSTED: "the time-varying matrices end before this row. Pass the row's own",
}


def raise_on_failure(status: Status, schedule: Callable[[], Schedule], y: Any = None) -> None:
    """Raise `FilterError` if `status` is known and holds a failure.

    `y` is the log, or the runs, whose missing values the largest working alpha must survive.
    """
    if is_traced(status) or not np.asarray(status.cause).any():
        return
    run = tuple(int(i) for i in np.argwhere(np.atleast_1d(status.cause))[0])[: np.ndim(status.row)]
    cause, row = int(np.asarray(status.cause)[run]), int(np.asarray(status.row)[run])
    place = f"row {row}" + (f" of run {run[0]}" if run else "")
    message, largest = f"the filter failed at {place}: {_CAUSES[cause]}.", None
    if cause in (Status.UNDEFINED, Status.UNSTABLE):
        advice, largest = _advice(schedule(), None if y is None else y[run], row)
        message += advice
    raise FilterError(message, row, largest)


def _advice(schedule: Schedule, y: Any, row: int) -> tuple[str, float | None]:
    if is_traced(schedule, y) or not is_eager():
        return "", None
    alpha = float(alpha_of(schedule.filter))
    seen = channels_seen(schedule, None, y)
    largest = float(_largest_alpha(schedule, seen)) if alpha > 0 else 0.0
    if largest == 0:
        return " Check that the sensors see every unstable mode of A, and that Q excites it.", None
    if largest > alpha * (1 - 1e-4):
        # A stream's own gaps or matrices did it, and they are not kept.
        return f" Lower alpha from {alpha:g}, or set bridge_gaps if values are missing.", None
    unit = 10.0 ** (math.floor(math.log10(largest)) - 3)
    largest = float(f"{math.floor(largest / unit) * unit:.4g}")
    advice = f" alpha is {alpha:g}; the largest alpha that works is {largest:g}."
    if row == 0:
        advice += " A smaller P0 would allow more."
    elif not seen[: row + 1].all():
        advice += " Missing values lower this limit: set bridge_gaps to lift that."
    return advice, largest
