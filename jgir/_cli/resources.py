"""What a command takes of the machine: cores, a GPU, and disk for compiled programs."""

import contextlib
import glob
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

MOST_DEVICES = 4
"""Each CPU device builds its own copy of the search's tables, so more would cost memory."""
CACHE_BYTES = 2**28
_ONE_RUN = ("demo", "check", "simulate", "detect", "watch")
"""These take one row after another, which neither a second device nor a GPU helps."""


def configure(command: str | None) -> None:
    """float64, the devices and a compilation cache, unless the user has chosen."""
    jax.config.update("jax_enable_x64", True)
    if command in _ONE_RUN and not {"JAX_PLATFORMS", "JAX_PLATFORM_NAME"} & os.environ.keys():
        jax.config.update("jax_platforms", "cpu")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and "JAX_NUM_CPU_DEVICES" not in os.environ:
        devices = 1 if command in _ONE_RUN else min(usable_cores(), MOST_DEVICES)
        jax.config.update("jax_num_cpu_devices", devices)
    # An entry that cannot be read or written only costs its compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jgir"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        prune_cache(folder, CACHE_BYTES)
        drop_damaged_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def drop_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and writes it again only if it is gone."""
    show, damaged = (
        warnings.showwarning,
        r"Error reading persistent compilation cache entry for '(.+?)'",
    )

    def drop(message: Warning | str, *place: Any, **more: Any) -> None:
        if not (found := re.match(damaged, str(message))):
            return show(message, *place, **more)
        # The warning names the function, and not which of its programs.
        for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    warnings.filterwarnings("always", damaged)
    warnings.showwarning = drop


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or its control groups' CPU quota if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    groups = {Path()}
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            groups |= {group, *group.parents}
    top = root / "sys/fs/cgroup"
    for group in groups:
        first_version = (top / "cpu" / group / f"cpu.cfs_{x}_us" for x in ("quota", "period"))
        for words in (_text(top / group / "cpu.max").split(), list(map(_text, first_version))):
            # With no limit the quota is "max" or -1.
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                cores = min(cores, math.ceil(int(words[0]) / int(words[1])))
    return cores


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace").strip()
    except OSError:
        return ""


def prune_cache(folder: Path, most: int) -> None:
    """Remove the programs that were used longest ago, down to `most` bytes.

    JAX's own limit stops all caching at the first entry that was made without it.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (most := most - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
