"""Simulate a plant, open loop or under control, with or without a fault."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._channel import SIZES, ChannelFault, added_signal, simulated_kind
from ._checks import as_count, as_floats, as_rows, check_finite, check_kind, check_shape, is_traced
from ._control import AbstractController
from ._devices import map_blocks
from ._errors import InputError
from ._fast.switch import Execution, launch
from ._faults import AbstractFault, fault_size, shape_from
from ._linalg import cast, dot, square_root
from ._model import Model, check_model
from ._results import Result
from ._step.filters import Kalman
from ._step.gir import GIR
from ._step.pipeline import Pipeline
from ._tables import by_label
from ._types import Numbers, Row
from .noise import Gaussian

Noise = Callable[[PRNGKeyArray, Model, int], tuple[Array, Array]]


class Simulation(Result):
    """Simulated runs and their truth. `onset` and `theta` are None for healthy ones."""

    y: Float[Array, "*runs T p"]
    u: Float[Array, "*runs T l"] | None
    x: Float[Array, "*runs T n"]
    onset: Int[Array, "*runs"] | None
    theta: Float[Array, "*runs m"] | None


def as_key(key: Any) -> PRNGKeyArray:
    """A typed key, or a batch of them, from a seed or from either kind of JAX key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.shape[-1:] == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be a whole number or jax.random.key(seed), but is {key!r}")


@jax.jit
def run_keys(key: PRNGKeyArray, numbers: Int[Array, " runs"]) -> PRNGKeyArray:
    """One key for each run number, so that a run is the same in a batch of any size."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def simulate(
    model: Model,
    key: PRNGKeyArray | int,
    *,
    rows: int | None = None,
    runs: int | None = None,
    u: Numbers | None = None,
    controller: AbstractController | None = None,
    noise: Noise | None = None,
    x0: Numbers | None = None,
    fault: AbstractFault | None = None,
    onset: Numbers | Callable[[PRNGKeyArray], Array] | None = None,
    theta: Numbers | Callable[[PRNGKeyArray], Array] | None = None,
) -> Simulation:
    """Simulate one run, or many on every device if `runs` is given or `key` is a batch of keys.

    `rows` defaults to the length of `u` or of the varying matrices. The input is `u` plus the
    controller's, and 0 with neither. `noise` is one of `jgir.noise` or a function like them, and
    defaults to the model's Gaussian. The first state is `x0`, or else drawn from the model's x0
    and P0. `u`, `x0`, `onset` and `theta` are shared, or have one more axis in front for runs;
    `onset` and `theta` may also be functions that draw one run's value from a key.
    """
    check_model(model)
    keys = as_key(key)
    if keys.ndim > (1 if runs is None else 0):
        raise InputError(f"key must be one key, or a 1-D batch without runs, but is {keys.shape}")
    if runs is not None:
        keys = run_keys(keys, np.arange(as_count("runs", runs, least=1)))
    if fault is not None and theta is None and SIZES.get(simulated_kind(fault) or "") == 0:
        theta = ()
    if len({fault is None, onset is None, theta is None}) > 1:
        raise InputError("fault, onset and theta go together: give all three or none")
    if (u is not None or controller is not None) and not model.inputs:
        raise InputError("u and controller must be None, since the model has neither B nor D")
    if fault is not None:
        check_kind("fault", fault, AbstractFault, "Impulse(), Step() or Ramp()")
    if controller is not None:
        check_kind("controller", controller, AbstractController, "PI(proportional, integral)")
    if noise is not None and (isinstance(noise, type) or not callable(noise)):
        raise InputError(f"noise must be such as jgir.noise.Gaussian(), but is {noise!r}")

    pipeline = Pipeline(model, Kalman(), None if fault is None else GIR(fault, 0))
    inputs = None if u is None else as_floats("u", by_label("u", u, model.input_names))
    start = None if x0 is None else as_floats("x0", x0)
    if rows is None and inputs is not None and inputs.ndim > 1:
        rows = inputs.shape[-2]
    rows = pipeline._length(None if rows is None else as_count("rows", rows, least=1))
    if rows is None:
        raise InputError("rows must be given, since neither u nor the model fixes it")

    shapes = {"u": (rows, model.inputs), "x0": (model.states,), "onset": ()}
    shapes["theta"] = () if fault is None else (_theta_size(fault, model),)
    shared, own = {}, {"key": keys}
    for name, value in {"u": inputs, "x0": start, "onset": onset, "theta": theta}.items():
        if value is None or callable(value):
            shared[name] = value
            continue
        array = as_rows(name, value, rows) if name == "onset" else as_floats(name, value)
        per_run = keys.ndim == 1 and array.ndim > len(shapes[name])
        check_shape(name, array, (*keys.shape, *shapes[name]) if per_run else shapes[name])
        check_finite(name, array)
        (own if per_run else shared)[name] = jnp.asarray(array)

    plant = (pipeline, fault, controller, noise or Gaussian(), rows, shared)
    result = launch(_simulate, plant, own, spread=keys.ndim > 0)
    if not is_traced(result):
        _check_result(result, rows)
    # Values go missing after the check, which would take their NaN for an overflow.
    return _silenced(result, fault) if simulated_kind(fault) == "silent" else result


def _theta_size(fault: AbstractFault, model: Model) -> int:
    return SIZES.get(simulated_kind(fault) or "", fault_size(fault, model))


def _check_result(result: Simulation, rows: int) -> None:
    """Refuse what can be known only now: drawn onsets and sizes, and overflow."""
    if result.onset is not None:
        as_rows("onset", np.asarray(result.onset), rows)
        check_finite("theta", result.theta)
    finite = np.isfinite(np.asarray(result.y))
    if not finite.all():
        row = np.argwhere(~finite)[0][-2]
        raise InputError(f"the simulation overflows at row {row}: an unstable A needs a controller")


@eqx.filter_jit
def _silenced(result: Any, fault: Any) -> Simulation:
    """The runs without the values of the fault's output, from each run's onset on."""
    y, onset = result.y, result.onset[..., None]
    begun = jnp.indices(y.shape[:-1], onset.dtype)[-1] >= onset
    y = y.at[..., fault.output].set(jnp.where(begun, jnp.nan, y[..., fault.output]))
    return Simulation(y, result.u, result.x, result.onset, result.theta)


@eqx.filter_jit
def _simulate(plant: Any, own: dict[str, Array], execution: Execution) -> Simulation:
    if own["key"].ndim == 0:
        return _one_run(plant, own)

    def block(plant: Any, own: dict[str, Array]) -> Simulation:
        return jax.vmap(lambda own: _one_run(plant, own))(own)

    return map_blocks(block, plant, own, 128 if execution.cpu else 2**16, execution.mesh)


def _one_run(plant: Any, own: dict[str, Array]) -> Simulation:
    pipeline, fault, controller, noise, rows, shared = plant
    model, dtype = pipeline.plant, pipeline._dtype
    given, controller = cast((shared | own, controller), dtype)
    for_noise, for_start, for_onset, for_theta = jax.random.split(given["key"], 4)
    w, v = (jnp.asarray(part, dtype) for part in noise(for_noise, model, rows))
    check_shape("the noise's w", w, (rows, model.states))
    check_shape("the noise's v", v, (rows, model.outputs))
    x0, u, onset, theta, effect = given["x0"], given["u"], given["onset"], given["theta"], None
    if x0 is None:
        draw = jax.random.normal(for_start, (model.states,), dtype)
        x0 = model.x0 + dot(square_root(model.P0), draw)
    if u is None and model.inputs:
        u = jnp.zeros((rows, model.inputs), dtype)
    kind, begun = simulated_kind(fault), None
    sensor, input = (fault.output, fault.input) if isinstance(fault, ChannelFault) else (None, None)
    if fault is not None:
        onset = jnp.asarray(as_rows("onset", onset(for_onset), rows)) if callable(onset) else onset
        theta = jnp.asarray(theta(for_theta), dtype) if callable(theta) else theta
        check_shape("onset", onset, ())
        begun = jnp.arange(rows, dtype=onset.dtype) >= onset
        check_shape("theta", theta, (_theta_size(fault, model),))
        if kind is None:
            effect = shape_from(fault, onset, rows, dtype)[:, None] * theta[None, :]
        else:
            age = jnp.maximum(jnp.arange(rows, dtype=onset.dtype) - onset, 0).astype(dtype)
            white = jax.random.normal(jax.random.fold_in(for_theta, 1), (rows,), dtype)
            effect = jnp.where(begun, added_signal(kind, age, theta, white), 0)[:, None]

    def misread(y: Array, last: Array, begun: Array) -> Array:
        """What a sensor whose fault is not additive makes of y. `last` is its last reading."""
        if kind not in ("gain", "frozen") or sensor is None:
            return y
        broken = (np.arange(len(y)) == sensor) & begun
        return jnp.where(broken, theta[0] * y if kind == "gain" else last, y)

    def step(carry: tuple[Array, Any, Array], row: Row, data: Any) -> tuple[Any, Any]:
        (x, memory, last), (w, v, u, effect, begun) = carry, data
        y, following = dot(row["C"], x) + v + row.get("cycle", 0), dot(row["A"], x) + w
        if effect is not None:
            y, following = y + dot(row["Phi"], effect), following + dot(row["Psi"], effect)
        if controller is not None:
            memory, feedback = controller(memory, misread(y, last, begun))
            u += feedback
        acting = u
        if kind == "gain" and input is not None:
            acting = jnp.where((np.arange(len(u)) == input) & begun, theta[0] * u, u)
        if "D" in row:
            y += dot(row["D"], acting)
        if "B" in row:
            following += dot(row["B"], acting)
        y = misread(y, last, begun)
        return (following, memory, y), (y, u, x)

    start = (
        x0,
        None if controller is None else controller.init(model),
        dot(pipeline._row(0)["C"], x0),
    )
    y, u, x = pipeline._scan(step, start, (w, v, u, effect, begun), rows)[1]
    return Simulation(y, u, x, onset, theta)
