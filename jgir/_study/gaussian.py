"""What theory gives for the Kalman filter when the model is right and the noise is Gaussian.

Each candidate's h is then chi-square with the rank of E as its degrees of freedom, and
non-central with `theta' E theta` under a fault.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import optimize, special

from .._core.checks import as_count, as_finite, as_scalar, check_kind
from .._core.devices import launch
from .._core.errors import InputError
from .._core.hooks import is_traced, quick_jit
from .._core.intervals import as_share
from .._core.linalg import adds_rank, dot, inverse_root, rank_tolerance, smallest_eigenvalue, whiten
from .._core.results import Status
from .._core.types import Numbers
from .._detect.detector import Detector, need_linear, prepare
from .._detect.gir import gir_of
from .._detect.tables import build_tables, shared_gains
from .._filter.failure import raise_on_failure
from .._filter.filters import Kalman, is_kalman
from .._filter.limits import SETTLED_ROWS
from .._filter.pipeline import Pipeline
from .._monitor.monitor import Monitor
from .._plant.faults import KINDS, STUCK, AbstractFault, ChannelFault, shape_name, weights_of
from .runs import ByFault, thresholds_of

_TAILS = {"noise": (2, 1), "oscillation": (2, 100)}
"""A chi-square's degrees of freedom that bound a kind's tail, and its trials in a row, if not 1."""


def kind_weights(fault: AbstractFault) -> dict[str, float]:
    """The weight of each kind that is sought. Any shape of the fault's own counts as "step"."""
    weights = dict(zip(KINDS, weights_of(fault).tolist(), strict=True))
    return {kind: weights[kind] for kind in getattr(fault, "kinds", ["step"])}


def _monitor_thresholds(monitor: Monitor, false_alarm: float, rows: int) -> dict[str, float]:
    """Faults share the budget evenly, and so do a fault's kinds. Its threshold suits them all."""
    _check_kalman(monitor.detector(next(iter(monitor.faults))))

    def level(name: str, kind: str, chance: float) -> float:
        if kind == "step":
            return gaussian_threshold(monitor.detector(name), false_alarm=chance, rows=rows)
        freedom, trials = _TAILS.get(kind, (1, 1))
        return float(special.chdtri(freedom, chance / (rows * trials)))

    thresholds = {}
    for name, fault in monitor.faults.items():
        tested = {kind: x for kind, x in kind_weights(fault).items() if kind not in STUCK}
        if not tested:
            raise InputError(f"noise raises no alarm of {name}, so theory gives it no threshold")
        chance = false_alarm / len(monitor.faults) / len(tested)
        thresholds[name] = max(x * level(name, kind, chance) for kind, x in tested.items())
    return thresholds


def gaussian_threshold(detector: Detector | Monitor, *, false_alarm: float, rows: int) -> Any:
    """The threshold for a chance `false_alarm` of any alarm in `rows` rows, with no simulation.

    It sums the chi-square tail over all candidates, each discounted by the chance that the
    candidate one row or one onset before it is over the threshold too. That errs on the safe side.

    For a `Monitor` it is a dict by fault, ready for `with_thresholds`. Its faults share the budget.
    """
    false_alarm, rows = as_share("false_alarm", false_alarm), as_count("rows", rows, least=1)
    if isinstance(detector, Monitor):
        return _monitor_thresholds(detector, false_alarm, rows)
    _check_kalman(detector)
    expected = -math.log1p(-false_alarm)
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

    def earlier_onset(array: Array) -> Array:
        return jnp.pad(array[1:, :-1], [(0, 1), (1, 0), (0, 0), (0, 0)])

    rank = (U != 0).any(axis=3).sum(axis=2)
    shorter = jnp.pad(E[:-1], [(1, 0), (0, 0), (0, 0), (0, 0)])
    einsum = functools.partial(jnp.einsum, precision="highest")
    cross = jnp.cumsum(einsum("atpi,atpj->atij", G, earlier_onset(G)), axis=0)
    along_rows = einsum("atki,atij,atkj->at", U, shorter, U)
    along_onsets = (einsum("atki,atij,atlj->atkl", U, cross, earlier_onset(U)) ** 2).sum((2, 3))
    count = jnp.maximum(rank, 1).astype(E.dtype)
    return status, rank, along_rows / count, along_onsets / count


def detectable_size(
    detector: Detector | Monitor,
    threshold: ByFault = None,
    *,
    power: float = 0.9,
    within: int = 10,
    onset: int | None = None,
    direction: Numbers | None = None,
) -> Any:
    """The smallest `|theta|` that is over `threshold`, `within` rows on, with chance `power`.

    It is for theta along `direction`, or else along the hardest one, and is inf if that leaves no
    trace. `onset` defaults to a row at which the filter has settled, or the middle of the varying
    matrices. Only the true onset at the deadline is counted, so the real power is higher.

    For a `Monitor` it is a dict by fault, at its own thresholds unless others are given. It has a
    gradient in the model, the fault and the threshold.
    """
    if isinstance(detector, Monitor):
        options = {"power": power, "within": within, "onset": onset, "direction": direction}
        # A `ChannelFault` is taken as its step. A threshold by row is read at the onset, or last.
        sizes = {}
        for name, own in thresholds_of(detector, threshold).items():
            if weight := kind_weights(detector.faults[name]).get("step"):
                level = jnp.take(own.ravel(), own.size if onset is None else onset, mode="clip")
                sizes[name] = detectable_size(detector.detector(name), level / weight, **options)
        return sizes
    _check_kalman(detector)
    level, power = as_scalar("threshold", threshold), as_share("power", power)
    age = min(as_count("within", within), detector.window)
    if age < detector.min_age:
        raise InputError(f"within must be at least min_age, {detector.min_age}, but is {within}")
    length = detector.pipeline().length()
    onset = (length or SETTLED_ROWS) // 2 if onset is None else as_count("onset", onset)
    G = detector.signature(onset=onset, rows=length or onset + age + 1)
    along = None if direction is None else as_finite("direction", direction, G.shape[-1:])
    if along is not None and not is_traced(along) and not np.any(along):
        raise InputError("direction must not be zero")
    rank, energy = _rank_and_energy(G[: onset + age + 1], along)
    if not is_traced(energy, level):
        needed = _noncentrality(np.asarray(level, float), np.asarray(rank), power)[0]
        return math.sqrt(needed / float(energy)) if energy else math.inf
    # SciPy gives the value and the slope, which is all that a first derivative needs.
    fixed, like = lax.stop_gradient(level), jax.ShapeDtypeStruct((2,), level.dtype)
    solve = functools.partial(_noncentrality, power=power)
    needed, slope = jax.pure_callback(solve, like, fixed, rank, vmap_method="sequential")
    size = inverse_root(energy, energy > 0) * jnp.sqrt(needed + slope * (level - fixed))
    return jnp.where(energy == 0, jnp.inf, size)


def _noncentrality(threshold: np.ndarray, rank: np.ndarray, power: float) -> np.ndarray:
    """That at which a chi-square is over the threshold with this chance, and its slope in that."""
    t, freedom, needed, slope = float(threshold), max(int(rank), 1), 0.0, 0.0
    if special.chdtrc(freedom, t) < power:
        needed = float(special.chndtrinc(t, freedom, 1 - power))
        lower, upper = special.ive([freedom / 2 - 1, freedom / 2], math.sqrt(needed * t))
        slope = math.sqrt(needed / t) * lower / upper
    return np.array([needed, slope], threshold.dtype)


@jax.jit
def _rank_and_energy(G: Array, along: Array | None) -> tuple[Array, Array]:
    """The rank of E, and the h that a unit fault has `along` a direction or the hardest one."""
    E = jnp.einsum("kpi,kpj->ij", G, G, precision="highest")
    rank = whiten(E)[1].sum()
    if along is None:
        return rank, jnp.where(rank < len(E), 0, smallest_eigenvalue(E))
    along = along.astype(E.dtype)
    energy = (along * dot(E, along)).sum()
    seen = adds_rank(energy, (along**2 * jnp.diag(E)).sum(), rank_tolerance(E))
    return rank, jnp.where(seen, energy / (along**2).sum(), 0)


def _check_kalman(detector: Detector) -> None:
    check_kind("detector", detector, Detector, "Detector(...) or Monitor(...)")
    need_linear(detector.pipeline(), "detector")
    if not is_kalman(detector.filter) or detector.score is not None:
        raise InputError(
            "detector must use the plain Kalman filter and no score, since only then is h "
            "chi-square. For any other, use calibrate and evaluate"
        )


class Visibility(NamedTuple):
    """How a fault shows in the window after an onset at which the filter has settled.

    `seen` is "fully", "partly" or "no", and `decoupled` says that unknown inputs are to blame.
    `counts` has the repeats after which it is frozen, and the rows after which it is silent.
    """

    kinds: tuple[str, ...]
    seen: str
    decoupled: bool
    rows_to_full_rank: int | None
    excitation: float
    threshold: float | None
    detectable_size: float | None
    counts: dict[str, int]


def visibility(monitor: Monitor, name: str, within: int) -> Visibility:
    """`within` is the deadline for the detectable size, in rows."""
    detector, fault = monitor.detector(name), monitor.faults[name]
    length = detector.pipeline().length()
    onset, span = (length or SETTLED_ROWS) // 2, monitor.window + 1
    place, window = {"onset": onset, "rows": length or onset + span}, slice(onset, onset + span)

    def look(detector: Detector) -> tuple[str, np.ndarray]:
        G = np.asarray(detector.signature(**place))[window]
        least = np.asarray(detector.excitation(span, **place))[window]
        return "fully" if least.any() else "partly" if G.any() else "no", least

    seen, excitation = look(detector)
    decoupled = seen != "fully" and getattr(monitor.model, "unknown", None) is not None
    if decoupled:
        known = monitor.model.replace(unknown=None)
        decoupled = seen != look(Detector(known, Kalman(), fault, monitor.window))[0]
    threshold, size, counts, weights = None, None, {}, kind_weights(fault)
    if monitor.thresholds is not None:
        threshold = float(np.take(monitor.thresholds[name], onset, mode="clip"))
        counts = {x: math.floor(threshold / weights[x] + 1e-9) + 1 for x in STUCK if x in weights}
        if "step" in weights and is_kalman(monitor.filter):
            size = detectable_size(detector, threshold / weights["step"], within=within)
    kinds = fault.kinds if isinstance(fault, ChannelFault) else (shape_name(fault),)
    delay = int(np.argmax(excitation > 0)) if excitation.any() else None
    return Visibility(
        kinds, seen, decoupled, delay, float(excitation.max()), threshold, size, counts
    )
