"""Files that outlive a crash and a second process: atomic writes, and locks that a kill ends."""

import contextlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from .._core.errors import InputError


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
def sole_user(path: Path) -> Iterator[None]:
    """Keep other processes from using `path` through this function, or raise if one does."""
    # The file itself is replaced at every save, which would leave its lock behind.
    target = Path(os.path.realpath(path))
    lock = target.with_name(f".{target.name}.lock")
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(_claimed(lock, "ab"))
        except BlockingIOError:
            raise InputError(
                f"{path} is in use by another jgir watch. Give each log its own --state"
            ) from None
        except OSError as error:
            raise InputError(f"cannot lock {path} with {lock}: {error.strerror or error}") from None
        yield


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    prefix = f".{target.name[:40]}."
    # A writer holds a lock on its temporary file, so one that can be claimed was left by a kill.
    leftover = re.compile(re.escape(prefix) + r"[0-9a-f]{12}\.tmp")
    with contextlib.suppress(OSError):
        for name in filter(leftover.fullmatch, os.listdir(target.parent)):
            with contextlib.suppress(OSError), _claimed(target.with_name(name), "r+b"):
                pass
    # Unlike tempfile's, a file made by open() gets the permissions that the umask asks for.
    temporary = target.with_name(f"{prefix}{secrets.token_hex(6)}.tmp")
    with _claimed(temporary, "xb", wait=True) as file:
        if target.exists():
            shutil.copymode(target, temporary)
        yield file
        file.flush()
        os.fsync(file.fileno())
        _close_on_windows(file)
        os.replace(temporary, target)
    # Syncing the folder makes the rename outlive a power cut. Not every system can do it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def _claimed(
    path: Path, mode: Literal["ab", "xb", "r+b"], wait: bool = False
) -> Iterator[BinaryIO]:
    """The file, locked for the block and then removed. BlockingIOError if another holds it."""
    import filelock

    while True:
        with open(path, mode) as file:
            locked = True
            # An error comes from a file system with no locks, which must still be usable.
            with contextlib.suppress(OSError):
                locked = filelock.lock_descriptor(file.fileno(), blocking=wait)
            if not locked:
                raise BlockingIOError
            # Its last holder may have removed it between the opening and the lock.
            try:
                if not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    continue
            except FileNotFoundError:
                continue
            try:
                yield file
                return
            finally:
                with contextlib.suppress(OSError), file:
                    _close_on_windows(file)
                    path.unlink()


def _close_on_windows(file: BinaryIO) -> None:
    """There an open file can be neither renamed nor removed."""
    if sys.platform == "win32":
        file.close()
