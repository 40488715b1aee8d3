"""Read delimited text in blocks of cells, each row with its line number."""

import codecs
import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

import charset_normalizer
import polars as pl

from jgir._errors import InputError
from jgir._files.logs import _limits
from jgir._files.logs._block import Block, Source
from jgir._files.logs._columns import Columns, name_key
from jgir._files.logs._layout import COMMENT, NOT_COMMENT, Head, Layout, filled_width, is_comment

BLOCK_CHARACTERS = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 932, 936, 949, 950, 874, 850)),
    "mac_roman",
)


def find_encoding(sample: bytes, columns: Columns, source: Source) -> str:
    """Choose the encoding from a file's first bytes."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if columns.encoding:
        return columns.encoding
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if sum(byte < 9 or 13 < byte < 26 for byte in sample[:1024]) > len(sample[:1024]) / 50:
        raise InputError(
            f"{source.name} is not text, a workbook or Parquet. Unpack it if it is compressed, "
            "or export it as CSV."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # A detector has few letters to go by in a table of numbers, so the names asked for decide.
    detected = [match.encoding for match in charset_normalizer.from_bytes(sample)]
    for encoding in ("cp1252", *detected, *_CODE_PAGES):
        text = name_key(sample.decode(encoding, errors="replace"))
        if all(name_key(name) in text or name.isdigit() for name in columns.names):
            break
    else:
        encoding = "cp1252" if "cp1252" in detected or not detected else detected[0]
    source.notes.append(f"The text is not UTF-8; read it as {encoding}. Set `encoding` if wrong.")
    return encoding


def read_text(file: TextIO, columns: Columns, source: Source) -> Iterator[Block]:
    """Give the cells of the columns asked for, as text. `file` must translate line ends."""
    head = Head(columns, source.name)
    number, line = 0, ""
    while not (number and head.is_data(line.rstrip("\n"))):
        line = _read_line(file, source)
        if not line:
            raise head.failure()
        line = line.lstrip("\ufeff") or "\n"
        number += 1
    layout = head.layout
    assert layout is not None
    source.notes += head.notes
    source.separator = layout.separator
    keep_empty = layout.keeps_empty(columns)
    skipped = Counter[str]()
    # Empty rows wait here until more data follows: at the end of the file they are no samples.
    waiting = _empty_rows(number - head.empty_rows, head.empty_rows * keep_empty, columns)
    text = line
    while text := text + file.read(BLOCK_CHARACTERS) + _read_line(file, source):
        if '"' in text:
            rows, lines = _quoted_rows(text, file, number, layout, source)
        else:
            rows, lines = _plain_rows(text, number, layout)
        number, text = number + lines, ""
        rows = _drop_remarks(rows, layout, skipped)
        empty = pl.col("filled") == 0
        wrong = rows.filter(
            ~empty & ((pl.col("count") < layout.least) | (pl.col("filled") > layout.width))
        )
        if len(wrong):
            where = f"{source.name}, {source.unit} {wrong['line'][0]}"
            raise InputError(f"{where}: {layout.misfit(wrong['count'][0])}")
        cells = (pl.col(str(at)).alias(str(i)) for i, at in enumerate(layout.positions))
        rows = pl.concat([waiting, rows.select("line", empty.alias("empty"), *cells)])
        present = (~rows["empty"]).arg_true()
        end = present[-1] + 1 if len(present) else 0
        rows, waiting = rows[:end], rows[end:]
        skipped["empty"] += int(rows["empty"].sum())
        if not keep_empty:
            rows = rows.filter(~pl.col("empty"))
        if len(rows):
            yield Block(rows.drop("line", "empty").get_columns(), rows["line"].to_numpy())
    if count := skipped.pop("empty", 0) if columns.time is None else 0:
        done, other = ("read as missing samples", "skip") if keep_empty else ("skipped", "missing")
        source.notes.append(
            f'{count:,} empty row(s) were {done}. Set `empty_rows` to "{other}" if that is wrong.'
        )
    for kind in ("comment", "repeated header"):
        if skipped[kind]:
            source.notes.append(f"Skipped {skipped[kind]:,} {kind} line(s) among the rows.")


def _read_line(file: TextIO, source: Source) -> str:
    line = file.readline(_limits.LINE_CHARACTERS + 1)
    if len(line) > _limits.LINE_CHARACTERS:
        raise InputError(
            f"{source.name} has a line of over {_limits.LINE_CHARACTERS:,} characters. A log has "
            "one line per sample and one column per signal."
        )
    return line


def _empty_rows(first: int, count: int, columns: Columns) -> pl.DataFrame:
    cells = (pl.lit(None, pl.String).alias(str(i)) for i in range(len(columns.names)))
    lines = pl.DataFrame({"line": pl.int_range(first, first + count, eager=True)})
    return lines.with_columns(pl.lit(True).alias("empty"), *cells)


def _drop_remarks(rows: pl.DataFrame, layout: Layout, skipped: Counter[str]) -> pl.DataFrame:
    text = rows["text"]
    comment = text.str.contains(COMMENT) & ~text.str.contains(NOT_COMMENT)
    # Files joined end to end repeat their header. One of numbers cannot be told from data.
    named = any(map(str.isalpha, layout.header or ""))
    header = (text.str.strip_prefix("\ufeff") == (layout.header or "")) & named
    skipped.update({"comment": int(comment.sum()), "repeated header": int(header.sum())})
    return rows.filter(~(comment | header))


def _plain_rows(text: str, first: int, layout: Layout) -> tuple[pl.DataFrame, int]:
    """Give each line's number, text, field counts and cells, and the number of lines."""
    lines = pl.Series("text", text.removesuffix("\n").split("\n"))
    mark, tidy = layout.separator, lines
    if mark == " ":
        tidy = lines.str.strip_chars().str.replace_all(r"[ \t]+", " ")
    # The leading field keeps Polars from dropping an empty line, and the first row sets the width.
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
            (lines[done].rstrip("\n"), first + done, len(fields), filled_width(fields), *cells)
        )
    schema = {"text": pl.String, "line": pl.Int64, "count": pl.Int64, "filled": pl.Int64}
    schema |= dict.fromkeys(map(str, positions), pl.String)
    return pl.DataFrame(rows, schema=schema, orient="row"), reader.line_num
