"""Count a detector's or a monitor's alarms on healthy and faulty runs, a chunk at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import as_count, as_floats, check_shape
from .._core.devices import Execution, launch
from .._core.errors import InputError
from .._core.intervals import Estimate, as_share
from .._core.linalg import cast
from .._core.progress import Progress
from .._core.types import Numbers
from .._detect.detector import Detector, prepare
from .._detect.gir import Detection
from .._detect.tables import can_revisit, chosen_sizes, revisit
from .._filter.pipeline import Pipeline
from .._monitor.events import Event
from .._monitor.monitor import Monitor
from .._plant.log_checks import have_same_gaps
from .._plant.sample import Logs
from .._simulate.family import named_key
from .._simulate.simulate import as_key
from .calibrate import Calibration
from .evaluation import Confusion, Evaluation, MonitorEvaluation, clustered_share, mean, share
from .rare import RareRuns
from .runs import (
    ByFault,
    Chunks,
    Runs,
    Sampling,
    Scenario,
    Search,
    Source,
    as_subject,
    between,
    check_run_count,
    faulty_scenarios,
    one_behind,
    thresholds_of,
)

Threshold = ByFault | Calibration
PerRun = dict[str, np.ndarray]

_AMBIGUOUS, _UNEXPLAINED, _MISSED = "(ambiguous)", "(unexplained)", "(missed)"
# Runs are numbered from 0 under a key, so these streams are fresh even for calibration's key.
_HEALTHY_STREAM, _FAULTY_STREAM = 2**31 - 1, 2**31 - 2


@overload
def evaluate(detector: Detector | Pipeline, threshold: Threshold, **options: Any) -> Evaluation: ...
@overload
def evaluate(
    detector: Monitor, threshold: Threshold = None, **options: Any
) -> MonitorEvaluation: ...
def evaluate(  # pyright: ignore[reportInconsistentOverload]
    detector: Detector | Pipeline | Monitor,
    threshold: Threshold = None,
    *,
    healthy: Source | None = None,
    faulty: Source | Mapping[str, Source] | None = None,
    dt: Numbers | None = None,
    onset: ByFault = None,
    theta: ByFault = None,
    within: int = 10,
    runs: int | None = None,
    key: PRNGKeyArray | int = 0,
    confidence: float = 0.95,
    chunk: int | None = None,
    diagnosed: int = 200,
    rare: bool = False,
    progress: Progress = None,
) -> Evaluation | MonitorEvaluation:
    """Measure false alarms on `healthy` runs, and detection, delay and errors on `faulty` ones.

    `threshold` is one number, one per row, or a `Calibration`. Each set of runs is a `(ys, us)`
    pair, a Simulation, or a simulator, a function from a batch of keys to a Simulation, of which
    `runs` are drawn from `key`. The true `onset` and `theta` are shared or one per run, and default
    to the simulation's. A fault is detected by an alarm after its onset and at most `within` rows
    later; one with a sensor part, also at its onset. Runs are searched `chunk` at a time, on every
    device, and only a few numbers of each are kept. For a continuous model, pairs need `dt`, or
    their own as a third item.

    For a `Monitor`, `faulty` is a dict of such sets by fault, and `onset` and `theta` may be dicts
    too. The thresholds default to its own. The first `diagnosed` runs of each set go through
    `detect` as well, one by one, for the confusion matrix and the errors of onset and size.

    With `rare`, the noise of each simulator is steered so that `false_alarm` and `missed` are
    measured down to 1e-12. `runs` is then as in `calibrate`, as `progress` always is. The other
    figures come from up to 400 ordinary runs.
    """
    subject = as_subject(detector)
    confidence, diagnosed = as_share("confidence", confidence), as_count("diagnosed", diagnosed)
    if healthy is None and faulty is None:
        raise InputError("give healthy runs, faulty runs or both")
    if faulty is None and (onset is not None or theta is not None):
        raise InputError("onset and theta describe faulty runs, but none are given")
    truth = {"onset": onset, "theta": theta}
    scenarios = [] if faulty is None else faulty_scenarios(subject, faulty, dt, within, **truth)
    check_run_count(runs, healthy, *(scenario.source for scenario in scenarios))
    levels = threshold.threshold if isinstance(threshold, Calibration) else threshold
    if isinstance(subject, Monitor):
        subject = subject.with_thresholds(thresholds_of(subject, levels))
    elif levels is None:
        raise InputError("threshold must be given for a Detector: calibrate finds one")

    def count(scenario: Scenario, stream: int) -> _Count:
        own_key = named_key(jax.random.fold_in(as_key(key), stream), scenario.name or "")
        sampling = Sampling(runs, own_key, chunk, progress)
        chunks = (RareRuns if rare else Chunks)(subject, scenario, sampling)
        return _Count(chunks, _by_row(subject, levels, chunks.rows), confidence)

    each, verdicts, shared = {}, {}, Evaluation(confidence)
    for x in scenarios:
        each[x.name], verdicts[x.name] = count(x, _FAULTY_STREAM).faulty(diagnosed)
    if healthy is not None:
        shared = count(Scenario("healthy", healthy, dt), _HEALTHY_STREAM).healthy()
    each = {name: dataclasses.replace(shared, **figures) for name, figures in each.items()}
    if not isinstance(subject, Monitor):
        return each.get("", shared)
    reported = (*subject.faults, _AMBIGUOUS, _UNEXPLAINED, _MISSED)
    counts = np.array([[own.count(name) for name in reported] for own in verdicts.values()])
    confusion = Confusion(tuple(verdicts), reported, counts) if counts.any() else None
    rates = shared.false_alarm, shared.false_alarm_per_row
    return MonitorEvaluation(confidence, *rates, each, confusion)


def _by_row(subject: Detector | Monitor, threshold: ByFault, rows: int) -> np.ndarray:
    if isinstance(subject, Monitor):
        own = map(np.atleast_1d, thresholds_of(subject, None).values())
        return np.column_stack([x.take(np.arange(rows), mode="clip") for x in own])
    levels = np.asarray(as_floats("threshold", threshold))
    if levels.ndim:
        check_shape("threshold", levels, (rows,), ", one per row, or be a single number")
    if not (levels >= 0).all():
        raise InputError(f"threshold must be 0 or more, but holds {levels.min()}")
    return levels.reshape(-1, 1)


class _Count(NamedTuple):
    """The alarms of one set of runs, at the thresholds `levels`."""

    chunks: Chunks
    levels: Float[np.ndarray, "#T faults"]
    confidence: float

    def healthy(self) -> Evaluation:
        (chunks, _, confidence), found = self, self._gather(lambda *_: {})
        alarms = share(found["alarms"] > 0, confidence)
        if isinstance(chunks, RareRuns):
            alarms = chunks.measure(lambda x: np.cbrt(self._peak(x)), confidence, level=1)[1]
        per_row = clustered_share(found["alarms"] / chunks.rows, chunks.rows, confidence)
        return Evaluation(confidence, alarms, per_row, healthy_peaks=found["peak"].astype(float))

    def faulty(self, diagnosed: int) -> tuple[dict[str, Any], list[str]]:
        """The fields of an `Evaluation`, and a monitor's verdict on the first `diagnosed` runs."""
        chunks, _, confidence = self
        subject, scenario, events = chunks.subject, chunks.scenario, []

        def diagnose(runs: Runs, figures: PerRun) -> dict[str, Any]:
            sizes, alarmed = None, figures["early"] | (figures["alarms"] > 0)
            if isinstance(subject, Monitor):
                left = min(diagnosed, chunks.count) - len(events)
                events.extend(_first_events(subject, runs, alarmed[:left]))
            elif runs.theta is not None:
                sizes = _sizes(subject, runs.logs, figures["row"], figures["estimate"])
            return {"onset": runs.onset, "theta": runs.theta, "size": sizes}

        found = self._gather(diagnose)
        detected, verdicts, theta = found["alarms"] > 0, [*map(_verdict, events)], found["theta"]
        missed, detection = share(~detected, confidence), share(detected, confidence)
        if isinstance(chunks, RareRuns):
            level = np.nextafter(-1, -2)
            missed = chunks.measure(lambda x: -self._peak(x), confidence, level=level)[1]
            detection = Estimate(1 - missed.value, 1 - missed.high, 1 - missed.low)
        # Errors are those of the detected runs, or of those in which a monitor named the fault.
        named = np.array([verdict == scenario.name for verdict in verdicts])
        if isinstance(subject, Monitor):
            judged = np.flatnonzero(named)
            onsets = [events[run].onset for run in judged]
            sizes = [events[run].theta[: theta.shape[1]] for run in judged if theta is not None]
        else:
            judged = np.flatnonzero(detected & (scenario.fault is not None))
            onsets = found["estimate"][judged]
            sizes = [] if theta is None else found["size"][judged]
        errors = np.abs(sizes - theta[judged]).T if len(sizes) else ()
        return {
            "detection": detection,
            "missed": missed,
            "early_alarm": share(found["early"], confidence),
            "delay": mean((found["timely"] - found["onset"])[detected], confidence),
            "onset_error": mean(np.abs(onsets - found["onset"][judged]), confidence),
            "size_error": tuple(mean(entry, confidence) for entry in errors) or None,
            "faulty_peaks": found["peak"].astype(float),
            "isolation": share(named, confidence) if verdicts and scenario.fault else None,
        }, verdicts

    def _start(self, search: Search) -> Callable[[], PerRun]:
        # Rounded down, a threshold in float32 is passed by the same statistics.
        with np.errstate(over="ignore"):
            near = self.levels.astype(search.found.statistic.dtype)
        near = np.where(near > self.levels, np.nextafter(near, 0), near)
        return search.reduce(_figures, near, search.runs.first, search.runs.last)

    def _peak(self, search: Search) -> np.ndarray:
        return self._start(search)()["peak"]

    def _gather(self, more: Callable[[Runs, PerRun], dict[str, Any]]) -> PerRun:
        """`_figures` for all the runs, and `more` that is worked out from each chunk's."""

        def start(search: Search) -> Callable[[], PerRun]:
            fetch, runs = self._start(search), search.runs
            return lambda: (figures := fetch()) | jax.tree.map(np.asarray, more(runs, figures))

        parts = [*one_behind(map(start, self.chunks))]
        return jax.tree.map(lambda *each: np.concatenate(each)[: self.chunks.count], *parts)


@eqx.filter_jit
def _figures(found: Detection, levels: Array, first: Array, last: Array) -> dict[str, Any]:
    """A few numbers for each run, about its rows from `first` to `last`.

    Only `early` is about the rows before those. With no alarm, `timely` is the number of rows.
    """
    h, onsets = jnp.atleast_3d(found.statistic), jnp.atleast_3d(found.onset)[..., 0]
    row = jnp.arange(h.shape[1], dtype=jnp.int32)[None, :]
    window, alarm = between(first, last, row.size), (h > levels[None]).any(axis=2)
    # A row with no candidate has the statistic 0, and may have the threshold 0.
    ratio = jnp.where(window, jnp.where(h > 0, h / levels[None], 0).max(axis=2), 0)
    peak = ratio.max(axis=1)

    def first_row(where: Array) -> Array:
        return jnp.where(where, row, row.size).min(axis=1)

    best = jnp.minimum(first_row(ratio == peak[:, None]), row.size - 1)
    return {
        "peak": peak,
        "row": best,
        "estimate": _at_rows(onsets, best),
        "alarms": (alarm & window).sum(axis=1),
        "timely": first_row(alarm & window),
        "early": first_row(alarm) < jnp.minimum(first, row.size),
    }


def _first_events(monitor: Monitor, runs: Runs, alarmed: np.ndarray) -> list[Event | None]:
    """For each of the first runs that `alarmed`, the strongest event of its first timely alarm."""
    # Only the first runs are wanted, and the rest stay on their devices.
    count = -(-len(alarmed) // 256) * 256
    logs, first, last = jax.tree.map(lambda x: np.asanyarray(x[:count]), runs[:3])

    def first_event(run: int) -> Event | None:
        # Later rows cannot change how an alarm within the deadline is diagnosed.
        y, u, dt = jax.tree.map(lambda x: x[run, : last[run] + monitor.settle + 1], logs)
        watcher = monitor._for_inputs(u).watch()
        found = (*watcher.feed(y, u, dt=dt).events, *watcher.finish().events)
        timely = (event for event in found if first[run] <= event.alarm <= last[run])
        return min(timely, key=lambda event: (event.alarm, -event.statistic), default=None)

    return [first_event(run) if wanted else None for run, wanted in enumerate(alarmed)]


def _verdict(event: Event | None) -> str:
    if event is None:
        return _MISSED
    if event.kind == "unexplained":
        return _UNEXPLAINED
    return _AMBIGUOUS if event.ambiguous and event.runner_up != event.fault else event.fault


def _sizes(detector: Detector, logs: Logs, row: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """theta for one candidate of each run, which costs far less than theta for every row."""
    if have_same_gaps(logs.y):
        chosen = (x[:, None].astype(np.int32) for x in (row, row - np.clip(onset, 0, row)))
        if (sizes := launch(_revisit_sizes, detector, logs, *chosen, spread=True)) is not None:
            return np.asarray(sizes)
    every = detector.batch(logs.y, logs.u, dt=logs.dt, theta=True).theta
    return np.asarray(launch(_at_rows, every, row))


@eqx.filter_jit
def _at_rows(array: Array, rows: Array) -> Array:
    return array[jnp.arange(len(rows)), rows]


@eqx.filter_jit
def _revisit_sizes(
    detector: Detector, logs: Logs, row: Array, age: Array, execution: Execution
) -> Array | None:
    pipeline = prepare(detector, logs.y)
    if not can_revisit(pipeline, logs.y.shape[1], execution):
        return None
    runs = cast((logs.y, logs.u), pipeline.dtype)
    return revisit(chosen_sizes, pipeline, runs, row, age, execution)["theta"][:, 0]
