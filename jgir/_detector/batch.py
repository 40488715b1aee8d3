"""Many runs at once.

Gains, signatures and the factors of E do not depend on the data, so runs with one pattern of
missing values share them as tables. Only d is per run, and `kernel` searches it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from .._filter.recursion import Gains
from .._filter.schedule import Schedule, scan_means
from .._filter.status import Status, record_first
from .._linalg import SMALL, dot, total
from .._runtime import map_blocks, on_cpu, one_kernel
from .gir import Response, advance_signature, factor, new_signature, response, tie_weight
from .kernel import STRIP, as_strips, scan_ages
from .search import Detection, Search, as_detection, scan_log, size_fields

_MOST_TABLE_ENTRIES = 2**25


class Tables(NamedTuple):
    """What the runs share, for each age and onset. U includes the weight that breaks ties."""

    G: Float[Array, "ages p m T"]
    U: Float[Array, "ages m m T"]
    E: Float[Array, "ages m m T"]
    gross: Float[Array, "ages m T"]


def _tile_rows(search: Search, rows: int) -> int:
    """A long log is searched in overlapping tiles, so that tables stay small and time linear."""
    return min(rows, max(1024, 4 * search.ages))


def _block_runs(search: Search, rows: int) -> int:
    """Enough runs for LLVM to vectorise over them on a CPU, or to keep a GPU busy."""
    if on_cpu():
        return 64
    model = search.schedule.model
    entries = _tile_rows(search, rows) * (search.m + model.outputs + 1)
    return max(32, 2**25 // max(entries, rows * model.outputs))


def tables_fit(search: Search, rows: int) -> bool:
    model, m = search.schedule.model, search.m
    tables = search.ages * _tile_rows(search, rows) * m * (model.outputs + 2 * m)
    gains = rows * (model.states + model.outputs) ** 2
    return max(m, model.outputs) <= SMALL and max(tables, gains) <= _MOST_TABLE_ENTRIES


def shared_gains(
    search: Search, seen: Bool[Array, "T p"], eager: bool = False
) -> tuple[tuple[Gains, Response], Status]:
    def run(schedule: Schedule, seen: Array) -> Any:
        return schedule.gains(seen, lambda gains, row: (gains, response(gains, row)))

    return one_kernel(run, eager and search.schedule.elementwise)(search.schedule, seen)


def build_tables(search: Search, responses: Response) -> Tables:
    """Follow every onset's signature as it ages. `responses` has rows first."""
    rows, n, m = responses.drive.shape
    ahead = jax.tree.map(lambda x: _pad(jnp.moveaxis(x, 0, -1), 0, search.ages, -1), responses)
    ages = jnp.arange(search.ages)
    weight = jnp.sqrt(tie_weight(ages, search.shape.dtype))

    def step(signatures: Any, at: tuple[Array, Array, Array]) -> tuple[Any, Tables]:
        age, f, weight = at

        def advance(signature: Any, row: Response) -> tuple[Any, Tables]:
            signature, G = advance_signature(signature, row, f)
            U = weight * factor(signature.E, signature.gross)[0]
            return signature, Tables(G, U, signature.E, signature.gross)

        now = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, age, rows, -1), ahead)
        return jax.vmap(advance, in_axes=-1, out_axes=-1)(signatures, now)

    start = new_signature(n, m, search.shape.dtype, rows)
    return lax.scan(step, start, (ages, search.shape, weight))[1]


def whiten_runs(
    schedule: Schedule, gains: Gains, seen: Array, ys: Array, us: Array | None
) -> Float[Array, "p T runs"]:
    """The mean half of the filter for a block of runs. NaN marks a row that is not finite."""
    white = scan_means(lambda _, innovation, __: innovation.white, schedule, (gains, seen), ys, us)
    return jnp.moveaxis(white, 1, 0)


def _pad(array: Array, before: int, after: int, axis: int) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (before, after)
    return jnp.pad(array, widths)


def evidence(
    G: Array, white: Float[Array, "p T"], onset: Int[Array, " K"], age: Int[Array, " K"]
) -> Float[Array, "K m"]:
    """`d = sum G' innovation` for chosen candidates of one run, differentiably."""
    ages = len(G)
    by_onset, ahead = jnp.moveaxis(G, -1, 0), _pad(white.T, 0, ages, 0)

    def one(onset: Array, age: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(ahead, onset, ages)
        rows = jnp.where(jnp.arange(ages)[:, None] <= age, rows, 0)
        return (by_onset[onset] * rows[:, :, None]).sum(axis=(0, 1))

    return jax.vmap(one)(onset, age)


def weighted_ratio(tables: Tables, white: Array, row: Array, age: Array) -> Float[Array, " K"]:
    """h times its tie weight, for one run's candidates given by row and age; 0 for age -1."""
    known = jnp.maximum(age, 0)
    d = evidence(tables.G, white, row - known, known)
    z = jax.vmap(dot)(tables.U[known, :, :, row - known], d)
    return jnp.where(age >= 0, (z**2).sum(axis=1), 0)


def _rescore(tables: Tables, white: Array, age: Array) -> Float[Array, "T runs"]:
    rows = jnp.arange(len(age))
    each = jax.checkpoint(lambda run: weighted_ratio(tables, run[0], rows, run[1]))  # pyright: ignore[reportPrivateImportUsage]
    return lax.map(each, (jnp.moveaxis(white, -1, 0), age.T)).T


class _Ready(NamedTuple):
    tables: Tables
    strips: Array


def _get_ready(search: Search, responses: Response, eager: bool) -> _Ready:
    tables = build_tables(search, responses)
    # Unless the loop is one kernel, each operation is a call, and they had better be few.
    strip = STRIP if eager and on_cpu() else len(responses.F)
    return _Ready(tables, lax.stop_gradient(as_strips(tables.G, tables.U, strip)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _winners(ready: _Ready, white: Array, min_age: int, fused: bool) -> tuple[Array, Array]:
    tables, strips = ready
    scan = functools.partial(scan_ages, m=tables.U.shape[1], min_age=min_age)
    h, age = one_kernel(scan, fused)(strips, white)
    # In float32 a long window would take too many of h's bits.
    crowded = white.dtype == jnp.float32 and len(tables.G) > 256
    return (_rescore(tables, white, age) if crowded else h), age


@_winners.defjvp
def _winners_jvp(min_age: int, _: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The derivative of a maximum is that of its winner."""
    age = _winners(*lax.stop_gradient(primals), min_age, False)[1]
    h, dh = jax.jvp(lambda ready, white: _rescore(ready.tables, white, age), primals, tangents)
    return (h, age), (dh, jnp.zeros(age.shape, jax.dtypes.float0))


def _search_tile(
    search: Search,
    ready: _Ready,
    white: Array,
    first: Array | int,
    theta: bool,
    eager: bool,
) -> dict[str, Array]:
    """The fields of a `Detection`, runs first, for a tile that starts at row `first`."""
    tables = ready.tables
    h, age = (x.T for x in _winners(ready, white, search.min_age, eager))
    known, exists = jnp.maximum(age, 0), age >= 0
    onset = jnp.arange(age.shape[1], dtype=age.dtype)[None, :] - known
    statistic = h / tie_weight(known, h.dtype)
    found = {"statistic": statistic, "onset": jnp.where(exists, onset + first, -1)}

    def sizes(run: Any) -> dict[str, Array]:
        white, onset, age, exists = run
        d = evidence(tables.G, white, onset, age)
        E = jnp.where(exists[:, None, None], tables.E[age, :, :, onset], 0)
        return jax.vmap(size_fields)(E, tables.gross[age, :, onset], d)

    if theta:
        found |= lax.map(sizes, (jnp.moveaxis(white, -1, 0), onset, known, exists))
    return found


def _finish_run(found: dict[str, Array], finite: Bool[Array, " T"], status: Status) -> Detection:
    bad = ~(finite & jnp.isfinite(found["statistic"]))
    return as_detection(found, record_first(status, bad, Status.NOT_FINITE))


def _with_tables(
    search: Search, ys: Array, us: Array | None, theta: bool, mesh: Mesh | None, eager: bool
) -> Detection:
    rows, seen = ys.shape[1], ~jnp.isnan(ys[0])
    (gains, responses), status = shared_gains(search, seen, eager)
    tile, block = _tile_rows(search, rows), _block_runs(search, rows)

    def whiten_block(shared: Any, runs: Any) -> Array:
        fused = eager and search.schedule.elementwise
        return one_kernel(whiten_runs, fused)(*shared, *runs)

    if tile == rows:

        def whole(shared: Any, runs: Any) -> Detection:
            search, gains, seen, ready, status = shared
            white = whiten_block((search.schedule, gains, seen), runs)
            found = _search_tile(search, ready, white, 0, theta, eager)
            return jax.vmap(_finish_run, (0, 1, None))(found, jnp.isfinite(total(white)), status)

        shared = (search, gains, seen, _get_ready(search, responses, eager), status)
        return map_blocks(whole, shared, (ys, us), block, mesh)

    def runs_first(shared: Any, runs: Any) -> Array:
        return jnp.moveaxis(whiten_block(shared, runs), -1, 0)

    white = map_blocks(runs_first, (search.schedule, gains, seen), (ys, us), block, mesh)

    def part(shared: Any, white: Array) -> dict[str, Array]:
        return _search_tile(
            shared[0], shared[1], jnp.moveaxis(white, 0, -1), shared[2], theta, eager
        )

    # Each tile repeats a window of rows, and its answers for those are dropped.
    overlap = search.ages - 1
    stride = tile - overlap
    tiles = -(-(rows - overlap) // stride)
    extra = tiles * stride + overlap - rows
    padded = _pad(white, 0, extra, -1)
    responses = jax.tree.map(lambda x: _pad(x, 0, extra, 0), responses)

    def one_tile(first: Array) -> dict[str, Array]:
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tile), responses)
        shared = (search, _get_ready(search, own, eager), first)
        return map_blocks(
            part, shared, lax.dynamic_slice_in_dim(padded, first, tile, 2), block, mesh
        )

    def join(array: Array) -> Array:
        rest = jnp.moveaxis(array[:, :, overlap:], 0, 1).reshape(len(ys), -1, *array.shape[3:])
        return jnp.concatenate([array[0, :, :overlap], rest], axis=1)[:, :rows]

    found = jax.tree.map(join, lax.map(one_tile, stride * jnp.arange(tiles, dtype=jnp.int32)))
    return jax.vmap(_finish_run, (0, 0, None))(found, jnp.isfinite(white).all(axis=1), status)


def _row_by_row(
    search: Search, ys: Array, us: Array | None, theta: bool, mesh: Mesh | None, alike: bool
) -> Detection:
    """The single run's scan under `vmap`, which shares the gains by itself if runs are `alike`."""

    def block(search: Search, runs: Any) -> Detection:
        def one(seen: Array, y: Array, u: Array | None) -> Detection:
            found, spread = scan_log(search, seen, y, u, "theta" if theta else "statistic")
            return as_detection(found, search.schedule.finish(spread))

        seen = ~jnp.isnan(runs[0])
        return jax.vmap(one, (None if alike else 0, 0, 0))(seen[0] if alike else seen, *runs)

    entries = search.ages * search.m * (1 if alike else search.m + search.schedule.model.states)
    most = max(1, (2**15 if on_cpu() else 2**24) // entries)
    return map_blocks(jax.checkpoint(block), search, (ys, us), most, mesh)  # pyright: ignore[reportPrivateImportUsage]


def search_runs(
    search: Search,
    ys: Float[Array, "runs T p"],
    us: Float[Array, "runs T l"] | None,
    theta: bool,
    alike: bool | None,
    mesh: Mesh | None = None,
    eager: bool = False,
) -> Detection:
    """Search every run. `alike` says whether all miss the same values, or None if not known."""

    def run(alike: bool) -> Detection:
        if alike and len(ys) > 1 and tables_fit(search, ys.shape[1]):
            return _with_tables(search, ys, us, theta, mesh, eager)
        return _row_by_row(search, ys, us, theta, mesh if len(ys) > 1 else None, alike)

    if alike is not None:
        return run(alike)
    missing = jnp.isnan(ys)
    return lax.cond((missing == missing[:1]).all(), lambda: run(True), lambda: run(False))
