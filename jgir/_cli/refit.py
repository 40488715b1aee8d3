"""jgir refit: fit a monitor again as it was fitted, with further healthy logs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Typer
from typer.main import get_command

from .._core.errors import InputError
from .._io.monitors.read import MonitorFile
from . import options
from .fit import fit


def refit(
    context: Context,
    monitor: options.MonitorPath,
    logs: Annotated[
        list[Path], Argument(metavar="LOG...", help="Healthy logs to add, such as a false alarm's.")
    ],
    output: options.Output,
) -> None:
    """Fit a monitor again with the logs and options that its file records, and with these logs."""
    file = MonitorFile(monitor)
    if "logs" not in (record := file.tables.get("fit", {})):
        raise InputError(f"{monitor} has no [fit] table with its logs. Use jgir fit")
    earlier = [(monitor.parent.resolve() / name).resolve() for name in record["logs"]]
    if lost := [path for path in earlier if not path.exists()]:
        raise InputError(f"{monitor} was fitted to {lost[0]}, which is gone. Correct [fit] logs")
    if again := [path for path in logs if path.resolve() in earlier]:
        raise InputError(f"{monitor} was fitted to {again[0]} already")
    app = Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(fit)
    command, paths = get_command(app), map(str, earlier + logs)
    arguments = [*record.get("options", ()), "-o", str(output), "--", *paths]
    with command.make_context("[fit] options", arguments, context, obj=file) as inner:
        command.invoke(inner)
