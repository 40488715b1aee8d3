"""The test signal that best reveals or separates faults in parameters.

Such a fault acts through the state and the input, so its signature, and its information E, are
functions of u. They are taken along the plant's path without noise, and differentiated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.checks import as_count, as_floats, as_scalar
from ..._core.errors import InputError
from ..._core.hooks import is_traced
from ..._core.linalg import cast, dot, smallest_eigenvalue, whiten
from ..._core.results import Result
from ..._core.types import Matrix, Numbers, Row, Values
from ..._detect.gir import Signature, advance_signature, new_candidate, rank_scale, response
from ..._filter.filters import Kalman
from ..._filter.pipeline import AbstractTest, Innovation, Pipeline, PipelineState
from ..._plant.faults import AbstractFault, Step, fault_size, joined_matrices, shape_from
from ..._plant.log_checks import as_log, for_inputs
from ..._plant.model import AbstractModel, AbstractPlant, Model, check_model
from ..._plant.sample import Logs
from ..._simulate.simulate import as_key
from .distinguish import Faults, Name, OneEach, as_faults, one_each, question, rivals

Signals = Float[np.ndarray, "starts T l"]

_SOFTNESS = (0.1, 0.01, 0.001)
"""Of the minimum, in turn: about the share by which the least may be missed."""
_LEAST_STEP, _MOST_STEP = 1e-7, 1e4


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
    amplitude: OneEach | None = None,
    energy: float | None = None,
    u: Numbers | None = None,
    dt: Numbers | None = None,
    size: OneEach = 1.0,
    isolate: bool = False,
    alike: Sequence[Sequence[Name]] = (),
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
    if amplitude is None and energy is None:
        raise InputError("give amplitude or energy, since a larger signal always shows more")
    names, labels = list(named), model.input_names or range(model.inputs)
    bounds = _Bounds(
        np.full(model.inputs, np.inf)
        if amplitude is None
        else one_each("amplitude", amplitude, labels, positive=False),
        np.inf if energy is None else float(as_scalar("energy", energy, positive=True)),
    )
    wanted, sizes = rivals(names, isolate, alike), one_each("size", size, names)
    starts, steps = as_count("starts", starts, least=1), as_count("steps", steps, least=1)
    pipeline = Pipeline(model, Kalman(), _FromRowZero(model, [*named.values()], rows))
    usual, entries = np.asarray(log.u, pipeline.dtype), np.argwhere(wanted).tolist()

    def objective(signals: Signals, softness: float) -> list[np.ndarray]:
        given: tuple = cast((usual + signals, log.dt, sizes, np.array(softness)), usual.dtype)
        return [np.array(x, float) for x in _objectives(pipeline, entries, *given)]

    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    signals = _ascend(objective, _first_signals(bounds, starts, rows, rng), bounds, steps)
    values, _, tables = objective(signals, 1e-6)
    best = np.where(np.isnan(values), -np.inf, values).argmax()
    if not np.isfinite(tables[best]).all():
        raise InputError(
            "the filter fails along every signal that was tried. To see why, call run_filter on a "
            "simulation with the usual input"
        )
    for column, fault in np.argwhere((wanted & (tables[best] == 0)).T).tolist():
        cure = "list the two in alike" if column else "use more rows or sensors"
        raise InputError(
            f"no signal was found that tells {question(names, fault, column)}: drop it, or {cure}"
        )
    found = (usual + signals[best], signals[best], tables[best], objective(0 * signals, 1.0)[2][0])
    return InputDesign(*(jnp.asarray(x, usual.dtype) for x in found))


class _Bounds(NamedTuple):
    """Either may be inf."""

    amplitude: Float[np.ndarray, " l"]
    energy: float

    @property
    def unit(self) -> Float[np.ndarray, " l"]:
        """Each input is measured against its own reach, so its units do not slow the ascent."""
        return np.minimum(self.amplitude, self.energy**0.5)

    def nearest(self, signals: Signals) -> Signals:
        """The projection: each input shrinks until the energy fits, and is clipped."""

        def shrunk(penalty: np.ndarray) -> Signals:
            weight = 1 + penalty[:, None, None] * self.unit**2 / self.energy
            return np.clip(signals / weight, -self.amplitude, self.amplitude)

        low, high = np.zeros(len(signals)), np.full(len(signals), 100.0)
        for _ in range(55):
            middle = (low + high) / 2
            fits = (shrunk(np.expm1(middle)) ** 2).sum(axis=(1, 2)) <= self.energy
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return shrunk(np.expm1(high))


def _first_signals(bounds: _Bounds, starts: int, rows: int, rng: np.random.Generator) -> Signals:
    """A constant of each sign, then sines from slow to fast. Noise breaks their symmetry."""
    inputs, time = len(bounds.unit), np.arange(rows)[:, None]
    frequency = np.append([0, 0], np.geomspace(np.pi / rows, np.pi, max(starts - 2, 0)))
    phase = rng.uniform(0, 2 * np.pi, (len(frequency), 1, inputs))
    phase[:2] = np.reshape([0, np.pi], (2, 1, 1))
    waves = np.cos(frequency[:, None, None] * time + phase)[:starts]
    return bounds.nearest(bounds.unit * (waves + 0.1 * rng.normal(size=waves.shape)))


def _ascend(
    objective: Callable[[Signals, float], list[np.ndarray]],
    signals: Signals,
    bounds: _Bounds,
    steps: int,
) -> Signals:
    """Projected gradient ascent from every start. `objective` gives values and gradients.

    A step that gains is taken, and the next is longer. One that loses, or fails, is tried shorter.
    """
    for softness in _SOFTNESS:
        (value, gradient, _), length = objective(signals, softness), np.ones(len(signals))
        for _ in range(-(-steps // len(_SOFTNESS))):
            slope = np.nan_to_num(gradient * bounds.unit, posinf=0, neginf=0)
            norm = np.linalg.norm(slope, axis=(1, 2))
            move = (length / np.where(norm > 0, norm, np.inf))[:, None, None] * slope * bounds.unit
            # From a start at which the plant fails, the way leads back to the usual input.
            works = np.isfinite(value)
            trial = bounds.nearest(np.where(works[:, None, None], signals + move, signals / 2))
            new, new_gradient, _ = objective(trial, softness)
            better = (new > value) | ~works
            signals[better], gradient[better] = trial[better], new_gradient[better]
            value = np.where(better, new, value)
            length = np.minimum(np.where(better, 1.5 * length, length / 3), _MOST_STEP)
            if length.max() < _LEAST_STEP:
                break
    return signals


class _FromRowZero(AbstractTest):
    """The signatures of all the faults side by side, so that E holds their products too."""

    profiles: dict[str, Matrix]
    entries: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, model: AbstractModel, faults: list[AbstractFault], rows: int) -> None:
        self.entries = tuple(fault_size(fault, model) for fault in faults)
        shapes = np.column_stack([shape_from(fault, 0, rows, float) for fault in faults])
        steps = [Step(x.state, x.sensor, parameters=x.parameters) for x in faults]
        f = jnp.asarray(shapes.repeat(self.entries, axis=1)[:, None])
        self.profiles = joined_matrices(model, steps) | {"f": f}

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return self.profiles

    def init(self, plant: AbstractPlant) -> Signature:
        return new_candidate(plant.states, sum(self.entries), plant.x0.dtype).signature

    def step(self, state: Signature, innovation: Innovation) -> tuple[Signature, None]:
        Psi, Phi, f = (innovation.matrices[name] for name in ("Psi", "Phi", "f"))
        return advance_signature(state, response(innovation, Psi, Phi, innovation.seen), f)[0], None


def _information(pipeline: Pipeline, dt: Array | None, u: Array) -> list[list[Array]]:
    """The table, or NaN if the filter fails. Its entries stay apart, so few need a gradient."""

    def step(state: PipelineState, row: Row, data: Logs) -> tuple[PipelineState, None]:
        # A reading that is just as predicted leaves the estimate on the path without noise.
        y = pipeline.plant.observe(state.x, state.P, row, blank := data.sample())[0]
        return pipeline.advance(state, row, eqx.tree_at(lambda x: x.y, blank, y))[0], None

    log = Logs(jnp.zeros((len(u), pipeline.plant.outputs), u.dtype), u, dt)
    state = pipeline.scan(step, pipeline.init(), log, len(u))[0]
    (_, E, uncancelled), ends = state.test, np.cumsum([0, *pipeline.test.entries])  # pyright: ignore
    scale, worked = rank_scale(E, uncancelled), state.status.ok & jnp.isfinite(E).all()

    def entry(fault: int, column: int) -> Array:
        own = slice(*ends[fault : fault + 2])
        left = E[own, own]
        if column:
            rival = slice(*ends[column - 1 : column + 1])
            shared = dot(whiten(E[rival, rival], scale[rival])[0], E[rival, own])
            left -= dot(shared.T, shared)
        least = left[0, 0] if len(left) == 1 else smallest_eigenvalue(left)
        return jnp.where(worked, jnp.where(whiten(left, scale[own])[1].all(), least, 0), jnp.nan)

    return [[entry(fault, column) for column in range(len(ends))] for fault in range(len(ends) - 1)]


@eqx.filter_jit
def _objectives(
    pipeline: Pipeline,
    entries: list[list[int]],
    us: Values,
    dt: Array,
    sizes: Values,
    softness: Array,
) -> tuple[Array, Array, Array]:
    """For each input, a soft minimum of the weighted `entries`' logs, its gradient, and the table.

    An entry is a fault, and 0 for health or 1 + its rival.
    """

    def objective(u: Array) -> tuple[Array, Array]:
        table, tiny = _information(pipeline, dt, u), jnp.finfo(u.dtype).tiny ** 0.5
        logs = [jnp.log(jnp.maximum(table[i][j], tiny)) + 2 * jnp.log(sizes[i]) for i, j in entries]
        return -softness * jax.nn.logsumexp(-jnp.stack(logs) / softness), jnp.array(table)

    each = jax.value_and_grad(objective, has_aux=True)
    at_once = len(us) if getattr(pipeline.plant, "_can_batch", True) else None
    (values, tables), gradients = jax.lax.map(each, us, batch_size=at_once)
    return values, gradients, tables
