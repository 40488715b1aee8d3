"""Models from continuous time, and from other libraries' state-space objects."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.checks import as_scalar, is_traced
from .._core.errors import InputError
from .._core.linalg import dot, identity, symmetric
from .._core.types import Numbers
from .log_checks import one_or_each
from .model import Model, common_length

Result = TypeVar("Result")
_Sampled = tuple[Array, Array | None, Array]

# At a norm of 2^-8, eight terms are exact in float64. So short a step also gets the tiny entries
# of a chain of integrators right, though their own series start at a higher power.
_TERMS = 8
_LEAST_DOUBLINGS = 8
_MOST_DOUBLINGS = 80
# Units that are 2^32 apart cost one doubling more than the same plant balanced.
_PATH = 32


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
    steps = one_or_each("period", period, ("T",), within=(-np.inf, np.inf))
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


def by_row(function: Callable[..., Result], *matrices: Array | None) -> Result:
    """`function` of these matrices, which varies with the row only if one of them does."""
    axes = [0 if M is not None and M.ndim == 3 else None for M in matrices]
    return (jax.vmap(function, axes) if 0 in axes else function)(*matrices)


@jax.jit
def _sample(A: Array, B: Array | None, Q: Array, period: Array) -> dict[str, Array]:
    """Taylor series over a short step t, which is then doubled up to the period.

    With F = exp(A t), the integrals for B and Q double as

        B(2t) = B(t) + F B(t)        Q(2t) = Q(t) + F Q(t) F'

    Van Loan's block exponential would hold `exp(-A period)`, which overflows for a stiff A. And
    `expm` solves with LAPACK, whose batched calls can deadlock jaxlib's thread pool.
    """
    doublings = _doublings(lax.stop_gradient(A * period))
    X = A * period * jnp.ldexp(jnp.ones((), A.dtype), -doublings)
    one = identity(A)

    # The integrals are carried as their means over the step, so a tiny step cannot underflow.
    def add_term(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        mean, noise = sums
        flow = dot(X, noise)
        return (one + dot(X, mean) / k, Q + (flow + flow.T) / k), None

    Q = symmetric(Q)
    mean, noise = lax.scan(add_term, (one, Q), jnp.arange(_TERMS, 1, -1, dtype=A.dtype))[0]

    def double(now: _Sampled, left: Array) -> tuple[_Sampled, None]:
        # E is exp(A t) - I, which keeps the digits of slow modes beside fast ones.
        E, held, noise = now
        F = one + E
        held = None if held is None else held + dot(E, held) / 2
        after = (2 * E + dot(E, E), held, (noise + dot(F, noise, F.T)) / 2)
        # The idle passes come first: at the end, their overflow would spoil the gradient.
        return jax.tree.map(lambda a, b: jnp.where(left <= doublings, a, b), after, now), None

    start = (dot(X, mean), None if B is None else dot(mean, B), noise)
    countdown = jnp.arange(_MOST_DOUBLINGS, 0, -1, dtype=doublings.dtype)
    E, held, noise = lax.scan(double, start, countdown)[0]
    sampled = {"A": one + E, "Q": symmetric(noise) * period}
    sampled |= {} if held is None else {"B": held * period}
    # An overflow is inf and never NaN, so that `jax.debug_nans` lets its message through.
    too_fast = doublings > _MOST_DOUBLINGS
    return {name: jnp.where(too_fast | jnp.isnan(M), jnp.inf, M) for name, M in sampled.items()}


def _doublings(X: Array) -> Array:
    """How often to halve X for its series to converge fast, whatever the units of the states.

    Scaling the states by powers of two changes no rounding in sums and products, so X need not be
    balanced: only its norm when balanced matters. The best balance brings the largest entry down
    to the largest geometric mean of |X| around a cycle, which that along a long path bounds.
    """
    weights = jnp.log2(jnp.abs(X))

    def extend(heaviest: Array, _: None) -> tuple[Array, None]:
        return (weights + heaviest[None, :]).max(axis=1), None

    heaviest = lax.scan(extend, jnp.zeros(len(X), X.dtype), length=_PATH)[0]
    log_norm = heaviest.max() / _PATH + math.log2(len(X))
    return jnp.ceil(jnp.clip(log_norm, 0, _MOST_DOUBLINGS)).astype(jnp.int32) + _LEAST_DOUBLINGS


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
        matrices, sample_time = _stacked(system, period)
    else:
        matrices, sample_time = _state_space("system", system)
    noise = {"Q": Q, "R": R, "N": N, "x0": x0, "P0": P0}
    return sampled_model("system", matrices | noise, sample_time, period)


def _state_space(source: str, system: object) -> tuple[dict[str, np.ndarray], float | None]:
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"{source} must be a StateSpace of python-control or scipy.signal, but is "
            f"{type(system).__name__}. Convert a transfer function first, with control.ss(system) "
            "or system.to_ss(), since Q and P0 refer to the states"
        )
    matrices = {name: M for name in "ABCD" if np.size(M := getattr(system, name)) or name in "AC"}
    return matrices, sample_time_of(source, system)


def _stacked(
    systems: Sequence[object], period: Numbers | None
) -> tuple[dict[str, np.ndarray], float | None]:
    """The matrices of one system per row, time first, and the sample time that they share."""
    parts = (_state_space(f"system[{k}]", one) for k, one in enumerate(systems))
    matrices, times = zip(*parts, strict=True)
    shapes = [{name: np.shape(M) for name, M in one.items()} for one in matrices]
    for k, (shape, time) in enumerate(zip(shapes, times, strict=True)):
        if shape != shapes[0]:
            raise InputError(f"system[{k}] has the shapes {shape}, but system[0] has {shapes[0]}")
        if (time == 0) != (times[0] == 0):
            raise InputError(
                f"one of system[0] and system[{k}] is continuous and the other discrete. Sample "
                "the continuous ones first"
            )
        _check_period(f"system[{k}]", time, period)
    return {name: np.stack([one[name] for one in matrices]) for name in shapes[0]}, times[0]


def sample_time_of(source: str, system: Any, period: Numbers | None = None) -> float | None:
    """0 for a continuous system, and None for one that is just discrete. `period` must agree."""
    # None means continuous time to SciPy, and either kind to python-control.
    if system.dt is None and hasattr(system, "isctime"):
        raise InputError(
            f"{source} has dt=None, so it may be continuous or discrete. Build it with dt=0 or "
            "with its sample time"
        )
    sample_time = None if system.dt is True else float(system.dt or 0)
    _check_period(source, sample_time, period)
    return sample_time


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
    _check_period(source, sample_time, period)
    return Model(**matrices)


def _check_period(source: str, sample_time: float | None, period: Numbers | None) -> None:
    if period is not None and sample_time:
        wanted = float(as_scalar("period", period, positive=True))
        if not math.isclose(wanted, sample_time, rel_tol=1e-6):
            raise InputError(
                f"period is {wanted:g}, but {source} is already sampled every {sample_time:g}. "
                "Leave period out, or start from the continuous system"
            )
