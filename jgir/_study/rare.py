"""Chances too small to count, by subset simulation.

A run is a function of standard normal numbers. Of a population of runs, the half with the highest
peaks is kept and doubled, and each copy moves at random among the runs that peak as high. That is
the next population, which stands for half the chance. Independent repeats give the interval.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from .._core.checks import as_count
from .._core.errors import InputError, ModelWarning
from .._core.intervals import Estimate
from .._core.programs import FromNormals
from .._core.progress import reporter
from .._detect.batches import Batches
from .._detect.detector import AnyTest, Detector
from .._detect.statistics import ChiSquare
from .._filter.filters import AbstractWrapper, outlier_limit
from .._filter.pipeline import Pipeline
from .._monitor.monitor import Monitor
from .._simulate.family import named_key
from .._simulate.simulate import Simulation, run_keys
from .runs import Chunks, Runs, Sampling, Scenario, Search, lean_program, simulated

RUNS = 300_000
LEAST_CHANCE = 1e-12
"""No search goes deeper."""
_MOVES = 2
_MOST_RUNS, _FEWEST_RUNS, _RUNS_PER_MEMBER = 400, 50, 750
"""A population of `runs / 750` leaves room for about 16 repeats at 1e-7."""
_MOST_NUMBERS = 2**24
"""How many normal numbers a population may hold. Long runs get smaller ones, and more repeats."""
_ACCEPTED = 0.35
"""The share of moves that the step size is steered to."""
_NEW_KEYS = 0.2
"""The share of moves that also draw afresh whatever comes from the key."""
_FEWEST_REPEATS = 5
_MOST_SPREAD = 0.25
"""Repeats whose mean has a larger relative error are too skewed for their interval to hold."""

Peak = Callable[[Search], Float[np.ndarray, " runs"]]


class Tail(NamedTuple):
    """One repeat: peaks, and the chance that each stands for.

    If it could go no higher, `unknown` is the chance of its last population. Otherwise that is 0.
    """

    peaks: np.ndarray
    chances: np.ndarray
    unknown: float


class RareRuns(Chunks):
    """One population of a simulator's ordinary runs, and the search for its rare ones."""

    def __init__(self, subject: Detector | Monitor, scenario: Scenario, sampling: Sampling) -> None:
        runs, key, chunk, self._bar = sampling
        if not callable(simulator := scenario.source):
            raise InputError(
                "rare=True steers the noise, so it needs a simulator and not data: "
                "functools.partial(jgir.simulate, model, rows=400)"
            )
        if chunk is not None:
            raise InputError("chunk must be None with rare=True, which takes 400 runs at most")

        def one_run(key: PRNGKeyArray) -> Simulation:
            return jax.tree.map(lambda x: x[0], simulated(simulator, key[None]))

        self.runs = RUNS if runs is None else as_count("runs", runs, least=10_000)
        self._run = run = FromNormals(one_run, key := named_key(key, "rare"))
        if not run.count:
            raise InputError("rare=True needs noise from jax.random.normal or jax.random.uniform")
        most = min(self.runs // _RUNS_PER_MEMBER, _MOST_NUMBERS // run.count, _MOST_RUNS)
        super().__init__(subject, scenario, Sampling(max(most, _FEWEST_RUNS), key))
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._steered = lean_program(jax.vmap(run), subject.model, 16 * run.count)
        self._streaks, filter = None, subject.filter
        if isinstance(filter, AbstractWrapper) and scenario.name is None:
            test = ChiSquare(filter.patience + 1)
            self._streaks = Batches(AnyTest(Pipeline(subject.model, filter, test)))

    def measure(
        self, peak: Peak, confidence: float, chance: float = 0, level: float = np.inf
    ) -> tuple[float, Estimate]:
        """The `level` of the peak, or else the one with this `chance`, and the chance above it."""
        tails, done, longest = [], self.count, 0
        with reporter(self._bar, "Seeking rare runs") as report:

            def peaks(normals: np.ndarray, numbers: np.ndarray) -> np.ndarray:
                nonlocal done
                if (made := self._steered(run_keys(self._key, numbers), normals)) is None:
                    raise InputError("in a rare run the plant overflows, so it has no statistic")
                done += len(numbers)
                report(min(done, self.runs), self.runs)
                runs = self.scenario.runs(self.subject.model, made)
                return np.column_stack([peak(self.search(runs)), self._outliers(runs)])

            # One that was cut short would be biased, so a repeat starts only with room to spare.
            while done + 1.1 * longest + _MOVES * self.count <= self.runs:
                before = done
                tails.append(self._repeat(peaks, chance, level))
                longest = max(longest, done - before)
            report(self.runs, self.runs)
        if chance:
            h, chances, _ = map(np.hstack, zip(*tails, strict=True))
            order = np.argsort(-h)
            level = float(h[order][np.searchsorted(chances[order].cumsum(), chance * len(tails))])
        return level, self._estimate(tails, level, confidence)

    def _outliers(self, runs: Runs) -> Float[np.ndarray, " runs"]:
        """About the most outliers in a row. At one more than its patience, a statistic leaps."""
        if self._streaks is None:
            return np.zeros(self.count)
        (limit,) = outlier_limit(self.subject.filter).values()
        squares = np.asarray(self._streaks(runs.logs).statistic)
        return np.maximum(squares.max(axis=1) / float(limit) ** 2, 1)

    def _repeat(self, peaks: Callable[..., np.ndarray], chance: float, goal: float) -> Tail:
        random, size = self._random, self.count

        def fresh() -> tuple[np.ndarray, np.ndarray]:
            normals = random.standard_normal((size, self._run.count), np.float32)
            return normals, random.integers(2**31, size=size)

        (normals, numbers), mass, step, found = fresh(), 1.0, 0.7, []
        h, hits = peaks(normals, numbers), 0.0
        # Any guide gives the right chance. One that sees each way to an alarm gives it precisely.
        weights = np.array([[1 / (np.ptp(np.quantile(h[:, 0], [0.1, 0.9])) or 1), 0.5]])
        while True:
            guide, over = (h * weights).sum(axis=1), h[:, 0] > goal
            # Many runs may share the top value, as where a statistic is clipped.
            below = guide.max(where=guide < guide.max(), initial=-np.inf)
            level = min(np.sort(guide)[size // 2 - 1], below)
            finished = mass / 2 < max(chance, hits + mass * over.mean())
            kept = (guide > level) & (not finished and below > -np.inf and mass > LEAST_CHANCE)
            hits += mass * (over & ~kept).mean()
            found.append([h[~kept, 0], np.full(size - kept.sum(), mass / size)])
            if not kept.any():
                return Tail(*np.hstack(found), unknown=mass * (not finished))
            copies = np.resize(random.permutation(np.flatnonzero(kept)), size)
            normals, numbers, h = normals[copies], numbers[copies], h[copies]
            mass *= kept.mean()
            for moved, renewed in (fresh() for _ in range(_MOVES)):
                # Crank and Nicolson's move keeps the normal distribution, in any dimension.
                moved = math.sqrt(1 - step**2) * normals + step * moved
                renewed = np.where(random.random(size) < _NEW_KEYS, renewed, numbers)
                taken = ((new := peaks(moved, renewed)) * weights).sum(axis=1) > level
                normals[taken], numbers[taken], h[taken] = moved[taken], renewed[taken], new[taken]
                step = min(1.0, step * math.exp(taken.mean() - _ACCEPTED))

    def _estimate(self, tails: list[Tail], level: float, confidence: float) -> Estimate:
        each = np.array([tail.chances[tail.peaks > level].sum() for tail in tails])
        value, count = float(each.mean()), len(each)
        unknown = float(np.mean([x.unknown * (x.peaks.max() <= level) for x in tails]))
        spread = each.std(ddof=1) / (value * count**0.5) if value and count > 1 else 0.0
        factor = math.exp(special.stdtrit(max(count - 1, 1), (1 + confidence) / 2) * spread)
        found = Estimate(value, value / factor, min(value * factor + unknown, 1.0))
        doubts = {
            'uniform numbers in float32 have no such tails. Set "jax_enable_x64"': (
                value < self._run.coarse * np.finfo(np.float32).eps
            ),
            "the statistic stops at a plateau, past which the noise could not be steered. Use "
            "the top of the interval": unknown > max(value / 10, LEAST_CHANCE),
            f"only {count} repeats fit into runs. Give more": count < _FEWEST_REPEATS,
            f"its {count} repeats disagree. Give more runs": spread > _MOST_SPREAD,
        }
        if doubt := next(filter(doubts.get, doubts), None):
            warnings.warn(f"the chance {found} cannot be trusted: {doubt}.", ModelWarning, 5)
        return found
