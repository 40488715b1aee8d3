"""Where in a cycle a log starts, from its times."""

import datetime
import math

from ..._core.errors import InputError
from .grid import JITTER, Grid, Label, Period

_KINDS = {"number": "a plain number", "local": "a date with no zone", "utc": "a date with a zone"}


def as_moment(label: Label) -> tuple[str, float]:
    """The kind and the tick of a time that is spelt as `Log.time_label` spells it."""
    if isinstance(label, int | float) and math.isfinite(label):
        return "number", label
    try:
        moment = datetime.datetime.fromisoformat(str(label))
    except ValueError:
        raise InputError(
            f'cycle_start is {label!r}; expected a time such as "2025-03-01T00:00:00", or a number'
        ) from None
    epoch = datetime.datetime(1970, 1, 1, tzinfo=moment.tzinfo and datetime.UTC)
    return "utc" if moment.tzinfo else "local", (moment - epoch) / datetime.timedelta.resolution


def phase_at(
    time: Label, start: Label, period: float | str | None, rows: int
) -> tuple[int, str | None]:
    """The row of a cycle that began at `start` in which `time` falls, and any doubt about it."""
    (kind, tick), (expected, origin) = as_moment(time), as_moment(start)
    if kind != expected:
        raise InputError(
            f"the time {time} is {_KINDS[kind]}, but the cycle starts at {start}, "
            f"{_KINDS[expected]}, so its place in the cycle is unknown. Give both in one form"
        )
    steps = (tick - origin) / Grid(kind, Period.parse(period)).step
    doubt = (
        f"The time {time} lies {abs(steps - round(steps)):.2f} of a row off the rows of the cycle, "
        "and was taken as the nearest. Sharp edges of the cycle may give false alarms."
    )
    return round(steps) % rows, doubt if abs(steps - round(steps)) > JITTER else None


def cycle_rows(length: str, period: float | str | None, time: Label) -> int:
    """The rows in a cycle that is given as a count, or as a time such as "1 day"."""
    if length.strip().isdecimal():
        return int(length)
    try:
        span = None if length.strip()[-1:].isdigit() else Period.parse(length)
    except InputError:
        span = None
    if span is None:
        raise InputError(
            f'--cycle must be a whole number of rows, or a time such as "1 day", but is {length}'
        )
    if time is None or period is None or as_moment(time)[0] == "number":
        raise InputError(f"--cycle {length} needs a --time column of dates. Or give it in rows")
    step = Grid("local", Period.parse(period))
    rows = Grid("local", span).step / step.step
    if not math.isclose(rows, round(rows), rel_tol=1e-9):
        raise InputError(
            f"--cycle {length} is {rows:.9g} rows of {step.describe()}, and must be a whole "
            "number. Set --period if that is not exact, or resample the log"
        )
    return round(rows)
