"""One row at a time, from Python.

A row is a few microseconds of arithmetic, and each array that crosses into a compiled call costs
about as much. So the detector, the state and the result each cross as a single flat array.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.checks import check_shape
from .._core.devices import Execution
from .._core.hooks import inline_device, one_kernel
from .._core.results import Status, without_failed
from .._core.types import Numbers, Row, Tree
from .._filter.pipeline import Pipeline
from .._plant.sample import Logs
from .gir import Detection
from .search import best_candidate, can_fuse_search

Module = TypeVar("Module")

# A count is stored as two floats, its quotient and remainder, so float32 holds it exactly.
_BASE = 2**16


class StreamState(eqx.Module):
    """What `Detector.step` carries from row to row. Its size is fixed and its layout private."""

    packed: Float[Array, " entries"]


def _pack(tree: PyTree, dtype: np.dtype) -> Array:
    parts = []
    for leaf in filter(eqx.is_array, jax.tree.leaves(tree)):
        parts += [leaf >> 16, leaf & (_BASE - 1)] if leaf.dtype.kind == "i" else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


def _unpack(packed: Array, shapes: Tree) -> Tree:
    """The tree with a part of `packed` for each of its leaves that is a shape."""
    arrays = [x for x in jax.tree.leaves(shapes) if isinstance(x, jax.ShapeDtypeStruct)]
    sizes = [x.size for x in arrays for _ in range(2 if x.dtype.kind == "i" else 1)]
    check_shape("state", packed, (sum(sizes),), ", as this detector's init() gives it")
    parts = (packed[i:j] for i, j in itertools.pairwise(np.cumsum([0, *sizes])))

    def take(like: jax.ShapeDtypeStruct) -> Array:
        part = next(parts).astype(like.dtype)
        part = part * _BASE + next(parts).astype(like.dtype) if like.dtype.kind == "i" else part
        return part.reshape(like.shape)

    return jax.tree.map(lambda x: take(x) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes)


def start_stream(pipeline: Pipeline) -> StreamState:
    return StreamState(_pack(pipeline.init(), pipeline.dtype))


def advance_stream(
    pipeline: Pipeline, packed: Array, row: Logs, own: Row
) -> tuple[Array, Detection]:
    """`Pipeline.step` on a packed state. `own` holds matrices that replace the detector's."""
    before = _unpack(packed, jax.eval_shape(pipeline.init))
    state, step = pipeline.step(before, row.sample(matrices=own))
    found = without_failed(best_candidate(state, *step), state.status, None)
    return _pack(state, pipeline.dtype), Detection(status=state.status, **found)


class Stepper:
    """A detector packed for calls from plain Python, on the CPU and on the caller's thread."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self._dtype = pipeline, pipeline.dtype
        self._m, inputs = pipeline.matrices["Psi"].shape[-1], getattr(pipeline.plant, "inputs", 0)
        self.u_shape = (inputs,) if inputs else None
        self._shapes = (pipeline.plant.outputs,), self.u_shape
        self._timed = getattr(pipeline.plant, "continuous", False)
        packed = np.asarray(eqx.filter_jit(_pack)(pipeline, self._dtype))
        self._packed = jax.device_put(packed, inline_device())
        leaves, structure = jax.tree.flatten(pipeline)
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        self._program = _program(structure, tuple(shapes))
        self._status: tuple[list[float], Status | None] = ([], None)

    def is_ready(self, row: Logs) -> bool:
        """Whether it has float arrays of the right shapes. Any other row needs the full check."""
        shapes = _ready_shape(row.y), _ready_shape(row.u)
        return shapes == self._shapes and row.dt is None and not self._timed

    def __call__(self, state: StreamState, row: Logs, own: Row) -> tuple[StreamState, Detection]:
        parts = (row.y, state.packed) if row.u is None else (row.y, row.u, state.packed)
        parts = parts if row.dt is None else (*parts, row.dt.reshape(1))
        given = np.concatenate(parts, dtype=self._dtype)
        answer = np.asarray(self._program(self._packed, given, own))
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


def _ready_shape(value: Numbers | None) -> tuple[int, ...] | str | None:
    if type(value) is np.ndarray and value.dtype.char in "df":
        return value.shape
    return None if value is None else "unchecked"


def _assemble(kind: type[Module], **fields: object) -> Module:
    """Build a module as unflattening does, without the checks that would cost more than the row."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module


@functools.lru_cache(maxsize=64)
def _program(structure: Any, leaves: tuple[Hashable, ...]) -> Callable[..., Array]:
    shapes = structure.unflatten(leaves)
    p, inputs = shapes.plant.outputs, shapes.plant.inputs

    def step(detector: Array, given: Array, own: Row) -> Array:
        u = given[p : p + inputs] if inputs else None
        packed, dt = given[p + inputs :], None
        if getattr(shapes.plant, "continuous", False):
            packed, dt = packed[:-1], packed[-1]
        row = Logs(given[:p], u, dt)
        state, found = advance_stream(_unpack(detector, shapes), packed, row, own)
        sizes = (found.theta, found.identifiable, found.theta_covariance)
        return _pack((found.onset, found.status, found.statistic, sizes, state), state.dtype)

    fused = can_fuse_search(shapes, Execution(fast=True, eager=True, cpu=True))
    return jax.jit(one_kernel(step, fused))


_steppers: dict[int, Stepper] = {}


def stepper_for(detector: eqx.Module, prepare: Callable[[], Pipeline]) -> Stepper:
    """The stepper of a detector, kept for as long as that object lives."""
    key = id(detector)
    if key not in _steppers:
        _steppers[key] = Stepper(prepare())
        weakref.finalize(detector, _steppers.pop, key)
    return _steppers[key]
