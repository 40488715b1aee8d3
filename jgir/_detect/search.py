"""Logs through the filter and the GIR, as the results that users get.

The way to search one log or many is chosen here, also when the many come from the user's `vmap`.
"""

import contextlib
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PyTree

from .._core.checks import check_shape
from .._core.devices import Execution, map_blocks, runs_at_once, with_automatic_axes
from .._core.entrywise import UnknownOperation
from .._core.hooks import one_kernel
from .._core.results import Result, Status, without_failed
from .._filter.pipeline import Innovation, Pipeline, PipelineState, can_fuse
from .._plant.log_checks import have_one_pattern
from .._plant.sample import Logs
from .gir import (
    GIR,
    Detection,
    Response,
    Window,
    as_detection,
    at_age,
    gir_of,
    response_in,
    sizes,
)
from .kernel import is_crowded, search_apart, search_by_age
from .tables import (
    MOST_ENTRIES,
    can_tabulate,
    dimensions,
    finish_run,
    search_with_tables,
    share,
    winner_fields,
)

FEW_CANDIDATES = 1024
"""Past this, XLA hands reductions over the candidates to a library, which `one_kernel` cannot."""
_MOST_PRODUCTS = 128
"""`entrywise` writes out every multiplication, and compiling more of them takes too long."""
_Arguments = tuple[Pipeline, Logs]


def search_log(
    pipeline: Pipeline, log: Logs, theta: bool = True, seen: Array | None = None
) -> Detection:
    keep = functools.partial(best_candidate, theta=theta)
    state, found = pipeline.run(log.sample(seen=seen), keep)
    return as_detection(found, state.status)


def best_candidate(
    state: PipelineState, innovation: Innovation, statistic: Array, theta: bool = True
) -> dict[str, Array]:
    """The fields of a `Detection` for the row that has just been taken."""
    if not isinstance(state.test, Window):
        # Any other test has no onset, and a statistic below 0 counts as 0.
        check_shape("the test's statistic", h := jnp.asarray(statistic), (), ", one number a row")
        return {"statistic": jnp.maximum(h.astype(innovation.x.dtype), 0), "onset": jnp.int32(-1)}
    candidates, age = state.test
    found = {"statistic": statistic, "onset": jnp.where(age >= 0, innovation.row - age, -1)}
    return found | sizes(jax.tree.map(lambda x: at_age(x, age), candidates)) if theta else found


def can_fuse_search(pipeline: Pipeline, execution: Execution) -> bool:
    gir = gir_of(pipeline)
    return can_fuse(pipeline, execution) and gir.score is None and len(gir._shape) <= FEW_CANDIDATES


def search_one(pipeline: Pipeline, log: Logs, execution: Execution) -> Detection:
    if execution.fast and pipeline.linear and not execution.eager:
        return _search_or_batch((pipeline, log), execution=execution)
    return one_kernel(search_log, can_fuse_search(pipeline, execution))(pipeline, log)


@eqx.filter_custom_jvp
def _search_or_batch(arguments: _Arguments, *, execution: Execution) -> Detection:
    """`search_log`, which under a `vmap` over logs alone becomes `search_runs`."""
    arrays, static = eqx.partition(arguments[0], eqx.is_array)

    def plain(arrays: Pipeline, log: Logs) -> Detection:
        return search_log(eqx.combine(arrays, static), log)

    def batched(
        count: int, mapped: list[PyTree], arrays: Pipeline, log: Logs
    ) -> tuple[Detection, PyTree]:
        if any(jax.tree.leaves(mapped[0])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(mapped))
            found = jax.vmap(plain, axes)(arrays, log)
        else:
            runs = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape[-2:])), log)
            search = functools.partial(search_runs, theta=True, same_gaps=None, execution=execution)
            found = with_automatic_axes(search, (eqx.combine(arrays, static), runs))
        return found, jax.tree.map(lambda _: True, found)

    search = custom_vmap(plain)
    search.def_vmap(batched)
    return search(arrays, *arguments[1:])


@_search_or_batch.def_jvp
def _search_jvp(
    primals: tuple[_Arguments], tangents: tuple[_Arguments], *, execution: Execution
) -> tuple[Detection, Detection]:
    """A function with a rule for `vmap` has no reverse mode, so derivatives take the plain path."""
    return eqx.filter_jvp(lambda arguments: search_log(*arguments), primals, tangents)


def search_runs(
    pipeline: Pipeline, runs: Logs, theta: bool, same_gaps: bool | None, execution: Execution
) -> Detection:
    """Search every run. `same_gaps` says whether all miss the same values, or None if not known."""
    (count, rows, _), missing = runs.y.shape, jnp.isnan(runs.y)
    same_gaps = same_gaps if pipeline.linear else False
    if type(pipeline.test) is not GIR:
        return _search_plainly(pipeline, runs, False, bool(same_gaps), execution)

    def search(same_gaps: bool) -> Detection:
        if same_gaps and count > 1 and can_tabulate(pipeline, rows, execution):
            shared = share(pipeline, ~missing[0], execution)
            return search_with_tables(shared, runs, theta, execution)
        if block := _block_apart(pipeline, count, rows, theta, execution):
            with contextlib.suppress(UnknownOperation), execution.few_kernels(own_gains=True):
                apart = functools.partial(_search_apart, theta=theta, execution=execution)
                apart = eqx.filter_checkpoint(apart) if execution.differentiated else apart
                return map_blocks(apart, pipeline, runs, block, execution.mesh)
        return _search_plainly(pipeline, runs, theta, same_gaps, execution)

    if same_gaps is not None or not execution.fast:
        return search(bool(same_gaps) and execution.fast)
    return lax.cond(have_one_pattern(jnp, runs.y), lambda: search(True), lambda: search(False))


def _search_plainly(
    pipeline: Pipeline, runs: Logs, theta: bool, same_gaps: bool, execution: Execution
) -> Detection:
    """The single run's scan under `vmap`, which shares the gains by itself with `same_gaps`."""

    def block(pipeline: Pipeline, runs: Logs) -> Detection:
        each = jax.vmap(search_log, (None, 0, None, None if same_gaps else 0))
        return each(pipeline, runs, theta, ~jnp.isnan(runs.y[0] if same_gaps else runs.y))

    n, _, m, ages = dimensions(pipeline) if type(pipeline.test) is GIR else (0, 0, 1, 64)
    width, rows = ages * m * (1 if same_gaps else m + n), runs.y.shape[1]
    # A gradient keeps the window of every row.
    kept = rows if execution.differentiated else 4
    most = runs_at_once(2**15 // width, 2 * width * kept + rows * 8 * m * (m + 2))
    mesh = execution.mesh if len(runs[0]) > 1 else None
    with execution.few_kernels():
        return map_blocks(eqx.filter_checkpoint(block), pipeline, runs, most, mesh)


def _block_apart(
    pipeline: Pipeline, count: int, rows: int, theta: bool, execution: Execution
) -> int:
    """How many runs to search apart at once, or 0 if that does not suit."""
    n, p, m, ages = dimensions(pipeline)
    responses, candidate = (n + p) * (n + m + 1), m * (n + m + 2)
    if (n + p) * (n + m) * m > _MOST_PRODUCTS or gir_of(pipeline).score is not None:
        return 0
    if not execution.cpu:
        # A gradient keeps the candidates of every age.
        kept = 3 + 2 * ages * execution.differentiated
        return execution.fast * runs_at_once(0, rows * (responses + kept * candidate))
    block = min(count, 32, MOST_ENTRIES // (rows * responses))
    suits = execution.kernels and not theta and not is_crowded(pipeline.dtype, ages)
    return block if suits and block >= 8 else 0


def _search_apart(pipeline: Pipeline, runs: Logs, theta: bool, execution: Execution) -> Detection:
    """Filter each run with gains of its own, and then search all of them together."""

    def filter_each(pipeline: Pipeline, runs: Logs) -> tuple[Status, tuple[Response, Array]]:
        run = functools.partial(pipeline.run, keep=lambda _, new, __: (response_in(new), new.white))
        state, rows = jax.vmap(lambda log: run(log.sample()))(runs)
        return state.status, rows

    gir, filtering = gir_of(pipeline), eqx.tree_at(lambda x: x.test, pipeline, None)
    status, rows = one_kernel(filter_each, can_fuse(pipeline, execution))(filtering, runs)
    responses, white = jax.tree.map(lambda x: jnp.moveaxis(x, (1, 0), (-2, -1)), rows)
    if execution.cpu:
        search = one_kernel(functools.partial(search_apart, min_age=gir.min_age), True)
        found = winner_fields(*search(responses, white, gir._shape))
    else:
        winners, best = search_by_age(responses, white, gir._shape, gir.min_age)
        found = winner_fields(*winners) | (jax.vmap(jax.vmap(sizes, -1), -1)(best) if theta else {})
    return jax.vmap(finish_run, (0, None, 0))(found, True, status)


class Surface(Result):
    """h for every row and candidate: `statistic[k, age]` is for the onset `k - age`.

    Where there is no candidate, the statistic is NaN and the onset is -1.
    """

    statistic: Float[Array, "T ages"]
    onset: Int[Array, "T ages"]
    status: Status


def surface(pipeline: Pipeline, log: Logs) -> Surface:
    each = jax.vmap(gir_of(pipeline)._score, -1)
    state, h = pipeline.run(log.sample(), lambda state, *_: each(state.test.candidates))
    row, age = jnp.indices(h.shape)
    exists = (age >= gir_of(pipeline).min_age) & (age <= row)
    found = {"statistic": jnp.where(exists, h, jnp.nan), "onset": jnp.where(exists, row - age, -1)}
    return Surface(status=state.status, **without_failed(found, state.status, len(h)))
