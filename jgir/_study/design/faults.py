"""The list of faults that a design question is about."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._core.checks import as_floats, check_finite, check_kind, check_shape
from ..._core.errors import InputError
from ..._plant.faults import AbstractFault

Faults = Sequence[AbstractFault] | Mapping[str, AbstractFault]


def as_faults(faults: Any) -> dict[Any, AbstractFault]:
    """By name, or for a list by number."""
    if not isinstance(faults, Sequence | Mapping) or isinstance(faults, str) or not faults:
        raise InputError('faults must be a list of one or more faults, or {"name": Step(...)}')
    named = dict(faults if isinstance(faults, Mapping) else enumerate(faults))
    for name, fault in named.items():
        check_kind(f"fault {name!r}", fault, AbstractFault, "Impulse(), Step() or Ramp()")
    return named


def one_each(
    name: str, value: Any, labels: Sequence[Any], *, positive: bool = True
) -> Float[np.ndarray, " labels"]:
    """A number for each label, from one for all, a list or a dictionary."""
    if isinstance(value, Mapping):
        if set(value) != set(labels):
            raise InputError(f"{name} must have exactly the keys {list(labels)}")
        value = [value[label] for label in labels]
    array = np.asarray(as_floats(name, value), float)
    if array.ndim:
        check_shape(name, array, (len(labels),), ", or be a single number")
    check_finite(name, array)
    if (array <= 0 if positive else array < 0).any():
        expected = "above 0" if positive else "0 or more"
        raise InputError(f"{name} must be {expected}, but is {array.tolist()}")
    return np.broadcast_to(array, len(labels))


def rivals(names: Sequence[Any], isolate: bool, alike: Any) -> Bool[np.ndarray, "faults 1+faults"]:
    """What each fault must be told from: health, and with `isolate` the faults not `alike` it."""
    pairs = ~np.eye(len(names), dtype=bool) & bool(isolate)
    listed = isinstance(alike, Sequence) and all(isinstance(x, list | tuple) for x in alike)
    if not listed or any(name not in names for group in alike for name in group):
        raise InputError(f"alike must be a list of groups of {list(names)}, but is {alike!r}")
    if alike and not isolate:
        raise InputError("alike excuses faults from being isolated, so it needs isolate=True")
    for group in alike:
        members = [names.index(name) for name in group]
        pairs[np.ix_(members, members)] = False
    return np.column_stack([np.ones(len(names), bool), pairs])


def question(names: Sequence[Any], fault: int, column: int) -> str:
    """An entry of `rivals`, in words."""
    rival = f"fault {names[column - 1]!r}" if column else "health"
    return f"fault {names[fault]!r} from {rival}"
