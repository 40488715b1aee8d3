"""Measured figures with their confidence intervals."""

import dataclasses
from typing import Any

from scipy import special

from .errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(float):
    """A figure, and the interval that holds its true value at the stated confidence.

    It is a float with that value. Arithmetic gives a plain float, with no interval.
    """

    value: float
    low: float
    high: float

    def __new__(cls, value: float, low: float, high: float) -> "Estimate":
        return super().__new__(cls, value)

    def __getnewargs__(self) -> tuple[float, float, float]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.value, self.low, self.high

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Estimate):
            return self.__getnewargs__() == other.__getnewargs__()
        return super().__eq__(other)

    __ne__ = object.__ne__
    __hash__ = float.__hash__

    def __bool__(self) -> bool:
        # `if found.delay:` has always asked whether there is a figure, even one of 0.
        return True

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
