"""Write columns as a log that `read_log` reads back."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..._core.errors import InputError
from ..atomic import open_atomically
from .columns import FORMULA_START, Columns


def write_log(
    path: str | os.PathLike[str], columns: Mapping[str, ArrayLike], spelling: Columns | None = None
) -> None:
    """Write arrays of one length atomically, as Parquet, TSV or else CSV, by the path's suffix.

    Floats keep every digit. In text, a name or cell that a spreadsheet would run as a formula
    gets a leading apostrophe, which `read_log` ignores in names. Text follows the separator,
    decimal mark, encoding and lack of a header that `spelling` asks for.
    """
    arrays = {str(name): np.asarray(values) for name, values in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"`columns` has shapes {shapes}; expected vectors of one length.")
    suffix = writable_suffix(path)
    frame = pl.DataFrame({name: _series(array) for name, array in arrays.items()})
    with open_atomically(path) as file:
        if suffix in (".parquet", ".pq"):
            frame.write_parquet(file)
        else:
            file.write(_as_text(frame, "\t" if suffix == ".tsv" else ",", spelling))


def writable_suffix(path: str | os.PathLike[str]) -> str:
    """In lower case. A workbook's is refused."""
    if (suffix := Path(path).suffix.lower()) in (".xlsx", ".xls"):
        raise InputError(f"Cannot write the workbook {path}. Name a .csv, .tsv or .parquet file.")
    return suffix


def with_times(
    table: Mapping[str, np.ndarray], times: np.ndarray, columns: Columns
) -> dict[str, np.ndarray]:
    """Lay signals and their times out in the columns that `columns` reads."""
    if columns.tag and columns.value:
        tags = np.tile(list(table), len(times))
        values = np.stack(list(table.values()), axis=1).ravel()
        table, times = {columns.tag: tags, columns.value: values}, np.repeat(times, len(table))
    if len(columns.clock) == 1:
        return {columns.clock[0]: times, **table}
    parts = [_split_time(str(time), columns) for time in times]
    if times.dtype.kind in "if" or any(len(row) != len(columns.clock) for row in parts):
        raise InputError(f"Cannot spread times such as {times[0]} over {list(columns.clock)}.")
    return {**dict(zip(columns.clock, np.array(parts).T, strict=True)), **table}


def _split_time(text: str, columns: Columns) -> list[str]:
    """Undo `join_time`, for a time in ISO 8601 or in the `date_format`."""
    count = len(columns.clock)
    if columns.date_format:
        return text.split(" ", count - 1)
    date, _, clock = text.partition("T")
    clock = clock or "00:00:00"
    if count == 2:
        return [date, clock]
    hour, minute, second = clock.split(":", 2)
    # With four columns the last takes the whole time of day.
    rest = [clock] if count == 4 else [hour, minute, second]
    return [*date.split("-"), *rest][:count]


def _as_text(frame: pl.DataFrame, separator: str, spelling: Columns | None) -> bytes:
    spelling = spelling or Columns(tuple(frame.columns))
    numbered = all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in frame.columns)
    if spelling.header is False and not numbered:
        raise InputError('With `header` false, the columns must be named "1", "2" and so on.')
    header = bool(spelling.header) or not numbered
    if not header:
        places = map(str, range(1, max(map(int, frame.columns)) + 1))
        frame = frame.select(n if n in frame.columns else pl.lit(0).alias(n) for n in places)
    formula = f"^('*{FORMULA_START})"
    frame = frame.with_columns(pl.col(pl.String).str.replace(formula, "'$1"))
    frame = frame.rename({name: re.sub(formula, r"'\1", name) for name in frame.columns})
    # A spreadsheet that splits at semicolons would find a formula after one.
    risky = any(re.search("[;\t]", name) for name in frame.columns)
    comma = spelling.decimal == ","
    text = frame.write_csv(
        include_header=header,
        separator=spelling.separator or (";" if comma else separator),
        decimal_comma=comma,
        quote_style="non_numeric" if risky else "necessary",
    )
    try:
        return text.encode(spelling.encoding or "utf-8")
    except UnicodeEncodeError:
        raise InputError(f"The names cannot be written in {spelling.encoding}.") from None


def _series(array: np.ndarray) -> pl.Series:
    if array.dtype.kind == "M" and array.dtype != "datetime64[D]":
        return pl.Series(array.astype("datetime64[us]"))
    if array.dtype.kind == "f":
        return pl.Series(array.astype(np.float64))
    return pl.Series(array.tolist() if array.dtype.kind == "O" else array)
