"""What the stages of reading hand on, and the sizes past which they refuse a log."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .columns import Columns
from .grid import Grid, Period, Tick
from .numbers import TWO_WAY, CellError, NumberFormat
from .times import TimeFormat

BLOCK_VALUES = 1_000_000
GAP_ROWS = 1_000_000  # filled between two rows of the log
LEAP_ROWS = 1_000  # in a gap that may be a mistyped time
UNEVEN_SHARE = 0.1  # of the rows, off the grid
UNFIT_ROWS = 10  # of a live log, in a run, after which the clock and not the row is at fault
VALUES_AT_ONCE = 250_000_000  # rows times columns, where the whole log is held

Block = pl.DataFrame
"""Each row's number in its source, as "line", and then the cells of each of `Source.names`."""

Table = dict[str, list[str]]
"""The first rows of every column, as text."""


@dataclasses.dataclass(frozen=True)
class Decoded:
    """`values` (n, columns) with the tick of each row, 0 in a log with no time, and its line.

    NaN is an empty cell, which says nothing. Infinity is a cell that says "missing".
    """

    values: np.ndarray
    ticks: np.ndarray
    lines: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | np.ndarray) -> "Decoded":
        return Decoded(self.values[rows], self.ticks[rows], self.lines[rows])

    @staticmethod
    def join(parts: Sequence["Decoded"]) -> "Decoded":
        arrays = ((part.values, part.ticks, part.lines) for part in parts)
        return Decoded(*map(np.concatenate, zip(*arrays, strict=True)))

    @functools.cached_property
    def blank(self) -> np.ndarray:
        return np.asarray(np.isnan(self.values).all(axis=1))


class Source:
    """A path, a list or a DataFrame: its `name`, what is asked of it, and what reading it showed.

    `names` are the columns to read, and `unit` is "line" or "row". A `live` source
    cannot be read ahead. `sample` is taken only if no time column was named.
    """

    def __init__(self, columns: Columns, origin: object = None, live: bool = False) -> None:
        self.columns, self.names, self.origin, self.live = columns, columns.names, origin, live
        self.name, self.unit = "The input", "line"
        if isinstance(origin, str | os.PathLike):
            self.name = os.fsdecode(origin)
        elif not live:
            self.name = "the list" if isinstance(origin, list | tuple) else "The DataFrame"
            self.unit = "row"
        self.workbook, self.separator = False, columns.separator
        self.numbers = NumberFormat(columns.decimal, columns.decimal is not None)
        self.times: TimeFormat | None = None
        self.period = None if columns.period is None else Period.parse(columns.period)
        self.notes: list[str] = []
        self.sample: Table = {}
        self._left_out: dict[str, tuple[int, int]] = {}

    @property
    def grid(self) -> Grid:
        return (
            Grid(self.times.kind, self.period, self.times.codes) if self.times else Grid("number")
        )

    def numbers_after(self, cells: Sequence[str]) -> NumberFormat:
        """The format of numbers after these cells, with a note if they leave its mark in doubt."""
        numbers = self.numbers.shown_by(cells, self.separator)
        if numbers.decimal != self.numbers.decimal and (self.separator == ";" or self.workbook):
            marked = [cell for cell in cells if {".", ","} & set(cell)]
            if marked and all(map(TWO_WAY.fullmatch, marked)):
                self.notes.append(
                    f"Read the mark in {marked[0]!r} as a decimal mark. Set `decimal` if it "
                    "separates thousands."
                )
        return numbers

    def error(self, line: int, message: str | Exception, *columns: str) -> InputError:
        """Make the error for one row, or for its cells in `columns`."""
        place = f", column {' + '.join(map(repr, columns))}" if columns else ""
        return InputError(f"{self.name}, {self.unit} {line}{place}: {message}")

    def time_error(self, line: int, message: str | Exception) -> InputError:
        return self.error(line, message, *self.columns.clock)

    def disorder(self, tick: Tick, last: Tick) -> str:
        """Say how a time fails to follow the `last` one."""
        fault = f"is earlier than {self.grid.label(last)}," if tick < last else "repeats"
        return f"{self.grid.label(tick)} {fault} the time of the row before"

    def order_error(self, line: int, fault: str, cure: str) -> InputError:
        zone = " If the clocks went back, set `timezone`." if self.grid.kind == "local" else ""
        return self.time_error(line, f"{fault}. {cure}{zone}")

    @contextlib.contextmanager
    def reading(self, block: Block, *columns: str) -> Iterator[None]:
        """Add the line and the columns to the error of a cell in `block`."""
        try:
            yield
        except CellError as error:
            raise self.error(block["line"][error.index], error, *columns) from None

    def leave_out(self, lines: Sequence[int] | np.ndarray, reason: str) -> None:
        """Note rows that are not used: at once if the source is live, and else by `conclude`."""
        if self.live:
            self.notes += [f"line {line} is left out, as a row {reason}" for line in lines]
        elif len(lines):
            count, first = self._left_out.get(reason, (0, lines[0]))
            self._left_out[reason] = count + len(lines), first

    def conclude(self) -> list[str]:
        """Give all the notes."""
        return self.notes + [
            f"Skipped {count:,} row(s) {reason}; the first is {self.unit} {first}."
            for reason, (count, first) in self._left_out.items()
        ]
