"""One row of the filter: from a sample to its innovation."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.linalg import dot
from .._core.results import Result
from .._core.status import Status, record
from .._core.types import Row
from .._plant.sample import Sample
from .covariance import Covariance, Doubt, measurement_update, time_update
from .decouple import has_unknown_inputs
from .filters import AbstractFilter, weighs_innovations
from .riccati import Gains


class Mean(NamedTuple):
    """The part of a filter's state that depends on the data."""

    x: Float[Array, " n"]
    memory: PyTree
    """The filter's own, from `init_memory`."""
    last_reading: Float[Array, " p"]


FilterState = tuple[Covariance, Mean]


class Innovation(Result):
    """What the filter hands to a test. Entries for channels that are not `seen` are zero.

    raw     `y - predicted`, the paper's epsilon (29), with covariance Sigma (34)
    used    the same after any clipping
    white   `W used`, where `W'W = Sigma^-1`
    F, H    carry a fault into it: an error in the state adds `H error` to `white`, and is
            `F error` a row later; an error in y leaves `-predictor error` in the state
    K, x, P the gain, and the filtered state with its covariance
    shown   beside unknown inputs, the entries of the fault that they do not hide; else None
    """

    row: Int[Array, ""]
    seen: Bool[Array, " p"]
    predicted: Float[Array, " p"]
    raw: Float[Array, " p"]
    used: Float[Array, " p"]
    white: Float[Array, " p"]
    Sigma: Float[Array, "p p"]
    W: Float[Array, "p p"]
    F: Float[Array, "n n"]
    H: Float[Array, "p n"]
    predictor: Float[Array, "n p"]
    K: Float[Array, "n p"]
    x: Float[Array, " n"]
    P: Float[Array, "n n"]
    matrices: Row
    shown: Bool[Array, " m"] | None = None

    @property
    def tested(self) -> Bool[Array, " p"]:
        """The channels that are seen, and not used up by an unknown input."""
        if not has_unknown_inputs(self.matrices):
            return self.seen
        return self.seen & (self.W != 0).any(axis=-1)


class Predictor(Protocol):
    """The two methods of `AbstractPlant`."""

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]: ...

    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]: ...


def filter_step(
    plant: Predictor,
    filter: AbstractFilter,
    state: FilterState,
    row: Row,
    sample: Sample,
    doubt: Doubt | None = None,
    gains: Gains | None = None,
) -> tuple[FilterState, Innovation]:
    """Take one sample.

    If the sample's `gains` are known already, the covariance is left as it is.
    """
    covariance, (x, memory, last_reading) = state
    k, seen = covariance.row, sample.seen if doubt is None else sample.seen & ~doubt.rejected
    predicted, row = plant.observe(x, covariance.P, row, sample)
    y = jnp.where(seen, sample.y, jnp.where(k == 0, predicted, last_reading))
    raw = jnp.where(seen, y - predicted, 0)  # (29)

    measured, update = None, gains
    if update is None:
        memory, row = filter.adapt_row(memory, row, covariance.P, raw, seen)
        measured = measurement_update(filter, covariance, row, sample.seen, doubt)
        update = measured.whole
    used = jnp.where(update.seen, y - predicted, 0)
    white = dot(update.W, used)
    if weighs_innovations(filter):
        # What an unknown input may have caused is not in `white`, and counts in full.
        unweighed = used - dot(update.root, white) if has_unknown_inputs(row) else None
        memory, white = filter.weigh_innovation(memory, white, seen)
        # Adding 0 * used keeps an inf visible to the check for failure.
        white += 0 * used
        used = dot(update.root, white)
        if unweighed is not None:
            used += unweighed
    filtered = x + dot(update.K, used)  # (17)

    x, row = plant.predict(filtered, update.P, row, sample)  # (20)
    if (failure := row.get("trouble")) is not None:
        # Noted first, since the plant's own failure is the cause of any other in this row.
        status = record(covariance.status, failure != Status.OK, failure, k)
        covariance = covariance._replace(status=status)
    if measured is not None:
        covariance, gains = time_update(covariance, measured, row)
    assert gains is not None
    if gains.coupling is not None:
        x += dot(gains.coupling, used)

    used, white = jnp.where(seen, used, 0), jnp.where(seen, white, 0)
    carriers = (gains.Sigma, gains.W, gains.F, gains.H, gains.predictor, gains.K)
    innovation = Innovation(
        k, seen, predicted, raw, used, white, *carriers, filtered, gains.P, row, gains.shown
    )
    return (covariance, Mean(x, memory, y)), innovation
