"""A large constant monitor repeats itself: once its gains and signatures settle, reuse them.

P is held still when a row would move it by next to nothing. A window later, every row works out
the same gains and signatures, bit for bit, so it makes no difference from which row on they are
reused. That lasts while the rows are plain: complete, with nothing held, absurd or left out.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._fast.switch import Execution, enabled, launch
from .._filter.failure import raise_on_failure
from .._linalg import diagonal, rank_tolerance
from .._sample import Sample
from .._step.covariance import Gains, advance_covariance, end_row, relative_change
from .._step.filter import Innovation
from .._step.filters import is_built_in
from .._step.gir import response
from .._step.pipeline import Pipeline, PipelineState
from .._types import Row
from .loops import Rows, Searched, chunk_rows, padded, search_rows, start
from .pipeline import FilterState, MonitorPipeline

_LEAST_WORK = 2**20
"""With fewer multiplications in a row than this, a second program is not worth compiling."""
_WORK_BETWEEN_LOOKS = 2**32


class SettlingPipeline(MonitorPipeline):
    """It holds a P that has settled. With `known` gains and G, it is right on plain rows alone."""

    known: tuple[Gains, Array] | None

    def __init__(self, pipeline: MonitorPipeline, known: tuple[Gains, Array] | None = None) -> None:
        for name in MonitorPipeline.__dataclass_fields__:
            setattr(self, name, getattr(pipeline, name))
        self.known = known

    def _row(self, k: Array | int) -> Row:
        return super()._row(k) | ({} if self.known is None else {"G": self.known[1]})

    def _filter_step(
        self, state: FilterState, row: Row, sample: Sample, gains: Gains | None = None
    ) -> tuple[FilterState, Innovation]:
        before, n = state[0], self.plant.states
        (after, mean), new = super()._filter_step(state, row, sample, self.known and self.known[0])
        if self.known is not None:
            return (end_row(after, new.F[:n, :n], row, new.seen), mean), new
        X, following = before.excess, after.excess
        assert X is not None and following is not None
        beside = jnp.pad(diagonal(before.P), (0, len(X) - n))
        change = jnp.maximum(
            relative_change(before.P, after.P, diagonal(row["Q"])),
            relative_change(X, following, beside),
        )
        still = new.matrices["plain"] & (change < rank_tolerance(X))
        P, X = jnp.where(still, before.P, after.P), jnp.where(still, X, following)
        return (after._replace(P=P, excess=X), mean), new


def _work(pipeline: MonitorPipeline) -> int:
    """The multiplications that move the signatures one row on."""
    _, z, m = pipeline.test.entry.shape
    return z * z * m * pipeline.test.shapes.size


def settling(pipeline: MonitorPipeline) -> MonitorPipeline:
    """The pipeline that holds a settled P, if this one can settle and is large enough to gain."""
    matrices = pipeline._matrices
    can = pipeline._constant and pipeline._linear and is_built_in(pipeline.filter)
    can &= "unknown" not in matrices and all(M.ndim == 2 for M in matrices.values())
    worth = enabled() and _work(pipeline) >= _LEAST_WORK
    return SettlingPipeline(pipeline) if can and worth else pipeline


@eqx.filter_jit
def _known(pipeline: MonitorPipeline, state: PipelineState, _: Execution) -> tuple[Gains, Array]:
    row, seen = pipeline._row(0), jnp.ones(pipeline.plant.outputs, bool)
    gains = advance_covariance(pipeline.filter, state._covariance, row, seen)[1]
    return gains, pipeline.test.next_G(state.test, response(gains, row["Psi"], row["Phi"], seen))


def _data_free(state: PipelineState) -> list[Any]:
    return [state._covariance.P, state._covariance.excess, *state.test[0].candidates.signature]


class Searcher:
    """Calls `search_rows`, with settled gains and signatures while they hold."""

    def __init__(self, pipeline: MonitorPipeline) -> None:
        self._pipeline = pipeline
        self._settled: SettlingPipeline | None = None
        self._valid_for: list[Any] = []

    def __call__(
        self, state: PipelineState, rows: Rows, thresholds: np.ndarray, count: int
    ) -> tuple[PipelineState, Searched]:
        """Take at least one of `count` rows, and none after one that alarms or fails."""

        def run(pipeline: MonitorPipeline, count: int) -> tuple[PipelineState, Searched]:
            taken, after, found = launch(
                search_rows, pipeline, state, rows, thresholds, np.int32(count)
            )
            return after, jax.tree.map(lambda x: np.asarray(x)[: int(taken)], found)

        pipeline, before = self._pipeline, _data_free(state)
        if not isinstance(pipeline, SettlingPipeline) or rows.matrices:
            return run(pipeline, count)
        # An event or a step back brings other arrays.
        if self._settled and all(a is b for a, b in zip(before, self._valid_for, strict=True)):
            after, found = run(self._settled, count)
            if found.plain[0]:
                if not found.plain.all():
                    after, found = run(self._settled, int(found.plain.argmin()))
                self._valid_for = _data_free(after)
                return after, found
        after, found = run(pipeline, min(count, max(16, _WORK_BETWEEN_LOOKS // _work(pipeline))))
        self._settled, self._valid_for = None, _data_free(after)
        if found.plain.all() and all(map(np.array_equal, before, self._valid_for)):
            self._settled = SettlingPipeline(pipeline, launch(_known, pipeline, after))
        return after, found


def without_alarms(
    pipeline: MonitorPipeline, rows: Rows, *stops: int
) -> Iterator[tuple[PipelineState, Searched]]:
    """Search from row 0 with no threshold. Gives the state at each stop, and the rows up to it."""
    pipeline = settling(pipeline)
    search, state, size, row = Searcher(pipeline), launch(start, pipeline), chunk_rows(rows), 0
    never = np.full((size, len(pipeline.test.places)), np.inf, pipeline._dtype)
    for stop in stops:
        parts = []
        while row < stop:
            chunk = jax.tree.map(lambda x, row=row: padded(x[row : row + size], size), rows)
            state, found = search(state, chunk, never, min(size, stop - row))
            raise_on_failure(state.status, lambda: Pipeline(pipeline.plant, pipeline.filter))
            parts.append(found)
            row += len(found.plain)
        yield state, jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
