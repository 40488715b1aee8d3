"""What JAX does not promise to keep: its private hooks, and what makes its calls quick.

Each hook has a plain stand-in for a JAX that lacks it.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .types import Tree

Function = TypeVar("Function", bound=Callable[..., object])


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


def traced_once(function: Function) -> Function:
    """A small function of arrays that is traced once for each shape, and from then on pasted in.

    Its keyword-only arguments are static.
    """
    static = inspect.getfullargspec(function).kwonlyargs
    return jax.jit(function, static_argnames=static, inline=True)  # pyright: ignore[reportReturnType]


def recomputed(step: Callable[..., Tree]) -> Callable[..., Tree]:
    """A scan's step that a gradient works out again: its many small arrays cost more to store."""
    return jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def light_method(function: Function) -> Function:
    """A method that binds as a pytree which can be hashed, and in less time than Equinox's."""
    signature = inspect.signature(function)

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

    jax.tree_util.register_pytree_node(Bound, lambda x: ([x.__self__], ()), lambda _, x: Bound(*x))
    return Bound(None)  # pyright: ignore[reportReturnType]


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
