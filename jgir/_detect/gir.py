"""The generalized innovation ratio: one candidate onset, and the `vmap` over all in the window.

Everything here is whitened, so Sigma does not appear: G stands for `Sigma^-1/2 C Gamma`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._core.checks import as_count, check_kind, check_shape
from .._core.errors import InputError
from .._core.hooks import traced_once
from .._core.linalg import (
    adds_rank,
    diagonal,
    dot,
    eps,
    identity,
    inverse_form,
    pad_rows,
    rank_tolerance,
    total,
    unrolled_dot,
    whiten,
)
from .._core.results import Result, Status, without_failed
from .._core.types import Matrix
from .._filter.pipeline import AbstractTest, Innovation, Pipeline
from .._filter.riccati import Gains
from .._filter.unknown_inputs import net
from .._plant.faults import AbstractFault, fault_matrices, fault_size, window_shape
from .._plant.model import AbstractPlant

Score = Callable[[Float[Array, "m m"], Float[Array, " m"]], Float[Array, ""]]
"""A candidate's statistic from its E and d, 0 or more. E may be singular."""
PROBED = np.geomspace(1, 1e6, 400)


class Response(NamedTuple):
    """How one row carries a fault of shape f into the whitened innovations.

    G[k] = H Gamma[k] + direct f          Gamma[k+1] = F Gamma[k] + drive f
    """

    F: Float[Array, "n n"]
    H: Float[Array, "p n"]
    drive: Float[Array, "n m"]
    direct: Float[Array, "p m"]


class DecoupledResponse(Response):
    """The same beside unknown inputs. A fault that they hide leaves a signature of exactly 0."""


class Signature(NamedTuple):
    """The part of a candidate that does not depend on the data."""

    Gamma: Float[Array, "n m"]
    E: Float[Array, "m m"]
    uncancelled: Float[Array, " m"]
    """What E's diagonal would be if no terms cancelled: the scale of its rounding error."""


class Candidate(NamedTuple):
    """One onset, or with further axes at the end, many. Those are then vectorised."""

    signature: Signature
    d: Float[Array, " m"]


def response(
    gains: Gains | Innovation, Psi: Array, Phi: Array, seen: Bool[Array, " p"]
) -> Response:
    """For a fault that adds Psi to the state and Phi to the readings."""
    Psi, Phi = pad_rows(Psi, len(gains.F)), jnp.where(seen[:, None], Phi, 0)
    if gains.shown is not None:
        Psi, Phi = (jnp.where(gains.shown[None, :], M, 0) for M in (Psi, Phi))
        direct = jnp.where(seen[:, None], net(gains.W, Phi), 0)
        return DecoupledResponse(gains.F, gains.H, net(-gains.predictor, Phi, Psi), direct)
    drive = Psi - dot(gains.predictor, Phi)
    return Response(gains.F, gains.H, drive, jnp.where(seen[:, None], dot(gains.W, Phi), 0))


def response_in(innovation: Innovation) -> Response:
    """For the fault whose Psi and Phi came with this row."""
    Psi, Phi = innovation.matrices["Psi"], innovation.matrices["Phi"]
    return response(innovation, Psi, Phi, innovation.seen)


def new_candidate(n: int, m: int, dtype: DTypeLike, *many: int) -> Candidate:
    Gamma, E, d = (jnp.zeros((*shape, *many), dtype) for shape in ((n, m), (m, m), (m,)))
    return Candidate(Signature(Gamma, E, d), d)


@traced_once
def advance_signature(
    signature: Signature, row: Response, f: Float[Array, ""]
) -> tuple[Signature, Float[Array, "p m"]]:
    """The signature after one more row, and that row's G."""
    Gamma, E, uncancelled = signature
    decoupled = isinstance(row, DecoupledResponse)

    def affine(A: Array, x: Array, b: Array) -> Array:
        return net(A, x, b, unrolled_dot) if decoupled else unrolled_dot(A, x) + b

    G = affine(row.H, Gamma, row.direct * f)  # (32)
    terms = lax.stop_gradient(unrolled_dot(total(row.H**2)[None, :], Gamma**2)[0])
    # An entry of F or H that `net` set to 0 is off by more than rounding, so half the digits go.
    uncancelled += terms / (256**2 * eps(terms)) if decoupled else terms
    Gamma = affine(row.F, Gamma, row.drive * f)  # (33), (48)
    return Signature(Gamma, E + unrolled_dot(G.T, G), uncancelled), G  # (42)


def advance_candidate(
    candidate: Candidate, row: Response, f: Float[Array, ""], white: Float[Array, " p"]
) -> tuple[Candidate, Float[Array, "p m"]]:
    signature, G = advance_signature(candidate.signature, row, f)
    return Candidate(signature, candidate.d + dot(G.T, white)), G  # (43)


def rank_scale(E: Float[Array, "m m"], uncancelled: Array) -> Float[Array, " m"]:
    """The scale against which `adds_rank` judges each column of E."""
    return diagonal(E) + (256 * eps(E)) ** 2 / rank_tolerance(E) * uncancelled


def ratio(candidate: Candidate) -> Float[Array, ""]:
    """`h = d' pinv(E) d` (45). It is NaN if E has overflowed."""
    (_, E, uncancelled), d = candidate
    return inverse_form(E, d, rank_scale(E, uncancelled)) + 0 * E[0, 0]


def scored(score: Score | None, candidate: Candidate) -> Float[Array, ""]:
    """h, or the user's score. That is NaN if it is at fault, and inf if E or d has overflowed."""
    if score is None:
        return ratio(candidate)
    E, d = candidate.signature.E, candidate.d
    h = jnp.asarray(score(E, d), d.dtype)
    check_shape("the result of score", h, (), ", a single number")
    finite = jnp.isfinite(E).all() & jnp.isfinite(d).all()
    return jnp.where(finite, jnp.where((h >= 0) & (h < jnp.inf), h, jnp.nan), jnp.inf)


def probe_score(score: Score, m: int) -> Float[np.ndarray, " probed"]:
    """The most that a score gives up to each h of `PROBED`, along any axis, for E of any size."""
    energy, h, axis = map(np.ravel, np.meshgrid(100.0 ** np.arange(-3, 4), PROBED, range(2 * m)))
    d = np.sqrt(energy * h)[:, None] * np.vstack([np.eye(m), -np.eye(m)])[axis]
    found = eqx.filter_jit(eqx.filter_vmap(score))(energy[:, None, None] * np.eye(m), d)
    return np.maximum.accumulate(np.nan_to_num(found).reshape(len(PROBED), -1).max(axis=1))


def size(E: Float[Array, "m m"], scale: Array, d: Float[Array, " m"]) -> dict[str, Array]:
    """`theta = pinv(E) d` (39), `pinv(E)`, and which entries of theta the data determine."""
    U, kept = whiten(E, scale)
    # The columns of `null` span what no sensor has seen. They are exactly 0 at full rank.
    null = jnp.where(kept[None, :], 0, identity(E) - dot(U.T, U, E))
    basis = dot(whiten(dot(null.T, null))[0], null.T)
    root = U - dot(U, basis.T, basis)
    energy = diagonal(E)
    seen = adds_rank(energy, scale, rank_tolerance(E))
    mixed = null**2 * energy[:, None] > eps(E) ** 0.5 * energy[None, :]
    return {
        "theta": dot(root.T, U, d),
        "theta_covariance": dot(root.T, root),
        "identifiable": kept & ~(mixed & seen[None, :]).any(axis=1),
    }


def tie_weight(age: Int[Array, "*ages"], dtype: DTypeLike) -> Float[Array, "*ages"]:
    """A factor on h, just under 1, that makes the latest onset win a tie within rounding."""
    step = 2.0**-33 if dtype == jnp.float64 else 2.0**-20
    return 1 - step * age.astype(dtype)


class Window(NamedTuple):
    """The candidates by age, youngest first, and the age of the best, or -1."""

    candidates: Candidate
    age: Int[Array, ""]


def advance_window(
    window: Window,
    row: Response,
    shape: Float[Array, " ages"],
    innovation: Innovation,
    min_age: int,
    score: Callable[[Candidate], Array] = ratio,
    known: tuple[Float[Array, "ages m p"], Float[Array, "ages m m"]] | None = None,
) -> tuple[Window, Float[Array, ""]]:
    """Open a candidate, drop the oldest, take in one row, and give the largest h (52).

    If each age's `G'` and `G'G` are `known`, Gamma is not needed and is left as it is.
    """
    if known is None:
        each = jax.vmap(advance_candidate, (-1, None, 0, None), -1)
        candidates = each(jax.tree.map(older, window.candidates), row, shape, innovation.white)[0]
    else:
        signatures, d = window.candidates
        d = older(d) + jnp.matmul(known[0], innovation.white, precision=lax.Precision.HIGHEST).T
        candidates = Candidate(signatures._replace(E=older(signatures.E) + known[1].T), d)
    h, ages = jax.vmap(score, -1)(candidates), jnp.arange(len(shape), dtype=jnp.int32)
    allowed = (ages >= min_age) & (ages <= innovation.row)
    best = lax.argmax(jnp.where(allowed, h * tie_weight(ages, h.dtype), -jnp.inf), 0, jnp.int32)
    age = jnp.where((innovation.row >= min_age) & (min_age < len(h)), best, -1)
    return Window(candidates, age), at_age(h, age)


def older(array: Array, axis: int = -1) -> Array:
    """Each candidate one place on along `axis`, with zeros for a new one and without the last."""
    if array.shape[axis] == 1:
        # A pad that keeps nothing of its operand aborts XLA's CPU compiler.
        return jnp.zeros_like(array)
    widths = [(0, 0, 0)] * array.ndim
    widths[axis] = (1, 0, 0)
    return lax.pad(lax.slice_in_dim(array, 0, -1, axis=axis), array.dtype.type(0), widths)


def at_age(array: Array, age: Int[Array, ""]) -> Array:
    return jnp.where(age >= 0, lax.dynamic_index_in_dim(array, age, -1, False), 0)


class GIR(AbstractTest):
    """The largest h over the onsets `max(0, k - window) <= r <= k - min_age`, or 0 with none.

        E = sum G' Sigma^-1 G   (49)      d = sum G' Sigma^-1 innovation   (50)
        h = d' pinv(E) d   (51)

    G is what a unit fault at r adds to the innovation. `score(E, d)` takes the place of h.
    """

    fault: AbstractFault
    score: Score | None
    min_age: int = eqx.field(static=True)
    _shape: Float[Array, " ages"]

    def __init__(
        self,
        fault: AbstractFault,
        window: int = 100,
        min_age: int = 0,
        *,
        score: Score | None = None,
    ) -> None:
        check_kind("fault", fault, AbstractFault, "Impulse(), Step() or Ramp()")
        window, self.min_age = as_count("window", window), as_count("min_age", min_age)
        if self.min_age > window:
            raise InputError(f"min_age must be at most window, {window}, but is {min_age}")
        if score is not None and (isinstance(score, type) or not callable(score)):
            raise InputError(f"score must be a function of E and d, but is {score!r}")
        self.fault, self.score = fault, score
        self._shape = window_shape(fault, window + 1)

    @property
    def window(self) -> int:
        """The age of the oldest candidate."""
        return len(self._shape) - 1

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return fault_matrices(self.fault, plant)

    def init(self, plant: AbstractPlant) -> Window:
        m, ages = fault_size(self.fault, plant), len(self._shape)
        return Window(new_candidate(plant.states, m, plant.x0.dtype, ages), jnp.int32(-1))

    def step(self, state: Window, innovation: Innovation) -> tuple[Window, Float[Array, ""]]:
        row = response_in(innovation)
        return advance_window(state, row, self._shape, innovation, self.min_age, self._score)

    def _score(self, candidate: Candidate) -> Float[Array, ""]:
        return scored(self.score, candidate)


def gir_of(pipeline: Pipeline) -> GIR:
    assert isinstance(pipeline.test, GIR)
    return pipeline.test


class Detection(Result):
    """The most likely fault at each row.

    `statistic` is the largest h over the candidate onsets and `onset` is where it is reached;
    with no candidate they are 0 and -1. After a failure the statistic is inf, which no threshold
    takes for healthy.

    `theta` is `pinv(E) d`. Where `identifiable` is False the data do not determine that entry.
    `theta_covariance` is `pinv(E)`, which is exact for Kalman with the right model and the right
    onset, and otherwise nominal. From `batch` these three are None unless requested.
    """

    statistic: Float[Array, "*T"]
    onset: Int[Array, "*T"]
    status: Status
    theta: Float[Array, "*T m"] | None = None
    theta_covariance: Float[Array, "*T m m"] | None = None
    identifiable: Bool[Array, "*T m"] | None = None

    @property
    def theta_std(self) -> Float[Array, "*T m"] | None:
        """The standard error of theta, and inf for an entry that is not identifiable."""
        if self.theta_covariance is None or self.identifiable is None:
            return None
        variance = jnp.diagonal(self.theta_covariance, axis1=-2, axis2=-1)
        return jnp.where(
            self.identifiable, jnp.sqrt(jnp.where(self.identifiable, variance, 1)), jnp.inf
        )


def sizes(candidate: Candidate) -> dict[str, Array]:
    (_, E, uncancelled), d = candidate
    return size(E, rank_scale(E, uncancelled), d)


def as_detection(found: dict[str, Array], status: Status) -> Detection:
    return Detection(status=status, **without_failed(found, status, len(found["statistic"])))
