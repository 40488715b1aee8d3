"""The tables and keys of a monitor file, and the type of each value.

Shapes and ranges are left to the model, filter or fault that takes the value.
"""

import codecs
import dataclasses
import datetime
import difflib
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from ..._core.errors import InputError
from ..logs import Columns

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
OF_A_COLUMN = ("resolution", "rests", "fitted_range")
"""What a fault with a column may have, besides its kinds."""
READING_OPTIONS = [field.name for field in dataclasses.fields(Columns) if field.kw_only]
_MOST_BYTES, _MOST_ROWS_BACK, _MOST_STATES = 2**28, 20_000, 2000
_FIRST_ROW_OF_A = re.compile(r"\bA *= *\[[\s\[]*+([^][#\"']*+)]")

_Whole = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Rows = Annotated[int, msgspec.Meta(le=_MOST_ROWS_BACK)]
_Size = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Length = Annotated[int, msgspec.Meta(ge=0)]
_Entry = _Whole | float | str
_Array = _Entry | list[_Entry | list[_Entry | list[_Entry]]]
_Option = _Array | dict[str, _Array | dict[str, _Array]]
_EXPECTED: dict[object, str] = {
    bool: "be true or false",
    str: "be text in quotes",
    list[str]: "be a list of texts in quotes",
    list[dict[str, _Array]]: "be tables with double brackets: [[scenario.faults]]",
    _Rows: f"be a whole number of rows, and the limit is {_MOST_ROWS_BACK:,}",
    _Size: "be a number, 0 or more",
    _Length: "be a whole number of rows, 0 or more",
}


@dataclasses.dataclass(frozen=True)
class Telling:
    """How a fault's episodes are told, and which are held back. The search ignores it."""

    unit: str = ""
    description: str = ""
    shelved: bool = False
    least_size: _Size = 0
    least_rows: _Length = 0

    @property
    def holds_back(self) -> bool:
        return bool(self.shelved or self.least_size or self.least_rows)


TELLING = {field.name: field.type for field in dataclasses.fields(Telling)}
_TYPES: dict[str, Mapping[str, object]] = {
    "columns": dict.fromkeys(("outputs", "inputs", "time", *READING_OPTIONS), _Option)
    | {"header": bool},
    "model": dict.fromkeys((*VARYING, "x0", "P0", "disturbances", "unknown", "cycle"), _Array)
    | {"file": str, "continuous": bool, "period": _Array, "cycle_start": _Entry}
    | {"external": bool, "fingerprint": str},
    "terms": dict.fromkeys(("products", "B", "D"), _Array),
    "fit": dict.fromkeys(("logs", "options"), list[str]),
    "disturbances": dict.fromkeys(
        ("state", "sensor", "pole", "size", "initial_variance", "correlation"), _Array
    ),
    "unknown_inputs": dict.fromkeys(("state", "sensor"), _Array),
    "filter": dict.fromkeys(("alpha", "S", "L", "clip", "scale", "patience"), _Array)
    | {"periodic": bool, "bridge_gaps": bool},
    "search": dict.fromkeys(("window", "min_age", "settle"), _Rows),
    "faults": dict.fromkeys(("shape", "state", "sensor", "parameters", "threshold"), _Array)
    | {"column": _Entry, "kinds": _Option, "resolution": _Array}
    | {"rests": _Array, "fitted_range": _Array}
    | TELLING,
    "scenario": dict.fromkeys(("rows", "x0", "u", "limits", "period", *NOISE), _Array)
    | dict.fromkeys(("noise", "controller", "plant"), _Option)
    | {"faults": list[dict[str, _Array]]},
}
_SINCE_FORMAT_2 = {
    "scenario": (*NOISE, "period", "plant"),
    "columns": ("running", "missing", "tag", "value", "resample", "duplicates"),
    "model": ("cycle", "cycle_start", "external", "fingerprint", "unknown"),
}
_SINCE_FORMAT_3 = (("filter", "scale"), ("scenario", "faults"), ("scenario", "limits"))
_SINCE_FORMAT_3 += (("columns", "modes"), ("columns", "angles"))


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
        check_states(row[1].strip().rstrip(",").count(",") + 1, "[model] ")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"expected a monitor file in TOML, before any log: {error}") from None
    version = tables.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"it has format {version}; this jgir reads up to {FORMAT}. Upgrade jgir")
    check_keys(tables, ["format", *_TYPES], "the file")
    for name in ("columns", "model", "faults"):
        if not tables.get(name):
            hint = ", with matrices or with external = true" * (name == "model")
            raise InputError(f"it needs a [{name}{'.NAME' * (name == 'faults')}] table{hint}")
    for name, types in _TYPES.items():
        for place, table in _each(name, tables[name]) if name in tables else ():
            _check_values(check_keys(table, types, place), types, place)
    if "outputs" not in tables["columns"]:
        raise InputError('[columns] needs outputs, such as outputs = ["level"]')
    needed, reason = format_needed(tables)
    if type(version) is not int or version < needed:
        raise InputError(f"its first line must be: format = {needed}{reason}")
    return tables


def check_states(states: int, place: str = "") -> None:
    if states > _MOST_STATES:
        raise InputError(f"{place}has {states} states; the limit is {_MOST_STATES}")


def _each(name: str, found: object) -> list[tuple[str, object]]:
    """The tables of this name, each with its header."""
    if name == "faults":
        if not isinstance(found, dict):
            raise InputError("each fault must be a table with a name: [faults.NAME]")
        return [(f"[faults.{own}]", table) for own, table in found.items()]
    if name in ADDITIONS:
        if not isinstance(found, list):
            each = name.removesuffix("s").replace("_", " ")
            raise InputError(f"each {each} must be a table with double brackets: [[{name}]]")
        return [(f"[[{name}]]", table) for table in found]
    return [(f"[{name}]", found)]


def format_needed(tables: Table) -> tuple[int, str]:
    """The earliest format that can hold these tables, and a clause that says why."""
    in_faults = {key for fault in tables["faults"].values() for key in fault}
    controller = tables.get("scenario", {}).get("controller")
    latest = [f"[{x}] has {key}" for x, key in _SINCE_FORMAT_3 if key in tables.get(x, ())]
    latest += [f"a fault has {key}" for key in (*OF_A_COLUMN, *TELLING) if key in in_faults]
    latest += [f"it has [{name}]" for name in ("terms", "fit") if tables.get(name)]
    latest += ['duplicates is "sort"'] * (tables["columns"].get("duplicates") == "sort")
    if latest:
        return 3, f", since {latest[0]}"
    alpha = tables.get("filter", {}).get("alpha")
    later = {
        "a fault has a column": "column" in in_faults,
        "a fault has parameters": "parameters" in in_faults,
        "[columns] time is a list": isinstance(tables["columns"].get("time"), list | tuple),
        "[filter] alpha is a list": np.iterable(alpha) and not isinstance(alpha, str),
        "it has [[unknown_inputs]]": "unknown_inputs" in tables,
        "the controller has a kind or a setpoint": isinstance(controller, dict)
        and controller.keys() & {"kind", "setpoint"},
    }
    for name, keys in _SINCE_FORMAT_2.items():
        later |= {f"[{name}] has {key}": key in tables.get(name, ()) for key in keys}
    return next(((2, f", since {reason}") for reason, holds in later.items() if holds), (1, ""))


def check_external(table: Table, given: bool) -> None:
    """A model is given if, and only if, the [model] table asks for one."""
    if not table.get("external"):
        if given:
            raise InputError(
                "has matrices of its own, so it takes no other model. Leave out --model or model=, "
                "or replace them by external = true"
            )
        if "fingerprint" in table:
            raise InputError("fingerprint belongs to a model with external = true")
        return
    known = ("external", "fingerprint", *REPLACED, "cycle_start")
    if own := [key for key in table if key not in known]:
        raise InputError(f"is external, so it cannot have {own[0]}. It may have {', '.join(known)}")
    if named := [key for key in REPLACED if column_names(table.get(key))]:
        raise InputError(f"is external, so {named[0]} must hold numbers, and name no columns")
    if not given:
        raise InputError(
            "is external, so the file needs a model from Python: give --model plant.py:name, or "
            "load_monitor(path, model=...)"
        )


def check_keys(table: object, known: Collection[str], place: str) -> Table:
    """`table`, if it is one and has only these keys."""
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table with the keys {', '.join(known)}")
    for key in table:
        if key not in known:
            spelt = {name.lower(): name for name in known}
            close = difflib.get_close_matches(key.lower(), spelt, n=1)
            hint = f" Did you mean {spelt[close[0]]}?" if close else ""
            raise InputError(
                f"{place} has the unknown key {key!r}; expected {', '.join(known)}.{hint}"
            )
    return table


def _check_values(table: Table, types: Mapping[str, object], place: str) -> None:
    """Key by key, since msgspec's errors name no fault and suggest no spelling."""
    if isinstance(table.get("cycle_start"), datetime.date):
        table["cycle_start"] = str(table["cycle_start"])
    for key, value in table.items():
        try:
            msgspec.convert(value, types[key])
        except msgspec.ValidationError as error:
            expected = _EXPECTED.get(types[key], "hold numbers or names")
            cause = str(error).replace("`$", f"`{key}")
            raise InputError(f"{place} {key} must {expected}. {cause}") from None


def only(table: Table, keys: Iterable[str]) -> Table:
    """Those of these keys that the table has."""
    return {key: table[key] for key in keys if key in table}


def choose(name: object, choices: Mapping[str, Choice], place: str) -> Choice:
    if not isinstance(name, str) or name.lower() not in choices:
        found = "is absent" if name is None else f"is {name!r}"
        raise InputError(f"{place} must be one of {', '.join(choices)}, but {found}")
    return choices[name.lower()]


def column_names(value: object) -> list[str]:
    """The text among the entries of nested lists."""
    if isinstance(value, list):
        return [name for item in value if type(item) is not float for name in column_names(item)]
    return [value] if isinstance(value, str) else []
