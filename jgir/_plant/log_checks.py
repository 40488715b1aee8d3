"""Check arrays: a log's outputs, inputs and times against a model, and a model's own numbers."""

from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_floats, check_finite, check_shape, glance, is_traced
from .._core.errors import InputError
from .._core.precision import warn_of_offset
from .._core.tables import by_label
from .._core.types import Values
from .model import AbstractModel, Model
from .sample import Logs

AnyModel = TypeVar("AnyModel", bound=AbstractModel)


def as_finite(
    name: str, value: object, shape: tuple[int | str, ...], note: str = "", missing: bool = False
) -> Array:
    """A floating array of this shape, with no inf, and with NaN only if it may mean `missing`."""
    array = as_floats(name, value)
    check_shape(name, array, shape, note)
    check_finite(name, array, missing=missing)
    return array


def one_or_each(
    name: str,
    value: object,
    shape: tuple[int | str, ...],
    note: str = "",
    within: tuple[float, float] = (0, np.inf),
) -> Array:
    """One finite number or an array of this shape, within the bounds."""
    array, (least, most) = as_floats(name, value), within
    as_finite(
        name, array, shape if array.ndim else (), note + ", or be a single number" * bool(shape)
    )
    values = np.asarray([] if is_traced(array) else array)
    if (outside := values[(values < least) | (values > most)]).size:
        expected = f"{least} or more" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be {expected}, but holds {outside[0]:g}")
    return array


def as_log(
    model: AbstractModel,
    y: object,
    u: object,
    dt: object = None,
    leading: tuple[str, ...] = ("T",),
    suffix: str = "",
) -> Logs:
    """A log checked against the model. `leading` names the axes before the channels."""
    model, linear = for_inputs(model, u), isinstance(model, Model)
    # A plant of the user's own, from a `Pipeline`, may have no names and no count of inputs.
    inputs = getattr(model, "inputs", 0)
    source = ", one column per row of C" if linear else ", one column per entry of h"
    y = by_label("y" + suffix, y, getattr(model, "output_names", None))
    outputs = as_finite("y" + suffix, y, (*leading, model.outputs), source, missing=True)
    if leading and isinstance(model, AbstractModel):
        warn_of_offset(model, outputs)
        model._warn_of_degrees(outputs)
    steps, shape = as_dt(model, dt, outputs.shape[:-1]), (*outputs.shape[:-1], inputs)
    if not inputs:
        if u is not None and as_floats("u" + suffix, u).size:
            raise InputError(f"u{suffix} must be None, since the model has {no_inputs(model)}")
        return Logs(outputs, None, steps)
    if u is None:
        raise InputError(f"u{suffix} must have shape {shape}, since the model has inputs")
    u = by_label("u" + suffix, u, getattr(model, "input_names", None))
    source = ", one column per column of B and D" * linear
    return Logs(outputs, as_finite("u" + suffix, u, shape, source), steps)


def no_inputs(model: AbstractModel) -> str:
    return "neither B nor D" if isinstance(model, Model) else "no inputs"


def for_inputs(model: AnyModel, u: object) -> AnyModel:
    """The model for these inputs: functions need not read them all."""
    if isinstance(model, Model) or u is None or getattr(model, "input_names", True):
        return model
    shape = as_floats("u", u).shape
    return model._for_inputs(shape[-1]) if shape else model


def as_dt(model: AbstractModel, dt: object, shape: tuple[int, ...]) -> Values | None:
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
