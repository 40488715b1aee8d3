"""What a log holds, found with no names to go by."""

import dataclasses
import itertools
import re
from typing import Any

import numpy as np
import polars as pl

from ..._core.errors import InputError
from . import limits
from .block import Source
from .columns import Columns, name_key
from .layout import COMMENT, SEPARATORS, as_table, filled_width, is_comment, is_value, split
from .numbers import EXACT_POINT, CellError, find_decimal, is_missing, is_number
from .order import newest_first
from .sources import describe, frame_sample, is_pandas, opened
from .text import read_line
from .time_parts import join_time
from .times import AmbiguousDateError, TimeFormat, is_time

Table = dict[str, list[str]]
_TIME_NAME = r"%?(?:t|time|times?tamp|time[ _]stamp|date_?time|x_value|elapsed|zeit)(?![a-z]).*"
_PARTS = (
    "yy|yyyy|yr|year",
    "mm|mo|month",
    "dd|dy|day",
    "hh|hr|hour",
    "mm|mn|min|minute",
    "ss|second",
)
_ROWS = 1_000


@dataclasses.dataclass(frozen=True)
class Survey:
    """The first rows of each column, and the keys of all the names that a header may have."""

    table: Table
    keys: frozenset[str]


def survey(source: Any, columns: Columns) -> Survey:
    """Look at the top of a source. Only the options of `columns` count, not its names."""
    described, above = describe(source), []
    if is_pandas(source):
        table: Table = {str(name): [] for name in (*source.columns, *source.index.names)}
    else:
        with opened(source, columns, described) as file:
            if isinstance(file, pl.LazyFrame):
                table = frame_sample(file, _ROWS)
            else:
                lines = iter(lambda: read_line(file, described), "")
                table, above = _survey_text(_top(lines), columns, described)
    return Survey(table, frozenset(map(name_key, [*table, *above])))


def _top(lines: Any) -> list[str]:
    top, size = [], 0
    for line in itertools.islice(lines, limits.HEAD_LINES + _ROWS):
        top.append(line.lstrip("\ufeff").rstrip("\n").replace(EXACT_POINT, "."))
        if (size := size + len(line)) > 2 * limits.LINE_CHARACTERS:
            break
    return [line for line in top if line.strip(' \t,;|"')]


def _survey_text(lines: list[str], columns: Columns, source: Source) -> tuple[Table, list[str]]:
    """The last lines are taken to be data. Above the first that is like them lies the header."""
    last = [line for line in lines if not is_comment(line)][-20:]
    if not last:
        raise InputError(f"{source.name} has no rows of data.")

    def merit(mark: str) -> tuple[bool, float]:
        rows = [split(line, mark) for line in last]
        width = min(map(len, rows[len(rows) // 2 : -1] or rows))
        return width > 1, float(np.mean([is_value(cell) for row in rows for cell in row]))

    marks = ("\t",) if source.workbook else (columns.separator,) if columns.separator else None
    # A blank also lies between a date and its time, so it is the last resort.
    mark = max(marks or SEPARATORS[:-1], key=merit)
    if not marks and (not merit(mark)[0] or merit(" ")[1] > merit(mark)[1] + 0.5):
        mark = " "
    rows = [split(re.sub(COMMENT, "", line), mark) for line in lines]
    tail = [split(line, mark) for line in last]
    width = int(np.median([len(row) for row in tail]))
    valued = [i for i in range(width) if 2 * sum(_has_value(row, i) for row in tail) > len(tail)]

    def is_data(at: int) -> bool:
        fits = not is_comment(lines[at]) and len(rows[at]) >= width - 1
        starts = bool(valued) and _has_value(rows[at], valued[0])
        return (
            fits and starts and all(is_value(rows[at][i]) for i in valued[:2] if i < len(rows[at]))
        )

    start = next((at for at in range(len(rows)) if is_data(at)), None)
    if start is None:
        option = "sheet" if source.workbook else "separator"
        raise InputError(f"{source.name} has no column of numbers. Check `{option}`.")
    if columns.header and not start:
        start = 1
    above = [] if columns.header is False else rows[max(0, start - 6) : start]
    fitting = [row for row in above if width <= len(row) and filled_width(row) <= width + 1]
    header = max(fitting, key=lambda row: len({x for x in row if not is_value(x)}), default=[])
    data = [
        row for row, line in zip(rows[start:], lines[start:], strict=True) if not is_comment(line)
    ]
    # A name may start with the mark of a comment, as %time does.
    marked = [split(line, mark)[0] for line in lines[start - len(above) : start]]
    return as_table(header, data), [*marked, *(name for row in above for name in row)]


def _has_value(row: list[str], at: int) -> bool:
    return at < len(row) and (is_number(row[at]) or is_time(row[at]))


def share(cells: list[str], test: Any) -> float:
    """The share of the first cells that pass a test, among those that are not missing."""
    filled = [cell for cell in cells[:200] if not is_missing(cell)]
    return sum(map(test, filled)) / len(filled) if filled else 0.0


def find_time(table: Table) -> tuple[str, ...]:
    """The columns that plainly hold the time: by their cells, or else by their names."""
    names = list(table)
    timed = [name for name in names if share(table[name][:20], is_time) > 0.9]
    for name in timed:
        cells = table[name][:20]
        if not all(re.fullmatch(r"[\d:,]+(\.\d+)?", cell) for cell in cells):
            clocks = [x for x in timed[timed.index(name) + 1 :] + timed if x != name]
            clocks = [x for x in clocks if re.match(r"\d\d?[:.]\d\d(?![.]\d{4})", table[x][0])]
            return (name, *clocks[:1]) if not any(":" in cell for cell in cells) else (name,)
    for first in range(len(names)):
        pairs = zip(_PARTS, names[first:], strict=False)
        parts = list(itertools.takewhile(lambda p: re.fullmatch(p[0], name_key(p[1])), pairs))
        if len(parts) > 2:
            return tuple(name for _, name in parts)
    named = [name for name in names if re.fullmatch(_TIME_NAME, name_key(name))]
    # T may as well be a temperature.
    named = [x for x in named if not re.match(r"T(?![a-zA-Z])|t[^ ]", x) or x[:4].lower() == "time"]
    return tuple((timed or [x for x in named if share(table[x], is_number) > 0.9])[:1])


def ticks_of(table: Table, names: tuple[str, ...]) -> tuple[np.ndarray, str | None] | None:
    """The times in those columns, and the `date_format` that was assumed if they leave it open."""
    columns = Columns(("\0",), time=names)
    rows = zip(*(table[name] for name in names), strict=True)
    texts = pl.Series([join_time(row, columns) for row in rows], dtype=pl.String)
    texts = texts.filter(texts.str.contains(r"\d"))
    if not len(texts):
        return None
    decimal = find_decimal(texts.head(100), None)
    try:
        try:
            forms, assumed = [TimeFormat.find(texts, columns)], False
        except AmbiguousDateError as error:
            forms, assumed = [TimeFormat(codes, "local") for codes in error.codes], True
        found = [(form.parse_all(texts, None, decimal, True), form.codes) for form in forms]
    except CellError:
        return None
    # Of day first and month first, the right one keeps the times closer together.
    ticks, codes = min(found, key=lambda pair: np.ptp(pair[0]))
    return ticks, codes if assumed else None


def unnamed_time(table: Table, columns: Columns) -> list[str]:
    """Say if a time column that was not named shows the rows to be out of order."""
    names = find_time(
        {name: cells for name, cells in table.items() if name_key(name) not in columns.tags}
    )
    if not names or (found := ticks_of(table, names)) is None:
        return []
    steps = np.diff(found[0])
    if newest_first(found[0]):
        what, cure = "runs backwards, so the rows were read from the newest to the oldest", ""
    elif wrong := int((steps <= 0).sum()):
        what = f"repeats or steps back in {wrong:,} of the first {len(steps) + 1:,} rows"
        cure = " If each row holds one of several signals, set `tag` and `value` too."
    else:
        return []
    spelt = ", ".join(map(repr, names))
    return [f"No time column was named, but the time in {spelt} {what}. Name it in `time`.{cure}"]
