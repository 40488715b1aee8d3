"""Thresholds from healthy data."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import ndimage, special

from .._core.checks import as_count, as_floats, as_scalar
from .._core.errors import InputError
from .._core.intervals import Estimate, as_share
from .._core.linalg import cast
from .._core.progress import Progress
from .._core.types import Numbers, Values
from .._detect.detector import Detector
from .._detect.gir import Detection
from .._filter.pipeline import Pipeline
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_log
from .._simulate.simulate import Simulation, as_key
from .rare import LEAST_CHANCE, RareRuns
from .runs import (
    Chunks,
    Sampling,
    Scenario,
    Search,
    Simulator,
    as_subject,
    check_run_count,
    one_behind,
)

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


def calibrate(
    detector: Detector | Pipeline | Monitor,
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
    chunk: int | None = None,
    rare: bool = False,
    progress: Progress = None,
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

    With `rare`, a simulator's noise is steered towards alarms, so that `false_alarm` may be as
    small as 1e-12. That takes at most `runs` runs, by default 300,000, and warns if `achieved`
    cannot be trusted.

    Runs are searched `chunk` at a time, by default as many as suit the devices. `progress` is a
    bar, by default on a terminal only, or a function of the runs done and their total.
    """
    subject, confidence = as_subject(detector), as_share("confidence", confidence)
    check_run_count(runs, ys)
    if isinstance(ys, Simulation) and ys.y.ndim == 2:
        ys, us, dt = ys.y, ys.u, ys.dt
    simulated = callable(ys) or isinstance(ys, Simulation)
    if simulated and (us is not None or dt is not None):
        raise InputError("us and dt must be None, since the simulation has its own")
    source = ys if simulated else (ys, us, dt)
    if long_log := not simulated and as_floats("ys", ys).ndim == 2:
        source = jax.tree.map(lambda x: x[None], as_log(subject.model, ys, us, dt, suffix="s"))
    healthy = Scenario("the healthy data", source)  # pyright: ignore[reportArgumentType]
    sampling = Sampling(runs, as_key(key), chunk, progress)
    chunks = (RareRuns if rare else Chunks)(subject, healthy, sampling)
    given = {"false_alarm": false_alarm, "per_row": per_row, "mean_time": mean_time}
    budget = _as_budget(given, rows, None if long_log else chunks.rows, subject.window)
    find: Any = _steered if rare else _counted
    threshold, achieved = find(chunks, budget, by_row, confidence)
    columns = [column if by_row else float(column[0]) for column in threshold.T]
    if isinstance(subject, Monitor):
        return Calibration(dict(zip(subject.faults, columns, strict=True)), achieved, budget.name)
    return Calibration(columns[0], achieved, budget.name)


class _Budget(NamedTuple):
    """A false-alarm budget as it was given. It is spent on trials of `span` rows."""

    name: str
    value: float
    span: int = 1


def _as_budget(
    given: dict[str, float | None], rows: int | None, run_rows: int | None, window: int
) -> _Budget:
    """`run_rows` is the length of the healthy runs, or None for one long log."""
    chosen = [name for name, value in given.items() if value is not None]
    if len(chosen) != 1:
        found = " and ".join(chosen) or "none"
        raise InputError(f"give exactly one of {', '.join(given)}, but got {found}")
    name = chosen[0]
    if name != "false_alarm" and rows is not None:
        raise InputError(f"rows is the length of a run for false_alarm; {name} needs none")
    if name == "mean_time":
        value = float(as_scalar(name, given[name], positive=True))
        if value < 3 * (window + 1):
            raise InputError(
                f"mean_time must be at least {3 * (window + 1)} rows, but is {value:g}: alarms "
                "within a window count as one. Use per_row, or a shorter window"
            )
        return _Budget(name, value)
    value = as_share(name, given[name])
    span = 1 if name == "per_row" else run_rows if rows is None else as_count("rows", rows, least=1)
    if span is None:
        raise InputError(
            "false_alarm is a chance per run, and this is one long log: give rows, the length "
            "of a run, or use mean_time or per_row. Many runs have shape (runs, T, p)"
        )
    if run_rows is not None and span > run_rows:
        raise InputError(f"rows must be at most the length of the runs, {run_rows}, but is {rows}")
    return _Budget(name, value, span)


class _Scale(NamedTuple):
    """Puts faults and rows on one footing. A cube root makes h nearly normal at any dimension."""

    centre: Float[np.ndarray, "T faults"]
    spread: Float[np.ndarray, "T faults"]

    def standard(self, h: Float[Values, "*runs T faults"]) -> Any:
        xp, blind = jnp if isinstance(h, jax.Array) else np, self.spread == 0
        spread = xp.where(blind, 1, self.spread)
        return xp.where(blind, -np.inf, (xp.cbrt(h) - self.centre) / spread)

    def peaks(self, search: Search, span: int) -> Callable[[], np.ndarray]:
        """Start on the highest standard score in each whole block of `span` rows."""
        fetch = search.reduce(_block_peaks, self if len(self.centre) > 1 else None, span)

        def scores() -> np.ndarray:
            # The devices only choose the rows, since they may lack the digits to tell ties.
            h, rows = fetch()
            there = _Scale(*(x[rows, np.arange(x.shape[1])] for x in self))
            return there.standard(h.astype(np.float64)).max(axis=2)

        return scores

    def threshold(self, level: float) -> Float[np.ndarray, "T faults"]:
        # Rounding must not bring it under a value that many trials share, as with a count.
        h = np.maximum(self.centre + level * self.spread, 0) ** 3 * (1 + 1e-12)
        return np.where(h > 0, h, h.max(axis=0))


def _blocks(statistic: Any, span: int) -> Any:
    """An array (runs, T, ...) as (runs, whole blocks, span, ...)."""
    runs, rows, *rest = statistic.shape
    return statistic[:, : rows - rows % span].reshape(runs, -1, span, *rest)


@eqx.filter_jit
def _block_peaks(found: Detection, scale: _Scale | None, span: int) -> tuple[Array, Array | int]:
    """Each fault's statistic at its peak in each block, and the row if that depends on a scale."""
    h = jnp.atleast_3d(found.statistic)
    if scale is None:
        return _blocks(h, span).max(axis=2), 0
    within = _blocks(jax.vmap(cast(scale, h.dtype).standard)(h), span).argmax(axis=2)
    rows = within + span * jnp.arange(within.shape[1], dtype=within.dtype)[None, :, None]
    return jnp.take_along_axis(h, rows, axis=1), rows


def _find_scale(
    chunks: Chunks, runs: int, budget: _Budget, by_row: bool
) -> tuple[_Scale, Iterator[Search]]:
    """The scale of the first `runs` runs, and every chunk, so that none is searched twice."""
    searches, head, parts = iter(chunks), [], []
    while sum(map(len, parts)) < runs:
        head.append(next(searches))
        parts.append(head[-1].reduce(lambda found: jnp.atleast_3d(found.statistic)[:runs])())
    searches = itertools.chain((head.pop(0) for _ in range(len(head))), searches)
    pilot = np.concatenate(parts, dtype=np.float64)[:runs]
    names = list(chunks.subject.faults) if isinstance(chunks.subject, Monitor) else [""]
    if not (largest := pilot.max(axis=(0, 1))).all():
        name = names[largest.argmin()]
        raise InputError(
            f"the statistic{name and f' of the fault {name!r}'} is 0 on all the healthy data: "
            "no sensor sees this fault, its channels are missing, or a test stays below 0"
        )
    roots, one = np.cbrt(pilot), np.ones((1, len(names)))
    scale = _Scale(roots.mean(axis=0), roots.std(axis=0)) if by_row else _Scale(0 * one, one)
    if len(names) == 1:
        return scale, searches
    # Faults are matched on their maxima over blocks as near to a trial as the data allows.
    wanted = budget.value // 4 if budget.name == "mean_time" else budget.span
    span = int(np.clip(min(wanted, roots[..., 0].size // 50), 1, chunks.rows))
    maxima = np.ma.masked_invalid(_blocks(scale.standard(pilot), span).max(axis=2))
    centre, spread = maxima.mean(axis=(0, 1)).data, maxima.std(axis=(0, 1)).data
    return _Scale(scale.centre + centre * scale.spread, spread * scale.spread), searches


def _steered(
    chunks: RareRuns, budget: _Budget, by_row: bool, confidence: float
) -> tuple[np.ndarray, Estimate]:
    """The thresholds by row and fault, from rare runs. The ordinary ones only set the scale."""
    name, chance, span = budget
    if name != "false_alarm" or span != chunks.rows or chance < LEAST_CHANCE:
        raise InputError(
            f"rare=True takes false_alarm, the chance in a whole run, of {LEAST_CHANCE:g} or more. "
            "For a mean time between alarms, that is the run's rows over it"
        )
    scale = _find_scale(chunks, chunks.count, budget, by_row)[0]
    level, achieved = chunks.measure(lambda x: scale.peaks(x, span)()[:, 0], confidence, chance)
    return scale.threshold(level), achieved


def _counted(
    chunks: Chunks, budget: _Budget, by_row: bool, confidence: float
) -> tuple[np.ndarray, Estimate]:
    """The thresholds by row and fault, as an order statistic of the healthy runs."""
    count, rows, window = chunks.count, chunks.rows, chunks.subject.window
    spent = min(count // 4, 1024) if by_row else 0
    if by_row and spent < _FEWEST_PILOT_RUNS:
        raise InputError(f"by_row needs {4 * _FEWEST_PILOT_RUNS} runs or more, not {count}")
    timed, per_run = budget.name == "mean_time", rows // budget.span
    share, trials = 1 / budget.value if timed else budget.value, (count - spent) * per_run
    rank = math.floor(share * (trials + 1) + 1e-9)
    if rank < _FEWEST_ALARMS:
        raise _too_short(budget, math.ceil(_FEWEST_ALARMS / share), chunks, spent)

    pilot_runs = spent or min(count, 1024, max(1, 2**22 // rows))
    scale, searches = _find_scale(chunks, pilot_runs, budget, by_row)

    def scores(search: Search) -> Callable[[], np.ndarray]:
        peaks = scale.peaks(search, budget.span)
        kept = slice(max(spent - search.start, 0), count - search.start)
        return lambda: _separate_peaks(peaks()[kept], window) if timed else peaks()[kept]

    top, where = _largest(one_behind(map(scores, searches)), rank)
    threshold = scale.threshold(top.min())
    if not (threshold > 0).all():
        raise InputError(f"{budget.name} = {budget.value:g} is too lax: h is 0 on too many rows")

    # Alarms cluster. Runs are independent, and so, nearly, are long stretches of one log.
    stretches = int(np.clip(rows // (10 * window + 10), 4, 30))
    group = math.ceil(per_run / stretches) if count < 4 else per_run
    separate = rank / _clustering(where // group, math.ceil(trials / group), group, confidence)
    if separate < _FEWEST_SEPARATE_ALARMS:
        raise _too_short(budget, math.ceil(trials * _FEWEST_ALARMS / separate), chunks, spent)
    # Trials that tie with the threshold raise no alarm.
    untied = int((top > top.min()).sum()) + 1
    separate, rank = separate * untied / rank, untied
    # The true share of trials above the rank-th largest score has a beta distribution.
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    low, high = special.betaincinv(separate, separate * (trials + 1 - rank) / rank, tails).tolist()
    share = rank / (trials + 1)
    if timed:
        return threshold, Estimate(1 / share, 1 / high, 1 / low if low else math.inf)
    return threshold, Estimate(share, low, high)


def _separate_peaks(scores: Float[np.ndarray, "runs T"], window: int) -> np.ndarray:
    """One disturbance stays in the search for a window of rows, so only its peak counts."""
    highest = ndimage.maximum_filter1d(scores, 2 * window + 1, axis=1, mode="nearest")
    rising = np.pad(scores[:, 1:] > scores[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    return np.where((scores == highest) & rising, scores, -np.inf)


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
    tail, freedom = (1 + confidence) / 2, max(min(groups, 4 * len(counts)) - 1, 1)
    doubt = (special.stdtrit(freedom, tail) / special.ndtri(tail)) ** 2
    return float(max(1.0, ratio * doubt if ratio > 1.5 else ratio))


def _too_short(budget: _Budget, trials: int, chunks: Chunks, spent: int) -> InputError:
    if chunks.count == 1 and chunks.rows != budget.span:
        needs, has = f"{trials * budget.span:,} rows", chunks.rows
    else:
        runs = math.ceil(trials / (chunks.rows // budget.span))
        runs += min(math.ceil(runs / 3), 1024) if spent else 0
        needs, has = f"{runs:,} runs of {chunks.rows:,} rows", chunks.count
    rare = budget.name == "false_alarm" and trials > 10**5
    return InputError(
        f"the healthy data is too short for {budget.name} = {budget.value:g}: that needs at least "
        f"{needs}, and there are {has:,}. Give more, or allow more false alarms"
        + (", or with a simulator use rare=True" if rare else "")
    )
