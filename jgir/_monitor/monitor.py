"""Several named faults with their thresholds."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core import devices
from .._core.checks import as_count, as_floats, check_finite, inputs_of
from .._core.devices import Execution, launch, map_blocks, runs_at_once
from .._core.errors import InputError
from .._core.held import held_in
from .._core.hooks import is_traced
from .._core.linalg import widest
from .._core.types import Numbers
from .._detect.batches import Batches
from .._detect.detector import Detector, need_linear
from .._detect.gir import GIR, Detection, Score, as_detection, probe_score
from .._filter.failure import raise_on_failure
from .._filter.filters import AbstractFilter, HInfinity, Reweighted, Robust, alpha_of, linear_part
from .._filter.limits import SETTLED_ROWS
from .._filter.pipeline import Innovation, Pipeline, PipelineState
from .._filter.run import check_parts
from .._plant.faults import (
    AbstractFault,
    ChannelFault,
    Step,
    check_generator,
    column_of,
    fault_size,
    weights_of,
)
from .._plant.functions import behaviour
from .._plant.log_checks import as_log, for_inputs
from .._plant.model import AbstractModel, Model
from .._plant.nonlinear import NonlinearModel
from .._plant.precision import check_precision
from .._plant.sample import Logs
from .constants import FAR, LONGEST_IMPULSE
from .events import Diagnosis, listed
from .history import Rules
from .loops import plain_rows
from .pipeline import EveryTest, MonitorPipeline, absurd
from .search import Segment
from .verdict import Reason
from .watcher import Watcher, WatcherState

_Runs = tuple[Logs, np.ndarray | None]
"""Logs with the runs first, and which of their inputs were held."""


class Monitor(eqx.Module):
    """Named faults on one model and filter, each with a threshold. It turns a log into events.

    An alarm is raised at the first row where a fault's statistic is over its threshold. `settle`
    rows later, or at the end of the log, it becomes an event or is withdrawn. From an event's onset
    on, the filter allows for its fault. A threshold is a number, or one per row with the last
    holding from then on.

    With a `score`, as in `Detector`, the alarms and the thresholds are the score's. The fault is
    still named by its likelihood, so an event's statistic and threshold are in terms of h.
    """

    model: AbstractModel
    filter: AbstractFilter
    _names: tuple[str, ...] = eqx.field(static=True)
    _faults: tuple[AbstractFault, ...]
    _thresholds: tuple[Float[Array, "*T"], ...] | None
    window: int = eqx.field(static=True)
    min_age: int = eqx.field(static=True)
    settle: int = eqx.field(static=True)
    score: Score | None

    def __init__(
        self,
        model: AbstractModel,
        filter: AbstractFilter,
        faults: Mapping[str, AbstractFault],
        thresholds: Mapping[str, Numbers] | None = None,
        *,
        window: int = 100,
        min_age: int = 0,
        settle: int = 20,
        score: Score | None = None,
    ) -> None:
        named = isinstance(faults, Mapping) and all(isinstance(n, str) and n for n in faults)
        if not named or not faults:
            raise InputError('faults must map one or more names to faults: {"name": Step(...)}')
        check_parts(model, filter)
        GIR(Step(), window, min_age, score=score)
        if score is not None and any(isinstance(x, ChannelFault) for x in faults.values()):
            raise InputError(
                "score takes the place of h, but a ChannelFault's threshold serves other tests "
                "too. List its step as Step(sensor=...)"
            )
        Pipeline(model, filter).length()
        self.settle = as_count("settle", settle)
        for name, fault in faults.items():
            try:
                Pipeline(model, filter, GIR(fault, window, min_age)).length()
                check_generator(fault, window + self.settle + 1)
            except InputError as error:
                raise InputError(f"fault {name!r}: {error}") from None
        self.model, self.filter, self.score = model, filter, score
        self._names, self._faults = tuple(faults), tuple(faults.values())
        self._thresholds = None if thresholds is None else _as_thresholds(thresholds, self._names)
        self.window, self.min_age = int(window), int(min_age)

    @property
    def faults(self) -> dict[str, AbstractFault]:
        """The faults by name."""
        return dict(zip(self._names, self._faults, strict=True))

    @property
    def thresholds(self) -> dict[str, Float[Array, "*T"]] | None:
        """The thresholds by name, or None before calibration."""
        return self._thresholds and dict(zip(self._names, self._thresholds, strict=True))  # pyright: ignore[reportReturnType]

    def with_thresholds(self, thresholds: Mapping[str, Numbers]) -> "Monitor":
        """A copy with these thresholds, one for each fault's name."""
        return Monitor(self.model, self.filter, self.faults, thresholds, **search_options(self))

    def detector(self, name: str) -> Detector:
        """The detector for one of the faults."""
        if name not in self._names:
            raise InputError(f"name must be one of {', '.join(self._names)}, but is {name!r}")
        parts = (self.model, self.filter, self.faults[name])
        return Detector(*parts, self.window, self.min_age, score=self.score)

    def pipeline(self) -> Pipeline:
        """The pure step that `detect` runs until its first event, with one statistic per fault."""
        return self._pipeline()

    def batch(
        self, ys: Numbers, us: Numbers | None = None, *, dt: Numbers | None = None
    ) -> Detection:
        """For many runs, the statistics that `detect` gives until its first event.

        Faults are on a last axis. As there, held inputs are allowed for.
        """
        return self._batch(as_log(self.model, ys, us, dt, ("runs", "T"), "s"), None)

    def _batch(self, runs: Logs, searches: Sequence[Batches] | None) -> Detection:
        """`batch` of checked runs, with a study's `searches` for the faults if there are any."""
        us, held = runs.u, held_in(runs.u)
        channels = any(isinstance(fault, ChannelFault) for fault in self._faults)
        if devices.enabled() and not channels and (held is None or not held.any()):
            # Unless a value is absurd, the step is then each detector's, which has faster paths.
            each = [search(runs) for search in searches or self._searches()]
            h = jnp.stack([one.statistic for one in each], axis=-1)
            # A failure gives inf, and is raised below.
            if is_traced(h) or h.max() < absurd(h):
                return Detection(h, jnp.stack([x.onset for x in each], -1), each[0].status)
        found = launch(
            _batch, self._for_inputs(us)._pipeline(widest(runs.y)), (runs, held), spread=True
        )
        raise_on_failure(found.status, self.detector(self._names[0]).pipeline, runs)
        return found

    def _searches(self) -> list[Batches]:
        return [Batches(self.detector(name)) for name in self._names]

    def detect(
        self,
        y: Numbers,
        u: Numbers | None = None,
        *,
        dt: Numbers | None = None,
        running: Numbers | None = None,
    ) -> Diagnosis:
        """The events in one log: y is (T, p), with NaN where a value is missing; u is (T, l).

        `dt`, a number or (T,), is the time from each row to the next, for a continuous model.
        `running`, (T,), is False in rows where the plant is off, which are not judged.
        If the model names its columns, y may be one DataFrame with the outputs and the inputs.
        """
        u = inputs_of(y, u, self.model.output_names, self.model.input_names)
        log = as_log(self.model, y, u, dt)
        if np.isnan(log.y).all():
            raise InputError("y is missing in every row, so no fault could show")
        state = WatcherState(*self._for_inputs(log.u)._to_watch())
        state.pipeline.length(len(log.y))
        state.finished = True
        return state.feed(log, running)

    def watch(self) -> Watcher:
        """Start on a log that arrives piece by piece. It gives the same events as `detect`."""
        return Watcher(*self._to_watch(), fingerprint(self))

    def along(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None
    ) -> "Monitor":
        """The linear time-varying monitor that this one is on this log, as `Detector.along`."""
        each = {name: self.detector(name).along(y, u, dt=dt) for name in self._names}
        model, faults = each[self._names[0]].model, {name: x.fault for name, x in each.items()}
        return Monitor(model, self.filter, faults, self.thresholds, **search_options(self))

    def similarity(self) -> Float[np.ndarray, "faults faults"]:
        """The largest share of fault i's h, `settle` rows on, that fault j can explain instead.

        At 1 they cannot be told apart. Otherwise they can once `h (1 - share)` is above about 6.
        It is for an onset at which the gains are steady, or in the middle of varying matrices.
        """
        length = self._pipeline().length()
        onset, reach = (length or SETTLED_ROWS) // 2, min(self.model.states + 1, 4)
        first = max(0, onset - reach)
        segment = self._quiet_segment(first, min(onset + self.settle + 2, length or 2**31))

        def spans(fault: int, near: int) -> list[np.ndarray]:
            rows = np.flatnonzero(np.abs(first + np.arange(segment.length) - onset) <= near)
            traces = np.split(segment.from_each_onset(fault, rows), len(rows))
            units = (x.T / (np.linalg.norm(x, axis=1) + 1e-300) for x in traces)
            return [scipy.linalg.orth(x, segment.tolerance**0.5) for x in units]

        own, others = ([spans(i, near) for i in range(len(self._names))] for near in (0, reach))
        shares = [
            [max(np.linalg.norm(np.pad(a.T @ b, 1), 2) for b in j) for j in others] for (a,) in own
        ]
        return np.minimum(np.square(shares), 1.0)

    def blind_spots(self) -> tuple[str, ...]:
        """A sentence for each kind of fault that this monitor would miss in any log."""
        length = self._pipeline().length() or 2**31
        ages = min(self.window + 1, max(1, length // 2))
        segment, p = self._quiet_segment(0, min(2 * ages, length)), self.model.outputs
        onsets = np.unique([0, segment.length - ages, max(segment.length - LONGEST_IMPULSE, 0)])
        traces = (segment.from_each_onset(i, onsets) for i in range(len(self._names)))
        energies = (x.reshape(len(onsets), -1, segment.length, p) ** 2 for x in traces)
        early, later = np.array(
            [(x[0, :, :ages].sum(), x[-2:].sum(axis=(1, 2, 3)).max()) for x in energies]
        ).T
        names, lasting = np.array(self._names), np.equal(segment.rules.shapes, "step")
        unseen, absorbed = names[later == 0], names[(early < later / FAR**2) & lasting]
        found: list[str] = []
        terms = getattr(self.model, "terms", None)
        read = [p + x[1] for product in (terms.products if terms else ()) for x in product]
        unsized = np.intersect1d(unseen, names[np.isin(segment.rules.columns, read)])
        if len(unsized):
            unseen = np.setdiff1d(unseen, unsized)
            found.append(
                f"A fault in {listed(unsized.tolist(), 'or')} is blamed on what it drives."
            )
        if len(unseen):
            found.append(f"No sensor responds to {listed(unseen.tolist(), 'or')}.")
        if len(absorbed):
            text = (
                f"A bias in {listed(absorbed.tolist(), 'or')} that is there from the first row "
                "passes for the operating point, and so does a very slow drift."
            )
            found.append(Reason(text, "start"))
        if faint := self._too_faint(later, segment.rules.limits("step")):
            text = f"Only a step beyond the fitted range would show in {listed(faint, 'or')}."
            found.append(Reason(text, "faint"))
        if not set(segment.rules.columns) >= set(range(p)):
            found.append(
                "Only the listed faults are sought: a frozen or noisy sensor may pass unnamed."
            )
        return tuple(found)

    def _too_faint(self, energies: np.ndarray, limits: np.ndarray) -> list[str]:
        """The columns whose step, with this energy in a window, must exceed their whole range."""
        found = []
        for (name, fault), energy, limit in zip(self.faults.items(), energies, limits, strict=True):
            low, high = getattr(fault, "fitted_range", None) or (0, 0)
            if 0 < energy * (high - low) ** 2 < limit < np.inf:
                found.append(f"{name} ({(limit / energy) ** 0.5:.3g}, against {high - low:.3g})")
        return found

    def _rules(self) -> Rules:
        thresholds = self._thresholds or [np.inf] * len(self._names)
        return Rules(self.model, self.faults, thresholds, self.window, self.settle, self.score)

    def _to_watch(self) -> tuple[MonitorPipeline, Rules]:
        if self._thresholds is None:
            raise InputError("the monitor has no thresholds: calibrate it first")
        check_precision(self.model)
        return self._pipeline(), self._rules()

    def _quiet_segment(self, first: int, stop: int) -> Segment:
        """These rows of the filter, on a log of zeros, with each input within its fitted range."""
        pipeline, model = self._pipeline(), self.model
        need_linear(pipeline, "monitor")
        history = WatcherState(pipeline, self._rules()).history
        y, u = (np.zeros((stop, size), model.x0.dtype) for size in (model.outputs, model.inputs))
        u += np.clip(0, *history.rules.ranges).astype(u.dtype)
        history.append(plain_rows(y, u if model.inputs else None))
        raise_on_failure(history.state_at(stop).status, lambda: Pipeline(model, self.filter))
        return Segment(history.excerpt(first, stop))

    def _for_inputs(self, u: Numbers | None) -> "Monitor":
        model = for_inputs(self.model, u)
        return self if model is self.model else eqx.tree_at(lambda x: x.model, self, model)

    def _pipeline(self, dtype: DTypeLike | None = None) -> MonitorPipeline:
        test = EveryTest(self.model, self._faults, self.window, self.min_age, self.score)
        return MonitorPipeline(self.model, self.filter, test, dtype=dtype)


def search_options(monitor: Monitor) -> dict[str, Any]:
    """The constructor's keywords, for a monitor like this one."""
    return {name: getattr(monitor, name) for name in ("window", "min_age", "settle", "score")}


@eqx.filter_jit
def _batch(pipeline: MonitorPipeline, runs: _Runs, execution: Execution) -> Detection:
    def keep(state: PipelineState, innovation: Innovation, statistic: Array) -> dict[str, Array]:
        age = state.test[0].age
        return {"statistic": statistic, "onset": jnp.where(age >= 0, innovation.row - age, -1)}

    def block(pipeline: MonitorPipeline, runs: _Runs) -> Detection:
        def one(log: Logs, held: np.ndarray | None) -> Detection:
            state, found = pipeline.run(log.sample(held=held), keep)
            return as_detection(found, state.status)

        return jax.vmap(one)(*runs)

    entries = pipeline.test.entry.size * (pipeline._window + 1)
    most = runs_at_once(2**15 // entries, 32 * entries + 4 * runs[0].y[0].size)
    return map_blocks(block, pipeline, runs, most, execution.mesh if len(runs[0].y) > 1 else None)


def _as_thresholds(given: Mapping[str, Numbers], names: tuple[str, ...]) -> tuple[Array, ...]:
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise InputError(f"thresholds must map exactly these names to numbers: {', '.join(names)}")
    arrays = []
    for name in names:
        label = f"the threshold of {name!r}"
        array = np.asarray(as_floats(label, given[name]))
        check_finite(label, array)
        if array.ndim > 1 or not array.size or (array <= 0).any():
            raise InputError(f"{label} must be a number above 0, or one for each row")
        arrays.append(jax.device_put(array))
    return tuple(arrays)


def fingerprint(monitor: Monitor) -> str:
    """A digest of everything that decides the events.

    Checkpoints store it, so what goes into it for a given monitor must never change.
    """
    model, filter, linear = monitor.model, monitor.filter, linear_part(monitor.filter)
    parts: dict[str, Any] = model.matrices() | {"x0": model.x0, "P0": model.P0}
    if isinstance(model, NonlinearModel):
        parts |= behaviour(model)
    elif isinstance(model, Model) and model.cycle is not None:
        parts["cycle"] = model.cycle
    if isinstance(model, Model) and model.terms is not None:
        parts[f"terms {model.terms.products}"] = np.vstack([model.terms.B, model.terms.D])
    if isinstance(model, Model) and model.angles:
        parts["angles"] = [*model.angles.items()]
    parts |= {"search": [monitor.window, monitor.min_age, monitor.settle, model.disturbances]}
    parts |= {"alpha": alpha_of(filter)} | linear.matrices(model)  # pyright: ignore[reportArgumentType]
    if isinstance(linear, HInfinity):
        parts["schedule"] = [linear.periodic, linear.bridge_gaps]
    else:
        parts |= dict(enumerate(jax.tree.leaves(eqx.filter(linear, eqx.is_array_like))))  # pyright: ignore
    if isinstance(filter, Robust):
        parts["robust"] = [filter.clip, filter.patience]
    if isinstance(filter, Reweighted):
        parts["reweighted"] = [filter.scale, filter.patience]
    for name, fault in monitor.faults.items():
        own = (fault.state, fault.sensor, *fault.generator(), (monitor.thresholds or {})[name])
        parts |= {f"fault {name} {i}": part for i, part in enumerate(own) if part is not None}
        if monitor.score is not None:
            # Few digits, so that another machine's rounding does not count.
            tried = probe_score(monitor.score, fault_size(fault, model))[::20]
            parts[f"score {name}"] = np.log1p(tried).round(2)
        if fault.parameters:
            parts[f"parameters {name} {fault.parameters}"] = []
        if isinstance(fault, ChannelFault):
            parts[f"kinds {name}"] = [column_of(fault, model), *weights_of(fault)]
            if fault.resolution is not None:
                parts[f"resolution {name}"] = fault.resolution
            own = {"rests": fault.rests, "range": fault.fitted_range}
            parts |= {f"{key} {name}": values for key, values in own.items() if values}
    digest = hashlib.sha256()
    for name, part in parts.items():
        # Single precision, so that matrices worked out on another machine still match.
        array = np.asarray(part, "<f4") + np.float32(0)
        digest.update(json.dumps([name, array.shape]).encode() + array.tobytes())
    return digest.hexdigest()
