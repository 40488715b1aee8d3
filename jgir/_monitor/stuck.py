"""Find a sensor that is frozen or silent, which shows without the model."""

from typing import Any

import numpy as np

from .._channel import KINDS
from .channel_tests import is_expected
from .hypotheses import Hypothesis
from .stretch import Finding, Stretch


def stuck(stretch: Stretch, faults: list[int], before: Any, alarm: int) -> Finding | None:
    """The first sensor that is frozen or silent. `before` holds the tests' counts before row 0.

    Such a sensor may upset other tests first, so half the usual count will do while it lasts.
    """
    rules, found = stretch.rules, []
    thresholds, expected = (
        rules.thresholds_at(stretch.first + alarm),
        is_expected(np.isfinite(stretch.rows.y), stretch.rows.held) & stretch.rows.running,
    )
    for fault in faults:
        values, earlier = stretch.logged[:, rules.columns[fault]], (x[fault] for x in before)
        for kind, (counts, starts) in _runs(values, expected, *earlier).items():
            h = rules.weights[fault, KINDS.index(kind)] * counts
            over = (h > thresholds[fault]) | ((starts == starts[-1]) & (h > thresholds[fault] / 2))
            # A run that is left out has had its event.
            over &= ~stretch.rows.left_out[:, rules.columns[fault]]
            if over.any():
                onset = int(starts[over.argmax()])
                later = np.flatnonzero(starts > onset)
                end = int(later[0]) if len(later) else None
                peak, nothing = float(h[:end].max()), np.zeros(len(h))
                found.append(
                    Finding(fault, Hypothesis(kind, onset, end, peak, 0, (), (), nothing, nothing))
                )
    return min(found, key=lambda finding: finding.hypothesis.onset, default=None)


def _runs(
    values: np.ndarray, expected: np.ndarray, last: float, repeats: float, missing: float
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each row, the length so far of its run of equal or missing values, and its first row."""
    present, rows = np.isfinite(values), np.arange(len(values))
    latest = np.maximum.accumulate(np.where(present, rows, -1))
    held = np.append(last, np.where(latest < 0, last, values[latest]))
    changed = present & (values != held[:-1])

    def run(breaks: np.ndarray, counts: np.ndarray, carried: float, offset: int) -> Any:
        start, total = np.maximum.accumulate(np.where(breaks, rows, -1)), np.cumsum(counts)
        length = np.where(start < 0, total + carried, total - total[start])
        return length, np.where(start < 0, offset - 1 - int(carried), start + offset)

    return {
        "frozen": run(changed, present & ~changed, repeats, 0),
        "silent": run(present, ~present & expected, missing, 1),
    }
