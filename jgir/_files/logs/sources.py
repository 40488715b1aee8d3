"""Open a path or a DataFrame, whatever its kind, as blocks of cells."""

import dataclasses
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import fastexcel
import numpy as np
import polars as pl

from ..._errors import InputError
from . import limits
from .block import Block, Source
from .columns import Columns, locate, name_key
from .text import find_encoding, read_text

BLOCK_VALUES = 1_000_000
_SAMPLE_BYTES = 65_536
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_source(source: Any, columns: Columns) -> tuple[Source, Iterator[Block]]:
    """Give the description of a source, and its blocks."""
    if isinstance(source, str | os.PathLike):
        described = Source(os.fsdecode(source))
        return described, _read_file(columns, described)
    described = Source("The DataFrame", "row")
    # Whoever holds a pandas DataFrame has imported pandas, which jgir does not depend on.
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(source, pandas.DataFrame):
        source = _from_pandas(source, columns, described)
    if not isinstance(source, pl.DataFrame | pl.LazyFrame):
        raise InputError(
            f"`source` is a {type(source).__name__}; expected a path, or a pandas or Polars "
            "DataFrame."
        )
    return described, _read_frame(source.lazy(), columns, described)


def _read_file(columns: Columns, source: Source) -> Iterator[Block]:
    path = os.path.expanduser(source.name)
    try:
        with io.BufferedReader(io.FileIO(path), _SAMPLE_BYTES) as file:
            sample = file.peek(_SAMPLE_BYTES)
            if sample.startswith(b"PAR1") and b"\0" in sample:
                source.unit = "row"
                yield from _read_frame(pl.scan_parquet(file), columns, source)
            elif sample.startswith(_WORKBOOK_MARKS):
                source.unit = "row"
                text = _sheet_as_text(file.read(limits.WORKBOOK_BYTES + 1), columns, source)
                yield from read_text(text, dataclasses.replace(columns, separator="\t"), source)
            else:
                encoding = find_encoding(sample, columns, source)
                # A bad byte matters only in a cell that is asked for, where it fails as text.
                with io.TextIOWrapper(file, encoding, errors="replace") as text:
                    yield from read_text(text, columns, source)
    except OSError as error:
        raise InputError(
            f"Cannot read {source.name}: {error.strerror or error}. Name the file of a log."
        ) from error
    except (pl.exceptions.PolarsError, fastexcel.FastExcelError, UnicodeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot read {source.name}: {reason}. If it is damaged or compressed, export it again."
        ) from error


def _read_frame(frame: pl.LazyFrame, columns: Columns, source: Source) -> Iterator[Block]:
    schema = frame.collect_schema()
    present = schema.names()
    cells = []
    for i, at in enumerate(locate(columns.names, present, source.name)):
        cell = pl.nth(at).alias(str(i))
        coded = schema[present[at]] in (pl.Categorical, pl.Enum)
        cells.append(cell.cast(pl.String) if coded else cell)
    frame = frame.select(cells)
    size, start = max(BLOCK_VALUES // len(cells), limits.WAITING_ROWS), 0
    while len(rows := frame.slice(start, size).collect()):
        yield Block(rows.get_columns(), np.arange(start, start + len(rows)))
        start += len(rows)


def _from_pandas(frame: Any, columns: Columns, source: Source) -> pl.DataFrame:
    """Convert the columns asked for through NumPy, as Polars' own conversion needs pyarrow."""
    present = [str(name) for name in frame.columns]
    series = [frame.iloc[:, i] for i in range(len(present))]
    if columns.time is not None and name_key(columns.time) not in map(name_key, present):
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name is None:
                name = columns.time if values.dtype.kind in "mM" else "index"
            present.append(str(name))
            series.append(values.to_series())
    positions = dict.fromkeys(locate(columns.names, present, source.name))
    return pl.DataFrame({present[at]: _from_pandas_series(series[at]) for at in positions})


def _from_pandas_series(series: Any) -> pl.Series:
    if getattr(series.dtype, "tz", None) is not None:
        utc = series.dt.tz_convert("UTC").dt.tz_localize(None)
        return _from_pandas_series(utc).dt.replace_time_zone("UTC")
    if series.dtype.kind in "mM":
        return pl.Series(series.to_numpy(f"{series.dtype.kind}8[us]"))
    if series.dtype.kind in "biuf":
        return pl.Series(series.to_numpy(np.float64, na_value=np.nan))
    cells = zip(series, series.isna(), strict=True)
    return pl.Series([None if absent else str(cell) for cell, absent in cells], dtype=pl.String)


def _sheet_as_text(content: bytes, columns: Columns, source: Source) -> io.StringIO:
    """Give a sheet as tab-separated text, so that titles and units follow the rules for text."""
    if len(content) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{source.name} is a workbook of over {limits.WORKBOOK_BYTES // 10**6} MB. Export "
            "the log as CSV or Parquet."
        )
    book = fastexcel.read_excel(content)
    names, sheet = book.sheet_names, columns.sheet
    keys = [name_key(name) for name in names]
    if sheet is None:
        index = 0
        if len(names) > 1:
            source.name += f" (sheet {names[0]!r} of {names}; `sheet` chooses another)"
            source.notes.append(f"Read the first sheet of {names}. Set `sheet` for another.")
    elif isinstance(sheet, str) and name_key(sheet) in keys:
        index = keys.index(name_key(sheet))
    elif str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        index = int(sheet) - 1
    else:
        raise InputError(f"`sheet` is {sheet!r}, but the sheets of {source.name} are {names}.")
    # As text, fastexcel rounds numbers; as numbers, it drops text. Each cell takes the right one.
    texts, numbers = (
        book.load_sheet(index, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float")
    )
    cells = []
    for text, number in zip(texts, numbers, strict=True):
        exact = number.cast(pl.String).str.strip_suffix(".0")
        exact = exact.str.replace(".", columns.decimal or ".", literal=True)
        numeric = text.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null()
        text = exact.zip_with(numeric, text).str.replace_all(r"[\t\r\n]", " ")
        if not text.str.contains(r"^\d{4}-\d\d-\d\d .*[1-9]").any():
            text = text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
        cells.append(text)
    if not cells:
        return io.StringIO()
    table = pl.DataFrame(cells).write_csv(include_header=False, separator="\t")
    # In a sheet an empty row is spacing, as an empty line is in text.
    return io.StringIO(re.sub(r"(?m)^\t+$", "", table))
