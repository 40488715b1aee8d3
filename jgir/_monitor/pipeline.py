"""The monitor's step: the filter with the known faults as further states, and every fault's GIR.

A fault of shape `f(age) = (J^age g)[0]` is the output of a small linear system, its generator. An
event starts that system, and the extra covariance follows its uncertainty from then on, in a fixed
size however many events there are. Before the first event the generators are known to be at rest,
and the statistics are those of `Detector`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import block_diag

from .._core.linalg import SMALL, diagonal, dot, eps, identity, log_spectral_radius
from .._core.types import Matrix, Row
from .._detect.gir import Response, Window, advance_window, new_candidate, response
from .._filter.covariance import Covariance, Doubt, Gains, start_covariance
from .._filter.filters import Robust
from .._filter.pipeline import AbstractTest, Pipeline
from .._filter.step import Innovation, Mean, filter_step
from .._plant.channel import KINDS, column_of, weights_of
from .._plant.faults import AbstractFault, fault_matrices, fault_size, window_shape
from .._plant.model import AbstractModel, AbstractPlant, Model, common_length
from .._plant.sample import Sample
from .channel_tests import Channel, advance_channel, is_expected, start_channel
from .constants import FAR, FEWEST_ROWS

FilterState = tuple[Covariance, Mean]

_BY_FAULT: Any = Window(-2, 0)  # pyright: ignore[reportArgumentType]
"""The windows' axes of faults. Beside the ages, all signatures make one matrix without a copy."""


def absurd(like: Any) -> float:
    """How many standard deviations off a value is when its rounding error rivals the noise."""
    return FAR**-2 / eps(like)


def generator_profiles(model: AbstractModel, faults: Sequence[AbstractFault]) -> dict[str, Matrix]:
    """The faults' matrices, with one column for each generator state of each fault."""
    profiles, each = {}, [fault_matrices(fault, model) for fault in faults]
    for letter, height in {name: M.shape[-2] for own in each for name, M in own.items()}.items():
        blocks = []
        for fault, own in zip(faults, each, strict=True):
            M = own[letter] if letter in own else jnp.zeros((height, own["Psi"].shape[-1]))
            M = M.astype(model.x0.dtype)
            blocks += [M] + [jnp.zeros_like(M)] * (len(fault.generator()[1]) - 1)
        rows = common_length({f"{letter} of fault {i}": M for i, M in enumerate(blocks)})
        time = () if rows is None else (rows,)
        profiles[letter] = jnp.concat(
            [jnp.broadcast_to(M, time + M.shape[-2:]) for M in blocks], axis=-1
        )
    return profiles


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
    places: tuple[int, ...] = eqx.field(static=True)
    """Each fault's `column_of`."""
    min_age: int = eqx.field(static=True)

    def __init__(
        self, model: AbstractModel, faults: Sequence[AbstractFault], window: int, min_age: int
    ) -> None:
        sizes = [fault_size(fault, model) for fault in faults]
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
        self.profiles, self.min_age = generator_profiles(model, faults) | {"J": J}, min_age
        self.places = tuple(column_of(fault, model) for fault in faults)
        weights = np.stack([weights_of(fault) for fault in faults])
        self.weights = jnp.asarray(weights) if max(self.places) >= 0 else None
        self.shapes = jnp.stack([window_shape(fault, window + 1) for fault in faults])

    def matrices(self, plant: AbstractPlant) -> dict[str, Matrix]:
        return self.profiles

    def init(self, plant: AbstractPlant) -> Any:
        (_, z, m), ages, dtype = self.entry.shape, self.shapes.shape[1], plant.x0.dtype
        window = Window(new_candidate(z, m, dtype, ages), jnp.int32(-1))
        rest: Any = (None, None)
        if self.weights is not None:
            rest = (start_channel(z, dtype), jnp.zeros(len(KINDS), dtype))
        return Tests(*jax.vmap(lambda _: (window, *rest), out_axes=(_BY_FAULT, 0, 0))(self.shapes))

    def step(self, state: Any, innovation: Innovation) -> tuple[Any, Float[Array, " faults"]]:
        at = innovation.matrices
        every = response(innovation, at["Psi"], at["Phi"], innovation.seen)
        own = at["entering"] if "entering" in at else self.entering(every)

        def search(window: Window, shape: Array, own: Any, G: Any) -> tuple[Window, Array]:
            row = every._replace(**own)
            return advance_window(window, row, shape, innovation, self.min_age, known=G)

        def test(channel: Any, own: Any, value: Array, is_output: Array) -> Any:
            flags = (is_output, at["expected"], at.get("reset", jnp.asarray(False)))
            row = every._replace(**{name: M[:, :1] for name, M in own.items()})
            return advance_channel(channel, row, innovation, value, *flags)

        each = jax.vmap(search, (_BY_FAULT, 0, 0, 0), (_BY_FAULT, 0))
        windows, h = each(state.windows, self.shapes, own, at.get("G"))
        trust = jnp.where(at.get("upset", False), 1 / FAR, 1).astype(h.dtype)
        if self.weights is None:
            return Tests(windows), trust * h
        values, places = jnp.stack([at["values"][i] for i in self.places]), np.array(self.places)
        is_output = jnp.asarray((places >= 0) & (places < len(innovation.seen)))
        channels, others = jax.vmap(test)(state.channels, own, values, is_output)
        kinds = jnp.column_stack([trust * h, trust * others[:, :-2], others[:, -2:]])
        kinds = jnp.where(at.get("muted", False), 0, kinds)
        return Tests(windows, channels, kinds), (self.weights * kinds).max(axis=1)

    def entering(self, every: Response) -> dict[str, Array]:
        """The fields of the response that differ by fault, with the faults as a first axis."""
        pick = jax.vmap(dot, (None, 0))
        return {name: pick(getattr(every, name), self.columns) for name in ("drive", "direct")}


class _WithGenerators(NamedTuple):
    """A plant whose state goes on with those of the faults' generators.

    A fault in parameters acts on the true model, which is then linearised with the fault in it.
    """

    plant: AbstractPlant

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        g = x[len(P) :]
        bias = dot(row["Phi"], g)
        # An angle is taken within half a turn of its reading, once that is rid of the bias.
        sample = eqx.tree_at(lambda sample: sample.y, sample, sample.y - bias)
        y, row = self.plant.observe(x[: len(P)], P, row | {"theta": g}, sample)
        return y + bias, row

    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        g = x[len(P) :]
        following, own = self.plant.predict(x[: len(P)], P, row | {"theta": g}, sample)
        return jnp.concatenate([following + dot(row["Psi"], g), dot(row["J"], g)]), own


class Inputs(NamedTuple):
    """Each input's extremes so far, the change in it that is absurd, and whether it just was."""

    least: Float[Array, " l"]
    most: Float[Array, " l"]
    limit: Float[Array, " l"]
    rejected: Bool[Array, " l"]


class Memory(NamedTuple):
    inputs: Inputs | None
    filter: Any
    age: Int[Array, ""]
    """The rows since the log began or the plant was off, up to `FEWEST_ROWS`."""
    reused: Any = None
    """The gains and signatures of a `LargePipeline`."""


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
        plant: Any = self.plant
        z, (x, memory, last_reading) = self.test.entry.shape[1], super()._start_filter()[1]
        inputs = None
        if plant.inputs:
            far = jnp.full(plant.inputs, jnp.inf, self.dtype)
            # What a change in an input does to a nonlinear plant is not known in advance.
            limit = _input_limit(self.row(0)) if isinstance(plant, Model) else far
            inputs = Inputs(far, -far, limit, far < 0)
        mean = Mean(jnp.pad(x, (0, z - len(x))), Memory(inputs, memory, jnp.int32(0)), last_reading)
        return start_covariance(plant.P0, plant.outputs, z, self.matrices.get("unknown")), mean

    def _filter_step(
        self, state: FilterState, row: Row, sample: Sample
    ) -> tuple[FilterState, Innovation]:
        (covariance, mean), n, p = state, self.plant.states, len(sample.y)
        inputs, input_std, running = mean.memory.inputs, None, row.get("running", jnp.asarray(True))
        out = row.get("left_out", jnp.zeros(p + (0 if inputs is None else len(inputs.most)), bool))
        if inputs is not None:
            inputs, sample, input_std = _screen_inputs(inputs, sample, out[p:])
        predicted, at = _WithGenerators(self.plant).observe(mean.x, covariance.P, row, sample)
        off = _screen_outputs(sample.y - predicted, covariance.P, at) & sample.seen & running
        doubt = Doubt(off | out[:p] | ~running, input_std)
        if "variance" in row:
            doubt = doubt._replace(variance=row["variance"][n:])
        # For the tests of a channel. An absurd reading is as good as none.
        values = jnp.where(sample.seen & ~off, sample.y, jnp.nan)
        values = values if sample.u is None else jnp.concatenate([values, sample.u])
        row = row | {"absurd": off, "expected": is_expected(sample.seen, sample.held) & running}
        row["values"] = jnp.where(running, values, jnp.nan)
        mean = mean._replace(memory=mean.memory._replace(inputs=inputs))
        return self._update((covariance, mean), row, sample, doubt)

    def _update(
        self, state: FilterState, row: Row, sample: Sample, doubt: Doubt, gains: Gains | None = None
    ) -> tuple[FilterState, Innovation]:
        (covariance, mean), plant = state, _WithGenerators(self.plant)
        covariance = self._disturbed(covariance, row) if gains is None else covariance
        state = (covariance, mean._replace(memory=self._believing(mean.memory)))
        (covariance, after), new = filter_step(plant, self.filter, state, row, sample, doubt, gains)
        covariance = self._restarted(covariance, row) if gains is None else covariance
        age = jnp.where(row.get("running", True), jnp.minimum(mean.memory.age + 1, FEWEST_ROWS), 0)
        memory = mean.memory._replace(filter=after.memory, age=age)
        return (covariance, after._replace(memory=memory)), new

    def _believing(self, memory: Memory) -> Any:
        """The first rows after a start set the state, so what is clipped off them would stay."""
        own = memory.filter
        if self.test.weights is None or not isinstance(self.filter, Robust):
            return own
        return jnp.where(memory.age < FEWEST_ROWS, self.filter.patience, own[0]), own[1]

    def _disturbed(self, covariance: Covariance, row: Row) -> Covariance:
        X, n = covariance.excess, self.plant.states
        if X is None or "variance" not in row:
            return covariance
        added = jnp.pad(row["variance"][:n], (0, len(X) - n))
        return covariance._replace(excess=X + identity(X) * added[None, :])

    def _restarted(self, covariance: Covariance, row: Row) -> Covariance:
        """While the plant is off the model does not hold, so it may start again from any state."""
        X, n = covariance.excess, self.plant.states
        if X is None or "running" not in row:
            return covariance
        own = (jnp.arange(len(X)) < n) & ~row["running"]
        wide = jnp.pad(self.plant.P0 + FAR**4 * covariance.P, (0, len(X) - n))
        return covariance._replace(excess=jnp.where(own[:, None] | own[None, :], wide, X))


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
    inputs: Inputs, sample: Sample, out: Array
) -> tuple[Inputs, Sample, Float[Array, " l"]]:
    """The sample with likely values for absurd or left out inputs, and how far off each may be."""
    assert sample.u is not None
    least, most, limit, _ = inputs
    nearest = jnp.where(least <= most, jnp.clip(sample.u, least, most), 0)
    rejected = jnp.abs(sample.u - nearest) > limit
    u = jnp.where(rejected | out, nearest, sample.u)
    least, most = jnp.minimum(least, u), jnp.maximum(most, u)
    unknown = rejected | out if sample.held is None else rejected | out | sample.held
    # Any more doubt than this would leave no digits for the noise.
    span = jnp.where(out & (most <= least), jnp.maximum(jnp.abs(sample.u), 1), most - least)
    std = jnp.minimum(FAR * span, limit / absurd(u) * eps(u) ** -0.4)
    std = lax.stop_gradient(jnp.where(unknown, std, 0))
    return Inputs(least, most, limit, rejected), eqx.tree_at(lambda s: s.u, sample, u), std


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
