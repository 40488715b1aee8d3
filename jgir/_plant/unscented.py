"""Linearisation by regression over sigma points (Lefebvre, Bruyninckx and De Schutter 2002)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.checks import as_scalar
from .._core.linalg import dot, eps, square_root, total, whiten


class Unscented(eqx.Module):
    """Linearise f and h over the spread of the estimate, not just at it.

    The scaled sigma points lie `alpha sqrt(n + kappa)` standard deviations out, and are drawn
    anew for h. What the linear fit leaves is added to Q or R. With `Kalman` this is the unscented
    Kalman filter. Along directions in which P is singular, the slope is the derivative.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 1.0) -> None:
        # With neither negative, what the fit leaves is a covariance.
        for name, value in (("alpha", alpha), ("beta", beta), ("kappa", kappa)):
            as_scalar(name, value, positive=name == "alpha")
        self.alpha, self.beta, self.kappa = float(alpha), float(beta), float(kappa)

    def _reach(self, n: int) -> float:
        return self.alpha * (n + self.kappa) ** 0.5

    def _offsets(self, P: Float[Array, "n n"]) -> Float[Array, "2n n"]:
        """The sigma points but the centre, less the centre."""
        out = self._reach(len(P)) * square_root(P).T
        return jnp.concatenate([out, -out])

    def _fit(
        self, x: Array, P: Array, centre: Array, changes: Float[Array, "2n p"], J: Array, R: Array
    ) -> tuple[Float[Array, " p"], Float[Array, "p n"], Float[Array, "p p"]]:
        """The mean, the slope and the noise R with what is left. J is the derivative at x."""
        n, reach = len(P), self._reach(len(P))
        odd, even = (changes[:n] - changes[n:]) / 2, (changes[:n] + changes[n:]) / 2
        J = jnp.where(jnp.isfinite(J), J, 0)
        bend = odd.T / reach - dot(J, square_root(P))
        # A spread that is lost in the rounding of x or of the result says nothing of the slope.
        rounding = 64 * eps(P) * (jnp.abs(centre) + dot(jnp.abs(J), jnp.abs(x))) / reach
        slope = J + dot(jnp.where(jnp.abs(bend) <= rounding[:, None], 0, bend), whiten(P)[0])
        shift = total(even) / reach**2
        left = dot(even.T, even) / reach**2 + (self.beta - self.alpha**2) * jnp.outer(shift, shift)
        return centre + shift, slope, R + left


def unwrapped_change(
    f: Callable[[Array], Array], x: Array, periods: list[float], offset: Array
) -> Float[Array, " n"]:
    """`f(x + offset) - f(x)`, less the turns of any state that f wraps on the way.

    Such a state stays within one period, has much the same slope at both ends, and has moved by
    whole periods more than those slopes explain.
    """
    (start, first), (end, last) = (jax.jvp(f, (at,), (offset,)) for at in (x, x + offset))
    change, size = end - start, jnp.maximum(jnp.abs(start), jnp.abs(end))
    for period in periods:
        jump = jax.lax.stop_gradient(change - (first + last) / 2) / period
        smooth = (size <= period) & (jnp.abs(last - first) < period / 10)
        wraps = smooth & (jnp.abs(jump - jnp.round(jump)) < 0.01)
        change -= jnp.where(wraps, period * jnp.round(jump), 0)
    return change
