"""The monitor's step over a chunk of rows, for the host to call.

Both loops run to a count that is data, so that one compiled program serves a single live row and a
full chunk alike, and gives the same bits for both.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._fast.gains import can_fuse
from .._fast.hooks import one_kernel
from .._fast.search import FEW_CANDIDATES
from .._fast.switch import Execution
from .._linalg import SMALL, diagonal, dot
from .._sample import Sample
from .._step.filtering import log_scale
from .._step.pipeline import PipelineState
from .._types import Row
from .pipeline import FilterState, MonitorPipeline

_CHUNK_ENTRIES = 2**14


class Rows(NamedTuple):
    """Rows of a log on the host, with any matrices that they bring."""

    y: Any
    u: Any
    dt: Any
    held: Any
    running: Any
    left_out: Any
    """The outputs and then the inputs that the monitor does without."""
    reset: Any
    """Whether the channels' tests start again."""
    matrices: dict[str, Any]


def plain_rows(y: np.ndarray, u: np.ndarray | None, dt: np.ndarray | None = None) -> Rows:
    """Rows of a running plant, with nothing held or left out."""
    inputs, never = 0 if u is None else u.shape[1], np.zeros(len(y), bool)
    held = None if u is None else np.zeros(u.shape, bool)
    return Rows(y, u, dt, held, ~never, np.zeros((len(y), y.shape[1] + inputs), bool), never, {})


class Searched(NamedTuple):
    statistic: Float[Array, " faults"]
    white: Float[Array, " p"]
    """NaN where the output is missing, rejected or used up by an unknown input."""
    rejected: Bool[Array, " channels"]
    estimate: Float[Array, "2 p"]
    """With its standard deviation."""
    by_kind: Float[Array, "faults KINDS"] | None
    plain: Bool[Array, ""]
    """Whether every value was there, and was used without doubt."""


class Recorded(NamedTuple):
    """What one row looks like to a new fault, and the data left to explain."""

    F: Float[Array, "z z"]
    H: Float[Array, "p z"]
    white: Float[Array, " p"]
    seen: Bool[Array, " p"]
    tested: Bool[Array, " p"]
    cleaned: Float[Array, " p"]
    """y with its outliers clipped."""
    memory: Any
    """The filter's."""
    x: Float[Array, " z"]
    """The predicted state. Its excess covariance has the diagonal `variance`."""
    variance: Float[Array, " z"]
    log_scale: Float[Array, ""]


def _take(pipeline: MonitorPipeline, k: Array, rows: Rows, i: Array) -> tuple[Row, Sample]:
    row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows)
    flags = {name: getattr(row, name) for name in ("running", "left_out", "reset")}
    return pipeline._row(k) | row.matrices | flags, Sample(row.y, row.u, held=row.held, dt=row.dt)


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


def _search_row(
    pipeline: MonitorPipeline, state: PipelineState, rows: Rows, thresholds: Array, i: Array
) -> tuple[PipelineState, Searched, Array]:
    """Take row i. The flag says whether it alarms or fails."""
    row, sample = _take(pipeline, state._covariance.row, rows, i)
    x, n = state.x, pipeline.plant.states
    state, (new, h) = pipeline._step(state, row, sample)
    estimate = new.predicted + dot(new.matrices["C"], (new.x - x)[:n]) - dot(row["Phi"], x[n:])
    estimate = jnp.stack([estimate, jnp.sqrt(diagonal(new.Sigma))])
    rejected, inputs = new.matrices["absurd"], state._mean.memory[0]
    if inputs is not None:
        rejected = jnp.concatenate([rejected, inputs.rejected])
    alarm = (h > lax.dynamic_index_in_dim(thresholds, i, 0, False)).any()
    found = Searched(
        h,
        jnp.where(new.tested, new.white, jnp.nan),
        rejected,
        estimate,
        state.test[2],
        new.matrices["plain"],
    )
    return state, found, alarm | ~state.status.ok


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
            return _search_row(pipeline, state, rows, rest[0], i)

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
        known = (
            after[1].memory[1],
            mean.x,
            diagonal(covariance.excess),
            log_scale(new.W, new.seen, row),
        )
        return (
            after,
            Recorded(new.F, new.H, new.white, new.seen, new.tested, cleaned, *known),
            jnp.asarray(False),
        )

    return _loop(step, state, len(rows.y), count)[1:]


def chunk_rows(rows: Rows) -> int:
    return int(np.clip(_CHUNK_ENTRIES // sum(x[0].size for x in jax.tree.leaves(rows)), 16, 2048))


def padded(array: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros((size, *array.shape[1:]), array.dtype)
    whole[: len(array)] = array
    return whole
