"""What a log holds, found with no names to go by, and how it might be read."""

import contextlib
import dataclasses
import itertools
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import Source, Table
from .columns import Columns, name_key
from .head import HEAD_LINES, as_table, guess_table, is_empty
from .numbers import EXACT_POINT, CellError, NumberFormat, is_missing, is_number, is_two_state
from .sources import frame_sample, is_pandas, opened, read_blocks
from .text import LINE_CHARACTERS, top_lines
from .times import AmbiguousDateError, TimeFormat, is_time, join_time, newest_first

_STAMP_NAME = (
    r"(?:.*[ _])?(?:ts|epoch|unix|utc|(?:time)?stamp|(?:up)?time(?:[mun]?s)?|millis|micros)"
    r"(?![a-z]).*|(?:[mun]?s|m?secs?|(?:milli)?seconds?|min(?:ute)?s?|hours|days|clock)"
)
_TIME_NAME = r"%?(?:t|time|times?tamp|time[ _]stamp|date_?time|x_value|elapsed|zeit)(?![a-z]).*"
_DATE_PARTS = ("yy|yyyy|yr|year", "mm|mo|month", "dd|dy|day")
_PARTS = (*_DATE_PARTS, "hh|hr|hour", "mm|mn|min|minute", "ss|second")
_ROWS = 1_000
_MOST_TAGS, _MOST_WORDS, _MOST_SHEETS = 50, 5, 20
_TAG_NAME = r"(?:.*[ _])?(?:tag|entity|sensor|signal|channel|pid|param|variable|metric|point).*"
_VALUE_NAME = r"(?:.*[ _])?(?:value|val|reading|state|measurement|result)"
Names = tuple[str, ...]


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


def _share(cells: list[str], test: Callable[[str], bool]) -> float:
    """The share of the first cells that pass a test, among those that are not missing."""
    filled = [cell for cell in cells[:200] if not is_missing(cell)]
    return sum(map(test, filled)) / len(filled) if filled else 0.0


def _find_time(table: Table) -> Names:
    """The columns that plainly hold the time: by their cells, or else by their names."""
    names = list(table)
    timed = [name for name in names if _share(table[name][:20], is_time) > 0.9]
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
    return tuple((timed or [x for x in named if _share(table[x], is_number) > 0.9])[:1])


def _guess_time(table: Table) -> Names:
    """`_find_time`, or else a column of numbers that behaves like a clock."""
    clocks = ((name,) for name in table if len(table) > 1 and _is_clock(table, name))
    return _find_time(table) or next(clocks, ())


def _is_clock(table: Table, name: str) -> bool:
    """A meter's total rises too, so a clock must also show in its name, size, place or steps."""
    found = _ticks_of(table, (name,)) if _share(table[name], is_number) == 1 else None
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


def _ticks_of(table: Table, names: Names) -> tuple[np.ndarray, str | None] | None:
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
    names = _find_time(table)
    if not names or (found := _ticks_of(table, names)) is None:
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


class Proposal:
    """A reading of the log at `path` that takes every column of numbers for an output.

    Only the options of `spelling` count. The `time`, `tag` and `inputs` that are given are kept.

    tables   the first rows of each file, and `roles` what each of its columns holds
    logs     the path, or the files of a folder if they follow each other
    options  the time and the other options that were guessed, as the command line spells them
    modes    the columns of words such as On and Off, which are offered as inputs
    words    the few that stand among the numbers, and so may mean no value
    """

    def __init__(
        self, path: Path, spelling: Columns, time: Names, tag: str | None, inputs: Collection[str]
    ) -> None:
        self.options: dict[str, str | Names] = {}
        self.logs, self.tables = [path], self._look(path, spelling)
        files = list(self.tables)
        spelling = dataclasses.replace(
            spelling, sheet=int(str(self.options.get("sheet", 0))) or spelling.sheet
        )
        if _follow_each_other(tables := list(self.tables.values()), time):
            # One day's file cannot show the order of day and month.
            table = {name: [x for own in tables for x in own[name]] for name in tables[0]}
            self.logs, self.tables = list(self.tables), {min(self.tables): table}
        counts = Counter(name_key(name) for table in self.tables.values() for name in table)
        self.roles: dict[Path, dict[str, str]] = {}
        self.outputs, self.modes, words = [], [], set()
        for file, table in self.tables.items():
            own, parts = time or _guess_time(table), files if len(self.logs) > 1 else [file]
            flat = tuple(x for x in table if _role(x, table[x], own) in ("nothing", "one value"))
            later = _distinct_cells(parts, spelling, flat)
            roles = self.roles[file] = {x: _role(x, later.get(x) or table[x], own) for x in table}
            if timed := own and set(own) <= set(table):
                self.options = _time_options(table, own, roles, tag) | self.options
            if timed and (key := str(tag or self.options.get("tag"))) in table:
                value = table.get(str(self.options.get("value")), [])
                pairs = list(zip(table[key], value, strict=False))
                tags = [*table[key], *_distinct_cells(parts, spelling, (key,)).get(key, [])]
                table = {x: [v for k, v in pairs if k == x] for x in dict.fromkeys(tags) if x}
                roles = {x: _tag_role(cells) for x, cells in table.items()}
            for name, role in roles.items():
                shared = len(self.tables) > 1 and counts[name_key(name)] > 1
                full = f"{file.stem}:{name}" if shared else name
                if role == "two states":
                    self.modes.append(full)
                elif role == "numbers" and full not in inputs:
                    self.outputs.append(full)
                    words |= set(filter(_is_word, table[name]))
        self.words = sorted(words) if len(words) <= _MOST_WORDS else []

    def _look(self, path: Path, spelling: Columns) -> dict[Path, Table]:
        """A later sheet is tried if a workbook's first holds no log."""
        try:
            return {file: found.table for file, found in surveys(path, spelling).items()}
        except InputError:
            if spelling.sheet is None and path.is_file() and zipfile.is_zipfile(path):
                for sheet in range(2, _MOST_SHEETS + 1):
                    with contextlib.suppress(InputError):
                        self.options["sheet"] = str(sheet)
                        return self._look(path, dataclasses.replace(spelling, sheet=sheet))
            raise


def _follow_each_other(tables: list[Table], time: Names) -> bool:
    """Whether a folder's files have the same columns, and no stretch of time to be joined on."""
    if len(tables) < 2 or any(set(table) != set(tables[0]) for table in tables):
        return False
    time = time or _guess_time(tables[0])
    if not time or not set(time) <= set(tables[0]):
        return not time
    ticks = [own[0] for table in tables if (own := _ticks_of(table, time))]
    spans = sorted((own.min(), own.max()) for own in ticks)
    return all(one[1] <= following[0] for one, following in itertools.pairwise(spans))


def _distinct_cells(files: list[Path], spelling: Columns, names: Names) -> Table:
    """Some of the values that columns take in the whole log, as far as it can be read."""
    found: dict[str, dict[str, None]] = {name: {} for name in names}
    for file in files if names else ():
        with contextlib.suppress(InputError):
            for block in read_blocks(Source(dataclasses.replace(spelling, outputs=names), file)):
                for seen, cells in zip(found.values(), block.drop("line"), strict=True):
                    texts = cells.cast(pl.String).drop_nulls().str.strip_chars()
                    new = texts.unique(maintain_order=True).head(max(0, 1000 - len(seen)))
                    seen.update(dict.fromkeys(new))
    return {name: list(seen) for name, seen in found.items()}


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or any(map(str.isdigit, cell)) or is_number(cell))


def _role(name: str, cells: list[str], time: Names) -> str:
    filled = [cell for cell in cells if not is_missing(cell)]
    if name in time:
        return "the time"
    if not filled:
        return "nothing"
    if len(set(filled)) == 1:
        return "one value"
    if all(map(is_two_state, set(filled))):
        return "two states"
    if _share(filled, is_number) < 0.5:
        return "text"
    counts = len(filled) > 10 and all(cell.isdecimal() and len(cell) < 19 for cell in filled)
    return "a counter" if counts and (np.diff(list(map(int, filled))) == 1).all() else "numbers"


def _tag_role(cells: list[str]) -> str:
    """A tag may have few of the first rows, or none, so only words keep it from being a sensor."""
    words = [cell for cell in cells if _is_word(cell)]
    if 2 * len(words) <= len(cells):
        return "numbers"
    return "two states" if all(map(is_two_state, words)) else "text"


def _time_options(
    table: Table, time: Names, roles: dict[str, str], tag: str | None
) -> dict[str, str | Names]:
    """Name the time, and the tag and the value if each row holds one of several signals."""
    options: dict[str, str | Names] = {"time": time}
    if (found := _ticks_of(table, time)) and found[1]:
        options["date_format"] = found[1]
    signals = [x for x in table if roles[x] == "numbers" and x != tag]
    named = [
        x for x in table if re.fullmatch(_VALUE_NAME, name_key(x)) and _share(table[x], is_number)
    ]
    values = named or signals
    stamps = list(zip(*(table[name] for name in time), strict=True))
    shared = len(set(stamps)) < 0.6 * len(stamps)

    def is_tag(name: str) -> bool:
        cells, called = table[name], re.fullmatch(_TAG_NAME, name_key(name))
        apart = len(set(zip(stamps, cells, strict=True))) > 0.9 * len(stamps)
        # Signals take turns, where a state stays for a while.
        turns = roles[name] == "text" and np.mean(np.array(cells[1:]) != cells[:-1]) > 0.5
        few = 1 < len(set(cells)) <= _MOST_TAGS and name not in (*time, *values)
        likely = shared or (called and (named or len(signals) == 1)) or (turns and named)
        return bool(few and apart and likely)

    tags = [tag] if tag else [x for x in table if len(values) == 1 and is_tag(x)]
    tags.sort(key=lambda name: not re.fullmatch(_TAG_NAME, name_key(name)))
    return options | ({"tag": tags[0], "value": values[0]} if tags and values else {})
