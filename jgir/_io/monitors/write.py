"""Write a monitor file anew, or change values in one and keep the rest as its author left it."""

import dataclasses
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ..._core.checks import check_kind
from ..._core.errors import InputError
from ..._core.text import harmless
from ..._filter import filters
from ..._monitor.monitor import Monitor
from ..._plant.faults import SHAPES, ChannelFault, column_of, shape_name
from ..._plant.model import Model
from ..atomic import write_atomically
from ..logs import Columns
from ..logs.grid import Label
from .read import MonitorFile, check_times, model_fingerprint, with_names, with_roles
from .schema import Table, check_keys, each_table, format_needed

Changes = dict[tuple[str, ...], Any]
"""New values for keys of a monitor file, each after the names of its tables. None removes one."""

READING_OPTIONS = [field.name for field in dataclasses.fields(Columns) if field.kw_only]


def save_monitor(
    path: str | os.PathLike[str],
    monitor: Monitor,
    outputs: str | Iterable[str],
    *,
    inputs: str | Iterable[str] = (),
    time: str | Sequence[str] | None = None,
    period: float | str | None = None,
    running: str | None = None,
    cycle_start: Label = None,
    **options: Any,
) -> None:
    """Write a monitor file, atomically. The names are those of the log's columns.

    `period`, `running` and the other `options` are as in `read_log`. `cycle_start` is the time of
    the cycle's row 0, as `log.time_label` gives it, from which later logs get their phase.
    Of a `NonlinearModel` the file holds only a fingerprint, and `load_monitor` needs it again.

    It writes no `[scenario]`, so in a tuned file's copy the tuned noise passes for the plant's.
    """
    check_kind("monitor", monitor, Monitor, "Monitor(...)")
    roles: Table = {"outputs": outputs, "inputs": inputs, "time": time}
    check_keys(options, READING_OPTIONS, "save_monitor")
    columns = Columns(**roles, period=period, running=running, **options)
    write_tables(path, monitor_tables(monitor, columns, cycle_start))


def monitor_tables(monitor: Monitor, columns: Columns, cycle_start: Label) -> Table:
    """The tables of a monitor's file, with None for the keys to leave out."""
    check_times(columns, monitor.model, cycle_start)
    if monitor.score is not None:
        raise InputError("the monitor has a score of your own, which no file can hold")
    tables: Table = {
        "columns": dataclasses.asdict(columns) | {"parameters": None},
        "search": {name: getattr(monitor, name) for name in ("window", "min_age", "settle")},
        "filter": filter_table(monitor.filter),
        "faults": {name: _fault_table(monitor, name, columns) for name in monitor.faults},
    }
    if not isinstance(model := with_roles(monitor.model, columns), Model):
        own = model_fingerprint(with_names(model, columns))
        return tables | {"model": {"external": True, "fingerprint": own}}
    # A linear model's angles are stored as those of its columns.
    angles = {columns.outputs[i]: period for i, period in model.angles.items()}
    tables["columns"]["angles"] = ((columns.angles or {}) | angles) or None
    start = cycle_start if isinstance(cycle_start, int | float | None) else str(cycle_start)
    tables["model"] = {"disturbances": model.disturbances or None, **model.matrices()}
    tables["model"] |= {"x0": model.x0, "P0": model.P0, "cycle_start": start, "cycle": model.cycle}
    if model.terms is not None:
        tables["terms"] = {key: getattr(model.terms, key) for key in ("products", "B", "D")}
    return tables


def _fault_table(monitor: Monitor, name: str, columns: Columns) -> Table:
    fault, table = monitor.faults[name], {"threshold": (monitor.thresholds or {}).get(name)}
    if isinstance(fault, ChannelFault):
        column = column_of(fault, with_roles(monitor.model, columns))
        return table | {
            "column": (*columns.outputs, *columns.inputs)[column],
            "kinds": dict(zip(fault.kinds, np.asarray(fault.weights).tolist(), strict=True)),
            "resolution": fault.resolution,
            "rests": fault.rests or None,
            "fitted_range": fault.fitted_range,
        }
    if type(fault) not in SHAPES.values():
        raise InputError(f"the fault {name!r} has a shape of its own, which no file can hold")
    table |= {"shape": shape_name(fault), "state": fault.state, "sensor": fault.sensor}
    return table | {"parameters": fault.parameters or None}


def filter_table(filter: filters.AbstractFilter) -> Table:
    """The keys of [filter], with None for those to leave out."""
    linear, table = filters.linear_part(filter), {"alpha": 0.0}
    if own := [x for x in (linear, filter) if not filters.is_built_in(x)]:
        raise InputError(f"the filter {type(own[0]).__name__} is your own, so no file can hold it")
    if isinstance(linear, filters.HInfinity):
        table = {"alpha": linear.alpha, "S": linear.S, "L": linear.L}
        table |= {"periodic": linear.periodic or None, "bridge_gaps": linear.bridge_gaps or None}
    if isinstance(filter, filters.AbstractWrapper):
        return table | filters.outlier_limit(filter) | {"patience": filter.patience}
    return table


def write_tables(path: str | os.PathLike[str], tables: Table, comments: Iterable[str] = ()) -> None:
    """Write a new monitor file. Keys whose value is None are removed first."""
    faults = {tomlkit.key(name).as_string(): table for name, table in tables["faults"].items()}
    lines = [f"# {harmless(line)}" for line in comments]
    for _, header, table in each_table(tables | {"faults": faults}):
        for key in [key for key, value in table.items() if value is None]:
            del table[key]
        lines += ["", header, *(f"{key} = {_spelt(value)}" for key, value in table.items())]
    write_atomically(path, "\n".join([f"format = {format_needed(tables)[0]}", *lines, ""]))


def revised_text(file: MonitorFile, changes: Changes, path: Path) -> str:
    """The text of `file` for a copy at `path`, with new values at some keys."""
    document = tomlkit.parse(file.text)
    stored = file.tables["model"].get("file")
    if stored and not os.path.isabs(stored):
        # The system follows a link to a folder before it takes the ".." after it.
        old, new = file.path.parent.resolve(), path.parent.resolve()
        if old != new:
            changes = {**changes, ("model", "file"): os.path.relpath(old / stored, new)}
    for (*parents, key), value in changes.items():
        table: Any = document
        for parent in parents:
            table = table.setdefault(parent, tomlkit.table())
        if value is None:
            table.pop(key, None)
            continue
        # Comments between the rows of a matrix cannot stay there, so they move to its end.
        rows = table[key].as_string() if isinstance(table.get(key), list) else ""
        table[key] = tomlkit.value(_spelt(value))
        if inner := re.findall(r"#[^\r\n]*", rows):
            trivia = table[key].trivia
            trivia.comment_ws, trivia.comment = "  ", " ".join([*inner, trivia.comment]).strip()
    document["format"] = max(format_needed(document.unwrap())[0], file.tables["format"])
    return tomlkit.dumps(document)


def _spelt(value: object) -> str:
    """A value in TOML, with a matrix's rows on lines of their own and no digit lost."""
    if isinstance(value, dict):
        pairs = (f"{tomlkit.key(key).as_string()} = {_spelt(x)}" for key, x in value.items())
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_spelt, value))}]"
    if isinstance(value, str | bool | int):
        return tomlkit.item(value).as_string()
    array = np.asarray(value, np.float64)
    whole = repr(array.tolist())
    if array.ndim < 2 or len(whole) < 80:
        return whole
    return "[\n" + "".join(f"    {row!r},\n" for row in array.tolist()) + "]"
