"""Read a live log one line at a time, in constant memory, and resume after a crash."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from ..._core.errors import InputError
from . import limits
from .block import Source
from .cells import Decoder
from .columns import Columns, name_key
from .grid import Grid, Label
from .join import no_tag
from .layout import Head, Layout, filled_width, is_comment, split
from .live_clock import Entry, LiveClock, Pieces
from .live_steps import LiveSteps
from .log import running_in, split_roles
from .numbers import CellError, parse_number
from .replay import Progress, Replay, checksum
from .samples import Holder
from .time_parts import join_time
from .times import AmbiguousDateError, TimeFormat

_UNNAMED_ROWS = 5  # of numbers, after which the header is taken not to come


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class LogRow:
    """One sample: `y` (p,) with NaN for missing, `u` (l,) or None, and the label of its time.

    `problem` says why a malformed row counts as missing.
    `dt` is as in a `Log`.
    """

    y: np.ndarray
    u: np.ndarray | None
    parameters: dict[str, float]
    time: Label = None
    problem: str | None = None
    running: Any = True
    dt: float | None = None


class RowReader:
    """Turns the lines of a log into rows as they come, through the stages of `iter_log`.

    `skipped` counts the rows passed over after a restore because they were read before.
    `warnings` tell of lines that gave no row; whoever shows them clears the list.
    """

    def __init__(self, columns: Columns) -> None:
        self.skipped = 0
        self._columns, self._source = columns, Source("The input", live=True)
        self.warnings = self._source.notes
        self._head: Head | None = Head(columns, self._source.name)
        self._layout: Layout | None = None
        self._decoder = Decoder(columns, self._source)
        self._clock = (LiveSteps if columns.resample == "none" else LiveClock)(
            columns, self._source
        )
        self._holder = Holder(columns, self._source)
        self._progress = Progress()
        self._replay = Replay(self._progress, 0)
        self._previous = ""
        self._above: dict[str, Any] = {}  # the last tick of each series
        self._tags: dict[str, None] = {}  # the first that came
        self._line = self._untimed = 0
        self._has_text = False

    def feed(self, line: str) -> list[LogRow]:
        """Take one whole line, and give the rows it completes: those of a gap, then its own."""
        self._line += 1
        line = line.lstrip("\ufeff").rstrip("\r\n")
        if not self._is_data(line):
            return []
        layout = self._layout
        assert layout is not None
        fields = split(line, layout.separator)
        if not filled_width(fields):
            self._take_empty(layout, len(fields))
            return []
        repeated, self._previous = line == self._previous, line
        if self._replay.skips(line, self._line):
            self.skipped += 1
            return []
        if len(fields) < layout.least or filled_width(fields) > layout.width:
            return self._without_time(line, f"line {self._line}: {layout.misfit(len(fields))}")
        cells = [fields[at] for at in layout.positions]
        if self._columns.clock:
            return self._with_time(line, cells, repeated)
        values, problem = self._values(cells, range(len(cells)))
        return self._without_time(line, problem, values)

    def finish(self) -> list[LogRow]:
        """Give the rows held back at the end of the input, or raise if some are unaccounted for."""
        if self._head is not None and not self._progress.consumed:
            raise self._head.failure()
        self._replay.finish()
        if self._columns.tag and (key := self._clock.unseen()):
            raise no_tag(self._columns, key, list(self._tags), self._source)
        form = self._decoder.format
        rows = self._timed_rows(self._clock.finish(form.kind)) if form else []
        self._holder.finish()
        return rows

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. It counts every row that `feed` has returned as used.

        The names are a file format.
        """
        layout, decoder = self._layout or (self._head and self._head.layout), self._decoder
        waiting = zip(*self._holder.waiting, strict=True) if self._holder.waiting else ()
        form = decoder.format and dataclasses.asdict(decoder.format)
        return dataclasses.asdict(self._progress) | {
            "held": _for_json(self._holder.held),
            "waiting": [[_for_json(values), *mark] for values, mark in waiting],
            "decimal": decoder.decimal,
            "stated": decoder.stated,
            "layout": layout and dataclasses.asdict(layout) | {"positions": list(layout.positions)},
            "clock": {"format": form, **self._clock.snapshot()},
        }

    @classmethod
    def restore(
        cls, columns: Columns, snapshot: Mapping[str, Any], *, replay: bool = False
    ) -> "RowReader":
        """Resume from a snapshot.

        With a time column, rows up to the last time seen are skipped. Without one, `replay` says
        whether the log is fed again from its top; the rows skipped must then be the same.
        """
        reader = cls(columns)
        try:
            reader._restore(copy.deepcopy(dict(snapshot)))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved state of the log reader does not fit ({error}). Start without it."
            ) from error
        replay = replay and columns.time is None
        reader._replay = Replay(reader._progress, reader._progress.consumed if replay else 0)
        if reader._layout is not None and not replay:
            reader._head = None
        return reader

    def _restore(self, saved: dict[str, Any]) -> None:
        layout, clock, decoder = saved["layout"], saved["clock"], self._decoder
        self._progress = Progress(**{x.name: saved[x.name] for x in dataclasses.fields(Progress)})
        decoder.decimal, decoder.stated = saved["decimal"], saved.get("stated", decoder.stated)
        decoder.format = clock["format"] and TimeFormat(**clock["format"])
        self._clock.restore(clock, decoder.format.kind if decoder.format else "number")
        self._above = self._clock.snapshot()["latest"]
        self._holder.held[:] = np.array(saved["held"], float)
        if waiting := saved["waiting"]:
            values = np.array([row[0] for row in waiting], float)
            self._holder.waiting = values, np.array([row[1:] for row in waiting], object)
        if layout is not None:
            self._layout = Layout(**{**layout, "positions": tuple(layout["positions"])})
            if len(self._layout.positions) != len(self._columns.names):
                raise ValueError("it has other columns")

    def _is_data(self, line: str) -> bool:
        first = bool(line.strip()) and not self._has_text
        self._has_text |= first
        if self._head is None and self._starts_head(line, first):
            self._head = Head(self._columns, self._source.name)
        head = self._head
        if head is None:
            return not is_comment(line)
        if not head.is_data(line):
            if first and not self._progress.consumed:
                self._progress.title_checksum = checksum(line)
            if head.unnamed_rows >= _UNNAMED_ROWS:
                raise head.failure()
            return False
        assert head.layout is not None
        self._head, self._layout = None, head.layout
        self._source.separator = head.layout.separator
        for count in head.empty_rows:
            self._take_empty(head.layout, count)
        return True

    def _starts_head(self, line: str, first: bool) -> bool:
        """Tell whether the log starts over here, with its title or with a header in any order."""
        assert self._layout is not None
        self._source.separator = self._layout.separator
        if first and checksum(line) == self._progress.title_checksum:
            return True
        name = self._columns.names[0].split()[0].casefold()
        if self._layout.header is None or is_comment(line) or name not in line.casefold():
            return False
        named = any(map(str.isalpha, line))
        return named and Head(self._columns, self._source.name).as_header(line) is not None

    def _take_empty(self, layout: Layout, count: int) -> None:
        if not layout.keeps_empty(self._columns, count):
            return
        if self._replay.skips("", self._line):
            self.skipped += 1
        else:
            self._progress.consume("")
            self._progress.empty_rows += 1

    def _values(self, cells: list[str], places: Iterable[int]) -> tuple[list[float], str | None]:
        """Read the cells for those `places` of a row. If one is malformed, all are missing."""
        columns, decoder = self._columns, self._decoder
        marks = decoder.decimal, decoder.stated
        decoder.settle_marks(cells)
        values, places = [math.nan] * len(columns.numbers), list(places)
        for at, cell in zip(places, cells, strict=False):
            try:
                values[at] = parse_number(cell, decoder.decimal, decoder.stated, columns.codes[at])
            except CellError as error:
                decoder.decimal, decoder.stated = marks
                lost = [math.inf if i in places else math.nan for i in range(len(values))]
                return lost, f"line {self._line}, column {columns.numbers[at]!r}: {error}"
        return values, None

    def _with_time(self, line: str, cells: list[str], repeated: bool) -> list[LogRow]:
        columns, decoder, series = self._columns, self._decoder, ""
        cells, times = cells[: -len(columns.clock)], cells[-len(columns.clock) :]
        places = range(len(cells))
        if columns.tag is not None:
            self._tags |= {cells[1]: None} if len(self._tags) < 100 else {}
            if (places := columns.tags.get(series := name_key(cells[1]))) is None:
                return []
            # A row for a tag is news of it, even with no value.
            cells = [cells[0] or "NaN"] * len(places)
        values, problem = self._values(cells + times * (len(times) == 1), places)
        text = join_time(times, columns)
        try:
            form = decoder.format or TimeFormat.find(pl.Series([text]), columns)
            above = self._above.get(series)
            # In the hour that comes twice, a line sent twice would pass for the later one.
            tick = form.parse(text, above and above - repeated, decoder.decimal, decoder.stated)
        except AmbiguousDateError as error:
            raise self._source.error(self._line, columns.clock, error) from None
        except CellError as error:
            if not any(cells) and not any(map(str.isdigit, text)):
                return []
            return self._without_time(line, f"line {self._line}, column {columns.time!r}: {error}")
        decoder.format, self._above[series], self._untimed = form, tick, 0
        entry = Entry(values, tick, self._line, series)
        if self._clock.was_read(entry):
            self.skipped += 1
            return []
        self._progress.consume(line)
        return self._timed_rows(self._clock.take(entry, form.kind), tick, problem)

    def _timed_rows(
        self, pieces: Pieces, own: Any = None, problem: str | None = None
    ) -> list[LogRow]:
        """`problem` is that of the line with the tick `own`, which may give no row of its own."""
        assert self._decoder.format is not None
        grid, rows = Grid(self._decoder.format.kind), []
        for values, ticks, *steps in pieces:
            marks = [[grid.label(tick), None, *dt] for tick, *dt in zip(ticks, *steps, strict=True)]
            if ticks[-1] == own and not (self._columns.tag or self._columns.resample):
                marks[-1][1], problem = problem, None
            rows += self._rows(values, marks)
        self.warnings += [f"{problem} The value counts as missing"] if problem else []
        return rows

    def _without_time(
        self, line: str, problem: str | None, values: list[float] | None = None
    ) -> list[LogRow]:
        """Among timed rows it takes no place: the next time shows whether it left a gap."""
        columns, progress = self._columns, self._progress
        if columns.clock:
            self._untimed += 1
            if self._untimed >= limits.WAITING_ROWS:
                raise InputError(f"The last {self._untimed:,} lines had no usable time; {problem}")
            if self._decoder.format or self._clock.resuming or columns.tag or columns.resample:
                self.warnings.append(f"{problem} The line is left out")
                return []
        progress.consume(line)
        table = np.full((progress.empty_rows + 1, len(columns.numbers)), np.nan)
        table[-1], progress.empty_rows = np.nan if values is None else values, 0
        return self._rows(table, [*[[None, None]] * (len(table) - 1), [None, problem]])

    def _rows(self, values: np.ndarray, marks: list[list[Any]]) -> list[LogRow]:
        """`marks` are the label, the problem and any step of each row."""
        rows = []
        for row, absent, mark in zip(
            *self._holder.take(values, np.array(marks, object)) or (), strict=True
        ):
            y, u, parameters = split_roles(self._columns, row, absent)
            entries = {name: float(value) for name, value in parameters.items()}
            running = running_in(self._columns, row, absent)
            on = True if running is None else running
            rows.append(LogRow(y, u, entries, mark[0], mark[1], on, *mark[2:]))
        return rows


def _for_json(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]
