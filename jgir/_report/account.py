"""One running account of a log, from which the terminal, the JSON, `watch` and the report speak."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from .._io.logs import Log
from .._io.logs.grid import Label
from .._io.monitors.read import MonitorFile
from .._io.monitors.schema import Telling
from .._monitor.constants import FAR, FEWEST_ROWS
from .._monitor.events import SIZELESS, Diagnosis, Episode, Event, by_row, counted, describe, listed
from .._monitor.monitor import Monitor
from .._monitor.verdict import Reason, verdict
from .._monitor.watcher import Watcher, state_of
from .._plant.faults import STUCK, column_of
from .._plant.model import Model

Clock = Callable[[int], Label]
"""Gives a row's time, or None if it is not known."""
Json: TypeAlias = "Label | Sequence[Json] | Mapping[str, Json]"

_FIRST = _LAST = 20
_SAMPLED_ROWS = 4096
_NUMBERED = re.compile(r"\b(?:out|in)put \d+\b")
_HEADLINES = {
    "fault": "{faults} found in {rows}.",
    "healthy": "No fault found in {rows}.",
    "inconclusive": "Inconclusive: no fault showed in {rows}, but one could have been missed.",
    "held": "Inconclusive: all that showed in {rows} is held back by the monitor file.",
}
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
    time: Label
    reads: float
    should_read: float
    largest_error: float


@dataclasses.dataclass
class ReportedEpisode:
    """An episode, with what only the monitor and the log can add to it."""

    episode: Episode
    times: dict[int, Label]
    columns: tuple[int, ...]
    """The outputs and then the inputs that it concerns. Empty for a fault inside the plant."""
    sensor: int | None
    """The output, if the fault is in that one reading."""
    estimated_from: int | None = None
    """The first row whose estimate was made with the fault known, if any was."""
    estimated_until: float = np.inf
    reading: Reading | None = None
    stop: int | None = None
    """The first row of a stop in which it may have ended unseen."""
    held: str | None = None
    """The name of the fault whose table in the monitor file holds it back."""
    was_held: bool = False
    """Whether it was held back before the latest rows."""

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

    def length(self, rows: int) -> int:
        """How long it has lasted in a log of so many rows."""
        return (self.episode.end or rows) - self.episode.onset

    def size(self, rows: int) -> float:
        """How far it has moved its signal, or NaN if its kind or the data do not say."""
        episode = self.episode
        entries = 1 if episode.kind == "oscillation" else None
        if episode.kind in (*SIZELESS, "gain") or np.isinf(episode.theta_std[:entries]).any():
            return math.nan
        size = float(np.abs(episode.theta[:entries]).max())
        return size * self.length(rows) if episode.kind == "ramp" else size

    def read(self, rows: np.ndarray, y: np.ndarray, estimate: np.ndarray, clock: Clock) -> None:
        """Bring the `reading` up to date with these rows. The estimate is NaN where it has none."""
        if self.estimated_from is None or self.estimated_until <= rows[0]:
            return
        used = (rows >= self.estimated_from) & (rows < self.estimated_until)
        used &= np.isfinite(estimate[:, self.sensor])
        if used.any():
            reads, should, row = y[used, self.sensor], estimate[used, self.sensor], rows[used][-1]
            before = self.reading.largest_error if self.reading else np.nan
            error = np.fmax.reduce(np.abs(reads - should), initial=before)
            figures = map(float, (reads[-1], should[-1], error))
            self.reading = Reading(int(row), clock(int(row)), *figures)


def _inside(rows: np.ndarray, episodes: Iterable[ReportedEpisode]) -> Bool[np.ndarray, " rows"]:
    inside = np.zeros(len(rows), bool)
    for each in episodes:
        inside[slice(*rows.searchsorted([each.episode.onset, each.episode.end or np.inf]))] = True
    return inside


def event_record(event: Event, clock: Clock) -> dict[str, Json]:
    return dataclasses.asdict(event) | {
        "onset_time": clock(event.onset),
        "alarm_time": clock(event.alarm),
        "onset_range_time": [clock(row) for row in event.onset_range],
    }


class Account:
    """Gathers the diagnoses of a log's pieces.

    Of more than `most` episodes it keeps the first, the last, the open and the strongest. `file`
    is the monitor's, and says which to hold back.
    """

    def __init__(
        self, monitor: Monitor, file: MonitorFile | None = None, most: int | None = None
    ) -> None:
        self._monitor, self._most = monitor, most
        self._stand_in = file and file.columns.parameters and monitor is file.template
        self._telling = file.telling if file else {}
        self.guarded = {x for x, own in self._telling.items() if own.holds_back}
        """The faults of which the file may hold something back."""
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
        self._first_value, self._least_std = np.full((2, model.outputs), np.inf)
        self._stops: list[list[int]] = []
        """The first row and the end of each stop that may still matter."""
        self._by_id: dict[str, ReportedEpisode] = {}
        self._held_before = collections.Counter[str]()
        """Of the episodes that are no longer kept."""
        self._sample, self._stride = np.zeros((0, 1 + len(self.names))), 1
        """Every `_stride`th row in which the plant ran: its number, outputs and inputs."""
        self.rows = self.off = self.empty = self._found = 0
        self._verdict = "inconclusive"
        self.doubts: tuple[str, ...] = ()
        """The reasons as the monitor gave them, which also say what they are about."""

    @property
    def episodes(self) -> list[ReportedEpisode]:
        return [each for each in self._by_onset() if not each.held]

    @property
    def held(self) -> list[ReportedEpisode]:
        return [each for each in self._by_onset() if each.held]

    @property
    def held_events(self) -> set[str]:
        return {event.id for each in self.held for event in each.episode.events}

    @property
    def count(self) -> int:
        return self._found - self._held_counts().total()

    @property
    def verdict(self) -> str:
        return verdict(self.count, self.reasons) if self.reasons else self._verdict

    @property
    def reasons(self) -> tuple[str, ...]:
        going_on = {each.held for each in self.held if each.episode.end is None}
        held = (
            f"{name} has {counted(count, 'episode')} held back by the monitor file"
            + (", and is still wrong." if name in going_on else ".")
            for name, count in self._held_counts().most_common()
        )
        return (*held, *map(self.renamed, self.doubts))

    @property
    def summary(self) -> str:
        judged = counted(self.rows - self.off - self.empty, "row")
        headline = _HEADLINES["held" if self._found and not self.count else self.verdict]
        text = headline.format(faults=counted(self.count, "fault"), rows=judged)
        causes = {"the plant was off": self.off, "no sensor has a value": self.empty}
        unjudged = [f"{counted(n, 'row')} in which {cause}" for cause, n in causes.items() if n]
        return f"{text} That leaves out {listed(unjudged)}." if unjudged else text

    @property
    def blind_spots(self) -> tuple[str, ...]:
        spots = self._own_spots
        # The filter starts afresh after a stop, as it does at the first row.
        restarted = self.off and any(isinstance(x, Reason) and "start" in x.causes for x in spots)
        return (*spots, *([_STOPPED] if restarted else []), *self._held_spots(), _SMALL)

    @functools.cached_property
    def _own_spots(self) -> tuple[str, ...]:
        if not self._monitor.pipeline().linear:
            return (_BY_PATH,)
        return (_VARYING,) if self._stand_in else self._monitor.blind_spots()

    def _held_spots(self) -> Iterator[str]:
        for name, own in self._telling.items():
            limits = [f"smaller than {own.least_size:g} {own.unit}".strip()] * bool(own.least_size)
            limits += [f"shorter than {counted(own.least_rows, 'row')}"] * bool(own.least_rows)
            if own.shelved:
                yield f"{name} is shelved, so its faults are held back."
            elif limits:
                yield f"Faults of {name} that are {' or '.join(limits)} are held back."

    def telling(self, name: str) -> Telling:
        """What the monitor file says of a fault, or of a column through its own fault."""
        return self._telling.get(self._fault_of(name), Telling())

    def scale(self, name: str) -> float:
        """How far a fault of size 1 moves its one column, or NaN if that is not one number."""
        fault = self._monitor.faults[name]
        if column_of(fault, self._monitor.model) >= 0:
            return 1.0
        entries = np.asarray(fault.sensor if self.place(name)[1] else np.zeros((0, 0)))
        plain = entries.shape[1:] == (1,) and not self._stand_in
        return float(np.abs(entries).max()) if plain else math.nan

    def usual_range(self, column: int) -> tuple[float, float, float] | None:
        """The middle 98% of the column's values outside episodes, and their share of its values."""
        pairs = self._sample[:, [0, 1 + column]]
        rows, values = pairs[~np.isnan(pairs[:, 1])].T
        values = values[~_inside(rows, self._by_id.values())]
        if len(values) < FEWEST_ROWS:
            return None
        low, high = np.quantile(values, [0.01, 0.99], method="nearest")
        return float(low), float(high), len(values) / len(rows)

    def estimate(self, of: ReportedEpisode) -> str | None:
        """A sentence on what the episode's sensor should read, rounded to about its noise."""
        if (reading := of.reading) is None or of.sensor is None:
            return None
        noise, unit = self._noise[of.sensor], self.telling(self.names[of.sensor]).unit

        def figure(value: float) -> str:
            if not 1e-9 < noise < 1e9 or abs(value) > 1e15:
                return f"{value:.6g} {unit}".strip()
            decimals = -math.floor(math.log10(noise))
            return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f} {unit}".strip()

        actual = "has no value" if math.isnan(reading.reads) else f"reads {figure(reading.reads)}"
        text = f"At {by_row(reading.row, reading.time)} {self.names[of.sensor]} {actual}; "
        text += f"by the model it should read about {figure(reading.should_read)}."
        # These errors come and go, so one row may make them look harmless.
        varies = of.episode.kind in ("frozen", "gain", "noise", "oscillation")
        if varies and math.isfinite(reading.largest_error):
            text += f" It has been off by up to {figure(reading.largest_error)}."
        return text

    def sentences(self, of: ReportedEpisode) -> list[str]:
        return list(filter(None, [of.sentence, self.estimate(of)]))

    def episode_record(self, of: ReportedEpisode) -> dict[str, Json]:
        episode, lead = of.episode, of.episode.lead
        named = episode.fault is not None
        sized = named and episode.kind not in STUCK
        rival = {"fault": lead.runner_up, "kind": lead.runner_up_kind or lead.kind}
        rows = {name: getattr(episode, name) for name in ("onset", "alarm", "end")}
        return {
            "id": episode.id,
            "text": of.sentence,
            "fault": episode.fault,
            "kind": episode.kind,
            **rows,
            **{f"{name}_time": of.times.get(row) for name, row in rows.items()},
            "channels": episode.channels,
            "theta": episode.theta if sized else None,
            "theta_std": episode.theta_std if sized else None,
            "alternative": rival if named and lead.ambiguous else None,
            "estimate": of.reading and of.reading._asdict() | {"text": self.estimate(of)},
            "events": [event.id for event in episode.events],
        }

    def record(self) -> dict[str, Json]:
        return {
            "verdict": self.verdict,
            "text": self.summary,
            "episodes": list(map(self.episode_record, self.episodes)),
            "held_back": list(map(self.episode_record, self.held)),
            "reasons": self.reasons,
            "blind_spots": self.blind_spots,
            "rows": self.rows,
        }

    def name_columns(self, names: Sequence[str]) -> None:
        """Use a log's names for the columns that the model only numbers."""
        pairs = zip(self.names, names, strict=True)
        self._aliases |= {old: new for old, new in pairs if _NUMBERED.fullmatch(old)}
        self.names = tuple(map(self.renamed, self.names))

    def renamed(self, text: str) -> str:
        return _NUMBERED.sub(lambda match: self._aliases.get(match[0], match[0]), text)

    def snapshot(self) -> Json:
        """What `resume` needs besides the watcher. The names are a file format."""
        times = [pair for each in self._by_id.values() for pair in each.times.items()]
        saved = {"times": times, "stops": self._stops, "unjudged": [self.off, self.empty]}
        ended = collections.Counter(str(x.held) for x in self.held if x.episode.end is not None)
        going_on = [each.episode.id for each in self.held if each.episode.end is None]
        return saved | {"held": self._held_before + ended, "held_open": going_on}

    def resume(self, watcher: Watcher, saved: Mapping[str, Any]) -> None:
        """Go on from a checkpoint, which holds only the episodes that may still change."""
        state = state_of(watcher)[0]
        teller, self.rows = state.teller, watcher.rows
        self._first_value[state.coverage.present > 0] = 0
        self._stops, times = saved.get("stops", []), dict(saved.get("times", []))
        self.off, self.empty = saved.get("unjudged", (0, 0))
        for episode in (*teller.changed.values(), *teller.active):
            each = self._update(episode, times.get, self.rows)
            each.held = episode.channels[0] if episode.id in saved.get("held_open", ()) else None
        self._held_before.update(saved.get("held", {}))
        self._apply_stops(times.get)
        self._found, teller.changed = teller.count, {}

    def add(self, found: Diagnosis, clock: Clock, log: Log | None = None) -> list[ReportedEpisode]:
        """Take the next rows with their diagnosis. Gives the episodes that they changed."""
        start, size = self.rows, len(found.statistic)
        running = np.ones(size, bool) if not log or log.running is None else np.asarray(log.running)
        self.rows, self.off = start + size, self.off + int((~running).sum())
        self._verdict, self.doubts = found.verdict, found.reasons
        if log and size:
            if self._most is None:  # The usual range needs every episode.
                self._add_sample(log, start, running)
            seen = ~np.isnan(log.y) & running[:, None]
            self.empty += int((running & ~seen.any(axis=1)).sum())
            first = np.where(seen.any(axis=0), start + seen.argmax(axis=0), np.inf)
            self._first_value = np.minimum(self._first_value, first)
        new = {event.id for event in found.events}
        self._found += sum(episode.id in new for episode in found.episodes)
        changed = {episode.id: self._update(episode, clock, start) for episode in found.episodes}
        self._add_stops(start, running)
        changed |= {each.episode.id: each for each in self._apply_stops(clock)}
        if log and len(found.estimate):
            rows = np.arange(start, self.rows)
            trusted = self._trusted(found, rows) & running[:, None]
            estimate = np.where(trusted, found.estimate, np.nan)
            for each in self._by_id.values():
                each.read(rows, log.y, estimate, clock)
        for each in (x for key, x in self._by_id.items() if key in changed or not x.episode.end):
            each.was_held, each.held = bool(each.held), self._holder(each)
            if each.was_held != bool(each.held):
                changed[each.episode.id] = each
        if self._most is not None and len(self._by_id) > self._most:
            middle = [x for x in self._by_onset()[_FIRST:-_LAST] if x.episode.end is not None]
            middle.sort(key=lambda each: (not each.held, each.strength))
            for weak in middle[: len(self._by_id) - self._most]:
                self._held_before.update([weak.held] if weak.held else [])
                del self._by_id[weak.episode.id]
        return list(changed.values())

    def unexplained(self, rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
        """Which of these rows, which are in order, lie in an unexplained episode."""
        return _inside(rows, (x for x in self._by_id.values() if x.episode.fault is None))

    def _by_onset(self) -> list[ReportedEpisode]:
        return sorted(self._by_id.values(), key=lambda each: each.episode.onset)

    def _held_counts(self) -> collections.Counter[str]:
        return self._held_before + collections.Counter(str(each.held) for each in self.held)

    def _fault_of(self, name: str) -> str:
        return name if name in self._telling else self._column_faults.get(name, "")

    @functools.cached_property
    def _column_faults(self) -> dict[str, str]:
        places = {name: self.place(name)[0] for name in self._telling}
        return {self.names[own[0]]: name for name, own in places.items() if len(own) == 1}

    def _holder(self, of: ReportedEpisode) -> str | None:
        """An episode is held back only if each fault or column that it may be in says so."""
        if not self.guarded:
            return None
        episode, size, length = of.episode, of.size(self.rows), of.length(self.rows)
        sizes = dict.fromkeys(episode.channels, size)
        if episode.fault and episode.lead.ambiguous and episode.lead.runner_up:
            changed = episode.lead.runner_up_kind == "unexplained"
            sizes.setdefault("" if changed else episode.lead.runner_up, math.nan)
        rules = ((self.telling(name), size) for name, size in sizes.items())
        held = all(x.shelved or size < x.least_size or length < x.least_rows for x, size in rules)
        return self._fault_of(episode.channels[0]) if held and sizes else None

    def _add_sample(self, log: Log, start: int, running: np.ndarray) -> None:
        while self.rows > _SAMPLED_ROWS * self._stride:
            self._stride *= 2
            self._sample = self._sample[self._sample[:, 0] % self._stride == 0]
        rows = np.arange(start, self.rows)
        if (kept := running & (rows % self._stride == 0)).any():
            parts = [np.asarray(x)[kept] for x in (rows, log.y, log.u) if x is not None]
            self._sample = np.vstack([self._sample, np.column_stack(parts)])

    def _update(self, episode: Episode, clock: Clock, start: int) -> ReportedEpisode:
        """Replace what was known of an episode, from a piece that begins at row `start`."""
        channels = tuple(dict.fromkeys(map(self.renamed, episode.channels)))
        episode = dataclasses.replace(episode, channels=channels)
        old = self._by_id.pop(episode.id, None)
        rows = {episode.onset, episode.alarm, episode.end or episode.onset}
        rows |= {old.stop} if old and old.stop is not None else set()
        known = old.times if old else {}
        times = {row: clock(row) if known.get(row) is None else known[row] for row in rows}
        places = [self.place(name) for name in channels]
        columns = tuple(dict.fromkeys(column for own, _ in places for column in own))
        sensor = columns[0] if episode.fault is not None and places[0][1] else None
        new = self._by_id[episode.id] = ReportedEpisode(episode, times, columns, sensor)
        new.held = old.held if old else None
        if sensor is not None and self._can_estimate(episode, sensor):
            new.estimated_from = max(episode.onset, start)
            if old and old.episode.lead == episode.lead and old.estimated_from is not None:
                new.estimated_from = old.estimated_from
                if old.reading and old.reading.row < (episode.end or self.rows):
                    new.reading = old.reading
        return new

    def _trusted(self, found: Diagnosis, rows: np.ndarray) -> Bool[np.ndarray, "T p"]:
        """Where the filter has not lost the plant."""
        if not len(found.estimate_std):
            return np.ones(found.estimate.shape, bool)
        self._least_std = np.fmin(self._least_std, least := np.fmin.reduce(found.estimate_std))
        if not isinstance(self._monitor.model, Model):
            self._noise = np.fmin(self._noise, least)
        return (found.estimate_std < FAR * self._least_std) & ~self.unexplained(rows)[:, None]

    def _add_stops(self, start: int, running: np.ndarray) -> None:
        edges = start + np.flatnonzero(np.diff(~running, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2).tolist():
            going_on = self._stops and self._stops[-1][1] == first
            self._stops.append([self._stops.pop()[0] if going_on else first, end])

    def _apply_stops(self, clock: Clock) -> list[ReportedEpisode]:
        """After a stop the filter learns the operating point afresh, with any fault in it.

        Gives the episodes that are newly found to be open across a stop.
        """
        crossed = []
        for each in self._by_id.values():
            episode = each.episode
            later = (a for a, b in self._stops if b + FEWEST_ROWS > episode.onset)
            each.estimated_until = min(episode.end or np.inf, next(later, np.inf))
            # That a sensor is still frozen or silent shows without an operating point.
            if each.stop is None and episode.end is None and episode.kind not in STUCK:
                latest = max(event.onset for event in episode.events)
                each.stop = next((a for a, _ in self._stops if a > latest), None)
                if each.stop is not None:
                    each.times[each.stop] = each.times.get(each.stop) or clock(each.stop)
                    crossed.append(each)
        bounds = {row for each in self._by_id.values() for row in (each.estimated_until, each.stop)}
        recent = self.rows - 4 * self._monitor.window - self._monitor.settle - FEWEST_ROWS
        self._stops = [stop for stop in self._stops if stop[1] > recent or stop[0] in bounds]
        return crossed

    def _can_estimate(self, episode: Episode, sensor: int) -> bool:
        lead = episode.lead
        if lead.ambiguous and lead.runner_up != lead.fault:
            return False
        # The filter takes a sensor's operating point from its own healthy rows.
        anchored = self._first_value[sensor] + FEWEST_ROWS <= episode.onset
        # A watcher does not revise its rows for an event that the end of the log settles.
        return bool(anchored) and lead.settled - lead.alarm >= self._monitor.settle

    def place(self, name: str) -> tuple[tuple[int, ...], bool]:
        """The columns that a fault or a column of this name is in, and whether it is one sensor."""
        model, fault = self._monitor.model, self._monitor.faults.get(name)
        if fault is not None and (column := column_of(fault, model)) >= 0:
            return (column,), column < model.outputs
        inside = fault is None or (fault.state is not None and np.asarray(fault.state).any())
        if fault is not None and fault.sensor is not None and not inside:
            struck = np.asarray(fault.sensor).any(axis=-1).reshape(-1, model.outputs).any(axis=0)
            return tuple(np.flatnonzero(struck).tolist()), bool(struck.sum() == 1)
        return (self.names.index(name),) if name in self.names else (), False
