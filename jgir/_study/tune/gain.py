"""What tuning gained, on runs that took no part in it, and what would help if it gained nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.errors import FilterError
from ..._core.hooks import quick_jit
from ..._core.intervals import Estimate
from ..._core.linalg import inverse_root
from ..._core.switch import launch
from ..._core.types import Values
from ..._detect.detector import Detector
from ..._filter.filters import AbstractWrapper, Robust
from ..._filter.run import run_filter_batch
from ..._monitor.monitor import Monitor
from ..._plant.model import AbstractModel
from ..evaluation import Evaluation, allowed_alarms
from ..runs import between
from .parameters import NAMES, replaced
from .scores import Best, Group, Trial, search_best, take

_RESAMPLES = 2000
_HEAVY_KURTOSIS = 3.5
_KURTOSIS_RUNS = 256

_search_best = quick_jit(search_best)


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
            peaks = np.concatenate([_largest(detector, runs) for runs in self.trial.groups])
        except FilterError as error:
            return Scores(0 * self.healthy, 0 * self.faulty, self.false_alarm, str(error))
        return self.scores(peaks.T, self.healthy)


def best_candidates(detector: Detector, runs: Group) -> Best:
    """`search_best`, from the host and back, so that every call finds the one program."""
    return jax.device_get(launch(_search_best, jax.device_get(detector), runs, spread=True))


def _largest(detector: Detector | Monitor, runs: Group) -> Float[np.ndarray, "runs faults"]:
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


def advice(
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
