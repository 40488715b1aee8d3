"""What is kept of a log and its diagnosis, in memory that does not grow with the rows."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._core.checks import check_kind, check_shape
from .._core.errors import InputError
from .._core.types import Numbers
from .._filter.health import InnovationSums
from .._io.logs import Log
from .._io.logs.grid import Label
from .._io.logs.log import stretches_of
from .._monitor.events import Diagnosis, Event
from .._monitor.monitor import Monitor
from .._plant.log_checks import as_log
from .account import Account, Clock, ReportedEpisode, within

BINS = 2048
_SLICE_VALUES = 2**17


class Envelope:
    """The least, greatest and mean value of each column in bins of `width` rows. NaN is skipped.

    When the bins run out, neighbours merge, so a spike of one row survives in a log of any length.
    The result does not depend on how rows were chunked.
    """

    _JOINS = (np.fmin, np.fmax, np.add, np.add)
    _EMPTY = np.reshape([np.nan, np.nan, 0, 0], (4, 1, 1))

    def __init__(self, columns: int, bins: int = BINS) -> None:
        self.rows, self.width, self._bins = 0, 1, bins
        self._figures = np.tile(self._EMPTY, (1, bins, columns))
        """Each bin's least, greatest, total and count."""

    def add(self, values: Float[np.ndarray, "T columns"]) -> None:
        """Take the next rows, of which there is at least one."""
        first, self.rows = self.rows, self.rows + len(values)
        while self.rows > self._bins * self.width:
            self.width *= 2
            for join, kept in zip(self._JOINS, self._figures, strict=True):
                kept[: self._bins // 2] = join(kept[0::2], kept[1::2])
            self._figures[:, self._bins // 2 :] = self._EMPTY
        bins = np.arange(first // self.width, (self.rows - 1) // self.width + 1)
        starts, seen = np.maximum(bins * self.width - first, 0), ~np.isnan(values)
        parts = (values, values, np.where(seen, values, 0), seen)
        for join, kept, part in zip(self._JOINS, self._figures, parts, strict=True):
            kept[bins] = join(kept[bins], join.reduceat(part, starts, dtype=float))
        self.low, self.high, self._total, self.count = self._figures[:, : bins[-1] + 1]

    @property
    def mean(self) -> Float[np.ndarray, "bins columns"]:
        return self._total / np.where(self.count > 0, self.count, np.nan)


class Record:
    """`signals` has the outputs and then the inputs; `ratio` has statistic / threshold by fault.

    `estimates` has what each output should read, and `off` is 1 where the plant does not run.
    Each chunk is added to the `account` first.
    """

    def __init__(self, monitor: Monitor, account: Account, bins: int = BINS) -> None:
        if monitor.thresholds is None:
            raise InputError("the monitor has no thresholds: calibrate it first")
        self.monitor, self.account, self.outputs = monitor, account, monitor.model.outputs
        self.thresholds = {n: np.array(x, float, ndmin=1) for n, x in monitor.thresholds.items()}
        self.faults, self.names = tuple(self.thresholds), account.names
        self.signals, self.ratio = Envelope(len(self.names), bins), Envelope(len(self.faults), bins)
        self.estimates, self.deviation = Envelope(self.outputs, bins), Envelope(self.outputs, bins)
        self.clock, self.off = Envelope(1, bins), Envelope(1, bins)
        self._waiting, self._sums = np.zeros((0, self.outputs)), InnovationSums(self.outputs)
        self._disturbed = np.zeros(self.outputs)
        """The sum of squares of the innovations that events explain."""
        self.rows, self.dated = 0, False
        self.span: tuple[Label, Label] = (None, None)

    @classmethod
    def of_log(
        cls,
        monitor: Monitor,
        found: Diagnosis,
        y: Log | Numbers,
        u: Numbers | None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        time: ArrayLike | None = None,
    ) -> Self:
        """The record of a whole log, which is either a `Log` or arrays with their names."""
        check_kind("monitor", monitor, Monitor, "Monitor(...)")
        check_kind("diagnosis", found, Diagnosis, "monitor.detect(y, u)")
        log = y if isinstance(y, Log) else None
        if log and any(given is not None for given in (u, outputs, inputs, time)):
            raise InputError("u, outputs, inputs and time must be None with a Log, which has them")
        if log and log.start:
            raise InputError(f"the log must go on from row 0, but starts at row {log.start}")
        # The report filters nothing, so a continuous model's times do not matter.
        dt = 0.0 if getattr(monitor.model, "continuous", False) else None
        values, u, _ = as_log(monitor.model, *((log.y, log.u) if log else (y, u)), dt)
        monitor, rows = monitor._for_inputs(u), len(values)
        log = log or Log(
            y=np.asarray(values),
            u=None if u is None else np.asarray(u),
            parameters={},
            outputs=_as_names("outputs", outputs, "y", monitor.model.outputs),
            inputs=_as_names("inputs", inputs, "u", monitor.model.inputs),
            time=None if time is None else _as_time(time, rows),
        )
        wanted = (rows, len(monitor.faults)), log.y.shape
        shapes = found.statistic.shape, found.whitened.shape
        if shapes != wanted or not {event.fault for event in found.events} <= set(monitor.faults):
            raise InputError(
                f"diagnosis must come from this monitor and these {rows} rows, with a statistic "
                f"and innovations of shapes {wanted} and the same faults, but has {shapes}"
            )

        def clock(row: int) -> Label:
            if (label := log.time_label(row)) is not None or log.time is None or row >= rows:
                return label
            # Times that came as an array have no grid to spell them.
            at = log.time[row]
            return str(np.datetime_as_string(at, "auto")) if at.dtype.kind == "M" else at.item()

        record = cls(monitor, Account(monitor, names=(*log.outputs, *log.inputs)))
        record.account.add(found, clock, log)
        record.add(log, found, clock)
        return record

    def add(self, log: Log | None, found: Diagnosis, clock: Clock) -> None:
        """Take the next chunk with what `watcher.feed` gave, or None with `watcher.finish()`."""
        if log is None or not len(log.y):
            return self._add_innovations(np.zeros((0, self.outputs)), found.events)
        self.names = (*log.outputs, *log.inputs)
        self.span = (self.span[0] if self.rows else clock(0), clock(self.rows + len(log.y) - 1))
        size = max(1, _SLICE_VALUES // (len(self.names) + len(self.faults)))
        for part in (slice(start, start + size) for start in range(0, len(log.y), size)):
            y, statistic = log.y[part], found.statistic[part]
            rows, self.rows = self.rows + np.arange(len(y)), self.rows + len(y)
            limits = np.stack([np.take(x, rows, mode="clip") for x in self.thresholds.values()], -1)
            off = np.zeros((len(y), 1), bool) if log.running is None else ~log.running[part, None]
            self.off.add(off)
            for kept, new in ((self.estimates, found.estimate), (self.deviation, found.deviation)):
                kept.add(np.where(off, np.nan, new[part] if len(new) else np.nan * y))
            self.ratio.add(np.where(np.isfinite(statistic), statistic / limits, np.nan))
            self.signals.add(y if log.u is None else np.hstack([y, log.u[part]]))
            self._add_innovations(found.whitened[part], found.events)
            time = rows if log.time is None else log.time[part]
            self.dated = time.dtype.kind == "M"
            self.clock.add((time.astype("M8[us]") if self.dated else time).astype(float)[:, None])

    def _add_innovations(self, whitened: Float[np.ndarray, "T p"], events: Iterable[Event]) -> None:
        """Rows wait before they count, since an event is known only after its onset."""
        values = np.concatenate([self._waiting, whitened])
        spans = (range(min(x.onset, *x.onset_range), x.settled + 1) for x in events)
        explained = within(np.arange(self.rows - len(values), self.rows), spans)
        self._disturbed += np.nansum(values[explained] ** 2, axis=0)
        values[explained] = np.nan
        delay = 3 * self.monitor.window + self.monitor.settle + 1
        self._sums.add(values[:-delay])
        self._waiting = values[-delay:].copy()

    def health(self) -> InnovationSums:
        """The sums over the whitened innovations that no event explains, in all rows so far."""
        sums = copy.deepcopy(self._sums)
        sums.add(self._waiting)
        return sums

    @property
    def centres(self) -> Float[np.ndarray, " bins"]:
        """The middle row of each bin in use."""
        starts = np.arange(0, self.rows, self.clock.width)
        return (starts + np.minimum(starts + self.clock.width, self.rows) - 1) / 2

    @property
    def peaks(self) -> np.ndarray:
        """Each fault's largest statistic / threshold."""
        return np.fmax.reduce(self.ratio.high, initial=0.0)

    @property
    def missing(self) -> Float[np.ndarray, " p"]:
        """The share of the rows in which each output has no value."""
        return 1 - self.signals.count[:, : self.outputs].sum(axis=0) / self.rows

    @property
    def doubted(self) -> list[int]:
        """The columns about which the verdict has a doubt."""
        columns = (getattr(reason, "column", -1) for reason in self.account.doubts)
        return [column for column in columns if column in range(len(self.names))]

    def position(self, rows: ArrayLike) -> np.ndarray:
        """Where rows, which may be fractional, lie in time. Dates count in microseconds."""
        knots = np.append(np.arange(0, self.rows, self.clock.width), self.rows - 1)
        times = np.append(self.clock.low, self.clock.high[-1])
        return np.interp(np.asarray(rows, float), knots, times)

    def episodes(self, column: int | None) -> dict[int, ReportedEpisode]:
        """Those that concern this column, or with None all, by their numbers from 1.

        A fault inside the plant, which has no column of its own, may show in any output.
        """
        return {
            number: each
            for number, each in enumerate(self.account.episodes, 1)
            if column is None or column in (each.columns or range(self.outputs))
        }

    def bands(self, column: int | None) -> dict[str, np.ndarray]:
        """The rows between which a plot is shaded, by cause, each (bands, 2)."""
        width, inside = self.clock.width, np.zeros(len(self.centres), bool)
        for each in self.episodes(column).values():
            inside[each.onset // width : math.ceil(each.span.stop / width)] = True
        marked = {} if column is None else {"gap": self.signals.count[:, column] == 0}
        marked |= {"off": self.off.mean[:, 0] > 0.5, "episode": inside}
        return {cause: stretches_of(bins) * width - 0.5 for cause, bins in marked.items()}

    def should_read(self, column: int) -> np.ndarray | None:
        """The estimate in the bins where this column is a bad sensor, if there are any."""
        spans = [each.estimated for each in self.account.episodes if each.sensor == column]
        known = within(self.centres, spans) & ~self.account.unexplained(self.centres)
        should = np.where(known, self.estimates.mean[:, column] if spans else np.nan, np.nan)
        return None if np.isnan(should).all() else should

    def leading_faults(self) -> list[int]:
        """Faults with events first, and then those that came nearest to their thresholds."""
        peaks, blamed = self.peaks, {x.fault for x, _ in self.account.events if not x.flood}
        return sorted(range(len(peaks)), key=lambda i: (self.faults[i] not in blamed, -peaks[i]))

    def leading_signals(self, outputs: int = 8, inputs: int = 4) -> list[int]:
        """The columns most worth drawing, in the log's order."""
        p, blame = self.outputs, np.zeros(len(self.names))
        for each in self.account.episodes:
            np.maximum.at(blame, list(each.columns), each.strength)
        rank = np.lexsort((-self._disturbed, ~np.isin(range(p), self.doubted), -blame[:p]))
        driving = p + np.argsort(-blame[p:], kind="stable")
        return sorted([*rank[:outputs].tolist(), *driving[:inputs].tolist()])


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
    rises = (array[1:] >= array[:-1]).all() and (array[-1] > array[0] or rows == 1)
    if not (rises and np.isfinite(array).all()):
        raise InputError("time must be finite and increase with the rows")
    return array
