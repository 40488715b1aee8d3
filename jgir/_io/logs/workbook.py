"""A workbook's sheet as tab-separated text, so that titles and units follow the rules for text."""

import io
import itertools
import re

import fastexcel
import polars as pl

from ..._core.errors import InputError
from . import limits
from .block import Source
from .columns import Columns, name_key
from .numbers import EXACT_POINT
from .sheet_size import check_workbook, used_columns


def sheet_as_text(content: bytes, columns: Columns, source: Source) -> io.StringIO:
    if len(content) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{source.name} is a workbook of over {limits.WORKBOOK_BYTES // 10**6} MB. Export "
            "the log as CSV or Parquet."
        )
    check_workbook(content, source)
    book = fastexcel.read_excel(content)
    index = _choose(book.sheet_names, columns.sheet, source)
    used = used_columns(content, book.sheet_names[index], source)
    wanted = None if used is None else lambda column: column.absolute_index in used
    # As text, fastexcel rounds numbers. As numbers, it reads the text "1.200" as 1.2. As booleans
    # it reads no text at all, which tells the two apart.
    frames, places = [], []
    for kind in ("string", "float", "boolean"):
        sheet = book.load_sheet(
            index, header_row=None, skip_rows=0, dtypes=kind, use_columns=wanted
        )
        places = [column.absolute_index for column in sheet.selected_columns]
        frames.append(sheet.to_polars())
        del sheet  # It holds the whole rectangle.
    if not places:
        return io.StringIO()
    cells = map(_spell, *frames)
    # Empty columns keep their places, for columns that go by number, but not those before a stray.
    tabs = [min(at - left, 100) - 1 for left, at in itertools.pairwise(places)]
    table: list[pl.Series | pl.Expr] = []
    for column, empty in zip(cells, [0, *tabs], strict=True):
        table += [*[pl.lit(None, pl.String)] * empty, column]
    frame = pl.select(column.alias(str(i)) for i, column in enumerate(table))
    text = frame.write_csv(include_header=False, separator="\t")
    # In a sheet an empty row is spacing, as an empty line is in text.
    return io.StringIO(re.sub(r"(?m)^\t+$", "", text))


def _choose(names: list[str], sheet: str | int | None, source: Source) -> int:
    keys = [name_key(name) for name in names]
    if sheet is None and names:
        if len(names) > 1:
            source.name += f" (sheet {names[0]!r} of {names}; `sheet` chooses another)"
            source.notes.append(f"Read the first sheet of {names}. Set `sheet` for another.")
        return 0
    if isinstance(sheet, str) and name_key(sheet) in keys:
        return keys.index(name_key(sheet))
    if str(sheet).isdecimal() and 1 <= int(sheet or 0) <= len(names):
        return int(sheet or 0) - 1
    raise InputError(f"`sheet` is {sheet!r}, but the sheets of {source.name} are {names}.")


def _spell(text: pl.Series, number: pl.Series, flag: pl.Series) -> pl.Series:
    exact = number.cast(pl.String).str.strip_suffix(".0").str.replace(r"\.", EXACT_POINT)
    numeric = text.cast(pl.Float64, strict=False).is_not_null() & flag.is_not_null()
    text = exact.zip_with(numeric, text).str.replace_all(r"[\t\r\n]", " ")
    dates = text.filter(text.str.contains(r"^\d{4}-\d\d-\d\d "))
    # A time of day is stored as a time on the day before the calendar's first.
    if dates.str.contains("^(1899-12-3[01]|1904-01-01)").all():
        return text.str.replace(r"^\d{4}-\d\d-\d\d ", "")
    if not dates.str.contains(r" .*[1-9]").any():
        return text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
    return text
