"""Steps that adapt: diffrax, with some parts replaced. Both are loaded on first use."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._core.linalg import dot, eps, one_at_a_time
from .integrate import MOST_STEPS, Each, Motion

_NEWTON_STEPS = 5
_SIGN_STEPS = 5


def adaptive(
    field: Callable[[Motion], Motion],
    start: Motion,
    finite: Array,
    solver: diffrax.AbstractSolver | None,
    tolerance: float,
    each: Each,
) -> tuple[Motion, Array]:
    """From time 0 to 1. The end is NaN unless the field is `finite` at the start."""
    # One vector compiles faster than several arrays.
    first, unravel = ravel_pytree(start)
    one, judged = jnp.ones((), first.dtype), len(ravel_pytree(start[:4])[0])

    def slope(_: object, y: Array, __: object) -> Array:
        return ravel_pytree(field(unravel(y)))[0]

    def largest(error: Array) -> Array:
        # theta and u have units of their own, and their derivatives move as A does.
        return jnp.abs(error[:judged]).max()

    def newton(y: Array, reach: Array) -> Callable[[Array], Array]:
        def block(x: Array) -> Array:
            return start.A - reach * lax.stop_gradient(field(start._replace(x=x, offsets=None)).A)

        now = unravel(y)
        M, points = block(now.x), None
        if now.offsets is not None:
            points = each(lambda offset: inverse(block(now.x + offset)), now.offsets)
        W, covariance = inverse(M), lyapunov(M - start.A / 2)

        def solve(residual: Array) -> Array:
            r = unravel(residual)
            x, A, Psi, B = jax.tree.map(lambda part: dot(W, part), (r.x, r.A, r.Psi, r.B))
            offsets = None if points is None else jax.vmap(dot)(points, r.offsets)
            return ravel_pytree(Motion(x, offsets, A, covariance(r.Q), Psi, B))[0]

        return solve

    # The only one that can be differentiated both forward and in reverse. It takes no `HalfSolver`.
    adjoint = diffrax.DirectAdjoint()
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=8)
    elif isinstance(solver, diffrax.AbstractESDIRK):
        solver = Stiff(solver, newton)
    control = Control(tolerance, tolerance, norm=largest, dtmin=eps(one), force_dtmin=False)
    # diffrax mixes its counts with floats.
    with jax.numpy_dtype_promotion("standard"):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Tsit5() if solver is None else solver,
            0 * one,
            jnp.where(finite, one, 0),
            None,
            jnp.where(finite, first, 0),
            stepsize_controller=control,
            max_steps=MOST_STEPS,
            adjoint=adjoint,
            throw=False,
        )
    assert solution.ys is not None
    end = unravel(jnp.where(finite, solution.ys[0], jnp.nan))
    return end, solution.result == diffrax.RESULTS.successful


class Control(diffrax.PIDController):
    """Tries the whole row first. Given that step as `dt0`, diffrax would check it on the host."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().init(terms, t0, t1, y0, t1 - t0, *rest)


class Stiff(diffrax.AbstractAdaptiveSolver):
    """The tableau of one of Kvaerno's rules, with Newton's method on each stage.

    A plant with its derivatives and covariance is n + 2 n^2 equations, and diffrax would factor
    their whole Jacobian at each step, at a cost of n^6. Its diagonal blocks all come from the
    plant's own Jacobian, so n^3 is enough.

    `newton(y, c)` gives the function that applies `(I - c Jacobian(y))^-1`, or nearly. What a fixed
    number of Newton steps leaves counts as error, so the step is cut until they are enough.
    """

    rule: Any
    newton: Callable[[Array, Array], Callable[[Array], Array]]
    term_structure = diffrax.AbstractTerm
    interpolation_cls = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.rule.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Array, Array, dict[str, Array], None, Any]:
        table, h = self.rule.tableau, t1 - t0
        count, reach = table.num_stages, h * float(table.a_diagonal[-1])
        solve = self.newton(*lax.stop_gradient((y0, reach)))

        def field(y: Array) -> Array:
            # A step that overflows is rejected, but would leave NaN in a gradient.
            finite = jnp.isfinite(terms.vf(t0, y, args)).all()
            return jnp.where(finite, terms.vf(t0, jnp.where(finite, y, y0), args), jnp.nan)

        def stage(slopes: Array, row: Any) -> tuple[Array, Array]:
            i, weights, guess = row
            known = y0 + h * dot(slopes.T, weights)

            def improve(now: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
                change = solve(field(known + reach * now[0]) - now[0])
                return (now[0] + change, change), None

            start = (dot(slopes.T, guess), jnp.zeros_like(y0))
            slope, left = lax.scan(improve, start, length=_NEWTON_STEPS)[0]
            return slopes.at[i].set(slope), jnp.abs(left)

        rows = (
            np.array([np.pad(x, (0, count - len(x))) for x in part], y0.dtype)
            for part in (table.a_lower, table.a_predictor)
        )
        first = jnp.tile(terms.vf(t0, y0, args), (count, 1))
        slopes, left = lax.scan(stage, first, (np.arange(1, count), *rows))
        y1 = y0 + h * dot(slopes.T, jnp.asarray(table.b_sol, y0.dtype))
        error = jnp.abs(dot(slopes.T, jnp.asarray(table.b_error, y0.dtype))) + left.max(axis=0)
        return y1, h * error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Of a matrix that is not differentiated. Batched LAPACK can deadlock on a CPU."""
    return one_at_a_time(jnp.linalg.inv, matrix)


def lyapunov(M: Float[Array, "n n"]) -> Callable[[Array], Array]:
    """From R to the X of `M X + X M' = R`, for eigenvalues of M in the right half plane.

    Newton's iteration for the matrix sign takes M to I, and R to 2 X. Scaled, each of its steps
    takes the square root of the eigenvalues' spread.
    """

    def toward_identity(M: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        W = inverse(M)
        scale = (jnp.abs(W).sum() / jnp.abs(M).sum()) ** 0.5
        return (scale * M + W / scale) / 2, (scale, W)

    def follow(R: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        scale, W = step
        return (scale * R + dot(W, R, W.T) / scale) / 2, None

    steps = lax.scan(toward_identity, M, length=_SIGN_STEPS)[1]
    return lambda R: lax.scan(follow, R, steps)[0] / 2
