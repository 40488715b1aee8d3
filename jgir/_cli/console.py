"""What the commands print, on streams that may close or fill up while they run."""

import contextlib
import errno
import io
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

from .._core.errors import harmless
from .._core.progress import reporter

RUNS_DONE = "{:,} of {:,} runs"
_QUIET_SECONDS = 4


class OutputError(Exception):
    """The results could not be delivered. Click would turn an OSError into the status 1."""


class _Guarded:
    """A failure of a `vital` stream raises `OutputError`. One of another only loses the text."""

    def __init__(self, stream: TextIO | None, vital: bool) -> None:
        # One that was closed before the command began is None. Its stand-in refuses to write.
        self._stream, self._vital = stream or io.TextIOBase(), vital

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], int | None]) -> None:
        try:
            action()
        except OSError as error:
            # Python flushes again at exit, and would replace the status with 120.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as null:
                os.dup2(null.fileno(), self._stream.fileno())
            if self._vital:
                cause = "it was closed" if error.errno in (errno.EPIPE, None) else error.strerror
                message = f"cannot write to standard output: {cause}. The results are incomplete"
                raise OutputError(message) from None


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage(), "warning" if record.levelno > logging.INFO else "note")


_results = _Guarded(sys.stdout, vital=True)
"""Standard output, even once a model's own prints have been turned away from it."""


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """Guard both streams, and send what the library logs to standard error."""
    global _results
    _results, notes = _Guarded(sys.stdout, vital=True), _Guarded(sys.stderr, vital=False)
    logger = logging.getLogger("jgir")
    logger.handlers, logger.propagate = [_Notes()], False
    logger.setLevel(logging.INFO)
    with contextlib.redirect_stdout(_results), contextlib.redirect_stderr(notes):
        yield


def say(*lines: str) -> None:
    text = _by_line("\n".join(lines)) + "\n"
    if not "±".encode(_results.encoding or "ascii", "ignore"):
        text = text.replace("±", "+-")
    _results.write(text)


def _by_line(text: str) -> str:
    return "\n".join(map(harmless, text.split("\n")))


def flush() -> None:
    _results.flush()


def note(message: str | None, kind: str = "note") -> None:
    if message:
        print(f"{kind}: {_by_line(message)}", file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    """JSON has no inf or NaN, so they become null."""
    say(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None)))
    flush()


def print_table(*rows: Sequence[str]) -> None:
    """Plain aligned columns, which survive a pipe and never wrap."""
    rows = tuple([harmless(cell).replace("±", "+-") for cell in row] for row in rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


@contextlib.contextmanager
def working(task: str, aloud: bool = False, text: str = "{}") -> Iterator[Callable[..., None]]:
    """Show on a terminal that `task` is running. The function given adds how far, as `text`.

    With `aloud` and no terminal, a long task says so in a note every few seconds.
    """
    if not sys.stderr.isatty():
        said = time.monotonic()

        def tell(*figures: object) -> None:
            nonlocal said
            if aloud and time.monotonic() > said + _QUIET_SECONDS:
                said = time.monotonic()
                note(f"{task.lower()}: {text.format(*figures)}")

        yield tell
        return
    with reporter(True, "{}: " + text, task) as report:
        yield lambda *figures: report(0, None, task, *figures)
