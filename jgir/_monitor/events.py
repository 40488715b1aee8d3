"""What a monitor reports. Rows count from 0."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

FLOOD = (
    "alarms keep coming that the listed faults do not explain, so the plant has probably changed "
    "in another way. The events near it are only symptoms"
)
"""What a flood means, as the command line and the report say it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alarm:
    """The first row at which a statistic is over its threshold. `fault` is only a first guess.

    The event with the same `id` follows, unless the next rows explain the alarm away.
    """

    id: str
    row: int
    fault: str
    statistic: float
    threshold: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """One fault: which, when and how big, as judged at row `settled`.

    id:           the same whenever the same rows are monitored again.
    onset_range:  the first and last plausible onset, at about 95%.
    statistic:    h at row `settled`.
    theta_std:    standard errors given the onset; inf where the data do not determine theta.
    nominal:      True if the innovations are not those of a Kalman filter with the right model,
                  so that `theta_std` is only a guide.
    runner_up:    the next best explanation, or None if the monitor has no other.
    ambiguous:    True if the data cannot tell `fault` from `runner_up`.
    ended:        True if this step takes an earlier one of the same name back to zero.
    flood:        True if alarms keep coming that the listed faults do not explain. The event is
                  then only a symptom, and the next alarm waits for a window.
    """

    id: str
    fault: str
    onset: int
    onset_range: tuple[int, int]
    alarm: int
    settled: int
    statistic: float
    threshold: float
    theta: tuple[float, ...]
    theta_std: tuple[float, ...]
    nominal: bool
    runner_up: str | None
    runner_up_statistic: float | None
    ambiguous: bool
    ended: bool
    flood: bool


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Diagnosis:
    """What some rows revealed.

    `withdrawn` holds the ids of alarms that gave no event, because no fault was still over its
    threshold when they settled. `statistic` has one column per fault, in the monitor's order,
    and `whitened` is the whitened innovation after any clipping, NaN where y is. Both are as they
    stood when the row arrived: compensated for the events settled by then. `rejected` marks
    the outputs, and then the inputs, that were left out as too large for the arithmetic.
    """

    events: tuple[Event, ...]
    alarms: tuple[Alarm, ...]
    withdrawn: tuple[str, ...]
    statistic: Float[np.ndarray, "T faults"]
    whitened: Float[np.ndarray, "T p"]
    rejected: Bool[np.ndarray, "T channels"] = dataclasses.field(
        default_factory=lambda: np.zeros((0, 0), bool)
    )


def joined(parts: Sequence[Diagnosis]) -> Diagnosis:
    """The diagnoses of consecutive pieces of a log, as one."""
    return Diagnosis(
        events=tuple(event for part in parts for event in part.events),
        alarms=tuple(alarm for part in parts for alarm in part.alarms),
        withdrawn=tuple(name for part in parts for name in part.withdrawn),
        statistic=np.concatenate([part.statistic for part in parts]),
        whitened=np.concatenate([part.whitened for part in parts]),
        rejected=np.concatenate([part.rejected for part in parts]),
    )
