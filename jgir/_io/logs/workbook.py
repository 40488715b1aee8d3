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
from collections.abc import Iterator
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np
import polars as pl
from python_calamine import CalamineWorkbook

from ..._core.errors import InputError
from .block import Source
from .columns import Columns, name_key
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
_EXPORT = "export the log as CSV or Parquet."
Cell = str | float | datetime.date | datetime.time | datetime.timedelta


def load_sheet(file: BinaryIO, columns: Columns, source: Source) -> pl.DataFrame:
    """Give the cells as text, from the first row on, in columns that are named "0", "1", ..."""
    if len(content := file.read(WORKBOOK_BYTES + 1)) > WORKBOOK_BYTES:
        size = f"over {WORKBOOK_BYTES // 10**6} MB"
        raise InputError(f"{source.name} is a workbook of {size}. Please {_EXPORT}")
    try:
        archive = _Archive(content, source) if content.startswith(b"PK") else None
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        index = _choose(book.sheet_names, columns.sheet, source)
        if archive:
            archive.check_sheet(book.sheet_names[index])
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
    return pl.DataFrame({str(at): cells for at, cells in enumerate(table)} or {"0": [""]})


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


class _Archive:
    """The parts of an xlsx workbook. One that unpacks to too much is refused."""

    def __init__(self, content: bytes, source: Source) -> None:
        self._zip, self._source = zipfile.ZipFile(io.BytesIO(content)), source
        parts = self._zip.infolist()
        self._parts = {part.filename.replace("\\", "/").lower(): part for part in parts}
        if (size := sum(part.file_size for part in parts)) > WORKBOOK_UNPACKED:
            raise InputError(
                f"{source.name} unpacks to {size // 10**6:,} MB; the limit is "
                f"{WORKBOOK_UNPACKED // 10**6:,} MB. Please {_EXPORT}"
            )
        texts = self._read("xl/sharedstrings.xml", SHEET_TEXT + 1)
        declared = re.search(rb"uniqueCount=[\"'](\d+)", texts[:4096])
        self._check_text(max(len(texts), float(declared[1]) if declared else 0))
        starts = (found.start() for found in re.finditer(rb"<%bsi[\s/>]" % _PREFIX, texts))
        self._lengths = np.diff(np.fromiter(starts, np.int64), append=len(texts))

    def check_sheet(self, sheet: str) -> None:
        """Refuse a sheet that is too large."""
        letters: set[bytes] = set()
        height = counted = unplaced = text = filled = 0
        for piece in self._pieces(sheet):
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
            text += int(self._lengths[shared[shared < len(self._lengths)]].sum())
            # What the tags of the cells do not account for is text within them.
            text, filled = text + max(0, len(piece) - 100 * len(cells)), filled + len(cells)
            used = {_column(letter) for letter in letters if letter}
            width = unplaced + (max(used) - min(used) + 1 if used else 0)
            if height * width > min(SHEET_CELLS, SPARE_CELLS + 20 * filled):
                corner = max(letters, key=lambda letter: (len(letter), letter))[:9].decode()
                raise InputError(
                    f"{self._source.name} has an extent of {height:,} rows by {width:,} columns, "
                    f"up to cell {corner}{height}, which is too much to load. Clear any stray "
                    f"cell far from the table, or {_EXPORT}"
                )
            self._check_text(text)

    def _check_text(self, size: float) -> None:
        if size > SHEET_TEXT:
            raise InputError(
                f"{self._source.name} unpacks to over {SHEET_TEXT // 10**6} MB of text. Copy the "
                f"columns that are needed to a new workbook, or {_EXPORT}"
            )

    def _read(self, name: str, most: int = -1) -> bytes:
        return self._zip.open(self._parts[name]).read(most) if name in self._parts else b""

    def _pieces(self, sheet: str) -> Iterator[bytes]:
        """Unpack a sheet in pieces of whole rows. There are none if its part is not found."""
        book, links = (
            ElementTree.XML(self._read(f"xl/{name}") or "<none/>")
            for name in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        entries = (x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
        link = next((x for entry in entries for key, x in entry.items() if key.endswith("}id")), "")
        target = {each.get("Id"): each.get("Target") for each in links}.get(link) or ""
        path = posixpath.normpath(posixpath.join("/xl", target.removeprefix("xl/")))
        if not (part := self._parts.get(path.lstrip("/").lower())):
            return
        file, rest = self._zip.open(part), b""
        while more := file.read(2**22):
            piece, mark, rest = (rest + more).rpartition(b"row>")
            if len(rest) > 2**25:
                raise InputError(
                    f"{self._source.name} has a row that unpacks to over 32 MB. Please {_EXPORT}"
                )
            yield piece + mark
        yield rest


def _column(letters: bytes) -> int:
    return functools.reduce(lambda at, letter: 26 * at + letter - 64, letters[:9], 0) - 1
