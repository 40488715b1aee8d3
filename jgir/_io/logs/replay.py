"""Tell the lines that a restarted reader has had before, in a log with no times to go by."""

import dataclasses
import zlib

from ..._core.errors import InputError


def checksum(text: str, running: int = 0) -> int:
    return zlib.crc32(f"{text.strip()}\n".encode(errors="replace"), running)


@dataclasses.dataclass
class Progress:
    """The lines that were read. The names are a file format."""

    consumed: int = 0  # lines of data, with empty rows that may be samples
    checksum: int = 0  # of those lines
    title_checksum: int | None = None  # of the log's first line, if that is not data
    first_checksum: int | None = None  # of its first line of data
    empty_rows: int = 0  # that become samples if more data follows

    def consume(self, text: str) -> None:
        if not self.consumed:
            self.first_checksum = checksum(text)
        self.consumed += 1
        self.checksum = checksum(text, self.checksum)


class Replay:
    """Passes over the first `count` lines, which must be those of `progress`."""

    def __init__(self, progress: Progress, count: int) -> None:
        self._progress, self._left, self._seen, self._checksum = progress, count, 0, 0

    def skips(self, text: str, line: int) -> bool:
        if not self._left:
            return False
        self._checksum = checksum(text, self._checksum)
        self._left, self._seen = self._left - 1, self._seen + 1
        if (self._seen == 1 and self._checksum != self._progress.first_checksum) or (
            not self._left and self._checksum != self._progress.checksum
        ):
            raise InputError(
                f"The input, up to line {line}, is not the log that the checkpoint was made "
                "from. Feed that log from its top, resume without replay if these rows follow "
                "it, or start without the checkpoint."
            )
        return True

    def finish(self) -> None:
        if self._left > self._progress.empty_rows:
            raise InputError(
                f"The input ended {self._left:,} row(s) short of the checkpoint. Feed the "
                "whole log again, or resume without replay if these rows are new."
            )
