"""Inputs that say which of their values were only held."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._errors import InputError

_JOINS = (np.concatenate, np.stack, np.vstack, np.hstack, np.column_stack)


def _on_both(name: str) -> Callable[..., Any]:
    """The method of that name, applied to the values and to the mask alike."""

    def method(self: "HeldInputs", *args: Any, **options: Any) -> Any:
        values, held = (getattr(x, name)(*args, **options) for x in (np.asarray(self), self.held))
        return HeldInputs(values, held) if isinstance(values, np.ndarray) else values

    return method


class HeldInputs(np.ndarray):
    """A NumPy array of inputs, with a mask `held` of the values that stand in for unknown ones.

    `read_log` gives one as `log.u` if it has filled a gap. A monitor then allows for what those
    inputs may really have been. The mask follows indexing, reshaping, joining and arithmetic;
    `np.asarray` and `jnp.asarray` drop it.
    """

    held: np.ndarray

    def __new__(cls, values: Any, held: Any) -> "HeldInputs":
        array, mask = np.asarray(values).view(cls), np.asarray(held)
        if mask.shape != array.shape or mask.dtype != bool:
            raise InputError(
                f"held must be True or False for each input, with shape {array.shape}, but is "
                f"{mask.dtype} with shape {mask.shape}"
            )
        array.held = mask
        return array

    def __array_finalize__(self, source: Any) -> None:
        held = held_in(source)
        same = held is not None and held.shape == self.shape
        self.held = np.array(held) if same else np.zeros(self.shape, bool)

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if array.shape == self.shape and array.dtype.kind == "f" and not scalar:
            return array if array is self else HeldInputs(array, self.held)
        return np.asarray(array)[()] if scalar else np.asarray(array)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if function not in _JOINS:
            return super().__array_function__(function, types, args, options)
        parts, *rest = args
        masks = [
            x.held if isinstance(x, HeldInputs) else np.zeros(np.shape(x), bool) for x in parts
        ]
        axis = {"axis": options["axis"]} if "axis" in options else {}
        values = function([np.asarray(x) for x in parts], *rest, **options)
        return HeldInputs(values, function(masks, *rest[:1], **axis))

    def __reduce__(self) -> Any:
        return HeldInputs, (np.asarray(self), self.held)

    __getitem__, reshape, squeeze = map(_on_both, ("__getitem__", "reshape", "squeeze"))
    transpose, swapaxes, take, repeat = map(_on_both, ("transpose", "swapaxes", "take", "repeat"))

    @property
    def T(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.transpose()


def held_in(u: Any) -> np.ndarray | None:
    return u.held if isinstance(u, HeldInputs) else None


def with_held(u: Any, held: np.ndarray) -> Any:
    """`u` as it is, unless some of it was held."""
    return HeldInputs(u, held) if u is not None and held.any() else u
