"""Run a filter over a log: for its estimates, or for the linear model that it sees there."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.checks import check_kind
from .._core.linalg import cast
from .._core.precision import warn_of_prior
from .._core.status import Status
from .._core.switch import Execution, launch
from .._core.types import Numbers, Row
from .._plant.log_checks import as_log, have_same_gaps, is_complete
from .._plant.model import AbstractModel, Model, check_model
from .._plant.sample import Logs
from .failure import raise_on_failure
from .filtering import FilterResult, filter_log, filter_runs
from .filters import AbstractFilter
from .pipeline import Pipeline, PipelineState
from .step import Innovation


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
    log = as_log(model, y, u, dt)
    result = launch(_run, model, filter, log, covariances, is_complete(log.y))
    raise_on_failure(result.status, lambda: Pipeline(model, filter), log)
    return result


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
    runs = as_log(model, ys, us, dt, ("runs", "T"), "s")
    complete = is_complete(runs.y)
    gaps = (complete or bool(have_same_gaps(runs.y)), complete)
    result = launch(_run_many, model, filter, runs, covariances, *gaps, spread=True)
    raise_on_failure(result.status, lambda: Pipeline(model, filter), runs)
    return result


def check_parts(model: AbstractModel, filter: AbstractFilter) -> None:
    check_model(model)
    check_kind("filter", filter, AbstractFilter, "Kalman() or HInfinity(alpha)")
    warn_of_prior(model)


@eqx.filter_jit
def _run(
    model: AbstractModel,
    filter: AbstractFilter,
    log: Logs,
    covariances: bool,
    complete: bool,
    execution: Execution,
) -> FilterResult:
    pipeline = Pipeline(model, filter, dtype=log.y.dtype)
    return filter_log(
        pipeline, cast(log, pipeline.dtype).sample(), covariances, complete, execution
    )


@eqx.filter_jit
def _run_many(
    model: AbstractModel,
    filter: AbstractFilter,
    runs: Logs,
    covariances: bool,
    same_gaps: bool,
    complete: bool,
    execution: Execution,
) -> FilterResult:
    pipeline = Pipeline(model, filter, dtype=runs.y.dtype)
    runs = cast(runs, pipeline.dtype)
    with execution.few_kernels():
        return filter_runs(pipeline, runs, covariances, same_gaps, complete, execution)


def matrices_along(pipeline: Pipeline, log: Logs) -> Row:
    """Each row's A, B, C, D, Q and R, and the fault's Psi and Phi, rows first."""
    matrices, status = launch(scan_matrices, pipeline, log)
    raise_on_failure(status, lambda: pipeline, log)
    return matrices


@eqx.filter_jit
def scan_matrices(pipeline: Pipeline, log: Logs) -> tuple[Row, Status]:
    def keep(_: PipelineState, innovation: Innovation, __: PyTree) -> dict[str, Array]:
        wanted = (*"ABCDQR", "Psi", "Phi")
        return {name: M for name, M in innovation.matrices.items() if name in wanted}

    # A mask of held inputs is what asks a nonlinear plant for B and D.
    held = None if log.u is None else jnp.zeros(log.u.shape, bool)
    state, matrices = pipeline.run(log.sample(held=held), keep)
    return matrices, state.status


def model_from(model: AbstractModel, matrices: Row) -> Model:
    """The model of small departures from the path. A linear one is its own."""
    if isinstance(model, Model):
        return model
    own: dict[str, Any] = {name: M for name, M in matrices.items() if len(name) == 1}
    own |= {x: getattr(model, x, None) for x in ("output_names", "input_names")}
    return Model(P0=model.P0, disturbances=getattr(model, "disturbances", 0), **own)
