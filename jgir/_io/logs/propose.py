"""Guess how to read a log whose columns have not been named."""

import contextlib
import dataclasses
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import Source, Table
from .columns import Columns, name_key
from .log import Log, Suspects
from .numbers import is_missing, is_number, is_two_state
from .sources import read_blocks
from .survey import guess_time, share, surveys, ticks_of

_MOST_TAGS, _MOST_WORDS, _MOST_SHEETS = 50, 5, 20
_TAG_NAME = r"(?:.*[ _])?(?:tag|entity|sensor|signal|channel|pid|param|variable|metric|point).*"
_VALUE_NAME = r"(?:.*[ _])?(?:value|val|reading|state|measurement|result)"
Names = tuple[str, ...]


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
            own, parts = time or guess_time(table), files if len(self.logs) > 1 else [file]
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


def plain_codes(log: Log) -> Iterator[tuple[float, str | None]]:
    """The values that look like a code, each with its column if another could truly read it."""
    names = (*log.outputs, *log.inputs)
    values = log.y if log.u is None else np.hstack([log.y, np.asarray(log.u)])
    values = values if log.running is None else values[log.running]
    suspects = Suspects(names, len(log.outputs))
    suspects.take(values)
    for code, column in suspects.plain_codes():
        near = (np.abs(values - code) < 0.5 * abs(code)) & (values != code)
        yield code, names[column] if near.any() else None


def _follow_each_other(tables: list[Table], time: Names) -> bool:
    """Whether a folder's files have the same columns, and no stretch of time to be joined on."""
    if len(tables) < 2 or any(set(table) != set(tables[0]) for table in tables):
        return False
    time = time or guess_time(tables[0])
    if not time or not set(time) <= set(tables[0]):
        return not time
    ticks = [own[0] for table in tables if (own := ticks_of(table, time))]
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
    if share(filled, is_number) < 0.5:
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
    if (found := ticks_of(table, time)) and found[1]:
        options["date_format"] = found[1]
    signals = [x for x in table if roles[x] == "numbers" and x != tag]
    named = [
        x for x in table if re.fullmatch(_VALUE_NAME, name_key(x)) and share(table[x], is_number)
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
