"""Read a whole log: cells become numbers, absent rows are filled and inputs are held."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._core.errors import InputError
from .block import VALUES_AT_ONCE, Decoded, Source
from .clock import Placer
from .columns import Columns
from .grid import Grid, Label, Tick
from .join import read_rows
from .missing import Holder, Samples, Suspects
from .sources import Origin, describe
from .survey import unnamed_time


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


def iter_log(
    origin: "Origin | list[Origin]", columns: Columns, chunk_rows: int = 65_536
) -> Iterator[Log]:
    """Read a log in chunks. Every chunk but the last has `chunk_rows` rows.

    The last chunk carries the notes of the whole log.
    """
    if chunk_rows < 1:
        raise InputError(f"`chunk_rows` is {chunk_rows}; expected at least 1.")
    source = describe(origin, columns)
    grid, placer, rows = read_rows(origin, columns, source)
    chunks = _rechunk(_samples(rows, grid, placer, columns, source), chunk_rows)
    for count, (samples, following) in enumerate(chunks):
        y, u, parameters, running = samples.by_role(columns)
        ticks = samples.times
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


def _rechunk(pieces: Iterator[Samples], rows: int) -> Iterator[tuple[Samples, Tick | None]]:
    """Cut pieces of any length into ones of `rows`, each with the tick that follows it, or None."""
    held, count = [], 0
    for piece in itertools.chain(pieces, [None]):
        if piece is not None:
            held.append(piece)
            if (count := count + len(piece.times)) <= rows:
                continue
        held = [Samples(*map(np.concatenate, zip(*held, strict=True)))]
        while count > rows:
            yield Samples(*(array[:rows] for array in held[0])), held[0].times[rows]
            held, count = [Samples(*(array[rows:] for array in held[0]))], count - rows
    yield held[0], None


def _samples(
    batches: Iterator[Decoded], grid: Grid, placer: Placer, columns: Columns, source: Source
) -> Iterator[Samples]:
    """There is at least one piece, or an error. After the last, `source` has all the notes."""
    holder = Holder(columns, source)
    suspects = Suspects(columns.numbers, len(columns.outputs), columns.condition)
    absent, total = np.zeros(len(columns.numbers), np.int64), 0
    for rows, following in itertools.pairwise(itertools.chain(batches, [None])):
        assert rows is not None
        suspects.take(rows.values)
        for values, ticks in placer.put(rows, grid, following is None):
            if samples := holder.take(values, ticks):
                absent, total = absent + samples.absent.sum(axis=0), total + len(samples.values)
                yield samples
    holder.finish()
    if (absent[: len(columns.outputs)] == total).all():
        raise InputError(
            f"{source.name} has no value in any of the outputs {list(columns.outputs)}. Check "
            "that these are the right columns."
        )
    filled = 0 if columns.resample == "hold" else placer.filled
    source.notes = source.conclude() + placer.notes(grid)
    source.notes += _missing_notes(columns, absent - filled, total - filled)
    source.notes += suspects.notes() + unnamed_time(source.sample, columns)


def _missing_notes(columns: Columns, absent: np.ndarray, rows: int) -> list[str]:
    notes, p = [], len(columns.outputs)
    for part, message in (
        (slice(p), f"Missing samples among {rows:,} rows"),
        (slice(p, None), "Missing inputs, held at their last value"),
    ):
        counts = dict(zip(columns.numbers[part], absent[part], strict=True))
        if listed := [f"{count:,} in {name!r}" for name, count in counts.items() if count]:
            notes.append(f"{message}: {', '.join(listed)}.")
    return notes
