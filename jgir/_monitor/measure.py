"""The first stage on the host: how far each output is from the model, and how finely it is read."""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from .constants import SPANS

Errors = Float[np.ndarray, "T p"]
"""Each output's error given the other outputs, in standard deviations, or NaN with no reading."""
_PLACES = 10.0 ** -np.arange(13)


def own_errors(W: Float[np.ndarray, "T p p"], white: Float[np.ndarray, "T p"]) -> Errors:
    """`Sigma^-1 e`, scaled to unit variance. One bad sensor shows most in its own entry."""
    precision = np.einsum("kij,kij->kj", W, W)
    return np.einsum("kij,ki->kj", W, white) / np.sqrt(np.where(precision > 0, precision, np.nan))


def deviation(errors: Errors, limits: np.ndarray, before: Errors | None = None) -> Errors:
    """The root of h over its limit, for a shifted mean or a larger variance over any of `SPANS`."""
    before = np.full((SPANS[-1] - 1, errors.shape[1]), np.nan) if before is None else before
    rows = np.vstack([before, errors])
    sums = np.stack([np.isfinite(rows), np.nan_to_num(rows), np.nan_to_num(rows**2)], axis=-1)
    recent, h = sliding_window_view(sums, SPANS[-1], axis=0), np.zeros(errors.shape)
    for span in SPANS:
        count, total, energy = np.moveaxis(recent[..., -span:].sum(axis=-1), -1, 0)
        variance = np.maximum(energy / np.maximum(count, 1), 1)
        spread = count * (variance - 1 - np.log(variance))
        h = np.maximum(h, np.maximum(total**2 / np.maximum(count, 1), spread))
    return np.where(np.isnan(errors), np.nan, np.sqrt(h / limits))


class Meter:
    """What is measured of the rows as they arrive. Every attribute is an array, to be saved."""

    def __init__(self, outputs: int) -> None:
        self.recent = np.full((SPANS[-1] - 1, outputs), np.nan)
        self.least_spread = np.full(outputs, np.inf)
        self.step, self.least = np.full(outputs, np.inf), np.full((3, outputs), np.inf)
        """The latest of `steps`; and the least place, reading and negated reading."""

    def deviation(
        self, offset: Errors, spread: Errors, upset: np.ndarray, limits: np.ndarray
    ) -> Errors:
        """Where the filter has been told of an `upset`, errors are set against the usual ones."""
        least = np.fmin.accumulate(np.vstack([self.least_spread, spread]))[1:]
        errors = offset / np.where(upset, least, spread)
        found = deviation(errors, limits, self.recent)
        self.least_spread, self.recent = least[-1], np.vstack([self.recent, errors])[len(errors) :]
        return found

    def steps(self, y: Float[np.ndarray, "T p"]) -> Float[np.ndarray, "T p"]:
        """The last decimal place that each column has used so far, or inf for nothing but zeros.

        A column that has not moved says little of its digits, so it gets the finest of them all.
        """
        places = np.zeros(y.shape)
        for place in _PLACES[::-1]:
            error = np.abs(y - np.round(y / place) * place)
            places[error <= 4 * np.finfo(y.dtype).eps * np.abs(y)] = place
        places[np.isnan(y) | (y == 0)] = np.inf
        least = np.fmin.accumulate(np.vstack([self.least[None], np.stack([places, y, -y], 1)]))[1:]
        places, moved = least[:, 0], least[:, 1] < -least[:, 2]
        found = np.where(moved, places, places.min(axis=1, keepdims=True))
        self.least, self.step = least[-1], found[-1]
        return found
