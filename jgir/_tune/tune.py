"""Tune a detector by gradient, and choose among the steps on held-out runs."""

import contextlib
import dataclasses
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .._checks import as_count, check_kind
from .._detector.detector import Detector
from .._devices import on_host
from .._errors import InputError, ModelWarning
from .._evaluate.truth import allowed_alarms, as_false_alarm
from .._fast.hooks import is_eager
from .._intervals import as_share
from .._model import Model
from .._simulate import as_key, run_keys
from .._step.filters import alpha_of
from .._types import Numbers
from .descent import Iterate, Problem, default_optimiser, descend, place
from .margin import find_region
from .parameters import as_space, keep_alpha
from .path import along_hardest_run
from .peaks import Trial, as_trial
from .scores import Objective, SoftDetection, check_objective

Progress = Callable[[int, int, float, float], None]
"""Called after each step with the steps done, their total, the loss and the held-out score."""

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
    """The tuned `detector`, which is entry `chosen` of the `history`. It needs a new threshold."""

    detector: Detector
    history: TuningHistory
    chosen: int


@on_host
def tune(
    detector: Detector,
    *,
    healthy: Any,
    faulty: Any,
    dt: Numbers | None = None,
    onset: Numbers | None = None,
    within: int = 10,
    parameters: Sequence[str] = ("alpha", "S"),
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
    progress: bool | Progress | None = None,
) -> Tuning:
    """Raise the share of faults found within `within` rows, at the chance `false_alarm` per run.

    The data are those of `evaluate`; a simulator gives `runs` runs, by default 512.

    parameters  some of "alpha", "S", "Q" and "R"
    diagonal    only rescale each channel, so that a diagonal matrix stays diagonal
    knots       let S vary in time, between this many evenly spaced rows; T of them frees each row
    period      let S repeat after this many rows, with a knot at each unless `knots` is given
    bound       keep the H-infinity bound as well as stability
    survey      try a few alphas first, and descend from the best of them and the start
    optimiser   any from optax, run for `steps` steps on free numbers of order 1
    objective   a loss in place of `SoftDetection(false_alarm)`; see `detection_loss`
    held_out    the share of runs that take no part in the loss, and choose the result
    key         draws those runs, and any that are simulated
    progress    a bar, by default on a terminal only, or a function of (done, total, loss, score)
    """
    check_kind("detector", detector, Detector, "Detector(model, filter, fault)")
    if not is_eager(detector, healthy, faulty):
        raise InputError("tune cannot run under jit, vmap or grad; detection_loss can")
    steps, false_alarm = as_count("steps", steps, least=1), as_share("false_alarm", false_alarm)
    objective = SoftDetection(false_alarm) if objective is None else objective
    check_objective(objective)
    if optimiser is None:
        optimiser = default_optimiser(steps)
    check_kind("optimiser", optimiser, optax.GradientTransformation, "optax.adam(0.1)")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False, None or a function, but is {progress!r}")

    for_split, *for_runs = jax.random.split(jax.random.fold_in(as_key(key), 2**31 - 3), 3)
    healthy, faulty = _draw((healthy, faulty), runs, for_runs)
    trial = as_trial(detector, healthy, faulty, onset, within, dt)
    lengths = {group.ys.shape[1] for group in trial.groups}
    space = as_space(detector, parameters, diagonal, knots, period, lengths)
    if space.knots and np.ptp(np.asarray(trial.groups[-1].first)[-trial.faulty :]) == 0:
        warnings.warn(
            "every fault has the same onset, so a varying S will learn that row. Train on "
            "random onsets.",
            ModelWarning,
            stacklevel=2,
        )
    splits = _split(trial, as_share("held_out", held_out), false_alarm, for_split)
    if isinstance(detector.model, Model):
        pipeline = jax.device_get(place(space.origin(trial.dtype), None, space, trial.dtype)[1])
        region = find_region(pipeline, trial, bool(bound))
    else:
        space, region = along_hardest_run(space, trial, bool(bound))
    problem = Problem(space, region, trial, *splits, objective, as_false_alarm(false_alarm))

    shares = _SURVEY if survey and space.moves_alpha else ()
    points: list[Iterate] = []
    with _reporter(progress) as report:
        for point in descend(problem, shares, optimiser, steps):
            points.append(point)
            report(len(points), 1 + len(shares) + steps, float(point.loss), float(point.held_out))

    columns = [
        (p.loss, p.held_out, alpha_of(p.detector.filter), space.margin * p.boundary.limit)
        for p in points
    ]
    history = TuningHistory(*np.array(columns, float).T)
    chosen = _choose(history, len(problem.held_out[1]))
    tuned = jax.tree.map(
        lambda x: jnp.asarray(x) if eqx.is_array(x) else x, points[chosen].detector
    )
    if "S" in space.names and "alpha" not in space.names:
        tuned = keep_alpha(tuned, jnp.asarray(alpha_of(detector.filter)))
    return Tuning(tuned, history, chosen)


def _draw(sources: tuple[Any, Any], runs: int | None, keys: list[PRNGKeyArray]) -> list[Any]:
    if runs is not None and not any(map(callable, sources)):
        raise InputError("runs must be None, since it is only for a simulator")
    numbers = np.arange(512 if runs is None else as_count("runs", runs, least=1))
    return [
        x(run_keys(k, numbers)) if callable(x) else x for x, k in zip(sources, keys, strict=True)
    ]


def _split(trial: Trial, share: float, false_alarm: float, key: PRNGKeyArray) -> tuple[Any, Any]:
    """The numbers of the healthy and the faulty runs for training, and of those held out."""
    smaller = min(share, 1 - share)
    if allowed_alarms(int(trial.healthy * smaller), false_alarm) < 1 or trial.faulty * smaller < 1:
        raise InputError(
            f"false_alarm = {false_alarm:g} with held_out = {share:g} needs at least "
            f"{math.ceil(math.ceil(1 / false_alarm) / smaller)} healthy runs and "
            f"{math.ceil(1 / smaller)} faulty, but there are {trial.healthy} and {trial.faulty}"
        )
    shuffle = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    counts = (trial.healthy, trial.faulty)
    parts = [np.split(shuffle.permutation(n).astype(np.int32), [int(n * share)]) for n in counts]
    held_out, training = zip(*parts, strict=True)
    return jax.tree.map(jnp.asarray, (training, held_out))


def _choose(history: TuningHistory, faults: int) -> int:
    """The lowest loss among the steps that the held-out runs cannot tell from their best.

    The best of many scores on few runs is mostly luck. Two standard errors of a count allow for
    that, and still refuse a step that has learnt the training runs. None may be worse than the
    start.
    """
    best = np.nanmax(history.held_out)
    least = np.fmax(best - 2 * math.sqrt(best * (1 - best) / faults), history.held_out[0])
    return int(np.argmin(np.where(history.held_out >= least, history.loss, np.inf)))


@contextlib.contextmanager
def _reporter(progress: bool | Progress | None) -> Iterator[Progress]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if callable(progress):
        yield progress
    elif not (on_terminal if progress is None else progress):
        yield lambda *_: None
    else:
        import rich.console
        import rich.progress

        with rich.progress.Progress(console=rich.console.Console(stderr=True)) as bar:
            task = bar.add_task("Compiling", total=None)

            def report(done: int, total: int, loss: float, score: float) -> None:
                text = f"Tuning: loss {loss:.3f}, held-out detection {score:.2f}"
                bar.update(task, completed=done, total=total, description=text)

            yield report
