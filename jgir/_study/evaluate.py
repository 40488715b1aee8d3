"""Count a detector's or a monitor's alarms on healthy and faulty runs, a chunk at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import as_count, as_floats, check_finite, check_shape
from .._core.errors import FilterError, InputError
from .._core.intervals import as_share
from .._core.linalg import cast
from .._core.switch import Execution, launch
from .._core.types import Numbers
from .._detect.detector import Detector, prepare
from .._detect.results import Detection
from .._detect.tables import can_revisit, chosen_sizes, revisit
from .._monitor.monitor import Monitor
from .._plant.faults import fault_size
from .._plant.log_checks import have_same_gaps
from .._simulate.family import named_key
from .._simulate.simulate import Simulation, as_key
from .calibrate import Calibration
from .confusion import confusion, estimates, first_events, verdict
from .evaluation import Evaluation, MonitorEvaluation, clustered_share, mean, share
from .runs import Chunk, Runs
from .truth import (
    FaultySet,
    as_labelled,
    as_onsets,
    between,
    check_healthy,
    check_subject,
    detection_window,
    faulty_sets,
)

PerRun = dict[str, np.ndarray]

# Runs are numbered from 0 under a key, so these streams are fresh even for calibration's key.
_STREAMS = {"healthy": 2**31 - 1, "faulty": 2**31 - 2}


@overload
def evaluate(detector: Detector, threshold: Any, **options: Any) -> Evaluation: ...
@overload
def evaluate(detector: Monitor, threshold: Any = None, **options: Any) -> MonitorEvaluation: ...
def evaluate(  # pyright: ignore[reportInconsistentOverload]
    detector: Detector | Monitor,
    threshold: Numbers | Mapping[str, Numbers] | Calibration | None = None,
    *,
    healthy: Any = None,
    faulty: Any = None,
    dt: Numbers | None = None,
    onset: Numbers | Mapping[str, Numbers] | None = None,
    theta: Numbers | Mapping[str, Numbers] | None = None,
    within: int = 10,
    runs: int | None = None,
    key: PRNGKeyArray | int = 0,
    confidence: float = 0.95,
    chunk: int | None = None,
    diagnosed: int = 200,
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
    """
    check_subject(detector)
    confidence, diagnosed = as_share("confidence", confidence), as_count("diagnosed", diagnosed)
    if healthy is None and faulty is None:
        raise InputError("give healthy runs, faulty runs or both")
    if faulty is None and (onset is not None or theta is not None):
        raise InputError("onset and theta describe faulty runs, but none are given")
    sets = [] if faulty is None else faulty_sets(detector, faulty, onset, theta)
    if runs is not None and not (callable(healthy) or any(callable(x.source) for x in sets)):
        raise InputError("runs must be None, since it is only for a simulator")
    levels: Any = threshold.threshold if isinstance(threshold, Calibration) else threshold
    if isinstance(detector, Monitor):
        detector = _armed(detector, levels)
    elif levels is None:
        raise InputError("threshold must be given for a Detector: calibrate finds one")

    def chunks(role: str, label: str, source: Any, name: str = "") -> Runs:
        if callable(source):
            stream = named_key(jax.random.fold_in(as_key(key), _STREAMS[role]), name)
            return Runs(detector.model, source, runs=runs, key=stream, chunk=chunk)
        given = as_labelled(detector, label, source, dt)
        arrays = (source,) if isinstance(source, Simulation) else given[:3]
        return Runs(detector.model, *arrays, chunk=chunk)

    study, shared, found = _Study(detector, levels, within, confidence, diagnosed), {}, {}
    for case in sets:
        found[case.name] = _faulty(
            study, chunks("faulty", case.label, case.source, case.name), case
        )
    if healthy is not None:
        shared = _healthy(study, chunks("healthy", "healthy", healthy))
    each = {name: Evaluation(confidence, **shared, **x) for name, (x, _) in found.items()}
    if isinstance(detector, Detector):
        return each.get("") or Evaluation(confidence, **shared)
    rates = (shared.get(name) for name in ("false_alarm", "false_alarm_per_row"))
    counts = confusion(detector, {name: said for name, (_, said) in found.items()})
    return MonitorEvaluation(confidence, *rates, faults=each, confusion=counts)


class _Study(NamedTuple):
    detector: Any
    threshold: Any
    within: int
    confidence: float
    diagnosed: int

    def levels(self, rows: int) -> Float[np.ndarray, "#T faults"]:
        if isinstance(self.detector, Detector):
            return _as_threshold(self.threshold, rows).reshape(-1, 1)
        own = (np.atleast_1d(x) for x in self.detector.thresholds.values())
        return np.column_stack([x.take(np.arange(rows), mode="clip") for x in own])

    def search(self, chunk: Chunk, levels: np.ndarray) -> tuple[Detection, Any, Any]:
        """The search, and by run and row its alarms and largest ratio of statistic to threshold."""
        found = self.detector.batch(chunk.y, chunk.u, dt=chunk.dt)
        h = np.atleast_3d(np.asarray(found.statistic))
        return found, (h > levels).any(axis=2), _ratio(h, levels).max(axis=2)


def _armed(monitor: Monitor, threshold: Any) -> Monitor:
    if threshold is not None:
        each = isinstance(threshold, Mapping)
        return monitor.with_thresholds(
            threshold if each else dict.fromkeys(monitor.faults, threshold)
        )
    if monitor.thresholds is None:
        raise InputError("the monitor has no thresholds: give those that calibrate finds")
    return monitor


def _healthy(study: _Study, runs: Runs) -> dict[str, Any]:
    levels = study.levels(runs.rows)

    def measure(chunk: Chunk) -> PerRun:
        check_healthy(chunk.theta)
        _, alarm, ratio = study.search(chunk, levels)
        return {"peak": ratio.max(axis=1), "share": alarm.mean(axis=1)}

    found = _gather(runs, measure)
    return {
        "false_alarm": share(found["share"] > 0, study.confidence),
        "false_alarm_per_row": clustered_share(found["share"], runs.rows, study.confidence),
        "healthy_peaks": found["peak"],
    }


def _faulty(study: _Study, runs: Runs, case: FaultySet) -> tuple[dict[str, Any], list[str]]:
    """The figures of one set of runs, and what a monitor said of those that it diagnosed."""
    detector, model, levels = study.detector, study.detector.model, study.levels(runs.rows)
    onset, theta = case.onset, case.theta
    m = "m" if case.fault is None else fault_size(case.fault, model)
    if onset is not None:
        onset = np.asarray(as_onsets(onset, None, runs.count, runs.rows))
    if theta is not None:
        theta = np.asarray(as_floats("theta", theta))
        check_shape("theta", theta, (runs.count, m) if theta.ndim == 2 else (m,))
        check_finite("theta", theta)
        theta = np.broadcast_to(theta, (runs.count, theta.shape[-1]))
    said: list[str] = []

    def measure(chunk: Chunk) -> PerRun:
        each = np.arange(len(chunk.y))
        numbers = np.minimum(chunk.first + each, runs.count - 1)
        given = None if onset is None else onset[numbers]
        onsets = np.asarray(as_onsets(given, chunk.onset, len(each), runs.rows))
        first, last = jax.tree.map(
            np.asarray, detection_window(case.fault, model, onsets, study.within, runs.rows)
        )
        found, alarm, ratio = study.search(chunk, levels)
        window = between(first, last, runs.rows)
        row = np.where(window, ratio, 0).argmax(axis=1)
        figures = {
            "peak": np.where(window, ratio, 0)[each, row],
            "detected": (alarm & window).any(axis=1),
            "early": alarm.any(axis=1) & (alarm.argmax(axis=1) < first),
            "delay": (alarm & window).argmax(axis=1) - onsets,
        }
        truth = chunk.theta if theta is None else theta[numbers]
        # A simulated fault of another form than the detector's has no comparable size.
        truth = np.asarray(truth) if truth is not None and truth.shape[1] == m else None
        if isinstance(detector, Monitor):
            count = min(chunk.count, study.diagnosed - chunk.first)
            alarmed = (alarm & between(0 * last, last, runs.rows)).any(axis=1)
            events = first_events(detector, chunk, first, last, alarmed & (each < count))
            said.extend(map(verdict, events[: max(count, 0)]))
            judged, estimated, sizes = estimates(events, case.name, 0 if truth is None else m)
        else:
            judged, estimated = figures["detected"], np.asarray(found.onset)[each, row]
            age = row - np.clip(estimated, 0, row)
            sizes = None if truth is None else _sizes(detector, chunk, row, age)
        figures |= {"judged": judged, "onset_error": np.abs(estimated - onsets)}
        return figures if truth is None else figures | {"size_error": np.abs(sizes - truth)}

    found, confidence = _gather(runs, measure), study.confidence
    detected, judged = found["detected"], found["judged"]
    figures = {
        "detection": share(detected, confidence),
        "early_alarm": share(found["early"], confidence),
        "faulty_peaks": found["peak"],
    }
    if detected.any():
        figures["delay"] = mean(found["delay"][detected], confidence)
    if judged.any():
        figures["onset_error"] = mean(found["onset_error"][judged], confidence)
        if "size_error" in found:
            figures["size_error"] = tuple(
                mean(x, confidence) for x in found["size_error"][judged].T
            )
    if said and case.fault is not None:
        figures["isolation"] = share(np.array(said) == case.name, confidence)
    return figures, said


def _gather(runs: Runs, measure: Callable[[Chunk], PerRun]) -> PerRun:
    kept: PerRun = {}
    for chunk in runs:
        try:
            found = measure(chunk)
        except FilterError as error:
            if chunk.first:
                error.add_note(f"Runs are counted here from run {chunk.first}.")
            raise
        for name, values in found.items():
            if name not in kept:
                kept[name] = np.empty((runs.count, *values.shape[1:]), values.dtype)
            kept[name][chunk.first : chunk.first + chunk.count] = values[: chunk.count]
    return kept


def _as_threshold(threshold: Any, rows: int) -> np.ndarray:
    levels = np.asarray(as_floats("threshold", threshold))
    if levels.ndim:
        check_shape("threshold", levels, (rows,), ", one per row, or be a single number")
    if not (levels >= 0).all():
        raise InputError(f"threshold must be 0 or more, but holds {levels.min()}")
    return levels


def _ratio(statistic: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """A row with no candidate has the statistic 0, and may have the threshold 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(statistic > 0, statistic / threshold, 0)


def _sizes(detector: Detector, chunk: Chunk, row: np.ndarray, age: np.ndarray) -> np.ndarray:
    """theta for one candidate of each run, which costs far less than theta for every row."""
    if have_same_gaps(chunk.y):
        chosen = (x[:, None].astype(np.int32) for x in (row, age))
        sizes = launch(_revisit_sizes, detector, (chunk.y, chunk.u), *chosen, spread=True)
        if sizes is not None:
            return np.asarray(sizes)
    every = detector.batch(chunk.y, chunk.u, dt=chunk.dt, theta=True).theta
    return np.asarray(every)[np.arange(len(row)), row]


@eqx.filter_jit
def _revisit_sizes(
    detector: Detector, runs: Any, row: Array, age: Array, execution: Execution
) -> Array | None:
    pipeline = prepare(detector, runs[0])
    if not can_revisit(pipeline, runs[0].shape[1], execution):
        return None
    runs = cast(runs, pipeline.dtype)
    return revisit(chosen_sizes, pipeline, runs, row, age, execution)["theta"][:, 0]
