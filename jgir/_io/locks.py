"""Locks that the system gives up when their process ends, even by a kill."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from .._core.errors import InputError


@contextlib.contextmanager
def sole_user(path: Path) -> Iterator[None]:
    """Keep other processes from using `path` through this function, or raise if one does."""
    # The file itself is replaced at every save, which would leave its lock behind.
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name}.lock")
    try:
        file = open_locked(lock, "ab")
    except OSError as error:
        raise InputError(f"cannot lock {path} with {lock}: {error.strerror or error}") from None
    if file is None:
        raise InputError(f"{path} is in use by another jgir watch. Give each log its own --state")
    try:
        yield
    finally:
        remove_locked(file, lock)


def open_locked(path: Path, mode: Literal["ab", "xb", "r+b"]) -> BinaryIO | None:
    """The file, locked until it is closed, or None if it is locked already."""
    while True:
        file = open(path, mode)  # noqa: SIM115
        if not _lock(file):
            file.close()
            return None
        # Its last holder may have removed it between the opening and the lock.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                return file
        file.close()


def remove_locked(file: BinaryIO, path: Path) -> None:
    """Remove and close a file from `open_locked`, with no moment at which another could take it."""
    with contextlib.suppress(OSError), file:
        close_on_windows(file)
        path.unlink()


def close_on_windows(file: BinaryIO) -> None:
    """There an open file can be neither renamed nor removed."""
    if sys.platform == "win32":
        file.close()


def _lock(file: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error comes from a file system with no locks, which must still be usable.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
