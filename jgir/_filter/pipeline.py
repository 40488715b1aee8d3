"""The step, plant then filter then test, and the scan over a log's rows."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpy.typing import DTypeLike

from .._core.checks import check_kind, check_shape
from .._core.devices import Execution
from .._core.entrywise import scan_rows
from .._core.errors import InputError
from .._core.hooks import light_method
from .._core.linalg import SMALL, cast, dot, widest
from .._core.results import Result, Status, record, record_overflow
from .._core.types import Kept, Matrix, Row, Tree
from .._plant import nonlinear
from .._plant.log_checks import for_inputs
from .._plant.model import AbstractModel, AbstractPlant, Model, check_model, common_length
from .._plant.nonlinear import Evaluated
from .._plant.parameters import changed_by
from .._plant.sample import Sample
from .covariance import (
    Covariance,
    Uncertainty,
    measurement_update,
    settled_status,
    start_covariance,
    time_update,
)
from .filters import (
    AbstractFilter,
    HInfinity,
    bridges_gaps,
    is_adaptive,
    is_built_in,
    linear_part,
    weighs_innovations,
)
from .riccati import Gains
from .unknown_inputs import has_unknown_inputs, prepared


class Mean(NamedTuple):
    """The part of a filter's state that depends on the data."""

    x: Float[Array, " n"]
    memory: PyTree
    """The filter's own, from `init_memory`."""
    last_reading: Float[Array, " p"]


FilterState = tuple[Covariance, Mean]


class Innovation(Result):
    """What the filter hands to a test. Entries for channels that are not `seen` are zero.

    raw     `y - predicted`, the paper's epsilon (29), with covariance Sigma (34)
    used    the same after any clipping
    white   `W used`, where `W'W = Sigma^-1`
    F, H    carry a fault into it: an error in the state adds `H error` to `white`, and is
            `F error` a row later; an error in y leaves `-predictor error` in the state
    K, x, P the gain, and the filtered state with its covariance
    shown   beside unknown inputs, the entries of the fault that they do not hide; else None
    """

    row: Int[Array, ""]
    seen: Bool[Array, " p"]
    predicted: Float[Array, " p"]
    raw: Float[Array, " p"]
    used: Float[Array, " p"]
    white: Float[Array, " p"]
    Sigma: Float[Array, "p p"]
    W: Float[Array, "p p"]
    F: Float[Array, "n n"]
    H: Float[Array, "p n"]
    predictor: Float[Array, "n p"]
    K: Float[Array, "n p"]
    x: Float[Array, " n"]
    P: Float[Array, "n n"]
    matrices: Row
    shown: Bool[Array, " m"] | None = None

    @property
    def tested(self) -> Bool[Array, " p"]:
        """The channels that are seen, and not used up by an unknown input."""
        if not has_unknown_inputs(self.matrices):
            return self.seen
        return self.seen & (self.W != 0).any(axis=-1)


def observe(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """The output. Known faults may be further states g, as in `riccati.py`.

    A fault in parameters acts on the true model, which is then linearised with the fault in it.
    """
    if len(x) == plant.states:
        return nonlinear.observe(plant, x, P, row, sample)
    g = x[plant.states :]
    bias = dot(row["Phi"], g)
    # An angle is taken within half a turn of its reading, once that is rid of the bias.
    sample = eqx.tree_at(lambda sample: sample.y, sample, sample.y - bias)
    own = nonlinear.observe(plant, x[: plant.states], P, row | {"theta": g}, sample)
    return own._replace(value=own.value + bias)


def _predict(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """The next state, likewise."""
    if len(x) == plant.states:
        return nonlinear.predict(plant, x, P, row, sample)
    g = x[plant.states :]
    own = nonlinear.predict(plant, x[: plant.states], P, row | {"theta": g}, sample)
    return own._replace(value=jnp.concatenate([own.value + dot(row["Psi"], g), dot(row["J"], g)]))


def filter_step(
    plant: AbstractPlant,
    filter: AbstractFilter,
    state: FilterState,
    row: Row,
    sample: Sample,
    uncertainty: Uncertainty | None = None,
    gains: Gains | None = None,
) -> tuple[FilterState, Innovation]:
    """Take one sample.

    If the sample's `gains` are known already, the covariance is left as it is.
    """
    covariance, (x, memory, last_reading) = state
    k = covariance.row
    seen = sample.seen if uncertainty is None else sample.seen & ~uncertainty.rejected
    predicted, row, h_failure = observe(plant, x, covariance.P, row, sample)
    y = jnp.where(seen, sample.y, jnp.where(k == 0, predicted, last_reading))
    raw = jnp.where(seen, y - predicted, 0)  # (29)

    measured, update = None, gains
    if update is None:
        memory, row = filter.adapt_row(memory, row, covariance.P, raw, seen)
        measured = measurement_update(filter, covariance, row, sample.seen, uncertainty)
        update = measured.whole
    used = jnp.where(update.seen, y - predicted, 0)
    white = dot(update.W, used)
    if weighs_innovations(filter):
        # What an unknown input may have caused is not in `white`, and counts in full.
        unweighed = used - dot(update.root, white) if has_unknown_inputs(row) else None
        memory, white = filter.weigh_innovation(memory, white, seen)
        # Adding 0 * used keeps an inf visible to the check for failure.
        white += 0 * used
        used = dot(update.root, white)
        if unweighed is not None:
            used += unweighed
    filtered = x + dot(update.K, used)  # (17)

    x, row, f_failure = _predict(plant, filtered, update.P, row, sample)  # (20)
    # Noted first, since the plant's own failure is the cause of any other in this row.
    for failure in (cause for cause in (h_failure, f_failure) if cause is not None):
        status = record(covariance.status, failure != Status.OK, failure, k)
        covariance = covariance._replace(status=status)
    if measured is not None:
        covariance, gains = time_update(covariance, measured, row)
    assert gains is not None
    if gains.coupling is not None:
        x += dot(gains.coupling, used)

    used, white = jnp.where(seen, used, 0), jnp.where(seen, white, 0)
    carriers = (gains.Sigma, gains.W, gains.F, gains.H, gains.predictor, gains.K)
    innovation = Innovation(
        k, seen, predicted, raw, used, white, *carriers, filtered, gains.P, row, gains.shown
    )
    return (covariance, Mean(x, memory, y)), innovation


class AbstractTest(eqx.Module):
    """A statistic of the innovations, worked out row by row."""

    @abc.abstractmethod
    def init(self, plant: AbstractPlant) -> PyTree:
        """The test's state before row 0."""

    @abc.abstractmethod
    def step(self, state: PyTree, innovation: Innovation) -> tuple[PyTree, PyTree]:
        """The next state, and this row's statistic."""

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        """The test's own, constant or varying, to come row by row in `innovation.matrices`."""
        return {}


class PipelineState(eqx.Module):
    """All that one row hands to the next. `test` is the test's own state."""

    _covariance: Covariance
    _mean: Mean
    test: PyTree

    @property
    def status(self) -> Status:
        """Whether the filter has worked so far, and if not, where it failed."""
        return self._covariance.status

    @property
    def x(self) -> Float[Array, " n"]:
        """The predicted state for the next row."""
        return self._mean.x

    @property
    def P(self) -> Float[Array, "n n"]:
        """The covariance of its error."""
        return self._covariance.total


class Pipeline(eqx.Module):
    """A plant, a filter and a test as one pure step, for `lax.scan`, `vmap` and `grad`.

    It never raises on a value. A failure is in the state's `status`, and from then on the
    statistic is inf. It computes in the plant's precision, or in `dtype` if that is higher.
    """

    plant: AbstractPlant
    filter: AbstractFilter
    test: AbstractTest | None
    matrices: dict[str, Matrix]
    """The plant's, the filter's and the test's, by letter."""
    periodic: tuple[str, ...] = eqx.field(static=True)
    """Those that repeat, and need not cover the log."""
    constant: bool = eqx.field(static=True)
    """Whether the gains can settle: only the test's matrices may vary."""
    linear: bool = eqx.field(static=True)
    """Whether every matrix is known in advance, and none is a derivative at the estimate."""

    def __init__(
        self,
        plant: AbstractPlant,
        filter: AbstractFilter,
        test: AbstractTest | None = None,
        *,
        dtype: DTypeLike | None = None,
    ) -> None:
        check_kind("plant", plant, AbstractPlant, "Model(...)")
        check_kind("filter", filter, AbstractFilter, "Kalman() or HInfinity(alpha)")
        if test is not None:
            check_kind("test", test, AbstractTest, "GIR(fault)")
        if isinstance(plant, AbstractModel):
            check_model(plant)
        own, linear = filter.matrices(plant), linear_part(filter)
        self.periodic = tuple(own) if isinstance(linear, HInfinity) and linear.periodic else ()
        matrices = plant.matrices() | own
        fixed = isinstance(plant, Model) and not is_adaptive(filter)
        self.constant = fixed and all(M.ndim == 2 for M in matrices.values())
        matrices |= {} if test is None else test.matrices(plant)
        matrices = prepared(matrices)
        self.linear = isinstance(plant, Model) and not changed_by(matrices)
        dtype = widest(plant.x0, jax.ShapeDtypeStruct((), dtype or plant.x0.dtype))
        self.plant, self.filter, self.test, self.matrices = cast(
            (plant, filter, test, matrices), dtype
        )

    def init(self) -> PipelineState:
        """The state before row 0."""
        test = None if self.test is None else self.test.init(self.plant)
        return PipelineState(*self._start_filter(), cast(test, self.dtype))

    @light_method
    def step(
        self, state: PipelineState, sample: Sample
    ) -> tuple[PipelineState, tuple[Innovation, PyTree]]:
        """Take one row, and give the next state with this row's innovation and statistic."""
        self._check(sample, ())
        k, status = state._covariance.row, state.status
        for name, M in self.matrices.items():
            if M.ndim == 3 and name not in (*sample.matrices, *self.periodic):
                status = record(status, k >= len(M), Status.EXHAUSTED, k)
        return self.advance(_with_status(state, status), self.row(k), sample)

    @light_method
    def run(
        self,
        samples: Sample,
        keep: Callable[[PipelineState, Innovation, PyTree], Kept] = lambda _, __, statistic: (
            statistic
        ),
    ) -> tuple[PipelineState, Kept]:
        """Scan a log: the last state, and each row's `keep(state, innovation, statistic)`."""
        self._check(samples, ("T",))
        if samples.dt is not None:
            every = jnp.broadcast_to(samples.dt, (len(samples.y),))
            samples = eqx.tree_at(lambda samples: samples.dt, samples, every)

        def step(state: PipelineState, row: Row, sample: Sample) -> tuple[PipelineState, Kept]:
            state, (innovation, statistic) = self.advance(state, row, sample)
            return state, keep(state, innovation, statistic)

        state, kept = self.scan(step, self.init(), samples, len(samples.y))
        if samples.matrices:
            return state, kept
        return _with_status(state, self._final_status(state._covariance)), kept

    def advance(
        self, state: PipelineState, row: Row, sample: Sample
    ) -> tuple[PipelineState, tuple[Innovation, PyTree]]:
        """`step` with the row's matrices at hand, as `scan` gives them, and no check of shapes."""
        sample = cast(sample, self.dtype)
        row = row | sample.matrices
        after, new = filter_step(self.plant, self.filter, filter_state(state), row, sample)
        test, statistic = (None, None) if self.test is None else self.test.step(state.test, new)
        return checked_step(after, test, new, statistic, users_part(self.test) is not None)

    def _start_filter(self) -> FilterState:
        plant = self.plant
        extra = plant.states if bridges_gaps(self.filter) else None
        memory = cast(self.filter.init_memory(plant), self.dtype)
        mean = Mean(plant.x0, memory, jnp.zeros(plant.outputs, self.dtype))
        return start_covariance(plant.P0, plant.outputs, extra, self.matrices), mean

    def scan(
        self,
        step: Callable[[Tree, Row, PyTree], tuple[Tree, Kept]],
        carry: Tree,
        data: PyTree,
        rows: int,
    ) -> tuple[Tree, Kept]:
        """`lax.scan` of `step(carry, the row's matrices, the row's data)`."""
        self.length(rows)
        fixed = {name: M for name, M in self.matrices.items() if M.ndim == 2}
        # Scanned rather than indexed, so that a gradient costs O(T) and not O(T^2).
        varying = {
            name: M[jnp.arange(rows) % len(M)] if name in self.periodic else M
            for name, M in self.matrices.items()
            if M.ndim == 3
        } | self._cycle_at(jnp.arange(rows))
        return scan_rows(lambda c, x: step(c, fixed | x[0], x[1]), carry, (varying, data), rows)

    def row(self, k: Array | int) -> Row:
        """The matrices of row k. Past the end of a varying one, its last."""
        return {
            name: M
            if M.ndim == 2
            else lax.dynamic_index_in_dim(M, k % len(M) if name in self.periodic else k, 0, False)
            for name, M in self.matrices.items()
        } | self._cycle_at(k)

    def _cycle_at(self, k: Array | int) -> Row:
        """The outputs' offset at rows k. It is no matrix: the gains settle whatever it does."""
        if not isinstance(self.plant, Model) or (cycle := self.plant.cycle) is None:
            return {}
        return {"cycle": jnp.take(cycle, k % len(cycle), axis=0, mode="clip")}

    def length(self, rows: int | None = None) -> int | None:
        """The rows that the varying matrices cover, checked against `rows`."""
        finite = {name: M for name, M in self.matrices.items() if name not in self.periodic}
        return common_length(finite, rows)

    def _final_status(self, covariance: Covariance) -> Status:
        if not self.constant:
            return covariance.status
        return settled_status(self.filter, covariance, self.row(0))

    def _check(self, sample: Sample, leading: tuple[str, ...]) -> None:
        check_kind("sample", sample, Sample, "Sample(y, u)")
        check_shape("y", sample.y, (*leading, self.plant.outputs))
        check_shape("seen", sample.seen, sample.y.shape)
        if inputs := getattr(self.plant, "inputs", 0):
            if sample.u is None:
                raise InputError("u must be given, since the plant has inputs")
            if isinstance(self.plant, AbstractModel):
                inputs = for_inputs(self.plant, sample.u).inputs
            check_shape("u", sample.u, (*sample.y.shape[:-1], inputs))
        if sample.held is not None and sample.u is not None:
            check_shape("held", sample.held, sample.u.shape)

    @property
    def dtype(self) -> np.dtype:
        """The precision in which it computes."""
        return self.plant.x0.dtype


def start_filter(pipeline: Pipeline) -> FilterState:
    """The filter's state before row 0, without the test's."""
    return pipeline._start_filter()


def filter_state(state: PipelineState) -> FilterState:
    return state._covariance, state._mean


def users_part(test: AbstractTest | None) -> str | None:
    """The test or its score by name, if a user wrote it."""
    if test is not None and not type(test).__module__.startswith("jgir."):
        return f"the test {type(test).__name__}"
    score = getattr(test, "score", None)
    name = getattr(score, "__name__", type(score).__name__)
    return None if score is None else f"the score {name}"


def checked_step(
    after: FilterState, test: PyTree, new: Innovation, statistic: PyTree, by_user: bool
) -> tuple[PipelineState, tuple[Innovation, PyTree]]:
    """A step's result, with a failure in its status and inf for the statistic from then on."""
    covariance, mean = after
    status = covariance.status
    if by_user:
        status = record_overflow(status, new.row, new.white, mean.x)
        for part in jax.tree.leaves(statistic):
            status = record(status, jnp.isnan(part).any(), Status.BAD_STATISTIC, new.row)
    status = record_overflow(status, new.row, new.white, mean.x, statistic)
    statistic = jax.tree.map(
        lambda x: jnp.where(status.ok, x, jnp.inf) if eqx.is_inexact_array(x) else x, statistic
    )
    return PipelineState(covariance._replace(status=status), mean, test), (new, statistic)


def _with_status(state: PipelineState, status: Status) -> PipelineState:
    return PipelineState(state._covariance._replace(status=status), state._mean, state.test)


def can_share(pipeline: Pipeline, execution: Execution) -> bool:
    """Whether runs that miss the same values may have the same gains."""
    return execution.fast and pipeline.linear and not is_adaptive(pipeline.filter)


def can_settle(pipeline: Pipeline) -> bool:
    """Whether a covariance that has stopped changing gives gains that have, too.

    Unknown inputs may still be on their way to the sensors by then.
    """
    known = is_built_in(pipeline.filter) and not has_unknown_inputs(pipeline.matrices)
    return pipeline.constant and known


def can_fuse(pipeline: Pipeline, execution: Execution) -> bool:
    """Whether a row of the filter is plain arithmetic, which `one_kernel` needs."""
    small = all(max(M.shape[-2:]) <= SMALL for M in pipeline.matrices.values())
    plant = pipeline.plant
    small &= max(plant.states, plant.outputs) <= SMALL and getattr(plant, "_is_arithmetic", False)
    return execution.kernels and small and is_built_in(pipeline.filter)
