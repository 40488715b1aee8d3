"""The monitor's recursion: the filter, then a second stage that removes the known faults.

Known faults add `[H, direct] xi` to the whitened innovation, where xi stacks their effect on the
estimation error and the states of their shapes' generators:

    xi[k+1] = [[F, drive], [0, J]] xi[k]

That is a linear model with unit noise and no process noise, so a Kalman filter follows xi and its
uncertainty, in a fixed size however many events there are. A new fault is an impulse in xi, and
the search for one runs on the second stage's innovations. Before the first event xi is known to
be 0 and the second stage changes nothing. The first stage is never touched, so an event cannot
push an H-infinity filter past its limits. Inputs that a gap hid enter xi in the same way.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import block_diag

from .._detector.gir import Response, response
from .._detector.search import FEW_CANDIDATES, Bank, advance_bank, allowed_ages, start_bank
from .._faults import AbstractFault, fault_matrices, fault_size
from .._filter.kinds import AbstractFilter, Kalman, Robust
from .._filter.recursion import (
    Mean,
    Spread,
    advance_spread,
    check_numbers,
    clip_outliers,
    innovate,
    predict,
    riccati,
    start_mean,
    start_spread,
)
from .._filter.schedule import Schedule
from .._linalg import SMALL, diagonal, dot, identity
from .._model import Model, common_length
from .._runtime import one_kernel
from .._types import Matrix, Row


class Plan(eqx.Module):
    """A monitor made ready to run. Every fault is padded to the largest m."""

    schedule: Schedule
    J: Float[Array, "generators generators"]
    entry: Float[Array, "faults xi m"]
    """What a unit of each fault adds to xi at its onset."""
    window: int = eqx.field(static=True)
    min_age: int = eqx.field(static=True)


class Inputs(NamedTuple):
    """The last value of each input and its extremes so far. NaN before the first row."""

    last: Float[Array, " l"]
    least: Float[Array, " l"]
    most: Float[Array, " l"]


class Core(NamedTuple):
    """Both stages before row `spread.row`."""

    spread: Spread
    mean: Mean
    xi: Float[Array, " xi"]
    xi_covariance: Float[Array, "xi xi"]
    inputs: Inputs


class Rows(NamedTuple):
    """Rows of a log, with any matrices that they bring."""

    y: Any
    u: Any
    own: dict[str, Any]


class Stage(NamedTuple):
    """What one row looks like to a new fault, and the data left to explain."""

    F: Float[Array, "xi xi"]
    H: Float[Array, "p xi"]
    white: Float[Array, " p"]
    cleaned: Float[Array, " p"]
    """y with its outliers clipped."""
    clipped: Int[Array, " p"]
    xi: Float[Array, " xi"]
    xi_variance: Float[Array, " xi"]


def generator_profiles(model: Model, faults: Sequence[AbstractFault]) -> dict[str, Matrix]:
    """Psi and Phi with one column for each generator state of each fault."""
    profiles = {}
    for letter in ("Psi", "Phi"):
        blocks = []
        for fault in faults:
            M = fault_matrices(fault, model)[letter]
            blocks += [M] + [jnp.zeros_like(M)] * (len(fault.generator()[1]) - 1)
        rows = common_length({f"{letter} of fault {i}": M for i, M in enumerate(blocks)})
        time = () if rows is None else (rows,)
        profiles[letter] = jnp.concat(
            [jnp.broadcast_to(M, time + M.shape[-2:]) for M in blocks], axis=-1
        )
    return profiles


def make_plan(
    model: Model, filter: AbstractFilter, faults: Sequence[AbstractFault], window: int, min_age: int
) -> Plan:
    schedule = Schedule(model, filter, generator_profiles(model, faults))
    sizes = [fault_size(fault, model) for fault in faults]
    pairs = [(fault.generator(), m) for fault, m in zip(faults, sizes, strict=True)]
    J = np.asarray(block_diag(*(np.kron(J, np.eye(m)) for (J, _), m in pairs)))
    entry, first = np.zeros((len(faults), model.states + len(J), max(sizes))), model.states
    for index, ((_, g), m) in enumerate(pairs):
        entry[index, first : first + len(g) * m, :m] = np.kron(np.reshape(g, (-1, 1)), np.eye(m))
        first += len(g) * m
    J, entry = (jnp.asarray(array, schedule.dtype) for array in (J, entry))
    return Plan(schedule, J, entry, window, min_age)


@eqx.filter_jit
def start(plan: Plan) -> tuple[Core, Bank]:
    """The state before row 0."""
    model, dtype = plan.schedule.model, plan.schedule.dtype
    faults, size, m = plan.entry.shape
    zeros = jnp.zeros((size, size), dtype)
    bank = jax.vmap(lambda _: start_bank(size, m, plan.window + 1, dtype))(jnp.arange(faults))
    inputs = Inputs(*jnp.full((3, model.inputs or 1), jnp.nan, dtype))
    spread = start_spread(model, plan.schedule.filter)
    return Core(spread, start_mean(model), zeros[0], zeros, inputs), bank


def _input_doubt(core: Core, row: Row, seen: Array, u: Array | None) -> tuple[Inputs, Array]:
    """The process noise of xi for inputs that were only held while the log had a gap.

    A row with no output whose input repeats the last is such a row. The true input is taken to
    be anywhere in ten times its range so far, which is as good as unknown.
    """
    if u is None or "B" not in row:
        return core.inputs, jnp.zeros_like(core.xi_covariance)
    inputs = Inputs(u, jnp.fmin(core.inputs.least, u), jnp.fmax(core.inputs.most, u))
    doubt = jnp.where(~seen.any() & (u == core.inputs.last), 10 * (inputs.most - inputs.least), 0)
    effect = jnp.pad(row["B"] * doubt[None, :], ((0, len(core.xi) - len(row["B"])), (0, 0)))
    return inputs, dot(effect, effect.T)


def advance_core(
    plan: Plan, core: Core, row: Row, y: Array, u: Array | None, clip: Bool[Array, ""]
) -> tuple[Core, Stage]:
    filter, seen, n = plan.schedule.filter, ~jnp.isnan(y), len(core.mean.x)
    spread, first = advance_spread(filter, core.spread, row, seen)
    raw, effect = innovate(core.mean.x, row, seen, y, u), response(first.gains, row)
    inputs, doubt = _input_doubt(core, row, seen, u)
    model = {
        "A": jnp.block([[effect.F, effect.drive], [jnp.zeros((len(plan.J), n), y.dtype), plan.J]]),
        "C": jnp.concatenate([effect.H, effect.direct], axis=1),
        "Q": doubt,
        "R": identity(y),
    }
    second = riccati(Kalman(), core.xi_covariance, model, jnp.ones_like(seen))
    known = dot(model["C"], core.xi)
    left = dot(first.gains.W, raw) - known
    white, clipped, cleaned = dot(second.gains.W, left), core.mean.clipped, y
    spread = check_numbers(spread, white)
    if isinstance(filter, Robust):
        # An outlier is judged after the known faults are removed, and cut from both stages.
        limited, clipped = clip_outliers(filter, white, clipped, seen)
        white = jnp.where(clip, limited, white)
        left = dot(second.gains.root, white)
        raw = dot(first.gains.root, left + known)
        cleaned = jnp.where(seen, raw - innovate(core.mean.x, row, seen, jnp.zeros_like(y), u), y)
    x = predict(core.mean.x, first.gains, row, raw, u)
    xi = predict(core.xi, second.gains, model, left, None)
    H = dot(second.gains.W, model["C"])
    stage = Stage(second.gains.F, H, white, cleaned, clipped, core.xi, diagonal(core.xi_covariance))
    return Core(check_numbers(spread, x), Mean(x, clipped), xi, second.following, inputs), stage


def _take(plan: Plan, core: Core, rows: Rows, i: Array, clip: Any) -> tuple[Core, Stage]:
    y, u, own = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, 0, False), rows)
    return advance_core(plan, core, plan.schedule.at(core.spread.row) | own, y, u, clip)


def _put(arrays: Any, values: Any, i: Array) -> Any:
    return jax.tree.map(lambda a, v: lax.dynamic_update_index_in_dim(a, v, i, 0), arrays, values)


def _fused(plan: Plan) -> bool:
    faults, size, _ = plan.entry.shape
    few = size <= SMALL and faults * (plan.window + 1) <= FEW_CANDIDATES
    return few and plan.schedule.elementwise


# These two loop to a count that is data, so that one compiled program serves a single live row
# and a full chunk alike, and gives the same bits for both.


@eqx.filter_jit
def search_rows(
    plan: Plan,
    core: Core,
    bank: Bank,
    rows: Rows,
    thresholds: np.ndarray,
    count: Any,
) -> tuple[Array, Core, Bank, tuple[Array, Array], Array]:
    """Take up to `count` rows, stopping after one that alarms or fails.

    Gives the rows taken, the new state, each row's (statistic, whitened), and whether it alarmed.
    """

    def run(plan: Plan, core: Core, bank: Bank, rows: Rows, thresholds: Array, count: Array) -> Any:
        impulse = (jnp.arange(plan.window + 1) == 0).astype(thresholds.dtype)

        def step(carry: Any) -> Any:
            i, core, bank, kept, _ = carry
            allowed = allowed_ages(plan.window + 1, plan.min_age, core.spread.row)
            core, stage = _take(plan, core, rows, i, True)

            def search(bank: Bank, entry: Array) -> tuple[Bank, Array]:
                row = Response(stage.F, stage.H, dot(stage.F, entry), dot(stage.H, entry))
                bank, h = advance_bank(bank, row, impulse, stage.white)
                return bank, jnp.where(allowed, h, 0).max()

            bank, h = jax.vmap(search)(bank, plan.entry)
            core = core._replace(spread=check_numbers(core.spread, h))
            alarm = (h > lax.dynamic_index_in_dim(thresholds, i, 0, False)).any()
            return i + 1, core, bank, _put(kept, (h, stage.white), i), alarm

        def going(carry: Any) -> Array:
            return (carry[0] < count) & carry[1].spread.status.ok & ~carry[4]

        kept = (jnp.zeros_like(thresholds), jnp.zeros_like(rows.y))
        return lax.while_loop(going, step, (jnp.int32(0), core, bank, kept, jnp.asarray(False)))

    return one_kernel(run, _fused(plan))(plan, core, bank, rows, thresholds, count)


@eqx.filter_jit
def record_rows(plan: Plan, core: Core, rows: Rows, count: Any, clip: Any) -> tuple[Core, Stage]:
    """Take `count` rows with no search, and keep each one's `Stage`."""

    def step(i: Array, carry: tuple[Core, Stage]) -> tuple[Core, Stage]:
        core, stage = _take(plan, carry[0], rows, i, clip)
        return core, _put(carry[1], stage, i)

    shapes = jax.eval_shape(_take, plan, core, rows, count, clip)[1]
    kept = jax.tree.map(lambda x: jnp.zeros((len(rows.y), *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, step, (core, kept))
