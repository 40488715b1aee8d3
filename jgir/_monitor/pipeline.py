"""The monitor's step: the filter with the known faults as further states, and every fault's GIR.

A fault of shape `f(age) = (J^age g)[0]` is the output of a small linear system, its generator. An
event starts that system, and the extra covariance follows its uncertainty from then on, in a fixed
size however many events there are. Before the first event the generators are known to be at rest,
and the statistics are those of `Detector`.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy.linalg import block_diag

from .._core.linalg import (
    SMALL,
    cast,
    diagonal,
    dot,
    eps,
    identity,
    log_spectral_radius,
    reciprocal,
)
from .._core.types import Matrix, Row, Values
from .._detect.gir import (
    Candidate,
    Response,
    Score,
    Window,
    advance_window,
    new_candidate,
    ratio,
    response,
    scored,
)
from .._filter.covariance import Covariance, Uncertainty, start_covariance
from .._filter.filters import AbstractWrapper
from .._filter.pipeline import (
    AbstractTest,
    FilterState,
    Innovation,
    Mean,
    Pipeline,
    PipelineState,
    checked_step,
    filter_state,
    filter_step,
    observe,
)
from .._filter.riccati import Gains
from .._plant.faults import (
    KINDS,
    AbstractFault,
    column_of,
    fault_size,
    fitted_ranges,
    joined_matrices,
    weights_of,
    window_shape,
)
from .._plant.model import AbstractModel, AbstractPlant, Model
from .._plant.sample import Sample
from .channel_tests import Channel, advance_channel, is_expected, start_channel
from .constants import FAR, FEWEST_ROWS

_BY_FAULT: PyTree = Window(-2, 0)  # pyright: ignore[reportArgumentType]
"""The windows' axes of faults. Beside the ages, all signatures make one matrix without a copy."""


def absurd(like: Values) -> float:
    """How many standard deviations off a value is when its rounding error rivals the noise."""
    return FAR**-2 / eps(like)


class Flags(NamedTuple):
    """What the host asks of a chunk. With `reset`, the channels' tests start again at its first.

    In an `upset` the noise is a guess, so a test that relies on the model counts for a tenth.
    """

    left_out: Bool[Values, " columns"]
    muted: Bool[Values, "faults KINDS"]
    variance: Float[Values, " n+p"]
    reset: Bool[Values, ""]
    upset: Bool[Values, ""]
    running: Bool[Values, ""] | bool = True


class Entering(NamedTuple):
    """The fields of a `Response` that differ by fault, with the faults as a first axis."""

    drive: Float[Array, "faults z m"]
    direct: Float[Array, "faults p m"]


class Signatures(NamedTuple):
    """Those of every fault and age, where settled gains let them be worked out in advance."""

    G: Float[Array, " faults*ages*m*p"]
    """`G'`. It is flat, or the compiler would transpose it at every row."""
    energy: Float[Array, "faults ages m m"]
    """`G'G`."""
    entering: Entering


class Readings(NamedTuple):
    """What a row's values say before any model: to the tests of a channel, and to the host."""

    values: Float[Array, " columns"]
    """The outputs and inputs. NaN if missing or absurd, and while the plant is off."""
    absurd: Bool[Array, " p"]
    expected: Bool[Array, ""]
    """Whether the row has other values, so that the lack of one counts."""


class Tests(NamedTuple):
    """The state of `EveryTest`. With no `ChannelFault` it has only the windows."""

    windows: Window
    channels: Channel | None = None
    by_kind: Float[Array, "faults KINDS"] | None = None


class EveryTest(AbstractTest):
    """The GIR of several faults at once, each padded to the largest m, and a channel's others."""

    profiles: dict[str, Matrix]
    shapes: Float[Array, "faults ages"]
    columns: Float[Array, "faults generators m"]
    """Picks each fault's own Psi and Phi from the profiles."""
    entry: Float[Array, "faults z m"]
    """What a unit of each fault adds to the state at its onset."""
    weights: Float[Array, "faults KINDS"] | None
    rests: Float[Array, "faults values"]
    """Each `ChannelFault`'s, filled up with inf."""
    ranges: Float[Array, "2 l"] | None
    """The inputs' `fitted_ranges`."""
    places: tuple[int, ...] = eqx.field(static=True)
    """Each fault's `column_of`."""
    sizes: tuple[int, ...] = eqx.field(static=True)
    min_age: int = eqx.field(static=True)
    score: Score | None

    def __init__(
        self,
        model: AbstractModel,
        faults: Sequence[AbstractFault],
        window: int,
        min_age: int,
        score: Score | None,
    ) -> None:
        self.sizes = sizes = tuple(fault_size(fault, model) for fault in faults)
        self.score = score
        pairs = [(fault.generator(), m) for fault, m in zip(faults, sizes, strict=True)]
        J = np.asarray(block_diag(*(np.kron(J, np.eye(m)) for (J, _), m in pairs)), float)
        columns, entry = np.zeros((2, len(faults), len(J), max(sizes)))
        first = 0
        for index, ((_, g), m) in enumerate(pairs):
            columns[index, first : first + m, :m] = np.eye(m)
            entry[index, first : first + len(g) * m, :m] = np.kron(
                np.reshape(g, (-1, 1)), np.eye(m)
            )
            first += len(g) * m
        entry = np.pad(entry, ((0, 0), (model.states, 0), (0, 0)))
        J, self.columns, self.entry = map(jnp.asarray, (J, columns, entry))
        self.profiles, self.min_age = joined_matrices(model, faults, True) | {"J": J}, min_age
        self.places = tuple(column_of(fault, model) for fault in faults)
        weights = np.stack([weights_of(fault) for fault in faults])
        self.weights = jnp.asarray(weights) if max(self.places) >= 0 else None
        rests = [getattr(fault, "rests", ()) for fault in faults]
        most = max(map(len, rests)) + 1
        self.rests = jnp.asarray(np.array([[*x, *[np.inf] * (most - len(x))] for x in rests]))
        ranges = fitted_ranges(faults, model)
        self.ranges = jnp.asarray(ranges) if np.isfinite(ranges).any() else None
        self.shapes = jnp.stack([window_shape(fault, window + 1) for fault in faults])

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return self.profiles

    def init(self, plant: AbstractPlant) -> Tests:
        (_, z, m), ages, dtype = self.entry.shape, self.shapes.shape[1], plant.x0.dtype
        window = Window(new_candidate(z, m, dtype, ages), jnp.int32(-1))
        one = Tests(window)
        if self.weights is not None:
            one = Tests(window, start_channel(z, dtype), jnp.zeros(len(KINDS), dtype))
        return jax.vmap(lambda _: one, out_axes=one._make((_BY_FAULT, 0, 0)))(self.shapes)

    def step(
        self,
        state: Tests,
        innovation: Innovation,
        readings: Readings | None = None,
        flags: Flags | None = None,
        known: Signatures | None = None,
    ) -> tuple[Tests, Float[Array, " faults"]]:
        """A `ChannelFault` needs the `readings`."""
        at, seen = innovation.matrices, innovation.seen
        every = response(innovation, at["Psi"], at["Phi"], seen)
        own = self.entering(every) if known is None else known.entering
        G = known and (known.G.reshape(*known.energy.shape[:-1], -1), known.energy)

        def search(window: Window, shape: Array, own: Entering, G: PyTree, m: Array) -> PyTree:
            row, score = every._replace(**own._asdict()), functools.partial(self._score, m)
            return advance_window(window, row, shape, innovation, self.min_age, score, G)

        each = jax.vmap(search, (_BY_FAULT, 0, 0, 0, 0), (_BY_FAULT, 0))
        windows, h = each(state.windows, self.shapes, own, G, jnp.array(self.sizes, jnp.int32))
        trust = 1 if flags is None else jnp.where(flags.upset, 1 / FAR, 1).astype(h.dtype)
        if self.weights is None:
            return Tests(windows), trust * h
        assert readings is not None and state.channels is not None
        reset = False if flags is None else flags.reset

        def test(
            channel: Channel, own: Entering, value: Array, is_output: Array, rests: Array
        ) -> PyTree:
            row = every._replace(drive=own.drive[:, :1], direct=own.direct[:, :1])
            about = (is_output, (rests == value).any(), readings.expected, jnp.asarray(reset))
            return advance_channel(channel, row, innovation, value, *about)

        places = np.array(self.places)
        values = jnp.stack([readings.values[i] for i in self.places])
        is_output = jnp.asarray((places >= 0) & (places < len(seen)))
        channels, others = jax.vmap(test)(state.channels, own, values, is_output, self.rests)
        kinds = jnp.column_stack([trust * h, trust * others[:, :-2], others[:, -2:]])
        kinds = kinds if flags is None else jnp.where(flags.muted, 0, kinds)
        return Tests(windows, channels, kinds), (self.weights * kinds).max(axis=1)

    def _score(self, m: Array, candidate: Candidate) -> Float[Array, ""]:
        """A user's score sees the fault's own m entries, without the padding."""
        if self.score is None:
            return ratio(candidate)
        (signature, d), sizes = candidate, sorted(set(self.sizes))
        own = (Candidate(signature._replace(E=signature.E[:i, :i]), d[:i]) for i in sizes)
        return jnp.select([m == i for i in sizes], [scored(self.score, x) for x in own])

    def entering(self, every: Response) -> Entering:
        pick = jax.vmap(dot, (None, 0))
        return Entering(pick(every.drive, self.columns), pick(every.direct, self.columns))


class Inputs(NamedTuple):
    """Each input's extremes so far, the change in it that is absurd, and whether it just was."""

    least: Float[Array, " l"]
    most: Float[Array, " l"]
    limit: Float[Array, " l"]
    rejected: Bool[Array, " l"]


class Reused(NamedTuple):
    """What a `LargePipeline` keeps from row to row."""

    gains: Gains
    signatures: Signatures
    conditions: Float[Array, " entries"]
    """All that the gains depend on, besides P."""
    still: Bool[Array, ""]


class Memory(NamedTuple):
    inputs: Inputs | None
    filter: PyTree
    age: Int[Array, ""]
    """The rows since the log began or the plant was off, up to `FEWEST_ROWS`."""
    reused: Reused | None = None


class MonitorPipeline(Pipeline):
    """It also allows for held inputs and the host's `Flags`, and does without absurd values."""

    test: EveryTest  # pyright: ignore[reportIncompatibleVariableOverride]

    block: ClassVar[int] = 256
    """The host keeps the state at every so many rows."""

    __init__ = Pipeline.__init__

    @property
    def _window(self) -> int:
        return self.test.shapes.shape[1] - 1

    def _start_filter(self) -> FilterState:
        plant = self.plant
        z, (x, memory, last_reading) = self.test.entry.shape[1], super()._start_filter()[1]
        inputs = None
        if count := getattr(plant, "inputs", 0):
            far = jnp.full(count, jnp.inf, self.dtype)
            # What a change in an input does to a nonlinear plant is not known in advance.
            limit = _input_limit(self.row(0)) if isinstance(plant, Model) else far
            inputs = Inputs(far, -far, limit, far < 0)
        mean = Mean(jnp.pad(x, (0, z - len(x))), Memory(inputs, memory, jnp.int32(0)), last_reading)
        return start_covariance(plant.P0, plant.outputs, z, self.matrices), mean

    def advance(
        self, state: PipelineState, row: Row, sample: Sample
    ) -> tuple[PipelineState, tuple[Innovation, Array]]:
        return self.search_row(state, row, sample, None)[0]

    def search_row(
        self, state: PipelineState, row: Row, sample: Sample, flags: Flags | None
    ) -> tuple[tuple[PipelineState, tuple[Innovation, Array]], Readings]:
        """`advance` under the host's flags."""
        after, new, readings = self.filter_row(filter_state(state), row, sample, flags, True)
        reused = None if sample.matrices else after[1].memory.reused
        test, h = self.test.step(state.test, new, readings, flags, reused and reused.signatures)
        return checked_step(after, test, new, h, self.test.score is not None), readings

    def filter_row(
        self, state: FilterState, row: Row, sample: Sample, flags: Flags | None, searched: bool
    ) -> tuple[FilterState, Innovation, Readings]:
        """The filter alone. If the row is to be `searched`, any signatures are kept up to date."""
        sample, (covariance, mean) = cast(sample, self.dtype), state
        row, plant, p = row | sample.matrices, self.plant, len(sample.y)
        memory, ranges, input_std = mean.memory, self.test.ranges, None
        running = jnp.asarray(flags is None or flags.running)
        columns = p + (0 if memory.inputs is None else len(memory.inputs.most))
        out = jnp.zeros(columns, bool) if flags is None else jnp.asarray(flags.left_out)
        if memory.inputs is not None:
            inputs, sample, input_std = _screen_inputs(memory.inputs, sample, out[p:], ranges)
            memory = memory._replace(inputs=inputs)
        predicted, at, _ = observe(plant, mean.x, covariance.P, row, sample)
        off = _screen_outputs(sample.y - predicted, covariance.P, at) & sample.seen & running
        variance = 0.0 if flags is None else jnp.asarray(flags.variance)[self.plant.states :]
        uncertainty = Uncertainty(off | out[:p] | ~running, input_std, variance)

        kept = self._reuse(covariance, memory.reused, row, sample, uncertainty, flags, searched)
        gains = kept and kept[1].gains
        before = covariance if kept else self._disturbed(covariance, flags)
        state = (before, mean._replace(memory=self._believing(memory)))
        (covariance, mean), new = filter_step(
            plant, self.filter, state, row, sample, uncertainty, gains
        )
        covariance, reused = kept or (self._restarted(covariance, flags), memory.reused)
        age = jnp.where(running, jnp.minimum(memory.age + 1, FEWEST_ROWS), 0)
        mean = mean._replace(memory=Memory(memory.inputs, mean.memory, age, reused))

        values = jnp.where(sample.seen & ~off, sample.y, jnp.nan)
        values = values if sample.u is None else jnp.concatenate([values, sample.u])
        expected = is_expected(sample.seen, sample.held) & running
        return (covariance, mean), new, Readings(jnp.where(running, values, jnp.nan), off, expected)

    def _reuse(
        self,
        before: Covariance,
        old: Reused | None,
        row: Row,
        sample: Sample,
        uncertainty: Uncertainty,
        flags: Flags | None,
        searched: bool,
    ) -> tuple[Covariance, Reused] | None:
        """The next covariance and this row's gains, if they are had without `filter_step`."""
        return None

    def _believing(self, memory: Memory) -> PyTree:
        """The first rows after a start set the state, so what is clipped off them would stay."""
        own = memory.filter
        if self.test.weights is None or not isinstance(self.filter, AbstractWrapper):
            return own
        return jnp.where(memory.age < FEWEST_ROWS, self.filter.patience, own[0]), own[1]

    def _disturbed(self, covariance: Covariance, flags: Flags | None) -> Covariance:
        X, n = covariance.extra, self.plant.states
        if X is None or flags is None:
            return covariance
        added = jnp.pad(flags.variance[:n], (0, len(X) - n))
        return covariance._replace(extra=X + identity(X) * added[None, :])

    def _restarted(self, covariance: Covariance, flags: Flags | None) -> Covariance:
        """While the plant is off the model does not hold, so it may start again from any state."""
        X, n = covariance.extra, self.plant.states
        if X is None or flags is None:
            return covariance
        own = (jnp.arange(len(X)) < n) & jnp.logical_not(flags.running)
        wide = jnp.pad(self.plant.P0 + FAR**4 * covariance.P, (0, len(X) - n))
        return covariance._replace(extra=jnp.where(own[:, None] | own[None, :], wide, X))


def _screen_outputs(error: Float[Array, " p"], P: Array, row: Row) -> Bool[Array, " p"]:
    """Which readings are absurdly far from their predictions."""

    def is_beyond(variance: Array) -> Array:
        return jnp.abs(error) > absurd(variance) * jnp.sqrt(variance)

    def in_full() -> Array:
        variance = diagonal(dot(row["C"], P, row["C"].T) + row["R"])
        return is_beyond(variance) & (variance > 0)

    if len(P) <= SMALL:
        return in_full()
    # The product is dear, and the noise alone clears nearly every row.
    suspect = is_beyond(diagonal(row["R"]))
    return lax.cond(suspect.any(), in_full, lambda: suspect)


def _screen_inputs(
    inputs: Inputs, sample: Sample, out: Array, ranges: Float[Array, "2 l"] | None
) -> tuple[Inputs, Sample, Float[Array, " l"]]:
    """The sample with likely values for absurd or left out inputs, and how far off each may be."""
    assert sample.u is not None
    least, most, limit, _ = inputs
    nearest = jnp.where(least <= most, jnp.clip(sample.u, least, most), 0)
    rejected = jnp.abs(sample.u - nearest) > limit
    u = jnp.where(rejected | out, nearest, sample.u)
    least, most = jnp.minimum(least, u), jnp.maximum(most, u)
    unknown = rejected | out if sample.held is None else rejected | out | sample.held
    span = jnp.where(out & (most <= least), jnp.maximum(jnp.abs(sample.u), 1), most - least)
    std = jnp.where(unknown, FAR * span, 0)
    std = std if ranges is None else jnp.maximum(std, _beyond(ranges, u))
    # More uncertainty than this would leave no digits for the noise.
    std = lax.stop_gradient(jnp.minimum(std, limit / absurd(u) * eps(u) ** -0.4))
    return Inputs(least, most, limit, rejected), eqx.tree_at(lambda s: s.u, sample, u), std


def _beyond(ranges: Float[Array, "2 l"], u: Array) -> Float[Array, " l"]:
    """How far off an input's effect may be: a line's error grows with the distance squared.

    A value that is out of all proportion to the range is no operating point, but a fault.
    """
    (low, high), width = ranges, ranges[1] - ranges[0]
    distance = jnp.maximum(low - u, u - high)
    outside = (distance > 0) & (distance < FAR * width)
    return FAR * jnp.where(outside, distance, 0) ** 2 * reciprocal(width, outside)


def _input_limit(row: Row) -> Float[Array, " l"]:
    """The change in each input that would move some output by an absurd amount."""
    A, C, Q, R = lax.stop_gradient([row[name] for name in "ACQR"])
    A /= jnp.exp(jnp.maximum(log_spectral_radius(A), 0))
    effects = [lax.stop_gradient(row["D"])[None]] if "D" in row else []
    if "B" in row:
        B = lax.stop_gradient(row["B"])
        effects.append(lax.scan(lambda B, _: (dot(A, B), dot(C, B)), B, length=len(A))[1])
    noise = jnp.diag(dot(C, Q, C.T) + R)
    effect = jnp.abs(jnp.concatenate(effects)).max(axis=0)
    return absurd(A) / (effect / jnp.sqrt(jnp.where(noise > 0, noise, jnp.inf))[:, None]).max(
        axis=0
    )
