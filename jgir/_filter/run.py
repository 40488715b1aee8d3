"""Run a filter over a log."""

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
    Riccati,
    Spread,
    accept,
    advance_mean,
    check_numbers,
    next_step,
    rows_since_gap,
    start_mean,
    start_spread,
)
from .schedule import Schedule
from .status import Status, blank, failed_rows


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
    # A settled gain is reused only outside transformations: its derivative may not have settled.
    plain = type(linear_part(filter)) in (Kalman, HInfinity) and not bridges_gaps(filter)
    reuse = eager and schedule.constant and plain

    def scan(schedule: Schedule, y: Array, u: Array | None) -> tuple[Spread, dict[str, Array]]:
        return _scan(schedule, ~jnp.isnan(y), y, u, covariances, reuse)

    fused = one_kernel(scan, eager and schedule.elementwise)
    return _result(schedule, *fused(schedule, *cast((y, u), schedule.dtype)))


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
    def block(schedule: Schedule, runs: Any) -> FilterResult:
        def one(seen: Array, y: Array, u: Array | None) -> FilterResult:
            return _result(schedule, *_scan(schedule, seen, y, u, covariances, False))

        seen = ~jnp.isnan(runs[0])
        return jax.vmap(one, (None if alike else 0, 0, 0))(seen[0] if alike else seen, *runs)

    schedule = Schedule(model, filter, dtype=ys.dtype)
    fused = one_kernel(block, eager and schedule.elementwise)
    return map_blocks(
        fused, schedule, cast((ys, us), schedule.dtype), 128 if on_cpu() else 2**16, mesh
    )


def _result(schedule: Schedule, spread: Spread, rows: dict[str, Array]) -> FilterResult:
    status = schedule.finish(spread)
    failed = failed_rows(status, len(rows["innovation"]))
    rows = {name: blank(array, failed, jnp.nan) for name, array in rows.items()}
    log_likelihood = rows.pop("log_density").sum()
    return FilterResult(log_likelihood=log_likelihood, status=status, **rows)


def _scan(
    schedule: Schedule, seen: Array, y: Array, u: Array | None, covariances: bool, reuse: bool
) -> tuple[Spread, dict[str, Array]]:
    filter = schedule.filter

    def factor(spread: Spread, row: Row, seen: Array) -> tuple[Riccati, Array]:
        taken = next_step(filter, spread, row, seen)
        scale = jnp.where(seen, diagonal(taken.gains.W) / math.sqrt(2 * math.pi), 1)
        return taken, total(jnp.log(scale))

    def step(carry: Any, row: Row, data: Any) -> tuple[Any, Any]:
        (before, mean, last), seen = carry, data[0]
        if reuse:
            settled = (last[0].change < 8 * eps(y)) & (rows_since_gap(before, seen) > 1)
            last = lax.cond(settled, lambda: last, lambda: factor(before, row, seen))
        taken, log_scale = last or factor(before, row, seen)
        following, innovation = advance_mean(filter, mean, taken.gains, row, *data)
        spread = check_numbers(accept(before, taken, row, seen), innovation.white, following.x)
        kept = {
            "innovation": jnp.where(seen, innovation.raw, jnp.nan),
            "innovation_covariance": taken.gains.Sigma,
            "whitened": jnp.where(seen, innovation.white, jnp.nan),
            "predicted_state": mean.x,
            "filtered_state": mean.x + dot(taken.gains.K, innovation.used),
            "log_density": log_scale - total(innovation.white**2) / 2,
        }
        if covariances:
            kept["predicted_covariance"] = before.P + (
                0 if before.gap_error is None else before.gap_error
            )
            kept["filtered_covariance"] = taken.filtered
            kept["gain"] = taken.gains.K
        return (spread, following, last), kept

    spread, last = start_spread(schedule.model, filter), None
    if reuse:
        shapes = jax.eval_shape(factor, spread, schedule.at(0), seen[0])
        last = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
    carry, rows = schedule.scan(
        step, (spread, start_mean(schedule.model), last), (seen, y, u), len(y)
    )
    return carry[0], rows
