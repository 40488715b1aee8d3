"""Run a filter over a log."""

import equinox as eqx

from .._core.checks import check_kind
from .._core.linalg import cast
from .._core.precision import warn_of_prior
from .._core.switch import Execution, launch
from .._core.types import Numbers
from .._plant.log_checks import as_log, have_same_gaps, is_complete
from .._plant.model import AbstractModel, check_model
from .._plant.sample import Logs
from .failure import raise_on_failure
from .filtering import FilterResult, filter_log, filter_runs
from .filters import AbstractFilter
from .pipeline import Pipeline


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
    return filter_runs(
        pipeline, cast(runs, pipeline.dtype), covariances, same_gaps, complete, execution
    )
