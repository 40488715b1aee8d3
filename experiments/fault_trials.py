"""What tclab.py, mrclam.py and emps.py share: how thresholds are set and trials are scored."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

import jgir

MARGIN = 1.3
TOLERANCE = 0.25


class Record(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    dt: np.ndarray | None = None

    def rows(self, first: int, stop: int) -> "Record":
        dt = None if self.dt is None else self.dt[first:stop]
        return Record(self.y[first:stop], self.u[first:stop], dt)


def calibrated(monitor: jgir.Monitor, healthy: Record) -> jgir.Monitor:
    """Each threshold is `MARGIN` times that fault's peak on the fitted runs, (runs, T, ...)."""
    peaks = np.asarray(monitor.batch(healthy.y, healthy.u, dt=healthy.dt).statistic).max((0, 1))
    return monitor.with_thresholds(dict(zip(monitor.faults, MARGIN * peaks, strict=True)))


def detect(monitor: jgir.Monitor, record: Record) -> jgir.Diagnosis:
    return monitor.detect(record.y, record.u, dt=record.dt)


def print_monitor(monitor: jgir.Monitor) -> None:
    assert isinstance(monitor.model, jgir.NonlinearModel) and monitor.thresholds
    for title, values in {"Model": monitor.model.parameters, "Limits": monitor.thresholds}.items():
        print(f"{title}:", ", ".join(f"{name} {float(x):.4g}" for name, x in values.items()))


def print_healthy(label: str, found: jgir.Diagnosis, first: int = 0) -> None:
    false = [(event.fault, event.alarm) for event in found.events if event.alarm >= first]
    print(f"{label}: {len(false)} false events", *false, found.verdict, *found.reasons, flush=True)


class Trial(NamedTuple):
    """A fault that was added, and the monitor's events from its onset on."""

    fault: str
    size: float
    onset: int
    events: list[jgir.Event]


def trial(monitor: jgir.Monitor, record: Record, fault: str, size: float, onset: int) -> Trial:
    events = [event for event in detect(monitor, record).events if event.alarm >= onset]
    return Trial(fault, size, onset, events)


def print_scores(trials: Mapping[str, Iterable[Trial]], reach: int) -> None:
    """A trial is judged by its first event, if that alarms within `reach` rows of the onset.

    It is named if that event has the right fault, even as the likelier of two. Sized and covered
    count among the named: within `TOLERANCE` of the true size, and within two standard errors.
    """
    columns = ("trials", "found", "named", "ambiguous", "misnamed", "sized", "covered", "further")
    print(f"{'':24}", *columns, "median size/true", "median delay")
    for label, each in trials.items():
        each = list(each)
        first = [(x, x.events[0]) for x in each if x.events]
        found = [(x, event) for x, event in first if event.alarm <= x.onset + reach]
        named = [(x, event) for x, event in found if event.fault == x.fault]
        counts = (
            len(each),
            len(found),
            len(named),
            sum(event.ambiguous for _, event in found),
            sum(event.fault != x.fault and not event.ambiguous for x, event in found),
            sum(abs(event.theta[0] / x.size - 1) <= TOLERANCE for x, event in named),
            sum(abs(event.theta[0] - x.size) <= 2 * event.theta_std[0] for x, event in named),
            sum(len(x.events) > 1 for x, _ in found),
        )
        size = np.median([event.theta[0] / x.size for x, event in named] or np.nan)
        delay = np.median([event.alarm - x.onset for x, event in found] or np.nan)
        cells = (f"{count:{len(name)}}" for count, name in zip(counts, columns, strict=True))
        print(f"{label:24}", *cells, f"{size:16.2f} {delay:12.0f}", flush=True)
