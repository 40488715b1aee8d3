"""Read blocks of cells as rows in the order of time: from one table, or from tags or files."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ..._core.errors import InputError
from .block import BLOCK_VALUES, UNEVEN_SHARE, VALUES_AT_ONCE, Block, Decoded, Source
from .clock import Placer, find_period, first_values
from .columns import listing, name_key
from .grid import Tick
from .sources import read_blocks
from .survey import is_folder, survey, surveys
from .times import TimeFormat, as_text, join_time, newest_first

FIRST_ROWS = 10_000  # that show the format, the order and the period
_EARLIEST = -(2**63)
_REVERSED = "The newest row comes first, so the order was reversed."
_RESET = "Correct a time that is mistyped, and split the log where its clock was reset."
_REPEATS = (
    "If the date and the time of day are in separate columns, name them all in `time`. If each row "
    f"holds one of several signals, set `tag` and `value`. {_RESET}"
)

Track = tuple[Decoded, Sequence[int]]
"""The rows of one tag or file, and the places of their columns in `Columns.numbers`."""


def read_rows(source: Source) -> tuple[Placer, Iterator[Decoded]]:
    """Give what puts rows on the grid, and all the rows. The first of them show the period."""
    columns = source.columns
    several = isinstance(source.origin, list | tuple) or is_folder(source.origin)
    if joined := several or columns.tag is not None:
        tracks = _files(source) if several else _tags(source)
        first, rows = [rows for rows, _ in tracks], _merged(tracks, source)
    else:
        rest = _table(source, range(len(columns.numbers)))
        rows = itertools.chain(first := list(itertools.islice(rest, 1)), rest)
    if columns.clock and not (columns.period or columns.resample):
        source.period = find_period(first, source.grid.kind)
    return Placer.of(source, joined), rows


def _table(source: Source, places: Sequence[int]) -> Iterator[Decoded]:
    return _series((_prepared(block, source) for block in read_blocks(source)), places, source)


def _prepared(block: Block, source: Source) -> Block:
    """Learn the decimal mark from a block, and give it with its time in one column, the last."""
    clock, joined = source.columns.clock, {}
    if len(clock) > 1:
        with source.reading(block, *clock):
            parts = zip(*map(as_text, block[:, -len(clock) :]), strict=True)
        joined["time"] = pl.Series([join_time(row, source.columns) for row in parts])
        block = block[:, : -len(clock)]
    if not source.numbers.stated:
        marked = [x.filter(x.str.contains("[.,]"))[:1000] for x in block.select(pl.col(pl.String))]
        cells = [cell for row in itertools.zip_longest(*marked) for cell in row if cell]
        source.numbers = source.numbers_after(cells)
    return block.with_columns(**joined)


def _series(blocks: Iterator[Block], places: Sequence[int], source: Source) -> Iterator[Decoded]:
    """Read prepared blocks, oldest row first. Their cells are for `places` of the numbers."""
    rule = source.columns.duplicates
    first = _gather(blocks, source, math.inf if rule in ("last", "sort") else FIRST_ROWS)
    if source.columns.clock and newest_first(_first_ticks(first, source)):
        first = _gather(itertools.chain([first], blocks), source).reverse()
        source.notes += [] if _REVERSED in source.notes else [_REVERSED]
    pieces = _decoded(itertools.chain([first], blocks), places, source)
    if rule == "sort":
        return (_sorted(rows, source) for rows in pieces)
    return _increasing(pieces, source) if source.columns.clock else pieces


def _first_ticks(block: Block, source: Source) -> np.ndarray:
    """Take the format from a prepared block, and read the first of its times."""
    if not len(block := block.filter(_has_time(block))):
        return np.zeros(0)
    with source.reading(block, *source.columns.clock):
        if source.times is None:
            source.times = TimeFormat.find(block.to_series(-1), source.columns)
            source.notes += source.times.notes(source.columns)
        return source.times.parse_all(block.to_series(-1)[:2_000], None, source.numbers)


def _decoded(blocks: Iterator[Block], places: Sequence[int], source: Source) -> Iterator[Decoded]:
    columns, before = source.columns, None
    for block in blocks:
        found = []
        for at, cells in zip(places, block.drop("line"), strict=False):
            with source.reading(block, columns.numbers[at]):
                found.append(source.numbers.parse_all(cells, columns.codes[at]))
        values, ticks = np.stack(found, axis=1), np.zeros(len(block), np.int8)
        if columns.clock:
            if (remark := np.isnan(values).all(axis=1) & ~_has_time(block).to_numpy()).any():
                source.leave_out(block["line"].to_numpy()[remark], "with no time and no value")
                values, block = values[~remark], block.filter(~remark)
            if not len(block):
                continue
            if columns.tag:
                # A row for a tag is news of it, even with no value.
                values[np.isnan(values)] = np.inf
            filled = ~np.isnan(values) if columns.duplicates == "sort" else None
            with source.reading(block, *columns.clock):
                form = source.times = source.times or TimeFormat.find(block.to_series(-1), columns)
                ticks = form.parse_all(block.to_series(-1), before, source.numbers, filled)
            before = ticks[-1].item()
        yield Decoded(values, ticks, block["line"].to_numpy())


def _increasing(pieces: Iterator[Decoded], source: Source) -> Iterator[Decoded]:
    """Let through rows that are later than all above, and blank rows, which are judged later.

    Any other is an error, unless `duplicates` is set. With "last", one piece must be the whole log.
    """
    rule, last, total, lost, fault = source.columns.duplicates, _EARLIEST, 0, 0, None
    for rows in pieces:
        at = np.flatnonzero(~rows.blank)
        ticks = rows.ticks[at]
        highest = np.maximum.accumulate(np.append(last, ticks))
        last, total, early = highest[-1], total + len(at), ticks < highest[:-1]
        wrong = early if source.columns.keeps_repeats else ticks <= highest[:-1]
        if wrong.any():
            first = int(wrong.argmax())
            line = int(rows.lines[at[first]])
            fault = fault or (line, source.disorder(ticks[first], highest[first]))
            if rule is None:
                raise source.order_error(*fault, _cure(rows[at], int(wrong.sum()), source))
            if rule == "last":
                lowest = np.minimum.accumulate(ticks[::-1])[::-1]
                wrong, early = np.append(ticks[:-1] >= lowest[1:], False), ticks > lowest
            reason = f"whose time repeats or steps back, by the rule {rule!r}"
            source.leave_out(rows.lines[at[wrong]], reason)
            rows, lost = rows[np.delete(np.arange(len(rows)), at[wrong])], lost + early.sum()
        if len(rows):
            yield rows
    # One wrong time must not cost most of a log.
    if fault and 2 * lost > total:
        cost = f"`duplicates` would leave out {lost:,} of {total:,} rows. {_RESET}"
        raise source.order_error(*fault, cost)


def _cure(rows: Decoded, wrong: int, source: Source) -> str:
    """Offer `duplicates` only where it would cost few rows."""
    few, repeats = max(1, UNEVEN_SHARE * len(rows)), len(_merge_times(rows)[1])
    # In a zone, sorting also tells apart the two rows of an hour that comes twice.
    sort = 'If the rows are only out of order, set `duplicates` to "sort".'
    if wrong > few:
        cure = _REPEATS + f" {sort}" * (repeats <= few)
    elif not repeats or source.columns.timezone:
        cure = f"Correct a time that is mistyped. {sort}"
    else:
        cure = f'Set `duplicates` to "first" or "last" to skip {wrong:,} of {len(rows):,} rows.'
    return f"Times must increase, and {wrong:,} row(s) do not. {cure}"


def _sorted(rows: Decoded, source: Source) -> Decoded:
    """Resampling has a use for every value of one time. A grid has room for one."""
    if late := int((rows.ticks < np.maximum.accumulate(rows.ticks)).sum()):
        source.notes.append(f"Sorted {late:,} row(s) that came after a later one.")
    if source.columns.resample:
        return rows[np.argsort(rows.ticks, kind="stable")]
    merged, lost = _merge_times(rows)
    if len(lost) > max(1, UNEVEN_SHARE * len(rows)):
        what = f"{len(lost):,} of {len(rows):,} rows repeat a time with another value"
        raise source.order_error(lost[0], what, _REPEATS)
    source.leave_out(lost, "whose time repeats with another value")
    return merged


def _merge_times(rows: Decoded) -> tuple[Decoded, np.ndarray]:
    """Sort rows, and give each time one row, with the first value that each column has then.

    Also gives the lines that had another value, which is lost.
    """
    ticks, firsts, place = np.unique(rows.ticks, return_index=True, return_inverse=True)
    numbers = np.where(np.isinf(rows.values), np.nan, rows.values)
    # A cell that says "missing" gives way to a number.
    values = np.fmin(*(first_values(cells, place)[0] for cells in (numbers, rows.values)))
    lost = np.isfinite(numbers) & (numbers != values[place])
    return Decoded(values, ticks, rows.lines[firsts]), rows.lines[lost.any(axis=1)]


def _tags(source: Source) -> list[Track]:
    """Split a log in long format, whose rows may be in order only within each tag."""
    wanted, seen, blocks = source.columns.places, {}, []
    for block in read_blocks(source):
        with source.reading(block, source.names[1]):
            tags = as_text(block["1"])
        keys = {tag: name_key(tag) for tag in tags.unique(maintain_order=True)}
        seen |= keys if len(seen) < 100 else {}
        tags = tags.replace_strict(keys)
        blocks.append(block.with_columns(tags).filter(tags.is_in(list(wanted))))
    table = _gather(blocks, source)
    check_tags(set(table["1"].unique()), list(seen), source)
    if others := [tag for tag, key in seen.items() if key not in wanted]:
        source.notes.append(f"Passed over the rows of other tags: {listing(others)}.")
    _first_ticks(prepared := _prepared(table.drop("1"), source), source)
    own = prepared.with_columns(table["1"]).partition_by("1", include_key=False, as_dict=True)
    series = (_series(iter([own.pop((key,))]), at[:1], source) for key, at in wanted.items())
    return [(_whole(rows, source), at) for rows, at in zip(series, wanted.values(), strict=True)]


def check_tags(present: set[str], seen: Sequence[str], source: Source) -> None:
    """Refuse a log unless the key of each tag that is asked for is `present`."""
    if lacking := [name for name in source.columns.numbers if name_key(name) not in present]:
        raise InputError(
            f"{source.name} has no row with the tag {lacking[0]!r}. Column {source.columns.tag!r} "
            f"holds {listing(seen)}."
        )


def _files(source: Source) -> list[Track]:
    """Read each column from the one file that has it, of a list or a folder."""
    columns, origin = source.columns, source.origin
    if columns.time is None or columns.tag is not None:
        raise InputError(
            f"Cannot read {source.name}: the files of a list or a folder are joined on time, "
            "which needs `time` and does not go with `tag`."
        )
    if isinstance(origin, list | tuple):
        found = [(file, survey(file, columns)) for file in origin]
    else:
        found = surveys(source.name, columns).items()
    files = {Source(columns, file): seen.keys for file, seen in found}
    owned: dict[Source, dict[int, str]] = {}
    for at, name in enumerate(columns.numbers):
        owner, own_name = _owner(name, files, source)
        owned.setdefault(owner, {})[at] = own_name
    tracks, spans = [], []
    for file, wanted in owned.items():
        file.names, places = (*wanted.values(), *columns.clock), list(wanted)
        tracks.append((rows := _whole(_table(file, places), file), places))
        start, end = map(file.grid.label, rows.ticks[[0, -1]])
        spans.append(f"{file.name} runs from {start} to {end}")
        source.notes += [f"{file.name}: {note}" for note in file.conclude()]
    kinds = {file.grid.kind for file in owned}
    starts, ends = zip(*(rows.ticks[[0, -1]] for rows, _ in tracks), strict=True)
    if (len(kinds) > 1 and kinds != {"date", "local"}) or max(starts) > min(ends):
        raise InputError(
            f"The files share no stretch of time on one clock: {'; '.join(spans)}. Check `time` "
            "and `timezone`."
        )
    source.notes.append(f"Joined {len(tracks)} file(s) on time.")
    # Where one file has only dates and another has times of day, the log has times of day.
    source.times = TimeFormat("", max(kinds))
    return [(_ended(x, max(ends)) if columns.resample == "hold" else x, at) for x, at in tracks]


def _owner(name: str, files: dict[Source, frozenset[str]], source: Source) -> tuple[Source, str]:
    """Which file has a column, and its name there. "imu:x" is x in the file named like imu."""
    own, owners = name, [file for file, keys in files.items() if name_key(name) in keys]
    if not owners and ":" in name:
        part, own = name.split(":", 1)
        paths = {file: Path(file.name) for file, keys in files.items() if name_key(own) in keys}
        owners = [file for file, path in paths.items() if name_key(part) == name_key(path.stem)]
        owners = owners or [x for x, path in paths.items() if name_key(part) in name_key(path.name)]
    if not owners:
        known = sorted({key for keys in files.values() for key in keys if key})
        raise InputError(
            f"No file of {source.name} has a column {name!r}. Their columns are {listing(known)}."
        )
    if len(owners) > 1:
        raise InputError(
            f"Both {owners[0].name} and {owners[1].name} have a column {own!r}. Put a part of "
            f"the file's name before it, as in {f'{Path(owners[0].name).stem}:{own}'!r}."
        )
    return owners[0], own


def _ended(rows: Decoded, end: Tick) -> Decoded:
    """A file that stops early is held no longer than its longest step, and is then missing."""
    stop = rows.ticks[-1] + np.diff(rows.ticks).max(initial=0)
    last = Decoded(np.full_like(rows.values[:1], np.inf), np.array([stop]), rows.lines[-1:])
    return Decoded.join([rows, last]) if rows.ticks[-1] < stop < end else rows


def _merged(tracks: list[Track], source: Source) -> Iterator[Decoded]:
    """Give all rows in the order of time. With true times, rows that share one become one."""
    width = len(source.columns.numbers)
    every = np.sort(np.concatenate([rows.ticks for rows, _ in tracks]))
    starts = np.unique(every[:: max(BLOCK_VALUES // width, 10_000)])
    cuts = [[*rows.ticks.searchsorted(starts), None] for rows, _ in tracks]
    for piece in range(len(starts)):
        parts = []
        for (rows, places), cut in zip(tracks, cuts, strict=True):
            rows = rows[cut[piece] : cut[piece + 1]]
            parts.append(Decoded(np.full((len(rows), width), np.nan), rows.ticks, rows.lines))
            parts[-1].values[:, places] = rows.values
        yield interleave(parts, source.columns.resample == "none")


def interleave(series: list[Decoded], share: bool) -> Decoded:
    """Put the rows of several series in order. Those of one time may `share` a row."""
    # A time that repeats within one series needs a row for each repeat.
    repeats = np.concatenate([np.arange(len(x)) - x.ticks.searchsorted(x.ticks) for x in series])
    rows = Decoded.join(series)
    order = np.lexsort([repeats, rows.ticks])
    rows, repeats = rows[order], repeats[order]
    if not share:
        return rows
    at = np.flatnonzero(np.append(True, np.logical_or(np.diff(rows.ticks), np.diff(repeats))))
    return Decoded(np.fmax.reduceat(rows.values, at), rows.ticks[at], rows.lines[at])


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
