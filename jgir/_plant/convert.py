"""Models from continuous time, and from other libraries' state-space objects."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_scalar
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import diagonal, dot, identity, symmetric
from .._core.types import Numbers, Row
from .log_checks import by_row, common_length, one_or_each
from .model import Model

# The first step's relative error is its share of the period, times the fastest rate in one period.
# That is below rounding in float64 up to a rate of 1e13, and below 2e-10 up to the fastest allowed.
_SHARES = 2.0 ** np.arange(-96, 0)
_FASTEST = 1e19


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
    steps = one_or_each("period", period, ("T",), least=-np.inf)
    if not is_traced(steps) and (steps <= 0).any():
        raise InputError(f"period must be above 0, but has the value {steps.min()}")
    steps = jnp.asarray(steps[..., None, None], model.A.dtype)
    common_length(model.matrices() | {"period": steps})
    sampled = by_row(_sample, model.A, model.B, model.Q, steps)
    if not is_traced(sampled) and not all(np.isfinite(M).all() for M in sampled.values()):
        raise InputError(
            "exp(A period) overflows. Check that A is in continuous time, and that A and period "
            "use the same unit of time"
        )
    return model.replace(**sampled)


@jax.jit
def _sample(A: Array, B: Array | None, Q: Array, period: Array) -> Row:
    """One Euler step over a tiny time t, which is then doubled up to the period.

    With F = exp(A t), the integrals for B and Q double as

        B(2t) = B(t) + F B(t)        Q(2t) = Q(t) + F Q(t) F'

    F - I doubles as B does, and keeps the digits of slow modes beside fast ones. All three are
    carried divided by t's share of the period, so a tiny step cannot underflow. With only sums and
    products, the units of the states do not matter.

    Van Loan's block exponential would hold `exp(-A period)`, which overflows for a stiff A. And
    `expm` solves with LAPACK, whose batched calls can deadlock jaxlib's thread pool.
    """

    def double(now: Row, share: Array) -> tuple[Row, None]:
        E = share * now["A"]
        F = identity(A) + E
        held = {name: M + dot(E, M) / 2 for name, M in now.items() if name != "Q"}
        return held | {"Q": (now["Q"] + dot(F, now["Q"], F.T)) / 2}, None

    start = {name: M * period for name, M in {"A": A, "B": B, "Q": Q}.items() if M is not None}
    sampled = jax.lax.scan(double, start, jnp.asarray(_SHARES, A.dtype))[0]
    sampled |= {"A": identity(A) + sampled["A"], "Q": symmetric(sampled["Q"])}
    # An overflow is inf and never NaN, so that `jax.debug_nans` lets its message through.
    too_fast = jnp.abs(diagonal(start["A"])).max() > _FASTEST
    return {name: jnp.where(too_fast | jnp.isnan(M), jnp.inf, M) for name, M in sampled.items()}


def from_state_space(
    system: object,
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
    A list of systems, one for each row, is a time-varying plant.

    Convert a transfer function to state space first, since Q and P0 refer to its states.
    """
    if isinstance(system, list | tuple) and system and hasattr(system[0], "dt"):
        each = [_state_space(f"system[{k}]", one) for k, one in enumerate(system)]
        shapes = [{name: np.shape(M) for name, M in own.items()} for own, _ in each]
        sample_time = each[0][1]
        for k, (_, time) in enumerate(each):
            if shapes[k] != shapes[0]:
                raise InputError(f"system[{k}] has the shapes {shapes[k]}, not {shapes[0]}")
            if (time == 0) != (sample_time == 0):
                raise InputError(
                    f"one of system[0] and system[{k}] is continuous and the other discrete. "
                    "Sample the continuous ones first"
                )
            check_period(f"system[{k}]", time, period)
        matrices = {name: np.stack([own[name] for own, _ in each]) for name in shapes[0]}
    else:
        matrices, sample_time = _state_space("system", system)
    noise = {"Q": Q, "R": R, "N": N, "x0": x0, "P0": P0}
    return sampled_model("system", matrices | noise, sample_time, period)


def _state_space(source: str, system: object) -> tuple[dict[str, np.ndarray], float | None]:
    """The matrices that a system has, and its sample time."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"{source} must be a StateSpace of python-control or scipy.signal, but is "
            f"{type(system).__name__}. Convert a transfer function first, with control.ss(system) "
            "or system.to_ss(), since Q and P0 refer to the states"
        )
    matrices = {name: M for name in "ABCD" if np.size(M := getattr(system, name)) or name in "AC"}
    return matrices, sample_time_of(source, system)


def sample_time_of(source: str, system: Any) -> float | None:
    """0 for a continuous system, and None for one that is just discrete."""
    # None means continuous time to SciPy, and either kind to python-control.
    if system.dt is None and hasattr(system, "isctime"):
        raise InputError(
            f"{source} has dt=None, so it may be continuous or discrete. Build it with dt=0 or "
            "with its sample time"
        )
    return None if system.dt is True else float(system.dt or 0)


def sampled_model(
    source: str, matrices: dict[str, Any], sample_time: float | None, period: Numbers | None
) -> Model:
    """The model of a source whose `sample_time` is 0 if continuous, or None if just discrete."""
    check_period(source, sample_time, period)
    if sample_time != 0 or period is None:
        return Model(**matrices)
    if matrices.get("N") is not None:
        raise InputError(
            f"N has no meaning for {source}, which is in continuous time. Add it to the sampled "
            "model with model.replace(N=...)"
        )
    return discretize(period=period, **{k: M for k, M in matrices.items() if k != "N"})


def check_period(
    source: str, sample_time: float | None, period: Numbers | None, example: str = "period=0.1"
) -> None:
    if period is None and sample_time == 0:
        raise InputError(
            f"{source} is in continuous time, so give period, the time per row, as in {example}"
        )
    if period is not None and sample_time:
        wanted = float(as_scalar("period", period, positive=True))
        if not math.isclose(wanted, sample_time, rel_tol=1e-6):
            raise InputError(
                f"period is {wanted:g}, but {source} is already sampled every {sample_time:g}. "
                "Leave period out, or start from the continuous system"
            )
