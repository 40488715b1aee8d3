"""Run a filter over a log."""

import functools
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._checks import check_kind, is_traced
from .._errors import ModelWarning
from .._linalg import diagonal, dot, eps, total
from .._model import Model, as_log, runs_alike
from .._runtime import all_devices, cast, is_eager, map_blocks, on_cpu, one_kernel, replicate
from .._types import Numbers, Row
from .kinds import AbstractFilter, HInfinity, Kalman, bridges_gaps, linear_part
from .limits import raise_on_failure
from .recursion import (
    Gains,
    Innovation,
    Mean,
    Riccati,
    Spread,
    accept,
    advance_mean,
    advance_spread,
    check_numbers,
    next_step,
    rows_since_gap,
    start_mean,
    start_spread,
)
from .schedule import Schedule, scan_means
from .status import Status, blank, failed_rows, record_first


class FilterResult(eqx.Module):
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


def run_filter(
    model: Model,
    filter: AbstractFilter,
    y: Numbers,
    u: Numbers | None = None,
    *,
    covariances: bool = False,
) -> FilterResult:
    """Filter the outputs y, (T, p), with the inputs u, (T, l). NaN in y is a missing value.

    `covariances` keeps P and K for every row. A failure raises `FilterError`; under `jit` and
    `vmap` it is in the result's `status`.
    """
    check_parts(model, filter)
    outputs, inputs = as_log(model, y, u)
    result = _run(model, filter, outputs, inputs, covariances, is_eager())
    raise_on_failure(result.status, lambda: Schedule(model, filter), outputs)
    return result


def run_filter_batch(
    model: Model,
    filter: AbstractFilter,
    ys: Numbers,
    us: Numbers | None = None,
    *,
    covariances: bool = False,
) -> FilterResult:
    """`run_filter` for many runs, (runs, T, p), on every device. Each array has runs first.

    Runs that miss the same values, or none, share their gains, which `vmap` cannot know.
    """
    check_parts(model, filter)
    outputs, inputs = as_log(model, ys, us, ("runs", "T"), "s")
    mesh, alike = all_devices(), bool(runs_alike(outputs))
    arrays = replicate((model, filter, outputs, inputs), mesh)
    result = _run_many(*arrays, covariances, alike, mesh, is_eager())
    raise_on_failure(result.status, lambda: Schedule(model, filter), outputs)
    return result


def check_parts(model: Model, filter: AbstractFilter) -> None:
    check_kind("model", model, Model, "Model(...)")
    check_kind("filter", filter, AbstractFilter, "Kalman() or HInfinity(alpha)")
    if model.A.dtype != jnp.float32 or model.states == 1 or is_traced(model):
        return
    C, R = (np.asarray(M).reshape(-1, *M.shape[-2:])[0] for M in (model.C, model.R))
    prior, noise = np.diag(C @ np.asarray(model.P0) @ C.T), np.diag(R)
    if ((prior * eps(model.A) > noise) & (noise > 0)).any():
        warnings.warn(
            "P0 is too large beside R for float32, so the first rows are inexact. Use a smaller "
            'P0, or jax.config.update("jax_enable_x64", True).',
            ModelWarning,
            stacklevel=3,
        )


@eqx.filter_jit
def _run(
    model: Model, filter: AbstractFilter, y: Array, u: Array | None, covariances: bool, eager: bool
) -> FilterResult:
    schedule = Schedule(model, filter, dtype=y.dtype)
    return _one_run(schedule, *cast((y, u), schedule.dtype), covariances, eager)


def _one_run(
    schedule: Schedule, y: Array, u: Array | None, covariances: bool, eager: bool = False
) -> FilterResult:
    # A settled gain is reused only outside transformations: its derivative may not have settled.
    plain = type(linear_part(schedule.filter)) in (Kalman, HInfinity)
    reuse = eager and schedule.constant and plain and not bridges_gaps(schedule.filter)
    scan = functools.partial(_scan, covariances=covariances, reuse=reuse)
    spread, rows = one_kernel(scan, eager and schedule.elementwise)(schedule, y, u)
    log_likelihood = rows.pop("log_density").sum()
    return _result(rows, log_likelihood, schedule.finish(spread))


def _scan(
    schedule: Schedule, y: Array, u: Array | None, covariances: bool, reuse: bool
) -> tuple[Spread, dict[str, Array]]:
    filter = schedule.filter

    def factor(spread: Spread, row: Row, seen: Array) -> tuple[Riccati, Array]:
        taken = next_step(filter, spread, row, seen)
        return taken, _log_scale(taken.gains, seen)

    def step(carry: Any, row: Row, data: Any) -> tuple[Any, Any]:
        (before, mean, last), seen = carry, ~jnp.isnan(data[0])
        if reuse:
            settled = (last[0].change < 8 * eps(y)) & (rows_since_gap(before, seen) > 1)
            last = lax.cond(settled, lambda: last, lambda: factor(before, row, seen))
        taken, log_scale = last or factor(before, row, seen)
        following, innovation = advance_mean(filter, mean, taken.gains, row, seen, *data)
        spread = check_numbers(accept(before, taken, row, seen), innovation.white, following.x)
        kept = _mean_fields(mean, innovation, taken.gains, seen, log_scale)
        return (spread, following, last), kept | _spread_fields(before, taken, covariances)

    spread, last = start_spread(schedule.model, filter), None
    if reuse:
        shapes = jax.eval_shape(factor, spread, schedule.at(0), jnp.isnan(y[0]))
        last = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
    carry, rows = schedule.scan(step, (spread, start_mean(schedule.model), last), (y, u), len(y))
    return carry[0], rows


@eqx.filter_jit
def _run_many(
    model: Model,
    filter: AbstractFilter,
    ys: Array,
    us: Array | None,
    covariances: bool,
    alike: bool,
    mesh: Mesh | None,
    eager: bool,
) -> FilterResult:
    schedule = Schedule(model, filter, dtype=ys.dtype)
    runs, size = cast((ys, us), schedule.dtype), 64 if on_cpu() else 2**16
    fused = eager and schedule.elementwise

    def apart(schedule: Schedule, runs: Any) -> FilterResult:
        return jax.vmap(lambda y, u: _one_run(schedule, y, u, covariances))(*runs)

    if not alike:
        return map_blocks(apart, schedule, runs, size, mesh)

    def step(before: Spread, row: Row, seen: Array) -> tuple[Spread, Any]:
        spread, taken = advance_spread(schedule.filter, before, row, seen)
        shared = (taken.gains, seen, _log_scale(taken.gains, seen))
        return spread, (shared, _spread_fields(before, taken, covariances))

    def keep(mean: Mean, innovation: Innovation, shared: Any) -> dict[str, Array]:
        return _mean_fields(mean, innovation, *shared)

    def together(arguments: Any, runs: Any) -> FilterResult:
        schedule, shared, common, status = arguments
        rows = one_kernel(functools.partial(scan_means, keep), fused)(schedule, shared, *runs)

        # Reduced while runs are still last, since each array that is turned round costs a pass.
        density = rows.pop("log_density")
        failures = record_first(status, ~jnp.isfinite(density), Status.NOT_FINITE)
        status = jax.tree.map(lambda x: jnp.broadcast_to(x, density.shape[1:]), failures)
        each = jax.vmap(lambda rows, *rest: _result(rows | common, *rest), in_axes=-1)
        return each(rows, density.sum(axis=0), status)

    start, seen = start_spread(schedule.model, schedule.filter), ~jnp.isnan(ys[0])
    spread, (shared, common) = schedule.scan(step, start, seen, len(seen))
    arguments = (schedule, shared, common, schedule.finish(spread))
    return map_blocks(together, arguments, runs, size, mesh)


def _log_scale(gains: Gains, seen: Array) -> Array:
    """The log of the Gaussian density's factor in front."""
    return total(jnp.log(jnp.where(seen, diagonal(gains.W) / math.sqrt(2 * math.pi), 1)))


def _mean_fields(
    mean: Mean, innovation: Innovation, gains: Gains, seen: Array, log_scale: Array
) -> dict[str, Array]:
    return {
        "innovation": jnp.where(seen, innovation.raw, jnp.nan),
        "whitened": jnp.where(seen, innovation.white, jnp.nan),
        "predicted_state": mean.x,
        "filtered_state": mean.x + dot(gains.K, innovation.used),
        "log_density": log_scale - total(innovation.white**2) / 2,
    }


def _spread_fields(before: Spread, taken: Riccati, covariances: bool) -> dict[str, Array]:
    fields = {"innovation_covariance": taken.gains.Sigma}
    if covariances:
        P = before.P if before.gap_error is None else before.P + before.gap_error
        fields |= {"predicted_covariance": P, "filtered_covariance": taken.filtered}
        fields["gain"] = taken.gains.K
    return fields


def _result(rows: dict[str, Array], log_likelihood: Array, status: Status) -> FilterResult:
    failed = failed_rows(status, len(rows["innovation"]))
    rows = {name: blank(array, failed, jnp.nan) for name, array in rows.items()}
    log_likelihood = jnp.where(status.ok, log_likelihood, jnp.nan)
    return FilterResult(log_likelihood=log_likelihood, status=status, **rows)
