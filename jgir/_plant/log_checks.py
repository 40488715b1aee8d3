"""Check a log's outputs, inputs and times against a model."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from .._core.checks import as_floats, check_finite, check_shape, is_traced
from .._core.errors import InputError
from .._core.precision import warn_of_offset
from .._core.tables import by_label
from .model import AbstractModel, Model
from .sample import Logs

AnyModel = TypeVar("AnyModel", bound=AbstractModel)


def as_log(
    model: AbstractModel,
    y: Any,
    u: Any,
    dt: Any = None,
    leading: tuple[str, ...] = ("T",),
    suffix: str = "",
) -> Logs:
    """A log checked against the model. `leading` names the axes before the channels."""
    model, linear = for_inputs(model, u), isinstance(model, Model)
    source = ", one column per row of C" if linear else ", one column per entry of h"
    y = as_floats("y" + suffix, by_label("y" + suffix, y, model.output_names))
    check_shape("y" + suffix, y, (*leading, model.outputs), source)
    check_finite("y" + suffix, y, missing=True)
    if leading:
        warn_of_offset(model, y)
    dt = as_dt(model, dt, y.shape[:-1])
    if not model.inputs:
        if u is not None and np.size(u):
            raise InputError(f"u{suffix} must be None, since the model has {no_inputs(model)}")
        return Logs(y, None, dt)
    shape = (*y.shape[:-1], model.inputs)
    if u is None:
        raise InputError(f"u{suffix} must have shape {shape}, since the model has inputs")
    u = as_floats("u" + suffix, by_label("u" + suffix, u, model.input_names))
    check_shape("u" + suffix, u, shape, ", one column per column of B and D" * linear)
    check_finite("u" + suffix, u)
    return Logs(y, u, dt)


def no_inputs(model: AbstractModel) -> str:
    return "neither B nor D" if isinstance(model, Model) else "no inputs"


def for_inputs(model: AnyModel, u: Any) -> AnyModel:
    """The model for these inputs: functions need not read them all."""
    if isinstance(model, Model) or u is None or model.input_names:
        return model
    shape = as_floats("u", u).shape
    return model._for_inputs(shape[-1]) if shape else model


def as_dt(model: AbstractModel, dt: Any, shape: tuple[int, ...]) -> Any:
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


def as_times(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Lengths of time, of this shape or of its last axes."""
    array = as_floats(name, value)
    if array.ndim:
        wanted = shape[-array.ndim :] if shape else ()
        check_shape(name, array, wanted, ", one for each row, or be a number" * bool(shape))
    check_finite(name, array)
    if not is_traced(array) and (np.asarray(array) < 0).any():
        raise InputError(f"{name} must be 0 or more, but holds {np.min(np.asarray(array)):g}")
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def is_complete(y: Any) -> bool:
    """Whether it is known that no value is missing."""
    return not is_traced(y) and not np.isnan(np.asarray(y)).any()


def have_same_gaps(ys: Any) -> bool | None:
    """Whether all runs miss the same values, or None if that cannot be known yet."""
    if is_traced(ys):
        return None
    missing = np.isnan(np.asarray(ys))
    return bool(not missing.any() or (missing == missing[:1]).all())
