"""Events as the command line prints them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .._intervals import with_error
from .._monitor.events import FLOOD, Event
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
    return ", ".join(map(with_error, theta, std)).replace("±", "+-")


def print_events(records: Sequence[dict[str, Any]], rows: int) -> None:
    if not records:
        print(f"No fault found in {rows:,} rows.")
        return
    print(f"{len(records):,} {'event' if len(records) == 1 else 'events'} in {rows:,} rows.\n")
    header = ("fault", "onset", "plausible rows", "alarm", "size", "statistic", "remarks")
    print_table([header, *map(_line, records)])
    if any(event["nominal"] for event in records):
        print("\n* Nominal error: only a guide, as the filter or the noise is not the ideal one.")
    if flood := next((event for event in records if event["flood"]), None):
        print(f"\nA flood from row {flood['alarm']}: {FLOOD}.")


def _line(event: dict[str, Any]) -> tuple[str, ...]:
    def when(name: str) -> str:
        time = event[f"{name}_time"]
        return f"row {event[name]}" + ("" if time in (None, event[name]) else f" ({time})")

    first, last = event["onset_range"]
    remarks = {
        "flood": event["flood"],
        "the earlier fault ends": event["ended"],
        f"cannot be told from {event['runner_up']}": event["ambiguous"],
    }
    return (
        event["fault"],
        when("onset"),
        f"{first} to {last}" if first != last else str(first),
        when("alarm"),
        size_text(event["theta"], event["theta_std"]) + " *" * event["nominal"],
        f"{event['statistic']:.4g} > {event['threshold']:.4g}",
        "; ".join(remark for remark, holds in remarks.items() if holds),
    )
