"""Least squares for one equation, from the covariance of its columns.

Nothing here sees the rows, so the cost does not grow with the length of the log.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

# On the diagonal of a covariance of standardised columns, this makes exact copies solvable.
JITTER = 1e-11
_ROWS_AT_ONCE = 8192
_CHANGES_AT_ONCE = 64


def lagged(
    series: Float[np.ndarray, "rows channels"], rows: Int[np.ndarray, " some"], order: int
) -> Iterator[Float[np.ndarray, "piece columns"]]:
    """`[z[k], z[k-1], ..., z[k-order], 1]` for each k of `rows`, a piece at a time."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        piece = rows[start : start + _ROWS_AT_ONCE]
        past = series[piece[:, None] - np.arange(order + 1)].reshape(len(piece), -1)
        yield np.column_stack([past, np.ones(len(piece))])


def moments(
    series: Float[np.ndarray, "rows channels"], rows: Int[np.ndarray, " some"], order: int
) -> Float[np.ndarray, "columns columns"]:
    """`X'X` for the lagged columns. Its last entry counts the rows."""
    size = series.shape[1] * (order + 1) + 1
    return sum((X.T @ X for X in lagged(series, rows, order)), np.zeros((size, size)))


class Regression:
    """Regressions among the lagged columns of one set of rows, each with an intercept."""

    def __init__(self, moments: Float[np.ndarray, "columns columns"]) -> None:
        self.rows = moments[-1, -1]
        self.mean = moments[-1, :-1] / self.rows
        self.covariance = moments[:-1, :-1] / self.rows - np.outer(self.mean, self.mean)
        self.covariance[np.diag_indices(len(self.mean))] += JITTER

    def solve(
        self, target: int, terms: Int[np.ndarray, " terms"], ridge: float | np.ndarray = 0.0
    ) -> Float[np.ndarray, " columns"]:
        """The weights w that make `X w` the residual of `target` on `terms`."""
        block = self.covariance[terms][:, terms]
        block[np.diag_indices(len(terms))] += ridge
        weights = np.zeros(len(self.mean) + 1)
        weights[target] = 1.0
        weights[terms] = -np.linalg.solve(block, self.covariance[terms, target])
        weights[-1] = -weights[:-1] @ self.mean
        return weights

    def select(
        self, target: int, offered: Int[np.ndarray, " offered"], penalty: float, channels: int
    ) -> Int[np.ndarray, " terms"]:
        """The terms that a stepwise search finds for `rows log(variance) + penalty terms`.

        Some terms only help together, such as the two lags of a difference, and adding one at a
        time misses them. So all lags of the channels found are then offered at once and thinned.
        """

        def cost(terms: np.ndarray) -> float:
            weights = self.solve(target, terms)[terms]
            variance = self.covariance[target, target] + weights @ self.covariance[terms, target]
            return self.rows * np.log(max(variance, JITTER)) + penalty * len(terms)

        added = self._add(target, offered, penalty)
        related = np.zeros(channels, dtype=bool)
        related[np.append(added, target) % channels] = True
        family = offered[related[offered % channels]]
        starts = [added, family] if len(family) < self.rows / 2 else [added]
        return min((self._thin(target, terms, penalty) for terms in starts), key=cost)

    def _add(self, target: int, offered: np.ndarray, penalty: float) -> np.ndarray:
        """Forward selection, as a Cholesky factorisation that pivots on the best term."""
        factor = np.zeros((min(len(offered), int(self.rows / 3)), len(offered)))
        unexplained = self.covariance[offered, offered]
        shared = self.covariance[target, offered]
        variance = self.covariance[target, target]
        chosen: list[int] = []
        for step in range(len(factor)):
            gain = shared**2 / np.where(unexplained > 100 * JITTER, unexplained, np.inf)
            best = gain.argmax()
            if gain[best] <= JITTER - variance * np.expm1(-penalty / self.rows):
                break
            row = self.covariance[offered[best], offered] - factor[:step, best] @ factor[:step]
            factor[step] = row / np.sqrt(unexplained[best])
            shared = shared - factor[step] * shared[best] / np.sqrt(unexplained[best])
            unexplained = unexplained - factor[step] ** 2
            variance -= gain[best]
            chosen.append(int(offered[best]))
        return np.array(chosen, dtype=int)

    def _thin(self, target: int, terms: np.ndarray, penalty: float) -> np.ndarray:
        """Backward elimination, by rank-one changes to the inverse covariance.

        The changes are gathered and applied together, which is one fast matrix product.
        """
        if len(terms) == 0:
            return terms
        factor = scipy.linalg.cho_factor(self.covariance[terms][:, terms], check_finite=False)
        shared = self.covariance[terms, target]
        slope = scipy.linalg.cho_solve(factor, shared, check_finite=False)
        variance = max(self.covariance[target, target] - slope @ shared, JITTER)
        invert = scipy.linalg.lapack.dpotri  # pyright: ignore[reportAttributeAccessIssue]
        inverse = np.triu(invert(factor[0])[0])
        inverse += np.triu(inverse, 1).T
        allowed = math.expm1(penalty / self.rows)
        while len(terms):
            changes = np.empty((min(_CHANGES_AT_ONCE, len(terms)), len(terms)))
            diagonal, gone = inverse.diagonal().copy(), np.zeros(len(terms))
            for step in range(len(changes)):
                loss = slope * slope / diagonal + gone
                worst = loss.argmin()
                if loss[worst] > JITTER + variance * allowed:
                    return terms[gone == 0]
                variance += loss[worst]
                root = math.sqrt(diagonal[worst])
                change = (inverse[worst] - changes[:step, worst] @ changes[:step]) / root
                slope -= change * (slope[worst] / root)
                diagonal -= change * change
                changes[step], diagonal[worst], gone[worst] = change, np.inf, np.inf
            kept = gone == 0
            terms, slope, changes = terms[kept], slope[kept], changes[:, kept]
            inverse = inverse[kept][:, kept] - changes.T @ changes
        return terms
