"""How the page spells figures, times and sizes."""

import math

from .._core.intervals import with_error
from .._monitor.sentences import moment
from .._plant.channel import STUCK
from .record import Entry

SIZELESS = (*STUCK, "unexplained")


def figure(value: float, style: str = ".3g") -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if style == ".3g" and 999.5 <= abs(value) < 1e7 else format(value, style)


def when(entry: Entry, row: int) -> str:
    label = entry.times[row]
    return f"row {row:,}" if label is None else moment(label)


def sizes(entry: Entry, most: int = 8) -> list[str]:
    event = entry.event
    if event.kind in SIZELESS:
        return []
    parts = list(map(with_error, event.theta, event.theta_std))
    if event.kind in ("gain", "noise", "oscillation"):
        parts = [part.removeprefix("+") for part in parts]
    if event.kind == "oscillation":
        return [parts[0], f"period {event.theta[1]:.3g} rows"]
    parts = [f"{part} per row" for part in parts] if event.kind == "ramp" else parts
    return parts if len(parts) <= most else [*parts[:most], f"and {len(parts) - most} more entries"]
