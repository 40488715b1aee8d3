"""Tell the encoding of text from its bytes."""

import codecs
import re

import charset_normalizer

from ..._core.errors import InputError
from .block import Source
from .columns import Columns, name_key

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 932, 936, 949, 950, 874, 850)),
    "mac_roman",
)


def find_encoding(sample: bytes, columns: Columns, source: Source) -> str:
    """Choose the encoding from a file's first bytes."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if columns.encoding:
        return columns.encoding
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 or 13 < byte < 26 for byte in sample[:1024]) > len(sample[:1024]) / 50:
        raise InputError(
            f"{source.name} is not text, a workbook or Parquet. Unpack it if it is an archive, "
            "or export it as CSV."
        )
    return find_code_page(sample, columns, source)


def find_code_page(sample: bytes, columns: Columns, source: Source) -> str:
    """Choose between UTF-8 and the code pages, which all spell plain ASCII alike."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # A detector has few letters to go by in a table of numbers, so the names asked for decide.
    detected = [match.encoding for match in charset_normalizer.from_bytes(sample)]
    keys = [name_key(name) for name in columns.names if not name.isdigit()]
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
