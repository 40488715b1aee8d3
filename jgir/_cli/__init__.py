"""The command line."""

import re
import sys
import traceback
import warnings
from typing import Any

import typer

from .._errors import FilterError, InputError
from . import calibrate, check, demo, detect, evaluate, fit, resources, simulate, tune, watch
from .console import note
from .streams import OutputError, guarded_streams, results
from .user_model import users_mistake

_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED|Out of memory|std::bad_alloc"

app = typer.Typer(
    help="Find faults in logs of dynamic systems: which, when and how big. Start with: jgir demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    fit.fit,
    check.check,
    simulate.simulate,
    calibrate.calibrate,
    tune.tune,
    evaluate.evaluate,
    detect.detect,
    watch.watch,
):
    app.command()(command)


def main() -> None:
    resources.configure(sys.argv[1] if sys.argv[1:] else None)
    warnings.showwarning = _show_warning
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Exit with 0 if the command ran, 2 for bad input or a known failure, and 3 for a bug."""
    with guarded_streams():
        try:
            try:
                app(arguments, prog_name="jgir")
            finally:
                results().flush()
        except Exception as error:
            # Python's own status for this is 1, which here means that a fault was found.
            if message := _explained(error):
                note(message, "error")
                sys.exit(2)
            traceback.print_exc()
            sys.exit(3)


def _explained(error: Exception) -> str | None:
    """What to tell the user, or None if it is a bug."""
    if isinstance(error, InputError | FilterError | OutputError):
        return str(error)
    # XLA raises this as more than one type of exception.
    if isinstance(error, MemoryError) or re.search(_OUT_OF_MEMORY, str(error)):
        return "out of memory. Use fewer rows or runs, or a shorter window"
    if isinstance(error, OSError) and error.errno:
        return f"{error.filename or 'the system'}: {error.strerror}"
    return users_mistake(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(str(message), "warning")
