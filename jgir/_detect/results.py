"""A whole log through the filter and the GIR, as the results that users get."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import check_shape
from .._core.results import Result
from .._core.status import Status, blank, failed_rows
from .._filter.pipeline import Pipeline, PipelineState
from .._filter.step import Innovation
from .._plant.sample import Sample
from .gir import Candidate, Window, at_age, rank_scale, size


class Detection(Result):
    """The most likely fault at each row.

    `statistic` is the largest h over the candidate onsets and `onset` is where it is reached;
    with no candidate they are 0 and -1. After a failure the statistic is inf, which no threshold
    takes for healthy.

    `theta` is `pinv(E) d`. Where `identifiable` is False the data do not determine that entry.
    `theta_covariance` is `pinv(E)`, which is exact for Kalman with the right model and the right
    onset, and otherwise nominal. From `batch` these three are None unless requested.
    """

    statistic: Float[Array, "*T"]
    onset: Int[Array, "*T"]
    status: Status
    theta: Float[Array, "*T m"] | None = None
    theta_covariance: Float[Array, "*T m m"] | None = None
    identifiable: Bool[Array, "*T m"] | None = None

    @property
    def theta_std(self) -> Float[Array, "*T m"] | None:
        """The standard error of theta, and inf for an entry that is not identifiable."""
        if self.theta_covariance is None or self.identifiable is None:
            return None
        variance = jnp.diagonal(self.theta_covariance, axis1=-2, axis2=-1)
        return jnp.where(
            self.identifiable, jnp.sqrt(jnp.where(self.identifiable, variance, 1)), jnp.inf
        )


def best_candidate(
    state: PipelineState, innovation: Innovation, statistic: Array, theta: bool = True
) -> dict[str, Array]:
    """The fields of a `Detection` for the row that has just been taken."""
    if not isinstance(state.test, Window):
        # Any other test has no onset, and a statistic below 0 counts as 0.
        check_shape("the test's statistic", h := jnp.asarray(statistic), (), ", one number a row")
        return {"statistic": jnp.maximum(h.astype(innovation.x.dtype), 0), "onset": jnp.int32(-1)}
    candidates, age = state.test
    found = {"statistic": statistic, "onset": jnp.where(age >= 0, innovation.row - age, -1)}
    return found | sizes(jax.tree.map(lambda x: at_age(x, age), candidates)) if theta else found


def sizes(candidate: Candidate) -> dict[str, Array]:
    (_, E, uncancelled), d = candidate
    return size(E, rank_scale(E, uncancelled), d)


def without_failed(found: dict[str, Array], failed: Bool[Array, "*T"]) -> dict[str, Array]:
    """Leave nothing in a failed row that could pass for a result."""
    fills = {"statistic": jnp.inf, "onset": -1, "identifiable": False}
    return {name: blank(x, failed, fills.get(name, jnp.nan)) for name, x in found.items()}


def as_detection(found: dict[str, Array], status: Status) -> Detection:
    failed = failed_rows(status, len(found["statistic"]))
    return Detection(status=status, **without_failed(found, failed))


def search_log(pipeline: Pipeline, samples: Sample, theta: bool) -> Detection:
    state, found = pipeline.run(samples, functools.partial(best_candidate, theta=theta))
    return as_detection(found, state.status)
