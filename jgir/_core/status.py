"""Whether a run failed, where and why, as arrays that can leave a compiled program."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .results import Result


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


def record_bound(status: Status, holds: Array | bool, row: Array) -> Status:
    first = status.bound_holds & jnp.logical_not(holds)
    return Status(status.cause, status.row, jnp.where(first, row, status.bound_row))


def failed_rows(status: Status, rows: int) -> Bool[Array, " T"]:
    return ~status.ok & (jnp.arange(rows, dtype=jnp.int32) >= status.row)


def blank(array: Array, failed: Bool[Array, "*T"], fill: float) -> Array:
    """`array`, whose first axes are those of `failed`, set to `fill` there."""
    return jnp.where(failed.reshape(failed.shape + (1,) * (array.ndim - failed.ndim)), fill, array)
