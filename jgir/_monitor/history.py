"""A monitor's limits, and its recent rows, kept so that the filter can take them again."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy import special

from .._core.devices import launch
from .._detect.gir import PROBED, Score, probe_score
from .._filter.filters import outlier_limit
from .._filter.pipeline import PipelineState
from .._plant.faults import (
    KINDS,
    STUCK,
    AbstractFault,
    ChannelFault,
    column_of,
    fault_size,
    fitted_ranges,
    healthy_values,
    shape_name,
    weights_of,
)
from .._plant.model import AbstractModel
from .._plant.terms import known_modes
from .constants import FAR, FEW, FEWEST_ROWS, GAUSSIAN_TAIL
from .loops import Flags, LogRows, Recorded, padded, record_rows
from .pipeline import MonitorPipeline

LAST = 2**31 - 1
"""A row at which every threshold has its last value."""
_RECORDED_ROWS = 50


class Rules:
    """What the host needs to know of a monitor in order to judge its alarms, listed by fault."""

    def __init__(
        self,
        model: AbstractModel,
        faults: Mapping[str, AbstractFault],
        thresholds: Sequence[ArrayLike],
        window: int,
        settle: int,
        score: Score | None,
    ) -> None:
        self.names, self.outputs = list(faults), model.outputs
        self.window, self.settle = window, settle
        self.sizes = [fault_size(fault, model) for fault in faults.values()]
        self.shapes = [shape_name(fault) for fault in faults.values()]
        self.weights = np.stack([weights_of(fault) for fault in faults.values()])
        self.resolutions = {
            i: fault.resolution
            for i, fault in enumerate(faults.values())
            if isinstance(fault, ChannelFault) and fault.resolution is not None
        }
        self.rests = [getattr(fault, "rests", ()) for fault in faults.values()]
        self.ranges = fitted_ranges(faults.values(), model)
        self.modes = {
            j: [*x, self.ranges[0, j]]
            for j, x in known_modes(model).items()
            if self.ranges[0, j] > -np.inf
        }
        """The codes that a fitted mode has had. The least needs no term."""
        self.parameters = [healthy_values(fault, model) for fault in faults.values()]
        """The healthy value of what each entry of theta is added to, or 0 if that sets no bound."""
        self.columns = [column_of(fault, model) for fault in faults.values()]
        """The place of a `ChannelFault` among the outputs and then the inputs; else -1."""
        self.has_channels = max(self.columns) >= 0
        names = [*(model.output_names or (f"output {i}" for i in range(model.outputs)))]
        names += model.input_names or (f"input {i}" for i in range(model.inputs))
        by_column = dict(zip(self.columns, faults, strict=True))
        self.column_names = [by_column.get(column, name) for column, name in enumerate(names)]
        each = [np.array(limit, float, ndmin=1) for limit in thresholds]
        rows = np.arange(max(map(len, each)))
        self._alarms = np.column_stack([limit.take(rows, mode="clip") for limit in each])
        self._thresholds = self._alarms.copy()
        if score is not None:
            # The least h that could have raised the alarm, but none that noise often reaches.
            for i, m in enumerate(self.sizes):
                under = np.searchsorted(probe_score(score, m)[1:], self._alarms[:, i])
                self._thresholds[:, i] = np.maximum(PROBED[under], special.chdtri(m, FAR**-2))
        self._gaussian = special.chdtri(self.sizes, GAUSSIAN_TAIL)
        self.reach = window * (FEW if self.has_channels else 1)
        """How many rows before its alarm a fault may have begun."""
        self.period = max(window, 2 * FEWEST_ROWS)
        """The rows from one review of the open episodes to the next."""
        self.memory = (FEW + 1) * self.period + self.reach
        """A review may go back to a row that raises an alarm, whose onset is earlier still."""

    def index(self, name: str | None) -> int:
        """The place of an episode's fault, or -1 if it is unexplained."""
        return self.names.index(name) if name else -1

    def alarms_at(self, rows: np.ndarray) -> Float[np.ndarray, "T faults"]:
        """The thresholds of the statistics that raise alarms."""
        return self._alarms.take(rows, axis=0, mode="clip")

    def thresholds_at(self, rows: np.ndarray | int) -> Float[np.ndarray, "*T faults"]:
        """The same in terms of h, which they are unless the monitor has a score."""
        return self._thresholds.take(rows, axis=0, mode="clip")

    def limits(self, kind: str, row: int = LAST) -> Float[np.ndarray, " faults"]:
        """The thresholds for that kind's own statistic, or inf where it is not sought."""
        weights = self.weights[:, KINDS.index(kind) if kind in KINDS else 0]
        weights = np.where(np.less(self.columns, 0), kind not in STUCK, weights)
        with np.errstate(divide="ignore"):
            return self.thresholds_at(row) / weights

    def by_output(self, values: np.ndarray, otherwise: float) -> Float[np.ndarray, " p"]:
        """From one value a fault, those of the outputs' own faults, where they are finite."""
        own = {at: x for at, x in zip(self.columns, values.tolist(), strict=True) if x < np.inf}
        return np.array([own.get(output, otherwise) for output in range(self.outputs)])

    def inflation(self, row: int) -> float:
        """How many times larger than chi-square the healthy h is."""
        return max(1.0, float((self.thresholds_at(row) / self._gaussian).min()))

    def deviation_limits(self, row: int) -> Float[np.ndarray, " p"]:
        """The h of an output's error that a healthy log stays under."""
        usual = self.inflation(row) * special.chdtri(1, GAUSSIAN_TAIL)
        return np.maximum(*(self.by_output(self.limits(x, row), usual) for x in KINDS[:2]))


class Injection(NamedTuple):
    """At `row`, the state forgets its `cleared` entries, and gains this mean and covariance."""

    row: int
    mean: Float[np.ndarray, " z"]
    covariance: Float[np.ndarray, "z z"]
    cleared: Bool[np.ndarray, " z"]


class Treatment(NamedTuple):
    """How the filter takes the rows from `first` up to `end`, because of a fault of this kind.

    It does without the fault's column, or else adds the `variance` to its states and readings.
    """

    kind: str
    fault: int
    first: int
    end: int | None = None
    variance: Sequence[float] = ()

    def covers(self, row: int) -> bool:
        return self.first <= row and (self.end is None or row < self.end)


@dataclasses.dataclass
class History:
    """States at some rows, the `marks`, with the rows and the findings since the first of them."""

    pipeline: MonitorPipeline
    rules: Rules
    marks: dict[int, PipelineState]
    rows: LogRows | None = None
    injections: list[Injection] = dataclasses.field(default_factory=list)
    treatments: list[Treatment] = dataclasses.field(default_factory=list)
    resets: list[int] = dataclasses.field(default_factory=list)
    """The rows at which the channels' tests start again."""

    @property
    def first(self) -> int:
        return min(self.marks)

    @property
    def end(self) -> int:
        return self.first + (0 if self.rows is None else len(self.rows.y))

    @functools.cached_property
    def entry(self) -> list[Float[np.ndarray, "z m"]]:
        """What a unit of each fault adds to the state at its onset."""
        padded = np.asarray(self.pipeline.test.entry, float)
        return [x[:, :m] for x, m in zip(padded, self.rules.sizes, strict=True)]

    def append(self, rows: LogRows) -> None:
        if self.rows is not None:
            rows = jax.tree.map(lambda *parts: np.concatenate(parts), self.rows, rows)
        self.rows = rows

    def between(self, row: int, stop: int) -> LogRows:
        part = slice(row - self.first, stop - self.first)
        return jax.tree.map(lambda x: x[part], self.rows)

    def mark_before(self, row: int) -> int:
        return max((mark for mark in self.marks if mark <= row), default=self.first)

    def forget_before(self, row: int) -> None:
        """Keep just enough to take the rows from `row` on again."""
        first = self.mark_before(row)
        self.rows = self.between(first, self.end)
        self.marks = {mark: state for mark, state in self.marks.items() if mark >= first}
        self.injections = [item for item in self.injections if item.row >= first]
        self.treatments = [item for item in self.treatments if item.end is None or item.end > first]
        self.resets = [reset for reset in self.resets if reset >= first]

    def changed_from(self, row: int) -> None:
        last = self.mark_before(row)
        self.marks = {mark: state for mark, state in self.marks.items() if mark <= last}

    def reset_tests(self, row: int) -> None:
        self.resets.append(row)
        self.changed_from(row)

    def treated(self, fault: int, *kinds: str) -> list[Treatment]:
        return [x for x in self.treatments if x.fault == fault and x.kind in kinds]

    def is_upset(self, row: int) -> bool:
        """Whether an unexplained episode covers this row."""
        return any(x.covers(row) for x in self.treated(-1, "unexplained"))

    def treat(self, new: Treatment) -> None:
        """Begin a treatment. It takes over from an open one of its kind, with both variances."""
        for old in self.treated(new.fault, new.kind):
            if old.end is None:
                self.close(old, new.first)
                new = new._replace(variance=np.add(old.variance, new.variance).tolist())
        self.treatments.append(new)
        self.reset_tests(new.first)

    def close(self, old: Treatment, end: int) -> None:
        self.treatments[self.treatments.index(old)] = old._replace(end=max(end, old.first))
        self.changed_from(end)

    def inject(self, fault: int, row: int, theta: Sequence[float], root: np.ndarray) -> None:
        """Start the fault's generator, with an error whose covariance is `root root'`."""
        kept = np.zeros(len(root), bool)
        self.injections.append(Injection(row, self.entry[fault] @ theta, root @ root.T, kept))
        self.reset_tests(row)

    def clear(self, fault: int, row: int) -> None:
        """Bring the fault's generator to rest."""
        own = np.any(self.entry[fault], axis=1)
        self.injections.append(Injection(row, 0.0 * own, np.diag(0.0 * own), own))
        self.reset_tests(row)

    def on_reading(self, fault: int, variance: float) -> list[float]:
        """A treatment's `variance` that is all on this fault's sensor."""
        on_outputs = variance * np.eye(self.rules.outputs)[self.rules.columns[fault]]
        return [0.0] * self.pipeline.plant.states + on_outputs.tolist()

    def piece(
        self, state: PipelineState, stop: int, size: int
    ) -> tuple[PipelineState, LogRows, Flags, int]:
        """The next rows that are treated alike, padded to `size`, with their flags and their count.

        The state comes back with the injections of its own row applied.
        """
        covariance, mean, dtype = state._covariance, state._mean, self.pipeline.dtype
        row = int(covariance.row)
        for item in (item for item in self.injections if item.row == row):
            kept = ~item.cleared
            extra = np.asarray(covariance.extra) * np.outer(kept, kept) + item.covariance
            covariance = covariance._replace(extra=jnp.asarray(extra, dtype))
            mean = mean._replace(x=jnp.asarray(np.asarray(mean.x) * kept + item.mean, dtype))
        edges = [*self.resets, *(x.row for x in self.injections), stop, row - row % size + size]
        edges += [edge for item in self.treatments for edge in (item.first, item.end or 0)]
        count = min(edge for edge in edges if edge > row) - row
        rows = jax.tree.map(lambda x: padded(x, size), self.between(row, row + count))
        return PipelineState(covariance, mean, state.test), rows, self._flags(row), count

    def _flags(self, row: int) -> Flags:
        rules, pipeline = self.rules, self.pipeline
        out, muted = np.zeros(len(rules.column_names), bool), np.zeros(rules.weights.shape, bool)
        variance = np.zeros(pipeline.plant.states + rules.outputs, pipeline.dtype)
        for kind, fault, _, _, added in (x for x in self.treatments if x.covers(row)):
            if kind in (*STUCK, "rounded"):
                muted[fault, KINDS.index("frozen" if kind == "rounded" else kind)] = True
            if len(added):
                variance += np.array(added, variance.dtype)
            elif kind not in ("silent", "unexplained"):
                out[rules.columns[fault]] = muted[fault, : -len(STUCK)] = True
        return Flags(
            out, muted, variance, np.array(row in self.resets), np.array(self.is_upset(row))
        )

    def state_at(self, row: int) -> PipelineState:
        """The filter's state, with no test's."""
        return self._replay(self.marks[self.mark_before(row)], row)[0]

    def excerpt(self, first: int, stop: int) -> "History":
        """These rows alone, to be taken again under other treatments."""
        marks = {first: self.state_at(first)}
        return dataclasses.replace(self, marks=marks, rows=self.between(first, stop))

    def record(self, assumed: Sequence[Injection] = (), clip: bool = False) -> Recorded:
        """Every row as the filter takes it, if it is also told of the `assumed` faults."""
        pipeline = self.pipeline
        for name in () if clip else outlier_limit(pipeline.filter):
            never = jnp.asarray(np.inf, pipeline.dtype)
            pipeline = eqx.tree_at(lambda x, name=name: getattr(x.filter, name), pipeline, never)
        told = dataclasses.replace(self, pipeline=pipeline, injections=[*self.injections, *assumed])
        parts = told._replay(self.marks[self.first], self.end)[1]
        # F is most of the data and is seldom read, so it is not copied.
        rest = [part._replace(F=None) for part in parts]
        whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *rest)
        return whole._replace(F=[F for part in parts for F in part.F])

    def _replay(self, state: PipelineState, stop: int) -> tuple[PipelineState, list[Recorded]]:
        parts = []
        while int(state._covariance.row) < stop:
            state, rows, flags, count = self.piece(state, stop, _RECORDED_ROWS)
            before = (state._covariance, state._mean)
            after, new = launch(record_rows, self.pipeline, before, rows, flags, np.int32(count))
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], new))
            state = PipelineState(*after, None)
        return state, parts
