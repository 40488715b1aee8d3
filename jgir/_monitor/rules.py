"""What the host needs to know of a monitor in order to judge its alarms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from .._plant.channel import KINDS
from .constants import FEW, FEWEST_ROWS, GAUSSIAN_TAIL

LAST = 2**31 - 1
"""A row at which every threshold has its last value."""


class Rules(NamedTuple):
    """One entry per fault, up to `column_names`."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    thresholds: tuple[np.ndarray, ...]
    """One per row. The last holds from then on."""
    shapes: tuple[str, ...]
    columns: tuple[int, ...]
    """The place of a `ChannelFault` among the outputs and then the inputs; else -1."""
    weights: Float[np.ndarray, "faults KINDS"]
    resolutions: tuple[float, ...]
    """Inf for a fault that gives none."""
    parameters: tuple[np.ndarray, ...]
    """The healthy value of what each entry of theta is added to, or 0 if that sets no bound."""
    column_names: tuple[str, ...]
    outputs: int
    window: int
    settle: int

    @property
    def has_channels(self) -> bool:
        return max(self.columns) >= 0

    @property
    def reach(self) -> int:
        """How many rows before its alarm a fault may have begun."""
        return self.window * (FEW if self.has_channels else 1)

    @property
    def period(self) -> int:
        """The rows from one review of the open episodes to the next."""
        return max(self.window, 2 * FEWEST_ROWS)

    @property
    def memory(self) -> int:
        """A review may go back to a row that raises an alarm, whose onset is earlier still."""
        return (FEW + 1) * self.period + self.reach

    def thresholds_at(self, rows: np.ndarray | int) -> np.ndarray:
        return np.stack([np.take(limit, rows, mode="clip") for limit in self.thresholds], axis=-1)

    def limits(self, kind: str, row: int = LAST) -> Float[np.ndarray, " faults"]:
        """The thresholds for that kind's own statistic, or inf where it is not sought."""
        weights = self.weights[:, KINDS.index(kind) if kind in KINDS else 0]
        weights = np.where(np.array(self.columns) < 0, kind not in KINDS[-2:], weights)
        thresholds = np.array([limit[min(row, len(limit) - 1)] for limit in self.thresholds])
        return np.divide(thresholds, weights, out=np.full(len(weights), np.inf), where=weights > 0)

    def by_output(self, values: np.ndarray, otherwise: float) -> Float[np.ndarray, " p"]:
        """From one value a fault, those of the outputs' own faults, where they are finite."""
        own = {at: x for at, x in zip(self.columns, values, strict=True) if np.isfinite(x)}
        return np.array([own.get(output, otherwise) for output in range(self.outputs)])

    def inflation(self, row: int) -> float:
        """How many times larger than chi-square the healthy h is."""
        gaussian = special.chdtri(self.sizes, GAUSSIAN_TAIL)
        return max(1.0, float((self.thresholds_at(row) / gaussian).min()))

    def deviation_limits(self, row: int) -> Float[np.ndarray, " p"]:
        """The h of an output's error that a healthy log stays under."""
        usual = self.inflation(row) * special.chdtri(1, GAUSSIAN_TAIL)
        return np.maximum(*(self.by_output(self.limits(x, row), usual) for x in KINDS[:2]))
