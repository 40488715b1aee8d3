"""What the rows so far could not have shown: why no event is not the same as health."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._filter.health import LAGS, InnovationSums
from .constants import (
    CHANCE,
    FAR,
    FEWEST_ROWS,
    MOST_CORRELATION,
    MOST_FAULTS,
    NEAR,
    OUTLIER,
    VARIANCE_FACTOR,
)
from .events import counted, listed
from .history import Rules


class Reason(str):
    """A doubt in words. `causes` and `column` say the same to a program."""

    causes: tuple[str, ...]
    column: int | None

    def __new__(cls, text: str, *causes: str, column: int | None = None) -> "Reason":
        self = super().__new__(cls, text)
        self.causes, self.column = causes, column
        return self


def verdict(episodes: int, reasons: Sequence[str]) -> str:
    return "fault" if episodes else "inconclusive" if reasons else "healthy"


class Coverage:
    """Running counts over the rows in which the plant ran. Every attribute is an array."""

    def __init__(self, outputs: int, columns: int, faults: int) -> None:
        self.rows, self.undefined = np.zeros((), int), np.zeros((), int)
        self.present, self.gap = np.zeros((2, outputs), int)
        self.rejected, self.responded = np.zeros(columns, int), np.zeros(faults, bool)
        self.sums = InnovationSums(outputs)
        self.holds = np.zeros((columns - outputs + 1, 8))
        """For each input and then `running`: its rows, values and last value, whether it repeats,
        and the length and the first row of the present and the longest stretch with no value."""
        self.holds[:, 2] = np.nan
        self.outside = np.zeros((3, columns - outputs))
        """By input: its rows far outside its range, its farthest value, and the rows unjudged."""
        self.outside_for = np.zeros((), int)
        """How many more rows go unjudged for that."""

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
        # One outlier says nothing of how well the model fits.
        self.sums.add(np.clip(whitened, -1.5 * OUTLIER, 1.5 * OUTLIER))

    def add_inputs(
        self, u: Float[np.ndarray, "T l"], running: np.ndarray, rules: Rules
    ) -> np.ndarray:
        """Count what is over half its range outside it, and give the rows that can be judged.

        What is out of all proportion to the range is no operating point, so it is judged.
        """
        (low, high), rows = rules.ranges.astype(u.dtype), np.vstack([u, self.outside[1]])
        distance = np.maximum(low - rows, rows - high)
        for j, codes in rules.modes.items():
            distance[:, j] = np.where(np.isin(rows[:, j], np.array(codes, u.dtype)), 0, np.inf)
        distance[:-1][~running], distance[-1, self.outside[0] == 0] = -np.inf, -np.inf
        far = distance[:-1] > (high - low) / NEAR
        new = far & ((distance[:-1] < FAR * (high - low)) | np.isposinf(distance[:-1]))
        self.outside[::2] += far.sum(axis=0), new.sum(axis=0)
        self.outside[1] = rows[distance.argmax(axis=0), np.arange(len(low))]
        # The plant takes a while to come back too.
        index = np.arange(len(u))
        until = np.maximum.accumulate(
            np.where(new.any(axis=1), index + FEWEST_ROWS + 1, self.outside_for)
        )
        self.outside_for[...] = max(until.max(initial=int(self.outside_for)) - len(u), 0)
        return index >= until

    def add_holds(
        self, start: int, logged: np.ndarray, filled: np.ndarray, running: np.ndarray
    ) -> None:
        """`logged` has NaN where a value was held. A row that is not `filled` is a gap in all."""
        for i, column in enumerate(logged.T):
            rows, count, last, repeats, length, first, *longest = self.holds[i]
            is_input, present = i < len(self.holds) - 1, ~np.isnan(column)
            values, due = column[present], filled & running if is_input else filled
            rows, count = rows + (due | present).sum(), count + len(values)
            repeats = repeats or (np.diff(values, prepend=last) == 0).any()
            # A held input matters while the plant runs, and a held `running` while it says off.
            held = np.flatnonzero(filled & (running == is_input) & ~present)
            after = np.cumsum(present)[held]
            lengths = np.bincount(after, minlength=len(values) + 1)
            firsts = np.append(start + held, 0)[np.searchsorted(after, np.arange(len(lengths)))]
            if length:
                lengths[0], firsts[0] = lengths[0] + length, first
            if lengths.max() > longest[0]:
                longest = lengths.max(), firsts[lengths.argmax()]
            last = values[-1] if len(values) else last
            self.holds[i] = rows, count, last, repeats, lengths[-1], firsts[-1], *longest

    def reasons(self, rules: Rules, absent: set[int], judge_fit: bool) -> list[Reason]:
        """A sentence for each. Columns that are `absent` have an episode that says so."""
        if not self.present.any():
            text = "No row has a value of any output while the plant runs, so nothing was tested."
            return self._far_inputs(rules) or [Reason(text, "empty")]
        fit, reasons = self._fit_problems(rules) if judge_fit else {}, []
        for column, name in enumerate(rules.column_names):
            found = {
                "gaps": column not in absent and self._gap_problem(rules, column),
                "absurd": (n := self.rejected[column])
                and f"has {counted(n, 'absurd value')}, left out",
                "misfit": fit.get(column),
            }
            if found := {cause: text for cause, text in found.items() if text}:
                text = f"{name} {', and '.join(found.values())}."
                reasons.append(Reason(text, *found, column=column))
        if more := len(reasons[MOST_FAULTS:]):
            text = f"{counted(more, 'more column')} {'has' if more == 1 else 'have'} problems."
            reasons[MOST_FAULTS:] = [Reason(text, "more")]
        # A column that the model does not use is a blind spot of the monitor, whatever the log.
        each = zip(rules.names, rules.columns, self.responded, strict=True)
        if mute := [name for name, column, responded in each if column < 0 and not responded]:
            text = f"Nothing here responds to {listed(mute)}: the statistic is 0 in every row."
            reasons.append(Reason(text, "mute"))
        if self.undefined:
            text = f"The statistic is not a number in {counted(int(self.undefined), 'row')}."
            reasons.append(Reason(text, "undefined"))
        return reasons + self._far_inputs(rules) + self._long_holds(rules)

    def _far_inputs(self, rules: Rules) -> list[Reason]:
        found = []
        for j, ((count, value, skipped), (low, high)) in enumerate(
            zip(self.outside.T, rules.ranges.T, strict=True)
        ):
            rows, column = counted(int(count), "row"), rules.outputs + j
            text = (
                f"is far outside its fitted range, {low:.4g} to {high:.4g}, in {rows}, and reaches "
                f"{value:.4g}. The model is a guess there"
            ) + f", so {int(skipped):,} of them went unjudged" * bool(skipped)
            if j in rules.modes:
                text = f"is in a mode that was not fitted in {rows}, which were not judged"
            if skipped or count >= FEWEST_ROWS:
                text = f"{rules.column_names[column]} {text}. If all was well, refit with this log."
                found.append(Reason(text, "outside", column=column))
        return found

    def _long_holds(self, rules: Rules) -> list[Reason]:
        found, stood_in = [], "A held value stood in, which may hide a fault or look like one."
        texts = [(name, stood_in) for name in rules.column_names[rules.outputs :]]
        flag = "The column that says when the plant runs"
        texts.append((flag, "It was held at off, so they were not judged."))
        for i, (hold, (name, effect)) in enumerate(zip(self.holds, texts, strict=True)):
            rows, values, _, repeats, _, _, longest, first = np.nan_to_num(hold).astype(object)
            # A column that never repeats a value may be logged on change, and so may rest for long.
            wait = (rows - longest) / max(values, 1) * (VARIANCE_FACTOR if repeats else FEWEST_ROWS)
            if longest > max(FEWEST_ROWS, wait):
                span = f"{counted(int(longest), 'row')} from row {int(first):,}"
                text = f"{name} has no values in {span}. {effect}"
                found.append(Reason(text, "held", column=rules.outputs + i))
        return found

    def _gap_problem(self, rules: Rules, output: int) -> str | None:
        if output >= len(self.present):
            return None
        present, gap = self.present[output], self.gap[output]
        if not present:
            return "has no values, so it could not be judged"
        if present < FEWEST_ROWS:
            return f"has only {counted(present, 'value')}, too few to show health"
        # A test for silence knows how long this sensor's usual gaps are.
        usual = rules.by_output(rules.limits("silent"), 0)[output]
        covered = self.present.max() * max(usual / VARIANCE_FACTOR, 1) if usual else present
        if 2 * covered < self.rows:
            return f"is missing in {min(1 - present / self.rows, 0.999):.1%} of rows"
        if gap > (usual or max(self.rows / FAR, FEWEST_ROWS)):
            return f"has no values in the last {gap:,} rows"
        return None

    def _fit_problems(self, rules: Rules) -> dict[int, str]:
        count, (variance, autocorrelation, _) = self.sums.count, self.sums.figures()
        correlation = np.abs(autocorrelation).max(axis=0)
        below = special.chdtr(count, count * variance)
        high = (variance > VARIANCE_FACTOR) & (below > 1 - CHANCE)
        watched = rules.by_output(np.minimum(rules.limits("frozen"), rules.limits("noise")), 0) > 0
        # A model expects too much of a constant, collinear or slowly sampled output by design, so
        # a few quiet outputs among many are no reason for doubt. Nor is one whose tests would tell.
        low = (variance < 1 / VARIANCE_FACTOR) & (below < CHANCE) & ~watched
        low &= 2 * low.sum() >= len(low)
        chance = -special.ndtri(CHANCE / LAGS) / np.sqrt(np.maximum(count, 1))
        coloured = correlation > np.maximum(MOST_CORRELATION, chance)
        coloured &= ~watched | (variance > NEAR)
        problems = {}
        for i in np.flatnonzero(count >= FEWEST_ROWS).tolist():
            size = f"{np.sqrt(variance[i]):.2g} times the expected size"
            pattern = f"follow a pattern (autocorrelation {correlation[i]:.2f})"
            errors = [f"are {size}"] * int(high[i]) + [pattern] * int(coloured[i])
            if low[i]:
                quiet = "is stuck, or so much quieter than the model that a fault could hide"
                problems[i] = f"{quiet}: its prediction errors are {size}"
            elif errors:
                problems[i] = f"does not fit the model: its prediction errors {listed(errors)}"
        return problems
