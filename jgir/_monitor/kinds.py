"""Each kind of fault as a small class that gives its likelihood, its onset and its size.

In the `Evidence` of some rows, a signal f has the paper's `d = f'b` and `E = f' information f`.
"""

import abc
import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from .._core.linalg import adds_rank
from .constants import (
    FEW,
    FEWEST_ROWS,
    LEAST_GAIN,
    LONGEST_IMPULSE,
    MOST_CORRELATION,
    NEAR,
    OUTLIER,
    RARITY,
    TOGETHER,
    VARIANCE_FACTOR,
)
from .history import Treatment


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

    def misfit(self) -> Float[np.ndarray, " R"]:
        """Each row's whitened error with all before it left out."""
        lower = np.linalg.cholesky(self.definite())
        return scipy.linalg.solve_triangular(lower, self.b, lower=True, check_finite=False)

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
    rival: "Hypothesis | None" = None
    """The next best in its place. With `ambiguous`, the rows cannot tell which it is."""
    ambiguous: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether it has no more free numbers than the running tests allow for."""
        return not self.lasts and not (self.kind == "step" and (self.end or self.rise))

    @property
    def place(self) -> tuple[int, int, str, int]:
        """What tells it from another, in the order of telling."""
        return self.onset, self.fault, self.kind, self.end or 0

    def begins_with(self, other: "Hypothesis") -> bool:
        return abs(self.onset - other.onset) <= TOGETHER

    def treatment(self, first: int) -> Treatment:
        return Treatment(self.kind, self.fault, first + self.onset, self.end and first + self.end)


def penalty(evidence: Evidence, free: float, tried: float = 1) -> float:
    """What so many further free numbers, and the best of so many tries, add to h by luck."""
    return free * math.log(max(len(evidence.rows), FEWEST_ROWS)) + 2 * math.log(tried)


def _onwards(array: np.ndarray) -> np.ndarray:
    return np.cumsum(array[::-1], axis=0)[::-1]


def _products(evidence: Evidence, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, ...]:
    """`f'If`, `f'Ig` and `g'Ig`, with I the information, from each onset on and for each column."""
    half = np.triu(evidence.information)
    np.fill_diagonal(half, np.diag(half) / 2)
    on_f, on_g = half @ f, half @ g
    return _onwards(2 * f * on_f), _onwards(f * on_g + g * on_f), _onwards(2 * g * on_g)


def _inverse(evidence: Evidence, E: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return 1 / np.where(adds_rank(E, scale, evidence.tolerance), E, np.inf)


def _best(evidence: Evidence, h: np.ndarray) -> int:
    """The place of the best onset. The latest wins a tie, as it does in the GIR."""
    h = np.where(evidence.rows[: len(h)] <= max(evidence.latest, evidence.rows[0]), h, -np.inf)
    return int(np.flatnonzero(h >= h.max() - evidence.tolerance * abs(h.max()))[-1])


def _from(onset: int, *signals: np.ndarray) -> np.ndarray:
    return np.column_stack(signals) * (np.arange(len(signals[0])) >= onset)[:, None]


class Kind(abc.ABC):
    """One way in which a fault may unfold."""

    name: str

    @abc.abstractmethod
    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        """Its likeliest forms."""

    def admits(self, evidence: Evidence, found: Hypothesis) -> bool:
        """Whether that is a fault of this kind, and not merely its best imitation of another."""
        return True


Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""d, E and its scale for a signal from each onset on, and those signals as columns."""


def _as_steps(evidence: Evidence) -> Sums:
    b, information, scale = evidence[:3]
    if evidence.values is None:
        return b, information, scale, np.eye(len(b))
    return _onwards(b), _onwards(_onwards(information).T), _onwards(scale), np.tri(len(b))


def _as_ramps(evidence: Evidence) -> Sums:
    """The same for a ramp, which is a step at every row from its onset on."""
    d, E, scale, signals = _as_steps(evidence)
    ages = len(d) - evidence.rows
    return _onwards(d), _onwards(_onwards(E).T), ages**2 * scale, signals.cumsum(0)


def _difference(evidence: Evidence, sums: Sums, allowed: np.ndarray) -> Hypothesis:
    """The likeliest signal less a later one. Entry (r, e) of `allowed` is for those two onsets."""
    d, E, scale, signals = sums
    inverse = allowed * _inverse(evidence, np.diag(E)[:, None] + np.diag(E) - 2 * E, scale[:, None])
    h = (d[:, None] - d) ** 2 * inverse
    r = _best(evidence, h.max(axis=1))
    e = _best(evidence, h[r])
    sizes = ((d[r] - d[e]) * inverse[r, e],), (inverse[r, e] ** 0.5,)
    rest = penalty(evidence, 0, len(d)), h.max(axis=1), signals[:, [r]] - signals[:, [e]]
    return Hypothesis("step", int(evidence.rows[r]), int(evidence.rows[e]), h[r, e], *sizes, *rest)


class Shape(Kind):
    """A user's fault with its m entries, or a channel's step: the paper's `h = d' pinv(E) d`."""

    def __init__(self, name: str = "step") -> None:
        self.name = name

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        d, E, scale, signals = _as_steps(evidence)
        count, each = len(evidence.rows), np.arange(len(evidence.rows))
        m = len(d) // count
        unit = _inverse(evidence, scale, scale).reshape(count, m) ** 0.5
        blocks = E.reshape(count, m, count, m)[each, :, each] * unit[:, None] * unit[:, :, None]
        energy, axes = np.linalg.eigh(blocks)
        kept = energy > evidence.tolerance
        root = unit[:, :, None] * axes / np.sqrt(np.where(kept, energy, np.inf))[:, None]
        parts = np.einsum("rij,ri->rj", root, d.reshape(count, m))
        r = _best(evidence, h := (parts**2).sum(axis=1))
        known = (axes[r] ** 2 @ ~kept[r]) < evidence.tolerance**0.5
        std = np.where(known, np.linalg.norm(root[r], axis=1), np.inf)
        sizes = tuple(root[r] @ parts[r]), tuple(std)
        rest = penalty(evidence, max(kept[r].sum() - 1, 0)), h, signals[:, r * m + np.arange(m)]
        onset = int(evidence.rows[r])
        end = onset + 1 if self.name == "impulse" else None
        return [Hypothesis(self.name, onset, end, h[r], *sizes, *rest)]


class Pulse(Kind):
    """A step that ends within the rows. A channel's shortest are impulses instead."""

    name = "step"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        rows, least = evidence.rows, LONGEST_IMPULSE * (evidence.values is not None)
        allowed = (rows - rows[:, None] > least) & (rows < rows[-1] - LONGEST_IMPULSE)
        return [_difference(evidence, _as_steps(evidence), allowed)]


class Rise(Kind):
    """A step that takes some rows: a ramp, less a later one. theta is where it stays."""

    name = "step"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        rows = evidence.rows
        rises = rows - rows[:, None]
        allowed = (rises > 1) & (rises <= 2 * FEWEST_ROWS) & (rows < len(rows) - FEWEST_ROWS)
        x = _difference(evidence, _as_ramps(evidence), allowed)
        rise = max((x.end or 0) - x.onset, 1)
        theta, std = (rise * x.theta[0],), (rise * x.theta_std[0],)
        return [x._replace(end=None, rise=rise - 1, theta=theta, theta_std=std)]


class Impulse(Kind):
    """Any values at all, for a few rows. theta is the one that shows most."""

    name = "impulse"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        found, rows, information = [], len(evidence.b), evidence.definite()
        for length in range(1, min(LONGEST_IMPULSE, rows) + 1):
            index = np.arange(rows - length + 1)[:, None] + np.arange(length)
            covariance = np.linalg.inv(information[index[:, :, None], index[:, None, :]])
            theta = np.einsum("rij,rj->ri", covariance, evidence.b[index])
            h = (evidence.b[index] * theta).sum(axis=1)
            r = _best(evidence, h)
            std = np.sqrt(np.abs(np.diag(covariance[r])))
            most, luck = np.abs(theta[r] / std).argmax(), penalty(evidence, length - 1, 2 * length)
            sizes = (float(theta[r, most]),), (float(std[most]),)
            design = np.eye(rows, length, -r)
            found.append(Hypothesis(self.name, r, r + length, h[r], *sizes, luck, h, design))
        return found


class Ramp(Kind):
    name = "ramp"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        d, E, scale, signals = _as_ramps(evidence)
        inverse = _inverse(evidence, np.diag(E), scale)
        r = _best(evidence, h := d**2 * inverse)
        sizes, luck = (
            ((d[r] * inverse[r],), (inverse[r] ** 0.5,)),
            penalty(evidence, RARITY["ramp"]),
        )
        return [Hypothesis(self.name, r, None, h[r], *sizes, luck, h, signals[:, [r]])]


class Gain(Kind):
    """The channel adds `share * value + offset`."""

    name = "gain"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        assert evidence.values is not None
        if not (seen := np.isfinite(evidence.values)).any():
            return []
        f, one = np.where(seen, evidence.values - evidence.values[seen].mean(), 0), 1.0 + 0 * seen
        offset, (of_signal, shared, of_offset) = _onwards(evidence.b), _products(evidence, f, one)
        inverse = _inverse(evidence, of_offset, _onwards(evidence.scale))
        d = _onwards(evidence.b * f) - shared * inverse * offset
        E = of_signal - shared**2 * inverse
        spread = _inverse(evidence, E, _onwards(evidence.scale * f**2))
        share, count = d * spread, _onwards(seen) * evidence.is_output
        if evidence.is_output:
            # Shrinking a reading shrinks its noise. Without the Jacobian, all noise reads as gain.
            share = (1 + share - np.sqrt((1 - share) ** 2 + 4 * count * spread)) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = 1 / (1 - share) if evidence.is_output else 1 + share
            h = 2 * share * d - share**2 * E - count * np.log(factor**2)
        # Nor is it a smaller gain if the innovations are merely quiet: the Jacobian earns nothing.
        h = np.minimum(h, d**2 * spread) + offset**2 * inverse
        r = _best(evidence, h := np.where((spread > 0) & np.isfinite(h), h, 0))
        if not h[r]:
            return []
        slope = factor[r] ** 2 if evidence.is_output else 1
        sizes = (factor[r],), (slope / math.sqrt(E[r] + count[r] * factor[r] ** 2),)
        bonus = h[r] - d[r] ** 2 * spread[r] - offset[r] ** 2 * inverse[r]
        # Noise is commoner than a large gain on a signal that is mostly noise, and a step than a
        # gain that is mostly an offset.
        free = RARITY["gain"] + math.log(max(factor[r], 1)) ** 2
        free += RARITY["offset"] * (offset[r] ** 2 * inverse[r] > h[r] / NEAR)
        rest = penalty(evidence, free), h, _from(r, f, one)
        return [Hypothesis(self.name, r, None, h[r], *sizes, *rest, bonus=bonus)]

    def admits(self, evidence: Evidence, found: Hypothesis) -> bool:
        # A coarse sensor that rests flips between a few values, more or less often by chance.
        levels = len(np.unique(found.design[found.onset :, 0]))
        moves = levels > OUTLIER or not evidence.is_output
        return moves and not 1 / LEAST_GAIN < found.theta[0] < LEAST_GAIN


class Noise(Kind):
    """With variance q, `h = b' (information + I / q)^-1 b - log det(I + q information)`."""

    name = "noise"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        if not evidence.scale.any():
            return []
        b, information = evidence.b[::-1], evidence.definite()[::-1, ::-1]
        unit = np.median(evidence.scale[evidence.scale > 0])

        def terms(log_q: float) -> np.ndarray:
            # With the rows last to first, one factor serves every onset.
            lower = np.linalg.cholesky(np.eye(len(b)) + math.exp(log_q) * information)
            z = scipy.linalg.solve_triangular(lower, b, lower=True, check_finite=False)
            return np.cumsum([math.exp(log_q) * z**2, -2 * np.log(np.diag(lower))], axis=1)[:, ::-1]

        def loss(log_q: float) -> float:
            h = terms(log_q).sum(axis=0)
            return -h[_best(evidence, h)]

        bounds = np.log([0.5 / unit, max((b**2).max() / unit**2, 2 / unit)])
        log_q = scipy.optimize.fminbound(loss, *bounds, xtol=0.1)
        explained, bonus = terms(log_q)  # pyright: ignore[reportArgumentType]
        r, size = _best(evidence, h := explained + bonus), math.exp(log_q / 2)  # pyright: ignore
        # Fisher's information on log q, from the share of each error that the noise accounts for.
        shares = 1 / (1 + 1 / (size**2 * np.abs(np.linalg.eigvalsh(evidence.definite()[r:, r:]))))
        sizes, design = ((size,), (size / math.sqrt(2 * shares @ shares),)), np.eye(len(b))[:, r:]
        rest = penalty(evidence, RARITY["noise"]), h, design, size**-2, bonus[r]
        return [Hypothesis(self.name, r, None, h[r], *sizes, *rest)]

    def admits(self, evidence: Evidence, found: Hypothesis) -> bool:
        # A large enough variance would explain anything at all, such as a slow error or two spikes.
        own = evidence.part(slice(found.onset, None))
        added = np.linalg.solve(own.information + found.ridge * np.eye(len(own.b)), own.b)
        added = added[own.scale > 0]
        white = bool(added[1:] @ added[:-1] <= MOST_CORRELATION * (added @ added))
        return white and found.h > len(added) * (VARIANCE_FACTOR - 1 - math.log(VARIANCE_FACTOR))


class Oscillation(Kind):
    name = "oscillation"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        rows, time = len(evidence.b), np.arange(len(evidence.b))[:, None]
        if rows < FEWEST_ROWS:
            return []
        scale, spacing = _onwards(evidence.scale)[:, None], 2 * np.pi / rows

        def fit(frequencies: np.ndarray) -> tuple[np.ndarray, ...]:
            cos, sin = np.cos(time * frequencies), np.sin(time * frequencies)
            of_cos, shared, of_sin = _products(evidence, cos, sin)
            first, d = _inverse(evidence, of_cos, scale), _onwards(evidence.b[:, None] * cos)
            second = _inverse(evidence, of_sin - shared**2 * first, scale)
            rest = _onwards(evidence.b[:, None] * sin) - shared * first * d
            periods = (rows - time) * frequencies / (2 * np.pi)
            h = (d**2 * first + rest**2 * second) * (periods >= FEW - evidence.tolerance)
            amplitude = np.hypot((d - shared * rest * second) * first, rest * second)
            return h * (time <= evidence.latest), amplitude, np.sqrt(first), cos, sin

        frequencies = spacing * np.arange(1, rows // 2 + 1)
        for _ in range(3):
            best, spacing = frequencies[fit(frequencies)[0].max(axis=0).argmax()], spacing / 8
            frequencies = np.minimum(best + spacing * np.arange(-8, 9), np.pi)
        h, amplitude, std, cos, sin = fit(frequencies)
        j = int(h.max(axis=0).argmax())
        best, r = frequencies[j], _best(evidence, h[:, j])
        if not h[r, j]:
            return []
        # The period's error is the Cramer-Rao bound.
        period, slip = 2 * np.pi / best, math.sqrt(12 / h[r, j]) / (rows - r) / best
        sizes = (amplitude[r, j], period), (std[r, j], slip * period)
        rest = penalty(evidence, 1, rows), h[:, j], _from(r, cos[:, j], sin[:, j])
        return [Hypothesis(self.name, r, None, h[r, j], *sizes, *rest)]


class Frozen(Kind):
    """A reading that rests while the plant moves, if not yet for too long in itself.

    If a little noise is left on it, that is a gain of 0.
    """

    name = "frozen"

    def fit(self, evidence: Evidence) -> list[Hypothesis]:
        assert evidence.values is not None
        rows = np.flatnonzero(np.isfinite(evidence.values))
        values = evidence.values[rows[::-1]]
        moves = np.abs(values - values[:1]) * np.sqrt(evidence.scale[rows[::-1]].max(initial=0))
        exact, flat = (int(np.cumprod(moves <= most).sum()) for most in (0, 1 / OUTLIER))
        if (count := exact if exact >= 2 * FEWEST_ROWS else flat) < 2 * FEWEST_ROWS:
            return []
        r = int(rows[-count])
        h = (evidence.part(slice(r, None)).misfit() ** 2).sum()
        found = Hypothesis(self.name, r, None, h, design=np.eye(len(evidence.b))[:, r:])
        if count > exact:
            found = found._replace(
                kind="gain", theta=(0.0,), theta_std=(count**-0.5,), penalty=count
            )
        # Each row is free, and so adds 1 to h by luck. A coarse sensor that rests adds no more.
        return [found] if h > VARIANCE_FACTOR * count else []


LASTING = {kind.name: kind for kind in (Ramp(), Gain(), Noise(), Oscillation(), Frozen())}
PLAIN, FURTHER = [Shape(), Impulse()], [Pulse(), Rise(), *LASTING.values()]
"""A channel's kinds that are cheap to fit, and the others."""


def fit_kinds(kinds: list[Kind], evidence: Evidence) -> list[Hypothesis]:
    """What each kind makes of the evidence, and of its start if the channel seems healthy again."""
    found = [x for kind in kinds for x in kind.fit(evidence) if kind.admits(evidence, x)]
    if lasting := [kind for kind in kinds if isinstance(kind, Ramp | Gain | Noise | Oscillation)]:
        rows, errors = len(evidence.b), np.minimum(evidence.misfit() ** 2, OUTLIER**2)
        end = int(np.cumsum(errors - VARIANCE_FACTOR).argmax()) + 1
        if FEWEST_ROWS <= end <= rows - FEWEST_ROWS:
            early, luck = evidence.part(slice(end)), penalty(evidence, 0, rows)
            for x in (x for kind in lasting for x in kind.fit(early) if kind.admits(early, x)):
                design = np.pad(x.design, ((0, rows - end), (0, 0)))
                found.append(x._replace(end=end, penalty=x.penalty + luck, design=design))
    lasts = evidence.values is not None
    return [x._replace(lasts=lasts and x.kind in LASTING) for x in found if x.h > 0]
