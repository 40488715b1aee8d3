"""Read delimited text in blocks of cells, each row with its line number."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

import polars as pl

from ..._core.errors import InputError
from . import limits
from .block import SAMPLE_ROWS, Block, Source
from .columns import Columns
from .last_line import without_cut_line
from .layout import COMMENT, NOT_COMMENT, Head, Layout, as_table, filled_width, is_comment, split

BLOCK_CHARACTERS = 4_000_000
_UNNAMED_ROWS = 100  # of numbers, after which the header is taken not to come
_NOTES = {
    "comment": "Skipped {:,} comment line(s) among the rows.",
    "header": "Skipped {:,} repeat(s) of the header.",
    "skipped": 'Skipped {:,} empty row(s). Set `empty_rows` to "missing" if they are samples.',
    "missing": 'Read {:,} empty row(s) as missing samples. Set `empty_rows` to "skip" if not.',
}


def read_text(file: TextIO, columns: Columns, source: Source) -> Iterator[Block]:
    """Give the cells of the columns asked for, as text. `file` must translate line ends."""
    layout, number, text = _read_head(file, columns, source)
    source.separator = layout.separator
    counts = [count for count in range(layout.width + 2) if layout.keeps_empty(columns, count)]
    empty = pl.col("filled") == 0
    kept = ~empty | pl.col("count").clip(upper_bound=layout.width + 1).is_in(counts)
    cells = [pl.col(str(at)).alias(str(i)) for i, at in enumerate(layout.positions)]
    tally = Counter[str]()
    # Empty rows wait here until more data follows: at the end of the file they are no samples.
    waiting: list[pl.DataFrame] = []
    while text := text + file.read(BLOCK_CHARACTERS) + read_line(file, source):
        if not source.sample and columns.time is None:
            source.sample = _sample(text, layout)
        if not text.endswith("\n") and not (text := without_cut_line(text, layout, source)):
            break
        if _needs_quotes(text, layout.separator):
            rows, lines = _quoted_rows(text, file, number, layout, source)
        else:
            rows, lines = _plain_rows(text, number, layout)
        number, text = number + lines, ""
        rows = _drop_remarks(rows, layout, tally)
        misfit = (pl.col("count") < layout.least) | (pl.col("filled") > layout.width)
        if len(wrong := rows.filter(~empty & misfit)):
            where = f"{source.name}, {source.unit} {wrong['line'][0]}"
            raise InputError(f"{where}: {layout.misfit(wrong['count'][0])}")
        rows = pl.concat([*waiting, rows.select("line", *cells, empty=empty, kept=kept)])
        present = (~rows["empty"]).arg_true()
        end = present[-1] + 1 if len(present) else 0
        rows, waiting = rows[:end], [rows[end:]]
        if len(waiting[0]) > 10 * limits.GAP_ROWS:
            raise source.error(waiting[0]["line"][0], None, "millions of empty rows start here.")
        tally["skipped"] += int((~rows["kept"]).sum())
        rows = rows.filter("kept")
        tally["missing"] += int(rows["empty"].sum())
        if len(rows):
            yield Block(rows.drop("line", "empty", "kept").get_columns(), rows["line"].to_numpy())
    if columns.time is not None or columns.empty_rows is not None:
        del tally["skipped"], tally["missing"]
    source.notes += [note.format(tally[kind]) for kind, note in _NOTES.items() if tally[kind]]


def _read_head(file: TextIO, columns: Columns, source: Source) -> tuple[Layout, int, str]:
    """Give the layout, the number of the line where the rows start, and the text read of them."""
    head = Head(columns, source.name, source.workbook)
    for number in itertools.count(1):
        line = read_line(file, source)
        if not line or head.unnamed_rows > _UNNAMED_ROWS:
            break
        line = line.lstrip("\ufeff")
        if head.is_data(line.rstrip("\n")) and (layout := head.layout):
            source.notes += head.notes
            empty = "".join(layout.separator * (count - 1) + "\n" for count in head.empty_rows)
            return layout, number - len(head.empty_rows), empty + line
    raise head.failure()


def _sample(text: str, layout: Layout) -> dict[str, list[str]]:
    lines = text[:1_000_000].split("\n")[:-1][:SAMPLE_ROWS]
    lines = [line for line in lines if line != layout.header and not is_comment(line)]
    names = split(re.sub(COMMENT, "", layout.header or ""), layout.separator)
    return as_table(names, [split(line, layout.separator) for line in lines])


def read_line(file: TextIO, source: Source) -> str:
    line = file.readline(limits.LINE_CHARACTERS + 1)
    if len(line) > limits.LINE_CHARACTERS:
        raise InputError(
            f"{source.name} has a line of over {limits.LINE_CHARACTERS:,} characters. A log has "
            "one line per sample and one column per signal."
        )
    return line


def _drop_remarks(rows: pl.DataFrame, layout: Layout, tally: Counter[str]) -> pl.DataFrame:
    text = rows["text"]
    comment = text.str.contains(COMMENT) & ~text.str.contains(NOT_COMMENT)
    # Files joined end to end repeat their header. One of numbers cannot be told from data.
    named = any(map(str.isalpha, layout.header or ""))
    header = (text.str.strip_prefix("\ufeff") == (layout.header or "")) & named
    tally.update(comment=int(comment.sum()), header=int(header.sum()))
    return rows.filter(~(comment | header))


def _needs_quotes(text: str, separator: str) -> bool:
    """Tell whether the text would split in another way with its quotes taken out."""
    if '"' not in text:
        return False
    mark = f"\\x{ord(separator):02x}"
    field = rf'(?:"[^"\n{mark}]*"|[^"\n{mark}]*)'
    simple = pl.Series([text]).str.contains(rf"\A{field}(?:[\n{mark}]{field})*\z").item()
    return separator == " " or not simple


def _plain_rows(text: str, first: int, layout: Layout) -> tuple[pl.DataFrame, int]:
    """Give each line's number, text, field counts and cells, and the number of lines."""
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
            raise InputError(
                f"{source.name}, {source.unit} {first + done}: the quotes do not pair up "
                f"({error}). Close the quote, or double one that is part of the text."
            ) from None
        cells = (fields[at] if at < len(fields) else None for at in positions)
        rows.append(
            (lines[done].rstrip("\n"), first + done, len(fields) or 1, filled_width(fields), *cells)
        )
    schema = {"text": pl.String, "line": pl.Int64, "count": pl.Int64, "filled": pl.Int64}
    schema |= dict.fromkeys(map(str, positions), pl.String)
    return pl.DataFrame(rows, schema=schema, orient="row"), reader.line_num
