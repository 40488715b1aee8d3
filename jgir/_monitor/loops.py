"""The monitor's step over a chunk of rows, for the host to call.

Both loops run to a count that is data, so that one compiled program serves a single live row and a
full chunk alike, and gives the same bits for both.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._fast.gains import can_fuse
from .._fast.hooks import one_kernel
from .._fast.search import FEW_CANDIDATES
from .._fast.switch import Execution
from .._linalg import SMALL, diagonal
from .._sample import Sample
from .._step.pipeline import PipelineState
from .._types import Row
from .pipeline import FilterState, MonitorPipeline


class Rows(NamedTuple):
    """Rows of a log on the host, with any matrices that they bring."""

    y: Any
    u: Any
    held: Any
    running: Any
    matrices: dict[str, Any]


class Searched(NamedTuple):
    statistic: Float[Array, " faults"]
    white: Float[Array, " p"]
    """NaN where the output is missing or rejected."""
    rejected: Bool[Array, " channels"]


class Recorded(NamedTuple):
    """What one row looks like to a new fault, and the data left to explain."""

    F: Float[Array, "z z"]
    H: Float[Array, "p z"]
    white: Float[Array, " p"]
    seen: Bool[Array, " p"]
    cleaned: Float[Array, " p"]
    """y with its outliers clipped."""
    memory: Any
    """The filter's."""
    x: Float[Array, " z"]
    """The predicted state. Its excess covariance has the diagonal `variance`."""
    variance: Float[Array, " z"]


def _take(pipeline: MonitorPipeline, k: Array, rows: Rows, i: Array) -> tuple[Row, Sample]:
    y, u, held, running, own = jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows
    )
    return pipeline._row(k) | own | {"running": running}, Sample(y, u, held=held)


def _loop(step: Any, start: Any, size: int, count: Array) -> tuple[Array, Any, Any]:
    """`state, kept, stop = step(state, i)` for up to `count` rows, with room for `size`."""

    def body(carry: Any) -> Any:
        i, state, kept, _ = carry
        state, new, stop = step(state, i)
        kept = jax.tree.map(lambda a, v: lax.dynamic_update_index_in_dim(a, v, i, 0), kept, new)
        return i + 1, state, kept, stop

    step = jax.jit(step, inline=True)
    shapes = jax.eval_shape(step, start, jnp.int32(0))[1]
    kept = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    start = (jnp.int32(0), start, kept, jnp.asarray(False))
    return lax.while_loop(lambda carry: (carry[0] < count) & ~carry[3], body, start)[:3]


@eqx.filter_jit
def start(pipeline: MonitorPipeline, _: Execution) -> PipelineState:
    return pipeline.init()


@eqx.filter_jit
def search_rows(
    pipeline: MonitorPipeline,
    state: PipelineState,
    rows: Rows,
    thresholds: Array,
    count: Array,
    execution: Execution,
) -> tuple[Array, PipelineState, Searched]:
    """Take up to `count` rows, stopping after one that alarms or fails. Gives how many it took."""

    def run(pipeline: MonitorPipeline, state: PipelineState, rows: Rows, *rest: Array) -> Any:
        def step(state: PipelineState, i: Array) -> tuple[PipelineState, Searched, Array]:
            row, sample = _take(pipeline, state._covariance.row, rows, i)
            state, (new, h) = pipeline._step(state, row, sample)
            rejected, inputs = new.matrices["absurd"], state._mean.memory[0]
            if inputs is not None:
                rejected = jnp.concatenate([rejected, inputs.rejected])
            alarm = (h > lax.dynamic_index_in_dim(rest[0], i, 0, False)).any()
            found = Searched(h, jnp.where(new.seen, new.white, jnp.nan), rejected)
            return state, found, alarm | ~state.status.ok

        return _loop(step, state, len(rows.y), rest[1])

    few = pipeline.test.entry.shape[1] <= SMALL and pipeline.test.shapes.size <= FEW_CANDIDATES
    fused = one_kernel(run, few and can_fuse(pipeline, execution))
    return fused(pipeline, state, rows, thresholds, count)


@eqx.filter_jit
def record_rows(
    pipeline: MonitorPipeline, state: FilterState, rows: Rows, count: Array, _: Execution
) -> tuple[FilterState, Recorded]:
    """Take `count` rows through the filter alone."""

    def step(before: FilterState, i: Array) -> tuple[FilterState, Recorded, Array]:
        covariance, mean = before
        assert covariance.excess is not None
        row, sample = _take(pipeline, covariance.row, rows, i)
        after, new = pipeline._filter_step(before, row, sample)
        cleaned = jnp.where(new.seen, new.predicted + new.used, sample.y)
        known = (after[1].memory[1], mean.x, diagonal(covariance.excess))
        return (
            after,
            Recorded(new.F, new.H, new.white, new.seen, cleaned, *known),
            jnp.asarray(False),
        )

    return _loop(step, state, len(rows.y), count)[1:]
