"""The figures of an evaluation, and their intervals."""

import dataclasses
import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array, DTypeLike
from scipy import special

from .._core.errors import InputError
from .._core.intervals import Estimate, as_share, proportion
from .._core.text import aligned

Rate = TypeVar("Rate", float, Array)

# A rate such as 0.05 is not exact in binary, and must not lose a run by rounding down.
_SLACK = 1 + 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """What a detector did at a threshold. A figure is None where the data cannot give it.

    false_alarm          the share of healthy runs with an alarm
    false_alarm_per_row  the share of healthy rows above the threshold
    detection            the share of faulty runs with an alarm in the detection window
    missed               the share without one
    early_alarm          the share of faulty runs with an alarm before that window
    delay                the mean number of rows from the onset to the window's first alarm
    onset_error          the mean absolute error of the onset, in rows
    size_error           the mean absolute error of each entry of theta
    isolation            for a monitor, the share of faulty runs in which it named the right fault

    Delay and errors are over the detected runs; onset and theta are read where the statistic peaks
    in the window. `healthy_peaks` and `faulty_peaks` hold each run's largest ratio of statistic
    to threshold, over all rows and over the window. A `Pipeline` estimates no onset or size.
    """

    confidence: float
    false_alarm: Estimate | None = None
    false_alarm_per_row: Estimate | None = None
    detection: Estimate | None = None
    early_alarm: Estimate | None = None
    delay: Estimate | None = None
    onset_error: Estimate | None = None
    size_error: tuple[Estimate, ...] | None = None
    healthy_peaks: np.ndarray | None = dataclasses.field(default=None, repr=False)
    faulty_peaks: np.ndarray | None = dataclasses.field(default=None, repr=False)
    isolation: Estimate | None = None
    missed: Estimate | None = None

    def roc(self, false_alarm: float) -> Estimate:
        """The detection rate once the threshold is scaled to this chance per run.

        The interval covers the error of that threshold as well as that of the count of faults.
        """
        healthy, faulty = self._peaks()
        runs, tail = len(healthy), (1 - self.confidence) / 2
        check_false_alarm(false_alarm, runs)
        descending = np.concatenate([[np.inf], np.sort(healthy)[::-1], [-np.inf]])

        def hits(alarms: float) -> int:
            return int((faulty > descending[int(alarms) + 1]).sum())

        found = proportion(hits(allowed_alarms(runs, false_alarm)), len(faulty), self.confidence)
        # The number of healthy runs above the true quantile is binomial, which brackets it.
        cumulative = special.bdtr(np.arange(runs + 1), runs, float(false_alarm))
        few, many = np.searchsorted(cumulative, [tail, 1 - tail])
        low, high = hits(few - 1) / len(faulty), hits(many) / len(faulty)
        return Estimate(
            found.value,
            max(0.0, found.value - math.hypot(found.value - found.low, found.value - low)),
            min(1.0, found.value + math.hypot(found.high - found.value, high - found.value)),
        )

    def _peaks(self) -> tuple[np.ndarray, np.ndarray]:
        if self.healthy_peaks is None or self.faulty_peaks is None:
            raise InputError("roc needs an evaluation with both healthy and faulty runs")
        return self.healthy_peaks, self.faulty_peaks

    def __str__(self) -> str:
        figures = {name: x for name, x in vars(self).items() if isinstance(x, Estimate)}
        figures |= {f"size_error[{i}]": x for i, x in enumerate(self.size_error or ())}
        return "\n".join(f"{name:<21}{figure}" for name, figure in figures.items())


@dataclasses.dataclass(frozen=True, eq=False)
class Confusion:
    """A monitor's verdicts on the runs with each fault: `counts[i, j]` runs of `actual[i]` got
    `reported[j]`.

    `reported` is the monitor's faults, then "(ambiguous)" if it could not tell two apart,
    "(unexplained)" if no fault fitted, and "(missed)" if no event came within the deadline.
    """

    actual: tuple[str, ...]
    reported: tuple[str, ...]
    counts: np.ndarray

    def __getitem__(self, pair: tuple[str, str]) -> int:
        """The count for `(actual, reported)`."""
        if pair[0] not in self.actual or pair[1] not in self.reported:
            raise KeyError(pair)
        return int(self.counts[self.actual.index(pair[0]), self.reported.index(pair[1])])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.counts, dtype, copy=copy)

    def __str__(self) -> str:
        rows = zip(self.actual, self.counts, strict=True)
        return aligned([["actual", *self.reported], *([name, *row] for name, row in rows)])


@dataclasses.dataclass(frozen=True, eq=False)
class MonitorEvaluation:
    """What a monitor did. An alarm is that of any of its faults.

    `faults` has an `Evaluation` for each set of faulty runs, with its delay and its `roc`.
    """

    confidence: float
    false_alarm: Estimate | None = None
    false_alarm_per_row: Estimate | None = None
    faults: dict[str, Evaluation] = dataclasses.field(default_factory=dict)
    confusion: Confusion | None = None

    def __str__(self) -> str:
        names = ("detection", "delay", "isolation", "missed")
        rows = [[fault, *(getattr(x, n) or "-" for n in names)] for fault, x in self.faults.items()]
        parts = [
            str(Evaluation(self.confidence, self.false_alarm, self.false_alarm_per_row)),
            rows and aligned([["fault", *names], *rows]),
            self.confusion and str(self.confusion),
        ]
        return "\n\n".join(part for part in parts if part)


def allowed_alarms(runs: int, false_alarm: Rate) -> Rate:
    """How many healthy runs may lie above the threshold."""
    return (false_alarm * runs * _SLACK) // 1


def check_false_alarm(value: object, runs: int) -> None:
    """It must be a chance per run that so many healthy `runs` can resolve."""
    if allowed_alarms(runs, chance := as_share("false_alarm", value)) < 1:
        raise InputError(
            f"false_alarm = {chance:g} needs at least {math.ceil(1 / chance / _SLACK)} "
            f"healthy runs, but there are {runs}"
        )


def share(flags: np.ndarray, confidence: float) -> Estimate:
    return proportion(int(flags.sum()), len(flags), confidence)


def mean(values: np.ndarray, confidence: float) -> Estimate | None:
    """The mean of values that are not negative, with Student's interval, if there are any."""
    if not len(values):
        return None
    middle, count, half = float(values.mean()), len(values), math.inf
    if count > 1:
        half = special.stdtrit(count - 1, (1 + confidence) / 2) * values.std(ddof=1) / count**0.5
    return Estimate(middle, max(0.0, float(middle - half)), float(middle + half))


def clustered_share(shares: np.ndarray, rows: int, confidence: float) -> Estimate:
    """The mean of each run's share of rows.

    A run's alarms come in bursts, so the interval is Clopper and Pearson's for the number of
    independent rows that would vary as much as the runs do.
    """
    middle, runs = float(shares.mean()), len(shares)
    spread = float(shares.var())
    trials = runs * (min(middle * (1 - middle) / spread, rows) if spread else 1)
    found = proportion(middle * trials, trials, confidence)  # pyright: ignore[reportArgumentType]
    return dataclasses.replace(found, value=middle)
