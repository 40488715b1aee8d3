"""Equations whose noise is too small for a covariance matrix to hold.

`X'X` squares the condition number, so a noise below 1e-4 of the spread is lost in it. The
triangular factor of X holds the same information, to the precision of the log itself.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .series import Series

PRECISE = 1e-8
"""The variance, as a share of the channel's, below which an equation is solved here."""


class Factors:
    """Least squares on all folds but one, and on all of them, from each fold's QR factor."""

    def __init__(self, series: Series, folds: Sequence[np.ndarray]) -> None:
        self.rows = sum(map(len, folds))
        self.held_out = [
            _factor([_factor([X]) for X in series.columns(rows, series.order)]) for rows in folds
        ]
        others = [self.held_out[:i] + self.held_out[i + 1 :] for i in range(len(folds))]
        self.fitted = [_factor(parts) for parts in (self.held_out, *others)]

    def solve(
        self, target: int, terms: Int[np.ndarray, " terms"]
    ) -> tuple[Float[np.ndarray, "folds+1 columns"], float]:
        """The weights from all rows and then without each fold, and the held-out variance."""
        terms = np.append(terms, -1)
        weights = np.zeros((len(self.fitted), self.fitted[0].shape[1]))
        weights[:, target] = 1.0
        for row, factor in zip(weights, self.fitted, strict=True):
            row[terms] = -np.linalg.lstsq(factor[:, terms], factor[:, target], rcond=1e-12)[0]
        pairs = zip(self.held_out, weights[1:], strict=True)
        return weights, sum(((factor @ row) ** 2).sum() for factor, row in pairs) / self.rows


def _factor(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))
