"""jgir fit and jgir refit: a monitor from healthy logs, or a proposal of the command for one."""

import contextlib
import dataclasses
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Context, Option, Typer
from typer.main import get_command

from .._core.errors import InputError
from .._core.text import harmless
from .._identify.monitor import fit_monitor
from .._io.logs import Columns, Log, iter_log
from .._io.logs.columns import name_key
from .._io.logs.grid import cycle_rows, phase_at
from .._io.logs.log import plain_codes
from .._io.logs.numbers import PLAIN_NUMBER
from .._io.logs.survey import Proposal, surveys
from .._io.monitors.read import MonitorFile, check_times
from .._io.monitors.runs import read_whole
from .._io.monitors.scenario import at_rest
from .._io.monitors.schema import Telling, only
from .._io.monitors.write import READING_OPTIONS, monitor_tables, write_tables
from . import options
from .console import note, say, table, working
from .options import split_names

Flags = dict[str, Any]
"""The options that were given, as they were typed. One that may be repeated is a tuple."""
Stretch = tuple[Path, int, int | None]
"""The log, the first row and the stop of an `--exclude`."""

_FITTING = ("mean_time", "window", "order", "robust", "drift", "feedthrough", "margin")
_MOST_SEARCHED = 50


def fit(
    context: Context,
    log: Annotated[
        Path, Argument(metavar="LOG", help="A healthy log, or a folder of files to join on time.")
    ],
    output: options.Output,
    more: Annotated[
        list[Path] | None, Argument(metavar="[LOG]...", help="More healthy logs.")
    ] = None,
    outputs: Annotated[
        str | None,
        Option(
            help="The sensors' columns: a,b. With no header: 1,2. Inner double quotes keep a name "
            "with a comma whole. Leave this out to see what the log holds."
        ),
    ] = None,
    inputs: Annotated[str, Option(help="The inputs' columns.", show_default=False)] = "",
    time: Annotated[list[str] | None, Option(help="The time column, or several: Date,Time")] = None,
    exclude: Annotated[
        list[str] | None,
        Option(help="Rows to leave out, from 0: 2000:2150, or LOG:2000:2150. May be repeated."),
    ] = None,
    running: Annotated[
        str | None, Option(help='When the plant runs: a column that is not 0 then, or "flow > 0".')
    ] = None,
    modes: Annotated[
        list[str] | None, Option(help="The inputs that are states, as codes or words: fan,stage")
    ] = None,
    angles: Annotated[
        list[str] | None, Option(help="Columns that wrap, each with its period: vane=360")
    ] = None,
    cycle: Annotated[
        str | None, Option(help='The length of a repeating pattern: 288 rows as 288, or "1 day".')
    ] = None,
    mean_time: Annotated[float | None, Option(help="Rows between false alarms to aim at.")] = None,
    window: Annotated[
        int | None, Option(help="How many rows back an onset is sought. Default: 50 or more.")
    ] = None,
    order: Annotated[int | None, Option(help="Past rows in the model. Default: chosen.")] = None,
    robust: Annotated[bool | None, Option(help="Clip outliers. Default: if there are any.")] = None,
    drift: Annotated[
        bool | None, Option(help="Let the operating point wander. Default: yes.")
    ] = None,
    feedthrough: Annotated[
        bool | None, Option(help="Whether an input acts within its own row. Say no under feedback.")
    ] = None,
    margin: Annotated[float | None, Option(help="A factor on thresholds. Default: 1.3.")] = None,
    period: Annotated[str | None, Option(help='The time between rows, such as "10 min".')] = None,
    date_format: Annotated[str | None, Option(help="strptime codes, such as %d/%m/%Y.")] = None,
    timezone: Annotated[str | None, Option(help="The zone of times with no offset.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    separator: Annotated[str | None, Option(help="One character, or tab or blank.")] = None,
    encoding: Annotated[str | None, Option(help="Such as utf-8 or cp1252.")] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet: name, or number from 1.")] = None,
    header: Annotated[bool | None, Option(help="Whether the file names its columns.")] = None,
    empty_rows: Annotated[str | None, Option(help="With no time column: skip or missing.")] = None,
    missing: options.Missing = None,
    tag: Annotated[str | None, Option(help="In long format, the column of signal names.")] = None,
    value: Annotated[str | None, Option(help="In long format, the column of values.")] = None,
    resample: options.Resample = None,
    duplicates: options.Duplicates = None,
) -> None:
    """Identify a model from healthy logs, and write a calibrated monitor for it."""
    paths = [log, *(more or [])]
    options.check_output(output, *paths)
    excluded = [_stretch(text, paths) for text in exclude or ()]
    flags = {name: x for name, x in context.params.items() if x not in (None, (), [])}
    flags = {name: x for name, x in flags.items() if name not in ("log", "more", "output")}
    if outputs is None:
        _propose(paths, output, flags)
        raise InputError("no column was named, so nothing was fitted. Name sensors in --outputs")
    check_times(columns := _columns(log, flags), None)
    with working("Fitting", aloud=True) as progress:
        progress("reading")
        first = read_whole(log, columns)
        codes = getattr(first._grid, "codes", None) or ""
        if columns.date_format is None and re.match(r"%d[/-]%m|%m[/-]%d", codes):
            # A short log may not show whether the day or the month is first.
            columns, flags["date_format"] = dataclasses.replace(columns, date_format=codes), codes
        logs = [first, *(_read_like(first, path, columns) for path in paths[1:])]
        left_out = [_left_out(path, x, excluded) for path, x in zip(paths, logs, strict=True)]
        ys, us = [log.y for log in logs], [log.u for log in logs if log.u is not None]
        given = only(flags, _FITTING) | ({} if cycle is None else _cycle(cycle, logs))
        given |= only(vars(columns), ("outputs", "inputs", "modes", "angles"))
        fitted = fit_monitor(ys, us, exclude=left_out, progress=progress, **given)
    # The model is only right at this sampling rate, so later logs are held to it.
    columns = dataclasses.replace(columns, period=columns.period or first.period)
    tables = monitor_tables(fitted.monitor, columns, None if cycle is None else first.time_label(0))
    # P0 is so wide that a first state drawn from it would be nowhere near the plant.
    kept = ~np.concatenate(left_out)
    y, u = np.concatenate(ys)[kept], np.concatenate(us)[kept] if us else None
    tables["scenario"] = at_rest(fitted.monitor.model, y, u)
    tables["fit"] = _record(paths, excluded, flags, output)
    # What was added to the file by hand survives a refit.
    for name, fault in tables["faults"].items() if context.obj else ():
        fault |= only(context.obj.tables["faults"].get(name, {}), vars(Telling()))
    source = f"Fitted to {fitted.summary.rows:,} rows of {', '.join(path.name for path in paths)}."
    write_tables(output, tables, [source, *fitted.summary.warnings])
    say(str(fitted.summary))
    note(f"wrote {output}")


def refit(
    context: Context,
    monitor: options.MonitorPath,
    logs: Annotated[
        list[Path], Argument(metavar="LOG...", help="Healthy logs to add, such as a false alarm's.")
    ],
    output: options.Output,
) -> None:
    """Fit a monitor again with the logs and options that its file records, and with these logs."""
    file = MonitorFile(monitor)
    if "logs" not in (record := file.tables.get("fit", {})):
        raise InputError(f"{monitor} has no [fit] table with its logs. Use jgir fit")
    earlier = [(monitor.parent.resolve() / name).resolve() for name in record["logs"]]
    if lost := [path for path in earlier if not path.exists()]:
        raise InputError(f"{monitor} was fitted to {lost[0]}, which is gone. Correct [fit] logs")
    if again := [path for path in logs if path.resolve() in earlier]:
        raise InputError(f"{monitor} was fitted to {again[0]} already")
    app = Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(fit)
    command, paths = get_command(app), map(str, earlier + logs)
    arguments = [*record.get("options", ()), "-o", str(output), "--", *paths]
    with command.make_context("[fit] options", arguments, context, obj=file) as inner:
        command.invoke(inner)


def _record(paths: list[Path], excluded: list[Stretch], flags: Flags, output: Path) -> Flags:
    """What `jgir refit` needs. The logs are found from the monitor's folder, where they can be."""
    logs = [str(path.resolve()) for path in paths]
    with contextlib.suppress(ValueError):
        logs = [os.path.relpath(x, output.parent.resolve()).replace(os.sep, "/") for x in logs]
    unique = len({path.name for path in paths}) == len(paths)
    stretches = [f"{x.name if unique else x.resolve()}:{a}:{b or ''}" for x, a, b in excluded]
    return {"logs": tuple(logs), "options": tuple(_spelt(flags | {"exclude": stretches}))}


def _columns(log: Path, flags: Flags) -> Columns:
    outputs, inputs, time = _names(log, flags)
    reading, known = only(flags, READING_OPTIONS), set(map(name_key, inputs))
    reading["modes"] = [x for text in flags.get("modes", ()) for x in split_names(text, known)]
    reading["angles"] = dict(pair for text in flags.get("angles", ()) for pair in _angles(text))
    reading["sheet"], missing = _spelling(flags).sheet, reading.pop("missing", None)
    return options.with_missing(Columns(outputs, inputs, time or None, **reading), missing)


def _angles(text: str) -> list[tuple[str, float]]:
    """Read "vane=360,crank=720". A comma ends an item only after its period."""
    item = rf'\s*"?(.+?)"?\s*=\s*({PLAIN_NUMBER.pattern})\s*(?:,|$)'
    if not text or re.sub(item, "", text):
        raise InputError(f"--angles must give each column's period, as vane=360, but is {text}")
    return [(name, float(period)) for name, period in re.findall(item, text)]


def _spelling(flags: Flags) -> Columns:
    """What it takes to look at a log whose columns are not named."""
    sheet = int(flags["sheet"]) if flags.get("sheet", "").isdecimal() else flags.get("sheet")
    return Columns(("1",), sheet=sheet, **only(flags, ("separator", "encoding", "header")))


def _names(log: Path, flags: Flags) -> list[tuple[str, ...]]:
    """The outputs, the inputs and the time. The log's header says if a comma is part of a name."""
    texts, times, known = [flags.get("outputs", ""), flags["inputs"]], flags.get("time", ()), set()
    # A pipe cannot be looked at without using it up. Reading will say what else is wrong.
    with contextlib.suppress(InputError, OSError):
        if "," in "".join((*texts, *times)) and (log.is_file() or log.is_dir()):
            known = {key for found in surveys(log, _spelling(flags)).values() for key in found.keys}
    time: tuple[str, ...] = ()
    for text in times:
        # The time's comma belongs to its name unless the log has a column for a part.
        parts = split_names(text, known)
        time += parts if known & set(map(name_key, parts)) else (text,)
    return [*(split_names(text, known) for text in texts), time]


def _stretch(text: str, paths: list[Path]) -> Stretch:
    match = re.fullmatch(r"(?:(.+):)?(\d*):(\d*)", text.strip())
    if not match or (match[3] and int(match[3]) <= int(match[2] or 0)):
        raise InputError(
            f"--exclude must be FIRST:STOP with FIRST below STOP, such as 2000:2150, but is {text}"
        )
    name, first, stop = match.groups()
    named = [path for path in paths if not name or path.resolve() == Path(name).resolve()]
    if len(named := named or [path for path in paths if path.name == name]) != 1:
        example = f"{paths[0]}:{first}:{stop}"
        raise InputError(f"--exclude {text} must name one of the logs, as in {example}")
    return named[0], int(first or 0), int(stop) if stop else None


def _left_out(path: Path, log: Log, excluded: list[Stretch]) -> np.ndarray:
    mask = np.zeros(len(log.y), bool) if log.running is None else ~log.running
    if mask.any():
        note(f"left out {mask.sum():,} of {len(mask):,} rows, in which the plant is off")
    for _, first, stop in (stretch for stretch in excluded if stretch[0] == path):
        if first >= len(mask):
            raise InputError(f"--exclude starts at row {first}, but {path} has {len(mask)} rows")
        mask[first:stop] = True
    return mask


def _read_like(first: Log, path: Path, columns: Columns) -> Log:
    """A further log, which must have the period of the first."""
    log = read_whole(path, columns)
    same = log.period == first.period
    if isinstance(log.period, int | float) and isinstance(first.period, int | float):
        # A period that is measured from jittered times is never quite the same twice.
        same = abs(log.period / first.period - 1) <= 0.01
    if not same:
        raise InputError(
            f"{path} has a period of {log.period}, and the first log of {first.period}. One model "
            "needs one sampling rate: set --period, or fit them apart"
        )
    return log


def _cycle(length: str, logs: list[Log]) -> Flags:
    """The cycle in rows, and each log's phase in it. It starts with the first log."""
    start, period = logs[0].time_label(0), logs[0].period
    rows = cycle_rows(length, period, start)
    if start is None:
        note("with no --time, every log, now and later, must start at the cycle's start", "warning")
    if start is None or period is None or not rows:
        return {"cycle": rows}
    found = [phase_at(log.time_label(0), start, period, rows) for log in logs]
    for _, doubt in found:
        note(doubt, "warning")
    return {"cycle": rows, "phase": [phase for phase, _ in found]}


def _propose(paths: list[Path], output: Path, given: Flags) -> None:
    """Print the columns of the first log, and a command that fits them."""
    _, inputs, time = _names(paths[0], given)
    guess = Proposal(paths[0], _spelling(given), time, given.get("tag"), inputs)
    if len(guess.logs) > 1:
        say(f"The files of {paths[0]} have the same columns, so each is taken for a log.")
    for path, cells in guess.tables.items():
        lines = [("column", "holds", "first values")]
        for name, role in guess.roles[path].items():
            lines.append((name[:60], role, "  ".join(x[:26] or "-" for x in cells[name][:3])))
        say(f"The first rows of {path} hold:", table(*lines))
    paths = [*guess.logs, *paths[1:]]
    if not guess.outputs:
        raise InputError(f"{paths[0]} has no column of numbers that vary. Name one in --outputs")
    flags: Flags = {"outputs": _joined(guess.outputs)} | guess.options | given
    if guess.modes and "modes" not in given:
        flags["inputs"] = _joined(dict.fromkeys([*inputs, *guess.modes]))
        flags["modes"] = (_joined(guess.modes),)
    flags.setdefault("missing", (_joined(guess.words),) if guess.words else ())
    codes = (code for path in paths[:_MOST_SEARCHED] for code in _codes(path, flags))
    flags["missing"] = (*flags["missing"], *dict.fromkeys(codes))
    command = shlex.join(["jgir", "fit", *map(str, paths), *_spelt(flags), "-o", str(output)])
    say("\nTo take every column of numbers for a sensor:\n", f"  {harmless(command)}\n")
    say("Leave out labels, and move what drives the plant from --outputs to --inputs.")
    # Say now what the command would run into.
    try:
        for message in next(iter_log(paths[0], _columns(paths[0], flags))).notes:
            note(message)
    except InputError as error:
        note(f"the command needs more options: {error}", "warning")


def _codes(path: Path, flags: Flags) -> Iterator[str]:
    """Values of --missing for the codes in the first chunk of a log, if that can be read."""
    with contextlib.suppress(InputError):
        for code, column in plain_codes(next(iter_log(path, _columns(path, flags)))):
            yield (f"{column}=" if column else "") + repr(code).removesuffix(".0")


def _spelt(flags: Flags) -> Iterator[str]:
    for name, value in flags.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif value != "":
            for text in map(str, value if isinstance(value, tuple | list) else [value]):
                yield from [f"--{flag}={text}"] if text.startswith("-") else [f"--{flag}", text]


def _joined(names: Iterable[str]) -> str:
    quoted = ('"' + x.replace('"', '""') + '"' if {",", '"'} & set(x) else x for x in names)
    return ",".join(quoted)
