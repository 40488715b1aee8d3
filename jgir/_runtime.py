"""How programs are compiled and spread over devices. No mathematics lives here."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_context, eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")

with eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is plain Python, outside every JAX transformation."""
    return get_opaque_trace_state() == _TOP_LEVEL


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def one_kernel(function: Callable[..., Tree], enabled: bool) -> Callable[..., Tree]:
    """Have XLA compile `function` to one piece of CPU code, in place of one call per operation.

    With tiny matrices the calls cost more than the arithmetic. XLA does this itself only for
    the very smallest loops; the attribute is the one that it sets on those. `function` must
    hold no LAPACK call, sort, scatter or long reduction, and must not be differentiated.
    """
    if not (enabled and on_cpu()):
        return function

    def marked(*args: Any) -> Tree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        # XLA aborts the process if it simplifies a kernel's argument away, as it may for a log of
        # one row. So one entry of each goes into a further result, which a barrier keeps alive.
        @jax.jit
        def kernel(consts: list[Array], leaves: list[Array]) -> tuple[list[Any], Any]:
            touched = sum(x[(0,) * x.ndim].astype(jnp.float32) for x in consts + leaves if x.size)
            consts, leaves = jax.tree.map(
                lambda x: x if x.size else jnp.zeros(x.shape, x.dtype), (consts, leaves)
            )
            return eval_jaxpr(traced.jaxpr, consts, *leaves), touched

        results, touched = kernel(list(traced.consts), jax.tree.leaves(args))
        touched = set_xla_metadata(touched, xla_cpu_small_call="true", inlineable="false")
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
        from jaxlib.xla_client import make_cpu_client

        return make_cpu_client(asynchronous=False, num_devices=1).devices()[0]
    except (ImportError, TypeError):
        return jax.local_devices(backend="cpu")[0]


def all_devices() -> Mesh | None:
    """A mesh of every device of every host, or None if there is one or the caller is traced.

    Under the user's own `jit` or `vmap`, placement is the user's to choose.
    """
    if jax.device_count() == 1 or not is_eager():
        return None
    return Mesh(np.array(jax.devices()), ("runs",))


def replicate(tree: Tree, mesh: Mesh | None) -> Tree:
    """Free arrays that are committed to one device, so that a program on `mesh` accepts them."""
    if mesh is None:
        return tree

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.committed and len(leaf.devices()) < mesh.size:
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        return leaf

    return jax.tree.map(place, tree)


def map_blocks(
    function: Callable[[Any, Any], Tree], shared: Any, runs: Any, block: int, mesh: Mesh | None
) -> Tree:
    """`function(shared, some_runs)` over blocks of at most `block` runs, on every device of `mesh`.

    Each array in `runs` and in the result has runs first. Their number need not divide evenly.
    """
    count = len(jax.tree.leaves(runs)[0])
    devices = 1 if mesh is None else mesh.size
    blocks = -(-count // (devices * block))
    even = -(-count // (devices * blocks))
    block = min(block, even + -even % 16) if even > 16 else even
    padded = devices * blocks * block
    arrays, static = eqx.partition(shared, eqx.is_array)

    def pad(array: Any) -> Any:
        return array[jnp.minimum(jnp.arange(padded), count - 1)] if padded > count else array

    def local(arrays: Any, runs: Any) -> Tree:
        return _fill(functools.partial(function, eqx.combine(arrays, static)), runs, block)

    mapped = local
    if mesh is not None:
        whole, by_run = PartitionSpec(), PartitionSpec("runs")
        mapped = jax.shard_map(
            local, mesh=mesh, in_specs=(whole, by_run), out_specs=by_run, check_vma=False
        )
    result = jax.tree.map(lambda x: x[:count], mapped(arrays, jax.tree.map(pad, runs)))
    if mesh is not None and jax.process_count() > 1:
        # Every host gets the whole result, so the same Python runs on each.
        return lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))
    return result


def _fill(function: Callable[[Any], Tree], runs: Any, block: int) -> Tree:
    """`function` on each `block` runs in turn, written straight into the result.

    After `lax.map` and a reshape, XLA would copy each array that has an axis of length 1.
    """
    count, function = len(jax.tree.leaves(runs)[0]), jax.jit(function)
    blocks = count // block

    def take(flat: Any) -> Any:
        return jax.tree.map(lambda x, whole: x.reshape(block, *whole.shape[1:]), flat, runs)

    def step(result: Tree, given: Any) -> tuple[Tree, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=given[0], axis=0)
        return jax.tree.map(put, result, function(take(given[1]))), None

    flat = jax.tree.map(lambda x: x.reshape(blocks, x.size // blocks), runs)
    shapes = jax.eval_shape(function, take(jax.tree.map(lambda x: x[0], flat)))
    empty = jax.tree.map(lambda x: jnp.empty((count, *x.shape[1:]), x.dtype), shapes)
    return lax.scan(step, empty, (block * jnp.arange(blocks), flat))[0]
