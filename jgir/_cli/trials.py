"""The faulty runs that tune and evaluate make: which faults, how big and when."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import typer

from .._core.errors import InputError
from .._detect.detector import Detector
from .._monitor.monitor import Monitor
from .._plant.model import Model
from .._plant.parameters import OFFSET, entries
from .._simulate.simulate import Simulation, simulate
from .console import numbers
from .simulate import pick_fault

THETA_HELP = "A fault's size, such as 0.6,0. For several, repeat it with their names: leak=0.3"
Within = Annotated[int, typer.Option(min=1, help="The deadline, in rows.")]


def fault_sizes(monitor: Monitor, texts: Sequence[str], fault: str | None) -> dict[str, np.ndarray]:
    """The sizes of `--theta`, by fault. One with no name is that of `--fault`."""
    if fault is not None and (not texts or any("=" in text for text in texts)):
        raise InputError("--fault goes with one --theta that has no name")
    sizes = {}
    for text in texts:
        name, named, size = text.rpartition("=")
        if named and name not in monitor.faults:
            raise InputError(f"--theta {text}: the faults are {', '.join(monitor.faults)}")
        if named and name in sizes:
            raise InputError(f"--theta gives {name} two sizes. Give one, and run again for another")
        sizes[name if named else pick_fault(monitor, fault)] = np.array(numbers("--theta", size))
    return sizes


def random_onset(rows: int, within: int) -> Any:
    """A function that draws an onset after start-up, and early enough for the deadline."""
    first, stop = rows // 4, rows - within
    if stop <= first:
        raise InputError(f"--within must leave room for an onset in runs of {rows} rows")
    return functools.partial(jax.random.randint, shape=(), minval=first, maxval=stop)


def faulty_simulators(
    healthy: Callable[..., Simulation], monitor: Monitor, sizes: Mapping[str, Any], onset: Any
) -> dict[str, Any]:
    each = {
        name: functools.partial(healthy, fault=monitor.faults[name], onset=onset, theta=size)
        for name, size in sizes.items()
    }
    for name, runs in each.items():
        try:
            jax.eval_shape(runs, jax.random.key(0))
        except InputError as error:
            raise InputError(f"with the fault {name}: {error}") from None
    return each


def _responding(detector: Detector) -> Model:
    """A linear model whose response to the fault may be added to any log of the plant."""
    model, fault = detector.model, detector.fault
    additive = all(entries(name, model._shapes())[0] == OFFSET for name in fault.parameters)
    if isinstance(model, Model) and additive:
        return model.replace(cycle=None)
    if fault.sensor is None or (fault.state is not None and np.asarray(fault.state).any()):
        raise InputError(
            "what this fault does depends on the plant's state, so it cannot be added to a healthy "
            "log, as a sensor's can. Leave out the logs to simulate it: --like LOG lends the "
            "inputs and times of one"
        )
    # A sensor's fault adds to its reading, whatever the plant does.
    A, C = np.zeros((model.states,) * 2), np.zeros((model.outputs, model.states))
    return Model(A=A, C=C, Q=A, R=np.eye(len(C)), P0=A, disturbances=model.disturbances)


def with_faults(
    detector: Detector, ys: np.ndarray, theta: np.ndarray, within: int, key: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Healthy runs plus the model's response to a fault. Feedback does not change innovations."""
    model, (runs, rows, _) = _responding(detector), ys.shape
    effect = simulate(
        model,
        key,
        rows=rows,
        runs=runs,
        noise=lambda *_: (jnp.zeros((rows, model.states)), jnp.zeros((rows, model.outputs))),
        x0=np.zeros(model.states),
        fault=detector.fault,
        onset=random_onset(rows, within),
        theta=theta,
    )
    onset = np.asarray(effect.onset)
    # Later rows are not scored, and with no feedback an unstable plant would swamp them.
    scored = np.arange(rows)[None, :, None] <= onset[:, None, None] + within
    return ys + np.where(scored, effect.y, 0), onset
