"""The parts of diffrax that `integrate` replaces. Like diffrax, they are loaded on first use."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from .._core.devices import on_cpu
from .._core.linalg import dot

_NEWTON_STEPS = 5
_SIGN_STEPS = 5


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
    return (sequential_vmap(jnp.linalg.inv) if on_cpu() else jnp.linalg.inv)(matrix)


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
