"""The recent past of a monitor, kept so that it can go back to an onset and take the rows again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._fast.switch import launch
from .._step.filters import Robust
from .._step.pipeline import PipelineState
from .loops import Recorded, Rows, padded, record_rows
from .pipeline import MonitorPipeline

_RECORD_CHUNK = 64


class Injection(NamedTuple):
    """An event as the filter takes it: at `row`, the state gains this mean and covariance."""

    row: int
    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]


class History:
    """A state from at least a window ago, with the rows and the events since.

    The states have no candidate onsets, which the rows that follow give again.
    """

    def __init__(self, pipeline: MonitorPipeline, state: PipelineState) -> None:
        self.pipeline = pipeline
        self.first = self.end = int(state._covariance.row)
        self.marks: dict[int, PipelineState] = {self.first: state}
        self.injections: list[Injection] = []
        self.rows: Rows | None = None
        self.out: Any = False
        """The columns that further rows leave out."""

    def append(self, rows: Rows) -> None:
        self.end += len(rows.y)
        rows = rows._replace(left_out=rows.left_out | self.out)
        if self.rows is not None:
            rows = jax.tree.map(lambda *parts: np.concatenate(parts), self.rows, rows)
        self.rows = rows

    def between(self, row: int, stop: int, including: Sequence[int] = ()) -> Rows:
        """These rows, as if the columns `including` had not been left out."""
        rows = jax.tree.map(lambda x: x[row - self.first : stop - self.first], self.rows)
        if including:
            rows = rows._replace(left_out=rows.left_out.copy())
            rows.left_out[:, including] = False
        return rows

    def leave_out(self, columns: list[int], row: int, stop: int | None, out: bool) -> None:
        """Do without these columns, or with them again, up to `stop` or else from now on."""
        left_out = self.between(row, stop or self.end).left_out
        left_out[:, columns] = out
        if stop is None:
            self.out = np.zeros(left_out.shape[1], bool) | self.out
            self.out[columns] = out
        self._changed_from(row)

    def reset_tests(self, row: int) -> None:
        self.between(row, row + 1).reset[:] = True
        self._changed_from(row)

    def _changed_from(self, row: int) -> None:
        self.marks = {mark: state for mark, state in self.marks.items() if mark <= row}

    def mark(self, row: int, state: PipelineState) -> None:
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
        self._changed_from(min((item.row for item in injections), default=self.end))

    def piece(
        self,
        state: PipelineState,
        row: int,
        stop: int,
        size: int,
        extra: tuple[Injection, ...] = (),
        including: Sequence[int] = (),
    ) -> tuple[PipelineState, Rows, int]:
        """Up to `size` rows from `row` that hold no later event, padded to `size`, and their count.

        The state comes back with the events of `row` itself applied.
        """
        covariance, mean, dtype = state._covariance, state._mean, self.pipeline._dtype
        for item in (*self.injections, *extra):
            if item.row > row:
                stop = min(stop, item.row)
            elif item.row == row:
                excess = covariance.excess + item.covariance.astype(dtype)
                covariance = covariance._replace(excess=excess)
                mean = mean._replace(x=mean.x + item.mean.astype(dtype))
        count = min(size, stop - row)
        rows = jax.tree.map(lambda x: padded(x, size), self.between(row, row + count, including))
        return PipelineState(covariance, mean, state.test), rows, count

    def state_at(self, row: int) -> PipelineState:
        """The filter's state, with no test's."""
        state = self.marks[max(mark for mark in self.marks if mark <= row)]
        return self._take(self.pipeline, state, row)[0]

    def record(
        self,
        state: PipelineState,
        stop: int,
        *,
        clip: bool = True,
        cleaned: np.ndarray | None = None,
        **options: Any,
    ) -> Recorded:
        """The rows from `state` up to `stop`. `cleaned` stands in for y. See also `piece`."""
        pipeline = self.pipeline
        if not clip and isinstance(pipeline.filter, Robust):
            never = jnp.asarray(np.inf, pipeline._dtype)
            pipeline = eqx.tree_at(lambda x: x.filter.clip, pipeline, never)
        parts = self._take(pipeline, state, stop, cleaned, **options)[1]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def _take(
        self,
        pipeline: MonitorPipeline,
        state: PipelineState,
        stop: int,
        y: Any = None,
        **options: Any,
    ) -> tuple[PipelineState, list[Recorded]]:
        first = row = int(state._covariance.row)
        parts = []
        while row < stop:
            state, rows, count = self.piece(state, row, stop, _RECORD_CHUNK, **options)
            if y is not None:
                rows = rows._replace(y=padded(y[row - first :][:count], _RECORD_CHUNK))
            before = (state._covariance, state._mean)
            after, recorded = launch(record_rows, pipeline, before, rows, np.int32(count))
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], recorded))
            state, row = PipelineState(*after, None), row + count
        return state, parts
