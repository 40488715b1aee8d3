"""Whole logs through the filter alone, by the quickest way that holds."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.devices import map_blocks, runs_at_once
from .._core.hooks import one_kernel
from .._core.linalg import diagonal, dot, eps, total, whiten_definite
from .._core.results import Result
from .._core.status import Status, blank, failed_rows, record_first, record_overflow
from .._core.switch import Execution
from .._core.types import Row
from .._plant.sample import Logs, Sample
from .covariance import Covariance, advance_covariance, end_row, relative_change
from .filters import bridges_gaps
from .gains import SharedFilter, can_fuse, can_settle, can_share, share_gains
from .pipeline import Pipeline, PipelineState, filter_state
from .riccati import Gains
from .step import FilterState, Innovation, filter_step
from .unknown_inputs import has_unknown_inputs

Fields = dict[str, Array]
"""Some of those of `FilterResult`, and each row's `log_density`."""


class FilterResult(Result):
    """A filter's run. After a failure every array is NaN from `status.row` on.

    `innovation` is `y - C x - D u`, and NaN where y is. `whitened` is the innovation after any
    clipping, times the inverse Cholesky factor of its covariance. `log_likelihood` is Gaussian,
    so it is the log's own only for Kalman. The last three arrays are None unless requested.
    """

    innovation: Float[Array, "T p"]
    innovation_covariance: Float[Array, "T p p"]
    whitened: Float[Array, "T p"]
    predicted_state: Float[Array, "T n"]
    filtered_state: Float[Array, "T n"]
    log_likelihood: Float[Array, ""]
    status: Status
    predicted_covariance: Float[Array, "T n n"] | None = None
    filtered_covariance: Float[Array, "T n n"] | None = None
    gain: Float[Array, "T n p"] | None = None


def log_scale(W: Float[Array, "p p"], seen: Bool[Array, " p"], row: Row) -> Float[Array, ""]:
    """The log of the Gaussian density's factor in front."""
    if has_unknown_inputs(row):
        # For the part of y at right angles to the input's, whichever channels were used up.
        seen &= (W != 0).any(axis=1)
        gram = jnp.where(seen[:, None] & seen[None, :], dot(W, W.T), jnp.eye(len(W), dtype=W.dtype))
        W = jnp.diag(1 / diagonal(whiten_definite(gram)[0]))
    return total(jnp.log(jnp.where(seen, diagonal(W) / math.sqrt(2 * math.pi), 1)))


def _mean_fields(predicted: Array, innovation: Innovation, log_scale: Array | float) -> Fields:
    return {
        "innovation": jnp.where(innovation.seen, innovation.raw, jnp.nan),
        "whitened": jnp.where(innovation.tested, innovation.white, jnp.nan),
        "predicted_state": predicted,
        "filtered_state": innovation.x,
        "log_density": log_scale - total(innovation.white**2) / 2,
    }


def _covariance_fields(predicted: Array, gains: Gains | Innovation, covariances: bool) -> Fields:
    fields = {"innovation_covariance": gains.Sigma}
    if covariances:
        fields |= {
            "predicted_covariance": predicted,
            "filtered_covariance": gains.P,
            "gain": gains.K,
        }
    return fields


def _as_result(rows: Fields, log_likelihood: Array, status: Status) -> FilterResult:
    failed = failed_rows(status, len(rows["innovation"]))
    rows = {name: blank(array, failed, jnp.nan) for name, array in rows.items()}
    log_likelihood = jnp.where(status.ok, log_likelihood, jnp.nan)
    return FilterResult(log_likelihood=log_likelihood, status=status, **rows)


def _all_seen(sample: Sample) -> Sample:
    """With a mask that is a constant, so that the compiler drops all that deals with gaps."""
    return eqx.tree_at(lambda x: x.seen, sample, jnp.ones_like(sample.seen))


def _scan_plainly(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool
) -> tuple[Covariance, Fields]:
    """The last state of the covariance, and each row's fields. A `complete` log has no gap."""

    def step(before: PipelineState, row: Row, sample: Sample) -> tuple[PipelineState, Fields]:
        state, (new, _) = pipeline.advance(before, row, _all_seen(sample) if complete else sample)
        fields = _mean_fields(before.x, new, log_scale(new.W, new.seen, row))
        return state, fields | _covariance_fields(before.P, new, covariances)

    state, rows = pipeline.scan(step, pipeline.init(), samples, len(samples.y))
    return filter_state(state)[0], rows


class _Latest(NamedTuple):
    settled: Bool[Array, ""]
    gains: Gains
    log_scale: Float[Array, ""]


def _scan_settled(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool
) -> tuple[Covariance, Fields]:
    """`_scan_plainly`, which keeps its latest gains for as long as P does not change."""
    plant, filter = pipeline.plant, pipeline.filter

    def afresh(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, _Latest]:
        after, gains = advance_covariance(filter, before, row, seen)
        change = relative_change(before.P, after.P, diagonal(row["Q"]))
        settled = seen.all() & (change < 8 * eps(change))
        return after, _Latest(settled, gains, log_scale(gains.W, seen, row))

    def step(
        carry: tuple[FilterState, _Latest], row: Row, sample: Sample
    ) -> tuple[tuple[FilterState, _Latest], Fields]:
        ((before, mean), old), sample = carry, _all_seen(sample) if complete else sample
        after, latest = lax.cond(
            old.settled & sample.seen.all(),
            lambda: (end_row(before, old.gains.F, row, sample.seen), old),
            lambda: afresh(before, row, sample.seen),
        )
        gains = latest.gains._replace(seen=latest.gains.seen | complete)
        (_, following), new = filter_step(plant, filter, (before, mean), row, sample, gains=gains)
        status = record_overflow(after.status, new.row, new.white, following.x)
        fields = _mean_fields(mean.x, new, latest.log_scale)
        fields |= _covariance_fields(before.P, new, covariances)
        return ((after._replace(status=status), following), latest), fields

    start = pipeline._start_filter()
    shapes = jax.eval_shape(afresh, start[0], pipeline.row(0), samples.seen[0])[1]
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    (last, _), rows = pipeline.scan(step, (start, nothing), samples, len(samples.y))
    return last[0], rows


def _finish(pipeline: Pipeline, covariance: Covariance, rows: Fields) -> FilterResult:
    log_likelihood = rows.pop("log_density").sum()
    return _as_result(rows, log_likelihood, pipeline._final_status(covariance))


def filter_log(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool, execution: Execution
) -> FilterResult:
    # A settled gain is reused only outside transformations: its derivative may not have settled.
    settles = execution.fast and execution.eager and can_settle(pipeline)
    scan = _scan_settled if settles and not bridges_gaps(pipeline.filter) else _scan_plainly
    scan = functools.partial(scan, covariances=covariances, complete=complete)
    return _finish(pipeline, *one_kernel(scan, can_fuse(pipeline, execution))(pipeline, samples))


def filter_runs(
    pipeline: Pipeline,
    runs: Logs,
    covariances: bool,
    same_gaps: bool,
    complete: bool,
    execution: Execution,
) -> FilterResult:
    """`filter_log` for many runs. `same_gaps` says that all miss the same values."""
    width, fused = pipeline.plant.states + pipeline.plant.outputs, can_fuse(pipeline, execution)
    size = runs_at_once(64, 4 * runs.y.shape[1] * width * (1 + width))

    def scan_each(pipeline: Pipeline, runs: Logs) -> tuple[Covariance, Fields]:
        return jax.vmap(lambda x: _scan_plainly(pipeline, x.sample(), covariances, complete))(runs)

    def with_own_gains(pipeline: Pipeline, runs: Logs) -> FilterResult:
        last, rows = one_kernel(scan_each, fused)(pipeline, runs)
        return jax.vmap(functools.partial(_finish, pipeline))(last, rows)

    if not (same_gaps and can_share(pipeline, execution)):
        return map_blocks(with_own_gains, pipeline, runs, size, execution.mesh)

    def keep(before: Covariance, gains: Gains, row: Row, seen: Array) -> tuple[Array, Fields]:
        return log_scale(gains.W, seen, row), _covariance_fields(before.total, gains, covariances)

    def scan_means(filter: SharedFilter, runs: Logs) -> Fields:
        return filter.scan(lambda mean, new: _mean_fields(mean.x, new, 0.0), runs, complete)

    def with_shared_gains(
        shared: tuple[SharedFilter, tuple[Array, Fields], Status], runs: Logs
    ) -> FilterResult:
        filter, (scale, common), status = shared
        rows = one_kernel(scan_means, fused)(filter, runs)
        # Reduced while runs are still last, since each array that is turned round costs a pass.
        density = rows.pop("log_density") + scale[:, None]
        failures = record_first(status, ~jnp.isfinite(density), Status.NOT_FINITE)
        status = jax.tree.map(lambda x: jnp.broadcast_to(x, density.shape[1:]), failures)
        each = jax.vmap(lambda rows, *rest: _as_result(rows | common, *rest), in_axes=-1)
        return each(rows, density.sum(axis=0), status)

    shared = share_gains(pipeline, ~jnp.isnan(runs.y[0]), keep)
    return map_blocks(with_shared_gains, shared, runs, size, execution.mesh)
