"""The linear time-varying model that a filter sees along one log."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.status import Status
from .._core.switch import launch
from .._core.types import Row
from .._plant.model import AbstractModel, Model
from .._plant.sample import Logs
from .failure import raise_on_failure
from .pipeline import Pipeline, PipelineState
from .step import Innovation


def matrices_along(pipeline: Pipeline, log: Logs) -> Row:
    """Each row's A, B, C, D, Q and R, and the fault's Psi and Phi, rows first."""
    matrices, status = launch(scan_matrices, pipeline, log)
    raise_on_failure(status, lambda: pipeline, log)
    return matrices


@eqx.filter_jit
def scan_matrices(pipeline: Pipeline, log: Logs) -> tuple[Row, Status]:
    def keep(_: PipelineState, innovation: Innovation, __: PyTree) -> dict[str, Array]:
        wanted = (*"ABCDQR", "Psi", "Phi")
        return {name: M for name, M in innovation.matrices.items() if name in wanted}

    # A mask of held inputs is what asks a nonlinear plant for B and D.
    held = None if log.u is None else jnp.zeros(log.u.shape, bool)
    state, matrices = pipeline.run(log.sample(held=held), keep)
    return matrices, state.status


def model_from(model: AbstractModel, matrices: Row) -> Model:
    """The model of small departures from the path. A linear one is its own."""
    if isinstance(model, Model):
        return model
    own: dict[str, Any] = {name: M for name, M in matrices.items() if len(name) == 1}
    own |= {"output_names": model.output_names, "input_names": model.input_names}
    return Model(P0=model.P0, disturbances=model.disturbances, **own)
