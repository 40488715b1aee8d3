"""Ask the latest rows whether what is being treated is still so, and if not, when it ended."""

import bisect

import numpy as np

from .constants import CLEAR_LEAD, FEWEST_ROWS, OUTLIER, REACH, VARIANCE_FACTOR
from .events import Episode
from .evidence import Evidence, Hypothesis
from .explain import Window, disturbance
from .history import History, Treatment
from .kinds import LASTING
from .readings import runs
from .rules import Rules
from .search import Search, candidates


def _without(history: History, rules: Rules, treatment: Treatment, first: int) -> Window:
    others = [x for x in history.treatments if x[:2] != treatment[:2]]
    return Window(history, rules, first, first, others)


def end_of_run(history: History, rules: Rules, treatment: Treatment, stop: int) -> int | None:
    """The first row in which a frozen or silent sensor has a new value."""
    first = max(history.first, treatment.first)
    starts = runs(history, rules, treatment.fault, first, stop)[treatment.kind][1]
    later = starts > max(treatment.first, first - (treatment.kind == "frozen"))
    return first + int(later.argmax()) if later.any() else None


def end_of_upset(
    history: History, rules: Rules, treatment: Treatment, onset: int, stop: int
) -> tuple[int | None, list[float]]:
    """The row from which the filter would be quiet with no help, or else the help that it needs."""

    def unaided(first: int, stop: int) -> Search:
        window = _without(history, rules, treatment, first)
        return window.search(window.segment(stop), [])

    first = stop - rules.period
    if not (search := unaided(first, stop)).excess(()):
        rows = range(max(history.first, first - REACH * rules.period, onset + 1), first)
        quiet = bisect.bisect(
            rows, False, key=lambda k: not unaided(k, k + rules.period).excess(())
        )
        return rows.start + quiet, []
    # What one listed fault now explains will raise an alarm of its own.
    search.faults = candidates(search.segment, np.greater_equal(rules.columns, rules.outputs) * 1.0)
    if not search.excess(tuple(search.options(())[:1])):
        return first, []
    return None, disturbance(history, search.segment, slice(None))


def end_of_kind(
    history: History, rules: Rules, treatment: Treatment, episode: Episode, stop: int
) -> int | None:
    """The row from which a column no longer has this kind and size of fault."""
    first = max(history.first, episode.events[-1].onset, stop - REACH * rules.period)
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
            head = _only(evidence, slice(tail))
            old = next(iter(kind.fit(_without_offset(head))), None)
            leads = _misfits(evidence, part, best, 1) - _misfits(evidence, head, old, -1)
            end = int(np.append(0, np.cumsum(leads)).argmax())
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


def _misfits(whole: Evidence, part: Evidence, x: Hypothesis | None, order: int) -> np.ndarray:
    """Each row's misfit under the fit to a part, given the later rows or in order -1 earlier."""
    noisy, rows = x is not None and x.ridge > 0, len(whole.b)
    design = np.column_stack([np.ones(rows), *([] if x is None or noisy else [x.design])])
    weights = np.linalg.lstsq(design.T @ part.information @ design, design.T @ part.b)[0]
    information = whole.definite()
    both = np.column_stack([whole.b - information @ design @ weights, information])
    if x is not None and noisy:
        both = np.linalg.solve(np.eye(rows) + information / x.ridge, both)
    lower = np.linalg.cholesky(both[:, 1:][::order, ::order])
    return (np.linalg.solve(lower, both[::order, 0]) ** 2 - 2 * np.log(np.diag(lower)))[::order]
