"""What is wrong with a fit, as sentences: each said once for all its columns, the gravest first."""

import enum
from collections.abc import Iterable
from typing import NamedTuple

_MOST_NAMED = 6


class Rank(enum.IntEnum):
    WRONG = 0
    """The monitor will say what is not so, unless the user acts."""
    BLIND = 1
    """It will miss faults."""
    ROUGH = 2
    """Its thresholds or sizes are less sure."""
    NOTE = 3


class Problem(NamedTuple):
    """`text` stands by itself. With several of one `summary`, that lists their `item`s at `{}`."""

    rank: Rank
    text: str
    summary: str | None = None
    item: str = ""


def listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def sentences(problems: Iterable[Problem]) -> tuple[str, ...]:
    groups: dict[str, list[Problem]] = {}
    for problem in sorted(problems, key=lambda x: x.rank):
        groups.setdefault(problem.summary or problem.text, []).append(problem)
    return tuple(
        own[0].text if len(own) == 1 else summary.replace("{}", listed([x.item for x in own]))
        for summary, own in groups.items()
    )
