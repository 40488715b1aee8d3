"""Read one table as rows in the order of time. What needs to look ahead for that is here."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._core.errors import InputError
from . import limits
from .block import Block, Rows, Source
from .cells import Decoder
from .columns import Columns
from .grid import Grid
from .order import Order, newest_first

FIRST_ROWS = 10_000  # that show the format, the order and the period


def gather(blocks: Iterable[Block], source: Source) -> Block:
    """Join the blocks of a log that has to be held whole."""
    kept, values = [], 0
    for block in blocks:
        kept.append(block)
        values += len(block.lines) * len(block.cells)
        if values > limits.VALUES_AT_ONCE:
            raise InputError(
                f"{source.name} has to be held whole to put its rows in order, and has over "
                f"{limits.VALUES_AT_ONCE:,} values. Split it."
            )
    if not kept:
        raise InputError(f"{source.name} has no rows of data.")
    return Block.join(kept)


def _enough(blocks: Iterator[Block]) -> Iterator[Block]:
    rows = 0
    for block in blocks:
        yield block
        if (rows := rows + len(block.lines)) >= FIRST_ROWS:
            return


def read_series(
    blocks: Iterator[Block],
    decoder: Decoder,
    columns: Columns,
    source: Source,
    tag: int | None = None,
) -> Iterator[Rows]:
    """Give the rows of settled blocks, oldest first. `tag` is as `first` of `Decoder.rows`."""
    whole = columns.duplicates == "last"
    first = gather(blocks if whole else _enough(blocks), source)
    if columns.clock and newest_first(decoder.first_ticks(first)):
        first = gather(itertools.chain([first], blocks), source)
        first = first[np.arange(len(first.lines))[::-1]]
        if (note := "The newest row comes first, so the order was reversed.") not in source.notes:
            source.notes.append(note)
    order = Order(columns, source)
    before: Any = None
    for block in itertools.chain([first], blocks):
        rows = decoder.rows(block, tag, before)
        if tag is not None:
            # A row for a tag is news of it, even with no value.
            rows = Rows(
                np.where(np.isnan(rows.values), np.inf, rows.values), rows.ticks, rows.lines
            )
        if len(rows) and decoder.format is not None:
            before = rows.ticks[-1].item()
            rows = order.keep(rows, Grid(decoder.format.kind))
        if len(rows):
            yield rows
    order.finish()
