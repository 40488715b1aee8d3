"""Open a path or a DataFrame, whatever its kind and encoding, as blocks of cells."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, TextIO, TypeGuard

import charset_normalizer.utils
import numpy as np
import polars as pl
from python_calamine import CalamineError

from ..._core.errors import InputError
from .block import BLOCK_VALUES, Block, Source, Table
from .columns import locate, name_key
from .text import SAMPLE_ROWS, read_lines
from .workbook import load_sheet

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_BYTES = 65_536
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY|\x17rE)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_DAMAGE = (
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException, CalamineError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(UnicodeError, EOFError),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 932, 936, 949, 950, 874, 850)),
    "mac_roman",
)


def read_blocks(source: Source) -> Iterator[Block]:
    with opened(source) as table:
        if isinstance(table, pl.LazyFrame):
            yield from _read_frame(table, source)
        else:
            yield from read_lines(table, source)


@contextlib.contextmanager
def opened(source: Source) -> Iterator[pl.LazyFrame | TextIO]:
    """Give a lazy frame with named columns, or text.

    A failure to read it becomes an InputError.
    """
    origin = _from_pandas(source.origin, source) if is_pandas(source.origin) else source.origin
    if isinstance(origin, pl.DataFrame | pl.LazyFrame):
        yield origin.lazy()
        return
    if not isinstance(origin, str | os.PathLike):
        raise InputError(
            f"`source` is a {type(origin).__name__}; expected a path, a pandas or Polars "
            "DataFrame, or a list of those."
        )
    try:
        with contextlib.ExitStack() as stack:
            file = io.BufferedReader(io.FileIO(os.path.expanduser(origin)), _SAMPLE_BYTES)
            stack.enter_context(file)
            for mark, unpack in _PACKED.items():
                if re.match(mark, file.peek(8)):
                    file = stack.enter_context(io.BufferedReader(unpack(file), _SAMPLE_BYTES))
            sample = file.peek(_SAMPLE_BYTES)
            if sample.startswith(b"PAR1") and b"\0" in sample:
                source.unit = "row"
                if not isinstance(file.raw, io.FileIO):
                    raise InputError(f"{source.name} is compressed Parquet. Unpack it.")
                yield pl.scan_parquet(file)
            elif sample.startswith(WORKBOOK_MARKS):
                source.unit, source.workbook = "row", True
                yield io.TextIOWrapper(load_sheet(file, source), "utf-8")
            else:
                encoding = find_encoding(sample, source)
                # A bad byte matters only in a cell that is asked for, where it fails as text.
                yield stack.enter_context(io.TextIOWrapper(file, encoding, errors="replace"))
    except OSError as error:
        raise InputError(
            f"Cannot read {source.name}: {error.strerror or error}. Name the file of a log."
        ) from error
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"Cannot read {source.name}: {reason}. If it is an archive, unpack it. If it is "
            "damaged, export it again."
        ) from error


def find_encoding(sample: bytes, source: Source) -> str:
    """Choose the encoding from a file's first bytes."""
    marked, _ = charset_normalizer.utils.identify_sig_or_bom(sample)
    if stated := marked or source.columns.encoding:
        return stated
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 or 13 < byte < 26 for byte in sample[:1024]) > len(sample[:1024]) / 50:
        raise InputError(
            f"{source.name} is not text, a workbook or Parquet. Unpack it if it is an archive, "
            "or export it as CSV."
        )
    return find_code_page(sample, source)


def find_code_page(sample: bytes, source: Source) -> str:
    """Choose between UTF-8 and the code pages, which all spell plain ASCII alike."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # A detector has few letters to go by in a table of numbers, so the names asked for decide.
    detected = [match.encoding for match in charset_normalizer.from_bytes(sample)]
    keys = [name_key(name) for name in source.names if not name.isdigit()]
    for encoding in ("cp1252", "utf-8", *detected, *_CODE_PAGES):
        text = name_key(sample.decode(encoding, errors="replace"))
        if all(re.search(rf"(?<!\w){re.escape(key)}(?!\w)", text) for key in keys):
            break
    else:
        encoding = "cp1252" if "cp1252" in detected or not detected else detected[0]
    source.notes.append(
        f"The text is not valid UTF-8; read it as {encoding}. Set `encoding` if wrong."
    )
    return encoding


def frame_sample(frame: pl.LazyFrame, rows: int) -> Table:
    """Give the first rows of each column that can be spelt as text."""
    schema = frame.collect_schema()
    plain = (pl.String, pl.Boolean, pl.Categorical, pl.Enum, pl.Date, pl.Datetime, pl.Time)
    kept = [i for i, kind in enumerate(schema.dtypes()) if kind.is_numeric() or kind in plain]
    rows = min(rows, BLOCK_VALUES // (4 * len(schema) + 1))
    texts = frame.head(rows).select(pl.nth(i).cast(pl.String).fill_null("") for i in kept)
    return texts.collect().to_dict(as_series=False)


def _read_frame(frame: pl.LazyFrame, source: Source) -> Iterator[Block]:
    if source.columns.time is None and not source.sample:
        source.sample = frame_sample(frame, SAMPLE_ROWS)
    cells = locate(source.names, frame.collect_schema().names(), source.name)
    frame = frame.select(pl.nth(at).alias(str(i)) for i, at in enumerate(cells))
    frame = frame.cast({pl.selectors.categorical() | pl.selectors.enum(): pl.String})
    size, start = max(BLOCK_VALUES // len(cells), 1_000), 0
    while len(rows := frame.slice(start, size).collect()):
        yield rows.with_row_index("line", start)
        start += len(rows)


def is_pandas(origin: object) -> "TypeGuard[pd.DataFrame]":
    # Whoever holds a pandas DataFrame has imported pandas, which jgir does not depend on.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(origin, pandas.DataFrame)


def _from_pandas(frame: "pd.DataFrame", source: Source) -> pl.DataFrame:
    """Convert the columns asked for through NumPy, as Polars' own conversion needs pyarrow."""
    present, series = list(map(str, frame.columns)), [cells for _, cells in frame.items()]
    lacking = [x for x in source.columns.clock if name_key(x) not in map(name_key, present)]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = name or (lacking[0] if lacking and values.dtype.kind in "mM" else "index")
        if name_key(str(name)) not in map(name_key, present):
            present.append(str(name))
            series.append(values.to_series())
    if source.columns.time is None:
        dated = ((x, y) for x, y in zip(present, series, strict=True) if y.dtype.kind in "MO")
        source.sample = {name: list(map(str, cells.iloc[:SAMPLE_ROWS])) for name, cells in dated}
    positions = dict.fromkeys(locate(source.names, present, source.name))
    return pl.DataFrame({present[at]: _from_pandas_series(series[at]) for at in positions})


def _from_pandas_series(series: "pd.Series") -> pl.Series:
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
