"""An account as an operator reads it: what is wrong now, then what has ended, the worst first."""

import collections
import math
from typing import NamedTuple

from .._monitor.events import counted
from .._plant.faults import STUCK
from .account import Account, ReportedEpisode

_WEAK, _FEW_ROWS = 2, 0.25


class Item(NamedTuple):
    """One thing that happened, perhaps often. `lead` is its open episode, or else its worst."""

    number: int
    lead: ReportedEpisode
    episodes: list[ReportedEpisode]
    sentences: list[str]


def items(account: Account) -> dict[str, list[Item]]:
    """The items under their headings.

    Episodes repeat one thing if they have one kind and one fault, or the same two leading columns.
    Severity is the evidence times the rows that it lasted, which goes as the fault's energy.
    """
    groups: dict[tuple[str, ...], list[ReportedEpisode]] = collections.defaultdict(list)
    for each in account.episodes:
        groups[each.episode.kind, *each.episode.channels[:2]].append(each)

    def lasts(each: ReportedEpisode) -> bool:
        return (each.episode.end or account.rows) >= account.rows

    def rank(*group: ReportedEpisode) -> tuple[bool, float]:
        going_on = list(filter(lasts, group))
        return not going_on, -sum(
            event.statistic / event.threshold * each.length(account.rows)
            for each in going_on or group
            for event in each.episode.events
            if not event.ended
        )

    found = collections.defaultdict(list)
    for number, group in enumerate(sorted(groups.values(), key=lambda x: rank(*x)), 1):
        lead = min(group, key=rank)
        heading = "Wrong now, at the end of the log" if lasts(lead) else "Ended"
        sentences = [*account.sentences(lead), _size(account, lead), _evidence(account, lead)]
        if len(group) > 1:
            first, last = (x.when(x.episode.onset) for x in (group[0], group[-1]))
            sentences.insert(1, f"It came {len(group):,} times, first at {first}, last at {last}.")
        sentences += (
            f"{name}: {text.rstrip('.')}."
            for name in lead.episode.channels
            if (text := account.telling(name).description)
        )
        found[heading].append(Item(number, lead, group, list(filter(None, sentences))))
    return dict(found)


def usual(account: Account, column: int) -> str:
    """A column's usual range with its unit, or nothing if the log does not show it."""
    if (ends := account.usual_range(column)) is None:
        return ""
    low, high, share = ends
    # Enough digits to tell the ends apart.
    digits = 3 + int(math.log10(max(-low, high, high - low) / (high - low))) if high > low else 6
    text = " to ".join(f"{float(f'{x:.{digits}g}') + 0.0:,.12g}" for x in sorted({low, high}))
    text = f"{text} {account.telling(account.names[column]).unit}".strip()
    return text + f" (from only {100 * share:.2g}% of the rows)" * (share < _FEW_ROWS)


def _size(account: Account, of: ReportedEpisode) -> str | None:
    if of.episode.fault is None or len(of.columns) != 1:
        return None
    column, size = of.columns[0], of.size(account.rows)
    if (ends := account.usual_range(column)) is None:
        return None
    name, text = account.names[column], usual(account, column)
    size *= account.scale(of.episode.fault)
    if math.isnan(size) or ends[0] == ends[1]:
        return f"Usually {name} is {text}."
    share = float(f"{size / (ends[1] - ends[0]):.2g}")
    amount = f"{100 * share:.3g}% of" if share < 2 else f"{share:,.12g} times"
    subject = "In all, the drift" if of.episode.kind == "ramp" else "Its size"
    return f"{subject} is {amount} the usual range of {name}, {text}."


def _evidence(account: Account, of: ReportedEpisode) -> str:
    text = f"The evidence of a change is {float(f'{of.strength:.2g}'):,.12g} times the threshold"
    if of.episode.kind in STUCK:
        # The evidence is that of its first rows, and every row since has added to it.
        return f"{text}, and it has lasted {counted(of.length(account.rows), 'row')}."
    return f"{text}, which is weak." if of.strength < _WEAK else f"{text}."
