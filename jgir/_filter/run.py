"""Whole logs through the filter alone, by the quickest way that holds.

Gains are worked out once where they can be: for all runs that miss the same values, or once they
settle. That holds for a linear plant and a filter whose gain does not depend on the data.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.checks import check_kind
from .._core.devices import Execution, launch, map_blocks, runs_at_once, wants_few_kernels
from .._core.hooks import one_kernel, recomputed
from .._core.linalg import cast, diagonal, dot, eps, total, whiten_definite
from .._core.results import Result, Status, record_first, record_overflow, without_failed
from .._core.types import Kept, Numbers, Row
from .._plant.log_checks import as_log, have_same_gaps, is_complete
from .._plant.model import AbstractModel, Model, check_model
from .._plant.precision import warn_of_prior
from .._plant.sample import Logs, Sample
from .covariance import Covariance, advance_covariance, end_row, relative_change
from .failure import raise_on_failure
from .filters import AbstractFilter, bridges_gaps
from .pipeline import (
    FilterState,
    Innovation,
    Mean,
    Pipeline,
    can_fuse,
    can_settle,
    can_share,
    filter_step,
)
from .riccati import Gains
from .unknown_inputs import has_unknown_inputs

Fields = dict[str, Array]
"""Some of those of `FilterResult`, and each row's `log_density`."""
_Keep = Callable[[Covariance, Gains, Row, Array], Kept]
"""What to keep of a row, given the state before it, its gains and matrices, and what is seen."""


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


def run_filter(
    model: AbstractModel,
    filter: AbstractFilter,
    y: Numbers,
    u: Numbers | None = None,
    *,
    dt: Numbers | None = None,
    covariances: bool = False,
) -> FilterResult:
    """Filter the outputs y, (T, p), with the inputs u, (T, l). NaN in y is a missing value.

    `dt`, a number or (T,), is the time from each row to the next, for a continuous model.
    `covariances` keeps P and K for every row. A failure raises `FilterError`; under `jit` and
    `vmap` it is in the result's `status`.
    """
    check_parts(model, filter)
    return _checked_run(model, filter, as_log(model, y, u, dt), covariances)


def run_filter_batch(
    model: AbstractModel,
    filter: AbstractFilter,
    ys: Numbers,
    us: Numbers | None = None,
    *,
    dt: Numbers | None = None,
    covariances: bool = False,
) -> FilterResult:
    """`run_filter` for many runs, (runs, T, p), on every device. Each array has runs first.

    Runs that miss the same values, or none, share their gains, which `vmap` cannot know.
    """
    check_parts(model, filter)
    return _checked_run(model, filter, as_log(model, ys, us, dt, ("runs", "T"), "s"), covariances)


def check_parts(model: AbstractModel, filter: AbstractFilter) -> None:
    check_model(model)
    check_kind("filter", filter, AbstractFilter, "Kalman() or HInfinity(alpha)")
    warn_of_prior(model)


class _Job(NamedTuple):
    """Whether to keep P and K, whether no value is missing, and whether all runs miss the same."""

    covariances: bool
    complete: bool
    same_gaps: bool


def _checked_run(
    model: AbstractModel, filter: AbstractFilter, log: Logs, covariances: bool
) -> FilterResult:
    many, complete = log.y.ndim == 3, is_complete(log.y)
    job = _Job(covariances, complete, many and (complete or bool(have_same_gaps(log.y))))
    result = launch(_run, model, filter, log, job, spread=many)
    raise_on_failure(result.status, lambda: Pipeline(model, filter), log)
    return result


@eqx.filter_jit
def _run(
    model: AbstractModel, filter: AbstractFilter, log: Logs, job: _Job, execution: Execution
) -> FilterResult:
    pipeline = Pipeline(model, filter, dtype=log.y.dtype)
    log = cast(log, pipeline.dtype)
    if log.y.ndim == 3:
        with execution.few_kernels():
            return _filter_runs(pipeline, log, job, execution)
    # A settled gain is reused only outside transformations: its derivative may not have settled.
    settles = execution.fast and execution.eager and can_settle(pipeline)
    scan = functools.partial(_scan_log, job, settles and not bridges_gaps(filter))
    scan = one_kernel(scan, can_fuse(pipeline, execution))
    return _finish(pipeline, *scan(pipeline, log.sample()))


class _Latest(NamedTuple):
    settled: Bool[Array, ""]
    gains: Gains
    log_scale: Float[Array, ""]


_Carry = tuple[FilterState, _Latest | None]


def _scan_log(
    job: _Job, settles: bool, pipeline: Pipeline, samples: Sample
) -> tuple[Covariance, Fields]:
    """The last state of the covariance, and each row's fields.

    If the gain `settles`, the latest one is kept for as long as P does not change.
    """
    advance = functools.partial(filter_step, pipeline.plant, pipeline.filter)

    def afresh(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, _Latest]:
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        change = relative_change(before.P, after.P, diagonal(row["Q"]))
        settled = seen.all() & (change < 8 * eps(change))
        return after, _Latest(settled, gains, log_scale(gains.W, seen, row))

    def step(carry: _Carry, row: Row, sample: Sample) -> tuple[_Carry, Fields]:
        (before, mean), old = carry
        if job.complete:
            # With a mask that is a constant, the compiler drops all that deals with gaps.
            sample = eqx.tree_at(lambda x: x.seen, sample, jnp.ones_like(sample.seen))
        if old is None:
            (after, following), new = advance((before, mean), row, sample)
            latest, scale = None, log_scale(new.W, new.seen, row)
        else:
            after, latest = lax.cond(
                old.settled & sample.seen.all(),
                lambda: (end_row(before, old.gains.F, row["C"], sample.seen), old),
                lambda: afresh(before, row, sample.seen),
            )
            gains = latest.gains._replace(seen=latest.gains.seen | job.complete)
            (_, following), new = advance((before, mean), row, sample, gains=gains)
            scale = latest.log_scale
        status = record_overflow(after.status, new.row, new.white, following.x)
        fields = _mean_fields(mean, new, scale) | _covariance_fields(job, before, new)
        return ((after._replace(status=status), following), latest), fields

    start, nothing = pipeline._start_filter(), None
    if settles:
        shapes = jax.eval_shape(afresh, start[0], pipeline.row(0), samples.seen[0])[1]
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    (last, _), rows = pipeline.scan(step, (start, nothing), samples, len(samples.y))
    return last[0], rows


def _filter_runs(pipeline: Pipeline, runs: Logs, job: _Job, execution: Execution) -> FilterResult:
    width, fused = pipeline.plant.states + pipeline.plant.outputs, can_fuse(pipeline, execution)
    size = runs_at_once(64, 4 * runs.y.shape[1] * width * (1 + width))

    def with_own_gains(pipeline: Pipeline, runs: Logs) -> FilterResult:
        scan = jax.vmap(lambda own, log: _scan_log(job, False, own, log.sample()), (None, 0))
        return jax.vmap(_finish, (None, 0, 0))(pipeline, *one_kernel(scan, fused)(pipeline, runs))

    if not (job.same_gaps and can_share(pipeline, execution)):
        return map_blocks(with_own_gains, pipeline, runs, size, execution.mesh)

    def keep(before: Covariance, gains: Gains, row: Row, seen: Array) -> tuple[Array, Fields]:
        return log_scale(gains.W, seen, row), _covariance_fields(job, before, gains)

    def with_shared_gains(shared: PyTree, runs: Logs) -> FilterResult:
        (filter, (scale, common)), status = shared
        scan = functools.partial(SharedFilter.scan, keep=_mean_fields, complete=job.complete)
        rows = one_kernel(scan, fused)(filter, runs)
        # Reduced while runs are still last, since each array that is turned round costs a pass.
        density = rows.pop("log_density") + scale[:, None]
        failures = record_first(status, ~jnp.isfinite(density), Status.NOT_FINITE)
        status = jax.tree.map(lambda x: jnp.broadcast_to(x, density.shape[1:]), failures)
        each = jax.vmap(lambda rows, *rest: _as_result(rows | common, *rest), in_axes=-1)
        return each(rows, density.sum(axis=0), status)

    shared = scan_gains(pipeline, ~jnp.isnan(runs.y[0]), keep)
    return map_blocks(with_shared_gains, shared, runs, size, execution.mesh)


def log_scale(W: Float[Array, "p p"], seen: Bool[Array, " p"], row: Row) -> Float[Array, ""]:
    """The log of the Gaussian density's factor in front."""
    if has_unknown_inputs(row):
        # For the part of y at right angles to the input's, whichever channels were used up.
        seen &= (W != 0).any(axis=1)
        gram = jnp.where(seen[:, None] & seen[None, :], dot(W, W.T), jnp.eye(len(W), dtype=W.dtype))
        W = jnp.diag(1 / diagonal(whiten_definite(gram)[0]))
    return total(jnp.log(jnp.where(seen, diagonal(W) / math.sqrt(2 * math.pi), 1)))


def _mean_fields(before: Mean, new: Innovation, log_scale: Array | float = 0.0) -> Fields:
    return {
        "innovation": jnp.where(new.seen, new.raw, jnp.nan),
        "whitened": jnp.where(new.tested, new.white, jnp.nan),
        "predicted_state": before.x,
        "filtered_state": new.x,
        "log_density": log_scale - total(new.white**2) / 2,
    }


def _covariance_fields(job: _Job, before: Covariance, gains: Gains | Innovation) -> Fields:
    more = {"predicted_covariance": before.total, "filtered_covariance": gains.P, "gain": gains.K}
    return {"innovation_covariance": gains.Sigma} | (more if job.covariances else {})


def _as_result(rows: Fields, log_likelihood: Array, status: Status) -> FilterResult:
    rows = without_failed(rows, status, len(rows["innovation"]))
    log_likelihood = jnp.where(status.ok, log_likelihood, jnp.nan)
    return FilterResult(log_likelihood=log_likelihood, status=status, **rows)


def _finish(pipeline: Pipeline, covariance: Covariance, rows: Fields) -> FilterResult:
    log_likelihood = rows.pop("log_density").sum()
    return _as_result(rows, log_likelihood, pipeline._final_status(covariance))


class SharedFilter(NamedTuple):
    """A filter with the gains of every row, for any number of runs that have seen these values."""

    pipeline: Pipeline
    gains: Gains
    seen: Bool[Array, "T p"]

    def scan(
        self, runs: Logs, keep: Callable[[Mean, Innovation], Kept], complete: bool = False
    ) -> Kept:
        """`keep(the mean before, innovation)`, with rows first and runs last, to be vectorised.

        `white` is NaN in a row that leaves a state which is not finite. `complete`: with no gap.
        """
        plant, filter, (count, rows, _) = self.pipeline.plant, self.pipeline.filter, runs.y.shape
        covariance, mean = self.pipeline._start_filter()

        def advance(mean: Mean, row: Row, data: tuple[PyTree, Logs]) -> tuple[Mean, Kept]:
            (k, gains, seen), log = data
            gains = gains._replace(seen=gains.seen | complete)
            state, sample = (covariance._replace(row=k), mean), log.sample(seen=seen | complete)
            (_, following), new = filter_step(plant, filter, state, row, sample, gains=gains)
            new = dataclasses.replace(new, white=new.white + 0 * total(following.x))
            return following, keep(mean, new)

        def scan(step: Callable[..., tuple[Mean, Kept]], start: Mean, logs: Logs) -> Kept:
            shared = (jnp.arange(rows, dtype=jnp.int32), self.gains, self.seen)
            return self.pipeline.scan(recomputed(step), start, (shared, logs), rows)[1]

        if wants_few_kernels():
            return jax.vmap(functools.partial(scan, advance, mean), out_axes=-1)(runs)
        start = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, count)), mean)
        by_row = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), runs)
        return scan(jax.vmap(advance, (-1, None, (None, -1)), -1), start, by_row)


def scan_gains(
    pipeline: Pipeline, seen: Bool[Array, "T p"], keep: _Keep[Kept], fused: bool = False
) -> tuple[tuple[SharedFilter, Kept], Status]:
    """The covariance half alone: the filter that runs then share, what is kept, and the status."""

    def step(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, tuple[Gains, Kept]]:
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        # The means need none of the rest, which would fill memory.
        unused = dict.fromkeys({*Gains._fields} - {"K", "W", "root", "seen", "coupling", "shown"})
        return after, (gains._replace(**unused), keep(before, gains, row, seen))

    def scan(seen: Array) -> tuple[tuple[Gains, Kept], Status]:
        last, kept = pipeline.scan(recomputed(step), pipeline._start_filter()[0], seen, len(seen))
        return kept, pipeline._final_status(last)

    (gains, kept), status = one_kernel(scan, fused)(seen)
    return (SharedFilter(pipeline, gains, seen), kept), status


def matrices_along(pipeline: Pipeline, log: Logs) -> Row:
    """Each row's A, B, C, D, Q and R, and the fault's Psi and Phi, rows first."""
    matrices, status = launch(_scan_matrices, pipeline, log)
    raise_on_failure(status, lambda: pipeline, log)
    return matrices


@eqx.filter_jit
def _scan_matrices(pipeline: Pipeline, log: Logs) -> tuple[Row, Status]:
    # A mask of held inputs is what asks a nonlinear plant for B and D.
    held = None if log.u is None else jnp.zeros(log.u.shape, bool)
    state, every = pipeline.run(log.sample(held=held), lambda _, new, __: new.matrices)
    return {x: M for x, M in every.items() if x in (*"ABCDQR", "Psi", "Phi")}, state.status


def model_from(model: AbstractModel, matrices: Row) -> Model:
    """The model of small departures from the path. A linear one is its own."""
    if isinstance(model, Model):
        return model
    own: dict[str, Any] = {name: M for name, M in matrices.items() if len(name) == 1}
    own |= {x: getattr(model, x, None) for x in ("output_names", "input_names")}
    return Model(P0=model.P0, disturbances=getattr(model, "disturbances", 0), **own)
