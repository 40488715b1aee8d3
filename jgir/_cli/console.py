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
from typing import TextIO

from .._core.errors import InputError
from .._core.progress import reporter
from .._core.text import aligned, harmless

RUNS_DONE = "{:,} of {:,} runs"
_QUIET_SECONDS = 4


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage(), "warning" if record.levelno > logging.INFO else "note")


_results: TextIO | None = sys.stdout
"""Standard output, even once a model's own prints have been turned away from it."""


@contextlib.contextmanager
def own_streams() -> Iterator[None]:
    """Pass Click's help through `say`, and what the library logs through `note`."""
    global _results
    _results, logger = sys.stdout, logging.getLogger("jgir")
    logger.handlers, logger.propagate = [_Notes()], False
    logger.setLevel(logging.INFO)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            yield
        finally:
            if text := printed.getvalue():
                say(text.rstrip())


def say(*lines: str) -> None:
    """A failure is no OSError, which Click would turn into the status 1."""
    if cause := _failure_to_write(_results, "\n".join(lines)):
        raise InputError(f"cannot write to standard output: {cause}. The results are incomplete")


def note(message: str | None, kind: str = "note") -> None:
    """If standard error fails, only the text is lost."""
    if message:
        _failure_to_write(sys.stderr, f"{kind}: {message}")


def _failure_to_write(stream: TextIO | None, text: str) -> str | None:
    """Write the text, and give the cause if that fails. A stream closed at the start is None."""
    if stream is None:
        return "it was closed"
    if not "±".encode(stream.encoding or "ascii", "ignore"):
        text = text.replace("±", "+-")
    try:
        stream.write("".join(harmless(line) + "\n" for line in text.split("\n")))
        stream.flush()
    except OSError as error:
        # Python flushes again at exit, and would replace the status with 120.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), stream.fileno())
        return "it was closed" if error.errno in (errno.EPIPE, None) else error.strerror


def print_json(value: object) -> None:
    """JSON has no inf or NaN, so they become null."""
    say(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None)))


def table(*rows: Sequence[str]) -> str:
    """Aligned columns, in signs that any terminal has."""
    return aligned([[cell.replace("±", "+-") for cell in row] for row in rows])


@contextlib.contextmanager
def working(task: str, aloud: bool = False, text: str = "{}") -> Iterator[Callable[..., None]]:
    """Show on a terminal that `task` is running. The function given adds how far, as `text`.

    With `aloud` and no terminal, a long task says so in a note every few seconds.
    """
    said, aloud = time.monotonic(), aloud and not (sys.stderr and sys.stderr.isatty())

    def tell(*figures: object) -> None:
        nonlocal said
        show(0, None, task, *figures)
        if aloud and time.monotonic() > said + _QUIET_SECONDS:
            said = time.monotonic()
            note(f"{task.lower()}: {text.format(*figures)}")

    with reporter(None, "{}: " + text, task) as show:
        yield tell
