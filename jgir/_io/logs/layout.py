"""Find the separator, the header and the first row of data.

The names asked for tell the header from titles, one line at a time, so a file, a sheet and a live
log share `Head`. With no names to go by, or wrong ones, there is `guess_table`.
"""

import csv
import dataclasses
import re
import statistics
from collections.abc import Iterable, Sequence

from ..._core.errors import InputError
from .block import HEAD_LINES, Source, Table
from .columns import Columns, is_column_number, is_unnamed, locate, name_key
from .numbers import SPREADSHEET_ERROR, is_missing, is_number
from .times import is_time

COMMENT = r"^\s*(?:#|%|//|```)"
NOT_COMMENT = rf"^\s*{SPREADSHEET_ERROR}"
_SEPARATORS = "\t;|, "
_UNIT_ROWS = 3
_UNNAMED_ROWS = 100  # of numbers, after which a file's header is taken not to come
_REMARKS = "comment|remark|note|flag|status|event"


def is_comment(line: str) -> bool:
    """Tell whether a line is a comment."""
    return bool(re.match(COMMENT, line)) and not re.match(NOT_COMMENT, line)


def is_empty(line: str) -> bool:
    """Tell whether a line is empty but for separators."""
    return not line.strip(' \t,;|"')


def split(line: str, separator: str) -> list[str]:
    """Split one line into fields. The separator " " stands for any run of blanks and tabs."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        fields = [line]
    return [field.strip() for field in fields] or [""]


def filled_width(fields: list[str]) -> int:
    """Count the fields up to the last that is not empty."""
    return next((i for i in range(len(fields), 0, -1) if fields[i - 1].strip()), 0)


def as_table(names: Sequence[str], rows: Sequence[list[str]]) -> Table:
    """Give the cells by column. One that has no name of its own goes by its number."""
    rows = [row for row in rows if filled_width(row)]
    width = min(max(map(filled_width, rows[:100]), default=0), 2_000)
    labels = (
        names[i] if i < len(names) and names[i] and names.count(names[i]) == 1 else str(i + 1)
        for i in range(width)
    )
    return {
        label: [row[i] if i < len(row) else "" for row in rows] for i, label in enumerate(labels)
    }


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the columns asked for lie: `positions` follow `Columns.names`.

    A row has at least `least` fields, and nothing after the first `width`. `named` is the width of
    the header, where rows may lack its last columns.
    """

    separator: str
    positions: tuple[int, ...]
    least: int
    width: int
    header: str | None
    named: int = 0

    def misfit(self, count: int) -> str:
        """Say what is wrong with a row of `count` fields."""
        expected = self.least if count < self.least else self.width
        return (
            f"expected {expected} fields, found {count}. Correct the row, or set `separator` if "
            "it is another."
        )

    def keeps_empty(self, columns: Columns, count: int) -> bool:
        """Tell whether a row of `count` empty fields, between rows of data, is a missing sample."""
        if columns.time is not None:
            return False
        if columns.empty_rows is not None:
            return columns.empty_rows == "missing"
        return count >= max(self.least, self.named)


class Head:
    """Takes the lines at the top of a log until one is data. `layout` is then final."""

    def __init__(self, columns: Columns, source: Source) -> None:
        self.layout: Layout | None = None
        self.notes: list[str] = []
        self.empty_rows: list[int] = []  # the field count of each, below the header
        self.unnamed_rows = 0  # in a run, that look like data although no header has come
        self._columns, self._source = columns, source
        self._keys = {name_key(name) for name in columns.names}
        self._stated = "\t" if source.workbook else columns.separator
        self._separators = self._stated or ("\t;| ," if columns.decimal == "," else _SEPARATORS)
        numbered = all(map(is_column_number, self._keys))
        self._words = {word for codes in columns.codes for word in codes.words}
        if columns.header is False and not numbered:
            raise InputError('With `header` false, name the columns by number: "1", "2" and so on.')
        self._numbered = numbered and not columns.header
        self._lines: list[str] = []
        self._unit_rows: list[str] = []

    def read(self, lines: Iterable[str]) -> tuple[Layout, int, str]:
        """Take a file's lines until one is data. Give the layout, its number and its text."""
        for number, line in enumerate(lines, 1):
            if self.unnamed_rows > _UNNAMED_ROWS:
                break
            if self.is_data(line.rstrip("\n")) and self.layout:
                self._source.notes += self.notes
                return self.layout, number, line
        raise self.failure()

    def is_data(self, line: str) -> bool:
        """Take the next line, and tell whether it is the first row of data."""
        self._lines.append(line)
        if len(self._lines) > HEAD_LINES:
            raise self.failure()
        if declared := re.fullmatch(r'"?sep=([\t ,;|:])"?[,;]*', line, re.IGNORECASE):
            self._separators = self._stated or declared[1]
        elif is_empty(line):
            if self.layout is not None:
                self.empty_rows.append(len(split(line, self.layout.separator)))
        elif layout := self.as_header(line) or self._as_wrapped_header():
            # A title may hold the names too, so a later header takes its place.
            if not (is_comment(line) and self.layout and not is_comment(self.layout.header or "")):
                self.layout, self._unit_rows, self.empty_rows = layout, [], []
        elif not is_comment(line):
            if self.layout is None:
                return self._starts(line)
            if self._follows_header(line, self.layout):
                self.layout = _allow_short_rows(self.layout, line)
                return True
        return False

    def as_header(self, line: str) -> Layout | None:
        """Give the layout if the line holds all the names asked for."""
        if self._columns.header is False:
            return None
        # NumPy writes the header as a comment.
        for text in dict.fromkeys((re.sub(COMMENT, "", line), line)):
            splits = [(mark, split(text, mark)) for mark in self._separators]
            for separator, fields in sorted(splits, key=lambda pair: len(pair[1]) == 1):
                lacking = self._keys - set(map(name_key, fields))
                # Beside names, a number stands for a column that has none.
                if lacking == self._keys or not all(is_unnamed(key, fields) for key in lacking):
                    continue
                # Numbers name columns only after a text, as in "time,1,2".
                if self._numbered and (is_comment(line) or not _names_by_number(fields)):
                    continue
                positions = locate(self._columns.names, fields, self._source.name)
                return Layout(separator, positions, filled_width(fields), len(fields), line)
        return None

    def failure(self) -> InputError:
        """Say why the lines so far hold no data."""
        name, names = self._source.name, self._columns.names
        if not (lines := [line for line in self._lines if not is_empty(line)]):
            return InputError(f"{name} is empty.")
        if self.layout is not None:
            return InputError(f"{name} has a header but no rows of data.")
        header, data, _ = guess_table(lines, self._columns, self._source, self.unnamed_rows or 20)
        top = [re.sub(COMMENT, "", line) for line in lines[: len(lines) - len(data) + 20]]
        splits = (split(line, mark) for line in top for mark in self._separators)
        closest = max(splits, key=lambda fields: len(self._keys & set(map(name_key, fields))))
        last = data[-1] if data else self._widest(lines[-1])[1]
        if not self._numbered and self._keys & set(map(name_key, closest)):
            header = closest
        elif self._numbered or (data and 2 * filled_width(header) <= len(last)):
            return InputError(
                f"{name} has no header that names {list(names)}. By number its columns are "
                f'"1" to "{len(last)}".'
            )
        try:
            locate(names, header or last, name)
        except InputError as error:
            return error
        option = "sheet" if self._source.workbook else "separator"
        return InputError(f"{name} has no rows of data. Check `header` and `{option}`.")

    def _as_wrapped_header(self) -> Layout | None:
        """A spreadsheet's cell may hold line breaks."""
        recent = self._lines[-20:]
        odd = [i for i, line in enumerate(recent) if line.count('"') % 2]
        if len(odd) < 2 or odd[-1] != len(recent) - 1:
            return None
        return self.as_header(" ".join(recent[odd[-2] :]))

    def _follows_header(self, line: str, layout: Layout) -> bool:
        fields = split(line, layout.separator)
        asked = [fields[i] for i in layout.positions if i < len(fields)]
        widths = len(fields) > 1 and all(re.fullmatch(r"\d*[sdnSDN]", field) for field in fields)
        if not (widths and not self._unit_rows) and (
            any(map(_is_reading, fields))
            or any(field.casefold() in self._words for field in asked)
            or any(re.search(r"(?:^|\s)[-+]?(?!1/\D)\d", field) for field in asked)
            or (all(map(is_missing, fields)) and any(field.strip("-") for field in fields))
            or (len(fields) == 1 and is_missing(line) and len(line.strip()) < 3)
            or len(self._unit_rows) == _UNIT_ROWS
        ):
            self.notes += [f"Skipped {row} as units." for row in self._unit_rows]
            return True
        self._unit_rows.append(f"line {len(self._lines)} ({line.strip()[:60]!r})")
        return False

    def _starts(self, line: str) -> bool:
        """Tell whether a log with no header starts at this line."""
        separator, fields = self._widest(line)
        if not self._numbered:
            self.unnamed_rows = self.unnamed_rows + 1 if _mostly_values(fields) else 0
            return False
        positions = tuple(int(name_key(name)) - 1 for name in self._columns.names)
        if max(positions) >= len(fields):
            return False
        numbers = [is_number(fields[i]) for i in positions]
        if not (_mostly_values(fields) or (any(numbers) and separator != " ")):
            return False
        least = max(filled_width(fields), max(positions) + 1)
        self.layout = Layout(separator, positions, least, len(fields), None)
        if above := sum(bool(text.strip()) and not is_comment(text) for text in self._lines[:-1]):
            self.notes.append(f"Skipped {above} line(s) of text above the numbered columns.")
        counting = [[str(i + first) for i in range(len(fields))] for first in (0, 1)]
        if self._columns.header is None and len(fields) > 1 and fields in counting:
            self.notes.append(f"Read {line!r} as data. Set `header` to true if it holds names.")
        return True

    def _widest(self, line: str) -> tuple[str, list[str]]:
        """Split a line by the separator that best makes values of it."""
        splits = [(mark, split(line, mark)) for mark in self._separators]
        if self._columns.decimal == "," and is_number(line) and " " not in line.strip():
            return splits[0]
        several = [(mark, fields) for mark, fields in splits if len(fields) > 1]
        clean = [pair for pair in several if all(map(_is_value, pair[1]))]
        return (clean or several or splits)[0]


def guess_table(
    lines: list[str], columns: Columns, source: Source, tail: int = 20
) -> tuple[list[str], list[list[str]], list[str]]:
    """Give the header, the rows of data, and all the names that the lines near the header hold.

    The `tail` last lines are taken to be data. Above the first that is like them lies the header.
    """
    if not (last := [line for line in lines if not is_comment(line)][-tail:]):
        return [], [], []
    mark = "\t" if source.workbook else columns.separator or _guess_separator(last)
    model = [split(line, mark) for line in last]
    width = int(statistics.median(map(len, model)))
    readings = [sum(_is_reading(row[i]) for row in model if i < len(row)) for i in range(width)]
    valued = [i for i, count in enumerate(readings) if 2 * count > len(model)][:2]
    rows = [split(re.sub(COMMENT, "", line), mark) for line in lines]

    def is_data(at: int) -> bool:
        cells = [rows[at][i] for i in valued if i < len(rows[at])]
        fits = not is_comment(lines[at]) and len(rows[at]) >= width - 1
        return fits and bool(cells) and _is_reading(cells[0]) and _is_value(cells[-1])

    start = max(next(filter(is_data, range(len(rows))), len(rows)), bool(columns.header))
    near = slice(max(0, start - 6) if valued else 0, 0 if columns.header is False else start)
    fitting = [row for row in rows[near] if width <= len(row) and filled_width(row) <= width + 1]
    fitting.sort(key=lambda row: filled_width(row) > width)  # A title may have as many words.
    header = max(fitting, key=lambda row: len({x for x in row if not _is_value(x)}), default=[])
    data = [rows[at] for at in range(start, len(rows)) if not is_comment(lines[at])]
    # A name may start with the mark of a comment, as %time does.
    marked = [split(line, mark)[0] for line in lines[near]]
    return header, data, [*marked, *(name for row in rows[near] for name in row)]


def _guess_separator(lines: list[str]) -> str:
    def merit(mark: str) -> tuple[bool, float]:
        rows = [split(line, mark) for line in lines]
        width = min(map(len, rows[len(rows) // 2 : -1] or rows))
        return width > 1, statistics.fmean(_is_value(cell) for row in rows for cell in row)

    # A blank also lies between a date and its time, so it is the last resort.
    mark = max(_SEPARATORS[:-1], key=merit)
    return " " if not merit(mark)[0] or merit(" ")[1] > merit(mark)[1] + 0.5 else mark


def _allow_short_rows(layout: Layout, first: str) -> Layout:
    """Rows may lack last columns that are not read: one, or all after the `first` row's numbers."""
    fields = split(first, layout.separator)
    least = min(layout.least - 1, filled_width([x * _is_reading(x) for x in fields]))
    if layout.separator == " ":
        # Between blanks, a name of two words or an empty cell would shift the columns unseen.
        last = split(layout.header or "", " ")[-1]
        least = layout.least - bool(re.match(_REMARKS, last, re.IGNORECASE))
    return dataclasses.replace(
        layout, least=max(least, max(layout.positions) + 1), named=layout.least
    )


def _is_reading(field: str) -> bool:
    return is_number(field) or is_time(field)


def _is_value(field: str) -> bool:
    return is_missing(field) or _is_reading(field)


def _names_by_number(fields: list[str]) -> bool:
    rest = fields[1 : filled_width(fields)]
    counting = [[str(i + first) for i in range(len(rest))] for first in (0, 1)]
    return not _is_value(fields[0]) and rest in counting


def _mostly_values(fields: list[str]) -> bool:
    filled = [field for field in fields if field]
    return 2 * sum(map(_is_value, filled)) > len(filled)
