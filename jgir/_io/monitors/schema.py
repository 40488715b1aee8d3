"""Which tables and keys a monitor file has, and a first check of their values."""

import codecs
import dataclasses
import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InputError
from ..._plant.faults import Impulse, Ramp, Step
from ..logs import Columns

FORMAT = 3
"""The latest format. A file is written in the earliest that can hold it."""
SHAPES = {"impulse": Impulse, "step": Step, "ramp": Ramp}
VARYING = tuple("ABCDQRN")
"""The model's matrices whose entries may be columns of the log."""
NOISE = tuple("QRN")
"""The matrices in which the simulated plant may differ from the filter's model."""
CYCLE = ("cycle", "cycle_start")
ADDITIONS = ("disturbances", "unknown_inputs")
"""The lists of tables that add states to the model, in this order."""
EXTERNAL = ("external", "fingerprint")

MOST_BYTES = 2**28
MOST_STATES = 2000
MOST_ROWS_BACK = 20_000
"""The longest window, and the longest wait for an event to settle."""
MOST_ENTRIES = 2**28
"""The most numbers that a monitor may hold for its candidates, or to settle one alarm."""

READING_OPTIONS = [field.name for field in dataclasses.fields(Columns) if field.kw_only]
_KEYS = {
    "columns": ["outputs", "inputs", "time", *READING_OPTIONS],
    "model": [
        *VARYING,
        "x0",
        "P0",
        "disturbances",
        "unknown",
        "file",
        "continuous",
        "period",
        *CYCLE,
        *EXTERNAL,
    ],
    "disturbances": ["state", "sensor", "pole", "size", "initial_variance", "correlation"],
    "unknown_inputs": ["state", "sensor"],
    "filter": ["alpha", "S", "L", "periodic", "bridge_gaps", "clip", "patience"],
    "search": ["window", "min_age", "settle"],
    "faults": [
        "shape",
        "state",
        "sensor",
        "parameters",
        "threshold",
        "column",
        "kinds",
        "resolution",
    ],
    "scenario": ["rows", "x0", "u", "noise", "controller", "period", "plant", *NOISE],
}
_READING = ("running", "missing", "tag", "value", "resample", "duplicates")
_SINCE_FORMAT_2 = {
    "scenario": (*NOISE, "period", "plant"),
    "columns": _READING,
    "model": (*CYCLE, *EXTERNAL, "unknown"),
}
_RESOLUTION = "a fault has a resolution"
_FLAGS = ("continuous", "periodic", "bridge_gaps", "header", "external")


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"it is over {MOST_BYTES >> 20} MiB, so it is no monitor file")
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the monitor file as UTF-8") from None


def parse(text: str) -> dict[str, Any]:
    """The file's tables, with no unknown key and no absent table that is needed."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"expected a monitor file in TOML, before any log: {error}") from None
    version = tables.get("format")
    if type(version) is int and version > FORMAT:
        raise InputError(f"it has format {version}; this jgir reads up to {FORMAT}. Upgrade jgir")
    check_keys(tables, ["format", *_KEYS], "the file")
    needed = format_needed(tables)
    if type(version) is not int or version < needed:
        reason = f", since {_later_keys(tables)[0]}" if needed > 1 else ""
        raise InputError(f"its first line must be: format = {needed}{reason}")
    for name in ("columns", "model", "faults"):
        if not tables.get(name):
            hint = ", with matrices or with external = true" * (name == "model")
            raise InputError(f"it needs a [{name}{'.NAME' * (name == 'faults')}] table{hint}")
    for name in ("columns", "model", "filter", "search", "scenario"):
        check_keys(tables.get(name, {}), _KEYS[name], f"[{name}]")
    for name, rows in tables.get("search", {}).items():
        if type(rows) is int and rows > MOST_ROWS_BACK:
            raise InputError(f"[search] {name} is {rows:,}; the limit is {MOST_ROWS_BACK:,}")
    if not isinstance(tables["faults"], dict):
        raise InputError("each fault must be a table with a name: [faults.NAME]")
    for name, fault in tables["faults"].items():
        check_keys(fault, _KEYS["faults"], f"[faults.{name}]")
        if not fault.keys() & {"column", "kinds", "resolution"}:
            choose(fault.get("shape"), SHAPES, f"[faults.{name}] shape")
        elif "column" not in fault or fault.keys() & {"shape", "state", "sensor", "parameters"}:
            raise InputError(
                f"[faults.{name}] needs a column, or else a shape with its state, sensor or "
                "parameters"
            )
    for name in ADDITIONS:
        if not isinstance(tables.get(name, []), list):
            each = name.removesuffix("s").replace("_", " ")
            raise InputError(f"each {each} must be a table with double brackets: [[{name}]]")
        for table in tables.get(name, []):
            check_keys(table, _KEYS[name], f"[[{name}]]")
    if "outputs" not in tables["columns"]:
        raise InputError('[columns] needs outputs, such as outputs = ["level"]')
    return tables


def format_needed(tables: dict[str, Any]) -> int:
    later = _later_keys(tables)
    return 3 if _RESOLUTION in later else 2 if later else 1


def _later_keys(tables: dict[str, Any]) -> list[str]:
    """What the file holds that format 1 cannot."""
    faults = [table for name, table in tables.items() if name.startswith("faults.")]
    faults += tables["faults"].values() if isinstance(tables.get("faults"), dict) else []
    keys = {key for x in faults if isinstance(x, dict) for key in x if x[key] is not None}
    controller, alpha = _value(tables, "scenario", "controller"), _value(tables, "filter", "alpha")
    later = {
        _RESOLUTION: "resolution" in keys,
        "a fault has a column": "column" in keys,
        "a fault has parameters": "parameters" in keys,
        "[columns] time is a list": isinstance(_value(tables, "columns", "time"), list | tuple),
        "[filter] alpha is a list": np.iterable(alpha) and not isinstance(alpha, str),
        "it has [[unknown_inputs]]": "unknown_inputs" in tables,
        "the controller has a kind or a setpoint": isinstance(controller, dict)
        and controller.keys() & {"kind", "setpoint"},
    }
    return [reason for reason, holds in later.items() if holds] + [
        f"[{name}] has {'Q, R or N' if key in NOISE else key}"
        for name, keys in _SINCE_FORMAT_2.items()
        for key in keys
        if _value(tables, name, key) is not None
    ]


def _value(tables: dict[str, Any], name: str, key: str) -> Any:
    return table.get(key) if isinstance(table := tables.get(name), dict) else None


def check_keys(table: Any, known: Iterable[str], place: str) -> None:
    known = list(known)
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table with the keys {', '.join(known)}")
    for key, value in table.items():
        if key not in known:
            spelt = {name.lower(): name for name in known}
            close = difflib.get_close_matches(key.lower(), spelt, n=1)
            hint = f" Did you mean {spelt[close[0]]}?" if close else ""
            raise InputError(
                f"{place} has the unknown key {key!r}; expected {', '.join(known)}.{hint}"
            )
        if (key in _FLAGS) != any(isinstance(entry, bool) for entry in entries(value)):
            expected = "be true or false" if key in _FLAGS else "not be true or false"
            raise InputError(f"{place} {key} must {expected}")
        if place != "the file" and not _in_range(value):
            raise InputError(f"{place} {key} holds a whole number beyond TOML's 64 bits")


def _in_range(value: Any) -> bool:
    leaves = entries(list(value.values()) if isinstance(value, dict) else value)
    return all(abs(leaf) < 2**63 for leaf in leaves if type(leaf) is int)


def choose(name: Any, choices: dict[str, Any], place: str) -> Any:
    if not isinstance(name, str) or name.lower() not in choices:
        found = "is absent" if name is None else f"is {name!r}"
        raise InputError(f"{place} must be one of {', '.join(choices)}, but {found}")
    return choices[name.lower()]


def entries(value: Any) -> list[Any]:
    """The leaves of nested lists."""
    if not isinstance(value, list):
        return [value]
    return [entry for item in value for entry in entries(item)]


def column_names(value: Any) -> list[str]:
    return [entry for entry in entries(value) if isinstance(entry, str)]
