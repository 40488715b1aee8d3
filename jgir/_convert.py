"""Models from continuous time, and from other libraries' state-space objects."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array

from ._checks import as_floats, as_scalar, check_finite, check_shape, is_traced
from ._errors import InputError
from ._linalg import dot, identity, symmetric
from ._model import Model, common_length, model_matrices
from ._types import Numbers

_MOST_DOUBLINGS = 64


def discretize(
    *,
    A: Numbers,
    C: Numbers,
    Q: Numbers,
    R: Numbers,
    P0: Numbers,
    period: Numbers,
    B: Numbers | None = None,
    D: Numbers | None = None,
    x0: Numbers | None = None,
) -> Model:
    """Sample `dx/dt = A x + B u + w` every `period`, with u held between samples.

        A -> exp(A period)      B -> int exp(A t) B dt      Q -> int exp(A t) Q exp(A t)' dt

    Q is the spectral density of w, in squared state units per unit of time. R is the variance of
    one sample and is kept as it is: for a sensor that averages noise of density `Rc` over the
    period, pass `Rc / period`.

    `period` may be (T,), the time from each row to the next. A 3-D matrix is held over its row.
    """
    model = Model(A=A, B=B, C=C, D=D, Q=Q, R=R, x0=x0, P0=P0)
    steps = _as_periods(period).astype(model.A.dtype)[..., None, None]
    common_length(model_matrices(model) | {"period": steps})
    parts = (model.A, model.B, model.Q, steps)
    axes = [0 if M is not None and M.ndim == 3 else None for M in parts]
    sampled = (jax.vmap(_sample, axes) if 0 in axes else _sample)(*parts)
    if not is_traced(sampled) and not all(np.isfinite(M).all() for M in sampled.values()):
        raise InputError(
            "exp(A period) overflows. Check that A is in continuous time, and that A and period "
            "use the same unit of time"
        )
    return model.replace(**sampled)


def _as_periods(period: Numbers) -> Array:
    steps = as_floats("period", period)
    if steps.ndim:
        check_shape("period", steps, ("T",), " or be a single number")
    check_finite("period", steps)
    if not is_traced(steps) and (steps <= 0).any():
        raise InputError(f"period must be above 0, but has the value {steps.min()}")
    return jnp.asarray(steps)


@jax.jit
def _sample(A: Array, B: Array | None, Q: Array, period: Array) -> dict[str, Array]:
    """Van Loan's exponentials over a short step, which is then doubled up to the period.

    Over the whole period they would hold `exp(-A period)`, which overflows for a stiff A.
    """
    n, one, zero = len(A), identity(A), jnp.zeros_like(A)
    reach = lax.stop_gradient(jnp.abs(A * period).sum())
    doublings = jnp.clip(jnp.ceil(jnp.log2(reach)), 0, _MOST_DOUBLINGS)
    step = period / 2**doublings
    # Q is scaled so that its units have no say in the exponential's accuracy.
    unit = lax.stop_gradient(jnp.where(Q.any(), jnp.abs(Q).max(), 1))
    with jax.default_matmul_precision("highest"):
        mean = expm(jnp.block([[A * step, one], [zero, zero]]))[:n, n:]
        loan = expm(jnp.block([[-A * step, Q / unit], [zero, A.T * step]]))

    def double(now: tuple[Array, Array, Array], count: Array) -> tuple[Any, None]:
        # E is exp(A t) - I, which keeps the digits of slow modes beside fast ones.
        E, held, noise = now
        F = one + E
        after = (2 * E + dot(E, E), held + dot(F, held), noise + dot(F, noise, F.T))
        return jax.tree.map(lambda a, b: jnp.where(count < doublings, a, b), after, now), None

    start = (dot(A * step, mean), mean * step, dot(loan[n:, n:].T, loan[:n, n:]) * step * unit)
    E, held, noise = lax.scan(double, start, jnp.arange(_MOST_DOUBLINGS))[0]
    return {"A": one + E, "Q": symmetric(noise)} | ({} if B is None else {"B": dot(held, B)})


def from_state_space(
    system: Any,
    *,
    Q: Numbers,
    R: Numbers,
    P0: Numbers,
    period: Numbers | None = None,
    N: Numbers | None = None,
    x0: Numbers | None = None,
) -> Model:
    """A model from a `StateSpace` of python-control or `scipy.signal`, and its noise.

    A continuous system needs `period` and goes through `discretize`, so Q is then a spectral
    density. For a discrete one Q is the covariance per row. R is always the variance of a sample.
    """
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"system must be a StateSpace of python-control or scipy.signal, but is "
            f"{type(system).__name__}. Convert a transfer function first, with control.ss(system) "
            "or system.to_ss(), since Q and P0 refer to the states"
        )
    # None means continuous time to SciPy, and either kind to python-control.
    if system.dt is None and hasattr(system, "isctime"):
        raise InputError(
            "system has dt=None, so it may be continuous or discrete. Build it with dt=0 or "
            "with its sample time"
        )
    matrices = {name: M for name in "ABCD" if np.size(M := getattr(system, name)) or name in "AC"}
    sample_time = None if system.dt is True else float(system.dt or 0)
    noise = {"Q": Q, "R": R, "N": N, "x0": x0, "P0": P0}
    return sampled_model("system", matrices | noise, sample_time, period)


def sampled_model(
    source: str, matrices: dict[str, Any], sample_time: float | None, period: Numbers | None
) -> Model:
    """The model of a source whose `sample_time` is 0 if continuous, or None if just discrete."""
    if sample_time == 0:
        if period is None:
            raise InputError(f"{source} is in continuous time, so give period, the time per row")
        if matrices.get("N") is not None:
            raise InputError(
                f"N has no meaning for {source}, which is in continuous time. Add it to the "
                "sampled model with model.replace(N=...)"
            )
        return discretize(period=period, **{k: M for k, M in matrices.items() if k != "N"})
    if period is not None and sample_time is not None:
        wanted = float(as_scalar("period", period, positive=True))
        if not math.isclose(wanted, sample_time, rel_tol=1e-6):
            raise InputError(
                f"period is {wanted:g}, but {source} is already sampled every {sample_time:g}. "
                "Leave period out, or start from the continuous system"
            )
    return Model(**matrices)
