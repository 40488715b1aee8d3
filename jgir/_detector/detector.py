"""The detector that users hold: checks its arguments, picks a path, and raises on failure."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._checks import as_count, as_rows, check_kind, check_shape
from .._errors import InputError
from .._faults import AbstractFault, fault_matrices, shape_from
from .._filter.kinds import AbstractFilter
from .._filter.limits import channels_seen, raise_on_failure
from .._filter.run import check_parts
from .._filter.schedule import Schedule
from .._filter.status import Status, blank, failed_rows
from .._model import Model, as_log, runs_alike
from .._runtime import all_devices, cast, is_eager, one_kernel, replicate
from .._types import Numbers
from .batch import search_runs
from .onset import at_onset, excitation, follow_onset
from .search import Detection, Search, as_detection, scan_log
from .stream import StreamState, advance_stream, as_row, quick_method, start_stream, stepper_for


class Surface(eqx.Module):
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

    A failed filter raises `FilterError`; under `jit` and `vmap` it is in the result's `status`.
    """

    model: Model
    filter: AbstractFilter
    fault: AbstractFault
    window: int = eqx.field(static=True)
    min_age: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        filter: AbstractFilter,
        fault: AbstractFault,
        window: int = 100,
        min_age: int = 0,
    ) -> None:
        check_parts(model, filter)
        check_kind("fault", fault, AbstractFault, "Impulse(), Step() or Ramp()")
        self.model, self.filter, self.fault = model, filter, fault
        self.window, self.min_age = as_count("window", window), as_count("min_age", min_age)
        if self.min_age > self.window:
            raise InputError(f"min_age must be at most window, {window}, but is {min_age}")
        Schedule(model, filter, fault_matrices(fault, model)).length()

    def __call__(self, y: Numbers, u: Numbers | None = None) -> Detection:
        """Search one log: y is (T, p), with NaN where a value is missing, and u is (T, l)."""
        log = as_log(self.model, y, u)
        found = _search_log(self, *log, is_eager())
        self._raise(found.status, log[0])
        return found

    def batch(self, ys: Numbers, us: Numbers | None = None, *, theta: bool = False) -> Detection:
        """Search many runs, (runs, T, p), on every device. `theta` adds the sizes.

        It is fastest when all runs miss the same values, or none.
        """
        outputs, inputs = as_log(self.model, ys, us, ("runs", "T"), "s")
        mesh = all_devices()
        arrays = replicate((self, outputs, inputs), mesh)
        found = _search_runs(*arrays, bool(theta), runs_alike(outputs), mesh, is_eager())
        self._raise(found.status, outputs)
        return found

    def init(self) -> StreamState:
        """The state before row 0, for `step`."""
        return _start_stream(self)

    @quick_method
    def step(
        self, state: StreamState, y: Numbers, u: Numbers | None = None, **matrices: Numbers
    ) -> tuple[StreamState, Detection]:
        """Take one row, y of shape (p,), and give the next state and this row's detection.

        The row may bring its own 2-D matrices by letter: A, B, C, D, Q, R, N, S, L, Psi, Phi.
        They hold for this row alone. Called from plain Python, the detection holds NumPy values.
        """
        if type(state) is not StreamState:
            check_kind("state", state, StreamState, "detector.init()")
        if not is_eager():
            search = prepare(self)
            row = as_log(self.model, y, u, ())
            packed, found = advance_stream(search, state.packed, *row, as_row(search, matrices))
            return StreamState(packed), found
        stepper = stepper_for(self, lambda: _prepare(self))
        if (_ready_shape(y), _ready_shape(u)) != stepper.shapes:
            y, u = as_log(self.model, y, u, ())
        state, found = stepper(state, y, u, as_row(stepper.search, matrices) if matrices else {})
        if found.status.cause:
            # Values are checked only now, since a bad one always fails the row.
            as_log(self.model, y, u, ())
            self._raise(found.status, None)
        return state, found

    def at_onset(self, y: Numbers, u: Numbers | None = None, *, onset: Numbers) -> Detection:
        """h and theta at every row for a known onset, with no search and no window."""
        log = as_log(self.model, y, u)
        found = _at_onset(self, *log, _as_onset(onset, len(log[0])))
        self._raise(found.status, log[0])
        return found

    def surface(self, y: Numbers, u: Numbers | None = None) -> Surface:
        """h for every row and every candidate onset in the window."""
        log = as_log(self.model, y, u)
        found = _surface(self, *log)
        self._raise(found.status, log[0])
        return found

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
        """The paper's check of persistent excitation, with `span` as its s.

        At each row, the smallest eigenvalue of `sum G' Sigma^-1 G` over the last `span` rows. If
        it is 0 throughout, some theta leaves no trace, and silence says nothing about it. The
        other arguments are those of `signature`.
        """
        G, gross = self._follow(onset, rows, y)
        smallest = _excitation(G, gross, as_count("span", span, least=1))
        return jnp.where(jnp.isnan(G[:, 0, 0]), jnp.nan, smallest)

    def _follow(self, onset: Numbers, rows: int | None, y: Numbers | None) -> tuple[Array, Array]:
        quiet = jnp.where(channels_seen(self._schedule(), rows, y), 0, jnp.nan)
        G, gross, status = _signature(self, quiet, _as_onset(onset, len(quiet)))
        self._raise(status, quiet)
        return G, gross

    def _schedule(self, dtype: Any = None) -> Schedule:
        return Schedule(self.model, self.filter, fault_matrices(self.fault, self.model), dtype)

    def _raise(self, status: Status, y: Any) -> None:
        raise_on_failure(status, self._schedule, y)


def prepare(detector: Detector, y: Array | None = None) -> Search:
    """Ready a detector for the log or runs `y`, or for a stream."""
    schedule = detector._schedule(None if y is None else y.dtype)
    ages = detector.window + 1 if y is None else min(detector.window + 1, y.shape[-2])
    return Search(schedule, shape_from(detector.fault, 0, ages, schedule.dtype), detector.min_age)


def _ready_shape(value: Any) -> Any:
    """The shape of a float array; anything else must go through the full check."""
    if value is None:
        return None
    return value.shape if type(value) is np.ndarray and value.dtype.char in "df" else "unchecked"


def _as_onset(onset: Numbers, rows: int) -> Array:
    row = as_rows("onset", onset, rows)
    check_shape("onset", row, (), ", a single row")
    return jnp.asarray(row)


_prepare = eqx.filter_jit(prepare)
_excitation = eqx.filter_jit(excitation)


@eqx.filter_jit
def _start_stream(detector: Detector) -> StreamState:
    return start_stream(prepare(detector))


@eqx.filter_jit
def _search_log(detector: Detector, y: Array, u: Array | None, eager: bool) -> Detection:
    def scan(search: Search, y: Array, u: Array | None) -> Any:
        return scan_log(search, ~jnp.isnan(y), y, u, "theta")

    search = prepare(detector, y)
    fused = one_kernel(scan, eager and search.elementwise)
    found, spread = fused(search, *cast((y, u), search.schedule.dtype))
    return as_detection(found, search.schedule.finish(spread))


@eqx.filter_jit
def _search_runs(
    detector: Detector,
    ys: Array,
    us: Array | None,
    theta: bool,
    alike: bool | None,
    mesh: Mesh | None,
    eager: bool,
) -> Detection:
    search = prepare(detector, ys)
    return search_runs(search, *cast((ys, us), search.schedule.dtype), theta, alike, mesh, eager)


@eqx.filter_jit
def _surface(detector: Detector, y: Array, u: Array | None) -> Surface:
    search = prepare(detector, y)
    h, spread = scan_log(search, ~jnp.isnan(y), *cast((y, u), search.schedule.dtype), "surface")
    status = search.schedule.finish(spread)
    onset = jnp.arange(len(y))[:, None] - jnp.arange(search.ages)[None, :]
    failed = failed_rows(status, len(y))
    onset = blank(jnp.where(jnp.isnan(h), -1, onset), failed, -1)
    return Surface(blank(h, failed, jnp.inf), onset, status)


@eqx.filter_jit
def _at_onset(detector: Detector, y: Array, u: Array | None, onset: Array) -> Detection:
    schedule = detector._schedule(y.dtype)
    _, sums, status = follow_onset(schedule, detector.fault, onset, *cast((y, u), schedule.dtype))
    return at_onset(sums, onset, status)


@eqx.filter_jit
def _signature(detector: Detector, y: Array, onset: Array) -> tuple[Array, Array, Status]:
    schedule = detector._schedule()
    G, sums, status = follow_onset(schedule, detector.fault, onset, y.astype(schedule.dtype), None)
    return blank(G, failed_rows(status, len(y)), jnp.nan), sums[1], status
