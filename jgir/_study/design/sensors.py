"""The cheapest sets of sensors that meet a requirement on distinguishability.

A further sensor never lowers it. So a set that suffices settles all that contain it, and one that
does not settles all that it contains. Sets are tried in order of cost, and few need to be.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import special
from threadpoolctl import threadpool_limits

from ..._core.checks import as_count
from ..._core.errors import InputError
from ..._core.intervals import as_share
from ..._plant.faults import fault_matrices
from ..._plant.model import Model, check_linear
from .distinguish import Faults, Name, OneEach, Traces, as_faults, one_each, question, rivals

_MOST_CANDIDATES = 24


@dataclasses.dataclass(frozen=True)
class SensorSet:
    """Outputs that meet the requirement, by number from 0. None of them can be left out.

    `names` are theirs, if the model has `output_names`, and `distinguishability` is their table.
    """

    outputs: tuple[int, ...]
    names: tuple[str, ...] | None
    cost: float
    distinguishability: Float[np.ndarray, "faults 1+faults"] = dataclasses.field(
        repr=False, compare=False
    )


def choose_sensors(
    model: Model,
    faults: Faults,
    *,
    rows: int,
    before: int | None = None,
    size: OneEach = 1.0,
    power: float = 0.9,
    false_alarm: float = 0.01,
    isolate: bool = False,
    alike: Sequence[Sequence[Name]] = (),
    cost: OneEach = 1.0,
    limit: int | None = 10,
) -> list[SensorSet]:
    """The minimal sets of the model's outputs that reveal every fault, cheapest first.

    A fault of this `size` must be told from health within `rows` rows with the chance `power`, by
    a test of that one onset which errs with the chance `false_alarm`. With `isolate` it must be
    told from each other fault too, except within a group that is `alike`: `[("leak", "drain")]`.
    `size` is one number or one for each fault, and `cost` one or one for each output. It gives
    the `limit` cheapest sets, or with None all that are minimal.

    `before` healthy rows precede the onset, as in `distinguishability`. By default they are as many
    as `rows`, or as varying matrices leave room for.

    Give a sensor that is installed the cost 0. To list a fault of a sensor is to force its choice.
    """
    named = as_faults(faults)
    if before is None:
        check_linear(model)
        own = [fault_matrices(x, model) for x in named.values() if not x.parameters]
        lengths = [len(M) for x in (model.matrices(), *own) for M in x.values() if M.ndim == 3]
        rows = as_count("rows", rows, least=1)
        before = max(min([2 * rows, *lengths]) - rows, 0)
    traces, names, p = Traces(model, named, rows, before), list(named), model.outputs
    if p > _MOST_CANDIDATES:
        raise InputError(f"the model has {p} outputs, but at most {_MOST_CANDIDATES} can be tried")
    costs = one_each("cost", cost, model.output_names or range(p), positive=False)
    sizes, wanted = one_each("size", size, names), rivals(names, isolate, alike)
    limit = None if limit is None else as_count("limit", limit, least=1)
    power, false_alarm = as_share("power", power), as_share("false_alarm", false_alarm)
    if power <= false_alarm:
        raise InputError(f"power must be above false_alarm, {false_alarm:g}, but is {power:g}")
    threshold = special.chdtri(traces.entries, false_alarm)
    needed = special.chndtrinc(threshold, traces.entries, 1 - power) / (2 * sizes**2)

    def shares(sensors: np.ndarray, entries: np.ndarray) -> np.ndarray:
        return np.where(entries, traces.table(sensors, entries) / needed[:, None], np.inf)

    _check_possible(shares(np.ones(p, bool), wanted), names, sizes)

    def describe(sensors: np.ndarray) -> SensorSet:
        outputs = tuple(np.flatnonzero(sensors).tolist())
        labels = model.output_names and tuple(model.output_names[i] for i in outputs)
        return SensorSet(outputs, labels, float(costs @ sensors), traces.table(sensors))

    # The matrices are small, and BLAS threads would only wait for each other.
    with threadpool_limits(1):
        return [*map(describe, itertools.islice(_minimal_sets(shares, wanted, costs), limit))]


def _check_possible(shares: np.ndarray, names: list[Name], sizes: np.ndarray) -> None:
    # A fault that cannot be detected cannot be isolated either, and that is the one to report.
    shares = shares[:, :1] if shares[:, 0].min() < 1 else shares
    fault, column = map(int, np.unravel_index(shares.argmin(), shares.shape))
    if (share := shares[fault, column]) >= 1:
        return
    cure = "Add candidates or rows" + (", or list the two in alike" if column else "")
    if share > 0:
        cure = f"That needs a size of {sizes[fault] / share**0.5:.3g}, or more rows or candidates"
    at = f" at size {sizes[fault]:g}" if share > 0 else " at any size"
    raise InputError(
        f"even all the sensors cannot tell {question(names, fault, column)}{at}. {cure}"
    )


def _minimal_sets(
    shares: Callable[[np.ndarray, np.ndarray], np.ndarray], wanted: np.ndarray, costs: np.ndarray
) -> Iterator[Bool[np.ndarray, " p"]]:
    """`shares(sensors, entries)` is what a set reaches of each need, and inf for other entries."""
    # Each array has an axis for each sensor: without it, and with it.
    total = sum(np.ix_(*(np.array([0, cost]) for cost in costs)))
    enough, too_few = np.zeros(np.shape(total), bool), np.zeros(np.shape(total), bool)

    @functools.lru_cache(2**20)
    def misses(sensors: bytes, entry: int) -> bool:
        alone = np.arange(wanted.size).reshape(wanted.shape) == entry
        return bool(shares(np.frombuffer(sensors, bool), alone).min() < 1)

    # The sort is stable, so a set comes after those that it contains even if the rest is free.
    for block in np.array_split(np.argsort(total, axis=None, kind="stable"), len(costs) ** 2):
        for number in block[~(enough.ravel()[block] | too_few.ravel()[block])]:
            place = np.unravel_index(number, enough.shape)
            if enough[place] or too_few[place]:
                continue
            sensors = np.array(place, bool)
            reached = shares(sensors, wanted)
            if reached.min() >= 1:
                enough[tuple(slice(used, None) for used in place)] = True
                yield sensors
                continue
            # The largest set that still misses the worst need rules out the most.
            for i in np.argsort(costs, kind="stable"):
                more = sensors | (np.arange(len(costs)) == i)
                if not (sensors[i] or enough[tuple(more.astype(int))]):
                    sensors = more if misses(more.tobytes(), int(reached.argmin())) else sensors
            too_few[tuple(slice(used + 1) for used in sensors.astype(int))] = True
