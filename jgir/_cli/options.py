"""The options that several commands share, and how their text is read."""

import csv
import dataclasses
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from .._core.errors import InputError
from .._io.logs import Columns
from .._io.logs.columns import name_key
from .._io.monitors.read import MonitorFile, check_times
from .._io.monitors.schema import pick
from .user_model import file_and_name, run_model

MonitorPath = Annotated[Path, Argument(metavar="MONITOR", help="A monitor file, in TOML.")]
HealthyLogs = Annotated[
    list[Path] | None,
    Argument(metavar="[LOG]...", help="Healthy logs. With none, the scenario is simulated."),
]
ModelOption = Annotated[
    str | None,
    Option(
        metavar="FILE.py:NAME",
        help="For a monitor file whose model is external: run this file, and take the model of "
        "this name.",
    ),
]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Rare = Annotated[
    bool, Option("--rare", help="Steer the simulated noise, for chances down to 1e-12.")
]
Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="The seed of the random numbers.")]
Like = Annotated[
    Path | None,
    Option(
        help="A log that lends its length, times and inputs, and the columns that matrices name."
    ),
]
Rows = Annotated[int | None, Option(min=1, help="Rows in a run. Default: the scenario's.")]
FaultName = Annotated[str | None, Option(help="Which fault, if the monitor has several.")]
Within = Annotated[int, Option(min=1, help="The deadline, in rows.")]
THETA_HELP = "A fault's size, such as 0.6,0. For several, repeat it with their names: leak=0.3"
FailOnAlarm = Annotated[bool, Option("--fail-on-alarm", help="Exit with 1 if there is a fault.")]
FailOnDoubt = Annotated[
    bool, Option("--fail-on-doubt", help="Exit with 1 on a fault or an inconclusive verdict.")
]
Missing = Annotated[
    list[str] | None,
    Option(help="Codes and words for no value: -200,MM. For one column: wind=99. May be repeated."),
]
Resample = Annotated[
    str | None, Option(help="For uneven times: hold, mean, or none for a model in continuous time.")
]
Duplicates = Annotated[
    str | None, Option(help="Where times repeat or step back: keep the first or last, or sort.")
]


def check_output(output: Path | None, *sources: Path | None, model: str | None = None) -> None:
    """Refuse, before any work is done, an output that has no folder or would replace an input."""
    if output is None:
        return
    if output.is_dir() or not output.absolute().parent.is_dir():
        raise InputError(f"cannot write {output}: name a file in a folder that exists")
    for source in (*sources, None if model is None else file_and_name(model)[0]):
        if source and source.exists() and output.exists() and output.samefile(source):
            raise InputError(f"{output} is an input of this command. Write to another file")


def refuse(reason: str, **given: object) -> None:
    """Refuse whichever of these options was given."""
    for name, value in given.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def open_monitor(
    path: Path, model: str | None, missing: Sequence[str] | None = None, **rules: str | None
) -> MonitorFile:
    """The monitor file, with the reading options of the command line added to its [columns]."""
    file = MonitorFile(path, model=None if model is None else run_model(*file_and_name(model)))
    changes = {name: rule for name, rule in rules.items() if rule is not None}
    changes |= {"period": None} if rules.get("resample") == "none" else {}
    file.columns = with_missing(dataclasses.replace(file.columns, **changes), missing)
    check_times(file.columns, file.given)
    return file


def split_names(text: str, known: Collection[str] = ()) -> tuple[str, ...]:
    """Names with commas between. One that holds a comma is `known`, or in double quotes."""
    if '"' in text or not text:
        names = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
        return tuple(map(str.strip, names))
    pieces, names = text.split(","), []
    while pieces:
        whole = (n for n in range(len(pieces), 1, -1) if name_key(",".join(pieces[:n])) in known)
        count = next(whole, 1)
        names.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return tuple(names)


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


def _code(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def parse_theta(text: str) -> np.ndarray:
    try:
        return np.array([float(part) for part in text.strip("[] ").split(",")])
    except ValueError:
        raise InputError("--theta must be numbers with commas between, such as 1.5,0") from None


def fault_sizes(
    file: MonitorFile, texts: Sequence[str], fault: str | None
) -> dict[str, np.ndarray]:
    """The sizes of `--theta`, by fault. One with no name is that of `--fault`."""
    if not texts or any("=" in text for text in texts):
        refuse("goes with one --theta that has no name", fault=fault)
    sizes, faults = {}, file.template.faults
    for text in texts:
        name, named, size = text.rpartition("=")
        if named and name not in faults:
            raise InputError(f"--theta {text}: the faults are {', '.join(faults)}")
        if named and name in sizes:
            raise InputError(f"--theta gives {name} two sizes. Give one, and run again for another")
        sizes[name if named else pick(faults, fault, "--fault")] = parse_theta(size)
    return sizes
