"""Cut the rows under a header into blocks of cells, from delimited text or from a sheet."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TextIO

import polars as pl

from ..._core.errors import InputError
from .block import GAP_ROWS, HEAD_LINES, LINE_CHARACTERS, Block, Source
from .columns import Columns, listing
from .layout import COMMENT, NOT_COMMENT, Head, Layout, as_table, filled_width, is_comment, split
from .numbers import is_missing

BLOCK_CHARACTERS = 4_000_000
SAMPLE_ROWS = 20_000
_LAST_LINES = 100  # that show how a whole line looks
_NOTES = {
    "comment": "Skipped {:,} comment line(s) among the rows.",
    "header": "Skipped {:,} repeat(s) of the header.",
    "skipped": 'Skipped {:,} empty row(s). Set `empty_rows` to "missing" if they are samples.',
    "missing": 'Read {:,} empty row(s) as missing samples. Set `empty_rows` to "skip" if not.',
}


def top_lines(table: TextIO | pl.DataFrame, source: Source) -> Iterator[str]:
    """Give lines one at a time: of a text, or of the first rows of a sheet."""
    if isinstance(table, pl.DataFrame):
        return iter(_as_lines(table.head(2 * HEAD_LINES)))
    return (line.lstrip("\ufeff") for line in iter(lambda: _read_line(table, source), ""))


def read_lines(table: TextIO | pl.DataFrame, columns: Columns, source: Source) -> Iterator[Block]:
    """Give the cells of the columns asked for, as text. A file must translate its line ends."""
    head = Head(columns, source)
    layout, number, line = head.read(top_lines(table, source))
    source.separator, first = layout.separator, number - len(head.empty_rows)
    if isinstance(table, pl.DataFrame):
        sheet = pl.concat([table.clear(len(head.empty_rows)), table[number - 1 :]])
        return _blocks([_sheet_rows(sheet, first, layout)], layout, columns, source)
    text = "".join(layout.separator * (count - 1) + "\n" for count in head.empty_rows) + line
    return _blocks(_text_rows(text, table, first, layout, source), layout, columns, source)


def _blocks(
    pieces: Iterable[pl.DataFrame], layout: Layout, columns: Columns, source: Source
) -> Iterator[Block]:
    """Keep the rows that are samples.

    Each comes with its `line` number, its `text`, the `count` of its fields, how many of those are
    `filled`, and the cells that are asked for, named by their positions.
    """
    counts = [count for count in range(layout.width + 2) if layout.keeps_empty(columns, count)]
    empty = pl.col("filled") == 0
    kept = ~empty | pl.col("count").clip(upper_bound=layout.width + 1).is_in(counts)
    misfit = (pl.col("count") < layout.least) | (pl.col("filled") > layout.width)
    cells = [pl.col(str(at)).alias(str(i)) for i, at in enumerate(layout.positions)]
    tally = Counter[str]()
    # Empty rows wait here until more data follows: at the end of the file they are no samples.
    waiting: list[pl.DataFrame] = []
    for rows in pieces:
        rows = _drop_remarks(rows, layout, tally)
        if not source.sample and columns.time is None:
            lines = rows["text"].head(SAMPLE_ROWS)
            lines = lines.filter(lines.str.len_chars().cum_sum() < LINE_CHARACTERS)
            names = split(re.sub(COMMENT, "", layout.header or ""), layout.separator)
            source.sample = as_table(names, [split(line, layout.separator) for line in lines])
        if len(wrong := rows.filter(~empty & misfit)):
            problem = _mixed_kinds(rows) or layout.misfit(wrong["count"][0])
            raise source.error(wrong["line"][0], problem)
        rows = pl.concat([*waiting, rows.select("line", *cells, empty=empty, kept=kept)])
        present = (~rows["empty"]).arg_true()
        end = present[-1] + 1 if len(present) else 0
        rows, waiting = rows[:end], [rows[end:]]
        if len(waiting[0]) > 10 * GAP_ROWS:
            raise source.error(waiting[0]["line"][0], "millions of empty rows start here.")
        tally["skipped"] += int((~rows["kept"]).sum())
        rows = rows.filter("kept")
        tally["missing"] += int(rows["empty"].sum())
        if len(rows):
            yield rows.drop("empty", "kept")
    if columns.time is not None or columns.empty_rows is not None:
        del tally["skipped"], tally["missing"]
    source.notes += [note.format(tally[kind]) for kind, note in _NOTES.items() if tally[kind]]


def _mixed_kinds(rows: pl.DataFrame) -> str | None:
    """Say so if a line's first word decides how many fields it has, as in ArduPilot's logs."""
    kinds = rows.select("count", kind=pl.col("text").str.extract(r"^\W?([A-Za-z]\w*)")).drop_nulls()
    common = kinds.filter(pl.len().over("kind") > 2).unique(maintain_order=True)
    if not common["kind"].is_unique().all() or common["count"].n_unique() < 2:
        return None
    return (
        f"the file mixes several kinds of line ({listing(common['kind'].to_list())}), each with "
        "its own fields. Export each message type as a table with a header, and name their folder."
    )


def _drop_remarks(rows: pl.DataFrame, layout: Layout, tally: Counter[str]) -> pl.DataFrame:
    text = rows["text"]
    comment = text.str.contains(COMMENT) & ~text.str.contains(NOT_COMMENT)
    # Files joined end to end repeat their header. One of numbers cannot be told from data.
    named = any(map(str.isalpha, layout.header or ""))
    header = (text.str.strip_prefix("\ufeff") == (layout.header or "")) & named
    tally.update(comment=int(comment.sum()), header=int(header.sum()))
    return rows.filter(~(comment | header))


def _as_lines(sheet: pl.DataFrame) -> pl.Series:
    """Spell the rows of a sheet, so that titles, units and comments follow the rules for text."""
    lines = sheet.select(pl.concat_str(pl.all().fill_null(""), separator="\t")).to_series()
    # An empty row is spacing, as an empty line is. No cell is in quotes, so a wide one stands in.
    return lines.str.replace(r"^\t+$", "").str.replace_all('(^|\t) *"', "$1\uff02")


def _sheet_rows(sheet: pl.DataFrame, first: int, layout: Layout) -> pl.DataFrame:
    lines = _as_lines(sheet)
    return sheet.with_row_index("line", first).with_columns(
        text=lines,
        count=pl.when(lines == "").then(1).otherwise(layout.width),
        filled=pl.when(lines.str.strip_chars(" \t") == "").then(0).otherwise(layout.width),
    )


def _text_rows(
    text: str, file: TextIO, first: int, layout: Layout, source: Source
) -> Iterator[pl.DataFrame]:
    """Split `text`, which starts at line `first`, and the rest of the file."""
    while text := text + file.read(BLOCK_CHARACTERS) + _read_line(file, source):
        if not text.endswith("\n") and not (text := _without_cut_line(text, layout, source)):
            return
        if _needs_quotes(text, layout.separator):
            rows, lines = _quoted_rows(text, file, first, layout, source)
        else:
            rows, lines = _plain_rows(text, first, layout)
        first, text = first + lines, ""
        yield rows


def _read_line(file: TextIO, source: Source) -> str:
    line = file.readline(LINE_CHARACTERS + 1)
    if len(line) > LINE_CHARACTERS:
        raise InputError(
            f"{source.name} has a line of over {LINE_CHARACTERS:,} characters. A log has "
            "one line per sample and one column per signal."
        )
    return line


def _needs_quotes(text: str, separator: str) -> bool:
    """Tell whether the text would split in another way with its quotes taken out."""
    if '"' not in text:
        return False
    mark = f"\\x{ord(separator):02x}"
    field = rf'(?:"[^"\n{mark}]*"|[^"\n{mark}]*)'
    simple = pl.Series([text]).str.contains(rf"\A{field}(?:[\n{mark}]{field})*\z").item()
    return separator == " " or not simple


def _plain_rows(text: str, first: int, layout: Layout) -> tuple[pl.DataFrame, int]:
    """Give the rows, and the number of lines that they took."""
    lines = pl.Series("text", text.removesuffix("\n").split("\n"))
    mark = layout.separator
    tidy = lines.str.replace_all('"', "", literal=True) if '"' in text else lines
    if mark == " ":
        tidy = lines.str.strip_chars().str.replace_all(r"[ \t]+", " ")
    # The leading field keeps Polars from dropping an empty line.
    body = (f"0{mark}" + tidy).str.join("\n").item()
    names = ["lead", *map(str, range(layout.width))]
    cells = pl.read_csv(
        f"{mark.join(names)}\n{body}\n".encode(),
        separator=mark,
        quote_char=None,
        infer_schema=False,
        columns=[str(at) for at in sorted(set(layout.positions))],
        truncate_ragged_lines=True,
    )
    # Polars pads a short row without a word, so the fields are counted apart.
    trimmed = tidy.str.strip_chars_end(f"{mark} \t\x1a")
    return cells.with_columns(
        text=lines,
        line=pl.int_range(first, first + len(lines), eager=True),
        count=tidy.str.count_matches(mark, literal=True) + 1,
        filled=trimmed.str.count_matches(mark, literal=True) + (trimmed != "").cast(pl.UInt32),
    ), len(lines)


def _quoted_rows(
    text: str, file: TextIO, first: int, layout: Layout, source: Source
) -> tuple[pl.DataFrame, int]:
    """As `_plain_rows`. The csv module, unlike Polars, tells the lines that a quoted row spans."""
    lines = io.StringIO(text).readlines()

    def tidy(line: str) -> str:
        if is_comment(line):
            return "\n"
        line = line.replace("\t", " ").strip() if layout.separator == " " else line.rstrip(" \n")
        return line + "\n"

    # A row that is open at the end of the block reads on in the file.
    reader = csv.reader(
        map(tidy, itertools.chain(lines, file)),
        delimiter=layout.separator,
        skipinitialspace=True,
        strict=True,
    )
    positions = sorted(set(layout.positions))
    rows = []
    while (done := reader.line_num) < len(lines):
        try:
            fields = next(reader)
        except csv.Error as error:
            raise source.error(
                first + done,
                f"the quotes do not pair up ({error}). Close the quote, or double one that is part "
                "of the text.",
            ) from None
        cells = (fields[at] if at < len(fields) else None for at in positions)
        rows.append(
            (lines[done].rstrip("\n"), first + done, len(fields) or 1, filled_width(fields), *cells)
        )
    schema = {"text": pl.String, "line": pl.Int64, "count": pl.Int64, "filled": pl.Int64}
    schema |= dict.fromkeys(map(str, positions), pl.String)
    return pl.DataFrame(rows, schema=schema, orient="row"), reader.line_num


def _without_cut_line(text: str, layout: Layout, source: Source) -> str:
    """The writer of a file may be in the middle of its last line, which has no line end."""
    *above, last = text.rsplit("\n", _LAST_LINES + 1)
    rest = text.removesuffix(last)
    if rest.count('"') % 2 or not _looks_cut(last, above[-_LAST_LINES:], layout):
        return text
    source.notes.append(
        f"Left out the last line, {last[-60:]!r}: it has no line end, and looks half-written."
    )
    return rest


def _looks_cut(line: str, above: list[str], layout: Layout) -> bool:
    """Tell whether a last line, which has no line end, stops short of the lines `above` it."""
    fields = split(line, layout.separator)
    rows = [split(text, layout.separator) for text in above if not is_comment(text)]
    rows = [row for row in rows if len(row) >= layout.least and filled_width(row)]
    if is_comment(line) or not filled_width(fields) or not rows:
        return False
    at, cell = len(fields) - 1, fields[-1]
    if len(fields) < layout.least or (line.count('"') % 2 and line.rsplit('"')[-1] == cell):
        return True
    if at not in layout.positions or line.endswith('"'):
        return False
    if len(fields) < min(map(len, rows)):
        return True
    cells = [row[at] for row in rows if at < len(row) and re.search(r"\d", row[at])]
    if len(cells) < 10 or is_missing(cell) or not re.search(r"\d", cell):
        return False
    # What follows the whole digits: a fraction, an exponent or the rest of a date.
    tail, *tails = (len(re.sub(r"^[-+]?\d*", "", text)) for text in (cell, *cells))
    if not max(tails):
        return not tail and len(cell) < min(map(len, cells))
    return tail < min(tails) and (tail < 5 or min(tails) == max(tails))
