"""The monitor's step over a chunk of rows, for the host to call.

Both loops run to a count that is data, so that one compiled program serves a single live row and a
full chunk alike, and gives the same bits for both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.devices import Execution
from .._core.hooks import one_kernel, quick_jit
from .._core.linalg import SMALL, diagonal, dot, inverse_root, total
from .._core.types import Kept, Tree
from .._detect.search import FEW_CANDIDATES
from .._filter.pipeline import FilterState, PipelineState, can_fuse, filter_state
from .._filter.run import log_scale
from .._plant.sample import Sample
from .pipeline import Flags, MonitorPipeline


class LogRows(NamedTuple):
    """Rows of a log on the host, with any matrices that they bring."""

    y: Float[Any, "T p"]
    u: Float[np.ndarray, "T l"] | None
    dt: Float[np.ndarray, " T"] | None
    held: Bool[np.ndarray, "T l"] | None
    running: Bool[np.ndarray, " T"]
    matrices: dict[str, np.ndarray]


def plain_rows(y: np.ndarray, u: np.ndarray | None, dt: np.ndarray | None = None) -> LogRows:
    """Rows of a running plant, with no input held."""
    return LogRows(
        y, u, dt, None if u is None else np.zeros(u.shape, bool), np.ones(len(y), bool), {}
    )


class Searched(NamedTuple):
    statistic: Float[Any, " faults"]
    white: Float[Any, " p"]
    """NaN where the output is missing, rejected or used up by an unknown input."""
    rejected: Bool[Any, " channels"]
    estimate: Float[Any, "2 p"]
    """With its standard deviation."""
    offset: Float[Any, "2 p"]
    """How far each reading is from what the others imply, with its standard deviation."""
    by_kind: Float[Any, "faults KINDS"] | None


class Recorded(NamedTuple):
    """What one row looks like to a new fault, and the data left to explain."""

    F: Float[Any, "z z"]
    H: Float[Any, "p z"]
    W: Float[Any, "p p"]
    white: Float[Any, " p"]
    seen: Bool[Any, " columns"]
    """The outputs that were used, and the inputs that were not left out."""
    tested: Bool[Any, " p"]
    predicted: Float[Any, "2 p"]
    """With the standard deviation of its error."""
    cleaned: Float[Any, " p"]
    """y with its outliers clipped."""
    memory: PyTree
    """The filter's."""
    x: Float[Any, "2 z"]
    """The predicted state, and the diagonal of its extra covariance."""
    noise: Float[Any, "2 n+p"]
    """The squared noise that the update found in each state and reading, and what it expected."""
    log_scale: Float[Any, ""]


def _take(rows: LogRows, flags: Flags, i: Array) -> tuple[Sample, Flags]:
    row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows)
    sample = Sample(row.y, row.u, held=row.held, dt=row.dt, matrices=row.matrices)
    return sample, flags._replace(running=row.running, reset=flags.reset & (i == 0))


def _loop(
    step: Callable[[Tree, Array], tuple[Tree, Kept, Array]], start: Tree, size: int, count: Array
) -> tuple[Array, Tree, Kept]:
    """`state, kept, stop = step(state, i)` for up to `count` rows, with room for `size`."""

    def body(carry: tuple[Array, Tree, Kept, Array]) -> tuple[Array, Tree, Kept, Array]:
        i, state, kept, _ = carry
        state, new, stop = step(state, i)
        kept = jax.tree.map(lambda a, v: lax.dynamic_update_index_in_dim(a, v, i, 0), kept, new)
        return i + 1, state, kept, stop

    step = jax.jit(step, inline=True)
    shapes = jax.eval_shape(step, start, jnp.int32(0))[1]
    kept = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), shapes)
    first = (jnp.int32(0), start, kept, jnp.asarray(False))
    return lax.while_loop(lambda carry: (carry[0] < count) & ~carry[3], body, first)[:3]


@quick_jit
def start(pipeline: MonitorPipeline) -> PipelineState:
    return pipeline.init()


def _search_row(
    pipeline: MonitorPipeline, before: PipelineState, sample: Sample, flags: Flags
) -> tuple[PipelineState, Searched]:
    row = pipeline.row(filter_state(before)[0].row) | sample.matrices
    (after, (new, h)), readings = pipeline.search_row(before, row, sample, flags)
    at, n, x, y = new.matrices, len(new.P), before.x, sample.y
    bias = dot(row["Phi"], x[n:])
    estimate = new.predicted + dot(at["C"], (new.x - x)[:n]) - bias
    std, precision = jnp.sqrt(diagonal(new.Sigma)), total(new.W**2)
    sound = jnp.sqrt(jnp.abs(std**2 - flags.variance[n:]))
    used = new.seen & (precision > 0)
    spread = inverse_root(precision, used)
    offset = jnp.where(used, dot(new.W.T, new.W, new.raw) * spread**2 + bias, y - estimate)
    offset = jnp.stack([jnp.where(flags.running, offset, jnp.nan), jnp.where(used, spread, std)])
    rejected, inputs = readings.absurd, filter_state(after)[1].memory.inputs
    if inputs is not None:
        rejected = jnp.concatenate([rejected, inputs.rejected])
    white = jnp.where(new.tested, new.white, jnp.nan)
    estimate = jnp.stack([estimate, sound])
    return after, Searched(h, white, rejected, estimate, offset, after.test.by_kind)


@quick_jit
def search_rows(
    pipeline: MonitorPipeline,
    state: PipelineState,
    rows: LogRows,
    flags: Flags,
    thresholds: Array,
    count: Array,
    execution: Execution,
) -> tuple[Array, PipelineState, Searched]:
    """Take up to `count` rows, stopping after one that alarms or fails. Gives how many it took."""

    def run(
        pipeline: MonitorPipeline,
        state: PipelineState,
        rows: LogRows,
        flags: Flags,
        thresholds: Array,
        count: Array,
    ) -> tuple[Array, PipelineState, Searched]:
        def step(before: PipelineState, i: Array) -> tuple[PipelineState, Searched, Array]:
            state, found = _search_row(pipeline, before, *_take(rows, flags, i))
            alarm = (found.statistic > lax.dynamic_index_in_dim(thresholds, i, 0, False)).any()
            return state, found, alarm | ~state.status.ok

        return _loop(step, state, len(rows.y), count)

    few = pipeline.test.entry.shape[1] <= SMALL and pipeline.test.shapes.size <= FEW_CANDIDATES
    fused = one_kernel(run, few and pipeline.test.score is None and can_fuse(pipeline, execution))
    return fused(pipeline, state, rows, flags, thresholds, count)


@quick_jit
def record_rows(
    pipeline: MonitorPipeline,
    state: FilterState,
    rows: LogRows,
    flags: Flags,
    count: Array,
) -> tuple[FilterState, Recorded]:
    """Take `count` rows through the filter alone."""

    def step(before: FilterState, i: Array) -> tuple[FilterState, Recorded, Array]:
        covariance, mean = before
        assert covariance.extra is not None
        row, (sample, own) = pipeline.row(covariance.row), _take(rows, flags, i)
        after, new, _ = pipeline.filter_row(before, row, sample, own, searched=False)
        root = dot(new.Sigma, new.W.T)
        states = dot(new.K[: len(new.P)], root)
        noises = jnp.vstack([states, root - dot(new.matrices["C"], states)])
        added = new.matrices.get("added")
        discounted = 0 if added is None else dot(added, new.W.T, new.white)
        recorded = Recorded(
            F=new.F,
            H=new.H,
            W=new.W,
            white=new.white,
            seen=jnp.append(new.seen, ~flags.left_out[len(new.seen) :]),
            tested=new.tested,
            predicted=jnp.stack([new.predicted, jnp.sqrt(diagonal(new.Sigma))]),
            cleaned=jnp.where(new.seen, new.predicted + new.used - discounted, sample.y),
            memory=after[1].memory.filter,
            x=jnp.stack([mean.x, diagonal(covariance.extra)]),
            noise=jnp.stack([dot(noises, new.white) ** 2, total(noises.T**2)]),
            log_scale=log_scale(new.W, new.seen, row),
        )
        return after, recorded, jnp.asarray(False)

    return _loop(step, state, len(rows.y), count)[1:]


def padded(array: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
