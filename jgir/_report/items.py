"""An account as an operator reads it: what is wrong now, then what has ended, the worst first."""

import collections
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._monitor.events import counted
from .._plant.faults import STUCK, ChannelFault
from .account import Account, ReportedEpisode, size_of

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
    groups, found = collections.defaultdict(list), collections.defaultdict(list)
    for each in account.episodes:
        groups[each.kind, *each.channels[:2]].append(each)

    def rank(*group: ReportedEpisode) -> tuple[bool, float]:
        going_on = [each for each in group if each.span.stop >= account.rows]
        return not going_on, -sum(
            event.statistic / event.threshold * len(each.span)
            for each in going_on or group
            for event in each.events
            if not event.ended
        )

    for number, group in enumerate(sorted(groups.values(), key=lambda x: rank(*x)), 1):
        lead = min(group, key=rank)
        heading = "Ended" if lead.span.stop < account.rows else "Wrong now, at the end of the log"
        sentences = list(filter(None, _sentences(account, lead, group)))
        found[heading].append(Item(number, lead, group, sentences))
    return dict(found)


def usual(account: Account, column: int) -> str:
    """A column's usual range with its unit, or nothing if the log does not show it."""
    if (ends := account.usual_range(column)) is None:
        return ""
    low, high, share = ends
    # Enough digits to tell the ends apart.
    digits = 3 + int(math.log10(max(-low, high, high - low) / (high - low))) if high > low else 6
    text = " to ".join(_rounded(x, digits) for x in sorted({low, high}))
    text = f"{text} {account.telling(account.names[column]).unit}".strip()
    return text + f" (from only {100 * share:.2g}% of the rows)" * (share < _FEW_ROWS)


def _sentences(
    account: Account, lead: ReportedEpisode, group: list[ReportedEpisode]
) -> Iterator[str]:
    yield lead.sentence
    if len(group) > 1:
        first, last = (each.when(each.onset) for each in (group[0], group[-1]))
        yield f"It came {len(group):,} times, first at {first}, last at {last}."
    yield from (account.estimate(lead), _size(account, lead))
    text = f"The evidence of a change is {_rounded(lead.strength, 2)} times the threshold"
    if lead.kind in STUCK:
        # The evidence is that of its first rows, and every row since has added to it.
        yield f"{text}, and it has lasted {counted(len(lead.span), 'row')}."
    else:
        yield f"{text}, which is weak." if lead.strength < _WEAK else f"{text}."
    for name in lead.channels:
        if description := account.telling(name).description:
            yield f"{name}: {description.rstrip('.')}."


def _size(account: Account, of: ReportedEpisode) -> str:
    if not of.fault or len(of.columns) != 1 or not (ends := account.usual_range(*of.columns)):
        return ""
    name, text = account.names[of.columns[0]], usual(account, *of.columns)
    fault, size = account.monitor.faults[of.fault], size_of(of, len(of.span))
    if not isinstance(fault, ChannelFault):
        # How far a fault of size 1 moves its one column, unless that is not one number.
        plain = of.sensor is not None and not account.stand_in
        entries = np.asarray(fault.sensor if plain else ())
        size *= float(np.abs(entries).max()) if entries.shape[1:] == (1,) else math.nan
    if math.isnan(size) or ends[0] == ends[1]:
        return f"Usually {name} is {text}."
    share = float(f"{size / (ends[1] - ends[0]):.2g}")
    amount = f"{100 * share:.3g}% of" if share < 2 else f"{share:,.12g} times"
    subject = "In all, the drift" if of.kind == "ramp" else "Its size"
    return f"{subject} is {amount} the usual range of {name}, {text}."


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}') + 0.0:,.12g}"
