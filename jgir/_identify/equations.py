"""One autoregression per output, with its order and regularisation chosen on held-out rows.

    y_i[k] = (outputs earlier in the chain, and inputs, at k) + (all channels at k-1, ..., k-order)
             + intercept + e_i[k]

Regressing on the earlier outputs of the same row makes the residuals uncorrelated. The likelihood
then splits by equation, so each can be tuned alone, and no p x p covariance has to be estimated.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from .scaled import ScaledLogs

FOLDS = 5
# On the diagonal of a covariance of standardised columns, this makes exact copies solvable.
JITTER = 1e-11
PRECISE = 1e-8
"""The variance, as a share of the channel's, below which an equation needs QR factors."""
# Beyond each output's first, a lag needs this many rows. All later runs pay for it as a state.
_ROWS_PER_LAG, _MOST_LAGS = 10, 32
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_MOST_ROWS_PER_FOLD = 20_000
# The prior variance of all unselected terms together, as a share of the residual's.
_MINOR_SHARE = 0.2
# An input is smooth if some combination of its lags has less than this share of its variance.
_SMOOTH = 3e-3
_DAMPINGS = (0.1, 1e-2, 1e-3)
_CHANGES_AT_ONCE = 64


class Choice(NamedTuple):
    """An order, and either a penalty per term selected or one ridge on all terms.

    With a `damping`, that ridge is on every lag of the smooth inputs instead.
    """

    order: int
    penalty: float = 0.0
    ridge: float = 0.0
    damping: float = 0.0

    def __str__(self) -> str:
        text = f"ridge {self.ridge:g}" if self.ridge else "all"
        text = f"sparse {self.penalty:g}" if self.penalty else text
        return text + ", damped" * bool(self.damping)


@dataclass(frozen=True)
class Equations:
    """Weights on `[z[k], ..., z[k-order], 1]` that give each output's residual.

    `weights[0]` are from all rows. `weights[1 + j]` are fitted without the rows `folds[j]`, and
    give the `residuals` of those rows. In a long log, `folds` keep only the first rows of what was
    left out. `precise` marks the outputs whose noise is real, though as small as that of an exact
    relation.
    """

    scaled: ScaledLogs
    feedthrough: bool
    choices: list[Choice]
    weights: Float[np.ndarray, "folds+1 outputs columns"]
    folds: list[Int[np.ndarray, " rows"]]
    residuals: Float[np.ndarray, "rows outputs"]
    precise: Bool[np.ndarray, " outputs"]

    @property
    def by_lag(self) -> Float[np.ndarray, "outputs lags channels"]:
        """The weights from all rows, without the intercept."""
        return self.weights[0, :, :-1].reshape(self.scaled.outputs, -1, self.scaled.channels)


def fit_equations(
    scaled: ScaledLogs, orders: Sequence[Sequence[int]], feedthrough: bool
) -> Equations:
    """Choose each output's equation among its `orders`, by cross-validation over five blocks."""
    p, channels, kept = scaled.outputs, scaled.channels, _seen_once(scaled)
    folds = np.array_split(scaled.rows[~kept], FOLDS)
    held_out = [scaled.moments(rows) for rows in folds]
    total = np.sum(held_out, axis=0) + scaled.moments(scaled.rows[kept])
    whole, rests = Regression(total), [Regression(total - part) for part in held_out]
    # Rough channels lead the chain. This also makes the model independent of the column order.
    chain = np.argsort(whole.covariance.diagonal(channels)[:p], kind="stable")
    inputs = np.arange(p, channels if feedthrough else p)
    smooth = scaled.regressors & (np.arange(channels) >= p)
    for channel in np.flatnonzero(smooth):
        own = whole.covariance[channel::channels, channel::channels]
        smooth[channel] = np.linalg.eigvalsh(own)[0] < _SMOOTH

    @functools.cache
    def terms_of(output: int, order: int) -> np.ndarray:
        earlier = chain[: list(chain).index(output)]
        terms = np.concatenate([earlier, inputs, np.arange(channels, channels * (order + 1))])
        return terms[scaled.regressors[terms % channels]]

    @functools.cache
    def solve(regression: Regression, output: int, choice: Choice) -> np.ndarray:
        terms = terms_of(output, choice.order)
        ridge = np.full(len(terms), choice.ridge)
        if choice.penalty:
            # The terms passed over are shrunk, not dropped: small slow effects add up.
            selected = np.isin(terms, regression.select(output, terms, choice.penalty, channels))
            ridge[~selected] = len(terms) / (_MINOR_SHARE * regression.rows)
        if choice.damping:
            ridge[smooth[terms % channels]] = choice.damping
        return regression.solve(output, terms, ridge)

    def penalised(variance: float, order: int) -> float:
        # Each lag is a state that every later run pays for, so it has to earn its place.
        return np.log(variance) + max(1 / whole.rows, 2e-4) * order

    def variance(output: int, choice: Choice) -> float:
        weights = (solve(rest, output, choice) for rest in rests)
        return sum(w @ part @ w for w, part in zip(weights, held_out, strict=True)) / whole.rows

    def cost(output: int, choice: Choice) -> float:
        return penalised(max(variance(output, choice), 100 * JITTER), choice.order)

    affordable = [[order for order in own if channels * order < whole.rows / 8] for own in orders]
    offered = [
        [*(Choice(order, penalty=10.0) for order in own), *map(Choice, cheap)]
        for own, cheap in zip(orders, affordable, strict=True)
    ]
    every = [{choice: cost(i, choice) for choice in own} for i, own in enumerate(offered)]
    choices = []
    for output, order in enumerate(_within_budget(every, whole.rows)):
        costs = {choice: x for choice, x in every[output].items() if choice.order == order}
        others = [Choice(order, penalty=20.0), Choice(order, penalty=4.0)]
        others += [Choice(order, ridge=ridge) for ridge in (1e-3, 3e-2, 1.0)]
        costs |= {choice: cost(output, choice) for choice in others}
        best = min(costs, key=costs.__getitem__)
        # Held-out rows cannot judge the response to moves that a smooth input never makes, and
        # it comes out wild. So it is damped as far as those rows allow.
        allowed = costs[best] + max(10 / whole.rows, 5e-3)
        damped = (best._replace(damping=damping) for damping in _DAMPINGS if smooth.any())
        choices.append(next((one for one in damped if cost(output, one) < allowed), best))

    weights = np.array([[solve(fit, i, choices[i]) for i in range(p)] for fit in (whole, *rests)])
    tiny = [i for i in range(p) if scaled.regressors[i] and variance(i, choices[i]) < PRECISE]
    precise = np.zeros(p, bool)
    if tiny and all(affordable):
        factors = _Factors(scaled, folds)
        # This is what float64 arithmetic may leave in an exact relation.
        size = np.abs(scaled.mean) / scaled.scale + np.abs(scaled.slope) * len(scaled.values)
        rounding = np.maximum(1e-11, 1e-14 * size) ** 2
        for i in tiny:
            fits = {n: factors.solve(i, terms_of(i, n)) for n in affordable[i]}
            left = {n: squares / whole.rows for n, (_, squares) in fits.items()}
            order = min((penalised(max(left[n], rounding[i]), n), n) for n in fits)[1]
            derived = factors.solve(i, terms_of(i, 0)[terms_of(i, 0) < p])[1]
            # A column that is computed from others, or has no noise at all, is no precise sensor.
            if rounding[i] < left[order] < min(PRECISE, derived / whole.rows / 4):
                choices[i], weights[:, i], precise[i] = Choice(order), fits[order][0], True

    # Selection is erratic from one set of rows to the next; the average predicts better.
    weights[0] = weights.mean(axis=0)
    folds = [rows[:_MOST_ROWS_PER_FOLD] for rows in folds]
    pairs = zip(weights[1:], folds, strict=True)
    residuals = np.concatenate([X @ W.T for W, rows in pairs for X in scaled.tables(rows)])
    return Equations(scaled, feedthrough, choices, weights, folds, residuals, precise)


def _seen_once(scaled: ScaledLogs) -> Bool[np.ndarray, " rows"]:
    """The rows that follow a mode which only one fifth shows, and so cannot be held out.

    Their errors would pass for the noise of every mode. Over half of the rows are never kept so.
    """
    rows, once = scaled.rows, np.zeros(len(scaled.logs.u), bool)
    for column in scaled.logs.u.T[list(scaled.logs.modes)]:
        for code in np.unique(column[rows][np.isfinite(column[rows])]):
            places = np.flatnonzero(column[rows] == code)
            once |= (column == code) & (np.ptp(places) < len(rows) / FOLDS)
    kept = (np.convolve(once, np.ones(scaled.order + 1)) > 0)[rows]
    return kept & (kept.mean() <= 0.5)


class _Factors:
    """Least squares on all folds, and on all but each one, from the folds' QR factors.

    `X'X` squares the condition number, so a noise below 1e-4 of the spread is lost in it. The
    triangular factor of X holds the same information, to the precision of the log itself.
    """

    def __init__(self, scaled: ScaledLogs, folds: list[np.ndarray]) -> None:
        def factor(*parts: np.ndarray) -> np.ndarray:
            return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))

        self.held_out = [factor(*map(factor, scaled.tables(rows))) for rows in folds]
        others = (self.held_out[:i] + self.held_out[i + 1 :] for i in range(FOLDS))
        self.fitted = [factor(*parts) for parts in (self.held_out, *others)]

    def solve(self, target: int, terms: Int[np.ndarray, " terms"]) -> tuple[np.ndarray, float]:
        """The weights from all rows and then without each fold, and the held-out squares."""
        terms, weights = np.append(terms, -1), np.zeros((FOLDS + 1, self.fitted[0].shape[1]))
        weights[:, target] = 1.0
        for row, R in zip(weights, self.fitted, strict=True):
            row[terms] = -np.linalg.lstsq(R[:, terms], R[:, target], rcond=1e-12)[0]
        pairs = zip(self.held_out, weights[1:], strict=True)
        return weights, sum(((R @ row) ** 2).sum() for R, row in pairs)


def _within_budget(costs: list[dict[Choice, float]], rows: float) -> list[int]:
    """Each output's order. Lags cost more and more, until the log has enough rows for them all."""
    penalty = 0.0
    while True:
        orders = [min(own, key=lambda x: own[x] + penalty * x.order).order for own in costs]
        further = sum(orders) - sum(min(x.order for x in own) for own in costs)
        if further <= min(rows / _ROWS_PER_LAG, _MOST_LAGS) or len(costs) == 1:
            return orders
        penalty = 1.2 * penalty + 0.1 / rows


def has_feedback_law(scaled: ScaledLogs) -> bool:
    """Whether some input is an exact function of the same row's outputs and of the past.

    That is a controller. Regressing the outputs on such an input would identify the controller's
    inverse, which holds whatever happens to the plant or its sensors.
    """
    p, channels, order = scaled.outputs, scaled.channels, min(scaled.order, 4)
    if channels == p or len(scaled.rows) < 2 * channels * (order + 1):
        return False
    regression = Regression(scaled.moments(scaled.rows[:_MOST_ROWS_PER_FOLD], order))
    past = np.arange(channels, channels * (order + 1))
    present = np.concatenate([np.arange(p), past])
    return any(
        regression.variance(target, present) < 1e-5 * regression.variance(target, past)
        for target in range(p, scaled.logs.columns)
        # A linear law gives more than two values. That is a switch, which the outputs show.
        if len(np.unique(scaled.logs.u[scaled.rows, target - p])) > 2
    )


class Regression:
    """Regressions among the lagged columns of one set of rows, each with an intercept.

    `moments` is their `X'X`, whose last entry counts the rows. Only that sees the rows, so the
    cost of a search does not grow with the length of the log.
    """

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
