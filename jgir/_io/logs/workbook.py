"""The cells of a workbook's sheet, which is measured before it is loaded.

Calamine sets aside memory for a sheet's whole rectangle and for each use of a shared text. If
there is not enough it aborts the process, with no exception to catch.
"""

import datetime
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, BinaryIO
from xml.etree import ElementTree

import numpy as np
import polars as pl
from python_calamine import CalamineWorkbook

from ..._core.errors import InputError
from .block import Source
from .columns import name_key
from .numbers import EXACT_POINT

WORKBOOK_BYTES = 200_000_000  # a workbook cannot be read in pieces
WORKBOOK_UNPACKED = 1_000_000_000  # bytes
SHEET_CELLS = 25_000_000  # in the rectangle that holds every cell with a value
SPARE_CELLS = 10_000_000  # in that rectangle, beyond 20 for each cell with a value
SHEET_TEXT = 250_000_000  # bytes, with each shared text counted as often as it is used

_PREFIX = rb"(?:\w+:)?"
_ROW = re.compile(rb"<%brow\b[^>]*?\sr=[\"'](\d+)[^>]*(?<!/)>" % _PREFIX)
# A cell that closes at once has only a style.
_CELL = re.compile(rb"<%bc(?=[\s>])(?:[^>]*?\sr=[\"']([A-Za-z]+)(\d+))?[^>]*(?<!/)>" % _PREFIX)
_ANY_CELL = re.compile(rb"<%bc[\s/>]" % _PREFIX)
_SHARED = re.compile(rb"\st=[\"']s[\"'][^<>]*>\s*<%bv>(\d{1,9})<" % _PREFIX)
_TEXT = "has text that unpacks to"
Parts = dict[str, Callable[[], IO[bytes]]]
"""What opens each part of an xlsx workbook, by its name in lower case."""
Cell = str | float | datetime.date | datetime.time | datetime.timedelta


def load_sheet(file: BinaryIO, source: Source) -> BinaryIO:
    """Spell a sheet in UTF-8 with tabs, so that titles and units follow the rules for text."""
    content = file.read(WORKBOOK_BYTES + 1)
    _check_size(len(content), WORKBOOK_BYTES, "is a workbook of", source)
    try:
        parts = _parts(content, source) if content.startswith(b"PK") else {}
        lengths = _shared_lengths(parts, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        index = _choose(book.sheet_names, source)
        _check_sheet(_pieces(parts, book.sheet_names[index], source), lengths, source)
    except InputError:
        raise
    except (ValueError, LookupError, RuntimeError, ElementTree.ParseError) as error:
        # zipfile and ElementTree report damage, and a password, in these ways too.
        raise zipfile.BadZipFile(str(error)) from error
    sheet, table, empty = book.get_sheet_by_index(index, load_merged_cells=False), [], 0
    above = [""] * (sheet.start or (0, 0))[0]
    for cells in zip(*sheet.to_python(), strict=True):
        # Empty columns keep their places, as columns may go by number, but not all before a stray.
        empty = empty + 1 if cells.count("") == len(cells) else 0
        if empty < 100 and (table or not empty):
            table.append(_tidy(pl.Series([*above, *map(_spell, _elapsed(cells))], dtype=pl.String)))
    line, text = pl.concat_str(table or pl.lit(""), separator="\t"), io.BytesIO()
    # An empty row is spacing, as an empty line is. No cell is in quotes, so a wide one stands in.
    line = line.str.replace(r"^\t+$", "").str.replace_all('(^|\t) *"', "$1\uff02")
    pl.select(line).write_csv(text, include_header=False, quote_style="never")
    text.seek(0)
    return text


def _choose(names: list[str], source: Source) -> int:
    keys, sheet = [name_key(name) for name in names], source.columns.sheet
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


def _elapsed(cells: tuple[Cell, ...]) -> Iterator[Cell]:
    """In a format with no date, such as hh:mm, a time of over a day comes as a date of 1900."""
    timed = datetime.time in map(type, cells)
    for cell in cells:
        if timed and isinstance(cell, datetime.date) and cell.year == 1900:
            # Spreadsheets count a 29 February in that year.
            start = datetime.datetime(1899, 12, 31 - (cell.month > 2))
            cell = datetime.datetime.fromisoformat(cell.isoformat()) - start
        yield cell


def _spell(cell: Cell) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", EXACT_POINT)
    if isinstance(cell, datetime.timedelta):
        hours, rest = divmod(cell, datetime.timedelta(hours=1))
        return f"{hours:02}{str(rest)[1:]}"
    if type(cell) is datetime.date:
        return f"{cell} 00:00:00"
    return str(cell).lower() if isinstance(cell, bool) else str(cell)


def _tidy(texts: pl.Series) -> pl.Series:
    """Keep each cell on its line, and drop the time of day where it is always midnight."""
    texts = texts.str.replace_all(r"[\t\r\n]", " ")
    if texts.str.contains(r"^\d{4}-\d\d-\d\d .*[1-9]").any():
        return texts
    return texts.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")


def _check_size(size: float, most: int, what: str, source: Source) -> None:
    if size > most:
        raise InputError(
            f"{source.name} {what} over {most // 10**6:,} MB. Copy the columns that are needed to "
            "a new workbook, or export the log as CSV or Parquet."
        )


def _parts(content: bytes, source: Source) -> Parts:
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = archive.infolist()
    _check_size(sum(part.file_size for part in parts), WORKBOOK_UNPACKED, "unpacks to", source)
    return {
        x.filename.replace("\\", "/").lower(): functools.partial(archive.open, x) for x in parts
    }


def _shared_lengths(parts: Parts, source: Source) -> np.ndarray:
    texts = parts.get("xl/sharedstrings.xml", io.BytesIO)().read(SHEET_TEXT + 1)
    declared = re.search(rb"uniqueCount=[\"'](\d+)", texts[:4096])
    _check_size(max(len(texts), float(declared[1]) if declared else 0), SHEET_TEXT, _TEXT, source)
    starts = (found.start() for found in re.finditer(rb"<%bsi[\s/>]" % _PREFIX, texts))
    return np.diff(np.fromiter(starts, np.int64), append=len(texts))


def _pieces(parts: Parts, sheet: str, source: Source) -> Iterator[bytes]:
    """Unpack a sheet in pieces of whole rows. They are empty if its part is not found."""
    book, links = (
        ElementTree.XML(parts.get(f"xl/{name}", io.BytesIO)().read() or "<none/>")
        for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    entries = (x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
    link = next((x for entry in entries for key, x in entry.items() if key.endswith("}id")), "")
    target = {each.get("Id"): each.get("Target") for each in links}.get(link) or ""
    path = posixpath.normpath(posixpath.join("/xl", target.removeprefix("xl/")))
    file, rest = parts.get(path.lstrip("/").lower(), io.BytesIO)(), b""
    while more := file.read(2**22):
        piece, mark, rest = (rest + more).rpartition(b"row>")
        _check_size(len(rest), 32 * 10**6, "has a row that unpacks to", source)
        yield piece + mark
    yield rest


def _check_sheet(pieces: Iterator[bytes], lengths: np.ndarray, source: Source) -> None:
    """Refuse a sheet that is too large. `lengths` are those of the shared texts."""
    letters: set[bytes] = set()
    height = counted = unplaced = text = filled = 0
    for piece in pieces:
        cells = _CELL.findall(piece)
        letters |= {letter.upper() for letter, _ in cells}
        numbers = {number for _, number in cells if number}
        if b"" in letters:
            # Cells with no address follow one another.
            rows = piece.split(b"row>")
            counted += len(rows)
            unplaced = max(unplaced, *(len(_ANY_CELL.findall(row)) for row in rows))
            numbers |= set(_ROW.findall(piece))
        height = max(height, counted, *(int(number[:12]) for number in numbers))
        shared = np.array(_SHARED.findall(piece), "S9").astype(np.int64)
        text += int(lengths[shared[shared < len(lengths)]].sum())
        # What the tags of the cells do not account for is text within them.
        text, filled = text + max(0, len(piece) - 100 * len(cells)), filled + len(cells)
        used = {_column(letter) for letter in letters if letter}
        width = unplaced + (max(used) - min(used) + 1 if used else 0)
        if height * width > min(SHEET_CELLS, SPARE_CELLS + 20 * filled):
            corner = max(letters, key=lambda letter: (len(letter), letter))[:9].decode()
            raise InputError(
                f"{source.name} has an extent of {height:,} rows by {width:,} columns, "
                f"up to cell {corner}{height}, which is too much to load. Clear any stray "
                f"cell far from the table, or export the log as CSV or Parquet."
            )
        _check_size(text, SHEET_TEXT, _TEXT, source)


def _column(letters: bytes) -> int:
    return functools.reduce(lambda at, letter: 26 * at + letter - 64, letters[:9], 0) - 1
