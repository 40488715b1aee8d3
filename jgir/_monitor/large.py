"""A large monitor of a constant plant reuses its gains and signatures while they hardly change.

The gains are worked out again when the rows are treated differently, while the covariance moves,
and once a block. The signatures are those of the latest gains, as if these had always held. Any
signature gives h the same distribution on a healthy log, so the false alarms stay as they are.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._fast.switch import enabled
from .._linalg import diagonal, dot
from .._sample import Sample
from .._step.covariance import (
    Covariance,
    Doubt,
    Gains,
    measurement_update,
    time_update,
)
from .._step.filter import Innovation
from .._step.filters import is_built_in
from .._step.gir import Signature, advance_signature, new_candidate, response
from .._types import Row
from .constants import FAR, STILL
from .pipeline import FilterState, MonitorPipeline, own_response

LEAST_WORK = 2**23
"""With fewer multiplications in a row than this, the exact signatures are quick enough."""


class Reused(NamedTuple):
    gains: Gains
    G: Float[Array, "p m faults ages"]
    conditions: Float[Array, " entries"]
    """All that the gains depend on, besides P."""
    still: Bool[Array, ""]


class LargePipeline(MonitorPipeline):
    block = 64

    def __init__(self, pipeline: MonitorPipeline) -> None:
        for field in dataclasses.fields(pipeline):
            setattr(self, field.name, getattr(pipeline, field.name))

    def _start_filter(self) -> FilterState:
        (covariance, mean), row, p = super()._start_filter(), self._row(0), self.plant.outputs
        seen, inputs = jnp.ones(p, bool), getattr(self.plant, "inputs", 0)

        def first() -> Reused:
            doubt = Doubt(~seen, jnp.zeros(inputs, self._dtype) if inputs else None)
            gains = self._advance(covariance, row, seen, doubt)[1]
            size = 3 * p + inputs + len(covariance.P) + len(mean.x)
            return Reused(
                gains, self._signatures(gains, row), jnp.zeros(size, self._dtype), seen[0]
            )

        reused = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(first))
        return covariance, mean._replace(memory=mean.memory._replace(reused=reused))

    def _advance(
        self, before: Covariance, row: Row, seen: Array, doubt: Doubt
    ) -> tuple[Covariance, Gains]:
        before = self._disturbed(before, row)
        after, gains = time_update(
            before, measurement_update(self.filter, before, row, seen, doubt), row
        )
        return self._restarted(after, row), gains

    def _signatures(self, gains: Gains, row: Row) -> Float[Array, "p m faults ages"]:
        every, (_, z, m) = (
            response(gains, row["Psi"], row["Phi"], gains.seen),
            self.test.entry.shape,
        )

        def one(shape: Array, columns: Array) -> Array:
            def step(signature: Signature, f: Array) -> tuple[Signature, Array]:
                return advance_signature(signature, own_response(every, columns), f)

            return lax.scan(step, new_candidate(z, m, self._dtype).signature, shape)[1]

        return jax.vmap(one)(self.test.shapes, self.test.columns).transpose(2, 3, 0, 1)

    def _update(
        self, state: FilterState, row: Row, sample: Sample, doubt: Doubt, gains: Gains | None = None
    ) -> tuple[FilterState, Innovation]:
        if "brought" in row:
            return super()._update(state, row, sample, doubt)
        (before, mean), n, z = state, self.plant.states, len(state[1].x)
        old, due = mean.memory.reused, before.row % self.block == 0

        def conditions(covariance: Covariance) -> Array:
            parts = (sample.seen, *doubt[:2], row["variance"], diagonal(covariance.excess))  # pyright: ignore[reportArgumentType]
            return jnp.concatenate([x.astype(self._dtype) for x in parts if x is not None])

        same = (conditions(before) == old.conditions).all()

        def afresh() -> tuple[Covariance, Reused]:
            after, gains = self._advance(before, row, sample.seen, doubt)
            was, now = (
                diagonal(x.excess) + jnp.pad(diagonal(x.P), (0, z - n)) for x in (before, after)
            )  # pyright: ignore
            moved = jnp.abs(diagonal(dot(old.gains.W, gains.Sigma, old.gains.W.T)) - 1)
            moved = jnp.where(same, jnp.where(gains.seen, moved, 0).max(), 1)
            G = lax.cond(
                due | (moved > FAR * STILL), lambda: self._signatures(gains, row), lambda: old.G
            )
            still = (moved < STILL) & (now >= (1 - STILL) * was).all()
            return after, Reused(gains, G, conditions(after), still)

        kept = (before._replace(row=before.row + 1), old)
        after, reused = lax.cond(old.still & same & ~due, lambda: kept, afresh)
        (_, mean), new = super()._update(state, row | {"G": reused.G}, sample, doubt, reused.gains)
        return (after, mean._replace(memory=mean.memory._replace(reused=reused))), new


def for_size(pipeline: MonitorPipeline) -> MonitorPipeline:
    """The pipeline that reuses its gains, if this one's can settle and it is large enough."""
    matrices, (_, z, m) = pipeline._matrices, pipeline.test.entry.shape
    can = pipeline._constant and pipeline._linear and is_built_in(pipeline.filter)
    can &= "unknown" not in matrices and all(M.ndim == 2 for M in matrices.values())
    worth = enabled() and z * z * m * pipeline.test.shapes.size >= LEAST_WORK
    return LargePipeline(pipeline) if can and worth else pipeline
