"""What JAX does not promise to keep: private hooks, and the inside of its traced programs.

Each hook has a plain stand-in for a JAX that lacks it.
"""

import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .types import Tree

_LAPACK = """
cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve
tridiagonal tridiagonal_solve
"""

_Take = Callable[[str, PRNGKeyArray, tuple[int, ...], jnp.dtype], Array]
"""Gives the normal numbers for a draw of this kind, key, shape and type."""


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


_trace_state = _find("jax.extend.core", "get_opaque_trace_state")
_set_metadata = _find("jax.experimental.xla_metadata", "set_xla_metadata")
_evaluate = _find("jax.core", "eval_jaxpr")

try:
    with _find("jax.core", "eval_context")():
        _TOP_LEVEL = _trace_state()
except TypeError:
    _TOP_LEVEL = None


def quick_jit(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`eqx.filter_jit` for a program that takes longer to compile than to run.

    XLA's older CPU emitters compile it in half the time. A later JAX may not know the option.
    """
    options = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
    return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]


def recomputed(step: Callable[..., Tree]) -> Callable[..., Tree]:
    """A scan's step that a gradient works out again: its many small arrays cost more to store."""
    return jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_differentiated(*trees: PyTree) -> bool:
    """Whether a derivative is plainly being taken. A `jit` in between hides it."""
    return any(
        type(x).__name__ in ("JVPTracer", "LinearizeTracer")
        or (type(x).__name__ == "BatchTracer" and is_differentiated(x.val))
        for x in jax.tree.leaves(trees)
    )


def is_eager(*arguments: PyTree) -> bool:
    """Whether a call with these arguments runs now, untouched by any JAX transformation."""
    if _TOP_LEVEL is not None:
        return _trace_state() == _TOP_LEVEL
    # Under `jit` even a constant is a tracer. Under `vmap` and `grad`, some argument is.
    return not is_traced(lax.neg(0), arguments)


def one_kernel(function: Callable[..., Tree], enabled: bool) -> Callable[..., Tree]:
    """Have XLA compile `function` to one piece of CPU code, in place of one call per operation.

    With tiny matrices the calls cost more than the arithmetic. XLA does this itself only for
    the very smallest loops; the attribute is the one that it sets on those. `function` must
    hold no LAPACK call, sort, scatter or long reduction, and must not be differentiated.
    """
    if not (enabled and _set_metadata and _evaluate):
        return function

    def marked(*args: PyTree) -> Tree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        # XLA aborts the process if it simplifies a kernel's argument away, as it may for a log of
        # one row. So one entry of each goes into a further result, which a barrier keeps alive.
        @jax.jit
        def kernel(consts: list[Array], leaves: list[Array]) -> tuple[list[Array], Array | int]:
            touched = sum(x[(0,) * x.ndim].astype(jnp.float32) for x in consts + leaves if x.size)
            consts, leaves = jax.tree.map(
                lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), (consts, leaves)
            )
            return _evaluate(traced.jaxpr, consts, *leaves), touched

        results, touched = kernel(list(traced.consts), jax.tree.leaves(args))
        try:
            touched = _set_metadata(touched, xla_cpu_small_call="true", inlineable="false")
        except TypeError:
            return jax.tree.structure(shapes).unflatten(results)
        kept = (lax.optimization_barrier((result, touched))[0] for result in results)
        return jax.tree.structure(shapes).unflatten(kept)

    return marked


@functools.cache
def inline_device() -> Any:
    """A CPU device whose programs run on the calling thread.

    JAX's own hands each call to another thread, which takes longer than a small program does,
    and JAX offers only a global switch for that. So this is a client of our own, where jaxlib
    allows one. Its arrays cannot be mixed with others and must not reach the user.
    """
    try:
        make_client = _find("jaxlib.xla_client", "make_cpu_client")
        return make_client(asynchronous=False, num_devices=1).devices()[0]
    except TypeError:
        return jax.local_devices(backend="cpu")[0]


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

    More than one can deadlock on a CPU: see `_one_at_a_time` in `linalg`.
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
