"""Thresholds from healthy data."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from .._core.checks import as_floats
from .._core.errors import InputError
from .._core.intervals import Estimate, as_share
from .._core.types import Numbers
from .._detect.detector import Detector
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_log
from .._simulate.simulate import Simulation
from .budgets import Target, as_target, block_maxima
from .runs import Runs, Simulator

_FEWEST_ALARMS = 3
"""With fewer healthy alarms above the threshold, its rate is not known within a factor of 5."""
_FEWEST_SEPARATE_ALARMS = 1.5
_FEWEST_PILOT_RUNS = 32


@dataclasses.dataclass(frozen=True)
class Calibration:
    """A threshold, and the false alarms that it gives on fresh data like the healthy data.

    `threshold` is a number, or one per row with `by_row`. For a `Monitor` it is a dict by fault,
    ready for `with_thresholds`. `achieved` is in the unit of the target, whose name is `target`.
    """

    threshold: Any
    achieved: Estimate
    target: str


class _Scale(NamedTuple):
    """Puts faults and rows on one footing. A cube root makes h nearly normal at any dimension."""

    centre: Float[np.ndarray, "T faults"]
    spread: Float[np.ndarray, "T faults"]

    def standard(self, h: Float[np.ndarray, "runs T faults"]) -> np.ndarray:
        blind = self.spread == 0
        return np.where(
            blind, -np.inf, (np.cbrt(h) - self.centre) / np.where(blind, 1, self.spread)
        )

    def threshold(self, level: float) -> Float[np.ndarray, "T faults"]:
        h = np.maximum(self.centre + level * self.spread, 0) ** 3
        return np.where(h > 0, h, h.max(axis=0))


def calibrate(
    detector: Detector | Monitor,
    ys: Numbers | Simulation | Simulator,
    us: Numbers | None = None,
    *,
    dt: Numbers | None = None,
    false_alarm: float | None = None,
    per_row: float | None = None,
    mean_time: float | None = None,
    rows: int | None = None,
    by_row: bool = False,
    runs: int | None = None,
    key: PRNGKeyArray | int = 0,
    confidence: float = 0.95,
) -> Calibration:
    """Find the threshold that meets a false-alarm budget on healthy data.

    `ys` is runs (runs, T, p), a `Simulation`, one long log (T, p), or a simulator: a function
    from a batch of keys to a `Simulation`, called for `runs` runs from `key`. The budget is one of

    - `false_alarm`: the chance of any alarm in a run. For one long log, a run is `rows` rows.
    - `per_row`: the share of rows above the threshold.
    - `mean_time`: the mean number of rows between alarms, those within a window counting as one.

    A monitor's faults share the budget evenly. `by_row` gives each row its own threshold, for
    start-up and time-varying plants; it takes runs, and spends some on the profile. A budget that
    the data is too short to support is refused.

    To share the budget, the cube root of each fault's statistic is standardised on the healthy
    data. `by_row` does that for each row too, with a quarter of the runs, up to 1,024.
    """
    if not isinstance(detector, Detector | Monitor):
        raise InputError(f"detector must be a Detector or a Monitor, not {type(detector).__name__}")
    as_share("confidence", confidence)
    source, long_log = _as_runs(detector, ys, us, dt, runs, key)
    budget = {"false_alarm": false_alarm, "per_row": per_row, "mean_time": mean_time}
    target = as_target(budget, rows, None if long_log else source.rows, detector.window)
    spent = min(source.count // 4, 1024) if by_row else 0
    if by_row and spent < _FEWEST_PILOT_RUNS:
        raise InputError(f"by_row needs {4 * _FEWEST_PILOT_RUNS} runs or more, not {source.count}")
    per_run = source.rows // target.span
    trials = (source.count - spent) * per_run
    rank = math.floor(target.share * (trials + 1) + 1e-9)
    if rank < _FEWEST_ALARMS:
        raise _too_short(target, math.ceil(_FEWEST_ALARMS / target.share), source, spent)

    names = list(detector.faults) if isinstance(detector, Monitor) else [""]
    pilot_runs = spent or min(source.count, 1024, max(1, 2**22 // source.rows))
    pilot, rest = _split(_statistics(detector, source), pilot_runs)
    scale = _common_scale(pilot, target, by_row, names)
    # Alarms cluster. Runs are independent, and so, nearly, are long stretches of one log.
    stretches = int(np.clip(source.rows // (10 * detector.window + 10), 4, 30))
    group = math.ceil(per_run / stretches) if source.count < 4 else per_run
    used = rest if by_row else itertools.chain([pilot], rest)
    top, where = _largest((target.scores(scale.standard(h).max(axis=2)) for h in used), rank)
    threshold = scale.threshold(top.min())
    if not (threshold > 0).all():
        raise InputError(f"{target.name} = {target.value:g} is too lax: h is 0 on too many rows")

    separate = rank / _clustering(where // group, math.ceil(trials / group), group, confidence)
    if separate < _FEWEST_SEPARATE_ALARMS:
        raise _too_short(target, math.ceil(trials * _FEWEST_ALARMS / separate), source, spent)
    # The true share of trials above the rank-th largest score has a beta distribution.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    ends = special.betaincinv(separate, separate * (trials + 1 - rank) / rank, tails)
    achieved = target.in_own_unit(Estimate(rank / (trials + 1), float(ends[0]), float(ends[1])))
    columns = [column if by_row else float(column[0]) for column in threshold.T]
    found = dict(zip(names, columns, strict=True)) if isinstance(detector, Monitor) else columns[0]
    return Calibration(found, achieved, target.name)


def _as_runs(
    detector: Any, ys: Any, us: Any, dt: Any, runs: int | None, key: Any
) -> tuple[Runs, bool]:
    if runs is not None and not callable(ys):
        raise InputError("runs is how many runs to draw from a simulator, but ys is data")
    if isinstance(ys, Simulation) and ys.y.ndim == 2:
        ys, us, dt = ys.y, ys.u, ys.dt
    long_log = not callable(ys) and not isinstance(ys, Simulation) and as_floats("ys", ys).ndim == 2
    if long_log:
        log = as_log(detector.model, ys, us, dt, suffix="s")
        ys, us, dt = (x if x is None else x[None] for x in log)
    return Runs(detector.model, ys, us, dt, runs=runs, key=key), long_log


def _statistics(detector: Detector | Monitor, source: Runs) -> Iterator[np.ndarray]:
    """The statistic, (runs, T, faults), chunk by chunk."""
    for chunk in source:
        if chunk.onset is not None:
            raise InputError("ys must be healthy, but this simulation holds a fault")
        h = np.asarray(detector.batch(chunk.y, chunk.u, dt=chunk.dt).statistic, dtype=np.float64)
        yield h.reshape(*h.shape[:2], -1)[: chunk.count]


def _split(chunks: Iterator[np.ndarray], runs: int) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """The first `runs` runs in one array, and the chunks after them."""
    head = next(chunks)
    while len(head) < runs:
        head = np.concatenate([head, next(chunks)])
    return head[:runs], itertools.chain([head[runs:]] if len(head) > runs else [], chunks)


def _common_scale(pilot: np.ndarray, target: Target, by_row: bool, names: list[str]) -> _Scale:
    for name, seen in zip(names, pilot.max(axis=(0, 1)), strict=True):
        if not seen:
            raise InputError(
                f"the statistic{name and f' of the fault {name!r}'} is 0 on all the healthy data: "
                "no sensor sees this fault, or its channels are missing"
            )
    roots, one = np.cbrt(pilot), np.ones((1, len(names)))
    scale = _Scale(roots.mean(axis=0), roots.std(axis=0)) if by_row else _Scale(0 * one, one)
    if len(names) == 1:
        return scale
    # Faults are matched on their maxima over blocks as near to a trial as the data allows.
    wanted = target.value // 4 if target.name == "mean_time" else target.span
    span = int(np.clip(min(wanted, roots[..., 0].size // 50), 1, pilot.shape[1]))
    maxima = np.ma.masked_invalid(block_maxima(scale.standard(pilot), span))
    centre, spread = maxima.mean(axis=(0, 1)).data, maxima.std(axis=(0, 1)).data
    return _Scale(scale.centre + centre * scale.spread, spread * scale.spread)


def _largest(chunks: Iterator[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest scores of all the chunks, and their places in the whole."""
    top, where, done = np.empty(0), np.empty(0, np.int64), 0
    for scores in chunks:
        top = np.concatenate([top, scores.ravel()])
        where = np.concatenate([where, done + np.arange(scores.size)])
        done += scores.size
        kept = np.argpartition(top, -count)[-count:] if len(top) > count else slice(None)
        top, where = top[kept], where[kept]
    return top, where


def _clustering(groups_hit: np.ndarray, groups: int, group: int, confidence: float) -> float:
    """How many alarms are worth one independent alarm, from their spread over groups of trials."""
    if group == 1:
        return 1.0
    alarms, counts = len(groups_hit), np.unique_counts(groups_hit).counts
    variance = ((counts**2).sum() - alarms**2 / groups) * groups / max(groups - 1, 1)
    ratio = variance / (alarms * max(1 - alarms / (groups * group), 1e-9))
    # The variance is itself an estimate, so Student's quantile stands in for the normal one.
    tail = (1 + confidence) / 2
    doubt = (
        special.stdtrit(max(min(groups, 4 * len(counts)) - 1, 1), tail) / special.ndtri(tail)
    ) ** 2
    return float(max(1.0, ratio * doubt if ratio > 1.5 else ratio))


def _too_short(target: Target, trials: int, source: Runs, spent: int) -> InputError:
    if source.count == 1 and source.rows != target.span:
        needs, has = f"{trials * target.span:,} rows", f"{source.rows:,}"
    else:
        runs = math.ceil(trials / (source.rows // target.span))
        runs += min(math.ceil(runs / 3), 1024) if spent else 0
        needs, has = f"{runs:,} runs of {source.rows:,} rows", f"{source.count:,}"
    return InputError(
        f"the healthy data is too short for {target.name} = {target.value:g}: that needs at least "
        f"{needs}, and there are {has}. Give more, or allow more false alarms"
    )
