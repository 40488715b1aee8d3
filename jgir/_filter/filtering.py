"""A whole log through the filter alone, as the result that users get."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.linalg import diagonal, dot, total, whiten_definite
from .._core.results import Result
from .._core.status import Status, blank, failed_rows
from .._core.types import Row
from .._plant.sample import Sample
from .decouple import has_unknown_inputs
from .pipeline import Pipeline, PipelineState
from .step import Innovation


class FilterResult(Result):
    """A filter's run. After a failure every array is NaN from `status.row` on.

    `innovation` is `y - C x - D u`, and NaN where y is. `whitened` is the innovation after any
    clipping, times the inverse Cholesky factor of its covariance. `log_likelihood` is Gaussian,
    so it is the log's own only for Kalman. The last three arrays are None unless requested.
    """

    innovation: Float[Array, "T p"]
    innovation_covariance: Float[Array, "T p p"]
    whitened: Float[Array, "T p"]
    predicted_state: Float[Array, "T n"]
    filtered_state: Float[Array, "T n"]
    log_likelihood: Float[Array, ""]
    status: Status
    predicted_covariance: Float[Array, "T n n"] | None = None
    filtered_covariance: Float[Array, "T n n"] | None = None
    gain: Float[Array, "T n p"] | None = None


def log_scale(W: Float[Array, "p p"], seen: Bool[Array, " p"], row: Row) -> Float[Array, ""]:
    """The log of the Gaussian density's factor in front."""
    if has_unknown_inputs(row):
        # For the part of y at right angles to the input's, whichever channels were used up.
        seen &= (W != 0).any(axis=1)
        gram = jnp.where(seen[:, None] & seen[None, :], dot(W, W.T), jnp.eye(len(W), dtype=W.dtype))
        W = jnp.diag(1 / diagonal(whiten_definite(gram)[0]))
    return total(jnp.log(jnp.where(seen, diagonal(W) / math.sqrt(2 * math.pi), 1)))


def mean_fields(predicted: Array, innovation: Innovation, log_scale: Array) -> dict[str, Array]:
    return {
        "innovation": jnp.where(innovation.seen, innovation.raw, jnp.nan),
        "whitened": jnp.where(innovation.tested, innovation.white, jnp.nan),
        "predicted_state": predicted,
        "filtered_state": innovation.x,
        "log_density": log_scale - total(innovation.white**2) / 2,
    }


def covariance_fields(predicted: Array, gains: Any, covariances: bool) -> dict[str, Array]:
    fields = {"innovation_covariance": gains.Sigma}
    if covariances:
        fields |= {
            "predicted_covariance": predicted,
            "filtered_covariance": gains.P,
            "gain": gains.K,
        }
    return fields


def as_result(rows: dict[str, Array], log_likelihood: Array, status: Status) -> FilterResult:
    failed = failed_rows(status, len(rows["innovation"]))
    rows = {name: blank(array, failed, jnp.nan) for name, array in rows.items()}
    log_likelihood = jnp.where(status.ok, log_likelihood, jnp.nan)
    return FilterResult(log_likelihood=log_likelihood, status=status, **rows)


def all_seen(sample: Sample) -> Sample:
    """With a mask that is a constant, so that the compiler drops all that deals with gaps."""
    return eqx.tree_at(lambda x: x.seen, sample, jnp.ones_like(sample.seen))


def scan_filter(
    pipeline: Pipeline, samples: Sample, covariances: bool, complete: bool
) -> tuple[Any, Any]:
    """The last state of the covariance, and each row's fields. A `complete` log has no gap."""

    def step(before: PipelineState, row: Row, sample: Sample) -> tuple[PipelineState, Any]:
        state, (new, _) = pipeline.advance(before, row, all_seen(sample) if complete else sample)
        fields = mean_fields(before.x, new, log_scale(new.W, new.seen, row))
        return state, fields | covariance_fields(before.P, new, covariances)

    state, rows = pipeline.scan(step, pipeline.init(), samples, len(samples.y))
    return state._covariance, rows


def finish_filter(pipeline: Pipeline, covariance: Any, rows: dict[str, Array]) -> FilterResult:
    log_likelihood = rows.pop("log_density").sum()
    return as_result(rows, log_likelihood, pipeline._final_status(covariance))
