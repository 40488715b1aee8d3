"""The recent rows and what is known of them, kept so that the filter can take them again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._core.switch import launch
from .._filter.filters import Robust
from .._filter.pipeline import PipelineState
from .._plant.channel import KINDS
from .loops import Flags, Recorded, Rows, padded, record_rows
from .pipeline import MonitorPipeline

_RECORDED_ROWS = 50


class Injection(NamedTuple):
    """At `row`, the state forgets its `cleared` entries, and gains this mean and covariance."""

    row: int
    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]
    cleared: Bool[np.ndarray, " z"]


class Treatment(NamedTuple):
    """How the filter takes the rows from `first` up to `end`, because of a fault of this kind.

    It does without the fault's column, or else adds the `variance` to its states and readings.
    """

    kind: str
    fault: int
    first: int
    end: int | None = None
    variance: Sequence[float] = ()

    def covers(self, row: int) -> bool:
        return self.first <= row and (self.end is None or row < self.end)


class History:
    """States at some rows, the `marks`, with the rows and the findings since the first of them."""

    def __init__(self, pipeline: MonitorPipeline, state: PipelineState) -> None:
        self.pipeline = pipeline
        self.first = self.end = int(state._covariance.row)
        self.marks: dict[int, PipelineState] = {self.first: state}
        self.rows: Rows | None = None
        self.injections: list[Injection] = []
        self.treatments: list[Treatment] = []
        self.resets: list[int] = []
        """The rows at which the channels' tests start again."""

    def append(self, rows: Rows) -> None:
        self.end += len(rows.y)
        if self.rows is not None:
            rows = jax.tree.map(lambda *parts: np.concatenate(parts), self.rows, rows)
        self.rows = rows

    def between(self, row: int, stop: int) -> Rows:
        return jax.tree.map(lambda x: x[row - self.first : stop - self.first], self.rows)

    def mark_before(self, row: int) -> int:
        return max((mark for mark in self.marks if mark <= row), default=self.first)

    def changed_from(self, row: int) -> None:
        self.marks = {mark: x for mark, x in self.marks.items() if mark <= max(row, self.first)}

    def is_upset(self, row: int) -> bool:
        return any(x.fault < 0 and x.covers(row) for x in self.treatments)

    def close(self, old: Treatment, end: int) -> None:
        self.treatments[self.treatments.index(old)] = old._replace(end=max(end, old.first))
        self.changed_from(end)

    def on_reading(self, fault: int, variance: float) -> list[float]:
        """A treatment's `variance` that is all on this fault's sensor."""
        plant, column = self.pipeline.plant, self.pipeline.test.places[fault]
        return (variance * np.eye(plant.states + plant.outputs)[plant.states + column]).tolist()

    def forget_before(self, row: int) -> None:
        """Keep just enough to take the rows from `row` on again."""
        first = self.mark_before(row)
        self.marks = {mark: state for mark, state in self.marks.items() if mark >= first}
        self.injections = [item for item in self.injections if item.row >= first]
        self.treatments = [item for item in self.treatments if item.end is None or item.end > first]
        self.resets = [reset for reset in self.resets if reset >= first]
        self.rows, self.first = self.between(first, self.end), first

    def piece(
        self,
        state: PipelineState,
        stop: int,
        size: int,
        treatments: Sequence[Treatment] | None = None,
        injections: Sequence[Injection] = (),
    ) -> tuple[PipelineState, Rows, Flags, int]:
        """The next rows that are treated alike, padded to `size`, with their flags and their count.

        The state comes back with the injections of its own row applied.
        """
        covariance, mean, dtype = state._covariance, state._mean, self.pipeline.dtype
        row, injections = int(covariance.row), [*self.injections, *injections]
        treatments = self.treatments if treatments is None else treatments
        for item in (item for item in injections if item.row == row):
            kept = ~item.cleared
            excess = np.asarray(covariance.excess) * np.outer(kept, kept) + item.covariance
            covariance = covariance._replace(excess=jnp.asarray(excess, dtype))
            mean = mean._replace(x=jnp.asarray(np.asarray(mean.x) * kept + item.mean, dtype))
        edges = [*self.resets, *(item.row for item in injections), stop, row - row % size + size]
        edges += [edge for item in treatments for edge in (item.first, item.end or 0)]
        count = min(edge for edge in edges if edge > row) - row
        rows = jax.tree.map(lambda x: padded(x, size), self.between(row, row + count))
        flags = self._flags([item for item in treatments if item.covers(row)], row in self.resets)
        return PipelineState(covariance, mean, state.test), rows, flags, count

    def _flags(self, treatments: list[Treatment], reset: bool) -> Flags:
        plant, places = self.pipeline.plant, self.pipeline.test.places
        out = np.zeros(plant.outputs + getattr(plant, "inputs", 0), bool)
        muted = np.zeros((len(places), len(KINDS)), bool)
        variance = np.zeros(plant.states + plant.outputs, self.pipeline.dtype)
        for kind, fault, _, _, added in treatments:
            if kind in ("frozen", "silent", "rounded"):
                muted[fault, KINDS.index("frozen" if kind == "rounded" else kind)] = True
            if len(added):
                variance += np.array(added, variance.dtype)
            elif kind not in ("silent", "unexplained"):
                out[places[fault]] = muted[fault, :-2] = True
        upset = any(x.kind == "unexplained" for x in treatments)
        return Flags(out, muted, variance, np.asarray(reset), np.asarray(upset))

    def state_at(self, row: int) -> PipelineState:
        """The filter's state, with no test's."""
        return self._take(self.pipeline, self.marks[self.mark_before(row)], row)[0]

    def record(
        self, state: PipelineState, stop: int, *, clip: bool = False, **options: Any
    ) -> Recorded:
        """The rows from `state` up to `stop`. Options are a `y` to use, and those of `piece`."""
        pipeline = self.pipeline
        if not clip and isinstance(pipeline.filter, Robust):
            never = jnp.asarray(np.inf, pipeline.dtype)
            pipeline = eqx.tree_at(lambda x: x.filter.clip, pipeline, never)
        parts = self._take(pipeline, state, stop, **options)[1]
        # F is most of the data and is seldom read, so it is not copied.
        rest = [part._replace(F=None) for part in parts]
        whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *rest)
        return whole._replace(F=[F for part in parts for F in part.F])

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
            state, rows, flags, count = self.piece(state, stop, _RECORDED_ROWS, **options)
            if y is not None:
                rows = rows._replace(y=padded(y[row - first :][:count], _RECORDED_ROWS))
            before = (state._covariance, state._mean)
            after, recorded = launch(record_rows, pipeline, before, rows, flags, np.int32(count))
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], recorded))
            state, row = PipelineState(*after, None), row + count
        return state, parts
