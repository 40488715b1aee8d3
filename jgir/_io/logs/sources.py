"""Open a path or a DataFrame, whatever its kind, as blocks of cells."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

import fastexcel
import numpy as np
import polars as pl

from ..._core.errors import InputError
from . import limits
from .block import BLOCK_VALUES, SAMPLE_ROWS, Block, Source
from .columns import Columns, locate, name_key
from .encoding import find_encoding
from .text import read_text
from .workbook import sheet_as_text

_SAMPLE_BYTES = 65_536
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_DAMAGE = (
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException, fastexcel.FastExcelError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(UnicodeError, EOFError),
)


def describe(source: Any) -> Source:
    """Name a path or a DataFrame for messages."""
    if isinstance(source, str | os.PathLike):
        return Source(os.fsdecode(source))
    return Source("The DataFrame", "row")


def read_blocks(source: Any, columns: Columns, described: Source) -> Iterator[Block]:
    """Give the cells of `columns.names`."""
    with opened(source, columns, described) as table:
        if isinstance(table, pl.LazyFrame):
            yield from _read_frame(table, columns, described)
        else:
            own = dataclasses.replace(columns, separator="\t") if described.workbook else columns
            yield from read_text(table, own, described)


@contextlib.contextmanager
def opened(source: Any, columns: Columns, described: Source) -> Iterator[pl.LazyFrame | TextIO]:
    """Open a source as a frame or as text. A failure to read it becomes an InputError."""
    if not isinstance(source, str | os.PathLike):
        yield _as_frame(source, columns, described)
        return
    try:
        with contextlib.ExitStack() as stack:
            file = _buffered(stack, io.FileIO(os.path.expanduser(source)))
            for mark, unpack in _PACKED.items():
                if file.peek(8).startswith(mark):
                    file = _buffered(stack, unpack(file))
            sample = file.peek(_SAMPLE_BYTES)
            if sample.startswith(b"PAR1") and b"\0" in sample:
                described.unit = "row"
                if not isinstance(file.raw, io.FileIO):
                    raise InputError(f"{described.name} is compressed Parquet. Unpack it.")
                yield pl.scan_parquet(file)
            elif sample.startswith(_WORKBOOK_MARKS):
                described.unit, described.workbook = "row", True
                yield sheet_as_text(file.read(limits.WORKBOOK_BYTES + 1), columns, described)
            else:
                encoding = find_encoding(sample, columns, described)
                # A bad byte matters only in a cell that is asked for, where it fails as text.
                yield stack.enter_context(io.TextIOWrapper(file, encoding, errors="replace"))
    except OSError as error:
        raise InputError(
            f"Cannot read {described.name}: {error.strerror or error}. Name the file of a log."
        ) from error
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot read {described.name}: {reason}. If it is an archive, unpack it. If it is "
            "damaged, export it again."
        ) from error


def frame_sample(frame: pl.LazyFrame, rows: int) -> dict[str, list[str]]:
    """Give the first rows of each column that can be spelt as text."""
    schema = frame.collect_schema()
    plain = (pl.String, pl.Boolean, pl.Categorical, pl.Enum, pl.Date, pl.Datetime, pl.Time)
    kept = [i for i, kind in enumerate(schema.dtypes()) if kind.is_numeric() or kind in plain]
    rows = min(rows, BLOCK_VALUES // (4 * len(schema) + 1))
    texts = frame.head(rows).select(pl.nth(i).cast(pl.String).fill_null("") for i in kept)
    return texts.collect().to_dict(as_series=False)


def _buffered(stack: contextlib.ExitStack, raw: Any) -> io.BufferedReader:
    return stack.enter_context(io.BufferedReader(raw, _SAMPLE_BYTES))


def is_pandas(source: Any) -> bool:
    # Whoever holds a pandas DataFrame has imported pandas, which jgir does not depend on.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame)


def _as_frame(source: Any, columns: Columns, described: Source) -> pl.LazyFrame:
    if is_pandas(source):
        source = _from_pandas(source, columns, described)
    if not isinstance(source, pl.DataFrame | pl.LazyFrame):
        raise InputError(
            f"`source` is a {type(source).__name__}; expected a path, a pandas or Polars "
            "DataFrame, or a list of those."
        )
    return source.lazy()


def _read_frame(frame: pl.LazyFrame, columns: Columns, source: Source) -> Iterator[Block]:
    schema = frame.collect_schema()
    present = schema.names()
    if columns.time is None and not source.sample:
        source.sample = frame_sample(frame, SAMPLE_ROWS)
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
    if lacking := [name for name in columns.clock if name_key(name) not in map(name_key, present)]:
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name is None:
                name = lacking[0] if values.dtype.kind in "mM" else "index"
            present.append(str(name))
            series.append(values.to_series())
    if columns.time is None:
        times = {"index": frame.index.to_series()} | dict(zip(present, series, strict=True))
        dated = {name: cells for name, cells in times.items() if cells.dtype.kind in "MO"}
        source.sample = {
            name: [str(cell) for cell in cells.iloc[:SAMPLE_ROWS]] for name, cells in dated.items()
        }
    positions = dict.fromkeys(locate(columns.names, present, source.name))
    return pl.DataFrame({present[at]: _from_pandas_series(series[at]) for at in positions})


def _from_pandas_series(series: Any) -> pl.Series:
    if getattr(series.dtype, "tz", None) is not None:
        utc = series.dt.tz_convert("UTC").dt.tz_localize(None)
        return _from_pandas_series(utc).dt.replace_time_zone("UTC")
    if series.dtype.kind in "mM":
        return pl.Series(series.to_numpy(f"{series.dtype.kind}8[us]"))
    if series.dtype.kind == "i" and not series.hasnans:
        return pl.Series(series.to_numpy(np.int64))
    if series.dtype.kind in "biuf":
        return pl.Series(series.to_numpy(np.float64, na_value=np.nan))
    cells = zip(series, series.isna(), strict=True)
    return pl.Series([None if absent else str(cell) for cell, absent in cells], dtype=pl.String)
