"""What the stages of reading hand on, and the sizes past which they refuse a log."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import polars as pl

from ..._core.errors import InputError

BLOCK_VALUES = 1_000_000

GAP_ROWS = 1_000_000  # filled between two rows of the log
LEAP_ROWS = 1_000  # in a gap that may be a mistyped time
UNEVEN_SHARE = 0.1  # of the rows, off the grid
UNFIT_ROWS = 10  # of a live log, in a run, after which the clock and not the row is at fault
HEAD_LINES = 1_000  # above the first row of data
LINE_CHARACTERS = 1_000_000
WAITING_ROWS = 1_000  # before every input has had a value, or a live log has a time again
VALUES_AT_ONCE = 250_000_000  # rows times columns, where the whole log is held

Block = pl.DataFrame
"""Each row's number in its source, as "line", and then the cells of each of `Columns.names`."""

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


@dataclasses.dataclass
class Source:
    """A source's `name`, `unit` ("line" or "row") and time columns, and what reading it showed.

    A `live` source cannot be read ahead. `sample` is taken only if no time column was named.
    """

    name: str
    unit: str = "line"
    clock: tuple[str, ...] = ()
    live: bool = False
    workbook: bool = False
    separator: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    sample: Table = dataclasses.field(default_factory=dict)
    _left_out: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)

    def error(self, line: int, message: str | Exception, *columns: str) -> InputError:
        """Make the error for one row, or for its cells in `columns`."""
        place = f", column {' + '.join(map(repr, columns))}" if columns else ""
        return InputError(f"{self.name}, {self.unit} {line}{place}: {message}")

    def time_error(self, line: int, message: str | Exception) -> InputError:
        return self.error(line, message, *self.clock)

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
