"""Count a detector's or a monitor's alarms on healthy and faulty runs, a chunk at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import as_count, as_floats, check_finite, check_shape
from .._core.errors import FilterError, InputError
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
from .evaluation import Confusion, Evaluation, MonitorEvaluation, clustered_share, mean, share
from .rare import RareRuns
from .runs import (
    Chunks,
    FaultySet,
    Labelled,
    Source,
    Truth,
    as_labelled,
    as_onsets,
    as_subject,
    between,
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
    measured down to 1e-12. `runs` and `progress` are then as in `calibrate`. The other figures come
    from up to 400 ordinary runs.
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
            return RareRuns(subject, source, runs, own_key, progress)
        if not callable(source):
            return Chunks(subject, as_labelled(subject.model, label, source, dt), chunk=chunk)
        return Chunks(subject, source, runs, own_key, chunk)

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

    def search(self, logs: Logs, levels: np.ndarray) -> tuple[Detection, np.ndarray, np.ndarray]:
        """The search, and by run and row its alarms and largest ratio of statistic to threshold."""
        found = self.detector.batch(logs.y, logs.u, dt=logs.dt)
        h = np.atleast_3d(np.asarray(found.statistic))
        # A row with no candidate has the statistic 0, and may have the threshold 0.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(h > 0, h / levels, 0)
        return found, (h > levels).max(axis=2), ratio.max(axis=2)

    def healthy(self, chunks: Chunks) -> Evaluation:
        levels = self.levels(chunks.rows)

        def measure(_: np.ndarray, runs: Labelled) -> PerRun:
            check_healthy(runs)
            alarm, ratio = self.search(runs.logs, levels)[1:]
            return {"peak": ratio.max(axis=1), "share": alarm.mean(axis=1)}

        def peak(runs: Labelled) -> np.ndarray:
            return np.cbrt(self.search(runs.logs, levels)[2].max(axis=1))

        found = _gather(chunks, measure)
        alarms = share(found["share"] > 0, self.confidence)
        if isinstance(chunks, RareRuns):
            alarms = chunks.measure(peak, self.confidence, level=1)[1]
        return Evaluation(
            self.confidence,
            false_alarm=alarms,
            false_alarm_per_row=clustered_share(found["share"], chunks.rows, self.confidence),
            healthy_peaks=found["peak"],
        )

    def faulty(self, chunks: Chunks, case: FaultySet) -> tuple[Evaluation, list[str]]:
        """The figures of one set of runs, and a monitor's verdict on each that it diagnosed."""
        detector, rows, levels = self.detector, chunks.rows, self.levels(chunks.rows)
        m = "m" if case.fault is None else fault_size(case.fault, detector.model)
        onset = None if case.onset is None else as_onsets(case.onset, None, chunks.count, rows)
        theta = None if case.theta is None else _as_theta(case.theta, chunks.count, m)

        def measure(numbers: np.ndarray, runs: Labelled, brief: bool = False) -> PerRun:
            each, given = np.arange(len(numbers)), None if onset is None else onset[numbers]
            onsets = np.asarray(as_onsets(given, runs.onset, len(each), rows))
            ends = detection_window(case.fault, detector.model, onsets, self.within, rows)
            first, last = map(np.asarray, ends)
            found, alarm, ratio = self.search(runs.logs, levels)
            window = between(first, last, rows)
            timely, ratio = alarm & window, np.where(window, ratio, 0)
            figures = {
                "peak": ratio.max(axis=1),
                "detected": timely.any(axis=1),
                "early": alarm.any(axis=1) & (alarm.argmax(axis=1) < first),
                "delay": timely.argmax(axis=1) - onsets,
            }
            truth = runs.theta if theta is None else theta[numbers]
            # A simulated fault of another form than the detector's has no comparable size.
            truth = np.asarray(truth) if truth is not None and truth.shape[1] == m else None
            if brief or isinstance(detector, AnyTest):
                return figures | {"judged": np.zeros(len(each), bool)}
            if isinstance(detector, Monitor):
                alarmed = (alarm & between(0 * last, last, rows)).any(axis=1)
                wanted = alarmed & (numbers[0] + each < min(self.diagnosed, chunks.count))
                events = _first_events(detector, runs.logs, first, last, wanted)
                figures["verdict"] = np.array([*map(_verdict, events)])
                judged = figures["verdict"] == case.name
                estimated, sizes = _estimates(events, judged, 0 if truth is None else int(m))
            else:
                row = ratio.argmax(axis=1)
                judged, estimated = figures["detected"], np.asarray(found.onset)[each, row]
                age = row - np.clip(estimated, 0, row)
                sizes = None if truth is None else _sizes(detector, runs.logs, row, age)
            figures |= {"judged": judged, "onset_error": np.abs(estimated - onsets)}
            return figures if truth is None else figures | {"size_error": np.abs(sizes - truth)}

        def faintness(runs: Labelled) -> np.ndarray:
            return -measure(np.arange(chunks.count), runs, brief=True)["peak"]

        found, confidence = _gather(chunks, measure), self.confidence
        detected, judged = found["detected"], found["judged"]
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
            early_alarm=share(found["early"], confidence),
            delay=mean(found["delay"][detected], confidence) if detected.any() else None,
            onset_error=mean(found["onset_error"][judged], confidence) if judged.any() else None,
            size_error=tuple(mean(x, confidence) for x in sizes) or None,
            faulty_peaks=found["peak"],
            isolation=share(judged[: self.diagnosed], confidence) if named else None,
        ), verdicts


def _as_theta(value: Numbers, runs: int, m: int | str) -> Float[np.ndarray, "runs m"]:
    theta = np.asarray(as_floats("theta", value))
    check_shape("theta", theta, (runs, m) if theta.ndim == 2 else (m,))
    check_finite("theta", theta)
    return np.broadcast_to(theta, (runs, theta.shape[-1]))


def _gather(chunks: Chunks, measure: Callable[[np.ndarray, Labelled], PerRun]) -> PerRun:
    parts = []
    for numbers, runs in chunks:
        try:
            parts.append(measure(numbers, runs))
        except FilterError as error:
            if parts:
                error.add_note(f"Runs are counted here from run {numbers[0]}.")
            raise
    return jax.tree.map(lambda *each: np.concatenate(each)[: chunks.count], *parts)


def _first_events(
    monitor: Monitor, logs: Logs, first: np.ndarray, last: np.ndarray, wanted: np.ndarray
) -> list[Event | None]:
    """For each `wanted` run, the strongest event of its first alarm from row `first` to `last`."""
    logs = jax.tree.map(np.asanyarray, logs)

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
    return np.asarray(every)[np.arange(len(row)), row]


@eqx.filter_jit
def _revisit_sizes(
    detector: Detector, logs: Logs, row: Array, age: Array, execution: Execution
) -> Array | None:
    pipeline = prepare(detector, logs.y)
    if not can_revisit(pipeline, logs.y.shape[1], execution):
        return None
    runs = cast((logs.y, logs.u), pipeline.dtype)
    return revisit(chosen_sizes, pipeline, runs, row, age, execution)["theta"][:, 0]
