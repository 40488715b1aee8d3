"""The writer of a file may be in the middle of its last line."""

import re

from .block import Source
from .layout import Layout, filled_width, is_comment, split
from .numbers import is_missing

_LINES = 100  # that show how a whole line looks


def without_cut_line(text: str, layout: Layout, source: Source) -> str:
    """Take off the end of `text`, which has no line end, if it looks half-written."""
    *above, last = text.rsplit("\n", _LINES + 1)
    rest = text.removesuffix(last)
    if rest.count('"') % 2 or not _looks_cut(last, above[-_LINES:], layout):
        return text
    source.notes.append(
        f"Left out the last line, {last[-60:]!r}: it has no line end, and looks half-written."
    )
    return rest


def _looks_cut(line: str, above: list[str], layout: Layout) -> bool:
    """Tell whether a last line, which has no line end, stops short of the lines `above` it."""
    fields = split(line, layout.separator)
    rows = [split(text, layout.separator) for text in above if not is_comment(text)]
    rows = [row for row in rows if len(row) >= layout.least and filled_width(row)]
    if is_comment(line) or not filled_width(fields) or not rows:
        return False
    at, cell = len(fields) - 1, fields[-1]
    if len(fields) < layout.least or (line.count('"') % 2 and line.rsplit('"')[-1] == cell):
        return True
    if at not in layout.positions or line.endswith('"'):
        return False
    if len(fields) < min(map(len, rows)):
        return True
    cells = [row[at] for row in rows if at < len(row) and re.search(r"\d", row[at])]
    if len(cells) < 10 or is_missing(cell) or not re.search(r"\d", cell):
        return False
    # What follows the whole digits: a fraction, an exponent or the rest of a date.
    tail, *tails = (len(re.sub(r"^[-+]?\d*", "", text)) for text in (cell, *cells))
    if not max(tails):
        return not tail and len(cell) < min(map(len, cells))
    return tail < min(tails) and (tail < 5 or min(tails) == max(tails))
