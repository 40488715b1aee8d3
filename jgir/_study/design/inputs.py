"""The test signal that best reveals or separates faults in parameters.

Such a fault acts through the state and the input, so its signature, and its information E, are
functions of u. They are taken along the plant's path without noise, and differentiated.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.checks import as_count, as_floats, as_scalar, is_traced
from ..._core.errors import InputError
from ..._core.linalg import cast, dot, smallest_eigenvalue, whiten
from ..._core.results import Result
from ..._core.types import Matrix, Numbers, Row
from ..._detect.gir import Signature, advance_signature, new_candidate, rank_scale, response
from ..._filter.filters import Kalman
from ..._filter.pipeline import AbstractTest, Pipeline, PipelineState
from ..._filter.step import Innovation
from ..._monitor.pipeline import generator_profiles
from ..._plant.faults import Step, fault_size, shape_from
from ..._plant.log_checks import as_log, for_inputs
from ..._plant.model import AbstractModel, AbstractPlant, Model, check_model
from ..._plant.sample import Sample
from ..._simulate.simulate import as_key
from .ascent import Bounds, ascend, first_signals
from .faults import Faults, as_faults, one_each, question, rivals


class InputDesign(Result):
    """`u` is the input to apply: the usual one plus `signal`.

    `information[i, 0]` is the E of a unit fault i from row 0, so that h has the non-centrality
    `E theta^2`. Entry (i, 1 + j) is what is left of it beside fault j at any size. For a theta of
    several entries it is that of the hardest direction. `usual_information` is without `signal`.
    """

    u: Float[Array, "T l"]
    signal: Float[Array, "T l"]
    information: Float[Array, "faults 1+faults"]
    usual_information: Float[Array, "faults 1+faults"]


def design_input(
    model: AbstractModel,
    faults: Faults,
    *,
    rows: int,
    amplitude: Numbers | Mapping[Any, float] | None = None,
    energy: float | None = None,
    u: Numbers | None = None,
    dt: Numbers | None = None,
    size: Numbers | Mapping[Any, float] = 1.0,
    isolate: bool = False,
    alike: Sequence[Sequence[Any]] = (),
    starts: int = 8,
    steps: int = 600,
    key: PRNGKeyArray | int = 0,
) -> InputDesign:
    """The signal to add to the usual input `u` that makes the least `size^2 information` largest.

    Each input's signal stays within `amplitude`, and the sum of all its squares within `energy`.
    Give one or both. `u` is (l,) or (rows, l), and 0 by default. The test begins at the model's x0
    and P0, with the fault present. `size`, `isolate` and `alike` are as in `choose_sensors`.

    It takes up to `steps` steps of gradient ascent from each of `starts` signals, and keeps the
    best. That is a local optimum, for faults small enough to act linearly.
    """
    check_model(model)
    named, rows = as_faults(faults), as_count("rows", rows, least=1)
    if is_traced(model, named):
        raise InputError("design_input is a search, so call it outside jit, vmap and grad")
    model = for_inputs(model, u)
    if not model.inputs:
        raise InputError("the model has no inputs, so there is no signal to design")
    if isinstance(model, Model) and not any(fault.parameters for fault in named.values()):
        raise InputError(
            "no input changes the trace of an additive fault in a linear model. List faults in "
            'parameters, such as Step(parameters=["B[0,0]"])'
        )
    usual = np.zeros(model.inputs) if u is None else u
    usual = np.tile(as_floats("u", usual), (rows, 1)) if np.ndim(usual) == 1 else usual
    log = as_log(model, np.zeros((rows, model.outputs)), usual, dt)
    names, bounds = list(named), _as_bounds(model, amplitude, energy)
    wanted, sizes = rivals(names, isolate, alike), one_each("size", size, names)
    starts, steps = as_count("starts", starts, least=1), as_count("steps", steps, least=1)
    pipeline = Pipeline(model, Kalman(), _FromRowZero(model, [*named.values()], rows))
    usual, times = cast(jax.device_put((log.u, log.dt)), pipeline.dtype)
    entries = tuple(map(tuple, np.argwhere(wanted).tolist()))
    log_weights = 2 * np.log([sizes[fault] for fault, _ in entries])

    def on_device(array: Any) -> Array:
        return jnp.asarray(array, pipeline.dtype)

    def objective(signals: np.ndarray, softness: float) -> Any:
        given = (usual[None] + on_device(signals), on_device(log_weights), on_device(softness))
        return tuple(np.array(x, float) for x in _objectives(pipeline, times, entries, *given))

    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    signals = ascend(objective, first_signals(bounds, starts, rows, rng), bounds, steps)
    values = objective(signals, 1e-6)[0]
    signal = on_device(signals[np.where(np.isnan(values), -np.inf, values).argmax()])
    found = InputDesign(
        usual + signal, signal, *(_table(pipeline, times, usual + x) for x in (signal, 0))
    )
    _check_found(np.asarray(found.information), wanted, names)
    return found


def _as_bounds(model: AbstractModel, amplitude: Any, energy: Any) -> Bounds:
    if amplitude is None and energy is None:
        raise InputError("give amplitude or energy, since a larger signal always shows more")
    most, labels = np.full(model.inputs, np.inf), model.input_names or range(model.inputs)
    if amplitude is not None:
        most = one_each("amplitude", amplitude, labels, positive=False)
    total = np.inf if energy is None else float(as_scalar("energy", energy, positive=True))
    return Bounds(most, total)


def _check_found(information: np.ndarray, wanted: np.ndarray, names: list[Any]) -> None:
    if not np.isfinite(information).all():
        raise InputError(
            "the filter fails along every signal that was tried. To see why, call run_filter on a "
            "simulation with the usual input"
        )
    for column, fault in np.argwhere((wanted & (information == 0)).T).tolist():
        cure = "list the two in alike" if column else "use more rows or sensors"
        raise InputError(
            f"no signal was found that tells {question(names, fault, column)}: drop it, or {cure}"
        )


class _FromRowZero(AbstractTest):
    """The signatures of all the faults side by side, so that E holds their products too."""

    profiles: dict[str, Matrix]
    entries: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: AbstractModel, faults: list[Any], rows: int) -> None:
        self.entries = tuple(fault_size(fault, model) for fault in faults)
        shapes = np.column_stack([shape_from(fault, 0, rows, float) for fault in faults])
        steps = [Step(x.state, x.sensor, parameters=x.parameters) for x in faults]
        f = jnp.asarray(shapes.repeat(self.entries, axis=1)[:, None])
        self.profiles = generator_profiles(model, steps) | {"f": f}

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return self.profiles

    def init(self, plant: AbstractPlant) -> Signature:
        return new_candidate(plant.states, sum(self.entries), plant.x0.dtype).signature

    def step(self, state: Signature, innovation: Innovation) -> tuple[Signature, None]:
        Psi, Phi, f = (innovation.matrices[name] for name in ("Psi", "Phi", "f"))
        return advance_signature(state, response(innovation, Psi, Phi, innovation.seen), f)[0], None


def _information(pipeline: Pipeline, dt: Array | None, u: Array, entries: Any) -> Array:
    """These entries of the table, or NaN if the filter fails."""

    def step(state: PipelineState, row: Row, data: Any) -> tuple[PipelineState, None]:
        # A reading that is just as predicted leaves the estimate on the path without noise.
        blank = Sample(jnp.zeros(pipeline.plant.outputs, u.dtype), data[0], dt=data[1])
        y = pipeline.plant.observe(state.x, state.P, row, blank)[0]
        return pipeline.advance(state, row, eqx.tree_at(lambda x: x.y, blank, y))[0], None

    state = pipeline.scan(step, pipeline.init(), (u, dt), len(u))[0]
    (_, E, uncancelled), ends = state.test, np.cumsum([0, *pipeline.test.entries])  # pyright: ignore
    scale = rank_scale(E, uncancelled)

    def entry(fault: int, column: int) -> Array:
        own = slice(*ends[fault : fault + 2])
        left = E[own, own]
        if column:
            rival = slice(*ends[column - 1 : column + 1])
            shared = dot(whiten(E[rival, rival], scale[rival])[0], E[rival, own])
            left -= dot(shared.T, shared)
        least = left[0, 0] if len(left) == 1 else smallest_eigenvalue(left)
        return jnp.where(whiten(left, scale[own])[1].all(), least, 0)

    worked = state.status.ok & jnp.isfinite(E).all()
    return jnp.where(worked, jnp.stack([entry(*place) for place in entries]), jnp.nan)


@eqx.filter_jit
def _table(pipeline: Pipeline, dt: Array | None, u: Array) -> Float[Array, "faults 1+faults"]:
    count = len(pipeline.test.entries)  # pyright: ignore
    return _information(pipeline, dt, u, np.ndindex(count, 1 + count)).reshape(count, -1)


@eqx.filter_jit
def _objectives(
    pipeline: Pipeline, dt: Any, entries: Any, us: Array, log_weights: Array, softness: Array
) -> tuple[Array, Array]:
    """For each input, a soft minimum of the logs of the weighted entries, and its gradient."""

    def objective(u: Array) -> Array:
        information = _information(pipeline, dt, u, entries)
        logs = jnp.log(jnp.maximum(information, jnp.finfo(u.dtype).tiny ** 0.5)) + log_weights
        return -softness * jax.nn.logsumexp(-logs / softness)

    each = jax.value_and_grad(objective)
    return (
        jax.vmap(each)(us) if getattr(pipeline.plant, "_can_batch", True) else jax.lax.map(each, us)
    )
