"""jgir fit: a complete monitor from healthy logs."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._core.errors import InputError
from .._identify.monitor import fit_monitor
from .._io.atomic import write_atomically
from .._io.logs import Columns, Log
from .._io.logs.phase import cycle_rows, phase_at
from .._io.monitors.read import check_regular
from .._io.monitors.scenario import at_rest
from .._io.monitors.write import monitor_text
from .console import Output, check_output, read_whole, working
from .propose import propose
from .reading import (
    Duplicates,
    Missing,
    Resample,
    known_names,
    split_names,
    time_names,
    with_missing,
)
from .streams import note


def _text(help: str) -> Any:
    return typer.Option(help=help, show_default=False)


def fit(
    log: Annotated[
        Path,
        typer.Argument(metavar="LOG", help="A healthy log, or a folder of files to join on time."),
    ],
    output: Output,
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG]...", help="More healthy logs.")
    ] = None,
    outputs: Annotated[
        str | None,
        _text(
            "The sensors' columns: a,b. With no header: 1,2. Inner double quotes keep a name with "
            "a comma whole. Leave this out to see what the log holds."
        ),
    ] = None,
    inputs: Annotated[str, _text("The inputs' columns.")] = "",
    time: Annotated[list[str] | None, _text("The time column, or several: Date,Time")] = None,
    exclude: Annotated[
        list[str] | None,
        _text("Rows to leave out, from 0: 2000:2150, or LOG:2000:2150. May be repeated."),
    ] = None,
    running: Annotated[
        str | None, _text('When the plant runs: a column that is not 0 then, or "flow > 0".')
    ] = None,
    cycle: Annotated[
        str | None, _text('The length of a pattern that repeats: 288 rows as 288, or "1 day".')
    ] = None,
    mean_time: Annotated[float | None, _text("Rows between false alarms to aim at.")] = None,
    window: Annotated[
        int | None, _text("How many rows back an onset is sought. Default: 50 or more.")
    ] = None,
    order: Annotated[int | None, _text("Past rows in the model. Default: chosen.")] = None,
    robust: Annotated[bool | None, _text("Clip outliers. Default: if the log has them.")] = None,
    drift: Annotated[bool | None, _text("Let the operating point wander. Default: yes.")] = None,
    feedthrough: Annotated[
        bool | None, _text("Whether an input acts within its own row. Say no under feedback.")
    ] = None,
    margin: Annotated[float | None, _text("A factor on the thresholds. Default: 1.3.")] = None,
    period: Annotated[str | None, _text('The time between rows, such as "10 min".')] = None,
    date_format: Annotated[str | None, _text("strptime codes, such as %d/%m/%Y.")] = None,
    timezone: Annotated[str | None, _text("The zone of times with no offset.")] = None,
    decimal: Annotated[str | None, _text("The decimal mark: . or ,")] = None,
    separator: Annotated[str | None, _text("One character, or tab or blank.")] = None,
    encoding: Annotated[str | None, _text("Such as utf-8 or cp1252.")] = None,
    sheet: Annotated[str | None, _text("A workbook's sheet: its name, or number from 1.")] = None,
    header: Annotated[bool | None, _text("Whether the file names its columns.")] = None,
    empty_rows: Annotated[str | None, _text("With no time column: skip or missing.")] = None,
    missing: Missing = None,
    tag: Annotated[str | None, _text("In long format, the column that names the signal.")] = None,
    value: Annotated[str | None, _text("In long format, the column with its value.")] = None,
    resample: Resample = None,
    duplicates: Duplicates = None,
) -> None:
    """Identify a model from healthy logs, and write a calibrated monitor for it."""
    logs = [log, *(more or [])]
    check_output(output, *logs)
    stretches = _stretches(exclude or [], logs)
    spelling: dict[str, Any] = {"separator": separator, "encoding": encoding, "header": header}
    spelling["sheet"] = int(sheet) if sheet and sheet.isdecimal() else sheet
    unnamed = Columns(("1",), **spelling)
    doubt = any("," in text for text in (outputs or "", inputs, *(time or ())))
    known = known_names(log, unnamed) if doubt else ()
    reading = spelling | {"inputs": split_names(inputs, known), "running": running}
    reading |= {"time": time_names(time or (), known), "period": period, "timezone": timezone}
    reading |= {"date_format": date_format, "decimal": decimal, "empty_rows": empty_rows}
    reading |= {"tag": tag, "value": value, "resample": resample, "duplicates": duplicates}
    given = {"mean_time": mean_time, "window": window, "order": order, "robust": robust}
    given |= {"drift": drift, "feedthrough": feedthrough, "margin": margin}
    options: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
    if outputs is None:
        flags = reading | options | {"missing": missing, "exclude": exclude, "cycle": cycle}
        raise propose(
            logs, output, unnamed, {k: x for k, x in flags.items() if x not in (None, ())}
        )
    columns = with_missing(Columns(split_names(outputs, known), **reading), missing)
    check_regular(columns)
    with working("Fitting", aloud=True) as show:
        show("reading")
        healthy = [read_whole(log, columns) for log in logs]
        period = _common_period(logs, [log.period for log in healthy])
        for path, read, own in zip(logs, healthy, stretches, strict=True):
            if late := [stretch.start for stretch in own if stretch.start >= len(read.y)]:
                raise InputError(
                    f"--exclude starts at row {late[0]}, but {path} has {len(read.y)} rows"
                )
        if cycle is not None:
            options |= _cycle(cycle, healthy, period)
        ys, us = [log.y for log in healthy], [log.u for log in healthy if log.u is not None]
        left_out = [_left_out(*each) for each in zip(healthy, stretches, strict=True)]
        fitted = fit_monitor(
            ys,
            us,
            exclude=left_out,
            outputs=columns.outputs,
            inputs=columns.inputs,
            progress=show,
            **options,
        )
    # The model is only right at this sampling rate, so later logs are held to it.
    columns = dataclasses.replace(columns, period=columns.period or period)
    sources = ", ".join(log.name for log in logs)
    comments = [f"Fitted to {fitted.summary.rows:,} rows of {sources}.", *fitted.summary.warnings]
    start = None if cycle is None else healthy[0].time_label(0)
    # P0 is so wide that a first state drawn from it would be nowhere near the plant.
    kept = ~np.concatenate(left_out)
    y, u = np.concatenate(ys)[kept], np.concatenate(us)[kept] if us else None
    scenario = at_rest(fitted.monitor.model, y, u)
    write_atomically(output, monitor_text(fitted.monitor, columns, comments, start, scenario))
    print(fitted.summary)
    note(f"wrote {output}")


def _cycle(length: str, logs: list[Log], period: Any) -> dict[str, Any]:
    """The cycle in rows, and each log's phase in it. It starts with the first log."""
    start = logs[0].time_label(0)
    rows = cycle_rows(length, period, start)
    if start is None:
        note("with no --time, every log, now and later, must start at the cycle's start", "warning")
    if start is None or period is None or not rows:
        return {"cycle": rows}
    found = [phase_at(log.time_label(0), start, period, rows) for log in logs]
    for doubt in filter(None, (doubt for _, doubt in found)):
        note(doubt, "warning")
    return {"cycle": rows, "phase": [phase for phase, _ in found]}


def _left_out(log: Log, stretches: list[slice]) -> np.ndarray:
    mask = np.zeros(len(log.y), bool) if log.running is None else ~log.running
    if mask.any():
        note(f"left out {mask.sum():,} of {len(mask):,} rows, in which the plant is off")
    for stretch in stretches:
        mask[stretch] = True
    return mask


def _stretches(texts: list[str], logs: list[Path]) -> list[list[slice]]:
    """The rows that each `--exclude` names, by log."""
    found: list[list[slice]] = [[] for _ in logs]
    for text in texts:
        match = re.fullmatch(r"(?:(.+):)?(\d*):(\d*)", text.strip())
        if not match or (match[3] and int(match[3]) <= int(match[2] or 0)):
            raise InputError(
                "--exclude must be FIRST:STOP with FIRST below STOP, such as 2000:2150, "
                f"but is {text}"
            )
        name, first, stop = match.groups()
        named = [
            i for i, log in enumerate(logs) if name is None or log.resolve() == Path(name).resolve()
        ]
        named = named or [i for i, log in enumerate(logs) if log.name == name]
        if len(named) != 1:
            raise InputError(
                f"--exclude {text} must name one of the logs, as in {logs[0]}:{first}:{stop}"
            )
        found[named[0]].append(slice(int(first or 0), int(stop) if stop else None))
    return found


def _common_period(logs: list[Path], periods: list[Any]) -> Any:
    for log, period in zip(logs, periods, strict=True):
        same = period == periods[0]
        if isinstance(period, int | float) and isinstance(periods[0], int | float):
            # A period that is measured from jittered times is never quite the same twice.
            same = abs(period / periods[0] - 1) <= 0.01
        if not same:
            raise InputError(
                f"{log} has a period of {period}, and {logs[0]} of {periods[0]}. One model needs "
                "one sampling rate: set --period, or fit them apart"
            )
    return periods[0]
