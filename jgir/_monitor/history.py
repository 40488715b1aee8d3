"""The recent past of a monitor, kept so that it can go back to an onset and take the rows again."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._fast.switch import launch
from .loops import Recorded, Rows, record_rows
from .pipeline import FilterState, MonitorPipeline

_RECORD_CHUNK = 64


class Injection(NamedTuple):
    """An event as the filter takes it: at `row`, the state gains this mean and covariance."""

    row: int
    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]


class History:
    """A state from at least a window ago, with the rows and the events since."""

    def __init__(self, pipeline: MonitorPipeline, state: FilterState) -> None:
        self.pipeline = pipeline
        self.first = self.end = int(state[0].row)
        self.marks: dict[int, FilterState] = {self.first: state}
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

    def mark(self, row: int, state: FilterState) -> None:
        if row >= max(self.marks) + _RECORD_CHUNK:
            self.marks[row] = state

    def forget_before(self, row: int) -> None:
        """Keep just enough to take the rows from `row` on again."""
        first = max((mark for mark in self.marks if mark <= row), default=self.first)
        self.marks = {mark: state for mark, state in self.marks.items() if mark >= first}
        self.injections = [item for item in self.injections if item.row >= first]
        self.rows = jax.tree.map(lambda x: x[first - self.first :], self.rows)
        self.first = first

    def inject(self, injections: list[Injection]) -> None:
        self.injections += injections
        earliest = min((item.row for item in injections), default=self.end)
        self.marks = {mark: state for mark, state in self.marks.items() if mark <= earliest}

    def piece(
        self, state: FilterState, row: int, stop: int, size: int, extra: tuple[Injection, ...] = ()
    ) -> tuple[FilterState, Rows, int]:
        """Up to `size` rows from `row` that hold no later event, padded to `size`, and their count.

        The state comes back with the events of `row` itself applied.
        """
        for item in (*self.injections, *extra):
            if item.row > row:
                stop = min(stop, item.row)
            elif item.row == row:
                (covariance, mean), dtype = state, self.pipeline._dtype
                state = (
                    covariance._replace(excess=covariance.excess + item.covariance.astype(dtype)),
                    mean._replace(x=mean.x + item.mean.astype(dtype)),
                )
        count, offset = min(size, stop - row), row - self.first
        rows = jax.tree.map(lambda x: padded(x[offset : offset + count], size), self.rows)
        return state, rows, count

    def state_at(self, row: int) -> FilterState:
        start = max(mark for mark in self.marks if mark <= row)
        state = self.marks[start]
        while start < row:
            state, rows, count = self.piece(state, start, row, _RECORD_CHUNK)
            state = launch(record_rows, self.pipeline, state, rows, np.int32(count))[0]
            start += count
        return state

    def record(
        self,
        state: FilterState,
        stop: int,
        cleaned: np.ndarray | None = None,
        extra: tuple[Injection, ...] = (),
    ) -> Recorded:
        """The rows from `state` up to `stop`. `cleaned` stands in for y, and is not clipped."""
        first = row = int(state[0].row)
        parts: list[Any] = []
        pipeline = self.pipeline
        if cleaned is not None:
            pipeline = eqx.tree_at(
                lambda x: x.filter.clip, pipeline, jnp.asarray(np.inf, pipeline._dtype)
            )
        while row < stop:
            state, rows, count = self.piece(state, row, stop, _RECORD_CHUNK, extra)
            if cleaned is not None:
                rows = rows._replace(y=padded(cleaned[row - first :][:count], _RECORD_CHUNK))
            state, recorded = launch(record_rows, pipeline, state, rows, np.int32(count))
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], recorded))
            row += count
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def padded(array: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
