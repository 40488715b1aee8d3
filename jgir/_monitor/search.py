"""The fewest listed faults that explain some rows: add, drop and swap hypotheses while it pays.

Whatever a fault adds leaves a known trace in the whitened innovations. With the traces as the
columns of M, `b = M' white` and `information = M'M` hold all that the rows say about that fault.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._core.errors import FilterError
from .._core.linalg import adds_rank, eps, rank_tolerance
from .._plant.faults import KINDS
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
from .history import History, Injection, Treatment
from .kinds import FURTHER, PLAIN, Evidence, Hypothesis, Pulse, Shape, fit_kinds
from .loops import Recorded
from .measure import Errors, deviation, own_errors

Hypotheses = tuple[Hypothesis, ...]
Signals = dict[int, np.ndarray]
"""By fault, the weight of each of its traces."""
_MOST_TRACES = 1024


class Fit(NamedTuple):
    """Hypotheses fitted together, and what they leave. `root` makes their traces orthonormal."""

    hypotheses: Hypotheses
    h: float
    root: Float[np.ndarray, "signals signals"]
    signals: Signals
    residual: Float[np.ndarray, " values"]


class Explanation(NamedTuple):
    """Its score is its h less its penalties, in units of a healthy log's chi-square."""

    hypotheses: Hypotheses
    score: float


def _key(given: Hypotheses) -> frozenset:
    return frozenset((x.place, x.ridge, x.bonus, x.design.sum()) for x in given)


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


class Segment:
    """An excerpt of the history as the filter takes it. Its rows and `alarm` count from 0."""

    def __init__(self, history: History, alarm: int = 0, assumed: Sequence[Injection] = ()) -> None:
        self.history, self.rules, self.first = history, history.rules, history.first
        self.alarm, self.length = alarm, history.end - history.first
        recorded, rows = history.record(assumed), history.between(history.first, history.end)
        if not assumed and not (finite := np.isfinite(recorded.white).all(axis=1)).all():
            row = self.first + int(finite.argmin())
            raise FilterError(
                f"the filter failed at row {row}: the readings are so far from the model that "
                f"{recorded.white.dtype} cannot hold the noise beside them. Check the log's units",
                row,
            )
        if self.rules.has_channels and alarm > FEWEST_ROWS:
            recorded = _in_usual_noise(recorded, min(2 * FEWEST_ROWS, alarm - TOGETHER))
        self.recorded, self.tolerance = recorded, rank_tolerance(recorded.H)
        self.white = np.asarray(recorded.white, float).ravel()
        logged = rows.y if rows.u is None else np.hstack([rows.y, rows.u])
        self.logged = np.where(rows.running[:, None], logged, np.nan).astype(float)
        self._traces: dict[int, np.ndarray] = {}
        self._products: dict[tuple[int, int], np.ndarray] = {}
        self._fits: dict[frozenset, Fit] = {}
        self._left: dict[frozenset, tuple[Errors, Errors]] = {}

    def with_treatments(self, more: Sequence[Treatment]) -> "Segment":
        treatments = [*self.history.treatments, *more]
        return Segment(dataclasses.replace(self.history, treatments=treatments), self.alarm)

    def onsets(self, fault: int) -> Int[np.ndarray, " onsets"]:
        """Every row, or of too many a geometric grid: a fault found late is dated less exactly."""
        count = _MOST_TRACES // self.rules.sizes[fault]
        if self.rules.columns[fault] >= 0 or self.length <= count:
            return np.arange(self.length)
        away = np.geomspace(1, self.length, max(count // 2, 2)).astype(int) - 1
        return np.unique(np.clip(self.alarm + np.append(-away, away), 0, self.length - 1))

    def traces(self, fault: int) -> Float[np.ndarray, "R values"]:
        """M'."""
        if fault not in self._traces:
            is_channel = self.rules.columns[fault] >= 0
            self._traces[fault] = self.from_each_onset(fault, self.onsets(fault), is_channel)
        return self._traces[fault]

    def product(self, i: int, j: int) -> Float[np.ndarray, "R R"]:
        """`M'M` between two faults."""
        if (key := (min(i, j), max(i, j))) not in self._products:
            self._products[key] = self.traces(key[0]) @ self.traces(key[1]).T
        return self._products[key] if i <= j else self._products[key].T

    def from_each_onset(
        self, fault: int, onsets: np.ndarray, one_row: bool = False
    ) -> Float[np.ndarray, "R values"]:
        """A fault starts its generator, and the filter's error then moves by F and shows by H.

        With `one_row`, a channel's generator stops again after that row.
        """
        entry, F, H = self.history.entry[fault].T, self.recorded.F, self.recorded.H
        # The generators at the end of the state that are known to be at rest need no work.
        live = self.recorded.x[:, 1].any(axis=0) | (entry.any(axis=0) & (not one_row))
        z = np.flatnonzero(live).max(initial=self.history.pipeline.plant.states - 1) + 1
        error = np.tile(entry[:, :z], (len(onsets), 1))
        M, uncancelled = np.zeros((len(error), *H.shape[:2])), np.zeros(len(error))
        if one_row:
            seen = self.recorded.seen[:, self.rules.columns[fault], None]
            (own,) = np.flatnonzero(entry)
            moved = np.array([at[:z, own] for at in F])
            M[onsets, onsets], error = H[:, :, own] * seen, (moved - error) * seen
        begun = len(entry) * np.searchsorted(onsets + one_row, np.arange(len(F)), "right")
        for k, count in enumerate(begun):
            now, shown = error[:count], H[k, :, :z]
            if self.rules.columns[fault] < 0:
                uncancelled[:count] += now**2 @ (shown**2).sum(axis=0)
            M[:count, k], error[:count] = now @ shown.T, now @ F[k][:z, :z].T
        M = M.reshape(len(M), -1)
        M[~adds_rank(np.einsum("ij,ij->i", M, M), uncancelled, (256 * eps(H)) ** 2)] = 0
        return M

    def level(self, x: Hypothesis) -> Float[np.ndarray, " m"]:
        """The step of this fault that the filter is compensating for at its onset."""
        return self.recorded.x[x.onset, 0] @ self.history.entry[x.fault][:, : len(x.theta)]

    def _shared(self, fault: int, hypotheses: Hypotheses) -> np.ndarray:
        """The products of a fault's traces with those of the hypotheses' signals."""
        none = self.product(fault, fault)[:, :0]
        return np.hstack([none, *(self.product(fault, x.fault) @ x.design for x in hypotheses)])

    def evidence(self, fault: int, given: Hypotheses = ()) -> Evidence:
        fit, whole, column = self.fit(given), self.product(fault, fault), self.rules.columns[fault]
        shared = self._shared(fault, fit.hypotheses) @ fit.root.T
        values = np.where(self.recorded.seen[:, column], self.logged[:, column], np.nan)
        return Evidence(
            b=self.traces(fault) @ fit.residual,
            information=whole - shared @ shared.T,
            scale=np.diag(whole),
            rows=self.onsets(fault),
            values=values if column >= 0 else None,
            is_output=0 <= column < self.rules.outputs,
            tolerance=self.tolerance,
            latest=self.length - 1 - self.history.pipeline.test.min_age,
        )

    def fit(self, given: Hypotheses) -> Fit:
        """Least squares for the weights of all their signals."""
        if not given:
            return Fit((), 0.0, np.zeros((0, 0)), {}, self.white)
        if (key := _key(given)) not in self._fits:
            gram = np.vstack([x.design.T @ self._shared(x.fault, given) for x in given])
            d = np.hstack([self.traces(x.fault) @ self.white @ x.design for x in given])
            counts, signals = [x.design.shape[1] for x in given], {}
            ridge = np.repeat([x.ridge for x in given], counts) + self.tolerance * np.diag(gram)
            root = np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge + (ridge == 0))))
            parts = root @ d
            for x, weights in zip(given, np.split(parts @ root, np.cumsum(counts)), strict=False):
                signals[x.fault] = signals.get(x.fault, 0) + x.design @ weights
            h = float(parts @ parts + sum(x.bonus for x in given))
            self._fits[key] = Fit(given, h, root, signals, self.white - self.effect(signals))
        return self._fits[key]

    def effect(self, signals: Signals) -> Float[np.ndarray, " values"] | float:
        """What these signals add to the whitened innovations."""
        return sum(signal @ self.traces(fault) for fault, signal in signals.items())

    def left(self, given: Hypotheses = ()) -> tuple[Errors, Errors]:
        """The outputs' errors that these leave, and the deviation that those make."""
        if (key := _key(given)) not in self._left:
            W, limits = self.recorded.W, self.rules.deviation_limits(self.first + self.alarm)
            errors = own_errors(W, self.fit(given).residual.reshape(W.shape[:2]))
            self._left[key] = errors, np.nan_to_num(deviation(errors, limits))
        return self._left[key]

    def unexplained(self, given: Hypotheses = ()) -> float:
        """The sum of the squared errors that these leave beyond the limits, from the alarm on."""
        errors, left = (x[max(self.alarm - TOGETHER, 0) :] for x in self.left(given))
        return float(np.nansum(np.where(left > 1, errors, 0) ** 2))

    def deviating(self, stop: int | None = None) -> int:
        """How many outputs deviate, from the alarm on."""
        return int((self.left()[1][self.alarm : stop] > 1).any(axis=0).sum())

    def candidates(self, shares: Float[np.ndarray, " faults"], most: int) -> list[int]:
        """The faults to try. Of the channels, those that deviate most or came nearest to an alarm.

        On a wide plant they are at `most` so many.
        """
        columns, sizes = np.array(self.rules.columns), np.zeros(len(self.rules.column_names))
        sizes[: self.rules.outputs] = self.left()[1].max(axis=0) ** 2
        ranks = np.stack([sizes[columns], shares])
        near = np.flatnonzero((columns >= 0) & (ranks.max(axis=0) > 1 / NEAR))
        in_turn = near[np.argsort(-ranks[:, near], kind="stable")].ravel("F").tolist()
        count = MOST_FAULTS
        if len(shares) > FAR:
            # Of many columns, some come near by chance, and each is dear to try.
            count = np.clip((ranks.max(axis=0)[near] > 1).sum(), FEW, most)
        return sorted([*dict.fromkeys(in_turn)][:count] + np.flatnonzero(columns < 0).tolist())


class Search:
    """Among these faults. `unit` is a healthy log's chi-square, and `penalty` a step's in units."""

    def __init__(self, segment: Segment, faults: list[int]) -> None:
        self.segment, self.faults, self.rules = segment, faults, segment.rules
        self.row = segment.first + segment.alarm
        inflation = self.rules.inflation(self.row)
        # Beside a huge fault, rounding error takes the place of the noise.
        self.unit = max(inflation, float(segment.tolerance * segment.white @ segment.white))
        self.penalty = float(self.rules.thresholds_at(self.row).min()) / inflation
        self.tried: list[Explanation] = []
        self._options: dict[tuple[frozenset, bool], list[Hypothesis]] = {}
        self._largest = np.fmax.reduce(np.abs(segment.logged[:, self.rules.outputs :]), initial=0)
        """For each input, the size of its values so far."""
        if segment.first and (seen := segment.history.marks[segment.first]._mean.memory.inputs):
            self._largest = np.abs([self._largest, seen.least, seen.most]).max(axis=0)

    def cost(self, given: Hypotheses) -> float:
        return sum(self.penalty + x.penalty for x in given)

    def gain(self, x: Hypothesis) -> float:
        return x.h / self.unit - self.penalty - x.penalty

    def options(self, given: Hypotheses, every_kind: bool = True) -> list[Hypothesis]:
        """What could be added, best first.

        The further kinds are dear, so they are tried only where much is left to explain.
        """
        every_kind = every_kind and (not given or self.segment.unexplained(given) > 0)
        if (key := (_key(given), every_kind)) not in self._options:
            each = {fault: self.segment.evidence(fault, given) for fault in self.faults}
            taken = {x.fault for x in given if x.lasts and x.end is None}
            free = [i for i, x in each.items() if every_kind and x.values is not None]
            room = {i: (each[i].misfit() ** 2).sum() for i in free if i not in taken}
            least, found = max(room.values(), default=0) / NEAR, []
            for i, x in each.items():
                further = every_kind if x.values is None else room.get(i, -1) >= least
                found += self._fit_fault(i, x, further)
            self._options[key] = sorted(found, key=self.gain, reverse=True)
        return self._options[key]

    def _fit_fault(self, fault: int, evidence: Evidence, further: bool) -> list[Hypothesis]:
        rules, column = self.rules, self.rules.columns[fault]
        listed = list(itertools.compress(KINDS, rules.weights[fault]))
        kinds = [kind for kind in (PLAIN + FURTHER if further else PLAIN) if kind.name in listed]
        if column < 0:
            pulses = further and (rules.shapes[fault], rules.sizes[fault]) == ("step", 1)
            kinds = [Shape(rules.shapes[fault]), *([Pulse()] if pulses else [])]
        found = fit_kinds(kinds, evidence)
        if column >= rules.outputs and (size := self._largest[column - rules.outputs]):
            # An input that is off by far more than it has ever been is the wrong explanation.
            found = [x for x in found if abs(x.theta[0]) < FAR * (1 if x.kind == "gain" else size)]
        return [x._replace(fault=fault) for x in found]

    def climb(self, given: Hypotheses, plain: bool = False, most: int = MOST_FAULTS) -> Explanation:
        """Add the best hypothesis while that pays, and each time swap or drop the others."""

        def scored(given: Hypotheses) -> Explanation:
            return Explanation(given, self.segment.fit(given).h / self.unit - self.cost(given))

        def with_best(given: Hypotheses, every_kind: bool) -> Explanation:
            options = (x for x in self.options(given, every_kind) if not plain or x.is_plain)
            return scored((*given, *itertools.islice(options, 1)))

        best = scored(given) if given else with_best((), True)
        while len(best.hypotheses) < most and not self.is_hopeless(best.hypotheses):
            new = with_best(best.hypotheses, not plain and len(best.hypotheses) < FEW)
            # A pair that does not pay as it is found may do so once both have moved.
            for _ in range(MOST_FAULTS if new.score > best.score - self.penalty / NEAR else 0):
                before = new.hypotheses
                for x in before:
                    rest = tuple(other for other in new.hypotheses if other is not x)
                    new = with_best(rest, not x.is_plain or (not plain and len(rest) < 2))
                    new = max(new, scored(rest) if rest else new, key=lambda move: move.score)
                if {x.place for x in before} == {x.place for x in new.hypotheses}:
                    break
            self.tried.append(new)
            if new.score <= best.score + 1 / FAR:
                break
            best = new
        self.tried.append(best)
        return best

    def is_hopeless(self, given: Hypotheses) -> bool:
        """Whether the few faults that may follow could not take away what is left, at this rate."""
        room = min((x.h for x in given), default=0) * (MOST_FAULTS - len(given)) / NEAR
        return self.segment.unexplained(given) > room or bool(self.joint(given))

    def threshold(self, x: Hypothesis) -> float:
        if not x.design.size and x.kind != "impulse":
            # Its h is the fault's running statistic, which has the kind's weight in it.
            return float(self.rules.thresholds_at(self.row)[x.fault])
        return float(self.rules.limits("step" if x.kind == "frozen" else x.kind, self.row)[x.fault])

    def needed(self, x: Hypothesis) -> float:
        """The h that makes it a fault. No threshold was set for any further free numbers."""
        if x.is_plain or (x.kind == "step" and self.segment.level(x) @ x.theta < 0):
            return self.threshold(x)
        # A step that takes long to rise may be the wander that a drift's threshold allows for.
        slow = self.rules.limits("ramp", self.row)[x.fault]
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
            and x.begins_with(y)
            and (upset or len(given) > FEW + 1 or x.lasts or y.lasts)
            and max(x.h, y.h) < FAR * min(x.h, y.h)
        ]

    def best(self) -> Explanation:
        """The likeliest single fault may imitate two others, so there are further starts."""
        best = self.climb(())
        steps = [x for x in self.options(()) if x.is_plain]
        # A loose kind may have taken in a step of its own column.
        loose = {x.fault for x in best.hypotheses if x.lasts}
        for start in [x for x in steps if x.fault in loose and x.kind == "step"][:1]:
            best = max(best, self.climb((start,)), key=lambda found: round(found.score))
        hopeless = self.is_hopeless(best.hypotheses)
        if min(self.rules.columns) >= 0 and len(best.hypotheses) < 2 and not hopeless:
            return best
        starts = sorted({x.fault: x for x in reversed(steps)}.values(), key=self.gain, reverse=True)
        for start in starts[: 1 if hopeless else FEW]:
            if (other := self.climb((start,), plain=True)).score > best.score + 1 / FAR:
                best = self.climb(other.hypotheses)
        return best

    def with_rivals(self, best: Explanation) -> list[Hypothesis]:
        """Each hypothesis fitted again beside the others, with the next best in its place."""
        found = []
        for x in best.hypotheses:
            options = self.options(tuple(other for other in best.hypotheses if other is not x))
            x = next((one for one in options if one.place == x.place), x)
            name = (x.fault, x.kind)
            if x.kind == "step" and x.h <= self.needed(x):
                # A step that is a fault as it is does not stop being one for fitting better yet.
                x = next((y for y in options if (y.fault, y.kind) == name and y.is_plain), x)
            leads = [(self.gain(x) - self.gain(y), y) for y in options if (y.fault, y.kind) != name]
            for others, score in self.tried:
                if others and all(y.fault != x.fault for y in others):
                    # To raise a doubt, a further fault need only do better than it would by luck.
                    more = max(len(others) - len(best.hypotheses), 0) * self.penalty / NEAR
                    lead = best.score - score - more
                    nearest = min(others, key=lambda y: abs(y.onset - x.onset))
                    leads.append((lead, nearest._replace(h=max(x.h - lead * self.unit, 0))))
            lead, rival = min(leads, key=lambda pair: pair[0], default=(np.inf, None))
            found.append(x._replace(rival=rival, ambiguous=bool(lead < CLEAR_LEAD)))
        return sorted(found, key=lambda x: x.onset)
