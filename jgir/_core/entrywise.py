"""A `vmap` for functions of tiny matrices, in which each entry of a matrix is an array of its own.

`vmap` puts the batch first, and leaves XLA inner loops of length 2. Here every operation is one
long loop over the batch, and slices, transposes and broadcasts cost nothing. A GPU gains more: with
no change of shape to part them, a row's operations fuse into a few kernels.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from .devices import on_cpu, wants_few_kernels
from .programs import equations, interpret
from .types import Kept, Tree, Values

_MOVES = {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "transpose"}
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "sqrt", "pow", "rem"}
_ELEMENTWISE |= {"abs", "sign", "min", "max", "exp", "log", "sin", "cos", "tan", "tanh", "atan2"}
_ELEMENTWISE |= {"and", "or", "not", "eq", "ne", "gt", "ge", "lt", "le", "is_finite"}
_ELEMENTWISE |= {"select_n", "convert_element_type", "stop_gradient", "add_any", "copy"}
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_REDUCTIONS |= {"reduce_and": lax.bitwise_and, "reduce_or": lax.bitwise_or}
_CALLS = ("jit", "checkpoint", "remat2")

_MOST_OPERATIONS = 6000
"""In one pass of a GPU's loop, and a quarter of it on a CPU. Compiling more takes too long."""
_MOST_UNROLLED = 8
_LONGEST_CHAIN = 20
_Arrays = list[Array]
_After = Callable[[Array, Sequence[Values]], Array]
"""What to take for the result of an operation on these operands."""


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

    def stacked(self) -> Array:
        """The array again, with any axes of the batch last."""
        entries = jnp.stack([*self.table.flat])
        return entries.reshape(self.table.shape + entries.shape[1:])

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


def scan_rows(
    step: Callable[[Tree, PyTree], tuple[Tree, Kept]], carry: Tree, data: PyTree, rows: int
) -> tuple[Tree, Kept]:
    """`lax.scan`. With `few_kernels`, small rows go entry by entry, and a GPU takes several."""
    if not wants_few_kernels():
        return lax.scan(step, carry, data, rows)
    first = jax.tree.map(lambda x: x[0], data)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(carry, first)
    steps = [x for x in equations(traced) if x.primitive.name not in _CALLS]
    names, moves = {x.primitive.name for x in steps}, _MOVES | {"iota"}
    sizes = [_size(x) for x in steps if x.primitive.name not in moves]
    known = names <= moves | _ELEMENTWISE | {*_REDUCTIONS} and all(sizes)
    if not known or sum(sizes) > _MOST_OPERATIONS // (4 if on_cpu() else 1):
        unroll = 1 if names & {"while", "scan"} else _unroll(4 * len(steps), rows)
        return lax.scan(step, carry, data, rows, unroll=unroll)
    start, data = jax.tree.leaves(carry), jax.tree.leaves(data)
    found = _scan_entries(traced, start, data, rows, _unroll(sum(sizes), rows))
    return jax.tree.structure(shapes).unflatten(jax.tree.leaves(found))


def _unroll(operations: int, rows: int) -> int:
    """Rows to a pass. If some are left over, the step is compiled a second time."""
    most = min(1 if on_cpu() else _MOST_UNROLLED, _MOST_OPERATIONS // max(operations, 1))
    return max((n for n in range(most // 2 + 1, most + 1) if not rows % n), default=most or 1)


def _scan_entries(
    step: ClosedJaxpr, start: _Arrays, data: _Arrays, rows: int, unroll: int
) -> tuple[_Arrays, _Arrays]:
    def one(state: list[Entries], now: _Arrays) -> tuple[list[Entries], dict[str, Any]]:
        given = [*state, *map(Entries.of, now)]
        results = _evaluate(step, given, _chain_cutter(unit) if on_cpu() else _as_it_is)
        entries = jax.tree.leaves(results[len(state) :])
        types = {x.dtype.name for x in entries}
        kept = {name: [x for x in entries if x.dtype.name == name] for name in types}
        # Each array takes a GPU a kernel to write, so there it gets one for each type.
        return results[: len(state)], kept if on_cpu() else {k: jnp.stack(kept[k]) for k in kept}

    state, unit = [Entries.of(jnp.asarray(x)) for x in start], lax.optimization_barrier(1.0)
    state, kept = lax.scan(one, state, data, rows, unroll=unroll)
    columns = {name: iter(x if on_cpu() else x.T) for name, x in kept.items()}

    def gather(like: Any) -> Array:
        own = [next(columns[like.dtype.name]) for _ in range(like.size)]
        table = jnp.stack(own, 1) if own else jnp.zeros(0, like.dtype)
        return table.reshape(rows, *like.shape)

    last = [x.stacked() if x.table.size else empty for x, empty in zip(state, start, strict=True)]
    return last, [*map(gather, step.out_avals[len(start) :])]


def _as_it_is(result: Array, _: Sequence[Values]) -> Array:
    return result


def _chain_cutter(unit: Array) -> _After:
    """On a CPU, XLA works out a chain of cheap operations afresh for each use of its result.

    It stores a quotient, though, so long chains end in a division by a 1 that it cannot see.
    """
    chains: dict[int, tuple[Array, frozenset[int]]] = {}

    def cut(result: Array, operands: Sequence[Values]) -> Array:
        chain = frozenset([id(result)]).union(*(chains.get(id(x), (x, ()))[1] for x in operands))
        if len(chain) > _LONGEST_CHAIN and result.dtype.kind == "f":
            result, chain = result / unit.astype(result.dtype), frozenset()
        chains[id(result)] = result, chain
        return result

    return cut


def _size(equation: Any) -> int:
    return max((x.aval.size for x in (*equation.invars, *equation.outvars)), default=0)


def _evaluate(
    traced: ClosedJaxpr | Jaxpr, arguments: list[Entries], after: _After = _as_it_is
) -> list[Entries]:
    def constant(value: Values, dtype: np.dtype) -> Entries:
        return Entries.of(value if isinstance(value, Tracer) else np.asarray(value, dtype))

    return interpret(traced, arguments, functools.partial(_apply, after=after), constant)


def _apply(equation: JaxprEqn, operands: list[Entries], after: _After) -> list[Entries]:
    name, tables = equation.primitive.name, [x.table for x in operands]

    def bind(*operands: Values) -> Array:
        return equation.primitive.bind(*operands, **equation.params)

    if name in _CALLS:
        return _evaluate(equation.params["jaxpr"], operands, after)
    if name in _REDUCTIONS:
        axes = [*equation.params["axes"]]
        table = np.moveaxis(tables[0], axes, range(len(axes)))
        shape = table.shape[len(axes) :]
        terms = table.reshape(-1, math.prod(shape)).T
        return [Entries(shape, (functools.reduce(_REDUCTIONS[name], x) for x in terms))]
    if name in _ELEMENTWISE:
        entries = np.broadcast(*tables)
        each = (after(bind(*_same_shape(x if len(tables) > 1 else x[:1])), x) for x in entries)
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
