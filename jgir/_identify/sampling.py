"""How each sensor is read: how often, and in how fine a step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .logs import Logs

# From this many rows between readings, filling the gaps invents more than the log holds.
_SLOW = 3


class Sampling(NamedTuple):
    """One entry per output.

    wait        the usual rows from one value to the next, with NaN between them
    hold        the rows for which a reading is repeated
    resolution  the step between the values that it can show, in the log's units; 0 if none
    """

    wait: Int[np.ndarray, " outputs"]
    hold: Int[np.ndarray, " outputs"]
    resolution: Float[np.ndarray, " outputs"]

    @property
    def slow(self) -> Bool[np.ndarray, " outputs"]:
        return self.wait >= _SLOW


def sampling_of(logs: Logs) -> Sampling:
    found = []
    for column in logs.as_read.T:
        parts = [column[rows] for rows in logs.slices]
        readings = [part[np.isfinite(part)] for part in parts]
        waits = np.concatenate([np.diff(np.flatnonzero(np.isfinite(part))) for part in parts])
        changes = np.concatenate([np.diff(part) for part in readings])
        resolution = _resolution(readings, changes)
        # A coarse sensor repeats its value too, but then moves by one step.
        jumps = changes.any() and np.median(np.abs(changes[changes != 0])) > 2.5 * resolution
        wait = int(np.median(waits)) if len(waits) else 1
        found.append((wait, _hold(parts, bool(jumps)), resolution))
    return Sampling(*map(np.array, zip(*found, strict=True)))


def _hold(parts: list[np.ndarray], jumps: bool) -> int:
    """The rows per reading of a sensor that is read more slowly than it is logged; else 1."""
    waits = np.concatenate([np.diff(np.flatnonzero(np.abs(np.diff(part)) > 0)) for part in parts])
    if len(waits) < 10:
        return 1
    period = int(np.median(waits))
    if (waits % period == 0).mean() > 0.9:
        return period
    return round(np.minimum(waits, 5 * period).mean()) if jumps else 1


def _resolution(readings: list[np.ndarray], changes: np.ndarray) -> float:
    """The step of which nearly all changes are a multiple, give or take the printed digits."""
    moves = np.abs(changes[changes != 0])
    if not len(moves) or np.ptp(changes) < 1e-6 * moves.max():
        return 0.0
    # A fast signal skips levels from row to row, and leaves its step only between sorted values.
    spacings = np.concatenate([np.diff(np.unique(part)) for part in readings])
    for sizes in (moves, spacings):
        least = np.quantile(sizes, 0.2, method="lower")
        step = float(sizes[np.abs(sizes - least) < 0.2 * least].mean())
        counts = sizes / step
        whole = (np.abs(counts - counts.round()) < 0.1) & (counts > 0.5)
        if whole.mean() > 0.85:
            return step
    return 0.0
