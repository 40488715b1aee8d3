"""Show what a log holds, and propose a command that fits it."""

import contextlib
import dataclasses
import itertools
import re
import shlex
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._io.logs import Columns, Log, iter_log
from .._io.logs.join import surveys
from .._io.logs.missing import Suspects
from .._io.logs.numbers import is_missing, is_number
from .._io.logs.survey import Survey, Table, find_time, share, ticks_of
from .console import print_table
from .reading import with_missing
from .streams import note

_MOST_TAGS = 50
_MOST_WORDS = 5
_MOST_SHEETS = 20
_MOST_SEARCHED = 50
_STAMP_NAME = r"(?:.*[ _])?(?:ts|epoch|unix|utc|(?:time)?stamp|time|millis|micros)(?![a-z]).*"


def propose(logs: list[Path], output: Path, options: Columns, given: dict[str, Any]) -> InputError:
    """Print the columns, and give the error that ends the command. `given` has its options."""
    found, sheet = _look(logs[0], options)
    given = given | sheet
    if _follow_each_other(found, given):
        print(f"The files of {logs[0]} have the same columns, so each is taken for a log.")
        logs, tables = [*found, *logs[1:]], [each.table for each in found.values()]
        # One day's file cannot show the order of day and month.
        table = {name: [x for own in tables for x in own[name]] for name in tables[0]}
        found = {logs[0]: dataclasses.replace(found[logs[0]], table=table)}
    counts = Counter(name for each in found.values() for name in each.table)
    flags, outputs, words = dict(given), [], set()
    for path, each in found.items():
        time = _time(each.table, given)
        roles = {name: _role(name, cells, time) for name, cells in each.table.items()}
        print(f"The first rows of {path} hold:")
        print_table(
            [("column", "holds", "first values")]
            + [(_shown(name), roles[name], _first(cells)) for name, cells in each.table.items()]
        )
        taken = (*given.get("inputs", ()), given.get("tag"))
        signals = [name for name, role in roles.items() if role == "numbers" and name not in taken]
        outputs += [f"{path.stem}:{name}" if counts[name] > 1 else name for name in signals]
        words |= {x for name in signals for x in each.table[name] if _is_word(x)}
        if time and set(time) <= set(each.table):
            flags = _time_flags(each.table, time, signals) | flags
            if flags.get("tag") in each.table:
                outputs = list(dict.fromkeys(filter(None, each.table[flags["tag"]])))
    if not outputs:
        return InputError(f"{logs[0]} has no column of numbers that vary. Name one in --outputs")
    if 0 < len(words) <= _MOST_WORDS:
        flags.setdefault("missing", [_joined(sorted(words))])
    if codes := _codes(logs, outputs, flags):
        flags["missing"] = [*flags.get("missing", ()), *codes]
    command = ["jgir", "fit", *map(str, logs), "--outputs", _joined(outputs), *_spelt(flags)]
    print("\nTo take every column of numbers for a sensor:\n")
    print(f"  {_shown(shlex.join([*command, '-o', str(output)]), None)}\n")
    print("Leave out labels, and move what drives the plant from --outputs to --inputs.")
    _try(logs[0], outputs, flags)
    return InputError("no column was named, so nothing was fitted. Name the sensors in --outputs")


def _look(log: Path, options: Columns) -> tuple[dict[Path, Survey], dict[str, int]]:
    """The surveys, and the option for a later sheet if a workbook's first holds no log."""
    try:
        return surveys(log, options), {}
    except InputError:
        if options.sheet is None and log.is_file() and zipfile.is_zipfile(log):
            for sheet in range(2, _MOST_SHEETS + 1):
                with contextlib.suppress(InputError):
                    return surveys(log, dataclasses.replace(options, sheet=sheet)), {"sheet": sheet}
        raise


def _follow_each_other(found: dict[Path, Survey], given: dict[str, Any]) -> bool:
    """Whether a folder's files have the same columns, and no stretch of time to be joined on."""
    tables = [each.table for each in found.values()]
    if len(tables) < 2 or any(set(table) != set(tables[0]) for table in tables):
        return False
    time = _time(tables[0], given)
    if not time or not set(time) <= set(tables[0]):
        return not time
    ticks = [own[0] for table in tables if (own := ticks_of(table, time))]
    spans = sorted((own.min(), own.max()) for own in ticks)
    return all(one[1] <= following[0] for one, following in itertools.pairwise(spans))


def _first_chunk(log: Path, outputs: list[str], flags: dict[str, Any]) -> Log:
    reading = {key: x for key, x in flags.items() if key in Columns.__dataclass_fields__}
    missing = reading.pop("missing", None)
    return next(iter_log(log, with_missing(Columns(tuple(outputs), **reading), missing)))


def _codes(logs: list[Path], outputs: list[str], flags: dict[str, Any]) -> list[str]:
    """Values of --missing for the plain codes. Each is for all columns unless one could read it."""
    codes: dict[str, None] = {}
    for path in logs[:_MOST_SEARCHED]:
        try:
            log = _first_chunk(path, outputs, flags)
        except InputError:
            continue
        names = (*log.outputs, *log.inputs)
        values = log.y if log.u is None else np.hstack([log.y, np.asarray(log.u)])
        values = values if log.running is None else values[log.running]
        suspects = Suspects(names, len(log.outputs))
        suspects.take(values)
        for code, column in suspects.plain_codes():
            near = (np.abs(values - code) < 0.5 * abs(code)) & (values != code)
            codes[f"{names[column]}=" * bool(near.any()) + repr(code).removesuffix(".0")] = None
    return list(codes)


def _try(log: Path, outputs: list[str], flags: dict[str, Any]) -> None:
    """Say now what the command would run into."""
    try:
        for message in _first_chunk(log, outputs, flags).notes:
            note(message)
    except InputError as error:
        note(f"the command needs more options: {error}", "warning")


def _spelt(flags: dict[str, Any]) -> list[str]:
    words = []
    for name, value in flags.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif name == "time" and len(value) == 1:
            words += ["--time", value[0]]
        else:
            for each in value if isinstance(value, list) else [value]:
                text = _joined(each) if isinstance(each, tuple) else str(each)
                words += [f"--{flag}={text}"] if text.startswith("-") else [f"--{flag}", text]
    return words


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or any(map(str.isdigit, cell)) or is_number(cell))


def _time(table: Table, given: dict[str, Any]) -> tuple[str, ...]:
    return tuple(given.get("time") or find_time(table) or _rising(table) or _stamps(table))


def _stamps(table: Table) -> tuple[str, ...]:
    """A meter's total rises too, so a rising column is the time only by its name or size."""
    for name, cells in table.items():
        found = ticks_of(table, (name,)) if share(cells, is_number) == 1 else None
        if found is None or len(ticks := found[0]) <= 10 or ticks[0] == ticks[-1]:
            continue
        steps = np.diff(ticks) * np.sign(ticks[-1] - ticks[0])
        # Seconds to nanoseconds since 1970, for the years 2001 to 2049.
        epoch = any(1e9 < np.median(ticks) / 1000**k < 2.5e9 for k in range(4))
        if (steps >= 0).mean() > 0.99 and (epoch or re.fullmatch(_STAMP_NAME, name.casefold())):
            return (name,)
    return ()


def _rising(table: Table) -> tuple[str, ...]:
    """With no names to go by, a first column that only rises is the time."""
    found = ticks_of(table, ("1",)) if "1" in table and len(table) > 1 else None
    return ("1",) if found and len(found[0]) > 10 and (np.diff(found[0]) > 0).all() else ()


def _role(name: str, cells: list[str], time: tuple[str, ...]) -> str:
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


def _time_flags(table: Table, time: tuple[str, ...], signals: list[str]) -> dict[str, Any]:
    """Name the time, and the tag if it tells apart the rows that share one."""
    flags: dict[str, Any] = {"time": time}
    if (found := ticks_of(table, time)) and found[1]:
        flags["date_format"] = found[1]
    stamps = list(zip(*(table[name] for name in time), strict=True))
    shared = len(set(stamps)) < 0.6 * len(stamps)
    for name, cells in table.items() if len(signals) == 1 else ():
        apart = len(set(zip(stamps, cells, strict=True))) > 0.9 * len(stamps)
        likely = shared or re.match("tag|entity|sensor|signal|channel", name, re.IGNORECASE)
        if name not in (*time, *signals) and 1 < len(set(cells)) <= _MOST_TAGS and apart and likely:
            return flags | {"tag": name, "value": signals[0]}
    return flags


def _joined(names: Any) -> str:
    quoted = ('"' + x.replace('"', '""') + '"' if {",", '"'} & set(x) else x for x in names)
    return ",".join(quoted)


def _first(cells: list[str]) -> str:
    return "  ".join(_shown(cell, 26) or "-" for cell in cells[:3])


def _shown(text: str, most: int | None = 60) -> str:
    """A file's text must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text[:most])
