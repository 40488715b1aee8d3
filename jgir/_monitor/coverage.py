"""What the rows so far could not have shown: why no event is not the same as health."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._channel import KINDS
from .._health import LAGS, InnovationSums
from .rules import Rules
from .sentences import counted, listed

FEWEST_VALUES = 20
MOST_MISSING = 0.5
VARIANCE_FACTOR = 3.0
MOST_CORRELATION = 0.4
_LAST_GAP = 0.1
_CLIP = 6.0
"""One outlier says nothing of how well the model fits."""
_CHANCE = 1e-4
"""A right model passes a limit by luck in a short log, so the excess must also be this rare."""
_LISTED = 5


class Coverage:
    """Running counts over the rows in which the plant ran. Every attribute is an array."""

    def __init__(self, outputs: int, columns: int, faults: int) -> None:
        self.rows, self.undefined = np.zeros((), int), np.zeros((), int)
        self.present, self.gap = np.zeros((2, outputs), int)
        self.rejected, self.responded = np.zeros(columns, int), np.zeros(faults, bool)
        self.sums = InnovationSums(outputs)

    def add(
        self,
        present: Bool[np.ndarray, "T p"],
        whitened: Float[np.ndarray, "T p"],
        rejected: Bool[np.ndarray, "T columns"],
        statistic: Float[np.ndarray, "T faults"],
    ) -> None:
        if not len(present):
            return
        self.rows += len(present)
        self.present += present.sum(axis=0)
        latest = present[::-1].argmax(axis=0)
        self.gap = np.where(present.any(axis=0), latest, self.gap + len(present))
        self.rejected += rejected.sum(axis=0)
        self.undefined += np.isnan(statistic).any(axis=1).sum()
        self.responded |= statistic.any(axis=0)
        self.sums.add(np.clip(whitened, -_CLIP, _CLIP))

    def arrays(self) -> dict[str, np.ndarray]:
        """By name, to be saved, or to be written into."""
        own = {name: x for name, x in vars(self).items() if name != "sums"}
        return own | {f"sums_{name.lstrip('_')}": x for name, x in vars(self.sums).items()}

    def reasons(self, rules: Rules, absent: set[int], judge_fit: bool) -> list[str]:
        """A sentence for each. Columns that are `absent` have an episode that says so."""
        if not self.present.any():
            return ["No row has a value of any output while the plant runs, so nothing was tested."]
        fit = self._fit_problems(rules) if judge_fit else {}
        problems = {}
        for column, name in enumerate(rules.column_names):
            found = self._gap_problems(rules, column) if column not in absent else []
            if count := self.rejected[column]:
                found.append(f"has {counted(count, 'absurd value')}, left out")
            if found := found + fit.get(column, []):
                problems[name] = ", and ".join(found)
        reasons = [f"{name} {text}." for name, text in list(problems.items())[:_LISTED]]
        if len(problems) > _LISTED:
            reasons.append(
                f"There are doubts of {counted(len(problems) - _LISTED, 'more column')}."
            )
        mute = [
            name
            for name, column, responded in zip(
                rules.names, rules.columns, self.responded, strict=True
            )
            if not responded and column not in absent and name not in problems
        ]
        if mute:
            names = listed(mute)
            reasons.append(f"Nothing here responds to {names}: the statistic is 0 in every row.")
        if self.undefined:
            reasons.append(
                f"The statistic is not a number in {counted(int(self.undefined), 'row')}."
            )
        return reasons

    def _gap_problems(self, rules: Rules, output: int) -> list[str]:
        if output >= len(self.present):
            return []
        present, gap = self.present[output], self.gap[output]
        if not present:
            return ["has no values, so it could not be judged"]
        if present < FEWEST_VALUES:
            return [f"has only {counted(present, 'value')}, too few to show health"]
        # A test for silence knows how long this sensor's usual gaps are.
        usual = _limit(rules, output, "silent")
        if not usual and present < (1 - MOST_MISSING) * self.rows:
            return [f"is missing in {min(1 - present / self.rows, 0.999):.1%} of rows"]
        if gap > (usual or max(_LAST_GAP * self.rows, FEWEST_VALUES)):
            return [f"has no values in the last {gap:,} rows"]
        if self.present.max() < (1 - MOST_MISSING) * self.rows / max(usual / 3, 1):
            return [f"is missing in {min(1 - present / self.rows, 0.999):.1%} of rows"]
        return []

    def _fit_problems(self, rules: Rules) -> dict[int, list[str]]:
        count, (variance, autocorrelation, _) = self.sums.count, self.sums.figures()
        correlation = np.abs(autocorrelation).max(axis=0)
        below = special.chdtr(count, count * variance)
        high = (variance > VARIANCE_FACTOR) & (below > 1 - _CHANCE)
        tests = [_limit(rules, i, "frozen") + _limit(rules, i, "noise") for i in range(len(count))]
        watched = np.array(tests) > 0
        # A model expects too much of a constant, collinear or slowly sampled output by design, so
        # a few quiet outputs among many are no reason for doubt. Nor is one whose tests would tell.
        low = (variance < 1 / VARIANCE_FACTOR) & (below < _CHANCE) & ~watched
        low &= 2 * low.sum() >= len(low)
        chance = -special.ndtri(_CHANCE / LAGS) / np.sqrt(np.maximum(count, 1))
        coloured = correlation > np.maximum(MOST_CORRELATION, chance)
        coloured &= ~watched | (variance > 2)
        problems: dict[int, list[str]] = {}
        for i in np.flatnonzero(count >= FEWEST_VALUES).tolist():
            size = f"{np.sqrt(variance[i]):.2g} times the expected size"
            pattern = f"follow a pattern (autocorrelation {correlation[i]:.2f})"
            errors = [f"are {size}"] * int(high[i]) + [pattern] * int(coloured[i])
            if low[i]:
                quiet = "is stuck, or so much quieter than the model that a fault could hide"
                problems[i] = [f"{quiet}: its prediction errors are {size}"]
            elif errors:
                problems[i] = [f"does not fit the model: its prediction errors {listed(errors)}"]
        return problems


def _limit(rules: Rules, column: int, kind: str) -> float:
    """The value of that kind's own statistic that raises an alarm, or 0 if it is not sought."""
    for fault, place in enumerate(rules.columns):
        if place == column and (weight := rules.weights[fault, KINDS.index(kind)]):
            return float(rules.thresholds[fault][-1] / weight)
    return 0.0
