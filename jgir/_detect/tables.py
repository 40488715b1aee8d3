"""The search for runs that miss the same values.

Gains, signatures and the factors of E do not depend on the data, so such runs share them as
tables. Only d is per run, and `kernel` searches it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.devices import Execution, map_blocks, runs_at_once
from .._core.hooks import one_kernel, recomputed
from .._core.linalg import SMALL, cast, dot, total, whiten
from .._core.results import Status, record_first
from .._core.types import Kept, Row
from .._filter.covariance import Covariance
from .._filter.pipeline import Pipeline, can_fuse, can_share
from .._filter.riccati import Gains
from .._filter.run import SharedFilter, scan_gains
from .._plant.sample import Logs
from .gir import (
    Detection,
    Response,
    Signature,
    advance_signature,
    as_detection,
    gir_of,
    new_candidate,
    older,
    rank_scale,
    response,
    size,
    tie_weight,
)
from .kernel import STRIP, Winners, as_strips, is_crowded, search_shared

MOST_ENTRIES = 2**25


class Tables(NamedTuple):
    """What the runs share, for each age and onset. U includes the weight that breaks ties."""

    G: Float[Array, "ages p m T"]
    U: Float[Array, "ages m m T"]
    E: Float[Array, "ages m m T"]
    scale: Float[Array, "ages m T"]


def dimensions(pipeline: Pipeline) -> tuple[int, int, int, int]:
    """n, p, m and the number of ages."""
    n, m = pipeline.matrices["Psi"].shape[-2:]
    return n, pipeline.plant.outputs, m, len(gir_of(pipeline)._shape)


def _tile_rows(ages: int, rows: int) -> int:
    """A long log is searched in overlapping tiles, so that tables stay small and time linear."""
    return min(rows, max(1024, 4 * ages))


def can_tabulate(pipeline: Pipeline, rows: int, execution: Execution) -> bool:
    n, p, m, ages = dimensions(pipeline)
    entries = max(ages * _tile_rows(ages, rows) * m * (p + 2 * m), rows * (n + p) ** 2)
    fits = max(m, p) <= SMALL and entries <= MOST_ENTRIES
    return fits and can_share(pipeline, execution) and gir_of(pipeline).score is None


def shared_gains(
    pipeline: Pipeline, seen: Bool[Array, "T p"], fused: bool = False
) -> tuple[tuple[SharedFilter, Response], Status]:
    def keep(_: Covariance, gains: Gains, row: Row, seen: Array) -> Response:
        return response(gains, row["Psi"], row["Phi"], seen)

    return scan_gains(pipeline, seen, keep, fused)


def build_tables(shape: Float[Array, " ages"], responses: Response) -> Tables:
    """Follow every onset's signature as it ages. `responses` has rows first."""
    rows, n, m = responses.drive.shape
    ahead = jax.tree.map(lambda x: _pad(jnp.moveaxis(x, 0, -1), len(shape), -1), responses)
    ages = jnp.arange(len(shape))
    weight = jnp.sqrt(tie_weight(ages, shape.dtype))

    def step(signatures: Signature, at: tuple[Array, Array, Array]) -> tuple[Signature, Tables]:
        age, f, weight = at

        def advance(signature: Signature, row: Response) -> tuple[Signature, Tables]:
            signature, G = advance_signature(signature, row, f)
            E, scale = signature.E, rank_scale(signature.E, signature.uncancelled)
            return signature, Tables(G, weight * whiten(E, scale)[0], E, scale)

        now = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, age, rows, -1), ahead)
        return jax.vmap(advance, in_axes=-1, out_axes=-1)(signatures, now)

    start = new_candidate(n, m, shape.dtype, rows).signature
    return lax.scan(recomputed(step), start, (ages, shape, weight))[1]


def _whiten_runs(filter: SharedFilter, runs: Logs) -> Float[Array, "p T runs"]:
    return jnp.moveaxis(filter.scan(runs, lambda _, innovation: innovation.white), 1, 0)


def _pad(array: Array, after: int, axis: int) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, after)
    return jnp.pad(array, widths)


def _evidence(
    G: Array, white: Float[Array, "p T"], onset: Int[Array, " K"], age: Int[Array, " K"]
) -> Float[Array, "K m"]:
    """`d = sum G' innovation` for a few candidates of one run, differentiably."""
    ages = len(G)
    by_onset, ahead = jnp.moveaxis(G, -1, 0), _pad(white.T, ages, 0)

    def one(onset: Array, age: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(ahead, onset, ages)
        rows = jnp.where(jnp.arange(ages, dtype=age.dtype)[:, None] <= age, rows, 0)
        return (by_onset[onset] * rows[:, :, None]).sum(axis=(0, 1))

    return jax.vmap(one)(onset, age)


def _evidence_by_row(
    G: Array, white: Float[Array, "p T runs"], age: Int[Array, "T runs"]
) -> Float[Array, "m T runs"]:
    """The same for one candidate at every row of every run, with a pass for each age."""

    def step(carry: Any, G: Array) -> tuple[Any, None]:
        d, chosen, left = carry
        d = [older(x, 0) + total(G[:, j, :, None] * white) for j, x in enumerate(d)]
        chosen = [jnp.where(left == 0, new, old) for new, old in zip(d, chosen, strict=True)]
        return (d, chosen, left - 1), None

    ages, zeros = jnp.arange(len(G), dtype=age.dtype), [jnp.zeros_like(white[0])] * G.shape[2]
    # Tables are by onset, and d by row. An onset before row 0 gets noise, and is never chosen.
    by_row = jax.vmap(functools.partial(jnp.roll, axis=-1))(G, ages)
    return jnp.stack(lax.scan(recomputed(step), (zeros, zeros, age), by_row)[0][1])


_OfCandidates = Callable[[Tables, Float[Array, "K m"], Int[Array, " K"], Int[Array, " K"]], Kept]
"""A function of the tables, and of d, the row and the age of some candidates of one run."""


def weighted_ratio(tables: Tables, d: Array, row: Array, age: Array) -> Float[Array, " K"]:
    """h times its tie weight, or 0 for age -1."""
    known = jnp.maximum(age, 0)
    z = jax.vmap(dot)(tables.U[known, :, :, row - known], d)
    return jnp.where(age >= 0, (z**2).sum(axis=1), 0)


def chosen_sizes(tables: Tables, d: Array, row: Array, age: Array) -> dict[str, Array]:
    known = jnp.maximum(age, 0)
    E = jnp.where((age >= 0)[:, None, None], tables.E[known, :, :, row - known], 0)
    return jax.vmap(size)(E, tables.scale[known, :, row - known], d)


def _every_row(function: _OfCandidates[Kept], tables: Tables, white: Array, age: Array) -> Kept:
    """`function` for each row's winner. The result has runs first."""
    rows, d = jnp.arange(len(age), dtype=age.dtype), _evidence_by_row(tables.G, white, age)
    return jax.vmap(function, (None, 0, None, 1))(tables, d.T, rows, age)


_Ready = tuple[Tables, Array]
"""The tables, and their `as_strips`."""


def _with_strips(shape: Array, responses: Response, execution: Execution) -> _Ready:
    tables = build_tables(shape, responses)
    # Unless the loop is one kernel, each operation is a call, and they had better be few.
    strip = STRIP if execution.kernels else len(responses.F)
    return tables, lax.stop_gradient(as_strips(tables.G, tables.U, strip))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _winners(ready: _Ready, white: Array, min_age: int, fused: bool) -> Winners:
    tables, strips = ready
    search = functools.partial(search_shared, m=tables.U.shape[1], min_age=min_age)
    h, age = one_kernel(search, fused)(strips, white)
    if is_crowded(white.dtype, len(tables.G)):
        h = _every_row(weighted_ratio, tables, white, age).T
    return h, age


@_winners.defjvp
def _winners_jvp(
    min_age: int, _: bool, primals: tuple[_Ready, Array], tangents: tuple[_Ready, Array]
) -> tuple[Winners, Winners]:
    """The derivative of a maximum is that of its winner."""
    age = _winners(*lax.stop_gradient(primals), min_age, False)[1]
    h, dh = jax.jvp(
        lambda ready, white: _every_row(weighted_ratio, ready[0], white, age).T, primals, tangents
    )
    return (h, age), (dh, jnp.zeros(age.shape, jax.dtypes.float0))


def winner_fields(h: Array, age: Array, first: Array | int = 0) -> dict[str, Array]:
    """The statistic and the onset, runs first, from a kernel's result for rows from `first` on."""
    h, known = h.T, jnp.maximum(age.T, 0)
    onset = jnp.arange(len(age), dtype=age.dtype)[None, :] - known + first
    return {"statistic": h / tie_weight(known, h.dtype), "onset": jnp.where(age.T >= 0, onset, -1)}


def finish_run(found: dict[str, Array], finite: Array | bool, status: Status) -> Detection:
    bad = ~(jnp.isfinite(found["statistic"]) & finite)
    return as_detection(found, record_first(status, bad, Status.NOT_FINITE))


class Shared(NamedTuple):
    """All that does not depend on the data. A log that needs tiles has no tables `ready`."""

    filter: SharedFilter
    responses: Response
    ready: _Ready | None
    status: Status


def share(pipeline: Pipeline, seen: Bool[Array, "T p"], execution: Execution) -> Shared:
    shape, rows = gir_of(pipeline)._shape, len(seen)
    with execution.few_kernels():
        (filter, responses), status = shared_gains(pipeline, seen, can_fuse(pipeline, execution))
    whole = _tile_rows(len(shape), rows) == rows
    ready = _with_strips(shape, responses, execution) if whole else None
    return Shared(filter, responses, ready, status)


def search_with_tables(shared: Shared, runs: Logs, theta: bool, execution: Execution) -> Detection:
    filter, responses, ready, status = shared
    (count, rows, _), pipeline = runs.y.shape, filter.pipeline
    runs = cast(runs, pipeline.dtype)
    (n, p, m, ages), gir = dimensions(pipeline), gir_of(pipeline)
    fused, mesh, tile = can_fuse(pipeline, execution), execution.mesh, _tile_rows(ages, rows)
    # Enough runs for LLVM to vectorise over them on a CPU, or to keep a GPU busy.
    block = runs_at_once(64, tile * (m * (m + 8) + 8) + rows * (n + 2 * p))

    def whitened(filter: SharedFilter, runs: Logs) -> Array:
        with execution.few_kernels():
            return one_kernel(_whiten_runs, fused)(filter, runs)

    def search_tile(ready: _Ready, white: Array, first: Array | int) -> dict[str, Array]:
        h, age = _winners(ready, white, gir.min_age, execution.kernels)
        found = winner_fields(h, age, first)
        return found | _every_row(chosen_sizes, ready[0], white, age) if theta else found

    def whole(shared: tuple[SharedFilter, _Ready, Status], runs: Logs) -> Detection:
        filter, ready, status = shared
        white = whitened(filter, runs)
        found = search_tile(ready, white, 0)
        return jax.vmap(finish_run, (0, 1, None))(found, jnp.isfinite(total(white)), status)

    if ready is not None:
        return map_blocks(whole, (filter, ready, status), runs, block, mesh)

    def runs_first(filter: SharedFilter, runs: Logs) -> Array:
        return jnp.moveaxis(whitened(filter, runs), -1, 0)

    white = map_blocks(runs_first, filter, runs, block, mesh)

    # Each tile repeats a window of rows, and its answers for those are dropped.
    overlap = ages - 1
    stride = tile - overlap
    tiles = -(-(rows - overlap) // stride)
    extra = tiles * stride + overlap - rows
    padded, responses = _pad(white, extra, -1), jax.tree.map(lambda x: _pad(x, extra, 0), responses)

    def part(shared: tuple[_Ready, Array], white: Array) -> dict[str, Array]:
        return search_tile(shared[0], jnp.moveaxis(white, 0, -1), shared[1])

    def one_tile(first: Array) -> dict[str, Array]:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tile), responses)
        shared = (_with_strips(gir._shape, own, execution), first)
        return map_blocks(
            part, shared, lax.dynamic_slice_in_dim(padded, first, tile, 2), block, mesh
        )

    def join(array: Array) -> Array:
        rest = jnp.moveaxis(array[:, :, overlap:], 0, 1).reshape(count, -1, *array.shape[3:])
        return jnp.concatenate([array[0, :, :overlap], rest], axis=1)[:, :rows]

    found = jax.tree.map(join, lax.map(one_tile, stride * jnp.arange(tiles, dtype=jnp.int32)))
    return jax.vmap(finish_run, (0, 0, None))(found, jnp.isfinite(white).all(axis=1), status)


def can_revisit(pipeline: Pipeline, rows: int, execution: Execution) -> bool:
    """The search cuts a long log into tiles, but `revisit` holds tables for all of it."""
    _, p, m, ages = dimensions(pipeline)
    fits = math.prod((ages, rows, m, p + 2 * m)) <= MOST_ENTRIES // 2
    return fits and can_tabulate(pipeline, rows, execution)


def revisit(
    function: _OfCandidates[Kept],
    pipeline: Pipeline,
    runs: tuple[Array, Array | None],
    row: Int[Array, "runs K"],
    age: Int[Array, "runs K"],
    execution: Execution,
) -> Kept:
    """`weighted_ratio` or `chosen_sizes` for a few candidates of each run, with no search."""
    (filter, responses), _ = shared_gains(pipeline, ~jnp.isnan(runs[0][0]))

    def block(shared: tuple[SharedFilter, Tables], runs: tuple[Logs, Array, Array]) -> Kept:
        (filter, tables), (logs, row, age) = shared, runs
        white, known = _whiten_runs(filter, logs), jnp.maximum(age, 0)
        d = jax.vmap(_evidence, (None, -1, 0, 0))(tables.G, white, row - known, known)
        return jax.vmap(function, (None, 0, 0, 0))(tables, d, row, age)

    shared = (filter, build_tables(gir_of(pipeline)._shape, responses))
    n, p, m, ages = dimensions(pipeline)
    size = runs_at_once(256, 4 * (runs[0].shape[1] * (n + p) + row.shape[1] * ages * p * m))
    return map_blocks(block, shared, (Logs(runs[0], runs[1]), row, age), size, execution.mesh)
