"""The three kinds of false-alarm budget. Each is a share of some kind of trial."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from .._core.checks import as_count, as_scalar
from .._core.errors import InputError
from .._core.intervals import Estimate, as_share


class Target(NamedTuple):
    """A budget, as the `share` of trials that may alarm. A trial is `span` rows long."""

    name: str
    value: float
    share: float
    span: int
    window: int

    def scores(self, statistic: Float[np.ndarray, "runs T"]) -> Float[np.ndarray, "runs trials"]:
        """One number for each trial, which alarms if that is above the threshold."""
        if self.name != "mean_time":
            return block_maxima(statistic, self.span)
        # One disturbance stays in the search for a window of rows, so only its peak counts.
        highest = ndimage.maximum_filter1d(statistic, 2 * self.window + 1, axis=1, mode="nearest")
        rising = np.pad(statistic[:, 1:] > statistic[:, :-1], ((0, 0), (1, 0)), constant_values=1)
        return np.where((statistic == highest) & rising, statistic, -np.inf)

    def in_own_unit(self, share: Estimate) -> Estimate:
        if self.name != "mean_time":
            return share
        return Estimate(1 / share.value, 1 / share.high, 1 / share.low if share.low else math.inf)


def block_maxima(statistic: np.ndarray, span: int) -> np.ndarray:
    """The maximum over each whole block of `span` rows, for an array (runs, T, ...)."""
    runs, rows, *rest = statistic.shape
    return statistic[:, : rows - rows % span].reshape(runs, -1, span, *rest).max(axis=2)


def as_target(given: dict[str, Any], rows: int | None, run_rows: int | None, window: int) -> Target:
    """`run_rows` is the length of the healthy runs, or None for one long log."""
    chosen = [name for name, value in given.items() if value is not None]
    if len(chosen) != 1:
        found = " and ".join(chosen) or "none"
        raise InputError(f"give exactly one of {', '.join(given)}, but got {found}")
    name = chosen[0]
    if name != "false_alarm" and rows is not None:
        raise InputError(f"rows is the length of a run for false_alarm; {name} needs none")
    if name == "mean_time":
        value = float(as_scalar(name, given[name], positive=True))
        if value < 3 * (window + 1):
            raise InputError(
                f"mean_time must be at least {3 * (window + 1)} rows, but is {value:g}: alarms "
                "within a window count as one. Use per_row, or a shorter window"
            )
        return Target(name, value, 1 / value, 1, window)
    value = as_share(name, given[name])
    if name == "per_row":
        return Target(name, value, value, 1, window)
    if run_rows is None and rows is None:
        raise InputError(
            "false_alarm is a chance per run, and this is one long log: give rows, the length "
            "of a run, or use mean_time or per_row. Many runs have shape (runs, T, p)"
        )
    span = as_count("rows", run_rows if rows is None else rows, least=1)
    if run_rows is not None and span > run_rows:
        raise InputError(f"rows must be at most the length of the runs, {run_rows}, but is {rows}")
    return Target(name, value, value, span, window)
