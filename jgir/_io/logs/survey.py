"""What a log holds, found with no names to go by."""

import contextlib
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import HEAD_LINES, LINE_CHARACTERS, Source, Table
from .columns import Columns, name_key
from .layout import as_table, guess_table, is_comment, is_empty
from .numbers import EXACT_POINT, CellError, NumberFormat, find_decimal, is_missing, is_number
from .order import newest_first
from .sources import Origin, describe, frame_sample, is_pandas, opened
from .text import top_lines
from .times import AmbiguousDateError, TimeFormat, is_time, join_time

_STAMP_NAME = (
    r"(?:.*[ _])?(?:ts|epoch|unix|utc|(?:time)?stamp|(?:up)?time(?:[mun]?s)?|millis|micros)"
    r"(?![a-z]).*|(?:[mun]?s|m?secs?|(?:milli)?seconds?|min(?:ute)?s?|hours|days|clock)"
)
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


def is_folder(path: str | os.PathLike[str]) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def surveys(path: str | os.PathLike[str], columns: Columns) -> dict[Path, Survey]:
    """Look at a file, or at those in a folder, which may hold other things than logs too."""
    if not is_folder(path):
        return {Path(path): survey(path, columns)}
    try:
        files = sorted(Path(path).expanduser().iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    found = {}
    for file in files:
        with contextlib.suppress(InputError):
            if file.is_file() and not file.name.startswith("."):
                found[file] = survey(file, columns)
    return found


def survey(origin: Origin, columns: Columns) -> Survey:
    """Look at the top of a source. Only the options of `columns` count, not its names."""
    source, above = describe(origin, columns), []
    if is_pandas(origin):
        table: Table = {str(name): [] for name in (*origin.columns, *origin.index.names)}
    else:
        with opened(origin, columns, source) as file:
            if isinstance(file, pl.LazyFrame):
                table = frame_sample(file, _ROWS)
            else:
                table, above = _survey_lines(top_lines(file, source), columns, source)
    return Survey(table, frozenset(map(name_key, [*table, *above])))


def _survey_lines(
    lines: Iterator[str], columns: Columns, source: Source
) -> tuple[Table, list[str]]:
    top, size = [], 0
    for line in itertools.islice(lines, HEAD_LINES + _ROWS):
        top.append(line.rstrip("\n").replace(EXACT_POINT, "."))
        if (size := size + len(line)) > 2 * LINE_CHARACTERS:
            break
    if all(is_empty(line) or is_comment(line) for line in top):
        raise InputError(f"{source.name} has no rows of data.")
    header, data, above = guess_table([x for x in top if not is_empty(x)], columns, source)
    if not data:
        option = "sheet" if source.workbook else "separator"
        raise InputError(f"{source.name} has no column of numbers. Check `{option}`.")
    return as_table(header, data), above


def share(cells: list[str], test: Callable[[str], bool]) -> float:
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


def guess_time(table: Table) -> tuple[str, ...]:
    """`find_time`, or else a column of numbers that behaves like a clock."""
    clocks = ((name,) for name in table if len(table) > 1 and _is_clock(table, name))
    return find_time(table) or next(clocks, ())


def _is_clock(table: Table, name: str) -> bool:
    """A meter's total rises too, so a clock must also show in its name, size, place or steps."""
    found = ticks_of(table, (name,)) if share(table[name], is_number) == 1 else None
    if found is None or len(ticks := found[0]) <= 10 or ticks[0] == ticks[-1]:
        return False
    steps = np.diff(ticks)
    # Seconds to nanoseconds since 1970, for the years 2001 to 2049.
    epoch = any(1e9 < np.median(ticks) / 1000**k < 2.5e9 for k in range(4))
    if epoch or re.fullmatch(_STAMP_NAME, name.casefold()):
        return bool((steps * np.sign(ticks[-1] - ticks[0]) >= 0).mean() > 0.99)
    # Steps of 1 are a counter's, which may start again.
    even = np.ptp(steps) < 0.01 * steps[0] and steps[0] != 1
    return name == next(iter(table)) and bool(even or (name == "1" and (steps > 0).all()))


def ticks_of(table: Table, names: tuple[str, ...]) -> tuple[np.ndarray, str | None] | None:
    """The times in those columns, and the `date_format` that was assumed if they leave it open."""
    columns = Columns(("\0",), time=names)
    rows = zip(*(table[name] for name in names), strict=True)
    texts = pl.Series([join_time(row, columns) for row in rows], dtype=pl.String)
    texts = texts.filter(texts.str.contains(r"\d"))
    if not len(texts):
        return None
    numbers = NumberFormat(find_decimal(texts.head(100), None), True)
    try:
        try:
            forms, assumed = [TimeFormat.find(texts, columns)], False
        except AmbiguousDateError as error:
            forms, assumed = [TimeFormat(codes, "local") for codes in error.codes], True
        found = [(form.parse_all(texts, None, numbers), form.codes) for form in forms]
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
