"""Count a detector's alarms on healthy and faulty runs, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._checks import as_floats, check_finite, check_kind, check_shape
from .._detector.detector import Detector, prepare
from .._errors import FilterError, InputError
from .._fast.switch import Execution, launch
from .._fast.tables import can_revisit, chosen_sizes, revisit
from .._faults import fault_size
from .._intervals import as_share
from .._linalg import cast
from .._model import have_same_gaps
from .._runs import Chunk, Runs
from .._simulate import Simulation, as_key
from .._types import Numbers
from .result import Evaluation, clustered_share, mean, share
from .truth import as_labelled, as_onsets, between, check_healthy, detection_window

PerRun = dict[str, np.ndarray]

# Runs are numbered from 0 under a key, so these streams are fresh even for calibration's key.
_STREAMS = {"healthy": 2**31 - 1, "faulty": 2**31 - 2}


def evaluate(
    detector: Detector,
    threshold: Numbers,
    *,
    healthy: Any = None,
    faulty: Any = None,
    dt: Numbers | None = None,
    onset: Numbers | None = None,
    theta: Numbers | None = None,
    within: int = 10,
    runs: int | None = None,
    key: PRNGKeyArray | int = 0,
    confidence: float = 0.95,
    chunk: int | None = None,
) -> Evaluation:
    """Measure false alarms on `healthy` runs, and detection, delay and errors on `faulty` ones.

    `threshold` is one number or one per row. Each set of runs is a `(ys, us)` pair, a Simulation,
    or a simulator, a function from a batch of keys to a Simulation, of which `runs` are drawn
    from `key`. The true `onset` and `theta` are shared or one per run, and default to the
    simulation's. A fault is detected by an alarm after its onset and at most `within` rows later;
    one with a sensor part, also at its onset. Runs are searched `chunk` at a time, on every
    device, and only a few numbers of each are kept. For a continuous model, pairs need `dt`, or
    their own as a third item.
    """
    check_kind("detector", detector, Detector, "Detector(model, filter, fault)")
    confidence = as_share("confidence", confidence)
    if healthy is None and faulty is None:
        raise InputError("give healthy runs, faulty runs or both")
    if faulty is None and (onset is not None or theta is not None):
        raise InputError("onset and theta describe faulty runs, but none are given")
    if runs is not None and not (callable(healthy) or callable(faulty)):
        raise InputError("runs must be None, since it is only for a simulator")

    def chunks(name: str, source: Any) -> Runs:
        if callable(source):
            stream = jax.random.fold_in(as_key(key), _STREAMS[name])
            return Runs(detector.model, source, runs=runs, key=stream, chunk=chunk)
        given = as_labelled(detector, name, source, dt)
        arrays = (source,) if isinstance(source, Simulation) else given[:3]
        return Runs(detector.model, *arrays, chunk=chunk)

    figures: dict[str, Any] = {}
    if faulty is not None:
        source = chunks("faulty", faulty)
        figures |= _faulty(detector, source, threshold, onset, theta, within, confidence)
    if healthy is not None:
        figures |= _healthy(detector, chunks("healthy", healthy), threshold, confidence)
    return Evaluation(confidence, **figures)


def _healthy(detector: Detector, runs: Runs, threshold: Any, confidence: float) -> dict[str, Any]:
    threshold = _as_threshold(threshold, runs.rows)

    def measure(chunk: Chunk) -> PerRun:
        check_healthy(chunk.theta)
        statistic = np.asarray(detector.batch(chunk.y, chunk.u, dt=chunk.dt).statistic)
        peak = _ratio(statistic, threshold).max(axis=1)
        return {"peak": peak, "share": (statistic > threshold).mean(axis=1)}

    found = _gather(runs, measure)
    return {
        "false_alarm": share(found["share"] > 0, confidence),
        "false_alarm_per_row": clustered_share(found["share"], runs.rows, confidence),
        "healthy_peaks": found["peak"],
    }


def _faulty(
    detector: Detector,
    runs: Runs,
    threshold: Any,
    onset: Any,
    theta: Any,
    within: int,
    confidence: float,
) -> dict[str, Any]:
    threshold, m = _as_threshold(threshold, runs.rows), fault_size(detector.fault, detector.model)
    if onset is not None:
        onset = np.asarray(as_onsets(onset, None, runs.count, runs.rows))
    if theta is not None:
        theta = np.asarray(as_floats("theta", theta))
        check_shape("theta", theta, (runs.count, m) if theta.ndim == 2 else (m,))
        check_finite("theta", theta)
        theta = np.broadcast_to(theta, (runs.count, m))

    def measure(chunk: Chunk) -> PerRun:
        each = np.arange(len(chunk.y))
        numbers = np.minimum(chunk.first + each, runs.count - 1)
        given = None if onset is None else onset[numbers]
        onsets = np.asarray(as_onsets(given, chunk.onset, len(each), runs.rows))
        first, last = jax.tree.map(
            np.asarray, detection_window(detector, onsets, within, runs.rows)
        )
        found = detector.batch(chunk.y, chunk.u, dt=chunk.dt)
        statistic, window = np.asarray(found.statistic), between(first, last, runs.rows)
        alarm, ratio = statistic > threshold, np.where(window, _ratio(statistic, threshold), 0)
        row = ratio.argmax(axis=1)
        estimated = np.asarray(found.onset)[each, row]
        figures = {
            "peak": ratio[each, row],
            "detected": (alarm & window).any(axis=1),
            "early": alarm.any(axis=1) & (alarm.argmax(axis=1) < first),
            "delay": (alarm & window).argmax(axis=1) - onsets,
            "onset_error": np.abs(estimated - onsets),
        }
        truth = chunk.theta if theta is None else theta[numbers]
        # A simulated fault of another form than the detector's has no comparable size.
        if truth is not None and truth.shape[1] == m:
            sizes = _sizes(detector, chunk, row, row - np.clip(estimated, 0, row))
            figures["size_error"] = np.abs(sizes - np.asarray(truth))
        return figures

    found = _gather(runs, measure)
    detected = found["detected"]
    figures = {
        "detection": share(detected, confidence),
        "early_alarm": share(found["early"], confidence),
        "faulty_peaks": found["peak"],
    }
    if detected.any():
        figures |= {x: mean(found[x][detected], confidence) for x in ("delay", "onset_error")}
        if "size_error" in found:
            errors = found["size_error"][detected].T
            figures["size_error"] = tuple(mean(entry, confidence) for entry in errors)
    return figures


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
    runs = cast(runs, pipeline._dtype)
    return revisit(chosen_sizes, pipeline, runs, row, age, execution)["theta"][:, 0]
