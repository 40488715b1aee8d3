"""Tables with labels or with their own notion of "missing", read without losing either.

jgir depends on neither pandas nor polars here, so it knows them by what they offer.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import InputError
from .held import HeldInputs


def with_nan(value: Any) -> np.ndarray:
    """An array with NaN for whatever is masked or marked as missing, at any depth."""
    if isinstance(value, np.ma.MaskedArray):
        floating = value if value.dtype.kind in "fcUSMm" else value.astype(float)
        return (
            np.ma.filled(floating, np.nan) if floating.dtype.kind == "f" else np.asarray(floating)
        )
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        parts = [with_nan(part) for part in value]
        return np.stack(parts) if any(isinstance(x, HeldInputs) for x in parts) else np.array(parts)
    if isinstance(value, HeldInputs):
        return value
    array, pandas = np.asarray(value), sys.modules.get("pandas")
    if array.dtype == object and pandas is not None:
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
