"""Faults that change a model's own numbers: a parameter, an entry of a matrix, or an input.

A fault of size theta adds `row["d:NAME"] theta` to the flattened quantity NAME. The plant is
evaluated at `row["theta"]`, by default 0, and its derivatives in theta there are Psi and Phi.
"""

import math
import re
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.errors import InputError
from .._core.linalg import dot
from .._core.types import Row

Shapes = Mapping[str, tuple[int, ...]]
"""The quantities of a model that a fault may change."""

OFFSET, GAIN = "u", "u_gain"
"""Every model with inputs has these two: the plant gets `(1 + u_gain) u`, plus the offset."""

PREFIX = "d:"
_ENTRY = re.compile(r"(.+?)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")


def as_parameters(given: str | Sequence[str] | None) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else () if given is None else given
    if not isinstance(names, Sequence) or not all(isinstance(x, str) and x for x in names):
        raise InputError(f'parameters must be names, such as ["mass"] or ["A[0,1]"], not {given!r}')
    return tuple(names)


def entries(name: str, shapes: Shapes) -> tuple[str, list[int]]:
    """The quantity that a name such as "mass" or "A[0,1]" refers to, and which of its entries."""
    if name in shapes:
        return name, list(range(math.prod(shapes[name])))
    match = _ENTRY.fullmatch(name)
    if match is None or match[1] not in shapes:
        raise InputError(f"the model has no parameter {name!r}. It has {', '.join(shapes)}")
    shape, index = shapes[match[1]], tuple(map(int, match[2].split(",")))
    if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
        raise InputError(f"{name!r} is no entry of {match[1]}, whose shape is {shape}")
    return match[1], [int(np.ravel_multi_index(index, shape))]


def changed_by(row: Row) -> list[str]:
    """The quantities that this row's faults change."""
    return [key.removeprefix(PREFIX) for key in row if key.startswith(PREFIX)]


def theta_in(row: Row) -> Float[Array, " m"] | None:
    """The size at which to evaluate the plant, or None if no fault changes it."""
    return row.get("theta", jnp.zeros_like(row["Psi"][0])) if changed_by(row) else None


def changed(
    values: Row, u: Array | None, row: Row, theta: Array | None
) -> tuple[Row, Array | None]:
    """The model's `values` and the input that acts, under a fault of size theta."""
    if theta is None:
        return values, u
    change = {name: dot(row[PREFIX + name], theta) for name in changed_by(row)}
    own = {x: values[x] + change.pop(x).reshape(values[x].shape) for x in values if x in change}
    if u is not None:
        u = u * (1 + change[GAIN]) if GAIN in change else u
        u = u + change[OFFSET] if OFFSET in change else u
    return values | own, u
