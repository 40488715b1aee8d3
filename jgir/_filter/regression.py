"""The paper's weighted-regression form of the measurement update."""

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._core.checks import (
    as_floats,
    as_scalar,
    check_covariance,
    check_finite,
    check_shape,
    is_traced,
)
from .._core.errors import FilterError
from .._core.linalg import cast, dot, whiten_definite, widest
from .._core.types import Numbers


def regression_update(
    x: Numbers,
    P: Numbers,
    y: Numbers,
    *,
    C: Numbers,
    R: Numbers,
    alpha: Numbers = 0.0,
    S: Numbers | None = None,
    L: Numbers | None = None,
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """`x[k|k]` and `P[k|k]` as one weighted least-squares fit, (22) to (25).

        m = [x; L x; y]      H = [I; L; C]      W = blockdiag(P, -S^-1 / alpha, R)
        P[k|k] = (H'W^-1 H)^-1                  x[k|k] = P[k|k] H'W^-1 m

    x and P are the prediction, and y is the row's output less `D u`. This form inverts P and R,
    so they must be positive definite and y complete; `run_filter` needs neither. If the update
    is undefined it raises `FilterError`, or gives NaN under `jit` and `vmap`.
    """
    x, y = _array("x", x, "n"), _array("y", y, "p")
    n, p = len(x), len(y)
    P, C, R = _array("P", P, n, n), _array("C", C, p, n), _array("R", R, p, p)
    eye = jnp.eye(n, dtype=x.dtype)
    L = eye if L is None else _array("L", L, "q", n)
    S = jnp.eye(len(L), dtype=x.dtype) if S is None else _array("S", S, len(L), len(L))
    check_covariance("P", P, definite=True)
    check_covariance("R", R, definite=True)
    check_covariance("S", S)
    alpha = as_scalar("alpha", alpha)
    x, P, y, C, R, alpha, S, L, eye = cast((x, P, y, C, R, alpha, S, L, eye), widest(x, P, y, C, R))
    H = jnp.concatenate([eye, L, C])
    weight = block_diag(_inverse(P), -alpha * S, _inverse(R))
    root, defined = whiten_definite(dot(H.T, weight, H))
    if not is_traced(defined) and not defined:
        raise FilterError("the update is undefined: H'W^-1 H is not positive definite. Lower alpha")
    updated = jnp.where(defined, dot(root.T, root), jnp.nan)
    return dot(updated, H.T, weight, jnp.concatenate([x, dot(L, x), y])), updated


def _inverse(matrix: Array) -> Array:
    W = whiten_definite(matrix)[0]
    return dot(W.T, W)


def _array(name: str, value: Numbers, *shape: int | str) -> Array:
    array = as_floats(name, value)
    check_shape(name, array, shape)
    check_finite(name, array)
    return jnp.asarray(array)
