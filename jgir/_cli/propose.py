"""Show what a log holds, and propose a command that fits it."""

import re
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files.logs import Columns, iter_log
from .._files.logs.join import surveys
from .._files.logs.numbers import is_missing, is_number
from .._files.logs.survey import Table, find_time, share, ticks_of
from .console import note, print_table
from .reading import with_missing

_MOST_TAGS = 50
_MOST_WORDS = 5


def propose(logs: list[Path], output: Path, options: Columns, given: dict[str, Any]) -> InputError:
    """Print the columns, and give the error that ends the command. `given` has its options."""
    found = surveys(logs[0], options)
    counts = Counter(name for each in found.values() for name in each.table)
    flags, outputs, words = dict(given), [], set()
    for path, each in found.items():
        time = tuple(given.get("time") or find_time(each.table) or _rising(each.table))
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
    command = ["jgir", "fit", *map(str, logs), "--outputs", _joined(outputs), *_spelt(flags)]
    print("\nTo take every column of numbers for a sensor:\n")
    print(f"  {_shown(shlex.join([*command, '-o', str(output)]), None)}\n")
    print("Leave out labels, and move what drives the plant from --outputs to --inputs.")
    _try(logs[0], outputs, flags)
    return InputError("no column was named, so nothing was fitted. Name the sensors in --outputs")


def _try(log: Path, outputs: list[str], flags: dict[str, Any]) -> None:
    """Say now what the command would run into."""
    reading = {key: x for key, x in flags.items() if key in Columns.__dataclass_fields__}
    missing = reading.pop("missing", None)
    try:
        chunks = iter_log(log, with_missing(Columns(tuple(outputs), **reading), missing))
        for message in next(chunks).notes:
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
                words += [f"--{flag}", _joined(each) if isinstance(each, tuple) else str(each)]
    return words


def _is_word(cell: str) -> bool:
    return not (is_missing(cell) or any(map(str.isdigit, cell)) or is_number(cell))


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
