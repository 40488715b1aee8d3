"""The first stage on the host: how far each output is from the model, and what shows without one.

The readings alone say whether a sensor is frozen or silent, and how finely it is read.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._plant.faults import KINDS, STUCK
from .._plant.precision import least_noise, least_own_noise
from .channel_tests import is_expected
from .constants import NEAR, SLIGHT, SPANS
from .history import History, Treatment
from .kinds import Hypothesis

Errors = Float[np.ndarray, "T p"]
"""Each output's error given the other outputs, in standard deviations, or NaN with no reading."""
_PLACES = 10.0 ** -np.arange(13)
_HUGE = 1e100
"""An error is taken only up to this size, so that its square is still a number."""


def own_errors(W: Float[np.ndarray, "T p p"], white: Float[np.ndarray, "T p"]) -> Errors:
    """`Sigma^-1 e`, scaled to unit variance. One bad sensor shows most in its own entry."""
    precision = np.einsum("kij,kij->kj", W, W)
    return np.einsum("kij,ki->kj", W, white) / np.sqrt(np.where(precision > 0, precision, np.nan))


def deviation(errors: Errors, limits: np.ndarray, before: Errors | None = None) -> Errors:
    """The root of h over its limit, for a shifted mean or a larger variance over any of `SPANS`."""
    before = np.full((SPANS[-1] - 1, errors.shape[1]), np.nan) if before is None else before
    rows = np.vstack([before, errors])
    terms = np.stack([np.isfinite(rows), np.nan_to_num(rows), np.nan_to_num(rows**2)])
    sums, h = np.zeros((3, *errors.shape)), np.zeros(errors.shape)
    for span in range(1, SPANS[-1] + 1):
        sums += terms[:, SPANS[-1] - span :][:, : len(errors)]
        if span in SPANS:
            count, total, energy = sums
            variance = np.maximum(energy / np.maximum(count, 1), 1)
            spread = count * (variance - 1 - np.log(variance))
            h = np.maximum(h, np.maximum(total**2 / np.maximum(count, 1), spread))
    return np.where(np.isnan(errors), np.nan, np.sqrt(h / limits))


class Meter:
    """What is measured of the rows as they arrive. Every attribute is an array, to be saved."""

    def __init__(self, outputs: int) -> None:
        self.recent = np.full((SPANS[-1] - 1, outputs), np.nan)
        self.least_spread = np.full(outputs, np.inf)
        self.step, self.least = np.full(outputs, np.inf), np.full((3, outputs), np.inf)
        """The latest of `steps`; and the least place, reading and negated reading."""

    def deviation(
        self, offset: Errors, spread: Errors, noisy: np.ndarray, limits: np.ndarray
    ) -> Errors:
        """Where the filter takes an output to be `noisy`, errors are set against the usual ones."""
        least = np.fmin.accumulate(np.vstack([self.least_spread, spread]))[1:]
        errors = np.clip(offset.astype(float), -_HUGE, _HUGE) / np.where(noisy, least, spread)
        found = deviation(errors, limits, self.recent)
        self.least_spread, self.recent = least[-1], np.vstack([self.recent, errors])[len(errors) :]
        return found

    def steps(self, y: Float[np.ndarray, "T p"]) -> Float[np.ndarray, "T p"]:
        """The last decimal place that each column has used so far, or inf for nothing but zeros.

        A column that has not moved says little of its digits, so it gets the finest of them all.
        """
        places = np.zeros(y.shape)
        for place in _PLACES[::-1]:
            with np.errstate(over="ignore"):
                error = np.abs(y - np.round(y / place) * place)
            places[error <= 4 * np.finfo(y.dtype).eps * np.abs(y)] = place
        places[np.isnan(y) | (y == 0)] = np.inf
        least = np.fmin.accumulate(np.vstack([self.least[None], np.stack([places, y, -y], 1)]))[1:]
        places, moved = least[:, 0], least[:, 1] < -least[:, 2]
        found = np.where(moved, places, places.min(axis=1, keepdims=True))
        self.least, self.step = least[-1], found[-1]
        return found

    def allow_for_rounding(self, history: History, y: Float[np.ndarray, "T p"]) -> None:
        """Take the next readings to be noisier if they have fewer digits than the healthy log."""
        rules, plant, before = history.rules, history.pipeline.plant, self.step
        if not rules.resolutions:
            return
        steps = self.steps(y)
        changes = np.argwhere(steps != np.vstack([before, steps[:-1]])).tolist()
        noise, own = (least_noise(plant), least_own_noise(plant)) if changes else ((), ())
        for (at, output), (fault, resolution) in itertools.product(
            changes, rules.resolutions.items()
        ):
            if rules.columns[fault] != output:
                continue
            row, step = history.end + at, steps[at, output]
            for old in history.treated(fault, "rounded", "dithered"):
                if old.covers(row):
                    history.close(old, row)
            if np.inf > step > max(NEAR * resolution, (SLIGHT * own[output]) ** 0.5):
                # With little noise a reading rests, and then flips by a whole step that lasts.
                rests = (NEAR * step) ** 2 > noise[output]
                added = history.on_reading(fault, (NEAR if rests else 1 / 12) * step**2)
                kind = "rounded" if rests else "dithered"
                history.treatments.append(Treatment(kind, fault, row, None, added))


class Runs(NamedTuple):
    """For each row, the length so far of its run of equal or missing values, and its first row."""

    lengths: Float[np.ndarray, " T"]
    starts: Int[np.ndarray, " T"]

    def recovery(self, kind: str, limit: float, since: int = 0) -> int | None:
        """The first row with a new value after which the sensor does not stick again."""
        lengths, starts = self.lengths[since:], self.starts[since:]
        ended = (lengths[:-1] <= limit) & (np.diff(starts) > 0) & (starts[:-1] > starts[0])
        # A silence begins in the row after a value.
        return int(starts[ended.argmax()]) - (kind == "silent") if ended.any() else None


def runs(history: History, fault: int, first: int, stop: int) -> dict[str, Runs]:
    """A sensor's runs of each kind in these rows."""
    mark = history.mark_before(first)
    rows, before = history.between(mark, stop), history.marks[mark].test.channels
    last, repeats, missing = (x[fault] for x in jax.device_get((before.last, *before[-2:])))
    values = np.where(rows.running, rows.y[:, history.rules.columns[fault]], np.nan)
    present, index = np.isfinite(values), np.arange(len(values))
    latest = np.maximum.accumulate(np.where(present, index, -1))
    changed = present & (values != np.append(last, np.where(latest < 0, last, values[latest]))[:-1])
    changed |= np.isin(values, np.array(history.rules.rests[fault], values.dtype))
    expected = is_expected(np.isfinite(rows.y), rows.held) & rows.running

    def run(breaks: np.ndarray, counts: np.ndarray, carried: float, offset: int) -> Runs:
        start, total = np.maximum.accumulate(np.where(breaks, index, -1)), np.cumsum(counts)
        length = np.where(start < 0, total + carried, total - total[start])
        start = mark + offset + np.where(start < 0, -1 - int(carried), start)
        return Runs(length[first - mark :], start[first - mark :])

    frozen = run(changed, present & ~changed, repeats, 0)
    return {"frozen": frozen, "silent": run(present, ~present & expected, missing, 1)}


def stuck(history: History, first: int, stop: int) -> list[Hypothesis]:
    """The runs that are too long, and are not yet known. Their rows count from `first`."""
    found, limits = [], {kind: history.rules.limits(kind, stop) for kind in STUCK}
    for fault in np.flatnonzero(np.isfinite(np.minimum(*limits.values()))).tolist():
        own = runs(history, fault, first, stop)
        silent = own["silent"]
        silences = silent.starts[silent.lengths > limits["silent"][fault]]
        for kind, (lengths, starts) in own.items():
            over, limit = lengths > limits[kind][fault], limits[kind][fault]
            for known in history.treated(fault, kind, "rounded" if kind == "frozen" else kind):
                over[max(known.first - first, 0) : max((known.end or stop) - first, 0)] = False
            # A sensor that has fallen silent is no longer frozen.
            over &= (kind == "silent") | ~np.isin(silent.starts, silences)
            while over.any():
                start = int(starts[at := int(over.argmax())])
                later = silences[silences > start].tolist() if kind == "frozen" else []
                end = min([own[kind].recovery(kind, limit, at) or stop, *later])
                h = lengths[starts == start].max() * history.rules.weights[fault, KINDS.index(kind)]
                span = (start - first, end - first if end < stop else None)
                found.append(Hypothesis(kind, *span, float(h), fault=fault))
                over[: max(end - first, at + 1)] = False
    return found
