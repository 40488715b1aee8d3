"""A fault whose onset is known: its signature, its size, and whether it can be seen at all."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._core.linalg import dot, smallest_eigenvalue, whiten
from .._core.results import Status, record_first, without_failed
from .._core.types import Matrix
from .._filter.pipeline import AbstractTest, Innovation, Pipeline
from .._plant.faults import AbstractFault, fault_matrices, fault_size, shape_from
from .._plant.model import AbstractPlant
from .._plant.sample import Logs, Sample
from .gir import (
    Candidate,
    Detection,
    advance_candidate,
    as_detection,
    gir_of,
    new_candidate,
    rank_scale,
    response_in,
    sizes,
)


class _OneCandidate(AbstractTest):
    """Follows one onset, with no window. Its statistic is the row's G, with E and d."""

    fault: AbstractFault
    f: Float[Array, " T"]

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return fault_matrices(self.fault, plant) | {"f": self.f[:, None, None]}

    def init(self, plant: AbstractPlant) -> Candidate:
        return new_candidate(plant.states, fault_size(self.fault, plant), plant.x0.dtype)

    def step(self, state: Candidate, innovation: Innovation) -> tuple[Candidate, PyTree]:
        row, f = response_in(innovation), innovation.matrices["f"][0, 0]
        state, G = advance_candidate(state, row, f, innovation.white)
        return state, (G, state)


def _follow_onset(pipeline: Pipeline, onset: Array, log: Sample) -> tuple[Array, Candidate, Status]:
    """G, (T, p, m), and the candidate, at every row."""
    fault, rows = gir_of(pipeline).fault, len(log.y)
    pipeline.length(rows)
    test = _OneCandidate(fault, shape_from(fault, onset, rows, pipeline.dtype))
    state, (G, candidates) = Pipeline(pipeline.plant, pipeline.filter, test).run(log)
    return G, candidates, state.status


def chosen_statistics(
    pipeline: Pipeline, samples: Sample, row: Int[Array, " K"], age: Int[Array, " K"]
) -> Float[Array, " K"]:
    """h for a few candidates of one log, given by row and age, with no search. 0 for age -1."""

    def one(row: Array, age: Array) -> Array:
        candidates = _follow_onset(pipeline, row - age, samples)[1]
        h = gir_of(pipeline)._score(jax.tree.map(lambda x: x[row], candidates))
        return jnp.where(age >= 0, h, 0)

    # The filter does not depend on the onset, so it runs once for all.
    return jax.vmap(one)(row, age)


def at_onset(pipeline: Pipeline, log: Logs, onset: Array) -> Detection:
    _, candidates, status = _follow_onset(pipeline, onset, log.sample())
    begun = jnp.arange(len(log.y), dtype=onset.dtype) >= onset
    h = jnp.where(begun, jax.vmap(gir_of(pipeline)._score)(candidates), 0)
    if gir_of(pipeline).score is not None:
        status = record_first(status, jnp.isnan(h), Status.BAD_STATISTIC)
    found = {"statistic": h, "onset": jnp.where(begun, onset, -1)}
    return as_detection(found | jax.vmap(sizes)(candidates), status)


def signature(pipeline: Pipeline, seen: Array, onset: Array) -> tuple[Array, Array, Status]:
    """G at every row, and the scale of the rounding error in `sum G'G`."""
    y, u = jnp.zeros(seen.shape), jnp.zeros((len(seen), getattr(pipeline.plant, "inputs", 0)))
    G, candidates, status = _follow_onset(pipeline, onset, Sample(y, u, seen=seen))
    return without_failed({"G": G}, status, len(G))["G"], candidates.signature.uncancelled, status


@eqx.filter_jit
def excitation(G: Float[Array, "T p m"], uncancelled: Array, span: int) -> Float[Array, " T"]:
    """The smallest eigenvalue of `sum G'G` over each row and the `span - 1` before it."""
    terms = jax.vmap(lambda G: dot(G.T, G))(G)
    # Summed afresh for each row: a difference of running sums would cancel to noise.
    padding = [(span - 1, 0), (0, 0), (0, 0)]
    E = jax.lax.reduce_window(terms, 0.0, jax.lax.add, (span, 1, 1), (1, 1, 1), padding)
    kept = jax.vmap(whiten)(E, jax.vmap(rank_scale)(E, uncancelled))[1]
    smallest = jnp.where(kept.all(axis=1), jax.vmap(smallest_eigenvalue)(E), 0)
    return jnp.where(jnp.isnan(G[:, 0, 0]), jnp.nan, smallest)
