"""Show how far long work is."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from .errors import InputError

Progress = bool | Callable[..., None] | None
"""A bar, by default on a terminal only, or a function of the work done, its total, and figures."""


@contextlib.contextmanager
def reporter(progress: Progress, text: str, task: str = "") -> Iterator[Callable]:
    """The user's function, or one for a bar whose `text` is formatted with the further figures.

    A bar that begins with the name of a `task` is removed at the end.
    """
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress must be True, False, None or a function, but is {progress!r}")
    elif not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        yield lambda *_: None
    else:
        from rich import console
        from rich import progress as rich

        words = rich.TextColumn("{task.description}", markup=False)
        columns = (words, rich.BarColumn(), rich.TimeElapsedColumn())
        shown = console.Console(stderr=True)
        with rich.Progress(
            *columns, console=shown, transient=bool(task), redirect_stdout=False
        ) as bar:
            line = bar.add_task(task or "Compiling", total=None)
            yield lambda done, total, *figures: bar.update(
                line, completed=done, total=total, description=text.format(*figures)
            )
