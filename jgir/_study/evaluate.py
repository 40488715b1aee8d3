"""Count a detector's or a monitor's alarms on healthy and faulty runs, a chunk at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import as_count, as_floats, check_finite, check_shape
from .._core.errors import InputError
from .._core.intervals import Estimate, as_share
from .._core.linalg import cast
from .._core.progress import Progress
from .._core.switch import Execution, launch
from .._core.types import Numbers
from .._detect.detector import AnyTest, Detector, prepare
from .._detect.results import Detection
from .._detect.tables import can_revisit, chosen_sizes, revisit
from .._filter.pipeline import Pipeline
from .._monitor.events import Event
from .._monitor.monitor import Monitor
from .._plant.faults import fault_size
from .._plant.log_checks import have_same_gaps
from .._plant.sample import Logs
from .._simulate.family import named_key
from .._simulate.simulate import as_key
from .calibrate import Calibration
from .chunks import Chunks, Search, one_behind
from .evaluation import Confusion, Evaluation, MonitorEvaluation, clustered_share, mean, share
from .rare import RareRuns
from .runs import (
    FaultySet,
    Labelled,
    Source,
    Truth,
    as_labelled,
    as_onsets,
    as_subject,
    check_healthy,
    check_run_count,
    detection_window,
    faulty_sets,
    with_thresholds,
)

Threshold = Numbers | Mapping[str, Numbers] | Calibration | None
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
    onset: Truth = None,
    theta: Truth = None,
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
    sets = [] if faulty is None else faulty_sets(subject, faulty, onset, theta)
    check_run_count(runs, healthy, *(case.source for case in sets))
    levels = threshold.threshold if isinstance(threshold, Calibration) else threshold
    if isinstance(subject, Monitor):
        subject = with_thresholds(subject, levels)
    elif levels is None:
        raise InputError("threshold must be given for a Detector: calibrate finds one")

    def chunks(label: str, source: Source, stream: int, name: str = "") -> Chunks:
        own_key = named_key(jax.random.fold_in(as_key(key), stream), name)
        if rare:
            return RareRuns(subject, source, runs, own_key, chunk, progress)
        given = source if callable(source) else as_labelled(subject.model, label, source, dt)
        return Chunks(subject, given, runs, own_key, chunk, progress)

    study, each, verdicts = _Study(subject, levels, within, confidence, diagnosed), {}, {}
    for case in sets:
        source = chunks(case.label, case.source, _FAULTY_STREAM, case.name)
        each[case.name], verdicts[case.name] = study.faulty(source, case)
    shared = Evaluation(confidence)
    if healthy is not None:
        shared = study.healthy(chunks("healthy", healthy, _HEALTHY_STREAM))
    rates = {"false_alarm": shared.false_alarm, "false_alarm_per_row": shared.false_alarm_per_row}
    for name, figures in each.items():
        each[name] = dataclasses.replace(figures, healthy_peaks=shared.healthy_peaks, **rates)
    if not isinstance(subject, Monitor):
        return each.get("", shared)
    reported = (*subject.faults, _AMBIGUOUS, _UNEXPLAINED, _MISSED)
    counts = np.array([[own.count(name) for name in reported] for own in verdicts.values()])
    confusion = Confusion(tuple(verdicts), reported, counts) if counts.any() else None
    return MonitorEvaluation(confidence, **rates, faults=each, confusion=confusion)


class _Study(NamedTuple):
    detector: Detector | Monitor
    threshold: Numbers | Mapping[str, Numbers] | None
    within: int
    confidence: float
    diagnosed: int

    def levels(self, rows: int) -> Float[np.ndarray, "#T faults"]:
        if isinstance(self.detector, Monitor):
            own = map(np.atleast_1d, (self.detector.thresholds or {}).values())
            return np.column_stack([x.take(np.arange(rows), mode="clip") for x in own])
        levels = np.asarray(as_floats("threshold", self.threshold))
        if levels.ndim:
            check_shape("threshold", levels, (rows,), ", one per row, or be a single number")
        if not (levels >= 0).all():
            raise InputError(f"threshold must be 0 or more, but holds {levels.min()}")
        return levels.reshape(-1, 1)

    def healthy(self, chunks: Chunks) -> Evaluation:
        levels = self.levels(chunks.rows)

        def measure(search: Search) -> Callable[[], PerRun]:
            check_healthy(search.runs)
            first = np.zeros(len(search.numbers), np.int32)
            return _start_figures(search, levels, first, first + chunks.rows)

        def peak(search: Search) -> np.ndarray:
            return np.cbrt(measure(search)()["peak"])

        found = _gather(chunks, measure)
        found["share"] = found["alarms"] / chunks.rows
        alarms = share(found["share"] > 0, self.confidence)
        if isinstance(chunks, RareRuns):
            alarms = chunks.measure(peak, self.confidence, level=1)[1]
        return Evaluation(
            self.confidence,
            false_alarm=alarms,
            false_alarm_per_row=clustered_share(found["share"], chunks.rows, self.confidence),
            healthy_peaks=found["peak"].astype(float),
        )

    def faulty(self, chunks: Chunks, case: FaultySet) -> tuple[Evaluation, list[str]]:
        """The figures of one set of runs, and a monitor's verdict on each that it diagnosed."""
        detector, rows, levels = self.detector, chunks.rows, self.levels(chunks.rows)
        m = "m" if case.fault is None else fault_size(case.fault, detector.model)
        onset = None if case.onset is None else as_onsets(case.onset, None, chunks.count, rows)
        theta = None if case.theta is None else _as_theta(case.theta, chunks.count, m)

        def measure(search: Search) -> Callable[[], PerRun]:
            numbers, runs = search.numbers, search.runs
            given = None if onset is None else onset[numbers]
            onsets = np.asarray(as_onsets(given, runs.onset, len(numbers), rows))
            ends = detection_window(case.fault, detector.model, onsets, self.within, rows)
            first, last = map(np.asarray, ends)
            fetch = _start_figures(search, levels, first, last)
            return lambda: fetch() | {"onset": onsets, "first": first, "last": last}

        def diagnose(numbers: np.ndarray, runs: Labelled, figures: PerRun) -> PerRun:
            onsets, first, last = (figures[name] for name in ("onset", "first", "last"))
            truth = runs.theta if theta is None else theta[numbers]
            # A simulated fault of another form than the detector's has no comparable size.
            truth = np.asarray(truth) if truth is not None and truth.shape[1] == m else None
            if isinstance(detector, AnyTest):
                return figures | {"judged": np.zeros(len(numbers), bool)}
            if isinstance(detector, Monitor):
                wanted = figures["first_alarm"] <= np.minimum(last, rows - 1)
                wanted &= numbers[0] + np.arange(len(numbers)) < min(self.diagnosed, chunks.count)
                events = _first_events(detector, runs.logs, first, last, wanted)
                figures["verdict"] = np.array([*map(_verdict, events)])
                judged = figures["verdict"] == case.name
                estimated, sizes = _estimates(events, judged, 0 if truth is None else int(m))
            else:
                row, judged, estimated = figures["row"], figures["alarms"] > 0, figures["estimate"]
                age = row - np.clip(estimated, 0, row)
                sizes = None if truth is None else _sizes(detector, runs.logs, row, age)
            figures |= {"judged": judged, "onset_error": np.abs(estimated - onsets)}
            return figures if truth is None else figures | {"size_error": np.abs(sizes - truth)}

        def in_full(search: Search) -> Callable[[], PerRun]:
            fetch, numbers, runs = measure(search), search.numbers, search.runs
            return lambda: diagnose(numbers, runs, fetch())

        def faintness(search: Search) -> np.ndarray:
            return -measure(search)()["peak"]

        found, confidence = _gather(chunks, in_full), self.confidence
        detected, judged, delay = (
            found["alarms"] > 0,
            found["judged"],
            found["timely"] - found["onset"],
        )
        verdicts = found["verdict"][: self.diagnosed].tolist() if "verdict" in found else []
        sizes = found["size_error"][judged].T if "size_error" in found and judged.any() else ()
        named = verdicts and case.fault is not None
        missed, detection = share(~detected, confidence), share(detected, confidence)
        if isinstance(chunks, RareRuns):
            missed = chunks.measure(faintness, confidence, level=np.nextafter(-1, -2))[1]
            detection = Estimate(1 - missed.value, 1 - missed.high, 1 - missed.low)
        return Evaluation(
            confidence,
            detection=detection,
            missed=missed,
            early_alarm=share(found["first_alarm"] < found["first"], confidence),
            delay=mean(delay[detected], confidence) if detected.any() else None,
            onset_error=mean(found["onset_error"][judged], confidence) if judged.any() else None,
            size_error=tuple(mean(x, confidence) for x in sizes) or None,
            faulty_peaks=found["peak"].astype(float),
            isolation=share(judged[: self.diagnosed], confidence) if named else None,
        ), verdicts


def _as_theta(value: Numbers, runs: int, m: int | str) -> Float[np.ndarray, "runs m"]:
    theta = np.asarray(as_floats("theta", value))
    check_shape("theta", theta, (runs, m) if theta.ndim == 2 else (m,))
    check_finite("theta", theta)
    return np.broadcast_to(theta, (runs, theta.shape[-1]))


def _start_figures(
    search: Search, levels: Float[np.ndarray, "#T faults"], first: np.ndarray, last: np.ndarray
) -> Callable[[], PerRun]:
    # Rounded down, a threshold in float32 is passed by the same statistics.
    with np.errstate(over="ignore"):
        near = levels.astype(search.found.statistic.dtype)
    near = np.where(near > levels, np.nextafter(near, 0), near)
    return search.reduce(_figures, near, first.astype(np.int32), last.astype(np.int32))


@eqx.filter_jit
def _figures(found: Detection, levels: Array, first: Array, last: Array) -> dict[str, Any]:
    """A few numbers for each run, about its rows from `first` to `last`.

    Only `first_alarm` is over all rows. With no alarm, it and `timely` are the number of rows.
    """
    h, onsets = jnp.atleast_3d(found.statistic), jnp.atleast_3d(found.onset)[..., 0]
    row = jnp.arange(h.shape[1], dtype=jnp.int32)[None, :]
    window = (first[:, None] <= row) & (row <= last[:, None])
    alarm = (h > levels[None]).any(axis=2)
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
        "first_alarm": first_row(alarm),
    }


def _gather(chunks: Chunks, measure: Callable[[Search], Callable[[], PerRun]]) -> PerRun:
    parts = [*one_behind(map(measure, chunks))]
    return jax.tree.map(lambda *each: np.concatenate(each)[: chunks.count], *parts)


def _first_events(
    monitor: Monitor, logs: Logs, first: np.ndarray, last: np.ndarray, wanted: np.ndarray
) -> list[Event | None]:
    """For each `wanted` run, the strongest event of its first alarm from row `first` to `last`."""
    # Only the first runs are wanted, and the rest stay on their devices.
    count = np.flatnonzero(wanted).max(initial=-1) + 1
    logs = jax.tree.map(lambda x: np.asanyarray(x[: -(-count // 256) * 256]), logs)

    def first_event(run: int) -> Event | None:
        # Later rows cannot change how an alarm within the deadline is diagnosed.
        y, u, dt = jax.tree.map(lambda x: x[run, : last[run] + monitor.settle + 1], logs)
        watcher = monitor._for_inputs(u).watch()
        found = (*watcher.feed(y, u, dt=dt).events, *watcher.finish().events)
        timely = (event for event in found if first[run] <= event.alarm <= last[run])
        return min(timely, key=lambda event: (event.alarm, -event.statistic), default=None)

    return [first_event(run) if wanted[run] else None for run in range(len(wanted))]


def _verdict(event: Event | None) -> str:
    if event is None:
        return _MISSED
    if event.kind == "unexplained":
        return _UNEXPLAINED
    return _AMBIGUOUS if event.ambiguous and event.runner_up != event.fault else event.fault


def _estimates(
    events: list[Event | None], right: np.ndarray, m: int
) -> tuple[np.ndarray, np.ndarray]:
    """The onset and the first m entries of theta, for the events that name the `right` fault."""
    onsets, sizes = np.zeros(len(events), int), np.zeros((len(events), m))
    for run, event in enumerate(events):
        if event is not None and right[run]:
            onsets[run], sizes[run] = event.onset, event.theta[:m]
    return onsets, sizes


def _sizes(detector: Detector, logs: Logs, row: np.ndarray, age: np.ndarray) -> np.ndarray:
    """theta for one candidate of each run, which costs far less than theta for every row."""
    if have_same_gaps(logs.y):
        chosen = (x[:, None].astype(np.int32) for x in (row, age))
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
