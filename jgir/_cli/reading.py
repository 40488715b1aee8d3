"""How the command line spells columns and reading options."""

import csv
import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from .._io.logs import Columns
from .._io.logs.columns import name_key
from .._io.logs.join import surveys
from .._io.monitors.read import MonitorFile, check_regular

Missing = Annotated[
    list[str] | None,
    typer.Option(
        help="Codes and words for no value: -200,MM. For one column: wind=99. May be repeated.",
        show_default=False,
    ),
]
Resample = Annotated[
    str | None,
    typer.Option(help="For uneven times: hold, mean, or none for a model in continuous time."),
]
Duplicates = Annotated[
    str | None, typer.Option(help="Where times repeat or step back, keep the first or the last.")
]


def known_names(log: Path, options: Columns) -> set[str]:
    """The keys of a log's names, or none if it cannot be looked at without using it up."""
    try:
        if log.is_file() or log.is_dir():
            return {key for found in surveys(log, options).values() for key in found.keys}
    except (InputError, OSError):
        pass  # Reading it will say what is wrong.
    return set()


def split_names(text: str, known: Collection[str] = ()) -> tuple[str, ...]:
    """Names with commas between. One that holds a comma is `known`, or in double quotes."""
    pieces, names = text.split(","), []
    while pieces and '"' not in text:
        whole = (n for n in range(len(pieces), 1, -1) if name_key(",".join(pieces[:n])) in known)
        count = next(whole, 1)
        names.append(",".join(pieces[:count]))
        del pieces[:count]
    if '"' in text or not text:
        names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return tuple(name.strip() for name in names)


def time_names(texts: Sequence[str], known: Collection[str]) -> tuple[str, ...] | None:
    """A comma belongs to the name unless the log has a column for each part."""
    names: list[str] = []
    for text in texts:
        parts = split_names(text, known)
        apart = name_key(text) not in known and any(name_key(part) in known for part in parts)
        names += parts if apart else [text]
    return tuple(names) or None


def with_missing(columns: Columns, texts: Sequence[str] | None) -> Columns:
    """Add the codes of `--missing` to those that `columns` has."""
    if not texts:
        return columns
    given = columns.missing or ()
    shared = [] if isinstance(given, dict) else list(given)
    own = {name: list(codes) for name, codes in given.items()} if isinstance(given, dict) else {}
    for text in texts:
        name, _, codes = text.rpartition("=")
        name = next((x for x in (*own, *columns.numbers) if name_key(x) == name_key(name)), name)
        (own.setdefault(name, []) if name else shared).extend(map(_code, split_names(codes)))
    if not own:
        return dataclasses.replace(columns, missing=tuple(shared))
    keys = set(map(name_key, own))
    own |= {name: [] for name in columns.numbers if shared and name_key(name) not in keys}
    return dataclasses.replace(columns, missing={x: (*shared, *own[x]) for x in own})


def with_options(
    file: MonitorFile, missing: Sequence[str] | None, resample: str | None, duplicates: str | None
) -> MonitorFile:
    """Let the command line add to the file's [columns]."""
    given = {"resample": resample, "duplicates": duplicates}
    changes: dict[str, Any] = {name: rule for name, rule in given.items() if rule is not None}
    if resample == "none":
        changes["period"] = None
    file.columns = with_missing(dataclasses.replace(file.columns, **changes), missing)
    check_regular(file.columns, file.given)
    return file


def _code(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
