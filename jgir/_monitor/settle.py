"""Turn an alarm into events, and into what the second stage needs to compensate for them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from .._filter.kinds import Robust, is_kalman
from .compensation import Plan, Stage
from .events import Event
from .history import History, Injection
from .isolation import Question, Segment, Verdict, explain

_LOOSE = 1e4
"""The rows that gave theta are taken again, so it goes in as a prior too loose to count twice."""
_FLOOD = 10
"""This many unexplained alarms, each within a window of the last, are a flood."""


class Rules(NamedTuple):
    """A monitor's names, its faults' dimensions, and when it alarms and settles."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    thresholds: tuple[np.ndarray, ...]
    """One per row for each fault. The last holds from then on."""
    settle: int

    def thresholds_at(self, rows: np.ndarray | int) -> np.ndarray:
        return np.stack([np.take(limit, rows, mode="clip") for limit in self.thresholds], axis=-1)


class Arming(NamedTuple):
    """What the alarms so far leave to the next."""

    row: int = 0
    """The first row that may raise an alarm."""
    unexplained: int = 0
    """How many alarms on end have left more than noise behind."""


def event_id(alarm: int, number: int = 1) -> str:
    return f"{alarm}-{number}"


def settle(
    history: History, rules: Rules, arming: Arming, alarm: int, alarmed: np.ndarray, stop: int
) -> tuple[list[Event], list[Injection], Arming]:
    """Judge the alarm on the rows before `stop`.

    The history must begin a window before the alarm. Jumps that begin after the alarm are left
    to raise their own.
    """
    plan, filter = history.plan, history.plan.schedule.filter
    first, thresholds = history.first, rules.thresholds_at(alarm)
    # A threshold far above the chi-square's own says how much the healthy h is inflated.
    inflation = max(1.0, float((thresholds / special.chdtri(rules.sizes, 1e-7)).min()))
    question = Question(alarm - first, alarmed, thresholds, plan.min_age, inflation)
    core = history.marks[first]

    def judge(stages: Stage) -> tuple[Stage, Segment, list[Verdict]]:
        if isinstance(filter, Robust):
            raw = history.y(first, stop)
            stages = history.record(core, stop, _without_outliers(raw, stages, filter.patience))
        segment = Segment(*map(np.asarray, (stages.F, stages.H, stages.white, plan.entry)))
        return stages, segment, explain(segment, question)

    stages, segment, verdicts = judge(history.record(core, stop))
    if isinstance(filter, Robust):
        # The fault itself was clipped too. Outliers are found again with the fault removed.
        fitted = tuple(_injection(plan, verdict, first, 1.0) for verdict in verdicts)
        stages, segment, verdicts = judge(history.record(core, stop, extra=fitted))
    energy, values, free = _leftover(segment, verdicts, stages)
    exact = is_kalman(filter) and inflation < 1.5 and _fits(energy.sum(), values.sum() - free)
    before = arming.unexplained if alarm <= arming.row + plan.window else 0
    excess = energy > inflation * special.chdtri(np.maximum(values, 1), 1e-6)
    unexplained = before + 1 if excess.any() else 0
    verdicts = [verdict for verdict in verdicts if verdict.h > thresholds[verdict.jump.fault]]
    armed = max(alarm + 1, min((first + verdict.jump.row for verdict in verdicts), default=stop))
    verdicts = [verdict for verdict in verdicts if verdict.jump.row <= question.alarm]
    flood = unexplained >= _FLOOD and bool(verdicts)
    if flood:
        # The next window begins where this one ends, so every onset is still judged once.
        armed = alarm + plan.window + 1

    def event(number: int, verdict: Verdict) -> Event:
        fault, m = verdict.jump.fault, rules.sizes[verdict.jump.fault]
        std = np.where(verdict.identifiable, np.sqrt(np.diag(verdict.covariance)), np.inf)
        return Event(
            id=event_id(alarm, number),
            fault=rules.names[fault],
            onset=first + verdict.jump.row,
            onset_range=(first + verdict.rows[0], first + verdict.rows[1]),
            alarm=alarm,
            settled=stop - 1,
            statistic=verdict.h,
            threshold=float(thresholds[fault]),
            theta=tuple(verdict.theta[:m].tolist()),
            theta_std=tuple(std[:m].tolist()),
            nominal=not exact,
            runner_up=None if verdict.runner_up is None else rules.names[verdict.runner_up],
            runner_up_statistic=verdict.runner_up_h,
            ambiguous=verdict.ambiguous,
            ended=_ends(plan, verdict, verdicts, stages, inflation),
            flood=flood,
        )

    events = [event(number, verdict) for number, verdict in enumerate(verdicts, 1)]
    injections = [_injection(plan, verdict, first, _LOOSE) for verdict in verdicts]
    return events, injections, Arming(armed, unexplained)


def _without_outliers(raw: np.ndarray, stages: Stage, patience: int) -> np.ndarray:
    """The clipped y, except where hindsight shows that clipped rows began a real jump."""
    believed = np.asarray(stages.clipped > patience).any(axis=1)
    believed = ndimage.maximum_filter1d(believed, patience + 1, origin=-((patience + 1) // 2))
    return np.where(believed[:, None], raw, stages.cleaned)


def _drift(plan: Plan, fault: int) -> np.ndarray:
    """How a unit fault's generator changes in its first row: 0 for a step."""
    entry, J = np.asarray(plan.entry)[fault], np.asarray(plan.J)
    change = np.zeros_like(entry)
    change[-len(J) :] = J @ entry[-len(J) :] - entry[-len(J) :]
    return change


def _injection(plan: Plan, verdict: Verdict, first: int, looseness: float) -> Injection:
    entry = np.asarray(plan.entry)[verdict.jump.fault]
    # A ramp dated a row late is off by one step for ever, so the onset's doubt goes in too.
    slip = (verdict.rows[1] - verdict.rows[0]) * _drift(plan, verdict.jump.fault) @ verdict.theta
    covariance = looseness * entry @ verdict.covariance @ entry.T + np.outer(slip, slip)
    return Injection(first + verdict.jump.row, entry @ verdict.theta, covariance)


def _leftover(
    segment: Segment, verdicts: list[Verdict], stages: Stage
) -> tuple[np.ndarray, np.ndarray, int]:
    """The energy that the jumps leave in each channel, its count of values, and the free sizes."""
    left, explained = segment.residual([verdict.jump for verdict in verdicts])
    energy = (left.reshape(segment.white.shape) ** 2).sum(axis=0)
    return energy, (~np.isnan(stages.cleaned)).sum(axis=0), explained.shape[1]


def _fits(energy: float, freedom: int) -> bool:
    """Whether what is left is as large as the model's noise."""
    return bool(freedom > 0 and 1e-4 < special.chdtrc(freedom, energy) < 1 - 1e-4)


def _ends(
    plan: Plan, verdict: Verdict, verdicts: list[Verdict], stages: Stage, inflation: float
) -> bool:
    row, fault = verdict.jump
    if _drift(plan, fault).any():
        return False
    entry = np.asarray(plan.entry)[fault]
    level, variance = stages.xi[row] @ entry, stages.xi_variance[row] @ entry**2
    for other in verdicts:
        if other.jump.fault == fault and other.jump.row < row:
            level, variance = level + other.theta, variance + np.diag(other.covariance)
    slack = 3.5 * np.sqrt(inflation * (variance + np.diag(verdict.covariance)))
    left = np.abs(level + verdict.theta)
    return bool((left <= slack).all() and left.max() < np.abs(level).max() / 2)
