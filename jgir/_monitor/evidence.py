"""What some rows say about each fault, given any others.

Whatever a fault adds leaves a known trace in the whitened innovations. With the traces as the
columns of M, `b = M' white` and `information = M'M` hold all that the rows say about that fault,
and a signal f has the paper's `d = f'b` and `E = f' information f`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from .._core.linalg import adds_rank, eps, rank_tolerance
from .history import History
from .loops import Recorded
from .rules import Rules

_MOST_TRACES = 1024


class Evidence(NamedTuple):
    """For a channel, entry r is a unit added at row r. For another fault, one of its m from r on.

    `scale` is the information's diagonal with no other fault given. Onsets are at most `latest`.
    """

    b: Float[np.ndarray, " R"]
    information: Float[np.ndarray, "R R"]
    scale: Float[np.ndarray, " R"]
    rows: Int[np.ndarray, " onsets"]
    values: Float[np.ndarray, " T"] | None
    """A channel as logged, and NaN where it took no part."""
    is_output: bool
    tolerance: float
    latest: int

    def definite(self) -> Float[np.ndarray, "R R"]:
        """The information, with rounding error added where a row has none."""
        most = self.scale.max() or 1.0
        floor = np.where(self.scale > self.tolerance * most, self.scale, most)
        return self.information + np.diag(self.tolerance * floor)

    def misfit(self) -> tuple[Float[np.ndarray, " R"], Float[np.ndarray, "R R"]]:
        """Each row's whitened error with all before it left out, and the factor that gives it."""
        lower = np.linalg.cholesky(self.definite())
        return scipy.linalg.solve_triangular(lower, self.b, lower=True, check_finite=False), lower

    def part(self, rows: slice) -> "Evidence":
        """A channel's evidence on these rows, if it is healthy in the others."""
        own = {name: getattr(self, name)[rows] for name in ("b", "scale", "rows", "values")}
        return self._replace(information=self.information[rows, rows], **own)


class Hypothesis(NamedTuple):
    """One fault of one kind. Rows count from the first of the evidence.

    h is twice the log of its likelihood ratio against health, and `penalty` what its free numbers
    and its search would gain by luck, beyond a step's. It adds any mix of the signals in `design`,
    whose weights have the prior precision `ridge`. `bonus` is the part of h that they leave out.
    """

    kind: str
    onset: int
    end: int | None
    h: float
    theta: tuple[float, ...] = ()
    theta_std: tuple[float, ...] = ()
    penalty: float = 0.0
    by_onset: Float[np.ndarray, " onsets"] | None = None
    design: Float[np.ndarray, "R signals"] = np.zeros((0, 0))
    ridge: float = 0.0
    bonus: float = 0.0
    fault: int = -1
    lasts: bool = False
    """Whether it is a kind of a channel that is not compensated for, but reviewed."""
    rise: int = 0
    """The rows in which a step has not yet reached its size."""

    @property
    def place(self) -> tuple[int, int, str, int]:
        """What tells it from another, in the order of telling."""
        return self.onset, self.fault, self.kind, self.end or 0


class Fit(NamedTuple):
    """Hypotheses fitted together. `root` makes their traces orthonormal; `signals` are by fault."""

    hypotheses: Sequence[Hypothesis]
    h: float
    residual: Float[np.ndarray, " values"]
    root: Float[np.ndarray, "signals signals"]
    signals: dict[int, np.ndarray]


class Segment:
    """The rows from `first` on, as the filter took them. `alarm` counts from the first."""

    def __init__(
        self, history: History, rules: Rules, recorded: Recorded, first: int, alarm: int
    ) -> None:
        self.rules, self.recorded, self.first, self.alarm = rules, recorded, first, alarm
        self.white, self.length = np.asarray(recorded.white, float).ravel(), len(recorded.white)
        self.tolerance, test = rank_tolerance(recorded.H), history.pipeline.test  # pyright: ignore[reportArgumentType]
        self.entry, self._latest = np.asarray(test.entry, float), self.length - 1 - test.min_age
        rows, n = history.between(first, first + self.length), history.pipeline.plant.states
        logged = rows.y if rows.u is None else np.hstack([rows.y, rows.u])
        self.logged = np.where(rows.running[:, None], logged, np.nan).astype(float)
        self._live = recorded.x[:, 1].any(axis=0) | (np.arange(self.entry.shape[1]) < n)
        """The plant's states, and the generators that are not known to be at rest."""
        self._traces: dict[int, np.ndarray] = {}
        self._products: dict[tuple[int, int], np.ndarray] = {}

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
        entry, (F, H) = self.entry[fault, :, : self.rules.sizes[fault]].T, self.recorded[:2]
        live = self._live if one_row else self._live | entry.any(axis=0)
        z, m = np.flatnonzero(live)[-1] + 1, len(entry)
        error = np.tile(entry[:, :z], (len(onsets), 1))
        M, uncancelled = np.zeros((len(error), *H.shape[:2])), np.zeros(len(error))
        if one_row:
            seen = self.recorded.seen[:, self.rules.columns[fault], None]
            (own,) = np.flatnonzero(entry)
            moved = np.array([at[:z, own] for at in F])
            M[onsets, onsets], error = H[:, :, own] * seen, (moved - error) * seen
        begun = m * np.searchsorted(onsets + one_row, np.arange(len(F)), "right")
        for k, count in enumerate(begun):
            now, shown = error[:count], H[k, :, :z]
            if self.rules.columns[fault] < 0:
                uncancelled[:count] += now**2 @ (shown**2).sum(axis=0)
            M[:count, k], error[:count] = now @ shown.T, now @ F[k][:z, :z].T
        M, rounding = M.reshape(len(M), -1), (256 * eps(H)) ** 2  # pyright: ignore[reportArgumentType]
        M[~adds_rank(np.einsum("ij,ij->i", M, M), uncancelled, rounding)] = 0
        return M

    def level(self, x: Hypothesis) -> Float[np.ndarray, " m"]:
        """The step of this fault that the filter is compensating for at its onset."""
        return self.recorded.x[x.onset, 0] @ self.entry[x.fault, :, : len(x.theta)]

    def _shared(self, fault: int, hypotheses: Sequence[Hypothesis]) -> np.ndarray:
        """The products of a fault's traces with those of the hypotheses' signals."""
        none = self.product(fault, fault)[:, :0]
        return np.hstack([none, *(self.product(fault, x.fault) @ x.design for x in hypotheses)])

    def evidence(self, fault: int, given: Fit) -> Evidence:
        whole, column, values = self.product(fault, fault), self.rules.columns[fault], None
        b, shared = self.traces(fault) @ given.residual, self._shared(fault, given.hypotheses)
        shared = shared @ given.root.T
        if column >= 0:
            values = np.where(self.recorded.seen[:, column], self.logged[:, column], np.nan)
        own = (b, whole - shared @ shared.T, np.diag(whole), self.onsets(fault), values)
        return Evidence(*own, 0 <= column < self.rules.outputs, self.tolerance, self._latest)

    def fit(self, hypotheses: Sequence[Hypothesis]) -> Fit:
        """Least squares for the weights of all their signals."""
        if not hypotheses:
            return Fit((), 0.0, self.white, np.zeros((0, 0)), {})
        gram = np.vstack([x.design.T @ self._shared(x.fault, hypotheses) for x in hypotheses])
        d = np.hstack([self.traces(x.fault) @ self.white @ x.design for x in hypotheses])
        counts, signals = [x.design.shape[1] for x in hypotheses], {}
        ridge = np.repeat([x.ridge for x in hypotheses], counts) + self.tolerance * np.diag(gram)
        root = np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge + (ridge == 0))))
        parts = root @ d
        for x, weights in zip(hypotheses, np.split(parts @ root, np.cumsum(counts)), strict=False):
            signals[x.fault] = signals.get(x.fault, 0) + x.design @ weights
        h = float(parts @ parts + sum(x.bonus for x in hypotheses))
        return Fit(hypotheses, h, self.white - self.effect(signals), root, signals)

    def effect(self, signals: dict[int, np.ndarray]) -> Float[np.ndarray, " values"] | float:
        """What these signals add to the whitened innovations."""
        return sum(signal @ self.traces(fault) for fault, signal in signals.items())
