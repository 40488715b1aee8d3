"""One or more healthy logs, checked and laid end to end, and how their sensors were read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import as_count, as_floats, by_label, check_finite, check_shape, labels_of
from .._core.errors import InputError
from .._core.types import Numbers
from .._plant.model import as_names, as_phase
from .._plant.terms import Product

MOST_CHANNELS = 256
FEWEST_ROWS = 40
MOST_MODES = 8
"""An input with no more values than this is tried as a mode."""
LONGEST_BRIDGED = 8
# From this many rows between readings, filling the gaps invents more than the log holds.
_SLOW = 3

Tables = Numbers | Sequence[Numbers]
Stretches = Sequence[tuple[int | None, int | None] | slice] | slice | Numbers
Exclusion = Stretches | Sequence[Stretches | None]
Names = Sequence[str] | None


class Sampling(NamedTuple):
    """How each output is read.

    wait        the usual rows from one value to the next, with NaN between them
    hold        the rows for which a reading is repeated
    resolution  the step between the values that it can show, in the log's units; 0 if none
    """

    wait: Int[np.ndarray, " outputs"]
    hold: Int[np.ndarray, " outputs"]
    resolution: Float[np.ndarray, " outputs"]

    @property
    def slow(self) -> Bool[np.ndarray, " outputs"]:
        return self.wait >= _SLOW


@dataclass(frozen=True)
class HealthyLogs:
    """Log i is rows `bounds[i]` to `bounds[i + 1]`. Rows that are `excluded` hold NaN.

    `labels` name the columns in messages. `output_names` and `input_names` are for the model.
    While y holds a `cycle` of so many rows, `phase` is each row's place in it. Once that is taken
    off, only `as_read` has the outputs' repeats and resolution, and `seams` are the rows where
    another estimate of the cycle takes over.
    """

    y: Float[np.ndarray, "rows p"]
    u: Float[np.ndarray, "rows l"]
    as_read: Float[np.ndarray, "rows p"]
    excluded: Bool[np.ndarray, " rows"]
    bounds: Int[np.ndarray, " logs+1"]
    labels: list[str]
    output_names: Names
    input_names: Names
    cycle: int | None
    phase: Int[np.ndarray, " rows"]
    seams: tuple[int, ...] = ()
    terms: tuple[Product, ...] = ()
    """The last columns of u are these functions of the others."""
    modes: tuple[int, ...] = ()
    """The inputs that the user says are states."""
    unsized: tuple[int, ...] = ()
    """The inputs that are codes or angles, and so are no regressors themselves."""
    angles: dict[int, float] = field(default_factory=dict)
    """The channels that wrap, with their periods. In y they are unwrapped."""

    @property
    def columns(self) -> int:
        """How many channels were logged."""
        return len(self.labels)

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    @property
    def kept_rows(self) -> int:
        return int((~self.excluded).sum())

    @cached_property
    def index(self) -> Int[np.ndarray, " rows"]:
        """The log that each row is from."""
        return np.repeat(np.arange(self.count), np.diff(self.bounds))

    @cached_property
    def time(self) -> Int[np.ndarray, " rows"]:
        """Each row's number in its own log."""
        return np.arange(len(self.y)) - self.bounds[self.index]

    @cached_property
    def age(self) -> Int[np.ndarray, " rows"]:
        """The rows since a log began or a long excluded stretch ended; -1 within such a stretch.

        Nothing may look further back than this. A short exclusion is only a gap, so that a mask
        of scattered rows does not cut the log to pieces.
        """
        rows = np.arange(len(self.y))
        first = np.where(long_runs(self.excluded), rows + 1, self.bounds[self.index])
        first[list(self.seams)] = np.maximum(first[list(self.seams)], self.seams)
        return rows - np.maximum.accumulate(first)

    @cached_property
    def sampling(self) -> Sampling:
        each = (_sampling(self.split(column)) for column in self.as_read.T)
        return Sampling(*map(np.array, zip(*each, strict=True)))

    def names(self, outputs: Names, inputs: Names) -> list[str]:
        """A name for each column: these, or else y0, y1, ... and u0, ..."""
        names = []
        for argument, given, letter in (("outputs", outputs, "y"), ("inputs", inputs, "u")):
            count = getattr(self, letter).shape[1]
            names += as_names(argument, given, count) or (f"{letter}{i}" for i in range(count))
        return names

    def readings(self, channel: int) -> Float[np.ndarray, " values"]:
        """The values of an output or an input as they were logged, without the gaps."""
        column = [*self.as_read.T, *self.u.T][channel]
        return column[np.isfinite(column)]

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Each log's part of an array with one entry per row."""
        return np.split(array, self.bounds[1:-1])

    def unbroken(self, rows: Int[np.ndarray, " some"]) -> list[np.ndarray]:
        """These rows, split wherever `age` starts again."""
        return np.split(rows, np.flatnonzero(np.diff(rows - self.age[rows])) + 1)

    def place(self, row: int) -> str:
        """A row, as the user counts it."""
        log = f" in log {self.index[row] + 1} of {self.count}" if self.count > 1 else ""
        return f"row {self.time[row]}{log}"


def long_runs(marked: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The marked rows that come in runs too long to bridge."""
    run = np.cumsum(~marked)
    return marked & (np.bincount(run, marked)[run] > LONGEST_BRIDGED)


def _sampling(parts: list[np.ndarray]) -> tuple[int, int, float]:
    """One output's entries of `Sampling`, from its column in each log."""
    readings = [part[np.isfinite(part)] for part in parts]
    changes = np.concatenate([np.diff(part) for part in readings])
    resolution = _resolution(readings, changes)
    waits = np.concatenate([np.diff(np.flatnonzero(np.isfinite(part))) for part in parts])
    rests = np.concatenate([np.diff(np.flatnonzero(np.abs(np.diff(part)) > 0)) for part in parts])
    hold = int(np.median(rests)) if len(rests) >= 10 else 1
    if hold > 1 and (rests % hold == 0).mean() <= 0.9:
        # A coarse sensor repeats its value too, but then moves by one step.
        jumps = np.median(np.abs(changes[changes != 0])) > 2.5 * resolution
        hold = round(np.minimum(rests, 5 * hold).mean()) if jumps else 1
    return int(np.median(waits)) if len(waits) else 1, hold, resolution


def _resolution(readings: list[np.ndarray], changes: np.ndarray) -> float:
    """The step of which nearly all changes are a multiple, give or take the printed digits."""
    moves = np.abs(changes[changes != 0])
    if not len(moves) or np.ptp(changes) < 1e-6 * moves.max():
        return 0.0
    # A fast signal skips levels from row to row, and leaves its step only between sorted values.
    spacings = np.concatenate([np.diff(np.unique(part)) for part in readings])
    for sizes in (moves, spacings):
        least = np.quantile(sizes, 0.2, method="lower")
        step = float(sizes[np.abs(sizes - least) < 0.2 * least].mean())
        counts = sizes / step
        whole = (np.abs(counts - counts.round()) < 0.1) & (counts > 0.5)
        if whole.mean() > 0.85:
            return step
    return 0.0


def as_logs(
    y: Tables,
    u: Tables | None,
    exclude: Exclusion | None,
    cycle: int | None,
    phase: int | Sequence[int] | None,
    outputs: Names = None,
    inputs: Names = None,
) -> HealthyLogs:
    """Check one log or a list of them. Labelled columns are taken by `outputs` and `inputs`."""
    if _is_several(y):
        marks = [f"[{i}]" for i in range(len(y))]
        given = list(y), _one_each("u", u, len(y)), _one_each("exclude", exclude, len(y))
        if any(map(_is_stretch, given[2])):
            raise InputError(
                "with a list of logs, exclude must hold a list of stretches for each, such as "
                "[[(100, 200)], []]"
            )
    elif _is_several(u):
        raise InputError("u is a list of logs, so y must be a list of as many")
    else:
        marks, given = [""], ([y], [u], [exclude])
    ys, outputs = _as_tables("y", marks, given[0], outputs)
    us, inputs = _as_tables("u", marks, given[1], inputs)
    logs = map(_as_log, marks, ys, us, given[2])
    y, u, excluded = (np.concatenate(parts) for parts in zip(*logs, strict=True))
    if excluded.all():
        raise InputError("exclude leaves no rows to fit. In a mask, True means to leave a row out")
    labels = [f"column {i} of y" for i in range(y.shape[1])]
    labels += [f"column {i} of u" for i in range(u.shape[1])]
    lengths = [len(table) for table in ys]
    cycle = None if cycle is None else as_count("cycle", cycle, least=2)
    bounds, phases = np.cumsum([0, *lengths]), _as_phases(cycle, phase, lengths)
    return HealthyLogs(y, u, y, excluded, bounds, labels, outputs, inputs, cycle, phases)


def _as_phases(cycle: int | None, phase: Any, lengths: list[int]) -> Int[np.ndarray, " rows"]:
    """Each row's place in the cycle. `phase` is that of row 0, in each log or all."""
    if cycle is None:
        if phase is not None:
            raise InputError("phase is a row of the cycle, so it needs cycle")
        return np.zeros(sum(lengths), int)
    if cycle > sum(lengths):
        raise InputError(
            f"a cycle of {cycle:,} rows must be seen at least twice, but there are only "
            f"{sum(lengths):,} rows. Use a longer log, or a shorter cycle"
        )
    firsts = list(phase) if _depth(phase) else [0 if phase is None else phase] * len(lengths)
    if len(firsts) != len(lengths):
        raise InputError(f"phase must be one number, or one for each of {len(lengths)} logs")
    pairs = zip(firsts, lengths, strict=True)
    return np.concatenate([as_phase(first, cycle) + np.arange(n) for first, n in pairs]) % cycle


def _is_several(value: Exclusion | None) -> TypeGuard[Sequence[Numbers]]:
    """Whether the entries of `value` are tables, and not the rows of one."""
    if isinstance(value, list | tuple) and value and _depth(value) < 3:
        # These are mistakes, which get the clearest message when each entry is taken as a log.
        shapes = {getattr(entry, "shape", None) for entry in value}
        ragged = None not in shapes and len(shapes) > 1
        return ragged or (_depth(value) == 1 and hasattr(value[0], "u"))
    return _depth(value) == 3


def _depth(value: Exclusion | None) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _one_each(name: str, value: Any, count: int) -> list[Numbers | None]:
    if value is None or (isinstance(value, list | tuple) and not value):
        return [None] * count
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 1)
    if not (listed or _is_several(value)) or len(value) != count:
        raise InputError(f"y is a list of {count} logs, so {name} must be a list with one for each")
    return list(value)


def _as_tables(
    letter: str, marks: list[str], given: Sequence[Numbers | None], names: Names
) -> tuple[list[np.ndarray], Names]:
    """The tables with their columns in one order: that of `names`, or of the first with labels.

    They are copies in float64. Where there are no inputs, a table is empty.
    """
    labels = next(filter(None, map(labels_of, given)), None)
    order = names if isinstance(names, list | tuple) else labels
    ordered = [by_label(letter + m, table, order) for m, table in zip(marks, given, strict=True)]
    tables = []
    for mark, value in zip(marks, ordered, strict=True):
        name, table = letter + mark, np.zeros((0, 0))
        if letter == "y" or (value is not None and np.size(value)):
            table = np.array(as_floats(name, value), dtype=np.float64)
            column = ".to_frame()" if hasattr(value, "to_frame") else "[:, None]"
            check_shape(name, table, ("T", "channels"), f"; for one channel, pass {name}{column}")
        tables.append(table)
        if table.shape[1] != tables[0].shape[1]:
            raise InputError(
                f"{name} has {table.shape[1]} columns and {letter}[0] has {tables[0].shape[1]}; "
                "every log must have the same columns"
            )
    return tables, next(filter(None, map(labels_of, ordered)), names)


def _as_log(
    mark: str, y: np.ndarray, u: np.ndarray, exclude: Exclusion | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`y` (T, p) and `u` (T, l) in float64, with l = 0 for no inputs, and the rows to leave out."""
    u = u if u.size else np.zeros((len(y), 0))
    if len(u) != len(y):
        raise InputError(f"u{mark} has {len(u)} rows and y{mark} has {len(y)}; expected as many")
    if (columns := y.shape[1] + u.shape[1]) > MOST_CHANNELS:
        raise InputError(
            f"y{mark} and u{mark} have {columns} columns and {len(y)} rows; expected at most "
            f"{MOST_CHANNELS} columns. Time runs down the rows: transpose the log if it does not, "
            "or fit each part of the plant on its own. In a list of logs, each must be 2-D."
        )
    excluded = _as_mask(mark, [] if exclude is None else exclude, len(y))
    for letter, table in (("y", y), ("u", u)):
        table[excluded] = np.nan
        check_finite(letter + mark, table, missing=True)
    return y, u, excluded


def _is_stretch(value: Any) -> bool:
    if isinstance(value, slice):
        ends = [value.start, value.stop] if value.step in (None, 1) else []
    else:
        ends = list(value) if isinstance(value, list | tuple) or _depth(value) == 1 else []
    whole = (isinstance(end, Integral | None) and not isinstance(end, bool) for end in ends)
    return len(ends) == 2 and all(whole)


def _as_mask(mark: str, exclude: Any, rows: int) -> Bool[np.ndarray, " rows"]:
    name, mask = "exclude" + mark, np.zeros(rows, dtype=bool)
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
            ends = f"{stretch.start}:{stretch.stop}"
            raise InputError(f"{name} has {ends}, which holds none of the log's {rows} rows")
        mask[stretch] = True
    return mask
