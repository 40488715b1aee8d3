"""Where a fault enters the plant and how it unfolds, and the ways in which one channel fails."""

import abc
import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from .._core.checks import as_count, as_finite, as_scalar, check_shape
from .._core.errors import InputError
from .._core.hooks import is_eager
from .._core.linalg import cast
from .._core.types import Matrix
from .log_checks import as_directions, block, common_length
from .model import AbstractModel, AbstractPlant, Model, check_model, over_all_states, plant_states
from .parameters import GAIN, OFFSET, PREFIX, as_parameters, entries

_as_state = partial(as_directions, "state", rows="n", columns="m")
_as_sensor = partial(as_directions, "sensor", rows="p", columns="m")


class AbstractFault(eqx.Module):
    """A fault of size theta, with m entries, from the onset r on.

        x[k+1] += state[k]  f(k - r) theta        `state` is Psi, (n, m)
        y[k]   += sensor[k] f(k - r) theta        `sensor` is Phi, (p, m)

    Either profile may be 3-D, time first. With neither, `state` is the identity. A subclass
    gives f as `shape`.

    Or `f(k - r) theta` is added to the model's `parameters`, in their own units: those of a
    `NonlinearModel` by name, or a linear one's entries, such as "A[0,1]". With either model,
    "u[j]" is an offset on input j, and "u_gain[j]" a change in its gain from 1. Psi and Phi are
    then the model's derivatives at the estimate.
    """

    state: Float[Array, "*T n m"] | None = eqx.field(default=None, converter=_as_state)
    sensor: Float[Array, "*T p m"] | None = eqx.field(default=None, converter=_as_sensor)
    parameters: tuple[str, ...] = eqx.field(
        default=(), converter=as_parameters, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.parameters and (self.state is not None or self.sensor is not None):
            raise InputError("a fault has parameters, or state and sensor, but not both")
        if self.state is not None:
            as_directions("sensor", self.sensor, "p", self.state.shape[-1])

    @abc.abstractmethod
    def shape(self, age: Float[Array, " ages"]) -> Float[Array, " ages"]:
        """f at each `age = k - r`. Ages are never negative."""

    def generator(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix J and a vector g with `f(age) = (J^age g)[0]`.

        Only a `Monitor` needs it, to follow a fault for ever in constant memory.
        """
        raise InputError(
            f"the fault shape {type(self).__name__} needs a generator() method to be used in a "
            "Monitor: a matrix J and a vector g with f(age) = (J^age g)[0]"
        )


class Impulse(AbstractFault):
    """A fault that acts for one row: f = 1 at the onset and 0 after it (6)."""

    def shape(self, age: Float[Array, " ages"]) -> Float[Array, " ages"]:
        return (age == 0).astype(age.dtype)

    def generator(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 1)), np.ones(1)


class Step(AbstractFault):
    """A fault that stays: f = 1 from the onset on (5)."""

    def shape(self, age: Float[Array, " ages"]) -> Float[Array, " ages"]:
        return 0 * age + 1

    def generator(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ones((1, 1)), np.ones(1)


class Ramp(AbstractFault):
    """A fault that grows by theta each row: f = k - r + 1."""

    def shape(self, age: Float[Array, " ages"]) -> Float[Array, " ages"]:
        return age + 1

    def generator(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([[1.0, 1.0], [0.0, 1.0]]), np.ones(2)


SHAPES = {"impulse": Impulse, "step": Step, "ramp": Ramp}


def _changes(fault: AbstractFault, model: AbstractPlant) -> list[tuple[str, int, int]]:
    """What each entry of theta is added to: a quantity, which of its entries, and their count."""
    if not fault.parameters:
        return []
    if not isinstance(model, AbstractModel):
        raise InputError("a fault in parameters needs a Model or a NonlinearModel")
    shapes, found = model._shapes(), []
    for name in fault.parameters:
        quantity, own = entries(name, shapes)
        if not any(quantity in reads for reads in model._read_by()):
            raise InputError(
                f"neither f nor h reads {name!r}, so a fault in it leaves no trace. For a change "
                'in the noise, use ChannelFault(model, output=..., kinds="noise")'
            )
        found += [(quantity, i, math.prod(shapes[quantity])) for i in own]
    if len(set(found)) < len(found):
        raise InputError(f"parameters names an entry twice: {list(fault.parameters)}")
    return found


def fault_matrices(fault: AbstractFault, model: AbstractPlant) -> dict[str, Matrix]:
    """Psi and Phi, checked against the model, with zeros for the one that is absent."""
    Psi, Phi, dtype, m = fault.state, fault.sensor, model.x0.dtype, fault_size(fault, model)
    if Phi is not None and Phi.shape[-2] != model.outputs:
        raise InputError(
            f"the fault's sensor must have one row for each of the model's {model.outputs} "
            f"outputs, but has shape {Phi.shape}"
        )
    if Psi is None and (Phi is not None or fault.parameters):
        Psi = jnp.zeros((model.states, m), dtype)
    directions = {}
    for column, (quantity, i, count) in enumerate(_changes(fault, model)):
        directions.setdefault(PREFIX + quantity, np.zeros((count, m), dtype))[i, column] = 1
    return {name: jnp.asarray(M) for name, M in directions.items()} | {
        "Psi": over_all_states("the fault's state", Psi, model, axis=-2),
        "Phi": jnp.zeros((model.outputs, m), dtype) if Phi is None else Phi,
    }


def joined_matrices(
    model: AbstractPlant, faults: Sequence[AbstractFault], generators: bool = False
) -> dict[str, Matrix]:
    """The faults' matrices side by side. With `generators`, each state of those has its columns."""
    joined, each = {}, [fault_matrices(fault, model) for fault in faults]
    for letter, height in {name: M.shape[-2] for own in each for name, M in own.items()}.items():
        parts = []
        for fault, own in zip(faults, each, strict=True):
            zeros = np.zeros((height, own["Psi"].shape[-1]))
            further = len(fault.generator()[1]) - 1 if generators else 0
            parts += [own.get(letter, zeros)] + [zeros] * further
        common_length({f"{letter} of fault {i}": M for i, M in enumerate(parts)})
        joined[letter] = jnp.asarray(block(cast(parts, model.x0.dtype)))
    return joined


def fault_size(fault: AbstractFault, model: AbstractPlant) -> int:
    """m, the number of entries of theta."""
    profiles = (M.shape[-1] for M in (fault.state, fault.sensor) if M is not None)
    return len(_changes(fault, model)) if fault.parameters else next(profiles, plant_states(model))


def healthy_values(fault: AbstractFault, model: AbstractModel) -> np.ndarray:
    """For each entry of theta, the named parameter or input gain that it is added to, or 0."""
    known = getattr(model, "parameters", {}) | {GAIN: np.ones(model.inputs)}
    values = [np.ravel(known[x])[i] if x in known else 0 for x, i, _ in _changes(fault, model)]
    return np.array(values or [0], float)


def is_hidden_at_onset(fault: AbstractFault, model: AbstractModel) -> Array | np.bool_:
    """Whether the fault reaches the outputs only through the state, and so a row later."""
    if fault.sensor is not None:
        return (fault.sensor == 0).all()
    return np.bool_(not any(x in model._read_by()[1] for x, _, _ in _changes(fault, model)))


def with_profiles(fault: AbstractFault, Psi: Matrix, Phi: Matrix) -> AbstractFault:
    """A fault of the same shape, with these in place of its parameters."""
    linear = copy.copy(fault)
    for name, value in {"state": Psi, "sensor": Phi, "parameters": ()}.items():
        object.__setattr__(linear, name, value)
    return linear


def check_generator(fault: AbstractFault, ages: int) -> None:
    """Refuse a generator that does not give the fault's shape over the first `ages` ages."""
    J, g = (np.asarray(part, float) for part in fault.generator())
    name = type(fault).__name__
    check_shape(f"g of {name}.generator", g, ("q",))
    check_shape(f"J of {name}.generator", J, (len(g), len(g)))
    if _is_built_in(fault) or not is_eager(fault):
        return
    shape = np.asarray(window_shape(fault, ages))
    tolerance = 1e-3 * np.abs(shape).max()
    for age, value in enumerate(shape):
        if not abs(g[0] - value) <= tolerance:
            raise InputError(
                f"{name}.shape and {name}.generator must describe the same fault, but at age {age} "
                f"they give {value:.6g} and {g[0]:.6g}"
            )
        g = J @ g


def _is_built_in(fault: AbstractFault) -> bool:
    return type(fault) in (*SHAPES.values(), ChannelFault)


def window_shape(fault: AbstractFault, ages: int) -> Float[Array, " ages"]:
    """f at the first `ages` ages. The built-in shapes need no program compiled for that."""
    if not _is_built_in(fault):
        return shape_from(fault, 0, ages, float)
    return jax.device_put(fault.shape(np.arange(ages, dtype=float)))  # pyright: ignore[reportArgumentType]


def shape_from(fault: AbstractFault, onset: Array | int, rows: int, dtype: DTypeLike) -> Array:
    """`f(k - onset)` for the first `rows` rows."""
    age = jnp.arange(rows, dtype=jnp.int32) - onset
    f = jnp.asarray(fault.shape(jnp.maximum(age, 0).astype(dtype)), dtype)
    check_shape(f"the result of {type(fault).__name__}.shape", f, (rows,), ", that of its ages")
    return jnp.where(age >= 0, f, 0)


KINDS = ("step", "impulse", "ramp", "gain", "noise", "oscillation", "frozen", "silent")
INPUT_KINDS = KINDS[:4]
STUCK = KINDS[-2:]
"""The kinds that show without the model, and have no size."""
SIZES = {"oscillation": 2, "frozen": 0, "silent": 0}
"""How many numbers give the size of each kind, if not one."""

_WEIGHTS = {"oscillation": 0.85, "frozen": 3.0}
"""These make each kind's statistic peak about as high as a step's under Gaussian noise."""
_Kinds = str | Sequence[str] | Mapping[str, float] | None


class ChannelFault(Step):
    """Any of several kinds of failure of the model's `output`, or of its `input`, from 0.

    step, impulse, ramp  theta is added: from the onset on, for one row, or more each row
    gain                 the reading, or what the plant gets of the input, is theta times the truth
    noise                white noise of standard deviation theta is added
    oscillation          a sine is added; theta is its amplitude and its period in rows
    frozen, silent       the reading repeats, or is missing; there is no theta

    An input has only the first four. In a `Monitor`, the fault's statistic is the largest of its
    kinds', each times its weight, so one threshold serves all. `kinds` may map each to its weight;
    `frozen` counts repeats and `silent` missing rows. `simulate` produces the first kind listed,
    and a `Detector` and the design calls take the step alone.

    `resolution` is the step between an output's readings that its threshold allows for. If it is
    given, `detect` and `watch` take a log with fewer decimals to be that much noisier. A reading
    that stays at one of its `rests`, such as a stopped pump's flow of 0, is not frozen.

    `fitted_range` is the column's least and greatest value in the data that the model is from.
    Beyond an input's, a monitor trusts its effect less, and far beyond it has a doubt.
    """

    output: int | None = eqx.field(static=True, default=None)
    input: int | None = eqx.field(static=True, default=None)
    kinds: tuple[str, ...] = eqx.field(static=True, default=())
    weights: Float[Array, " kinds"] | None = None
    resolution: float | None = eqx.field(static=True, default=None)
    rests: tuple[float, ...] = eqx.field(static=True, default=())
    fitted_range: tuple[float, float] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: AbstractModel,
        *,
        output: int | None = None,
        input: int | None = None,
        kinds: _Kinds = None,
        resolution: float | None = None,
        rests: Sequence[float] = (),
        fitted_range: Sequence[float] | None = None,
    ) -> None:
        check_model(model)
        if (output is None) == (input is None):
            raise InputError("give output or input, the number of one channel from 0, but not both")
        self.output = None if output is None else _as_channel("output", output, model.outputs)
        self.input = j = None if input is None else _as_channel("input", input, model.inputs)
        self.state = self.sensor = self.fitted_range = None
        if j is None:
            self.sensor = np.eye(model.outputs, dtype=model.x0.dtype)[:, [output]]  # pyright: ignore
        elif resolution is not None or np.size(rests):
            raise InputError("resolution must be None for an input, which has no rests either")
        elif isinstance(model, Model):
            self.state, self.sensor = jax.tree.map(lambda M: M[..., j : j + 1], (model.B, model.D))
        else:
            self.parameters = (f"{OFFSET}[{j}]",)
        self.rests = tuple(as_finite("rests", rests, (np.size(rests),)).tolist())
        if fitted_range is not None:
            low, high = as_finite("fitted_range", fitted_range, (2,)).tolist()
            if low > high:
                raise InputError(f"fitted_range must be (least, greatest), but is {fitted_range}")
            self.fitted_range = low, high
        self.resolution = None if resolution is None else float(as_scalar("resolution", resolution))
        weights = _as_kinds(kinds, KINDS if j is None else INPUT_KINDS)
        self.kinds, self.weights = tuple(weights), jnp.asarray(np.array(list(weights.values())))


def _as_channel(name: str, value: object, count: int) -> int:
    if (channel := as_count(name, value)) >= count:
        raise InputError(f"{name} must be below the model's {count} {name}s, but is {value}")
    return channel


def _as_kinds(given: _Kinds, known: tuple[str, ...]) -> dict[str, float]:
    kinds = known if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(kinds, Sequence | Mapping) and kinds and all(x in known for x in kinds)):
        raise InputError(f"kinds must be some of {', '.join(known)}, but is {given!r}")
    if not isinstance(kinds, Mapping):
        return {kind: _WEIGHTS.get(kind, 1.0) for kind in kinds}
    for kind, weight in kinds.items():
        as_scalar(f"the weight of {kind}", weight, positive=True)
    return {kind: float(weight) for kind, weight in kinds.items()}


def weights_of(fault: AbstractFault) -> Float[np.ndarray, " KINDS"]:
    """The weight of each of `KINDS`, or 0. Any other fault has only its own shape, first."""
    if not isinstance(fault, ChannelFault):
        return np.eye(len(KINDS))[0]
    given = dict(zip(fault.kinds, np.asarray(fault.weights, float), strict=True))
    return np.array([given.get(kind, 0.0) for kind in KINDS])


def column_of(fault: AbstractFault, model: AbstractModel) -> int:
    """The fault's place among the outputs and then the inputs, or -1 if it is no `ChannelFault`."""
    if not isinstance(fault, ChannelFault):
        return -1
    if fault.output is not None:
        return fault.output
    return model.outputs + _as_channel("input", fault.input, model.inputs)


def fitted_ranges(
    faults: Iterable[AbstractFault], model: AbstractModel
) -> Float[np.ndarray, "2 l"]:
    """Each input's least and greatest fitted value, or -inf and inf."""
    ranges = np.repeat([[-np.inf], [np.inf]], model.inputs, axis=1)
    for fault in faults:
        if isinstance(fault, ChannelFault) and fault.input is not None and fault.fitted_range:
            ranges[:, fault.input] = fault.fitted_range
    return ranges


def shape_name(fault: AbstractFault) -> str:
    """ "impulse", "step", "ramp", or the name of a shape of the user's own."""
    return "step" if isinstance(fault, ChannelFault) else type(fault).__name__.lower()


def simulated_kind(fault: AbstractFault | None) -> str | None:
    return fault.kinds[0] if isinstance(fault, ChannelFault) else None
