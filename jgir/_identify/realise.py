"""The fitted equations as a state-space model in the log's own units."""

import numpy as np
from jaxtyping import Float

from .noise import Noise
from .precise import PRECISE
from .series import Series


def realise(
    series: Series,
    weights: Float[np.ndarray, "outputs columns"],
    orders: list[int],
    noises: list[Noise],
    epsilon: float,
) -> dict[str, np.ndarray]:
    """The matrices of the observer form of `sum_j W[j] z[k-j] + c = e[k]`.

    The state has four parts: `W[0] z[k]` for each equation; the sums that its older lags will add
    in later rows; its slow noise, if it has any; and the number 1, which carries the operating
    point and the trend. Each equation's states are in units of its white noise, which keeps
    `E` well conditioned however unlike or collinear the channels are.
    """
    p, channels = series.outputs, len(series.mean)
    deviation = np.sqrt([noise.white for noise in noises])
    weights = weights / deviation[:, None]
    W = weights[:, :-1].reshape(p, -1, channels).swapaxes(0, 1)
    # Putting the trend back makes the intercept a ramp.
    trend = W @ series.slope
    ramp = trend.sum(axis=0)
    intercept = -weights[:, -1] - np.arange(len(W)) @ trend

    owner = np.array([i for lag in range(max(orders)) for i in range(p) if lag < orders[i]])
    lags = np.array([lag for lag in range(max(orders)) for i in range(p) if lag < orders[i]])
    slow = [i for i in range(p) if noises[i].pole]
    n = len(owner) + len(slow) + 1

    # In standardised units, z = Z [x, u], for the outputs and then for the inputs.
    Z = np.zeros((channels, n + channels - p))
    Z[p:, n:] = np.diag(1 / series.scale[p:])
    Z[p:, n - 1] = -series.mean[p:] / series.scale[p:]
    Z[:p] = np.linalg.solve(W[0, :, :p], np.eye(p, Z.shape[1]) - W[0, :, p:] @ Z[p:])
    CD = series.scale[:p, None] * Z[:p]
    CD[:, n - 1] += series.mean[:p]

    AB = np.zeros((n, Z.shape[1]))
    AB[: len(owner)] = -W[lags + 1, owner] @ Z
    AB[: len(owner), : len(owner)] += (owner[:, None] == owner) & (lags[:, None] + 1 == lags)
    AB[:p, n - 1] += intercept + ramp
    AB[n - 1, n - 1] = 1.0

    # A later log may start anywhere: a thousand spreads away, or as far as the precision allows.
    reach = 1e3 * series.span
    sharpest = deviation[~series.constant[:p]].min()
    # A very precise output narrows only the channels that its equation leans on.
    leaning = np.maximum(np.abs(W[:, :, :p]).max(axis=(0, 1)), 1e-12)
    sharpest = np.clip(1 / leaning, sharpest, max(sharpest, np.sqrt(PRECISE)))
    wide = np.minimum(reach, sharpest * np.sqrt(1e-2 / epsilon)) ** 2 / deviation**2
    Q, P0 = np.zeros(n), np.zeros(n)
    still_to_add = np.cumsum((W[::-1] ** 2).sum(axis=2), axis=0)[::-1]
    Q[:p], P0[: len(owner)] = 1.0, np.maximum(wide[owner], still_to_add[lags + 1, owner])
    for state, i in enumerate(slow, len(owner)):
        pole = noises[i].pole
        AB[i, state], AB[state, state], AB[state, n - 1] = 1.0, pole, ramp[i]
        Q[state] = noises[i].slow / noises[i].white
        P0[state] = wide[i] if pole == 1 else Q[state] / (1 - pole**2)

    sensor = series.scale[:p] ** 2 * [noise.sensor for noise in noises]
    return {
        "A": AB[:, :n],
        "C": CD[:, :n],
        "Q": np.diag(Q),
        # Only a slow output has noise in R. The rest is the least that can be resolved beside P0.
        "R": np.diag(sensor + 2 * epsilon * CD[:, :n] ** 2 @ P0),
        "x0": np.eye(n)[-1],
        "P0": np.diag(P0),
    } | ({"B": AB[:, n:], "D": CD[:, n:]} if channels > p else {})
