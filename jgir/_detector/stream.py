"""One row at a time, from Python.

A row is a few microseconds of arithmetic, and each array that crosses into a compiled call costs
about as much. So the detector, the state and the result each cross as a single flat array.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import as_floats, check_covariance, check_finite, check_shape
from .._errors import InputError
from .._filter.status import Status, record
from .._runtime import cast, inline_device, one_kernel
from .._types import Row
from .search import (
    Detection,
    Search,
    advance_tracker,
    best_candidate,
    start_tracker,
    without_failed,
)

Module = TypeVar("Module")
Method = TypeVar("Method", bound=Callable[..., Any])

# A count is stored as two floats, its quotient and remainder, so float32 holds it exactly.
_BASE = 2**16


class StreamState(eqx.Module):
    """What `Detector.step` carries from row to row. Its size is fixed and its layout private."""

    packed: Float[Array, " entries"]


class _Layout(NamedTuple):
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @property
    def entries(self) -> int:
        return sum(math.prod(shape) * (2 if kind.kind == "i" else 1) for shape, kind in self.leaves)


def _layout(tree: Any) -> _Layout:
    leaves, structure = jax.tree.flatten(tree)
    return _Layout(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))


def _pack(tree: Any, dtype: Any) -> Array:
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf >> 16, leaf & (_BASE - 1)] if leaf.dtype.kind == "i" else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


def _unpack(packed: Array, layout: _Layout) -> Any:
    leaves, start = [], 0
    for shape, dtype in layout.leaves:
        parts = []
        for _ in range(2 if dtype.kind == "i" else 1):
            parts.append(packed[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        leaves.append(parts[0] * _BASE + parts[1] if dtype.kind == "i" else parts[0])
    return jax.tree.unflatten(layout.structure, leaves)


def start_stream(search: Search) -> StreamState:
    return StreamState(_pack(start_tracker(search), search.schedule.dtype))


def advance_stream(
    search: Search, packed: Array, y: Array, u: Array | None, own: Row
) -> tuple[Array, Detection]:
    """One row as a pure function. `own` holds matrices that replace the detector's."""
    schedule = search.schedule
    layout = _layout(jax.eval_shape(start_tracker, search))
    check_shape("state", packed, (layout.entries,), ", as this detector's init() gives it")
    tracker = _unpack(packed, layout)
    k, status = tracker.spread.row, tracker.spread.status
    for name, M in schedule.matrices.items():
        if M.ndim == 3 and name not in own and name not in schedule.periodic:
            status = record(status, k >= len(M), Status.EXHAUSTED, k)
    tracker = tracker._replace(spread=tracker.spread._replace(status=status))
    y, u, own = cast((y, u, own), schedule.dtype)
    tracker, h = advance_tracker(search, tracker, schedule.at(k) | own, ~jnp.isnan(y), y, u)
    status = tracker.spread.status
    found = without_failed(best_candidate(search, tracker, h, theta=True), ~status.ok)
    return _pack(tracker, schedule.dtype), Detection(status=status, **found)


def as_row(search: Search, given: dict[str, Any]) -> Row:
    """A row's own matrices, checked against those that they replace."""
    model, row = search.schedule.model, {}
    shapes = {name: M.shape[-2:] for name, M in search.schedule.matrices.items()}
    shapes["N"] = (model.states, model.outputs)
    if model.inputs:
        shapes |= {"B": (model.states, model.inputs), "D": (model.outputs, model.inputs)}
    for name, value in given.items():
        if name not in shapes:
            raise InputError(f"a row may bring {', '.join(sorted(shapes))}, but not {name}")
        row[name] = as_floats(name, value)
        check_shape(name, row[name], shapes[name])
        check_finite(name, row[name])
        if name in ("Q", "R", "S"):
            check_covariance(name, row[name])
    return row


class Stepper:
    """A detector packed for calls from plain Python, on the CPU and on the caller's thread."""

    def __init__(self, search: Search) -> None:
        self.search = search
        model, self._m, self._dtype = search.schedule.model, search.m, search.schedule.dtype
        self.shapes = ((model.outputs,), (model.inputs,) if model.inputs else None)
        arrays, static = eqx.partition(search, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        packed = np.asarray(jax.jit(_pack, static_argnums=1)(arrays, self._dtype))
        self._packed = jax.device_put(packed, inline_device())
        self._program = _program(_layout(arrays), structure, tuple(leaves))
        self._status: tuple[list[float], Any] = ([], None)

    def __call__(
        self, state: StreamState, y: Any, u: Any, own: Row
    ) -> tuple[StreamState, Detection]:
        parts = (y, state.packed) if u is None else (y, u, state.packed)
        answer = np.asarray(
            self._program(self._packed, np.concatenate(parts, dtype=self._dtype), own)
        )
        m, end = self._m, 9 + self._m * (self._m + 2)
        # A copy, or keeping the result would keep the state too.
        sizes = answer[9:end].copy()
        high, low, *counts = answer[:8].tolist()
        known, status = self._status
        if counts != known:
            status = Status(*np.int32(np.array(counts[::2]) * _BASE + counts[1::2]))  # pyright: ignore[reportGeneralTypeIssues]
            self._status = counts, status
        found = _assemble(
            Detection,
            statistic=answer[8],
            onset=np.int32(high * _BASE + low),
            status=status,
            theta=sizes[:m],
            identifiable=sizes[m : 2 * m].astype(bool),
            theta_covariance=sizes[2 * m :].reshape(m, m),
        )
        return _assemble(StreamState, packed=answer[end:]), found


def _assemble(kind: type[Module], **fields: Any) -> Module:
    """Build a module as unflattening does, without the checks that would cost more than the row."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module


@functools.lru_cache(maxsize=64)
def _program(layout: _Layout, structure: Any, static: tuple[Any, ...]) -> Callable[..., Array]:
    def unpack(detector: Array) -> Search:
        return eqx.combine(_unpack(detector, layout), jax.tree.unflatten(structure, static))

    def step(detector: Array, given: Array, own: Row) -> Array:
        search = unpack(detector)
        p, inputs = search.schedule.model.outputs, search.schedule.model.inputs
        u = given[p : p + inputs] if inputs else None
        state, found = advance_stream(search, given[p + inputs :], given[:p], u, own)
        sizes = (found.theta, found.identifiable, found.theta_covariance)
        return _pack((found.onset, found.status, found.statistic, sizes, state), state.dtype)

    return jax.jit(lambda *args: one_kernel(step, unpack(args[0]).elementwise)(*args))


def quick_method(function: Method) -> Method:
    """A method that binds as a `jax.tree_util.Partial`. Equinox's way takes longer than a row."""

    class Binder:
        def __get__(self, module: Any, kind: type | None = None) -> Any:
            return function if module is None else jax.tree_util.Partial(function, module)

    return Binder()  # pyright: ignore[reportReturnType]


_steppers: dict[int, Stepper] = {}


def stepper_for(detector: Any, prepare: Callable[[], Search]) -> Stepper:
    """The stepper of a detector, kept for as long as that object lives."""
    key = id(detector)
    if key not in _steppers:
        _steppers[key] = Stepper(prepare())
        weakref.finalize(detector, _steppers.pop, key)
    return _steppers[key]
