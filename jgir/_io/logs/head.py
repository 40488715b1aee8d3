"""Find the separator, the header and the first row of data among the lines at the top of a log.

The names asked for tell the header from titles, one line at a time, so a file, a sheet and a live
log share `Head`. With no names to go by, or wrong ones, there is `guess_table`.
"""

import csv
import dataclasses
import re
import statistics
from collections.abc import Sequence

from ..._core.errors import InputError
from .block import Source, Table
from .columns import Columns, filled_width, labels, locate, name_key
from .numbers import SPREADSHEET_ERROR, is_missing, is_number
from .times import is_time

HEAD_LINES = 1_000  # above the first row of data
COMMENT = r"^\s*(?:#|%|//|```)"
NOT_COMMENT = rf"^\s*{SPREADSHEET_ERROR}"
_UNIT_ROWS = 3
_UNNAMED_ROWS, _UNNAMED_LIVE_ROWS = 100, 5  # of numbers, after which no header is taken to come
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


def as_table(names: Sequence[str], rows: Sequence[list[str]]) -> Table:
    """Give the cells by column, under its label."""
    rows = [row for row in rows if filled_width(row)]
    width = min(max(map(filled_width, rows[:100]), default=0), 2_000)
    known = labels([*names, *[""] * width])
    return {known[i]: [row[i] if i < len(row) else "" for row in rows] for i in range(width)}


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the columns asked for lie: `positions` follow `Source.names`.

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
    """Takes the `lines` at the top of a log until one is data. `layout` is then final."""

    def __init__(self, source: Source) -> None:
        self.layout: Layout | None = None
        self.lines: list[str] = []
        self.notes: list[str] = []
        self.empty_rows: list[int] = []  # the field count of each, below the header
        self._unnamed_rows = 0  # in a run, that look like data although no header has come
        self._source, self._header = source, source.columns.header
        self._keys, self._separators = set(map(name_key, source.names)), _separators(source)
        numbered = all(re.fullmatch("[1-9][0-9]{0,5}", key) for key in self._keys)
        if self._header is False and not numbered:
            raise InputError('With `header` false, name the columns by number: "1", "2" and so on.')
        self._numbered = numbered and not self._header

    def take(self, line: str) -> Layout | None:
        """Take the next line, and give the layout if it is the first row of data."""
        self.lines.append(line)
        most = _UNNAMED_LIVE_ROWS if self._source.live else _UNNAMED_ROWS
        if declared := re.fullmatch(r'"?sep=([\t ,;|:])"?[,;]*', line, re.IGNORECASE):
            self._separators = self._separators if len(self._separators) == 1 else declared[1]
        elif is_empty(line):
            self.empty_rows += [len(split(line, self.layout.separator))] if self.layout else []
        elif layout := self.as_header(line) or self._as_wrapped_header():
            # A title may hold the names too, so a later header takes its place.
            if not (is_comment(line) and self.layout and not is_comment(self.layout.header or "")):
                self.layout, self.notes, self.empty_rows = layout, [], []
        elif not is_comment(line) and (
            layout := self._below(self.layout, line) if self.layout else self._without_header(line)
        ):
            return layout
        if len(self.lines) >= HEAD_LINES or self._unnamed_rows >= most:
            raise self.failure()
        return None

    def as_header(self, line: str) -> Layout | None:
        """Give the layout if the line holds all the names asked for."""
        if self._header is False:
            return None
        # NumPy writes the header as a comment.
        for text in dict.fromkeys((re.sub(COMMENT, "", line), line)):
            splits = [(mark, split(text, mark)) for mark in self._separators]
            for separator, fields in sorted(splits, key=lambda pair: len(pair[1]) == 1):
                lacking = self._keys - set(map(name_key, fields))
                # Beside names, a number stands for a column that has none.
                if lacking == self._keys or not lacking <= set(labels(fields)):
                    continue
                # Numbers name columns only after a text, as in "time,1,2".
                counted = not _is_value(fields[0]) and _counts_up(fields[1 : filled_width(fields)])
                if self._numbered and (is_comment(line) or not counted):
                    continue
                positions = locate(self._source.names, fields, self._source.name)
                return Layout(separator, positions, filled_width(fields), len(fields), line)
        return None

    def failure(self) -> InputError:
        """Say why the lines so far hold no data."""
        source = self._source
        if not (lines := [line for line in self.lines if not is_empty(line)]):
            return InputError(f"{source.name} is empty.")
        if self.layout is not None:
            return InputError(f"{source.name} has a header but no rows of data.")
        header, data, near = guess_table(lines, source, self._unnamed_rows or 20)
        width = len(data[-1]) if data else len(header)
        named = max(near, key=lambda row: len(self._keys & set(map(name_key, row))), default=[])
        if not self._keys & set(map(name_key, named)):
            named = []
        if self._numbered or (data and not named and 2 * filled_width(header) <= width):
            return InputError(
                f"{source.name} has no header that names {list(source.names)}. By number its "
                f'columns are "1" to "{width}".'
            )
        try:
            locate(source.names, named or header, source.name)
        except InputError as error:
            return error
        option = "sheet" if source.workbook else "separator"
        return InputError(f"{source.name} has no rows of data. Check `header` and `{option}`.")

    def _as_wrapped_header(self) -> Layout | None:
        """A spreadsheet's cell may hold line breaks."""
        recent = self.lines[-20:]
        odd = [i for i, line in enumerate(recent) if line.count('"') % 2]
        if len(odd) < 2 or odd[-1] != len(recent) - 1:
            return None
        return self.as_header(" ".join(recent[odd[-2] :]))

    def _below(self, layout: Layout, line: str) -> Layout | None:
        """Give the layout of the rows if this line under the header is data, and not units."""
        fields = split(line, layout.separator)
        asked = [fields[i] for i in layout.positions if i < len(fields)]
        words = {word for codes in self._source.columns.codes for word in codes.words}
        widths = len(fields) > 1 and all(re.fullmatch(r"\d*[sdnSDN]", field) for field in fields)
        if (widths and not self.notes) or not (
            any(map(_is_reading, fields))
            or any(field.casefold() in words for field in asked)
            or any(re.search(r"(?:^|\s)[-+]?(?!1/\D)\d", field) for field in asked)
            or (all(map(is_missing, fields)) and any(field.strip("-") for field in fields))
            or (len(fields) == 1 and is_missing(line) and len(line.strip()) < 3)
            or len(self.notes) == _UNIT_ROWS
        ):
            self.notes.append(f"Skipped line {len(self.lines)} ({line.strip()[:60]!r}) as units.")
            return None
        # Rows may lack last columns that are not read: one, or all after this row's numbers.
        least = min(layout.least - 1, filled_width([x * _is_reading(x) for x in fields]))
        if layout.separator == " ":
            # Between blanks, a name of two words or an empty cell would shift the columns unseen.
            last = split(layout.header or "", " ")[-1]
            least = layout.least - bool(re.match(_REMARKS, last, re.IGNORECASE))
        least = max(least, max(layout.positions) + 1)
        return dataclasses.replace(layout, least=least, named=layout.least)

    def _without_header(self, line: str) -> Layout | None:
        """Give the layout if a log with no header starts at this line."""
        marks = self._separators
        if self._source.columns.decimal == "," and is_number(line) and " " not in line.strip():
            marks = marks[0]
        fields = split(line, separator := _guess_separator([line], marks))
        filled = [field for field in fields if field]
        mostly_values = 2 * sum(map(_is_value, filled)) > len(filled)
        if not self._numbered:
            self._unnamed_rows = self._unnamed_rows + 1 if mostly_values else 0
            return None
        positions = tuple(int(name_key(name)) - 1 for name in self._source.names)
        if max(positions) >= len(fields):
            return None
        has_number = separator != " " and any(is_number(fields[i]) for i in positions)
        if not (mostly_values or has_number):
            return None
        if above := sum(bool(text.strip()) and not is_comment(text) for text in self.lines[:-1]):
            self.notes.append(f"Skipped {above} line(s) of text above the numbered columns.")
        if self._header is None and len(fields) > 1 and _counts_up(fields):
            self.notes.append(f"Read {line!r} as data. Set `header` to true if it holds names.")
        least = max(filled_width(fields), max(positions) + 1)
        return Layout(separator, positions, least, len(fields), None)


def guess_table(
    lines: list[str], source: Source, tail: int = 20
) -> tuple[list[str], list[list[str]], list[list[str]]]:
    """Give the header, the rows of data, and the rows near the header, which may hold names too.

    The `tail` last lines are taken to be data. Above the first that is like them lies the header.
    """
    if not (last := [line for line in lines if not is_comment(line)][-tail:]):
        return [], [], []
    mark, has_header = _guess_separator(last, _separators(source)), source.columns.header
    model = [split(line, mark) for line in last]
    width = int(statistics.median(map(len, model)))
    readings = [sum(_is_reading(row[i]) for row in model if i < len(row)) for i in range(width)]
    valued = [i for i, count in enumerate(readings) if 2 * count > len(model)][:2]
    rows = [split(re.sub(COMMENT, "", line), mark) for line in lines]

    def is_data(at: int) -> bool:
        cells = [rows[at][i] for i in valued if i < len(rows[at])]
        fits = not is_comment(lines[at]) and len(rows[at]) >= width - 1
        return fits and bool(cells) and _is_reading(cells[0]) and _is_value(cells[-1])

    start = max(next(filter(is_data, range(len(rows))), len(rows)), bool(has_header))
    near = slice(max(0, start - 6) if valued else 0, 0 if has_header is False else start)
    fitting = [row for row in rows[near] if width <= len(row) and filled_width(row) <= width + 1]
    fitting.sort(key=lambda row: filled_width(row) > width)  # A title may have as many words.
    header = max(fitting, key=lambda row: len({x for x in row if not _is_value(x)}), default=[])
    data = [rows[at] for at in range(start, len(rows)) if not is_comment(lines[at])]
    # A name may start with the mark of a comment, as %time does.
    return header, data, [*rows[near], *(split(line, mark) for line in lines[near])]


def _separators(source: Source) -> str:
    """Those that the source may have, the likeliest first."""
    stated = "\t" if source.workbook else source.columns.separator
    return stated or ("\t;| ," if source.columns.decimal == "," else "\t;|, ")


def _guess_separator(lines: list[str], marks: str) -> str:
    """Choose the mark that best makes values of the lines."""

    def merit(mark: str) -> tuple[bool, bool, float]:
        rows = [split(line, mark) for line in lines]
        width = min(map(len, rows[len(rows) // 2 : -1] or rows))
        values = statistics.fmean(_is_value(cell) for row in rows for cell in row)
        # A blank also lies between a date and its time, so it is the last resort.
        return width > 1, values == 1, values - 0.5 * (mark == " ")

    return max(marks, key=merit)


def _is_reading(field: str) -> bool:
    return is_number(field) or is_time(field)


def _is_value(field: str) -> bool:
    return is_missing(field) or _is_reading(field)


def _counts_up(fields: list[str]) -> bool:
    return any(fields == [str(i + first) for i in range(len(fields))] for first in (0, 1))
