"""How far innovations are from the white, unit, Gaussian noise that a right model leaves."""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

LAGS = 20
OUTLIER = 4.0


class Health(NamedTuple):
    """One number per channel; NaN for a channel with no values.

    variance     the mean square: 1 for a right model
    correlation  the largest autocorrelation in magnitude over lags 1 to 20: near 0
    whiteness    the Ljung-Box p-value over those lags; a long log fails it for a trifle
    outliers     the share beyond 4 standard deviations: 0.00006 if Gaussian
    kurtosis     the fourth moment over the squared variance: 3 if Gaussian
    """

    variance: Float[np.ndarray, " p"]
    correlation: Float[np.ndarray, " p"]
    whiteness: Float[np.ndarray, " p"]
    outliers: Float[np.ndarray, " p"]
    kurtosis: Float[np.ndarray, " p"]


def innovation_health(whitened: Float[np.ndarray, "T p"]) -> Health:
    """Measure whitened innovations, with NaN where one is missing.

    No mean is taken out, since a lasting offset is what a fault statistic responds to.
    """
    whitened = np.asarray(whitened, dtype=np.float64)
    seen = np.isfinite(whitened)
    values = np.where(seen, whitened, 0.0)
    count = np.where(seen.any(axis=0), seen.sum(axis=0), np.nan)
    energy = (values**2).sum(axis=0)
    lags = range(1, LAGS + 1)
    products = np.array([np.einsum("kp,kp->p", values[lag:], values[:-lag]) for lag in lags])
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum(axis=0) for lag in lags])
    divisor = np.where(energy > 0, energy, np.inf)
    correlation = products / divisor
    box = count * (count + 2) * (correlation**2 / np.maximum(pairs, 1)).sum(axis=0)
    return Health(
        variance=energy / count,
        correlation=np.where(seen.any(axis=0), np.abs(correlation).max(axis=0), np.nan),
        whiteness=scipy.special.chdtrc((pairs > 0).sum(axis=0), box),
        outliers=(np.abs(values) > OUTLIER).sum(axis=0) / count,
        kurtosis=count * (values**4).sum(axis=0) / divisor**2,
    )
