"""Turn arguments into arrays, or say what is wrong with them.

Shapes are checked always. Values are checked when they are known, which is outside `jit`, `vmap`
and `grad`; inside, a bad value surfaces in the result's status.

Tables with labels or with their own notion of "missing" are read without losing either. jgir
depends on neither pandas nor polars here, so it knows them by what they offer.
"""

import numbers
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .devices import launch
from .errors import InputError
from .held import HeldInputs
from .hooks import is_eager, is_traced
from .types import Values

_FEW = 2**14
_NOT_REAL = "cUSMm"
"""NumPy's kinds of complex numbers, text and times."""


def as_floats(name: str, value: Any) -> Any:
    """A floating array. It stays NumPy if it can, so that checks see the caller's precision."""
    if hasattr(value, "y") and hasattr(value, "u") and not hasattr(value, "__array__"):
        raise InputError(f"{name} must be an array: pass this {type(value).__name__}'s .y and .u")
    try:
        # Under `jit`, comparing even a known JAX array gives a tracer, so that becomes NumPy.
        if isinstance(value, Tracer) or (isinstance(value, jax.Array) and is_eager()):
            array = value
        elif isinstance(value, list | tuple) and is_traced(value):
            array = jnp.asarray(value)
        else:
            array = _with_nan(value)
        if value is None or array.dtype.kind in _NOT_REAL:
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _with_nan(value: Any) -> np.ndarray:
    """An array with NaN for whatever is masked or marked as missing, at any depth."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind not in _NOT_REAL:
        return np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        parts = [_with_nan(part) for part in value]
        return np.stack(parts) if any(isinstance(x, HeldInputs) for x in parts) else np.array(parts)
    array = value if isinstance(value, HeldInputs) else np.asarray(value)
    if array.dtype == object and (pandas := sys.modules.get("pandas")):
        return np.where(pandas.isna(array), np.nan, array)
    return array


def labels_of(table: Any, *, row: bool = False) -> tuple[str, ...] | None:
    """The names of a DataFrame's columns, or with `row` those of a Series' entries."""
    labels = getattr(table, "columns", None)
    if labels is None and row and hasattr(table, "iloc"):
        labels = table.index
    if labels is None or not all(isinstance(label, str) for label in labels):
        return None
    return tuple(labels) if len(set(labels)) == len(labels) else None


def inputs_of(y: Any, u: Any, outputs: Sequence[str] | None, inputs: Sequence[str] | None) -> Any:
    """`u`, or with none the table `y`, which must then have every output and input by name."""
    if u is not None or not inputs or (labels := labels_of(y, row=True)) is None:
        return u
    if absent := [name for name in (*(outputs or ()), *inputs) if name not in labels]:
        raise InputError(f"y has no columns {absent}. Add or rename them, or pass the inputs as u")
    return y


def by_label(name: str, table: Any, wanted: Sequence[str] | None) -> Any:
    """The columns called `wanted`, in that order, of a table or of each in a list of tables.

    A table with other labels, or none, is taken by position, unless its labels contradict that.
    """
    if wanted is None:
        return table
    if isinstance(table, list | tuple) and table and not np.isscalar(table[0]):
        return [by_label(name, part, wanted) for part in table]
    labels = labels_of(table, row=True)
    if labels is None:
        return table
    if set(wanted) <= set(labels):
        return table[list(wanted)]  # pyright: ignore[reportCallIssue, reportArgumentType]
    if any(label in wanted and wanted.index(label) != i for i, label in enumerate(labels)):
        absent = [label for label in wanted if label not in labels]
        raise InputError(
            f"{name} has the columns {list(labels)}, but {list(wanted)} are expected. Add or "
            f"rename {absent}, or pass a plain array in the expected order"
        )
    return table


def glance(function: Callable[[ModuleType, Any], Any], array: Values) -> np.ndarray:
    """A few numbers about a known array, as `function(numpy or jax.numpy, array)`.

    Runs that are on a device stay there. Anything smaller is quicker to fetch than to compile for.
    """
    if isinstance(array, jax.Array) and array.ndim > 2 and array.size > _FEW and is_eager():
        return np.asarray(launch(_on_device, function, array))
    return function(np, np.asarray(array))


@eqx.filter_jit
def _on_device(function: Callable[[ModuleType, Array], Array], array: Array) -> Array:
    return function(jnp, array)


def _any_inf(xp: ModuleType, array: Values) -> Values:
    return xp.isinf(array).any()


def _any_not_finite(xp: ModuleType, array: Values) -> Values:
    return ~xp.isfinite(array).all()


def check_finite(name: str, array: Values, *, missing: bool = False) -> None:
    """Refuse inf, and NaN too unless it may mean `missing`."""
    if is_traced(array):
        return
    if glance(_any_inf if missing else _any_not_finite, array):
        values = np.asarray(array)
        bad = np.isinf(values) if missing else ~np.isfinite(values)
        index = [int(i) for i in np.argwhere(bad)[0]]
        expected = "finite, or NaN where a value is missing" if missing else "finite"
        place = f"{name}{index}" if index else "it"
        raise InputError(f"{name} must be {expected}, but {place} is {values[tuple(index)]}")


def check_shape(name: str, array: Values, shape: tuple[int | str, ...], note: str = "") -> None:
    """`shape` holds a size where it is fixed and a word where it is free."""
    fits = array.ndim == len(shape) and all(
        size > 0 if isinstance(wanted, str) else size == wanted
        for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        wanted = ", ".join(map(str, shape)) + ("," if len(shape) == 1 else "")
        raise InputError(f"{name} must have shape ({wanted}){note}, but has shape {array.shape}")


def as_finite(
    name: str, value: object, shape: tuple[int | str, ...], note: str = "", missing: bool = False
) -> Array:
    """A floating array of this shape, with no inf, and with NaN only if it may mean `missing`."""
    array = as_floats(name, value)
    check_shape(name, array, shape, note)
    check_finite(name, array, missing=missing)
    return array


def as_matrix(name: str, value: object, rows: int | str, columns: int | str) -> Any:
    """A finite matrix, 2-D if constant or 3-D with time first."""
    array = as_floats(name, value)
    if array.ndim == 3:
        check_shape(name, array, ("T", rows, columns), ", time first")
    else:
        check_shape(name, array, (rows, columns), f", or (T, {rows}, {columns}) if it varies")
    check_finite(name, array)
    return array


def check_covariance(name: str, matrix: Values, *, definite: bool = False) -> None:
    """Refuse a matrix that is not symmetric and positive semidefinite, whatever its units."""
    if is_traced(matrix):
        return
    eps = float(np.finfo(matrix.dtype).eps)
    size = matrix.shape[-1]
    values = np.asarray(matrix, dtype=np.float64).reshape(-1, size, size)
    variance = np.abs(np.diagonal(values, axis1=1, axis2=2))
    # A variance that should be zero may be the rounding error of the largest one.
    slack = (0 if definite else 16 * size * eps) * variance.max(axis=1, keepdims=True)
    scale = np.sqrt(np.where(variance + slack > 0, variance + slack, 1e-150))
    scaled = (values + slack[:, :, None] * np.eye(size)) / scale[:, :, None] / scale[:, None, :]

    def refuse(bad: np.ndarray, expected: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            place = f" at row {row}" if matrix.ndim == 3 else ""
            shown = f": {values[row].tolist()}" if size <= 4 else ""
            raise InputError(f"{name} must be {expected}, but is not{place}{shown}")

    refuse(np.abs(scaled - scaled.transpose(0, 2, 1)).max(axis=(1, 2)) > eps**0.4, "symmetric")
    smallest = np.linalg.eigvalsh(scaled)[:, 0]
    if definite:
        refuse(smallest <= size * eps, "positive definite")
    else:
        refuse(smallest < -(eps**0.5), "positive semidefinite")


def as_count(name: str, value: object, least: int = 0) -> int:
    """A whole number that fixes a shape, so it cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but is {value!r}")
    return int(value)


def as_scalar(name: str, value: object, *, positive: bool = False) -> Array:
    """One finite number that is not negative."""
    array = as_floats(name, value)
    check_shape(name, array, (), ", a single number")
    check_finite(name, array)
    if not is_traced(array) and (array < 0 or (positive and array == 0)):
        raise InputError(f"{name} must be {'above 0' if positive else '0 or more'}, but is {array}")
    return jnp.asarray(array)


def check_kind(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(f"{name} must be such as {example}, but is {found}")


def as_rows(name: str, value: object, rows: int) -> Any:
    """Row numbers within a log of `rows` rows, which may be traced."""
    array = value if isinstance(value, Tracer) else np.asarray(value)
    if array.dtype.kind not in "iu":
        raise InputError(f"{name} must be whole row numbers, but has type {array.dtype}")
    if not is_traced(array) and ((array < 0) | (array >= rows)).any():
        worst = array.min() if array.min() < 0 else array.max()
        raise InputError(f"{name} must be a row from 0 to {rows - 1}, but is {worst}")
    return array.astype(np.int32)
