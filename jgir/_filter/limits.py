"""The three limits on alpha, and the search for them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.checks import as_count, as_floats, check_kind, check_shape
from .._core.devices import Execution, launch
from .._core.errors import InputError
from .._core.hooks import is_traced, one_kernel
from .._core.linalg import last_true
from .._core.results import Result
from .._core.types import Numbers, Row, Values
from .._plant.model import Model, check_linear
from .._plant.sample import Logs
from .covariance import Covariance, advance_covariance, late_growth
from .filters import (
    AbstractFilter,
    HInfinity,
    Kalman,
    linear_part,
    with_peak,
)
from .pipeline import Pipeline, can_fuse

WIDEST = np.array([1e-30, 1e30])
"""The ends between which a limit is sought."""
SETTLED_ROWS = 1000
"""The horizon for a constant model when the caller gives none."""
_Judged = tuple[Covariance, Bool[Array, ""]]
"""The state, and whether every update so far was defined."""


class AlphaLimits(Result):
    """The largest alpha for which each condition holds at every row; inf if there is no limit.

    bound:    `P^-1 - alpha L'SL > 0`. Past it the filter runs, without its guarantee.
    stable:   the products of `A (I - K C)` do not keep growing. Past it the filter fails.
    defined:  `P^-1 - alpha L'SL + C'R^-1 C > 0`. Past it the filter fails.
    """

    bound: Float[Array, ""]
    stable: Float[Array, ""]
    defined: Float[Array, ""]


def alpha_limits(
    model: Model,
    filter: AbstractFilter | None = None,
    *,
    rows: int | None = None,
    y: Numbers | None = None,
) -> AlphaLimits:
    """Find alpha's limits for a model, with the S and L of `filter`, whose own alpha is ignored.

    If that alpha varies by row, its shape is kept, and the limits are those of its peak.
    The horizon is that of `y`, whose missing values count, or else `rows`, the length of the
    varying matrices, or 1,000 rows for a constant model. The limits have no gradient.
    """
    check_linear(model)
    linear = None if filter is None else linear_part(filter)
    if linear is None or isinstance(linear, Kalman):
        linear = HInfinity(0.0)
    check_kind("filter", linear, HInfinity, "HInfinity(alpha, S, L)")
    pipeline = Pipeline(model, linear)
    seen = channels_seen(pipeline, rows, y)
    return AlphaLimits(*launch(largest_alphas, pipeline, seen, WIDEST, np.arange(3)))


def channels_seen(pipeline: Pipeline, rows: int | None, y: Numbers | None) -> Values:
    """The pattern of `y`, or complete rows over the default horizon."""
    outputs = pipeline.plant.outputs
    if y is None:
        length = pipeline.length(None if rows is None else as_count("rows", rows, least=1))
        return np.ones((length or SETTLED_ROWS, outputs), bool)
    if rows is not None:
        raise InputError("give rows or y, not both")
    log = as_floats("y", y)
    check_shape("y", log, ("T", outputs))
    return ~(jnp if is_traced(log) else np).isnan(log)


def with_alpha(pipeline: Pipeline, alpha: ArrayLike) -> Pipeline:
    """The pipeline of the linear filter, with this alpha, or this peak of a varying one."""
    linear = with_peak(linear_part(pipeline.filter), alpha)
    if "alpha" in pipeline.matrices:
        pipeline = eqx.tree_at(lambda x: x.matrices["alpha"], pipeline, linear.alpha[:, None, None])
    return eqx.tree_at(lambda x: x.filter, pipeline, linear)


def judge(
    pipeline: Pipeline, seen: Bool[Array, "patterns T p"], growth: bool, fused: bool
) -> tuple[Bool[Array, " 3"], Array | None]:
    """Which conditions of `AlphaLimits` hold on all patterns; and their `late_growth` if asked."""

    def step(carry: _Judged, row: Row, seen: Array) -> tuple[_Judged, Array | None]:
        state, gains = advance_covariance(pipeline.filter, carry[0], row, seen)
        return (state, carry[1] & gains.defined), gains.F if growth else None

    def one(seen: Array) -> tuple[Array, Array | None]:
        start = (pipeline._start_filter()[0], jnp.asarray(True))
        (state, defined), F = pipeline.scan(step, start, seen, len(seen))
        status = pipeline._final_status(state)
        periods = [len(M) for x in pipeline.periodic if (M := pipeline.matrices[x]).ndim == 3]
        holds = jnp.stack([status.bound_holds & defined, status.ok, defined])
        return holds, late_growth(F, periods) if F is not None else None

    holds, rates = one_kernel(lambda seen: lax.map(one, seen), fused)(seen)
    return holds.all(axis=0), rates


def _last_working(
    works: Callable[[Pipeline], Array], pipeline: Pipeline, ends: Array, tolerance: float = 1e-6
) -> Array:
    """The largest alpha between `ends` that works. It is 0 if none does, and inf if all do."""
    fixed, (low, high) = lax.stop_gradient(pipeline), jnp.log(ends.astype(pipeline.dtype))
    below, above = last_true(lambda x: works(with_alpha(fixed, jnp.exp(x))), low, high, tolerance)
    return jnp.where(below == low, 0, jnp.where(above == high, jnp.inf, jnp.exp(below)))


@eqx.filter_jit
def largest_alphas(
    pipeline: Pipeline, seen: Array, ends: Array, conditions: Array, execution: Execution
) -> list[Array]:
    """The limit between `ends` for each of these conditions, numbered as in `AlphaLimits`."""
    fused = can_fuse(pipeline, execution)

    def limit(condition: Array) -> Array:
        return _last_working(
            lambda tried: judge(tried, seen[None], False, fused)[0][condition], pipeline, ends
        )

    return list(lax.map(limit, conditions))


@eqx.filter_jit
def largest_alpha_on(pipeline: Pipeline, log: Logs, ends: Array) -> Array:
    """The limit of stability on one log, for a plant whose matrices depend on the estimate."""
    alone = Pipeline(pipeline.plant, pipeline.filter)
    return _last_working(lambda x: x.run(log.sample())[0].status.ok, alone, ends, 1e-3)
