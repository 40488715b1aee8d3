"""Write a monitor file anew, or change values in one and keep the rest as its author left it."""

import dataclasses
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ..._core.checks import check_kind
from ..._core.errors import InputError
from ..._filter.filters import (
    AbstractFilter,
    AbstractWrapper,
    HInfinity,
    is_built_in,
    linear_part,
    outlier_limit,
)
from ..._monitor.monitor import Monitor
from ..._plant.faults import SHAPES, ChannelFault, column_of, shape_name
from ..._plant.model import AbstractModel, Model
from ..atomic import write_atomically
from ..logs import Columns
from ..logs.grid import Label
from . import schema
from .read import (
    MonitorFile,
    check_cycle_start,
    check_regular,
    model_fingerprint,
    with_names,
    with_roles,
)
from .schema import Table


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
    schema.check_keys(options, schema.READING_OPTIONS, "save_monitor")
    columns = Columns(**roles, period=period, running=running, **options)
    check_regular(columns, monitor.model)
    write_atomically(path, monitor_text(monitor, columns, cycle_start=cycle_start))


def monitor_text(
    monitor: Monitor,
    columns: Columns,
    comments: Iterable[str] = (),
    cycle_start: Label = None,
    more: Mapping[str, Table] | None = None,
    telling: Mapping[str, Table] | None = None,
) -> str:
    """`more` holds further tables, and `telling` further keys for each fault."""
    check_cycle_start(cycle_start, monitor.model, columns)
    if monitor.score is not None:
        raise InputError("the monitor has a score of your own, which no file can hold")
    model = with_roles(monitor.model, columns)
    if isinstance(model, Model):
        # A linear model's angles are stored as those of its columns.
        angles = {columns.outputs[i]: period for i, period in model.angles.items()}
        columns = dataclasses.replace(columns, angles=((columns.angles or {}) | angles) or None)
    tables = {
        "columns": _set(dataclasses.asdict(columns) | {"parameters": None}),
        "search": {name: getattr(monitor, name) for name in ("window", "min_age", "settle")},
        "filter": _set(filter_table(monitor.filter)),
        "faults": {
            name: _set(_fault_table(monitor, name, columns)) | (telling or {}).get(name, {})
            for name in monitor.faults
        },
        **{name: _set(table) for name, table in (more or {}).items()},
        "model": _set(_model_table(model, columns, cycle_start)),
        "terms": _terms_table(model),
    }
    lines = [f"format = {schema.format_needed(tables)[0]}"]
    lines += ["# " + "".join(c if c.isprintable() else " " for c in line) for line in comments]
    faults = {f"faults.{tomlkit.key(x).as_string()}": own for x, own in tables["faults"].items()}
    for name, table in tables.items():
        for header, keys in faults.items() if name == "faults" else [(name, table)] * bool(table):
            lines += ["", f"[{header}]", *(f"{key} = {_spelt(x)}" for key, x in keys.items())]
    return "\n".join(lines) + "\n"


def _set(table: Table) -> Table:
    """The keys that have a value."""
    return {key: value for key, value in table.items() if value is not None}


def _fault_table(monitor: Monitor, name: str, columns: Columns) -> Table:
    fault, table = monitor.faults[name], {"threshold": (monitor.thresholds or {}).get(name)}
    if isinstance(fault, ChannelFault):
        return table | {
            "column": (*columns.outputs, *columns.inputs)[
                column_of(fault, with_roles(monitor.model, columns))
            ],
            "kinds": dict(zip(fault.kinds, np.asarray(fault.weights).tolist(), strict=True)),
            "resolution": fault.resolution,
            "rests": fault.rests or None,
            "fitted_range": fault.fitted_range,
        }
    if type(fault) not in SHAPES.values():
        raise InputError(f"the fault {name!r} has a shape of its own, which no file can hold")
    table |= {"shape": shape_name(fault), "state": fault.state, "sensor": fault.sensor}
    return table | {"parameters": fault.parameters or None}


def _model_table(model: AbstractModel, columns: Columns, cycle_start: Label) -> Table:
    if not isinstance(model, Model):
        return {"external": True, "fingerprint": model_fingerprint(with_names(model, columns))}
    table = {"disturbances": model.disturbances or None} | model.matrices()
    start = cycle_start if isinstance(cycle_start, int | float | None) else str(cycle_start)
    return table | {"x0": model.x0, "P0": model.P0, "cycle_start": start, "cycle": model.cycle}


def _terms_table(model: AbstractModel) -> Table:
    terms = model.terms if isinstance(model, Model) else None
    return {} if terms is None else {"products": terms.products, "B": terms.B, "D": terms.D}


def filter_table(filter: AbstractFilter) -> Table:
    """The keys of [filter], with None for those to leave out."""
    linear = linear_part(filter)
    if not is_built_in(filter):
        own = linear if not is_built_in(linear) else filter
        raise InputError(f"the filter {type(own).__name__} is your own, so no file can hold it")
    table: Table = {"alpha": 0.0}
    if isinstance(linear, HInfinity):
        table = {"alpha": linear.alpha, "S": linear.S, "L": linear.L}
        table |= {"periodic": linear.periodic or None, "bridge_gaps": linear.bridge_gaps or None}
    if isinstance(filter, AbstractWrapper):
        table |= outlier_limit(filter) | {"patience": filter.patience}
    return table


def rewrite(file: MonitorFile, changes: Mapping[tuple[str, ...], object], path: Path) -> None:
    write_atomically(path, revised_text(file, changes, path))


def revised_text(file: MonitorFile, changes: Mapping[tuple[str, ...], object], path: Path) -> str:
    """The text of `file` for a copy at `path`, with new values at some keys. None removes a key."""
    document = tomlkit.parse(file.text)
    stored = file.tables["model"].get("file")
    if stored and path.resolve().parent != file.path.resolve().parent:
        # The system follows a link to a folder before it takes the ".." after it.
        moved = os.path.relpath(file.path.parent.resolve() / stored, path.parent.resolve())
        changes = {**changes, ("model", "file"): stored if os.path.isabs(stored) else moved}
    for (*parents, key), value in changes.items():
        table: Any = document
        for parent in parents:
            if parent not in table:
                table[parent] = tomlkit.table()
            table = table[parent]
        old = table.get(key)
        if value is None:
            table.pop(key, None)
            continue
        table[key] = tomlkit.value(_spelt(value))
        # Comments between the rows of a matrix cannot stay there, so they move to its end.
        if isinstance(old, list) and (
            inner := re.findall(r"#[^\r\n]*", tomlkit.item(old).as_string())
        ):
            trivia = table[key].trivia
            trivia.comment_ws, trivia.comment = "  ", " ".join([*inner, trivia.comment]).strip()
    if (needed := schema.format_needed(document.unwrap())[0]) > file.tables["format"]:
        document["format"] = needed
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
