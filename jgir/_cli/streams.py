"""Standard output and error that may close or fill up while a command runs."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO


class OutputError(Exception):
    """The results could not be delivered. Click would turn an OSError into the status 1."""


_results: list[Any] = []
"""Standard output, while `sys.stdout` is diverted."""


def results() -> TextIO:
    return _results[0] if _results else sys.stdout


def note(message: str, kind: str = "note") -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


def divert_prints() -> None:
    """For the rest of the command, only what is written to `results` reaches standard output."""
    _results.append(sys.stdout)
    sys.stdout = sys.stderr


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """A failure of standard output raises `OutputError`. One of standard error loses only notes."""
    out, err = _Guarded(sys.stdout, vital=True), _Guarded(sys.stderr, vital=False)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):  # pyright: ignore[reportArgumentType]
        try:
            yield
        finally:
            _results.clear()


class _Guarded:
    """`stream` is None if it was closed before the command began."""

    def __init__(self, stream: TextIO | None, vital: bool) -> None:
        self._stream, self._vital = stream, vital

    def __getattr__(self, name: str) -> Any:
        return None if self._stream is None and name == "encoding" else getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def write(self, text: str) -> int:
        with self._guard():
            if self._stream is None:
                raise BrokenPipeError(errno.EPIPE, "closed")
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guard():
            if self._stream is not None:
                self._stream.flush()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python flushes again at exit, and would replace the status with 120.
            with contextlib.suppress(OSError, AttributeError), open(os.devnull, "wb") as null:
                os.dup2(null.fileno(), self.fileno())
            if self._vital:
                cause = "it was closed" if error.errno == errno.EPIPE else error.strerror
                message = f"cannot write to standard output: {cause}. The results are incomplete"
                raise OutputError(message) from None
