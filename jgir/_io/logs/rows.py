"""Read a live log one line at a time, in constant memory, and resume after a crash."""

import dataclasses
import itertools
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import Source
from .clock import Placed, for_json
from .columns import Columns, filled_width, name_key
from .grid import Label, Tick
from .head import Head, Layout, is_comment, split
from .join import check_tags
from .live_clock import Entry, LiveClock
from .log import WAITING_ROWS, Holder, Samples
from .numbers import CellError, NumberFormat
from .times import AmbiguousDateError, TimeFormat, join_time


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
    running: bool | np.ndarray = True
    dt: float | None = None


@dataclasses.dataclass
class Progress:
    """The lines that were read. The names are a file format."""

    consumed: int = 0  # lines of data, with empty rows that may be samples
    checksum: int = 0  # of those lines
    title_checksum: int | None = None  # of the log's first line, if that is not data
    first_checksum: int | None = None  # of its first line of data
    empty_rows: int = 0  # that become samples if more data follows

    def consume(self, text: str) -> None:
        if not self.consumed:
            self.first_checksum = _checksum(text)
        self.consumed += 1
        self.checksum = _checksum(text, self.checksum)


class RowReader:
    """Turns the lines of a log into rows as they come, through the stages of `iter_log`.

    `skipped` counts the rows passed over after a restore because they were read before.
    `warnings` tell of lines that gave no row; whoever shows them clears the list.
    """

    def __init__(self, columns: Columns) -> None:
        self.skipped = 0
        self._columns, self._source = columns, Source(columns, live=True)
        self.warnings = self._source.notes
        self._head: Head | None = Head(self._source)
        self._layout: Layout | None = None
        self._clock = LiveClock(self._source)
        self._holder = Holder(self._source)
        self._progress = Progress()
        self._replayed: Progress | None = None  # while a log with no times comes again from its top
        self._previous = ""
        self._above: dict[str, Tick] = {}  # the last tick of each series
        self._tags: dict[str, None] = {}  # the first that came
        self._line = self._untimed = 0
        self._has_text = False

    def feed(self, line: str) -> list[LogRow]:
        """Take one whole line, and give the rows it completes: those of a gap, then its own."""
        self._line += 1
        line = line.lstrip("\ufeff").rstrip("\r\n")
        if (layout := self._layout_of(line)) is None:
            return []
        fields = split(line, layout.separator)
        if not filled_width(fields):
            self._take_empty(layout, len(fields))
            return []
        repeated, self._previous = line == self._previous, line
        if self._is_replayed(line):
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
        progress = self._progress
        if self._head is not None and not progress.consumed:
            raise self._head.failure()
        left = progress.consumed - (self._replayed or progress).consumed
        if left > progress.empty_rows:
            raise InputError(
                f"The input ended {left:,} row(s) short of the checkpoint. Feed the whole log "
                "again, or resume without replay if these rows are new."
            )
        if self._columns.tag:
            check_tags(self._clock.seen(), list(self._tags), self._source)
        rows = self._timed_rows(self._clock.release(final=True)) if self._source.times else []
        self._holder.finish()
        return rows

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. It counts every row that `feed` has returned as used.

        The names are a file format.
        """
        layout, source = self._layout or (self._head and self._head.layout), self._source
        waiting = zip(*self._holder.waiting, strict=True) if self._holder.waiting else ()
        return dataclasses.asdict(self._progress) | {
            "held": for_json(self._holder.held),
            "waiting": [[for_json(values), *mark] for values, mark in waiting],
            **source.numbers._asdict(),
            "layout": layout and dataclasses.asdict(layout) | {"positions": list(layout.positions)},
            "clock": self._clock.snapshot(),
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
            reader._restore(snapshot)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved state of the log reader does not fit ({error}). Start without it."
            ) from error
        if not replay or columns.time:
            reader._head = None if reader._layout else reader._head
        elif reader._progress.consumed:
            reader._replayed = Progress()
        return reader

    def _restore(self, saved: Mapping[str, Any]) -> None:
        layout, source = saved["layout"], self._source
        self._progress = Progress(**{x.name: saved[x.name] for x in dataclasses.fields(Progress)})
        source.numbers = NumberFormat(saved["decimal"], saved.get("stated", source.numbers.stated))
        self._clock.restore(saved["clock"])
        self._above = dict(self._clock.latest)
        self._holder.held[:] = np.array(saved["held"], float)
        if waiting := saved["waiting"]:
            values = np.array([row[0] for row in waiting], float)
            self._holder.waiting = values, np.array([row[1:] for row in waiting], object)
        if layout is not None:
            self._layout = Layout(**{**layout, "positions": tuple(layout["positions"])})
            self._source.separator = self._layout.separator
            if len(self._layout.positions) != len(self._columns.names):
                raise ValueError("it has other columns")

    def _layout_of(self, line: str) -> Layout | None:
        """Give the layout if the line is data."""
        first = bool(line.strip()) and not self._has_text
        self._has_text |= first
        if self._head is None and self._starts_head(line, first):
            self._head = Head(self._source)
        if (head := self._head) is None:
            return None if is_comment(line) else self._layout
        if layout := head.take(line):
            self._head, self._layout, self._source.separator = None, layout, layout.separator
            for count in head.empty_rows:
                self._take_empty(layout, count)
        elif first and not self._progress.consumed:
            self._progress.title_checksum = _checksum(line)
        return layout

    def _starts_head(self, line: str, first: bool) -> bool:
        """Tell whether the log starts over here, with its title or with a header in any order."""
        if first and _checksum(line) == self._progress.title_checksum:
            return True
        name = self._columns.names[0].split()[0].casefold()
        if not (self._layout and self._layout.header and name in line.casefold()):
            return False
        named = any(map(str.isalpha, line)) and not is_comment(line)
        return named and Head(self._source).as_header(line) is not None

    def _is_replayed(self, text: str) -> bool:
        """Pass over a line that came before the checkpoint. The lines must be the same."""
        if (again := self._replayed) is None:
            return False
        again.consume(text)
        saved, done = self._progress, again.consumed == self._progress.consumed
        other = done and again.checksum != saved.checksum
        if other or again.first_checksum != saved.first_checksum:
            raise InputError(
                f"The input, up to line {self._line}, is not the log that the checkpoint was made "
                "from. Feed that log from its top, resume without replay if these rows follow "
                "it, or start without the checkpoint."
            )
        self._replayed, self.skipped = None if done else again, self.skipped + 1
        return True

    def _take_empty(self, layout: Layout, count: int) -> None:
        if layout.keeps_empty(self._columns, count) and not self._is_replayed(""):
            self._progress.consume("")
            self._progress.empty_rows += 1

    def _values(self, cells: list[str], places: Sequence[int]) -> tuple[list[float], str | None]:
        """Read a row's cells for those `places`. If one is malformed, all are missing."""
        numbers, columns = self._source.numbers_after(cells), self._columns
        values = [math.nan] * len(columns.numbers)
        for at, cell in zip(places, cells, strict=False):
            try:
                values[at] = numbers.parse(cell, columns.codes[at])
            except CellError as error:
                lost = [math.inf if i in places else math.nan for i in range(len(values))]
                return lost, f"line {self._line}, column {columns.numbers[at]!r}: {error}"
        self._source.numbers = numbers
        return values, None

    def _with_time(self, line: str, cells: list[str], repeated: bool) -> list[LogRow]:
        columns, source, series = self._columns, self._source, ""
        cells, times = cells[: -len(columns.clock)], cells[-len(columns.clock) :]
        places = range(len(cells))
        if columns.tag is not None:
            self._tags |= {cells[1]: None} if len(self._tags) < 100 else {}
            if (places := columns.places.get(series := name_key(cells[1]))) is None:
                return []
            # A row for a tag is news of it, even with no value.
            cells = [cells[0] or "NaN"] * len(places)
        values, problem = self._values(cells + times * (len(times) == 1), places)
        text = join_time(times, columns)
        try:
            form = source.times or TimeFormat.find(pl.Series([text]), columns)
            above = self._above.get(series)
            # In the hour that comes twice, a line sent twice would pass for the later one.
            tick = form.parse(text, above and above - repeated, source.numbers)
        except AmbiguousDateError as error:
            raise source.time_error(self._line, error) from None
        except CellError as error:
            if not any(cells) and not any(map(str.isdigit, text)):
                return []
            return self._without_time(line, f"line {self._line}, column {columns.time!r}: {error}")
        source.times, self._above[series], self._untimed = form, tick, 0
        entry = Entry(values, tick, self._line, series)
        if self._clock.was_read(entry):
            self.skipped += 1
            return []
        self._progress.consume(line)
        return self._timed_rows(self._clock.take(entry), tick, problem)

    def _timed_rows(
        self, pieces: Placed, own: Tick | None = None, problem: str | None = None
    ) -> list[LogRow]:
        """`problem` is that of the line with the tick `own`, which may give no row of its own."""
        grid, rows = self._source.grid, []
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
            if self._untimed >= WAITING_ROWS:
                raise InputError(f"The last {self._untimed:,} lines had no usable time; {problem}")
            if self._source.times or self._clock.resuming or columns.tag or columns.resample:
                self.warnings.append(f"{problem} The line is left out")
                return []
        progress.consume(line)
        table = np.full((progress.empty_rows + 1, len(columns.numbers)), np.nan)
        table[-1], progress.empty_rows = np.nan if values is None else values, 0
        return self._rows(table, [*[[None, None]] * (len(table) - 1), [None, problem]])

    def _rows(self, values: np.ndarray, marks: Sequence[Sequence[Label]]) -> list[LogRow]:
        """`marks` are the label, the problem and any step of each row."""
        rows, samples = [], self._holder.take(values, np.array(marks, object))
        for sample in itertools.starmap(Samples, zip(*samples or (), strict=True)):
            y, u, parameters, running = sample.by_role(self._columns)
            entries = {name: float(value) for name, value in parameters.items()}
            time, problem, *dt = sample.times
            rows.append(
                LogRow(y, u, entries, time, problem, True if running is None else running, *dt)
            )
        return rows


def _checksum(text: str, running: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), running)
