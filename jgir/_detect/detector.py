"""The detector that users hold: checks its arguments, picks a path, and raises on failure."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import as_count, as_finite, as_rows, check_covariance, check_kind, check_shape
from .._core.devices import Execution, enabled, execute, has_mesh_context, launch
from .._core.errors import InputError
from .._core.hooks import is_eager, is_traced, light_method
from .._core.linalg import cast
from .._core.types import Numbers, Row, Tree, Values
from .._filter.failure import raise_on_failure
from .._filter.filters import AbstractFilter
from .._filter.limits import channels_seen
from .._filter.pipeline import AbstractTest, Pipeline
from .._filter.run import check_parts, matrices_along, model_from
from .._plant.faults import AbstractFault, with_profiles
from .._plant.log_checks import as_log, have_same_gaps
from .._plant.model import AbstractModel, Model
from .._plant.precision import warn_of_offset
from .._plant.sample import Logs
from .gir import GIR, Detection, Score
from .onset import at_onset, excitation, signature
from .search import Surface, search_one, search_runs, surface
from .stream import StreamState, advance_stream, start_stream, stepper_for

Found = TypeVar("Found", Detection, Surface)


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
        return self._search(search_one, as_log(self.model, y, u, dt))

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
        return self._search(search_runs, runs, bool(theta), have_same_gaps(runs.y))

    def init(self) -> StreamState:
        """The state before row 0, for `step`."""
        return launch(on_pipeline, start_stream, self, None, ())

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
        check_kind("state", state, StreamState, "detector.init()")
        if not is_eager(self, state, y, u, matrices) or not enabled() or has_mesh_context():
            return self._step_plainly(state, as_log(self.model, y, u, dt, ()), matrices)
        stepper, row = stepper_for(self, lambda: eqx.filter_jit(prepare)(self)), Logs(y, u, dt)
        if not stepper.is_ready(row):
            row = as_log(self.model, y, u, dt, ())
            if row.u is not None and row.u.shape != stepper.u_shape:
                return self._step_plainly(state, row, matrices)
        if type(state.packed) is not np.ndarray:
            # Only a state fresh from `init` is a JAX array, so a stream is checked once.
            warn_of_offset(self.model, row.y)
        own = jax.device_get(_as_row(stepper.pipeline, matrices)) if matrices else {}
        state, found = stepper(state, row, own)
        if found.status.cause:
            # Values are checked only now, since a bad one always fails the row.
            as_log(self.model, y, u, dt, ())
            raise_on_failure(found.status, self.pipeline)
        return state, found

    def _step_plainly(
        self, state: StreamState, row: Logs, matrices: dict[str, Numbers]
    ) -> tuple[StreamState, Detection]:
        own = _as_row(self.pipeline(), matrices) if matrices else {}
        packed, found = launch(on_pipeline, advance_stream, self, None, (state.packed, row, own))
        raise_on_failure(found.status, self.pipeline)
        return StreamState(packed), found if is_traced(found) else jax.device_get(found)

    def at_onset(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None, onset: Numbers
    ) -> Detection:
        """h and theta at every row for a known onset, with no search and no window."""
        log = as_log(self.model, y, u, dt)
        return self._search(at_onset, log, _as_onset(onset, len(log.y)))

    def surface(
        self, y: Numbers, u: Numbers | None = None, *, dt: Numbers | None = None
    ) -> Surface:
        """h for every row and every candidate onset in the window."""
        return self._search(surface, as_log(self.model, y, u, dt))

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
        return launch(excitation, *self._follow(onset, rows, y), as_count("span", span, least=1))

    def _follow(self, onset: Numbers, rows: int | None, y: Numbers | None) -> tuple[Array, Array]:
        seen = channels_seen(need_linear(self.pipeline(), "detector"), rows, y)
        arguments = seen, _as_onset(onset, len(seen))
        G, uncancelled, status = launch(on_pipeline, signature, self, None, arguments)
        gaps = None if is_traced(seen) else Logs(np.where(seen, 0, np.nan), None)
        raise_on_failure(status, self.pipeline, gaps)
        return G, uncancelled

    def _search(self, program: Callable[..., Found], log: Logs, *arguments: object) -> Found:
        found = launch(on_pipeline, program, self, log, arguments, spread=log.y.ndim == 3)
        raise_on_failure(found.status, self.pipeline, log)
        return found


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


@eqx.filter_jit
def on_pipeline(
    program: Callable[..., Tree],
    detector: Detector,
    log: Logs | None,
    more: tuple,
    execution: Execution,
) -> Tree:
    """The compiled `program(pipeline, log, *more)`, or `program(pipeline, *more)` with no log."""
    if log is None:
        return execute(program, (prepare(detector), *more), execution)
    pipeline = prepare(detector, log.y)
    return execute(program, (pipeline, cast(log, pipeline.dtype), *more), execution)


def _as_row(pipeline: Pipeline, given: dict[str, Numbers]) -> Row:
    """A row's own matrices, checked against those that they replace."""
    model = pipeline.plant
    shapes = {name: M.shape[-2:] for name, M in pipeline.matrices.items()}
    if isinstance(model, Model):
        shapes["N"] = (model.states, model.outputs)
    if isinstance(model, Model) and model.inputs:
        shapes |= {"B": (model.states, model.inputs), "D": (model.outputs, model.inputs)}
    if strange := [name for name in given if name not in shapes]:
        raise InputError(f"a row may bring {', '.join(sorted(shapes))}, but not {strange[0]}")
    row = {name: as_finite(name, value, shapes[name]) for name, value in given.items()}
    for name in (x for x in row if x in ("Q", "R", "S")):
        check_covariance(name, row[name])
    return row


def _as_onset(onset: Numbers, rows: int) -> Array:
    row = as_rows("onset", onset, rows)
    check_shape("onset", row, (), ", a single row")
    return jnp.asarray(row)
