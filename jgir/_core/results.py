"""Results that print their numbers."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from .hooks import is_traced


class Result(eqx.Module):
    """Equinox would show each array as its type and shape alone."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Result.__repr__

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        parts = [f"{name}={_shown(x)}" for name, x in fields.items() if x is not None]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= 100 and "\n" not in line:
            return line
        return "\n  ".join([f"{type(self).__name__}(", *(f"{part}," for part in parts)]) + "\n)"


def _shown(value: PyTree) -> str:
    if not eqx.is_array(value) or is_traced(value):
        return repr(value).replace("\n", "\n  ")
    array = np.asarray(value)
    text = np.array2string(array, 10**6, 4, separator=", ", threshold=6, edgeitems=2)
    return " ".join(text.split()) + (f" {array.shape}" if "..." in text else "")
