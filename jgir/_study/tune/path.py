"""alpha's limit for a nonlinear plant, whose matrices differ from run to run."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.devices import map_blocks
from ..._core.switch import Execution, launch
from ..._detect.detector import Detector
from ..._filter.filters import Kalman, alpha_of
from ..._filter.limits import WIDEST, largest_alpha_on
from ..._filter.path import matrices_along, model_from
from ..._filter.pipeline import Pipeline
from ..._plant.sample import Logs
from .margin import Region, find_region
from .parameters import Space, with_alpha
from .peaks import Trial

_NEAREST = 0.99


def _hardest_run(detector: Detector, trial: Trial) -> tuple[Logs, float]:
    """The run that allows the least alpha, and an alpha that later runs should allow too.

    That lies as far below the hardest run's limit as this does below the middle run's.
    """
    pipeline = Pipeline(detector.model, detector.filter, dtype=trial.dtype)
    each = [np.asarray(launch(_limits, pipeline, x.logs, spread=True)) for x in trial.groups]
    group = int(np.argmin([limits.min() for limits in each]))
    log, least = _run(trial, group, int(each[group].argmin())), float(each[group].min())
    if not 0 < least < math.inf:
        return log, least
    return log, _NEAREST * least * max(least / float(np.median(np.concatenate(each))), 0.5)


def _run(trial: Trial, group: int, run: int) -> Logs:
    return jax.tree.map(lambda x: np.asarray(x)[run], trial.groups[group].logs)


def with_safe_alpha(detector: Detector, trial: Trial) -> Detector:
    """The runs' limits may lie further apart at the tuned matrices than they did at the start."""
    alpha, safe = jnp.asarray(alpha_of(detector.filter)), _hardest_run(detector, trial)[1]
    return with_alpha(detector, jnp.minimum(alpha, safe))


def along_hardest_run(space: Space, trial: Trial, bound: bool) -> tuple[Space, Region]:
    """The space with the path of the run that allows the least alpha, and the region there."""
    start = space.start
    log, safe = _hardest_run(start, trial) if space.moves_alpha else (_run(trial, 0, 0), 0.0)
    found = matrices_along(Pipeline(start.model, Kalman(), dtype=trial.dtype), log)
    space = dataclasses.replace(space, path=model_from(start.model, found))
    linear = jax.device_get(space.judged(start, {}, trial.dtype))
    region = find_region(linear, trial, bound, ~np.isnan(log.y))
    if space.moves_alpha and 0 < (limit := region.largest_alpha(linear)) < math.inf:
        margin = jnp.asarray(min(1.0, safe / limit), trial.dtype)
        space = dataclasses.replace(space, margin=margin)
    return space, region


@eqx.filter_jit
def _limits(pipeline: Pipeline, runs: Logs, execution: Execution) -> Array:
    def block(pipeline: Pipeline, runs: Any) -> Array:
        ends = jnp.asarray(WIDEST)
        return jax.vmap(lambda log: largest_alpha_on(pipeline, log, ends, execution))(runs)

    size = 256 if execution.cpu else 2**16
    return map_blocks(block, pipeline, runs, size, execution.mesh)
