"""A digest of a monitor, by which a stored file knows the one that it belongs to."""

import hashlib
import json
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from .._filter.filters import HInfinity, Robust, alpha_of, linear_part
from .._plant.behaviour import behaviour
from .._plant.channel import ChannelFault, column_of, weights_of
from .._plant.model import Model
from .._plant.nonlinear import NonlinearModel

if TYPE_CHECKING:
    from .monitor import Monitor


def fingerprint(monitor: "Monitor") -> str:
    """A digest of everything that decides the events.

    Checkpoints store it, so what goes into it for a given monitor must never change.
    """
    model, filter, linear = monitor.model, monitor.filter, linear_part(monitor.filter)
    parts: dict[str, Any] = model.matrices() | {"x0": model.x0, "P0": model.P0}
    if isinstance(model, NonlinearModel):
        parts |= behaviour(model)
    elif isinstance(model, Model) and model.cycle is not None:
        parts["cycle"] = model.cycle
    parts |= {"search": [monitor.window, monitor.min_age, monitor.settle, model.disturbances]}
    parts |= {"alpha": alpha_of(filter)} | linear.matrices(model)  # pyright: ignore[reportArgumentType]
    if isinstance(linear, HInfinity):
        parts["schedule"] = [linear.periodic, linear.bridge_gaps]
    else:
        parts |= dict(enumerate(jax.tree.leaves(eqx.filter(linear, eqx.is_array_like))))  # pyright: ignore
    if isinstance(filter, Robust):
        parts["robust"] = [filter.clip, filter.patience]
    for name, fault in monitor.faults.items():
        own = (fault.state, fault.sensor, *fault.generator(), (monitor.thresholds or {})[name])
        parts |= {f"fault {name} {i}": part for i, part in enumerate(own) if part is not None}
        if fault.parameters:
            parts[f"parameters {name} {fault.parameters}"] = []
        if isinstance(fault, ChannelFault):
            parts[f"kinds {name}"] = [column_of(fault, model), *weights_of(fault)]
            if fault.resolution is not None:
                parts[f"resolution {name}"] = fault.resolution
    digest = hashlib.sha256()
    for name, part in parts.items():
        # Single precision, so that matrices worked out on another machine still match.
        array = np.asarray(part, "<f4") + np.float32(0)
        digest.update(json.dumps([name, array.shape]).encode() + array.tobytes())
    return digest.hexdigest()
