"""Look inside traced programs, and run them in other ways. JAX does not promise to keep this."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from .types import Tree

_LAPACK = """
cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve
tridiagonal tridiagonal_solve
"""

_Take = Callable[[str, PRNGKeyArray, tuple[int, ...], jnp.dtype], Array]
"""Gives the normal numbers for a draw of this kind, key, shape and type."""


def nested(values: object) -> Iterator[Any]:
    """The traced programs among these values, and all that are inside them."""
    for value in jax.tree.leaves(values):
        if isinstance(value, Jaxpr | ClosedJaxpr):
            yield value
            yield from nested([list(x.params.values()) for x in value.eqns])


def equations(programs: object) -> Iterator[JaxprEqn]:
    return (equation for program in nested(programs) for equation in program.eqns)


def lapack_batch(programs: object) -> int:
    """The most matrices that one call to LAPACK takes in these traced programs, or 0.

    More than one can deadlock on a CPU: see `one_at_a_time` in `linalg`.
    """
    names = _LAPACK.split()
    calls: list[Any] = [x for x in equations(programs) if x.primitive.name in names]
    return max((math.prod(v.aval.shape[:-2]) for x in calls for v in x.invars), default=0)


def interpret(
    program: ClosedJaxpr | Jaxpr,
    arguments: Sequence[Tree],
    apply: Callable[[JaxprEqn, list[Tree]], Sequence[Tree]],
    constant: Callable[[Any, np.dtype], Tree] = lambda value, _: value,
) -> list[Tree]:
    """The program's results, with `apply` for each operation and `constant` for each number."""
    jaxpr: Any = getattr(program, "jaxpr", program)
    consts = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
    known = {x: constant(value, x.aval.dtype) for x, value in consts}
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variables: Sequence[Any]) -> list[Tree]:
        return [constant(x.val, x.aval.dtype) if hasattr(x, "val") else known[x] for x in variables]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, apply(step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


class FromNormals(Generic[Tree]):
    """`function(key)`, where `count` standard normal numbers decide what it draws.

    Its traced program is run again, with those numbers in place of each `jax.random.normal`, and
    their distribution function in place of each `jax.random.uniform`. Most distributions come from
    those two. Whole numbers, and whatever is drawn inside a loop, still come from the key.

    `coarse` is how many of them become uniform numbers of 32 bits, whose tails end at 1e-7.
    """

    def __init__(self, function: Callable[[PRNGKeyArray], Tree], key: PRNGKeyArray) -> None:
        self._program, shapes = jax.make_jaxpr(function, return_shape=True)(key)
        self._structure, forms, used = jax.tree.structure(shapes), [], []

        def note(kind: str, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            forms.append((kind, math.prod(shape), dtype.itemsize))
            used.append(jax.random.key_data(key))
            return jnp.zeros(shape, dtype)

        @jax.jit
        def keys_used(key: PRNGKeyArray) -> list[Array]:
            _replay(self._program, [key], note)
            return used

        # Two draws that are alike and have one key must still give the same numbers.
        first, self._starts, self.count, self.coarse = {}, [], 0, 0
        for data, form in zip(jax.device_get(keys_used(key)), forms, strict=True):
            if (draw := (data.tobytes(), form)) not in first:
                first[draw], self.count = self.count, self.count + form[1]
                self.coarse += form[1] * (form[0] == "uniform" and form[2] < 8)
            self._starts.append(first[draw])

    def __call__(self, key: PRNGKeyArray, normals: Float[Array, " count"]) -> Tree:
        starts = iter(self._starts)

        def take(_: str, __: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            return normals[next(starts) :][: math.prod(shape)].reshape(shape).astype(dtype)

        return self._structure.unflatten(_replay(self._program, [key], take))


def _replay(program: ClosedJaxpr, arguments: list[Array], take: _Take, inside: str = "") -> Any:
    def apply(step: JaxprEqn, given: list[Array]) -> list[Array]:
        made: Any = step.outvars[0].aval if step.outvars else None
        if step.primitive.name == "jit" and step.params["name"] == "_normal":
            return [take("normal", given[0], made.shape, made.dtype)]
        if step.primitive.name == "jit":
            return _replay(step.params["jaxpr"], given, take, step.params["name"])
        if step.primitive.name == "random_bits" and inside == "_uniform":
            info = jnp.finfo(f"float{max(8 * made.dtype.itemsize, 32)}")
            normal = take("uniform", given[0], made.shape, info.dtype)
            share = jnp.minimum(ndtr(normal), 1 - info.eps)
            return [(share * 256.0**made.dtype.itemsize).astype(made.dtype)]
        inputs = {x: v for x, v in zip(step.invars, given, strict=True) if not hasattr(x, "val")}
        alone = program.jaxpr.replace(constvars=[], invars=[*inputs], outvars=step.outvars)
        return jaxpr_as_fun(ClosedJaxpr(alone.replace(eqns=[step]), []))(*inputs.values())

    return interpret(program, arguments, apply)
