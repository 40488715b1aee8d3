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

from ..._core.errors import InputError
from .columns import Columns
from .join import surveys
from .log import Log
from .missing import Suspects
from .numbers import is_missing, is_number
from .survey import Table, guess_time, share, ticks_of

_MOST_TAGS, _MOST_WORDS, _MOST_SHEETS = 50, 5, 20
Names = tuple[str, ...]


class Proposal:
    """A reading of the log at `path` that takes every column of numbers for an output.

    Only the options of `spelling` count. The `time`, `tag` and `inputs` that are given are kept.

    tables   the first rows of each file, and `roles` what each of its columns holds
    logs     the path, or the files of a folder if they follow each other
    options  the time and the other options that were guessed, as the command line spells them
    words    the few that stand among the numbers, and so may mean no value
    """

    def __init__(
        self, path: Path, spelling: Columns, time: Names, tag: str | None, inputs: Collection[str]
    ) -> None:
        self.options: dict[str, str | Names] = {}
        self.logs, self.tables = [path], self._look(path, spelling)
        if _follow_each_other(tables := list(self.tables.values()), time):
            # One day's file cannot show the order of day and month.
            table = {name: [x for own in tables for x in own[name]] for name in tables[0]}
            self.logs, self.tables = list(self.tables), {min(self.tables): table}
        counts = Counter(name for table in self.tables.values() for name in table)
        self.roles: dict[Path, dict[str, str]] = {}
        self.outputs, words = [], set()
        for file, table in self.tables.items():
            own = time or guess_time(table)
            roles = self.roles[file] = {x: _role(x, cells, own) for x, cells in table.items()}
            signals = [x for x in table if roles[x] == "numbers" and x not in (*inputs, tag)]
            self.outputs += [f"{file.stem}:{x}" if counts[x] > 1 else x for x in signals]
            words |= {cell for name in signals for cell in table[name] if _is_word(cell)}
            if own and set(own) <= set(table):
                self.options = _time_options(table, own, signals) | self.options
                if tags := table.get(str(tag or self.options.get("tag"))):
                    self.outputs = list(dict.fromkeys(filter(None, tags)))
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


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or any(map(str.isdigit, cell)) or is_number(cell))


def _role(name: str, cells: list[str], time: Names) -> str:
    filled = [cell for cell in cells if not is_missing(cell)]
    if name in time:
        return "the time"
    if not filled:
        return "nothing"
    if share(filled, is_number) < 0.5:
        return "text"
    if len(set(filled)) == 1:
        return "one value"
    counts = all(cell.isdecimal() and len(cell) < 19 for cell in filled)
    return "a counter" if counts and (np.diff(list(map(int, filled))) == 1).all() else "numbers"


def _time_options(table: Table, time: Names, signals: list[str]) -> dict[str, str | Names]:
    """Name the time, and the tag if it tells apart the rows that share one."""
    options: dict[str, str | Names] = {"time": time}
    if (found := ticks_of(table, time)) and found[1]:
        options["date_format"] = found[1]
    stamps = list(zip(*(table[name] for name in time), strict=True))
    shared = len(set(stamps)) < 0.6 * len(stamps)
    for name, cells in table.items() if len(signals) == 1 else ():
        apart = len(set(zip(stamps, cells, strict=True))) > 0.9 * len(stamps)
        likely = shared or re.match("tag|entity|sensor|signal|channel", name, re.IGNORECASE)
        if name not in (*time, *signals) and 1 < len(set(cells)) <= _MOST_TAGS and apart and likely:
            return options | {"tag": name, "value": signals[0]}
    return options
