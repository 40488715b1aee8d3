"""The test signal that best reveals or separates faults in parameters.

Such a fault acts through the state and the input, so its signature, and its information E, are
functions of u. They are taken along the plant's path without noise, and differentiated.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.checks import as_count, as_floats, as_scalar, is_traced
from ..._core.errors import InputError
from ..._core.hooks import quick_jit
from ..._core.linalg import cast, dot, smallest_eigenvalue, whiten
from ..._core.results import Result
from ..._core.types import Matrix, Numbers, Row
from ..._detect.gir import Signature, advance_signature, new_candidate, rank_scale, response
from ..._filter.filters import Kalman
from ..._filter.pipeline import AbstractTest, Pipeline, PipelineState
from ..._filter.step import Innovation
from ..._plant.faults import AbstractFault, Step, fault_size, joined_matrices, shape_from
from ..._plant.log_checks import as_log, for_inputs
from ..._plant.model import AbstractModel, AbstractPlant, Model, check_model
from ..._plant.sample import Sample
from ..._simulate.simulate import as_key
from .distinguish import Faults, Name, OneEach, as_faults, one_each, question, rivals

Signals = Float[np.ndarray, "starts T l"]
Place = tuple[int, int]
"""An entry of the table: a fault, and 0 for health or 1 + its rival."""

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
    names, bounds = list(named), _as_bounds(model, amplitude, energy)
    wanted, sizes = rivals(names, isolate, alike), one_each("size", size, names)
    starts, steps = as_count("starts", starts, least=1), as_count("steps", steps, least=1)
    pipeline = Pipeline(model, Kalman(), _FromRowZero(model, [*named.values()], rows))
    usual, times = cast(jax.device_put((log.u, log.dt)), pipeline.dtype)
    entries = tuple((fault, column) for fault, column in np.argwhere(wanted).tolist())
    log_weights = 2 * np.log([sizes[fault] for fault, _ in entries])

    def on_device(array: np.ndarray | float) -> Array:
        return jnp.asarray(array, pipeline.dtype)

    def objective(signals: Signals, softness: float) -> tuple[np.ndarray, Signals]:
        given = (usual[None] + on_device(signals), on_device(log_weights), on_device(softness))
        values, gradients = _objectives(pipeline, times, entries, *given)
        return np.array(values, float), np.array(gradients, float)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    signals = _ascend(objective, _first_signals(bounds, starts, rows, rng), bounds, steps)
    values = objective(signals, 1e-6)[0]
    signal = on_device(signals[np.where(np.isnan(values), -np.inf, values).argmax()])
    found = InputDesign(
        usual + signal, signal, *(_table(pipeline, times, usual + x) for x in (signal, 0))
    )
    _check_found(np.asarray(found.information), wanted, names)
    return found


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
    objective: Callable[[Signals, float], tuple[np.ndarray, Signals]],
    signals: Signals,
    bounds: _Bounds,
    steps: int,
) -> Signals:
    """Projected gradient ascent from every start. `objective` gives values and gradients.

    A step that gains is taken, and the next is longer. One that loses, or fails, is tried shorter.
    """
    for softness in _SOFTNESS:
        (value, gradient), length = objective(signals, softness), np.ones(len(signals))
        for _ in range(-(-steps // len(_SOFTNESS))):
            slope = np.nan_to_num(gradient * bounds.unit, posinf=0, neginf=0)
            norm = np.linalg.norm(slope, axis=(1, 2))
            move = (length / np.where(norm > 0, norm, np.inf))[:, None, None] * slope * bounds.unit
            # From a start at which the plant fails, the way leads back to the usual input.
            trial = bounds.nearest(
                np.where(np.isfinite(value), (signals + move).T, signals.T / 2).T
            )
            new, new_gradient = objective(trial, softness)
            better = (new > value) | ~np.isfinite(value)
            signals[better], gradient[better] = trial[better], new_gradient[better]
            value = np.where(better, new, value)
            length = np.minimum(np.where(better, 1.5 * length, length / 3), _MOST_STEP)
            if length.max() < _LEAST_STEP:
                break
    return signals


def _as_bounds(model: AbstractModel, amplitude: OneEach | None, energy: float | None) -> _Bounds:
    if amplitude is None and energy is None:
        raise InputError("give amplitude or energy, since a larger signal always shows more")
    most, labels = np.full(model.inputs, np.inf), model.input_names or range(model.inputs)
    if amplitude is not None:
        most = one_each("amplitude", amplitude, labels, positive=False)
    total = np.inf if energy is None else float(as_scalar("energy", energy, positive=True))
    return _Bounds(most, total)


def _check_found(information: np.ndarray, wanted: np.ndarray, names: list[Name]) -> None:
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


def _information(pipeline: Pipeline, dt: Array | None, u: Array, entries: Iterable[Place]) -> Array:
    """These entries of the table, or NaN if the filter fails."""

    def step(
        state: PipelineState, row: Row, data: tuple[Array, Array | None]
    ) -> tuple[PipelineState, None]:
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


@quick_jit
def _table(pipeline: Pipeline, dt: Array | None, u: Array) -> Float[Array, "faults 1+faults"]:
    count = len(pipeline.test.entries)  # pyright: ignore
    return _information(pipeline, dt, u, itertools.product(range(count), range(1 + count))).reshape(
        count, -1
    )


@eqx.filter_jit
def _objectives(
    pipeline: Pipeline,
    dt: Array | None,
    entries: tuple[Place, ...],
    us: Array,
    log_weights: Array,
    softness: Array,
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
