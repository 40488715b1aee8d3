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
_DAMAGED = r"Error reading persistent compilation cache entry for '(.+?)'"


def configure(command: str) -> None:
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
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            _keep_cache(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jgir")


def _keep_cache(folder: Path) -> None:
    """Use this folder, less the programs that were used longest ago, down to `CACHE_BYTES`.

    JAX's own limit stops all caching at the first entry that was made without it.
    """

    def drop_damaged(message: Warning | str, *place: Any, **more: Any) -> None:
        """JAX warns of an entry that it cannot read, and writes it again only if it is gone."""
        if not (found := re.match(_DAMAGED, str(message))):
            return show(message, *place, **more)
        # The warning names the function, and not which of its programs.
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
                path.unlink(missing_ok=True)

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    warnings.filterwarnings("always", _DAMAGED)
    show, warnings.showwarning = warnings.showwarning, drop_damaged
    entries, room = {path: path.stat() for path in folder.glob("*-cache")}, CACHE_BYTES
    for path in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
        if (room := room - entries[path].st_size) < 0:
            path.unlink(missing_ok=True)


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or its control groups' CPU quota if that is less."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores, top = len(affinity(0)) if affinity else os.cpu_count() or 1, root / "sys/fs/cgroup"
    own = re.findall(r"(?m)^\d+:(?:.*\bcpu\b.*)?:/(.*)", _text(root / "proc/self/cgroup"))
    for group in {x for path in map(Path, ["", *own]) for x in (path, *path.parents)}:
        first_version = (top / "cpu" / group / f"cpu.cfs_{x}_us" for x in ("quota", "period"))
        for limit in (_text(top / group / "cpu.max"), " ".join(map(_text, first_version))):
            # With no limit the quota is "max" or -1.
            if found := re.match(r"([1-9]\d*)\s+([1-9]\d*)", limit):
                cores = min(cores, math.ceil(int(found[1]) / int(found[2])))
    return cores


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text("utf-8", "replace")
    return ""
