"""Search again, linearised about the faults that explain the rows best.

A filter that did not know of a large fault was linearised in the wrong place, and the fault's
trace there holds for a small one only. So a guess at the fault goes into the true model, and its
linear effect is added back to the innovations that remain. The next guess from those is a
Gauss-Newton step, and is kept if it makes the rows more likely. Rivals are ranked after that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .constants import FAR, FEW, MOST_FAULTS
from .evidence import Segment
from .history import Injection
from .search import Explanation, Search

Signals = dict[int, np.ndarray]


def injections(segment: Segment, signals: Signals) -> list[Injection]:
    """What tells the filter that the faults add exactly these signals."""
    kicks = np.zeros((segment.length, segment.entry.shape[1]))
    for fault, signal in signals.items():
        m, rows = segment.rules.sizes[fault], segment.onsets(fault)
        steps = np.diff(signal, prepend=0) if segment.rules.columns[fault] >= 0 else signal
        kicks[rows] += steps.reshape(-1, m) @ segment.entry[fault, :, :m].T
    sure, none = np.zeros((kicks.shape[1],) * 2), np.zeros(kicks.shape[1], bool)
    return [Injection(segment.first + k, x, sure, none) for k, x in enumerate(kicks) if x.any()]


class _Guess(NamedTuple):
    signals: Signals
    segment: Segment
    misfit: float
    """Minus twice the log-likelihood on the true model, plus the guess's penalties."""


def refit(
    plain: Search, rerun: Callable[[list[Injection]], Segment], search: Callable[..., Search]
) -> tuple[Search, Explanation]:
    """The best explanation on the true model, and its search, which has the rivals as `tried`."""

    def about(signals: Signals, price: float) -> _Guess:
        segment = rerun(injections(plain.segment, signals)) if signals else plain.segment
        misfit = float(segment.white @ segment.white - 2 * segment.recorded.log_scale.sum() + price)
        if not np.isfinite(misfit):
            return _Guess(signals, segment, np.inf)
        segment.white = segment.white + segment.effect(signals)
        return _Guess(signals, segment, misfit)

    def descend(guess: _Guess, faults: list[int], most: int) -> tuple[_Guess, Search, Explanation]:
        count = 0
        while True:
            now = search(guess.segment, faults)
            found = now.best() if most > 1 else now.climb((), most=most)
            fit, white = now.fit(found.hypotheses), guess.segment.white
            # A signal that is free in every row explains more than its likelihood says.
            price = float(white @ white - fit.residual @ fit.residual) - now.unit * found.score
            both = {
                i: (guess.signals.get(i, 0), fit.signals.get(i, 0))
                for i in guess.signals | fit.signals
            }
            steps = (
                {i: a + x * (b - a) for i, (a, b) in both.items()} for x in 0.5 ** np.arange(5)
            )
            trials = (about(signals, price) for signals in steps)
            better = next((x for x in trials if x.misfit < guess.misfit + 1 / FAR), guess)
            if better.misfit > guess.misfit - 1 / FAR or count > FAR:
                return better, now, found
            guess, count = better, count + 1

    # Any fault is to do better than the start, even one that does not pay its penalty.
    start = about({}, FAR * plain.unit * plain.price)
    leading = list(dict.fromkeys(x.fault for x in plain.options(())))[:FEW]
    fits = [descend(start, [fault], 1) for fault in leading]
    for guess, now, found in [descend(x, plain.faults, MOST_FAULTS) for x, _, _ in fits]:
        # A fault that was sized about a guess at its look-alike has the wrong size.
        guessed = {fault for fault, signal in guess.signals.items() if np.any(signal)}
        if guessed <= {x.fault for x in found.hypotheses}:
            fits.append((guess, now, found))
    # On a tie the last wins, whose search was over all the faults.
    least = min((guess.misfit for guess, _, _ in fits), default=np.inf)
    near = [fit for fit in fits if fit[0].misfit <= least + 1]
    guess, now, found = near[-1] if near else (start, plain, plain.best())
    now.tried += [
        other._replace(score=found.score + (guess.misfit - x.misfit) / now.unit)
        for x, _, other in fits
    ]
    return now, found
