"""The third stage: findings become events and episodes, and the filter is told of them.

A step, or a user's own shape, is compensated for. For any other kind the column is left out, so
that its neighbours are not blamed. An episode that has ended never changes again.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._filter.pipeline import PipelineState
from .._plant.channel import STUCK
from .constants import CLEAR_LEAD, FAR, FEW, NEAR, ONSET_DROP, OUTLIER, TOGETHER, VARIANCE_FACTOR
from .events import Episode, Event, event_id
from .evidence import Hypothesis
from .explain import Judgement, treatment
from .history import History, Injection, Treatment
from .kinds import LASTING
from .review import end_of_kind, end_of_run, end_of_upset, lead_of_step
from .rules import Rules
from .search import Finding, Search

_MOST_EVENTS = 200
"""An episode keeps its first and its last events, half of this each."""
_HIDING = (*STUCK, "gain")
"""The kinds under which a step cannot be seen. A gain has an offset of its own."""


class Teller:
    """Keeps the open episodes. `changed` gathers their new versions, for the caller to take."""

    def __init__(self, history: History, rules: Rules) -> None:
        self.history, self.rules, self.count = history, rules, 0
        self.active: list[Episode] = []
        self.changed: dict[str, Episode] = {}
        self.hidden: list[Episode] = []
        """The steps of columns that now have a `_HIDING` kind of fault."""

    def tell(self, judgement: Judgement) -> list[Event]:
        """The events of one alarm."""
        search, findings, upset = judgement[:3]
        first, events = search.segment.first, []

        def event(finding: Finding, **fields: object) -> Event:
            events.append(
                dataclasses.replace(_event(self.history, judgement, finding, len(events)), **fields)
            )
            return events[-1]

        found = [finding.hypothesis for finding in findings]
        glitch = [x for x in found if x.kind == "impulse" and not x.design.size]
        glitch *= len(glitch) > FEW
        parts = [(x, finding) for finding in findings for x in _jumps(finding.hypothesis)]
        for x, finding in sorted(parts, key=lambda part: part[0].place):
            beside = [y for y in found if y.fault == x.fault and abs(y.onset - x.onset) <= TOGETHER]
            if self.rules.columns[x.fault] < 0 or x.kind == "step":
                self._jump(search, finding._replace(hypothesis=x), beside, event)
            elif any(x is one for one in glitch):
                self._treat(treatment(x, first))
            elif x.kind != "impulse" or not any(y.lasts and FAR * y.h > x.h for y in beside):
                # The first rows of a lasting fault may have passed for an impulse.
                x = x._replace(onset=min(y.onset for y in beside)) if x.lasts else x
                self._replace(search, new := event(finding._replace(hypothesis=x)))
                self._treat(self._for_kind(x, first))
                self._add(new, recurs=x.kind == "impulse" and x.fault in judgement.spiking)
        if glitch:
            names = tuple(self.rules.names[x.fault] for x in glitch)
            whole = max(glitch, key=lambda x: (x.end, x.h))._replace(theta=(), theta_std=())
            self._add(event(Finding(whole), kind="unexplained", flood=True, channels=names))
        if upset is not None:
            names = tuple(self.rules.column_names[i] for i in upset.outputs)
            new = event(Finding(upset.hypothesis), threshold=upset.threshold, channels=names)
            self._treat(Treatment("unexplained", -1, new.onset, None, upset.variance))
            self._add(new)
        return events

    def review(self, state: PipelineState, by_model: bool) -> int | None:
        """End an episode that is no longer so, and give its end. The rows are then taken again."""
        for episode in self.active:
            if (by_model or episode.kind in STUCK) and (end := self._end_of(episode, state)):
                self._end(episode, end)
                return self.changed[episode.id].end
        return None

    def is_at_rest(self, row: int) -> bool:
        """Whether every open episode is old by this row, and needs no more than compensation."""
        treated = {x.kind for x in self.history.treatments if x.end is None} | {"impulse"}
        return not self.hidden and all(
            x.kind not in treated and x.events[-1].settled + self.rules.memory < row
            for x in self.active
        )

    def resume(self, stop: int) -> Event | None:
        """Tell again a step that has outlasted what hid it, though no alarm says so.

        The plant may have moved as far meanwhile, so the step stays unless it is clearly gone.
        """
        history = self.history
        for old in list(self.hidden):
            fault = self.rules.names.index(old.lead.fault)
            ends = (
                x.end or stop for x in history.treatments if x.fault == fault and x.kind in _HIDING
            )
            if (row := max([history.first, *ends])) >= stop:
                continue
            self.hidden.remove(old)
            if any(x.fault == old.fault for x in self.active):
                continue
            if (lead := lead_of_step(history, self.rules, old, row, stop)) < -CLEAR_LEAD:
                continue
            entry = np.asarray(history.pipeline.test.entry)[fault, :, : len(old.theta)]
            spread = entry * old.theta_std
            self._inject(fault, row, (entry @ old.theta, spread @ spread.T))
            dates = {"onset": row, "onset_range": (row, row), "alarm": row, "settled": stop - 1}
            size = {"theta": old.theta, "theta_std": old.theta_std, "nominal": True}
            new = dataclasses.replace(old.lead, id=event_id(row, 0), **dates, **size)
            if lead < CLEAR_LEAD:
                rival = {"runner_up": new.fault, "runner_up_kind": "unexplained"}
                h = new.statistic - lead
                new = dataclasses.replace(new, ambiguous=True, runner_up_statistic=h, **rival)
            self._add(new)
            return new
        return None

    def _end_of(self, episode: Episode, state: PipelineState) -> int | None:
        history, rules, stop = self.history, self.rules, int(state._covariance.row)
        fault = rules.names.index(episode.fault) if episode.fault else -1
        own = next(
            (x for x in history.treatments if x[:2] == (episode.kind, fault) and not x.end), None
        )
        if episode.kind == "step" and stop > episode.events[-1].settled:
            # The filter follows the size of a step, and later rows may take it back.
            event, size = episode.lead, np.abs(episode.theta)
            level = np.abs(state.x @ np.asarray(history.pipeline.test.entry)[fault, :, : len(size)])
            if (
                level
                < np.minimum(np.multiply(event.theta_std, event.threshold**0.5), size.max() / NEAR)
            ).all():
                return max(stop - rules.period, episode.events[-1].onset + 1)
        if episode.kind == "impulse":
            last = episode.events[-1].end or stop
            return last if stop > last + 2 * rules.period else None
        if own is None or own.first >= stop:
            return None
        if own.kind in STUCK:
            return end_of_run(history, rules, own, stop)
        if episode.fault:
            return end_of_kind(history, rules, own, episode, stop)
        if stop - rules.period <= episode.events[-1].onset:
            return None
        end, variance = end_of_upset(history, rules, own, episode.events[-1].onset, stop)
        if end is None:
            self.history.close(own, stop)
            variance = np.maximum(variance, np.divide(own.variance, VARIANCE_FACTOR))
            history.treatments.append(own._replace(first=stop, variance=variance.tolist()))
        return end

    def _for_kind(self, x: Hypothesis, first: int) -> Treatment:
        """A noisy sensor is only trusted less, so that it can still show another fault."""
        if x.kind != "noise":
            return treatment(x, first)
        return treatment(x, first)._replace(
            variance=self.history.on_reading(x.fault, NEAR * x.theta[0] ** 2)
        )

    def _treat(self, new: Treatment) -> None:
        for old in [x for x in self.history.treatments if x[:2] == new[:2] and x.end is None]:
            self.history.close(old, new.first)
            new = new._replace(variance=np.add(old.variance, new.variance).tolist())
        self.history.treatments.append(new)
        self.history.resets.append(new.first)
        self.history.changed_from(new.first)

    def _end(self, episode: Episode, end: int) -> None:
        end = max(end, episode.onset + 1)
        fault = self.rules.names.index(episode.fault) if episode.fault else -1
        for old in list(self.history.treatments):
            if old[:2] == (episode.kind, fault) and (old.end is None or old.end > end):
                self.history.close(old, end)
        self.history.resets.append(end)
        self.active.remove(episode)
        self.changed[episode.id] = dataclasses.replace(episode, end=end)

    def _replace(self, search: Search, new: Event) -> None:
        """A column has one lasting fault at a time. A step stays, if the new one leaves it seen."""
        fault = self.rules.names.index(new.fault)
        for old in [
            x for x in self.active if x.fault == new.fault and new.kind not in (x.kind, "impulse")
        ]:
            # A drift that is dated to the first row that was searched may be older still.
            older = new.kind == "ramp" and new.onset_range[0] <= search.segment.first
            # Then the old one is how the new one looked at first.
            same = older or new.onset_range[0] <= old.onset + TOGETHER
            same &= new.kind == "frozen" or new.statistic > old.lead.statistic / FAR
            same &= new.kind in ("ramp", "gain", "frozen") and old.kind != "silent"
            if old.kind == "step" and not (same or new.kind in _HIDING):
                continue
            if old.kind == "step":
                self._inject(fault, max(new.onset, self.history.first))
                self.hidden += [old] * (not same)
            self._end(old, new.onset)
            if same:
                onset = min(old.onset, new.onset)
                self.active.append(dataclasses.replace(old, kind=new.kind, onset=onset))

    def _add(self, event: Event, rise: int = 0, recurs: bool = False) -> None:
        """Join the event to the open episode of its fault and kind, or begin one."""
        fault = None if event.flood else event.fault
        end = event.onset + rise if event.ended else event.end
        own = (x for x in self.active if (x.fault, x.kind) == (fault, event.kind))
        if (old := next(own, None) if event.end is None or not event.flood else None) is None:
            self.count += 1
            span = {"onset": event.onset, "alarm": event.alarm, "end": None}
            old = Episode(id=event.id, fault=fault, kind=event.kind, channels=(), events=(), **span)
        else:
            self.active.remove(old)
            recurs = event.kind == "impulse"
        end = None if recurs or end is None else max(end, old.onset + 1)
        events, channels = [*old.events, event], old.channels + (event.channels or (event.fault,))
        if len(events) > _MOST_EVENTS:
            del events[_MOST_EVENTS // 2]
        new = {"events": tuple(events), "channels": tuple(dict.fromkeys(channels)), "end": end}
        self.changed[old.id] = dataclasses.replace(old, **new)
        self.active += [self.changed[old.id]] * (end is None)

    def _jump(
        self,
        search: Search,
        finding: Finding,
        beside: list[Hypothesis],
        event: Callable[..., Event],
    ) -> None:
        """Tell a step or a shape. It ends an earlier one if what is left cannot be detected."""
        x, segment, plant = finding.hypothesis, search.segment, self.history.pipeline.plant
        # A checkpoint of format 1 has no episodes, and only the filter knows the level.
        level, std, name = segment.level(x) * (x.kind == "step"), 0.0, self.rules.names[x.fault]
        if old := next((e for e in self.active if (e.fault, e.kind) == (name, x.kind)), None):
            level, std = np.array(old.theta), np.array(old.theta_std)
            later = [e.onset for e in old.events if e.onset > segment.first + x.onset]
            if later and self.rules.columns[x.fault] >= 0:
                # A later step has given the level, so this one is only the way there.
                return self._treat(Treatment("rise", x.fault, segment.first + x.onset, min(later)))
        # An operating point that is learned may have taken in as much again when the step began.
        unseen = _detectable(search, x) * (NEAR if getattr(plant, "disturbances", 0) else 1)
        unseen = np.maximum(unseen, OUTLIER * search.unit**0.5 * np.hypot(std, x.theta_std))
        # Beside another kind of fault in its column, the way back is sized only roughly.
        rough = any(y.lasts for y in beside)
        bound = np.minimum(np.inf if rough else unseen, np.abs(level).max() / NEAR)
        ended = x.kind in ("step", "ramp") and bool((np.abs(level + x.theta) < bound).all())
        if ended and rough:
            self._inject(x.fault, segment.first + x.onset)
        else:
            self._compensate(search, x)
        self._add(event(finding, ended=ended), x.rise)
        if ended and x.kind == "ramp":
            # The drift has stopped, and what it came to is a step from here on.
            std = np.abs(x.theta) * (1 + np.ptp(_onset_range(search, x)))
            left = x._replace(kind="step", theta=tuple(segment.level(x)), theta_std=tuple(std))
            if (np.abs(left.theta) > OUTLIER * std).any():
                self._add(event(Finding(left)))

    def _compensate(self, search: Search, x: Hypothesis) -> None:
        segment, pipeline = search.segment, self.history.pipeline
        entry, row = segment.entry[x.fault, :, : len(x.theta)], segment.first + x.onset
        if x.rise:
            self._treat(Treatment("rise", x.fault, row, row + x.rise))
        std = np.nan_to_num(np.array(x.theta_std), posinf=0)
        # The rows that gave theta are taken again, so it goes in as a prior too loose to count
        # twice. A filter that linearises at its estimate of theta must not stray so far.
        spread = entry * std * (FAR**2 if pipeline.linear else FAR**0.5)
        # A ramp that is dated a row late is off by one step for ever.
        J = np.pad(np.asarray(pipeline.matrices["J"]), (pipeline.plant.states, 0))
        slip = np.ptp(_onset_range(search, x)) * (J @ entry - entry) @ x.theta
        self._inject(x.fault, row, (entry @ x.theta, spread @ spread.T + np.outer(slip, slip)))

    def _inject(
        self, fault: int, row: int, added: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """Add a mean and a covariance to the fault's generator, or with none, bring it to rest."""
        own = np.asarray(self.history.pipeline.test.entry)[fault].any(axis=1)
        parts = added or (0.0 * own, np.diag(0.0 * own))
        self.history.injections.append(Injection(row, *parts, own & (added is None)))
        self.history.resets.append(row)
        self.history.changed_from(row)


def _jumps(x: Hypothesis) -> list[Hypothesis]:
    """A pulse is told as a step and its way back."""
    if x.kind != "step" or x.end is None:
        return [x]
    back = x._replace(onset=x.end, end=None, theta=(-x.theta[0],), by_onset=None)
    return [x._replace(end=None), back]


def _detectable(search: Search, x: Hypothesis) -> np.ndarray:
    """The step whose h would reach the threshold within a window."""
    segment, m = search.segment, len(x.theta)
    M = segment.traces(x.fault)
    M = M.sum(axis=0, keepdims=True) if segment.rules.columns[x.fault] >= 0 else M[:m]
    energy = (M[:, : (segment.rules.window + 1) * segment.rules.outputs] ** 2).sum(axis=1)
    return np.sqrt(search.threshold(x) / np.where(energy > 0, energy, np.inf))


def _onset_range(search: Search, x: Hypothesis) -> tuple[int, int]:
    if x.by_onset is None:
        return x.onset, x.onset
    near = search.segment.onsets(x.fault)[
        np.flatnonzero(x.by_onset >= x.h - ONSET_DROP * search.unit)
    ]
    return int(near.min(initial=x.onset)), int(near.max(initial=x.onset))


def _event(history: History, judgement: Judgement, finding: Finding, number: int) -> Event:
    (x, rival, ambiguous), search = finding, judgement.search
    segment, rules = search.segment, search.segment.rules
    first, (earliest, latest) = segment.first, _onset_range(search, x)
    # The past is closed, so nothing begins before its column's last episode ended.
    ends = (
        old.end or 0
        for old in history.treatments
        if old.fault == x.fault and old.kind in (*LASTING, *STUCK)
    )
    onset = max([first + x.onset, *(end for end in ends if end <= search.row)])
    # One that is dated to the first row searched may have lain hidden in an upset for any time.
    hidden = x.design.size and x.end is None and not earliest and history.is_upset(first)
    healthy = rules.parameters[x.fault]
    if (
        healthy.any()
        and x.theta
        and ((1 + x.theta / np.where(healthy, healthy, np.inf)) // FAR).any()
    ):
        # A parameter that changes its sign or its order of magnitude casts doubt on the model.
        rival, ambiguous = Hypothesis("unexplained", 0, None, x.h, fault=x.fault), True
    return Event(
        id=event_id(search.row, number + 1),
        fault=rules.names[x.fault],
        kind=x.kind,
        onset=onset,
        onset_range=(0 if hidden else min(first + earliest, onset), max(first + latest, onset)),
        end=None if x.end is None else first + x.end,
        alarm=search.row,
        settled=judgement.settled,
        statistic=float(x.h),
        threshold=search.threshold(x),
        theta=tuple(map(float, x.theta)) or (0.0,),
        theta_std=tuple(map(float, x.theta_std)) or (math.inf,),
        nominal=not (judgement.exact and x.theta),
        runner_up=rival and rules.names[rival.fault],
        runner_up_kind=rival and rival.kind,
        runner_up_statistic=rival and float(rival.h),
        ambiguous=ambiguous,
        ended=False,
        flood=x.kind == "unexplained",
    )
