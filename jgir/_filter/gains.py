"""Gains that are worked out once: for all runs that miss the same values, or once they settle.

This holds for a linear plant and a filter whose gain does not depend on the data.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._core.devices import map_blocks
from .._core.hooks import one_kernel
from .._core.linalg import SMALL, diagonal, eps, total
from .._core.status import Status, record_first, record_overflow
from .._core.switch import Execution
from .._core.types import Row
from .._plant.sample import Logs, Sample
from .covariance import Covariance, advance_covariance, end_row, relative_change
from .decouple import has_unknown_inputs
from .filtering import (
    FilterResult,
    all_seen,
    as_result,
    covariance_fields,
    finish_filter,
    log_scale,
    mean_fields,
    scan_filter,
)
from .filters import bridges_gaps, is_adaptive, is_built_in
from .pipeline import Pipeline
from .riccati import Gains
from .step import Innovation, Mean, filter_step


def can_share(pipeline: Pipeline, execution: Execution) -> bool:
    return execution.fast and pipeline.linear and not is_adaptive(pipeline.filter)


def can_fuse(pipeline: Pipeline, execution: Execution) -> bool:
    """Whether a row of the filter is plain arithmetic, which `one_kernel` needs."""
    small = all(max(M.shape[-2:]) <= SMALL for M in pipeline.matrices.values())
    plant = pipeline.plant
    small &= max(plant.states, plant.outputs) <= SMALL and getattr(plant, "_is_arithmetic", False)
    return execution.kernels and small and is_built_in(pipeline.filter)


def scan_gains(
    pipeline: Pipeline,
    seen: Bool[Array, "T p"],
    keep: Callable[[Covariance, Gains, Row, Array], Any],
) -> tuple[Any, Status]:
    """The covariance half alone: `keep(the state before, gains, row, seen)`, and the status."""

    def step(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, Any]:
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        return after, keep(before, gains, row, seen)

    last, kept = pipeline.scan(step, pipeline._start_filter()[0], seen, len(seen))
    return kept, pipeline._final_status(last)


def for_means(gains: Gains) -> Gains:
    """Without the fields that `scan_means` does not read, which would fill memory."""
    return gains._replace(**dict.fromkeys(("predictor", "F", "H", "Sigma", "P")))


def scan_means(
    keep: Callable[[Mean, Innovation, Any], Any],
    pipeline: Pipeline,
    shared: tuple[Any, ...],
    ys: Array,
    us: Array | None,
    complete: bool = False,
) -> Any:
    """The step for runs that share `(gains, seen, ...)`, which have rows first.

    Gives `keep(the mean before, innovation, the row's share)`, with rows first and runs last,
    where they are vectorised. `white` is NaN in a row that leaves a state which is not finite.
    """
    covariance, mean = pipeline._start_filter()

    def step(means: Mean, row: Row, data: Any) -> tuple[Mean, Any]:
        k, shared, y, u = data

        def advance(mean: Mean, y: Array, u: Array | None) -> tuple[Mean, Any]:
            state, sample = (
                (covariance._replace(row=k), mean),
                Sample(y, u, seen=shared[1] | complete),
            )
            (_, following), new = filter_step(
                pipeline.plant,
                pipeline.filter,
                state,
                row,
                sample,
                gains=shared[0]._replace(seen=shared[0].seen | complete),
            )
            new = dataclasses.replace(new, white=new.white + 0 * total(following.x))
            return following, keep(mean, new, shared)

        return jax.vmap(advance, in_axes=-1, out_axes=-1)(means, y, u)

    start = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, len(ys))), mean)
    ys, us = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (ys, us))
    return pipeline.scan(
        step, start, (jnp.arange(len(ys), dtype=jnp.int32), shared, ys, us), len(ys)
    )[1]


def filter_log(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool, execution: Execution
) -> FilterResult:
    # A settled gain is reused only outside transformations: its derivative may not have settled.
    settles = (
        pipeline.constant and is_built_in(pipeline.filter) and not bridges_gaps(pipeline.filter)
    )
    # Unknown inputs may still be on their way to the sensors when P has settled.
    settles &= not has_unknown_inputs(pipeline.matrices)
    scan = _scan_settled if settles and execution.fast and execution.eager else scan_filter
    scan = functools.partial(scan, covariances=covariances, complete=complete)
    return finish_filter(
        pipeline, *one_kernel(scan, can_fuse(pipeline, execution))(pipeline, samples)
    )


def _scan_settled(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool
) -> tuple[Any, Any]:
    """`scan_filter`, which keeps its last gains for as long as P does not change."""

    def afresh(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, Any]:
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        change = relative_change(before.P, after.P, diagonal(row["Q"]))
        settled = seen.all() & (change < 8 * eps(change))
        return after, (settled, gains, log_scale(gains.W, seen, row))

    def step(carry: Any, row: Row, sample: Sample) -> tuple[Any, Any]:
        (before, mean, last), sample = carry, all_seen(sample) if complete else sample
        after, last = lax.cond(
            last[0] & sample.seen.all(),
            lambda: (end_row(before, last[1].F, row, sample.seen), last),
            lambda: afresh(before, row, sample.seen),
        )
        (_, following), new = filter_step(
            pipeline.plant,
            pipeline.filter,
            (before, mean),
            row,
            sample,
            gains=last[1]._replace(seen=last[1].seen | complete),
        )
        after = after._replace(
            status=record_overflow(after.status, new.row, new.white, following.x)
        )
        fields = mean_fields(mean.x, new, last[2]) | covariance_fields(before.P, new, covariances)
        return (after, following, last), fields

    start = pipeline._start_filter()
    shapes = jax.eval_shape(afresh, start[0], pipeline.row(0), samples.seen[0])[1]
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    carry, rows = pipeline.scan(step, (*start, nothing), samples, len(samples.y))
    return carry[0], rows


def filter_runs(
    pipeline: Pipeline,
    runs: Logs,
    covariances: bool,
    same_gaps: bool,
    complete: bool,
    execution: Execution,
) -> FilterResult:
    """`filter_log` for many runs. `same_gaps` says that all miss the same values."""
    size = 64 if execution.cpu else 2**16

    def apart(pipeline: Pipeline, runs: Logs) -> FilterResult:
        def scan(pipeline: Pipeline, runs: Logs) -> Any:
            return jax.vmap(lambda x: scan_filter(pipeline, x.sample(), covariances, complete))(
                runs
            )

        last, rows = one_kernel(scan, can_fuse(pipeline, execution))(pipeline, runs)
        return jax.vmap(functools.partial(finish_filter, pipeline))(last, rows)

    if not (same_gaps and can_share(pipeline, execution)):
        return map_blocks(apart, pipeline, runs, size, execution.mesh)

    def share(before: Covariance, gains: Gains, row: Row, seen: Array) -> Any:
        common = covariance_fields(before.total, gains, covariances)
        return (for_means(gains), seen, log_scale(gains.W, seen, row)), common

    def keep(mean: Mean, innovation: Innovation, shared: Any) -> dict[str, Array]:
        return mean_fields(mean.x, innovation, shared[2])

    def together(arguments: Any, runs: Any) -> FilterResult:
        pipeline, (shared, common), status = arguments
        scan = one_kernel(
            functools.partial(scan_means, keep, complete=complete), can_fuse(pipeline, execution)
        )
        rows = scan(pipeline, shared, *runs)

        # Reduced while runs are still last, since each array that is turned round costs a pass.
        density = rows.pop("log_density")
        failures = record_first(status, ~jnp.isfinite(density), Status.NOT_FINITE)
        status = jax.tree.map(lambda x: jnp.broadcast_to(x, density.shape[1:]), failures)
        each = jax.vmap(lambda rows, *rest: as_result(rows | common, *rest), in_axes=-1)
        return each(rows, density.sum(axis=0), status)

    arguments = (pipeline, *scan_gains(pipeline, ~jnp.isnan(runs[0][0]), share))
    return map_blocks(together, arguments, runs[:2], size, execution.mesh)
