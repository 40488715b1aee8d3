"""Tune a filter by gradient, choose among the steps on held-out runs, and test the choice."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from ..._core.checks import as_count, check_kind
from ..._core.devices import on_host
from ..._core.errors import InputError, ModelWarning
from ..._core.hooks import is_eager, quick_jit
from ..._core.intervals import Estimate, as_share
from ..._core.progress import Progress, reporter
from ..._core.types import Numbers
from ..._detect.detector import Detector
from ..._filter.filters import alpha_of
from ..._filter.pipeline import Pipeline
from ..._monitor.monitor import Monitor, search_options
from ..._simulate.family import named_key
from ..._simulate.simulate import as_key, run_keys
from ..runs import Source, Truth, allowed_alarms, as_subject, check_run_count, faulty_sets
from .descent import Descent, Iterate, default_optimiser
from .gain import Split, Test, advice, paired_gain
from .margin import find_region, with_safe_alpha
from .parameters import Parameter, Space, as_space, keep_alpha, pick
from .scores import Objective, SoftDetection, Trial, as_trial, check_objective

Subject = Detector | Pipeline | Monitor

_SURVEY = (0.1, 0.5, 0.75, 0.9, 0.96, 0.99)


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
    onset: Truth = None,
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
    as_subject(detector)
    if not is_eager(detector, healthy, faulty):
        raise InputError("tune cannot run under jit, vmap or grad; detection_loss can")
    steps, false_alarm = as_count("steps", steps, least=1), as_share("false_alarm", false_alarm)
    objective = SoftDetection(false_alarm) if objective is None else objective
    check_objective(objective)
    if optimiser is None:
        optimiser = default_optimiser(steps)
    check_kind("optimiser", optimiser, optax.GradientTransformation, "optax.adam(0.1)")

    subject, names, others = pick(detector, parameters)
    subject = as_subject(subject)
    each = [*map(subject.detector, subject.faults)] if isinstance(subject, Monitor) else [subject]
    # All that can be refused without the runs.
    as_space(each[0], names, diagonal, None, None, set(), others)
    sets = faulty_sets(subject, faulty, onset)
    sources = [healthy, *(case.source for case in sets)]
    check_run_count(runs, *sources)
    numbers = np.arange(512 if runs is None else as_count("runs", runs, least=1))

    def draw(for_healthy: PRNGKeyArray, for_faulty: PRNGKeyArray) -> Trial:
        def made(source: Source, key: PRNGKeyArray, name: str = "") -> Source:
            return source(run_keys(named_key(key, name), numbers)) if callable(source) else source

        drawn = [case._replace(source=made(case.source, for_faulty, case.name)) for case in sets]
        return as_trial(subject.model, made(healthy, for_healthy), drawn, within, dt)

    seed, for_descent, for_test = _keys(as_key(key))
    trial, simulated = draw(*for_descent), all(map(callable, sources))
    lengths = {group.logs.y.shape[1] for group in trial.groups}
    space = as_space(each[0], names, diagonal, knots, period, lengths, others)
    if space.knots and np.ptp(np.concatenate([x.last for x in trial.groups])[trial.healthy :]) == 0:
        warnings.warn(
            "every fault has the same onset, so a filter that varies will learn that row. Train on "
            "random onsets.",
            ModelWarning,
            stacklevel=3,
        )
    share = as_share("held_out", held_out)
    training, judging, spared = _split(trial, share, false_alarm, np.asarray(seed), not simulated)
    space, region = find_region(space, trial, bool(bound))
    faults = [x.fault for x in each]
    descent = Descent(space, region, faults, trial, training, judging, objective, false_alarm)

    shares = _SURVEY if survey and space.moves_alpha else ()
    points: list[Iterate] = []
    with reporter(progress, "Tuning: loss {:.3f}, held-out detection {:.2f}") as report:
        for point in descent.run(shares, optimiser, steps):
            points.append(point)
            report(len(points), 1 + len(shares) + steps, float(point.loss), float(point.held_out))

    columns = [(p.loss, p.held_out, alpha_of(p.detector.filter), p.boundary.limit) for p in points]
    history = TuningHistory(*np.array(columns, float).T)
    chosen = _choose(history, len(judging.faulty))
    best = points[chosen].detector
    if space.path is not None and space.moves_alpha:
        best = with_safe_alpha(best, trial)
    candidate = _as_given(detector, best, space)
    if simulated:
        trial = draw(*for_test)
        spared = Split(*np.split(np.arange(trial.healthy + sum(trial.sets)), [trial.healthy]))
    more = "Give more runs, or a smaller held_out, so that some can be spared to measure it."
    result = Tuning(candidate, history, chosen, candidate, advice=more)
    if spared is not None:
        test = Test(trial, spared, false_alarm)
        result = _tested(result, detector, descent, points, test, [case.name for case in sets])
    if not result.improved:
        warnings.warn(str(result), ModelWarning, stacklevel=3)
    return result


@quick_jit
def _keys(key: PRNGKeyArray) -> tuple[Array, list[PRNGKeyArray], list[PRNGKeyArray]]:
    """A seed for the split, and keys for the healthy and the faulty runs of descent and test."""
    root = jax.random.fold_in(key, 2**31 - 3)
    for_split, *for_descent = jax.random.split(root, 3)
    for_test = jax.random.split(jax.random.fold_in(root, 2**31 - 1))
    return jax.random.key_data(for_split), for_descent, [*for_test]


def _tested(
    found: Tuning,
    given: Subject,
    descent: Descent,
    points: list[Iterate],
    test: Test,
    names: list[str],
) -> Tuning:
    """The result with its gain over the start, which it goes back to unless that gain is clear."""
    space, first, start, note = descent.space, 0, given, ""
    # In the form that the descent gave it, a detector's search is compiled already.
    scored = given if isinstance(given, Monitor) else space.given
    if not descent.allows_start(points[0]):
        first = int(np.isfinite(found.history.loss).argmax())
        start = _as_given(given, points[first].detector, space)
        scored = as_subject(start)
        note = (
            "The given filter is past its limit, so the start is the first that works, with "
            f"alpha = {found.history.alpha[first]:.4g}."
        )
    scores = test.scores(scored), test.scores(as_subject(found.candidate))
    before, after = (x.rate(test.false_alarm) for x in scores)
    gain = paired_gain(*scores, test.false_alarm)
    gains = {
        name: paired_gain(*scores, test.false_alarm, test.fault_numbers == i)
        for i, name in enumerate(names)
        if name
    }
    improved = gain.low > 0
    if not improved:
        found = dataclasses.replace(found, detector=start, chosen=first)
        note = f"{note} {advice(test, scored, scores, gain, space.names)}".strip()
    return dataclasses.replace(
        found, before=before, after=after, gain=gain, gains=gains, improved=improved, advice=note
    )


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
    smaller, fewest = min(share, 1 - share), min(trial.sets)
    if allowed_alarms(int(trial.healthy * smaller), false_alarm) < 1 or fewest * smaller < 1:
        raise InputError(
            f"false_alarm = {false_alarm:g} with held_out = {share:g} needs at least "
            f"{math.ceil(math.ceil(1 / false_alarm) / smaller)} healthy runs and "
            f"{math.ceil(1 / smaller)} faulty, but there are {trial.healthy} and {fewest}"
        )
    counts = (trial.healthy, *trial.sets)
    tested = [(n - int(n * share)) // 3 for n in counts]
    spare = spare and allowed_alarms(tested[0], false_alarm) >= 1 and min(tested) >= 1
    shuffle, parts = np.random.default_rng(seed), []
    for n, kept, offset in zip(counts, tested, np.cumsum([0, *counts[:-1]]), strict=True):
        parts.append(np.split(offset + shuffle.permutation(n), [int(n * share), n - kept * spare]))
    held_out, training, test = (Split(x[0], np.concat(x[1:])) for x in zip(*parts, strict=True))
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
