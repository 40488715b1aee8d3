"""Save a watcher and take it up again.

A checkpoint is a NumPy .npz archive with no pickle: a JSON header and named arrays. It holds the
state of about a window ago with the rows since, and the rest is worked out again on loading. The
names here are the format; they do not follow changes to the code.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from .._checks import check_kind
from .._errors import InputError
from .._monitor.events import Episode, Event
from .._monitor.history import Injection
from .._monitor.loops import Rows, plain_rows
from .._monitor.monitor import Monitor
from .._monitor.pipeline import Inputs
from .._monitor.recovery import Absence
from .._monitor.settle import Holdoff
from .._monitor.watcher import Pending, Snapshot, Watcher
from .._status import Status
from .._step.covariance import Covariance
from .._step.filter import Mean
from .._step.outage import Outage
from .._step.pipeline import PipelineState
from .._step.stability import Probe
from .atomic import open_atomically

FORMAT = 2
_KIND = "jgir checkpoint"
_MOST_BYTES = 2**32
_ROWS = ("y", "u", "dt", "held", "running", "left_out", "reset")


def _names(state: PipelineState) -> Any:
    """The state, with each array's name in the file in the array's place."""

    def named(kind: Any, names: str, prefix: str = "") -> Any:
        return kind(*(prefix + name for name in names.split()))

    def numbered(tree: Any, stem: str) -> Any:
        structure = jax.tree.structure(tree)
        return structure.unflatten(f"{stem}_{i}" for i in range(structure.num_leaves))

    probe = "vector streak peak noted_peak noted_variance variance_growth blind_rows since_gap"
    outage = named(Outage, "rows when_seen latest runaway", "outage_")
    status = named(Status, "failure failure_row bound_row")
    inputs, memory = state._mean.memory
    memory = numbered(memory, "memory")
    inputs = inputs and named(Inputs, "least most limit rejected", "input_")
    mean: Any = ("x", (inputs, memory), "last_reading")
    covariance: Any = ("row", "P", "excess", outage, named(Probe, probe, "probe_"), status)
    covariance += (None if state._covariance.free is None else "free",)
    return PipelineState(Covariance(*covariance), Mean(*mean), numbered(state.test, "channel"))


def _by_name(state: PipelineState) -> dict[str, Any]:
    return dict(zip(jax.tree.leaves(_names(state)), jax.tree.leaves(state), strict=True))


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
        "armed": memory.holdoff.row,
        "unexplained": memory.holdoff.unexplained,
        "alarm": memory.pending and memory.pending.row,
        "alarmed": memory.pending and memory.pending.alarmed.tolist(),
        "event_rows": [item.row for item in memory.injections],
        "absences": [absence._asdict() for absence in memory.absences],
        "check": memory.check,
        "episodes": [dataclasses.asdict(episode) for episode in memory.episodes.live],
        "episode_count": memory.episodes.count,
        "reader": reader,
    }
    arrays = _by_name(memory.state)
    arrays |= {f"coverage_{name}": x for name, x in memory.coverage.arrays().items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["event_means"] = np.array([item.mean for item in memory.injections])
    arrays["event_covariances"] = np.array([item.covariance for item in memory.injections])
    if memory.rows is not None:
        rows = {name: getattr(memory.rows, name) for name in _ROWS}
        arrays |= {name: array for name, array in rows.items() if array is not None}
        arrays |= {f"matrix_{name}": array for name, array in memory.rows.matrices.items()}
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
        fresh = watcher._remember()
        if header["format"] == 1:
            arrays = _from_format_1(arrays, _by_name(fresh.state))
            # It kept no events, but their compensation shows that there were some.
            count = int(bool(header["event_rows"]) or arrays["xi"].any())
            header |= {"absences": [], "check": 0, "episodes": [], "episode_count": count}
        else:
            for name, array in fresh.coverage.arrays().items():
                array[...] = arrays[f"coverage_{name}"]
        watcher._resume(_snapshot(header, arrays, fresh))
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


def _from_format_1(old: dict[str, Any], fresh: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the faults' effect and a gap's error apart, and had no mask of held inputs."""
    new = {name: np.asarray(array) for name, array in fresh.items()} | old
    n, z = len(old["x"]), len(old["xi"])
    new["x"] = np.pad(old["x"], (0, z - n)) + old["xi"]
    new["excess"] = np.pad(old.get("gap_error", 0 * old["P"]), (0, z - n)) + old["xi_covariance"]
    new["probe_since_gap"] = old["since_gap"]
    if "memory_0" in fresh:
        new["memory_0"] = old["clipped"]
    new["input_least"] = np.nan_to_num(old["input_least"], nan=np.inf)
    new["input_most"] = np.nan_to_num(old["input_most"], nan=-np.inf)
    if "y" in old:
        new |= plain_rows(old["y"], old.get("u"))._asdict()
    if "u" in old:
        # Its rows were monitored by this rule: an input that repeats in a row with no output.
        repeats = old["u"] == np.vstack([old["input_last"], old["u"][:-1]])
        new["held"] = repeats & np.isnan(old["y"]).all(axis=1, keepdims=True)
    return new


def _snapshot(header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Snapshot) -> Snapshot:
    fresh.episodes.count = int(header["episode_count"])
    fresh.episodes.live = [_episode(saved) for saved in header["episodes"]]
    own = {name.removeprefix("matrix_"): x for name, x in arrays.items() if name[:7] == "matrix_"}
    events = (header["event_rows"], arrays["event_means"], arrays["event_covariances"])
    waiting = header["alarm"] is not None
    return Snapshot(
        state=jax.tree.map(arrays.__getitem__, _names(fresh.state)),
        rows=Rows(*map(arrays.get, _ROWS), matrices=own) if "y" in arrays else None,
        injections=[Injection(*event) for event in zip(*events, strict=True)],
        pending=Pending(header["alarm"], np.array(header["alarmed"])) if waiting else None,
        holdoff=Holdoff(header["armed"], header.get("unexplained", 0)),
        absences=[Absence(**saved) for saved in header["absences"]],
        check=int(header["check"]),
        episodes=fresh.episodes,
        coverage=fresh.coverage,
    )


def _episode(saved: dict[str, Any]) -> Episode:
    def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}

    events = [Event(**with_tuples(event)) for event in saved["events"]]
    return Episode(**with_tuples(saved | {"events": events}))
