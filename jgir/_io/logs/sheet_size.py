"""Measure an xlsx workbook before it is loaded.

fastexcel sets aside memory for a sheet's whole rectangle and for each use of a shared text. If
there is not enough it aborts the process, with no exception to catch.
"""

import contextlib
import functools
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import numpy as np

from ..._core.errors import InputError
from . import limits
from .block import Source

_PREFIX = rb"(?:\w+:)?"
_ROW = re.compile(rb"<%brow\b[^>]*?\sr=[\"'](\d+)[^>]*(?<!/)>" % _PREFIX)
# A cell that closes at once has only a style.
_CELL = re.compile(rb"<%bc(?=[\s>])(?:[^>]*?\sr=[\"']([A-Za-z]+)(\d+))?[^>]*(?<!/)>" % _PREFIX)
_ANY_CELL = re.compile(rb"<%bc[\s/>]" % _PREFIX)
_SHARED = re.compile(rb"\st=[\"']s[\"'][^<>]*>\s*<%bv>(\d{1,9})<" % _PREFIX)
_EXPORT = "export the log as CSV or Parquet."


def check_workbook(content: bytes, source: Source) -> None:
    """Refuse a workbook that unpacks to too much."""
    if not content.startswith(b"PK"):
        return
    with _opened(content) as archive:
        size = sum(part.file_size for part in archive.infolist())
        if size > limits.WORKBOOK_UNPACKED:
            raise InputError(
                f"{source.name} unpacks to {size // 10**6:,} MB; the limit is "
                f"{limits.WORKBOOK_UNPACKED // 10**6:,} MB. Please {_EXPORT}"
            )
        if texts := _part(archive, "xl/sharedStrings.xml"):
            with archive.open(texts) as file:
                declared = re.search(rb"uniqueCount=[\"'](\d+)", file.read(4096))
            if max(texts.file_size, float(declared[1]) if declared else 0) > limits.SHEET_TEXT:
                raise _too_much_text(source)


def used_columns(content: bytes, sheet: str, source: Source) -> set[int] | None:
    """Refuse a sheet that is too large, and give its columns with a value if they are known."""
    if not content.startswith(b"PK"):
        return None
    with _opened(content) as archive:
        if (part := _sheet_part(archive, sheet)) is None:
            return None
        lengths = _text_lengths(archive)
        letters: set[bytes] = set()
        height = counted = unplaced = text = filled = 0
        for piece in _pieces(archive, part, b"row>", source):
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
            if height * width > min(limits.SHEET_CELLS, limits.SPARE_CELLS + 20 * filled):
                corner = max(letters, key=lambda letter: (len(letter), letter))[:9].decode()
                raise InputError(
                    f"{source.name} has an extent of {height:,} rows by {width:,} columns, up to "
                    f"cell {corner}{height}, which is too much to load. Clear any "
                    f"stray cell far from the table, or {_EXPORT}"
                )
            if text > limits.SHEET_TEXT:
                raise _too_much_text(source)
    return None if b"" in letters or not letters else {_column(letter) for letter in letters}


@contextlib.contextmanager
def _opened(content: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            yield archive
    except InputError:
        raise
    except (ValueError, LookupError, RuntimeError, ElementTree.ParseError) as error:
        # zipfile and ElementTree report damage, and a password, in these ways too.
        raise zipfile.BadZipFile(str(error)) from error


def _too_much_text(source: Source) -> InputError:
    return InputError(
        f"{source.name} unpacks to over {limits.SHEET_TEXT // 10**6} MB of text. Copy the columns "
        f"that are needed to a new workbook, or {_EXPORT}"
    )


def _column(letters: bytes) -> int:
    return functools.reduce(lambda at, letter: 26 * at + letter - 64, letters[:9], 0) - 1


def _part(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo | None:
    parts = {part.filename.replace("\\", "/").lower(): part for part in archive.infolist()}
    return parts.get(name.lower())


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> zipfile.ZipInfo | None:
    book, links = (
        _part(archive, f"xl/{name}") for name in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    if book is None or links is None:
        return None
    targets = {link.get("Id"): link.get("Target") for link in ElementTree.XML(archive.read(links))}
    for entry in ElementTree.XML(archive.read(book)).iterfind(".//{*}sheet"):
        if entry.get("name") == sheet:
            link = next((x for key, x in entry.items() if key.endswith("}id")), None)
            path = posixpath.join("/xl", (targets.get(link) or "").removeprefix("xl/"))
            return _part(archive, posixpath.normpath(path).lstrip("/"))
    return None


def _text_lengths(archive: zipfile.ZipFile) -> np.ndarray:
    part = _part(archive, "xl/sharedStrings.xml")
    texts = b"" if part is None else archive.read(part)
    starts = (found.start() for found in re.finditer(rb"<%bsi[\s/>]" % _PREFIX, texts))
    return np.diff(np.fromiter(starts, np.int64), append=len(texts))


def _pieces(
    archive: zipfile.ZipFile, part: zipfile.ZipInfo, end: bytes, source: Source
) -> Iterator[bytes]:
    """Unpack a part in pieces that each stop at an `end`."""
    rest = b""
    with archive.open(part) as file:
        while more := file.read(2**22):
            piece, mark, rest = (rest + more).rpartition(end)
            if len(rest) > 2**25:
                raise InputError(
                    f"{source.name} has a row that unpacks to over 32 MB. Please {_EXPORT}"
                )
            yield piece + mark
    yield rest
