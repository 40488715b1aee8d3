"""The rows around an alarm, as evidence on each channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._channel import KINDS
from .._linalg import rank_tolerance
from .history import History
from .hypotheses import FITS, Evidence, Hypothesis
from .isolation import step_traces
from .loops import Recorded
from .rules import Rules

LEAST_VARIANCE = 3.0
"""Noise that grows by less than this factor is no fault."""
HEALTHY_ROWS = 40
"""A channel is taken back once it has been healthy for this many rows."""


class Finding(NamedTuple):
    """A hypothesis on one fault. If it is "unexplained", `channels` are those that show it."""

    fault: int
    hypothesis: Hypothesis
    rival: "Finding | None" = None
    ambiguous: bool = False
    channels: tuple[int, ...] = ()


def _usual_spread(recorded: Recorded) -> Float[np.ndarray, " p"]:
    """How far the noise has grown by itself, going by the first rows."""
    white, seen = recorded.white[:HEALTHY_ROWS], recorded.tested[:HEALTHY_ROWS]
    variance = np.minimum(white**2, 9).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    # Few rows may be that much larger by chance.
    return np.sqrt(
        np.clip(variance / (1 + np.sqrt(2 / np.maximum(seen.sum(axis=0), 1))), 1, LEAST_VARIANCE)
    )


class Stretch:
    """The rows from `first` up to `stop`, with no clipping, as evidence on each channel."""

    def __init__(
        self,
        history: History,
        rules: Rules,
        recorded: Recorded,
        first: int,
        including: Sequence[int] = (),
        spread: Sequence[float] | None = None,
    ) -> None:
        self.rules, self.first, self.recorded = rules, first, recorded
        self.rows = history.between(first, first + len(recorded.white), including)
        self.spread = _usual_spread(recorded) if spread is None else np.array(spread)
        self.white = np.asarray(recorded.white, float) / self.spread
        self._entry, self._traces = np.asarray(history.pipeline.test.entry), {}
        logged = self.rows.y if self.rows.u is None else np.hstack([self.rows.y, self.rows.u])
        self.logged = np.where(self.rows.running[:, None], logged, np.nan).astype(float)

    def traces(self, fault: int) -> Float[np.ndarray, "values T"]:
        """What a unit that the channel adds at each row leaves in the innovations."""
        if fault not in self._traces:
            steps = step_traces(
                self.recorded.F,
                self.recorded.H / self.spread[:, None].astype(self.recorded.H.dtype),
                self._entry[fault, :, 0],
            )
            self._traces[fault] = -np.diff(steps, axis=1, append=0)
        return self._traces[fault]

    def evidence(self, fault: int, white: np.ndarray) -> Evidence:
        column, (rows, p) = self.rules.columns[fault], white.shape
        M = self.traces(fault)[: rows * p, :rows]
        used = (
            self.recorded.seen[:rows, column] if column < p else ~self.rows.left_out[:rows, column]
        )
        values = np.where(used, self.logged[:rows, column], np.nan)
        if column < p:
            M = M * used
        return Evidence(
            M.T @ white.ravel(), M.T @ M, values, column < p, rank_tolerance(self.recorded.F)
        )

    def hypotheses(self, fault: int, evidence: Evidence) -> list[Hypothesis]:
        kinds = (
            kind for kind, weight in zip(KINDS, self.rules.weights[fault], strict=True) if weight
        )
        found = [one for kind in kinds if kind in FITS for one in FITS[kind](evidence)]
        least = LEAST_VARIANCE - 1 - np.log(LEAST_VARIANCE)
        rows = np.cumsum(np.isfinite(evidence.values)[::-1])[::-1]
        return [one for one in found if one.kind != "noise" or one.h > least * rows[one.onset]]

    def without(self, finding: Finding, white: np.ndarray) -> np.ndarray:
        M = self.traces(finding.fault)[: white.size, : len(white)]
        return white - (M @ finding.hypothesis.signal).reshape(white.shape)
