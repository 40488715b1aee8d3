"""Read a live log one line at a time, in constant memory, and resume after a crash."""

import copy
import dataclasses
import itertools
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import WAITING_ROWS, Source
from .clock import Placed
from .columns import Columns, name_key
from .grid import Grid, Label, Tick
from .join import Decoder, no_tag
from .layout import Head, Layout, filled_width, is_comment, split
from .missing import Holder, Samples
from .numbers import CellError, NumberFormat
from .order import Entry, LiveClock
from .times import AmbiguousDateError, TimeFormat, join_time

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


class Replay:
    """Passes over the first `count` lines of a log with no times, which must be `progress`'s."""

    def __init__(self, progress: Progress, count: int) -> None:
        self._progress, self._left, self._seen, self._checksum = progress, count, 0, 0

    def skips(self, text: str, line: int) -> bool:
        if not self._left:
            return False
        self._checksum = _checksum(text, self._checksum)
        self._left, self._seen = self._left - 1, self._seen + 1
        if (self._seen == 1 and self._checksum != self._progress.first_checksum) or (
            not self._left and self._checksum != self._progress.checksum
        ):
            raise InputError(
                f"The input, up to line {line}, is not the log that the checkpoint was made "
                "from. Feed that log from its top, resume without replay if these rows follow "
                "it, or start without the checkpoint."
            )
        return True

    def finish(self) -> None:
        if self._left > self._progress.empty_rows:
            raise InputError(
                f"The input ended {self._left:,} row(s) short of the checkpoint. Feed the "
                "whole log again, or resume without replay if these rows are new."
            )


class RowReader:
    """Turns the lines of a log into rows as they come, through the stages of `iter_log`.

    `skipped` counts the rows passed over after a restore because they were read before.
    `warnings` tell of lines that gave no row; whoever shows them clears the list.
    """

    def __init__(self, columns: Columns) -> None:
        self.skipped = 0
        self._columns, self._source = columns, Source("The input", "line", columns.clock, live=True)
        self.warnings = self._source.notes
        self._head: Head | None = Head(columns, self._source)
        self._layout: Layout | None = None
        self._decoder = Decoder(columns, self._source)
        self._clock = LiveClock(columns, self._source)
        self._holder = Holder(columns, self._source)
        self._progress = Progress()
        self._replay = Replay(self._progress, 0)
        self._previous = ""
        self._above: dict[str, Tick | None] = {}  # the last tick of each series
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
        values, problem = self._decoder.values(cells, range(len(cells)), self._line)
        return self._without_time(line, problem, values)

    def finish(self) -> list[LogRow]:
        """Give the rows held back at the end of the input, or raise if some are unaccounted for."""
        if self._head is not None and not self._progress.consumed:
            raise self._head.failure()
        self._replay.finish()
        if self._columns.tag and (key := self._clock.unseen()):
            raise no_tag(self._columns, key, list(self._tags), self._source)
        form = self._decoder.times
        rows = self._timed_rows(self._clock.finish(form.kind)) if form else []
        self._holder.finish()
        return rows

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. It counts every row that `feed` has returned as used.

        The names are a file format.
        """
        layout, decoder = self._layout or (self._head and self._head.layout), self._decoder
        waiting = zip(*self._holder.waiting, strict=True) if self._holder.waiting else ()
        form = decoder.times and dataclasses.asdict(decoder.times)
        return dataclasses.asdict(self._progress) | {
            "held": _for_json(self._holder.held),
            "waiting": [[_for_json(values), *mark] for values, mark in waiting],
            **decoder.numbers._asdict(),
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
        decoder.numbers = NumberFormat(
            saved["decimal"], saved.get("stated", decoder.numbers.stated)
        )
        decoder.times = clock["format"] and TimeFormat(**clock["format"])
        self._clock.restore(clock, decoder.kind)
        self._above = {key: order.last for key, order in self._clock.orders.items()}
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
            self._head = Head(self._columns, self._source)
        head = self._head
        if head is None:
            return not is_comment(line)
        if not head.is_data(line):
            if first and not self._progress.consumed:
                self._progress.title_checksum = _checksum(line)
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
        if first and _checksum(line) == self._progress.title_checksum:
            return True
        name = self._columns.names[0].split()[0].casefold()
        if self._layout.header is None or is_comment(line) or name not in line.casefold():
            return False
        named = any(map(str.isalpha, line))
        return named and Head(self._columns, self._source).as_header(line) is not None

    def _take_empty(self, layout: Layout, count: int) -> None:
        if not layout.keeps_empty(self._columns, count):
            return
        if self._replay.skips("", self._line):
            self.skipped += 1
        else:
            self._progress.consume("")
            self._progress.empty_rows += 1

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
        values, problem = decoder.values(cells + times * (len(times) == 1), places, self._line)
        text = join_time(times, columns)
        try:
            form = decoder.times or TimeFormat.find(pl.Series([text]), columns)
            above = self._above.get(series)
            # In the hour that comes twice, a line sent twice would pass for the later one.
            tick = form.parse(text, above and above - repeated, decoder.numbers)
        except AmbiguousDateError as error:
            raise self._source.time_error(self._line, error) from None
        except CellError as error:
            if not any(cells) and not any(map(str.isdigit, text)):
                return []
            return self._without_time(line, f"line {self._line}, column {columns.time!r}: {error}")
        decoder.times, self._above[series], self._untimed = form, tick, 0
        entry = Entry(values, tick, self._line, series)
        if self._clock.was_read(entry):
            self.skipped += 1
            return []
        self._progress.consume(line)
        return self._timed_rows(self._clock.take(entry, form.kind), tick, problem)

    def _timed_rows(
        self, pieces: Placed, own: Tick | None = None, problem: str | None = None
    ) -> list[LogRow]:
        """`problem` is that of the line with the tick `own`, which may give no row of its own."""
        grid, rows = Grid(self._decoder.kind), []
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
            if self._decoder.times or self._clock.resuming or columns.tag or columns.resample:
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


def _for_json(values: np.ndarray) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _checksum(text: str, running: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), running)
