"""The recent past of a monitor, kept so that it can go back to an onset and take the rows again."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .compensation import Core, Plan, Rows, Stage, record_rows

_RECORD_CHUNK = 64


class Injection(NamedTuple):
    """An event as the second stage takes it: at `row`, xi gains this mean and covariance."""

    row: int
    mean: Float[np.ndarray, " xi"]
    covariance: Float[np.ndarray, "xi xi"]


class History:
    """A state from at least a window ago, with the rows and the events since."""

    def __init__(self, plan: Plan, core: Core) -> None:
        self.plan = plan
        self.first = self.end = int(core.spread.row)
        self.marks: dict[int, Core] = {self.first: core}
        self.injections: list[Injection] = []
        self.rows: Rows | None = None

    def append(self, rows: Rows) -> None:
        self.end += len(rows.y)
        if self.rows is not None:
            rows = jax.tree.map(lambda *parts: np.concatenate(parts), self.rows, rows)
        self.rows = rows

    def y(self, row: int, stop: int) -> np.ndarray:
        assert self.rows is not None
        return self.rows.y[row - self.first : stop - self.first]

    def mark(self, row: int, core: Core) -> None:
        if row >= max(self.marks) + _RECORD_CHUNK:
            self.marks[row] = core

    def forget_before(self, row: int) -> None:
        """Keep just enough to take the rows from `row` on again."""
        first = max((mark for mark in self.marks if mark <= row), default=self.first)
        self.marks = {mark: core for mark, core in self.marks.items() if mark >= first}
        self.injections = [item for item in self.injections if item.row >= first]
        self.rows = jax.tree.map(lambda x: x[first - self.first :], self.rows)
        self.first = first

    def inject(self, injections: list[Injection]) -> None:
        self.injections += injections
        earliest = min((item.row for item in injections), default=self.end)
        self.marks = {mark: core for mark, core in self.marks.items() if mark <= earliest}

    def piece(
        self, core: Core, row: int, stop: int, size: int, extra: tuple[Injection, ...] = ()
    ) -> tuple[Core, Rows, int]:
        """Up to `size` rows from `row` that hold no later event, padded to `size`, and their count.

        The state comes back with the events of `row` itself applied.
        """
        for item in (*self.injections, *extra):
            if item.row > row:
                stop = min(stop, item.row)
            elif item.row == row:
                dtype = core.xi.dtype
                core = core._replace(
                    xi=core.xi + item.mean.astype(dtype),
                    xi_covariance=core.xi_covariance + item.covariance.astype(dtype),
                )
        count, offset = min(size, stop - row), row - self.first
        rows = jax.tree.map(lambda x: padded(x[offset : offset + count], size), self.rows)
        return core, rows, count

    def core_at(self, row: int) -> Core:
        start = max(mark for mark in self.marks if mark <= row)
        core = self.marks[start]
        while start < row:
            core, rows, count = self.piece(core, start, row, _RECORD_CHUNK)
            core = record_rows(self.plan, core, rows, np.int32(count), np.True_)[0]
            start += count
        return core

    def record(
        self,
        core: Core,
        stop: int,
        cleaned: np.ndarray | None = None,
        extra: tuple[Injection, ...] = (),
    ) -> Stage:
        """The stages from `core` up to `stop`. `cleaned` stands in for y, and is not clipped."""
        first = row = int(core.spread.row)
        parts: list[Any] = []
        while row < stop:
            core, rows, count = self.piece(core, row, stop, _RECORD_CHUNK, extra)
            if cleaned is not None:
                rows = rows._replace(y=padded(cleaned[row - first :][:count], _RECORD_CHUNK))
            clip = np.bool_(cleaned is None)
            core, stages = record_rows(self.plan, core, rows, np.int32(count), clip)
            parts.append([np.asarray(array)[:count] for array in stages])
            row += count
        return Stage(*map(np.concatenate, zip(*parts, strict=True)))  # pyright: ignore[reportArgumentType]


def padded(array: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
