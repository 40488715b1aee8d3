"""Monitors, logs and diagnoses made by hand, so that the report's tests compile nothing."""

import dataclasses

import numpy as np

import jgir
from jgir._io.logs import Log


def monitor(names=("a", "b"), threshold=20.0, faults=None):
    eye = np.eye(len(names))
    model = jgir.Model(A=0.5 * eye, C=eye, Q=eye, R=eye, P0=eye)
    steps = {name: jgir.Step(sensor=eye[:, [i]]) for i, name in enumerate(faults or names)}
    limits = dict.fromkeys(steps, threshold)
    return jgir.Monitor(model, jgir.Kalman(), steps, limits, window=10, settle=5)


def event(onset, fault="a", **changes):
    plain = jgir.Event(
        id=f"{onset + 2}-1",
        fault=fault,
        onset=onset,
        onset_range=(onset - 1, onset + 1),
        alarm=onset + 2,
        settled=onset + 7,
        statistic=80.0,
        threshold=20.0,
        theta=(1.5,),
        theta_std=(0.25,),
        nominal=False,
        runner_up=None,
        runner_up_statistic=None,
        ambiguous=False,
        ended=False,
        flood=False,
    )
    return dataclasses.replace(plain, **changes)


def episode(first, *later):
    fault, channels = None if first.flood else first.fault, first.channels or (first.fault,)
    last = (first, *later)[-1]
    span = {
        "onset": first.onset,
        "alarm": first.alarm,
        "end": last.onset if last.ended else last.end,
    }
    events = (first, *later)
    return jgir.Episode(
        id=first.id, fault=fault, kind=first.kind, channels=channels, events=events, **span
    )


def noise(rows=400, columns=2):
    return np.random.default_rng(0).normal(size=(rows, columns))


def diagnosis(whitened, events=(), **changes):
    parts = {"alarms": (), "withdrawn": (), "statistic": np.nan_to_num(whitened) ** 2}
    ends = {event.fault: event for event in events if event.ended}
    begun = (event for event in events if not event.ended)
    parts["episodes"] = tuple(episode(x, *filter(None, [ends.pop(x.fault, None)])) for x in begun)
    parts["verdict"] = "fault" if events else "healthy"
    return jgir.Diagnosis(events=tuple(events), whitened=whitened, **parts | changes)


def log(y, names=("a", "b"), **more):
    return Log(y, None, {}, tuple(names), (), **more)


def add(record, chunk, found, clock={}.get):
    """Feed a record as a session does."""
    record.account.add(found, clock, chunk)
    record.add(chunk, found, clock)
