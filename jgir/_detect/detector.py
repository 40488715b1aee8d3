"""The detector that users hold: checks its arguments, picks a path, and raises on failure."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import switch
from .._core.checks import (
    as_count,
    as_floats,
    as_rows,
    check_covariance,
    check_finite,
    check_kind,
    check_shape,
)
from .._core.devices import has_mesh_context
from .._core.errors import InputError
from .._core.hooks import is_eager, is_traced
from .._core.linalg import cast
from .._core.precision import warn_of_offset
from .._core.results import Result, light_method
from .._core.status import Status, blank, failed_rows
from .._core.switch import Execution, launch
from .._core.types import Numbers, Row, Values
from .._filter.failure import raise_on_failure
from .._filter.filters import AbstractFilter
from .._filter.limits import channels_seen
from .._filter.pipeline import AbstractTest, Pipeline
from .._filter.run import check_parts, matrices_along, model_from
from .._plant.faults import AbstractFault, with_profiles
from .._plant.log_checks import as_log, have_same_gaps
from .._plant.model import AbstractModel, Model
from .._plant.sample import Logs
from .gir import GIR, Score
from .onset import at_onset, excitation, follow_onset
from .results import Detection
from .search import search_one, search_runs
from .stream import StreamState, advance_stream, start_stream, stepper_for


class Surface(Result):
    """h for every row and candidate: `statistic[k, age]` is for the onset `k - age`.

    Where there is no candidate, the statistic is NaN and the onset is -1.
    """

    statistic: Float[Array, "T ages"]
    onset: Int[Array, "T ages"]
    status: Status


class Detector(eqx.Module):
    """The generalized innovation ratio for one fault, searched over its onset.

        E = sum G' Sigma^-1 G      d = sum G' Sigma^-1 innovation      h = d' pinv(E) d

    G is what a unit fault adds to the innovation. The statistic at row k is the largest h over
    the onsets `max(0, k - window) <= r <= k - min_age`. On a tie the latest wins.
    `score(E, d)`, a number that is 0 or more, takes the place of h.

    A failed filter raises `FilterError`; under `jit` and `vmap` it is in the result's `status`.
    """

    model: AbstractModel
    filter: AbstractFilter
    fault: AbstractFault
    window: int = eqx.field(static=True)
    min_age: int = eqx.field(static=True)
    score: Score | None

    def __init__(
        self,
        model: AbstractModel,
        filter: AbstractFilter,
        fault: AbstractFault,
        window: int = 100,
        min_age: int = 0,
        *,
        score: Score | None = None,
    ) -> None:
        check_parts(model, filter)
        self.model, self.filter, self.fault, self.score = model, filter, fault, score
        self.window, self.min_age = as_count("window", window), as_count("min_age", min_age)
        self.pipeline().length()

    def pipeline(self) -> Pipeline:
        """The pure step that every other method scans."""
        return prepare(self)

    def __call__(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None
    ) -> Detection:
        """Search one log: y is (T, p), with NaN where a value is missing, and u is (T, l).

        `dt`, a number or (T,), is the time from each row to the next, for a continuous model.
        """
        log = as_log(self.model, y, u, dt)
        found = launch(_search_log, self, log)
        self._raise(found.status, log)
        return found

    @light_method
    def batch(
        self,
        ys: Numbers,
        us: Numbers | None = None,
        *,
        dt: Numbers | None = None,
        theta: bool = False,
    ) -> Detection:
        """Search many runs, (runs, T, p), on every device. `theta` adds the sizes.

        It is fastest when all runs miss the same values, or none.
        """
        runs = as_log(self.model, ys, us, dt, ("runs", "T"), "s")
        found = start_batch(self, runs, bool(theta), have_same_gaps(runs.y))
        self._raise(found.status, runs)
        return found

    def init(self) -> StreamState:
        """The state before row 0, for `step`."""
        return launch(_start_stream, self)

    @light_method
    def step(
        self,
        state: StreamState,
        y: Numbers,
        u: Numbers | None = None,
        *,
        dt: Numbers | None = None,
        **matrices: Numbers,
    ) -> tuple[StreamState, Detection]:
        """Take one row, y of shape (p,), and give the next state and this row's detection.

        The row may bring its own 2-D matrices by letter: A, B, C, D, Q, R, N, S, L, Psi, Phi.
        They hold for this row alone. Called from plain Python, the detection holds NumPy values.
        """
        if type(state) is not StreamState:
            check_kind("state", state, StreamState, "detector.init()")
        if not is_eager(self, state, y, u, matrices) or not switch.enabled() or has_mesh_context():
            return self._step_plainly(state, as_log(self.model, y, u, dt, ()), matrices)
        stepper = stepper_for(self, lambda: _prepare(self))
        row = Logs(y, u, dt)
        if dt is not None or (_ready_shape(y), _ready_shape(u), None) != stepper.shapes:
            row = as_log(self.model, y, u, dt, ())
            if row.u is not None and row.u.shape != stepper.shapes[1]:
                return self._step_plainly(state, row, matrices)
        if type(state.packed) is not np.ndarray:
            # Only a state fresh from `init` is a JAX array, so a stream is checked once.
            warn_of_offset(self.model, row.y)
        own = jax.device_get(_as_row(stepper.pipeline, matrices)) if matrices else {}
        state, found = stepper(state, *row, own)
        if found.status.cause:
            # Values are checked only now, since a bad one always fails the row.
            as_log(self.model, y, u, dt, ())
            self._raise(found.status)
        return state, found

    def _step_plainly(
        self, state: StreamState, row: Logs, matrices: dict[str, Numbers]
    ) -> tuple[StreamState, Detection]:
        own = _as_row(self.pipeline(), matrices) if matrices else {}
        packed, found = launch(_step, self, state.packed, row, own)
        if is_traced(found):
            return StreamState(packed), found
        self._raise(found.status)
        return StreamState(packed), jax.device_get(found)

    def at_onset(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None, onset: Numbers
    ) -> Detection:
        """h and theta at every row for a known onset, with no search and no window."""
        log = as_log(self.model, y, u, dt)
        found = launch(_at_onset, self, log, _as_onset(onset, len(log.y)))
        self._raise(found.status, log)
        return found

    def surface(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None
    ) -> Surface:
        """h for every row and every candidate onset in the window."""
        log = as_log(self.model, y, u, dt)
        found = launch(_surface, self, log)
        self._raise(found.status, log)
        return found

    def along(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None
    ) -> "Detector":
        """The linear time-varying detector that this one is on this log.

        Its model and fault hold the derivatives at the filter's estimates. It answers what can be
        asked only of a linear detector: the signature, alpha's limits, a threshold in theory.
        """
        log = as_log(self.model, y, u, dt)
        found = matrices_along(Pipeline(self.model, self.filter, GIR(self.fault, 0)), log)
        fault = self.fault
        if fault.parameters:
            fault = with_profiles(fault, found["Psi"], found["Phi"])
        model = model_from(self.model, found)
        return Detector(model, self.filter, fault, self.window, self.min_age, score=self.score)

    def signature(
        self, *, onset: Numbers = 0, rows: int | None = None, y: Numbers | None = None
    ) -> Float[Array, "T p m"]:
        """`Sigma^-1/2 G`: what a unit fault at `onset` adds to each row's whitened innovation.

        The horizon is that of `y`, whose missing values count, or else `rows`, the length of the
        varying matrices, or 1,000 rows. Under `jit` and `vmap`, rows after a failure are NaN.
        """
        return self._follow(onset, rows, y)[0]

    def excitation(
        self, span: int, *, onset: Numbers = 0, rows: int | None = None, y: Numbers | None = None
    ) -> Float[Array, " T"]:
        """The paper's check of persistent excitation (35), with `span` as its s.

        At each row, the smallest eigenvalue of `sum G' Sigma^-1 G` over the last `span` rows. If
        it is 0 throughout, some theta leaves no trace, and silence says nothing about it. The
        other arguments are those of `signature`.
        """
        G, uncancelled = self._follow(onset, rows, y)
        return launch(_excitation, G, uncancelled, as_count("span", span, least=1))

    def _follow(self, onset: Numbers, rows: int | None, y: Numbers | None) -> tuple[Array, Array]:
        seen = channels_seen(need_linear(self.pipeline(), "detector"), rows, y)
        G, uncancelled, status = launch(_signature, self, seen, _as_onset(onset, len(seen)))
        self._raise(status, None if is_traced(seen) else Logs(np.where(seen, 0, np.nan), None))
        return G, uncancelled

    def _raise(self, status: Status, log: Logs | None = None) -> None:
        raise_on_failure(status, self.pipeline, log)


class AnyTest(Detector):
    """A pipeline's parts, for the studies. It has no fault, and only `batch` has a meaning."""

    test: AbstractTest

    def __init__(self, pipeline: Pipeline) -> None:
        self.model, self.filter, self.test = pipeline.plant, pipeline.filter, pipeline.test  # pyright: ignore
        self.fault, self.score, self.min_age = None, None, 0  # pyright: ignore
        # The rows for which one disturbance may keep the statistic up.
        self.window = own if isinstance(own := getattr(self.test, "window", None), int) else 100


def need_linear(pipeline: Pipeline, owner: str) -> Pipeline:
    if not pipeline.linear:
        raise InputError(
            "with a NonlinearModel or a fault in parameters, the answer depends on the plant's "
            f"path. Ask it of {owner}.along(y, u), for a typical healthy log"
        )
    return pipeline


def prepare(detector: Detector, y: Values | None = None) -> Pipeline:
    """The pipeline for a stream, or in the precision of the log or runs `y` and no longer."""
    dtype = None if y is None else y.dtype
    if isinstance(detector, AnyTest):
        return Pipeline(detector.model, detector.filter, detector.test, dtype=dtype)
    gir = GIR(detector.fault, detector.window, detector.min_age, score=detector.score)
    if y is not None:
        gir = eqx.tree_at(lambda gir: gir._shape, gir, gir._shape[: y.shape[-2]])
    return Pipeline(detector.model, detector.filter, gir, dtype=dtype)


def start_batch(detector: Detector, runs: Logs, theta: bool, same_gaps: bool | None) -> Detection:
    return launch(_search_runs, detector, runs, theta, same_gaps, spread=True)


def _as_row(pipeline: Pipeline, given: dict[str, Numbers]) -> Row:
    """A row's own matrices, checked against those that they replace."""
    model = pipeline.plant
    shapes = {name: M.shape[-2:] for name, M in pipeline.matrices.items()}
    if isinstance(model, Model):
        shapes["N"] = (model.states, model.outputs)
    if isinstance(model, Model) and model.inputs:
        shapes |= {"B": (model.states, model.inputs), "D": (model.outputs, model.inputs)}
    row = {}
    for name, value in given.items():
        if name not in shapes:
            raise InputError(f"a row may bring {', '.join(sorted(shapes))}, but not {name}")
        row[name] = as_floats(name, value)
        check_shape(name, row[name], shapes[name])
        check_finite(name, row[name])
        if name in ("Q", "R", "S"):
            check_covariance(name, row[name])
    return row


def _ready_shape(value: Numbers | None) -> tuple[int, ...] | str | None:
    """The shape of a float array; anything else must go through the full check."""
    if value is None:
        return None
    return value.shape if type(value) is np.ndarray and value.dtype.char in "df" else "unchecked"


def _as_onset(onset: Numbers, rows: int) -> Array:
    row = as_rows("onset", onset, rows)
    check_shape("onset", row, (), ", a single row")
    return jnp.asarray(row)


_prepare = eqx.filter_jit(prepare)


@eqx.filter_jit
def _excitation(G: Array, uncancelled: Array, span: int) -> Array:
    return jnp.where(jnp.isnan(G[:, 0, 0]), jnp.nan, excitation(G, uncancelled, span))


@eqx.filter_jit
def _start_stream(detector: Detector) -> StreamState:
    return start_stream(prepare(detector))


@eqx.filter_jit
def _step(detector: Detector, packed: Array, row: Logs, own: Row) -> tuple[Array, Detection]:
    return advance_stream(prepare(detector), packed, row, own)


@eqx.filter_jit
def _search_log(detector: Detector, log: Logs, execution: Execution) -> Detection:
    pipeline = prepare(detector, log.y)
    return search_one(pipeline, cast(log, pipeline.dtype), execution)


@eqx.filter_jit
def _search_runs(
    detector: Detector, runs: Logs, theta: bool, same_gaps: bool | None, execution: Execution
) -> Detection:
    pipeline = prepare(detector, runs.y)
    return search_runs(pipeline, cast(runs, pipeline.dtype), theta, same_gaps, execution)


@eqx.filter_jit
def _surface(detector: Detector, log: Logs) -> Surface:
    pipeline = prepare(detector, log.y)
    each = jax.vmap(pipeline.test._score, -1)  # pyright: ignore
    state, h = pipeline.run(log.sample(), lambda state, *_: each(state.test.candidates))
    row, age = jnp.indices(h.shape)
    exists, failed = (age >= detector.min_age) & (age <= row), failed_rows(state.status, len(h))
    h, onset = jnp.where(exists, h, jnp.nan), jnp.where(exists, row - age, -1)
    return Surface(blank(h, failed, jnp.inf), blank(onset, failed, -1), state.status)


@eqx.filter_jit
def _at_onset(detector: Detector, log: Logs, onset: Array) -> Detection:
    return at_onset(prepare(detector, log.y), onset, log.sample())


@eqx.filter_jit
def _signature(detector: Detector, seen: Array, onset: Array) -> tuple[Array, Array, Status]:
    y, u = (jnp.zeros((len(seen), size)) for size in (seen.shape[1], detector.model.inputs))
    G, candidates, status = follow_onset(prepare(detector), onset, Logs(y, u).sample(seen=seen))
    return blank(G, failed_rows(status, len(y)), jnp.nan), candidates.signature.uncancelled, status
