"""Save a watcher and take it up again.

A checkpoint is a NumPy .npz archive with no pickle: a JSON header and named arrays. It holds the
state of some windows ago with the rows since, and the rest is worked out again on loading. The
names here are the format; they do not follow changes to the code.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.checks import check_kind
from .._core.errors import InputError
from .._core.linalg import cast
from .._filter.pipeline import PipelineState
from .._monitor.events import Episode, Event
from .._monitor.explain import Pending
from .._monitor.history import History, Injection, Treatment
from .._monitor.loops import Rows
from .._monitor.monitor import Monitor
from .._monitor.watcher import Watcher
from .atomic import open_atomically
from .migrations import from_format_1, from_format_2

FORMAT = 3
_KIND = "jgir checkpoint"
_MOST_BYTES = 2**32
_ROWS = ("y", "u", "dt", "held", "running")


def _each(prefix: str, owner: str, fields: str) -> dict[str, str]:
    return {prefix + field: f"{owner}.{field}" for field in fields.split()}


_PROBE = "vector streak peak noted_peak noted_variance variance_growth blind_rows since_gap"
_STATE = {
    **_each("", "_covariance", "row P excess free"),
    **_each("outage_", "_covariance.outage", "rows when_seen latest runaway"),
    **_each("probe_", "_covariance.probe", _PROBE),
    "failure": "_covariance.status.cause",
    "failure_row": "_covariance.status.row",
    "bound_row": "_covariance.status.bound_row",
    **_each("", "_mean", "x last_reading"),
    "rows_since_start": "_mean.memory.age",
    **_each("input_", "_mean.memory.inputs", "least most limit rejected"),
    **_each("channel_", "test.channels", "last centre repeats missing"),
    **_each("channel_", "test.channels.sums", "ramp noise cosines sines sine_rows"),
    **_each("channel_gain_", "test.channels.sums.gain.signature", "Gamma E uncancelled"),
    "channel_gain_d": "test.channels.sums.gain.d",
}
"""Each array's name in the file, and its place in the state."""
_COUNTS = {
    **_each("coverage_", "_coverage", "rows undefined present gap rejected responded holds"),
    "coverage_sums_count": "_coverage.sums.count",
    "coverage_sums_outliers": "_coverage.sums._outliers",
    "coverage_sums_products": "_coverage.sums._products",
    "coverage_sums_recent": "_coverage.sums._recent",
    **_each("meter_", "_meter", "recent least_spread step least"),
}
"""The same for the watcher's running counts."""


def _by_name(state: PipelineState) -> dict[str, Any]:
    """The arrays that this state has. Those of a filter's memory are named by their paths."""
    memory = jax.tree.leaves_with_path(state._mean.memory.filter)
    found = {f"memory{jax.tree_util.keystr(path)}": array for path, array in memory}
    for name, place in _STATE.items():
        array = state
        for field in place.split("."):
            array = None if array is None else getattr(array, field)
        found |= {} if array is None else {name: array}
    return found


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
    if watcher._finished:
        raise InputError("this watcher has finished; save it before finish()")
    history = watcher._history
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "monitor": watcher._fingerprint,
        "armed": watcher._armed,
        "reviewed": watcher._reviewed,
        "pending": watcher._pending and watcher._pending._asdict(),
        "event_rows": [item.row for item in history.injections],
        "treatments": [item._asdict() for item in history.treatments],
        "resets": history.resets,
        "episodes": [dataclasses.asdict(episode) for episode in watcher._teller.active],
        "hidden_steps": [dataclasses.asdict(episode) for episode in watcher._teller.hidden],
        "episode_count": watcher._teller.count,
        "reader": reader,
    }
    arrays = _by_name(history.marks[history.first])
    arrays |= {name: attrgetter(place)(watcher) for name, place in _COUNTS.items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    arrays["event_means"] = np.array([item.mean for item in history.injections])
    arrays["event_covariances"] = np.array([item.covariance for item in history.injections])
    arrays["event_cleared"] = np.array([item.cleared for item in history.injections])
    if history.rows is not None:
        rows = {name: getattr(history.rows, name) for name in _ROWS}
        arrays |= {name: np.asarray(array) for name, array in rows.items() if array is not None}
        arrays |= {f"matrix_{name}": array for name, array in history.rows.matrices.items()}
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
        counts = {name: attrgetter(place)(watcher) for name, place in _COUNTS.items()}
        fresh = jax.device_get(_by_name(watcher._state)) | counts
        if header["format"] == 1:
            header, arrays = from_format_1(header, arrays, fresh)
        if header["format"] == 2:
            header, arrays = from_format_2(header, arrays, fresh, watcher._rules)
        for name, array in counts.items():
            array[...] = arrays[name]
        _resume(watcher, header, arrays)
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


def _resume(watcher: Watcher, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """The watcher takes the kept rows again when it is next fed."""
    fresh, teller = _by_name(watcher._state), watcher._teller
    saved = [jnp.asarray(arrays[name].reshape(x.shape), x.dtype) for name, x in fresh.items()]
    watcher._state = eqx.tree_at(
        lambda state: list(_by_name(state).values()), watcher._state, saved
    )
    history = watcher._history = teller.history = History(watcher._pipeline, watcher._state)
    if "y" in arrays:
        own = {name[7:]: x for name, x in arrays.items() if name.startswith("matrix_")}
        history.append(cast(Rows(*map(arrays.get, _ROWS), matrices=own), watcher._pipeline.dtype))
    events = (arrays[f"event_{name}"] for name in ("means", "covariances", "cleared"))
    history.injections = [Injection(*x) for x in zip(header["event_rows"], *events, strict=True)]
    history.treatments = [Treatment(**saved) for saved in header["treatments"]]
    history.resets, episodes = list(header["resets"]), list(map(_episode, header["episodes"]))
    teller.count, teller.active = int(header["episode_count"]), [x for x in episodes if not x.end]
    teller.changed = {episode.id: episode for episode in episodes if episode.end}
    teller.hidden = list(map(_episode, header["hidden_steps"]))
    watcher._row, watcher._armed = history.first, int(header["armed"])
    watcher._reviewed = int(header["reviewed"])
    watcher._pending = header["pending"] and Pending(**header["pending"])


def _episode(saved: dict[str, Any]) -> Episode:
    def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}

    events = [Event(**with_tuples(event)) for event in saved["events"]]
    return Episode(**with_tuples(saved | {"events": events}))
