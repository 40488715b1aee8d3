"""Explain the rows around an alarm by as few jumps as the thresholds allow.

A jump is one fault at one onset. Each candidate is judged by its h given the other jumps, whose
sizes are left free, so that two faults close in time do not pass for one of another kind.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from .._linalg import adds_rank, dot, inverse_form, rank_tolerance, whiten
from .._step.gir import Response, advance_signature, new_candidate, size, tie_weight
from .loops import padded

_MOST_JUMPS = 6
ONSET_DROP = 7.35
"""Onsets whose h is within this of the best form a 95% set (Siegmund's likelihood-ratio set)."""
CLEAR_LEAD = 6.0
"""A lead in h of this much is a likelihood ratio of 20."""

_size = jax.jit(size)


@jax.jit
@functools.partial(jnp.vectorize, signature="(m,m),(m),(m)->(),()")
def _ratio_and_rank(E: Array, scale: Array, d: Array) -> tuple[Array, Array]:
    return inverse_form(E, d, scale), whiten(E, scale)[1].sum()


@jax.jit
def _signature(F: Array, H: Array, entry: Array, onsets: Array) -> Float[Array, "T p m"]:
    """Each column of `entry` is added to the state at its own onset."""

    def step(signature: Any, row: Any) -> Any:
        F, H, k = row
        now = jnp.where((k == onsets)[None, :], entry, 0)
        return advance_signature(
            signature, Response(F, H, dot(F, now), dot(H, now)), F.dtype.type(1)
        )

    start = new_candidate(len(entry), entry.shape[1], F.dtype).signature
    return lax.scan(step, start, (F, H, jnp.arange(len(F))))[1]


def _whole_chunks(rows: np.ndarray) -> np.ndarray:
    """Padded to one of few lengths, so that few programs are compiled."""
    return padded(rows, len(rows) + -len(rows) % 64)


def step_traces(F: Any, H: Any, entry: Float[np.ndarray, " z"]) -> Float[np.ndarray, "values T"]:
    """What a unit of one fault leaves in the whitened innovations, for each onset."""
    rows, F, H = len(F), _whole_chunks(F), _whole_chunks(H)
    G = _signature(F, H, np.tile(entry[:, None].astype(F.dtype), len(F)), np.arange(len(F)))
    return np.asarray(G, float)[:rows, :, :rows].reshape(-1, rows)


class Jump(NamedTuple):
    row: int
    fault: int


class Finding(NamedTuple):
    """A jump as judged beside the others. Rows count from the segment's first."""

    jump: Jump
    rows: tuple[int, int]
    h: float
    theta: Float[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m m"]
    identifiable: np.ndarray
    runner_up: int | None
    runner_up_h: float | None
    ambiguous: bool


class _Candidates(NamedTuple):
    """Every candidate, (row, fault), given some jumps."""

    E: np.ndarray
    d: np.ndarray
    h: np.ndarray
    score: np.ndarray


def surprise(h: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """`-2 log` of the chi-square tail: h on a scale that is fair between dimensions."""
    half, x = np.maximum(rank, 1) / 2, np.maximum(h, 1e-300) / 2
    tail = special.gammaincc(half, x)
    far = (half - 1) * np.log(x) - x - special.gammaln(half)
    return -2 * np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-300)), far)


def basis(columns: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal columns with the same span."""
    span = columns[:, :0]
    for column in columns.T:
        # Once leaves a rounding error that may be large beside what is new.
        new = column - span @ (span.T @ column)
        new -= span @ (span.T @ new)
        if adds_rank(new @ new, column @ column, tolerance):
            span = np.column_stack([span, new / np.linalg.norm(new)])
    return span


class Segment:
    """Some rows of the monitor's filter, in whose state every fault is an impulse."""

    def __init__(self, F: np.ndarray, H: np.ndarray, white: np.ndarray, entry: np.ndarray) -> None:
        self.tolerance, self._dtype = rank_tolerance(F), F.dtype  # pyright: ignore[reportArgumentType]
        self.F, self.H, self.white, self.entry = (
            np.asarray(x, float) for x in (F, H, white, entry)
        )
        self._on_device = jax.device_put((self._padded(F), self._padded(H)))
        self._signatures: dict[Jump, np.ndarray] = {}
        faults, states, m = self.entry.shape
        self._E = np.zeros((len(F), faults, m, m))
        self._scale = np.zeros((len(F), faults, m))
        information = np.zeros((states, states))
        for k in reversed(range(len(F))):
            information = self.F[k].T @ information @ self.F[k] + self.H[k].T @ self.H[k]
            self._E[k] = self.entry.mT @ information @ self.entry
            self._scale[k] = np.diag(information) @ self.entry**2

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return _whole_chunks(rows.astype(self._dtype))

    def signature(self, jump: Jump) -> Float[np.ndarray, "values m"]:
        if jump not in self._signatures:
            G = _signature(
                *self._on_device, self.entry[jump.fault].astype(self._dtype), np.array([jump.row])
            )
            visible = adds_rank(np.diagonal(self._E[jump]), self._scale[jump], self.tolerance)
            G = np.asarray(G, float)[: len(self.white)]
            self._signatures[jump] = G.reshape(self.white.size, -1) * visible
        return self._signatures[jump]

    def _correlate(self, columns: np.ndarray) -> Float[np.ndarray, "T faults m columns"]:
        """Every candidate's signature times `columns`, by one backward pass."""
        columns = columns.reshape(*self.white.shape, -1)
        sums = np.zeros((len(columns) + 1, self.entry.shape[1], columns.shape[2]))
        for k in reversed(range(len(columns))):
            sums[k] = self.F[k].T @ sums[k + 1] + self.H[k].T @ columns[k]
        return self.entry.mT[None] @ sums[:-1, None]

    def residual(self, jumps: list[Jump]) -> tuple[np.ndarray, np.ndarray]:
        """What the jumps leave of the innovations, and a basis of what they explain."""
        values = self.white.reshape(-1, 1)
        span = basis(np.hstack([values[:, :0], *map(self.signature, jumps)]), self.tolerance)
        return values - span @ (span.T @ values), span

    def candidates(self, given: list[Jump], inflation: float) -> _Candidates:
        products = self._correlate(np.hstack(self.residual(given)))
        d, shared = products[..., 0], products[..., 1:]
        E = self._E - shared @ shared.mT
        found = _ratio_and_rank(*map(self._padded, (E, self._scale, d)))
        h, rank = (np.asarray(x, float)[: len(E)] for x in found)
        weight = tie_weight(np.arange(len(h))[::-1, None], self._dtype)
        return _Candidates(E, d, h, surprise(h * weight / inflation, rank))

    def size(self, candidates: _Candidates, jump: Jump) -> tuple[np.ndarray, ...]:
        found = _size(
            *(x[jump].astype(self._dtype) for x in (candidates.E, self._scale, candidates.d))
        )
        return tuple(np.asarray(found[x]) for x in ("theta", "theta_covariance", "identifiable"))


class Trigger(NamedTuple):
    """An alarm at row `alarm` of a segment, raised by the faults marked in `alarmed`."""

    alarm: int
    alarmed: np.ndarray
    thresholds: Float[np.ndarray, " faults"]
    min_age: int
    inflation: float
    """How many times larger than chi-square the healthy h is."""
    beaten: tuple[int, ...] = ()
    """Faults that explain the alarm worse than another on the true model, whatever h says."""


def explain(segment: Segment, trigger: Trigger) -> list[Finding]:
    """The jumps in the segment, by onset. At least one starts no later than the alarm."""
    row = np.arange(len(segment.white))[:, None]
    old_enough = row <= len(row) - 1 - trigger.min_age
    early = old_enough & (row <= trigger.alarm)
    known: dict[frozenset[Jump], _Candidates] = {}

    def given_these(given: list[Jump]) -> _Candidates:
        if frozenset(given) not in known:
            known[frozenset(given)] = segment.candidates(given, trigger.inflation)
        return known[frozenset(given)]

    def best(given: list[Jump]) -> Jump | None:
        """The best jump to add. Until one explains the alarm, it is one that does."""
        now, needed = given_these(given), all(jump.row > trigger.alarm for jump in given)
        allowed = (now.h > trigger.thresholds) & (early if needed else old_enough)
        if needed and not allowed.any():
            allowed = early & trigger.alarmed
        if not given and trigger.beaten:
            able = ~np.isin(np.arange(now.h.shape[1]), trigger.beaten)
            allowed = allowed & able if (allowed & able).any() else early & able
        return _argmax(now.score, allowed)

    jumps: list[Jump] = []
    for _ in range(2 * _MOST_JUMPS):
        added = best(jumps) if len(jumps) < _MOST_JUMPS else None
        if added is None:
            break
        jumps.append(added)
        # Each jump is chosen again given the others, and dropped if they make it needless.
        for _ in range(8):
            before = set(jumps)
            for jump in list(jumps):
                jumps.remove(jump)
                jumps += filter(None, [best(jumps)])
            if set(jumps) == before:
                break

    def finding(jump: Jump) -> Finding:
        now = given_these([other for other in jumps if other != jump])
        rows = early if jump.row <= trigger.alarm else old_enough
        h = now.h[:, jump.fault]
        plausible = np.flatnonzero(rows[:, 0] & (h >= h[jump.row] - ONSET_DROP * trigger.inflation))
        rival = _argmax(now.score, rows & (np.arange(now.h.shape[1]) != jump.fault))
        theta, covariance, identifiable = segment.size(now, jump)
        return Finding(
            jump,
            (int(plausible[0]), int(plausible[-1])),
            float(h[jump.row]),
            theta,
            covariance,
            identifiable,
            runner_up=rival and rival.fault,
            runner_up_h=rival and float(now.h[rival]),
            ambiguous=rival is not None and bool(now.score[jump] - now.score[rival] < CLEAR_LEAD),
        )

    return [finding(jump) for jump in sorted(jumps)]


def _argmax(score: np.ndarray, allowed: np.ndarray) -> Jump | None:
    if not allowed.any():
        return None
    return Jump(
        *map(int, np.unravel_index(np.where(allowed, score, -np.inf).argmax(), score.shape))
    )


def similarity(segment: Segment, onset: int, reach: int) -> Float[np.ndarray, "faults faults"]:
    """The largest share of fault i at `onset` that fault j, within `reach` rows, can explain."""
    faults = range(len(segment.entry))
    near = range(max(0, onset - reach), min(onset + reach + 1, len(segment.white)))
    spans = {
        (row, fault): basis(segment.signature(Jump(row, fault)), segment.tolerance)
        for row in near
        for fault in faults
    }

    def share(i: int, j: int) -> float:
        overlaps = (spans[onset, i].T @ spans[row, j] for row in near)
        return max((float(np.linalg.norm(x, 2)) ** 2 for x in overlaps if x.size), default=0.0)

    return np.minimum([[share(i, j) for j in faults] for i in faults], 1.0)
