"""Take the rows around an alarm again, linearised about the fault that explains them best.

A filter that did not know of a large fault was linearised in the wrong place, and the fault's
signature there holds for a small one only. So a guess at the fault goes into the true model, and
its linear effect is added back to the innovations that remain. The next guess from those is a
Gauss-Newton step, and is kept if it makes the rows more likely.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .diagnose import Judge
from .history import History, Injection
from .isolation import Jump, Segment, Trigger, explain
from .loops import Recorded
from .rules import Rules
from .stretch import Stretch

_MOST_STEPS, _MOST_HALVINGS, _MOST_RIVALS = 15, 5, 4
_NEGLIGIBLE = 0.01

Kicks = Float[np.ndarray, "T z"]
"""What a guess adds to the state of the faults' generators, at each row."""
Guess = Callable[[Recorded], tuple[Kicks, float]]
"""Gives a guess, and what its free numbers must add to h."""


class _Fit(NamedTuple):
    kicks: Kicks
    recorded: Recorded
    misfit: float
    """Minus twice the log-likelihood on the true model, plus the price of the guess."""


def record_refitted(
    history: History, rules: Rules, trigger: Trigger, stop: int, **options: Any
) -> tuple[Recorded, dict[int, float]]:
    """The history's rows up to `stop`, and the h on the true model of each fault that was fitted.

    The options are those of `History.record`. With nothing to linearise, that is all it does.
    """
    state, entry = history.marks[history.first], np.asarray(history.pipeline.test.entry, float)
    plain = history.record(state, stop, **options)
    if history.pipeline._linear:
        return plain, {}
    nothing = np.zeros((len(plain.F), entry.shape[1]))

    def about(kicks: Kicks, price: float) -> _Fit:
        sure, rows = np.zeros((entry.shape[1],) * 2), np.flatnonzero(kicks.any(axis=1)).tolist()
        extra = tuple(Injection(history.first + k, kicks[k], sure) for k in rows)
        found = history.record(state, stop, extra=extra, **options)
        with np.errstate(all="ignore"):
            white = (found.white + _effect(found, kicks)).astype(found.white.dtype)
            misfit = _misfit(found) + price if np.isfinite(white).all() else math.inf
        return _Fit(kicks, found._replace(white=white, x=plain.x, variance=plain.variance), misfit)

    def descend(fit: _Fit, guess: Guess) -> _Fit:
        for _ in range(_MOST_STEPS):
            target, price = guess(fit.recorded)
            shares = 0.5 ** np.arange(_MOST_HALVINGS)
            trials = (about(fit.kicks + x * (target - fit.kicks), price) for x in shares)
            better = next((x for x in trials if x.misfit < fit.misfit + _NEGLIGIBLE), fit)
            if better.misfit > fit.misfit - _NEGLIGIBLE:
                return better
            fit = better
        return fit

    def segment_of(recorded: Recorded) -> Segment:
        return Segment(*map(np.asarray, (recorded.F, recorded.H, recorded.white, entry)))

    def kicks_of(sizes: list[tuple[Jump, np.ndarray]]) -> Kicks:
        kicks = nothing.copy()
        for jump, theta in sizes:
            kicks[jump.row] += entry[jump.fault] @ theta
        return kicks

    def one_jump(fault: int) -> Guess:
        def guess(recorded: Recorded) -> tuple[Kicks, float]:
            segment = segment_of(recorded)
            found = segment.candidates([], trigger.inflation)
            jump = Jump(int(found.score[: trigger.alarm + 1, fault].argmax()), fault)
            return kicks_of([(jump, segment.size(found, jump)[0])]), rules.sizes[fault] - 1.0

        return guess

    def every_jump(recorded: Recorded) -> tuple[Kicks, float]:
        findings = explain(segment_of(recorded), trigger._replace(beaten=beaten(h)))
        price = sum(float(trigger.thresholds[x.jump.fault]) for x in findings[1:])
        return kicks_of([(x.jump, x.theta) for x in findings]), price

    def any_kind(fault: int) -> Guess:
        def guess(recorded: Recorded) -> tuple[Kicks, float]:
            stretch = Stretch(history, rules, recorded, history.first)
            ranked = Judge(stretch, history.first + trigger.alarm).ranked([fault], stretch.white)
            if not ranked:
                return nothing, 0.0
            found, left = ranked[0].hypothesis, stretch.without(ranked[0], stretch.white)
            # A signal that is free in every row explains more than its likelihood says.
            surplus = (stretch.white**2).sum() - (left**2).sum() - found.h
            kicks = np.outer(np.diff(found.signal, prepend=0), entry[fault, :, 0])
            return kicks, float(surplus + found.price * trigger.inflation)

        return guess

    start = _Fit(nothing, plain, _misfit(plain))
    scores = segment_of(plain).candidates([], trigger.inflation).score[: trigger.alarm + 1]
    fits = {
        fault: descend(start, one_jump(fault) if rules.columns[fault] < 0 else any_kind(fault))
        for fault in np.argsort(-scores.max(axis=0), kind="stable")[:_MOST_RIVALS].tolist()
    }
    h = {fault: start.misfit - fit.misfit for fault, fit in fits.items()}
    return descend(fits[max(h, key=h.__getitem__)], every_jump).recorded, h


def beaten(h: dict[int, float]) -> tuple[int, ...]:
    """All but the best. Rows that are linearised about one fault give another a wrong size."""
    return tuple(sorted(h, key=h.__getitem__, reverse=True)[1:])


def _misfit(recorded: Recorded) -> float:
    return float((np.asarray(recorded.white, float) ** 2).sum() - 2 * recorded.log_scale.sum())


def _effect(recorded: Recorded, kicks: Kicks) -> Float[np.ndarray, "T p"]:
    """What the kicks would add to the whitened innovations of a filter that did not know them."""
    error, effect = np.zeros(kicks.shape[1]), np.zeros(recorded.white.shape)
    for k, (F, H, kick) in enumerate(zip(recorded.F, recorded.H, kicks, strict=True)):
        effect[k], error = H @ (error + kick), F @ (error + kick)
    return effect
