"""The ways in which one sensor or one input fails."""

import math
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import as_count, as_scalar
from .._core.errors import InputError
from .faults import SHAPES, AbstractFault, Step
from .model import AbstractModel, Model, check_model
from .parameters import OFFSET

KINDS = ("step", "impulse", "ramp", "gain", "noise", "oscillation", "frozen", "silent")
INPUT_KINDS = KINDS[:4]
STUCK = KINDS[-2:]
"""The kinds that show without the model, and have no size."""
SIZES = {"oscillation": 2, "frozen": 0, "silent": 0}
"""How many numbers give the size of each kind, if not one."""

_WEIGHTS = {"oscillation": 0.85, "frozen": 3.0}
"""These make each kind's statistic peak about as high as a step's under Gaussian noise."""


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
    and a `Detector` seeks the step alone.

    `resolution` is the step between an output's readings that its threshold allows for. If it is
    given, `detect` and `watch` take a log with fewer decimals to be that much noisier.
    """

    output: int | None = eqx.field(static=True, default=None)
    input: int | None = eqx.field(static=True, default=None)
    kinds: tuple[str, ...] = eqx.field(static=True, default=())
    weights: Float[Array, " kinds"] | None = None
    resolution: float | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: AbstractModel,
        *,
        output: int | None = None,
        input: int | None = None,
        kinds: str | Sequence[str] | Mapping[str, float] | None = None,
        resolution: float | None = None,
    ) -> None:
        check_model(model)
        if (output is None) == (input is None):
            raise InputError("give output or input, the number of one channel from 0, but not both")
        self.output = None if output is None else _as_channel("output", output, model.outputs)
        self.input = j = None if input is None else _as_channel("input", input, model.inputs)
        if j is None:
            self.state, self.sensor = None, np.eye(model.outputs, dtype=model.x0.dtype)[:, [output]]  # pyright: ignore
        elif isinstance(model, Model):
            self.state, self.sensor = (
                None if M is None else M[..., j : j + 1] for M in (model.B, model.D)
            )
        else:
            self.state, self.sensor, self.parameters = None, None, (f"{OFFSET}[{j}]",)
        if resolution is not None and j is not None:
            raise InputError("resolution must be None for an input")
        self.resolution = None if resolution is None else float(as_scalar("resolution", resolution))
        weights = _as_kinds(kinds, KINDS if j is None else INPUT_KINDS)
        self.kinds, self.weights = tuple(weights), jnp.asarray(np.array(list(weights.values())))


def _as_channel(name: str, value: object, count: int) -> int:
    if (channel := as_count(name, value)) >= count:
        raise InputError(f"{name} must be below the model's {count} {name}s, but is {value}")
    return channel


def _as_kinds(
    given: str | Sequence[str] | Mapping[str, float] | None, known: tuple[str, ...]
) -> dict[str, float]:
    listed = known if given is None else [given] if isinstance(given, str) else given
    if (
        not isinstance(listed, Sequence | Mapping)
        or not listed
        or any(x not in known for x in listed)
    ):
        raise InputError(f"kinds must be some of {', '.join(known)}, but is {given!r}")
    if not isinstance(listed, Mapping):
        return {kind: _WEIGHTS.get(kind, 1.0) for kind in listed}
    for kind, weight in listed.items():
        as_scalar(f"the weight of {kind}", weight, positive=True)
    return {kind: float(weight) for kind, weight in listed.items()}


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


def shape_name(fault: AbstractFault) -> str:
    """ "impulse", "step", "ramp", or the name of a shape of the user's own."""
    return "step" if isinstance(fault, ChannelFault) else type(fault).__name__.lower()


def simulated_kind(fault: AbstractFault | None) -> str | None:
    return fault.kinds[0] if isinstance(fault, ChannelFault) else None


def added_signal(kind: str, age: Array, theta: Array, key: PRNGKeyArray) -> Float[Array, " T"]:
    """What an additive kind adds at each age from 0 on."""
    if kind == "noise":
        return theta[0] * jax.random.normal(jax.random.fold_in(key, 1), age.shape, age.dtype)
    if kind == "oscillation":
        return theta[0] * jnp.cos(2 * math.pi * age / theta[1])
    return theta[0] * SHAPES[kind]().shape(age) if kind in SHAPES else 0 * age
