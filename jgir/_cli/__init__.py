"""The command line."""

import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import jax
import typer

from .._errors import FilterError, InputError
from . import calibrate, check, demo, detect, fit, simulate, tune, watch
from .console import note

app = typer.Typer(
    help="Find faults in logs of linear systems: which, when and how big. Start with: jgir demo",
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
    detect.detect,
    watch.watch,
):
    app.command()(command)


def main() -> None:
    _configure_jax()
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Exit with 0 if the command ran, 2 for bad input or a failed filter, and 3 for a bug."""
    try:
        app(arguments, prog_name="jgir")
    except (InputError, FilterError) as error:
        note(str(error), "error")
        sys.exit(2)
    except MemoryError:
        note("out of memory. Use fewer rows or runs, or a shorter window", "error")
        sys.exit(2)
    except Exception:
        # Python's own status for this is 1, which here means that a fault was found.
        traceback.print_exc()
        sys.exit(3)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(str(message), "warning")


def _configure_jax() -> None:
    """float64, one device per core, and a compilation cache, unless the user has chosen."""
    jax.config.update("jax_enable_x64", True)
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        affinity = getattr(os, "sched_getaffinity", None)
        jax.config.update(
            "jax_num_cpu_devices", len(affinity(0)) if affinity else os.cpu_count() or 1
        )
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jgir"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # An entry that cannot be read or written only costs its compilation.
    warnings.filterwarnings(
        "ignore", message="Error (reading|writing) persistent compilation cache"
    )
