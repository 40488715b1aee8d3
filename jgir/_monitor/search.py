"""The fewest listed faults that explain some rows: add, drop and swap hypotheses while it pays."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._plant.channel import KINDS, STUCK
from .constants import CLEAR_LEAD, FAR, FEW, FEWEST_ROWS, MOST_FAULTS, NEAR, TOGETHER
from .evidence import Evidence, Fit, Hypothesis, Segment
from .kinds import FURTHER, PLAIN, Pulse, Shape, fit_kinds
from .measure import Errors, deviation, own_errors

Hypotheses = tuple[Hypothesis, ...]


class Explanation(NamedTuple):
    """Its score is its h less its penalties, in units of a healthy log's chi-square."""

    hypotheses: Hypotheses
    score: float


class Finding(NamedTuple):
    """A hypothesis as judged beside the others, with the next best in its place."""

    hypothesis: Hypothesis
    rival: Hypothesis | None = None
    ambiguous: bool = False


def _is_plain(x: Hypothesis) -> bool:
    return not x.lasts and not (x.kind == "step" and (x.end or x.rise))


def _key(given: Hypotheses) -> frozenset:
    return frozenset((x.place, x.ridge, x.bonus, x.design.sum()) for x in given)


class Search:
    """`ranges` holds, for each input, the size of its values so far."""

    def __init__(self, segment: Segment, faults: Sequence[int], ranges: np.ndarray) -> None:
        self.segment, self.faults, self._ranges = segment, list(faults), ranges
        rules, self.row = segment.rules, segment.first + segment.alarm
        # Beside a huge fault, rounding error takes the place of the noise.
        rounding = float(segment.tolerance * segment.white @ segment.white)
        self.unit = max(rules.inflation(self.row), rounding)
        self.price = float(rules.thresholds_at(self.row).min()) / rules.inflation(self.row)
        self.tried: list[Explanation] = []
        self._fits: dict[frozenset, Fit] = {}
        self._left: dict[frozenset, tuple[Errors, Errors]] = {}
        self._options: dict[tuple[frozenset, bool], list[Hypothesis]] = {}

    def fit(self, given: Hypotheses) -> Fit:
        if (key := _key(given)) not in self._fits:
            self._fits[key] = self.segment.fit(given)
        return self._fits[key]

    def left(self, given: Hypotheses) -> tuple[Errors, Errors]:
        """The outputs' errors that these leave, and the deviation that those make."""
        if (key := _key(given)) not in self._left:
            W, limits = self.segment.recorded.W, self.segment.rules.deviation_limits(self.row)
            errors = own_errors(W, self.fit(given).residual.reshape(W.shape[:2]))
            self._left[key] = errors, np.nan_to_num(deviation(errors, limits))
        return self._left[key]

    def cost(self, given: Hypotheses) -> float:
        return sum(self.price + x.penalty for x in given)

    def gain(self, x: Hypothesis) -> float:
        return x.h / self.unit - self.price - x.penalty

    def options(self, given: Hypotheses, every_kind: bool = True) -> list[Hypothesis]:
        """What could be added, best first.

        The further kinds are dear, so they are tried only where much is left to explain.
        """
        every_kind = every_kind and (not given or self.excess(given) > 0)
        if (key := (_key(given), every_kind)) not in self._options:
            each = {fault: self.segment.evidence(fault, self.fit(given)) for fault in self.faults}
            taken = {x.fault for x in given if x.lasts and x.end is None}
            free = [i for i, x in each.items() if every_kind and x.values is not None]
            room = {i: (each[i].misfit()[0] ** 2).sum() for i in free if i not in taken}
            least = max(room.values(), default=0) / NEAR
            found = (
                self._fit_fault(i, x, room.get(i, -1) >= least or (every_kind and x.values is None))
                for i, x in each.items()
            )
            self._options[key] = sorted(itertools.chain(*found), key=self.gain, reverse=True)
        return self._options[key]

    def _fit_fault(self, fault: int, evidence: Evidence, further: bool) -> list[Hypothesis]:
        rules, column = self.segment.rules, self.segment.rules.columns[fault]
        listed = list(itertools.compress(KINDS, rules.weights[fault]))
        kinds = [kind for kind in PLAIN + FURTHER * bool(further) if kind.name in listed]
        if column < 0:
            pulses = further and (rules.shapes[fault], rules.sizes[fault]) == ("step", 1)
            kinds = [Shape(rules.shapes[fault]), *[Pulse()] * bool(pulses)]
        found = fit_kinds(kinds, evidence)
        if column >= rules.outputs and (size := self._ranges[column - rules.outputs]):
            # An input that is off by far more than it has ever been is the wrong explanation.
            found = [x for x in found if abs(x.theta[0]) < FAR * (1 if x.kind == "gain" else size)]
        return [x._replace(fault=fault) for x in found]

    def climb(self, given: Hypotheses, plain: bool = False, most: int = MOST_FAULTS) -> Explanation:
        """Add the best hypothesis while that pays, and each time swap or drop the others."""

        def scored(given: Hypotheses) -> Explanation:
            return Explanation(given, self.fit(given).h / self.unit - self.cost(given))

        def with_best(given: Hypotheses, every_kind: bool) -> Explanation:
            options = (x for x in self.options(given, every_kind) if not plain or _is_plain(x))
            return scored((*given, *itertools.islice(options, 1)))

        best = scored(given) if given else with_best((), True)
        while len(best.hypotheses) < most and not self.is_hopeless(best.hypotheses):
            new = with_best(best.hypotheses, not plain and len(best.hypotheses) < FEW)
            # A pair that does not pay as it is found may do so once both have moved.
            for _ in range(MOST_FAULTS * (new.score > best.score - self.price / NEAR)):
                before = new.hypotheses
                for x in before:
                    rest = tuple(other for other in new.hypotheses if other is not x)
                    moves = [with_best(rest, not _is_plain(x) or (not plain and len(rest) < 2))]
                    new = max(moves + [scored(rest)] * bool(rest), key=lambda move: move.score)
                if {x.place for x in before} == {x.place for x in new.hypotheses}:
                    break
            self.tried.append(new)
            if new.score <= best.score + 1 / FAR:
                break
            best = new
        self.tried.append(best)
        return best

    def excess(self, given: Hypotheses) -> float:
        """The sum of the squared errors that these leave beyond the limits, from the alarm on."""
        errors, left = (x[max(self.segment.alarm - TOGETHER, 0) :] for x in self.left(given))
        return float(np.nansum(np.where(left > 1, errors, 0) ** 2))

    def spread(self, stop: int | None = None) -> int:
        """How many outputs deviate, from the alarm on."""
        return int((self.left(())[1][self.segment.alarm : stop] > 1).any(axis=0).sum())

    def is_hopeless(self, given: Hypotheses) -> bool:
        """Whether the few faults that may follow could not take away what is left, at this rate."""
        least = min((x.h for x in given), default=0)
        return self.excess(given) > least * (MOST_FAULTS - len(given)) / NEAR or bool(
            self.joint(given)
        )

    def threshold(self, x: Hypothesis) -> float:
        rules = self.segment.rules
        if x.kind in STUCK and not x.design.size:
            return float(rules.thresholds_at(self.row)[x.fault])
        return float(rules.limits("step" if x.kind == "frozen" else x.kind, self.row)[x.fault])

    def needed(self, x: Hypothesis) -> float:
        """The h that makes it a fault. No threshold was set for any further free numbers."""
        if _is_plain(x) or (x.kind == "step" and self.segment.level(x) @ x.theta < 0):
            return self.threshold(x)
        # A step that takes long to rise may be the wander that a drift's threshold allows for.
        slow = self.segment.rules.limits("ramp", self.row)[x.fault]
        slow = slow if x.rise > FEWEST_ROWS and slow < np.inf else 0
        return float(max(self.threshold(x), slow) + self.unit * x.penalty)

    def joint(self, given: Hypotheses, upset: bool = False) -> list[Hypothesis]:
        """Those that begin at once, and so mimic one change in the plant, unless few and plain."""
        given = tuple(x for x in given if x.h > self.needed(x))
        if len({x.fault for x in given}) >= FEW and any(x.lasts for x in given):
            # Such faults are dated too roughly to say that they did not.
            return list(given)
        return [
            x
            for x, y in itertools.permutations(given, 2)
            if x.fault != y.fault
            and abs(x.onset - y.onset) <= TOGETHER
            and (upset or len(given) > FEW + 1 or x.lasts or y.lasts)
            and max(x.h, y.h) < FAR * min(x.h, y.h)
        ]

    def best(self) -> Explanation:
        """The likeliest single fault may imitate two others, so there are further starts."""
        best = self.climb(())
        steps = [x for x in self.options(()) if _is_plain(x)]
        # A loose kind may have taken in a step of its own column.
        loose = {x.fault for x in best.hypotheses if x.lasts}
        for start in [x for x in steps if x.fault in loose and x.kind == "step"][:1]:
            best = max(best, self.climb((start,)), key=lambda found: round(found.score))
        hopeless = self.is_hopeless(best.hypotheses)
        if min(self.segment.rules.columns) >= 0 and len(best.hypotheses) < 2 and not hopeless:
            return best
        starts = sorted({x.fault: x for x in reversed(steps)}.values(), key=self.gain, reverse=True)
        for start in starts[: 1 if hopeless else FEW]:
            if (other := self.climb((start,), plain=True)).score > best.score + 1 / FAR:
                best = self.climb(other.hypotheses)
        return best

    def findings(self, best: Explanation) -> list[Finding]:
        """Each hypothesis fitted again beside the others, by onset."""
        found = []
        for x in best.hypotheses:
            options = self.options(tuple(other for other in best.hypotheses if other is not x))
            x = next((one for one in options if one.place == x.place), x)
            name = (x.fault, x.kind)
            if x.kind == "step" and x.h <= self.needed(x):
                # A step that is a fault as it is does not stop being one for fitting better yet.
                plain = (y for y in options if (y.fault, y.kind) == name and _is_plain(y))
                x = next(plain, x)
            leads = [(self.gain(x) - self.gain(y), y) for y in options if (y.fault, y.kind) != name]
            for other in self.tried:
                if other.hypotheses and all(y.fault != x.fault for y in other.hypotheses):
                    # To raise a doubt, a further fault need only do better than it would by luck.
                    more = max(len(other.hypotheses) - len(best.hypotheses), 0) * self.price / NEAR
                    nearest = min(other.hypotheses, key=lambda y: abs(y.onset - x.onset))
                    lead = best.score - other.score - more
                    leads.append((lead, nearest._replace(h=max(x.h - lead * self.unit, 0))))
            lead, rival = min(leads, key=lambda pair: pair[0], default=(np.inf, None))
            found.append(Finding(x, rival, bool(lead < CLEAR_LEAD)))
        return sorted(found, key=lambda finding: finding.hypothesis.onset)


def candidates(segment: Segment, shares: Float[np.ndarray, " faults"], most: int) -> list[int]:
    """The faults to try. Of the channels, those that deviate most or came nearest to an alarm.

    On a wide plant they are at `most` so many.
    """
    rules, recorded = segment.rules, segment.recorded
    limits = rules.deviation_limits(segment.first + segment.alarm)
    sizes = (
        np.fmax.reduce(deviation(own_errors(recorded.W, recorded.white), limits), initial=0) ** 2
    )
    sizes = np.pad(sizes, (0, len(rules.column_names) - len(sizes)))[list(rules.columns)]
    near = np.flatnonzero((np.array(rules.columns) >= 0) & (np.maximum(sizes, shares) > 1 / NEAR))
    in_turn = np.ravel([near[np.argsort(-x[near], kind="stable")] for x in (sizes, shares)], "F")
    others = [fault for fault, column in enumerate(rules.columns) if column < 0]
    count = MOST_FAULTS
    if len(shares) > FAR:
        # Of many columns, some come near by chance, and each is dear to try.
        count = np.clip((np.maximum(sizes, shares)[near] > 1).sum(), FEW, most)
    return sorted([*dict.fromkeys(in_turn.tolist())][:count] + others)
