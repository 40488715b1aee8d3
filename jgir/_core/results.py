"""Results that print their numbers, and the status that each of them holds.

A `Status` says whether a run failed, where and why, as arrays that can leave a compiled program.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .hooks import is_traced, traced_once


class Result(eqx.Module):
    """Equinox would show each array as its type and shape alone."""

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = Result.__repr__

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        parts = [f"{name}={_shown(x)}" for name, x in fields.items() if x is not None]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= 100 and "\n" not in line:
            return line
        return "\n  ".join([f"{type(self).__name__}(", *(f"{part}," for part in parts)]) + "\n)"


def _shown(value: PyTree) -> str:
    if not eqx.is_array(value) or is_traced(value):
        return repr(value).replace("\n", "\n  ")
    array = np.asarray(value)
    text = np.array2string(array, 10**6, 4, separator=", ", threshold=6, edgeitems=2)
    return " ".join(text.split()) + (f" {array.shape}" if "..." in text else "")


class Status(Result):
    """The first failure of a run. From `batch` and `vmap`, each field has one entry per run.

    `cause` is one of the constants below and `row` is where it happened, or -1. `bound_row` is
    the first row at which the H-infinity bound does not hold, or -1; that is no failure.
    """

    OK: ClassVar[int] = 0
    UNDEFINED: ClassVar[int] = 1
    """`P^-1 - alpha L'SL + C'R^-1 C` is not positive definite."""
    UNSTABLE: ClassVar[int] = 2
    """The products of `A (I - K C)` keep growing."""
    SINGULAR: ClassVar[int] = 3
    """The covariance of the innovation is not positive definite."""
    NOT_FINITE: ClassVar[int] = 4
    """An input was inf or NaN, or a number overflowed."""
    EXHAUSTED: ClassVar[int] = 5
    """A stream ran past the last row of a time-varying matrix."""
    H_NOT_FINITE: ClassVar[int] = 6
    """A nonlinear plant's h, its derivative or R is inf or NaN, or a variance is negative."""
    F_NOT_FINITE: ClassVar[int] = 7
    """The same for f and Q."""
    NOT_INTEGRATED: ClassVar[int] = 8
    """The solver did not get through a row of a plant in continuous time."""
    BAD_STATISTIC: ClassVar[int] = 9
    """A test of your own gave NaN, or a `score` gave NaN, inf or a negative number."""

    cause: Int[Array, "*runs"]
    row: Int[Array, "*runs"]
    bound_row: Int[Array, "*runs"]

    @property
    def ok(self) -> Bool[Array, "*runs"]:
        """Whether the run got through without a failure."""
        return self.cause == Status.OK

    @property
    def bound_holds(self) -> Bool[Array, "*runs"]:
        """Whether the H-infinity bound held at every row."""
        return self.bound_row < 0


def healthy() -> Status:
    return Status(jnp.int32(Status.OK), jnp.int32(-1), jnp.int32(-1))


@traced_once
def record(status: Status, failed: Array | bool, cause: Array | int, row: Array) -> Status:
    """Note a failure at `row`, unless there is one no later."""
    first = jnp.asarray(failed) & (status.ok | (row < status.row))
    return Status(
        jnp.where(first, cause, status.cause), jnp.where(first, row, status.row), status.bound_row
    )


def record_first(status: Status, failed: Bool[Array, "T *runs"], cause: int) -> Status:
    """`record` for the first of the rows that failed."""
    rows = len(failed)
    first = jnp.where(failed, lax.broadcasted_iota(jnp.int32, failed.shape, 0), rows).min(axis=0)
    return record(status, first < rows, cause, first)


def record_overflow(status: Status, row: Array, *trees: PyTree) -> Status:
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(trees)]).all()
    return record(status, ~finite, Status.NOT_FINITE, row)


def without_failed(found: dict[str, Array], status: Status, rows: int | None) -> dict[str, Array]:
    """Leave nothing in a failed row that could pass for a result. `rows` is None for one row."""
    failed, fills = ~status.ok, {"statistic": jnp.inf, "onset": -1, "identifiable": False}
    if rows is not None:
        failed &= jnp.arange(rows, dtype=jnp.int32) >= status.row

    def blank(array: Array, fill: float) -> Array:
        mask = failed.reshape(failed.shape + (1,) * (array.ndim - failed.ndim))
        return jnp.where(mask, fill, array)

    return {name: blank(array, fills.get(name, jnp.nan)) for name, array in found.items()}
