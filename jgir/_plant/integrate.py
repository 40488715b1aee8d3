"""One row of a plant in continuous time, by diffrax, which is loaded on first use.

Along the path x(t), with J = df/dx there:

    A' = J A        Psi' = J Psi + df/dtheta        B' = J B + df/du        X' = J X + X J' + Q

These are integrated with x, not differentiated through the solver: at rest x alone would allow
one long step, and its derivatives would be wrong.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._core.checks import as_count, as_scalar
from .._core.errors import InputError
from .._core.linalg import diagonal, dot, eps, identity, symmetric

if TYPE_CHECKING:
    import diffrax

MOST_STEPS = 4096
Each = Callable[[Callable[[Array], Any], Array], Any]
"""Maps a function that calls the user's over points."""
Point = tuple[Array, Array | None, Array | None]
"""x, and the fault's size and the change in u where their derivatives are needed."""


def derivatives(function: Callable[..., Array], at: Point) -> tuple[Any, ...]:
    """The Jacobian in each argument, or None for one that is None. That in u is kept finite.

    Each is taken alone, so that an infinite slope in one argument does not spoil the others.
    """
    J, Psi, B = (None if x is None else jax.jacfwd(function, i)(*at) for i, x in enumerate(at))
    return J, Psi, None if B is None else jnp.where(jnp.isfinite(B), B, 0)


class Motion(NamedTuple):
    """The next state, how far from it the sigma points end, and its derivatives and covariance."""

    x: Float[Array, " n"]
    offsets: Float[Array, "2n n"] | None
    A: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    Psi: Float[Array, "n m"] | None
    B: Float[Array, "n l"] | None


class Integrator(eqx.Module):
    solver: "diffrax.AbstractSolver | None" = eqx.field(static=True)
    tolerance: float | None = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)

    def __init__(self, solver: object, tolerance: float | None, substeps: int | None) -> None:
        if solver is not None:
            import diffrax

            if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
                raise InputError(
                    "solver must be one of diffrax's with an error estimate, such as "
                    f"diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff plant, but is {solver!r}"
                )
        if tolerance is not None:
            as_scalar("tolerance", tolerance, positive=True)
        if substeps is not None and (solver is not None or tolerance is not None):
            raise InputError("substeps fixes the steps, so leave out solver and tolerance")
        self.solver, self.tolerance = solver, tolerance and float(tolerance)
        self.substeps = None if substeps is None else as_count("substeps", substeps, least=1)

    @property
    def calls_lineax(self) -> bool:
        """Whether the solver is implicit, and none of those that `Stiff` stands in for."""
        rule = getattr(self.solver, "solver", self.solver)
        return hasattr(rule, "root_finder") and not hasattr(self.solver, "tableau")

    def advice(self) -> str:
        """Why it may not have got through a row from a point where f is finite, and the cure."""
        cause = "If the plant is stiff, use solver=diffrax.Kvaerno5()."
        if self.substeps is not None:
            cause = (
                f"Its steps may be too long there, with substeps={self.substeps}: raise that, or "
                f"leave it out for steps that adapt. {cause}"
            )
        elif hasattr(self.solver, "root_finder"):
            cause = f"{MOST_STEPS} steps were too few: raise tolerance."
        return (
            f"{cause} If f jumps, smooth it. If the state runs away within the row, or leaves the "
            "range where f is defined, bound it in f, as in jnp.sqrt(jnp.maximum(x, 1e-9))."
        )

    def __call__(
        self,
        rate: Callable[..., Array],
        density: Callable[[Array], Array],
        at: Point,
        offsets: Array | None,
        P: Array,
        dt: Array,
        each: Each,
    ) -> tuple[Motion, Bool[Array, ""], Bool[Array, ""]]:
        """Follow `rate(x, theta, u)` from `at` for the time dt.

        Also gives whether f and Q are in order at the start, and whether the solver got through.
        """
        x, fixed, tolerance = at[0], at[1:], self.tolerance or eps(P) ** 0.5
        # Errors count against each state's own uncertainty, so neither units nor offsets matter.
        unit = jnp.sqrt(jnp.abs(diagonal(P + density(x) * dt))) + 100 * eps(x) / tolerance * abs(x)
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1))
        ratio = unit[:, None] / unit[None, :]

        def field(scaled: Motion) -> Motion:
            """The change over the whole row, in `unit`."""
            now = x + unit * scaled.x
            slope, (J, *forcing) = rate(now, *fixed), derivatives(rate, (now, *fixed))
            J, spread = dt * J / ratio, None
            if scaled.offsets is not None:
                points = now[None, :] + unit[None, :] * scaled.offsets
                slopes = each(lambda point: rate(point, *fixed), points)
                spread = (slopes - slope[None, :]) * (dt / unit)[None, :]
            Psi, B = (
                None if M is None else dot(J, M) + force * (dt / unit)[:, None]
                for M, force in zip(scaled[-2:], forcing, strict=True)
            )
            X = 2 * symmetric(dot(J, scaled.Q)) + dt * density(now) / jnp.outer(unit, unit)
            return Motion(dt * slope / unit, spread, dot(J, scaled.A), X, Psi, B)

        offsets = None if offsets is None else offsets / unit[None, :]
        Psi, B = (None if v is None else jnp.zeros((len(x), len(v)), x.dtype) for v in fixed)
        start = Motion(jnp.zeros_like(x), offsets, identity(P), jnp.zeros_like(P), Psi, B)
        first = lax.stop_gradient(field(start))
        finite = jnp.isfinite(ravel_pytree(first)[0]).all()
        if self.substeps is None:
            from .solvers import adaptive

            end, solved = adaptive(field, start, finite, self.solver, tolerance, each)
        else:
            end = _runge_kutta(field, start, self.substeps)
            # X is stable while J's eigenvalues, whose squares trace(J J) sums, are < 1.39 steps.
            solved = ~(jnp.abs((first.A * first.A.T).sum()) > len(x) * (1.39 * self.substeps) ** 2)
        Psi, B = (None if M is None else unit[:, None] * M for M in end[-2:])
        offsets = None if end.offsets is None else unit[None, :] * end.offsets
        Q = symmetric(end.Q) * jnp.outer(unit, unit)
        defined = finite & (diagonal(first.Q) >= 0).all()
        return Motion(x + unit * end.x, offsets, end.A * ratio, Q, Psi, B), defined, solved


def _runge_kutta(field: Callable[[Motion], Motion], start: Motion, steps: int) -> Motion:
    """The classical fourth-order rule."""

    def stage(carry: tuple[Motion, ...], i: Array) -> tuple[tuple[Motion, ...], None]:
        # One loop over all stages compiles the user's function once.
        base, trial, mean = carry
        slope, last = field(trial), i == 3
        weight = jnp.where((i == 0) | last, 1 / 6, 1 / 3).astype(start.x.dtype)
        reach = jnp.where(i == 2, 1, 0.5).astype(start.x.dtype)
        mean = jax.tree.map(lambda m, k: jnp.where(i == 0, 0, m) + weight * k, mean, slope)
        ahead = jax.tree.map(
            lambda y, m, k: y + jnp.where(last, m, reach * k) / steps, base, mean, slope
        )
        return (jax.tree.map(lambda a, b: jnp.where(last, a, b), ahead, base), ahead, mean), None

    stages = jnp.arange(4 * steps, dtype=jnp.int32) % 4
    return lax.scan(stage, (start, start, start), stages)[0][0]
