"""Say which channel failed and how, or that none explains an alarm."""

import numpy as np

from .._channel import KINDS
from .hypotheses import FITS, Hypothesis, misfit_by_row, since
from .isolation import CLEAR_LEAD
from .rules import Rules
from .stretch import HEALTHY_ROWS, LEAST_VARIANCE, Finding, Stretch

_MOST_CANDIDATES = 8
_MISFIT_PRICE = 12.0
"""What an output's own variance, free from a common onset on, must add to h."""
TOGETHER = 10
"""Faults on two channels that begin within this many rows have one cause."""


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

    def explain(self, faults: list[int], alarm: int, rows: int) -> tuple[Finding | None, int]:
        """What raised the alarm, if it is still over its threshold, and how many rows say so."""
        white = self.stretch.white[:rows]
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
        if second and (pair := self._clean_pair(best, second, faults, white)):
            return pair, len(white)
        if second and second.hypothesis.h < best.hypothesis.h / 10:
            second = None
        if second or self.score(misfit) > self.score(best) + CLEAR_LEAD:
            channels = {
                *misfit.channels,
                *(self.rules.columns[x.fault] for x in (best, second or best)),
            }
            onset = misfit if not second or 0 < misfit.hypothesis.onset <= alarm else best
            if self._is_alone(best.fault, white, onset.hypothesis.onset):
                channels = {self.rules.columns[best.fault]}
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
        """The row after the alarm at which `best` really begins, or 0 if it caused the alarm."""
        found, soon = best.hypothesis, alarm + TOGETHER + 1
        if found.onset >= soon or len(white) <= soon:
            return found.onset * (found.onset >= soon)
        # A loose kind, such as noise, can be stretched back to take in another channel's spike.
        early, later = self.ranked(faults, white[:soon])[0], found.by_onset[soon:]
        if early.hypothesis.kind == "impulse" and found.kind == "noise":
            # Nor are a few spikes noise.
            energy = found.signal[soon:] ** 2
            spikes = np.flatnonzero(
                energy > 50 * np.median(energy[energy > 0] if energy.any() else 0)
            )
            if 0 < len(spikes) <= len(energy) / 10:
                return soon + int(spikes[0])
        spike = early.hypothesis.kind == "impulse" and early.fault != best.fault
        gained = (found.h - later.max()) / self.inflation
        return (
            soon + int(later.argmax()) if spike and self.score(early) > gained + CLEAR_LEAD else 0
        )

    def _is_alone(self, fault: int, white: np.ndarray, onset: int) -> bool:
        """Whether leaving out this sensor from the onset on would leave only noise."""
        evidence = since(self.stretch.evidence(fault, white), onset)
        left = (white[onset:] ** 2).sum() - misfit_by_row(evidence).sum()
        values = self.stretch.recorded.tested[onset : len(white)].sum()
        values -= np.isfinite(evidence.values).sum()
        return evidence.is_output and bool(left < 2 * self.inflation * values)

    def _frozen(self, best: Finding, alarm: int) -> Finding | None:
        """A sensor that has repeated since the alarm and explains it, if not for unusually long."""
        stretch, kind = self.stretch, best.hypothesis.kind
        for fault in np.flatnonzero(self.rules.weights[:, KINDS.index("frozen")]).tolist():
            values = stretch.logged[:, self.rules.columns[fault]]
            rows = np.flatnonzero(np.isfinite(values))
            run = rows[np.cumprod(values[rows[::-1]] == values[rows[-1:]])[::-1] > 0]
            # A coarse sensor may jump and then rest.
            jumped = fault == best.fault and kind in ("step", "impulse")
            if jumped or len(run) < HEALTHY_ROWS or not 0 < run[0] <= alarm:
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
        """A fault on another channel that begins with `best`."""
        others = [fault for fault in faults if fault != best.fault]
        second = next(iter(self.ranked(others, self.stretch.without(best, white))), None)
        if second is None or self.strength(second) <= 1:
            return None
        return second if abs(second.hypothesis.onset - best.hypothesis.onset) <= TOGETHER else None

    def _clean_pair(
        self, best: Finding, second: Finding, faults: list[int], white: np.ndarray
    ) -> Finding | None:
        """`best`, sized beside `second`, if both are steps or spikes and leave nothing over."""
        found = best.hypothesis
        if not {found.kind, second.hypothesis.kind} <= {"step", "impulse"}:
            return None
        traces = np.stack(
            [(white - self.stretch.without(x, white)).ravel() for x in (best, second)]
        )
        shares = np.linalg.lstsq(traces.T, white.ravel())[0]
        third = next(
            iter(self.ranked(faults, white - (shares @ traces).reshape(white.shape))), None
        )
        if third is not None and self.strength(third) > 1:
            return None
        share = float(shares[0])
        later = tuple((row, share * theta, std) for row, theta, std in found.later)
        sized = found._replace(theta=(share * found.theta[0],), signal=share * found.signal)
        return best._replace(hypothesis=sized._replace(later=later))

    def _misfit(self, white: np.ndarray) -> Finding:
        """From one onset on, some outputs' innovations are just larger."""
        seen = self.stretch.recorded.tested[: len(white)]
        energy, count = (np.cumsum(x[::-1], axis=0)[::-1] for x in (white**2, seen))
        variance = np.maximum(energy / np.maximum(count, 1), 1)
        each = count * (variance - 1 - np.log(variance)) * (variance > LEAST_VARIANCE)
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
