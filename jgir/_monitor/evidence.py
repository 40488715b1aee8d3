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

from .._linalg import adds_rank, eps, rank_tolerance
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
    """Hypotheses fitted together. `basis` spans what they explain; `signals` are by fault."""

    h: float
    residual: Float[np.ndarray, " values"]
    basis: Float[np.ndarray, "signals values"]
    signals: dict[int, np.ndarray]


class Segment:
    """The rows from `first` on, as the filter took them. `alarm` counts from the first."""

    def __init__(
        self, history: History, rules: Rules, recorded: Recorded, first: int, alarm: int
    ) -> None:
        self.rules, self.recorded, self.first, self.alarm = rules, recorded, first, alarm
        self.white, self.length = np.asarray(recorded.white, float).ravel(), len(recorded.white)
        self.tolerance, test = rank_tolerance(recorded.F), history.pipeline.test  # pyright: ignore[reportArgumentType]
        self.entry, self._latest = np.asarray(test.entry, float), self.length - 1 - test.min_age
        rows, n = history.between(first, first + self.length), history.pipeline.plant.states
        logged = rows.y if rows.u is None else np.hstack([rows.y, rows.u])
        self.logged = np.where(rows.running[:, None], logged, np.nan).astype(float)
        self._live = recorded.x[:, 1].any(axis=0) | (np.arange(self.entry.shape[1]) < n)
        self._F = np.zeros(0)
        self._traces: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def include(self, faults: Sequence[int]) -> None:
        """Keep these faults' generators among the states. Any others at rest take no part."""
        self._live |= self.entry[list(faults)].any(axis=(0, 2))

    def onsets(self, fault: int) -> Int[np.ndarray, " onsets"]:
        """Every row, or of too many a geometric grid: a fault found late is dated less exactly."""
        count = _MOST_TRACES // self.rules.sizes[fault]
        if self.rules.columns[fault] >= 0 or self.length <= count:
            return np.arange(self.length)
        away = np.geomspace(1, self.length, max(count // 2, 2)).astype(int) - 1
        return np.unique(np.clip(self.alarm + np.append(-away, away), 0, self.length - 1))

    def traces(self, fault: int) -> tuple[Float[np.ndarray, "R values"], Float[np.ndarray, "R R"]]:
        """M', and M'M."""
        if fault not in self._traces:
            M, column = self.from_each_onset(fault), self.rules.columns[fault]
            if column >= 0:
                M[:-1] -= M[1:]
                M *= self.recorded.seen[:, column, None]
            self._traces[fault] = M, M @ M.T
        return self._traces[fault]

    def from_each_onset(
        self, fault: int, onsets: np.ndarray | None = None
    ) -> Float[np.ndarray, "R values"]:
        """A fault starts its generator, and the filter's error then moves by F and shows by H."""
        self.include([fault])
        live, m = np.flatnonzero(self._live), self.rules.sizes[fault]
        if self._F.shape[-1] != len(live):
            self._F = np.asarray(self.recorded.F.take(live, 1).take(live, 2), float)
        F, H = self._F, np.asarray(self.recorded.H.take(live, 2), float)
        onsets = self.onsets(fault) if onsets is None else onsets
        error = np.tile(self.entry[fault, live, :m].T, (len(onsets), 1))
        M, uncancelled = np.zeros((len(error), *H.shape[:2])), np.zeros(len(error))
        begun, energy = m * np.searchsorted(onsets, np.arange(len(F)), "right"), (H**2).sum(axis=1)
        for k, count in enumerate(begun):
            now = error[:count]
            if self.rules.columns[fault] < 0:
                uncancelled[:count] += now**2 @ energy[k]
            M[:count, k], error[:count] = now @ H[k].T, now @ F[k].T
        M, rounding = M.reshape(len(M), -1), (256 * eps(self.recorded.F)) ** 2  # pyright: ignore[reportArgumentType]
        M[~adds_rank(np.einsum("ij,ij->i", M, M), uncancelled, rounding)] = 0
        return M

    def level(self, x: Hypothesis) -> Float[np.ndarray, " m"]:
        """The step of this fault that the filter is compensating for at its onset."""
        return self.recorded.x[x.onset, 0] @ self.entry[x.fault, :, : len(x.theta)]

    def evidence(self, fault: int, given: Fit) -> Evidence:
        (M, whole), column, values = self.traces(fault), self.rules.columns[fault], None
        products, is_output = (
            M @ np.vstack([given.residual, given.basis]).T,
            0 <= column < self.rules.outputs,
        )
        b, shared = products[:, 0], products[:, 1:]
        if column >= 0:
            values = np.where(self.recorded.seen[:, column], self.logged[:, column], np.nan)
        own = (b, whole - shared @ shared.T, np.diag(whole), self.onsets(fault))
        return Evidence(*own, values, is_output, self.tolerance, self._latest)

    def fit(self, hypotheses: Sequence[Hypothesis]) -> Fit:
        """Least squares for the weights of all their signals."""
        if not hypotheses:
            return Fit(0.0, self.white, np.zeros((0, len(self.white))), {})
        X = np.vstack([x.design.T @ self.traces(x.fault)[0] for x in hypotheses])
        counts, gram = [x.design.shape[1] for x in hypotheses], X @ X.T
        ridge = np.repeat([x.ridge for x in hypotheses], counts) + self.tolerance * np.diag(gram)
        root = np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge + (ridge == 0))))
        basis, signals = root @ X, {}
        parts = basis @ self.white
        for x, weights in zip(hypotheses, np.split(parts @ root, np.cumsum(counts)), strict=False):
            signals[x.fault] = signals.get(x.fault, 0) + x.design @ weights
        h = parts @ parts + sum(x.bonus for x in hypotheses)
        return Fit(float(h), self.white - parts @ basis, basis, signals)
