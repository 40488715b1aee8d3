"""Group events into episodes: each thing that happened, once."""

import dataclasses

import numpy as np

from .._channel import STUCK
from .diagnose import TOGETHER
from .events import Episode, Event, leading_event

_MOST_EVENTS = 200
"""An episode keeps its first and its last events, half of this each."""
_FAINT = 0.01
"""Beside an unexplained change, a fault with this share of its h may be just a symptom of it."""
_LONGEST_UPSET = 10
"""After this many reaches, a change that lasts is the plant's new state and has no symptoms."""


class Episodes:
    """The episodes that later events may still join. Events `reach` rows apart are related."""

    def __init__(self, reach: int) -> None:
        self.reach, self.count = reach, 0
        self.live: list[Episode] = []

    def add(self, event: Event) -> Episode:
        """The episode that this event begins or joins. It replaces those whose events it holds."""
        related = self.related(event)
        unexplained = _unexplained_with(event, related)
        events = sorted((*(e for x in related for e in x.events), event), key=_order)
        if len(events) > _MOST_EVENTS:
            del events[_MOST_EVENTS // 2 : -_MOST_EVENTS // 2]
        episode = (_unexplained if unexplained else _named)(events, event, related)
        if len(related) == 1 and is_symptom(event, self._level(related[0], event.alarm)):
            episode = dataclasses.replace(episode, onset=related[0].onset, end=related[0].end)
        self.count += 1 - len(related)
        others = [x for x in self.live if x not in related and self._may_matter(x, episode)]
        self.live = [*others, episode]
        return episode

    def related(self, event: Event) -> list[Episode]:
        """The episodes that this event would join."""
        related = [episode for episode in self.live if self._joins(event, episode)]
        return related if _unexplained_with(event, related) else related[-1:]

    def symptom_level(self, alarm: int) -> float:
        """The h below which an alarm at this row is a symptom of an unexplained episode."""
        return max((self._level(episode, alarm) for episode in self.live), default=0.0)

    def holding(self, event: str) -> Episode | None:
        return next((x for x in self.live if any(e.id == event for e in x.events)), None)

    def end(self, episode: Episode, row: int) -> Episode:
        level = _faint(episode)
        last = max(e.end or e.onset + 1 for e in episode.events if not is_symptom(e, level))
        ended = dataclasses.replace(episode, end=max(row, last))
        self.live[self.live.index(episode)] = ended
        return ended

    def end_floods(self, row: int) -> list[Episode]:
        """End each unexplained episode whose last alarm came before `row`."""
        over = (
            x for x in self.live if x.fault is None and x.end is None and x.events[-1].alarm < row
        )
        return [self.end(episode, episode.events[-1].alarm + 1) for episode in list(over)]

    def _level(self, episode: Episode, alarm: int) -> float:
        until = episode.end or episode.onset + _LONGEST_UPSET * self.reach
        return _faint(episode) if alarm <= until + self.reach else 0.0

    def _joins(self, event: Event, episode: Episode) -> bool:
        if is_symptom(event, self._level(episode, event.alarm)):
            return True
        if episode.end is None:
            near = event.onset <= max(e.onset for e in episode.events) + self.reach
        else:
            near = event.onset <= episode.end + self.reach // 3
        if event.kind == "unexplained" or episode.fault is None:
            # These show without the model, so they join an unexplained change only to begin it.
            if event.kind in STUCK or episode.kind in STUCK:
                return abs(event.onset - episode.onset) <= TOGETHER
            return near or (episode.end is None and event.kind == episode.kind)
        if episode.fault != event.fault:
            return False
        if episode.end is None and episode.kind == "step":
            if event.kind in STUCK:
                return event.onset <= episode.onset + TOGETHER
            if event.kind in ("gain", "ramp", "noise", "oscillation"):
                # The step was how this looked at first, unless it was far stronger.
                alike = event.statistic > episode.lead.statistic / 10
                return alike and (near or event.kind in ("gain", "ramp"))
            turns_back = event.kind == "step" and np.dot(event.theta, episode.theta) < 0
            return near or turns_back or event.ended
        return near or (episode.end is None and event.ended)

    def _may_matter(self, old: Episode, new: Episode) -> bool:
        """Of a fault's open episodes, only the last can still be joined or ended."""
        if old.end is None:
            return old.fault != new.fault or old.kind != new.kind
        return old.end + 3 * self.reach >= new.events[-1].alarm


def _unexplained_with(event: Event, related: list[Episode]) -> bool:
    return event.kind == "unexplained" or any(episode.fault is None for episode in related)


def _faint(episode: Episode) -> float:
    return 0.0 if episode.fault else _FAINT * max(event.statistic for event in episode.events)


def is_symptom(event: Event, level: float) -> bool:
    return event.statistic < level and event.kind not in STUCK


def _order(event: Event) -> tuple[int, ...]:
    return tuple(map(int, event.id.split("-")))


def _end_after(events: list[Event], event: Event, related: list[Episode]) -> int | None:
    if event.ended:
        return max(e.onset for e in events)
    if event.kind == "step" and all(e.kind in ("step", "impulse") for e in events):
        # A step may go back in parts, none of which is its end alone.
        steps = sorted((e for e in events if e.kind == "step"), key=lambda e: e.onset)
        levels = np.abs(np.cumsum([e.theta for e in steps], axis=0)).max(axis=1)
        return steps[-1].onset if levels[-1] < levels.max() / 4 else None
    if event.end is None or any(episode.end is None for episode in related):
        return None
    return max([event.end, *(episode.end or 0 for episode in related)])


def _episode(
    events: list[Event], lead: Event | None, end: int | None, channels: tuple[str, ...]
) -> Episode:
    return Episode(
        id=events[0].id,
        fault=lead and lead.fault,
        kind="unexplained" if lead is None else lead.kind,
        onset=min(event.onset for event in events),
        alarm=events[0].alarm,
        end=end,
        channels=channels,
        events=tuple(events),
    )


def _named(events: list[Event], event: Event, related: list[Episode]) -> Episode:
    return _episode(
        events, leading_event(events), _end_after(events, event, related), (event.fault,)
    )


def _unexplained(events: list[Event], event: Event, related: list[Episode]) -> Episode:
    lasting = event.kind not in ("step", "impulse") and event.end is None
    ends = [episode.end for episode in related if episode.fault is None]
    end = (
        None if lasting or None in ends else max(event.end or event.onset + 1, *filter(None, ends))
    )
    strongest = sorted(events, key=lambda event: -event.statistic)
    # Steps and spikes are how anything at all shows at first, on whichever fault fits best.
    level = _FAINT * strongest[0].statistic
    telling = (e for e in strongest if e.kind not in ("step", "impulse"))
    shown = (e.channels or (e.fault,) for e in telling if e.flood or not is_symptom(e, level))
    channels = dict.fromkeys(name for names in shown for name in names)
    return _episode(events, None, end, tuple(channels))
