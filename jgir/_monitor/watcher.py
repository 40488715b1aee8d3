"""Monitor a log as it arrives, in constant memory."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_floats
from .._errors import FilterError, InputError, ModelWarning
from .._fast.gains import scan_gains
from .._fast.switch import Execution, launch
from .._faults import AbstractFault
from .._filter.failure import raise_on_failure
from .._filter.limits import SETTLED_ROWS
from .._held import held_in
from .._linalg import cast
from .._log_checks import as_log
from .._model import AbstractModel, Model, check_linear, common_length
from .._precision import warn_of_offset
from .._sample import Logs
from .._status import Status
from .._step.filters import alpha_of
from .._step.pipeline import Pipeline, PipelineState
from .._types import Numbers
from .coverage import Coverage
from .episodes import Episodes
from .events import Alarm, Diagnosis, Episode, Event, event_id, latest
from .history import History, Injection
from .loops import Rows, Searched, chunk_rows, padded, plain_rows, start
from .pipeline import MonitorPipeline, generator_profiles
from .recovery import Absence, check_recovery
from .rules import Rules
from .settle import Holdoff, settle
from .settled import Searcher, settling
from .treatment import settle_channel


class Pending(NamedTuple):
    """An alarm that has not settled, and which faults raised it."""

    row: int
    alarmed: np.ndarray


class Snapshot(NamedTuple):
    """All that a watcher needs in order to go on: an earlier state, and what has come since."""

    state: PipelineState
    rows: Rows | None
    injections: list[Injection]
    pending: Pending | None
    holdoff: Holdoff
    absences: list[Absence]
    check: int
    episodes: Episodes
    coverage: Coverage


class Watcher:
    """A monitor at work, from `Monitor.watch`. Rows may come in pieces of any size."""

    def __init__(self, pipeline: MonitorPipeline, rules: Rules, fingerprint: str) -> None:
        pipeline = settling(pipeline)
        self._pipeline, self._rules, self._fingerprint = pipeline, rules, fingerprint
        self._searcher = Searcher(pipeline)
        self._state = launch(start, pipeline)
        self._no_candidates = self._state.test[::2]
        # Slow kinds of fault alarm long after their onset.
        self._lookback = pipeline._window * (3 if rules.has_channels else 1)
        self._absences: list[Absence] = []
        self._check = 0
        """The row at which to see whether the absent channels have recovered."""
        self._episodes = Episodes(pipeline._window + rules.settle)
        self._coverage = Coverage(pipeline.plant.outputs, len(rules.column_names), len(rules.names))
        self._history = History(pipeline, self._kept_state)
        self._pending: Pending | None = None
        self._holdoff = Holdoff()
        self._finished = False
        self._rewind()

    @property
    def rows(self) -> int:
        """How many rows have been fed."""
        return self._history.end

    @property
    def status(self) -> Status:
        """The filter's status, which says whether the H-infinity bound has held."""
        return self._state.status

    @property
    def _kept_state(self) -> PipelineState:
        state = self._state
        return PipelineState(state._covariance, state._mean, (None, state.test[1], None))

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
        return self._take(self._as_rows(y, u, dt, model, faults, running), final=False)

    def _take(self, rows: Rows, final: bool) -> Diagnosis:
        pipeline = self._pipeline
        constant = pipeline._constant and not set(rows.matrices) - {"Psi", "Phi"}
        if self.rows == 0 and constant and alpha_of(pipeline.filter) > 0:
            # Slow divergence would raise false events long before the running check is sure.
            alone = Pipeline(pipeline.plant, pipeline.filter)
            raise_on_failure(launch(_settled_status, alone), lambda: alone)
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

    def finish(self) -> Diagnosis:
        """End the log: settle any open alarm on the rows that there are."""
        self._finished = True
        return self._advance(0, final=True)

    def _remember(self) -> Snapshot:
        if self._finished:
            raise InputError("this watcher has finished; save it before finish()")
        history = self._history
        state = history.marks[history.first]
        return Snapshot(
            state,
            history.rows,
            history.injections,
            self._pending,
            self._holdoff,
            self._absences,
            self._check,
            self._episodes,
            self._coverage,
        )

    def _resume(self, snapshot: Snapshot) -> None:
        def like(fresh: Any, saved: np.ndarray) -> Any:
            return jnp.asarray(saved.reshape(fresh.shape), fresh.dtype)

        self._history = History(
            self._pipeline, jax.tree.map(like, self._kept_state, snapshot.state)
        )
        self._history.injections = snapshot.injections
        if snapshot.rows is not None:
            self._history.append(cast(snapshot.rows, self._pipeline._dtype))
        self._pending, self._holdoff = snapshot.pending, snapshot.holdoff
        self._absences, self._check, self._episodes, self._coverage = snapshot[-4:]
        out = [self._rules.columns[i] for absence in self._absences for i in absence.faults]
        self._history.out = np.isin(np.arange(len(self._rules.column_names)), out)
        self._rewind()

    def _as_rows(
        self, y: Any, u: Any, dt: Any, model: Model | None, faults: Any, running: Any
    ) -> Rows:
        pipeline, names, plant = self._pipeline, self._rules.names, self._pipeline.plant
        assert isinstance(plant, AbstractModel)
        single = np.ndim(y) == 1 if hasattr(y, "ndim") else as_floats("y", y).ndim == 1
        y, u, dt = as_log(plant, y, u, dt, () if single else ("T",))
        if u is not None and u.shape[-1] != plant.inputs:
            raise InputError(
                f"u has {u.shape[-1]} columns, but f and h seem to read {plant.inputs}. To watch "
                f"a log, build the model with inputs={u.shape[-1]}"
            )
        dt = None if dt is None else np.array(dt, pipeline._dtype, ndmin=1)
        if single and not self.rows:
            warn_of_offset(plant, y)
        held = (
            None
            if u is None
            else np.array(np.zeros(u.shape) if held_in(u) is None else u.held, bool, ndmin=2)
        )
        # A value past the range of float32 is absurd all the same at its end.
        most = np.finfo(pipeline._dtype).max
        y, u = jax.tree.map(
            lambda x: np.array(np.clip(x, -most, most), pipeline._dtype, ndmin=2), (y, u)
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
        for name, M in pipeline._matrices.items():
            if name in own:
                if own[name].shape[-2:] != M.shape[-2:]:
                    found = own[name].shape[-2:]
                    raise InputError(f"{name} must be {M.shape[-2:]} at each row, but is {found}")
                shape = (len(y), *M.shape[-2:])
                own[name] = np.broadcast_to(np.asarray(own[name], pipeline._dtype), shape)
            elif M.ndim == 3 and name not in pipeline._periodic and self.rows + len(y) > len(M):
                raise InputError(f"{name} varies over {len(M)} rows, but the log is longer")
        if self._history.rows is not None and set(own) != set(self._history.rows.matrices):
            raise InputError("model and faults must be given at every call of feed, or at none")
        on = np.ones(len(y), bool) if running is None else np.array(running, ndmin=1)
        if on.shape != (len(y),) or not np.isin(on, (0, 1)).all():
            raise InputError(f"running must be True or False for each of the {len(y)} rows")
        return plain_rows(y, u, dt)._replace(held=held, running=on.astype(bool), matrices=own)

    def _rewind(self) -> None:
        self._row = self._history.first
        self._peak = np.zeros(len(self._rules.names))
        """Each statistic's highest share of its threshold since the pending alarm."""
        mark, (windows, by_kind) = self._history.marks[self._row], self._no_candidates
        self._state = PipelineState(mark._covariance, mark._mean, (windows, mark.test[1], by_kind))

    def _advance(self, fresh: int, final: bool) -> Diagnosis:
        """Bring the state up to the last row fed. The last `fresh` rows are new."""
        rules, end = self._rules, self.rows
        alarms: list[Alarm] = []
        events: list[Event] = []
        withdrawn: list[str] = []
        statistic = np.zeros((fresh, len(rules.names)))
        whitened = np.zeros((fresh, self._pipeline.plant.outputs))
        rejected = np.zeros((fresh, whitened.shape[1] + self._pipeline.plant.inputs), bool)  # pyright: ignore[reportAttributeAccessIssue]
        estimate = np.zeros((fresh, 2, whitened.shape[1]))
        episodes: list[Episode] = []
        unseen = begin = end - fresh
        new = self._history.between(begin, end) if fresh else None

        def so_far(rows: int, *failure: str) -> Diagnosis:
            if new is not None:
                parts = (~np.isnan(new.y), whitened, rejected, statistic)
                self._coverage.add(*(part[:rows][new.running[:rows]] for part in parts))
            reasons = (*failure, *self._reasons())
            verdict = "fault" if self._episodes.count else "inconclusive" if reasons else "healthy"
            return Diagnosis(
                events=tuple(events),
                alarms=tuple(alarms),
                withdrawn=tuple(withdrawn),
                statistic=statistic[:rows],
                whitened=whitened[:rows],
                rejected=rejected[:rows],
                estimate=estimate[:rows, 0],
                estimate_std=estimate[:rows, 1],
                episodes=latest(episodes),
                verdict=verdict,
                reasons=reasons,
            )

        while True:
            pending = self._pending
            due = None if pending is None else pending.row + rules.settle + 1
            if pending is not None and (self._row == due or (final and self._row == end)):
                episodes += self._end_floods()
                settled = self._settle(pending)
                events += settled
                episodes += map(self._episodes.add, settled)
                withdrawn += [] if settled else [event_id(pending.row)]
                continue
            checking = pending is None and bool(self._absences)
            last_check = (
                final and self._row == end and self._check != end + self._pipeline._window + 1
            )
            if checking and (self._row == self._check or last_check):
                episodes += self._recover()
                continue
            if self._row == end:
                break
            first = self._row
            try:
                searched, alarm = self._search(min(end, self._check if checking else due or end))
            except FilterError as error:
                error.diagnosis = so_far(unseen - begin, f"The filter failed at row {error.row:,}.")
                raise
            alarms += [alarm] if alarm else []
            if self._row > begin:
                # Rows that are taken again after an event get the better estimate.
                since = max(first, begin)
                estimate[since - begin : self._row - begin] = searched.estimate[since - first :]
            if self._row > unseen:
                place = slice(unseen - begin, self._row - begin)
                for whole, part in zip((statistic, whitened, rejected), searched[:3], strict=True):
                    whole[place] = part[unseen - first :]
                unseen = self._row
        episodes += self._end_floods()
        return so_far(fresh)

    def _reasons(self) -> list[str]:
        rules, count = self._rules, self._episodes.count
        absent = {rules.columns[i] for absence in self._absences for i in absence.faults}
        reasons = self._coverage.reasons(rules, absent, judge_fit=not count and not self._pending)
        if self._pending:
            reasons.append(f"An alarm at row {self._pending.row:,} has not been settled.")
        return reasons

    def _search(self, stop: int) -> tuple[Searched, Alarm | None]:
        """Take one chunk of rows, or up to an alarm."""
        history, rules, first = self._history, self._rules, self._row
        size = chunk_rows(history.between(first, stop))
        state, rows, count = history.piece(self._state, first, stop, size)
        numbers = np.arange(first, first + count)
        quiet = (numbers < self._holdoff.row) | (self._pending is not None)
        limits = np.where(quiet[:, None], np.inf, rules.thresholds_at(numbers)).astype(rows.y.dtype)
        state, searched = self._searcher(state, rows, padded(limits, size), count)
        self._raise(state.status)
        count = len(searched.statistic)
        self._state, self._row = state, first + count
        h, alarm = searched.statistic, None
        if (h[-1] > limits[count - 1]).any():
            row, limit = self._row - 1, limits[count - 1]
            self._pending, lead = Pending(row, h[-1] > limit), int(np.argmax(h[-1] / limit))
            alarm = Alarm(
                id=event_id(row),
                row=row,
                fault=rules.names[lead],
                statistic=float(h[-1, lead]),
                threshold=float(limit[lead]),
            )
        if self._pending is not None:
            shares = (h / rules.thresholds_at(numbers[:count]))[
                numbers[:count] >= self._pending.row
            ]
            self._peak = np.maximum(self._peak, shares.max(axis=0, initial=0))
        history.mark(self._row, self._kept_state)
        history.forget_before((self._pending.row if self._pending else self._row) - self._lookback)
        return searched, alarm

    def _settle(self, pending: Pending) -> list[Event]:
        stop, peak, first = self._row, self._peak, max(0, pending.row - self._lookback)
        # The search's own program finds the window's first state, so that its rounding does not
        # depend on where the rows happened to be split.
        self._rewind()
        while self._row < first:
            self._search(first)
        self._history.marks[first] = self._kept_state
        self._history.forget_before(first)
        found = None
        if self._rules.has_channels:
            found = settle_channel(self._history, self._rules, *pending, stop, peak, self._episodes)
        if found is None:
            events, injections, self._holdoff = settle(
                self._history, self._rules, self._holdoff, *pending, stop
            )
            self._history.inject(injections)
        else:
            events, absence, row = found
            self._absences += [absence] if absence else []
            self._holdoff = Holdoff(row)
        self._pending, self._check = None, stop
        self._rewind()
        return events

    def _recover(self) -> list[Episode]:
        """Take back the channels that are healthy again, and give the episodes that this ends."""
        stop, ended, waiting, holding = self._row, [], [], self._episodes.holding
        ends: dict[Episode | None, int] = {}
        for absence in self._absences:
            end = check_recovery(self._history, self._rules, absence, stop - self._lookback, stop)
            waiting += [absence] * (end is None)
            episode = holding(absence.event)
            ends[episode] = max(ends.get(episode, 0), absence.end, end or 0)
        if len(waiting) < len(self._absences):
            self._holdoff = self._holdoff._replace(row=max(self._holdoff.row, stop))
            self._rewind()
        self._absences = [x._replace(end=ends[holding(x.event)]) for x in waiting]
        for episode, end in ends.items():
            if episode is not None and all(holding(x.event) is not episode for x in waiting):
                ended.append(self._episodes.end(episode, end))
        self._check = stop + self._pipeline._window + 1
        return ended

    def _end_floods(self) -> list[Episode]:
        """With no channel left out for it, an unexplained episode ends once its alarms stop."""
        if self._absences:
            return []
        row = self._pending.row if self._pending else self._row
        return self._episodes.end_floods(row - 2 * self._pipeline._window - 2)

    def _raise(self, status: Status) -> None:
        if not int(status.cause):
            return
        history, filtering = self._history, Pipeline(self._pipeline.plant, self._pipeline.filter)
        assert history.rows is not None
        if not isinstance(filtering.plant, Model):
            # Its matrices depend on every row so far.
            whole = history.first == 0 and filtering._length() in (None, history.end)
            log = Logs(*history.rows[:3]) if whole and not history.injections else None
            raise_on_failure(status, lambda: filtering, log)
        if history.rows.matrices:
            # The advice needs the matrices that these rows brought.
            alone = history.first == 0 and filtering._length() is None
            matrices = filtering._matrices | {
                x: M for x, M in history.rows.matrices.items() if alone and x in filtering._matrices
            }
            filtering = eqx.tree_at(lambda s: s._matrices, filtering, matrices)
        # Rows that are no longer kept, or not yet here, count as complete.
        kept = max(0, history.first - SETTLED_ROWS) if filtering._length() is None else 0
        y = np.zeros((filtering._length() or history.end - kept, filtering.plant.outputs))
        y[history.first - kept : history.end - kept] = history.rows.y
        raise_on_failure(status, lambda: filtering, Logs(y, None))


@eqx.filter_jit
def _settled_status(pipeline: Pipeline, _: Execution) -> Status:
    """Instability of a constant model's filter on complete rows. Other failures show by row."""
    seen = jnp.ones((SETTLED_ROWS, pipeline.plant.outputs), bool)
    status = scan_gains(pipeline, seen, lambda *_: ())[1]
    return jax.tree.map(lambda x: jnp.where(status.cause == Status.UNSTABLE, x, 0), status)
