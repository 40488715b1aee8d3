"""Take a channel that was left out back, once it is healthy again."""

from typing import NamedTuple

import numpy as np

from .._channel import STUCK
from .diagnose import Judge
from .history import History
from .hypotheses import after, misfit_by_row
from .rules import Rules
from .stretch import HEALTHY_ROWS, Finding, Stretch


class Absence(NamedTuple):
    """Faults whose channels are left out from row `first` on, for the event with this id."""

    event: str
    kind: str
    first: int
    faults: list[int]
    severity: float
    """Its h per row."""
    spread: list[float]
    """That of the healthy innovations before it."""
    end: int = 0
    """The latest recovery so far of other channels in the same episode."""


def check_recovery(
    history: History, rules: Rules, absence: Absence, first: int, stop: int
) -> int | None:
    """Take the channels back from the first healthy row, if there is one, and give that row."""
    first, columns = max(first, absence.first), [rules.columns[i] for i in absence.faults]
    if absence.kind in STUCK:
        values = history.between(first, stop).y[:, columns[0]]
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[values[rows] != values[rows[:1]]] if absence.kind == "frozen" else rows
        end = int(rows[0]) if len(rows) else None
    else:
        recorded = history.record(history.state_at(first), stop, clip=False, including=columns)
        stretch = Stretch(history, rules, recorded, first, columns, absence.spread)
        end = _healthy_from(stretch, absence.faults, absence.kind, absence.severity)
    if end is None:
        return None
    end = max(first + end, absence.first + 1)
    history.leave_out(columns, end, None, False)
    return end


def _healthy_from(stretch: Stretch, faults: list[int], kind: str, severity: float) -> int | None:
    """The row from which the channels are healthy again. The stretch must not leave them out.

    `severity` is the fault's h per row. What is a hundredth of that counts as over.
    """
    judge, rows = Judge(stretch, stretch.first), len(stretch.white)
    evidence = [stretch.evidence(fault, stretch.white) for fault in faults]
    misfit = sum(map(misfit_by_row, evidence)) / judge.inflation
    # Each row that is left out must earn its place, as a further row of an impulse does.
    price = max(2.5 * len(faults), severity / judge.inflation / 100)
    end = int(np.argmax(np.append(0, np.cumsum(np.minimum(misfit, 4 * price) - price))))
    if rows - end < HEALTHY_ROWS:
        return None
    # Anything else will raise an alarm of its own, if it is over its threshold.
    kinds = (kind, "step", "ramp", "noise")
    for fault, one in zip(faults, evidence, strict=True):
        tail = after(one, end)
        if np.isfinite(tail.values).sum() < 3:
            return None
        left = (x for x in stretch.hypotheses(fault, tail) if x.h > severity * (rows - end) / 100)
        if any(judge.strength(Finding(fault, x)) > 0.7 for x in left if x.kind in kinds):
            return None
    return end
