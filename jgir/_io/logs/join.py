"""Join several tags, or several files, on time."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError
from .block import BLOCK_VALUES, Rows, Source
from .cells import Decoder
from .columns import Columns, listing, name_key
from .grid import Grid
from .numbers import CellError
from .series import gather, read_series
from .sources import describe, read_blocks
from .survey import Survey, survey
from .times import as_text


class Series(NamedTuple):
    """Rows with times of their own. Column `take[i]` of them is `places[i]` of the log's."""

    rows: Rows
    kind: str
    places: list[int]
    take: list[int]


def is_several(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    return os.path.isdir(os.path.expanduser(source)) if is_path else type(source) in (list, tuple)


def read_tags(source: Any, columns: Columns, described: Source) -> list[Series]:
    """Split a log in long format, whose rows may be in order only within each tag."""
    decoder, seen, blocks = Decoder(columns, described), {}, []
    for block in read_blocks(source, columns, described):
        try:
            block.cells[1] = tags = as_text(block.cells[1]).fill_null("")
        except CellError as error:
            raise described.error(block.lines[0], columns.tag, error) from None
        keys = {tag: name_key(tag) for tag in tags.unique(maintain_order=True)}
        seen |= keys if len(seen) < 100 else {}
        block.cells[1] = tags.replace_strict(keys)
        blocks.append(block[np.flatnonzero(block.cells[1].is_in(list(columns.tags)))])
    table = gather(blocks, described)
    rows_of = {key: np.flatnonzero(table.cells[1] == key) for key in columns.tags}
    for key, rows in rows_of.items():
        if not len(rows):
            raise no_tag(columns, key, list(seen), described)
    if others := [tag for tag, key in seen.items() if key not in columns.tags]:
        described.notes.append(f"Passed over the rows of other tags: {listing(others)}.")
    table = decoder.settle(dataclasses.replace(table, cells=[table.cells[0], *table.cells[2:]]))
    decoder.first_ticks(table)
    found = []
    for key, places in columns.tags.items():
        parts = read_series(iter([table[rows_of[key]]]), decoder, columns, described, places[0])
        found.append(_series(list(parts), decoder, places, [0] * len(places), described))
    return found


def no_tag(columns: Columns, key: str, seen: Sequence[str], source: Source) -> InputError:
    return InputError(
        f"{source.name} has no row with the tag {columns.numbers[columns.tags[key][0]]!r}. Column "
        f"{columns.tag!r} holds {listing(seen)}."
    )


def read_files(source: Any, columns: Columns, described: Source) -> list[Series]:
    """Read each column from the one file that has it."""
    if columns.time is None or columns.tag is not None:
        raise InputError(
            f"Cannot read {described.name}: the files of a list or a folder are joined on time, "
            "which needs `time` and does not go with `tag`."
        )
    if isinstance(source, str | os.PathLike):
        looks = surveys(source, columns)
        files, keys = list(looks), [each.keys for each in looks.values()]
    else:
        files, keys = list(source), [survey(file, columns).keys for file in source]
    owned: dict[int, list[tuple[int, str]]] = {}
    for at, name in enumerate(columns.numbers):
        owner, own_name = _owner(name, files, keys, described)
        owned.setdefault(owner, []).append((at, own_name))
    found = []
    for owner, wanted in owned.items():
        names = list({name_key(name): name for _, name in wanted}.values())
        take = [list(map(name_key, names)).index(name_key(name)) for _, name in wanted]
        codes = {name: tuple(columns.codes[at].words) for at, name in wanted}
        roles = {"outputs": names, "inputs": (), "parameters": (), "running": None}
        own, part = dataclasses.replace(columns, **roles, missing=codes), describe(files[owner])
        decoder = Decoder(own, part)
        blocks = map(decoder.settle, read_blocks(files[owner], own, part))
        parts = list(read_series(blocks, decoder, own, part))
        found.append(_series(parts, decoder, [at for at, _ in wanted], take, part))
        described.notes += [f"{part.name}: {note}" for note in part.conclude()]
    _check_clocks(found, [describe(files[owner]).name for owner in owned])
    described.notes.append(f"Joined {len(found)} file(s) on time.")
    end = max(series.rows.ticks[-1] for series in found)
    return [_ended(series, end) if columns.resample == "hold" else series for series in found]


def merged(found: list[Series], width: int, same_time: bool) -> Iterator[Rows]:
    """Give all rows in the order of time. With `same_time`, rows that share one become one."""
    ticks = np.concatenate([series.rows.ticks for series in found])
    owner = np.repeat(np.arange(len(found)), [len(series.rows) for series in found])
    index = np.concatenate([np.arange(len(series.rows)) for series in found])
    # A time that repeats within one series needs a row for each repeat.
    repeat = index - np.concatenate([np.searchsorted(s.rows.ticks, s.rows.ticks) for s in found])
    order = np.lexsort((repeat, ticks))
    fresh = np.append(True, (np.diff(ticks[order]) != 0) | (np.diff(repeat[order]) != 0))
    row = np.cumsum(fresh) - 1 if same_time else np.arange(len(order))
    size = max(BLOCK_VALUES // width, 10_000)
    for first in range(0, row[-1] + 1, size):
        start, stop = np.searchsorted(row, [first, first + size])
        at, to = order[start:stop], row[start:stop] - first
        count = to[-1] + 1
        rows = Rows(
            np.full((count, width), np.nan), np.zeros(count, ticks.dtype), np.zeros(count, int)
        )
        for i, series in enumerate(found):
            own, target = series.rows[index[at[owner[at] == i]]], to[owner[at] == i]
            rows.values[target[:, None], series.places] = own.values[:, series.take]
            rows.ticks[target], rows.lines[target] = own.ticks, own.lines
        yield rows


def _series(
    parts: list[Rows], decoder: Decoder, places: list[int], take: list[int], source: Source
) -> Series:
    rows = Rows.join(parts) if parts else None
    if rows is None or decoder.format is None or rows.blank.all():
        raise InputError(f"{source.name} has no value in the columns that are read from it.")
    return Series(rows[~rows.blank], decoder.format.kind, places, take)


def surveys(path: Any, columns: Columns) -> dict[Path, Survey]:
    """Look at a file, or at those in a folder, which may hold other things than logs too."""
    if not is_several(path):
        return {Path(path): survey(path, columns)}
    try:
        files = sorted(Path(path).expanduser().iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    found = {}
    for file in files:
        with contextlib.suppress(InputError):
            if file.is_file() and not file.name.startswith("."):
                found[file] = survey(file, columns)
    return found


def _owner(name: str, files: list[Any], keys: list[Any], source: Source) -> tuple[int, str]:
    """Which file has a column, and its name there. "imu:x" is x in the file named like imu."""
    names = [describe(file).name for file in files]
    own, owners = name, [i for i in range(len(files)) if name_key(name) in keys[i]]
    if not owners and ":" in name:
        part, own = name.split(":", 1)
        owners = [i for i in range(len(files)) if name_key(own) in keys[i]]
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


def _check_clocks(found: list[Series], names: list[str]) -> None:
    kinds = {"local" if series.kind == "date" else series.kind for series in found}
    starts, ends = ([series.rows.ticks[at] for series in found] for at in (0, -1))
    if len(kinds) > 1 or max(starts) > min(ends):
        spans = (
            f"{name} runs from {Grid(series.kind).label(start)} to {Grid(series.kind).label(end)}"
            for name, series, start, end in zip(names, found, starts, ends, strict=True)
        )
        raise InputError(
            f"The files share no stretch of time on one clock: {'; '.join(spans)}. Check `time` "
            "and `timezone`."
        )


def _ended(series: Series, end: Any) -> Series:
    """A file that stops early is held no longer than its longest step, and is then missing."""
    rows = series.rows
    stop = rows.ticks[-1] + np.diff(rows.ticks).max(initial=0)
    if not rows.ticks[-1] < stop < end:
        return series
    last = Rows(np.full_like(rows.values[:1], np.inf), np.array([stop]), rows.lines[-1:])
    return series._replace(rows=Rows.join([rows, last]))
