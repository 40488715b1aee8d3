"""What a monitor reports, and each episode in a sentence. Rows count from 0."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from .._core.text import harmless, with_error
from .._plant.faults import STUCK


def event_id(alarm: int, number: int = 1) -> str:
    return f"{alarm}-{number}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alarm:
    """The first row at which a statistic is over its threshold. `fault` is only a first guess.

    The event with the same `id` follows, unless the next rows explain the alarm away.
    """

    id: str
    row: int
    fault: str
    statistic: float
    threshold: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """One fault: which, when and how big, as judged at row `settled`.

    id:           the same whenever the same rows are monitored again.
    onset_range:  the first and last plausible onset, at about 95%.
    statistic:    h at row `settled`, or the repeats or missing rows. It is over `threshold`.
    theta_std:    standard errors given the onset; inf where the data do not determine theta.
    nominal:      True if the innovations are not those of a Kalman filter with the right model,
                  so that `theta_std` is only a guide.
    runner_up:    the next best explanation, or None if the monitor has no other.
    ambiguous:    True if the data cannot tell `fault` from `runner_up`.
    ended:        True if this step or ramp takes an earlier one of the same name back to zero.
    flood:        True if no listed fault explains the alarm. The kind is then "unexplained", and
                  `fault` is only the best guess.
    kind:         how it failed: one of `ChannelFault`'s kinds, or the fault's shape in lower case.
                  A kind with no size has the theta 0, with the standard error inf.
    end:          the first healthy row again, if that was within the rows judged. A step's end is
                  an event of its own.
    channels:     the outputs that show an unexplained change.
    """

    id: str
    fault: str
    onset: int
    onset_range: tuple[int, int]
    alarm: int
    settled: int
    statistic: float
    threshold: float
    theta: tuple[float, ...]
    theta_std: tuple[float, ...]
    nominal: bool
    runner_up: str | None
    runner_up_statistic: float | None
    ambiguous: bool
    ended: bool
    flood: bool
    kind: str = "step"
    end: int | None = None
    runner_up_kind: str | None = None
    channels: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Episode:
    """One thing that happened. `str(episode)` says it in a sentence.

    id:        that of its first event.
    fault:     the fault's name, or None if no listed fault explains it.
    end:       the first healthy row again, or None while it lasts.
    channels:  the fault, or for an unexplained episode the channels that show it, strongest first.
    events:    all of them, or of very many the first and the last hundred.
    """

    id: str
    fault: str | None
    kind: str
    onset: int
    alarm: int
    end: int | None
    channels: tuple[str, ...]
    events: tuple[Event, ...] = dataclasses.field(repr=False)

    @property
    def lead(self) -> Event:
        """The event that gives the kind and the size."""
        own = [event for event in self.events if event.kind == self.kind] or self.events
        return max(own, key=lambda event: (not event.ended, event.statistic))

    @property
    def theta(self) -> tuple[float, ...]:
        """The size. A step or ramp in parts has their sum, or once ended its largest."""
        return tuple(np.sum([event.theta for event in self._parts], axis=0).tolist())

    @property
    def theta_std(self) -> tuple[float, ...]:
        """The standard errors of `theta`."""
        return tuple(np.hypot.reduce([event.theta_std for event in self._parts]).tolist())

    @property
    def _parts(self) -> list[Event]:
        steps = sorted(
            (e for e in self.events if e.kind == self.kind in ("step", "ramp")),
            key=lambda e: e.onset,
        )
        if not steps or self.end is None:
            return steps or [self.lead]
        levels = np.abs(np.cumsum([event.theta for event in steps], axis=0)).max(axis=1)
        return steps[: int(levels.argmax()) + 1]

    def __str__(self) -> str:
        return harmless(describe(self))


def _no_rows() -> np.ndarray:
    return np.zeros((0, 0))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Diagnosis:
    """What some rows revealed.

    `withdrawn` holds the ids of alarms that gave no event, because no fault was still over its
    threshold `settle` rows on. `statistic` has one column per fault, in the monitor's order,
    and `whitened` is the whitened innovation after any clipping, NaN where y is. Both are as they
    stood when the row arrived: compensated for the events told by then. During an unexplained
    episode, a statistic that relies on the model counts for a tenth. `rejected` marks the outputs,
    and then the inputs, that were left out as too large for the arithmetic.

    `estimate` is what the model says that each sensor should read, with what these rows revealed
    taken out, and `estimate_std` how far from it a sound sensor may be. A watcher does not revise
    the pieces that it has returned.

    `deviation` is how far each output was from what the model and the other outputs imply, as the
    row arrived. 1 is the limit of a healthy log, and NaN is no reading. A sensor's known fault
    still counts in it; one inside the plant does not, once it is compensated for.

    `episodes` says what happened, once each. From a watcher it holds those that these rows began,
    changed or ended, and one replaces any earlier one of its id. `active` holds all that are still
    open. `verdict` is for all rows so far: "fault" if there has been an episode, or else
    "inconclusive" if there are `reasons` to doubt that a fault would have shown, or else "healthy".
    """

    events: tuple[Event, ...]
    alarms: tuple[Alarm, ...]
    withdrawn: tuple[str, ...]
    statistic: Float[np.ndarray, "T faults"]
    whitened: Float[np.ndarray, "T p"]
    rejected: Bool[np.ndarray, "T channels"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0), bool)
    )
    estimate: Float[np.ndarray, "T p"] = dataclasses.field(default_factory=_no_rows)
    estimate_std: Float[np.ndarray, "T p"] = dataclasses.field(default_factory=_no_rows)
    episodes: tuple[Episode, ...] = ()
    verdict: str = "inconclusive"
    reasons: tuple[str, ...] = ()
    deviation: Float[np.ndarray, "T p"] = dataclasses.field(default_factory=_no_rows)
    active: tuple[Episode, ...] = ()

    def __str__(self) -> str:
        lines = [f"Verdict: {self.verdict}", *map(str, self.episodes), *self.reasons]
        return "\n".join(map(harmless, lines))


When = Callable[[int], str]

_NOUNS = {
    "step": "a step",
    "impulse": "an impulse",
    "ramp": "a drift",
    "gain": "a change of gain",
    "noise": "extra noise",
    "oscillation": "an oscillation",
    "frozen": "a frozen reading",
    "silent": "a loss of values",
}
_STATES = {"frozen": "is frozen at one value", "silent": "is silent, with no values,"}
SIZELESS = (*STUCK, "unexplained")
_LISTED = 4
_EXACT_ROWS = 2
"""An onset that may be further off than this is only "about" right."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def listed(names: Sequence[str], word: str = "and") -> str:
    shown = list(names) if len(names) <= 2 * _LISTED else [*names[:_LISTED], "others"]
    return f" {word} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def moment(label: str | float | None) -> str:
    """A time for people: ISO 8601 with a space, and UTC by name."""
    if isinstance(label, float):
        return f"{label:.15g}"
    return str(label).replace("T", " ").replace("+00:00", " UTC")


def by_row(row: int, label: str | float | None = None) -> str:
    """A row, after its time if it has one."""
    if label in (None, row):
        return f"row {row:,}"
    return f"{'' if isinstance(label, str) else 'time '}{moment(label)} (row {row:,})"


def describe(episode: Episode, when: When = by_row, sensor: bool = False) -> str:
    """One sentence for an `Episode`. `sensor` says that its fault is in one sensor's reading."""
    span, lead = _span(episode, when), episode.lead
    if episode.fault is None:
        where = f", most of all in {listed(episode.channels)}" if episode.channels else ""
        return f"The plant departs from its model {span}{where}, and no listed fault explains it."
    noun = "a spike" if sensor and episode.kind == "impulse" else _noun(episode.kind)
    if episode.kind in _STATES:
        claim = _STATES[episode.kind]
    elif episode.kind == "impulse" and len(episode.events) > 1:
        claim = f"has repeated {noun.split()[1]}s, the clearest{_size(episode)},"
    elif episode.kind == "step" and len(episode.events) > 1 + (episode.end is not None):
        claim = f"has {noun}, {'at its largest' if episode.end else 'by now'}{_size(episode)},"
    else:
        claim = f"has {noun}{_size(episode)}"
    # A fault that is named after its shape would give "step has a step".
    unnamed = episode.fault == episode.kind
    if not lead.ambiguous:
        return f"{'The log' if unnamed else episode.fault} {claim} {span}."
    subject = "the log" if unnamed else episode.fault
    kind = lead.runner_up_kind or lead.kind
    rival = "the log" if lead.runner_up == kind else lead.runner_up
    rival = (
        f"{'it' if lead.runner_up == lead.fault or rival == subject else rival} has {_noun(kind)}"
    )
    if lead.runner_up_kind == "unexplained":
        rival = "the plant itself has changed"
    return f"Either {subject} {claim} {span}, or {rival}: the data cannot tell which."


def _span(episode: Episode, when: When) -> str:
    first, last = min(episode.events, key=lambda event: event.onset).onset_range
    start = "about " * (last - first > _EXACT_ROWS) + when(episode.onset)
    earlier = first == 0 and episode.onset > _EXACT_ROWS
    start += " or earlier" * earlier
    if episode.end is None:
        return f"from {start}{'' if earlier else ' on'}"
    if episode.end == episode.onset + 1:
        return f"at {start}"
    return f"from {start} until {when(episode.end)}"


def _noun(kind: str) -> str:
    return _NOUNS.get(kind, f"a fault of the shape {kind}")


def size_text(event: Event) -> str:
    """An event's size with its error, for a table."""
    if event.kind in SIZELESS:
        return "-"
    parts = map(with_error, event.theta, event.theta_std)
    if event.kind in ("gain", "noise", "oscillation"):
        return ", period ".join(part.removeprefix("+") for part in parts)
    return ", ".join(parts) + " per row" * (event.kind == "ramp")


def _size(episode: Episode) -> str:
    parts = list(map(with_error, episode.theta, episode.theta_std))
    if set(parts) == {"not identifiable"}:
        return " of unknown size"
    plain = parts[0].removeprefix("+")
    if episode.kind == "oscillation":
        return f" of amplitude {plain} and period {episode.theta[1]:.3g} rows"
    if episode.kind == "gain":
        return f" by a factor of {plain}"
    if episode.kind == "noise":
        return f" of standard deviation {plain}"
    amount = "; ".join(parts[:_LISTED]) + "; ..." * (len(parts) > _LISTED)
    rate = " per row" if episode.kind == "ramp" else ""
    return f" of {amount if len(parts) == 1 else f'({amount})'}{rate}"
