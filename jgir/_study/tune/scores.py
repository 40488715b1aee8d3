"""Detection within a deadline at a fixed false-alarm rate: the hard score and a smooth loss."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jaxtyping import Array, Float

from ..._core.checks import as_scalar, check_kind
from ..._core.errors import InputError
from ..._core.roots import last_true
from ..._core.switch import Execution, launch
from ..._core.types import Numbers
from ..._detect.detector import Detector
from ..truth import allowed_alarms, as_false_alarm
from .peaks import PEAKS, Trial, as_trial, search_best, smooth_peaks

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
        self.false_alarm = as_false_alarm(false_alarm)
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


@jax.jit
def hard_rate(healthy: Array, faulty: Array, false_alarm: Array) -> Float[Array, ""]:
    """The share of `faulty` peaks above the quantile of `healthy` ones; NaN if any peak is."""
    alarms = allowed_alarms(len(healthy), false_alarm)
    threshold = jnp.sort(healthy, descending=True)[alarms.astype(jnp.int32)]
    failed = (
        jnp.isnan(healthy).any() | jnp.isnan(faulty).any() | ~(alarms >= 1) | (false_alarm >= 1)
    )
    return jnp.where(failed, jnp.nan, (faulty > threshold).mean(dtype=healthy.dtype))


def check_objective(objective: Any) -> None:
    if isinstance(objective, type) or not callable(objective):
        raise InputError(
            "objective must be such as jgir.SoftDetection(), or a function from the healthy and "
            f"the faulty peaks to a loss, but is {objective!r}"
        )


def detection_rate(
    detector: Detector,
    *,
    healthy: Any,
    faulty: Any,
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
    check_kind("detector", detector, Detector, "Detector(model, filter, fault)")
    trial = as_trial(detector, healthy, faulty, onset, within, dt)
    return launch(_rate, detector, trial, as_false_alarm(false_alarm, trial.healthy), spread=True)


def _rate(detector: Detector, trial: Trial, false_alarm: Array, execution: Execution) -> Array:
    arrays, static = eqx.partition((detector, trial, false_alarm), eqx.is_array)

    def rate(arrays: Any) -> Array:
        detector, trial, false_alarm = eqx.combine(arrays, static)
        best = [search_best(detector, runs, PEAKS, execution).h[:, 0] for runs in trial.groups]
        return hard_rate(*trial.split(best), false_alarm)

    # A sweep takes its points in turn, in the memory of one. Batched, the choice between the fast
    # search and the general one would turn into running both.
    return rate(arrays) if execution.eager else sequential_vmap(rate)(lax.stop_gradient(arrays))


def detection_loss(
    detector: Detector,
    *,
    healthy: Any,
    faulty: Any,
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
    check_kind("detector", detector, Detector, "Detector(model, filter, fault)")
    trial = as_trial(detector, healthy, faulty, onset, within, dt)
    objective = SoftDetection() if objective is None else objective
    check_objective(objective)
    return launch(_loss, detector, trial, objective, spread=True)


@eqx.filter_jit
def _loss(detector: Detector, trial: Trial, objective: Objective, execution: Execution) -> Array:
    peaks = [smooth_peaks(detector, runs, execution) for runs in trial.groups]
    return apply_objective(objective, *trial.split(peaks))


def apply_objective(objective: Objective, healthy: Array, faulty: Array) -> Float[Array, ""]:
    loss = jnp.asarray(objective(healthy, faulty))
    if loss.shape:
        raise InputError(f"objective must return a single number, but returns shape {loss.shape}")
    return jnp.where(jnp.isnan(healthy).any() | jnp.isnan(faulty).any(), jnp.nan, loss)
