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


class InnovationSums:
    """Running sums over whitened innovations, per channel. The figures are NaN with no values.

    No mean is taken out, since a lasting offset is what a fault statistic responds to.
    """

    def __init__(self, outputs: int) -> None:
        self.count, self._outliers = np.zeros((2, outputs), int)
        # Row 0 is for lag 0: the energy.
        self._products, self._recent = np.zeros((LAGS + 1, outputs)), np.zeros((LAGS, outputs))

    def add(self, whitened: Float[np.ndarray, "T p"]) -> None:
        seen = np.isfinite(whitened)
        new = np.where(seen, whitened, 0.0)
        rows = np.concatenate([self._recent, new])
        self.count += seen.sum(axis=0)
        self._outliers += (np.abs(new) > OUTLIER).sum(axis=0)
        for lag in range(LAGS + 1):
            self._products[lag] += np.einsum("kp,kp->p", new, rows[LAGS - lag :][: len(new)])
        self._recent = rows[-LAGS:].copy()

    def figures(self) -> tuple[np.ndarray, Float[np.ndarray, "lags p"], np.ndarray]:
        """The variance, the autocorrelation from lag 1, and the share of outliers."""
        count, energy = np.where(self.count > 0, self.count, np.nan), self._products[0]
        autocorrelation = self._products[1:] / np.where(energy > 0, energy, count)
        return energy / count, autocorrelation, self._outliers / count


def innovation_health(whitened: Float[np.ndarray, "T p"]) -> Health:
    """Measure whitened innovations, with NaN where one is missing."""
    sums, seen = InnovationSums(whitened.shape[1]), np.isfinite(whitened)
    sums.add(whitened)
    count, (variance, correlation, outliers) = sums.count, sums.figures()
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum(axis=0) for lag in range(1, LAGS + 1)])
    box = count * (count + 2.0) * (correlation**2 / np.maximum(pairs, 1)).sum(axis=0)
    whiteness = scipy.special.chdtrc((pairs > 0).sum(axis=0), box)
    fourth = (np.where(seen, whitened, 0).astype(float) ** 4).sum(axis=0)
    kurtosis = fourth / np.where(variance == 0, np.inf, count * variance**2)
    return Health(variance, np.abs(correlation).max(axis=0), whiteness, outliers, kurtosis)
