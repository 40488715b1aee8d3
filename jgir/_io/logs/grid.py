"""The regular time grid, and where in a cycle a time falls.

A time is a tick: microseconds since 1970 for dates, or a number.
"""

import dataclasses
import datetime
import math
import re

import numpy as np

from ..._core.errors import InputError

SECOND = 1_000_000
DAY = 86_400 * SECOND
EPOCH = datetime.datetime(1970, 1, 1)
JITTER = 0.25  # of a period, by which the step between two rows may miss the grid
_RUN = 32  # rows

# Every run of calendar months is within JITTER of this mean, so months need no rule of their own.
_MONTH = 30.436875 * DAY
_SECONDS = {
    "us": 1e-6,
    "ms": 1e-3,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3_600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("w", "week", "weeks"), 604_800),
}
_MONTHS = {"mo": 1, "month": 1, "months": 1, "y": 12, "year": 12, "years": 12}

Tick = int | float
Label = str | int | float | None


@dataclasses.dataclass(frozen=True)
class Period:
    """A step of `size` (seconds for dates, else the time's own unit), or of calendar `months`."""

    size: float = 0.0
    months: int = 0

    @staticmethod
    def parse(period: float | str | None) -> "Period":
        """Read a number, or text such as "10 min" or "1 month"."""
        pattern = r"((?:\d*\.)?\d+(?:e[-+]?\d+)?)\s*([a-z]*)"
        found = re.fullmatch(pattern, str(period).strip().lower())
        if found and 1e-30 < (count := float(found[1])) < 1e30:
            unit = found[2] or "s"
            if unit in _SECONDS:
                return Period(count * _SECONDS[unit])
            if unit in _MONTHS and count.is_integer() and count < 10_000:
                return Period(months=int(count) * _MONTHS[unit])
        raise InputError(
            f"`period` is {period!r}; expected a positive number (seconds, for dates) or text "
            'such as "100 ms", "10 min", "1 h", "1 day", "3 months" or "1 year".'
        )

    @property
    def option(self) -> float | str:
        """The period as the `period` option spells it."""
        return f"{self.months} month{'s' * (self.months > 1)}" if self.months else self.size


@dataclasses.dataclass(frozen=True)
class Grid:
    """What the ticks mean, and the step between rows once it is known.

    `kind` is "number", "date", "local" (a date and time of day) or "utc".
    """

    kind: str
    period: Period | None = None
    codes: str | None = dataclasses.field(default=None, compare=False)
    """Those of `TimeFormat`, for a log that is one table."""

    def __post_init__(self) -> None:
        if self.kind == "number" and self.period and self.period.months:
            raise InputError(
                f"`period` is {self.period.option!r}, but the time column holds plain numbers. "
                "Give the period as a number in the same unit."
            )

    @property
    def step(self) -> float:
        """The period in ticks."""
        assert self.period is not None
        return self.period.months * _MONTH or self.period.size * self._unit

    @property
    def _unit(self) -> int:
        return 1 if self.kind == "number" else SECOND

    def fitted_to(self, ticks: np.ndarray) -> "Grid":
        """Take the period from the median step between `ticks`, refined by the steps like it."""
        steps = np.diff(ticks)
        forward = np.sort(steps[steps > 1e-30])
        if not len(forward):
            return self
        median = forward[(len(forward) - 1) // 2]
        months = round(median / _MONTH)
        if self.kind != "number" and months and abs(median - months * _MONTH) <= 3 * DAY:
            day = _day_of_month(ticks)
            # Steps of exactly 28 or 30 days drift through the month; calendar steps do not.
            if (forward % median).any() or np.ptp(day) == 0 or day.min() >= 27:
                return Grid(self.kind, Period(months=months))
        miss = np.abs(forward / median - 1)
        like, exact = miss < 2 * JITTER, miss < 1e-3
        # Among exact steps, a rare odd one is no jitter that others would cancel.
        rare = (like & ~exact).sum() <= min(max(2, exact.sum() / 100), exact.sum() / 10)
        single = forward[exact if rare else like] / self._unit
        # Jitter cancels along a run of consecutive rows, so only the ends of runs blur the mean.
        runs = 1 + len(forward) - len(single)
        blur = 4 * single.std() * math.sqrt(runs) / len(single)
        size = _roundest(float(single.mean()), float(blur))
        periods = forward / self._unit / size
        unfit = (periods < 0.5) | (np.abs(periods - np.rint(periods)) > JITTER)
        if unfit.mean() > 0.02 and len(steps) >= 2 * _RUN:
            size = _from_runs((ticks - ticks[0]) / self._unit, size)
        return Grid(self.kind, Period(size))

    def __str__(self) -> str:
        """Spell the period for a message."""
        assert self.period is not None
        if self.period.months:
            return str(self.period.option)
        return f"{self.period.size:.9g}{'' if self.kind == 'number' else ' s'}"

    def advance(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Move each tick by its number of periods."""
        if self.period is None:
            return ticks
        if self.kind == "number" and ticks.dtype.kind == "f":
            # Rounding makes 0.2 + 0.1 the 0.3 that the log would have held.
            moved = np.round(ticks + steps * self.step, 9 - math.floor(math.log10(self.step)))
            return np.where(steps == 0, ticks, moved)
        if not self.period.months:
            return ticks + np.rint(steps * self.step).astype(np.int64)
        month = ticks.astype("M8[us]").astype("M8[M]") + steps * self.period.months
        first, end = ((month + i).astype("M8[us]").astype(np.int64) for i in (0, 1))
        same_day = np.minimum(first + _day_of_month(ticks) * DAY, end - DAY)
        return np.where(_day_of_month(ticks + DAY) == 0, end - DAY, same_day) + ticks % DAY

    def steps_after(self, ticks: np.ndarray, following: Tick | None) -> np.ndarray:
        """The time from each row to the next, in seconds for dates, and 0 if none follows."""
        return np.diff(ticks, append=ticks[-1] if following is None else following) / self._unit

    def label(self, tick: Tick, steps: int = 0) -> Label:
        """Spell the time `steps` periods after `tick` for JSON: ISO 8601, or the number itself."""
        if steps:
            if self.period is None:
                return None
            tick = self.advance(np.array([tick]), np.array([steps]))[0]
        if self.kind == "number":
            return int(tick) if float(tick).is_integer() else float(tick)
        try:
            moment = EPOCH + datetime.timedelta(microseconds=int(tick))
        except OverflowError:
            return str(np.datetime64(int(tick), "us"))
        if self.kind == "date" and tick % DAY == 0:
            return moment.date().isoformat()
        return moment.isoformat() + ("+00:00" if self.kind == "utc" else "")


def _day_of_month(ticks: np.ndarray) -> np.ndarray:
    """Count from 0."""
    days = ticks.astype("M8[us]").astype("M8[D]")
    return (days - days.astype("M8[M]")).astype(np.int64)


def _from_runs(times: np.ndarray, size: float) -> float:
    """Improve a period by the span of whole runs of rows.

    Stamps from a coarse clock make steps of two lengths, and neither is the period.
    """
    spans = (times[_RUN:] - times[:-_RUN]) / _RUN
    middle = np.sort(spans)[len(spans) // 2]
    if middle < 1e-30:
        return size
    # An absent row makes a span longer by one part in _RUN.
    like = spans[np.abs(spans / middle - 1) < 0.75 / _RUN]
    other = _roundest(float(like.mean()), float(2 * like.std() * _RUN / len(like)))

    def agreement(period: float) -> float:
        runs = times[: len(times) // _RUN * _RUN].reshape(-1, _RUN)
        return np.abs(np.exp(2j * np.pi * runs / period).mean(axis=1)).mean()

    return max(size, other, key=agreement)


def _roundest(value: float, blur: float) -> float:
    """Give the number with the fewest digits within `blur` of `value`."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(near for near in candidates if abs(near - value) <= blur + 1e-12 * value)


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
            f"--cycle {length} is {rows:.9g} rows of {step}, and must be a whole "
            "number. Set --period if that is not exact, or resample the log"
        )
    return round(rows)
