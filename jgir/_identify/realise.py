"""The noise of each equation, and all equations as a state-space model in the log's own units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._plant.model import Model
from .._plant.terms import InputTerms
from .equations import Equations
from .regression import PRECISE, accumulate

_MEMORIES = (2, 3, 5, 8, 12, 20, 35, 60, 100, 200, 500)


class EquationNoise(NamedTuple):
    """`e[k] = d[k] + white`, with `d[k+1] = pole d[k] + slow`.

    A step statistic sums residuals, so a slow part too small to see in one row can dominate it.
    The converged filter sees `(1 - pole / z) e = (1 - zero / z) innovation`, and `variance` is the
    innovation's. The pole is 0 for no slow part and 1 for a random walk. `sensor` is the variance
    of a noise on the reading, outside the equation.
    """

    variance: float
    pole: float
    zero: float
    sensor: float = 0.0

    @property
    def white(self) -> float:
        return self.variance * self.zero / self.pole if self.pole else self.variance

    @property
    def slow(self) -> float:
        return self.variance * (1 + self.zero**2) - self.white * (1 + self.pole**2)

    def innovation(self, residual: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "rows ..."]:
        before = np.concatenate([0 * residual[:1], residual[:-1]])
        return accumulate(residual - self.pole * before, self.zero)


def fit_noise(
    residual: Float[np.ndarray, " rows"], floor: float, memory: float | None
) -> EquationNoise:
    """The likeliest noise for held-out residuals, with a variance of at least `floor`.

    With a `memory`, the slow part is a random walk that the filter follows within that many
    rows or fewer. Without one it decays, and is kept only if the residuals clearly have it.
    """
    if memory is None:
        shapes = [
            (1 - 1 / slow, 1 - 1 / fast) for slow in (12, 100) for fast in _MEMORIES if fast < slow
        ]
    else:
        shapes = [(1.0, 1 - 1 / rows) for rows in (memory, *_MEMORIES) if rows <= memory]

    def fitted(pole: float, zero: float) -> EquationNoise:
        variance = float(np.mean(EquationNoise(1.0, pole, zero).innovation(residual) ** 2))
        return EquationNoise(max(variance, floor), pole, zero)

    best, plain = min(fitted(*shape) for shape in shapes), fitted(0.0, 0.0)
    clear = np.log(plain.variance / best.variance) > max(4 / len(residual), 1e-3)
    return best if clear or memory is not None else plain


def epsilon() -> float:
    """The precision that the model will run in."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def realise(
    equations: Equations, fit: int, noises: list[EquationNoise], cycle: np.ndarray | None
) -> Model:
    """The observer form of `sum_j W[j] z[k-j] + c = e[k]`, for `equations.weights[fit]`.

    The state has four parts: `W[0] z[k]` for each equation; the sums that its older lags will add
    in later rows; its slow noise, if it has any; and the number 1, which carries the operating
    point and the trend. Each equation's states are in units of its white noise, which keeps
    `E` well conditioned however unlike or collinear the channels are.
    """
    scaled, orders = equations.scaled, np.array([choice.order for choice in equations.choices])
    p, channels = scaled.outputs, scaled.channels
    deviation = np.sqrt([noise.white for noise in noises])
    weights = equations.weights[fit] / deviation[:, None]
    W = weights[:, :-1].reshape(p, -1, channels).swapaxes(0, 1)
    # Putting the trend back makes the intercept a ramp.
    trend = W @ scaled.slope
    ramp = trend.sum(axis=0)
    intercept = -weights[:, -1] - np.arange(len(W)) @ trend

    lags, owner = np.nonzero(np.arange(orders.max())[:, None] < orders)
    slow = [i for i in range(p) if noises[i].pole]
    n = len(owner) + len(slow) + 1

    # In standardised units, z = Z [x, u], for the outputs and then for the inputs.
    Z = np.zeros((channels, n + channels - p))
    Z[p:, n:] = np.diag(1 / scaled.scale[p:])
    Z[p:, n - 1] = -scaled.mean[p:] / scaled.scale[p:]
    Z[:p] = np.linalg.solve(W[0, :, :p], np.eye(p, Z.shape[1]) - W[0, :, p:] @ Z[p:])
    CD = scaled.scale[:p, None] * Z[:p]
    CD[:, n - 1] += scaled.mean[:p]

    AB = np.zeros((n, Z.shape[1]))
    AB[: len(owner)] = -W[lags + 1, owner] @ Z
    AB[: len(owner), : len(owner)] += (owner[:, None] == owner) & (lags[:, None] + 1 == lags)
    AB[:p, n - 1] += intercept + ramp
    AB[n - 1, n - 1] = 1.0

    # A later log may start anywhere: a thousand spreads away, or as far as the precision allows.
    reach = 1e3 * scaled.span
    sharpest = deviation[~scaled.constant[:p]].min()
    # A very precise output narrows only the channels that its equation leans on.
    leaning = np.maximum(np.abs(W[:, :, :p]).max(axis=(0, 1)), 1e-12)
    sharpest = np.clip(1 / leaning, sharpest, max(sharpest, np.sqrt(PRECISE)))
    wide = np.minimum(reach, sharpest * np.sqrt(1e-2 / epsilon())) ** 2 / deviation**2
    Q, P0 = np.zeros(n), np.zeros(n)
    still_to_add = np.cumsum((W[::-1] ** 2).sum(axis=2), axis=0)[::-1]
    Q[:p], P0[: len(owner)] = 1.0, np.maximum(wide[owner], still_to_add[lags + 1, owner])
    for state, i in enumerate(slow, len(owner)):
        pole = noises[i].pole
        AB[i, state], AB[state, state], AB[state, n - 1] = 1.0, pole, ramp[i]
        Q[state] = noises[i].slow / noises[i].white
        P0[state] = wide[i] if pole == 1 else Q[state] / (1 - pole**2)

    sensor = scaled.scale[:p] ** 2 * [noise.sensor for noise in noises]
    terms, end = scaled.logs.terms, n + scaled.logs.columns - p
    return Model(
        A=AB[:, :n],
        B=AB[:, n:end] if channels > p else None,
        C=CD[:, :n],
        D=CD[:, n:end] if channels > p else None,
        Q=np.diag(Q),
        # Only a slow output has noise in R. The rest is the least that can be resolved beside P0.
        R=np.diag(sensor + 2 * epsilon() * CD[:, :n] ** 2 @ P0),
        x0=np.eye(n)[-1],
        P0=np.diag(P0),
        cycle=cycle,
        terms=InputTerms(terms, AB[:, end:], CD[:, end:]) if terms else None,
        angles=dict(scaled.logs.angles),
        disturbances=n - p,
        output_names=scaled.logs.output_names,
        input_names=scaled.logs.input_names,
    )
