"""What is kept of a log and its diagnosis, in memory that does not grow with the rows."""

import collections
import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._core.checks import check_kind, check_shape
from .._core.errors import InputError
from .._core.types import Numbers
from .._filter.health import InnovationSums
from .._io.logs import Log
from .._io.logs.grid import Label
from .._monitor.events import Diagnosis, Event
from .._monitor.monitor import Monitor
from .._plant.faults import ChannelFault
from .._plant.log_checks import as_log, for_inputs
from .account import Account, Clock

EVENTS_FIRST, EVENTS_STRONGEST = 20, 80
BINS = 2048
_SLICE_VALUES = 2**18


class Envelope:
    """The least, greatest and mean value of each column in bins of `width` rows. NaN is skipped.

    When the bins run out, neighbours merge, so a spike of one row survives in a log of any length.
    The result does not depend on how rows were chunked.
    """

    def __init__(self, columns: int, bins: int = BINS) -> None:
        self.rows, self.width, self._bins = 0, 1, bins
        self._low, self._high = np.full((2, bins, columns), np.nan)
        self._total, self._count = np.zeros((2, bins, columns))

    def add(self, values: Float[np.ndarray, "T columns"]) -> None:
        """Take the next rows, of which there is at least one."""
        first, self.rows = self.rows, self.rows + len(values)
        while self.rows > self._bins * self.width:
            self._merge()
        bins = np.arange(first // self.width, (self.rows - 1) // self.width + 1)
        starts = np.maximum(bins * self.width - first, 0)
        seen = ~np.isnan(values)
        self._low[bins] = np.fmin(self._low[bins], np.fmin.reduceat(values, starts))
        self._high[bins] = np.fmax(self._high[bins], np.fmax.reduceat(values, starts))
        self._total[bins] += np.add.reduceat(np.where(seen, values, 0), starts, dtype=float)
        self._count[bins] += np.add.reduceat(seen, starts, dtype=float)

    def _merge(self) -> None:
        self.width *= 2
        for array, join, empty in (
            (self._low, np.fmin, np.nan),
            (self._high, np.fmax, np.nan),
            (self._total, np.add, 0),
            (self._count, np.add, 0),
        ):
            array[: self._bins // 2] = join(array[0::2], array[1::2])
            array[self._bins // 2 :] = empty

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        """The middle row of each bin in use."""
        starts = np.arange(0, self.rows, self.width)
        return (starts + np.minimum(starts + self.width, self.rows) - 1) / 2

    @property
    def low(self) -> Float[np.ndarray, "bins columns"]:
        return self._low[: len(self.centres)]

    @property
    def high(self) -> Float[np.ndarray, "bins columns"]:
        return self._high[: len(self.centres)]

    @property
    def mean(self) -> Float[np.ndarray, "bins columns"]:
        return (self._total / np.where(self._count > 0, self._count, np.nan))[: len(self.centres)]


class ChannelHealth(NamedTuple):
    """Per output. `judged` values were judged, and the figures are NaN where that is 0.

    `missing` is a share of all rows. `disturbed` is the sum of squares in the rows left out.
    """

    judged: Int[np.ndarray, " p"]
    missing: Float[np.ndarray, " p"]
    variance: Float[np.ndarray, " p"]
    autocorrelation: Float[np.ndarray, "lags p"]
    outliers: Float[np.ndarray, " p"]
    disturbed: Float[np.ndarray, " p"]

    @property
    def correlation(self) -> Float[np.ndarray, " p"]:
        return np.abs(self.autocorrelation).max(axis=0)


class HealthSums:
    """Running sums over the whitened innovations that no event explains.

    Rows wait `delay` rows before they count, since an event is known only after its onset.
    """

    def __init__(self, outputs: int, delay: int) -> None:
        self._delay, self._counted = delay, 0
        self._waiting = np.zeros((0, outputs))
        self._spans: list[tuple[int, int]] = []
        self._missing = np.zeros(outputs, int)
        self._quiet, self._disturbed = InnovationSums(outputs), np.zeros(outputs)

    def leave_out(self, first: int, last: int) -> None:
        self._spans.append((first, last + 1))

    def add(self, whitened: Float[np.ndarray, "T p"], missing: Bool[np.ndarray, "T p"]) -> None:
        self._missing += missing.sum(axis=0)
        self._waiting = np.concatenate([self._waiting, whitened])
        self._take(len(self._waiting) - self._delay)

    def _take(self, rows: int) -> None:
        if rows <= 0:
            return
        values, self._waiting = self._waiting[:rows], self._waiting[rows:].copy()
        quiet = np.ones((rows, 1), bool)
        for first, stop in self._spans:
            quiet[max(first - self._counted, 0) : max(stop - self._counted, 0)] = False
        self._counted += rows
        self._spans = [span for span in self._spans if span[1] > self._counted]
        left_out = np.nan_to_num(values[~quiet[:, 0]])
        self._disturbed += np.einsum("kp,kp->p", left_out, left_out)
        self._quiet.add(np.where(quiet, values, np.nan))

    def result(self) -> ChannelHealth:
        """The health of all rows so far. More may be added afterwards."""
        final = copy.deepcopy(self)
        final._take(len(final._waiting))
        quiet, missing = final._quiet, final._missing / final._counted
        return ChannelHealth(quiet.count, missing, *quiet.figures(), final._disturbed)


class Entry(NamedTuple):
    """An event, its place among all events from 1, and the times of its rows."""

    number: int
    event: Event
    times: dict[int, Label]

    @property
    def strength(self) -> float:
        return self.event.statistic / self.event.threshold


class Record:
    """`signals` has the outputs and then the inputs; `ratio` has statistic / threshold by fault.

    `estimates` has what each output should read, and `off` is 1 where the plant does not run.
    An `account` that is given is a session's, which adds each chunk to it first.
    """

    def __init__(self, monitor: Monitor, account: Account | None = None, bins: int = BINS) -> None:
        check_kind("monitor", monitor, Monitor, "Monitor(...)")
        if monitor.thresholds is None:
            raise InputError("the monitor has no thresholds: calibrate it first")
        self.monitor, model = monitor, monitor.model
        self.thresholds = {n: np.array(x, float, ndmin=1) for n, x in monitor.thresholds.items()}
        self.faults = tuple(self.thresholds)
        self.names: tuple[str, ...] = ()
        self.signals = Envelope(model.outputs + model.inputs, bins)
        self.estimates, self.deviation = (Envelope(model.outputs, bins) for _ in range(2))
        self.clock, self.off = (Envelope(1, bins) for _ in range(2))
        self.ratio = Envelope(len(self.faults), bins)
        self.account, self._own_account = account or Account(monitor), account is None
        slow = any(isinstance(fault, ChannelFault) for fault in monitor.faults.values())
        reach = monitor.window * (3 if slow else 1) + monitor.settle + 1
        self.health = HealthSums(model.outputs, reach)
        self.dated = False
        self.span: tuple[Label, Label] = (None, None)
        self.events = self.withdrawn = 0
        self.entries: list[Entry] = []
        self.tallies: collections.Counter[str] = collections.Counter()
        self.onsets = np.zeros(0, int)
        """At least one onset in each bin that has any."""
        self._log: Log | None = None

    @property
    def rows(self) -> int:
        return self.signals.rows

    @property
    def peaks(self) -> np.ndarray:
        """Each fault's largest statistic / threshold."""
        return np.fmax.reduce(self.ratio.high, initial=0.0)

    @property
    def doubted(self) -> np.ndarray:
        """For each output, whether the verdict has a doubt about it."""
        columns = [getattr(reason, "column", None) for reason in self.account.doubts]
        return np.array([output in columns for output in range(self.monitor.model.outputs)])

    def add(self, log: Log | None, found: Diagnosis, clock: Clock | None = None) -> None:
        """Take the next chunk with what `watcher.feed` gave, or None with `watcher.finish()`."""
        self._check(log, found)
        if log is not None and len(log.y):
            self._log, self.names = log, (*log.outputs, *log.inputs)
            self.account.name_columns(self.names)
            first = self.span[0] if self.rows else self._label(0)
            self.span = (first, self._label(self.rows + len(log.y) - 1))
        self._add_events(found, clock or self._label)
        if self._own_account:
            self.account.add(found, clock or self._label, log)
        if log is not None:
            size = max(1, _SLICE_VALUES // (len(self.names) + len(self.faults)))
            for start in range(0, len(log.y), size):
                self._add_rows(log, found, slice(start, start + size))
        self.onsets = self.onsets[np.unique(self.onsets // self.signals.width, True)[1]]

    def _check(self, log: Log | None, found: Diagnosis) -> None:
        check_kind("diagnosis", found, Diagnosis, "monitor.detect(y, u)")
        rows, model = 0 if log is None else len(log.y), self.monitor.model
        wanted = (rows, len(self.faults)), (rows, model.outputs)
        shapes = found.statistic.shape, found.whitened.shape
        if shapes != wanted or any(event.fault not in self.faults for event in found.events):
            raise InputError(
                f"diagnosis must come from this monitor and these {rows} rows, with a statistic "
                f"and innovations of shapes {wanted} and the same faults, but has {shapes}"
            )
        if log is not None and log.start != self.rows:
            raise InputError(
                f"the log must go on from row {self.rows}, but starts at row {log.start}: "
                "add every chunk once, in order"
            )

    def _add_rows(self, log: Log, found: Diagnosis, part: slice) -> None:
        y, statistic = log.y[part], found.statistic[part]
        rows = np.arange(self.rows, self.rows + len(y))
        limits = np.stack([np.take(x, rows, mode="clip") for x in self.thresholds.values()], -1)
        off = np.zeros((len(y), 1), bool) if log.running is None else ~log.running[part, None]
        self.off.add(off.astype(float))
        for kept, values in ((self.estimates, found.estimate), (self.deviation, found.deviation)):
            kept.add(np.where(off, np.nan, values[part] if len(values) else np.nan * y))
        self.ratio.add(np.where(np.isfinite(statistic), statistic / limits, np.nan))
        self.signals.add(y if log.u is None else np.hstack([y, log.u[part]]))
        self.health.add(found.whitened[part], np.isnan(y))
        if log.time is not None:
            time = log.time[part]
            self.dated = time.dtype.kind == "M"
            ticks = time.astype("M8[us]").astype(np.int64) if self.dated else time
            self.clock.add(ticks.astype(float)[:, None])

    def _add_events(self, found: Diagnosis, clock: Clock) -> None:
        for event in found.events:
            rows = (event.onset, *event.onset_range, event.alarm)
            self.events += 1
            self.tallies.update([] if event.flood else [event.fault])
            self.entries.append(Entry(self.events, event, {row: clock(row) for row in rows}))
            self.health.leave_out(min(rows), event.settled)
        later = sorted(self.entries[EVENTS_FIRST:], key=lambda entry: -entry.strength)
        self.entries[EVENTS_FIRST:] = sorted(later[:EVENTS_STRONGEST], key=lambda e: e.number)
        self.onsets = np.append(self.onsets, np.array([e.onset for e in found.events], int))
        self.withdrawn += len(found.withdrawn)

    def _label(self, row: int) -> Label:
        log = self._log
        if log is None or log.time is None:
            return None
        label = log.time_label(row)
        if label is None and 0 <= row - log.start < len(log.time):
            # Times that came as an array have no grid to spell them.
            time = log.time[row - log.start]
            if log.time.dtype.kind != "M":
                return time.item()
            return str(np.datetime_as_string(time, "auto"))
        return label

    def position(self, rows: ArrayLike) -> np.ndarray:
        """Where rows, which may be fractional, lie in time. Dates count in microseconds."""
        clock = self.clock
        if not clock.rows:
            return np.asarray(rows, float)
        starts = np.arange(0, clock.rows, clock.width)
        knots = np.append(starts, clock.rows - 1), np.append(clock.low[:, 0], clock.high[-1, 0])
        return np.interp(np.asarray(rows, float), *knots)

    def leading_faults(self) -> list[int]:
        """Faults with events first, and then those that came nearest to their thresholds."""
        peaks, names = self.peaks, self.faults
        return sorted(range(len(names)), key=lambda i: (names[i] not in self.tallies, -peaks[i]))

    def leading_signals(self, outputs: int = 8, inputs: int = 4) -> list[int]:
        """The columns most worth drawing, in the log's order."""
        p, blame = self.monitor.model.outputs, np.zeros(len(self.names))
        for told in self.account.episodes:
            blame[list(told.columns)] = np.maximum(blame[list(told.columns)], told.strength)
        rank = np.lexsort((-self.health.result().disturbed, ~self.doubted, -blame[:p]))
        driving = p + np.argsort(-blame[p:], kind="stable")
        return sorted([*rank[:outputs].tolist(), *driving[:inputs].tolist()])


def whole_log(
    monitor: Monitor,
    y: Log | Numbers,
    u: Numbers | None,
    outputs: Sequence[str] | None,
    inputs: Sequence[str] | None,
    time: ArrayLike | None,
) -> Log:
    """A `Log` checked against the monitor, from either a `Log` or arrays with their names."""
    check_kind("monitor", monitor, Monitor, "Monitor(...)")
    # The report filters nothing, so a continuous model's times do not matter.
    model, dt = monitor.model, 0.0 if getattr(monitor.model, "continuous", False) else None
    if isinstance(y, Log):
        if any(given is not None for given in (u, outputs, inputs, time)):
            raise InputError("u, outputs, inputs and time must be None with a Log, which has them")
        as_log(model, y.y, y.u, dt)
        return y
    values, u, _ = as_log(model, y, u, dt)
    model = for_inputs(model, u)
    return Log(
        y=np.asarray(values),
        u=None if u is None else np.asarray(u),
        parameters={},
        outputs=_as_names("outputs", outputs, "y", model.outputs),
        inputs=_as_names("inputs", inputs, "u", model.inputs),
        time=None if time is None else _as_time(time, len(values)),
    )


def _as_names(argument: str, names: Sequence[str] | None, stem: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{stem}[{i}]" for i in range(size))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != size:
        raise InputError(f"{argument} must name {size} columns of {stem}, but has {len(given)}")
    return given


def _as_time(time: ArrayLike, rows: int) -> np.ndarray:
    array = np.asarray(time)
    if array.dtype.kind not in "Miuf":
        raise InputError(f"time must hold numbers or numpy.datetime64, but has type {array.dtype}")
    check_shape("time", array, (rows,), ", one for each row of y")
    if (
        not np.isfinite(array).all()
        or (array[1:] < array[:-1]).any()
        or (array[-1] == array[0] and rows > 1)
    ):
        raise InputError("time must be finite and increase with the rows")
    return array
