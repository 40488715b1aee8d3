"""Monitor a log as it arrives, in constant memory: measure each row, explain each alarm, tell."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .._core.checks import as_floats
from .._core.errors import FilterError, InputError, ModelWarning
from .._core.held import as_logged, held_in
from .._core.precision import warn_of_offset
from .._core.status import Status
from .._core.switch import Execution, launch
from .._core.types import Numbers
from .._filter.failure import raise_on_failure
from .._filter.filters import alpha_of
from .._filter.gains import scan_gains
from .._filter.limits import SETTLED_ROWS
from .._filter.pipeline import Pipeline
from .._plant.channel import KINDS
from .._plant.faults import AbstractFault
from .._plant.log_checks import as_log
from .._plant.model import AbstractModel, Model, check_linear, common_length
from .._plant.sample import Logs
from .constants import NEAR
from .events import Alarm, Diagnosis, Event, event_id
from .explain import Pending, explain
from .history import History
from .large import for_size
from .loops import Rows, Searched, padded, search_rows, start
from .measure import Meter
from .pipeline import MonitorPipeline, generator_profiles
from .readings import allow_for_rounding
from .rules import LAST, Rules
from .tell import Teller
from .verdict import Coverage, Reason, verdict

_blas = functools.cache(ThreadpoolController)


class Watcher:
    """A monitor at work, from `Monitor.watch`. Rows may come in pieces of any size."""

    def __init__(self, pipeline: MonitorPipeline, rules: Rules, fingerprint: str) -> None:
        self._pipeline, self._rules, self._fingerprint = for_size(pipeline), rules, fingerprint
        self._state = launch(start, self._pipeline)
        self._history = History(self._pipeline, self._state)
        self._teller, self._meter = Teller(self._history, rules), Meter(rules.outputs)
        self._coverage = Coverage(rules.outputs, len(rules.column_names), len(rules.names))
        self._pending: Pending | None = None
        self._row = self._armed = self._reviewed = 0
        """The row of the state, the first that may raise an alarm, and that of the last review."""
        self._limits, self._finished = rules.deviation_limits(LAST), False

    @property
    def rows(self) -> int:
        """How many rows have been fed."""
        return self._history.end

    @property
    def status(self) -> Status:
        """The filter's status, which says whether the H-infinity bound has held."""
        return self._state.status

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
        """
        if self._finished:
            raise InputError("this watcher has finished; start another with monitor.watch()")
        return self._take(*self._as_rows(y, u, dt, model, faults, running), final=False)

    def finish(self) -> Diagnosis:
        """End the log: settle any open alarm on the rows that there are."""
        self._finished = True
        return self._advance(0, final=True)

    def _take(self, rows: Rows, logged: np.ndarray, final: bool) -> Diagnosis:
        pipeline = self._pipeline
        constant = pipeline.constant and not set(rows.matrices) - {"Psi", "Phi"}
        if self.rows == 0 and constant and alpha_of(pipeline.filter) > 0:
            # Slow divergence would raise false events long before the running check is sure.
            alone = Pipeline(pipeline.plant, pipeline.filter)
            raise_on_failure(launch(_settled_status, alone), lambda: alone)
        self._coverage.add_holds(self.rows, logged, ~np.isnan(rows.y).all(axis=1), rows.running)
        if np.isfinite(self._rules.resolutions).any():
            before = self._meter.step
            allow_for_rounding(self._history, self._rules, before, self._meter.steps(rows.y))
        self._history.append(rows)
        found = self._advance(len(rows.y), final)
        if found.rejected.any():
            warnings.warn(self._rejection(rows, found.rejected), ModelWarning, stacklevel=3)
        return found

    def _rejection(self, rows: Rows, rejected: np.ndarray) -> str:
        names = self._rules.column_names
        k, column = np.argwhere(rejected)[0]
        value = np.append(rows.y[k], () if rows.u is None else rows.u[k])[column]
        more = int(rejected.sum()) - 1
        return (
            f"{names[column]} is {value:.3g} at row {self.rows - len(rejected) + k}, too far off "
            f"for {rows.y.dtype} to hold the noise beside it, so it was left out"
            + (f", as were {more:,} more such values" if more else "")
            + ". That is a fault of the sensor or of the log, and it raises no event."
        )

    def _as_rows(
        self, y: Any, u: Any, dt: Any, model: Model | None, faults: Any, running: Any
    ) -> tuple[Rows, np.ndarray]:
        """The checked rows, and their inputs and `running` with NaN where a value was held."""
        pipeline, names, plant = self._pipeline, self._rules.names, self._pipeline.plant
        assert isinstance(plant, AbstractModel)
        single = np.ndim(y) == 1 if hasattr(y, "ndim") else as_floats("y", y).ndim == 1
        y, u, dt = as_log(plant, y, u, dt, () if single else ("T",))
        if u is not None and u.shape[-1] != plant.inputs:
            raise InputError(
                f"u has {u.shape[-1]} columns, but f and h seem to read {plant.inputs}. To watch "
                f"a log, build the model with inputs={u.shape[-1]}"
            )
        dt = None if dt is None else np.array(dt, pipeline.dtype, ndmin=1)
        if single and not self.rows:
            warn_of_offset(plant, y)
        held = (
            None
            if u is None
            else np.array(np.zeros(u.shape) if held_in(u) is None else u.held, bool, ndmin=2)
        )
        logged = [] if u is None else [np.atleast_2d(as_logged(u))]
        # A value past the range of float32 is absurd all the same at its end.
        most = np.finfo(pipeline.dtype).max
        y, u = jax.tree.map(
            lambda x: np.array(np.clip(x, -most, most), pipeline.dtype, ndmin=2), (y, u)
        )
        own: dict[str, Any] = {}
        if model is not None:
            check_linear(model)
            own |= model.matrices()
            if set(own) != set(plant.matrices()):
                raise InputError("model must have the same matrices as the monitor's model")
        if faults is not None:
            if set(faults) != set(names):
                raise InputError(f"faults must have the monitor's names: {', '.join(names)}")
            own |= generator_profiles(plant, [faults[name] for name in names])
        common_length(own, len(y))
        for name, M in pipeline.matrices.items():
            if name in own:
                if own[name].shape[-2:] != M.shape[-2:]:
                    found = own[name].shape[-2:]
                    raise InputError(f"{name} must be {M.shape[-2:]} at each row, but is {found}")
                shape = (len(y), *M.shape[-2:])
                own[name] = np.broadcast_to(np.asarray(own[name], pipeline.dtype), shape)
            elif M.ndim == 3 and name not in pipeline.periodic and self.rows + len(y) > len(M):
                raise InputError(f"{name} varies over {len(M)} rows, but the log is longer")
        if self._history.rows is not None and set(own) != set(self._history.rows.matrices):
            raise InputError("model and faults must be given at every call of feed, or at none")
        on = np.ones(len(y), bool) if running is None else np.array(running, ndmin=1)
        if on.shape != (len(y),) or not np.isin(on, (0, 1)).all():
            raise InputError(f"running must be True or False for each of the {len(y)} rows")
        logged.append(np.atleast_1d(as_logged(on if running is None else running))[:, None])
        return Rows(y, u, dt, held, on.astype(bool), own), np.hstack(logged)

    def _by_kind(self, y: np.ndarray, u: np.ndarray | None) -> np.ndarray:
        """Each row's statistics, (T, faults, kinds), with no alarm."""
        self._history.append(self._as_rows(y, u, None, None, None, None)[0])
        self._armed, parts = len(y), []
        while self._row < len(y):
            parts.append(self._search(len(y), []).by_kind)
        return np.concatenate(parts)

    def _advance(self, fresh: int, final: bool) -> Diagnosis:
        """Bring the state up to the last row fed. The last `fresh` rows are new."""
        rules, teller, end = self._rules, self._teller, self.rows
        alarms: list[Alarm] = []
        events: list[Event] = []
        withdrawn: list[str] = []
        widths = (len(rules.names), rules.outputs, rules.outputs, len(rules.column_names))
        statistic, whitened, deviation, rejected = (np.zeros((fresh, n)) for n in widths)
        estimate = np.zeros((fresh, 2, rules.outputs))
        unseen = begin = end - fresh
        new = self._history.between(begin, end) if fresh else None

        def so_far(rows: int, *failure: str) -> Diagnosis:
            if new is not None:
                parts = (~np.isnan(new.y), whitened, rejected > 0, statistic)
                self._coverage.add(*(part[:rows][new.running[:rows]] for part in parts))
            reasons, changed, teller.changed = (*failure, *self._reasons()), teller.changed, {}
            return Diagnosis(
                events=tuple(events),
                alarms=tuple(alarms),
                withdrawn=tuple(withdrawn),
                statistic=statistic[:rows],
                whitened=whitened[:rows],
                rejected=rejected[:rows] > 0,
                estimate=estimate[:rows, 0],
                estimate_std=estimate[:rows, 1],
                episodes=tuple(sorted(changed.values(), key=lambda episode: episode.onset)),
                verdict=verdict(teller.count, reasons),
                reasons=reasons,
                deviation=deviation[:rows],
                active=tuple(sorted(teller.active, key=lambda episode: episode.onset)),
            )

        while True:
            first, pending, stop = self._row, self._pending, self._next_decision()
            due = first == stop or (final and first == end and (pending or self._reviewed < end))
            if first == end and not due:
                return so_far(fresh)
            try:
                if due:
                    # The algebra is small, and on a busy machine BLAS threads wait for each other.
                    with _blas().limit(limits=1, user_api="blas"):
                        settled = self._decide()
                    events += settled or []
                    withdrawn += [event_id(pending.row)] if pending and settled == [] else []
                    continue
                searched = self._search(min(end, stop), alarms)
            except FilterError as error:
                failure = Reason(f"The filter failed at row {error.row:,}.").about("failure")
                error.diagnosis = so_far(unseen - begin, failure)
                raise
            if self._row > begin:
                # Rows that are taken again after an event get the better estimate.
                since = max(first, begin)
                estimate[since - begin : self._row - begin] = searched.estimate[since - first :]
            if self._row > unseen:
                at = slice(unseen - begin, self._row - begin)
                part = jax.tree.map(lambda x, known=unseen - first: x[known:], searched)
                statistic[at], whitened[at], rejected[at] = part[:3]
                deviation[at] = self._deviation(first, part.offset)
                unseen = self._row

    def _deviation(self, row: int, offset: np.ndarray) -> np.ndarray:
        """For rows that are all treated as this one is."""
        rules, upset = self._rules, np.zeros(self._rules.outputs, bool)
        for treatment in (x for x in self._history.treatments if x.covers(row)):
            if treatment.kind in ("noise", "unexplained"):
                upset[rules.columns[treatment.fault] if treatment.fault >= 0 else ...] = True
        return self._meter.deviation(offset[:, 0], offset[:, 1], upset, self._limits)

    def _next_decision(self) -> float:
        """The row at which the pending alarm settles, or else at which the next review is due."""
        if self._pending is not None:
            return self._pending.row + self._rules.settle + 1
        period, row = self._rules.period, max(self._row, self._reviewed + 1)
        if not self._teller.active and not self._teller.hidden:
            return np.inf
        if self._teller.is_at_rest(-(-row // period) * period):
            # An old step fades slowly if at all, and the rows stop at the end of a block anyway.
            period = self._pipeline.block
        return -(-row // period) * period

    def _decide(self) -> list[Event] | None:
        """Review the open episodes. If none has ended, settle any alarm and give its events.

        While an alarm is pending its cause is in the rows, so a review could only count readings.
        """
        history, pending, stop, events = self._history, self._pending, self._row, None
        if (back := self._teller.review(self._state, by_model=pending is None)) is not None:
            self._armed = max(self._armed, back)
        elif pending is None and (resumed := self._teller.resume(stop)):
            events, back, self._armed = [resumed], resumed.onset, max(self._armed, resumed.onset)
        elif pending is None:
            self._reviewed = stop
            return None
        else:
            judgement = explain(history, self._rules, pending, stop)
            events, back = self._teller.tell(judgement), judgement.armed
            history.resets += [] if events and not judgement.upset else [back]
            self._pending, self._armed = None, back
            self._reviewed = max(self._reviewed, pending.row)
            # The reviews that the alarm held up are made as the rows are taken again.
            back = pending.row if self._teller.active else back
        history.changed_from(back)
        if back < stop or events:
            self._row = max(history.marks)
            self._state = history.marks[self._row]
        return events

    def _reasons(self) -> list[Reason]:
        rules, teller = self._rules, self._teller
        absent = {rules.columns[rules.names.index(x.fault)] for x in teller.active if x.fault}
        reasons = self._coverage.reasons(
            rules, absent - {-1}, not teller.count and not self._pending
        )
        if self._pending:
            text = f"An alarm at row {self._pending.row:,} has not been settled."
            reasons.append(Reason(text).about("pending"))
        return reasons

    def _search(self, stop: float, alarms: list[Alarm]) -> Searched:
        """Take one chunk of rows, or up to an alarm."""
        history, rules, first, size = self._history, self._rules, self._row, self._pipeline.block
        state, rows, flags, count = history.piece(self._state, int(stop), size)
        numbers = np.arange(first, first + count)
        quiet = (numbers < self._armed) | (self._pending is not None)
        limits = np.where(quiet[:, None], np.inf, rules.thresholds_at(numbers)).astype(rows.y.dtype)
        arguments = (state, rows, flags, padded(limits, size), np.int32(count))
        taken, state, searched = launch(search_rows, self._pipeline, *arguments)
        self._raise(state.status)
        searched = jax.tree.map(lambda x: np.asarray(x)[: int(taken)], searched)
        self._state, self._row = state, first + int(taken)
        h, limit = searched.statistic[-1], limits[int(taken) - 1]
        if (h > limit).any():
            row, lead = self._row - 1, int(np.argmax(h / limit))
            # A test that leaps over its threshold, or reads one row, was not slow to see the cause.
            quick = (h / limit).max() > NEAR
            if searched.by_kind is not None:
                kinds = searched.by_kind[-1, lead] * rules.weights[lead]
                quick |= np.delete(kinds, KINDS.index("impulse")).max() < limit[lead] / NEAR
            reach = rules.window if quick and row > self._armed else rules.reach
            self._pending = Pending(row, max(history.first, row - reach), [0.0] * len(h))
            sizes = {"statistic": float(h[lead]), "threshold": float(limit[lead])}
            alarms.append(Alarm(id=event_id(row), row=row, fault=rules.names[lead], **sizes))
        if (pending := self._pending) is not None:
            shares = searched.statistic / rules.thresholds_at(numbers[: int(taken)])
            peaks = np.max([pending.peaks, *shares[max(pending.row - first, 0) :]], axis=0)
            self._pending = pending._replace(peaks=peaks.tolist())
        if self._row % size == 0:
            history.marks[self._row] = state
            since = self._pending.row if self._pending else self._row
            history.forget_before(since - rules.memory - rules.window)
        return searched

    def _raise(self, status: Status) -> None:
        if not int(status.cause):
            return
        history, filtering = self._history, Pipeline(self._pipeline.plant, self._pipeline.filter)
        assert history.rows is not None
        if not isinstance(filtering.plant, Model):
            # Its matrices depend on every row so far.
            whole = history.first == 0 and filtering.length() in (None, history.end)
            log = Logs(*history.rows[:3]) if whole and not history.injections else None
            raise_on_failure(status, lambda: filtering, log)
        if history.rows.matrices:
            # The advice needs the matrices that these rows brought.
            alone = history.first == 0 and filtering.length() is None
            matrices = filtering.matrices | {
                x: M for x, M in history.rows.matrices.items() if alone and x in filtering.matrices
            }
            filtering = eqx.tree_at(lambda s: s.matrices, filtering, matrices)
        # Rows that are no longer kept, or not yet here, count as complete.
        kept = max(0, history.first - SETTLED_ROWS) if filtering.length() is None else 0
        y = np.zeros((filtering.length() or history.end - kept, filtering.plant.outputs))
        y[history.first - kept : history.end - kept] = history.rows.y
        raise_on_failure(status, lambda: filtering, Logs(y, None))


@eqx.filter_jit
def _settled_status(pipeline: Pipeline, _: Execution) -> Status:
    """Instability of a constant model's filter on complete rows. Other failures show by row."""
    seen = jnp.ones((SETTLED_ROWS, pipeline.plant.outputs), bool)
    status = scan_gains(pipeline, seen, lambda *_: ())[1]
    return jax.tree.map(lambda x: jnp.where(status.cause == Status.UNSTABLE, x, 0), status)
