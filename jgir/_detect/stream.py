"""One row at a time, from Python.

A row is a few microseconds of arithmetic, and each array that crosses into a compiled call costs
about as much. So the detector, the state and the result each cross as a single flat array.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.checks import check_shape
from .._core.hooks import inline_device, one_kernel
from .._core.status import Status
from .._core.switch import Execution
from .._core.types import Row
from .._filter.pipeline import Pipeline
from .._plant.sample import Logs
from .results import Detection, best_candidate, without_failed
from .search import can_fuse_search

Module = TypeVar("Module")

# A count is stored as two floats, its quotient and remainder, so float32 holds it exactly.
_BASE = 2**16


class StreamState(eqx.Module):
    """What `Detector.step` carries from row to row. Its size is fixed and its layout private."""

    packed: Float[Array, " entries"]


class _Layout(NamedTuple):
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @property
    def entries(self) -> int:
        return sum(math.prod(shape) * (2 if kind.kind == "i" else 1) for shape, kind in self.leaves)


def _layout(tree: PyTree) -> _Layout:
    leaves, structure = jax.tree.flatten(tree)
    return _Layout(structure, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))


def _pack(tree: PyTree, dtype: np.dtype) -> Array:
    parts = []
    for leaf in jax.tree.leaves(tree):
        parts += [leaf >> 16, leaf & (_BASE - 1)] if leaf.dtype.kind == "i" else [leaf]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


def _unpack(packed: Array, layout: _Layout) -> PyTree:
    leaves, start = [], 0
    for shape, dtype in layout.leaves:
        parts = []
        for _ in range(2 if dtype.kind == "i" else 1):
            parts.append(packed[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        leaves.append(parts[0] * _BASE + parts[1] if dtype.kind == "i" else parts[0])
    return jax.tree.unflatten(layout.structure, leaves)


def start_stream(pipeline: Pipeline) -> StreamState:
    return StreamState(_pack(pipeline.init(), pipeline.dtype))


def advance_stream(
    pipeline: Pipeline, packed: Array, row: Logs, own: Row
) -> tuple[Array, Detection]:
    """`Pipeline.step` on a packed state. `own` holds matrices that replace the detector's."""
    layout = _layout(jax.eval_shape(pipeline.init))
    check_shape("state", packed, (layout.entries,), ", as this detector's init() gives it")
    state, step = pipeline.step(_unpack(packed, layout), row.sample(matrices=own))
    found = without_failed(best_candidate(state, *step), ~state.status.ok)
    return _pack(state, pipeline.dtype), Detection(status=state.status, **found)


class Stepper:
    """A detector packed for calls from plain Python, on the CPU and on the caller's thread."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self._dtype = pipeline, pipeline.dtype
        model: Any = pipeline.plant
        self._m = pipeline.matrices["Psi"].shape[-1]
        timed = getattr(model, "continuous", False)
        self.shapes = (
            (model.outputs,),
            (model.inputs,) if model.inputs else None,
            () if timed else None,
        )
        arrays, static = eqx.partition(pipeline, eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        packed = np.asarray(jax.jit(_pack, static_argnums=1)(arrays, self._dtype))
        self._packed = jax.device_put(packed, inline_device())
        self._program = _program(_layout(arrays), structure, tuple(leaves))
        self._status: tuple[list[float], Status | None] = ([], None)

    def __call__(
        self,
        state: StreamState,
        y: np.ndarray,
        u: np.ndarray | None,
        dt: np.ndarray | None,
        own: Row,
    ) -> tuple[StreamState, Detection]:
        parts = (y, state.packed) if u is None else (y, u, state.packed)
        parts = parts if dt is None else (*parts, dt.reshape(1))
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


def _assemble(kind: type[Module], **fields: object) -> Module:
    """Build a module as unflattening does, without the checks that would cost more than the row."""
    module = object.__new__(kind)
    object.__setattr__(module, "__dict__", fields)
    return module


@functools.lru_cache(maxsize=64)
def _program(layout: _Layout, structure: Any, static: tuple[Hashable, ...]) -> Callable[..., Array]:
    def unpack(detector: Array) -> PyTree:
        return eqx.combine(_unpack(detector, layout), jax.tree.unflatten(structure, static))

    def step(detector: Array, given: Array, own: Row) -> Array:
        pipeline = unpack(detector)
        p, inputs = pipeline.plant.outputs, pipeline.plant.inputs
        u = given[p : p + inputs] if inputs else None
        packed, dt = given[p + inputs :], None
        if getattr(pipeline.plant, "continuous", False):
            packed, dt = packed[:-1], packed[-1]
        state, found = advance_stream(pipeline, packed, Logs(given[:p], u, dt), own)
        sizes = (found.theta, found.identifiable, found.theta_covariance)
        return _pack((found.onset, found.status, found.statistic, sizes, state), state.dtype)

    execution = Execution(fast=True, eager=True, cpu=True)
    return jax.jit(lambda *x: one_kernel(step, can_fuse_search(unpack(x[0]), execution))(*x))


_steppers: dict[int, Stepper] = {}


def stepper_for(detector: eqx.Module, prepare: Callable[[], Pipeline]) -> Stepper:
    """The stepper of a detector, kept for as long as that object lives."""
    key = id(detector)
    if key not in _steppers:
        _steppers[key] = Stepper(prepare())
        weakref.finalize(detector, _steppers.pop, key)
    return _steppers[key]
