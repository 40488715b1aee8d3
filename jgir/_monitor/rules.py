"""What the host needs to know of a monitor in order to judge its alarms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special


class Rules(NamedTuple):
    """One entry per fault, but for the last two."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    thresholds: tuple[np.ndarray, ...]
    """One per row. The last holds from then on."""
    shapes: tuple[str, ...]
    columns: tuple[int, ...]
    """The place of a `ChannelFault` among the outputs and then the inputs; else -1."""
    weights: Float[np.ndarray, "faults KINDS"]
    column_names: tuple[str, ...]
    settle: int

    @property
    def has_channels(self) -> bool:
        return max(self.columns) >= 0

    def thresholds_at(self, rows: np.ndarray | int) -> np.ndarray:
        return np.stack([np.take(limit, rows, mode="clip") for limit in self.thresholds], axis=-1)

    def inflation(self, row: int) -> float:
        """A threshold far above the chi-square's own says how much the healthy h is inflated."""
        return max(1.0, float((self.thresholds_at(row) / special.chdtri(self.sizes, 1e-7)).min()))
