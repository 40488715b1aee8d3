"""Monitor a log as it arrives, in constant snapshot."""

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
from .._model import Model, as_log, check_model, common_length, model_matrices
from .._precision import warn_of_offset
from .._step.filters import alpha_of
from .._step.pipeline import Pipeline, PipelineState
from .._step.status import Status
from .._types import Numbers
from .events import Alarm, Diagnosis, Event
from .history import History, Injection, padded
from .loops import Rows, Searched, search_rows, start
from .pipeline import FilterState, MonitorPipeline, generator_profiles
from .settle import Holdoff, Rules, event_id, settle

_CHUNK_ENTRIES = 2**14


class Pending(NamedTuple):
    """An alarm that has not settled, and which faults raised it."""

    row: int
    alarmed: np.ndarray


class Snapshot(NamedTuple):
    """All that a watcher needs in order to go on: an earlier state, and what has come since."""

    state: FilterState
    rows: Rows | None
    injections: list[Injection]
    pending: Pending | None
    holdoff: Holdoff


class Watcher:
    """A monitor at work, from `Monitor.watch`. Rows may come in pieces of any size."""

    def __init__(self, pipeline: MonitorPipeline, rules: Rules, fingerprint: str) -> None:
        self._pipeline, self._rules, self._fingerprint = pipeline, rules, fingerprint
        self._state = launch(start, pipeline)
        self._no_candidates = self._state.test
        self._history = History(pipeline, self._filter_state)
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
    def _filter_state(self) -> FilterState:
        return self._state._covariance, self._state._mean

    def feed(
        self,
        y: Numbers,
        u: Numbers | None = None,
        *,
        model: Model | None = None,
        faults: Mapping[str, AbstractFault] | None = None,
        running: Numbers | None = None,
    ) -> Diagnosis:
        """Take the next row, (p,), or rows, (T, p), and give the alarms and events that they bring.

        Rows may bring their own `model` and `faults`, whose matrices replace the monitor's; then
        every call must. Bad input raises `InputError` and leaves the watcher as it was.
        Rows where `running` is False are not judged, and the filter starts afresh after them.
        """
        if self._finished:
            raise InputError("this watcher has finished; start another with monitor.watch()")
        rows = self._as_rows(y, u, model, faults, running)
        pipeline = self._pipeline
        if (
            self.rows == 0
            and pipeline._constant
            and model is None
            and alpha_of(pipeline.filter) > 0
        ):
            # Slow divergence would raise false events long before the running check is sure.
            alone = Pipeline(pipeline.plant, pipeline.filter)
            raise_on_failure(launch(_settled_status, alone), lambda: alone)
        self._history.append(rows)
        found = self._advance(len(rows.y), final=False)
        if found.rejected.any():
            warnings.warn(self._rejection(rows, found.rejected), ModelWarning, stacklevel=2)
        return found

    def _rejection(self, rows: Rows, rejected: np.ndarray) -> str:
        model: Any = self._pipeline.plant
        names = [*(model.output_names or (f"output {i}" for i in range(model.outputs)))]
        names += model.input_names or (f"input {i}" for i in range(model.inputs))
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
        return Snapshot(state, history.rows, history.injections, self._pending, self._holdoff)

    def _resume(self, snapshot: Snapshot) -> None:
        def like(fresh: Any, saved: np.ndarray) -> Any:
            return jnp.asarray(saved.reshape(fresh.shape), fresh.dtype)

        self._history = History(
            self._pipeline, jax.tree.map(like, self._filter_state, snapshot.state)
        )
        self._history.injections = snapshot.injections
        if snapshot.rows is not None:
            self._history.append(cast(snapshot.rows, self._pipeline._dtype))
        self._pending, self._holdoff = snapshot.pending, snapshot.holdoff
        self._rewind()

    def _as_rows(self, y: Any, u: Any, model: Model | None, faults: Any, running: Any) -> Rows:
        pipeline, names, plant = self._pipeline, self._rules.names, self._pipeline.plant
        assert isinstance(plant, Model)
        single = np.ndim(y) == 1 if hasattr(y, "ndim") else as_floats("y", y).ndim == 1
        y, u = as_log(plant, y, u, () if single else ("T",))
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
            check_model(model)
            own |= model_matrices(model)
            if set(own) != set(model_matrices(plant)):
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
        return Rows(y, u, held, on.astype(bool), own)

    def _rewind(self) -> None:
        self._row = self._history.first
        self._state = PipelineState(*self._history.marks[self._row], self._no_candidates)

    def _advance(self, fresh: int, final: bool) -> Diagnosis:
        """Bring the state up to the last row fed. The last `fresh` rows are new."""
        rules, end = self._rules, self.rows
        alarms: list[Alarm] = []
        events: list[Event] = []
        withdrawn: list[str] = []
        statistic = np.zeros((fresh, len(rules.names)))
        whitened = np.zeros((fresh, self._pipeline.plant.outputs))
        rejected = np.zeros((fresh, whitened.shape[1] + self._pipeline.plant.inputs), bool)  # pyright: ignore[reportAttributeAccessIssue]
        unseen = end - fresh

        def so_far(rows: int) -> Diagnosis:
            return Diagnosis(
                events=tuple(events),
                alarms=tuple(alarms),
                withdrawn=tuple(withdrawn),
                statistic=statistic[:rows],
                whitened=whitened[:rows],
                rejected=rejected[:rows],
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
                searched, alarm = self._search(min(end, due or end))
            except FilterError as error:
                error.diagnosis = so_far(unseen - end + fresh)
                raise
            alarms += [alarm] if alarm else []
            if self._row > unseen:
                place = slice(unseen - end + fresh, self._row - end + fresh)
                for whole, part in zip((statistic, whitened, rejected), searched, strict=True):
                    whole[place] = part[unseen - first :]
                unseen = self._row
        return so_far(fresh)

    def _search(self, stop: int) -> tuple[Searched, Alarm | None]:
        """Take one chunk of rows, or up to an alarm."""
        history, rules, first = self._history, self._rules, self._row
        width = sum(x[0].size for x in jax.tree.leaves(history.rows))
        size = int(np.clip(_CHUNK_ENTRIES // width, 16, 2048))
        before, rows, count = history.piece(self._filter_state, first, stop, size)
        numbers = np.arange(first, first + count)
        quiet = (numbers < self._holdoff.row) | (self._pending is not None)
        limits = np.where(quiet[:, None], np.inf, rules.thresholds_at(numbers)).astype(rows.y.dtype)
        state = PipelineState(*before, self._state.test)
        taken, state, searched = launch(
            search_rows, self._pipeline, state, rows, padded(limits, size), np.int32(count)
        )
        self._raise(state.status)
        count = int(taken)
        self._state, self._row = state, first + count
        searched = jax.tree.map(lambda x: np.asarray(x)[:count], searched)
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
        history.mark(self._row, self._filter_state)
        history.forget_before(
            (self._pending.row if self._pending else self._row) - self._pipeline._window
        )
        return searched, alarm

    def _settle(self, pending: Pending) -> list[Event]:
        stop, first = self._row, max(0, pending.row - self._pipeline._window)
        # The search's own program finds the window's first state, so that its rounding does not
        # depend on where the rows happened to be split.
        self._rewind()
        while self._row < first:
            self._search(first)
        self._history.marks[first] = self._filter_state
        self._history.forget_before(first)
        events, injections, self._holdoff = settle(
            self._history, self._rules, self._holdoff, *pending, stop
        )
        self._history.inject(injections)
        self._pending = None
        self._rewind()
        return events

    def _raise(self, status: Status) -> None:
        if not int(status.cause):
            return
        history, filtering = self._history, Pipeline(self._pipeline.plant, self._pipeline.filter)
        assert history.rows is not None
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
        raise_on_failure(status, lambda: filtering, y)


@eqx.filter_jit
def _settled_status(pipeline: Pipeline, _: Execution) -> Status:
    """Instability of a constant model's filter on complete rows. Other failures show by row."""
    seen = jnp.ones((SETTLED_ROWS, pipeline.plant.outputs), bool)
    status = scan_gains(pipeline, seen, lambda *_: ())[1]
    return jax.tree.map(lambda x: jnp.where(status.cause == Status.UNSTABLE, x, 0), status)
