"""One running account of a log, from which the terminal, the JSON, `watch` and the report speak."""

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool

from .._io.logs import Log
from .._io.logs.grid import Label
from .._io.logs.log import stretches_of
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
TimedEvent = tuple[Event, dict[int, Label]]
"""An event with the times of its rows."""
Json: TypeAlias = "Label | Sequence[Json] | Mapping[str, Json]"

_FIRST = _LAST = 20
_SAMPLED_ROWS = 4096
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReportedEpisode(Episode):
    """An episode, with what only the monitor and the log can add to it."""

    span: range
    """The rows that it has lasted so far."""
    times: dict[int, Label]
    columns: tuple[int, ...]
    """The outputs and then the inputs that it concerns. Empty for a fault inside the plant."""
    sensor: int | None
    """The output, if the fault is in that one reading."""
    estimated: range
    """The rows whose estimate was made with the fault known."""
    reading: Reading | None
    stop: int | None
    """The first row of a stop in which it may have ended unseen."""
    held: str | None
    """The name of the fault whose table in the monitor file holds it back."""

    def when(self, row: int) -> str:
        return by_row(row, self.times.get(row))

    @property
    def sentence(self) -> str:
        text = describe(self, self.when, self.sensor is not None)
        if self.stop is None:
            return text
        return f"{text} It may have ended unseen in the stop that began at {self.when(self.stop)}."

    @property
    def strength(self) -> float:
        return self.lead.statistic / self.lead.threshold


def size_of(episode: Episode, rows: int) -> float:
    """How far it has moved its signal in so many rows, or NaN if its kind or the data don't say."""
    entries = 1 if episode.kind == "oscillation" else None
    if episode.kind in (*SIZELESS, "gain") or np.isinf(episode.theta_std[:entries]).any():
        return math.nan
    return float(np.abs(episode.theta[:entries]).max()) * (rows if episode.kind == "ramp" else 1)


def within(rows: np.ndarray, spans: Iterable[range]) -> Bool[np.ndarray, " rows"]:
    """Which of these rows, which are in order, lie in one of the spans."""
    inside = np.zeros(len(rows), bool)
    for span in spans:
        inside[slice(*rows.searchsorted([span.start, span.stop]))] = True
    return inside


def event_record(event: Event, clock: Clock) -> dict[str, Json]:
    return dataclasses.asdict(event) | {
        "onset_time": clock(event.onset),
        "alarm_time": clock(event.alarm),
        "onset_range_time": [clock(row) for row in event.onset_range],
    }


class Account:
    """Gathers the diagnoses of a log's pieces.

    Of more than `most` episodes it keeps the first, the last, the open and the strongest, and with
    `most` it keeps no `events`. `file` is the monitor's, and says which to hold back. `names` are a
    log's, for the columns that the model only numbers.
    """

    def __init__(
        self,
        monitor: Monitor,
        file: MonitorFile | None = None,
        most: int | None = None,
        names: Sequence[str] = (),
    ) -> None:
        self.monitor, self._most, model = monitor, most, monitor.model
        self.stand_in = file and file.columns.parameters and monitor is file.template
        """Whether the monitor's matrices only stand for those that the log brings."""
        own = (
            *(model.output_names or (f"output {i}" for i in range(model.outputs))),
            *(model.input_names or (f"input {i}" for i in range(model.inputs))),
        )
        self._aliases = dict(zip(own, names, strict=False))
        self.names = tuple(map(self.renamed, own))
        self._telling = file.telling if file else {}
        places = {name: self.place(name)[0] for name in self._telling}
        self._fault_of = {self.names[at[0]]: name for name, at in places.items() if len(at) == 1}
        self._fault_of |= {name: name for name in self._telling}
        self._first_value, self._least_std = np.full((2, model.outputs), np.inf)
        """Each sensor's first row with a value, and its least `estimate_std`."""
        self._stops: list[list[int]] = []
        """The first row and the end of each stop that may still matter."""
        self._by_id: dict[str, ReportedEpisode] = {}
        self._held_before = collections.Counter[str]()
        """Of the episodes that are no longer kept."""
        self._sample, self._stride = np.zeros((0, 1 + len(own))), 1
        """Every `_stride`th row in which the plant ran: its number, outputs and inputs."""
        self.events: list[TimedEvent] = []
        self.rows = self.off = self.empty = self.withdrawn = self._found = 0
        self._verdict = "inconclusive"
        self.doubts: tuple[str, ...] = ()
        """The reasons as the monitor gave them, which also say what they are about."""

    @property
    def episodes(self) -> list[ReportedEpisode]:
        return [each for each in self._by_id.values() if not each.held]

    @property
    def held(self) -> list[ReportedEpisode]:
        return [each for each in self._by_id.values() if each.held]

    @property
    def told_events(self) -> list[TimedEvent]:
        held = {event.id for each in self.held for event in each.events}
        return [pair for pair in self.events if pair[0].id not in held]

    @property
    def count(self) -> int:
        return self._found - self._held_before.total() - len(self.held)

    @property
    def verdict(self) -> str:
        return verdict(self.count, self.reasons) if self.reasons else self._verdict

    @property
    def reasons(self) -> tuple[str, ...]:
        counts = self._held_before + collections.Counter(each.held for each in self.held)
        going_on = {each.held for each in self.held if each.end is None}
        held = (
            f"{name} has {counted(count, 'episode')} held back by the monitor file"
            + (", and is still wrong." if name in going_on else ".")
            for name, count in counts.most_common()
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
        spots = list(self._own_spots)
        # The filter starts afresh after a stop, as it does at the first row.
        if self.off and any(isinstance(x, Reason) and "start" in x.causes for x in spots):
            spots.append(_STOPPED)
        for name, own in self._telling.items():
            limits = [f"smaller than {own.least_size:g} {own.unit}".strip()] * bool(own.least_size)
            limits += [f"shorter than {counted(own.least_rows, 'row')}"] * bool(own.least_rows)
            if own.shelved:
                spots.append(f"{name} is shelved, so its faults are held back.")
            elif limits:
                spots.append(f"Faults of {name} that are {' or '.join(limits)} are held back.")
        return (*spots, _SMALL)

    @functools.cached_property
    def _own_spots(self) -> tuple[str, ...]:
        if not self.monitor.pipeline().linear:
            return (_BY_PATH,)
        return (_VARYING,) if self.stand_in else self.monitor.blind_spots()

    def renamed(self, text: str) -> str:
        return re.sub(r"\b(?:out|in)put \d+\b", lambda x: self._aliases.get(x[0], x[0]), text)

    def telling(self, name: str) -> Telling:
        """What the monitor file says of a fault, or of a column through its own fault."""
        return self._telling[self._fault_of[name]] if name in self._fault_of else Telling()

    def place(self, name: str) -> tuple[tuple[int, ...], bool]:
        """The columns that a fault or a column of this name is in, and whether it is one sensor."""
        model, fault = self.monitor.model, self.monitor.faults.get(name)
        if fault is not None and (column := column_of(fault, model)) >= 0:
            return (column,), column < model.outputs
        inside = fault is None or (fault.state is not None and np.asarray(fault.state).any())
        if fault is not None and fault.sensor is not None and not inside:
            struck = np.asarray(fault.sensor).any(axis=-1).reshape(-1, model.outputs).any(axis=0)
            return tuple(np.flatnonzero(struck).tolist()), bool(struck.sum() == 1)
        return (self.names.index(name),) if name in self.names else (), False

    def unexplained(self, rows: np.ndarray) -> Bool[np.ndarray, " rows"]:
        """Which of these rows, which are in order, lie in an unexplained episode."""
        return within(rows, (each.span for each in self._by_id.values() if each.fault is None))

    def usual_range(self, column: int) -> tuple[float, float, float] | None:
        """The middle 98% of the column's values outside episodes, and their share of its values."""
        pairs = self._sample[:, [0, 1 + column]]
        rows, values = pairs[~np.isnan(pairs[:, 1])].T
        values = values[~within(rows, (each.span for each in self._by_id.values()))]
        if len(values) < FEWEST_ROWS:
            return None
        low, high = np.quantile(values, [0.01, 0.99], method="nearest")
        return float(low), float(high), len(values) / len(rows)

    def _noise(self, sensor: int) -> float:
        """Its standard deviation, to round readings by. A nonlinear plant's comes from its rows."""
        if not isinstance(model := self.monitor.model, Model):
            return self._least_std[sensor]
        c, Q, R = np.asarray(model.C)[..., sensor, :], np.asarray(model.Q), np.asarray(model.R)
        return np.sqrt(np.min(np.einsum("...i,...ij,...j", c, Q, c) + R[..., sensor, sensor]))

    def estimate(self, of: ReportedEpisode) -> str:
        """A sentence on what the episode's sensor should read, rounded to about its noise."""
        if (reading := of.reading) is None or of.sensor is None:
            return ""
        name, noise = self.names[of.sensor], self._noise(of.sensor)

        def figure(value: float) -> str:
            if not 1e-9 < noise < 1e9 or abs(value) > 1e15:
                return f"{value:.6g} {self.telling(name).unit}".strip()
            decimals = -math.floor(math.log10(noise))
            rounded = round(value, decimals) + 0.0
            return f"{rounded:,.{max(decimals, 0)}f} {self.telling(name).unit}".strip()

        actual = "has no value" if math.isnan(reading.reads) else f"reads {figure(reading.reads)}"
        text = f"At {by_row(reading.row, reading.time)} {name} {actual}; "
        text += f"by the model it should read about {figure(reading.should_read)}."
        # These errors come and go, so one row may make them look harmless.
        varies = of.kind in ("frozen", "gain", "noise", "oscillation")
        if varies and math.isfinite(reading.largest_error):
            text += f" It has been off by up to {figure(reading.largest_error)}."
        return text

    def episode_record(self, of: ReportedEpisode) -> dict[str, Json]:
        lead, named = of.lead, of.fault is not None
        sized = named and of.kind not in STUCK
        rival = {"fault": lead.runner_up, "kind": lead.runner_up_kind or lead.kind}
        rows = {name: getattr(of, name) for name in ("onset", "alarm", "end")}
        return {
            "id": of.id,
            "text": of.sentence,
            "fault": of.fault,
            "kind": of.kind,
            **rows,
            **{f"{name}_time": of.times.get(row) for name, row in rows.items()},
            "channels": of.channels,
            "theta": of.theta if sized else None,
            "theta_std": of.theta_std if sized else None,
            "alternative": rival if named and lead.ambiguous else None,
            "estimate": of.reading and of.reading._asdict() | {"text": self.estimate(of)},
            "events": [event.id for event in of.events],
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

    def snapshot(self) -> Json:
        """What `resume` needs besides the watcher. The names are a file format."""
        times = [pair for each in self._by_id.values() for pair in each.times.items()]
        saved = {"times": times, "stops": self._stops, "unjudged": [self.off, self.empty]}
        ended = collections.Counter(str(each.held) for each in self.held if each.end is not None)
        going_on = [each.id for each in self.held if each.end is None]
        return saved | {"held": self._held_before + ended, "held_open": going_on}

    def resume(self, watcher: Watcher, saved: Mapping[str, Any]) -> None:
        """Go on from a checkpoint, which holds only the episodes that may still change."""
        state = state_of(watcher)[0]
        teller, self.rows = state.teller, watcher.rows
        self._first_value[state.coverage.present > 0] = 0
        self._stops, times = saved.get("stops", []), dict(saved.get("times", []))
        self.off, self.empty = saved.get("unjudged", (0, 0))
        for episode in (*teller.changed.values(), *teller.active):
            held = episode.channels[0] if episode.id in saved.get("held_open", ()) else None
            self._by_id[episode.id] = self._revised(episode, held, times.get, self.rows)
        self._held_before.update(saved.get("held", {}))
        self._found, teller.changed = teller.count, {}

    def add(self, found: Diagnosis, clock: Clock, log: Log | None = None) -> list[ReportedEpisode]:
        """Take the next rows with their diagnosis. Gives the episodes that they changed."""
        start, self.rows = self.rows, self.rows + len(found.statistic)
        self._verdict, self.doubts = found.verdict, found.reasons
        self._found += len({x.id for x in found.episodes} & {x.id for x in found.events})
        self.withdrawn += len(found.withdrawn)
        for event in found.events if self._most is None else ():
            rows = (event.onset, event.alarm, *event.onset_range)
            self.events.append((event, {row: clock(row) for row in rows}))
        if log and len(log.y):
            self._add_rows(log, start)
        changed = {episode.id: episode for episode in found.episodes}
        going_on = {key: each for key, each in self._by_id.items() if each.end is None}
        for key, episode in (going_on | changed).items():
            new = self._by_id[key] = self._revised(episode, self._holder(episode), clock, start)
            if key in changed or (new.stop, new.held) != (going_on[key].stop, going_on[key].held):
                changed[key] = new
        self._by_id = dict(sorted(self._by_id.items(), key=lambda pair: pair[1].onset))
        if log and len(found.estimate):
            self._add_readings(found, log, clock, start)
        told = [self._by_id[key] for key in changed]
        self._forget()
        return told

    def _add_rows(self, log: Log, start: int) -> None:
        rows = np.arange(start, self.rows)
        running = np.ones(len(rows), bool) if log.running is None else np.asarray(log.running)
        seen = ~np.isnan(log.y) & running[:, None]
        self.off += int((~running).sum())
        self.empty += int((running & ~seen.any(axis=1)).sum())
        firsts = np.where(seen.any(axis=0), rows[seen.argmax(axis=0)], np.inf)
        self._first_value = np.minimum(self._first_value, firsts)
        for first, end in (start + stretches_of(~running)).tolist():
            going_on = self._stops and self._stops[-1][1] == first
            self._stops.append([self._stops.pop()[0] if going_on else first, end])
        if self._most is None:  # The usual range needs every episode.
            while self.rows > _SAMPLED_ROWS * self._stride:
                self._stride *= 2
                self._sample = self._sample[self._sample[:, 0] % self._stride == 0]
            kept = running & (rows % self._stride == 0)
            parts = [np.asarray(x)[kept] for x in (rows, log.y, log.u) if x is not None]
            self._sample = np.vstack([self._sample, np.column_stack(parts)])

    def _holder(self, episode: Episode) -> str | None:
        """An episode is held back only if each fault or column that it may be in says so."""
        rules = list(map(self.telling, episode.channels))
        if not rules or not rules[0].holds_back:
            return None
        lead, length = episode.lead, (episode.end or self.rows) - episode.onset
        sized = [(rule, size_of(episode, length)) for rule in rules]
        if episode.fault and lead.ambiguous and lead.runner_up:
            rival = "" if lead.runner_up_kind == "unexplained" else lead.runner_up
            sized += [(self.telling(rival), math.nan)] if rival not in episode.channels else []
        held = all(x.shelved or size < x.least_size or length < x.least_rows for x, size in sized)
        return self._fault_of[episode.channels[0]] if held else None

    def _revised(
        self, episode: Episode, held: str | None, clock: Clock, start: int
    ) -> ReportedEpisode:
        """All that is known of an episode after the piece that begins at row `start`."""
        old, span = self._by_id.get(episode.id), range(episode.onset, episode.end or self.rows)
        channels = tuple(dict.fromkeys(map(self.renamed, episode.channels)))
        places = [self.place(name) for name in channels]
        columns = tuple(dict.fromkeys(column for own, _ in places for column in own))
        sensor = columns[0] if episode.fault is not None and places[0][1] else None
        # After a stop the filter learns the operating point afresh, with any fault in it.
        until = min([span.stop, *(a for a, b in self._stops if b + FEWEST_ROWS > episode.onset)])
        # That a sensor is still frozen or silent shows without an operating point.
        unsure = episode.end is None and episode.kind not in STUCK
        latest = max(event.onset for event in episode.events)
        stop = next((a for a, _ in self._stops if unsure and a > latest), None)
        since, reading = max(episode.onset, start), None
        if sensor is None or not self._can_estimate(episode, sensor):
            since = self.rows
        elif old and old.lead == episode.lead:
            since = old.estimated.start
            reading = old.reading if old.reading and old.reading.row in span else None
        rows = (row for row in (episode.onset, episode.alarm, episode.end, stop) if row is not None)
        known = old.times if old else {}
        added = {
            "channels": channels,
            "span": span,
            "times": {row: clock(row) if known.get(row) is None else known[row] for row in rows},
            "columns": columns,
            "sensor": sensor,
            "estimated": range(since, until),
            "reading": reading,
            "stop": stop,
            "held": held,
        }
        return ReportedEpisode(**vars(episode) | added)

    def _can_estimate(self, episode: Episode, sensor: int) -> bool:
        lead = episode.lead
        if lead.ambiguous and lead.runner_up != lead.fault:
            return False
        # The filter takes a sensor's operating point from its own healthy rows.
        anchored = self._first_value[sensor] + FEWEST_ROWS <= episode.onset
        # A watcher does not revise its rows for an event that the end of the log settles.
        return bool(anchored) and lead.settled - lead.alarm >= self.monitor.settle

    def _add_readings(self, found: Diagnosis, log: Log, clock: Clock, start: int) -> None:
        """Bring each bad sensor's up to date, from rows where the filter has not lost the plant."""
        rows = np.arange(start, self.rows)
        trusted = np.isfinite(found.estimate) & ~self.unexplained(rows)[:, None]
        if len(found.estimate_std):
            self._least_std = np.fmin(self._least_std, np.fmin.reduce(found.estimate_std))
            trusted &= found.estimate_std < FAR * self._least_std
        for each in [x for x in self._by_id.values() if x.estimated and x.estimated.stop > start]:
            if (used := within(rows, [each.estimated]) & trusted[:, each.sensor]).any():
                reads, should = log.y[used, each.sensor], found.estimate[used, each.sensor]
                row, before = int(rows[used][-1]), each.reading and each.reading.largest_error
                error = np.fmax.reduce(abs(reads - should), initial=before or np.nan)
                reading = Reading(row, clock(row), *map(float, (reads[-1], should[-1], error)))
                self._by_id[each.id] = dataclasses.replace(each, reading=reading)

    def _forget(self) -> None:
        """Drop the stops that no longer matter, and any episodes beyond `most`."""
        kept = list(self._by_id.values())
        bounds = {row for each in kept for row in (each.estimated.stop, each.stop)}
        recent = self.rows - 4 * self.monitor.window - self.monitor.settle - FEWEST_ROWS
        self._stops = [stop for stop in self._stops if stop[1] > recent or stop[0] in bounds]
        if self._most is not None and len(kept) > self._most:
            middle = [each for each in kept[_FIRST:-_LAST] if each.end is not None]
            middle.sort(key=lambda each: (not each.held, each.strength))
            for weak in middle[: len(kept) - self._most]:
                self._held_before.update([weak.held] if weak.held else [])
                del self._by_id[weak.id]
