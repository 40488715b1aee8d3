"""Monitor a log as it arrives, in constant memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import as_floats, check_kind
from .._errors import FilterError, InputError
from .._faults import AbstractFault
from .._filter.kinds import alpha_of
from .._filter.limits import SETTLED_ROWS, raise_on_failure
from .._filter.schedule import Schedule
from .._filter.status import Status
from .._model import Model, as_log, common_length, model_matrices
from .._runtime import cast
from .._types import Numbers
from .compensation import Core, Plan, Rows, generator_profiles, search_rows, start
from .events import Alarm, Diagnosis, Event
from .history import History, Injection, padded
from .settle import Arming, Rules, event_id, settle

_CHUNK_ENTRIES = 2**14


class Pending(NamedTuple):
    """An alarm that has not settled, and which faults raised it."""

    row: int
    alarmed: np.ndarray


class Memory(NamedTuple):
    """All that a watcher needs in order to go on: an earlier state, and what has come since."""

    core: Core
    rows: Rows | None
    injections: list[Injection]
    pending: Pending | None
    arming: Arming


class Watcher:
    """A monitor at work, from `Monitor.watch`. Rows may come in pieces of any size."""

    def __init__(self, plan: Plan, rules: Rules, fingerprint: str) -> None:
        self._plan, self._rules, self._fingerprint = plan, rules, fingerprint
        core, self._empty_bank = start(plan)
        self._history = History(plan, core)
        self._pending: Pending | None = None
        self._arming = Arming()
        self._finished = False
        self._rewind()

    @property
    def rows(self) -> int:
        """How many rows have been fed."""
        return self._history.end

    @property
    def status(self) -> Status:
        """The filter's status, which says whether the H-infinity bound has held."""
        return self._core.spread.status

    def feed(
        self,
        y: Numbers,
        u: Numbers | None = None,
        *,
        model: Model | None = None,
        faults: Mapping[str, AbstractFault] | None = None,
    ) -> Diagnosis:
        """Take the next row, (p,), or rows, (T, p), and give the alarms and events that they bring.

        Rows may bring their own `model` and `faults`, whose matrices replace the monitor's; then
        every call must. Bad input raises `InputError` and leaves the watcher as it was.
        """
        if self._finished:
            raise InputError("this watcher has finished; start another with monitor.watch()")
        rows = self._as_rows(y, u, model, faults)
        schedule = self._plan.schedule
        if self.rows == 0 and schedule.constant and model is None and alpha_of(schedule.filter) > 0:
            # Slow divergence would raise false events long before the running check is sure.
            raise_on_failure(_settled_status(schedule), lambda: schedule)
        self._history.append(rows)
        return self._advance(len(rows.y), final=False)

    def finish(self) -> Diagnosis:
        """End the log: settle any open alarm on the rows that there are."""
        self._finished = True
        return self._advance(0, final=True)

    def _remember(self) -> Memory:
        if self._finished:
            raise InputError("this watcher has finished; save it before finish()")
        history = self._history
        core = history.marks[history.first]
        return Memory(core, history.rows, history.injections, self._pending, self._arming)

    def _resume(self, memory: Memory) -> None:
        def like(fresh: Any, saved: np.ndarray) -> Any:
            return jnp.asarray(saved.reshape(fresh.shape), fresh.dtype)

        self._history = History(self._plan, jax.tree.map(like, self._core, memory.core))
        self._history.injections = memory.injections
        if memory.rows is not None:
            self._history.append(cast(memory.rows, self._plan.schedule.dtype))
        self._pending, self._arming = memory.pending, memory.arming
        self._rewind()

    def _as_rows(self, y: Any, u: Any, model: Model | None, faults: Any) -> Rows:
        schedule, names = self._plan.schedule, self._rules.names
        y, u = as_log(schedule.model, y, u, () if as_floats("y", y).ndim == 1 else ("T",))
        y, u = jax.tree.map(lambda x: np.array(x, schedule.dtype, ndmin=2), (y, u))
        own: dict[str, Any] = {}
        if model is not None:
            check_kind("model", model, Model, "Model(...)")
            own |= model_matrices(model)
            if set(own) != set(model_matrices(schedule.model)):
                raise InputError("model must have the same matrices as the monitor's model")
        if faults is not None:
            if set(faults) != set(names):
                raise InputError(f"faults must have the monitor's names: {', '.join(names)}")
            own |= generator_profiles(schedule.model, [faults[name] for name in names])
        common_length(own, len(y))
        for name, M in schedule.matrices.items():
            if name in own:
                if own[name].shape[-2:] != M.shape[-2:]:
                    found = own[name].shape[-2:]
                    raise InputError(f"{name} must be {M.shape[-2:]} at each row, but is {found}")
                shape = (len(y), *M.shape[-2:])
                own[name] = np.broadcast_to(np.asarray(own[name], schedule.dtype), shape)
            elif M.ndim == 3 and name not in schedule.periodic and self.rows + len(y) > len(M):
                raise InputError(f"{name} varies over {len(M)} rows, but the log is longer")
        if self._history.rows is not None and set(own) != set(self._history.rows.own):
            raise InputError("model and faults must be given at every call of feed, or at none")
        return Rows(y, u, own)

    def _rewind(self) -> None:
        self._row = self._history.first
        self._core, self._bank = self._history.marks[self._row], self._empty_bank

    def _advance(self, fresh: int, final: bool) -> Diagnosis:
        """Bring the state up to the last row fed. The last `fresh` rows are new."""
        history, rules, end = self._history, self._rules, self.rows
        alarms: list[Alarm] = []
        events: list[Event] = []
        withdrawn: list[str] = []
        statistic = np.zeros((fresh, len(rules.names)))
        whitened = np.zeros((fresh, self._plan.schedule.model.outputs))
        unseen = end - fresh

        def so_far(rows: int) -> Diagnosis:
            return Diagnosis(
                events=tuple(events),
                alarms=tuple(alarms),
                withdrawn=tuple(withdrawn),
                statistic=statistic[:rows],
                whitened=whitened[:rows],
            )

        while True:
            pending = self._pending
            due = None if pending is None else pending.row + rules.settle + 1
            if pending is not None and (self._row == due or (final and self._row == end)):
                settled = self._settle(pending)
                events += settled
                withdrawn += [] if settled else [event_id(pending.row)]
                continue
            if self._row == end:
                break
            first = self._row
            try:
                h, white, alarm = self._search(min(end, due or end))
            except FilterError as error:
                error.diagnosis = so_far(unseen - end + fresh)
                raise
            alarms += [alarm] if alarm else []
            if self._row > unseen:
                place = slice(unseen - end + fresh, self._row - end + fresh)
                statistic[place], whitened[place] = h[unseen - first :], white[unseen - first :]
                whitened[place][np.isnan(history.y(unseen, self._row))] = np.nan
                unseen = self._row
        return so_far(fresh)

    def _search(self, stop: int) -> tuple[np.ndarray, np.ndarray, Alarm | None]:
        """Take one chunk of rows, or up to an alarm."""
        history, rules, first = self._history, self._rules, self._row
        width = sum(x[0].size for x in jax.tree.leaves(history.rows))
        size = int(np.clip(_CHUNK_ENTRIES // width, 16, 2048))
        core, rows, count = history.piece(self._core, first, stop, size)
        numbers = np.arange(first, first + count)
        quiet = (numbers < self._arming.row) | (self._pending is not None)
        limits = np.where(quiet[:, None], np.inf, rules.thresholds_at(numbers)).astype(rows.y.dtype)
        taken, core, bank, (h, white), alarmed = search_rows(
            self._plan, core, self._bank, rows, padded(limits, size), np.int32(count)
        )
        self._raise(core.spread.status)
        count = int(taken)
        self._core, self._bank, self._row = core, bank, first + count
        h, white, alarm = np.asarray(h)[:count], np.asarray(white)[:count], None
        if alarmed:
            row, limit = self._row - 1, limits[count - 1]
            self._pending, lead = Pending(row, h[-1] > limit), int(np.argmax(h[-1] / limit))
            alarm = Alarm(
                id=event_id(row),
                row=row,
                fault=rules.names[lead],
                statistic=float(h[-1, lead]),
                threshold=float(limit[lead]),
            )
        history.mark(self._row, core)
        history.forget_before(
            (self._pending.row if self._pending else self._row) - self._plan.window
        )
        return h, white, alarm

    def _settle(self, pending: Pending) -> list[Event]:
        stop, first = self._row, max(0, pending.row - self._plan.window)
        # The search's own program finds the window's first state, so that its rounding does not
        # depend on where the rows happened to be split.
        self._rewind()
        while self._row < first:
            self._search(first)
        self._history.marks[first] = self._core
        self._history.forget_before(first)
        events, injections, self._arming = settle(
            self._history, self._rules, self._arming, *pending, stop
        )
        self._history.inject(injections)
        self._pending = None
        self._rewind()
        return events

    def _raise(self, status: Status) -> None:
        if not int(status.cause):
            return
        history, schedule = self._history, self._plan.schedule
        assert history.rows is not None
        if history.rows.own:
            # The advice needs the matrices that these rows brought.
            alone = history.first == 0 and schedule.length() is None
            matrices = schedule.matrices | (history.rows.own if alone else {})
            schedule = eqx.tree_at(lambda s: s.matrices, schedule, matrices)
        # Rows that are no longer kept, or not yet here, count as complete.
        kept = max(0, history.first - SETTLED_ROWS) if schedule.length() is None else 0
        y = np.zeros((schedule.length() or history.end - kept, schedule.model.outputs))
        y[history.first - kept : history.end - kept] = history.rows.y
        raise_on_failure(status, lambda: schedule, y)


@eqx.filter_jit
def _settled_status(schedule: Schedule) -> Status:
    """Instability of a constant model's filter on complete rows. Other failures show by row."""
    schedule = Schedule(schedule.model, schedule.filter)
    status = schedule.gains(jnp.ones((SETTLED_ROWS, schedule.model.outputs), bool), lambda *_: ())[
        1
    ]
    return jax.tree.map(lambda x: jnp.where(status.cause == Status.UNSTABLE, x, 0), status)
