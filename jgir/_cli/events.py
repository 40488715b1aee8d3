"""Events as the command line prints them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._core.intervals import with_error
from .._monitor.events import Event
from .._monitor.sentences import counted
from .._plant.channel import STUCK
from .._report.account import Clock
from .console import print_table, say


def event_record(event: Event, clock: Clock) -> dict[str, Any]:
    return dataclasses.asdict(event) | {
        "onset_time": clock(event.onset),
        "alarm_time": clock(event.alarm),
        "onset_range_time": [clock(row) for row in event.onset_range],
    }


def size_text(theta: Sequence[float], std: Sequence[float]) -> str:
    return ", ".join(map(with_error, theta, std)).replace("±", "+-")


def print_events(records: Sequence[dict[str, Any]]) -> None:
    if not records:
        return
    say(f"\nThe evidence, {counted(len(records), 'event')}:")
    header = ("fault", "kind", "onset", "plausible rows", "alarm", "size", "statistic", "remarks")
    print_table([header, *map(_line, records)])
    if any(event["nominal"] and _has_size(event) for event in records):
        say("\n* Nominal error: only a guide, as the filter or the noise is not the ideal one.")


def _has_size(event: dict[str, Any]) -> bool:
    return event["kind"] not in (*STUCK, "unexplained")


def _line(event: dict[str, Any]) -> tuple[str, ...]:
    def when(name: str) -> str:
        time = event[f"{name}_time"]
        return f"row {event[name]}" + ("" if time in (None, event[name]) else f" ({time})")

    first, last = event["onset_range"]
    size = size_text(event["theta"], event["theta_std"]) + " *" * event["nominal"]
    if event["kind"] == "oscillation":
        size = size.replace(", +", ", period ")
    if event["kind"] in ("gain", "noise", "oscillation"):
        size = size.removeprefix("+")
    rival = event["runner_up"] if event["runner_up"] != event["fault"] else event["runner_up_kind"]
    remarks = {
        f"shows in {', '.join(event['channels'])}": event["channels"],
        "the earlier fault ends": event["ended"],
        f"cannot be told from {rival}": event["ambiguous"],
    }
    return (
        "-" if event["flood"] else event["fault"],
        event["kind"],
        when("onset"),
        f"{first} to {last}" if first != last else str(first),
        when("alarm"),
        size if _has_size(event) else "-",
        f"{event['statistic']:.4g} > {event['threshold']:.4g}",
        "; ".join(remark for remark, holds in remarks.items() if holds),
    )
