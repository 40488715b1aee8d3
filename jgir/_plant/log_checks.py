"""Arrays that may vary by row: a model's own numbers, and a log's outputs, inputs and times."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_finite, as_floats, as_matrix, by_label, glance
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.types import Matrix, Tree, Values
from .precision import warn_of_offset
from .sample import Logs

if TYPE_CHECKING:
    from .model import AbstractModel

AnyModel = TypeVar("AnyModel", bound="AbstractModel")
NO_INPUTS = "since the model has no inputs: neither B nor D, nor a function that reads u"


def as_directions(name: str, value: object, rows: int | str, columns: int | str) -> Matrix | None:
    """Where a signal enters the states or the sensors, or None if it does not."""
    return None if value is None else jnp.asarray(as_matrix(name, value, rows, columns))


def one_or_each(
    name: str, value: object, shape: tuple[int | str, ...], note: str = "", least: float = 0
) -> Array:
    """One finite number or an array of this shape. None of it may be below `least`."""
    array, note = as_floats(name, value), note + ", or be a single number" * bool(shape)
    as_finite(name, array, shape if array.ndim else (), note)
    if not is_traced(array) and (lowest := np.asarray(array).min(initial=least)) < least:
        raise InputError(f"{name} must be {least} or more, but holds {lowest:g}")
    return array


def common_length(matrices: Mapping[str, Values], rows: int | None = None) -> int | None:
    """The number of rows that the varying matrices cover, which must be `rows` if that is given."""
    source = "the log has"
    for name, matrix in matrices.items():
        if matrix.ndim == 3:
            if rows is None:
                rows, source = len(matrix), f"{name} over"
            if len(matrix) != rows:
                raise InputError(
                    f"{name} varies over {len(matrix)} rows, but {source} {rows}; "
                    "a 3-D matrix needs one entry per row, time first"
                )
    return rows


def by_row(function: Callable[..., Tree], *matrices: Array | None) -> Tree:
    """`function` of these matrices, which varies with the row only if one of them does."""
    axes = [0 if M is not None and M.ndim == 3 else None for M in matrices]
    return (jax.vmap(function, axes) if 0 in axes else function)(*matrices)


def block(*rows: list[Values]) -> Matrix:
    """A block matrix, which varies with the row if a part does. NumPy compiles nothing."""
    xp: Any = jnp if is_traced(rows) else np
    time = np.broadcast_shapes(*(M.shape[:-2] for row in rows for M in row))
    return xp.block([[xp.broadcast_to(M, time + M.shape[-2:]) for M in row] for row in rows])


def as_log(
    model: "AbstractModel",
    y: object,
    u: object,
    dt: object = None,
    leading: tuple[str, ...] = ("T",),
    suffix: str = "",
) -> Logs:
    """A log checked against the model. `leading` names the axes before the channels."""
    # A plant of the user's own, from a `Pipeline`, may have no names and no count of inputs.
    inputs = getattr(for_inputs(model, u), "inputs", 0)
    y = by_label("y" + suffix, y, getattr(model, "output_names", None))
    y = as_finite("y" + suffix, y, (*leading, model.outputs), ", one column per output", True)
    if leading and hasattr(model, "_warn_of_degrees"):
        warn_of_offset(model, y)
        model._warn_of_degrees(y)
    steps, shape = as_dt(model, dt, y.shape[:-1]), (*y.shape[:-1], inputs)
    if not inputs:
        if u is not None and as_floats("u" + suffix, u).size:
            raise InputError(f"u{suffix} must be None, {NO_INPUTS}")
        return Logs(y, None, steps)
    if u is None:
        raise InputError(f"u{suffix} must have shape {shape}, since the model has inputs")
    u = by_label("u" + suffix, u, getattr(model, "input_names", None))
    return Logs(y, as_finite("u" + suffix, u, shape, ", one column per input"), steps)


def for_inputs(model: AnyModel, u: object) -> AnyModel:
    """The model for these inputs: functions need not read them all."""
    if u is None or getattr(model, "_counted", True):
        return model
    shape = as_floats("u", u).shape
    return model._for_inputs(shape[-1]) if shape else model


def as_dt(model: "AbstractModel", dt: object, shape: tuple[int, ...]) -> Values | None:
    """The time after each row, or None for a model in discrete time."""
    if not getattr(model, "continuous", False):
        if dt is not None:
            raise InputError(
                "dt must be None, since the model is in discrete time. For uneven rows use "
                "NonlinearModel(..., continuous=True), or discretize(..., period=dt)"
            )
        return None
    dt = getattr(model, "period", None) if dt is None else dt
    if dt is None:
        raise InputError(
            "the model is in continuous time, so give dt, the time from each row to the next, or "
            "give the model a period"
        )
    return as_times("dt", dt, shape)


def as_times(name: str, value: object, shape: tuple[int, ...]) -> Values:
    """Lengths of time, of this shape or of its last axes."""
    array = as_floats(name, value)
    one_or_each(name, array, shape[-array.ndim :], ", one for each row" * bool(shape))
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def is_complete(y: Values) -> bool:
    """Whether it is known that no value is missing."""
    return not is_traced(y) and not glance(_any_gap, y)


def have_same_gaps(ys: Values) -> bool | None:
    """Whether all runs miss the same values, or None if that cannot be known yet."""
    return None if is_traced(ys) else is_complete(ys) or bool(glance(have_one_pattern, ys))


def _any_gap(xp: ModuleType, y: Values) -> Values:
    return xp.isnan(y).any()


def have_one_pattern(xp: ModuleType, ys: Values) -> Values:
    """`have_same_gaps` as an array of `xp`, which is NumPy or JAX's."""
    return (xp.isnan(ys).sum(axis=0, dtype=np.int32) % len(ys) == 0).all()
