"""Read a whole log: cells become numbers, absent rows are filled and inputs are held."""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..._core.held import with_held
from .block import VALUES_AT_ONCE, Source
from .clock import hold
from .columns import Columns, Condition
from .grid import Grid, Label, Tick
from .join import read_rows
from .survey import unnamed_time

WAITING_ROWS = 1_000  # before every input has had a value, or a live log has a time again
_USUAL = r"-?9{2,}(\.9+)?|-?3276[78]|65535|-?214748364[78]|4294967295"


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Rows on a regular grid, counted from 0 with gaps filled. `start` is the first one's number.

    `y` is (T, p) with NaN for a missing sample, `u` is (T, l) or None, and each of `parameters`
    is (T,). `time` is (T,), of datetime64 (in UTC if the log has a zone) or numbers, or None.
    `period` is spelt as the option of that name. `notes` tell what was filled, held, skipped
    or guessed. If the log lacked values of an input, `u` is a `HeldInputs`.
    `running` is (T,), True where the option of that name holds, or None without it.
    With `resample="none"` there is no grid, and `dt` (T,) has the time from each row to the next:
    in seconds for dates, and 0 after the last row.
    """

    y: np.ndarray
    u: np.ndarray | None
    parameters: dict[str, np.ndarray]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    start: int = 0
    time: np.ndarray | None = None
    period: float | str | None = None
    notes: tuple[str, ...] = ()
    _grid: Grid | None = dataclasses.field(default=None, repr=False)
    running: np.ndarray | None = None
    dt: np.ndarray | None = None

    def time_label(self, row: int) -> Label:
        """Give the time of a row of the whole log, ready for JSON, or None with no time column.

        A row outside this piece of the log gets its time on the grid, free of jitter.
        """
        if self.time is None or self._grid is None:
            return None
        offset = int(row) - self.start
        nearest = min(max(offset, 0), len(self.time) - 1)
        tick = self.time[nearest]
        if self._grid.kind != "number":
            tick = tick.astype(np.int64)
        return self._grid.label(tick, offset - nearest)


def read_log(
    source: Any,
    outputs: str | Iterable[str],
    *,
    inputs: str | Iterable[str] = (),
    time: str | Sequence[str] | None = None,
    **options: Any,
) -> Log:
    """Read named columns of a CSV, TSV, blank-separated, xlsx or Parquet file, or a DataFrame.

    A list of those, or a folder, is joined on time. `time` is one column, or several such as
    `["Date", "Time"]`. With it, absent rows become missing samples: NaN in `y`, while an input
    keeps its last value. The `options` are:

    - `parameters`: more columns, held as inputs are.
    - `running`: a column's name or a comparison such as "flow > 0", which gives `log.running`.
    - `modes`: the inputs that are states, as codes or words. On, True, Yes, Open and Running are
      1, their opposites 0, and any other word has a code of its own, the same in every log.
    - `angles`: the period of each column that wraps, as in `{"vane": 360}`.
    - `missing`: codes and words for no value, as in `[-200, "MM"]`, or a dict of them by column.
    - `tag` and `value`: the columns of a log in long format. Outputs and inputs are then tags.
    - `resample`: "hold" or "mean" puts uneven times on the grid of `period`. "none" keeps them,
      as `log.dt`. With "mean", a mode takes its last value, and an angle its circular mean.
    - `duplicates`: "first" or "last", the row to keep where times repeat or step back, or "sort".
    - What a file may leave open: `period`, `date_format`, `timezone`, `decimal`, `separator`,
      `encoding`, `sheet`, `header` and `empty_rows`.

    The header is the last line above the data that holds every name asked for. A row with too few
    or too many fields is an error, though it may lack a last column that is not asked for. Other
    columns may hold anything. A last line with no line end is left out if it looks half-written,
    but a cut that leaves a number as long as those above it cannot be seen.

    Times that are plain numbers stay numbers, and `10:42:07` is read as seconds. Several time
    columns are a date, or year, month and day; then a time of day, or hour, minute and second;
    or seconds and a column named like `nanosec`. For any other order, `date_format` describes the
    cells with one blank between them, as "%Y %j %H%M" does. Without `timezone`, the hour lost in
    spring is a gap, and the hour repeated in autumn is an error.

    Of two rows for one place on the grid, the nearer is kept. These are errors: over a tenth of
    the rows off the grid, a stretch at another rate, times that repeat or step back, and a few
    rows at one end that lie very far from the rest. `duplicates="first"` keeps a row only if it
    is later than all above it, and "last" only if it is earlier than all below it. "sort"
    puts the rows in order and, without `resample`, merges those of one time: the first value wins.

    Before its first value, an input takes that value. With "hold", an empty cell changes nothing,
    a code for no value is held as missing, and a file that ends early is held for its longest
    step. Joined files share the name of the time column, the options and one clock.

    With no time column, a row of bare separators is a missing sample, as is an empty line in a
    log of one column. Other empty lines are skipped. `running` compares a column with one number,
    by `>`, `>=`, `<`, `<=`, `==` or `!=`; a name alone means not 0.
    """
    known = [field.name for field in dataclasses.fields(Columns)]
    if unknown := [key for key in options if key not in known]:
        raise InputError(f"`{unknown[0]}` is no option of read_log. Choose from {known[3:]}.")
    roles: dict[str, Any] = {"outputs": outputs, "inputs": inputs, "time": time}
    columns = Columns(**roles, **options)
    most = VALUES_AT_ONCE // (len(columns.numbers) + bool(columns.clock))
    log = next(iter_log(source, columns, most + 1))
    if len(log.y) > most:
        raise InputError(
            f"The log has over {most:,} rows, too many to hold at once. Read fewer columns or "
            "split it; `jgir detect` reads a log of any length."
        )
    return log


def iter_log(origin: object, columns: Columns, chunk_rows: int = 65_536) -> Iterator[Log]:
    """Read a log in chunks. Every chunk but the last has `chunk_rows` rows.

    The last chunk carries the notes of the whole log.
    """
    source = Source(columns, origin)
    for count, (samples, following) in enumerate(_rechunk(_samples(source), chunk_rows)):
        y, u, parameters, running = samples.by_role(columns)
        ticks, grid = samples.times, source.grid
        time = ticks if grid.kind == "number" else ticks.astype("datetime64[us]")
        yield Log(
            y,
            u,
            parameters,
            outputs=columns.outputs,
            inputs=columns.inputs,
            start=count * chunk_rows,
            time=time if columns.clock else None,
            period=grid.period and grid.period.option,
            notes=tuple(source.notes) if following is None else (),
            _grid=grid if columns.clock else None,
            running=running,
            dt=grid.steps_after(ticks, following) if columns.resample == "none" else None,
        )


def _rechunk(pieces: Iterator["Samples"], rows: int) -> Iterator[tuple["Samples", Tick | None]]:
    """Cut pieces of any length into ones of `rows`, each with the tick that follows it, or None."""
    held = []
    for piece in pieces:
        held.append(piece)
        while sum(len(each.times) for each in held) > rows:
            whole = Samples.join(held)
            held = [Samples(*(array[rows:] for array in whole))]
            yield Samples(*(array[:rows] for array in whole)), whole.times[rows]
    yield Samples.join(held), None


def _samples(source: Source) -> Iterator["Samples"]:
    """There is at least one piece, or an error. After the last, `source` has all the notes."""
    placer, batches = read_rows(source)
    columns, holder, p = source.columns, Holder(source), len(source.columns.outputs)
    suspects = _Suspects(columns.numbers, p, columns.condition)
    absent, total = np.zeros(len(columns.numbers), np.int64), 0
    for rows, following in itertools.pairwise(itertools.chain(batches, [None])):
        assert rows is not None
        suspects.take(rows.values)
        for values, ticks in placer.put(rows, following is None):
            if samples := holder.take(values, ticks):
                absent, total = absent + samples.absent.sum(axis=0), total + len(samples.values)
                yield samples
    holder.finish()
    if (absent[:p] == total).all():
        raise InputError(
            f"{source.name} has no value in any of the outputs {list(columns.outputs)}. Check "
            "that these are the right columns."
        )
    filled = 0 if columns.resample == "hold" else placer.filled
    source.notes = source.conclude() + placer.notes()
    for part, message in (
        (slice(p), f"Missing samples among {total - filled:,} rows"),
        (slice(p, None), "Missing inputs, held at their last value"),
    ):
        counts = dict(zip(columns.numbers[part], absent[part] - filled, strict=True))
        if listed := [f"{count:,} in {name!r}" for name, count in counts.items() if count]:
            source.notes.append(f"{message}: {', '.join(listed)}.")
    source.notes += suspects.notes() + unnamed_time(source)


class Samples(NamedTuple):
    """`values` follow `Columns.numbers`, with the inputs held. `absent` marks what was lacking."""

    values: np.ndarray
    absent: np.ndarray
    times: np.ndarray

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        return Samples(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]

    def by_role(
        self, columns: Columns
    ) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray], np.ndarray | None]:
        """Give y, u, the parameters and where the plant runs, for one row or for many.

        An input that is blank beside an output is taken to be logged only when it changes, so
        only one in a row with no output counts as unknown.
        """
        values, absent, p = self.values, self.absent, len(columns.outputs)
        end, u, running = p + len(columns.inputs), None, None

        def part(places: int | slice) -> np.ndarray:
            return np.asarray(values[..., places], order="C")

        if columns.inputs:
            held = absent[..., p:end] & absent[..., :p].all(axis=-1, keepdims=True)
            u = with_held(part(slice(p, end)), held, absent[..., p:end])
        if columns.condition:
            filled = absent[..., -1]
            running = columns.condition.holds(values[..., -1])
            running = with_held(running, np.zeros_like(filled), filled)
        named = {name: part(end + i) for i, name in enumerate(columns.parameters)}
        return part(slice(p)), u, named, running


class Holder:
    """Gives a missing input or parameter its last value, or at the start its first.

    `held` has those values, and `waiting` the rows that came before each had one.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._outputs = source, len(source.columns.outputs)
        self.held = np.full(len(source.columns.numbers) - self._outputs, np.nan)
        self.waiting: tuple[np.ndarray, np.ndarray] | None = None

    def take(self, values: np.ndarray, times: np.ndarray) -> Samples | None:
        if self.waiting is not None:
            values, times = map(np.concatenate, zip(self.waiting, (values, times), strict=True))
        absent = ~np.isfinite(values)
        if absent.any():
            values = np.where(absent, np.nan, values)
        if absent[:, self._outputs :].any():
            inputs = hold(np.vstack([self.held, values[:, self._outputs :]]))[1:]
            if np.isnan(inputs[:WAITING_ROWS][-1]).any():
                self.waiting = values, times
                if len(values) >= WAITING_ROWS:
                    self.finish()
                return None
            inputs[:WAITING_ROWS] = hold(inputs[:WAITING_ROWS][::-1])[::-1]
            values[:, self._outputs :] = inputs
        self.held, self.waiting = values[-1, self._outputs :].copy(), None
        return Samples(values, absent, times)

    def finish(self) -> None:
        """Raise if rows still wait."""
        if self.waiting is not None:
            lacking = np.isnan(self.waiting[0][:WAITING_ROWS, self._outputs :]).all(axis=0)
            name = self._source.columns.numbers[self._outputs + lacking.argmax()]
            raise InputError(
                f"{self._source.name}: column {name!r} has no value, or none in the first "
                f"{WAITING_ROWS:,} rows. Fill it in, or start the log where it has one."
            )


class _Suspects:
    """Counts values that repeat far outside the rest of their column.

    With `running`, a condition on the last column, only that one counts while the plant is off.
    """

    def __init__(
        self, names: Sequence[str], outputs: int, running: Condition | None = None
    ) -> None:
        self._names, self._outputs, self._running = names, outputs, running
        self._off = False
        self.counts = collections.Counter[tuple[float, int]]()

    def take(self, values: np.ndarray) -> None:
        if self._running is not None and len(values):
            known = np.isfinite(values[:, -1])
            off = np.append(self._off, ~self._running.holds(values[known, -1]))[np.cumsum(known)]
            values, self._off = values.copy(), bool(off[-1])
            values[off, :-1] = np.nan
        for i, column in enumerate(values.T):
            column = column[np.isfinite(column)]
            for code in {float(column.min()), float(column.max())} if len(column) else ():
                rest = column[column != code]
                count = len(column) - len(rest)
                if (code, i) in self.counts or (count > 1 and self._stands_out(code, rest, i)):
                    self.counts[code, i] += count

    def _stands_out(self, code: float, rest: np.ndarray, column: int) -> bool:
        usual = _is_usual(code)
        if not len(rest):
            return usual
        low, high = float(rest.min()), float(rest.max())
        distance, spread = max(low - code, code - high), high - low
        if usual or (_is_negative_code(code) and low > code / 10):
            return distance > 0.1 * abs(code) and distance > 0.02 * spread
        # A switch or a set point has few levels, and any of them may lie far from the others.
        varied = column < self._outputs and len(np.unique(rest[:10_000])) >= 10
        return varied and math.isfinite(spread) and distance > 3 * spread

    def notes(self) -> list[str]:
        places = collections.defaultdict(dict)
        for (code, i), count in sorted(self.counts.items()):
            places[code][self._names[i]] = f"{count:,} times in {self._names[i]!r}"
        return [
            f"The value {code:.10g} repeats far outside the rest ({', '.join(found.values())}), "
            f'and was read as a measurement. If it is a code for "no value", name it in `missing`.'
            for code, found in places.items()
        ]


def plain_codes(log: Log) -> Iterator[tuple[float, str | None]]:
    """The values that look like a code, each with its column if another could truly read it."""
    names = (*log.outputs, *log.inputs)
    values = log.y if log.u is None else np.hstack([log.y, np.asarray(log.u)])
    values = values if log.running is None else values[log.running]
    suspects = _Suspects(names, len(log.outputs))
    suspects.take(values)
    for code, column in sorted(suspects.counts):
        if _is_usual(code) or _is_negative_code(code):
            near = (np.abs(values - code) < 0.5 * abs(code)) & (values != code)
            yield code, names[column] if near.any() else None


def _is_usual(code: float) -> bool:
    return re.fullmatch(_USUAL, f"{code:.10g}") is not None


def _is_negative_code(code: float) -> bool:
    return code <= -99 and code.is_integer()


def stretches_of(marked: np.ndarray) -> np.ndarray:
    """The first index and the stop of each stretch of True, (stretches, 2)."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
