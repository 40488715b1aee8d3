"""The verdict, and how the page spells times and sizes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._files.logs.grid import Label
from .._intervals import with_error
from .._monitor.events import FLOOD
from .._step.filters import is_kalman
from .health import ChannelHealth
from .record import Entry, Record, Tally

_LISTED = 5


class Verdict(NamedTuple):
    """`kind` is "fault", "inconclusive" or "clear". A finding is a fault's name and a sentence."""

    kind: str
    headline: str
    summary: str
    findings: list[tuple[str, str]]
    doubts: list[str]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def figure(value: float, style: str = ".3g") -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if style == ".3g" and 999.5 <= abs(value) < 1e7 else format(value, style)


def moment(label: Label) -> str:
    """A time for people: ISO 8601 with a space, and UTC by name."""
    if isinstance(label, float):
        return f"{label:.15g}"
    return str(label).replace("T", " ").replace("+00:00", " UTC")


def when(entry: Entry, row: int, times: Mapping[int, Label]) -> str:
    label = times.get(row, entry.times[row])
    return f"row {row:,}" if label is None else moment(label)


def sizes(entry: Entry, most: int = 8) -> list[str]:
    parts = list(map(with_error, entry.event.theta, entry.event.theta_std))
    return parts if len(parts) <= most else [*parts[:most], f"and {len(parts) - most} more entries"]


def verdict(record: Record, health: ChannelHealth, times: Mapping[int, Label]) -> Verdict:
    doubts, rows = _doubts(record, health), counted(record.rows, "row")
    if record.tallies:
        ranked = sorted(record.tallies.items(), key=lambda item: -item[1].strongest.strength)
        listed = sorted(ranked[:_LISTED], key=lambda item: item[1].first.event.onset)
        summary = f"{counted(record.events, 'event')} in {rows}."
        if len(ranked) > _LISTED:
            first = min((tally.first for _, tally in ranked), key=lambda entry: entry.event.onset)
            summary += f" The first is {first.event.fault}, from "
            summary += f"{when(first, first.event.onset, times)}. The {_LISTED} strongest faults:"
        if flood := record.first_flood:
            doubts.insert(0, f"A flood from {when(flood, flood.event.alarm, times)}: {FLOOD}.")
        findings = [(name, _finding(record, name, tally, times)) for name, tally in listed]
        return Verdict("fault", f"{counted(len(ranked), 'fault')} found", summary, findings, doubts)
    if doubts:
        summary = f"There is no event in {rows}, but that does not show that the system is healthy."
        return Verdict("inconclusive", "Inconclusive", summary, [], doubts)
    summary = f"No statistic passed its threshold in {rows}"
    if record.withdrawn:
        summary = f"{counted(record.withdrawn, 'alarm')} in {rows} did not last and gave no event"
    summary += ", and model health is within its limits. A fault too small, or of a kind that the "
    return Verdict(
        "clear", "No fault found", summary + "monitor does not list, may remain.", [], []
    )


def _finding(record: Record, name: str, tally: Tally, times: Mapping[int, Label]) -> str:
    def onset(entry: Entry) -> str:
        return when(entry, entry.event.onset, times)

    main, shape = tally.strongest, type(record.monitor.faults[name]).__name__.lower()
    parts = sizes(main, 4)
    amount = parts[0] if len(parts) == 1 else f"({'; '.join(parts)})"
    if amount == "not identifiable":
        amount = "unknown size"
    elif shape == "ramp":
        amount += " per row"
    text = f"{shape} of {amount} {'at' if shape == 'impulse' else 'from'} {onset(main)}"
    ended = tally.last.event.ended and tally.last is not main
    if tally.events > 1 + ended:
        text = f"{tally.events:,} events since {onset(tally.first)}. The strongest: {text}"
    if main.event.ambiguous:
        text += f". The data cannot tell it from {main.event.runner_up}"
    return f"{text}. The fault ended at {onset(tally.last)}." if ended else f"{text}."


def _doubts(record: Record, health: ChannelHealth) -> list[str]:
    """Every reason why these rows might not show a fault, or might show a false one."""
    doubts = []
    if alarm := record.open_alarm:
        doubts.append(f"An alarm for {alarm.fault} at row {alarm.row:,} has not been settled.")
    if record.undefined:
        doubts.append(f"The statistic is not a number in {counted(record.undefined, 'row')}.")
    if (health.missing == 1).all():
        return [*doubts, "Every output value is missing, so nothing was tested."]
    poor = [
        (name, found) for name, found in zip(record.names, health.problems, strict=False) if found
    ]
    doubts += [f"{name} {', and '.join(found)}." for name, found in poor[:_LISTED]]
    if rest := poor[_LISTED:]:
        doubts.append(f"Model health is in doubt for {counted(len(rest), 'more output')}.")
    if poor and not is_kalman(record.monitor.filter):
        doubts.append(
            "The filter is not a plain Kalman filter, so its innovations can differ from the "
            "model's noise even when the model is right."
        )
    if silent := [name for name, peak in zip(record.faults, record.peaks, strict=True) if not peak]:
        names = ", ".join(silent[:_LISTED]) + (" and others" if silent[_LISTED:] else "")
        doubts.append(f"The statistic of {names} is 0 in every row: nothing here responds to it.")
    return doubts
