"""Say which channel failed and how, and later whether it has recovered.

A step is compensated for. For any other kind the channel is left out while the fault lasts, so that
its neighbours are not blamed: a sensor counts as missing, and an input as unknown.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._channel import KINDS
from .._linalg import rank_tolerance
from .channel_tests import is_expected
from .history import History
from .hypotheses import FITS, Evidence, Hypothesis, after, misfit_by_row, since
from .isolation import CLEAR_LEAD, step_traces
from .loops import Recorded
from .rules import Rules

_MOST_CANDIDATES = 8
_MISFIT_PRICE = 12.0
"""What an output's own variance, free from a common onset on, must add to h."""
_LEAST_VARIANCE = 3.0
"""Noise that grows by less than this factor is no fault."""
TOGETHER = 10
"""Faults on two channels that begin within this many rows have one cause."""
_HEALTHY_ROWS = 40
"""A channel is taken back once it has been healthy for this many rows."""


class Finding(NamedTuple):
    """A hypothesis on one fault. If its kind is "unexplained", `channels` are the outputs to blame."""

    fault: int
    hypothesis: Hypothesis
    rival: "Finding | None" = None
    ambiguous: bool = False
    channels: tuple[int, ...] = ()


def _usual_spread(recorded: Recorded) -> Float[np.ndarray, " p"]:
    """How far the noise has grown by itself, going by the first rows."""
    white, seen = recorded.white[:_HEALTHY_ROWS], recorded.seen[:_HEALTHY_ROWS]
    variance = np.minimum(white**2, 9).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    # Few rows may be that much larger by chance.
    return np.sqrt(
        np.clip(variance / (1 + np.sqrt(2 / np.maximum(seen.sum(axis=0), 1))), 1, _LEAST_VARIANCE)
    )


class Stretch:
    """The rows from `first` up to `stop`, with no clipping, as evidence on each channel."""

    def __init__(
        self,
        history: History,
        rules: Rules,
        recorded: Recorded,
        first: int,
        including: Sequence[int] = (),
        spread: Sequence[float] | None = None,
    ) -> None:
        self.rules, self.first, self.recorded = rules, first, recorded
        self.rows = history.between(first, first + len(recorded.white), including)
        self.spread = _usual_spread(recorded) if spread is None else np.array(spread)
        self.white = np.asarray(recorded.white, float) / self.spread
        self._entry, self._traces = np.asarray(history.pipeline.test.entry), {}
        logged = self.rows.y if self.rows.u is None else np.hstack([self.rows.y, self.rows.u])
        self.logged = np.where(self.rows.running[:, None], logged, np.nan).astype(float)

    def traces(self, fault: int) -> Float[np.ndarray, "values T"]:
        """What a unit that the channel adds at each row leaves in the innovations."""
        if fault not in self._traces:
            steps = step_traces(
                self.recorded.F,
                self.recorded.H / self.spread[:, None].astype(self.recorded.H.dtype),
                self._entry[fault, :, 0],
            )
            self._traces[fault] = -np.diff(steps, axis=1, append=0)
        return self._traces[fault]

    def evidence(self, fault: int, white: np.ndarray) -> Evidence:
        column, (rows, p) = self.rules.columns[fault], white.shape
        M = self.traces(fault)[: rows * p, :rows]
        used = (
            self.recorded.seen[:rows, column] if column < p else ~self.rows.left_out[:rows, column]
        )
        values = np.where(used, self.logged[:rows, column], np.nan)
        if column < p:
            M = M * used
        return Evidence(
            M.T @ white.ravel(), M.T @ M, values, column < p, rank_tolerance(self.recorded.F)
        )

    def hypotheses(self, fault: int, evidence: Evidence) -> list[Hypothesis]:
        kinds = (
            kind for kind, weight in zip(KINDS, self.rules.weights[fault], strict=True) if weight
        )
        found = [one for kind in kinds if kind in FITS for one in FITS[kind](evidence)]
        least = _LEAST_VARIANCE - 1 - np.log(_LEAST_VARIANCE)
        rows = np.cumsum(np.isfinite(evidence.values)[::-1])[::-1]
        return [one for one in found if one.kind != "noise" or one.h > least * rows[one.onset]]

    def without(self, finding: Finding, white: np.ndarray) -> np.ndarray:
        M = self.traces(finding.fault)[: white.size, : len(white)]
        return white - (M @ finding.hypothesis.signal).reshape(white.shape)


class Judge:
    """Weighs the hypotheses on a stretch against the thresholds at an alarm."""

    def __init__(self, stretch: Stretch, alarm: int) -> None:
        self.stretch, self.rules = stretch, stretch.rules
        self.thresholds, self.inflation = (
            self.rules.thresholds_at(alarm),
            self.rules.inflation(alarm),
        )

    def score(self, finding: Finding) -> float:
        return finding.hypothesis.h / self.inflation - finding.hypothesis.price

    def threshold(self, finding: Finding) -> float:
        """The fault's threshold, for the h of this kind."""
        kind = {"unexplained": "noise"}.get(finding.hypothesis.kind, finding.hypothesis.kind)
        weight = self.rules.weights[finding.fault, KINDS.index(kind)] if kind in FITS else 1.0
        return float(self.thresholds[finding.fault] / (weight or 1.0))

    def strength(self, finding: Finding) -> float:
        h = finding.hypothesis.h - self.inflation * finding.hypothesis.price / 2
        return h / self.threshold(finding)

    def ranked(self, faults: list[int], white: np.ndarray) -> list[Finding]:
        stretch = self.stretch
        found = (
            Finding(fault, hypothesis)
            for fault in faults
            for hypothesis in stretch.hypotheses(fault, stretch.evidence(fault, white))
        )
        return sorted(found, key=self.score, reverse=True)

    def explain(self, faults: list[int], alarm: int) -> tuple[Finding | None, int]:
        """What raised the alarm, if anything is still over its threshold, and how many rows say so."""
        white = self.stretch.white
        while True:
            ranked = self.ranked(faults, white)
            if not ranked or not (later := self._later_onset(ranked[0], faults, white, alarm)):
                break
            # A later and larger fault will raise its own alarm.
            white = white[:later]
        if not ranked:
            return None, len(white)
        best, misfit = ranked[0], self._misfit(white)
        if len(white) == len(self.stretch.white) and (frozen := self._frozen(best, alarm)):
            return frozen, len(white)
        second = self._second_cause(best, faults, white)
        if second or self.score(misfit) > self.score(best) + CLEAR_LEAD:
            channels = {
                *misfit.channels,
                *(self.rules.columns[x.fault] for x in (best, second or best)),
            }
            onset = misfit if not second or 0 < misfit.hypothesis.onset <= alarm else best
            hypothesis = onset.hypothesis._replace(
                kind="unexplained", end=None, theta=(), theta_std=()
            )
            finding = Finding(best.fault, hypothesis, best, False, tuple(sorted(channels)))
            return finding if max(map(self.strength, (best, misfit))) > 1 else None, len(white)
        if max(self.strength(x) for x in ranked if x.fault == best.fault) <= 1:
            return None, len(white)
        named = (best.fault, best.hypothesis.kind)
        rival = next((x for x in ranked if (x.fault, x.hypothesis.kind) != named), None)
        if best.hypothesis.kind == "gain" and misfit.hypothesis.h > 0:
            # With no input to show it, a larger gain looks like a plant that moves more.
            rival = max(filter(None, (rival, misfit)), key=self.score)
        close = rival is not None and self.score(best) - self.score(rival) < CLEAR_LEAD
        return best._replace(rival=rival, ambiguous=close), len(white)

    def _later_onset(self, best: Finding, faults: list[int], white: np.ndarray, alarm: int) -> int:
        """The row after the alarm at which `best` really begins, or 0 if it is the alarm's cause."""
        found, soon = best.hypothesis, alarm + TOGETHER + 1
        if found.onset >= soon or len(white) <= soon:
            return found.onset * (found.onset >= soon)
        # A loose kind, such as noise, can be stretched back to take in another channel's spike.
        early, later = self.ranked(faults, white[:soon])[0], found.by_onset[soon:]
        spike = early.hypothesis.kind == "impulse" and early.fault != best.fault
        gained = (found.h - later.max()) / self.inflation
        return (
            soon + int(later.argmax()) if spike and self.score(early) > gained + CLEAR_LEAD else 0
        )

    def _frozen(self, best: Finding, alarm: int) -> Finding | None:
        """A sensor that has repeated since the alarm and explains it, if not for unusually long."""
        stretch, kind = self.stretch, best.hypothesis.kind
        for fault in np.flatnonzero(self.rules.weights[:, KINDS.index("frozen")]).tolist():
            values = stretch.logged[:, self.rules.columns[fault]]
            rows = np.flatnonzero(np.isfinite(values))
            run = rows[np.cumprod(values[rows[::-1]] == values[rows[-1:]])[::-1] > 0]
            # A coarse sensor may jump and then rest.
            jumped = fault == best.fault and kind in ("step", "impulse")
            if jumped or len(run) < _HEALTHY_ROWS or not 0 < run[0] <= alarm:
                continue
            evidence = stretch.evidence(fault, stretch.white)
            h = misfit_by_row(since(evidence, run[0])).sum()
            if h > best.hypothesis.h * 0.9 and self.strength(best) > 1:
                nothing = np.zeros(len(values))
                return Finding(
                    fault, Hypothesis("frozen", int(run[0]), None, h, 0, (), (), nothing, nothing)
                )
        return None

    def _second_cause(self, best: Finding, faults: list[int], white: np.ndarray) -> Finding | None:
        """A strong fault on another channel that begins with `best`. Two clean steps do not count."""
        others = [fault for fault in faults if fault != best.fault]
        rest = self.stretch.without(best, white)
        second = next(iter(self.ranked(others, rest)), None)
        if (
            second is None
            or self.strength(second) <= 1
            or second.hypothesis.h < best.hypothesis.h / 10
        ):
            return None
        if abs(second.hypothesis.onset - best.hypothesis.onset) > TOGETHER:
            return None
        if {best.hypothesis.kind, second.hypothesis.kind} <= {"step", "impulse"}:
            third = next(iter(self.ranked(faults, self.stretch.without(second, rest))), None)
            return second if third is not None and self.strength(third) > 1 else None
        return second

    def _misfit(self, white: np.ndarray) -> Finding:
        """The model no longer fits: from one onset on, some outputs' innovations are just larger."""
        seen = self.stretch.recorded.seen[: len(white)]
        energy, count = (np.cumsum(x[::-1], axis=0)[::-1] for x in (white**2, seen))
        variance = np.maximum(energy / np.maximum(count, 1), 1)
        each = count * (variance - 1 - np.log(variance)) * (variance > _LEAST_VARIANCE)
        price = _MISFIT_PRICE * self.inflation
        by_onset = np.maximum(each - price, 0).sum(axis=1)
        onset = int(by_onset.argmax())
        shown = np.flatnonzero(each[onset] > max(price, each[onset].max() / 10))
        h = float(by_onset[onset])
        hypothesis = Hypothesis("unexplained", onset, None, h, 0, (), (), by_onset, 0 * by_onset)
        faults = [i for i, column in enumerate(self.rules.columns) if column in shown]
        return Finding(faults[0] if faults else 0, hypothesis, channels=tuple(shown.tolist()))


def candidates(rules: Rules, out: np.ndarray, *ratios: np.ndarray) -> list[int]:
    """The channel faults that are in use, or of many, those nearest to their thresholds."""
    faults = [i for i, column in enumerate(rules.columns) if column >= 0 and not out[column]]
    if len(faults) <= _MOST_CANDIDATES:
        return faults
    share = _MOST_CANDIDATES // len(ratios)
    return sorted({i for ratio in ratios for i in sorted(faults, key=lambda i: -ratio[i])[:share]})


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
            if over.any() and (onset := int(starts[over.argmax()])) <= alarm:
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
    """For each row, the length of the run of equal or of missing values so far, and its first row."""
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


def recovery(stretch: Stretch, faults: list[int], kind: str, severity: float) -> int | None:
    """The row from which the channels are healthy again. The stretch must not leave them out.

    `severity` is the fault's h per row. What is a hundredth of that counts as over.
    """
    judge, rows = Judge(stretch, stretch.first), len(stretch.white)
    evidence = [stretch.evidence(fault, stretch.white) for fault in faults]
    misfit = sum(map(misfit_by_row, evidence)) / judge.inflation
    # Each row that is left out must earn its place, as a further row of an impulse does.
    price = max(2.5 * len(faults), severity / judge.inflation / 100)
    end = int(np.argmax(np.append(0, np.cumsum(np.minimum(misfit, 4 * price) - price))))
    if rows - end < _HEALTHY_ROWS:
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
