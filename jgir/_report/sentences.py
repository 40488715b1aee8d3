"""The verdict and a sensor's estimate in words."""

import math
from typing import Any

from .._monitor.sentences import by_row, counted


def headline(verdict: str, episodes: int, rows: int) -> str:
    if verdict == "fault":
        return f"{counted(episodes, 'fault')} found in {counted(rows, 'row')}."
    if verdict == "healthy":
        return f"No fault found in {counted(rows, 'row')}."
    return (
        f"Inconclusive: no fault showed in {counted(rows, 'row')}, but one could have been missed."
    )


def describe_estimate(name: str, kind: str, reading: Any, noise: float) -> str:
    """A `Reading` in words, rounded to about the sensor's `noise`, a standard deviation."""

    def figure(value: float) -> str:
        if not 1e-9 < noise < 1e9 or abs(value) > 1e15:
            return f"{value:.6g}"
        decimals = -math.floor(math.log10(noise))
        return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"

    actual = "has no value" if math.isnan(reading.reads) else f"reads {figure(reading.reads)}"
    text = f"At {by_row(reading.row, reading.time)} {name} {actual}; "
    text += f"by the model it should read about {figure(reading.should_read)}."
    # These errors come and go, so one row may make them look harmless.
    if kind in ("frozen", "gain", "noise", "oscillation") and math.isfinite(reading.largest_error):
        text += f" It has been off by up to {figure(reading.largest_error)}."
    return text
