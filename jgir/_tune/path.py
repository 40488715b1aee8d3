"""alpha's limit for a nonlinear plant, whose matrices differ from run to run."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._devices import map_blocks
from .._fast.switch import Execution, launch
from .._filter.limits import WIDEST, largest_alpha_on
from .._filter.path import matrices_along, model_from
from .._sample import Logs
from .._step.filters import Kalman
from .._step.pipeline import Pipeline
from .margin import Region, find_region
from .parameters import Space
from .peaks import Trial

_SAFETY = 0.8
"""Later runs take paths of their own, and some will allow less than any that was tuned on."""


def along_hardest_run(space: Space, trial: Trial, bound: bool) -> tuple[Space, Region]:
    """The space with the path of the run that allows the least alpha, and the region there."""
    start, least, log = space.start, math.inf, None
    pipeline = Pipeline(start.model, start.filter, dtype=trial.dtype)
    for runs in trial.groups:
        limits = np.zeros(1)
        if space.moves_alpha:
            limits = np.asarray(launch(_limits, pipeline, runs.logs, spread=True))
        if log is None or limits.min() < least:
            least, run = float(limits.min()), int(limits.argmin())
            log = jax.tree.map(lambda x, run=run: np.asarray(x)[run], runs.logs)
    assert log is not None
    found = matrices_along(Pipeline(start.model, Kalman(), dtype=trial.dtype), log)
    space = dataclasses.replace(space, path=model_from(start.model, found))
    linear = jax.device_get(space.judged(start, {}, trial.dtype))
    region = find_region(linear, trial, bound, ~np.isnan(log.y))
    if space.moves_alpha and 0 < (limit := region.largest_alpha(linear)) < math.inf:
        margin = jnp.asarray(_SAFETY * min(1.0, least / limit), trial.dtype)
        space = dataclasses.replace(space, margin=margin)
    return space, region


@eqx.filter_jit
def _limits(pipeline: Pipeline, runs: Logs, execution: Execution) -> Array:
    def block(pipeline: Pipeline, runs: Any) -> Array:
        ends = jnp.asarray(WIDEST)
        return jax.vmap(lambda log: largest_alpha_on(pipeline, log, ends, execution))(runs)

    size = pipeline._at_once(256 if execution.cpu else 2**16)
    return map_blocks(block, pipeline, runs, size, execution.mesh)
