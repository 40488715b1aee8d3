"""One row of the filter: from a sample to its innovation."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.linalg import dot
from .._core.results import Result
from .._core.status import Status, record
from .._core.types import Row
from .._plant import nonlinear
from .._plant.model import AbstractPlant
from .._plant.nonlinear import Evaluated
from .._plant.sample import Sample
from .covariance import Covariance, Uncertainty, measurement_update, time_update
from .filters import AbstractFilter, weighs_innovations
from .riccati import Gains
from .unknown_inputs import has_unknown_inputs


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


def observe(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """The output. Known faults may be further states g, as in `extra_covariance.py`.

    A fault in parameters acts on the true model, which is then linearised with the fault in it.
    """
    if len(x) == plant.states:
        return nonlinear.observe(plant, x, P, row, sample)
    g = x[plant.states :]
    bias = dot(row["Phi"], g)
    # An angle is taken within half a turn of its reading, once that is rid of the bias.
    sample = eqx.tree_at(lambda sample: sample.y, sample, sample.y - bias)
    own = nonlinear.observe(plant, x[: plant.states], P, row | {"theta": g}, sample)
    return own._replace(value=own.value + bias)


def _predict(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """The next state, likewise."""
    if len(x) == plant.states:
        return nonlinear.predict(plant, x, P, row, sample)
    g = x[plant.states :]
    own = nonlinear.predict(plant, x[: plant.states], P, row | {"theta": g}, sample)
    return own._replace(value=jnp.concatenate([own.value + dot(row["Psi"], g), dot(row["J"], g)]))


def filter_step(
    plant: AbstractPlant,
    filter: AbstractFilter,
    state: FilterState,
    row: Row,
    sample: Sample,
    uncertainty: Uncertainty | None = None,
    gains: Gains | None = None,
) -> tuple[FilterState, Innovation]:
    """Take one sample.

    If the sample's `gains` are known already, the covariance is left as it is.
    """
    covariance, (x, memory, last_reading) = state
    k, seen = (
        covariance.row,
        sample.seen if uncertainty is None else sample.seen & ~uncertainty.rejected,
    )
    predicted, row, h_failure = observe(plant, x, covariance.P, row, sample)
    y = jnp.where(seen, sample.y, jnp.where(k == 0, predicted, last_reading))
    raw = jnp.where(seen, y - predicted, 0)  # (29)

    measured, update = None, gains
    if update is None:
        memory, row = filter.adapt_row(memory, row, covariance.P, raw, seen)
        measured = measurement_update(filter, covariance, row, sample.seen, uncertainty)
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

    x, row, f_failure = _predict(plant, filtered, update.P, row, sample)  # (20)
    # Noted first, since the plant's own failure is the cause of any other in this row.
    for failure in (cause for cause in (h_failure, f_failure) if cause is not None):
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
