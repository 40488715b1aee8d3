"""Ask the latest rows whether what is being treated is still so, and if not, when it ended."""

import bisect
from typing import NamedTuple

import numpy as np

from .constants import (
    CLEAR_LEAD,
    FAR,
    FEW,
    FEWEST_ROWS,
    MOST_FAULTS,
    NEAR,
    OUTLIER,
    TOGETHER,
    VARIANCE_FACTOR,
)
from .events import Episode
from .evidence import Evidence, Hypothesis
from .explain import Window, disturbance
from .history import History, Treatment
from .kinds import LASTING
from .readings import recovery, runs
from .rules import Rules
from .search import Search, candidates


def _without(history: History, rules: Rules, treatment: Treatment, first: int) -> Window:
    """An upset that adds no noise only lets a large monitor take the rows with rougher gains."""
    others = [x for x in history.treatments if x[:2] != treatment[:2]]
    return Window(history, rules, first, first, [*others, Treatment("unexplained", -1, first)])


def end_of_run(history: History, rules: Rules, treatment: Treatment, stop: int) -> int | None:
    """The row from which a sensor is no longer frozen or silent."""
    kind, fault, first = treatment.kind, treatment.fault, max(history.first, treatment.first)
    lengths, starts = runs(history, rules, fault, first, stop)[kind]
    return recovery(kind, lengths, starts, rules.limits(kind, stop)[fault])


def lead_of_step(history: History, rules: Rules, step: Episode, first: int, stop: int) -> float:
    """The h that these rows give to a step of this very size. Below 0 they favour none."""
    segment = Window(history, rules, first, first, history.treatments).segment(stop)
    evidence = segment.evidence(rules.names.index(step.lead.fault), segment.fit(()))
    theta, d, E = step.theta[0], evidence.b.sum(), evidence.information.sum()
    return float(theta * (2 * d - theta * E) / rules.inflation(stop))


def end_of_upset(
    history: History, rules: Rules, treatment: Treatment, onset: int, stop: int
) -> tuple[int | None, list[float]]:
    """The row from which the filter would be quiet with no help, or else the help that it needs."""

    def unaided(first: int, stop: int) -> Search:
        window = _without(history, rules, treatment, first)
        return window.search(window.segment(stop), [])

    first = stop - rules.period
    if not (search := unaided(first, stop)).segment.recorded.tested.any():
        return None, list(treatment.variance)
    if not search.excess(()):
        # The review before this one found that the window before was not quiet.
        rows = range(max(history.first, first - rules.period, onset + 1), first)

        def is_quiet(k: int) -> bool:
            # The rows from `first` on are known to be, so a few of them are enough.
            return not unaided(k, min(k + rules.period, first + TOGETHER)).excess(())

        quiet = bisect.bisect(rows, False, key=is_quiet)
        return rows.start + quiet, []
    # What one listed fault now explains will raise an alarm of its own. If that is a sensor's, it
    # shows most there, or in one that follows it.
    weaker = np.argsort(np.nansum(search.left(())[0] ** 2, axis=0))[:-2]
    inputs = np.greater_equal(rules.columns, rules.outputs)
    faults = candidates(search.segment, NEAR * inputs, MOST_FAULTS)
    search.faults = [fault for fault in faults if rules.columns[fault] not in weaker]
    best = tuple(search.options(())[:1])
    # The first rows also show how far a large fault had pulled the filter while it was helped.
    lasting = (search.left(best)[1][FEWEST_ROWS:] > 1).any()
    if not lasting and search.excess(best) <= search.fit(best).h / FAR**2:
        return first, []
    return None, disturbance(history, search.segment, slice(None))


def end_of_kind(
    history: History, rules: Rules, treatment: Treatment, episode: Episode, stop: int
) -> int | None:
    """The row from which a column no longer has this kind and size of fault."""
    first = max(history.first, episode.events[-1].onset, stop - FEW * rules.period)
    # Its event has judged the rows up to here, and would have found an earlier end.
    judged = episode.events[-1].settled - FEWEST_ROWS
    if stop - max(first, judged - FEWEST_ROWS) < 2 * FEWEST_ROWS:
        return None
    segment = _without(history, rules, treatment, first).segment(stop)
    evidence = segment.evidence(treatment.fault, segment.fit(()))._replace(latest=0)
    kind, rows, unit = LASTING[episode.kind], stop - first, rules.inflation(stop)
    tail, neutral = rows - min(rules.period, rows // 2), episode.kind == "gain"
    # A change of kind shows only in the latest rows, and a drift's slope only over many.
    for since in (tail, 0):
        part = _only(evidence, slice(since, None))
        free = _without_offset(part)
        fits = {x.kind: (one, x) for one in LASTING.values() for x in one.fit(free)}
        scores = {
            name: x.h / unit - x.penalty for name, (one, x) in fits.items() if one.admits(free, x)
        }
        own = fits[episode.kind][1] if episode.kind in fits else None
        kept = max(scores.pop(episode.kind, 0), 0)
        best = max(
            (fits[x][1] for x in scores if scores[x] > 0),
            key=lambda x: scores[x.kind],
            default=None,
        )
        ended = best is not None and scores[best.kind] - kept > (rows - since) * np.log(
            VARIANCE_FACTOR
        )
        if own is not None:
            was, now = episode.theta[0] - neutral, own.theta[0] - neutral
            lead = (was - now) ** 2 / (unit * own.theta_std[0] ** 2 + episode.theta_std[0] ** 2)
            ended |= lead > OUTLIER**2 and now / was < 1 / VARIANCE_FACTOR
            ended |= lead > (OUTLIER**2 if since else CLEAR_LEAD) and not kept
        if ended:
            old = next(iter(kind.fit(_without_offset(_only(evidence, slice(tail))))), None)
            end = _change(
                evidence, _signals(evidence, old, tail), _signals(evidence, best, rows - since)
            )
            return max(first + end, judged) if end <= rows - FEWEST_ROWS else None
    return None


def _only(evidence: Evidence, rows: slice) -> Evidence:
    """The evidence of these rows, whatever the column adds in the others."""
    assert evidence.values is not None
    own, whole = np.zeros(len(evidence.b), bool), evidence.definite()
    own[rows] = True
    share = np.linalg.solve(whole[~own][:, ~own], whole[~own]).T
    information = (whole - share @ whole[~own]) * np.outer(own, own)
    b, values = (
        (evidence.b - share @ evidence.b[~own]) * own,
        np.where(own, evidence.values, np.nan),
    )
    return evidence._replace(
        b=b, information=information, scale=evidence.scale * own, values=values
    )


def _without_offset(evidence: Evidence) -> Evidence:
    """Nothing has followed the column's operating point, so that is left free."""
    shared = evidence.information.sum(axis=1)
    share = shared / (shared.sum() + evidence.tolerance * evidence.scale.sum() or 1.0)
    information = evidence.information - np.outer(share, shared)
    return evidence._replace(b=evidence.b - share * evidence.b.sum(), information=information)


class _Signals(NamedTuple):
    """What a kind may add in any row, the weights' prior precision, and its `bonus` for a row."""

    design: np.ndarray
    ridge: np.ndarray
    bonus: float


def _signals(evidence: Evidence, x: Hypothesis | None, rows: int) -> _Signals:
    """Those of a fit to so many rows, or of a healthy column. Either has an offset."""
    assert evidence.values is not None
    offset = np.ones((len(evidence.b), 1))
    if x is None:
        return _Signals(offset, np.zeros(1), 0)
    design = x.design
    if x.kind == "gain":
        design = np.nan_to_num(evidence.values - np.nanmean(evidence.values))[:, None]
    ridge = np.append(0, np.full(design.shape[1], x.ridge))
    return _Signals(np.hstack([offset, design]), ridge, x.bonus / rows)


def _change(evidence: Evidence, old: _Signals, new: _Signals) -> int:
    """The likeliest first row of the new signals, with both fitted afresh for each row tried."""
    rows, information = np.arange(len(evidence.b))[:, None], evidence.definite()

    def h(row: int) -> float:
        design = np.hstack([old.design * (rows < row), new.design * (rows >= row)])
        used = design.any(axis=0)
        design, ridge = design[:, used], np.append(old.ridge, new.ridge)[used]
        d, E = design.T @ evidence.b, design.T @ information @ design
        weights = np.linalg.solve(E + np.diag(ridge + evidence.tolerance * np.diag(E)), d)
        return float(d @ weights) + (old.bonus - new.bonus) * row

    return max(range(len(rows) + 1), key=h)
