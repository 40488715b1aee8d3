"""Each run's largest statistics, which are all that a score needs, with a cheap gradient.

The derivative of a maximum is that of its winner. So the search runs once with no gradient, and
only the few winning candidates of each run are computed again to be differentiated.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.checks import is_traced
from ..._core.devices import map_blocks
from ..._core.linalg import cast, widest
from ..._core.switch import Execution
from ..._detect.detector import Detector, prepare
from ..._detect.onset import chosen_statistics
from ..._detect.search import search_runs
from ..._detect.tables import can_revisit, revisit, weighted_ratio
from ..._filter.pipeline import Pipeline
from ..._monitor.monitor import Monitor
from ..._plant.log_checks import have_same_gaps
from ..._plant.sample import Logs
from ..truth import as_labelled, as_onsets, between, detection_window, faulty_sets

PEAKS = 4
"""How many of each run's largest statistics an objective is given."""


class Group(eqx.Module):
    """Runs of one length, and for each the first and last row in which an alarm counts."""

    ys: Float[Array, "runs T p"]
    us: Float[Array, "runs T l"] | None
    dt: Float[Array, "runs T"] | None
    first: Int[Array, " runs"]
    last: Int[Array, " runs"]
    same_gaps: bool | None = eqx.field(static=True)

    @property
    def logs(self) -> Logs:
        return Logs(self.ys, self.us, self.dt)


class Trial(eqx.Module):
    """Healthy runs followed by faulty ones, in as few groups as can be searched together."""

    groups: tuple[Group, ...]
    healthy: int = eqx.field(static=True)
    sets: tuple[int, ...] = eqx.field(static=True)
    """How many of the faulty runs have each fault."""

    @property
    def dtype(self) -> Any:
        return self.groups[0].ys.dtype

    def split(self, per_group: list[Array]) -> tuple[Array, Array]:
        """The healthy runs' entries and the faulty runs'."""
        joined = jnp.concatenate(per_group)
        return joined[: self.healthy], joined[self.healthy :]


def as_trial(
    detector: Detector | Monitor, healthy: Any, faulty: Any, onset: Any, within: int, dt: Any
) -> Trial:
    """Check the data that every score takes. For a monitor, `faulty` has runs by fault."""
    good = as_labelled(detector, "healthy", healthy, dt)
    count, rows = good.ys.shape[:2]
    parts = [(*good[:3], np.zeros(count, np.int32), np.full(count, rows - 1, np.int32))]
    for case in faulty_sets(detector, faulty, onset):
        bad = as_labelled(detector, case.label, case.source, dt)
        onsets = as_onsets(case.onset, bad.onset, *bad.ys.shape[:2])
        window = detection_window(case.fault, detector.model, onsets, within, bad.ys.shape[1])
        parts.append((*bad[:3], *window))
    sizes = tuple(len(part[0]) for part in parts[1:])
    dtype = widest(detector.model.x0, *(part[0] for part in parts))
    parts, same_gaps = _joined(parts)
    parts = cast(jax.tree.map(jnp.asarray, parts), dtype)
    groups = (Group(*part, same_gaps=same) for part, same in zip(parts, same_gaps, strict=True))
    return Trial(tuple(groups), count, sizes)


def _joined(parts: list[Any]) -> tuple[list[Any], list[bool | None]]:
    """Neighbours in one group where that costs none its shared gains, and each one's gaps."""
    groups, gaps = parts[:1], [have_same_gaps(parts[0][0])]
    for part in parts[1:]:
        own = have_same_gaps(part[0])
        if part[0].shape[1] == groups[-1][0].shape[1]:
            joined = jax.tree.map(_join, groups[-1], part)
            together = have_same_gaps(joined[0])
            if together is not False or not (own or gaps[-1]):
                groups[-1], gaps[-1] = joined, together
                continue
        groups.append(part)
        gaps.append(own)
    return groups, gaps


def _join(*arrays: Any) -> Any:
    """Known arrays stay known under `jit`, and with them which values are missing."""
    return (jnp if is_traced(arrays) else np).concatenate(arrays)


class Best(NamedTuple):
    """Each run's largest statistics in the rows that count, largest first, and their candidates.

    h is 0 and the age -1 where there are too few such rows; h is NaN if the filter failed.
    """

    h: Float[Array, "runs count"]
    row: Int[Array, "runs count"]
    age: Int[Array, "runs count"]


@eqx.filter_jit
def search_best(detector: Detector, runs: Group, count: int, execution: Execution) -> Best:
    search, rows = prepare(detector, runs.ys), runs.ys.shape[1]
    logs = cast(runs.logs, search.dtype)
    found = search_runs(search, logs, False, runs.same_gaps, execution)
    counted = jnp.where(between(runs.first, runs.last, rows), found.statistic, -1)
    row, exists = _largest(lax.stop_gradient(counted), count)
    h, onset = (jnp.take_along_axis(x, row, axis=1) for x in (found.statistic, found.onset))
    h = jnp.where(exists, h, 0) * jnp.where(found.status.ok, 1, jnp.nan)[:, None]
    return Best(h, row, jnp.where(exists & (onset >= 0), row - onset, -1))


def smooth_peaks(
    detector: Detector, runs: Group, execution: Execution, best: Best | None = None
) -> Float[Array, "runs peaks"]:
    """`search_best(...).h` with a cheap gradient. `best` is that search, if it has been made."""
    execution = execution.traced()
    search = prepare(detector, runs.ys)
    if runs.same_gaps is None and search.linear:
        missing = jnp.isnan(runs.ys)
        same, mixed = (
            functools.partial(
                smooth_peaks, detector, dataclasses.replace(runs, same_gaps=same_gaps), execution
            )
            for same_gaps in (True, False)
        )
        return lax.cond((missing == missing[:1]).all(), same, mixed)
    if not has_shortcut(detector, runs, execution):
        return search_best(detector, runs, PEAKS, execution).h
    if best is None:
        best = search_best(*lax.stop_gradient((detector, runs)), PEAKS, execution)
    logs = cast(runs.logs, search.dtype)
    if search.linear:
        h = revisit(weighted_ratio, search, logs[:2], best.row, best.age, execution)
    else:
        size = 64 if execution.cpu else 2**13
        h = map_blocks(_revisit_apart, search, (logs, best.row, best.age), size, execution.mesh)
    # A product, so that a failure spoils the gradient as well as the value.
    return h * jnp.where(jnp.isnan(best.h), jnp.nan, 1)


@eqx.filter_checkpoint
def _revisit_apart(search: Pipeline, runs: Any) -> Float[Array, "runs peaks"]:
    return jax.vmap(lambda log, *chosen: chosen_statistics(search, log.sample(), *chosen))(*runs)


def has_shortcut(detector: Detector, runs: Group, execution: Execution) -> bool:
    """Whether the winners can be revisited. If not, the whole search is differentiated."""
    search = eqx.filter_eval_shape(prepare, detector, runs.ys)
    if not search.linear:
        return execution.fast
    return bool(runs.same_gaps) and can_revisit(search, runs.ys.shape[1], execution)


def _largest(values: Float[Array, "runs T"], count: int) -> tuple[Array, Array]:
    """The rows of the largest values, and which are not negative. `lax.top_k` sorts on a CPU."""
    every = jnp.arange(values.shape[1], dtype=jnp.int32)[None, :]

    def take(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = values.max(axis=1)
        row = jnp.where(values == top[:, None], every, 0).max(axis=1)
        return jnp.where(every == row[:, None], -1, values), (row, top >= 0)

    row, exists = lax.scan(take, values, length=count)[1]
    return row.T, exists.T
