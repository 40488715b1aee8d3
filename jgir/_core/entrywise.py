"""A `vmap` for functions of tiny matrices, in which each entry of a matrix is an array of its own.

`vmap` puts the batch first, and leaves XLA inner loops of length 2. Here every operation is one
long loop over the batch, and slices, transposes and broadcasts cost nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PyTree

from .types import Values

_MOVES = {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "transpose"}
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "and", "eq", "gt"}
_ELEMENTWISE |= {"select_n", "convert_element_type", "stop_gradient"}


class UnknownOperation(Exception):
    """This JAX has traced the function to an operation that is not listed here."""


@jax.tree_util.register_pytree_node_class
class Entries:
    """A small array whose entries are arrays over the batch, or single numbers."""

    def __init__(self, shape: tuple[int, ...], entries: Iterable[Values]) -> None:
        self.table = np.fromiter(entries, object, math.prod(shape)).reshape(shape)

    @staticmethod
    def of(array: Values, batch_axes: int = 0) -> "Entries":
        shape = array.shape[: array.ndim - batch_axes]
        return Entries(shape, (array[index] for index in np.ndindex(shape)))

    def tree_flatten(self) -> tuple[list[Values], tuple[int, ...]]:
        return list(self.table.flat), self.table.shape

    @classmethod
    def tree_unflatten(cls, shape: tuple[int, ...], entries: Iterable[Values]) -> "Entries":
        return cls(shape, entries)


def entrywise(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function` of trees of `Entries`, as a tree of `Entries`."""
    given, structure = jax.tree.flatten(arguments, lambda x: isinstance(x, Entries))
    shapes = [jax.ShapeDtypeStruct(x.table.shape, x.table.flat[0].dtype) for x in given]
    traced, results = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(shapes))
    return jax.tree.structure(results).unflatten(_evaluate(traced, given))


def _evaluate(traced: ClosedJaxpr, arguments: list[Entries]) -> list[Entries]:
    jaxpr, constants = traced.jaxpr, (Entries.of(np.asarray(x)) for x in traced.consts)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(x: Any) -> Entries:
        return Entries.of(np.asarray(x.val, x.aval.dtype)) if hasattr(x, "val") else known[x]

    for equation in jaxpr.eqns:
        known.update(
            zip(equation.outvars, _apply(equation, [*map(read, equation.invars)]), strict=True)
        )
    return [read(x) for x in jaxpr.outvars]


def _apply(equation: JaxprEqn, operands: list[Entries]) -> list[Entries]:
    name, tables = equation.primitive.name, [x.table for x in operands]

    def bind(*operands: Values) -> Array:
        return equation.primitive.bind(*operands, **equation.params)

    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)
    if name in _ELEMENTWISE:
        entries = np.broadcast(*tables)
        each = (bind(*_same_shape(x if len(tables) > 1 else x[:1])) for x in entries)
        return [Entries(entries.shape, each)]
    if name not in _MOVES and name != "iota":
        raise UnknownOperation(name)
    # Applied to the entries' numbers, the operation says where each one goes.
    pool, counter = [x for table in tables for x in table.flat], itertools.count()
    numbers = [np.fromiter(counter, np.int32, x.size).reshape(x.shape) for x in tables]
    with jax.ensure_compile_time_eval():
        places = np.asarray(bind(*numbers))
    return [Entries(places.shape, (pool[i] for i in places.flat)) if pool else Entries.of(places)]


def _same_shape(arrays: tuple[Values, ...]) -> list[Array]:
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    return [jnp.broadcast_to(x, shape) for x in arrays]
