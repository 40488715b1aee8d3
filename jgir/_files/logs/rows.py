"""Read a live log one line at a time, in constant memory, and resume after a crash."""

import copy
import dataclasses
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._errors import InputError
from . import limits
from .block import Source
from .columns import Columns
from .grid import Label
from .layout import Head, Layout, filled_width, is_comment, split
from .live_clock import LiveClock
from .log import running_in, split_roles
from .numbers import CellError, find_decimal, parse_number

_UNNAMED_ROWS = 5  # of numbers, after which the header is taken not to come


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class LogRow:
    """One sample: `y` (p,) with NaN for missing, `u` (l,) or None, and the label of its time.

    `problem` says why a malformed row counts as missing.
    """

    y: np.ndarray
    u: np.ndarray | None
    parameters: dict[str, float]
    time: Label = None
    problem: str | None = None
    running: bool = True


@dataclasses.dataclass
class _State:
    """What outlives a crash, besides the layout and the clock. The names are a file format."""

    held: list[float | None]  # the last value of each input and parameter
    decimal: str | None
    consumed: int = 0  # lines of data, with empty rows that may be samples
    checksum: int = 0  # of those lines
    title_checksum: int | None = None  # of the log's first line, if that is not data
    first_checksum: int | None = None  # of its first line of data
    empty_rows: int = 0  # that become samples if more data follows
    waiting: list[list[Any]] = dataclasses.field(default_factory=list)  # for an input's first value


class RowReader:
    """Turns the lines of a log into rows as they come, by the rules of `iter_log`.

    `skipped` counts the rows passed over after a restore because they were read before.
    """

    def __init__(self, columns: Columns) -> None:
        self.skipped = 0
        self._columns = columns
        self._source = Source("The input")
        self._head: Head | None = Head(columns, self._source.name)
        self._layout: Layout | None = None
        self._clock = LiveClock(columns)
        held = len(columns.numbers) - len(columns.outputs)
        self._state = _State([None] * held, columns.decimal)
        self._line = 0
        self._has_text = self._has_data = False
        self._to_replay = self._replay_checksum = 0

    def feed(self, line: str) -> list[LogRow]:
        """Take one line, and give the rows it completes: those of a gap before it, then its own."""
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
        if not self._has_data:
            self._has_data = True
            self._clock.behind |= self._clock.resuming and _crc(line) == self._state.first_checksum
        if self._was_replayed(line.strip()):
            return []
        return self._take(line, fields, layout)

    def finish(self) -> None:
        """Call at the end of the input. Raises if that leaves rows unread or unaccounted for."""
        state = self._state
        if self._head is not None and not state.consumed:
            raise self._head.failure()
        if self._to_replay > state.empty_rows:
            raise InputError(
                f"The input ended {self._to_replay:,} row(s) short of the checkpoint. Feed the "
                "whole log again, or resume without replay if these rows are new."
            )
        if state.waiting:
            raise self._no_input()

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. It counts every row that `feed` has returned as used."""
        layout = self._layout or (self._head and self._head.layout)
        saved = layout and {**dataclasses.asdict(layout), "positions": list(layout.positions)}
        return {**dataclasses.asdict(self._state), "layout": saved, "clock": self._clock.snapshot()}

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
            fields = copy.deepcopy(dict(snapshot))
            layout, clock = fields["layout"], fields["clock"]
            state = _State(**{key.name: fields[key.name] for key in dataclasses.fields(_State)})
            reader._clock = LiveClock.restore(columns, clock)
            if layout is not None:
                reader._layout = Layout(**{**layout, "positions": tuple(layout["positions"])})
                if len(reader._layout.positions) != len(columns.names):
                    raise ValueError("it has other columns")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved state of the log reader does not fit ({error}). Start without it."
            ) from error
        reader._state = state
        if replay and columns.time is None:
            reader._to_replay = state.consumed
        elif layout is not None:
            reader._head = None
        return reader

    def _is_data(self, line: str) -> bool:
        state = self._state
        first = bool(line.strip()) and not self._has_text
        self._has_text |= first
        if self._head is None and self._starts_head(line, first):
            self._head = Head(self._columns, self._source.name)
        head = self._head
        if head is None:
            return not is_comment(line)
        if not head.is_data(line):
            if first and not state.consumed:
                state.title_checksum = _crc(line)
            if head.unnamed_rows >= _UNNAMED_ROWS:
                raise head.failure()
            return False
        assert head.layout is not None
        self._head, self._layout = None, head.layout
        for count in head.empty_rows:
            self._take_empty(head.layout, count)
        return True

    def _starts_head(self, line: str, first: bool) -> bool:
        """Tell whether the log starts over here, with its title or with a header in any order."""
        assert self._layout is not None
        if first and _crc(line) == self._state.title_checksum:
            return True
        name = self._columns.outputs[0].split()[0].casefold()
        if self._layout.header is None or is_comment(line) or name not in line.casefold():
            return False
        named = any(map(str.isalpha, line))
        return named and Head(self._columns, self._source.name).as_header(line) is not None

    def _take_empty(self, layout: Layout, count: int) -> None:
        if layout.keeps_empty(self._columns, count) and not self._was_replayed(""):
            self._consume("")
            self._state.empty_rows += 1

    def _consume(self, text: str) -> None:
        state = self._state
        if not state.consumed:
            state.first_checksum = _crc(text)
        state.consumed += 1
        state.checksum = _crc(text, state.checksum)

    def _was_replayed(self, text: str) -> bool:
        if not self._to_replay:
            return False
        state = self._state
        self._replay_checksum = _crc(text, self._replay_checksum)
        self._to_replay -= 1
        self.skipped += 1
        if (self.skipped == 1 and self._replay_checksum != state.first_checksum) or (
            not self._to_replay and self._replay_checksum != state.checksum
        ):
            raise InputError(
                f"The input, up to line {self._line}, is not the log that the checkpoint was made "
                "from. Feed that log from its top, resume without replay if these rows follow "
                "it, or start without the checkpoint."
            )
        return True

    def _take(self, line: str, fields: list[str], layout: Layout) -> list[LogRow]:
        columns, state = self._columns, self._state
        absent = [math.nan] * len(columns.numbers)
        values, decimal, problem = absent, state.decimal, None
        cells = None
        if len(fields) < layout.least or filled_width(fields) > layout.width:
            problem = f"line {self._line}: {layout.misfit(len(fields))}"
        else:
            cells = [fields[at] for at in layout.positions]
            decimal = decimal or find_decimal(cells, layout.separator)
            values, problem = self._values(cells, decimal)
        labels: list[Label] = [None] * (state.empty_rows + 1)
        if columns.time is not None:
            try:
                labels, objection = self._clock.place(cells[-1] if cells else None, decimal)
            except CellError as error:
                raise self._source.error(self._line, columns.time, error) from None
            if not labels:
                self.skipped += 1
                return []
            if objection:
                problem = f"line {self._line}, column {columns.time!r}: {objection}"
        self._consume(line.strip())
        state.empty_rows = 0
        if problem is None:
            state.decimal = decimal
        rows = [row for label in labels[:-1] for row in self._emit(absent, label, None)]
        return rows + self._emit(absent if problem else values, labels[-1], problem)

    def _values(self, cells: list[str], decimal: str | None) -> tuple[list[float], str | None]:
        values = []
        for name, cell in zip(self._columns.numbers, cells, strict=False):
            try:
                values.append(parse_number(cell, decimal, self._columns.decimal is not None))
            except CellError as error:
                return [], f"line {self._line}, column {name!r}: {error}"
        return values, None

    def _emit(self, values: list[float], label: Label, problem: str | None) -> list[LogRow]:
        """Hold the inputs. Rows wait only until each input has had its first value."""
        state, p = self._state, len(self._columns.outputs)
        latest = zip(values[p:], state.held, strict=True)
        state.held = [old if math.isnan(new) else new for new, old in latest]
        outputs = [None if math.isnan(value) else value for value in values[:p]]
        for waiting, _, _ in state.waiting:
            known = zip(waiting[p:], state.held, strict=True)
            waiting[p:] = [new if old is None else old for old, new in known]
        state.waiting.append([outputs + state.held, label, problem])
        if None in state.held:
            if len(state.waiting) >= limits.WAITING_ROWS:
                raise self._no_input()
            return []
        ready, state.waiting = state.waiting, []
        # Rows that waited lacked an input, and are taken to have lacked them all.
        absent = [[x is None for x in row[:p]] + [True] * (len(row) - p) for row, _, _ in ready]
        absent[-1] = list(map(math.isnan, values))
        return [
            self._row(*entry, absent=lacked) for entry, lacked in zip(ready, absent, strict=True)
        ]

    def _row(
        self, values: list[float | None], label: Label, problem: str | None, absent: list[bool]
    ) -> LogRow:
        numbers = np.array(values, dtype=np.float64)
        y, u, parameters = split_roles(self._columns, numbers, np.array(absent))
        entries = {name: float(value) for name, value in parameters.items()}
        running = running_in(self._columns, numbers)
        return LogRow(y, u, entries, label, problem, running is None or bool(running))

    def _no_input(self) -> InputError:
        at = len(self._columns.outputs) + self._state.held.index(None)
        return self._source.no_input(self._columns.numbers[at])


def _crc(text: str, running: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), running)
