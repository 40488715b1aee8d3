"""Go back to a few chosen candidates of each run, without repeating the search."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .._detector.batch import build_tables, shared_gains, tables_fit, whiten_runs
from .._detector.search import Search
from .._runtime import map_blocks, on_cpu

_MOST_TABLE_ENTRIES = 2**24


def can_revisit(search: Search, rows: int) -> bool:
    """The search cuts a long log into tiles, but `revisit` holds tables for all of it."""
    shape = (search.ages, rows, search.m, search.schedule.model.outputs + 2 * search.m)
    return tables_fit(search, rows) and math.prod(shape) <= _MOST_TABLE_ENTRIES


def revisit(
    function: Callable[..., Array],
    search: Search,
    logs: tuple[Array, Array | None],
    row: Array,
    age: Array,
    mesh: Mesh | None,
) -> Array:
    """`function(tables, whitened innovations, row, age)` for each run, differentiably.

    All runs must miss the same values.
    """
    seen = ~jnp.isnan(logs[0][0])
    (gains, responses), _ = shared_gains(search, seen)

    def block(shared: Any, runs: Any) -> Array:
        (schedule, gains, seen, tables), (logs, row, age) = shared, runs
        white = whiten_runs(schedule, gains, seen, *logs)
        return jax.vmap(function, (None, -1, 0, 0))(tables, white, row, age)

    shared = (search.schedule, gains, seen, build_tables(search, responses))
    # The filter's states are not kept for a backward pass, so its memory is that of one block.
    forgetful = jax.checkpoint(block)  # pyright: ignore[reportPrivateImportUsage]
    return map_blocks(forgetful, shared, (logs, row, age), 256 if on_cpu() else 2**13, mesh)
