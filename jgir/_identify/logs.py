"""One or more healthy logs, checked and laid end to end, less the rows to leave out."""

import dataclasses
import itertools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import as_count, as_floats, check_finite, check_shape
from .._core.errors import InputError
from .._core.tables import by_label, labels_of
from .._core.types import Numbers
from .._plant.model import as_phase
from .gaps import long_runs

MOST_CHANNELS = 256

Stretches = Sequence[tuple[int | None, int | None] | slice] | slice | Numbers
Exclusion = Stretches | Sequence[Stretches | None]


@dataclass(frozen=True)
class Logs:
    """Log i is rows `bounds[i]` to `bounds[i + 1]`. Rows that are `excluded` hold NaN.

    `output_names` and `input_names` are the labels of the columns, if they came with any.
    With a `cycle` of so many rows, `phase` is each row's place in it. Once the cycle is taken off
    `y`, `logged` is y as it was, and `seams` are the rows where another estimate of it takes over.
    """

    y: Float[np.ndarray, "rows p"]
    u: Float[np.ndarray, "rows l"]
    excluded: Bool[np.ndarray, " rows"]
    bounds: Int[np.ndarray, " logs+1"]
    output_names: tuple[str, ...] | None
    input_names: tuple[str, ...] | None
    cycle: int | None = None
    phase: Int[np.ndarray, " rows"] | None = None
    logged: Float[np.ndarray, "rows p"] | None = None
    seams: tuple[int, ...] = ()

    @property
    def as_read(self) -> Float[np.ndarray, "rows p"]:
        """The outputs with their repeats and their resolution."""
        return self.y if self.logged is None else self.logged

    @property
    def kept_rows(self) -> int:
        return int((~self.excluded).sum())

    @property
    def slices(self) -> list[slice]:
        return [slice(first, stop) for first, stop in itertools.pairwise(self.bounds)]

    @cached_property
    def index(self) -> Int[np.ndarray, " rows"]:
        """The log that each row is from."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    @cached_property
    def age(self) -> Int[np.ndarray, " rows"]:
        """The rows since a log began or a long excluded stretch ended; -1 within such a stretch.

        Nothing may look further back than this. A short exclusion is only a gap, so that a mask
        of scattered rows does not cut the log to pieces.
        """
        time = np.arange(len(self.y))
        first = np.where(long_runs(self.excluded), time + 1, self.bounds[self.index])
        first[list(self.seams)] = np.maximum(first[list(self.seams)], self.seams)
        return time - np.maximum.accumulate(first)

    def place(self, row: int) -> str:
        """A row, as the user counts it."""
        log, count = self.index[row], len(self.bounds) - 1
        return f"row {row - self.bounds[log]}" + (f" in log {log + 1} of {count}" * (count > 1))


def as_logs(y: Any, u: Any, exclude: Any = None, outputs: Any = None, inputs: Any = None) -> Logs:
    """Check one log or a list of them. Labelled columns are taken by `outputs` and `inputs`."""
    if _is_several(y):
        ys, marks = list(y), [f"[{i}]" for i in range(len(y))]
        us, excludes = _one_each("u", u, len(ys)), _one_each("exclude", exclude, len(ys))
        if any(_is_stretch(entry) for entry in excludes):
            raise InputError(
                "with a list of logs, exclude must hold a list of stretches for each, such as "
                "[[(100, 200)], []]"
            )
    elif _is_several(u):
        raise InputError("u is a list of logs, so y must be a list of as many")
    else:
        ys, us, excludes, marks = [y], [u], [exclude], [""]

    ys, output_names = _by_label("y", marks, ys, outputs)
    us, input_names = _by_label("u", marks, us, inputs)
    tables = [_as_tables(*log) for log in zip(marks, ys, us, strict=True)]
    for mark, log in zip(marks, tables, strict=True):
        for letter, table, first in zip("yu", log, tables[0], strict=True):
            if table.shape[1] != first.shape[1]:
                raise InputError(
                    f"{letter}{mark} has {table.shape[1]} columns and {letter}[0] has "
                    f"{first.shape[1]}; every log must have the same columns"
                )
    lengths = [len(table) for table, _ in tables]
    excluded = np.concatenate(
        [_as_mask(*given) for given in zip(marks, excludes, lengths, strict=True)]
    )
    if excluded.all():
        raise InputError("exclude leaves no rows to fit. In a mask, True means to leave a row out")
    y, u = (np.concatenate(parts) for parts in zip(*tables, strict=True))
    y[excluded], u[excluded] = np.nan, np.nan
    logs = Logs(y, u, excluded, np.cumsum([0, *lengths]), output_names, input_names)
    for mark, rows in zip(marks, logs.slices, strict=True):
        check_finite("y" + mark, y[rows], missing=True)
        check_finite("u" + mark, u[rows], missing=True)
    return logs


def with_cycle(logs: Logs, cycle: Any, phase: Any) -> Logs:
    """The logs with each row's place in a cycle. `phase` is that of row 0, in each log or all."""
    if cycle is None:
        if phase is not None:
            raise InputError("phase is a row of the cycle, so it needs cycle")
        return logs
    cycle, count = as_count("cycle", cycle, least=2), len(logs.slices)
    if cycle > len(logs.y):
        raise InputError(
            f"a cycle of {cycle:,} rows must be seen at least twice, but there are only "
            f"{len(logs.y):,} rows. Use a longer log, or a shorter cycle"
        )
    phases = list(phase) if _depth(phase) else [0 if phase is None else phase] * count
    if len(phases) != count:
        raise InputError(f"phase must be one number, or a list with one for each of {count} logs")
    first = np.array([as_phase(one, cycle) for one in phases]) - logs.bounds[:-1]
    place = (np.arange(len(logs.y)) + first[logs.index]) % cycle
    return dataclasses.replace(logs, cycle=cycle, phase=place)


def _is_several(value: Any) -> bool:
    """Whether the entries of `value` are tables, and not the rows of one."""
    if isinstance(value, list | tuple) and value and _depth(value) < 3:
        # These are mistakes, which get the clearest message when each entry is taken as a log.
        arrays = all(hasattr(entry, "shape") for entry in value)
        return (_depth(value) == 1 and hasattr(value[0], "u")) or (
            arrays and len({entry.shape for entry in value}) > 1
        )
    return _depth(value) == 3


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _one_each(name: str, value: Any, count: int) -> list[Any]:
    if value is None or (isinstance(value, list | tuple) and not value):
        return [None] * count
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 1)
    if not (listed or _is_several(value)) or len(value) != count:
        raise InputError(f"y is a list of {count} logs, so {name} must be a list with one for each")
    return list(value)


def _by_label(
    letter: str, marks: list[str], tables: list[Any], names: Any
) -> tuple[list[Any], tuple[str, ...] | None]:
    """The tables with their columns in one order: that of `names`, or of the first with labels."""
    if not isinstance(names, list | tuple):
        names = next(filter(None, map(labels_of, tables)), None)
    tables = [by_label(letter + m, table, names) for m, table in zip(marks, tables, strict=True)]
    return tables, next(filter(None, map(labels_of, tables)), None)


def _as_tables(mark: str, y: Any, u: Any) -> tuple[np.ndarray, np.ndarray]:
    """`y` (T, p) and `u` (T, l) in float64, with l = 0 for no inputs."""
    y = _as_table("y" + mark, y)
    u = np.zeros((len(y), 0)) if u is None or not np.size(u) else _as_table("u" + mark, u)
    if len(u) != len(y):
        raise InputError(
            f"u{mark} has {len(u)} rows and y{mark} has {len(y)}; expected one row of each."
        )
    if y.shape[1] + u.shape[1] > MOST_CHANNELS:
        raise InputError(
            f"y{mark} and u{mark} have {y.shape[1] + u.shape[1]} columns and {len(y)} rows; "
            f"expected at most {MOST_CHANNELS} columns. Time runs down the rows: transpose the log "
            "if it does not, or fit each part of the plant on its own. In a list of logs, each "
            "must be 2-D."
        )
    return y, u


def _as_table(name: str, value: Any) -> np.ndarray:
    table = np.asarray(as_floats(name, value), dtype=np.float64)
    column = ".to_frame()" if hasattr(value, "to_frame") else "[:, None]"
    check_shape(name, table, ("T", "channels"), f"; for one channel, pass {name}{column}")
    return table


def _is_stretch(value: Any) -> bool:
    if isinstance(value, slice):
        ends = [value.start, value.stop] if value.step in (None, 1) else []
    else:
        ends = list(value) if isinstance(value, list | tuple) or _depth(value) == 1 else []
    return len(ends) == 2 and all(
        end is None or (isinstance(end, numbers.Integral) and not isinstance(end, bool))
        for end in ends
    )


def _as_mask(mark: str, exclude: Any, rows: int) -> Bool[np.ndarray, " rows"]:
    name, mask = "exclude" + mark, np.zeros(rows, dtype=bool)
    if exclude is None:
        return mask
    entries = exclude.tolist() if hasattr(exclude, "tolist") else exclude
    entries = list(entries) if _depth(entries) else [entries]
    if len(entries) and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != rows:
            raise InputError(f"{name} is a mask of {len(entries)} rows, but y{mark} has {rows}")
        return np.array(entries, dtype=bool)
    for entry in entries:
        if not _is_stretch(entry):
            raise InputError(
                f"{name} must be a list of (first, stop) pairs or slices of rows, such as "
                f"[(100, 200)], or True or False for each row, but holds {entry!r}"
            )
        stretch = entry if isinstance(entry, slice) else slice(*entry)
        if not mask[stretch].size:
            raise InputError(
                f"{name} has the stretch {stretch.start}:{stretch.stop}, which holds none of the "
                f"log's {rows} rows"
            )
        mask[stretch] = True
    return mask
