"""Simulate a plant, open loop or under control, with or without faults."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.checks import (
    as_count,
    as_finite,
    as_floats,
    as_rows,
    by_label,
    check_kind,
    check_shape,
)
from .._core.devices import Execution, launch, map_blocks, runs_at_once
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import cast, dot, square_root
from .._core.results import Result, Status
from .._core.types import Numbers, Row
from .._filter.filters import Kalman
from .._filter.pipeline import Pipeline
from .._plant.faults import (
    SHAPES,
    SIZES,
    AbstractFault,
    ChannelFault,
    fault_size,
    joined_matrices,
    shape_from,
    simulated_kind,
)
from .._plant.log_checks import NO_INPUTS, as_dt, common_length, for_inputs
from .._plant.model import AbstractModel, Model, check_model
from .._plant.nonlinear import NonlinearModel, predict
from .._plant.sample import Sample
from ..noise import Gaussian
from .control import AbstractController, as_controller, as_limits, controller_rows, warn_of_period
from .family import Family, as_family, named_key

Noise = Callable[[PRNGKeyArray, Model, int], tuple[Array, Array]]
Given = Numbers | Callable[[PRNGKeyArray], Array] | None
"""An onset, an end or a theta: shared, one for each run, or a function that draws it."""
_PARTS = ("onset", "end", "theta")
_TOGETHER = "fault, onset and theta go together: give all three or none"
_Carry = tuple[Array, object, Array]
"""The plant's state, the controller's, and the last reading."""

_MOST_ENTRIES = 2**24
"""How many entries of drawn matrices a CPU may hold at once."""
# Apart from every stream that `split` gives, so that a plant changes no other draw of its run.
_PLANT_STREAM = 2**31 - 1
_THREEFRY = "threefry2x32"


class Simulation(Result):
    """Simulated runs and their truth. `onset` and `theta` are None for healthy ones.

    `dt` is None for a model in discrete time, and `end` for a fault that lasts. For a list of
    faults, `onset`, `end` and `theta` are tuples with an entry for each.
    """

    y: Float[Array, "*runs T p"]
    u: Float[Array, "*runs T l"] | None
    x: Float[Array, "*runs T n"]
    onset: PyTree[Int[Array, "*runs"]]
    theta: PyTree[Float[Array, "*runs m"]]
    dt: Float[Array, "*runs T"] | None = None
    end: PyTree[Int[Array, "*runs"]] = None


def as_key(key: object) -> PRNGKeyArray:
    """A threefry key, or a batch of them, from a seed or from any kind of JAX key.

    With the other generators, what a key draws under `vmap` depends on the rest of its batch.
    """
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(int(key), impl=_THREEFRY)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        is_threefry = jax.random.key_impl(key) == _THREEFRY
        return key if is_threefry else as_key(_folded(jax.random.key_data(key)))
    if isinstance(key, jax.Array | np.ndarray) and (key.dtype, key.shape[-1:]) == (np.uint32, (2,)):
        return jax.random.wrap_key_data(jnp.asarray(key), impl=_THREEFRY)
    raise InputError(f"key must be a whole number or jax.random.key(seed), but is {key!r}")


@jax.jit
@functools.partial(jnp.vectorize, signature="(n)->(2)")
def _folded(words: Array) -> Array:
    """The data of a threefry key that depends on all of another key's."""
    return jax.random.key_data(functools.reduce(jax.random.fold_in, words, as_key(0)))


@jax.jit
def run_keys(key: PRNGKeyArray, numbers: Int[Array, " runs"]) -> PRNGKeyArray:
    """One key for each run number, so that a run is the same in a batch of any size."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def simulate(
    model: AbstractModel,
    key: PRNGKeyArray | int,
    *,
    rows: int | None = None,
    runs: int | None = None,
    u: Numbers | None = None,
    dt: Numbers | None = None,
    plant: AbstractModel | Sequence[AbstractModel] | Family | None = None,
    controller: AbstractController | object = None,
    limits: Sequence[Numbers] | None = None,
    noise: Noise | None = None,
    x0: Numbers | None = None,
    fault: AbstractFault | Sequence[AbstractFault] | None = None,
    onset: Given | Sequence[Given] = None,
    end: Given | Sequence[Given] = None,
    theta: Given | Sequence[Given] = None,
) -> Simulation:
    """Simulate one run, or many on every device if `runs` is given or `key` is a batch of keys.

    `rows` defaults to the length of `u`, `dt` or the varying matrices. The input is `u` plus
    the controller's, and 0 with neither. `noise` is one of `jgir.noise` or a function like them,
    by default the model's Gaussian. The first state is `x0`, or else drawn from the model's x0
    and P0. `u`, `dt`, `x0`, `onset`, `end` and `theta` are shared, or have a first axis for runs;
    the last three may also be functions that draw one run's value from a key.

    `limits`, `(low, high)` with one number or one for each input in each, saturate the input. The
    sums of `PI` and `StateFeedback` then do not wind up.

    A fault acts from the row `onset` up to the row before `end`, by default for ever. If `fault` is
    a list, `onset`, `end` and `theta` are lists too, with such an entry for each fault.

    `plant` is the true plant, where it differs from `model`: one model, a list from which each run
    draws one, or a function from a key to a model, such as `Perturbed(model, A=0.1)`. The noise,
    the first state and the fault are then the plant's, and only the controller knows `model`.
    A linear system of python-control is a controller too; see `LinearController`.

    Run number i is the same in a batch of any size, on any number of devices. For a nonlinear
    plant, `noise` is handed a linear model of the same sizes; where Q or R is a function, the part
    of the noise that depends on it is scaled to match.
    """
    check_model(model)
    model, keys = for_inputs(model, u), as_key(key)
    if keys.ndim > (1 if runs is None else 0):
        cause = f"but is {keys.shape}. A simulator is given its keys, so it leaves out runs"
        raise InputError(f"key must be one key, or a 1-D batch without runs, {cause}")
    if runs is not None:
        keys = run_keys(keys, np.arange(as_count("runs", runs, least=1)))
    faults, parts = _as_listed(fault, onset=onset, end=end, theta=theta)
    if (u is not None or controller is not None) and not model.inputs:
        raise InputError(f"u and controller must be None, {NO_INPUTS}")
    controller = None if controller is None else as_controller(controller, model)
    if noise is not None and (isinstance(noise, type) or not callable(noise)):
        raise InputError(f"noise must be such as jgir.noise.Gaussian(), but is {noise!r}")
    family, truth = (None, model) if plant is None else as_family(plant, model)
    pipeline = _pipeline(truth, faults, plant is not None)

    given = {"u": by_label("u", u, model.input_names), "dt": dt, "x0": x0}
    inputs, steps, start = (None if x is None else as_floats(name, x) for name, x in given.items())
    if rows is None and inputs is not None and inputs.ndim > 1:
        rows = inputs.shape[-2]
    if rows is None and steps is not None and steps.ndim:
        rows = steps.shape[-1]
    rows = pipeline.length(None if rows is None else as_count("rows", rows, least=1))
    rows = controller_rows(controller, common_length(model.matrices(), rows))
    if rows is None:
        raise InputError("rows must be given, since neither u nor the model fixes it")
    # A discrete model may stand for a continuous plant, which otherwise keeps to its own period.
    timed = truth if steps is not None and getattr(truth, "continuous", False) else model
    steps = as_dt(timed, steps, (*keys.shape, rows) if getattr(steps, "ndim", 0) > 1 else (rows,))
    period = getattr(plant, "period", getattr(truth, "period", None))
    warn_of_period(controller, period if steps is None else steps)

    shapes = {"u": (rows, model.inputs), "dt": (rows,), "x0": (truth.states,)}
    shapes |= {f"theta[{i}]": (_theta_size(one, truth),) for i, one in enumerate(faults)}
    shared: dict[str, Any] = {"limits": as_limits(limits, model.inputs)}
    own = {"key": keys}
    for place, value in ({"u": inputs, "dt": steps, "x0": start} | parts).items():
        if value is None or callable(value):
            shared[place] = value
            continue
        label = place if isinstance(fault, Sequence) else place.removesuffix("[0]")
        array = _as_part(label, value, shape := shapes.get(place, ()), rows, keys.shape)
        (own if array.ndim > len(shape) else shared)[place] = array

    setup = _Setup(pipeline, family, model, faults, controller, noise or Gaussian(), rows, shared)
    result, *failure = launch(_simulate, setup, own, spread=keys.ndim > 0)
    if not is_traced(result):
        _check_result(setup, result, *jax.device_get(failure))
    if isinstance(fault, Sequence) and faults:
        return result
    return dataclasses.replace(result, **{x: next(iter(getattr(result, x)), None) for x in _PARTS})


class _Setup(NamedTuple):
    """What all runs share. With a `family`, the pipeline only shows the form of its plants."""

    pipeline: Pipeline
    family: Family | None
    nominal: AbstractModel
    faults: tuple[AbstractFault, ...]
    controller: AbstractController | None
    noise: Noise
    rows: int
    shared: dict[str, Any]


_Runs = tuple[Simulation, Int[Array, "*runs"], Bool[Array, "*runs"] | None]
"""With the first row whose reading is not finite, or else `rows`, and whether a solver failed.

A silent sensor's NaN does not count.
"""


def _as_listed(
    fault: AbstractFault | Sequence[AbstractFault] | None, **given: Given | Sequence[Given]
) -> tuple[tuple[AbstractFault, ...], dict[str, Given]]:
    """The faults, and the parts of each by name and number, such as "onset[0]"."""
    if not isinstance(fault, Sequence):
        given = {name: None if value is None else [value] for name, value in given.items()}
        if fault is None and any(given.values()):
            raise InputError(f"{_TOGETHER}, and end only with them")
        fault = [] if fault is None else [fault]
    parts = {}
    for name, values in given.items():
        values = [None] * len(fault) if values is None else values
        if not isinstance(values, list | tuple) or len(values) != len(fault):
            raise InputError(f"{name} must be a list of {len(fault)} entries, one for each fault")
        parts |= {f"{name}[{i}]": value for i, value in enumerate(values)}
    for i, one in enumerate(fault):
        check_kind("fault", one, AbstractFault, "Impulse(), Step() or Ramp()")
        if parts[f"theta[{i}]"] is None and SIZES.get(simulated_kind(one) or "") == 0:
            parts[f"theta[{i}]"] = ()
        if parts[f"onset[{i}]"] is None or parts[f"theta[{i}]"] is None:
            raise InputError(_TOGETHER)
    return tuple(fault), parts


def _as_part(
    name: str, value: object, shape: tuple[int, ...], rows: int, runs: tuple[int, ...] = ()
) -> Array:
    """A value of this shape, or one for each of the `runs`. An onset and an end are rows."""
    count = {"onset": rows, "end": rows + 1}.get(name.partition("[")[0])
    array = as_floats(name, value) if count is None else as_rows(name, value, count)
    as_finite(name, array, (*runs, *shape) if array.ndim > len(shape) else shape)
    return jnp.asarray(array)


def _theta_size(fault: AbstractFault, model: AbstractModel) -> int:
    return SIZES.get(simulated_kind(fault) or "", fault_size(fault, model))


def _pipeline(truth: AbstractModel, faults: tuple[AbstractFault, ...], differs: bool) -> Pipeline:
    pipeline = Pipeline(truth, Kalman())
    # A bad input acts through the true plant's B and D.
    acting = list(faults)
    for i, fault in enumerate(faults):
        if differs and isinstance(fault, ChannelFault) and fault.input is not None:
            acting[i] = ChannelFault(truth, input=fault.input)
    matrices = pipeline.matrices | joined_matrices(truth, acting)
    return eqx.tree_at(lambda x: x.matrices, pipeline, matrices)


def _check_result(
    setup: _Setup, result: Simulation, bad_row: np.ndarray, stalled: np.ndarray | None
) -> None:
    """Refuse what can be known only now: drawn onsets and sizes, and overflow."""
    for onset, end, theta in zip(result.onset, result.end, result.theta, strict=True):
        as_rows("onset", np.asarray(onset), setup.rows)
        as_finite("theta", theta, theta.shape)
        if end is not None and (np.asarray(end) <= np.asarray(onset)).any():
            raise InputError("end must be after onset: it is the first row without the fault")
    if (bad_row == setup.rows).all():
        return
    run = tuple(np.argwhere(bad_row < setup.rows)[0])
    row, plant = bad_row[run], setup.pipeline.plant
    if not isinstance(plant, NonlinearModel):
        cause = "an unstable A needs a controller"
        if setup.controller is not None:
            cause = "the controller does not stabilise the plant, or its observer failed"
        if setup.family is not None:
            cause += ". A drawn plant may be unstable where the model is not: narrow the family"
        raise InputError(f"the simulation overflows at row {row}: {cause}")
    failed = f"the simulation is not finite at row {row}" + (f" of run {run[0]}" if run else "")
    reached = np.isfinite(np.asarray(result.x[run])[: row + 1]).all()
    if not reached and stalled is not None and stalled[run]:
        raise InputError(f"{failed}: the solver did not reach it. {plant._integrator.advice()}")
    parts = "h, R or the sensor noise" if reached else "f, Q, u or the noise"
    raise InputError(
        f"{failed}: {parts} gave NaN or inf. If the plant ran away, it needs a controller that "
        "stabilises it. If the state left the range where a function is defined, bound it there, "
        "as in jnp.sqrt(jnp.maximum(x, 1e-9))."
    )


@eqx.filter_jit
def _simulate(setup: _Setup, own: dict[str, Array], execution: Execution) -> _Runs:
    if own["key"].ndim == 0:
        return _one_run(setup, own)
    plant = setup.pipeline.plant
    drawn = 0 if setup.family is None else sum(x.size for x in jax.tree.leaves(plant))
    entries = 4 * (drawn + setup.rows * (plant.states + plant.outputs + setup.nominal.inputs))
    most = runs_at_once(min(128, _MOST_ENTRIES // max(drawn, 1)), entries)
    with execution.few_kernels():
        return map_blocks(jax.vmap(_one_run, (None, 0)), setup, own, most, execution.mesh)


@jax.default_matmul_precision("highest")
def _one_run(setup: _Setup, own: dict[str, Array]) -> _Runs:
    pipeline, family, nominal, faults, controller, noise, rows, shared = setup
    if family is not None:
        drawn = family(jax.random.fold_in(own["key"], _PLANT_STREAM))
        pipeline = _pipeline(drawn._for_inputs(nominal.inputs), faults, True)
    model: Any = pipeline.plant
    dtype, linear = pipeline.dtype, isinstance(model, Model)
    given, controller, nominal = cast((shared | own, controller, nominal), dtype)
    for_noise, for_start, *for_faults = jax.random.split(given["key"], 4)
    noises, x0, u = _draw_noise(noise, for_noise, model, rows), given["x0"], given["u"]
    if x0 is None:
        draw = jax.random.normal(for_start, (model.states,), dtype)
        x0 = model.x0 + dot(square_root(model.P0), draw)
    if u is None and nominal.inputs:
        u = jnp.zeros((rows, nominal.inputs), dtype)
    courses = [_course(x, i, given, for_faults, model, rows) for i, x in enumerate(faults)]
    onsets, ends, thetas, active, effects = zip(*courses, strict=True) if faults else [()] * 5
    effect = jnp.concatenate(effects, axis=1) if faults else None
    known, zero = jnp.zeros_like(model.P0), jnp.zeros(model.outputs, dtype)

    def step(carry: _Carry, row: Row, data: Any) -> tuple[_Carry, PyTree]:
        (x, before, last), ((w, v), u, dt, effect, active) = carry, data
        present, memory = [*zip(faults, thetas, active, strict=True)], before
        row = row if effect is None else row | {"theta": effect}

        def reading(u: Array | None) -> Array:
            y, at = model.observe(x, known, row, Sample(zero, u))
            y += v.given(at["R"])
            y = y if effect is None else y + dot(row["Phi"], effect)
            y = _distorted(y, "output", last, present)
            return y if linear else model._near(0, y)

        if controller is not None:
            memory, feedback = controller(memory, reading(None if linear else u))
            u += feedback
        asked, u = u, u if given["limits"] is None else jnp.clip(u, *given["limits"])
        acting = u if u is None else _distorted(u, "input", u, present)
        y = reading(acting)
        following, at, failure = predict(model, x, known, row, Sample(zero, acting, dt=dt))
        if controller is not None:
            memory = controller.after_row(memory, nominal, Sample(y, u, dt=dt))
            if given["limits"] is not None:
                memory = controller.after_saturation(before, memory, nominal, asked - u)
        following += w.given(at["Q"])
        following = following if effect is None else following + dot(row["Psi"], effect)
        stalled = failure == Status.NOT_INTEGRATED if getattr(model, "continuous", False) else None
        return (following, memory, y), (y, u, x, stalled)

    first = model.observe(x0, known, pipeline.row(0), Sample(zero, None if u is None else u[0]))[0]
    start = (x0, None if controller is None else controller.init(nominal), first)
    y, u, x, stalls = pipeline.scan(step, start, (noises, u, given["dt"], effect, active), rows)[1]
    bad_row = jnp.where(jnp.isfinite(y).all(axis=1), rows, jnp.arange(rows, dtype=jnp.int32)).min()
    for fault, silent in zip(faults, active, strict=True):
        if isinstance(fault, ChannelFault) and simulated_kind(fault) == "silent":
            y = y.at[:, fault.output].set(jnp.where(silent, jnp.nan, y[:, fault.output]))
    dt = given["dt"] if getattr(nominal, "continuous", False) else None
    return Simulation(y, u, x, onsets, thetas, dt, ends), bad_row, jax.tree.map(jnp.any, stalls)


def _course(
    fault: AbstractFault, i: int, given: PyTree, keys: list[Array], model: AbstractModel, rows: int
) -> tuple[Array, Array | None, Array, Bool[Array, " T"], Float[Array, "T m"]]:
    """Fault i's parts in one run, the rows in which it acts, and what its matrices multiply."""
    dtype, kind, parts = model.x0.dtype, simulated_kind(fault), []
    # The first fault's draws do not depend on whether there are others.
    keys = [keys[0], named_key(keys[0], "end"), keys[1]]
    keys = [named_key(key, f"fault {i}") for key in keys] if i else keys
    for name, key, shape in zip(_PARTS, keys, [(), (), (_theta_size(fault, model),)], strict=True):
        part = given[f"{name}[{i}]"]
        parts.append(_as_part(name, part(key), shape, rows) if callable(part) else part)
    onset, end, theta = cast(parts, dtype)
    row = jnp.arange(rows, dtype=onset.dtype)
    active = row >= onset if end is None else (row >= onset) & (row < end)
    if kind is None or kind in SHAPES:
        f = shape_from(fault if kind is None else SHAPES[kind](), onset, rows, dtype)
        effect = f[:, None] * theta[None, :]
    elif kind == "noise":
        effect = theta[0] * jax.random.normal(jax.random.fold_in(keys[2], 1), (rows, 1), dtype)
    elif kind == "oscillation":
        effect = theta[0] * jnp.cos(2 * np.pi * (row - onset).astype(dtype)[:, None] / theta[1])
    else:
        effect = jnp.zeros((rows, 1), dtype)
    return onset, end, theta, active, jnp.where(active[:, None], effect, 0)


def _distorted(
    values: Array, role: str, last: Array, acting: Sequence[tuple[AbstractFault, Array, Array]]
) -> Array:
    """What the faults that are not additive make of the "output" or "input" `values` of a row.

    `acting` has each fault with its theta and whether it is active. `last` is the last reading.
    """
    for wanted in ("gain", "frozen"):
        for fault, theta, active in acting:
            if isinstance(fault, ChannelFault) and simulated_kind(fault) == wanted:
                broken = (np.arange(len(values)) == getattr(fault, role)) & active
                values = jnp.where(broken, theta[0] * values if wanted == "gain" else last, values)
    return values


class _Draws(NamedTuple):
    """A noise that is `fixed`, plus `unit` times a root of a covariance which comes row by row."""

    fixed: Array
    unit: Array | None

    def given(self, covariance: Array) -> Array:
        if self.unit is None:
            return self.fixed
        return self.fixed + dot(square_root(covariance), self.unit)


def _draw_noise(noise: Noise, key: PRNGKeyArray, model: AbstractModel, rows: int) -> list[_Draws]:
    """w and v. For a nonlinear model, the noise is handed a linear one with the same sizes."""
    n, p, dtype = model.states, model.outputs, model.x0.dtype

    def draw(model: Model) -> tuple[Array, Array]:
        w, v = (jnp.asarray(part, dtype) for part in noise(key, model, rows))
        check_shape("the noise's w", w, (rows, n))
        check_shape("the noise's v", v, (rows, p))
        return w, v

    if isinstance(model, Model):
        return [_Draws(part, None) for part in draw(model)]
    known = model.matrices()
    if getattr(model, "continuous", False):
        known.pop("Q", None)  # A row's Q comes from the solver.

    def with_level(level: float) -> tuple[Array, Array]:
        sizes = {"A": (n, n), "C": (p, n), "Q": (n, n), "R": (p, p)}
        parts: dict[str, Any] = {x: level * np.eye(*size, dtype=dtype) for x, size in sizes.items()}
        parts |= known
        return draw(Model(P0=model.P0, disturbances=model.disturbances, **parts))

    # With one key, the difference is the part that scales with Q or R. A drift does not.
    return [
        _Draws(one, None) if name in known else _Draws(none, one - none)
        for name, none, one in zip("QR", with_level(0.0), with_level(1.0), strict=True)
    ]
