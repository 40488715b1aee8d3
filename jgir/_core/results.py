"""What our modules add to Equinox's: results print their numbers, and methods can be scanned."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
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


Method = TypeVar("Method", bound=Callable[..., object])


def light_method(function: Method) -> Method:
    """A method that binds as a pytree which can be hashed, and in less time than Equinox's."""
    signature = inspect.signature(function)

    @jax.tree_util.register_pytree_node_class
    class Bound:
        __signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])

        def __init__(self, module: object) -> None:
            self.__self__, self.__name__, self.__doc__ = module, function.__name__, function.__doc__

        def __get__(self, module: object, kind: type | None = None) -> object:
            if self.__self__ is not None:
                return self
            return function if module is None else Bound(module)

        def __call__(self, *args: object, **options: object) -> object:
            return function(self.__self__, *args, **options)

        def tree_flatten(self) -> tuple[tuple[object], None]:
            return (self.__self__,), None

        @classmethod
        def tree_unflatten(cls, _: None, children: tuple[object]) -> "Bound":
            return cls(*children)

    return Bound(None)  # pyright: ignore[reportReturnType]
