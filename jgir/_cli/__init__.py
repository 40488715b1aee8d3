"""The command line."""

import contextlib
import gc
import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Collection

import typer

from .._core.errors import FilterError, InputError
from .console import note, own_streams

_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED|Out of memory|std::bad_alloc"

COMMANDS = {
    "demo": (".simulating", "Find a fault in the paper's plant, and leave files to try."),
    "fit": (".fitting", "Write a calibrated monitor for healthy logs."),
    "refit": (".fitting", "Fit a monitor again, with further healthy logs."),
    "check": (".check", "Explain a monitor: its limits, and the faults it can see."),
    "simulate": (".simulating", "Write a log of the plant, healthy or with a fault."),
    "calibrate": (".calibrating", "Set the thresholds for a false-alarm budget."),
    "tune": (".calibrating", "Tune the filter by gradient, then calibrate again."),
    "evaluate": (".evaluating", "Measure false alarms, detection, delay and confusion."),
    "detect": (".monitoring", "Find the faults in a log: which, when and how big."),
    "watch": (".monitoring", "Monitor standard input or a growing file."),
}
"""Each is the function of that name in this module, with its summary."""


def application(loaded: Collection[str] = COMMANDS) -> typer.Typer:
    """The commands that are not `loaded` are only listed, which spares importing JAX for --help."""
    app = typer.Typer(
        help="Find faults in logs of dynamic systems: which, when and how big. "
        "Start with: jgir demo",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, (source, summary) in COMMANDS.items():
        module = importlib.import_module(source, __name__) if name in loaded else None
        app.command(name, short_help=summary)(getattr(module, name) if module else lambda: None)
    return app


def _chosen(arguments: list[str]) -> list[str]:
    return [word for word in arguments if word in COMMANDS][:1]


def main() -> None:
    # Importing and tracing make many objects that last, and each collection would visit them all.
    gc.disable()
    warnings.showwarning = lambda message, *_, **__: note(str(message), "warning")
    if commands := _chosen(sys.argv[1:]):
        from . import resources

        resources.configure(*commands)
        # If this fails, `run` meets the same error and gives it the right status.
        with contextlib.suppress(Exception):
            application(commands)
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)
    gc.enable()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        run(sys.argv[1:])
    finally:
        # Nor need Python's exit visit them. Every file has been closed by now.
        gc.freeze()


def run(arguments: list[str]) -> None:
    """Exit with 0 if the command ran, 2 for bad input or a known failure, and 3 for a bug."""
    try:
        with own_streams():
            application(_chosen(arguments))(arguments, prog_name="jgir")
    except Exception as error:
        # Python's own status for this is 1, which here means that a fault was found.
        message = _explained(error)
        note(message or f"this is a bug in jgir.\n{traceback.format_exc()}", "error")
        sys.exit(2 if message else 3)


def _explained(error: Exception) -> str | None:
    """What to tell the user, or None if it is a bug."""
    if isinstance(error, InputError | FilterError):
        return str(error)
    # XLA raises this as more than one type of exception.
    if isinstance(error, MemoryError) or re.search(_OUT_OF_MEMORY, str(error)):
        return "out of memory. Use fewer rows or runs, or a shorter window"
    if isinstance(error, OSError) and error.errno:
        return f"{error.filename or 'the system'}: {error.strerror}"
    from .user_model import users_mistake

    return users_mistake(error)
