"""Episodes and verdicts in plain words, for the terminal, the JSON, `watch` and the report alike."""

from collections.abc import Callable, Sequence
from typing import Any

from .._intervals import with_error

When = Callable[[int], str]

_NOUNS = {
    "step": "a step",
    "impulse": "a spike",
    "ramp": "a drift",
    "gain": "a change of gain",
    "noise": "extra noise",
    "oscillation": "an oscillation",
}
_LISTED = 4


def by_row(row: int) -> str:
    return f"row {row:,}"


def listed(names: Sequence[str]) -> str:
    shown = list(names) if len(names) <= 2 * _LISTED else [*names[:_LISTED], "others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def describe(episode: Any, when: When = by_row) -> str:
    """One sentence for an `Episode`, and a second if another explanation fits as well."""
    span = f"from {when(episode.onset)}"
    if episode.end == episode.onset + 1:
        span = f"at {when(episode.onset)}"
    elif episode.end is not None:
        span += f" until {when(episode.end)}"
    if episode.fault is None:
        names = listed(episode.channels)
        return f"The model does not fit {span}, and no listed fault explains it. It shows most in {names}."
    lead = episode.lead
    if episode.kind in ("frozen", "silent"):
        return f"{episode.fault} is {episode.kind} {span}."
    text = f"{episode.fault} has {_noun(episode.kind)}{_size(episode)} {span}."
    if lead.ambiguous:
        place = "" if lead.runner_up == lead.fault else f" in {lead.runner_up}"
        text += f" The data cannot tell that from {_noun(lead.runner_up_kind or lead.kind)}{place}."
    return text


def _noun(kind: str) -> str:
    return _NOUNS.get(kind, f"a fault of the shape {kind}")


def _size(episode: Any) -> str:
    parts = list(map(with_error, episode.theta, episode.theta_std))
    if set(parts) == {"not identifiable"}:
        return " of unknown size"
    plain = [part.removeprefix("+") for part in parts]
    if episode.kind == "oscillation":
        return f" of amplitude {plain[0]}, with a period of {episode.theta[1]:.3g} rows,"
    if episode.kind in ("gain", "noise"):
        return (
            f" {'by a factor of' if episode.kind == 'gain' else 'of standard deviation'} {plain[0]}"
        )
    amount = "; ".join(parts[:_LISTED]) + "; ..." * (len(parts) > _LISTED)
    return f" of {amount if len(parts) == 1 else f'({amount})'}" + " per row" * (
        episode.kind == "ramp"
    )


def headline(verdict: str, episodes: int, rows: int) -> str:
    count = f"{rows:,} row{'s' * (rows != 1)}"
    if verdict == "fault":
        return f"{episodes:,} fault{'s' * (episodes != 1)} found in {count}."
    if verdict == "healthy":
        return f"No fault found in {count}."
    return f"Inconclusive: there is no event in {count}, but that does not show that all is well."
