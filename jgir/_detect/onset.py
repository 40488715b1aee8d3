"""A fault whose onset is known: its signature, its size, and whether it can be seen at all."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.linalg import dot, smallest_eigenvalue, whiten
from .._core.status import Status, record_first
from .._core.types import Matrix
from .._filter.pipeline import AbstractTest, Pipeline
from .._filter.step import Innovation
from .._plant.faults import AbstractFault, fault_matrices, fault_size, shape_from
from .._plant.model import AbstractPlant
from .._plant.sample import Sample
from .gir import Candidate, advance_candidate, new_candidate, rank_scale, response
from .results import Detection, as_detection, sizes
from .tables import gir_of


class _OneCandidate(AbstractTest):
    """Follows one onset, with no window. Its statistic is the row's G, with E and d."""

    fault: AbstractFault
    f: Float[Array, " T"]

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return fault_matrices(self.fault, plant) | {"f": self.f[:, None, None]}

    def init(self, plant: AbstractPlant) -> Candidate:
        return new_candidate(plant.states, fault_size(self.fault, plant), plant.x0.dtype)

    def step(
        self, state: Candidate, innovation: Innovation
    ) -> tuple[Candidate, tuple[Array, Candidate]]:
        Psi, Phi, f = (innovation.matrices[name] for name in ("Psi", "Phi", "f"))
        row = response(innovation, Psi, Phi, innovation.seen)
        state, G = advance_candidate(state, row, f[0, 0], innovation.white)
        return state, (G, state)


def follow_onset(
    pipeline: Pipeline, onset: Array, samples: Sample
) -> tuple[Float[Array, "T p m"], Candidate, Status]:
    fault, dtype = gir_of(pipeline).fault, pipeline.dtype
    pipeline.length(len(samples.y))
    test = _OneCandidate(fault, shape_from(fault, onset, len(samples.y), dtype))
    state, (G, candidates) = Pipeline(pipeline.plant, pipeline.filter, test).run(samples)
    return G, candidates, state.status


def chosen_statistics(
    pipeline: Pipeline, samples: Sample, row: Int[Array, " K"], age: Int[Array, " K"]
) -> Float[Array, " K"]:
    """h for a few candidates of one log, given by row and age, with no search. 0 for age -1."""

    def one(row: Array, age: Array) -> Array:
        candidates = follow_onset(pipeline, row - age, samples)[1]
        h = gir_of(pipeline)._score(jax.tree.map(lambda x: x[row], candidates))
        return jnp.where(age >= 0, h, 0)

    # The filter does not depend on the onset, so it runs once for all.
    return jax.vmap(one)(row, age)


def at_onset(pipeline: Pipeline, onset: Array, samples: Sample) -> Detection:
    _, candidates, status = follow_onset(pipeline, onset, samples)
    begun = jnp.arange(len(samples.y), dtype=onset.dtype) >= onset
    h = jnp.where(begun, jax.vmap(gir_of(pipeline)._score)(candidates), 0)
    if gir_of(pipeline).score is not None:
        status = record_first(status, jnp.isnan(h), Status.BAD_STATISTIC)
    found = {"statistic": h, "onset": jnp.where(begun, onset, -1)}
    return as_detection(found | jax.vmap(sizes)(candidates), status)


def excitation(G: Float[Array, "T p m"], uncancelled: Array, span: int) -> Float[Array, " T"]:
    """The smallest eigenvalue of `sum G'G` over each row and the `span - 1` before it."""
    terms = jax.vmap(lambda G: dot(G.T, G))(G)
    # Summed afresh for each row: a difference of running sums would cancel to noise.
    padding = [(span - 1, 0), (0, 0), (0, 0)]
    E = jax.lax.reduce_window(terms, 0.0, jax.lax.add, (span, 1, 1), (1, 1, 1), padding)

    def smallest(E: Array, uncancelled: Array) -> Array:
        full_rank = whiten(E, rank_scale(E, uncancelled))[1].all()
        return jnp.where(full_rank, smallest_eigenvalue(E), 0)

    return jax.vmap(smallest)(E, uncancelled)
