"""The best onset and size of each kind of fault on one channel, by likelihood.

Whatever a channel adds at row r leaves a known trace in the whitened innovations. With those traces
as the columns of M, `b = M' white` and `information = M'M` hold all that the rows say about that
channel, and a signal f has the paper's `d = f'b` and `E = f' information f`. Each h here is twice
the log of a likelihood ratio against health.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from .._linalg import adds_rank

LONGEST_IMPULSE = 5
"""A glitch of up to this many rows is one impulse."""
_LEAST_GAIN = 1.15
"""A gain within this factor of 1 is within what the model of a real plant gets wrong."""
_FLIPS = 3
_MOST_CORRELATION = 0.8
_MOST_STAIRS = 5

# What each further free number must add to h. An end or a period is chosen from many.
_PRICE = {"ramp": 3, "noise": 14, "gain": 14, "end": 14, "stair": 24, "oscillation": 16, "row": 9}


class Evidence(NamedTuple):
    b: Float[np.ndarray, " T"]
    information: Float[np.ndarray, "T T"]
    values: Float[np.ndarray, " T"]
    """The channel as logged, and NaN where it took no part."""
    is_output: bool
    tolerance: float


class Hypothesis(NamedTuple):
    """Rows count from the first of the evidence. `by_onset` is h for each onset."""

    kind: str
    onset: int
    end: int | None
    h: float
    price: float
    theta: tuple[float, ...]
    theta_std: tuple[float, ...]
    by_onset: Float[np.ndarray, " T"]
    signal: Float[np.ndarray, " T"]
    """What the channel is taken to have added at each row."""
    later: tuple[tuple[int, float, float], ...] = ()
    """The row, size and standard error of each further step."""


def _onwards(array: np.ndarray) -> np.ndarray:
    return np.cumsum(array[::-1], axis=0)[::-1]


def _products(evidence: Evidence, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """`f' information g` over the rows from each onset on, for each column of f and g."""
    upper, own = np.triu(evidence.information, 1), np.diag(evidence.information)
    own = own.reshape(-1, *(1,) * (f.ndim - 1))
    return _onwards(f * g * own + f * (upper @ g) + g * (upper @ f))


def _inverse(evidence: Evidence, E: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return 1 / np.where(adds_rank(E, scale, evidence.tolerance), E, np.inf)


def _scale(evidence: Evidence, f: np.ndarray) -> np.ndarray:
    return _onwards((np.diag(evidence.information) * f.T**2).T)


def _latest_best(h: np.ndarray) -> int:
    return int(np.flatnonzero(h >= h.max() - 1e-9 * abs(h.max()))[-1])


def _ages(evidence: Evidence, onset: int) -> np.ndarray:
    return np.maximum(np.arange(len(evidence.b)) - onset + 1.0, 0)


def _step_sums(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """d and the inverse of E, for each onset."""
    one = np.ones(len(evidence.b))
    return _onwards(evidence.b), _inverse(
        evidence, _products(evidence, one, one), _scale(evidence, one)
    )


def step(evidence: Evidence) -> list[Hypothesis]:
    """One that lasts, one that ends within these rows, and one that others follow."""
    d, inverse = _step_sums(evidence)
    h, rows = d**2 * inverse, np.arange(len(d))
    r = _latest_best(h)
    size = (d[r] * inverse[r],), (math.sqrt(inverse[r]),)
    lasting = Hypothesis("step", r, None, h[r], 0, *size, h, size[0][0] * (rows >= r))
    shared = _onwards(_onwards(evidence.information).T)
    stairs = _staircases(evidence, d, shared, r) if h[r] else []

    # Entry (r, e) is for the rows from r up to e.
    E = np.diag(shared)[:, None] + np.diag(shared) - 2 * shared
    inverse = _inverse(evidence, E, _scale(evidence, np.ones(len(d)))[:, None])
    inverse *= rows > rows[:, None] + LONGEST_IMPULSE
    d = d[:, None] - d
    h = d**2 * inverse
    r = _latest_best(h.max(axis=1))
    e = _latest_best(h[r])
    size = (d[r, e] * inverse[r, e],), (math.sqrt(inverse[r, e]),)
    signal = size[0][0] * ((rows >= r) & (rows < e))
    back = ((e, -size[0][0], size[1][0]),)
    ending = Hypothesis("step", r, None, h[r, e], _PRICE["end"], *size, h[:, e], signal, back)
    return [lasting, ending, *stairs]


def _staircases(evidence: Evidence, d: np.ndarray, E: np.ndarray, best: int) -> list[Hypothesis]:
    """Several steps one way, which would else pass for a gain or for noise. E is between onsets."""
    scale, onsets, found = _scale(evidence, np.ones(len(d))), [best], []

    def with_another(onsets: list[int]) -> np.ndarray:
        share = np.linalg.solve(E[np.ix_(onsets, onsets)], E[onsets])
        left = _inverse(evidence, np.diag(E) - (share * E[onsets]).sum(axis=0), scale)
        sizes = np.linalg.solve(E[np.ix_(onsets, onsets)], d[onsets])
        return sizes @ d[onsets] + (d - d[onsets] @ share) ** 2 * left

    while len(onsets) < _MOST_STAIRS and np.ptp(h := with_another(onsets)) > _PRICE["stair"]:
        onsets = sorted([*onsets, int(h.argmax())])
        covariance = np.linalg.inv(E[np.ix_(onsets, onsets)])
        theta = covariance @ d[onsets]
        if np.all(theta * theta[0] > 0):
            signal = (np.arange(len(d))[:, None] >= onsets) @ theta
            (r, size, std), *later = zip(onsets, theta, np.sqrt(np.diag(covariance)), strict=True)
            rest = ((size,), (std,), with_another(onsets[1:]), signal, tuple(later))
            found.append(Hypothesis("step", r, None, h.max(), _PRICE["stair"] * len(later), *rest))
    return found


def impulse(evidence: Evidence) -> list[Hypothesis]:
    """Any values at all, for each number of rows. theta is the one that shows most."""
    found, rows = [], len(evidence.b)
    for length in range(1, min(LONGEST_IMPULSE, rows) + 1):
        index = np.arange(rows - length + 1)[:, None] + np.arange(length)
        E, d = _definite(evidence)[index[:, :, None], index[:, None, :]], evidence.b[index]
        covariance = np.linalg.inv(E)
        theta = (covariance @ d[:, :, None])[:, :, 0]
        h = np.pad((d * theta).sum(axis=1), (0, length - 1))
        r = _latest_best(h[: len(index)])
        std, signal = np.sqrt(np.abs(np.diag(covariance[r]))), np.zeros(rows)
        signal[index[r]], most = theta[r], int(np.abs(theta[r] / std).argmax())
        price = _PRICE["row"] * (length - 1) + 1
        found.append(
            Hypothesis(
                "impulse",
                r,
                r + length,
                h[r],
                price,
                (theta[r, most],),
                (float(std[most]),),
                h,
                signal,
            )
        )
    return found


def ramp(evidence: Evidence) -> list[Hypothesis]:
    # From each onset, the ramp is `time + length`: time is counted back from the end.
    time = np.arange(len(evidence.b)) + 1.0 - len(evidence.b)
    length, one = 1 - time, np.ones_like(time)
    d = _onwards(evidence.b * time) + length * _onwards(evidence.b)
    E = _products(evidence, time, time) + 2 * length * _products(evidence, time, one)
    inverse = _inverse(
        evidence, E + length**2 * _products(evidence, one, one), length**2 * _scale(evidence, one)
    )
    h = d**2 * inverse
    r = _latest_best(h)
    theta, std = d[r] * inverse[r], math.sqrt(inverse[r])
    return [
        Hypothesis(
            "ramp", r, None, h[r], _PRICE["ramp"], (theta,), (std,), h, theta * _ages(evidence, r)
        )
    ]


def gain(evidence: Evidence) -> list[Hypothesis]:
    """The channel adds `share * value + offset`."""
    seen = np.isfinite(evidence.values)
    if not seen.any():
        return []
    f, one = np.where(seen, evidence.values - evidence.values[seen].mean(), 0), np.ones(len(seen))
    offset, inverse = _step_sums(evidence)
    shared = _products(evidence, f, one)
    d = _onwards(evidence.b * f) - shared * inverse * offset
    spread = _inverse(
        evidence, _products(evidence, f, f) - shared**2 * inverse, _scale(evidence, f)
    )
    share, count = d * spread, _onwards(seen) * evidence.is_output
    if evidence.is_output:
        # Shrinking a reading shrinks its noise too. Without the Jacobian, all noise reads as gain.
        share = (1 + share - np.sqrt((1 - share) ** 2 + 4 * count * spread)) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = 1 / (1 - share) if evidence.is_output else 1 + share
        h = 2 * share * d - share**2 / spread - 2 * count * np.log(np.abs(factor) + 1e-300)
    # Nor is it a smaller gain if the innovations are merely quiet.
    own = np.diag(evidence.information)
    quiet = np.clip(
        _onwards(evidence.b**2 / np.where(own > 0, own, np.inf)) / np.maximum(count, 1), 1e-6, 1
    )
    h -= count * (quiet - 1 - np.log(quiet))
    allowed = (spread > 0) & ~((factor > 1 / _LEAST_GAIN) & (factor < _LEAST_GAIN))
    if evidence.is_output:
        # A coarse sensor that rests flips between a few values, more or less often by chance.
        _, latest = np.unique(f[::-1], return_index=True)
        allowed &= len(latest) > _FLIPS and np.arange(len(f)) < len(f) - np.sort(latest)[_FLIPS]
    h = np.where(allowed & np.isfinite(h), h + offset**2 * inverse, 0)
    r = _latest_best(h)
    if not h[r]:
        return []
    slope = factor[r] ** 2 if evidence.is_output else 1
    std = slope / math.sqrt(1 / spread[r] + count[r] * factor[r] ** 2)
    signal = share[r] * f + (offset[r] - share[r] * shared[r]) * inverse[r]
    size = (factor[r],), (std,)
    # On a signal that is mostly noise, a large gain and extra noise are alike. Noise is commoner.
    price = _PRICE["gain"] + 4 * math.log(max(factor[r], 1)) ** 2
    return [Hypothesis("gain", r, None, h[r], price, *size, h, signal * (_ages(evidence, r) > 0))]


def noise(evidence: Evidence) -> list[Hypothesis]:
    """With variance q, `h = b' (information + I / q)^-1 b - log det(I + q information)`."""
    b, information = evidence.b[::-1], _definite(evidence)[::-1, ::-1]
    own = np.diag(evidence.information)
    if not (own > 0).any():
        return []

    def by_onset(log_q: float) -> np.ndarray:
        # With the rows last to first, one factor serves every onset.
        q = math.exp(log_q)
        lower = np.linalg.cholesky(np.eye(len(b)) + q * information)
        z = scipy.linalg.solve_triangular(lower, b, lower=True, check_finite=False)
        return np.cumsum(q * z**2 - 2 * np.log(np.diag(lower)))[::-1]

    unit = np.median(own[own > 0])
    most = math.log(max((evidence.b**2).max() / unit**2, 2 / unit))
    bounds = (math.log(0.5 / unit), most)
    log_q = scipy.optimize.minimize_scalar(
        lambda x: -by_onset(x).max(), bounds=bounds, method="bounded", options={"xatol": 0.05}
    ).x  # pyright: ignore[reportAttributeAccessIssue]
    h = by_onset(log_q)
    r, size = _latest_best(h), math.exp(log_q / 2)
    curvature = max((2 * h[r] - by_onset(log_q + 0.3)[r] - by_onset(log_q - 0.3)[r]) / 0.09, 1e-9)
    signal = np.zeros(len(b))
    signal[r:] = np.linalg.solve(
        evidence.information[r:, r:] + np.eye(len(b) - r) / size**2, evidence.b[r:]
    )
    added = signal[np.isfinite(evidence.values)]
    if added[1:] @ added[:-1] > _MOST_CORRELATION * (added @ added):
        # A large enough variance would explain anything at all.
        return []
    std = size / math.sqrt(2 * curvature)
    return [Hypothesis("noise", r, None, h[r], _PRICE["noise"], (size,), (std,), h, signal)]


def oscillation(evidence: Evidence) -> list[Hypothesis]:
    rows = len(evidence.b)
    time, spacing = np.arange(rows)[:, None], np.pi / (2 * rows)

    def fit(frequencies: np.ndarray) -> tuple[np.ndarray, Callable[[int, int], tuple]]:
        cos, sin = np.cos(time * frequencies), np.sin(time * frequencies)
        scale = _scale(evidence, np.ones_like(cos))
        first, shared = (
            _inverse(evidence, _products(evidence, cos, cos), scale),
            _products(evidence, cos, sin),
        )
        second = _inverse(evidence, _products(evidence, sin, sin) - shared**2 * first, scale)
        d = _onwards(evidence.b[:, None] * cos)
        rest = _onwards(evidence.b[:, None] * sin) - shared * first * d

        def size(r: int, j: int) -> tuple:
            b = rest[r, j] * second[r, j]
            a = (d[r, j] - shared[r, j] * b) * first[r, j]
            return (
                math.hypot(a, b),
                math.sqrt(first[r, j]),
                (a * cos[:, j] + b * sin[:, j]) * (time[:, 0] >= r),
            )

        # Less than three periods could be anything.
        long_enough = (rows - time) * frequencies >= 6 * np.pi
        return (d**2 * first + rest**2 * second) * long_enough, size

    frequencies = spacing * np.arange(1, 2 * rows + 1)
    for _ in range(3):
        best = frequencies[fit(frequencies)[0].max(axis=0).argmax()]
        spacing /= 8
        frequencies = np.minimum(best + spacing * np.arange(-8, 9), np.pi)
    h, size = fit(frequencies)
    j = int(h.max(axis=0).argmax())
    r = _latest_best(h[:, j])
    if not h[r, j]:
        return []
    (amplitude, std, signal), period = size(r, j), 2 * np.pi / frequencies[j]
    # The Cramer-Rao bound for a frequency.
    slip = math.sqrt(12 / h[r, j]) / (rows - r) * period / frequencies[j]
    sizes = (amplitude, period), (std, slip)
    return [
        Hypothesis("oscillation", r, None, h[r, j], _PRICE["oscillation"], *sizes, h[:, j], signal)
    ]


def _definite(evidence: Evidence) -> np.ndarray:
    """The information, with rounding error added where a row has none."""
    own = np.diag(evidence.information)
    return evidence.information + np.diag(
        evidence.tolerance * (own + (own.max() or 1.0) * (own <= evidence.tolerance * own.max()))
    )


def since(evidence: Evidence, row: int) -> Evidence:
    """The evidence from `row` on, if the channel was healthy before it."""
    b, information, values = evidence[:3]
    return evidence._replace(b=b[row:], information=information[row:, row:], values=values[row:])


def after(evidence: Evidence, row: int) -> Evidence:
    """The evidence from `row` on, if the channel may have added anything before it."""
    lower = np.linalg.cholesky(_definite(evidence))
    z = scipy.linalg.solve_triangular(lower, evidence.b, lower=True)
    tail = lower[row:, row:]
    return evidence._replace(
        b=tail @ z[row:], information=tail @ tail.T, values=evidence.values[row:]
    )


def misfit_by_row(evidence: Evidence) -> Float[np.ndarray, " T"]:
    """What leaving out each row adds to h, with all before it left out: chi-square if healthy."""
    lower = np.linalg.cholesky(_definite(evidence))
    return scipy.linalg.solve_triangular(lower, evidence.b, lower=True) ** 2


FITS = {fit.__name__: fit for fit in (step, impulse, ramp, gain, noise, oscillation)}
