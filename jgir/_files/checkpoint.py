"""Save a watcher and take it up again.

A checkpoint is a NumPy .npz archive with no pickle: a JSON header and named arrays. It holds the
state of about a window ago with the rows since, and the rest is worked out again on loading. The
names here are the format; they do not follow changes to the code.
"""

import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from .._checks import check_kind
from .._errors import InputError
from .._filter.recursion import Mean, Spread
from .._filter.stability import Probe
from .._filter.status import Status
from .._monitor.compensation import Core, Inputs, Rows
from .._monitor.history import Injection
from .._monitor.monitor import Monitor
from .._monitor.settle import Arming
from .._monitor.watcher import Memory, Pending, Watcher
from .atomic import open_atomically

FORMAT = 1
_KIND = "jgir checkpoint"
_MOST_BYTES = 2**32

# The state, with each array's name in the file in the array's place.
_text: Any = str
_NAMES = Core(
    spread=Spread(
        row=_text("row"),
        P=_text("P"),
        since_gap=_text("since_gap"),
        probe=Probe(
            vector=_text("probe_vector"),
            streak=_text("probe_streak"),
            peak=_text("probe_peak"),
            noted_peak=_text("probe_noted_peak"),
            noted_variance=_text("probe_noted_variance"),
            variance_growth=_text("probe_variance_growth"),
            blind_rows=_text("probe_blind_rows"),
        ),
        status=Status(_text("failure"), _text("failure_row"), _text("bound_row")),
        gap_error=_text("gap_error"),
    ),
    mean=Mean(x=_text("x"), clipped=_text("clipped")),
    xi=_text("xi"),
    xi_covariance=_text("xi_covariance"),
    inputs=Inputs(last=_text("input_last"), least=_text("input_least"), most=_text("input_most")),
)


def save_checkpoint(path: str | os.PathLike[str], watcher: Watcher) -> None:
    """Save a watcher, atomically.

    Deliver its events first: a crash in between then repeats them, with the same ids, and loses
    none.
    """
    write_checkpoint(path, watcher, None)


def load_checkpoint(path: str | os.PathLike[str], monitor: Monitor) -> Watcher:
    """The saved watcher, to be fed from row `watcher.rows` on. Another monitor's is refused."""
    return read_checkpoint(path, monitor)[0]


def write_checkpoint(path: str | os.PathLike[str], watcher: Watcher, reader: Any) -> None:
    """`reader` is the state of whatever feeds the watcher, ready for JSON."""
    check_kind("watcher", watcher, Watcher, "monitor.watch()")
    memory = watcher._remember()
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "monitor": watcher._fingerprint,
        "armed": memory.arming.row,
        "unexplained": memory.arming.unexplained,
        "alarm": memory.pending and memory.pending.row,
        "alarmed": memory.pending and memory.pending.alarmed.tolist(),
        "event_rows": [item.row for item in memory.injections],
        "reader": reader,
    }
    named = zip(
        jax.tree.leaves(_NAMES), jax.tree.structure(_NAMES).flatten_up_to(memory.core), strict=True
    )
    arrays = {name: array for name, array in named if array is not None}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["event_means"] = np.array([item.mean for item in memory.injections])
    arrays["event_covariances"] = np.array([item.covariance for item in memory.injections])
    if memory.rows is not None:
        rows = {"y": memory.rows.y, "u": memory.rows.u}
        arrays |= {name: array for name, array in rows.items() if array is not None}
        arrays |= {f"matrix_{name}": array for name, array in memory.rows.own.items()}
    with open_atomically(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_checkpoint(path: str | os.PathLike[str], monitor: Monitor) -> tuple[Watcher, Any]:
    check_kind("monitor", monitor, Monitor, "Monitor(...)")
    watcher = monitor.watch()
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > _MOST_BYTES:  # pyright: ignore[reportOptionalMemberAccess]
                raise ValueError("it is too large")
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        if header["kind"] != _KIND:
            raise ValueError("it is of another kind")
        if header["format"] > FORMAT:
            raise InputError(
                f"{path} has format {header['format']}, but this jgir reads {FORMAT}. Upgrade jgir"
            )
        if header["monitor"] != watcher._fingerprint:
            raise another_monitor(path)
        watcher._resume(_memory(header, arrays))
        return watcher, header["reader"]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except (
        AttributeError,
        EOFError,
        KeyError,
        NotImplementedError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged, or is no jgir checkpoint ({error})") from None


def another_monitor(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"the checkpoint {path} belongs to another monitor, or to this one before it was changed. "
        "Use that monitor, or start afresh with a new checkpoint"
    )


def _memory(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Memory:
    own = {name.removeprefix("matrix_"): x for name, x in arrays.items() if name[:7] == "matrix_"}
    events = (header["event_rows"], arrays["event_means"], arrays["event_covariances"])
    waiting = header["alarm"] is not None
    return Memory(
        core=jax.tree.map(arrays.get, _NAMES),
        rows=Rows(arrays["y"], arrays.get("u"), own) if "y" in arrays else None,
        injections=[Injection(*event) for event in zip(*events, strict=True)],
        pending=Pending(header["alarm"], np.array(header["alarmed"])) if waiting else None,
        arming=Arming(header["armed"], header.get("unexplained", 0)),
    )
