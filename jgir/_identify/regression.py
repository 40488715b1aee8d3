"""Least squares for one equation, from the covariance or the QR factor of its columns.

Only those see the rows, so the cost of a search does not grow with the length of the log.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

# On the diagonal of a covariance of standardised columns, this makes exact copies solvable.
JITTER = 1e-11
PRECISE = 1e-8
"""The variance, as a share of the channel's, below which an equation needs `Factors`."""
_ROWS_AT_ONCE = 8192
_CHANGES_AT_ONCE = 64


def lagged(
    values: Float[np.ndarray, "rows channels"], rows: Int[np.ndarray, " some"], order: int
) -> Iterator[Float[np.ndarray, "piece columns"]]:
    """`[z[k], z[k-1], ..., z[k-order], 1]` for each k of `rows`, a piece at a time."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        piece = rows[start : start + _ROWS_AT_ONCE]
        past = values[piece[:, None] - np.arange(order + 1)].reshape(len(piece), -1)
        yield np.column_stack([past, np.ones(len(piece))])


def moments(pieces: Iterable[np.ndarray]) -> Float[np.ndarray, "columns columns"]:
    """`X'X` for the lagged columns. Its last entry counts the rows."""
    return np.asarray(sum(X.T @ X for X in pieces))


def group_means(column: np.ndarray, group: np.ndarray, groups: int) -> Float[np.ndarray, " groups"]:
    """The mean of each group's values, or NaN if all are missing."""
    seen = np.isfinite(column)
    counts = np.bincount(group[seen], minlength=groups)
    return np.bincount(group[seen], column[seen], groups) / np.where(counts, counts, np.nan)


def accumulate(x: Float[np.ndarray, "rows ..."], pole: float) -> Float[np.ndarray, "rows ..."]:
    """`y[k] = pole y[k-1] + x[k]`, from rest. `scipy.signal` takes longer to load than a fit."""
    return solve_bidiagonal(np.outer([1.0, -pole], np.ones(len(x))), x)


def solve_bidiagonal(bands: Float[np.ndarray, "2 rows"], x: np.ndarray) -> np.ndarray:
    """`L^-1 x`, where `bands` are the diagonal of L and the one below it."""
    solve = scipy.linalg.lapack.dtbtrs  # pyright: ignore[reportAttributeAccessIssue]
    return solve(bands, x.reshape(len(x), -1), uplo="L")[0].reshape(x.shape)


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

    def variance(self, target: int, terms: Int[np.ndarray, " terms"]) -> float:
        """What `terms` leave of the variance of `target`."""
        explained = -self.solve(target, terms)[terms] @ self.covariance[terms, target]
        return max(self.covariance[target, target] - explained, JITTER)

    def select(
        self, target: int, offered: Int[np.ndarray, " offered"], penalty: float, channels: int
    ) -> Int[np.ndarray, " terms"]:
        """The terms that a stepwise search finds for `rows log(variance) + penalty terms`.

        Some terms only help together, such as the two lags of a difference, and adding one at a
        time misses them. So all lags of the channels found are then offered at once and thinned.
        """

        def cost(terms: np.ndarray) -> float:
            return self.rows * np.log(self.variance(target, terms)) + penalty * len(terms)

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


class Factors:
    """Least squares on all folds, and on all but each one, from the folds' QR factors.

    `X'X` squares the condition number, so a noise below 1e-4 of the spread is lost in it. The
    triangular factor of X holds the same information, to the precision of the log itself.
    """

    def __init__(self, folds: Sequence[Iterable[np.ndarray]]) -> None:
        self.held_out = [_factor([_factor([X]) for X in pieces]) for pieces in folds]
        others = [self.held_out[:i] + self.held_out[i + 1 :] for i in range(len(folds))]
        self.fitted = [_factor(parts) for parts in (self.held_out, *others)]

    def solve(
        self, target: int, terms: Int[np.ndarray, " terms"]
    ) -> tuple[Float[np.ndarray, "folds+1 columns"], float]:
        """The weights from all rows and then without each fold, and the held-out squares."""
        terms = np.append(terms, -1)
        weights = np.zeros((len(self.fitted), self.fitted[0].shape[1]))
        weights[:, target] = 1.0
        for row, factor in zip(weights, self.fitted, strict=True):
            row[terms] = -np.linalg.lstsq(factor[:, terms], factor[:, target], rcond=1e-12)[0]
        pairs = zip(self.held_out, weights[1:], strict=True)
        return weights, sum(((factor @ row) ** 2).sum() for factor, row in pairs)


def _factor(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))
