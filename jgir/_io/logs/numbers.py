"""Cells as numbers. `parse_number` is the rule, and Polars does the plain cases in bulk."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import polars as pl

from .missing import Codes

# Stands for the point in a number cell of a workbook, which is beyond doubt whatever text is near.
EXACT_POINT = "\u066b"
NO_CODES = Codes()
SPREADSHEET_ERROR = r"#(?:N/?A|NV|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"
_MISSING = re.compile(
    rf"|[-+]?nan|na|n/a|n\.a\.?|<na>|nat|null|none|nil|missing|\\n|[-\u2013\u2014]+|\?|\."
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_FLAGS = {"true": 1.0, "false": 0.0}


class CellError(Exception):
    """A cell cannot be read. The caller knows its line and column; `index` is its row in a bulk."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty or spells "missing"."""
    return _MISSING.fullmatch(text.strip()) is not None


def is_number(text: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    text = _tidy(text)
    return _value(text, ".") is not None or _value(text, ",") is not None


def is_two_way(text: str) -> bool:
    """Tell whether a cell, like 1.234, is a different number with each decimal mark."""
    return _EITHER.fullmatch(text.strip()) is not None


def groups_thousands(text: str, decimal: str | None) -> bool:
    """Tell whether a cell has both marks, as 1.234,5 does, and so shows what each is for."""
    return "." in text and "," in text and _value(_tidy(text), decimal or ".") is not None


def parse_number(text: str, decimal: str | None, stated: bool, codes: Codes = NO_CODES) -> float:
    """Read one cell: NaN if it is empty, and infinity if it says that the value is missing.

    `stated` is whether the `decimal` mark is beyond doubt.
    """
    if not text.strip():
        return math.nan
    if is_missing(text) or text.strip().casefold() in codes.words:
        return math.inf
    tidy = _tidy(text)
    value = _value(tidy, decimal or ".")
    shown = repr(text.strip()[:60])
    if not stated and (decimal or ".") not in tidy and is_two_way(tidy):
        raise CellError(
            f'{shown} may hold a decimal mark or a thousands mark. Set `decimal` to "." or ",".'
        )
    if value is None and is_number(text):
        raise CellError(
            f"{shown} does not use the log's decimal mark, {decimal or '.'!r}. Use one mark "
            "throughout, or set `decimal`."
        )
    if value in codes.numbers:
        return math.inf
    if value is None or math.isinf(value):
        raise CellError(
            f"expected a finite number, found {shown}. If that means no value, name it in "
            "`missing`. Otherwise correct the cell."
        )
    return value


def find_decimal(cells: Iterable[str], separator: str | None) -> str | None:
    """Give the decimal mark of the first cell that shows it, or None if none does."""
    likely = None
    for cell in map(_tidy, cells):
        marks = [mark for mark in ".," if _value(cell, mark) is not None]
        if len(marks) == 1:
            return marks[0]
        if is_two_way(cell):
            # Semicolons separate fields where the comma is taken. Elsewhere 1,234 stays open.
            if "," in cell and separator == ";":
                likely = ","
            elif "." in cell:
                likely = likely or "."
    return likely


def parse_numbers(
    cells: pl.Series, decimal: str | None, stated: bool, codes: Codes = NO_CODES
) -> np.ndarray:
    """Read a column, of text or of any numeric type, as `parse_number` reads each cell."""
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        values = cells.cast(pl.Float64)
        if not values.is_infinite().any():
            return np.where(np.isin(numbers := values.to_numpy(), codes.numbers), np.inf, numbers)
        cells, decimal = values.cast(pl.String), "."
    if cells.dtype != pl.String:
        raise CellError(f"expected numbers, found values of type {cells.dtype}. Convert them.")
    plain = cells.str.strip_chars()
    if decimal == ",":
        plain = plain.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
    values = plain.str.replace(EXACT_POINT, ".", literal=True).cast(pl.Float64, strict=False)
    odd = (~values.is_finite().fill_null(False) & cells.is_not_null()).arg_true()
    result = values.to_numpy(writable=True)
    result[np.isin(result, codes.numbers)] = np.inf
    if len(odd):
        texts, meaning = cells.gather(odd), {}
        for text in texts.unique(maintain_order=True):
            try:
                meaning[text] = parse_number(text, decimal, stated, codes)
            except CellError as error:
                raise CellError(str(error), (cells == text).arg_true()[0]) from None
        result[odd.to_numpy()] = texts.replace_strict(meaning, return_dtype=pl.Float64).to_numpy()
    return result


def _tidy(text: str) -> str:
    if text.isascii():
        return text.strip()
    # NFKC would also turn the superscript of 10² into a digit.
    wide = re.sub(r"[\uff01-\uff5e\s]", lambda c: unicodedata.normalize("NFKC", c[0]), text)
    return wide.replace("\u2212", "-").replace("\u2019", "'").strip()


def _value(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(text):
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
    return float(plain) if _PLAIN.fullmatch(plain) else _FLAGS.get(text.lower())
