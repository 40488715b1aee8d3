"""The third stage: what was found becomes events and episodes, and the filter is told of it.

A step, or a user's own shape, is compensated for. For any other kind the column is left out, so
that its neighbours are not blamed. An episode that has ended never changes again.
"""

import dataclasses
import math

import numpy as np

from .._filter.pipeline import PipelineState
from .._plant.faults import STUCK
from .constants import CLEAR_LEAD, FAR, FEW, NEAR, ONSET_DROP, OUTLIER, TOGETHER
from .events import Episode, Event, event_id
from .explain import Judgement
from .history import History, Treatment
from .kinds import LASTING, Hypothesis
from .review import end_of, lead_of_step
from .search import Search

_MOST_EVENTS = 200
"""An episode keeps its first and its last events, half of this each."""
_HIDING = (*STUCK, "gain")
"""The kinds under which a step cannot be seen. A gain has an offset of its own."""


class Teller:
    """Keeps the open episodes. The caller takes the new `events` and the `changed` episodes."""

    def __init__(self, history: History) -> None:
        self.history, self.rules, self.count = history, history.rules, 0
        self.active: list[Episode] = []
        self.hidden: list[Episode] = []
        """The steps of columns that now have a `_HIDING` kind of fault."""
        self.events: list[Event] = []
        self.changed: dict[str, Episode] = {}

    def tell(self, judgement: Judgement) -> None:
        """Make the events of one alarm."""
        found, upset, first = judgement.found, judgement.upset, judgement.search.segment.first
        glitch = [x for x in found if x.kind == "impulse" and not x.design.size]
        glitch = glitch if len(glitch) > FEW else []
        for x in sorted((part for x in found for part in _jumps(x)), key=lambda x: x.place):
            beside = [y for y in found if y.fault == x.fault and x.begins_with(y)]
            lasting = [y for y in beside if y.lasts]
            if self.rules.columns[x.fault] < 0 or x.kind == "step":
                self._jump(judgement, x, rough=bool(lasting))
            elif any(x is one for one in glitch):
                self.history.treat(x.treatment(first))
            elif x.kind != "impulse" or not any(FAR * y.h > x.h for y in lasting):
                # The first rows of a lasting fault may have passed for an impulse.
                x = x._replace(onset=min(y.onset for y in beside)) if x.lasts else x
                event, variance = self._event(judgement, x), ()
                self._give_way(event, first)
                if x.kind == "noise":
                    # The sensor is only trusted less, so that it can still show another fault.
                    variance = self.history.on_reading(x.fault, NEAR * x.theta[0] ** 2)
                self.history.treat(x.treatment(first)._replace(variance=variance))
                self._add(event, recurs=x.kind == "impulse" and x.fault in judgement.spiking)
        if glitch:
            whole = max(glitch, key=lambda x: (x.end, x.h))._replace(theta=(), theta_std=())
            names = tuple(self.rules.names[x.fault] for x in glitch)
            self._add(self._event(judgement, whole, channels=names))
        if upset is not None:
            names = tuple(self.rules.column_names[i] for i in upset.outputs)
            event = self._event(judgement, upset.hypothesis, channels=names)
            self.history.treat(Treatment("unexplained", -1, event.onset, None, upset.variance))
            self._add(event)

    def review(self, state: PipelineState, by_model: bool) -> int | None:
        """End an episode that is no longer so, and give its end. The rows are then taken again."""
        for episode in self.active:
            if (by_model or episode.kind in STUCK) and (
                end := end_of(self.history, episode, state)
            ):
                return self._end(episode, end)
        return None

    def is_at_rest(self, row: int) -> bool:
        """Whether every open episode is old by this row, and needs no more than compensation."""
        treated = {x.kind for x in self.history.treatments if x.end is None} | {"impulse"}
        return not self.hidden and all(
            x.kind not in treated and x.events[-1].settled + self.rules.memory < row
            for x in self.active
        )

    def resume(self, stop: int) -> int | None:
        """Tell again a step that has outlasted what hid it, though no alarm says so. Give its row.

        The plant may have moved as far meanwhile, so the step stays unless it is clearly gone.
        """
        history = self.history
        for old in list(self.hidden):
            fault = self.rules.index(old.fault)
            row = max([history.first, *(x.end or stop for x in history.treated(fault, *_HIDING))])
            if row >= stop:
                continue
            self.hidden.remove(old)
            if any(x.fault == old.fault for x in self.active):
                continue
            if (lead := lead_of_step(history, old, row, stop)) < -CLEAR_LEAD:
                continue
            history.inject(fault, row, old.theta, history.entry[fault] * old.theta_std)
            dates = {"onset": row, "onset_range": (row, row), "alarm": row, "settled": stop - 1}
            size = {"theta": old.theta, "theta_std": old.theta_std, "nominal": True}
            new = dataclasses.replace(old.lead, id=event_id(row, 0), **dates, **size)
            if lead < CLEAR_LEAD:
                rival = {"runner_up": new.fault, "runner_up_kind": "unexplained"}
                h = new.statistic - lead
                new = dataclasses.replace(new, ambiguous=True, runner_up_statistic=h, **rival)
            self._add(new)
            return row
        return None

    def _open(self, fault: str | None, kind: str) -> Episode | None:
        return next((x for x in self.active if (x.fault, x.kind) == (fault, kind)), None)

    def _add(self, event: Event, rise: int = 0, recurs: bool = False) -> None:
        """Join the event to the open episode of its fault and kind, or begin one."""
        self.events.append(event)
        fault = None if event.flood else event.fault
        # A logger's glitch, which has an end, is no part of an open change in the plant.
        old = None if event.flood and event.end is not None else self._open(fault, event.kind)
        if old is None:
            self.count += 1
            span = {"onset": event.onset, "alarm": event.alarm, "end": None}
            old = Episode(id=event.id, fault=fault, kind=event.kind, channels=(), events=(), **span)
        else:
            self.active.remove(old)
            recurs = event.kind == "impulse"
        end = event.onset + rise if event.ended else event.end
        end = None if recurs or end is None else max(end, old.onset + 1)
        events = [*old.events, event]
        if len(events) > _MOST_EVENTS:
            del events[_MOST_EVENTS // 2]
        channels = tuple(dict.fromkeys(old.channels + (event.channels or (event.fault,))))
        new = dataclasses.replace(old, events=tuple(events), channels=channels, end=end)
        self.changed[new.id] = new
        if end is None:
            self.active.append(new)

    def _end(self, episode: Episode, end: int) -> int:
        end = max(end, episode.onset + 1)
        for old in self.history.treated(self.rules.index(episode.fault), episode.kind):
            if old.end is None or old.end > end:
                self.history.close(old, end)
        self.history.reset_tests(end)
        self.active.remove(episode)
        self.changed[episode.id] = dataclasses.replace(episode, end=end)
        return end

    def _give_way(self, new: Event, first: int) -> None:
        """A column has one lasting fault at a time. A step stays, if the new one leaves it seen."""
        for old in list(self.active):
            if old.fault != new.fault or new.kind in (old.kind, "impulse"):
                continue
            # A drift that is dated to the `first` row that was searched may be older still.
            older = new.kind == "ramp" and new.onset_range[0] <= first
            # Then the old one is how the new one looked at first.
            same = older or new.onset_range[0] <= old.onset + TOGETHER
            same &= new.kind == "frozen" or new.statistic > old.lead.statistic / FAR
            same &= new.kind in ("ramp", "gain", "frozen") and old.kind != "silent"
            if old.kind == "step":
                if not (same or new.kind in _HIDING):
                    continue
                self.history.clear(self.rules.index(new.fault), max(new.onset, self.history.first))
                self.hidden += [] if same else [old]
            self._end(old, new.onset)
            if same:
                onset = min(old.onset, new.onset)
                self.active.append(dataclasses.replace(old, kind=new.kind, onset=onset))

    def _jump(self, judgement: Judgement, x: Hypothesis, rough: bool) -> None:
        """Tell a step or a shape. It ends an earlier one if what is left cannot be detected.

        Beside a lasting kind of fault in its column, its size is only `rough`.
        """
        history, search, segment = self.history, judgement.search, judgement.search.segment
        # A checkpoint of format 1 has no episodes, and only the filter knows the level.
        row, level, std = segment.first + x.onset, segment.level(x) * (x.kind == "step"), 0.0
        if old := self._open(self.rules.names[x.fault], x.kind):
            level, std = np.array(old.theta), np.array(old.theta_std)
            later = [event.onset for event in old.events if event.onset > row]
            if later and self.rules.columns[x.fault] >= 0:
                # A later step has given the level, so this one is only the way there.
                return history.treat(Treatment("rise", x.fault, row, min(later)))
        # An operating point that is learned may have taken in as much again when the step began.
        learns = getattr(history.pipeline.plant, "disturbances", 0)
        unseen = _detectable(search, x) * (NEAR if learns else 1)
        unseen = np.maximum(unseen, OUTLIER * search.unit**0.5 * np.hypot(std, x.theta_std))
        bound = np.minimum(np.inf if rough else unseen, np.abs(level).max() / NEAR)
        ended = x.kind in ("step", "ramp") and bool((np.abs(level + x.theta) < bound).all())
        doubtful_rows = int(np.ptp(_onset_range(search, x)))
        if ended and rough:
            history.clear(x.fault, row)
        else:
            self._compensate(x, row, doubtful_rows)
        self._add(self._event(judgement, x, ended), x.rise)
        if ended and x.kind == "ramp":
            # The drift has stopped, and what it came to is a step from here on.
            theta, std = segment.level(x), np.abs(x.theta) * (1 + doubtful_rows)
            if (np.abs(theta) > OUTLIER * std).any():
                left = x._replace(kind="step", theta=tuple(theta), theta_std=tuple(std))
                self._add(self._event(judgement, left._replace(rival=None, ambiguous=False)))

    def _compensate(self, x: Hypothesis, row: int, doubtful_rows: int) -> None:
        pipeline, entry = self.history.pipeline, self.history.entry[x.fault]
        if x.rise:
            self.history.treat(Treatment("rise", x.fault, row, row + x.rise))
        # The rows that gave theta are taken again, so it goes in as a prior too loose to count
        # twice. A filter that linearises at its estimate of theta must not stray so far.
        std = np.nan_to_num(x.theta_std, posinf=0) * (FAR**2 if pipeline.linear else FAR**0.5)
        # A ramp that is dated a row late is off by one step for ever.
        J = np.pad(np.asarray(pipeline.matrices["J"]), (pipeline.plant.states, 0))
        slip = doubtful_rows * (J @ entry - entry) @ x.theta
        self.history.inject(x.fault, row, x.theta, np.column_stack([entry * std, slip]))

    def _event(
        self,
        judgement: Judgement,
        x: Hypothesis,
        ended: bool = False,
        channels: tuple[str, ...] = (),
    ) -> Event:
        """The next event. One with `channels` is unexplained."""
        search, rules, rival, ambiguous = judgement.search, self.rules, x.rival, x.ambiguous
        first, (earliest, latest) = search.segment.first, _onset_range(search, x)
        # The past is closed, so nothing begins before its column's last episode ended.
        ends = (old.end or 0 for old in self.history.treated(x.fault, *LASTING, *STUCK))
        onset = max([first + x.onset, *(end for end in ends if end <= search.row)])
        # One that is dated to the first row searched may have lain hidden in an upset for any time.
        hidden = x.design.size and x.end is None and not earliest and self.history.is_upset(first)
        healthy = np.where(rules.parameters[x.fault], rules.parameters[x.fault], np.inf)
        if x.theta and np.isfinite(healthy).any() and ((1 + x.theta / healthy) // FAR).any():
            # A parameter that changes its sign or its order of magnitude casts doubt on the model.
            rival, ambiguous = x._replace(kind="unexplained"), True
        return Event(
            id=event_id(search.row, len(self.events) + 1),
            fault=rules.names[x.fault],
            kind="unexplained" if channels else x.kind,
            onset=onset,
            onset_range=(0 if hidden else min(first + earliest, onset), max(first + latest, onset)),
            end=None if x.end is None else first + x.end,
            alarm=search.row,
            settled=judgement.last_row,
            statistic=float(x.h),
            threshold=search.threshold(x),
            theta=tuple(map(float, x.theta)) or (0.0,),
            theta_std=tuple(map(float, x.theta_std)) or (math.inf,),
            nominal=not (judgement.exact and x.theta),
            runner_up=rival and rules.names[rival.fault],
            runner_up_kind=rival and rival.kind,
            runner_up_statistic=rival and float(rival.h),
            ambiguous=ambiguous,
            ended=ended,
            flood=bool(channels),
            channels=channels,
        )


def _jumps(x: Hypothesis) -> list[Hypothesis]:
    """A pulse is told as a step and its way back."""
    if x.kind != "step" or x.end is None:
        return [x]
    back = x._replace(onset=x.end, end=None, theta=(-x.theta[0],), by_onset=None)
    return [x._replace(end=None), back]


def _detectable(search: Search, x: Hypothesis) -> np.ndarray:
    """The step whose h would reach the threshold within a window."""
    rules, M = search.rules, search.segment.traces(x.fault)
    M = M.sum(axis=0, keepdims=True) if rules.columns[x.fault] >= 0 else M[: len(x.theta)]
    energy = (M[:, : (rules.window + 1) * rules.outputs] ** 2).sum(axis=1)
    return np.sqrt(search.threshold(x) / np.where(energy > 0, energy, np.inf))


def _onset_range(search: Search, x: Hypothesis) -> tuple[int, int]:
    if x.by_onset is None:
        return x.onset, x.onset
    plausible = np.flatnonzero(x.by_onset >= x.h - ONSET_DROP * search.unit)
    onsets = search.segment.onsets(x.fault)[plausible]
    return int(onsets.min(initial=x.onset)), int(onsets.max(initial=x.onset))
