"""Distinguishability, after Eriksson, Frisk and Krysander (2013).

The Kalman filter whitens the noise, so whatever acts on the plant leaves a signature in white
noise. Any course in time is a sum of impulses. What the signatures of a rival's impulses, and of
the first state, leave of a fault's signature is all that tells it from them.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.checks import as_count, check_kind
from ..._core.errors import InputError
from ..._core.hooks import is_traced
from ..._core.linalg import adds_rank, eps, rank_tolerance
from ..._core.results import Status
from ..._core.types import Matrix, Numbers
from ..._detect.gir import GIR, Response, Signature, advance_signature, new_candidate, rank_scale
from ..._detect.tables import shared_gains
from ..._filter.filters import Kalman
from ..._filter.pipeline import Pipeline
from ..._filter.unknown_inputs import with_exact_zeros
from ..._plant.faults import AbstractFault, Step, fault_matrices, shape_from
from ..._plant.log_checks import one_or_each
from ..._plant.model import Model, check_linear

Faults = Sequence[AbstractFault] | Mapping[str, AbstractFault]
Name = str | int
"""Of a fault or a channel: its name, or in a list its number."""
OneEach = Numbers | Mapping[str, float] | Mapping[int, float]

_MOST_ENTRIES = 2**27


def distinguishability(
    model: Model, faults: Faults, *, rows: int, before: int = 0
) -> Float[np.ndarray, "faults 1+faults"]:
    """How well each fault can be told from health, in column 0, and from each fault.

    Entry (i, 1 + j) is half the squared norm of the whitened trace of a unit fault i over `rows`
    rows from its onset, once any first state, any unknown input and any course in time of fault j
    are projected out. The onset follows `before` rows that are known to be healthy. With none, a
    fault that another first state could mimic, such as a bias on an integrator, cannot be seen.

    At size theta, the best test's statistic is chi-square with the non-centrality `2 theta^2` times
    the entry, so 0 means that no test can tell them apart. For a theta of several entries it is
    that of the hardest direction.

    Memory grows with the square of `rows`. For a nonlinear model or a fault in parameters, pass
    the model and faults of `monitor.along(y, u)`.
    """
    return Traces(model, as_faults(faults), rows, before).table(np.ones(model.outputs, bool))


class Traces:
    """The signatures of some faults, and of all that may pass for them, for any set of sensors.

    Their columns are the first state and the unknown inputs' impulses, then each fault's
    impulses. All is in float64, since ranks are at stake.
    """

    def __init__(
        self, model: Model, faults: dict[Name, AbstractFault], rows: int, before: int
    ) -> None:
        check_linear(model)
        if is_traced(model, faults):
            raise InputError("ranks are judged in NumPy, so call this outside jit, vmap and grad")
        after, before = as_count("rows", rows, least=1), as_count("before", before)
        rows, n = before + after, model.states
        matrices = {name: _first(name, M, rows) for name, M in model.matrices().items()}
        profiles = [_profile(name, fault, model, rows) for name, fault in faults.items()]
        self.entries = [M.shape[-1] for M in profiles]
        unknown = np.asarray(matrices.get("unknown", np.zeros((n, 0))))
        unknown = np.pad(unknown, ((0, model.outputs), (0, 0)))
        counts = [n + rows * unknown.shape[1], *(after * m for m in self.entries)]
        if rows * model.outputs * sum(counts) > _MOST_ENTRIES:
            raise InputError(f"rows is {rows:,}, but memory grows with its square. Use fewer rows")
        self._ends, self._rounding = np.cumsum(counts)[:-1], 8 * eps(model.x0)
        # An unknown input may act in any row, and a rival only from the onset on.
        starts = np.repeat([0, before], [unknown.shape[1], sum(self.entries)])
        direction, row = np.nonzero(np.arange(rows) >= starts[:, None])
        direction, f = np.pad(direction, (n, 0)), np.pad(np.eye(rows)[:, row], ((0, 0), (n, 0)))
        every = np.concat([np.broadcast_to(unknown, (rows, *unknown.shape)), *profiles], axis=-1)
        with jax.enable_x64(True):
            test = GIR(Step(state=every[:, :n], sensor=every[:, n:]), 0)
            plant = model.replace(**{k: None if k == "unknown" else M for k, M in matrices.items()})
            pipeline = Pipeline(plant, Kalman(), test, dtype=np.dtype(float))
            self._shapes = [np.asarray(shape_from(x, 0, after, float)) for x in faults.values()]
            self._arguments = (pipeline, jnp.asarray(direction), jnp.asarray(f))
            self._tolerance = rank_tolerance(pipeline.plant.x0)

    def table(
        self, sensors: Bool[np.ndarray, " p"], wanted: np.ndarray | None = None
    ) -> Float[np.ndarray, "faults 1+faults"]:
        """The distinguishability with these sensors, or NaN where it is not `wanted`."""
        count = len(self.entries)
        wanted = np.ones((count, 1 + count), bool) if wanted is None else wanted
        free, *groups = np.split(self._columns(sensors), self._ends, axis=1)
        table = np.full(wanted.shape, np.nan)
        for j in np.flatnonzero(wanted.any(axis=0)):
            span = self._span(np.hstack([free, groups[j - 1]]) if j else free)
            for i in np.flatnonzero(wanted[:, j]):
                impulses = groups[i].reshape(len(free), self.entries[i], len(self._shapes[i]))
                table[i, j] = self._least_energy(impulses @ self._shapes[i], span) / 2
        return table

    def _columns(self, sensors: np.ndarray) -> Float[np.ndarray, "values columns"]:
        with jax.enable_x64(True):
            G, visible, cause = map(np.asarray, _signatures(*self._arguments, sensors))
        if cause == Status.SINGULAR:
            raise InputError(
                "some mix of the outputs has no noise, so a fault in it is infinitely distinct. "
                "Give R a positive variance for each output"
            )
        if not np.isfinite(G).all():
            raise InputError("the variance of an unstable mode overflows. Use fewer rows")
        return G[:, sensors].reshape(-1, len(visible)) * visible

    def _span(self, columns: np.ndarray) -> Float[np.ndarray, "values rank"]:
        norms = np.linalg.norm(columns, axis=0)
        if not norms.any():
            return columns[:, :0]
        scaled = columns[:, norms > 0] / norms[norms > 0]
        factors = scipy.linalg.qr(scaled, mode="economic", pivoting=True, check_finite=False)
        Q, R, _ = map(np.asarray, factors)
        # Unlike sums of squares, the factors hold each column's own digits.
        return Q[:, np.abs(np.diag(R)) > max(self._tolerance, self._rounding)]

    def _least_energy(self, trace: np.ndarray, span: np.ndarray) -> float:
        left = trace - span @ (span.T @ trace)
        energy, directions = np.linalg.eigh(left.T @ left)
        scale = directions[:, 0] ** 2 @ (trace**2).sum(axis=0)
        tolerance = max(self._tolerance, (32 * self._rounding) ** 2)
        return energy[0] if adds_rank(energy[0], scale, tolerance) else 0.0


@eqx.filter_jit
def _signatures(
    pipeline: Pipeline,
    direction: Int[Array, " columns"],
    f: Float[Array, "T columns"],
    sensors: Bool[Array | np.ndarray, " p"],
) -> tuple[Float[Array, "T p columns"], Bool[Array, " columns"], Array]:
    """Each column follows one direction of the pipeline's fault with its own course f."""
    (_, responses), status = shared_gains(pipeline, jnp.tile(sensors, (len(f), 1)))
    n, columns = pipeline.plant.states, len(direction)

    def step(signatures: Signature, data: tuple[Response, Array]) -> tuple[Signature, Array]:
        row, f = data
        row = Response(row.F, row.H, row.drive[:, None, direction], row.direct[:, None, direction])
        axes = (-1, Response(None, None, -1, -1), -1)  # pyright: ignore[reportArgumentType]
        signatures, G = jax.vmap(advance_signature, axes, -1)(signatures, row, f)
        return signatures, G[:, 0]

    start = new_candidate(n, 1, f.dtype, columns).signature
    start = start._replace(Gamma=jnp.eye(n, columns, dtype=f.dtype)[:, None])
    (_, E, uncancelled), G = lax.scan(step, start, (responses, f))
    scale = jax.vmap(rank_scale, -1)(E, uncancelled)[:, 0]
    return G, adds_rank(E[0, 0], scale, rank_tolerance(E)), status.cause


def _first(name: str, matrix: Matrix, rows: int) -> Matrix | np.ndarray:
    if matrix.ndim == 3 and len(matrix) < rows:
        raise InputError(f"rows is {rows}, but {name} varies over only {len(matrix)}")
    return np.asarray(with_exact_zeros(matrix))[:rows] if matrix.ndim == 3 else matrix


def _profile(name: Name, fault: AbstractFault, model: Model, rows: int) -> np.ndarray:
    """Psi over Phi, for each row."""
    if fault.parameters:
        raise InputError(
            f"fault {name!r} is in parameters, so its trace depends on the plant's path. Use the "
            "model and faults of monitor.along(y, u), for a typical healthy log"
        )
    try:
        parts = [_first("it", M, rows) for M in fault_matrices(fault, model).values()]
    except InputError as error:
        raise InputError(f"fault {name!r}: {error}") from None
    return np.concatenate([np.broadcast_to(M, (rows, *M.shape[-2:])) for M in parts], axis=1)


def as_faults(faults: Faults) -> dict[Name, AbstractFault]:
    """By name, or for a list by number."""
    if not isinstance(faults, Sequence | Mapping) or isinstance(faults, str) or not faults:
        raise InputError('faults must be a list of one or more faults, or {"name": Step(...)}')
    named: dict[Name, AbstractFault] = dict(
        faults.items() if isinstance(faults, Mapping) else enumerate(faults)
    )
    for name, fault in named.items():
        check_kind(f"fault {name!r}", fault, AbstractFault, "Impulse(), Step() or Ramp()")
    return named


def one_each(
    name: str, value: OneEach, labels: Sequence[Name], *, positive: bool = True
) -> Float[np.ndarray, " labels"]:
    """A number for each label, from one for all, a list or a dictionary."""
    if isinstance(value, Mapping):
        if set(value) != set(labels):
            raise InputError(f"{name} must have exactly the keys {list(labels)}")
        value = [x for label in labels for key, x in value.items() if key == label]
    array = np.asarray(one_or_each(name, value, (len(labels),)), float)
    if positive and not array.all():
        raise InputError(f"{name} must be above 0, but is {array.tolist()}")
    return np.broadcast_to(array, len(labels))


def rivals(
    names: Sequence[Name], isolate: bool, alike: Sequence[Sequence[Name]]
) -> Bool[np.ndarray, "faults 1+faults"]:
    """What each fault must be told from: health, and with `isolate` the faults not `alike` it."""
    pairs = ~np.eye(len(names), dtype=bool) & bool(isolate)
    listed = isinstance(alike, Sequence) and all(isinstance(x, list | tuple) for x in alike)
    if not listed or any(name not in names for group in alike for name in group):
        raise InputError(f"alike must be a list of groups of {list(names)}, but is {alike!r}")
    if alike and not isolate:
        raise InputError("alike excuses faults from being isolated, so it needs isolate=True")
    for group in alike:
        members = [names.index(name) for name in group]
        pairs[np.ix_(members, members)] = False
    return np.column_stack([np.ones(len(names), bool), pairs])


def question(names: Sequence[Name], fault: int, column: int) -> str:
    """An entry of `rivals`, in words."""
    rival = f"fault {names[column - 1]!r}" if column else "health"
    return f"fault {names[fault]!r} from {rival}"
