"""Whole lines from bytes that arrive in any pieces: on standard input, or in a growing file."""

import codecs
import collections
import hashlib
import logging
import os
import re
import stat
import statistics
from io import FileIO
from pathlib import Path
from typing import TypedDict

from ..._core.errors import InputError
from .block import Source
from .columns import Columns
from .sources import WORKBOOK_MARKS, find_code_page, find_encoding

PIECE = 2**16
_LONGEST_LINE = 2**22
_HEAD, _TAIL = 4096, 256
"""So many bytes, at the top of a file and before the place reached, tell it from another."""
_LEAST_SECONDS, _USUAL_WAITS = 10.0, 5
_logger = logging.getLogger(__name__)


class Place(TypedDict):
    """How far a file has been read, and a digest of its top. The names are a file format."""

    head: str
    bytes: int
    lines: int


class Lines:
    """`rest` is the line that has not ended yet."""

    def __init__(self, columns: Columns) -> None:
        self._source = Source(columns, live=True)
        self._decoder: codecs.IncrementalDecoder | None = None
        self._undecoded, self._first = b"", True
        self._rest, self._after_cr = "", False

    @property
    def rest(self) -> str:
        return self._rest + self._undecoded.decode(errors="replace")

    def _decode(self, data: bytes) -> str:
        """Choose the encoding as for a file, at the first whole line that is not plain ASCII."""
        if self._decoder is not None:
            return self._decoder.decode(data)
        data = self._undecoded + data
        if self._first and data.startswith(WORKBOOK_MARKS):
            raise InputError(
                "a workbook cannot be read as it grows. Use jgir detect, or log to CSV"
            )
        ended = b"\n" in data or b"\r" in data or len(data) > _LONGEST_LINE
        wide = self._first and re.match(rb"(?s)\xff|\xfe|\x1f\x8b|.\0.\0|\0.\0[^\0]", data)
        self._undecoded = b"" if ended else data
        if not ended:
            return ""
        self._first = False
        # Noise on a serial line must not pass for a binary file, or for UTF-16.
        if wide or self._source.columns.encoding:
            encoding = find_encoding(data, self._source)
        elif data.isascii():
            return data.decode("ascii")
        else:
            encoding = find_code_page(self._rest.encode() + data, self._source)
        for message in self._source.notes:
            _logger.info(message)
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        return self._decoder.decode(data)

    def feed(self, data: bytes) -> list[str]:
        text = self._decode(data)
        # A line ends at its CR, so the LF that follows in the next piece ends no other.
        fresh = text.removeprefix("\n") if self._after_cr else text
        if text:  # Part of a character decodes to nothing.
            self._after_cr = text.endswith("\r")
        *lines, self._rest = re.split(r"\r\n?|\n", self._rest + fresh)
        if len(self._rest) > _LONGEST_LINE:
            raise InputError(f"a line of the input is over {_LONGEST_LINE:,} characters long")
        return lines


class Follower:
    """Reads a file from its top and as it grows. `rest` is the line that has not ended yet."""

    def __init__(self, path: Path, columns: Columns) -> None:
        self.path, self._columns = path, columns
        try:
            if not stat.S_ISREG(path.stat().st_mode):
                raise InputError(f"--follow takes an ordinary file. Pipe {path} in instead")
            self._file = FileIO(path)
        except OSError as error:
            raise InputError(f"cannot follow {path}: {error.strerror or error}") from None
        self._from_the_top()

    @property
    def rest(self) -> str:
        return self._lines.rest

    def close(self) -> None:
        self._file.close()

    def snapshot(self) -> Place:
        return {"head": _digest(self._head), "bytes": self._offset, "lines": self._count}

    def resume(self, saved: Place) -> bool:
        """Pass over the lines up to a snapshot, if this is still the file that it was taken of."""
        start = _hole(self._file)
        head = _read(self._file, start, min(max(saved["bytes"] - start, 0), _HEAD))
        same = (
            _digest(head) == saved["head"] and self.path.stat().st_size >= saved["bytes"] >= start
        )
        self._skip = saved["lines"] if same else 0
        return same

    def read(self) -> list[str] | None:
        """The lines that the next bytes end, or None if there are none that go on from the last."""
        if not self._offset and (hole := _hole(self._file)):
            # The cut may have gone through a line, whose end must not pass for a row.
            self._start, self._offset, self._skip = hole, hole, max(self._skip, 1)
        data = _read(self._file, self._offset - len(self._tail), len(self._tail) + PIECE)
        if not data.startswith(self._tail) or data == self._tail:
            return None
        new, self._tail = data[len(self._tail) :], data[-_TAIL:]
        self._offset += len(new)
        self._head += new[: _HEAD - len(self._head)]
        lines = self._lines.feed(new)
        known, self._count = max(self._skip - self._count, 0), self._count + len(lines)
        return lines[known:]

    def start_over(self) -> bool:
        """Go to the top of what has the name now, if the file was cut short or has been left."""
        # An empty file has yet to show where its writer goes on.
        if not self._goes_on(self._file) and os.fstat(self._file.fileno()).st_size:
            lines, reached = self._lines, self._offset
            self._from_the_top()
            if _hole(self._file) != reached:
                return True
            self._lines, self._start, self._offset = lines, reached, reached
            return False
        try:
            named = self.path.stat()
            own = os.fstat(self._file.fileno())
            # Until the new file has something, the writer may still be at the old one.
            if os.path.samestat(named, own) or not named.st_size or own.st_size > self._offset:
                return False
            new = FileIO(self.path)
        except FileNotFoundError:
            return False
        self._file.close()
        self._file = new
        # Some writers replace the file with a longer copy.
        if self._goes_on(new):
            return False
        self._from_the_top()
        return True

    def _goes_on(self, file: FileIO) -> bool:
        tail = _read(file, self._offset - len(self._tail), len(self._tail))
        return tail == self._tail and _read(file, self._start, len(self._head)) == self._head

    def _from_the_top(self) -> None:
        self._lines, self._head, self._tail = Lines(self._columns), b"", b""
        self._start = self._offset = self._count = self._skip = 0


class Stall:
    """Notices that a live log has stopped, which must not pass for a healthy plant.

    With no `limit`, in seconds, rows are late after five periods or five usual waits.
    """

    def __init__(self, limit: float | None, now: float) -> None:
        self._limit, self._last, self._idle = limit, now, False
        self._waits = collections.deque([0.0], maxlen=9)

    def arrived(self, now: float) -> None:
        if self._idle:
            self._waits.append(now - self._last)
        self._last, self._idle = now, False

    def waiting(self, now: float, period: float) -> float | None:
        """No row has come. Gives the seconds since the last, if they are over the limit."""
        usual = max(period, statistics.median_low(self._waits))
        limit = self._limit or max(_LEAST_SECONDS, _USUAL_WAITS * usual)
        self._idle = True
        return now - self._last if now - self._last > limit else None


def _read(file: FileIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size) or b""


def _hole(file: FileIO) -> int:
    """Count the zeros at the top, left by a writer that kept its place in an emptied file."""
    size = 0
    while (data := _read(file, size, PIECE)) and not data.lstrip(b"\0"):
        size += len(data)
    size += len(data) - len(data.lstrip(b"\0"))
    return size if size > 3 else 0  # UTF-32 may start with three.


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
