"""Each run's largest statistics, which are all that a score needs, with a cheap gradient.

The derivative of a maximum is that of its winner. So the search runs once with no gradient, and
only the few winning candidates of each run are computed again to be differentiated.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._checks import check_kind, is_traced
from .._detector.batch import search_runs, weighted_ratio
from .._detector.detector import Detector, prepare, runs_alike
from .._evaluate.truth import as_labelled, as_onsets, between, detection_window
from .._evaluate.winners import can_revisit, revisit
from .._runtime import cast


class Group(eqx.Module):
    """Runs of one length, and for each the first and last row in which an alarm counts."""

    ys: Float[Array, "runs T p"]
    us: Float[Array, "runs T l"] | None
    first: Int[Array, " runs"]
    last: Int[Array, " runs"]
    alike: bool | None = eqx.field(static=True)


class Trial(eqx.Module):
    """Healthy runs followed by faulty ones, in as few groups as can be searched together."""

    groups: tuple[Group, ...]
    healthy: int = eqx.field(static=True)

    @property
    def faulty(self) -> int:
        return sum(len(group.ys) for group in self.groups) - self.healthy


def as_trial(detector: Detector, healthy: Any, faulty: Any, onset: Any, within: int) -> Trial:
    """Check the data that every score takes."""
    check_kind("detector", detector, Detector, "Detector(model, filter, fault)")
    good, bad = as_labelled(detector, "healthy", healthy), as_labelled(detector, "faulty", faulty)
    count, rows = good.ys.shape[:2]
    whole = np.zeros(count, np.int32), np.full(count, rows - 1, np.int32)
    onsets = as_onsets(onset, bad.onset, *bad.ys.shape[:2])
    window = detection_window(detector, onsets, within, bad.ys.shape[1])
    parts = [(good.ys, good.us, *whole), (bad.ys, bad.us, *window)]
    alike = [runs_alike(part[0]) for part in parts]
    if bad.ys.shape[1] == rows:
        joined = jax.tree.map(_join, *parts)
        together = runs_alike(joined[0])
        if together is not False or not any(alike):
            parts, alike = [joined], [together]
    groups = (Group(*jax.tree.map(jnp.asarray, p), a) for p, a in zip(parts, alike, strict=True))
    return Trial(tuple(groups), count)


def _join(*arrays: Any) -> Any:
    """Known arrays stay known under `jit`, and with them which values are missing."""
    return (jnp if is_traced(arrays) else np).concatenate(arrays)


def peaks(
    detector: Detector, trial: Trial, count: int, mesh: Mesh | None, eager: bool, *, smooth: bool
) -> tuple[Float[Array, "healthy count"], Float[Array, "faulty count"]]:
    """The `count` largest statistics in the rows that count, largest first.

    They are 0 where a run has fewer such rows, and NaN where its filter failed. Unless `smooth`,
    they must not be differentiated.
    """
    found = [_group_peaks(detector, runs, count, mesh, eager, smooth) for runs in trial.groups]
    joined = jnp.concatenate(found)
    return joined[: trial.healthy], joined[trial.healthy :]


def _group_peaks(
    detector: Detector, runs: Group, count: int, mesh: Mesh | None, eager: bool, smooth: bool
) -> Float[Array, "runs count"]:
    search, rows = prepare(detector, runs.ys), runs.ys.shape[1]
    data = cast((runs.ys, runs.us), search.schedule.dtype)

    def best(alike: bool) -> Array:
        again = smooth and alike and can_revisit(search, rows)
        searched, logs = lax.stop_gradient((search, data)) if again else (search, data)
        found = search_runs(searched, *logs, False, alike, mesh, eager and (again or not smooth))
        counted = jnp.where(between(runs.first, runs.last, rows), found.statistic, -1)
        row, exists = _largest(lax.stop_gradient(counted), count)
        if again:
            onset = jnp.take_along_axis(found.onset, row, axis=1)
            age = jnp.where(onset >= 0, row - onset, -1)
            h = revisit(weighted_ratio, search, data, row, age, mesh)
        else:
            h = jnp.take_along_axis(found.statistic, row, axis=1)
        # A product, so that a failure spoils the gradient as well as the value.
        return jnp.where(exists, h, 0) * jnp.where(found.status.ok, 1, jnp.nan)[:, None]

    if runs.alike is not None:
        return best(runs.alike)
    missing = jnp.isnan(runs.ys)
    return lax.cond((missing == missing[:1]).all(), lambda: best(True), lambda: best(False))


def _largest(values: Float[Array, "runs T"], count: int) -> tuple[Array, Array]:
    """The rows of the largest values, and which are not negative. `lax.top_k` sorts on a CPU."""
    every = jnp.arange(values.shape[1], dtype=jnp.int32)[None, :]

    def take(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = values.max(axis=1)
        row = jnp.where(values == top[:, None], every, 0).max(axis=1)
        return jnp.where(every == row[:, None], -1, values), (row, top >= 0)

    row, exists = lax.scan(take, values, length=count)[1]
    return row.T, exists.T
