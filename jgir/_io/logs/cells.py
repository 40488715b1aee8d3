"""Cells as numbers and ticks, and what the cells so far have shown."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from .block import Block, Rows, Source
from .columns import Columns
from .numbers import CellError, find_decimal, groups_thousands, is_two_way, parse_numbers
from .time_parts import join_time
from .times import TimeFormat, as_text


class Decoder:
    """`decimal` is the mark, `stated` whether 1.234 is then beyond doubt, `format` the time's."""

    def __init__(self, columns: Columns, source: Source) -> None:
        self.decimal, self.stated = columns.decimal, columns.decimal is not None
        self.format: TimeFormat | None = None
        self._columns, self._source = columns, source

    def settle_marks(self, cells: Sequence[str]) -> None:
        """Take the decimal mark from the first cells that show it."""
        source = self._source
        if self.decimal is None:
            self.decimal = find_decimal(cells, source.separator)
            doubtful = (source.separator == ";" or source.workbook) and self.decimal
            if doubtful and all(is_two_way(cell) for cell in cells if {".", ","} & set(cell)):
                source.notes.append(
                    f"Read the mark in {next(filter(is_two_way, cells))!r} as a decimal mark. Set "
                    "`decimal` if it separates thousands."
                )
        self.stated = self.stated or any(groups_thousands(cell, self.decimal) for cell in cells)

    def settle(self, block: Block) -> Block:
        """Learn from a block, and give it with its time in one column, the last."""
        columns, count = self._columns, len(self._columns.clock)
        if count > 1:
            try:
                parts = [as_text(cells).fill_null("") for cells in block.cells[-count:]]
            except CellError as error:
                raise self._source.error(block.lines[0], columns.clock, error) from None
            joined = [join_time(row, columns) for row in zip(*parts, strict=True)]
            block = Block([*block.cells[:-count], pl.Series(joined, dtype=pl.String)], block.lines)
        if self.decimal is None or not self.stated:
            kept = block.cells if count < 2 else block.cells[:-1]
            texts = (cells for cells in kept if cells.dtype == pl.String)
            marked = [cells.filter(cells.str.contains("[.,]")).head(1000) for cells in texts]
            self.settle_marks([c for row in itertools.zip_longest(*marked) for c in row if c])
        return block

    def rows(self, block: Block, first: int | None, before: Any) -> Rows:
        """Read a settled block: of all `Columns.numbers`, or of the one tag at `first` in them.

        `before` is the tick above the block.
        """
        columns, source = self._columns, self._source
        places = range(len(columns.numbers)) if first is None else [first]
        found, errors = [], []
        for at, cells in zip(places, block.cells, strict=False):
            try:
                found.append(parse_numbers(cells, self.decimal, self.stated, columns.codes[at]))
            except CellError as error:
                errors.append((block.lines[error.index], columns.numbers[at], error))
        if errors:
            raise source.error(*min(errors, key=lambda each: each[0]))
        rows = Rows(np.stack(found, axis=1), np.zeros(len(block.lines), np.int8), block.lines)
        if not columns.clock:
            return rows
        remark = rows.blank & ~_has_time(block)
        source.leave_out(rows.lines[remark], "with no time and no value")
        if remark.any():
            rows, block = rows[~remark], block[np.flatnonzero(~remark)]
        return Rows(rows.values, self._ticks(block, before), rows.lines)

    def first_ticks(self, block: Block) -> np.ndarray:
        """Take the format from a settled block, and read the first of its times."""
        timed = block[np.flatnonzero(_has_time(block))]
        return self._ticks(timed, None, 2_000)

    def _ticks(self, block: Block, before: Any, most: int | None = None) -> np.ndarray:
        if not len(times := block.cells[-1]):
            return np.zeros(0)
        try:
            if self.format is None:
                self.format = TimeFormat.find(times, self._columns)
                self._source.notes += self.format.notes(self._columns)
            return self.format.parse_all(times[:most], before, self.decimal, self.stated)
        except CellError as error:
            raise self._source.error(block.lines[error.index], self._columns.clock, error) from None


def _has_time(block: Block) -> np.ndarray:
    times = block.cells[-1]
    timed = times.str.contains(r"\d") if times.dtype == pl.String else times.is_not_null()
    return timed.fill_null(False).to_numpy()
