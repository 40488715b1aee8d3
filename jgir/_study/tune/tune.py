"""Tune a filter by gradient, choose among the steps on held-out runs, and test the choice."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.checks import as_count, check_kind
from ..._core.devices import on_host
from ..._core.errors import InputError, ModelWarning
from ..._core.hooks import is_eager, quick_jit
from ..._core.intervals import Estimate, as_share
from ..._core.progress import Progress, reporter
from ..._core.types import Numbers
from ..._detect.detector import Detector
from ..._filter.filters import AbstractWrapper, Robust, alpha_of
from ..._filter.pipeline import Pipeline
from ..._filter.run import run_filter_batch
from ..._monitor.monitor import Monitor, search_options
from ..._plant.model import AbstractModel
from ..._simulate.family import named_key
from ..._simulate.simulate import as_key, run_keys
from ..evaluation import allowed_alarms
from ..runs import ByFault, Scenario, Source, Subject, as_subject, check_run_count
from .descent import Descent, Iterate, default_optimiser
from .parameters import (
    NAMES,
    Parameter,
    Space,
    as_space,
    keep_alpha,
    picked_names,
    replaced,
    with_alpha,
)
from .region import Region, hardest_run
from .scores import Objective, Scores, Split, Trial, as_objective, as_trial, take

_SURVEY = (0.1, 0.5, 0.75, 0.9, 0.96, 0.99)
_RESAMPLES = 2000
_HEAVY_KURTOSIS = 3.5
_KURTOSIS_RUNS = 256


class TuningHistory(NamedTuple):
    """One entry for each detector tried: the start, the survey, then each step of the descent.

    `held_out` is the hard detection rate, and `limit` is the largest alpha allowed with that
    step's matrices. The scores are NaN for a step that failed and was taken back.
    """

    loss: np.ndarray
    held_out: np.ndarray
    alpha: np.ndarray
    limit: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The detector, pipeline or monitor to use, which is entry `chosen` of the `history`.

    detector       the `candidate` if it `improved` on the start, and then needs new thresholds;
                   otherwise the start
    candidate      the best that the descent found
    before, after  the detection rates of the start and of the candidate, on runs that took no part
                   in the descent or the choice
    gain           their difference, with a paired 95% interval; `gains` has a monitor's by fault
    improved       whether that interval is above 0; if not, `advice` says what would help

    If no runs could be spared, the figures and `improved` are None, and the candidate is returned.
    """

    detector: Any
    history: TuningHistory
    chosen: int
    candidate: Any = None
    before: Estimate | None = None
    after: Estimate | None = None
    gain: Estimate | None = None
    gains: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    improved: bool | None = None
    advice: str = ""

    def __str__(self) -> str:
        if self.gain is None:
            return f"The gain of tuning is not known. {self.advice}"
        figures = (
            f"On runs that took no part in it, detection went from {self.before:.2f} to "
            f"{self.after:.2f}, a gain of {_signed(self.gain)}"
        )
        if not self.improved:
            return f"Tuning gained nothing, so the start is returned. {figures}. {self.advice}"
        each = "".join(f"\n  {name}: {_signed(gain)}" for name, gain in self.gains.items())
        return f"Tuning helped. {figures}. {self.advice}".rstrip() + each


def _signed(gain: Estimate) -> str:
    return f"{gain:+.2f} ({gain.low:+.2f} to {gain.high:+.2f})"


@on_host
def tune(
    detector: Subject,
    *,
    healthy: Source,
    faulty: Source | Mapping[str, Source],
    dt: Numbers | None = None,
    onset: ByFault = None,
    within: int = 10,
    parameters: Parameter | Sequence[Parameter] = ("alpha", "S"),
    false_alarm: float = 0.05,
    diagonal: bool = False,
    knots: int | None = None,
    period: int | None = None,
    bound: bool = False,
    steps: int = 60,
    survey: bool = True,
    optimiser: optax.GradientTransformation | None = None,
    objective: Objective | None = None,
    held_out: float = 0.25,
    runs: int | None = None,
    key: PRNGKeyArray | int = 0,
    progress: Progress = None,
) -> Tuning:
    """Raise the share of faults found within `within` rows, at the chance `false_alarm` per run.

    The data are those of `evaluate`; a simulator gives `runs` runs, by default 512. A monitor's
    faults share one filter and the false alarms, and every faulty run counts alike. The gain is
    measured on as many runs again from the simulators, or else on a third of those not held out.
    Where it shows no gain, `tune` warns and returns the start.

    parameters  some of "alpha", "S", "Q" and "R"; any other field by name, such as "clip"; or a
                function that picks arrays, as in `eqx.tree_at`: `lambda x: x.test.network`
    diagonal    only rescale each channel, so that a diagonal matrix stays diagonal
    knots       let S, or else alpha, vary in time between this many evenly spaced rows
    period      let it repeat after this many rows, with a knot at each unless `knots` is given
    bound       keep the H-infinity bound as well as stability
    survey      try a few alphas first, and descend from the best of them and the start
    optimiser   any from optax, run for `steps` steps on free numbers of order 1
    objective   a loss in place of `SoftDetection(false_alarm)`; see `detection_loss`
    held_out    the share of runs that take no part in the loss, and choose the result
    key         draws those runs, and any that are simulated
    progress    a bar, by default on a terminal only, or a function of (done, total, loss, score)
    """
    subject = as_subject(detector)
    if not is_eager(detector, healthy, faulty):
        raise InputError("tune cannot run under jit, vmap or grad; detection_loss can")
    steps, false_alarm = as_count("steps", steps, least=1), as_share("false_alarm", false_alarm)
    objective, held_out = as_objective(objective, false_alarm), as_share("held_out", held_out)
    optimiser = default_optimiser(steps) if optimiser is None else optimiser
    check_kind("optimiser", optimiser, optax.GradientTransformation, "optax.adam(0.1)")
    each = [*map(subject.detector, subject.faults)] if isinstance(subject, Monitor) else [subject]
    # All that can be refused without the runs.
    as_space(each[0], names := picked_names(detector, parameters), diagonal, None, None, set())
    sources = [healthy, *(faulty.values() if isinstance(faulty, Mapping) else [faulty])]
    check_run_count(runs, *sources)
    numbers = np.arange(512 if runs is None else as_count("runs", runs, least=1))

    def draw(keys: list[PRNGKeyArray], scenario: Scenario) -> Source:
        if callable(data := scenario.source):
            own = keys[0] if scenario.name is None else named_key(keys[1], scenario.name)
            data = data(run_keys(own, numbers))
        # The runs are split on the host, and checking them there needs no program.
        return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Array) else x, data)

    seed, for_descent, for_test = _keys(as_key(key))
    given = (subject, healthy, faulty, dt, onset, within)
    trial = as_trial(*given, functools.partial(draw, for_descent))
    lengths = {group.logs.y.shape[1] for group in trial.groups}
    space = as_space(each[0], names, diagonal, knots, period, lengths)
    if space.knots and np.ptp(np.concatenate([x.last for x in trial.groups])[trial.healthy :]) == 0:
        warnings.warn(
            "every fault has the same onset, so a filter that varies will learn that row. Train on "
            "random onsets.",
            ModelWarning,
            stacklevel=3,
        )
    simulated = all(map(callable, sources))
    training, judging, test = _split(trial, held_out, false_alarm, np.asarray(seed), not simulated)
    region = Region(space, trial, bool(bound))
    descent = Descent(region, [x.fault for x in each], training, judging, objective)

    shares, points = _SURVEY if survey and space.moves_alpha else (), []
    with reporter(progress, "Tuning: loss {:.3f}, held-out detection {:.2f}") as report:
        for point in descent.run(shares, optimiser, steps):
            points.append(point)
            report(len(points), 1 + len(shares) + steps, float(point.loss), float(point.held_out))

    columns = [(p.loss, p.held_out, alpha_of(p.detector.filter), p.boundary.limit) for p in points]
    history = TuningHistory(*np.array(columns, float).T)
    chosen = _choose(history, len(judging.faulty))
    best = points[chosen].detector
    if region.space.path is not None and space.moves_alpha:
        # A nonlinear plant's runs may have limits further apart at the tuned matrices than before.
        best = with_alpha(best, jnp.minimum(alpha_of(best.filter), hardest_run(best, trial)[1]))
    if simulated:
        trial = as_trial(*given, functools.partial(draw, for_test))
        healthy_runs, *rest = trial.numbers()
        test = Split(trial, false_alarm, healthy_runs, np.concat(rest))
    candidate = _as_given(detector, best, space)
    more = "Give more runs, or a smaller held_out, so that some can be spared to measure it."
    result = Tuning(candidate, history, chosen, candidate, advice=more)
    if test is not None:
        result = _tested(result, detector, region, points, test)
    if not result.improved:
        warnings.warn(str(result), ModelWarning, stacklevel=3)
    return result


def _tested(
    found: Tuning, start: Subject, region: Region, points: list[Iterate], test: Split
) -> Tuning:
    """The result with its gain over the start, which it goes back to unless that gain is clear."""
    space, history, candidate = region.space, found.history, found.candidate
    # In the form that the descent gave it, a detector's search is compiled already.
    first, scored, note = 0, start if isinstance(start, Monitor) else space.given, ""
    if not region.allows(space.start):
        first = int(np.isfinite(history.loss).argmax())
        scored = as_subject(start := _as_given(start, points[first].detector, space))
        note = (
            "The given filter is past its limit, so the start is the first that works, with "
            f"alpha = {history.alpha[first]:.4g}. "
        )
    before, after = test.test(scored), test.test(as_subject(candidate))
    gain, sets = paired_gain(before, after), zip(test.trial.sets, test.trial.numbers(), strict=True)
    gains = {
        name: paired_gain(before, after, np.isin(test.faulty, x)) for (name, _), x in sets if name
    }
    figures = (before.rate(), after.rate(), gain, gains)
    if gain.low > 0:
        return Tuning(candidate, history, found.chosen, candidate, *figures, True, note.strip())
    note += _advice(test, scored, before, after, gain, space.names)
    return Tuning(start, history, first, candidate, *figures, False, note)


@quick_jit
def _keys(key: PRNGKeyArray) -> tuple[Array, list[PRNGKeyArray], list[PRNGKeyArray]]:
    """A seed for the split, and keys for the healthy and the faulty runs of descent and test."""
    root = jax.random.fold_in(key, 2**31 - 3)
    for_split, *for_descent = jax.random.split(root, 3)
    for_test = jax.random.split(jax.random.fold_in(root, 2**31 - 1))
    return jax.random.key_data(for_split), for_descent, [*for_test]


def _as_given(given: Subject, tried: Detector, space: Space) -> Subject:
    """The given detector, pipeline or monitor, with the numbers of one that was tried."""
    tuned = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, tried)
    if "S" in space.names and "alpha" not in space.names:
        tuned = keep_alpha(tuned, jnp.asarray(alpha_of(given.filter)))
    if isinstance(given, Pipeline):
        return tuned.pipeline()
    if isinstance(given, Detector):
        return tuned
    options: dict[str, Any] = search_options(given) | {"score": tuned.score}
    return Monitor(tuned.model, tuned.filter, given.faults, None, **options)


def _split(
    trial: Trial, share: float, false_alarm: float, seed: np.ndarray, spare: bool
) -> tuple[Split, Split, Split | None]:
    """The runs for training, those held out, and those for the test.

    Runs go to the test only if it is to `spare` some, and there are enough.
    """
    sets, smaller = trial.numbers(), min(share, 1 - share)
    fewest = min(map(len, sets[1:]))
    if allowed_alarms(int(trial.healthy * smaller), false_alarm) < 1 or fewest * smaller < 1:
        raise InputError(
            f"false_alarm = {false_alarm:g} with held_out = {share:g} needs at least "
            f"{math.ceil(math.ceil(1 / false_alarm) / smaller)} healthy runs and "
            f"{math.ceil(1 / smaller)} faulty, but there are {trial.healthy} and {fewest}"
        )
    tested = [(len(x) - int(len(x) * share)) // 3 for x in sets]
    spare = spare and allowed_alarms(tested[0], false_alarm) >= 1 and min(tested) >= 1
    shuffle, parts = np.random.default_rng(seed), []
    for x, kept in zip(sets, tested, strict=True):
        parts.append(np.split(shuffle.permutation(x), [int(len(x) * share), len(x) - kept * spare]))
    each = (Split(trial, false_alarm, x[0], np.concat(x[1:])) for x in zip(*parts, strict=True))
    held_out, training, test = each
    return training, held_out, test if spare else None


def _choose(history: TuningHistory, faults: int) -> int:
    """The lowest loss among the steps that the held-out runs cannot tell from their best.

    The best of many scores on few runs is mostly luck. Two standard errors of a count allow for
    that, and still refuse a step that has learnt the training runs. None may be worse than the
    start.
    """
    best = np.nanmax(history.held_out)
    least = np.fmax(best - 2 * math.sqrt(best * (1 - best) / faults), history.held_out[0])
    return int(np.argmin(np.where(history.held_out >= least, history.loss, np.inf)))


def paired_gain(before: Scores, after: Scores, faults: Any = slice(None)) -> Estimate:
    """The rise in detection on the same runs, with a 95% interval.

    Each resample of the healthy runs gives both detectors a new threshold. The shares of faults
    that only one of them then finds are drawn from their Dirichlet posterior, with Jeffreys's
    prior, so that a few runs which all agree do not pass for certainty.
    """

    def changes(runs: np.ndarray | slice) -> np.ndarray:
        old, new = (x.hits(runs)[faults] for x in (before, after))
        return np.array([(new & ~old).sum(), (old & ~new).sum(), (old == new).sum()])

    rng, count = np.random.default_rng(0), len(before.healthy)
    shares = rng.gamma([changes(rng.integers(count, size=count)) + 0.5 for _ in range(_RESAMPLES)])
    low, high = np.quantile((shares[:, 0] - shares[:, 1]) / shares.sum(axis=1), [0.025, 0.975])
    won, lost, _ = counts = changes(slice(None))
    value = float((won - lost) / counts.sum())
    return Estimate(value, min(float(low), value), max(float(high), value))


def _heavy_kurtosis(whitened: Float[np.ndarray, "runs T p"]) -> float | None:
    """The largest kurtosis of any channel's innovations, if it is clearly above the Gaussian 3.

    The start-up is left out and each run has its own scale, or a wrong model would look heavy.
    """
    z = np.ma.masked_invalid(whitened[:, whitened.shape[1] // 5 :])
    z = z - z.mean(axis=1, keepdims=True)
    kurtosis = (z**4).mean(axis=1) / (z**2).mean(axis=1) ** 2
    doubt = 3 * kurtosis.std(axis=0) / np.ma.sqrt(kurtosis.count(axis=0))
    heavy = np.ma.filled(kurtosis.mean(axis=0) - doubt > _HEAVY_KURTOSIS, False)
    return float(kurtosis.mean(axis=0)[heavy].max()) if heavy.any() else None


def _advice(
    runs: Split,
    start: Detector | Monitor,
    before: Scores,
    after: Scores,
    gain: Estimate,
    names: Sequence[str],
) -> str:
    """What to try next, when the candidate is no better than the start."""
    if failure := before.failure or after.failure:
        return f"On those runs {failure}"
    if (found := before.hits().mean()) > 0.95:
        return "The start finds nearly every fault: tune on a smaller one, or a shorter deadline."
    if not isinstance(start.filter, AbstractWrapper) and isinstance(start.model, AbstractModel):
        ys, us, dt = take(runs.trial.groups[0].logs, slice(min(runs.trial.healthy, _KURTOSIS_RUNS)))
        whitened = run_filter_batch(start.model, start.filter, ys, us, dt=dt).whitened
        if (kurtosis := _heavy_kurtosis(np.asarray(whitened))) is not None:
            robust = runs.test(replaced(start, filter=Robust(start.filter)))
            return (
                f"The noise has heavy tails, with a kurtosis of {kurtosis:.1f} where a Gaussian "
                "has 3, and no linear filter removes those. Use Robust(filter), which clips "
                f"outliers: on the same runs it finds {robust.rate():.2f}."
            )
    more = "There may be a gain that only more runs would show. " * (gain > 0 and gain.high > 0.05)
    if found < 2 * runs.false_alarm:
        return f"{more}Hardly any fault is found: tune on a larger one, or allow a longer deadline."
    if untried := [name for name in NAMES if name not in names]:
        return (
            f"{more}If the model is right, Kalman's filter is hard to beat. If not, add "
            f"{', '.join(untried)} to parameters, or model the error with add_disturbance."
        )
    return f"{more}The filter does not limit detection: try a longer deadline, or another sensor."
