"""Inputs that say which of their values were only held."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

_JOINS = (np.concatenate, np.stack, np.vstack, np.hstack, np.column_stack)


def _masks(x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    none = np.zeros(np.shape(x), bool)
    return (x.held, x._filled) if isinstance(x, HeldInputs) else (none, none)


def _marked(values: ArrayLike, held: ArrayLike, filled: ArrayLike) -> "HeldInputs":
    array = HeldInputs(values, held)
    array._filled = np.asarray(filled)
    return array


def _on_both(name: str) -> Callable[..., Any]:
    """The method of that name, applied to the values and to the masks alike."""

    def method(self: "HeldInputs", *args: Any, **options: Any) -> Any:
        values, *masks = (
            getattr(x, name)(*args, **options) for x in (np.asarray(self), *_masks(self))
        )
        return _marked(values, *masks) if isinstance(values, np.ndarray) else values

    return method


class HeldInputs(np.ndarray):
    """A NumPy array of inputs, with a mask `held` of the values that stand in for unknown ones.

    `read_log` gives one as `log.u` if it has filled a gap. A monitor then allows for what those
    inputs may really have been. The mask follows indexing, reshaping, joining and arithmetic;
    `np.asarray` and `jnp.asarray` drop it.
    """

    held: np.ndarray
    _filled: np.ndarray
    """Every value that the log lacked, even one that is trusted, for the doubt about long holds."""

    def __new__(cls, values: ArrayLike, held: ArrayLike) -> "HeldInputs":
        array, mask = np.asarray(values).view(cls), np.asarray(held)
        if mask.shape != array.shape or mask.dtype != bool:
            raise InputError(
                f"held must be True or False for each input, with shape {array.shape}, but is "
                f"{mask.dtype} with shape {mask.shape}"
            )
        array.held = array._filled = mask
        return array

    def __array_finalize__(self, source: np.ndarray | None) -> None:
        same = isinstance(source, HeldInputs) and source.held.shape == self.shape
        self.held, self._filled = map(
            np.array, _masks(source if same and source is not None else np.asarray(self))
        )

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, scalar: bool = False
    ) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if array.shape == self.shape and array.dtype.kind == "f" and not scalar:
            return array if array is self else _marked(array, *_masks(self))
        return np.asarray(array)[()] if scalar else np.asarray(array)

    def __array_function__(
        self,
        function: Callable[..., np.ndarray],
        types: Iterable[type],
        args: Iterable[Any],
        options: Mapping[str, Any],
    ) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        if function not in _JOINS:
            return super().__array_function__(function, types, args, options)
        parts, *rest = args
        masks = zip(*map(_masks, parts), strict=True)
        axis = {"axis": options["axis"]} if "axis" in options else {}
        values = function([np.asarray(x) for x in parts], *rest, **options)
        return _marked(values, *(function(list(x), *rest[:1], **axis) for x in masks))

    def __reduce__(self) -> tuple[Callable[..., "HeldInputs"], tuple[np.ndarray, ...]]:
        return _marked, (np.asarray(self), *_masks(self))

    __getitem__, reshape, squeeze = map(_on_both, ("__getitem__", "reshape", "squeeze"))
    transpose, swapaxes, take, repeat = map(_on_both, ("transpose", "swapaxes", "take", "repeat"))

    @property
    def T(self) -> "HeldInputs":  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.transpose()


def held_in(u: object) -> np.ndarray | None:
    return u.held if isinstance(u, HeldInputs) else None


def with_held(u: np.ndarray, held: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """`u` as it is, unless the log lacked some of it. Of that, `held` is what is not known."""
    return _marked(u, held, filled) if filled.any() else u


def as_logged(u: ArrayLike) -> np.ndarray:
    """The values, with NaN for those that only stand in."""
    return np.where(np.logical_or(*_masks(u)), np.nan, np.asarray(u, float))
