"""Raise the least of several functions of a signal, within bounds on its size and energy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Signals = Float[np.ndarray, "starts T l"]

_SOFTNESS = (0.1, 0.01, 0.001)
"""Of the minimum, in turn: about the share by which the least may be missed."""
_LEAST_STEP, _MOST_STEP = 1e-7, 1e4


class Bounds(NamedTuple):
    """Either may be inf."""

    amplitude: Float[np.ndarray, " l"]
    energy: float

    @property
    def unit(self) -> Float[np.ndarray, " l"]:
        """Each input is measured against its own reach, so its units do not slow the ascent."""
        return np.minimum(self.amplitude, self.energy**0.5)

    def nearest(self, signals: Signals) -> Signals:
        """The projection: each input shrinks until the energy fits, and is clipped."""

        def shrunk(price: np.ndarray) -> Signals:
            weight = 1 + price[:, None, None] * self.unit**2 / self.energy
            return np.clip(signals / weight, -self.amplitude, self.amplitude)

        low, high = np.zeros(len(signals)), np.full(len(signals), 100.0)
        for _ in range(55):
            middle = (low + high) / 2
            fits = (shrunk(np.expm1(middle)) ** 2).sum(axis=(1, 2)) <= self.energy
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return shrunk(np.expm1(high))


def first_signals(bounds: Bounds, starts: int, rows: int, rng: np.random.Generator) -> Signals:
    """A constant of each sign, then sines from slow to fast. Noise breaks their symmetry."""
    inputs, time = len(bounds.unit), np.arange(rows)[:, None]
    frequency = np.append([0, 0], np.geomspace(np.pi / rows, np.pi, max(starts - 2, 0)))
    phase = rng.uniform(0, 2 * np.pi, (len(frequency), 1, inputs))
    phase[:2] = np.reshape([0, np.pi], (2, 1, 1))
    waves = np.cos(frequency[:, None, None] * time + phase)[:starts]
    return bounds.nearest(bounds.unit * (waves + 0.1 * rng.normal(size=waves.shape)))


def ascend(
    objective: Callable[[Signals, float], tuple[np.ndarray, Signals]],
    signals: Signals,
    bounds: Bounds,
    steps: int,
) -> Signals:
    """Projected gradient ascent from every start. `objective` gives values and gradients.

    A step that gains is taken, and the next is longer. One that loses, or fails, is tried shorter.
    """
    for softness in _SOFTNESS:
        (value, gradient), length = objective(signals, softness), np.ones(len(signals))
        for _ in range(-(-steps // len(_SOFTNESS))):
            slope = np.nan_to_num(gradient * bounds.unit, posinf=0, neginf=0)
            norm = np.linalg.norm(slope, axis=(1, 2))
            move = (length / np.where(norm > 0, norm, np.inf))[:, None, None] * slope * bounds.unit
            # From a start at which the plant fails, the way leads back to the usual input.
            trial = bounds.nearest(
                np.where(np.isfinite(value), (signals + move).T, signals.T / 2).T
            )
            new, new_gradient = objective(trial, softness)
            better = (new > value) | ~np.isfinite(value)
            signals[better], gradient[better] = trial[better], new_gradient[better]
            value = np.where(better, new, value)
            length = np.minimum(np.where(better, 1.5 * length, length / 3), _MOST_STEP)
            if length.max() < _LEAST_STEP:
                break
    return signals
