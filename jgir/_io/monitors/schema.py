"""The tables and keys of a monitor file, and the type of each value.

Shapes and ranges are left to the model, filter or fault that takes the value.
"""

import codecs
import dataclasses
import datetime
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from ..._core.errors import InputError

Table = dict[str, Any]
"""A table as tomllib gives it."""
Choice = TypeVar("Choice")

FORMAT = 3
"""The latest format. A file is written in the earliest that can hold it."""
VARYING = tuple("ABCDQRN")
"""The model's matrices whose entries may be columns of the log."""
NOISE = tuple("QRN")
"""The matrices in which the simulated plant may differ from the filter's model."""
REPLACED = (*NOISE, "x0", "P0")
"""What the file may set in an external model's place, as `jgir tune` does."""
ADDITIONS = ("disturbances", "unknown_inputs")
"""The lists of tables that add states to the model, in this order."""
KEYS = {
    "columns": {
        1: "outputs inputs time period date_format timezone decimal separator encoding sheet "
        "header empty_rows",
        2: "running missing tag value resample duplicates",
        3: "modes angles",
    },
    "search": {1: "window min_age settle"},
    "filter": {1: "alpha S L clip patience periodic bridge_gaps", 3: "scale"},
    "faults": {
        1: "shape state sensor threshold kinds",
        2: "column parameters",
        3: "resolution rests fitted_range unit description shelved least_size least_rows",
    },
    "scenario": {1: "rows x0 u noise controller", 2: "Q R N period plant", 3: "limits faults"},
    "fit": {3: "logs options"},
    "model": {
        1: "A B C D Q R N x0 P0 disturbances file continuous period",
        2: "unknown cycle cycle_start external fingerprint",
    },
    "terms": {3: "products B D"},
    "disturbances": {1: "state sensor pole size initial_variance correlation"},
    "unknown_inputs": {2: "state sensor"},
}
"""Each table's keys, by the format that they need. Tables are written in this order."""
_MOST_BYTES, _MOST_ROWS_BACK, _MOST_STATES = 2**28, 20_000, 2000
_FIRST_ROW_OF_A = re.compile(r"\bA *= *\[[\s\[]*+([^][#\"']*+)]")

_Rows = Annotated[int, msgspec.Meta(le=_MOST_ROWS_BACK)]
_Size = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Length = Annotated[int, msgspec.Meta(ge=0)]
_Entry = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)] | float | str
_Array = _Entry | list[_Entry | list[_Entry | list[_Entry]]]
_Option = _Array | dict[str, _Array | dict[str, _Array]]
_TYPES = {
    "header continuous external periodic bridge_gaps shelved": (bool, "be true or false"),
    "file fingerprint unit description": (str, "be text in quotes"),
    "logs options": (list[str], "be a list of texts in quotes"),
    "faults": (list[dict[str, _Array]], "be tables with double brackets: [[scenario.faults]]"),
    "window min_age settle": (
        _Rows,
        f"be a whole number of rows, and the limit is {_MOST_ROWS_BACK:,}",
    ),
    "least_size": (_Size, "be a number, 0 or more"),
    "least_rows": (_Length, "be a whole number of rows, 0 or more"),
    "missing angles kinds noise controller plant": (_Option, "hold numbers or names"),
}
"""The keys whose value is no `_Array`, with its type and the words for that."""


@dataclasses.dataclass(frozen=True)
class Telling:
    """How a fault's episodes are told, and which are held back. The search ignores it."""

    unit: str = ""
    description: str = ""
    shelved: bool = False
    least_size: float = 0
    least_rows: int = 0

    @property
    def holds_back(self) -> bool:
        return bool(self.shelved or self.least_size or self.least_rows)


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"it is over {_MOST_BYTES >> 20} MiB, so it is no monitor file")
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the monitor file as UTF-8") from None


def parse(text: str) -> Table:
    """The file's tables, with no unknown key and no absent table that is needed."""
    # Parsing millions of numbers takes long, and one row shows that there are too many.
    if row := _FIRST_ROW_OF_A.search(text):
        check_states(row[1].strip().rstrip(",").count(",") + 1)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Only a file with no table at all may be a log in the monitor's place.
        order = "" if re.search(r"(?m)^\[\w", text) else ", before any log"
        raise InputError(f"expected a monitor file in TOML{order}: {error}") from None
    version = tables.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"it has format {version}; this jgir reads up to {FORMAT}. Upgrade jgir")
    for name, place, table in each_table(check_keys(tables, ["format", *KEYS], "the file")):
        _check_values(check_keys(table, " ".join(KEYS[name].values()).split(), place), place)
    for found, needed in (
        (tables.get("columns", {}).get("outputs"), '[columns] with outputs, such as ["level"]'),
        (tables.get("model"), "a [model] table, with matrices or with external = true"),
        (tables.get("faults"), "a [faults.NAME] table"),
    ):
        if not found:
            raise InputError(f"it needs {needed}")
    needed, reason = format_needed(tables)
    if type(version) is not int or version < needed:
        raise InputError(f"its first line must be: format = {needed}{reason}")
    return tables


def check_states(states: int) -> None:
    if states > _MOST_STATES:
        raise InputError(f"A has {states} states; the limit is {_MOST_STATES}")


def each_table(tables: Table) -> Iterator[tuple[str, str, Table]]:
    """Each table, after its name in `KEYS` and its header."""
    for name, found in only(tables, KEYS).items():
        if name == "faults":
            if not isinstance(found, dict):
                raise InputError("each fault must be a table with a name: [faults.NAME]")
            yield from ((name, f"[faults.{own}]", table) for own, table in found.items())
        elif name in ADDITIONS:
            if not isinstance(found, list):
                raise InputError(f"each of the {name} must have double brackets: [[{name}]]")
            yield from ((name, f"[[{name}]]", table) for table in found)
        else:
            yield name, f"[{name}]", found


def format_needed(tables: Table) -> tuple[int, str]:
    """The earliest format that can hold these tables, and a clause that says why."""
    needs = [(1, "")]
    for name, place, table in each_table(tables):
        owner = "a fault" if name == "faults" else place
        for version, keys in KEYS[name].items():
            needs += [(version, f", since {owner} has {key}") for key in only(table, keys.split())]
        for key in only(table, ("time", "alpha")):
            if np.iterable(table[key]) and not isinstance(table[key], str):
                needs.append((2, f", since {place} {key} is a list"))
        if isinstance(own := table.get("controller"), dict) and own.keys() & {"kind", "setpoint"}:
            needs.append((2, ", since the controller has a kind or a setpoint"))
        if table.get("duplicates") == "sort":
            needs.append((3, ', since duplicates is "sort"'))
    return max(needs, key=lambda need: need[0])


def check_keys(table: object, known: Collection[str], place: str) -> Table:
    """`table`, if it is one and has only these keys."""
    listed, spelt = ", ".join(known), {name.lower(): name for name in known}
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table with the keys {listed}")
    if unknown := [key for key in table if key not in known]:
        close = difflib.get_close_matches(unknown[0].lower(), spelt, n=1)
        hint = f" Did you mean {spelt[close[0]]}?" if close else ""
        raise InputError(f"{place} has the unknown key {unknown[0]!r}; expected {listed}.{hint}")
    return table


def _check_values(table: Table, place: str) -> None:
    """Key by key, since msgspec's errors name no fault and suggest no spelling."""
    if isinstance(table.get("cycle_start"), datetime.date):
        table["cycle_start"] = str(table["cycle_start"])
    for key, value in table.items():
        own = (found for keys, found in _TYPES.items() if key in keys.split())
        kind, expected = next(own, (_Array, "hold numbers or names"))
        try:
            msgspec.convert(value, kind)
        except msgspec.ValidationError as error:
            cause = str(error).replace("`$", f"`{key}")
            raise InputError(f"{place} {key} must {expected}. {cause}") from None
        if key in REPLACED and table.get("external") is True and column_names(value):
            raise InputError(f"{place} is external, so {key} must hold numbers, not column names")


def only(table: Table, keys: Iterable[str]) -> Table:
    """Those of these keys that the table has."""
    return {key: table[key] for key in keys if key in table}


def pick(names: Collection[str], name: object, what: str, hint: str = "") -> str:
    """One of these names, which may be left out if there is only one."""
    if name is None and len(names) == 1:
        return next(iter(names))
    if not isinstance(name, str) or name not in names:
        found = "is not given" if name is None else f"is {name!r}"
        raise InputError(f"{what} must be one of {', '.join(names)}, but {found}{hint}")
    return name


def choose(name: object, choices: Mapping[str, Choice], place: str) -> Choice:
    """What a name in any case stands for."""
    return choices[pick(choices, name.lower() if isinstance(name, str) else name, place)]


def column_names(value: object) -> list[str]:
    """The text among the entries of nested lists."""
    if isinstance(value, list):
        return [name for item in value if type(item) is not float for name in column_names(item)]
    return [value] if isinstance(value, str) else []
