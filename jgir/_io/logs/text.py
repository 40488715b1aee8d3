"""Cut delimited text into blocks of cells.

On its way to a block, each row has its `line` number, its `text` and the list of its `fields`.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TextIO

import polars as pl

from ..._core.errors import InputError
from .block import GAP_ROWS, Block, Source
from .columns import filled_width, listing
from .head import COMMENT, NOT_COMMENT, Head, Layout, as_table, is_comment, split
from .numbers import is_missing

LINE_CHARACTERS = 1_000_000
BLOCK_CHARACTERS = 4_000_000
SAMPLE_ROWS = 20_000
_LAST_LINES = 100  # that show how a whole line looks
_NOTES = {
    "comment": "Skipped {:,} comment line(s) among the rows.",
    "header": "Skipped {:,} repeat(s) of the header.",
    "skipped": 'Skipped {:,} empty row(s). Set `empty_rows` to "missing" if they are samples.',
    "missing": 'Read {:,} empty row(s) as missing samples. Set `empty_rows` to "skip" if not.',
}


def top_lines(file: TextIO, source: Source) -> Iterator[str]:
    """Give the lines of a file one at a time."""
    return (line.lstrip("\ufeff") for line in iter(lambda: _read_line(file, source), ""))


def read_lines(file: TextIO, source: Source) -> Iterator[Block]:
    """Give the cells of the columns asked for, as text. The file must translate its line ends."""
    head = Head(source)
    for line in top_lines(file, source):
        if layout := head.take(line.rstrip("\n")):
            break
    else:
        raise head.failure()
    source.notes += head.notes
    source.separator, first = layout.separator, len(head.lines) - len(head.empty_rows)
    text = "".join(layout.separator * (count - 1) + "\n" for count in head.empty_rows) + line
    return _blocks(_text_rows(text, file, first, layout, source), layout, source)


def _blocks(pieces: Iterable[pl.DataFrame], layout: Layout, source: Source) -> Iterator[Block]:
    """Keep the rows that are samples, and of those the cells that are asked for."""
    columns, fields = source.columns, pl.col("fields").list
    counts = [count for count in range(layout.width + 2) if layout.keeps_empty(columns, count)]
    kept = ~pl.col("empty") | fields.len().clip(upper_bound=layout.width + 1).is_in(counts)
    misfit = (fields.len() < layout.least) | ~_all_empty(fields.slice(layout.width))
    cells = {str(i): fields.get(at, null_on_oob=True) for i, at in enumerate(layout.positions)}
    tally = Counter[str]()
    # Empty rows wait here until more data follows: at the end of the file they are no samples.
    waiting: list[pl.DataFrame] = []
    for rows in pieces:
        rows = _drop_remarks(rows, layout, tally).with_columns(empty=_all_empty(pl.col("fields")))
        if not source.sample and columns.time is None:
            top = rows["text"][:SAMPLE_ROWS]
            top = top.filter(top.str.len_chars().cum_sum() < LINE_CHARACTERS)
            names = split(re.sub(COMMENT, "", layout.header or ""), layout.separator)
            source.sample = as_table(names, [split(line, layout.separator) for line in top])
        if len(wrong := rows.filter(~pl.col("empty") & misfit)):
            problem = _mixed_kinds(rows) or layout.misfit(len(wrong["fields"][0]))
            raise source.error(wrong["line"][0], problem)
        rows = pl.concat([*waiting, rows.select("line", "empty", kept=kept, **cells)])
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


def _all_empty(fields: pl.Expr) -> pl.Expr:
    return ~fields.list.join("").str.contains(r"[^ \t\x1a]")


def _mixed_kinds(rows: pl.DataFrame) -> str | None:
    """Say so if a line's first word decides how many fields it has, as in ArduPilot's logs."""
    kind = pl.col("text").str.extract(r"^\W?([A-Za-z]\w*)")
    kinds = rows.select(kind=kind, count=pl.col("fields").list.len()).drop_nulls()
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


def _text_rows(
    text: str, file: TextIO, first: int, layout: Layout, source: Source
) -> Iterator[pl.DataFrame]:
    """Split `text`, which starts at line `first`, and the rest of the file."""
    while text := text + file.read(BLOCK_CHARACTERS) + _read_line(file, source):
        if not text.endswith("\n") and not (text := _without_cut_line(text, layout, source)):
            return
        if _needs_quotes(text, layout.separator):
            rows, first = _quoted_rows(text, file, first, layout.separator, source)
        else:
            lines = pl.Series("text", text.removesuffix("\n").split("\n"))
            tidy = lines.str.replace_all('"', "", literal=True) if '"' in text else lines
            if layout.separator == " ":
                tidy = lines.str.strip_chars().str.replace_all(r"[ \t]+", " ")
            rows = pl.DataFrame({"text": lines, "fields": tidy.str.split(layout.separator)})
            rows, first = rows.with_row_index("line", first), first + len(lines)
        text = ""
        yield rows.cast({"line": pl.Int64})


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


def _quoted_rows(
    text: str, file: TextIO, first: int, separator: str, source: Source
) -> tuple[pl.DataFrame, int]:
    """Give the rows and the next line. The csv module, unlike Polars, tells what a row spans."""
    lines, rows = io.StringIO(text).readlines(), []

    def tidy(line: str) -> str:
        line = line.replace("\t", " ").strip() if separator == " " else line.rstrip(" \n")
        return "\n" if is_comment(line) else line + "\n"

    # A row that is open at the end of the block reads on in the file.
    every = map(tidy, itertools.chain(lines, file))
    reader = csv.reader(every, delimiter=separator, skipinitialspace=True, strict=True)
    while (done := reader.line_num) < len(lines):
        try:
            rows.append((first + done, lines[done].rstrip("\n"), "\x1f".join(next(reader))))
        except csv.Error as error:
            cure = "Close the quote, or double one that is part of the text."
            fault = f"the quotes do not pair up ({error})"
            raise source.error(first + done, f"{fault}. {cure}") from None
    table = pl.DataFrame(rows, ["line", "text", "fields"], orient="row")
    return table.with_columns(pl.col("fields").str.split("\x1f")), first + reader.line_num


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
