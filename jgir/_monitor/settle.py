"""Turn an alarm into events, and into what the filter needs to compensate for them."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from .._step.filters import Robust, is_kalman
from .events import Event, event_id
from .history import History, Injection
from .isolation import CLEAR_LEAD, Finding, Segment, Trigger, explain
from .loops import Recorded
from .pipeline import MonitorPipeline
from .refit import beaten, record_refitted
from .rules import Rules

_LOOSE = 1e4
"""The rows that gave theta are taken again, so it goes in as a prior too loose to count twice."""
_LINEARISED_LOOSE = 10.0
"""The same where the filter linearises at its estimate of theta, which must not stray far."""
_FLOOD = 10
"""This many unexplained alarms, each within a window of the last, are a flood."""


class Holdoff(NamedTuple):
    """What the alarms so far leave to the next."""

    row: int = 0
    """The first row that may raise an alarm."""
    unexplained: int = 0
    """How many alarms in a row have left more than noise behind."""


def looseness(pipeline: MonitorPipeline) -> float:
    return _LOOSE if pipeline._linear else _LINEARISED_LOOSE


def trigger_of(history: History, rules: Rules, alarm: int, alarmed: np.ndarray) -> Trigger:
    thresholds, min_age = rules.thresholds_at(alarm), history.pipeline.test.min_age
    return Trigger(alarm - history.first, alarmed, thresholds, min_age, rules.inflation(alarm))


def settle(
    history: History, rules: Rules, holdoff: Holdoff, alarm: int, alarmed: np.ndarray, stop: int
) -> tuple[list[Event], list[Injection], Holdoff]:
    """Judge the alarm on the rows before `stop`.

    The history must begin a window before the alarm. Jumps that begin after the alarm are left
    to raise their own.
    """
    pipeline, filter = history.pipeline, history.pipeline.filter
    first, trigger = history.first, trigger_of(history, rules, alarm, alarmed)
    thresholds, inflation = trigger.thresholds, trigger.inflation
    state = history.marks[first]

    def judge(known: tuple[Injection, ...] = ()) -> tuple[Recorded, Segment, list[Finding]]:
        cleaned = None
        if isinstance(filter, Robust):
            raw, clipped = history.between(first, stop).y, history.record(state, stop, extra=known)
            cleaned = _without_outliers(raw, clipped, filter.patience)
        recorded, h = record_refitted(history, rules, trigger, stop, clip=False, cleaned=cleaned)
        segment = Segment(
            *map(np.asarray, (recorded.F, recorded.H, recorded.white, pipeline.test.entry))
        )
        findings = explain(segment, trigger._replace(beaten=beaten(h)))
        return recorded, segment, _with_rivals(findings, h, inflation)

    recorded, segment, findings = judge()
    if isinstance(filter, Robust):
        # The fault itself was clipped too. Outliers are found again with the fault removed.
        fitted = tuple(_injection(pipeline, finding, first, 1.0) for finding in findings)
        recorded, segment, findings = judge(fitted)
    energy, values, free = _leftover(segment, findings, recorded)
    exact = is_kalman(filter) and inflation < 1.5 and fits_noise(energy.sum(), values.sum() - free)
    before = holdoff.unexplained if alarm <= holdoff.row + pipeline._window else 0
    excess = energy > inflation * special.chdtri(np.maximum(values, 1), 1e-6)
    unexplained = before + 1 if excess.any() else 0
    findings = [finding for finding in findings if finding.h > thresholds[finding.jump.fault]]
    armed = max(alarm + 1, min((first + finding.jump.row for finding in findings), default=stop))
    findings = [finding for finding in findings if finding.jump.row <= trigger.alarm]
    flood = unexplained >= _FLOOD and bool(findings)
    if flood:
        # The next window begins where this one ends, so every onset is still judged once.
        armed = alarm + pipeline._window + 1

    def event(number: int, finding: Finding) -> Event:
        fault, m = finding.jump.fault, rules.sizes[finding.jump.fault]
        std = np.where(finding.identifiable, np.sqrt(np.diag(finding.covariance)), np.inf)
        return Event(
            id=event_id(alarm, number),
            fault=rules.names[fault],
            onset=first + finding.jump.row,
            onset_range=(first + finding.rows[0], first + finding.rows[1]),
            alarm=alarm,
            settled=stop - 1,
            statistic=finding.h,
            threshold=float(thresholds[fault]),
            theta=tuple(finding.theta[:m].tolist()),
            theta_std=tuple(std[:m].tolist()),
            nominal=not exact,
            runner_up=None if finding.runner_up is None else rules.names[finding.runner_up],
            runner_up_statistic=finding.runner_up_h,
            ambiguous=finding.ambiguous,
            ended=_ends(pipeline, finding, findings, recorded, inflation),
            flood=flood,
            kind="unexplained" if flood else rules.shapes[fault],
            end=first + finding.jump.row + 1
            if rules.shapes[fault] == "impulse" and not flood
            else None,
            runner_up_kind=None if finding.runner_up is None else rules.shapes[finding.runner_up],
            channels=tuple(rules.column_names[i] for i in np.flatnonzero(excess) if flood),
        )

    events = [event(number, finding) for number, finding in enumerate(findings, 1)]
    injections = [_injection(pipeline, finding, first, looseness(pipeline)) for finding in findings]
    return events, injections, Holdoff(armed, unexplained)


def _with_rivals(findings: list[Finding], h: dict[int, float], inflation: float) -> list[Finding]:
    """Linearised about one fault, another may look worse than it is on the true model."""
    if len(findings) != 1 or len(h) < 2 or (fault := findings[0].jump.fault) not in h:
        return findings
    rival = max(h.keys() - {fault}, key=h.__getitem__)
    if (lead := h[fault] - h[rival]) >= CLEAR_LEAD * inflation:
        return findings
    return [findings[0]._replace(runner_up=rival, runner_up_h=findings[0].h - lead, ambiguous=True)]


def _without_outliers(raw: np.ndarray, recorded: Recorded, patience: int) -> np.ndarray:
    """The clipped y, except where hindsight shows that clipped rows began a real jump."""
    believed = np.asarray(recorded.memory[0] > patience).any(axis=1)
    believed = scipy.ndimage.maximum_filter1d(believed, patience + 1, origin=-((patience + 1) // 2))
    return np.where(believed[:, None], raw, recorded.cleaned)


def _drift(pipeline: MonitorPipeline, fault: int) -> np.ndarray:
    """How a unit fault's generator changes in its first row: 0 for a step."""
    entry, J = np.asarray(pipeline.test.entry)[fault], np.asarray(pipeline._matrices["J"])
    change = np.zeros_like(entry)
    change[-len(J) :] = J @ entry[-len(J) :] - entry[-len(J) :]
    return change


def _injection(
    pipeline: MonitorPipeline, finding: Finding, first: int, looseness: float
) -> Injection:
    entry = np.asarray(pipeline.test.entry)[finding.jump.fault]
    # A ramp dated a row late is off by one step for ever, so the onset's doubt goes in too.
    slip = (
        (finding.rows[1] - finding.rows[0]) * _drift(pipeline, finding.jump.fault) @ finding.theta
    )
    covariance = looseness * entry @ finding.covariance @ entry.T + np.outer(slip, slip)
    return Injection(first + finding.jump.row, entry @ finding.theta, covariance)


def _leftover(
    segment: Segment, findings: list[Finding], recorded: Recorded
) -> tuple[np.ndarray, np.ndarray, int]:
    """The energy that the jumps leave in each channel, its count of values, and the free sizes."""
    left, explained = segment.residual([finding.jump for finding in findings])
    energy = (left.reshape(segment.white.shape) ** 2).sum(axis=0)
    return energy, np.sum(np.asarray(recorded.tested), axis=0), explained.shape[1]


def fits_noise(energy: float, freedom: int) -> bool:
    """Whether what is left is as large as the model's noise."""
    return bool(freedom > 0 and 1e-4 < special.chdtrc(freedom, energy) < 1 - 1e-4)


def _ends(
    pipeline: MonitorPipeline,
    finding: Finding,
    findings: list[Finding],
    recorded: Recorded,
    inflation: float,
) -> bool:
    row, fault = finding.jump
    if _drift(pipeline, fault).any():
        return False
    entry = np.asarray(pipeline.test.entry)[fault]
    level, variance = recorded.x[row] @ entry, recorded.variance[row] @ entry**2
    for other in findings:
        if other.jump.fault == fault and other.jump.row < row:
            level, variance = level + other.theta, variance + np.diag(other.covariance)
    slack = 3.5 * np.sqrt(inflation * (variance + np.diag(finding.covariance)))
    left = np.abs(level + finding.theta)
    return bool((left <= slack).all() and left.max() < np.abs(level).max() / 2)
