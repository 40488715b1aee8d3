"""Where programs run: every device, or the mesh that the user has chosen."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .programs import lapack_batch
from .types import Tree

Arguments = ParamSpec("Arguments")
Shared = TypeVar("Shared")
Runs = TypeVar("Runs")

_in_block = contextvars.ContextVar("in_block", default=False)
in_block = _in_block.get
"""Whether the code that is being traced takes a block of runs at once, under `map_blocks`."""


_ASSUMED_BYTES = 2**34
"""For an accelerator that does not report its memory."""


def _default_device() -> Any:
    """What the user has chosen with `jax.default_device`: a device, a platform's name or None."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def on_cpu() -> bool:
    device = _default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _devices() -> list[Any]:
    """Those of the default device's platform, on every host."""
    device = _default_device()
    return jax.devices(getattr(device, "platform", device))


@contextlib.contextmanager
def prefer_cpu() -> Iterator[None]:
    """For work that goes row by row, which a GPU only slows. The user's own choice stands."""
    with contextlib.ExitStack() as stack:
        if not on_cpu() and _default_device() is None:
            # JAX_PLATFORMS may rule the CPU out.
            with contextlib.suppress(RuntimeError):
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def runs_at_once(for_cpu: int, entries: int) -> int:
    """How many runs one device should take together, if each needs so many numbers.

    A CPU takes `for_cpu`, which suits its caches. An accelerator fills half of its memory, rounded
    down to a power of two so that all hosts agree.
    """
    if on_cpu():
        return max(1, for_cpu)
    own = next(x for x in _devices() if x.process_index == jax.process_index())
    memory = (own.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return max(1, 2 ** (memory.bit_length() - 2) // (8 * entries))


def accelerators() -> int:
    """How many memories the runs are spread over. A CPU's devices share one."""
    return 1 if on_cpu() else len(_devices())


def has_mesh_context() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def outside_mesh() -> contextlib.AbstractContextManager[None]:
    """A context that suspends the user's `jax.set_mesh`."""
    return jax.set_mesh(None) if has_mesh_context() else contextlib.nullcontext()


def on_host(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """For a search that the host drives, through many small programs.

    Its arguments are fetched from the user's mesh, and a trial step may give NaN.
    """

    def fetched(x: Array) -> Array:
        explicit = isinstance(x, jax.Array) and jax.typeof(x).sharding.mesh.explicit_axes
        return jnp.asarray(np.asarray(x)) if explicit and not isinstance(x, Tracer) else x

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with outside_mesh(), jax.debug_nans(False):
            args, options = jax.tree.map(fetched, (args, options))
            return function(*args, **options)

    return wrapped


def run_on_devices(
    run: Callable[[Shared, Mesh | None], Tree], arguments: Shared, spread: bool
) -> Tree:
    """`run(arguments, mesh)`, where the mesh has one axis, for runs; None for a single device.

    If the user has set a mesh, or an argument lies on one, its devices are taken in its order and
    the result is replicated on it. Otherwise `spread` takes the platform's devices on every host.
    """
    placed = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed]
    meshes = (x.sharding.mesh for x in placed if isinstance(x.sharding, NamedSharding))
    theirs: Any = jax.sharding.get_mesh() if has_mesh_context() else next(meshes, None)
    with _beside(placed):
        if theirs is None and (not spread or len(_devices()) == 1):
            return run(arguments, None)
        ours = Mesh(np.ravel(_devices() if theirs is None else theirs.devices), ("runs",))
        with outside_mesh():
            result = run(_move(arguments, ours), ours if spread and ours.size > 1 else None)
            return result if theirs in (None, ours) else _move(result, theirs)


def _beside(placed: list[Array]) -> contextlib.AbstractContextManager[object]:
    """A context in which `on_cpu` answers for the platform that these arrays are committed to."""
    device = next((x for array in placed for x in array.sharding.addressable_devices), None)
    if device is None or (device.platform == "cpu") == on_cpu():
        return contextlib.nullcontext()
    return jax.default_device(device)


def _move(tree: Tree, mesh: Mesh) -> Tree:
    """Replicate on `mesh` each array that is committed to any other place."""

    def place(leaf: Array) -> Array:
        fixed = isinstance(leaf, jax.Array) and leaf.committed
        if fixed and getattr(leaf.sharding, "mesh", None) != mesh:
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))
        return leaf

    return jax.tree.map(place, tree)


def with_automatic_axes(function: Callable[..., Tree], arguments: tuple[PyTree, ...]) -> Tree:
    """`function(*arguments)` under a transformation, with sharding left to the compiler.

    On a mesh with explicit axes, each reshape and gather would have to state its result's sharding.
    """
    arrays, static = eqx.partition(arguments, lambda x: isinstance(x, jax.Array))
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic: Any = jax.sharding.auto_axes(
            lambda arrays: function(*eqx.combine(arrays, static)), out_sharding=PartitionSpec()
        )
        return automatic(arrays)


def map_blocks(
    function: Callable[[Shared, Runs], Tree],
    shared: Shared,
    runs: Runs,
    block: int,
    mesh: Mesh | None,
) -> Tree:
    """`function(shared, some_runs)` over blocks of at most `block` runs, on every device of `mesh`.

    Each array in `runs` and in the result has runs first. Their number need not divide evenly.
    """
    count = len(jax.tree.leaves(runs)[0])
    plants = jax.tree.leaves(shared, lambda x: hasattr(x, "_can_batch"))
    if not all(getattr(plant, "_can_batch", True) for plant in plants):
        # An implicit solver calls LAPACK, through lineax, which refuses the arrays of `shard_map`.
        block, mesh = 1 if on_cpu() else block, None
    devices = 1 if mesh is None else mesh.size
    blocks = -(-count // (devices * block))
    even = -(-count // (devices * blocks))
    block = min(block, even + -even % 16) if even > 16 else even
    padded = devices * blocks * block
    arrays, static = eqx.partition(shared, eqx.is_array)

    def pad(array: Array) -> Array:
        return array[jnp.minimum(jnp.arange(padded), count - 1)] if padded > count else array

    def local(arrays: Shared, runs: Runs) -> Tree:
        token = _in_block.set(True)
        try:
            return _fill(functools.partial(function, eqx.combine(arrays, static)), runs, block)
        finally:
            _in_block.reset(token)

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


def _fill(function: Callable[[Runs], Tree], runs: Runs, block: int) -> Tree:
    """`function` on each `block` runs in turn, written straight into the result.

    After `lax.map` and a reshape, XLA would copy each array that has an axis of length 1.
    """
    count, function = len(jax.tree.leaves(runs)[0]), jax.jit(function)
    if count == 1 or (count == block and not on_cpu()):
        # With no loop, `FromNormals` can reach what a simulated run draws, and nothing is copied.
        return function(runs)

    def take(flat: Runs) -> Runs:
        return jax.tree.map(lambda x, whole: x.reshape(block, *whole.shape[1:]), flat, runs)

    def step(result: Tree, given: tuple[Array, Runs]) -> tuple[Tree, None]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=given[0], axis=0)
        return jax.tree.map(put, result, function(take(given[1]))), None

    blocks = count // block
    flat = jax.tree.map(lambda x: x.reshape(blocks, x.size // blocks), runs)
    first = take(jax.tree.map(lambda x: x[0], flat))
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(first)
    if block > 1 and on_cpu() and lapack_batch(traced) > 1:
        # Any function of the user's may call LAPACK, and a batch of such calls can deadlock.
        return _fill(function, runs, 1)
    empty = jax.tree.map(lambda x: jnp.empty((count, *x.shape[1:]), x.dtype), shapes)
    return lax.scan(step, empty, (block * jnp.arange(blocks), flat))[0]
