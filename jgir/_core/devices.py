"""The way into a compiled program: which fast paths it may take, and where it runs.

That is on every device, or on the mesh that the user has chosen.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .hooks import is_differentiated, is_eager
from .programs import lapack_batch
from .types import Tree

Arguments = ParamSpec("Arguments")
Given = TypeVar("Given")
Runs = TypeVar("Runs")
_Context = contextlib.AbstractContextManager[object]

_ASSUMED_BYTES = 2**34
"""For an accelerator that does not report its memory."""

_enabled = contextvars.ContextVar("fast_paths", default=os.environ.get("JGIR_FAST_PATHS") != "0")
_few_kernels = contextvars.ContextVar("few_kernels", default=False)
_in_block = contextvars.ContextVar("in_block", default=False)
enabled, wants_few_kernels = _enabled.get, _few_kernels.get
in_block = _in_block.get
"""Whether the code that is being traced takes a block of runs at once, under `map_blocks`."""


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def fast_paths(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """Within `with fast_paths(False):`, every call is a plain `scan` and `vmap` of the step.

    Results are the same but for rounding. `JGIR_FAST_PATHS=0` in the environment makes that the
    default. Under your own `jit`, what counts is the setting when it first traces.
    """
    return _setting(_enabled, bool(enabled))


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a program is to run. It is a static argument, so each choice compiles on its own."""

    fast: bool
    """Runs may share what does not depend on their data."""
    eager: bool
    """No transformation is under way, so nothing will be differentiated or batched."""
    cpu: bool
    mesh: Mesh | None = None
    differentiated: bool = False
    """A GPU's program is known to be, so it needs more memory for each run."""

    @property
    def kernels(self) -> bool:
        return self.fast and self.eager and self.cpu

    def few_kernels(self, own_gains: bool = False) -> _Context:
        """The context in which to trace the loops of a batch, so `scan_rows` goes entry by entry.

        That pays on a GPU, or for a block of runs with their `own_gains`. A derivative of such a
        loop is right, but takes minutes to compile.
        """
        pays = self.fast and (own_gains or not self.cpu)
        return _setting(_few_kernels, pays and not self.differentiated)

    def traced(self) -> "Execution":
        """The same, for a part of the program that may be transformed."""
        return dataclasses.replace(self, eager=False, differentiated=not self.cpu)


def _chosen_platform() -> str | None:
    """That of the user's `jax.default_device`, which is a device, a platform's name or None."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device)


def on_cpu() -> bool:
    return (_chosen_platform() or jax.default_backend()) == "cpu"


@contextlib.contextmanager
def prefer_cpu() -> Iterator[None]:
    """For work that goes row by row, which a GPU only slows. The user's own choice stands."""
    with contextlib.ExitStack() as stack:
        if not on_cpu() and _chosen_platform() is None:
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
    own = next(x for x in jax.devices(_chosen_platform()) if x.process_index == jax.process_index())
    memory = (own.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return max(1, 2 ** (memory.bit_length() - 2) // (8 * entries))


def accelerators() -> int:
    """How many memories the runs are spread over. A CPU's devices share one."""
    return 1 if on_cpu() else len(jax.devices(_chosen_platform()))


def has_mesh_context() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _outside_mesh() -> _Context:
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
        with _outside_mesh(), jax.debug_nans(False):
            args, options = jax.tree.map(fetched, (args, options))
            return function(*args, **options)

    return wrapped


def launch(program: Callable[..., Tree], *arguments: object, spread: bool = False) -> Tree:
    """`program(*arguments)`, with a mesh of devices for its runs if `spread`.

    A program that has a choice to make ends in a further parameter, for the `Execution`.

    If the user has set a mesh, or an argument lies on one, its devices are taken in its order and
    the result is replicated on it. Otherwise `spread` takes the platform's devices on every host.
    """
    if not is_eager(*arguments):
        # Placement is then the user's to choose.
        differentiated = not on_cpu() and is_differentiated(arguments)
        execution = Execution(enabled(), False, on_cpu(), None, differentiated)
        return with_automatic_axes(lambda *args: execute(program, args, execution), arguments)
    placed = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed]
    meshes = (x.sharding.mesh for x in placed if isinstance(x.sharding, NamedSharding))
    theirs: Any = jax.sharding.get_mesh() if has_mesh_context() else next(meshes, None)
    with _beside(placed):
        if theirs is None and (not spread or len(jax.devices(_chosen_platform())) == 1):
            return _run_now(program, arguments, None)
        devices = jax.devices(_chosen_platform()) if theirs is None else theirs.devices
        ours = Mesh(np.ravel(devices), ("runs",))
        with _outside_mesh():
            mesh = ours if spread and ours.size > 1 else None
            result = _run_now(program, _move(arguments, ours), mesh)
            return result if theirs in (None, ours) else _move(result, theirs)


@contextlib.contextmanager
def compiling(program: Any, *arguments: object) -> Iterator[None]:
    """Compile on another thread, meanwhile, what `launch` would spread for arguments like these.

    It is traced on this one, which holds JAX's settings. The launch reports any error in compiling.
    """

    def lower(arguments: tuple[object, ...], execution: Execution) -> Any:
        return program.lower(*arguments, execution)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(launch(lower, arguments, spread=True).compile)
        yield


def _run_now(program: Callable[..., Tree], arguments: PyTree, mesh: Mesh | None) -> Tree:
    execution = Execution(enabled(), True, on_cpu(), mesh)
    # NaN marks a missing value or a failed row, and the status says why.
    with jax.debug_nans(False):
        try:
            return execute(program, arguments, execution)
        except jax.errors.JaxRuntimeError as error:
            if not execution.kernels or "RESOURCE_EXHAUSTED" in str(error):
                raise
            # XLA refuses a kernel that holds something which it cannot compile in one piece.
            return execute(program, arguments, execution.traced())


def execute(program: Callable[..., Tree], arguments: PyTree, execution: Execution) -> Tree:
    return program(*arguments, execution) if _takes_execution(program) else program(*arguments)


@functools.lru_cache(maxsize=256)
def _takes_execution(program: Callable[..., object]) -> bool:
    parameters = inspect.signature(program).parameters.values()
    return any(x.name == "execution" or x.annotation is Execution for x in parameters)


def _beside(placed: list[Array]) -> _Context:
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
    function: Callable[[Given, Runs], Tree],
    shared: Given,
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
    if (padded := devices * blocks * block) > count:
        runs = jax.tree.map(lambda x: x[jnp.minimum(jnp.arange(padded), count - 1)], runs)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def local(arrays: Given, runs: Runs) -> Tree:
        with _setting(_in_block, True):
            return _fill(functools.partial(function, eqx.combine(arrays, static)), runs, block)

    mapped, whole, by_run = local, PartitionSpec(), PartitionSpec("runs")
    if mesh is not None:
        mapped = jax.shard_map(
            local, mesh=mesh, in_specs=(whole, by_run), out_specs=by_run, check_vma=False
        )
    result = jax.tree.map(lambda x: x[:count], mapped(arrays, runs))
    if mesh is not None and jax.process_count() > 1:
        # Every host gets the whole result, so the same Python runs on each.
        return lax.with_sharding_constraint(result, NamedSharding(mesh, whole))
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
