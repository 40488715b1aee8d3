"""Which fast paths a call may take, and the way into a compiled program."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterator

import jax
from jax.sharding import Mesh

from .devices import on_cpu, run_on_devices, with_automatic_axes
from .entrywise import few_kernels
from .hooks import is_differentiated, is_eager
from .types import Tree

_enabled = contextvars.ContextVar("fast_paths", default=os.environ.get("JGIR_FAST_PATHS") != "0")
enabled = _enabled.get


@contextlib.contextmanager
def fast_paths(enabled: bool) -> Iterator[None]:
    """Within `with fast_paths(False):`, every call is a plain `scan` and `vmap` of the step.

    Results are the same but for rounding. `JGIR_FAST_PATHS=0` in the environment makes that the
    default. Under your own `jit`, what counts is the setting when it first traces.
    """
    token = _enabled.set(bool(enabled))
    try:
        yield
    finally:
        _enabled.reset(token)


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

    def few_kernels(self) -> contextlib.AbstractContextManager[None]:
        """The context in which to trace the loops of a batch."""
        return few_kernels(self.fast and not (self.cpu or self.differentiated))

    def traced(self) -> "Execution":
        """The same, for a part of the program that may be transformed."""
        return dataclasses.replace(self, eager=False, differentiated=not self.cpu)


@functools.lru_cache(maxsize=256)
def _takes_execution(program: Callable[..., object]) -> bool:
    parameters = inspect.signature(program).parameters.values()
    return any(x.name == "execution" or x.annotation is Execution for x in parameters)


def launch(program: Callable[..., Tree], *arguments: object, spread: bool = False) -> Tree:
    """`program(*arguments)`, with a mesh of devices for its runs if `spread`.

    A program that has a choice to make ends in a further parameter, for the `Execution`.
    """

    def call(arguments: tuple[object, ...], execution: Execution) -> Tree:
        return program(*arguments, execution) if _takes_execution(program) else program(*arguments)

    if not is_eager(*arguments):
        # Placement is then the user's to choose.
        differentiated = not on_cpu() and is_differentiated(arguments)
        execution = Execution(enabled(), False, on_cpu(), None, differentiated)
        return with_automatic_axes(lambda *args: call(args, execution), arguments)

    def run(arguments: tuple[object, ...], mesh: Mesh | None) -> Tree:
        execution = Execution(enabled(), True, on_cpu(), mesh)
        # NaN marks a missing value or a failed row, and the status says why.
        with jax.debug_nans(False) if jax.config.jax_debug_nans else contextlib.nullcontext():  # pyright: ignore[reportAttributeAccessIssue]
            try:
                return call(arguments, execution)
            except jax.errors.JaxRuntimeError as error:
                if not execution.kernels or "RESOURCE_EXHAUSTED" in str(error):
                    raise
                # XLA refuses a kernel that holds something which it cannot compile in one piece.
                return call(arguments, execution.traced())

    return run_on_devices(run, arguments, spread)
