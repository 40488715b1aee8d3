"""A large monitor of a constant plant reuses its gains and signatures while they hardly change.

The gains are worked out again when the rows are treated differently, while the covariance moves,
and once a block. In an upset the noise is a guess, so rougher gains will do. The signatures are
those of the latest gains, as if these had always held. Every signature gives h the same
distribution on a healthy log, so the false alarms stay as they are.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.devices import enabled
from .._core.linalg import diagonal, dot, pad_rows
from .._core.types import Row, Tree
from .._detect.gir import Signature, advance_signature, new_candidate, response
from .._filter.covariance import Covariance, Uncertainty, measurement_update, time_update
from .._filter.pipeline import FilterState, can_settle
from .._filter.riccati import Gains, full_A, full_C
from .._plant.sample import Sample
from .constants import FAR, FEW, SLIGHT
from .pipeline import Entering, Flags, MonitorPipeline, Reused, Signatures

LEAST_WORK = 2**23
"""With fewer multiplications in a row than this, the exact signatures are quick enough."""


def _variances(covariance: Covariance) -> Float[Array, " z"]:
    assert covariance.extra is not None
    return diagonal(covariance.extra).at[: len(covariance.P)].add(diagonal(covariance.P))


def _when(condition: Array, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if the condition holds. Unlike `lax.cond`, a loop copies nothing if not."""
    return lax.while_loop(lambda x: x[0], lambda x: (~x[0], change(x[1])), (condition, value))[1]


def with_generators(gains: Gains, row: Row) -> Gains:
    """The gains of the filter alone, as those of one whose generators are known to be at rest."""
    A, own = full_A(row), (gains.K, gains.coupling, gains.predictor)
    K, coupling, predictor = jax.tree.map(lambda x: pad_rows(x, len(A)), own)
    F = A - dot(predictor, full_C(row))
    return gains._replace(K=K, coupling=coupling, predictor=predictor, F=F)


class LargePipeline(MonitorPipeline):
    block = 50
    """A fitted monitor's window, so that a review starts from a state that was kept."""

    def __init__(self, pipeline: MonitorPipeline) -> None:
        for field in dataclasses.fields(pipeline):
            setattr(self, field.name, getattr(pipeline, field.name))

    def _start_filter(self) -> FilterState:
        (covariance, mean), row, p = super()._start_filter(), self.row(0), self.plant.outputs
        seen, inputs = jnp.ones(p, bool), getattr(self.plant, "inputs", 0)

        def first() -> Reused:
            uncertainty = Uncertainty(~seen, jnp.zeros(inputs, self.dtype) if inputs else None)
            gains = self._advance(covariance, row, seen, uncertainty, None)[1]
            size = 3 * p + inputs + len(covariance.P) + len(mean.x)
            every = response(gains, row["Psi"], row["Phi"], seen)
            signatures = Signatures(*self._signatures(gains, row), self.test.entering(every))
            return Reused(gains, signatures, jnp.zeros(size, self.dtype), seen[0])

        reused = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(first))
        return covariance, mean._replace(memory=mean.memory._replace(reused=reused))

    def _advance(
        self,
        before: Covariance,
        row: Row,
        seen: Array,
        uncertainty: Uncertainty,
        flags: Flags | None,
    ) -> tuple[Covariance, Gains]:
        before = self._disturbed(before, flags)

        def in_full(
            before: Covariance, uncertainty: Uncertainty | None
        ) -> tuple[Covariance, Gains]:
            measured = measurement_update(self.filter, before, row, seen, uncertainty)
            after, gains = time_update(before, measured, row)
            coupling = 0 * gains.K if gains.coupling is None else gains.coupling
            # A linear plant has no use for the filtered covariance, so the compiler may drop it.
            return after, gains._replace(coupling=coupling, P=before.P)

        def alone() -> tuple[Covariance, Gains]:
            after, gains = in_full(before._replace(extra=None), None)
            return after._replace(extra=before.extra), with_generators(gains, row)

        # With nothing to allow for, the extra covariance stays 0. It is most of the work.
        causes = [jnp.any(x) for x in jax.tree.leaves((before.extra, uncertainty, ~seen))]
        after, gains = lax.cond(
            jnp.stack(causes).any(), lambda: in_full(before, uncertainty), alone
        )
        return self._restarted(after, flags), gains

    def _signatures(self, gains: Gains, row: Row) -> tuple[Array, Array]:
        every = response(gains, row["Psi"], row["Phi"], gains.seen)
        _, z, m = self.test.entry.shape

        def one(shape: Array, own: Entering) -> Array:
            def step(signature: Signature, f: Array) -> tuple[Signature, Array]:
                return advance_signature(signature, every._replace(**own._asdict()), f)

            return lax.scan(step, new_candidate(z, m, self.dtype).signature, shape)[1]

        G = jax.vmap(one)(self.test.shapes, self.test.entering(every)).swapaxes(-1, -2)
        return G.ravel(), jnp.einsum("faip,fajp->faij", G, G, precision=lax.Precision.HIGHEST)

    def _reuse(
        self,
        before: Covariance,
        old: Reused | None,
        row: Row,
        sample: Sample,
        uncertainty: Uncertainty,
        flags: Flags | None,
        searched: bool,
    ) -> tuple[Covariance, Reused] | None:
        if sample.matrices or old is None or flags is None:
            return None
        due = before.row % self.block == 0

        def conditions(covariance: Covariance) -> Array:
            parts = (sample.seen, *uncertainty[:2], flags.variance, _variances(covariance))
            return jnp.concatenate([x.astype(self.dtype) for x in parts if x is not None])

        # A block depends on nothing that an earlier one kept, so a checkpoint need not hold it.
        same = (conditions(before) == old.conditions).all() & ~due

        def afresh(carried: tuple[Covariance, Reused]) -> tuple[Covariance, Reused]:
            before, old = carried
            after, gains = self._advance(before, row, sample.seen, uncertainty, flags)
            moved = jnp.abs(diagonal(dot(old.gains.W, gains.Sigma, old.gains.W.T)) - 1)
            moved = jnp.where(same, jnp.where(gains.seen, moved, 0).max(), 1)
            *G, entering = old.signatures
            if searched:
                renew = moved > FAR * SLIGHT
                G = lax.cond(renew, lambda: self._signatures(gains, row), lambda: tuple(G))
                used = sample.seen & ~uncertainty.rejected
                entering = self.test.entering(response(gains, row["Psi"], row["Phi"], used))
            learning = (_variances(after) < (1 - FEW * SLIGHT) * _variances(before)).any()
            still = jnp.where(flags.upset, moved < FAR * SLIGHT, (moved < SLIGHT) & ~learning)
            return after, Reused(gains, Signatures(G[0], G[1], entering), conditions(after), still)

        after, reused = _when(~(old.still & same), afresh, (before, old))
        return after._replace(row=before.row + 1), reused


def for_size(pipeline: MonitorPipeline) -> MonitorPipeline:
    """The pipeline that reuses its gains, if this one's can settle and it is large enough."""
    _, z, m = pipeline.test.entry.shape
    fixed = pipeline.linear and all(M.ndim == 2 for M in pipeline.matrices.values())
    worth = enabled() and z * z * m * pipeline.test.shapes.size >= LEAST_WORK
    return LargePipeline(pipeline) if worth and fixed and can_settle(pipeline) else pipeline
