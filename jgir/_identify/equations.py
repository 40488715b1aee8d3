"""One autoregression per output, with its order and regularisation chosen on held-out rows.

    y_i[k] = (outputs earlier in the chain, and inputs, at k) + (all channels at k-1, ..., k-order)
             + intercept + e_i[k]

Regressing on the earlier outputs of the same row makes the residuals uncorrelated. The likelihood
then splits by equation, so each can be tuned alone, and no p x p covariance has to be estimated.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .regression import JITTER, PRECISE, Factors, Regression, moments
from .scaled import ScaledLogs

FOLDS = 5
# Beyond each output's first, a lag needs this many rows. All later runs pay for it as a state.
_ROWS_PER_LAG, _MOST_LAGS = 10, 32
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_MOST_ROWS_PER_FOLD = 20_000
# The prior variance of all unselected terms together, as a share of the residual's.
_MINOR_SHARE = 0.2
# An input is smooth if some combination of its lags has less than this share of its variance.
_SMOOTH = 3e-3
_DAMPINGS = (0.1, 1e-2, 1e-3)


class Choice(NamedTuple):
    """An order, and either a penalty per term selected or one ridge on all terms.

    With a `damping`, that ridge is on every lag of the smooth inputs instead.
    """

    order: int
    penalty: float
    ridge: float
    damping: float = 0.0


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
    held_out = [moments(scaled.columns(rows)) for rows in folds]
    total = np.sum(held_out, axis=0) + moments(scaled.columns(scaled.rows[kept]))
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

    def cost(output: int, choice: Choice) -> float:
        weights = [solve(rest, output, choice) for rest in rests]
        squares = sum(map(_squares, weights, held_out))
        return penalised(max(squares / whole.rows, 100 * JITTER), choice.order)

    affordable = [[order for order in own if channels * order < whole.rows / 8] for own in orders]
    offered = [
        [Choice(order, 10.0, 0.0) for order in own] + [Choice(order, 0.0, 0.0) for order in cheap]
        for own, cheap in zip(orders, affordable, strict=True)
    ]
    every = [{choice: cost(i, choice) for choice in own} for i, own in enumerate(offered)]
    choices = []
    for output, order in enumerate(_within_budget(every, whole.rows)):
        costs = {choice: x for choice, x in every[output].items() if choice.order == order}
        others = [Choice(order, 20.0, 0.0), Choice(order, 4.0, 0.0)]
        others += [Choice(order, 0.0, ridge) for ridge in (1e-3, 3e-2, 1.0)]
        costs |= {choice: cost(output, choice) for choice in others}
        best = min(costs, key=costs.__getitem__)
        # Held-out rows cannot judge the response to moves that a smooth input never makes, and
        # it comes out wild. So it is damped as far as those rows allow.
        allowed = costs[best] + max(10 / whole.rows, 5e-3)
        damped = (best._replace(damping=damping) for damping in _DAMPINGS if smooth.any())
        choices.append(next((one for one in damped if cost(output, one) < allowed), best))

    weights = np.array([[solve(fit, i, choices[i]) for i in range(p)] for fit in (whole, *rests)])
    squares = np.einsum("foi,fij,foj->o", weights[1:], held_out, weights[1:], optimize=True)
    tiny = (squares < PRECISE * whole.rows) & scaled.regressors[:p] & all(affordable)
    precise = np.zeros(p, bool)
    factors = Factors([scaled.columns(rows) for rows in folds]) if tiny.any() else None
    for output in np.flatnonzero(tiny).tolist():
        assert factors is not None
        fits = {n: factors.solve(output, terms_of(output, n)) for n in affordable[output]}
        variance = {n: squares / whole.rows for n, (_, squares) in fits.items()}
        rounding, present = _rounding_variance(scaled)[output], terms_of(output, 0)
        order = min(fits, key=lambda order: penalised(max(variance[order], rounding), order))
        derived = factors.solve(output, present[present < p])[1] / whole.rows
        # A column that is computed from others, or has no noise at all, is no precise sensor.
        if rounding < variance[order] < min(PRECISE, derived / 4):
            choices[output], weights[:, output] = Choice(order, 0.0, 0.0), fits[order][0]
            precise[output] = True

    # Selection is erratic from one set of rows to the next; the average predicts better.
    weights[0] = weights.mean(axis=0)
    folds = [rows[:_MOST_ROWS_PER_FOLD] for rows in folds]
    pairs = zip(weights[1:], folds, strict=True)
    residuals = np.concatenate([X @ W.T for W, rows in pairs for X in scaled.columns(rows)])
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


def _rounding_variance(scaled: ScaledLogs) -> Float[np.ndarray, " channels"]:
    """What float64 arithmetic may leave in an exact relation."""
    size = np.abs(scaled.mean) / scaled.scale + np.abs(scaled.slope) * len(scaled.values)
    return np.maximum(1e-11, 1e-14 * size) ** 2


def _within_budget(costs: list[dict[Choice, float]], rows: float) -> list[int]:
    """Each output's order. Lags cost more and more, until the log has enough rows for them all."""
    penalty = 0.0
    while True:
        orders = [min(own, key=lambda x: own[x] + penalty * x.order).order for own in costs]
        further = sum(orders) - sum(min(x.order for x in own) for own in costs)
        if further <= min(rows / _ROWS_PER_LAG, _MOST_LAGS) or len(costs) == 1:
            return orders
        penalty = 1.2 * penalty + 0.1 / rows


def _squares(weights: np.ndarray, moments: np.ndarray) -> float:
    """The sum of squared residuals. A low order leaves most weights at 0, and those are skipped."""
    used = np.flatnonzero(weights[:-1])[-1] + 1
    w, intercept = weights[:used], weights[-1]
    linear = 2 * moments[-1, :used] @ w + intercept * moments[-1, -1]
    return w @ moments[:used, :used] @ w + intercept * linear


def has_feedback_law(scaled: ScaledLogs) -> bool:
    """Whether some input is an exact function of the same row's outputs and of the past.

    That is a controller. Regressing the outputs on such an input would identify the controller's
    inverse, which holds whatever happens to the plant or its sensors.
    """
    p, channels, order = scaled.outputs, scaled.channels, min(scaled.order, 4)
    if channels == p or len(scaled.rows) < 2 * channels * (order + 1):
        return False
    regression = Regression(moments(scaled.columns(scaled.rows[:_MOST_ROWS_PER_FOLD], order)))
    past = np.arange(channels, channels * (order + 1))
    present = np.concatenate([np.arange(p), past])
    return any(
        regression.variance(target, present) < 1e-5 * regression.variance(target, past)
        for target in range(p, scaled.logs.columns)
        # A linear law gives more than two values. That is a switch, which the outputs show.
        if len(np.unique(scaled.logs.u[scaled.rows, target - p])) > 2
    )
