"""Whole lines from bytes that arrive in any pieces: on standard input, or in a growing file."""

import codecs
import hashlib
import os
import re
import stat
from io import FileIO
from pathlib import Path
from typing import Any

from .._errors import InputError

PIECE = 2**16
_LONGEST_LINE = 2**22
_HEAD, _TAIL = 4096, 256
"""So many bytes, at the top of a file and before the place reached, tell it from another."""


class Lines:
    """`rest` is the line that has not ended yet."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding, self._decoder = encoding or "utf-8", None
        self.rest, self._after_cr = "", False

    def feed(self, data: bytes) -> list[str]:
        if self._decoder is None:
            encoding = "utf-16" if data[:1] in (b"\xff", b"\xfe") else self._encoding
            self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        text = self._decoder.decode(data)
        # A line ends at its CR, so the LF that follows in the next piece ends no other.
        fresh = text.removeprefix("\n") if self._after_cr else text
        if text:  # Part of a character decodes to nothing.
            self._after_cr = text.endswith("\r")
        *lines, self.rest = re.split(r"\r\n?|\n", self.rest + fresh)
        if len(self.rest) > _LONGEST_LINE:
            raise InputError(f"a line of the input is over {_LONGEST_LINE:,} characters long")
        return lines


class Follower:
    """Reads a file from its top and as it grows. `rest` is the line that has not ended yet."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._encoding = path, encoding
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

    def snapshot(self) -> dict[str, Any]:
        """The place after the lines given so far, ready for JSON."""
        return {"head": _digest(self._head), "bytes": self._offset, "lines": self._count}

    def resume(self, saved: dict[str, Any]) -> bool:
        """Pass over the lines up to a snapshot, if this is still the file that it was taken of."""
        head = _read(self._file, 0, min(saved["bytes"], _HEAD))
        same = _digest(head) == saved["head"] and self.path.stat().st_size >= saved["bytes"]
        self._skip = saved["lines"] if same else 0
        return same

    def read(self) -> list[str] | None:
        """The lines that the next bytes end, or None if there are none that go on from the last."""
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
        if not self._goes_on(self._file):
            self._from_the_top()
            return True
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
        return tail == self._tail and _read(file, 0, len(self._head)) == self._head

    def _from_the_top(self) -> None:
        self._lines, self._head, self._tail = Lines(self._encoding), b"", b""
        self._offset = self._count = self._skip = 0


def _read(file: FileIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    return file.read(size) or b""


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
