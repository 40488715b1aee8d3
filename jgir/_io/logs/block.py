"""What the stages of reading hand on: blocks of cells, rows of numbers, and their source."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ..._core.errors import InputError

BLOCK_VALUES = 1_000_000
SAMPLE_ROWS = 20_000


@dataclasses.dataclass(frozen=True)
class Block:
    """One series of `cells` for each of `Columns.names`, and each row's number in its source."""

    cells: list[pl.Series]
    lines: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Block":
        return Block([cells.gather(rows) for cells in self.cells], self.lines[rows])

    @staticmethod
    def join(blocks: Sequence["Block"]) -> "Block":
        columns = zip(*(block.cells for block in blocks), strict=True)
        return Block([pl.concat(c) for c in columns], np.concatenate([b.lines for b in blocks]))


@dataclasses.dataclass(frozen=True)
class Rows:
    """`values` (n, columns) with the tick of each row, 0 in a log with no time, and its line.

    NaN is an empty cell, which says nothing. Infinity is a cell that says "missing".
    """

    values: np.ndarray
    ticks: np.ndarray
    lines: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(self.values[rows], self.ticks[rows], self.lines[rows])

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        arrays = ((part.values, part.ticks, part.lines) for part in parts)
        return Rows(*map(np.concatenate, zip(*arrays, strict=True)))

    @functools.cached_property
    def blank(self) -> np.ndarray:
        return np.asarray(np.isnan(self.values).all(axis=1))


@dataclasses.dataclass
class Source:
    """A source's `name` and `unit` ("line" or "row") in messages, and what reading it showed.

    A `live` source cannot be read ahead. `sample` has the first rows of every column, as text,
    if no time column was named.
    """

    name: str
    unit: str = "line"
    live: bool = False
    workbook: bool = False
    separator: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    sample: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    _left_out: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)

    def error(self, line: int, column: str | Sequence[str] | None, message: object) -> InputError:
        """Make the error for one cell, or for the cells of one time."""
        names = [column] if isinstance(column, str) else column or []
        place = f", column {' + '.join(map(repr, names))}" if names else ""
        return InputError(f"{self.name}, {self.unit} {line}{place}: {message}")

    def leave_out(self, lines: Any, reason: str) -> None:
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
