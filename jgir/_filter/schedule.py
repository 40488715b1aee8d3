"""Hand out constant, varying and periodic matrices row by row."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._linalg import SMALL, total
from .._model import Model, common_length, model_matrices
from .._runtime import cast
from .._types import Matrix, Row
from .kinds import AbstractFilter, HInfinity, Kalman, linear_part
from .recursion import (
    Gains,
    Innovation,
    Mean,
    Spread,
    advance_mean,
    advance_spread,
    final_status,
    start_mean,
    start_spread,
)
from .status import Status

Carry = TypeVar("Carry")


class Schedule(eqx.Module):
    """A filter and every matrix that it, the model and the faults need, in one dtype."""

    model: Model
    filter: AbstractFilter
    matrices: dict[str, Matrix]
    periodic: tuple[str, ...] = eqx.field(static=True)
    constant: bool = eqx.field(static=True)
    """Whether the model and the filter are the same at every row. The faults may still vary."""

    def __init__(
        self,
        model: Model,
        filter: AbstractFilter,
        faults: dict[str, Matrix] | None = None,
        dtype: Any = None,
    ) -> None:
        own, linear = filter.matrices(model), linear_part(filter)
        self.periodic = tuple(own) if isinstance(linear, HInfinity) and linear.periodic else ()
        matrices = model_matrices(model) | own
        self.constant = all(M.ndim == 2 for M in matrices.values())
        dtype = model.A.dtype if dtype is None else jnp.result_type(model.A, dtype)
        self.model, self.filter = cast((model, filter), dtype)
        self.matrices = cast(matrices | (faults or {}), dtype)

    @property
    def dtype(self) -> Any:
        return self.model.A.dtype

    @property
    def elementwise(self) -> bool:
        """Whether a row is plain arithmetic, which `one_kernel` needs."""
        small = all(max(M.shape[-2:]) <= SMALL for M in self.matrices.values())
        return small and type(linear_part(self.filter)) in (Kalman, HInfinity)

    def length(self, rows: int | None = None) -> int | None:
        """The rows that the varying matrices cover, checked against `rows`."""
        finite = {name: M for name, M in self.matrices.items() if name not in self.periodic}
        return common_length(finite, rows)

    def at(self, k: Array | int) -> Row:
        """The matrices of row k. Past the end of a varying one, its last."""
        return {
            name: M
            if M.ndim == 2
            else lax.dynamic_index_in_dim(M, k % len(M) if name in self.periodic else k, 0, False)
            for name, M in self.matrices.items()
        }

    def scan(
        self,
        step: Callable[[Carry, Row, Any], tuple[Carry, Any]],
        carry: Carry,
        data: Any,
        rows: int,
    ) -> tuple[Carry, Any]:
        """`lax.scan` of `step(carry, row's matrices, row's data)`."""
        self.length(rows)
        fixed = {name: M for name, M in self.matrices.items() if M.ndim == 2}
        # Scanned rather than indexed, so that a gradient costs O(T) and not O(T^2).
        varying = {
            name: M[jnp.arange(rows) % len(M)] if name in self.periodic else M
            for name, M in self.matrices.items()
            if M.ndim == 3
        }
        return lax.scan(lambda c, x: step(c, fixed | x[0], x[1]), carry, (varying, data), rows)

    def finish(self, spread: Spread) -> Status:
        if not self.constant:
            return spread.status
        return final_status(self.filter, spread, self.at(0))

    def gains(
        self, seen: Bool[Array, "T p"], keep: Callable[[Gains, Row], Any] = lambda gains, _: gains
    ) -> tuple[Any, Status]:
        """The covariance half alone: `keep(gains, row)` for every row, and the status."""

        def step(spread: Spread, row: Row, seen: Array) -> tuple[Spread, Any]:
            spread, taken = advance_spread(self.filter, spread, row, seen)
            return spread, keep(taken.gains, row)

        spread, kept = self.scan(step, start_spread(self.model, self.filter), seen, len(seen))
        return kept, self.finish(spread)


def scan_means(
    keep: Callable[[Mean, Innovation, Any], Any],
    schedule: Schedule,
    shared: tuple[Any, ...],
    ys: Array,
    us: Array | None,
) -> Any:
    """The mean half alone, for runs that share `(gains, seen, ...)` with rows first.

    Gives `keep(mean, innovation, the row's share)`, with rows first and runs last, where they are
    vectorised.
    """

    def step(means: Mean, row: Row, data: Any) -> tuple[Mean, Any]:
        shared, y, u = data

        def advance(mean: Mean, y: Array, u: Array | None) -> tuple[Mean, Any]:
            following, new = advance_mean(schedule.filter, mean, shared[0], row, shared[1], y, u)
            # An input that is not finite fails its own row, not the next.
            new = new._replace(white=new.white + 0 * total(following.x))
            return following, keep(mean, new, shared)

        return jax.vmap(advance, in_axes=-1, out_axes=-1)(means, y, u)

    start = jax.tree.map(lambda x: jnp.tile(x[:, None], len(ys)), start_mean(schedule.model))
    ys, us = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (ys, us))
    return schedule.scan(step, start, (shared, ys, us), len(ys))[1]
