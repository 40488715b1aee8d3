"""The second stage: what began by an alarm, going by the rows around it."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from .._filter.filters import AbstractWrapper, is_kalman
from .._plant.model import plant_states
from .constants import (
    CHANCE,
    FAR,
    FEW,
    FEWEST_ROWS,
    LONGEST_IMPULSE,
    MOST_FAULTS,
    NEAR,
    TOGETHER,
    VARIANCE_FACTOR,
)
from .history import History, Injection, Treatment
from .kinds import Hypothesis
from .measure import stuck
from .search import Explanation, Hypotheses, Search, Segment, Signals


class Pending(NamedTuple):
    """An alarm that awaits judgement. `peaks` are each statistic's since, over its threshold."""

    row: int
    first: int
    """The earliest onset to try."""
    peaks: list[float]


class Upset(NamedTuple):
    """A change that no listed fault explains. `variance` is the noise that would account for it."""

    hypothesis: Hypothesis
    outputs: list[int]
    """Those that deviate, strongest first."""
    variance: list[float]


class Judgement(NamedTuple):
    """What began by the alarm. With `exact`, what is left is the white noise of a right model."""

    search: Search
    found: list[Hypothesis]
    upset: Upset | None
    armed: int
    """The first row that may raise the next alarm."""
    last_row: int
    exact: bool
    spiking: set[int]
    """The faults with three or more impulses in these rows, which are then one episode."""


def explain(history: History, pending: Pending, stop: int) -> Judgement:
    """Judge an alarm on the rows before `stop`. What begins after it is left to raise its own."""
    alarm, first, shares = pending.row, pending.first, np.array(pending.peaks)
    plain, excerpt = stuck(history, first, stop), history.excerpt(first, stop)
    excerpt.treatments = [*history.treatments, *(x.treatment(first) for x in plain)]
    segment = Segment(excerpt, alarm - first)
    for _ in range(MOST_FAULTS):
        if not (glitch := _wild(segment)):
            break
        plain += glitch
        segment = segment.with_treatments([x.treatment(first) for x in glitch])
    while True:
        search, best = _best(segment, shares)
        found = [x for x in plain + search.with_rivals(best) if _stands_out(search, x, shares)]
        due = _due(found, segment.alarm)
        upset = _upset(search, best.hypotheses, due, shares)
        if upset is None or upset.hypothesis.onset <= segment.alarm + TOGETHER:
            break
        # The alarm is judged on the rows before a later change in the plant.
        earlier = segment.history.excerpt(first, first + upset.hypothesis.onset)
        segment = Segment(earlier, segment.alarm)
    armed = first + segment.length
    if upset is None:
        armed = max(alarm + 1, min([armed, *(first + x.onset for x in found)]))
    else:
        due = [x for x in due if not x.design.size]
        if not history.is_upset(alarm):
            # A fault that stands out from the new noise may follow within these rows.
            armed = min(armed, alarm + TOGETHER + 1)
    # Unlike its own square, this counts the extra noise that a fault of that kind has taken in.
    misfit = segment.white @ search.segment.fit(best.hypotheses).residual
    chance = scipy.special.chdtrc(max(segment.recorded.tested.sum(), 1), misfit)
    exact = is_kalman(history.pipeline.filter) and bool(CHANCE < chance < 1 - CHANCE)
    exact &= history.rules.inflation(alarm) < VARIANCE_FACTOR / NEAR
    spikes = [x.fault for x in found if x.kind == "impulse"]
    spiking = {fault for fault in spikes if spikes.count(fault) >= FEW}
    return Judgement(search, due, upset, armed, stop - 1, exact, spiking)


def _wild(segment: Segment) -> list[Hypothesis]:
    """The first readings that leap out of all proportion to the noise and come straight back.

    A logger's glitch hits many columns at once, and would leave no digits for anything else.
    """
    rules, (predicted, std) = segment.rules, segment.recorded.predicted.swapaxes(0, 1)
    y, limits = segment.logged[:, : rules.outputs], rules.limits("impulse", segment.first)
    leaps = np.abs(y - predicted) > FAR * std * np.sqrt(rules.by_output(limits, np.inf))
    rows = np.flatnonzero((leaps & segment.recorded.tested).any(axis=1))
    # An unknown input may move the readings by any amount.
    if not len(rows) or "unknown" in segment.history.pipeline.matrices:
        return []
    row, found = int(rows[0]), []
    for output in np.flatnonzero(leaps[row]).tolist():
        errors = y[row : row + LONGEST_IMPULSE + 1, output] - predicted[row, output]
        if (back := ~(np.abs(errors) > abs(errors[0]) / FAR)).any():
            size, spread = float(errors[0]), float(std[row, output])
            x = Hypothesis("impulse", row, row + int(back.argmax()), (size / spread) ** 2)
            fault = rules.columns.index(output)
            found.append(x._replace(theta=(size,), theta_std=(spread,), fault=fault))
    return found


def _best(segment: Segment, shares: np.ndarray) -> tuple[Search, Explanation]:
    """The best explanation of these rows, whatever the plant and the filter."""
    if _is_widespread(segment, shares):
        return Search(segment, []), Explanation((), 0.0)
    faults, history = segment.candidates(shares, FEW + 1), segment.history

    def judge(segment: Segment) -> tuple[Search, Explanation]:
        search = Search(segment, faults)
        return (search, search.best()) if history.pipeline.linear else _refit(search)

    if history.rules.has_channels or not isinstance(history.pipeline.filter, AbstractWrapper):
        return judge(segment)
    # Outliers are no listed fault here. Clipping them bends a fault too, and left in they draw
    # hypotheses of their own. So they are clipped about the guess that leaves least over.
    guesses = [_without_outliers(history, [], 0)]
    for search, found in (judge(Segment(guesses[0][1], segment.alarm)), judge(segment)):
        ranked = tuple(sorted(found.hypotheses, key=lambda x: -x.h))
        for some in (ranked[: count + 1] for count in range(len(ranked))):
            assumed = _injections(search.segment, search.segment.fit(some).signals)
            guesses.append(_without_outliers(history, assumed, search.cost(some)))
    return judge(Segment(min(guesses, key=lambda guess: guess[0])[1], segment.alarm))


def _is_widespread(segment: Segment, shares: np.ndarray) -> bool:
    """Whether many outputs deviate from the alarm on, even without the likeliest columns.

    No fault of theirs could then explain the rows, and a search would take long to find so.
    """
    if min(segment.rules.columns) < 0 or segment.deviating() <= MOST_FAULTS:
        return False
    out = [Treatment("impulse", i, segment.first) for i in segment.candidates(shares, MOST_FAULTS)]
    rest = segment.with_treatments([*out, Treatment("unexplained", -1, segment.first)])
    return rest.deviating() >= FEW and rest.deviating(segment.alarm + TOGETHER) > 0


def _without_outliers(
    history: History, assumed: list[Injection], penalty: float
) -> tuple[float, History]:
    """The misfit plus the penalty, and the rows clipped except where they began a real jump."""
    recorded, rows = history.record(assumed, clip=True), history.between(history.first, history.end)
    span = getattr(history.pipeline.filter, "patience", 0) + 1
    believed = np.asarray(recorded.memory[0] >= span).any(axis=1)
    believed = scipy.ndimage.maximum_filter1d(believed, span, origin=-(span // 2))
    rows = rows._replace(y=np.where(believed[:, None], rows.y, recorded.cleaned))
    return float((recorded.white**2).sum()) + penalty, dataclasses.replace(history, rows=rows)


def _injections(segment: Segment, signals: Signals) -> list[Injection]:
    """What tells the filter that the faults add exactly these signals."""
    z = len(segment.history.entry[0])
    kicks, sure, kept = np.zeros((segment.length, z)), np.zeros((z, z)), np.zeros(z, bool)
    for fault, signal in signals.items():
        entry = segment.history.entry[fault]
        steps = np.diff(signal, prepend=0) if segment.rules.columns[fault] >= 0 else signal
        kicks[segment.onsets(fault)] += steps.reshape(-1, entry.shape[1]) @ entry.T
    return [Injection(segment.first + k, x, sure, kept) for k, x in enumerate(kicks) if x.any()]


class _Guess(NamedTuple):
    signals: Signals
    segment: Segment
    misfit: float
    """Minus twice the log-likelihood on the true model, plus the guess's penalties."""


def _refit(plain: Search) -> tuple[Search, Explanation]:
    """Search again on a nonlinear plant, linearised about the faults that explain the rows best.

    A filter that did not know of a large fault was linearised in the wrong place, and the fault's
    trace there holds for a small one only. So a guess at the fault goes into the true model, and
    its linear effect is added back to the innovations that remain. The next guess from those is a
    Gauss-Newton step, and is kept if it makes the rows more likely. Rivals are ranked after that.
    """

    def about(signals: Signals, penalty: float) -> _Guess:
        segment = plain.segment
        if signals:
            segment = Segment(segment.history, segment.alarm, _injections(segment, signals))
        misfit = segment.white @ segment.white - 2 * segment.recorded.log_scale.sum() + penalty
        if not np.isfinite(misfit):
            return _Guess(signals, segment, np.inf)
        segment.white = segment.white + segment.effect(signals)
        return _Guess(signals, segment, float(misfit))

    def descend(guess: _Guess, faults: list[int], most: int) -> tuple[_Guess, Search, Explanation]:
        count = 0
        while True:
            now = Search(guess.segment, faults)
            found = now.best() if most > 1 else now.climb((), most=most)
            fit, white = guess.segment.fit(found.hypotheses), guess.segment.white
            # A signal that is free in every row explains more than its likelihood says.
            penalty = float(white @ white - fit.residual @ fit.residual) - now.unit * found.score
            old, new = guess.signals, fit.signals
            ends = {i: (old.get(i, 0), new.get(i, 0)) for i in old | new}
            shares = 0.5 ** np.arange(5)
            steps = ({i: a + share * (b - a) for i, (a, b) in ends.items()} for share in shares)
            trials = (about(signals, penalty) for signals in steps)
            better = next((x for x in trials if x.misfit < guess.misfit + 1 / FAR), guess)
            if better.misfit > guess.misfit - 1 / FAR or count > FAR:
                return better, now, found
            guess, count = better, count + 1

    # Any fault is to do better than the start, even one that does not pay its penalty.
    start = about({}, FAR * plain.unit * plain.penalty)
    leading = list(dict.fromkeys(x.fault for x in plain.options(())))[:FEW]
    fits = [descend(start, [fault], 1) for fault in leading]
    for guess, now, found in [descend(x, plain.faults, MOST_FAULTS) for x, _, _ in fits]:
        # A fault that was sized about a guess at its look-alike has the wrong size.
        guessed = {fault for fault, signal in guess.signals.items() if np.any(signal)}
        if guessed <= {x.fault for x in found.hypotheses}:
            fits.append((guess, now, found))
    # On a tie the last wins, whose search was over all the faults.
    least = min((guess.misfit for guess, _, _ in fits), default=np.inf)
    near = [fit for fit in fits if fit[0].misfit <= least + 1]
    guess, now, found = near[-1] if near else (start, plain, plain.best())
    for x, _, (others, _) in fits:
        now.tried.append(Explanation(others, found.score + (guess.misfit - x.misfit) / now.unit))
    return now, found


def _stands_out(search: Search, x: Hypothesis, shares: np.ndarray) -> bool:
    """It takes more in an upset or in noise, which may mimic a fault, and in a log's first rows.

    There a few bad readings set the operating point, and all later ones would look like a step.
    """
    if not x.design.size:
        return x.h > search.needed(x)
    if (x.lasts or x.rise) and shares[x.fault] <= 1:
        # The thresholds were set for the running tests, and not for this h.
        return False
    history, row = search.segment.history, search.segment.first + x.onset
    latest = max(row, search.row)
    upset = history.is_upset(row) or history.is_upset(latest)
    noisy = x.lasts and any(y.covers(latest) for y in history.treated(x.fault, "noise"))
    learns = getattr(history.pipeline.plant, "disturbances", 0)
    early = learns and x.kind == "step" and row < FEWEST_ROWS
    return x.h > search.needed(x) * (FAR if upset or noisy or early else 1)


def _due(found: list[Hypothesis], alarm: int) -> list[Hypothesis]:
    """Those that began by the alarm. A lasting fault's symptoms wait until it has been treated.

    What begins with a step or an impulse in the same place is told with it, or one would hide the
    other.
    """
    early = [x for x in found if x.onset <= alarm and (x.design.size or x.kind == "impulse")]

    def is_due(x: Hypothesis) -> bool:
        beside = [y for y in early if y is not x and x.begins_with(y)]
        own = [y.kind for y in beside if y.fault == x.fault]
        if own and ("step" in (x.kind, *own) or (x.lasts and "impulse" in own)):
            return True
        is_symptom = x.design.size and any(y.lasts and y.h > FAR * x.h for y in beside)
        return x.onset <= alarm and not is_symptom

    return sorted(filter(is_due, found), key=lambda x: x.place)


def _upset(
    search: Search, best: Hypotheses, due: list[Hypothesis], shares: np.ndarray
) -> Upset | None:
    """Faults explain nothing if they leave much over, or if only their number makes them fit."""
    segment, fitted = search.segment, [x for x in due if x.design.size]
    going_on = segment.history.is_upset(search.row)
    joint = [x for x in search.joint(best, going_on) if x.onset <= segment.alarm]
    if fitted and (joint or len(best) >= MOST_FAULTS):
        onset = min(x.onset for x in joint or fitted)
    elif segment.unexplained(best) > sum(x.h for x in fitted) / FAR:
        over = np.flatnonzero((segment.left(best)[1] > 1).any(axis=1))
        onset = int(over[over >= segment.alarm - TOGETHER][0])
        if onset <= segment.alarm + TOGETHER:
            onset = min(onset, max(fitted, key=lambda x: x.h).onset if fitted else segment.alarm)
    else:
        return None
    if not going_on:
        # The past is closed, so it begins no earlier than the last one ended.
        past = segment.history.treated(-1, "unexplained")
        ends = [x.end or 0 for x in past if x.first <= search.row]
        onset = max(onset, max(ends, default=0) - segment.first)
    sizes = segment.left()[1][onset:]
    peaks, nearest = sizes.max(axis=0), int(shares.argmax())
    strongest = np.argsort(-(sizes**2).sum(axis=0), kind="stable").tolist()
    outputs = [i for i in strongest if peaks[i] > max(1, peaks.max() / FAR)] or strongest[:1]
    last = len(sizes) - int((sizes[::-1] > 1).any(axis=1).argmax())
    h = shares[nearest] * search.rules.thresholds_at(search.row)[nearest]
    hypothesis = Hypothesis("unexplained", onset, None, h, fault=nearest)
    return Upset(hypothesis, outputs, disturbance(segment, slice(onset, onset + last)))


def disturbance(segment: Segment, rows: slice) -> list[float]:
    """Variances for the plant's states and readings under which these rows are well within limits.

    The states that model a disturbance get none, so that the operating point learns nothing.
    """
    plant = segment.history.pipeline.plant
    found, expected = segment.recorded.noise[rows].mean(axis=0)
    variance = np.where(found > VARIANCE_FACTOR * expected, FAR * found.astype(float), 0)
    variance[plant_states(plant) : plant.states] = 0
    return variance.tolist()
