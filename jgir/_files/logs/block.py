"""What every kind of source hands on: blocks of cells, and the means to point at one."""

import dataclasses

import numpy as np
import polars as pl

from ..._errors import InputError
from . import limits


@dataclasses.dataclass(frozen=True)
class Block:
    """One series of `cells` for each of `Columns.names`, and each row's number in its source."""

    cells: list[pl.Series]
    lines: np.ndarray


@dataclasses.dataclass
class Source:
    """A source's `name` and `unit` ("line" or "row") in messages, and what reading it showed."""

    name: str
    unit: str = "line"
    separator: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def error(self, line: int, column: str, message: object) -> InputError:
        """Make the error for one cell."""
        return InputError(f"{self.name}, {self.unit} {line}, column {column!r}: {message}")

    def no_input(self, column: str) -> InputError:
        """Make the error for an input or parameter that has no value to hold."""
        return InputError(
            f"{self.name}: column {column!r} has no value, or none in the first "
            f"{limits.WAITING_ROWS:,} rows. Fill it in, or start the log where it has one."
        )
