"""What the commands share: options, messages, tables and progress."""

import contextlib
import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from .._io.logs import Columns, Log, read_log
from .._io.logs.grid import Label
from .._io.monitors.read import MonitorFile
from .streams import note, results

MonitorPath = Annotated[Path, typer.Argument(metavar="MONITOR", help="A monitor file, in TOML.")]
Output = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="The seed of the random numbers.")]
_QUIET_SECONDS = 4


def say(*texts: str, sep: str = " ", flush: bool = False) -> None:
    print(*texts, sep=sep, file=results(), flush=flush)


def print_json(value: Any) -> None:
    say(json.dumps(_finite(value), allow_nan=False), flush=True)


def _finite(value: Any) -> Any:
    """JSON has no inf or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: Sequence[Sequence[Any]]) -> None:
    """Plain aligned columns, which survive a pipe and never wrap."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@contextlib.contextmanager
def working(task: str, aloud: bool = False) -> Iterator[Callable[[str], None]]:
    """Show on a terminal that `task` is running. The function given adds how far it is.

    With `aloud` and no terminal, a long task says so in a note every few seconds.
    """
    if not sys.stderr.isatty():
        said = time.monotonic()

        def tell(detail: str) -> None:
            nonlocal said
            if aloud and time.monotonic() > said + _QUIET_SECONDS:
                said = time.monotonic()
                note(f"{task.lower()}: {detail}")

        yield tell
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as shown:
        line = shown.add_task(task, total=None)
        yield lambda detail: shown.update(line, description=f"{task}: {detail}")


def numbers(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(f"{name} must be numbers with commas between, such as 1.5,0") from None


def read_whole(path: Path, columns: Columns) -> Log:
    log = read_log(path, **{key: getattr(columns, key) for key in columns.__dataclass_fields__})
    for message in log.notes:
        note(message)
    if log.running is not None and not log.running.any():
        raise never_runs(path, columns)
    return log


def read_for(file: MonitorFile, path: Path) -> Log:
    log = read_whole(path, file.columns)
    if doubt := file.doubt_of_unit(log.dt):
        note(doubt, "warning")
    return log


def never_runs(source: object, columns: Columns) -> InputError:
    return InputError(f'{source}: the plant never runs, since "{columns.running}" holds in no row')


def not_judged(off: int, rows: int, columns: Columns) -> str:
    return f'{off:,} of {rows:,} rows were not judged, since "{columns.running}" does not hold.'


def log_phase(file: MonitorFile, time: Label) -> int:
    """The row of the monitor's cycle for a log that starts at `time`."""
    phase, doubt = file.phase(time)
    if doubt:
        note(doubt, "warning")
    return phase


def check_output(output: Path | None, *sources: Path | None) -> None:
    """Refuse, before any work is done, an output that has no folder or would replace an input."""
    if output is None:
        return
    if output.is_dir() or not output.absolute().parent.is_dir():
        raise InputError(f"cannot write {output}: name a file in a folder that exists")
    for source in sources:
        if source and source.exists() and output.exists() and os.path.samefile(source, output):
            raise InputError(f"{output} is an input of this command. Write to another file")
