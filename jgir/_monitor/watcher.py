"""Monitor a log as it arrives, in constant memory: measure each row, explain each alarm, tell."""

import functools
import warnings
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.checks import as_floats, inputs_of
from .._core.devices import launch, prefer_cpu
from .._core.errors import FilterError, InputError, ModelWarning
from .._core.held import as_logged, held_in
from .._core.results import Status
from .._core.types import Numbers
from .._filter.failure import raise_on_failure
from .._filter.filters import alpha_of
from .._filter.limits import SETTLED_ROWS
from .._filter.pipeline import Pipeline
from .._filter.run import scan_gains
from .._plant.faults import KINDS, AbstractFault, joined_matrices
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel, Model, check_linear, common_length
from .._plant.precision import warn_of_offset
from .._plant.sample import Logs
from .constants import NEAR
from .events import Alarm, Diagnosis, Event, event_id
from .explain import Pending, explain
from .history import LAST, History, Rules
from .large import for_size
from .loops import LogRows, Searched, padded, plain_rows, search_rows, start
from .measure import Meter
from .pipeline import MonitorPipeline
from .tell import Teller
from .verdict import Coverage, Reason, verdict

_blas = functools.cache(ThreadpoolController)


class Watcher:
    """A monitor at work, from `Monitor.watch`. Rows may come in pieces of any size."""

    def __init__(self, pipeline: MonitorPipeline, rules: Rules, fingerprint: str) -> None:
        self._now, self._fingerprint = WatcherState(pipeline, rules), fingerprint

    @property
    def rows(self) -> int:
        """How many rows have been fed."""
        return self._now.history.end

    @property
    def status(self) -> Status:
        """The filter's status, which says whether the H-infinity bound has held."""
        return self._now.current.status

    def feed(
        self,
        y: Numbers,
        u: Numbers | None = None,
        *,
        dt: Numbers | None = None,
        model: Model | None = None,
        faults: Mapping[str, AbstractFault] | None = None,
        running: Numbers | None = None,
    ) -> Diagnosis:
        """Take the next row, (p,), or rows, (T, p), and give the alarms and events that they bring.

        `dt` is the time from each row to the next, for a continuous model.
        Rows may bring their own `model` and `faults`, whose matrices replace the monitor's; then
        every call must. Bad input raises `InputError` and leaves the watcher as it was.
        Rows where `running` is False are not judged, and the filter starts afresh after them.
        As in `Monitor.detect`, y may be one DataFrame, or a row of one, with the inputs too.
        """
        if self._now.finished:
            raise InputError("this watcher has finished; start another with monitor.watch()")
        plant = self._now.pipeline.plant
        assert isinstance(plant, AbstractModel)
        u = inputs_of(y, u, plant.output_names, plant.input_names)
        return self._now.feed(Logs(y, u, dt), running, model, faults)

    def finish(self) -> Diagnosis:
        """End the log: judge any open alarm on the rows that there are."""
        self._now.finished = True
        return self._now.advance(None)


def state_of(watcher: Watcher) -> tuple["WatcherState", str]:
    """A watcher's state, and its monitor's fingerprint."""
    return watcher._now, watcher._fingerprint


class WatcherState:
    """All that a watcher knows, and the loop that takes it through the rows.

    A checkpoint stores all but `current` and `row`, which follow from the history's first mark.
    """

    @prefer_cpu()
    def __init__(self, pipeline: MonitorPipeline, rules: Rules) -> None:
        self.pipeline, self.rules = for_size(pipeline), rules
        self.current, self.row = launch(start, self.pipeline), 0
        self.history = History(self.pipeline, rules, {0: self.current})
        self.teller, self.meter = Teller(self.history), Meter(rules.outputs)
        self.coverage = Coverage(rules.outputs, len(rules.column_names), len(rules.names))
        self.pending: Pending | None = None
        self.armed = self.reviewed = 0
        """The first row that may raise an alarm, and that of the last review."""
        self.finished = False
        self._deviation_limits = rules.deviation_limits(LAST)

    def rewind(self) -> None:
        """Go back to the last state that the history still vouches for."""
        self.row = max(self.history.marks)
        self.current = self.history.marks[self.row]

    @prefer_cpu()
    def feed(
        self,
        log: Logs,
        running: Numbers | None,
        model: Model | None = None,
        faults: Mapping[str, AbstractFault] | None = None,
    ) -> Diagnosis:
        pipeline, first = self.pipeline, self.history.end
        rows, logged = _checked_rows(self.history, log, running)
        rows = rows._replace(matrices=_checked_matrices(self.history, len(rows.y), model, faults))
        constant = pipeline.constant and not set(rows.matrices) - {"Psi", "Phi"}
        if first == 0 and constant and alpha_of(pipeline.filter) > 0:
            # Slow divergence would raise false events long before the running check is sure.
            alone = Pipeline(pipeline.plant, pipeline.filter)
            raise_on_failure(launch(_steady_status, alone), lambda: alone)
        self.coverage.add_holds(first, logged, ~np.isnan(rows.y).all(axis=1), rows.running)
        if rows.u is not None:
            known = self.coverage.add_inputs(rows.u, rows.running, self.rules)
            rows = rows._replace(running=rows.running & known)
        self.meter.allow_for_rounding(self.history, rows.y)
        self.history.append(rows)
        found = self.advance(rows)
        if count := int(found.rejected.sum()):
            k, column = np.argwhere(found.rejected)[0]
            value = np.append(rows.y[k], () if rows.u is None else rows.u[k])[column]
            message = (
                f"{self.rules.column_names[column]} is {value:.3g} at row {first + k}, too far off "
                f"for {rows.y.dtype} to hold the noise beside it, so it was left out"
                + (f", as were {count - 1:,} more such values" if count > 1 else "")
                + ". That is a fault of the sensor or of the log, and it raises no event."
            )
            warnings.warn(message, ModelWarning, stacklevel=3)
        return found

    @prefer_cpu()
    def statistics_by_kind(self, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        """Each row's statistics, (T, faults, kinds), with no alarm."""
        self.history.append(_checked_rows(self.history, Logs(y, u), None)[0])
        self.armed, parts = len(y), []
        while self.row < len(y):
            parts.append(self._run_tests(len(y), []).by_kind)
        return np.concatenate(parts)

    @prefer_cpu()
    def advance(self, new: LogRows | None) -> Diagnosis:
        """Take every row that has been fed, of which the last are `new`, and decide what is due."""
        rules, teller, end = self.rules, self.teller, self.history.end
        alarms: list[Alarm] = []
        events: list[Event] = []
        withdrawn: list[str] = []
        fresh, failure = 0 if new is None else len(new.y), None
        unseen = begin = end - fresh
        statistic = np.zeros((fresh, len(rules.names)))
        rejected = np.zeros((fresh, len(rules.column_names)), bool)
        whitened, deviation, estimate, estimate_std = np.zeros((4, fresh, rules.outputs))
        try:
            while True:
                first, stop = self.row, self._next_decision()
                is_last = self.finished and first == end and (self.pending or self.reviewed < end)
                if first == stop or is_last:
                    # The algebra is small, and on a busy machine BLAS threads wait for each other.
                    with _blas().limit(limits=1, user_api="blas"):
                        events += self._decide(withdrawn)
                    continue
                if first == end:
                    break
                taken = self._run_tests(min(end, stop), alarms)
                if self.row > begin:
                    # Rows that are taken again after an event get the better estimate.
                    since = max(first, begin)
                    at, own = slice(since - begin, self.row - begin), slice(since - first, None)
                    estimate[at], estimate_std[at] = taken.estimate[own].swapaxes(0, 1)
                if self.row > unseen:
                    at, own = slice(unseen - begin, self.row - begin), slice(unseen - first, None)
                    statistic[at], whitened[at] = taken.statistic[own], taken.white[own]
                    rejected[at] = taken.rejected[own]
                    deviation[at], unseen = self._deviation(first, taken.offset[own]), self.row
        except FilterError as error:
            failure = error
        rows = unseen - begin
        if new is not None:
            parts = (~np.isnan(new.y), whitened, rejected, statistic)
            self.coverage.add(*(part[:rows][new.running[:rows]] for part in parts))
        reasons, changed, teller.changed = self._reasons(failure), teller.changed, {}
        found = Diagnosis(
            events=tuple(events),
            alarms=tuple(alarms),
            withdrawn=tuple(withdrawn),
            statistic=statistic[:rows],
            whitened=whitened[:rows],
            rejected=rejected[:rows],
            estimate=estimate[:rows],
            estimate_std=estimate_std[:rows],
            episodes=tuple(sorted(changed.values(), key=lambda episode: episode.onset)),
            verdict=verdict(teller.count, reasons),
            reasons=reasons,
            deviation=deviation[:rows],
            active=tuple(sorted(teller.active, key=lambda episode: episode.onset)),
        )
        if failure:
            failure.diagnosis = found
            raise failure
        return found

    def _deviation(self, row: int, offset: np.ndarray) -> np.ndarray:
        """For rows that are all treated as this one is."""
        noisy = np.full(self.rules.outputs, self.history.is_upset(row))
        for x in self.history.treatments:
            if x.kind == "noise" and x.covers(row):
                noisy[self.rules.columns[x.fault]] = True
        return self.meter.deviation(offset[:, 0], offset[:, 1], noisy, self._deviation_limits)

    def _next_decision(self) -> int:
        """The row at which the pending alarm is judged, or else at which the next review is due."""
        if self.pending is not None:
            return self.pending.row + self.rules.settle + 1
        if not self.teller.active and not self.teller.hidden:
            return self.history.end + 1
        period, row = self.rules.period, max(self.row, self.reviewed + 1)
        if self.teller.is_at_rest(-(-row // period) * period):
            # An old step fades slowly if at all, and the rows stop at the end of a block anyway.
            period = self.pipeline.block
        return -(-row // period) * period

    def _decide(self, withdrawn: list[str]) -> list[Event]:
        """Review the open episodes. If none has ended, judge any alarm. Give the new events.

        While an alarm is pending its cause is in the rows, so a review could only count readings.
        """
        history, teller, pending, stop = self.history, self.teller, self.pending, self.row
        back = teller.review(self.current, by_model=pending is None)
        if back is None and pending is None:
            back = teller.resume(stop)
        if back is not None:
            self.armed = max(self.armed, back)
        elif pending is None:
            self.reviewed = stop
            return []
        else:
            teller.tell(judgement := explain(history, pending, stop))
            if not teller.events:
                withdrawn.append(event_id(pending.row))
            if not teller.events or judgement.upset:
                history.reset_tests(judgement.armed)
            self.pending, self.armed = None, judgement.armed
            self.reviewed = max(self.reviewed, pending.row)
            # The reviews that the alarm held up are made as the rows are taken again.
            back = pending.row if teller.active else self.armed
            history.changed_from(back)
        events, teller.events = teller.events, []
        if back < stop or events:
            self.rewind()
        return events

    def _reasons(self, failure: FilterError | None) -> tuple[Reason, ...]:
        rules, teller = self.rules, self.teller
        absent = {rules.columns[rules.index(x.fault)] for x in teller.active if x.fault} - {-1}
        reasons = self.coverage.reasons(rules, absent, not teller.count and not self.pending)
        if failure:
            reasons.insert(0, Reason(f"The filter failed at row {failure.row:,}.", "failure"))
        if self.pending:
            text = f"An alarm at row {self.pending.row:,} has not been judged yet."
            reasons.append(Reason(text, "pending"))
        return tuple(reasons)

    def _run_tests(self, stop: int, alarms: list[Alarm]) -> Searched:
        """Take one chunk of rows, or up to an alarm."""
        history, rules, first, size = self.history, self.rules, self.row, self.pipeline.block
        state, rows, flags, count = history.piece(self.current, stop, size)
        numbers = np.arange(first, first + count)
        thresholds, quiet = (
            rules.alarms_at(numbers),
            (numbers < self.armed) | bool(self.pending),
        )
        limits = np.where(quiet[:, None], np.inf, thresholds).astype(rows.y.dtype)
        arguments = (state, rows, flags, padded(limits, size), np.int32(count))
        count, state, taken = launch(search_rows, self.pipeline, *arguments)
        if int(state.status.cause):
            _raise_failure(history, state.status)
        count = int(count)
        taken = jax.tree.map(lambda x: np.asarray(x)[:count], taken)
        self.current, self.row = state, first + count
        h, limit = taken.statistic[-1], limits[count - 1]
        if (h > limit).any():
            row, lead = self.row - 1, int(np.argmax(h / limit))
            # A test that leaps over its threshold, or reads one row, was not slow to see the cause.
            quick = (h / limit).max() > NEAR
            if taken.by_kind is not None:
                kinds = taken.by_kind[-1, lead] * rules.weights[lead]
                quick |= np.delete(kinds, KINDS.index("impulse")).max() < limit[lead] / NEAR
            reach = rules.window if quick and row > self.armed else rules.reach
            self.pending = Pending(row, max(history.first, row - reach), [0.0] * len(h))
            sizes = {"statistic": float(h[lead]), "threshold": float(limit[lead])}
            alarms.append(Alarm(id=event_id(row), row=row, fault=rules.names[lead], **sizes))
        if pending := self.pending:
            shares = (taken.statistic / thresholds[:count])[max(pending.row - first, 0) :]
            self.pending = pending._replace(peaks=np.max([pending.peaks, *shares], axis=0).tolist())
        if self.row % size == 0:
            history.marks[self.row] = state
            history.forget_before((pending or self).row - rules.memory - rules.window)
        return taken


def _checked_rows(
    history: History, log: Logs, running: Numbers | None
) -> tuple[LogRows, np.ndarray]:
    """The next rows, and their inputs and `running` with NaN where a value was held."""
    plant, dtype = history.pipeline.plant, history.pipeline.dtype
    assert isinstance(plant, AbstractModel)
    single = np.ndim(log.y if hasattr(log.y, "ndim") else as_floats("y", log.y)) == 1
    y, u, dt = as_log(plant, *log, () if single else ("T",))
    if u is not None and u.shape[-1] != plant.inputs:
        raise InputError(
            f"u has {u.shape[-1]} columns, but f and h seem to read {plant.inputs}. To watch "
            f"a log, build the model with inputs={u.shape[-1]}"
        )
    if single and not history.end:
        warn_of_offset(plant, y)
    # A value past the range of float32 is absurd all the same at its end.
    most = np.finfo(dtype).max
    values = jax.tree.map(lambda x: np.array(np.clip(x, -most, most), dtype, ndmin=2), (y, u))
    rows = plain_rows(values[0], values[1], None if dt is None else np.array(dt, dtype, ndmin=1))
    if (held := held_in(u)) is not None:
        rows = rows._replace(held=np.array(held, bool, ndmin=2))
    on = rows.running if running is None else np.array(running, ndmin=1)
    if on.shape != (len(rows.y),) or not np.isin(on, (0, 1)).all():
        raise InputError(f"running must be True or False for each of the {len(rows.y)} rows")
    logged = [] if u is None else [np.atleast_2d(as_logged(u))]
    logged.append(as_logged(on if running is None else running).reshape(-1, 1))
    return rows._replace(running=on.astype(bool)), np.hstack(logged)


def _checked_matrices(
    history: History, count: int, model: Model | None, faults: Mapping[str, AbstractFault] | None
) -> dict[str, np.ndarray]:
    """The matrices that the next `count` rows bring."""
    pipeline, names, own = history.pipeline, history.rules.names, {}
    assert isinstance(pipeline.plant, AbstractModel)
    if model is not None:
        check_linear(model)
        own |= model.matrices()
        if set(own) != set(pipeline.plant.matrices()):
            raise InputError("model must have the same matrices as the monitor's model")
    if faults is not None:
        if set(faults) != set(names):
            raise InputError(f"faults must have the monitor's names: {', '.join(names)}")
        own |= joined_matrices(pipeline.plant, [faults[name] for name in names], True)
    common_length(own, count)
    for name, M in pipeline.matrices.items():
        if name in own:
            if (shape := own[name].shape[-2:]) != M.shape[-2:]:
                raise InputError(f"{name} must be {M.shape[-2:]} at each row, but is {shape}")
            own[name] = np.broadcast_to(np.asarray(own[name], pipeline.dtype), (count, *shape))
        elif M.ndim == 3 and name not in pipeline.periodic and history.end + count > len(M):
            raise InputError(f"{name} varies over {len(M)} rows, but the log is longer")
    if history.rows is not None and set(own) != set(history.rows.matrices):
        raise InputError("model and faults must be given at every call of feed, or at none")
    return own


def _raise_failure(history: History, status: Status) -> None:
    """Raise the filter's failure, with what advice the kept rows allow."""
    if status.cause == Status.BAD_STATISTIC:
        raise_on_failure(status, lambda: history.pipeline)
    filtering, rows = Pipeline(history.pipeline.plant, history.pipeline.filter), history.rows
    assert rows is not None
    length = filtering.length()
    if not isinstance(filtering.plant, Model):
        # Its matrices depend on every row so far.
        whole = history.first == 0 and length in (None, history.end) and not history.injections
        raise_on_failure(status, lambda: filtering, Logs(*rows[:3]) if whole else None)
    if history.first == 0 and length is None:
        # The advice needs the matrices that these rows brought.
        matrices = {name: rows.matrices.get(name, M) for name, M in filtering.matrices.items()}
        filtering = eqx.tree_at(lambda x: x.matrices, filtering, matrices)
    # Rows that are no longer kept, or not yet here, count as complete.
    kept = max(0, history.first - SETTLED_ROWS) if length is None else 0
    y = np.zeros((length or history.end - kept, filtering.plant.outputs))
    y[history.first - kept : history.end - kept] = rows.y
    raise_on_failure(status, lambda: filtering, Logs(y, None))


@eqx.filter_jit
def _steady_status(pipeline: Pipeline) -> Status:
    """Instability of a constant model's filter on complete rows. Other failures show by row."""
    seen = jnp.ones((SETTLED_ROWS, pipeline.plant.outputs), bool)
    status = scan_gains(pipeline, seen, lambda *_: ())[1]
    return jax.tree.map(lambda x: jnp.where(status.cause == Status.UNSTABLE, x, 0), status)
