"""Read blocks of cells as rows in the order of time: from one table, or from tags or files."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import BLOCK_VALUES, VALUES_AT_ONCE, Block, Decoded, Source
from .clock import Placer
from .columns import Columns, listing, name_key
from .grid import Grid, Period, Tick
from .numbers import CellError, NumberFormat
from .order import Order, newest_first
from .sources import Origin, describe, read_blocks
from .survey import is_folder, survey, surveys
from .times import TimeFormat, as_text, join_time

FIRST_ROWS = 10_000  # that show the format, the order and the period


class Decoder:
    """Turns cells into numbers and ticks, in the formats that the cells so far have shown."""

    def __init__(self, columns: Columns, source: Source) -> None:
        self.numbers = NumberFormat(columns.decimal, columns.decimal is not None)
        self.times: TimeFormat | None = None
        self.codes = columns.codes
        self._columns, self._source = columns, source

    @property
    def kind(self) -> str:
        """That of the `Grid`."""
        return self.times.kind if self.times else "number"

    def settle(self, block: Block) -> Block:
        """Learn from a block, and give it with its time in one column, the last."""
        clock, joined = self._columns.clock, {}
        if len(clock) > 1:
            cells = block.get_columns()[-len(clock) :]
            parts = zip(*(self.text(x, block, *clock) for x in cells), strict=True)
            joined["time"] = pl.Series(
                [join_time(x, self._columns) for x in parts], dtype=pl.String
            )
            block = block[:, : -len(clock)]
        if self.numbers.decimal is None or not self.numbers.stated:
            texts = (cells for cells in block if cells.dtype == pl.String)
            marked = [cells.filter(cells.str.contains("[.,]")).head(1000) for cells in texts]
            shown = [cell for row in itertools.zip_longest(*marked) for cell in row if cell]
            self.numbers = self.numbers.shown_by(shown, self._source)
        return block.with_columns(**joined)

    def text(self, cells: pl.Series, block: Block, *names: str) -> pl.Series:
        try:
            return as_text(cells).fill_null("")
        except CellError as error:
            raise self._source.error(block["line"][0], error, *names) from None

    def values(
        self, cells: Sequence[str], places: Sequence[int], line: int
    ) -> tuple[list[float], str | None]:
        """Read a live row's cells for those `places`. If one is malformed, all are missing."""
        numbers, columns = self.numbers.shown_by(cells, self._source), self._columns
        values = [math.nan] * len(columns.numbers)
        for at, cell in zip(places, cells, strict=False):
            try:
                values[at] = numbers.parse(cell, self.codes[at])
            except CellError as error:
                lost = [math.inf if i in places else math.nan for i in range(len(values))]
                return lost, f"line {line}, column {columns.numbers[at]!r}: {error}"
        self.numbers = numbers
        return values, None

    def series(self, blocks: Iterator[Block], places: Sequence[int]) -> Iterator[Decoded]:
        """Read settled blocks, oldest row first. Their cells are for `places` of the numbers."""
        columns, source = self._columns, self._source
        whole = columns.duplicates in ("last", "sort")
        first = _gather(blocks, source, math.inf if whole else FIRST_ROWS)
        if columns.clock and newest_first(self.first_ticks(first)):
            first = _gather(itertools.chain([first], blocks), source).reverse()
            if (
                note := "The newest row comes first, so the order was reversed."
            ) not in source.notes:
                source.notes.append(note)
        order, before = Order(columns, source), None
        for block in itertools.chain([first], blocks):
            rows = self._rows(block, places, before)
            if len(rows) and columns.clock:
                before, rows = rows.ticks[-1].item(), order.keep(rows, Grid(self.kind))
            if len(rows):
                yield rows
        order.finish()

    def first_ticks(self, block: Block) -> np.ndarray:
        """Take the format from a settled block, and read the first of its times."""
        return self._ticks(block.filter(_has_time(block)), None, 2_000)

    def _rows(self, block: Block, places: Sequence[int], before: Tick | None) -> Decoded:
        """`before` is the tick above the block."""
        columns, source, lines = self._columns, self._source, block["line"].to_numpy()
        found, errors = [], []
        for at, cells in zip(places, block.drop("line"), strict=False):
            try:
                found.append(self.numbers.parse_all(cells, self.codes[at]))
            except CellError as error:
                errors.append((lines[error.index], error, columns.numbers[at]))
        if errors:
            raise source.error(*min(errors, key=lambda each: each[0]))
        rows = Decoded(np.stack(found, axis=1), np.zeros(len(lines), np.int8), lines)
        if not columns.clock:
            return rows
        if (remark := rows.blank & ~_has_time(block).to_numpy()).any():
            source.leave_out(lines[remark], "with no time and no value")
            rows, block = rows[~remark], block.filter(~remark)
        # A row for a tag is news of it, even with no value.
        values = (
            np.where(np.isnan(rows.values), np.inf, rows.values) if columns.tag else rows.values
        )
        filled = ~np.isnan(values) if columns.duplicates == "sort" else None
        return Decoded(values, self._ticks(block, before, None, filled), rows.lines)

    def _ticks(
        self, block: Block, before: Tick | None, most: int | None, filled: np.ndarray | None = None
    ) -> np.ndarray:
        if not len(times := block.to_series(-1)):
            return np.zeros(0)
        try:
            if self.times is None:
                self.times = TimeFormat.find(times, self._columns)
                self._source.notes += self.times.notes(self._columns)
            return self.times.parse_all(times[:most], before, self.numbers, filled)
        except CellError as error:
            raise self._source.time_error(block["line"][error.index], error) from None


class Track(NamedTuple):
    """The rows of one tag or file. `places` maps a place in `Columns.numbers` to their column."""

    rows: Decoded
    kind: str
    places: dict[int, int]

    def widened(self, start: int, stop: int | None, width: int) -> Decoded:
        """Some of the rows, with all the columns of the log."""
        rows = self.rows[start:stop]
        values = np.full((len(rows), width), np.nan, order="F")
        values[:, list(self.places)] = rows.values[:, list(self.places.values())]
        return Decoded(values, rows.ticks, rows.lines)


def read_rows(
    origin: "Origin | list[Origin]", columns: Columns, source: Source
) -> tuple[Grid, Placer, Iterator[Decoded]]:
    """Give the grid that the first rows show, what puts rows on it, and all the rows."""
    if isinstance(origin, list | tuple) or (
        isinstance(origin, str | os.PathLike) and is_folder(origin)
    ):
        tracks = _files(origin, columns, source)
    elif columns.tag:
        tracks = _tags(origin, columns, source)
    else:
        decoder, rows = _table(origin, columns, source)
        first = list(itertools.islice(rows, 1))
        grid = _grid(decoder.kind, first, columns)
        grid = dataclasses.replace(grid, codes=decoder.times and decoder.times.codes)
        return grid, Placer.of(columns, source, False), itertools.chain(first, rows)
    # Where one file has only dates and another has times of day, the log has times of day.
    grid = _grid(max(track.kind for track in tracks), [track.rows for track in tracks], columns)
    return grid, Placer.of(columns, source, True), _merged(tracks, columns)


def _grid(kind: str, series: list[Decoded], columns: Columns) -> Grid:
    if columns.period is not None:
        return Grid(kind, Period.parse(columns.period))
    return Grid(kind).finest(series if columns.clock and not columns.resample else ())


def _table(origin: Origin, columns: Columns, source: Source) -> tuple[Decoder, Iterator[Decoded]]:
    decoder = Decoder(columns, source)
    blocks = map(decoder.settle, read_blocks(origin, columns, source))
    return decoder, decoder.series(blocks, range(len(columns.numbers)))


def _tags(origin: Origin, columns: Columns, source: Source) -> list[Track]:
    """Split a log in long format, whose rows may be in order only within each tag."""
    decoder, seen, blocks = Decoder(columns, source), {}, []
    for block in read_blocks(origin, columns, source):
        tags = decoder.text(block["1"], block, str(columns.tag))
        keys = {tag: name_key(tag) for tag in tags.unique(maintain_order=True)}
        seen |= keys if len(seen) < 100 else {}
        tags = tags.replace_strict(keys)
        blocks.append(block.with_columns(tags).filter(tags.is_in(list(columns.tags))))
    table = _gather(blocks, source)
    present = set(table["1"].unique())
    if lacking := [key for key in columns.tags if key not in present]:
        raise no_tag(columns, lacking[0], list(seen), source)
    if others := [tag for tag, key in seen.items() if key not in columns.tags]:
        source.notes.append(f"Passed over the rows of other tags: {listing(others)}.")
    settled = decoder.settle(table.drop("1"))
    decoder.first_ticks(settled)
    own = settled.with_columns(table["1"]).partition_by("1", include_key=False, as_dict=True)
    tracks = []
    for key, places in columns.tags.items():
        rows = _whole(decoder.series(iter([own.pop((key,))]), places[:1]), source)
        tracks.append(Track(rows, decoder.kind, dict.fromkeys(places, 0)))
    return tracks


def no_tag(columns: Columns, key: str, seen: Sequence[str], source: Source) -> InputError:
    return InputError(
        f"{source.name} has no row with the tag {columns.numbers[columns.tags[key][0]]!r}. Column "
        f"{columns.tag!r} holds {listing(seen)}."
    )


def _files(
    origin: str | os.PathLike[str] | list[Origin], columns: Columns, source: Source
) -> list[Track]:
    """Read each column from the one file that has it, of a list or a folder."""
    if columns.time is None or columns.tag is not None:
        raise InputError(
            f"Cannot read {source.name}: the files of a list or a folder are joined on time, "
            "which needs `time` and does not go with `tag`."
        )
    if isinstance(origin, str | os.PathLike):
        files = list(surveys(origin, columns).items())
    else:
        files = [(file, survey(file, columns)) for file in origin]
    parts = [describe(file, columns) for file, _ in files]
    names, keys = [part.name for part in parts], [found.keys for _, found in files]
    owned: dict[int, dict[int, str]] = {}
    for at, name in enumerate(columns.numbers):
        owner, own_name = _owner(name, names, keys, source)
        owned.setdefault(owner, {})[at] = own_name
    tracks = []
    for owner, wanted in owned.items():
        own = dataclasses.replace(
            columns,
            outputs=tuple({name_key(name): name for name in wanted.values()}.values()),
            inputs=(),
            parameters=(),
            running=None,
            modes=None,
            angles=None,
            missing={name: tuple(columns.codes[at].words) for at, name in wanted.items()},
        )
        decoder, rows = _table(files[owner][0], own, part := parts[owner])
        places = {at: own.tags[name_key(name)][0] for at, name in wanted.items()}
        firsts = {own_at: at for at, own_at in reversed(places.items())}
        decoder.codes = tuple(columns.codes[firsts[i]] for i in range(len(own.numbers)))
        tracks.append(Track(_whole(rows, part), decoder.kind, places))
        source.notes += [f"{part.name}: {note}" for note in part.conclude()]
    _check_clocks(tracks, [names[owner] for owner in owned])
    source.notes.append(f"Joined {len(tracks)} file(s) on time.")
    end = max(track.rows.ticks[-1] for track in tracks)
    return [_ended(track, end) if columns.resample == "hold" else track for track in tracks]


def _merged(tracks: list[Track], columns: Columns) -> Iterator[Decoded]:
    """Give all rows in the order of time. With true times, rows that share one become one."""
    width, keys = len(columns.numbers), ("tick", "repeat")
    every = np.sort(np.concatenate([track.rows.ticks for track in tracks]))
    starts = np.unique(every[:: max(BLOCK_VALUES // width, 10_000)])
    cuts = [[*np.searchsorted(track.rows.ticks, starts), None] for track in tracks]
    for piece in range(len(starts)):
        parts = [
            x.widened(cut[piece], cut[piece + 1], width)
            for x, cut in zip(tracks, cuts, strict=True)
        ]
        # A time that repeats within one track needs a row for each repeat.
        repeats = [np.arange(len(x)) - np.searchsorted(x.ticks, x.ticks) for x in parts]
        rows = Decoded.join(parts)
        table = pl.DataFrame(rows.values, orient="row").with_columns(
            tick=rows.ticks, repeat=np.concatenate(repeats), line=rows.lines
        )
        table = table.group_by(keys).max() if columns.resample == "none" else table
        table = table.sort(keys, maintain_order=True)
        values = table.drop(*keys, "line").to_numpy()
        yield Decoded(values, table["tick"].to_numpy(), table["line"].to_numpy())


def _gather(blocks: Iterable[Block], source: Source, enough: float = math.inf) -> Block:
    """Join blocks until there are `enough` rows."""
    kept, rows = [], 0
    for block in blocks:
        kept.append(block)
        if (rows := rows + len(block)) * (block.width - 1) > VALUES_AT_ONCE:
            raise InputError(
                f"{source.name} has to be held whole to put its rows in order, and has over "
                f"{VALUES_AT_ONCE:,} values. Split it."
            )
        if rows >= enough:
            break
    if not kept:
        raise InputError(f"{source.name} has no rows of data.")
    return pl.concat(kept)


def _has_time(block: Block) -> pl.Series:
    times = block.to_series(-1)
    timed = times.str.contains(r"\d") if times.dtype == pl.String else times.is_not_null()
    return timed.fill_null(False)


def _whole(pieces: Iterator[Decoded], source: Source) -> Decoded:
    """All the rows that have a value."""
    if not any(map(len, filled := [rows[~rows.blank] for rows in pieces])):
        raise InputError(f"{source.name} has no value in the columns that are read from it.")
    return Decoded.join(filled)


def _owner(
    name: str, names: list[str], keys: list[frozenset[str]], source: Source
) -> tuple[int, str]:
    """Which file has a column, and its name there. "imu:x" is x in the file named like imu."""
    own, owners = name, [i for i in range(len(keys)) if name_key(name) in keys[i]]
    if not owners and ":" in name:
        part, own = name.split(":", 1)
        owners = [i for i in range(len(keys)) if name_key(own) in keys[i]]
        stems = {i: name_key(Path(names[i]).stem) for i in owners}
        exact = [i for i in owners if stems[i] == name_key(part)]
        owners = exact or [i for i in owners if name_key(part) in name_key(Path(names[i]).name)]
    if not owners:
        known = sorted({key for each in keys for key in each if key})
        raise InputError(
            f"No file of {source.name} has a column {name!r}. Their columns are {listing(known)}."
        )
    if len(owners) > 1:
        raise InputError(
            f"Both {names[owners[0]]} and {names[owners[1]]} have a column {own!r}. Put a part of "
            f"the file's name before it, as in {f'{Path(names[owners[0]]).stem}:{own}'!r}."
        )
    return owners[0], own


def _check_clocks(tracks: list[Track], names: list[str]) -> None:
    kinds = {"local" if track.kind == "date" else track.kind for track in tracks}
    starts, ends = ([track.rows.ticks[at] for track in tracks] for at in (0, -1))
    if len(kinds) > 1 or max(starts) > min(ends):
        spans = (
            f"{name} runs from {Grid(track.kind).label(start)} to {Grid(track.kind).label(end)}"
            for name, track, start, end in zip(names, tracks, starts, ends, strict=True)
        )
        raise InputError(
            f"The files share no stretch of time on one clock: {'; '.join(spans)}. Check `time` "
            "and `timezone`."
        )


def _ended(track: Track, end: Tick) -> Track:
    """A file that stops early is held no longer than its longest step, and is then missing."""
    rows = track.rows
    stop = rows.ticks[-1] + np.diff(rows.ticks).max(initial=0)
    if not rows.ticks[-1] < stop < end:
        return track
    last = Decoded(np.full_like(rows.values[:1], np.inf), np.array([stop]), rows.lines[-1:])
    return track._replace(rows=Decoded.join([rows, last]))
