"""The faults of a simulated run: when each acts, and what it does to the plant and its readings."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.checks import as_rows, check_kind, check_shape
from .._core.errors import InputError
from .._core.types import Numbers
from .._plant.faults import (
    SIZES,
    AbstractFault,
    ChannelFault,
    added_signal,
    fault_size,
    shape_from,
    simulated_kind,
)
from .._plant.model import AbstractPlant

Given = Numbers | Callable[[PRNGKeyArray], Array] | None
"""An onset, an end or a theta: shared, one for each run, or a function that draws it."""
PARTS = ("onset", "end", "theta")


def as_listed(
    fault: AbstractFault | Sequence[AbstractFault] | None, **given: Given | Sequence[Given]
) -> tuple[tuple[AbstractFault, ...], dict[tuple[str, int], Given]]:
    """The faults, and each of `PARTS` by its name and the number of its fault."""
    together = "fault, onset and theta go together: give all three or none"
    if not isinstance(fault, Sequence):
        if fault is None and any(value is not None for value in given.values()):
            raise InputError(f"{together}, and end only with them")
        fault = [] if fault is None else [fault]
        given = {name: [value] * len(fault) for name, value in given.items()}
    parts = {}
    for name, values in given.items():
        values = [None] * len(fault) if values is None else values
        if not isinstance(values, list | tuple) or len(values) != len(fault):
            raise InputError(
                f"{name} must be a list with one entry for each of {len(fault)} faults"
            )
        parts |= {(name, i): value for i, value in enumerate(values)}
    for i, one in enumerate(fault):
        check_kind("fault", one, AbstractFault, "Impulse(), Step() or Ramp()")
        if parts["theta", i] is None and SIZES.get(simulated_kind(one) or "") == 0:
            parts["theta", i] = ()
        if parts["onset", i] is None or parts["theta", i] is None:
            raise InputError(together)
    return tuple(fault), parts


def theta_size(fault: AbstractFault, model: AbstractPlant) -> int:
    return SIZES.get(simulated_kind(fault) or "", fault_size(fault, model))


def draw_course(
    fault: AbstractFault,
    given: Sequence[Given],
    keys: Sequence[PRNGKeyArray],
    model: AbstractPlant,
    rows: int,
) -> tuple[Array, Array | None, Array, Bool[Array, " T"], Float[Array, "T m"]]:
    """One run's `PARTS`, the rows in which the fault acts, and what its matrices multiply there."""
    dtype, kind = model.x0.dtype, simulated_kind(fault)
    onset, end, theta = (x(key) if callable(x) else x for x, key in zip(given, keys, strict=True))
    onset, theta = jnp.asarray(as_rows("onset", onset, rows)), jnp.asarray(theta, dtype)
    check_shape("onset", onset, ())
    check_shape("theta", theta, (theta_size(fault, model),))
    age = jnp.arange(rows, dtype=onset.dtype) - onset
    active = age >= 0
    if end is not None:
        check_shape("end", end := jnp.asarray(as_rows("end", end, rows + 1)), ())
        active &= age < end - onset
    if kind is None:
        effect = shape_from(fault, onset, rows, dtype)[:, None] * theta[None, :]
    else:
        effect = added_signal(kind, jnp.maximum(age, 0).astype(dtype), theta, keys[-1])[:, None]
    return onset, end, theta, active, jnp.where(active[:, None], effect, 0)


def distorted(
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
