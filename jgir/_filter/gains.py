"""Gains that are worked out once: for all runs that miss the same values, or once they settle.

This holds for a linear plant and a filter whose gain does not depend on the data.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.entrywise import wants_few_kernels
from .._core.hooks import one_kernel, recomputed
from .._core.linalg import SMALL, total
from .._core.status import Status
from .._core.switch import Execution
from .._core.types import Kept, Row
from .._plant.sample import Logs
from .covariance import Covariance, advance_covariance
from .filters import is_adaptive, is_built_in
from .pipeline import Pipeline
from .riccati import Gains
from .step import Innovation, Mean, filter_step
from .unknown_inputs import has_unknown_inputs


def can_share(pipeline: Pipeline, execution: Execution) -> bool:
    """Whether runs that miss the same values may have the same gains."""
    return execution.fast and pipeline.linear and not is_adaptive(pipeline.filter)


def can_settle(pipeline: Pipeline) -> bool:
    """Whether a covariance that has stopped changing gives gains that have, too.

    Unknown inputs may still be on their way to the sensors by then.
    """
    known = is_built_in(pipeline.filter) and not has_unknown_inputs(pipeline.matrices)
    return pipeline.constant and known


def can_fuse(pipeline: Pipeline, execution: Execution) -> bool:
    """Whether a row of the filter is plain arithmetic, which `one_kernel` needs."""
    small = all(max(M.shape[-2:]) <= SMALL for M in pipeline.matrices.values())
    plant = pipeline.plant
    small &= max(plant.states, plant.outputs) <= SMALL and getattr(plant, "_is_arithmetic", False)
    return execution.kernels and small and is_built_in(pipeline.filter)


def scan_gains(
    pipeline: Pipeline,
    seen: Bool[Array, "T p"],
    keep: Callable[[Covariance, Gains, Row, Array], Kept],
) -> tuple[Kept, Status]:
    """The covariance half alone: `keep(the state before, gains, row, seen)`, and the status."""

    def step(before: Covariance, row: Row, seen: Array) -> tuple[Covariance, Kept]:
        after, gains = advance_covariance(pipeline.filter, before, row, seen)
        return after, keep(before, gains, row, seen)

    last, kept = pipeline.scan(recomputed(step), pipeline._start_filter()[0], seen, len(seen))
    return kept, pipeline._final_status(last)


class SharedFilter(NamedTuple):
    """A filter with the gains of every row, for any number of runs that have seen these values."""

    pipeline: Pipeline
    gains: Gains
    seen: Bool[Array, "T p"]

    def scan(
        self, keep: Callable[[Mean, Innovation], Kept], runs: Logs, complete: bool = False
    ) -> Kept:
        """`keep(the mean before, innovation)`, with rows first and runs last, to be vectorised.

        `white` is NaN in a row that leaves a state which is not finite. `complete`: with no gap.
        """
        plant, filter, (count, rows, _) = self.pipeline.plant, self.pipeline.filter, runs.y.shape
        covariance, mean = self.pipeline._start_filter()

        def advance(
            mean: Mean, row: Row, data: tuple[tuple[Array, Gains, Array], Logs]
        ) -> tuple[Mean, Kept]:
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


def share_gains(
    pipeline: Pipeline,
    seen: Bool[Array, "T p"],
    keep: Callable[[Covariance, Gains, Row, Array], Kept],
    fused: bool = False,
) -> tuple[SharedFilter, Kept, Status]:
    """`scan_gains`, with the filter that the runs then share."""

    def both(before: Covariance, gains: Gains, row: Row, seen: Array) -> tuple[Gains, Kept]:
        # The means need none of these, which would fill memory.
        unused = dict.fromkeys(("predictor", "F", "H", "Sigma", "P"))
        return gains._replace(**unused), keep(before, gains, row, seen)

    (gains, kept), status = one_kernel(functools.partial(scan_gains, keep=both), fused)(
        pipeline, seen
    )
    return SharedFilter(pipeline, gains, seen), kept, status
