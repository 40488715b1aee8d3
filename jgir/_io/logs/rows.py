"""Read a live log one line at a time, in constant memory, and resume after a crash."""

import collections
import dataclasses
import itertools
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import LEAP_ROWS, UNFIT_ROWS, Decoded, Source
from .clock import Placed, Placer, find_period, for_json
from .columns import Columns, name_key
from .grid import Label, Period, Tick
from .join import check_tags, interleave
from .log import WAITING_ROWS, Holder, Samples
from .numbers import CellError, NumberFormat
from .text import Head, Layout, filled_width, is_comment, split
from .times import AmbiguousDateError, TimeFormat, join_time

_BLANK_ROWS = 10  # that may wait for the period
_LIVE_ORDER = (
    f"So do the {UNFIT_ROWS - 1} rows above it. A live log must have its oldest row first, and one "
    "row for each time unless `tag` and `value` are set."
)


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


class Entry(NamedTuple):
    """One live row. `series` is the key of its tag, or "" in a log that has no tags."""

    values: list[float]
    tick: Tick
    line: int
    series: str

    def saved(self) -> list[object]:
        """JSON has no NaN or infinity."""
        return [list(map(str, self.values)), self.tick, self.line, self.series]


class LiveClock:
    """Holds a row back only while it cannot be judged: before the period is known, or after a leap.

    With true times, the rows of the latest time also wait for a later one, which gives their step.
    `resuming` holds from a restore until the input has caught up.
    """

    def __init__(self, source: Source) -> None:
        self.resuming = False
        self.latest: dict[str, Tick] = {}  # in each series, of a row with a value
        self._columns, self._source = source.columns, source
        self._true_times = source.columns.resample == "none"
        self._placer = Placer.of(source, source.columns.tag is not None)
        self._unfit = collections.Counter[str]()  # rows in a run, of each series, that are no later
        self._pending: list[Entry] = []
        self._open: list[Entry] = []  # the rows of the latest true time
        self._restored: list[Entry] = []  # the rows that were pending at the restore
        self._unmatched: list[Entry] = []  # those held at the restore that have not come again
        self._span, self._steps = 0.0, 0  # periods seen so far, as measured and as counted
        self._longest = 0.0  # of the steps between true times

    def seen(self) -> set[str]:
        """The series that have had a row."""
        return {*self.latest, *(entry.series for entry in self._pending)}

    def was_read(self, entry: Entry) -> bool:
        """Tell whether a row came before the restore."""
        if not self.resuming:
            return False
        # Times may repeat, so only its values tell a row that was held back from a new one.
        if same := [old for old in self._unmatched if _alike(old, entry)]:
            self._unmatched.remove(same[0])
        joined = self._columns.tag and not self._true_times
        last = self.latest.get(entry.series) if joined else self._placer.last
        passed = last is not None and entry.tick <= last
        passed &= not (self._true_times and entry.tick == last)
        if (same or passed) and (self._source.period or self._true_times):
            # A time that leapt ahead among old rows was judged before the restore.
            self._pending = list(self._restored)
        return bool(same) or passed

    def take(self, entry: Entry) -> Placed:
        """Give the values and ticks of the rows that this one completes, and any true steps."""
        last, source = self._placer.last, self._source
        step = source.grid.step if source.period else self._longest
        if step and self._pending and entry.tick < self._pending[0].tick:
            lines, self._pending = [old.line for old in self._pending], []
            source.leave_out(lines, "whose time lies far ahead of the rows around it")
        self._pending.append(entry)
        leap = last is not None and entry.tick - last > LEAP_ROWS * step > 0
        # A mistyped year must not become a year of missing rows, so the next row has to agree.
        return iter(()) if leap and len(self._pending) == 1 else self.release(final=False)

    def release(self, final: bool) -> Placed:
        """Place the rows that wait, unless they have yet to show the period."""
        if not (self._source.period or self._true_times) and self._waits_for_period(final):
            return iter(())
        entries, self._pending = list(filter(self._is_in_order, self._pending)), []
        return (self._keep_times if self._true_times else self._place)(entries, final)

    def _waits_for_period(self, final: bool) -> bool:
        """Take the period from the first two rows of one series that have values."""
        entries, blanks = self._pending, self._rows(self._pending).blank.sum()
        if (last := self._placer.last) is not None and not self._columns.tag:
            entries = [Entry([0.0] * len(self._columns.numbers), last, 0, ""), *entries]
        series = self._series(entries)
        if final or blanks >= _BLANK_ROWS or any(len(set(x.ticks[~x.blank])) > 1 for x in series):
            self._source.period = find_period(series, self._source.grid.kind)
            return False
        return bool(self._columns.tag or blanks) and len(self._pending) < WAITING_ROWS

    def _is_in_order(self, entry: Entry) -> bool:
        """A row that is no later than its series is left out. A blank row is judged by the grid."""
        if all(map(math.isnan, entry.values)):
            return True
        source, last = self._source, self.latest.get(entry.series, -math.inf)
        if entry.tick > last or (entry.tick == last and self._columns.keeps_repeats):
            self.latest[entry.series], self._unfit[entry.series] = entry.tick, 0
            return True
        self._unfit[entry.series] += 1
        fault = source.disorder(entry.tick, last)
        if self._unfit[entry.series] >= UNFIT_ROWS and not self._columns.duplicates:
            raise source.order_error(entry.line, fault, _LIVE_ORDER)
        source.notes.append(f"line {entry.line}: {fault}, and is left out to stay in step")
        return False

    def _place(self, entries: list[Entry], final: bool) -> Placed:
        placer, before, count, self._restored = self._placer, self._placer.last, 0, []
        for values, ticks in placer.put(self._rows(entries), final):
            count += len(ticks)
            yield values, ticks
        if before is not None and count and not (self._columns.period or self._columns.tag):
            self._refine(before, count, entries[-1].line)
        # Another tag may still have rows from before the restore at the time of this one.
        self.resuming &= placer.last == before
        if count > LEAP_ROWS and entries:
            self._source.notes.append(f"line {entries[0].line} ends a gap of about {count:,} rows")

    def _refine(self, before: Tick, steps: int, line: int) -> None:
        """Average the jitter out of a period that was taken from the first two rows."""
        clock, grid = self._placer, self._source.grid
        if grid.period is None or grid.period.months or clock.last is None:
            return
        self._span += (clock.last - before) / grid.step * grid.period.size
        self._steps += steps
        self._source.period = Period(float(f"{self._span / self._steps:.12g}"))
        if clock.rows == UNFIT_ROWS and clock.gaps >= UNFIT_ROWS - 2:
            apart = f"the first two rows are {grid} apart, and none since"
            raise self._source.time_error(line, f"{apart}. Set `period`.")

    def _keep_times(self, entries: list[Entry], final: bool) -> Placed:
        for entry in entries:
            last = entry.tick if self._placer.last is None else self._placer.last
            if entry.tick < last:
                self._source.leave_out([entry.line], "that came after a later one")
                continue
            if entry.tick > last:
                yield from self._close(entry.tick)
                self._longest = max(self._longest, entry.tick - last)
                self.resuming, self._restored = False, []
            self._placer.last = entry.tick
            self._open.append(entry)
            if len(self._open) > WAITING_ROWS:
                stuck = f"over {WAITING_ROWS:,} rows have this time. Has the clock stopped?"
                raise self._source.time_error(entry.line, stuck)
        if final:
            yield from self._close(None)

    def _close(self, following: Tick | None) -> Placed:
        """Tags of one time share a row, and one that repeats needs another, as in a file."""
        series, self._open = self._series(self._open), []
        if series:
            rows = interleave(series, share=True) if series[1:] else series[0]
            yield rows.values, rows.ticks, self._source.grid.steps_after(rows.ticks, following)

    def _series(self, entries: list[Entry]) -> list[Decoded]:
        keys = dict.fromkeys(entry.series for entry in entries)
        return [self._rows([x for x in entries if x.series == key]) for key in keys]

    def _rows(self, entries: list[Entry]) -> Decoded:
        values = np.array([entry.values for entry in entries], float)
        return Decoded(
            values.reshape(len(entries), len(self._columns.numbers)),
            np.array([entry.tick for entry in entries]),
            np.array([entry.line for entry in entries], int),
        )

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. The names are a file format."""
        columns, source = self._columns, self._source
        angles = (columns.angles or ()) if columns.resample == "mean" else ()
        return {
            "format": source.times and dataclasses.asdict(source.times),
            "period": source.period and dataclasses.asdict(source.period),
            "last": self._placer.last,
            "span": self._span,
            "steps": self._steps,
            "longest": self._longest,
            "rules": [columns.tag, columns.value, columns.resample, *angles],
            "latest": {x: self.latest.get(x) for x in (columns.places if columns.tag else [""])},
            "pending": [entry.saved() for entry in self._pending],
            "open": [entry.saved() for entry in self._open],
            "placer": {name: getattr(self._placer, name) for name in self._placer.STORED},
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Resume from a snapshot. One of format 1 has only the first five keys, and `untimed`."""
        if saved.get("rules", [None] * 3) != self.snapshot()["rules"]:
            raise ValueError("it has another `tag`, `value`, `resample` or `angles`")
        self._source.times = saved["format"] and TimeFormat(**saved["format"])
        self._source.period = saved["period"] and Period(**saved["period"])
        last, self._span, self._steps = saved["last"], saved["span"], saved["steps"]
        if saved.get("untimed") and last is not None:
            # Those rows took a place each.
            last = self._source.grid.advance(np.array([last]), np.array([saved["untimed"]])).item()
        self._placer.last = last
        latest = saved.get("latest", {"": last})
        self.latest = {series: tick for series, tick in latest.items() if tick is not None}
        for name in self._placer.STORED if "placer" in saved else ():
            setattr(self._placer, name, saved["placer"][name])
        self._pending, self._open = (
            [Entry(list(map(float, values)), *rest) for values, *rest in saved.get(key, [])]
            for key in ("pending", "open")
        )
        self.resuming, self._longest = True, saved.get("longest", 0.0)
        self._restored, self._unmatched = list(self._pending), self._open + self._pending


def _alike(one: Entry, other: Entry) -> bool:
    same_place = (one.tick, one.series) == (other.tick, other.series)
    return same_place and np.array_equal(one.values, other.values, equal_nan=True)


def _checksum(text: str, running: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), running)
