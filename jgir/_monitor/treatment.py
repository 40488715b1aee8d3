"""Act on a finding about a channel, and report it.

A step is compensated for. For any other kind the channel is left out while the fault lasts, so that
its neighbours are not blamed: a sensor counts as missing, and an input as unknown.
"""

import dataclasses
import math

import jax
import numpy as np

from .._step.filters import is_kalman
from .diagnose import Judge, candidates
from .episodes import Episodes, is_symptom
from .events import Event, event_id
from .history import History, Injection
from .isolation import ONSET_DROP, Segment
from .recovery import Absence
from .refit import record_refitted
from .rules import Rules
from .settle import fits_noise, looseness, trigger_of
from .stretch import Finding, Stretch
from .stuck import stuck

_SUMMED = ("ramp", "gain", "noise", "oscillation")


def settle_channel(
    history: History,
    rules: Rules,
    alarm: int,
    alarmed: np.ndarray,
    stop: int,
    peak: np.ndarray,
    episodes: Episodes,
) -> tuple[list[Event], Absence | None, int] | None:
    """The events for an alarm, any lasting absence, and the first row that may alarm again.

    None if a fault that is no `ChannelFault` explains it better. `peak` is each statistic's
    highest share of its threshold since the alarm. The history must begin where the search for
    the onset is to.
    """
    first, state = history.first, history.marks[history.first]
    trigger = trigger_of(history, rules, alarm, alarmed)
    recorded, h = record_refitted(history, rules, trigger, stop, clip=False)
    stretch = Stretch(history, rules, recorded, first)
    out = stretch.rows.left_out[alarm - first]
    every = [i for i, column in enumerate(rules.columns) if column >= 0 and not out[column]]
    tests = jax.device_get(state.test[1])
    judge, rows = Judge(stretch, alarm), stop - first
    finding = stuck(stretch, every, (tests.last, tests.repeats, tests.missing), alarm - first)
    if finding is not None and finding.hypothesis.onset > alarm - first:
        # It will raise its own alarm, and the rows of a frozen sensor would mislead.
        rows = finding.hypothesis.onset if finding.hypothesis.kind == "frozen" else rows
        finding = None
    if finding is None:
        faults = candidates(rules, out, alarmed + peak / (1 + peak), peak)
        finding, rows = judge.explain(faults, alarm - first, rows)
        # The h of these is not what their thresholds were set for, so their own test must agree.
        if finding and finding.hypothesis.kind in _SUMMED and peak[finding.fault] <= 1:
            finding = None
        if _other_fault_wins(history, stretch, judge, finding, h):
            return None
    if finding is None:
        history.reset_tests(first + rows - 1)
        return [], None, first + rows
    events = [_event(history, stretch, judge, finding, alarm, stop)]
    found, onset = finding.hypothesis, max(first, first + finding.hypothesis.onset)
    faint = is_symptom(events[0], episodes.symptom_level(alarm))
    if faint and found.kind not in ("step", "impulse"):
        # The channel stays in use, and will alarm again if this outlasts its cause.
        history.reset_tests(first + rows - 1)
        return events, None, first + rows
    history.reset_tests(onset)
    if found.kind == "step":
        return _steps(history, stretch, finding, events[0]), None, alarm + 1
    faults = [i for i in every if rules.columns[i] in finding.channels] or [finding.fault]
    history.leave_out(
        [rules.columns[i] for i in faults], onset, found.end and first + found.end, True
    )
    if found.end is not None:
        return events, None, alarm + 1
    if found.kind in ("gain", "ramp", "unexplained"):
        # An earlier step was the start of this, and a healthy channel will have none.
        earlier = {e.fault for episode in episodes.related(events[0]) for e in episode.events}
        stepped = (i for i in faults if rules.names[i] in earlier)
        levels = ((i, _level(history, stretch, i, onset - first)) for i in stepped)
        history.inject([_injection(history, i, onset, -level, 0) for i, level in levels if level])
    return (
        events,
        Absence(
            events[0].id,
            found.kind,
            onset,
            faults,
            float(found.h) / (first + rows - onset),
            stretch.spread.tolist(),
        ),
        alarm + 1,
    )


def _steps(history: History, stretch: Stretch, finding: Finding, first: Event) -> list[Event]:
    """Compensate for a step and those that follow it, and give an event for each."""
    found, events = finding.hypothesis, []
    level = _level(history, stretch, finding.fault, found.onset)
    steps = ((found.onset, found.theta[0], found.theta_std[0]), *found.later)
    for number, (row, theta, std) in enumerate(steps, 1):
        onset = stretch.first + row
        history.inject([_injection(history, finding.fault, onset, theta, std)])
        event = dataclasses.replace(
            first,
            id=event_id(first.alarm, number),
            onset=onset,
            onset_range=(onset, onset) if events else first.onset_range,
            theta=(float(theta),),
            theta_std=(float(std),),
            ended=bool(abs(level + theta) < abs(level) / 2),
        )
        events.append(event)
        level += theta
    return events


def _other_fault_wins(
    history: History,
    stretch: Stretch,
    judge: Judge,
    finding: Finding | None,
    true_h: dict[int, float],
) -> bool:
    plain = np.array(stretch.rules.columns) < 0
    if not plain.any():
        return False
    if true_h and finding is not None and finding.fault in true_h:
        best = max(true_h, key=true_h.__getitem__)
        return bool(plain[best] and true_h[best] > judge.thresholds[best])
    recorded, entry = stretch.recorded, history.pipeline.test.entry
    segment = Segment(*map(np.asarray, (recorded.F, recorded.H, recorded.white, entry)))
    h = segment.candidates([], judge.inflation).h.max(axis=0)
    rival = 0 if finding is None else judge.score(finding)
    return bool((plain & (h > judge.thresholds) & (h / judge.inflation > rival)).any())


def _level(history: History, stretch: Stretch, fault: int, row: int) -> float:
    """The step that is being compensated for on this channel."""
    return float(stretch.recorded.x[row] @ np.asarray(history.pipeline.test.entry)[fault, :, 0])


def _injection(history: History, fault: int, row: int, theta: float, std: float) -> Injection:
    entry = np.asarray(history.pipeline.test.entry)[fault, :, 0]
    return Injection(
        row, theta * entry, looseness(history.pipeline) * std**2 * np.outer(entry, entry)
    )


def _event(
    history: History, stretch: Stretch, judge: Judge, finding: Finding, alarm: int, stop: int
) -> Event:
    rules, first, found, rival = stretch.rules, stretch.first, finding.hypothesis, finding.rival
    near = np.flatnonzero(found.by_onset >= found.by_onset.max() - ONSET_DROP * judge.inflation)
    onsets = (near[0], near[-1]) if found.by_onset.any() else (found.onset, found.onset)
    exact = False
    if found.theta and len(found.signal) == len(stretch.white):
        left = stretch.without(finding, stretch.white)
        fits = fits_noise((left**2).sum(), int(stretch.recorded.seen.sum()) - len(found.theta))
        exact = is_kalman(history.pipeline.filter) and judge.inflation < 1.5 and fits
    return Event(
        id=event_id(alarm),
        fault=rules.names[finding.fault],
        kind=found.kind,
        onset=first + found.onset,
        onset_range=(first + int(onsets[0]), first + int(onsets[1])),
        end=None if found.end is None else first + found.end,
        alarm=alarm,
        settled=stop - 1,
        statistic=float(found.h),
        threshold=judge.threshold(finding),
        theta=tuple(map(float, found.theta)) or (0.0,),
        theta_std=tuple(map(float, found.theta_std)) or (math.inf,),
        nominal=not exact,
        runner_up=rival and rules.names[rival.fault],
        runner_up_kind=rival and rival.hypothesis.kind,
        runner_up_statistic=rival and float(rival.hypothesis.h),
        ambiguous=bool(finding.ambiguous),
        ended=False,
        flood=found.kind == "unexplained",
        channels=tuple(rules.column_names[column] for column in finding.channels),
    )
