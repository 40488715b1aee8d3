"""What a log holds, found with no names to go by."""

import contextlib
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import Source, Table
from .columns import Columns, name_key
from .numbers import EXACT_POINT, CellError, NumberFormat, is_missing, is_number
from .sources import frame_sample, is_pandas, opened
from .text import HEAD_LINES, LINE_CHARACTERS, as_table, guess_table, is_empty, top_lines
from .times import AmbiguousDateError, TimeFormat, is_time, join_time, newest_first

_STAMP_NAME = (
    r"(?:.*[ _])?(?:ts|epoch|unix|utc|(?:time)?stamp|(?:up)?time(?:[mun]?s)?|millis|micros)"
    r"(?![a-z]).*|(?:[mun]?s|m?secs?|(?:milli)?seconds?|min(?:ute)?s?|hours|days|clock)"
)
_TIME_NAME = r"%?(?:t|time|times?tamp|time[ _]stamp|date_?time|x_value|elapsed|zeit)(?![a-z]).*"
_DATE_PARTS = ("yy|yyyy|yr|year", "mm|mo|month", "dd|dy|day")
_PARTS = (*_DATE_PARTS, "hh|hr|hour", "mm|mn|min|minute", "ss|second")
_ROWS = 1_000


class Survey(NamedTuple):
    """The first rows of each column, and the keys of all the names that a header may have."""

    table: Table
    keys: frozenset[str]


def is_folder(origin: object) -> bool:
    return isinstance(origin, str | os.PathLike) and os.path.isdir(os.path.expanduser(origin))


def surveys(path: str | os.PathLike[str], columns: Columns) -> dict[Path, Survey]:
    """Look at a file, or at those in a folder, which may hold other things than logs too."""
    if not is_folder(path):
        return {Path(path): survey(path, columns)}
    found = {}
    for file in sorted(filter(Path.is_file, Path(path).expanduser().glob("[!.]*"))):
        with contextlib.suppress(InputError):
            found[file] = survey(file, columns)
    return found


def survey(origin: object, columns: Columns) -> Survey:
    """Look at the top of a source. Only the options of `columns` count, not its names."""
    if is_pandas(origin):
        names = map(str, (*origin.columns, *origin.index.names))
        return Survey({}, frozenset(map(name_key, names)))
    source, top, size = Source(columns, origin), [], 0
    with opened(source) as file:
        if isinstance(file, pl.LazyFrame):
            return Survey(table := frame_sample(file, _ROWS), frozenset(map(name_key, table)))
        for line in itertools.islice(top_lines(file, source), HEAD_LINES + _ROWS):
            top.append(line.rstrip("\n").replace(EXACT_POINT, "."))
            if (size := size + len(line)) > 2 * LINE_CHARACTERS:
                break
    header, data, near = guess_table([line for line in top if not is_empty(line)], source)
    if not data:
        option = "sheet" if source.workbook else "separator"
        raise InputError(f"{source.name} has no rows of data with numbers. Check `{option}`.")
    table = as_table(header, data)
    return Survey(table, frozenset(map(name_key, itertools.chain(table, *near))))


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
        if len(parts) >= len(_DATE_PARTS):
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
    if not len(texts := texts.filter(texts.str.contains(r"\d"))):
        return None
    numbers = NumberFormat(None, True).shown_by(texts.head(100).to_list(), None)
    try:
        try:
            forms = [TimeFormat.find(texts, columns)]
        except AmbiguousDateError as error:
            forms = [TimeFormat(codes, "local") for codes in error.codes]
        found = [(form.parse_all(texts, None, numbers), form.codes) for form in forms]
    except CellError:
        return None
    # Of day first and month first, the right one keeps the times closer together.
    ticks, codes = min(found, key=lambda pair: np.ptp(pair[0]))
    return ticks, codes if len(forms) > 1 else None


def unnamed_time(source: Source) -> list[str]:
    """Say if a time column that was not named shows the rows to be out of order."""
    table = {x: y for x, y in source.sample.items() if name_key(x) not in source.columns.places}
    names = find_time(table)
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
