"""One running account of a log, from which the terminal, the JSON, `watch` and the report speak."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._monitor.constants import FAR, FEWEST_ROWS
from .._monitor.events import Diagnosis, Episode
from .._monitor.monitor import Monitor
from .._monitor.sentences import by_row, counted, describe, listed
from .._monitor.verdict import verdict
from .._monitor.watcher import Watcher
from .._plant.channel import STUCK, column_of
from .._plant.model import Model
from .sentences import describe_estimate, headline

Clock = Callable[[int], Any]
"""Gives a row's time, ready for JSON, or None if it is not known."""

_FIRST = _LAST = 20
_NUMBERED = re.compile(r"\b(?:out|in)put \d+\b")
_SMALL = "A fault that is small beside the noise may be missed."
_STOPPED = "A bias that began while the plant was off passes for the operating point too."
_VARYING = "Other blind spots depend on the log's matrices: jgir check --like LOG gives them."
_BY_PATH = (
    "A fault shows only while the plant moves so that it matters. For a given log, "
    "jgir check --like LOG or monitor.along(y, u).blind_spots() says more."
)


class Reading(NamedTuple):
    """What a bad sensor read in its latest row, and the model's estimate of what it should have.

    `largest_error` is how far apart the two have been in the episode.
    """

    row: int
    time: Any
    reads: float
    should_read: float
    largest_error: float


@dataclasses.dataclass
class Told:
    """An episode, with what only the monitor and the log can add to it."""

    episode: Episode
    times: dict[int, Any]
    columns: tuple[int, ...]
    """The outputs and then the inputs that it concerns. Empty for a fault inside the plant."""
    sensor: int | None
    """The output, if the fault is in that one reading."""
    estimated_from: int | None
    """The first row whose estimate was made with the fault known, if any was."""
    estimated_until: float = np.inf
    reading: Reading | None = None
    stop: int | None = None
    """The first row of a stop in which it may have ended unseen."""

    def when(self, row: int) -> str:
        return by_row(row, self.times.get(row))

    @property
    def sentence(self) -> str:
        text = describe(self.episode, self.when, self.sensor is not None)
        if self.stop is None:
            return text
        return f"{text} It may have ended unseen in the stop that began at {self.when(self.stop)}."

    @property
    def strength(self) -> float:
        return self.episode.lead.statistic / self.episode.lead.threshold


class Account:
    """Gathers the diagnoses of a log's pieces.

    Of more than `most` episodes it keeps the first, the last and the strongest. With `stand_in`,
    the monitor's matrices only hold the place of those that the rows bring.
    """

    def __init__(self, monitor: Monitor, most: int | None = None, stand_in: bool = False) -> None:
        self._monitor, self._most, self._stand_in = monitor, most, stand_in
        model = monitor.model
        self.names = (
            *(model.output_names or (f"output {i}" for i in range(model.outputs))),
            *(model.input_names or (f"input {i}" for i in range(model.inputs))),
        )
        self._aliases: dict[str, str] = {}
        self._noise = np.full(model.outputs, np.nan)
        """Each sensor's, to round its readings by. A nonlinear plant's comes from its rows."""
        if isinstance(model, Model):
            C, Q, R = map(np.asarray, (model.C, model.Q, model.R))
            variance = np.einsum("...ij,...ij->...i", C @ Q, C) + np.einsum("...ii->...i", R)
            self._noise = np.sqrt(variance.reshape(-1, model.outputs).min(axis=0))
        self._first_value = np.full(model.outputs, np.inf)
        self._stops: list[list[int]] = []
        """The first row and the end of each stop that may still matter."""
        self._least_std = np.full(model.outputs, np.inf)
        self._told: dict[str, Told] = {}
        self.rows = self.off = self.empty = self.count = 0
        self.verdict, self.reasons = "inconclusive", ()
        self.doubts: Sequence[str] = ()
        """The monitor's own reasons, which also say what they are about."""

    @property
    def episodes(self) -> list[Told]:
        return sorted(self._told.values(), key=lambda told: told.episode.onset)

    @property
    def summary(self) -> str:
        text = headline(self.verdict, self.count, self.rows - self.off - self.empty)
        causes = {"the plant was off": self.off, "no sensor has a value": self.empty}
        unjudged = [f"{counted(n, 'row')} in which {cause}" for cause, n in causes.items() if n]
        return f"{text} That leaves out {listed(unjudged)}." if unjudged else text

    @property
    def blind_spots(self) -> tuple[str, ...]:
        spots = self._own_spots
        # The filter starts afresh after a stop, as it does at the first row.
        restarted = self.off and any("from the first row" in spot for spot in spots)
        return (*spots, *([_STOPPED] if restarted else []), _SMALL)

    @functools.cached_property
    def _own_spots(self) -> tuple[str, ...]:
        if not self._monitor._pipeline().linear:
            return (_BY_PATH,)
        return (_VARYING,) if self._stand_in else self._monitor.blind_spots()

    def name_columns(self, names: Sequence[str]) -> None:
        """Use a log's names for the columns that the model only numbers."""
        pairs = zip(self.names, names, strict=True)
        self._aliases |= {old: new for old, new in pairs if _NUMBERED.fullmatch(old)}
        self.names = tuple(map(self.renamed, self.names))

    def renamed(self, text: str) -> str:
        return _NUMBERED.sub(lambda match: self._aliases.get(match[0], match[0]), text)

    def doubt(self, reason: str) -> None:
        """Add a reason that no row could show."""
        self.reasons = (*self.reasons, reason)
        self.verdict = verdict(self.count, self.reasons)

    def estimate(self, told: Told) -> str | None:
        """A sentence on what the episode's sensor should read."""
        if told.reading is None or told.sensor is None:
            return None
        name, noise = self.names[told.sensor], float(self._noise[told.sensor])
        return describe_estimate(name, told.episode.kind, told.reading, noise)

    def snapshot(self) -> dict[str, Any]:
        """What `resume` needs besides the watcher, ready for JSON."""
        times = [pair for told in self._told.values() for pair in told.times.items()]
        return {"times": times, "stops": self._stops, "unjudged": [self.off, self.empty]}

    def resume(self, watcher: Watcher, saved: Mapping[str, Any]) -> None:
        """Go on from a checkpoint, which holds only the episodes that may still change."""
        teller, self.rows = watcher._teller, watcher.rows
        self._first_value[watcher._coverage.present > 0] = 0
        self._stops, times = saved.get("stops", []), dict(saved.get("times", []))
        self.off, self.empty = saved.get("unjudged", (0, 0))
        for episode in (*teller.changed.values(), *teller.active):
            self._tell(episode, times.get, self.rows)
        self._apply_stops(times.get)
        self.count, teller.changed = teller.count, {}

    def add(
        self,
        found: Diagnosis,
        clock: Clock,
        y: Float[np.ndarray, "T p"] | None = None,
        running: Bool[np.ndarray, " T"] | None = None,
    ) -> list[Told]:
        """Take the next rows with their diagnosis. Gives the episodes that they changed."""
        start, size = self.rows, len(found.statistic)
        running = np.ones(size, bool) if running is None else np.asarray(running[:size])
        self.rows, self.off = start + size, self.off + int((~running).sum())
        self.verdict, self.reasons = found.verdict, tuple(map(self.renamed, found.reasons))
        self.doubts = found.reasons
        if y is not None and size:
            seen = ~np.isnan(y[:size]) & running[:, None]
            self.empty += int((running & ~seen.any(axis=1)).sum())
            first = np.where(seen.any(axis=0), start + seen.argmax(axis=0), np.inf)
            self._first_value = np.minimum(self._first_value, first)
        new = {event.id for event in found.events}
        self.count += sum(episode.id in new for episode in found.episodes)
        changed = [self._tell(episode, clock, start) for episode in found.episodes]
        self._note_stops(start, running)
        told_anew = {told.episode.id for told in changed}
        changed += [told for told in self._apply_stops(clock) if told.episode.id not in told_anew]
        if y is not None and len(found.estimate):
            if not isinstance(self._monitor.model, Model):
                self._noise = np.fmin(self._noise, np.fmin.reduce(found.estimate_std))
            rows, estimate = start + np.flatnonzero(running), self._trusted(found, start)
            for told in self._told.values():
                _read(told, rows, start, y, estimate, clock)
        self._thin()
        return changed

    def _tell(self, episode: Episode, clock: Clock, start: int) -> Told:
        channels = tuple(dict.fromkeys(map(self.renamed, episode.channels)))
        episode = dataclasses.replace(episode, channels=channels)
        earlier = [self._told.pop(episode.id)] if episode.id in self._told else []
        known = {row: time for told in earlier for row, time in told.times.items()}
        rows = {episode.onset, episode.alarm, episode.end or episode.onset}
        rows |= {told.stop for told in earlier if told.stop is not None}
        times = {row: clock(row) if known.get(row) is None else known[row] for row in rows}
        places = [self._place(name) for name in episode.channels]
        columns = tuple(dict.fromkeys(column for own, _ in places for column in own))
        lead = episode.lead
        alone = episode.fault is not None and places[0][1]
        told = Told(episode, times, columns, columns[0] if alone else None, None)
        if self._can_estimate(told):
            told.estimated_from = max(episode.onset, start)
            for old in earlier:
                if old.episode.lead == lead and old.estimated_from is not None:
                    told.estimated_from = old.estimated_from
                    if old.reading and old.reading.row < (episode.end or self.rows):
                        told.reading = old.reading
        self._told[episode.id] = told
        return told

    def unexplained(self, rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
        """Which of these rows lie in an unexplained episode."""
        inside = np.zeros(len(rows), bool)
        for upset in (told.episode for told in self._told.values() if told.episode.fault is None):
            inside |= (rows >= upset.onset) & (rows < (upset.end or np.inf))
        return inside

    def _trusted(self, found: Diagnosis, start: int) -> np.ndarray:
        """The estimate, with NaN where the filter has lost the plant."""
        if not len(found.estimate_std):
            return found.estimate
        self._least_std = np.fmin(self._least_std, np.fmin.reduce(found.estimate_std))
        lost = self.unexplained(start + np.arange(len(found.estimate)))[:, None]
        trusted = (found.estimate_std < FAR * self._least_std) & ~lost
        return np.where(trusted, found.estimate, np.nan)

    def _note_stops(self, start: int, running: np.ndarray) -> None:
        edges = start + np.flatnonzero(np.diff(~running, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2).tolist():
            going_on = self._stops and self._stops[-1][1] == first
            self._stops.append([self._stops.pop()[0] if going_on else first, end])

    def _apply_stops(self, clock: Clock) -> list[Told]:
        """After a stop the filter learns the operating point afresh, with any fault in it.

        Gives the episodes that are newly found to be open across a stop.
        """
        crossed = []
        for told in self._told.values():
            episode = told.episode
            later = (a for a, b in self._stops if b + FEWEST_ROWS > episode.onset)
            told.estimated_until = min(episode.end or np.inf, next(later, np.inf))
            # That a sensor is still frozen or silent shows without an operating point.
            if told.stop is None and episode.end is None and episode.kind not in STUCK:
                latest = max(event.onset for event in episode.events)
                told.stop = next((a for a, _ in self._stops if a > latest), None)
                if told.stop is not None:
                    told.times[told.stop] = told.times.get(told.stop) or clock(told.stop)
                    crossed.append(told)
        bounds = {row for told in self._told.values() for row in (told.estimated_until, told.stop)}
        recent = self.rows - 4 * self._monitor.window - self._monitor.settle - FEWEST_ROWS
        self._stops = [stop for stop in self._stops if stop[1] > recent or stop[0] in bounds]
        return crossed

    def _can_estimate(self, told: Told) -> bool:
        lead = told.episode.lead
        if told.sensor is None or (lead.ambiguous and lead.runner_up != lead.fault):
            return False
        # The filter takes a sensor's operating point from its own healthy rows.
        anchored = self._first_value[told.sensor] + FEWEST_ROWS <= told.episode.onset
        # A watcher does not revise its rows for an event that the end of the log settles.
        return bool(anchored) and lead.settled - lead.alarm >= self._monitor.settle

    def _place(self, name: str) -> tuple[tuple[int, ...], bool]:
        """The columns that a fault or a column of this name is in, and whether it is one sensor."""
        model, fault = self._monitor.model, self._monitor.faults.get(name)
        if fault is not None and (column := column_of(fault, model)) >= 0:
            return (column,), column < model.outputs
        inside = fault is None or (fault.state is not None and np.asarray(fault.state).any())
        if fault is not None and fault.sensor is not None and not inside:
            struck = np.asarray(fault.sensor).any(axis=-1).reshape(-1, model.outputs).any(axis=0)
            return tuple(np.flatnonzero(struck).tolist()), bool(struck.sum() == 1)
        return (self.names.index(name),) if name in self.names else (), False

    def _thin(self) -> None:
        if self._most is not None and len(self._told) > self._most:
            middle = sorted(self.episodes[_FIRST:-_LAST], key=lambda told: told.strength)
            for told in middle[: len(self._told) - self._most]:
                del self._told[told.episode.id]


def _read(
    told: Told, rows: np.ndarray, start: int, y: np.ndarray, estimate: np.ndarray, clock: Clock
) -> None:
    """Bring the reading up to date with these rows of a piece that begins at `start`."""
    if told.estimated_from is None or told.estimated_until <= start:
        return
    rows = rows[np.isfinite(estimate[rows - start, told.sensor])]
    first, stop = np.searchsorted(rows, [told.estimated_from, told.estimated_until])
    if first < stop:
        reads, should = (x[rows[first:stop] - start, told.sensor] for x in (y, estimate))
        before = told.reading.largest_error if told.reading else np.nan
        error, row = np.fmax.reduce(np.abs(reads - should), initial=before), int(rows[stop - 1])
        told.reading = Reading(row, clock(row), float(reads[-1]), float(should[-1]), float(error))
