"""Cells as numbers. `NumberFormat.parse` is the rule, and Polars does the plain cases in bulk."""

import contextlib
import math
import re
import unicodedata
import zlib
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

# Stands for the point in a number cell of a workbook, which is beyond doubt whatever text is near.
EXACT_POINT = "\u066b"
SPREADSHEET_ERROR = r"#(?:N/?A|NV|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"
PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_MISSING = re.compile(
    rf"|[-+]?nan|na|n/a|n\.a\.?|<na>|nat|null|none|nil|missing|\\n|[-\u2013\u2014]+|\?|\."
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
TWO_WAY = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")  # another number with each decimal mark
_FLAGS = {"true": 1.0, "false": 0.0}
_ON = "on|true|yes|open|opened|running|run|started|start|active|enabled|occupied"
_OFF = "off|false|no|closed|close|stopped|stop|inactive|disabled|unoccupied"
_TWO_STATES: dict[str, float] = {x: float(x in _ON.split("|")) for x in f"{_ON}|{_OFF}".split("|")}
States = Literal["none", "two", "any"]


class CellError(Exception):
    """A cell cannot be read. The caller knows its line and column; `index` is its row in a bulk."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


class Codes(NamedTuple):
    """What the user has named as "missing" in one column, and which words are `states` there."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()
    states: States = "none"

    @staticmethod
    def of(codes: Sequence[float | str], states: States) -> "Codes":
        found = []
        for code in codes:
            with contextlib.suppress(ValueError):
                found.append(float(code))
        # A column of float32 holds -999.9 only roughly.
        found += [float(np.float32(code)) for code in found if 1e-30 < abs(code) < 3e38]
        return Codes(tuple(found), frozenset(str(x).strip().casefold() for x in codes), states)


class NumberFormat(NamedTuple):
    """`decimal` is the mark, once it is known, and `stated` tells if 1.234 is then beyond doubt."""

    decimal: str | None
    stated: bool

    def shown_by(self, cells: Sequence[str], separator: str | None) -> "NumberFormat":
        """Settle what is still open by the first cells that show it."""
        decimal = self.decimal or _find_decimal(cells, separator)
        # A cell with both marks, as in 1.234,5, shows what each is for.
        both = (_value(_tidy(x), decimal or ".") for x in cells if "." in x and "," in x)
        return NumberFormat(decimal, self.stated or any(x is not None for x in both))

    def parse(self, text: str, codes: Codes) -> float:
        """Read one cell: NaN if it is empty, and infinity if it says that the value is missing."""
        if not (text := text.strip()):
            return math.nan
        if is_missing(text) or text.casefold() in codes.words:
            return math.inf
        tidy, decimal = _tidy(text), self.decimal or "."
        value = _value(tidy, decimal)
        if not self.stated and decimal not in tidy and TWO_WAY.fullmatch(tidy):
            raise CellError(
                f'{text!r} may hold a decimal or a thousands mark. Set `decimal` to "." or ",".'
            )
        if value is None and is_number(text):
            raise CellError(
                f"{text[:60]!r} does not use the log's decimal mark, {decimal!r}. Use one mark "
                "throughout, or set `decimal`."
            )
        if value is None and codes.states != "none":
            value = state_code(text) if codes.states == "any" or is_two_state(text) else None
        if value in codes.numbers:
            return math.inf
        if value is None or math.isinf(value):
            raise CellError(
                f"expected a finite number, found {text[:60]!r}. If that means no value, name it "
                "in `missing`. If it is a state, name the column in `inputs` and `modes`. "
                "Otherwise correct the cell."
            )
        return value

    def parse_all(self, cells: pl.Series, codes: Codes) -> np.ndarray:
        """Read a column, of text or of any numeric type, as `parse` reads each cell."""
        values = self.bulk(cells).to_numpy(writable=True)
        # Among typed numbers, NaN is an empty cell.
        odd = np.flatnonzero(~np.isfinite(values) if cells.dtype == pl.String else np.isinf(values))
        values[np.isin(values, codes.numbers)] = np.inf
        if len(odd):
            texts, meaning = cells.gather(odd).cast(pl.String).fill_null(""), {}
            for at in texts.arg_unique():
                try:
                    meaning[texts[at]] = self.parse(texts[at], codes)
                except CellError as error:
                    raise CellError(str(error), int(odd[at])) from None
            values[odd] = texts.replace_strict(meaning, return_dtype=pl.Float64).to_numpy()
        return values

    def bulk(self, cells: pl.Series) -> pl.Series:
        """Null, or not finite, where the rule for one cell must decide."""
        if cells.dtype == pl.String:
            cells = cells.str.strip_chars()
            if self.decimal == ",":
                cells = cells.str.replace(".", "?", literal=True)
                cells = cells.str.replace(",", ".", literal=True)
            cells = cells.str.replace(EXACT_POINT, ".", literal=True)
        elif not (cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null)):
            raise CellError(f"expected numbers, found values of type {cells.dtype}. Convert them.")
        return cells.cast(pl.Float64, strict=False)


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty or spells "missing"."""
    return _MISSING.fullmatch(text.strip()) is not None


def is_number(text: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    text = _tidy(text)
    return _value(text, ".") is not None or _value(text, ",") is not None


def is_two_state(text: str) -> bool:
    """Tell whether a cell is a word such as On or Off."""
    return state_code(text) <= 1


def state_code(text: str) -> float:
    """Give 1 or 0 for a word such as On or Off, and for any other a code of its own.

    Monitor files hold the codes, so this rule is a file format. They lie above those that a plant
    gives its states, and float32 holds them exactly.
    """
    word = re.sub(r"[\s\0]", "", unicodedata.normalize("NFKC", text).casefold())
    code = 2**20 + zlib.crc32(word.encode(errors="replace")) % (2**24 - 2**20)
    return _TWO_STATES.get(word, float(code))


def _find_decimal(cells: Sequence[str], separator: str | None) -> str | None:
    """Give the decimal mark of the first cell that shows it, or None if none does."""
    likely = None
    for cell in map(_tidy, cells):
        marks = [mark for mark in ".," if _value(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
        if TWO_WAY.fullmatch(cell):
            # Semicolons separate fields where the comma is taken. Elsewhere 1,234 stays open.
            if "," in cell and separator == ";":
                likely = ","
            elif "." in cell:
                likely = likely or "."
    return likely


def _tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    # NFKC would also turn the superscript of 10² into a digit.
    wide = re.sub(r"[\uff01-\uff5e\s]", lambda c: unicodedata.normalize("NFKC", c[0]), text)
    return wide.replace("\u2212", "-").replace("\u2019", "'").strip()


def _value(text: str, decimal: str) -> float | None:
    if decimal == "." and PLAIN_NUMBER.fullmatch(text):
        return float(text)
    text = text.replace(EXACT_POINT, decimal)
    other = "," if decimal == "." else "."
    thousands = rf"[-+]?[1-9]\d{{0,2}}(?:([{other} '])\d{{3}})+(?:[{decimal}]\d*)?"
    if grouped := re.fullmatch(thousands, text):
        text = text.replace(grouped[1], "")
    if other in text:
        return None
    # Fortran writes the exponent of a double with a D.
    plain = re.sub(r"[dD](?=[-+]\d)", "e", text.replace(",", "."))
    return float(plain) if PLAIN_NUMBER.fullmatch(plain) else _FLAGS.get(text.lower())
