"""Which fault a monitor names in each run, by the same rules as on a real log."""

import jax
import numpy as np

from .._monitor.events import Event
from .._monitor.monitor import Monitor
from .evaluation import Confusion
from .runs import Chunk

AMBIGUOUS, UNEXPLAINED, MISSED = "(ambiguous)", "(unexplained)", "(missed)"


def first_events(
    monitor: Monitor, chunk: Chunk, first: np.ndarray, last: np.ndarray, wanted: np.ndarray
) -> list[Event | None]:
    """For each `wanted` run, the strongest event of its first alarm from row `first` to `last`."""
    events: list[Event | None] = [None] * len(wanted)
    if not wanted.any():
        return events
    logs = jax.tree.map(np.asanyarray, (chunk.y, chunk.u, chunk.dt))
    for run in np.flatnonzero(wanted):
        # Later rows cannot change how an alarm within the deadline is settled.
        place = (run, slice(int(last[run]) + monitor.settle + 1))
        y, u, dt = jax.tree.map(lambda x, place=place: x[place], logs)
        watcher = monitor._for_inputs(u).watch()
        found = (*watcher.feed(y, u, dt=dt).events, *watcher.finish().events)
        timely = (event for event in found if first[run] <= event.alarm <= last[run])
        events[run] = min(timely, key=lambda event: (event.alarm, -event.statistic), default=None)
    return events


def verdict(event: Event | None) -> str:
    if event is None:
        return MISSED
    if event.kind == "unexplained":
        return UNEXPLAINED
    return AMBIGUOUS if event.ambiguous and event.runner_up != event.fault else event.fault


def estimates(
    events: list[Event | None], name: str, size: int | str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which events name this fault, and for those the onset and the first `size` of theta."""
    right = np.array([verdict(event) == name for event in events])
    onsets, sizes = np.zeros(len(events), int), np.zeros((len(events), int(size)))
    for run, event in enumerate(events):
        if event is not None and right[run]:
            onsets[run], sizes[run] = event.onset, event.theta[: int(size)]
    return right, onsets, sizes


def confusion(monitor: Monitor, verdicts: dict[str, list[str]]) -> Confusion | None:
    if not any(verdicts.values()):
        return None
    reported = (*monitor.faults, AMBIGUOUS, UNEXPLAINED, MISSED)
    counts = [[said.count(name) for name in reported] for said in verdicts.values()]
    return Confusion(tuple(verdicts), reported, np.array(counts))
