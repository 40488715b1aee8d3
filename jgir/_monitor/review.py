"""Ask the latest rows whether what is being treated is still so, and if not, when it ended."""

import bisect
import dataclasses

import numpy as np

from .._filter.pipeline import PipelineState
from .._plant.faults import STUCK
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
from .explain import disturbance
from .history import History, Treatment
from .kinds import LASTING, Evidence, Hypothesis
from .measure import runs
from .search import Search, Segment


def end_of(history: History, episode: Episode, state: PipelineState) -> int | None:
    """The row from which an open episode is no longer so, going by the rows before this state."""
    rules, stop, last = history.rules, int(state._covariance.row), episode.events[-1]
    fault = rules.index(episode.fault)
    if episode.kind == "step" and stop > last.settled:
        # The filter follows the size of a step, and later rows may take it back.
        level, lead = np.abs(np.asarray(state.x) @ history.entry[fault]), episode.lead
        detectable = np.multiply(lead.theta_std, lead.threshold**0.5)
        if (level < np.minimum(detectable, np.abs(episode.theta).max() / NEAR)).all():
            return max(stop - rules.period, last.onset + 1)
    if episode.kind == "impulse":
        return last.end if last.end and stop > last.end + 2 * rules.period else None
    own = next((x for x in history.treated(fault, episode.kind) if not x.end), None)
    if own is None or own.first >= stop:
        return None
    if own.kind in STUCK:
        found = runs(history, fault, max(history.first, own.first), stop)[own.kind]
        return found.recovery(own.kind, rules.limits(own.kind, stop)[fault])
    if episode.fault:
        return _end_of_kind(history, own, episode, stop)
    if stop - rules.period <= last.onset:
        return None
    end, variance = _end_of_upset(history, own, last.onset, stop)
    if end is None:
        history.close(own, stop)
        variance = np.maximum(variance, np.divide(own.variance, VARIANCE_FACTOR))
        history.treatments.append(own._replace(first=stop, variance=variance.tolist()))
    return end


def lead_of_step(history: History, step: Episode, first: int, stop: int) -> float:
    """The h that these rows give to a step of this very size. Below 0 they favour none."""
    evidence = Segment(history.excerpt(first, stop)).evidence(history.rules.index(step.fault))
    theta, d, E = step.theta[0], evidence.b.sum(), evidence.information.sum()
    return float(theta * (2 * d - theta * E) / history.rules.inflation(stop))


def _without(history: History, treatment: Treatment, first: int, stop: int) -> Segment:
    """An upset that adds no noise only lets a large monitor take the rows with rougher gains."""
    others = [x for x in history.treatments if x[:2] != treatment[:2]]
    others.append(Treatment("unexplained", -1, first))
    return Segment(dataclasses.replace(history.excerpt(first, stop), treatments=others))


def _end_of_upset(
    history: History, treatment: Treatment, onset: int, stop: int
) -> tuple[int | None, list[float]]:
    """The row from which the filter would be quiet with no help, or else the help that it needs."""
    rules, first = history.rules, stop - history.rules.period
    segment = _without(history, treatment, first, stop)
    if not segment.recorded.tested.any():
        return None, list(treatment.variance)

    def is_quiet(k: int) -> bool:
        # The rows from `first` on are known to be, so a few of them are enough.
        return not _without(
            history, treatment, k, min(k + rules.period, first + TOGETHER)
        ).unexplained()

    if not segment.unexplained():
        # The review before this one found that the window before was not quiet.
        rows = range(max(history.first, first - rules.period, onset + 1), first)
        return rows.start + bisect.bisect(rows, False, key=is_quiet), []
    # What one listed fault now explains will raise an alarm of its own. If that is a sensor's, it
    # shows most there, or in one that follows it.
    weaker = np.argsort(np.nansum(segment.left()[0] ** 2, axis=0))[:-2]
    faults = segment.candidates(NEAR * np.greater_equal(rules.columns, rules.outputs), MOST_FAULTS)
    search = Search(segment, [fault for fault in faults if rules.columns[fault] not in weaker])
    best = tuple(search.options(())[:1])
    # The first rows also show how far a large fault had pulled the filter while it was helped.
    lasting = (segment.left(best)[1][FEWEST_ROWS:] > 1).any()
    if not lasting and segment.unexplained(best) <= segment.fit(best).h / FAR**2:
        return first, []
    return None, disturbance(segment, slice(None))


def _end_of_kind(history: History, treatment: Treatment, episode: Episode, stop: int) -> int | None:
    """The row from which a column no longer has this kind and size of fault."""
    rules = history.rules
    first = max(history.first, episode.events[-1].onset, stop - FEW * rules.period)
    # Its event has judged the rows up to here, and would have found an earlier end.
    judged = episode.events[-1].settled - FEWEST_ROWS
    if stop - max(first, judged - FEWEST_ROWS) < 2 * FEWEST_ROWS:
        return None
    segment = _without(history, treatment, first, stop)
    evidence = segment.evidence(treatment.fault)._replace(latest=0)
    kind, rows, unit = LASTING[episode.kind], stop - first, rules.inflation(stop)
    tail, neutral = rows - min(rules.period, rows // 2), episode.kind == "gain"
    # A change of kind shows only in the latest rows, and a drift's slope only over many.
    for since in (tail, 0):
        part = _only(evidence, slice(since, None))
        fits = {x.kind: (one, x) for one in LASTING.values() for x in one.fit(part)}
        scores = {x.kind: x.h / unit - x.penalty for one, x in fits.values() if one.admits(part, x)}
        kept = max(scores.pop(episode.kind, 0), 0)
        other = max(scores, key=scores.__getitem__, default="")
        best = fits[other][1] if other and scores[other] > 0 else None
        ended = best is not None and scores[other] - kept > (rows - since) * np.log(VARIANCE_FACTOR)
        if episode.kind in fits:
            own = fits[episode.kind][1]
            was, now = episode.theta[0] - neutral, own.theta[0] - neutral
            lead = (was - now) ** 2 / (unit * own.theta_std[0] ** 2 + episode.theta_std[0] ** 2)
            ended |= lead > OUTLIER**2 and now / was < 1 / VARIANCE_FACTOR
            ended |= lead > (OUTLIER**2 if since else CLEAR_LEAD) and not kept
        if ended:
            old = next(iter(kind.fit(_only(evidence, slice(tail)))), None)
            before, after = _extended(evidence, old, tail), _extended(evidence, best, rows - since)
            end = _change(evidence, before, after)
            return max(first + end, judged) if end <= rows - FEWEST_ROWS else None
    return None


def _only(evidence: Evidence, rows: slice) -> Evidence:
    """The evidence of these rows, whatever the column adds in the others.

    Nothing has followed the column's operating point, so an offset is left free too.
    """
    assert evidence.values is not None
    own, whole = np.zeros(len(evidence.b), bool), evidence.definite()
    own[rows] = True
    share = np.linalg.solve(whole[~own][:, ~own], whole[~own]).T
    information = (whole - share @ whole[~own]) * np.outer(own, own)
    b, scale = (evidence.b - share @ evidence.b[~own]) * own, evidence.scale * own
    offset = information.sum(axis=1)
    share = offset / (offset.sum() + evidence.tolerance * scale.sum() or 1.0)
    b, information = b - share * b.sum(), information - np.outer(share, offset)
    values = np.where(own, evidence.values, np.nan)
    return evidence._replace(b=b, information=information, scale=scale, values=values)


def _extended(evidence: Evidence, x: Hypothesis | None, rows: int) -> Hypothesis:
    """A fit to so many rows, or else health, with its signals in every row and one row's bonus."""
    assert evidence.values is not None
    if x is None:
        return Hypothesis("healthy", 0, None, 0.0, design=np.zeros((len(evidence.b), 0)))
    if x.kind == "gain":
        x = x._replace(design=np.nan_to_num(evidence.values - np.nanmean(evidence.values))[:, None])
    return x._replace(bonus=x.bonus / rows)


def _change(evidence: Evidence, old: Hypothesis, new: Hypothesis) -> int:
    """The likeliest first row of the new signals. Both are fitted afresh, each with an offset."""
    rows, information = np.arange(len(evidence.b))[:, None], evidence.definite()
    before, after = (np.insert(x.design, 0, 1, axis=1) for x in (old, new))
    ridge = np.hstack([[0, *[x.ridge] * x.design.shape[1]] for x in (old, new)])

    def h(row: int) -> float:
        design = np.hstack([before * (rows < row), after * (rows >= row)])
        design = design[:, used := design.any(axis=0)]
        d, E = design.T @ evidence.b, design.T @ information @ design
        weights = np.linalg.solve(E + np.diag(ridge[used] + evidence.tolerance * np.diag(E)), d)
        return float(d @ weights) + (old.bonus - new.bonus) * row

    return max(range(len(rows) + 1), key=h)
