"""Events as the command line prints them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

from .._monitor.events import Event
from .console import print_table

Clock = Callable[[int], Any]
"""Gives a row's time, ready for JSON, or None if the log has none."""


def event_record(event: Event, clock: Clock) -> dict[str, Any]:
    return dataclasses.asdict(event) | {
        "onset_time": clock(event.onset),
        "alarm_time": clock(event.alarm),
        "onset_range_time": [clock(row) for row in event.onset_range],
    }


def size_text(theta: Sequence[float], std: Sequence[float]) -> str:
    """Each entry to the second digit of its error."""
    parts = []
    for value, error in zip(theta, std, strict=True):
        if not 0 < error < math.inf:
            parts.append("unknown")
            continue
        places = 1 - math.floor(math.log10(error))
        if -6 < places < 8:
            parts.append(f"{value:+.{max(places, 0)}f} +- {error:.{max(places, 0)}f}")
        else:
            parts.append(f"{value:+.4g} +- {error:.2g}")
    return ", ".join(parts)


def print_events(records: Sequence[dict[str, Any]], rows: int) -> None:
    if not records:
        print(f"No fault found in {rows:,} rows.")
        return
    print(f"{len(records):,} {'event' if len(records) == 1 else 'events'} in {rows:,} rows.\n")
    header = ("fault", "onset", "plausible onsets", "alarm", "size", "statistic", "remarks")
    print_table([header, *map(_line, records)])


def _line(event: dict[str, Any]) -> tuple[str, ...]:
    def when(name: str) -> str:
        time = event[f"{name}_time"]
        return f"row {event[name]}" + ("" if time in (None, event[name]) else f" ({time})")

    timed = event["onset_time"] is not None
    first, last = event["onset_range_time" if timed else "onset_range"]
    remarks = {
        "the earlier fault ends": event["ended"],
        f"cannot be told from {event['runner_up']}": event["ambiguous"],
        "error bars are nominal": event["nominal"],
    }
    return (
        event["fault"],
        when("onset"),
        f"{first} to {last}" if first != last else str(first),
        when("alarm"),
        size_text(event["theta"], event["theta_std"]),
        f"{event['statistic']:.4g} > {event['threshold']:.4g}",
        "; ".join(remark for remark, holds in remarks.items() if holds),
    )
