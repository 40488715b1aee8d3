"""A function of a random key, rewritten as a function of standard normal numbers.

Its traced program is run again, with those numbers in place of each `jax.random.normal`, and their
distribution function in place of each `jax.random.uniform`. Most distributions come from those
two. Whole numbers, and whatever is drawn inside a loop, still come from the key.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Generic

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from .types import Tree

_Take = Callable[[str, PRNGKeyArray, tuple[int, ...], jnp.dtype], Array]
"""Gives the normal numbers for a draw of this kind, key, shape and type."""


class FromNormals(Generic[Tree]):
    """`function(key)`, where `count` normal numbers decide what it draws.

    `coarse` is how many of them become uniform numbers of 32 bits, whose tails end at 1e-7.
    """

    def __init__(self, function: Callable[[PRNGKeyArray], Tree], key: PRNGKeyArray) -> None:
        self._program, shapes = jax.make_jaxpr(function, return_shape=True)(key)
        self._structure, forms = jax.tree.structure(shapes), []

        def keys_used(key: PRNGKeyArray) -> list[Array]:
            used = []

            def note(kind: str, key: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
                forms.append((kind, math.prod(shape), dtype.itemsize))
                used.append(jax.random.key_data(key))
                return jnp.zeros(shape, dtype)

            _replay(self._program, [key], note)
            return used

        # Two draws that are alike and have one key must still give the same numbers.
        first, self._starts, self.count, self.coarse = {}, [], 0, 0
        for data, form in zip(jax.device_get(jax.jit(keys_used)(key)), forms, strict=True):
            if (draw := (data.tobytes(), form)) not in first:
                first[draw], self.count = self.count, self.count + form[1]
                self.coarse += form[1] * (form[0] == "uniform" and form[2] < 8)
            self._starts.append(first[draw])

    def __call__(self, key: PRNGKeyArray, normals: Float[Array, " count"]) -> Tree:
        starts = iter(self._starts)

        def take(_: str, __: Array, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
            return normals[next(starts) :][: math.prod(shape)].reshape(shape).astype(dtype)

        return self._structure.unflatten(_replay(self._program, [key], take))


def _replay(program: ClosedJaxpr, arguments: Sequence[Any], take: _Take, inside: str = "") -> Any:
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else values[x] for x in variables]

    for step in jaxpr.eqns:
        given, operation = read(step.invars), step.primitive.name
        made: Any = step.outvars[0].aval if step.outvars else None
        if operation == "jit" and step.params["name"] == "_normal":
            results = [take("normal", given[0], made.shape, made.dtype)]
        elif operation == "jit":
            results = _replay(step.params["jaxpr"], given, take, step.params["name"])
        elif operation == "random_bits" and inside == "_uniform":
            info = jnp.finfo(f"float{max(8 * made.dtype.itemsize, 32)}")
            share = jnp.minimum(
                ndtr(take("uniform", given[0], made.shape, info.dtype)), 1 - info.eps
            )
            results = [(share * 256.0**made.dtype.itemsize).astype(made.dtype)]
        else:
            inputs = [*dict.fromkeys(x for x in step.invars if not isinstance(x, Literal))]
            alone = jaxpr.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*read(inputs))
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)
