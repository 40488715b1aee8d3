"""The second stage: what began by an alarm, going by the rows around it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .._core.errors import FilterError
from .._filter.filters import Robust, is_kalman
from .._plant.model import plant_states
from .constants import (
    CHANCE,
    FAR,
    FEW,
    FEWEST_ROWS,
    MOST_FAULTS,
    NEAR,
    OUTLIER,
    TOGETHER,
    VARIANCE_FACTOR,
)
from .evidence import Hypothesis, Segment
from .history import History, Injection, Treatment
from .loops import Recorded
from .readings import stuck, wild
from .refit import injections, refit
from .rules import Rules
from .search import Explanation, Finding, Search, candidates


class Pending(NamedTuple):
    """An alarm that has not settled. `peaks` are each statistic's since, over its threshold."""

    row: int
    first: int
    """The earliest onset to try."""
    peaks: list[float]


class Upset(NamedTuple):
    """A change that no listed fault explains. `variance` is the noise that would account for it."""

    hypothesis: Hypothesis
    threshold: float
    outputs: list[int]
    """Those that deviate, strongest first."""
    variance: list[float]


class Judgement(NamedTuple):
    """What began by the alarm. With `exact`, what is left is the white noise of a right model."""

    search: Search
    findings: list[Finding]
    upset: Upset | None
    armed: int
    """The first row that may raise the next alarm."""
    settled: int
    exact: bool
    spiking: set[int]
    """The faults with three or more impulses in these rows, which are then one episode."""


class Window:
    """The rows from `first` on, to be taken through the filter under these treatments."""

    def __init__(
        self, history: History, rules: Rules, first: int, alarm: int, treatments: list[Treatment]
    ) -> None:
        self.history, self.rules, self.treatments = history, rules, treatments
        self.first, self.alarm, self.state = first, alarm, history.state_at(first)

    def segment(
        self, stop: int, known: Sequence[Injection] = (), y: np.ndarray | None = None
    ) -> Segment:
        options = {"treatments": self.treatments, "injections": known, "y": y}
        recorded = self.history.record(self.state, stop, **options)
        if not known and not np.isfinite(recorded.white).all():
            row = self.first + int(np.isfinite(recorded.white).all(axis=1).argmin())
            raise FilterError(
                f"the filter failed at row {row}: the readings are so far from the model that "
                f"{recorded.white.dtype} cannot hold the noise beside them. Check the log's units",
                row,
            )
        if self.rules.has_channels and self.alarm - self.first > FEWEST_ROWS:
            recorded = _in_usual_noise(
                recorded, min(2 * FEWEST_ROWS, self.alarm - self.first - TOGETHER)
            )
        return Segment(self.history, self.rules, recorded, self.first, self.alarm - self.first)

    def search(self, segment: Segment, faults: Sequence[int]) -> Search:
        inputs, sizes = (
            self.state._mean.memory.inputs,
            np.abs(segment.logged[:, self.rules.outputs :]),
        )
        sizes = np.fmax.reduce(sizes, initial=0)
        if inputs is not None and self.first:
            sizes = np.max([sizes, np.abs(inputs.least), np.abs(inputs.most)], axis=0)
        return Search(segment, faults, sizes)

    def explain(self, segment: Segment, shares: np.ndarray) -> tuple[Search, Explanation]:
        """The best explanation of these rows, whatever the plant and the filter."""
        faults, stop = candidates(segment, shares, FEW + 1), self.first + segment.length
        if self._is_widespread(segment, candidates(segment, shares, MOST_FAULTS)):
            return self.search(segment, []), Explanation((), 0.0)

        def judge(y: np.ndarray | None) -> tuple[Search, Explanation]:
            search = self.search(segment if y is None else self.segment(stop, y=y), faults)
            if self.history.pipeline.linear:
                return search, search.best()
            return refit(search, lambda known: self.segment(stop, known, y), self.search)

        if self.rules.has_channels or not isinstance(self.history.pipeline.filter, Robust):
            return judge(None)
        # Outliers are no listed fault here. Clipping them bends a fault too, and left in they draw
        # hypotheses of their own. So they are clipped about the guess that leaves least over.
        guesses = [self._without_outliers(stop, [], 0)]
        for search, found in (judge(guesses[0][1]), judge(None)):
            ranked = tuple(sorted(found.hypotheses, key=lambda x: -x.h))
            for some in (ranked[: count + 1] for count in range(len(ranked))):
                known = injections(search.segment, search.fit(some).signals)
                guesses.append(self._without_outliers(stop, known, search.cost(some)))
        return judge(min(guesses, key=lambda guess: guess[0])[1])

    def _is_widespread(self, segment: Segment, faults: list[int]) -> bool:
        """Whether many outputs deviate from the alarm on even without these columns.

        No fault of theirs could then explain the rows, and a search would take long to find so.
        """
        if min(self.rules.columns) < 0 or self.search(segment, []).spread() <= MOST_FAULTS:
            return False
        out = [Treatment("impulse", fault, self.first) for fault in faults]
        out += [*self.treatments, Treatment("unexplained", -1, self.first)]
        others = Window(self.history, self.rules, self.first, self.alarm, out)
        rest = self.search(others.segment(self.first + segment.length), [])
        return rest.spread() >= FEW and rest.spread(segment.alarm + TOGETHER) > 0

    def _without_outliers(
        self, stop: int, known: list[Injection], price: float
    ) -> tuple[float, np.ndarray]:
        """The misfit plus the price, and y clipped except where clipped rows began a real jump."""
        options = {"treatments": self.treatments, "injections": known}
        recorded = self.history.record(self.state, stop, clip=True, **options)
        rows = getattr(self.history.pipeline.filter, "patience", 0) + 1
        believed = np.asarray(recorded.memory[0] >= rows).any(axis=1)
        believed = scipy.ndimage.maximum_filter1d(believed, rows, origin=-(rows // 2))
        y = np.where(believed[:, None], self.history.between(self.first, stop).y, recorded.cleaned)
        return float((recorded.white**2).sum()) + price, y

    def leave_out(self, found: Sequence[Hypothesis]) -> None:
        self.treatments = [*self.treatments, *(treatment(x, self.first) for x in found)]


def _in_usual_noise(recorded: Recorded, rows: int) -> Recorded:
    """The innovations, scaled by how far their noise had grown by itself in the first rows."""
    count = np.maximum(recorded.tested[:rows].sum(axis=0), 1)
    variance = np.minimum(recorded.white[:rows] ** 2, OUTLIER**2).sum(axis=0) / count
    # So few rows may be one standard error larger by chance.
    spread = np.sqrt(np.clip(variance / (1 + np.sqrt(2 / count)), 1, VARIANCE_FACTOR))
    scale = (1 / spread).astype(recorded.white.dtype)
    return recorded._replace(
        white=recorded.white * scale, H=recorded.H * scale[:, None], W=recorded.W * scale[:, None]
    )


def treatment(x: Hypothesis, first: int) -> Treatment:
    return Treatment(x.kind, x.fault, first + x.onset, x.end and first + x.end)


def disturbance(history: History, segment: Segment, rows: slice) -> list[float]:
    """Variances for the plant's states and readings under which these rows are well within limits.

    The states that model a disturbance get none, so that the operating point learns nothing.
    """
    plant, (found, expected) = history.pipeline.plant, segment.recorded.noise[rows].mean(axis=0)
    variance = np.where(found > VARIANCE_FACTOR * expected, FAR * found.astype(float), 0)
    variance[plant_states(plant) : plant.states] = 0
    return variance.tolist()


def explain(history: History, rules: Rules, pending: Pending, stop: int) -> Judgement:
    """Judge an alarm on the rows before `stop`. What begins after it is left to raise its own."""
    alarm, first, shares = pending.row, pending.first, np.array(pending.peaks)
    window, plain = (
        Window(history, rules, first, alarm, history.treatments),
        stuck(history, rules, first, stop),
    )
    window.leave_out(plain)
    segment = window.segment(stop)
    for _ in range(MOST_FAULTS):
        if not (glitch := wild(history, segment)):
            break
        window.leave_out(glitch)
        plain, segment = plain + glitch, window.segment(stop)
    while True:
        search, best = window.explain(segment, shares)
        found = [*map(Finding, plain), *search.findings(best)]
        told = [x for x in found if _stands_out(history, search, x.hypothesis, shares)]
        due = _due(told, alarm - first)
        upset = _upset(history, search, best, [x.hypothesis for x in due], shares)
        if upset is None or upset.hypothesis.onset <= alarm - first + TOGETHER:
            break
        segment = window.segment(first + upset.hypothesis.onset)
    armed, left = first + segment.length, search.fit(best.hypotheses).residual
    if upset is None:
        armed = max(alarm + 1, min([armed, *(first + x.hypothesis.onset for x in told)]))
    else:
        due = [x for x in due if not x.hypothesis.design.size]
        if not history.is_upset(alarm):
            # A fault that stands out from the new noise may follow within these rows.
            armed = min(armed, alarm + TOGETHER + 1)
    # Unlike `left @ left`, this counts the extra noise that a fault of that kind has taken in.
    chance = scipy.special.chdtrc(max(segment.recorded.tested.sum(), 1), segment.white @ left)
    exact = is_kalman(history.pipeline.filter) and rules.inflation(alarm) < VARIANCE_FACTOR / NEAR
    exact &= bool(CHANCE < chance < 1 - CHANCE)
    spikes = [x.fault for x, _, _ in told if x.kind == "impulse"]
    spiking = {fault for fault in spikes if spikes.count(fault) >= FEW}
    return Judgement(search, due, upset, armed, stop - 1, exact, spiking)


def _stands_out(history: History, search: Search, x: Hypothesis, shares: np.ndarray) -> bool:
    """It takes more in an upset or in noise, which may mimic a fault, and in a log's first rows.

    There a few bad readings set the operating point, and all later ones would look like a step.
    """
    if x.design.size and (x.lasts or x.rise) and shares[x.fault] <= 1:
        # The thresholds were set for the running tests, and not for this h.
        return False
    row, learns = search.segment.first + x.onset, getattr(history.pipeline.plant, "disturbances", 0)
    latest = max(row, search.row)
    upset = history.is_upset(row) or history.is_upset(latest)
    upset |= x.lasts and any(
        y[:2] == ("noise", x.fault) and y.covers(latest) for y in history.treatments
    )
    early = learns and x.kind == "step" and row < FEWEST_ROWS
    return x.h > search.needed(x) * (FAR if x.design.size and (upset or early) else 1)


def _due(told: list[Finding], alarm: int) -> list[Finding]:
    """Those that began by the alarm. A lasting fault's symptoms wait until it has been treated.

    What begins with a step or an impulse in the same place is told with it, or one would hide the
    other.
    """
    early = [x for x, _, _ in told if x.onset <= alarm and (x.design.size or x.kind == "impulse")]

    def is_due(x: Hypothesis) -> bool:
        beside = [y for y in early if y is not x and abs(x.onset - y.onset) <= TOGETHER]
        own = [y.kind for y in beside if y.fault == x.fault]
        if own and ("step" in (x.kind, *own) or (x.lasts and "impulse" in own)):
            return True
        return x.onset <= alarm and not (
            x.design.size and any(y.lasts and y.h > FAR * x.h for y in beside)
        )

    return sorted((x for x in told if is_due(x.hypothesis)), key=lambda x: x.hypothesis.place)


def _upset(
    history: History, search: Search, best: Explanation, due: list[Hypothesis], shares: np.ndarray
) -> Upset | None:
    """Faults explain nothing if they leave much over, or if only their number makes them fit."""
    segment, fitted = search.segment, [x for x in due if x.design.size]
    going_on = history.is_upset(search.row)
    joint = [x for x in search.joint(best.hypotheses, going_on) if x.onset <= segment.alarm]
    if fitted and (joint or len(best.hypotheses) >= MOST_FAULTS):
        onset = min(x.onset for x in joint or fitted)
    elif search.excess(best.hypotheses) > sum(x.h for x in fitted) / FAR:
        over = np.flatnonzero((search.left(best.hypotheses)[1] > 1).any(axis=1))
        onset = int(over[over >= segment.alarm - TOGETHER][0])
        if onset <= segment.alarm + TOGETHER:
            lead = max(fitted, key=lambda x: x.h, default=None)
            onset = min(onset, segment.alarm if lead is None else lead.onset)
    else:
        return None
    if not going_on:
        # The past is closed, so it begins no earlier than the last one ended.
        ends = [x.end or 0 for x in history.treatments if x.fault < 0 and x.first <= search.row]
        onset = max(onset, max(ends, default=0) - segment.first)
    sizes = search.left(())[1][onset:]
    peaks, nearest = sizes.max(axis=0), int(shares.argmax())
    strongest = np.argsort(-(sizes**2).sum(axis=0), kind="stable")
    outputs = [i for i in strongest.tolist() if peaks[i] > max(1, peaks.max() / FAR)]
    limit = float(segment.rules.thresholds_at(search.row)[nearest])
    last = len(sizes) - int((sizes[::-1] > 1).any(axis=1).argmax())
    variance = disturbance(history, segment, slice(onset, onset + last))
    hypothesis = Hypothesis("unexplained", onset, None, shares[nearest] * limit, fault=nearest)
    return Upset(hypothesis, limit, outputs or strongest[:1].tolist(), variance)
