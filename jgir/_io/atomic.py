"""Write a file so that a reader, or a crash, finds the old content or the new and never a part."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._core.errors import InputError
from .locks import close_on_windows, open_locked, remove_locked


def write_atomically(path: str | os.PathLike[str], data: str | bytes) -> None:
    """Replace the content of `path` with `data`. Text is written as UTF-8."""
    with open_atomically(path) as file:
        file.write(data.encode() if isinstance(data, str) else data)


@contextlib.contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary file that takes the place of `path` if the block ends without an error."""
    try:
        # A rename would replace a device or a pipe, such as /dev/stdout, with an ordinary file.
        in_place = os.path.exists(path) and not os.path.isfile(path)
        with open(path, "wb") if in_place else _replacing(Path(os.path.realpath(path))) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Name a file in a folder "
            "that exists, has room and may be written to."
        ) from error


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    prefix = f".{target.name[:40]}."
    _remove_leftovers(target.parent, prefix)
    while True:
        # Unlike tempfile's, a file made by open() gets the permissions that the umask asks for.
        temporary = target.with_name(f"{prefix}{secrets.token_hex(6)}.tmp")
        if file := open_locked(temporary, "xb"):
            break
    try:
        if target.exists():
            shutil.copymode(target, temporary)
        yield file
        file.flush()
        os.fsync(file.fileno())
        close_on_windows(file)
        os.replace(temporary, target)
    finally:
        remove_locked(file, temporary)
    # Syncing the folder makes the rename outlive a power cut. Not every system can do it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _remove_leftovers(folder: Path, prefix: str) -> None:
    """A writer holds a lock on its temporary file, so one with none was left by a kill."""
    pattern = re.compile(re.escape(prefix) + r"[0-9a-f]{12}\.tmp")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                if file := open_locked(folder / name, "r+b"):
                    remove_locked(file, folder / name)
