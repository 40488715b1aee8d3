"""Measured figures with their confidence intervals."""

import dataclasses
from typing import Any

from scipy import special

from ._errors import InputError


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A figure, and the interval that holds its true value at the stated confidence."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} ({self.low:.3g} to {self.high:.3g})"


def as_share(name: str, value: Any) -> float:
    try:
        if 0 < float(value) < 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number above 0 and below 1, but is {value!r}")


def proportion(hits: int, trials: int, confidence: float = 0.95) -> Estimate:
    """`hits / trials` with the Clopper-Pearson interval."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(hits, trials - hits + 1, tail) if hits else 0.0
    high = special.betaincinv(hits + 1, trials - hits, 1 - tail) if hits < trials else 1.0
    return Estimate(hits / trials, float(low), float(high))
