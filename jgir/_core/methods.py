"""Methods of modules that go into `jax.jit` and `lax.scan` as they are."""

import inspect
from collections.abc import Callable
from typing import TypeVar

import jax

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
