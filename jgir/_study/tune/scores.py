"""Detection within a deadline at a fixed false-alarm rate: the hard score and a smooth loss.

Both need only each run's largest statistics, and the derivative of a maximum is that of its
winner. So the search runs once with no gradient, and only the few winning candidates of each run
are computed again to be differentiated.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jaxtyping import Array, Float, Int

from ..._core.checks import as_scalar
from ..._core.devices import Execution, launch, map_blocks, runs_at_once
from ..._core.errors import FilterError, InputError
from ..._core.hooks import is_traced, quick_jit
from ..._core.intervals import Estimate, as_share
from ..._core.linalg import cast, inverse_root, last_true, widest
from ..._core.types import Numbers, Tree, Values
from ..._detect.detector import AnyTest, Detector, prepare
from ..._detect.onset import chosen_statistics
from ..._detect.search import search_runs
from ..._detect.tables import can_revisit, revisit, weighted_ratio
from ..._filter.pipeline import Pipeline
from ..._monitor.monitor import Monitor
from ..._plant.log_checks import have_one_pattern, have_same_gaps
from ..._plant.sample import Logs
from ..evaluation import Evaluation, allowed_alarms, check_false_alarm
from ..runs import ByFault, Data, Scenario, Source, as_detector, between, faulty_scenarios

_PEAKS = 4
"""How many of each run's largest statistics an objective is given."""

Objective = Callable[[Float[Array, "healthy peaks"], Float[Array, "faulty peaks"]], Array]
"""A loss, from the largest statistics of each healthy run and of each faulty run's window."""


class SoftDetection(eqx.Module):
    """Minus the log odds of a smoothed detection rate at the chance `false_alarm` per run.

        s = tau log sum exp(log h / tau)                   each run's soft maximum
        mean sigmoid((s_healthy - t) / tau) = false_alarm  the soft quantile t
        rate = mean sigmoid((s_faulty - t) / tau)

    tau is `temperature` times the standard deviation of the healthy runs' largest log h, so
    neither a factor on h nor a power of it changes the loss. Unlike the rate itself, its log odds
    keep their slope where almost no fault, or almost every one, is detected.
    """

    false_alarm: Float[Array, ""]
    temperature: Float[Array, ""]

    def __init__(self, false_alarm: Numbers = 0.05, *, temperature: Numbers = 0.2) -> None:
        self.false_alarm = as_scalar("false_alarm", false_alarm)
        if not is_traced(false_alarm):
            as_share("false_alarm", false_alarm)
        self.temperature = as_scalar("temperature", temperature, positive=True)

    def __call__(
        self, healthy: Float[Array, "healthy peaks"], faulty: Float[Array, "faulty peaks"]
    ) -> Float[Array, ""]:
        unit = healthy.max(axis=1).mean()
        least = jnp.finfo(healthy.dtype).eps ** 2
        good, bad = (jnp.log(jnp.maximum(h / unit, least)) for h in (healthy, faulty))
        tau = self.temperature.astype(good.dtype) * jnp.sqrt(good.max(axis=1).var() + least)
        good, bad = logsumexp(good / tau, axis=1), logsumexp(bad / tau, axis=1)
        margin = bad - _soft_quantile(good, self.false_alarm)
        return logsumexp(log_sigmoid(-margin)) - logsumexp(log_sigmoid(margin))


def _soft_quantile(scores: Float[Array, " runs"], rate: Array) -> Array:
    """The t with `mean sigmoid(scores - t) = rate`."""

    def excess(t: Array) -> Array:
        return sigmoid(scores - t).mean() - rate.astype(t.dtype)

    def bisect(excess: Callable[[Array], Array], middle: Array) -> Array:
        reach = jnp.ptp(scores) + 50
        return last_true(lambda t: excess(t) > 0, middle - reach, middle + reach, 1e-15)[0]

    one = jnp.ones((), scores.dtype)
    return lax.custom_root(excess, scores.mean(), bisect, lambda slope, y: y / slope(one))


def detection_rate(
    detector: Detector | Pipeline,
    *,
    healthy: Data,
    faulty: Data,
    dt: Numbers | None = None,
    onset: Numbers | None = None,
    within: int = 10,
    false_alarm: Numbers = 0.05,
) -> Float[Array, ""]:
    """The share of faults found within `within` rows, at the chance `false_alarm` per run.

    The threshold is the quantile of the healthy runs' largest statistics. `healthy` and `faulty`
    are `(ys, us)` pairs or Simulations; `onset` is one row or one per run, and defaults to the
    Simulation's. It is a pure function, for sweeps under `vmap`. If the filter fails on any run,
    the result is NaN.
    """
    single = as_detector(detector)
    trial = as_trial(single, healthy, faulty, dt, onset, within)
    if not is_traced(false_alarm):
        check_false_alarm(false_alarm, trial.healthy)
    return launch(_rate, single, trial, as_scalar("false_alarm", false_alarm), spread=True)


def detection_loss(
    detector: Detector | Pipeline,
    *,
    healthy: Data,
    faulty: Data,
    dt: Numbers | None = None,
    onset: Numbers | None = None,
    within: int = 10,
    objective: Objective | None = None,
) -> Float[Array, ""]:
    """The loss that `tune` lowers: a pure function, differentiable in all of the detector's arrays.

    `objective` defaults to `SoftDetection()`. It is given each run's four largest statistics,
    largest first: over all rows for healthy runs, and over the detection window for faulty ones.
    The other arguments are those of `detection_rate`. If the filter fails, the loss is NaN.
    """
    single = as_detector(detector)
    trial = as_trial(single, healthy, faulty, dt, onset, within)
    return launch(_loss, single, trial, as_objective(objective), spread=True)


def as_objective(objective: Objective | None, false_alarm: float = 0.05) -> Objective:
    if objective is None:
        return SoftDetection(false_alarm)
    if isinstance(objective, type) or not callable(objective):
        raise InputError(
            "objective must be such as jgir.SoftDetection(), or a function from the healthy and "
            f"the faulty peaks to a loss, but is {objective!r}"
        )
    return objective


class Group(eqx.Module):
    """Runs of one length, and for each the first and last row in which an alarm counts."""

    logs: Logs
    first: Int[Values, " runs"]
    last: Int[Values, " runs"]
    same_gaps: bool | None = eqx.field(static=True)

    def join(self, other: "Group") -> "Group | None":
        """Both as one, unless their lengths differ or that would cost one its shared gains."""
        if self.logs.y.shape[1] != other.logs.y.shape[1]:
            return None
        # Known arrays stay known under `jit`, and with them which values are missing.
        logs, first, last = jax.tree.map(
            lambda *both: (jnp if is_traced(both) else np).concatenate(both),
            *((x.logs, x.first, x.last) for x in (self, other)),
        )
        same_gaps = have_same_gaps(logs.y)
        spoilt = same_gaps is False and (self.same_gaps or other.same_gaps)
        return None if spoilt else Group(logs, first, last, same_gaps)


class Trial(eqx.Module):
    """Healthy runs followed by faulty ones, in as few groups as can be searched together."""

    groups: tuple[Group, ...]
    sets: tuple[tuple[str | None, int], ...] = eqx.field(static=True)
    """The name of each scenario, and how many runs it has."""

    @property
    def healthy(self) -> int:
        return self.sets[0][1]

    @property
    def dtype(self) -> np.dtype:
        return self.groups[0].logs.y.dtype

    def numbers(self) -> list[np.ndarray]:
        """Those of each scenario's runs."""
        ends = np.cumsum([count for _, count in self.sets])
        return np.split(np.arange(ends[-1]), ends[:-1])


def take(runs: Tree, places: np.ndarray | np.integer | int | slice) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x)[places], runs)


def as_trial(
    subject: Detector | Monitor,
    healthy: Source,
    faulty: Source | Mapping[str, Source],
    dt: Numbers | None,
    onset: ByFault,
    within: int,
    draw: Callable[[Scenario], Any] = lambda scenario: scenario.source,
) -> Trial:
    """Check the data that every score takes, which `draw` gives for each scenario."""
    groups, sets, model = [], [], subject.model
    faults = faulty_scenarios(subject, faulty, dt, within, onset=onset)
    for scenario in (Scenario("healthy", healthy, dt), *faults):
        logs, first, last, *_ = scenario.runs(model, draw(scenario))
        group = Group(logs, first, last, have_same_gaps(logs.y))
        joined = groups[-1].join(group) if groups else None
        groups = [*groups, group] if joined is None else [*groups[:-1], joined]
        sets.append((scenario.name, len(first)))
    dtype = widest(model.x0, *(group.logs.y for group in groups))
    return Trial(cast(tuple(groups), dtype), tuple(sets))


class Best(NamedTuple):
    """Each run's largest statistics in the rows that count, largest first, and their candidates.

    h is 0 and the age -1 where there are too few such rows; h is NaN if the filter failed.
    """

    h: Float[Array, "runs peaks"]
    row: Int[Array, "runs peaks"]
    age: Int[Array, "runs peaks"]

    @staticmethod
    def blank(runs: int, dtype: np.dtype) -> "Best":
        """Zeros, with the shapes and types of a search of so many runs."""
        arrays: list[Any] = [np.zeros((runs, _PEAKS), x) for x in (dtype, np.int32, np.int32)]
        return Best(*arrays)


@eqx.filter_jit
def search_best(detector: Detector, runs: Group, execution: Execution) -> Best:
    search = prepare(detector, runs.logs.y)
    found = search_runs(search, cast(runs.logs, search.dtype), False, runs.same_gaps, execution)
    counted = jnp.where(between(runs.first, runs.last, runs.logs.y.shape[1]), found.statistic, -1)
    row, exists = _largest(lax.stop_gradient(counted))
    h, onset = (jnp.take_along_axis(x, row, axis=1) for x in (found.statistic, found.onset))
    h = jnp.where(exists, h, 0) * jnp.where(found.status.ok, 1, jnp.nan)[:, None]
    return Best(h, row, jnp.where(exists & (onset >= 0), row - onset, -1))


def _largest(values: Float[Array, "runs T"]) -> tuple[Array, Array]:
    """The rows of the largest values, and which are not negative. `lax.top_k` sorts on a CPU."""
    every = jnp.arange(values.shape[1], dtype=jnp.int32)[None, :]

    def take(values: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = values.max(axis=1)
        row = jnp.where(values == top[:, None], every, 0).max(axis=1)
        return jnp.where(every == row[:, None], -1, values), (row, top >= 0)

    row, exists = lax.scan(take, values, length=_PEAKS)[1]
    return row.T, exists.T


def smooth_peaks(
    detector: Detector, runs: Group, execution: Execution, best: Best | None = None
) -> Float[Array, "runs peaks"]:
    """`search_best(...).h` with a cheap gradient. `best` is that search, if it has been made."""
    execution, ys, search = execution.traced(), runs.logs.y, prepare(detector, runs.logs.y)
    revisited = execution.fast and not isinstance(detector, AnyTest)
    if revisited and search.linear:
        if runs.same_gaps is None:
            either = (dataclasses.replace(runs, same_gaps=same) for same in (True, False))
            branches = (functools.partial(smooth_peaks, detector, x, execution) for x in either)
            return lax.cond(have_one_pattern(jnp, ys), *branches)
        revisited = runs.same_gaps and can_revisit(search, ys.shape[1], execution)
    if not revisited:
        # The winners cannot be revisited, so the whole search is differentiated.
        return search_best(detector, runs, execution).h
    if best is None:
        best = search_best(*lax.stop_gradient((detector, runs)), execution)
    logs = cast(runs.logs, search.dtype)
    if search.linear:
        h = revisit(weighted_ratio, search, logs[:2], best.row, best.age, execution)
    else:
        width = search.plant.states + search.plant.outputs
        size = runs_at_once(64, 8 * ys.shape[1] * width * (width + best.row.shape[1]))
        h = map_blocks(_revisit_each, search, (logs, best.row, best.age), size, execution.mesh)
    # A product, so that a failure spoils the gradient as well as the value.
    return h * jnp.where(jnp.isnan(best.h), jnp.nan, 1)


@eqx.filter_checkpoint
def _revisit_each(search: Pipeline, runs: tuple[Logs, Array, Array]) -> Float[Array, "runs peaks"]:
    return jax.vmap(lambda log, *chosen: chosen_statistics(search, log.sample(), *chosen))(*runs)


@eqx.filter_jit
def _rate(detector: Detector, trial: Trial, false_alarm: Array, execution: Execution) -> Array:
    """The share of faulty runs above the quantile of the healthy ones; NaN if any peak is."""
    arrays, static = eqx.partition((detector, trial, false_alarm), eqx.is_array)

    # A sweep takes its points in turn, in the memory of one. Batched, the choice between the fast
    # search and the general one would turn into running both.
    @sequential_vmap
    def rate(arrays: tuple[Detector, Trial, Array]) -> Array:
        detector, trial, false_alarm = eqx.combine(arrays, static)
        h = jnp.concat([search_best(detector, runs, execution).h[:, 0] for runs in trial.groups])
        alarms = allowed_alarms(trial.healthy, false_alarm)
        threshold = jnp.sort(h[: trial.healthy], descending=True)[alarms.astype(jnp.int32)]
        failed = jnp.isnan(h).any() | ~(alarms >= 1) | (false_alarm >= 1)
        return jnp.where(failed, jnp.nan, (h[trial.healthy :] > threshold).mean(dtype=h.dtype))

    return rate(lax.stop_gradient(arrays))


@eqx.filter_jit
def _loss(detector: Detector, trial: Trial, objective: Objective, execution: Execution) -> Array:
    peaks = jnp.concat([smooth_peaks(detector, runs, execution) for runs in trial.groups])
    return apply_objective(objective, peaks, trial.healthy)


def apply_objective(objective: Objective, peaks: Array, healthy: int) -> Float[Array, ""]:
    """The loss, where the `healthy` first runs have no fault; NaN if any peak is."""
    loss = jnp.asarray(objective(peaks[:healthy], peaks[healthy:]))
    if loss.shape:
        raise InputError(f"objective must return a single number, but returns shape {loss.shape}")
    return jnp.where(jnp.isnan(peaks).any(), jnp.nan, loss)


class Scores(NamedTuple):
    """One detector's largest statistic in each healthy run, and in each faulty run's window."""

    healthy: Float[np.ndarray, " healthy"]
    faulty: Float[np.ndarray, " faulty"]
    false_alarm: float
    failure: str = ""

    def rate(self) -> Estimate:
        found = Evaluation(0.95, healthy_peaks=self.healthy, faulty_peaks=self.faulty)
        return found.roc(self.false_alarm)

    def hits(self, runs: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Which faults are found at the threshold that these healthy `runs` give."""
        place = -1 - int(allowed_alarms(len(self.healthy), self.false_alarm))
        return self.faulty > np.partition(self.healthy[runs], place)[place]


class Split(NamedTuple):
    """The numbers of some of a trial's runs, and the chance of a false alarm to score them at."""

    trial: Trial
    false_alarm: float
    healthy: Int[np.ndarray, " healthy"]
    faulty: Int[np.ndarray, " faulty"]

    def scores(self, peaks: Float[np.ndarray, "faults runs"], healthy: np.ndarray) -> Scores:
        """Their part of all runs' peaks, with the faults put on one scale by the `healthy` runs."""
        largest = np.asarray(of_any_fault(peaks[:, :, None], healthy))[:, 0]
        return Scores(largest[self.healthy], largest[self.faulty], self.false_alarm)

    def test(self, detector: Detector | Monitor) -> Scores:
        """The scores of a detector or of a whole monitor. One whose filter fails finds nothing."""
        try:
            peaks = np.concatenate([_largest_of(detector, runs) for runs in self.trial.groups])
        except FilterError as error:
            return Scores(0 * self.healthy, 0 * self.faulty, self.false_alarm, str(error))
        return self.scores(peaks.T, self.healthy)


_search_best = quick_jit(search_best)


def best_candidates(detector: Detector, runs: Group) -> Best:
    """`search_best`, from the host and back, so that every call finds the one program."""
    return jax.device_get(launch(_search_best, jax.device_get(detector), runs, spread=True))


def _largest_of(detector: Detector | Monitor, runs: Group) -> Float[np.ndarray, "runs faults"]:
    """The descent has compiled a detector's search. Only `batch` can say why a filter failed."""
    if not isinstance(detector, Monitor):
        h = np.asarray(best_candidates(detector, runs).h[:, :1])
        if np.isfinite(h).all():
            return h
    ys, us, dt = runs.logs
    h = np.atleast_3d(np.asarray(detector.batch(ys, us, dt=dt).statistic))
    counted = between(np.asarray(runs.first), np.asarray(runs.last), h.shape[1])
    return np.where(counted[:, :, None], h, 0).max(axis=1)


@jax.jit
def of_any_fault(
    peaks: Float[Values, "faults runs peaks"], healthy: Int[np.ndarray, " healthy"]
) -> Float[Array, "runs peaks"]:
    """Each run's largest statistics of any fault, on a scale that shares false alarms evenly.

    As in `calibrate`, the cube roots of the `healthy` runs' maxima get one mean and one spread.
    """
    if len(peaks) == 1:
        return jnp.asarray(peaks[0])
    roots = jnp.where(peaks <= 0, 0, jnp.cbrt(jnp.where(peaks <= 0, 1, peaks)))
    maxima = roots[:, healthy, :1]
    centre, variance = maxima.mean(axis=1, keepdims=True), maxima.var(axis=1, keepdims=True)
    # A fault that no sensor sees has no say.
    scale = inverse_root(variance, variance > 0)
    common = centre.mean() + (roots - centre) * scale * (variance * scale).mean()
    common = jnp.where(variance == 0, 0, jnp.maximum(common, 0)) ** 3
    every = jnp.concatenate(list(common), axis=1)
    largest = jnp.argsort(lax.stop_gradient(every), axis=1, descending=True)[:, : peaks.shape[-1]]
    return jnp.take_along_axis(every, largest, axis=1)
