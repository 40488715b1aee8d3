"""Read a whole log: cells become numbers, absent rows are filled and inputs are held."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from ..._errors import InputError
from . import limits
from .block import Block, Source
from .columns import Columns
from .grid import Grid, Period
from .log import Log, running_in, split_roles
from .numbers import CellError, find_decimal, is_two_way, parse_numbers
from .sources import BLOCK_VALUES, open_source
from .times import TimeFormat

# Values (rows, len(columns.numbers), 2), each beside a 1 if it was absent, and their ticks
# if the log has a time column.
_Piece = tuple[np.ndarray, np.ndarray | None]


def read_log(
    source: Any,
    outputs: str | Iterable[str],
    *,
    inputs: str | Iterable[str] = (),
    time: str | None = None,
    **options: Any,
) -> Log:
    """Read named columns of a CSV, TSV, blank-separated, xlsx or Parquet file, or a DataFrame.

    With a `time` column, absent rows become missing samples: NaN in `y`, while an input keeps
    its last value. The `options` are `parameters` (more columns, held as inputs are) and those
    that settle what a file leaves open: `period`, `date_format`, `timezone`, `decimal`,
    `separator`, `encoding`, `sheet`, `header` and `empty_rows`. With `running`, a column's name
    or a comparison such as "flow > 0", `log.running` says in which rows the plant runs.
    """
    known = [field.name for field in dataclasses.fields(Columns)]
    if unknown := [key for key in options if key not in known]:
        raise InputError(f"`{unknown[0]}` is no option of read_log. Choose from {known[3:]}.")
    roles: dict[str, Any] = {"outputs": outputs, "inputs": inputs, "time": time}
    columns = Columns(**roles, **options)
    most = limits.VALUES_AT_ONCE // len(columns.names)
    chunks = []
    for chunk in iter_log(source, columns):
        if chunk.start + len(chunk.y) > most:
            raise InputError(
                f"The log has over {most:,} rows, too many to hold at once. Read fewer columns "
                "or split it; `jgir detect` reads a log of any length."
            )
        chunks.append(chunk)

    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    return dataclasses.replace(
        chunks[-1],
        start=0,
        y=joined([chunk.y for chunk in chunks]),
        u=joined([chunk.u for chunk in chunks]),
        time=joined([chunk.time for chunk in chunks]),
        running=joined([chunk.running for chunk in chunks]),
        parameters={
            name: joined([chunk.parameters[name] for chunk in chunks])
            for name in columns.parameters
        },
    )


def iter_log(source: Any, columns: Columns, chunk_rows: int = 65_536) -> Iterator[Log]:
    """Read a log in bounded memory. Every chunk but the last has `chunk_rows` rows.

    The last chunk carries the notes of the whole log.
    """
    if chunk_rows < 1:
        raise InputError(f"`chunk_rows` is {chunk_rows}; expected at least 1.")
    described, blocks = open_source(source, columns)
    reader = _Reader(columns, described)
    start = 0
    for (values, ticks), last in _rechunk(reader.pieces(blocks), chunk_rows):
        grid = reader.grid
        if ticks is not None and grid is not None and grid.kind != "number":
            ticks = ticks.astype("datetime64[us]")
        yield Log(
            *split_roles(columns, values[..., 0].copy(), values[..., 1] > 0),
            outputs=columns.outputs,
            inputs=columns.inputs,
            start=start,
            time=ticks,
            period=grid.period.option if grid and grid.period else None,
            notes=tuple(described.notes) if last else (),
            _grid=grid,
            running=running_in(columns, values[..., 0]),
        )
        start += len(values)


def _rechunk(pieces: Iterator[_Piece], rows: int) -> Iterator[tuple[_Piece, bool]]:
    """Cut pieces of any length into ones of `rows`, and tell which is the last."""
    values, ticks = next(pieces)
    for more in itertools.chain(pieces, [None]):
        if more is not None:
            values = np.concatenate([values, more[0]])
            if ticks is not None and more[1] is not None:
                ticks = np.concatenate([ticks, more[1]])
        while len(values) > rows:
            yield (values[:rows], None if ticks is None else ticks[:rows]), False
            values, ticks = values[rows:], None if ticks is None else ticks[rows:]
    yield (values, ticks), True


class _Reader:
    """Turns blocks into pieces, and carries from one to the next what they share."""

    def __init__(self, columns: Columns, source: Source) -> None:
        self.grid: Grid | None = None
        self._columns, self._source = columns, source
        self._decimal, self._stated = columns.decimal, columns.decimal is not None
        self._format: TimeFormat | None = None
        self._tick: Any = None
        self._held = np.full(len(columns.numbers) - len(columns.outputs), np.nan)
        self._missing = np.zeros(len(columns.numbers), np.int64)
        self._rows = self._filled = self._gaps = 0
        self._longest = (0, 0)  # the rows of a gap, and the line that ends it

    def pieces(self, blocks: Iterator[Block]) -> Iterator[_Piece]:
        """Give the rows with gaps filled. There is at least one piece, or an error."""
        for block in blocks:
            self._settle_decimal(block)
            values = self._values(block)
            self._missing += np.isnan(values).sum(axis=0)
            self._rows += len(values)
            if self._columns.time is None:
                yield self._hold(values), None
            else:
                yield from self._on_grid(values, block, self._columns.time)
        self._conclude()

    def _settle_decimal(self, block: Block) -> None:
        if self._decimal is None:
            texts = (cells for cells in block.cells if cells.dtype == pl.String)
            marked = [cells.filter(cells.str.contains("[.,]")).head(1000) for cells in texts]
            sample = [cell for row in itertools.zip_longest(*marked) for cell in row if cell]
            self._decimal = find_decimal(sample, self._source.separator)
            if sample and self._source.separator == ";" and all(map(is_two_way, sample)):
                self._source.notes.append(
                    f"Read the mark in {sample[0]!r} as a decimal mark. Set `decimal` if it "
                    "separates thousands."
                )

    def _values(self, block: Block) -> np.ndarray:
        values, errors = [], []
        for name, cells in zip(self._columns.numbers, block.cells, strict=False):
            try:
                values.append(parse_numbers(cells, self._decimal, self._stated))
            except CellError as error:
                errors.append((block.lines[error.index], name, error))
        if errors:
            raise self._source.error(*min(errors, key=lambda found: found[0]))
        return np.stack(values, axis=1)

    def _on_grid(self, values: np.ndarray, block: Block, name: str) -> Iterator[_Piece]:
        try:
            ticks = self._ticks(block.cells[-1])
            steps = self._steps(ticks)
        except CellError as error:
            raise self._source.error(block.lines[error.index], name, error) from None
        assert self.grid is not None
        self._gaps += int((steps > 1).sum())
        self._filled += int((steps - 1).sum())
        widest = steps.argmax()
        if steps[widest] - 1 > self._longest[0]:
            self._longest = (int(steps[widest]) - 1, block.lines[widest])
        if self._filled > limits.GAP_ROWS + limits.FILLED_PER_ROW * self._rows:
            raise self._source.error(
                block.lines[widest],
                name,
                f"a period of {self.grid.describe()} leaves {self._filled:,} rows absent and only "
                f"{self._rows:,} present. Check `period` and the times, or split the log.",
            )
        # Row -1 is the last of the block before, from which a gap at the start is counted.
        rows = np.concatenate([[-1], np.cumsum(steps) - 1])
        known = np.concatenate([[ticks[0] if self._tick is None else self._tick], ticks])
        self._tick = ticks[-1]
        size = max(BLOCK_VALUES // values.shape[1], limits.WAITING_ROWS)
        for first in range(0, rows[-1] + 1, size):
            wanted = np.arange(first, min(first + size, rows[-1] + 1))
            above = np.searchsorted(rows, wanted, side="right") - 1
            since = wanted - rows[above]
            piece = np.where((since == 0)[:, None], values[above - 1], np.nan)
            yield self._hold(piece), self.grid.advance(known[above], since)

    def _ticks(self, cells: pl.Series) -> np.ndarray:
        if self._format is None:
            self._format = TimeFormat.find(cells, self._columns)
            self._source.notes += self._format.notes(self._columns)
        return self._format.parse_all(cells, self._tick, self._decimal, self._stated)

    def _steps(self, ticks: np.ndarray) -> np.ndarray:
        """Count the periods from the row above to each row; 1 for the log's first."""
        assert self._format is not None
        first = int(self._tick is None)
        chain = ticks if first else np.concatenate([[self._tick], ticks])
        if self.grid is None:
            period = self._columns.period
            self.grid = Grid(self._format.kind, None if period is None else Period.parse(period))
        if self.grid.period is None:
            self.grid = self.grid.with_period_of(chain)
        elapsed = np.diff(chain)
        steps, allowed = np.ones(len(elapsed)), elapsed > 0
        if self.grid.period is not None:
            steps, allowed = self.grid.count_steps(elapsed)
        if not allowed.all():
            # Rows out of order also make odd steps, so the order is the better thing to report.
            at = int((elapsed <= 0).argmax() if (elapsed <= 0).any() else allowed.argmin())
            raise CellError(self.grid.objection(chain[at], chain[at + 1]), at + first)
        if self.grid.period and (at := self.grid.find_drift(elapsed, steps)) is not None:
            raise CellError(
                f"the rows from here on keep to another period than {self.grid.describe()}, so "
                "the sampling is irregular. Check `period`, or resample the log.",
                at + first,
            )
        return np.concatenate([np.ones(first), steps]).astype(np.int64)

    def _hold(self, values: np.ndarray) -> np.ndarray:
        """Give a missing input or parameter its last value, or at the start its first."""
        p, missing = len(self._columns.outputs), np.isnan(values)
        for i, column in enumerate(values.T[p:]):
            absent = np.isnan(column)
            if np.isnan(self._held[i]):
                if absent[: limits.WAITING_ROWS].all():
                    raise self._source.no_input(self._columns.numbers[p + i])
                self._held[i] = column[absent.argmin()]
            if absent.any():
                latest = np.maximum.accumulate(np.where(absent, -1, np.arange(len(column))))
                column[:] = np.where(latest < 0, self._held[i], column[latest])
            self._held[i] = column[-1]
        return np.stack([values, missing], axis=-1)

    def _conclude(self) -> None:
        columns, source = self._columns, self._source
        p = len(columns.outputs)
        if not self._rows:
            raise InputError(f"{source.name} has no rows of data.")
        if (self._missing[:p] == self._rows).all():
            raise InputError(
                f"{source.name} has no value in any of the outputs {list(columns.outputs)}. "
                "Check that these are the right columns."
            )
        if self._filled and self.grid is not None:
            source.notes.append(
                f"Filled {self._filled:,} absent row(s) in {self._gaps:,} gap(s) as missing "
                f"samples, at a period of {self.grid.describe()}; the longest gap, of "
                f"{self._longest[0]:,}, ends at {source.unit} {self._longest[1]}."
                + (" Inputs keep their last value there." if len(self._held) else "")
            )
        for part, message in (
            (slice(p), f"Missing samples among {self._rows:,} rows"),
            (slice(p, None), "Missing inputs, held at their last value"),
        ):
            counts = dict(zip(columns.numbers[part], self._missing[part], strict=True))
            if listed := [f"{count:,} in {name!r}" for name, count in counts.items() if count]:
                source.notes.append(f"{message}: {', '.join(listed)}.")
