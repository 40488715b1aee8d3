"""What shows in a sensor's readings alone: it is frozen, silent, rounded, or wildly off."""

import jax
import numpy as np

from .._core.precision import least_noise, least_own_noise
from .._plant.channel import KINDS, STUCK
from .channel_tests import is_expected
from .constants import FAR, LONGEST_IMPULSE, NEAR, SLIGHT
from .evidence import Hypothesis, Segment
from .history import History, Treatment
from .rules import Rules


def runs(history: History, rules: Rules, fault: int, first: int, stop: int) -> dict[str, tuple]:
    """For each row, the length so far of its run of equal or missing values, and its first row."""
    mark = history.mark_before(first)
    rows, before = history.between(mark, stop), history.marks[mark].test.channels
    last, repeats, missing = (x[fault] for x in jax.device_get((before.last, *before[-2:])))
    values = np.where(rows.running, rows.y[:, rules.columns[fault]], np.nan)
    present, index = np.isfinite(values), np.arange(len(values))
    latest = np.maximum.accumulate(np.where(present, index, -1))
    changed = present & (values != np.append(last, np.where(latest < 0, last, values[latest]))[:-1])
    expected = is_expected(np.isfinite(rows.y), rows.held) & rows.running

    def run(breaks: np.ndarray, counts: np.ndarray, carried: float, offset: int) -> tuple:
        start, total = np.maximum.accumulate(np.where(breaks, index, -1)), np.cumsum(counts)
        length = np.where(start < 0, total + carried, total - total[start])
        start = mark + offset + np.where(start < 0, -1 - int(carried), start)
        return length[first - mark :], start[first - mark :]

    frozen = run(changed, present & ~changed, repeats, 0)
    return {"frozen": frozen, "silent": run(present, ~present & expected, missing, 1)}


def recovery(kind: str, lengths: np.ndarray, starts: np.ndarray, limit: float) -> int | None:
    """The first of these rows with a new value after which the sensor does not stick again."""
    ended = (lengths[:-1] <= limit) & (np.diff(starts) > 0) & (starts[:-1] > starts[0])
    # A silence begins in the row after a value.
    return int(starts[ended.argmax()]) - (kind == "silent") if ended.any() else None


def stuck(history: History, rules: Rules, first: int, stop: int) -> list[Hypothesis]:
    """The runs that are too long, and are not yet known. Their rows count from `first`."""
    found, limits = [], {kind: rules.limits(kind, stop) for kind in STUCK}
    for fault in np.flatnonzero(np.isfinite(np.minimum(*limits.values()))).tolist():
        own = runs(history, rules, fault, first, stop)
        silences = own["silent"][1][own["silent"][0] > limits["silent"][fault]]
        for kind, (lengths, starts) in own.items():
            over, limit = lengths > limits[kind][fault], limits[kind][fault]
            for known in history.treatments:
                if known.fault == fault and known.kind.replace("rounded", "frozen") == kind:
                    over[max(known.first - first, 0) : max((known.end or stop) - first, 0)] = False
            # A sensor that has fallen silent is no longer frozen.
            over &= (kind == "silent") | ~np.isin(own["silent"][1], silences)
            while over.any():
                start = int(starts[at := over.argmax()])
                ends = [recovery(kind, lengths[at:], starts[at:], limit) or stop]
                ends += silences[silences > start].tolist() * (kind == "frozen")
                h = lengths[starts == start].max() * rules.weights[fault, KINDS.index(kind)]
                end = min(ends) - first if min(ends) < stop else None
                found.append(Hypothesis(kind, start - first, end, float(h), fault=fault))
                over[: max(min(ends) - first, at + 1)] = False
    return found


def wild(history: History, segment: Segment) -> list[Hypothesis]:
    """The first readings that leap out of all proportion to the noise and come straight back.

    A logger's glitch hits many columns at once, and would leave no digits for anything else.
    """
    if "unknown" in history.pipeline.matrices:
        # An unknown input may move the readings by any amount.
        return []
    rules, (predicted, std) = segment.rules, segment.recorded.predicted.swapaxes(0, 1)
    y, limits = segment.logged[:, : rules.outputs], rules.limits("impulse", segment.first)
    leaps = np.abs(y - predicted) > FAR * std * np.sqrt(rules.by_output(limits, np.inf))
    for row in np.flatnonzero((leaps & segment.recorded.tested).any(axis=1))[:1].tolist():
        found, errors = [], y[row : row + LONGEST_IMPULSE + 1] - predicted[row]
        for output in np.flatnonzero(leaps[row]).tolist():
            back = ~(np.abs(errors[:, output]) > abs(errors[0, output]) / FAR)
            if back.any():
                size, spread = float(errors[0, output]), float(std[row, output])
                span = ("impulse", row, row + int(back.argmax()), (size / spread) ** 2)
                found.append(
                    Hypothesis(*span, (size,), (spread,), fault=rules.columns.index(output))
                )
        return found
    return []


def allow_for_rounding(
    history: History, rules: Rules, before: np.ndarray, steps: np.ndarray
) -> None:
    """Readings with fewer digits than the thresholds were set for are that much noisier.

    `steps` are those of the rows that come next, and `before` those of the row before them.
    """
    if not (changes := np.argwhere(steps != np.vstack([before, steps[:-1]])).tolist()):
        return
    noise, own = least_noise(history.pipeline.plant), least_own_noise(history.pipeline.plant)
    for (at, output), step in ((change, steps[*change]) for change in changes):
        row = history.end + at
        for fault in np.flatnonzero(np.equal(rules.columns, output)).tolist():
            for old in list(history.treatments):
                if old.fault == fault and old.kind in ("rounded", "dithered") and old.covers(row):
                    history.close(old, row)
            if np.inf > step > max(NEAR * rules.resolutions[fault], (SLIGHT * own[output]) ** 0.5):
                # With little noise a reading rests, and then flips by a whole step that lasts.
                kind, share = (
                    ("rounded", NEAR)
                    if (NEAR * step) ** 2 > noise[output]
                    else ("dithered", 1 / 12)
                )
                added = history.on_reading(fault, share * step**2)
                history.treatments.append(Treatment(kind, fault, row, None, added))
