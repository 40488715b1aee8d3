"""What theory gives for the Kalman filter when the model is right and the noise is Gaussian.

Each candidate's h is then chi-square with the rank of E as its degrees of freedom, and
non-central with `theta' E theta` under a fault.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize, special

from .._core.checks import as_count, as_floats, as_scalar, check_finite, check_kind, check_shape
from .._core.errors import InputError
from .._core.hooks import quick_jit
from .._core.intervals import as_share
from .._core.linalg import adds_rank, dot, rank_tolerance, smallest_eigenvalue, whiten
from .._core.status import Status
from .._core.switch import launch
from .._core.types import Numbers
from .._detect.detector import Detector, need_linear, prepare
from .._detect.tables import build_tables, gir_of, shared_gains
from .._filter.failure import raise_on_failure
from .._filter.filters import is_kalman
from .._filter.limits import SETTLED_ROWS
from .._filter.pipeline import Pipeline


def gaussian_threshold(detector: Detector, *, false_alarm: float, rows: int) -> float:
    """The threshold for a chance `false_alarm` of any alarm in `rows` rows, with no simulation.

    It sums the chi-square tail over all candidates, each discounted by the chance that the
    candidate one row or one onset before it is over the threshold too. That errs on the safe side.
    """
    _check_kalman(detector)
    expected = -math.log1p(-as_share("false_alarm", false_alarm))
    rows = as_count("rows", rows, least=1)
    pipeline = prepare(detector, jnp.zeros((rows, 1), detector.model.x0.dtype))
    # The rows of a constant model are alike once the filter has settled.
    constant = pipeline.length(rows) is None and not pipeline.periodic
    worked = min(rows, SETTLED_ROWS + detector.window + 1) if constant else rows
    status, *tables = launch(_neighbours, pipeline, np.ones((worked, detector.model.outputs), bool))
    raise_on_failure(status, lambda: pipeline)
    rank, along_rows, along_onsets = (np.array(table, np.float64) for table in tables)
    age, onset = np.indices(rank.shape)
    weight = np.where(onset + age == worked - 1, 1.0 + rows - worked, onset + age < worked)
    counted = (weight > 0) & (age >= detector.min_age) & (rank > 0)
    if not counted.any():
        raise InputError("no sensor sees this fault within the window, so it has no threshold")
    along_rows[: detector.min_age + 1] = 0
    shares = np.clip([along_rows[counted], along_onsets[counted]], 0, 1)
    rank, weight = rank[counted].round(), weight[counted]
    gaps = np.sqrt((1 - np.sqrt(shares)) / (1 + np.sqrt(shares)))

    def excess(threshold: float) -> float:
        alone = special.erf(gaps * math.sqrt(threshold / 2)).prod(axis=0)
        return float((weight * special.chdtrc(rank, threshold) * alone).sum() - expected)

    # One candidate alone, and Bonferroni's bound over all, bracket the answer.
    low = float(special.chdtri(rank.max(), false_alarm))
    high = float(special.chdtri(rank.max(), min(false_alarm, expected) / weight.sum())) + 1
    return low if excess(low) <= 0 else float(optimize.brentq(excess, low, high))  # pyright: ignore[reportArgumentType]


@quick_jit
def _neighbours(pipeline: Pipeline, seen: Array) -> tuple[Status, Array, Array, Array]:
    """For each (age, onset): E's rank, and the mean squared canonical correlation with the same
    onset one row earlier, and with the onset before it at the same row."""
    shared, status = shared_gains(pipeline, seen)
    tables = build_tables(gir_of(pipeline)._shape, shared[1])
    G, U, E = (jnp.moveaxis(x, -1, 1) for x in (tables.G, tables.U, tables.E))

    def each(function: Callable[..., Array], *arrays: Array) -> Array:
        return jax.vmap(jax.vmap(function))(*arrays)

    def earlier_onset(array: Array) -> Array:
        return jnp.pad(array[1:, :-1], [(0, 1), (1, 0), (0, 0), (0, 0)])

    rank = (U != 0).any(axis=3).sum(axis=2)
    shorter = jnp.pad(E[:-1], [(1, 0), (0, 0), (0, 0), (0, 0)])
    cross = jnp.cumsum(each(lambda G, other: dot(G.T, other), G, earlier_onset(G)), axis=0)
    along_rows = each(lambda U, E: jnp.trace(dot(U, E, U.T)), U, shorter)
    along_onsets = each(lambda U, X, V: (dot(U, X, V.T) ** 2).sum(), U, cross, earlier_onset(U))
    count = jnp.maximum(rank, 1).astype(E.dtype)
    return status, rank, along_rows / count, along_onsets / count


def detectable_size(
    detector: Detector,
    threshold: float,
    *,
    power: float = 0.9,
    within: int = 10,
    onset: int | None = None,
    direction: Numbers | None = None,
) -> float:
    """The smallest `|theta|` that is over `threshold`, `within` rows on, with chance `power`.

    It is for theta along `direction`, or else along the hardest one, and is inf if that leaves no
    trace. `onset` defaults to a row at which the filter has settled, or the middle of the varying
    matrices. Only the true onset at the deadline is counted, so the real power is higher.
    """
    _check_kalman(detector)
    threshold, power = float(as_scalar("threshold", threshold)), as_share("power", power)
    age = min(as_count("within", within), detector.window)
    if age < detector.min_age:
        raise InputError(f"within must be at least min_age, {detector.min_age}, but is {within}")
    length = detector.pipeline().length()
    onset = (length or SETTLED_ROWS) // 2 if onset is None else as_count("onset", onset)
    G = detector.signature(onset=onset, rows=length or onset + age + 1)
    dtype, tolerance, G = G.dtype, rank_tolerance(G), np.asarray(G[: onset + age + 1], np.float64)
    E = np.einsum("kpi,kpj->ij", G, G)
    rank, least = _rank_and_least(E.astype(dtype))
    energy, rank = float(least) * (int(rank) == len(E)), int(rank)
    if direction is not None:
        along = np.asarray(as_floats("direction", direction), np.float64)
        check_shape("direction", along, (len(E),))
        check_finite("direction", along)
        if not along.any():
            raise InputError("direction must not be zero")
        energy = along @ E @ along
        energy *= adds_rank(energy, along**2 @ np.diag(E), tolerance) / (along @ along)
    if energy == 0:
        return math.inf
    if special.chdtrc(rank, threshold) >= power:
        return 0.0
    return math.sqrt(special.chndtrinc(threshold, rank, 1 - power) / energy)


@jax.jit
def _rank_and_least(E: Array) -> tuple[Array, Array]:
    return whiten(E)[1].sum(), smallest_eigenvalue(E)


def _check_kalman(detector: Detector) -> None:
    check_kind("detector", detector, Detector, "Detector(...)")
    need_linear(detector.pipeline(), "detector")
    if not is_kalman(detector.filter) or detector.score is not None:
        raise InputError(
            "detector must use the plain Kalman filter and no score, since only then is h "
            "chi-square. For any other, use calibrate and evaluate"
        )
