"""Read a whole log: cells become numbers, absent rows are filled and inputs are held."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._core.errors import InputError
from . import limits
from .block import Rows, Source
from .cells import Decoder
from .columns import Columns
from .grid import Grid
from .join import is_several, merged, read_files, read_tags
from .log import Log, running_in, split_roles, steps_after
from .missing import Suspects
from .samples import Holder, Samples, finest, place, placer_for
from .series import read_series
from .sources import describe, read_blocks
from .survey import unnamed_time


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
    - `missing`: codes and words for no value, as in `[-200, "MM"]`, or a dict of them by column.
    - `tag` and `value`: the columns of a log in long format. Outputs and inputs are then tags.
    - `resample`: "hold" or "mean" puts uneven times on the grid of `period`. "none" keeps them,
      as `log.dt`.
    - `duplicates`: "first" or "last", the row to keep where times repeat or step back.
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
    is later than all above it, and "last" only if it is earlier than all below it.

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
    most = limits.VALUES_AT_ONCE // (len(columns.numbers) + bool(columns.clock))
    chunks = []
    for chunk in iter_log(source, columns):
        if chunk.start + len(chunk.y) > most:
            raise InputError(
                f"The log has over {most:,} rows, too many to hold at once. Read fewer columns "
                "or split it; `jgir detect` reads a log of any length."
            )
        chunks.append(chunk)

    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    arrays = ("y", "u", "time", "running", "dt")
    return dataclasses.replace(
        chunks[-1],
        start=0,
        **{name: joined([getattr(chunk, name) for chunk in chunks]) for name in arrays},
        parameters={
            name: joined([chunk.parameters[name] for chunk in chunks])
            for name in columns.parameters
        },
    )


def iter_log(source: Any, columns: Columns, chunk_rows: int = 65_536) -> Iterator[Log]:
    """Read a log in chunks. Every chunk but the last has `chunk_rows` rows.

    The last chunk carries the notes of the whole log.
    """
    if chunk_rows < 1:
        raise InputError(f"`chunk_rows` is {chunk_rows}; expected at least 1.")
    reader, start = _Reader(source, columns), 0
    for (values, absent, ticks), following in _rechunk(reader.samples(), chunk_rows):
        grid, dt = reader.grid, None
        dated = grid is not None and grid.kind != "number"
        if grid is not None and columns.resample == "none":
            dt = steps_after(ticks, following, grid.kind)
        yield Log(
            *split_roles(columns, values.copy(), absent),
            outputs=columns.outputs,
            inputs=columns.inputs,
            start=start,
            time=None if grid is None else ticks.astype("datetime64[us]") if dated else ticks,
            period=grid.period.option if grid and grid.period else None,
            notes=tuple(reader.notes) if following is None else (),
            _grid=grid,
            running=running_in(columns, values, absent),
            dt=dt,
        )
        start += len(values)


def _rechunk(pieces: Iterator[Samples], rows: int) -> Iterator[tuple[Samples, Any]]:
    """Cut pieces of any length into ones of `rows`, each with the tick that follows it, or None."""
    held = next(pieces)
    for more in itertools.chain([None], pieces):
        if more is not None:
            held = Samples(*map(np.concatenate, zip(held, more, strict=True)))
        while len(held.values) > rows:
            yield Samples(*(array[:rows] for array in held)), held.times[rows]
            held = Samples(*(array[rows:] for array in held))
    yield held, None


class _Reader:
    """`grid` is known from the first samples on, and `notes` after the last."""

    def __init__(self, source: Any, columns: Columns) -> None:
        self.grid: Grid | None = None
        self.notes: list[str] = []
        self._source, self._columns = source, columns
        listed = type(source) in (list, tuple)
        self._described = Source("the list", "row") if listed else describe(source)
        self._joined = is_several(source) or columns.tag is not None

    def samples(self) -> Iterator[Samples]:
        """There is at least one piece, or an error."""
        columns, source = self._columns, self._described
        placer, holder = placer_for(columns, source, self._joined), Holder(columns, source)
        absent, total = np.zeros(len(columns.numbers), np.int64), 0
        suspects = Suspects(columns.numbers, len(columns.outputs), columns.condition)
        batches = self._rows_joined() if self._joined else self._rows()
        for rows, following in itertools.pairwise(itertools.chain(batches, [None])):
            assert rows is not None
            suspects.take(rows.values)
            for piece in place(placer, rows, self.grid or Grid("number"), following is None):
                if samples := holder.take(*piece):
                    absent, total = absent + samples.absent.sum(axis=0), total + len(samples.values)
                    yield samples
        holder.finish()
        if (absent[: len(columns.outputs)] == total).all():
            raise InputError(
                f"{source.name} has no value in any of the outputs {list(columns.outputs)}. "
                "Check that these are the right columns."
            )
        self.notes = source.conclude() + (placer.notes(self.grid) if placer and self.grid else [])
        filled = placer.gaps.filled if placer and columns.resample != "hold" else 0
        self.notes += _missing_notes(columns, absent - filled, total - filled)
        self.notes += suspects.notes() + unnamed_time(source.sample, columns)

    def _rows(self) -> Iterator[Rows]:
        columns, source = self._columns, self._described
        decoder = Decoder(columns, source)
        blocks = map(decoder.settle, read_blocks(self._source, columns, source))
        for rows in read_series(blocks, decoder, columns, source):
            if self.grid is None and decoder.format is not None:
                self._set_grid(decoder.format.kind, [rows])
            yield rows

    def _rows_joined(self) -> Iterator[Rows]:
        columns = self._columns
        read = read_files if is_several(self._source) else read_tags
        found = read(self._source, columns, self._described)
        # Where one file has only dates and another has times of day, the log has times of day.
        self._set_grid(max(series.kind for series in found), [series.rows for series in found])
        return merged(found, len(columns.numbers), columns.resample == "none")

    def _set_grid(self, kind: str, series: list[Rows]) -> None:
        self.grid = Grid.of(kind, self._columns.period)
        if self.grid.period is None and self._columns.resample is None:
            self.grid = finest(self.grid, series)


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
