"""Episodes in plain words, for the terminal, the JSON, `watch` and the report."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .._core.intervals import with_error

if TYPE_CHECKING:
    from .events import Episode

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


def describe(episode: "Episode", when: When = by_row, sensor: bool = False) -> str:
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


def _span(episode: "Episode", when: When) -> str:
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


def _size(episode: "Episode") -> str:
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
