"""jgir fit: a complete monitor from a healthy log."""

import csv
import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from .._files.atomic import write_atomically
from .._files.logs import Columns
from .._files.monitors.write import monitor_text
from .._fit.monitor import fit_monitor
from .console import Output, check_output, note, read_whole, working


def _text(help: str) -> Any:
    return typer.Option(help=help, show_default=False)


def fit(
    log: Annotated[Path, typer.Argument(help="A healthy log.")],
    outputs: Annotated[str, _text("The sensors' columns: a,b. With no header: 1,2")],
    output: Output,
    inputs: Annotated[str, _text("The inputs' columns.")] = "",
    time: Annotated[str | None, _text("The time column.")] = None,
    mean_time: Annotated[float | None, _text("Rows between false alarms to aim at.")] = None,
    window: Annotated[int | None, _text("How many rows back an onset is sought.")] = None,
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
) -> None:
    """Identify a model from a healthy log, and write a calibrated monitor for it."""
    check_output(output, log)
    columns = Columns(
        _names(outputs),
        _names(inputs),
        time,
        period=period,
        date_format=date_format,
        timezone=timezone,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=int(sheet) if sheet and sheet.isdecimal() else sheet,
        header=header,
        empty_rows=empty_rows,
    )
    given = {"mean_time": mean_time, "window": window, "order": order, "robust": robust}
    given |= {"drift": drift, "feedthrough": feedthrough, "margin": margin}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    with working("Reading") as show:
        healthy = read_whole(log, columns)
        show("done; fitting")
        fitted = fit_monitor(
            healthy.y, healthy.u, outputs=columns.outputs, inputs=columns.inputs, **options
        )
    # The model is only right at this sampling rate, so later logs are held to it.
    columns = dataclasses.replace(columns, period=columns.period or healthy.period)
    comments = [f"Fitted to {len(healthy.y):,} rows of {log.name}.", *fitted.summary.warnings]
    write_atomically(output, monitor_text(fitted.monitor, columns, comments))
    print(fitted.summary)
    note(f"wrote {output}")


def _names(text: str) -> tuple[str, ...]:
    """Names with commas between. One that holds a comma goes in double quotes."""
    fields = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return tuple(name.strip() for name in fields)
