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
import msgspec
import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_kind
from .._core.errors import InputError
from .._core.linalg import cast
from .._filter.pipeline import PipelineState
from .._monitor.events import Episode
from .._monitor.explain import Pending
from .._monitor.history import Injection, Rules, Treatment
from .._monitor.loops import LogRows
from .._monitor.monitor import Monitor
from .._monitor.watcher import Watcher, WatcherState, state_of
from .atomic import open_atomically

Json = dict[str, Any]
Arrays = dict[str, np.ndarray]

FORMAT = 3
_KIND = "jgir checkpoint"
_MOST_BYTES = 2**32
_ROWS = ("y", "u", "dt", "held", "running")


def _each(prefix: str, owner: str, fields: str) -> dict[str, str]:
    return {prefix + field: f"{owner}.{field}" for field in fields.split()}


_PROBE = "vector streak peak noted_peak noted_variance variance_growth blind_rows since_gap"
_STATE = {
    **_each("", "_covariance", "row P free"),
    "excess": "_covariance.extra",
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
    **_each("coverage_", "coverage", "rows undefined present gap rejected responded holds outside"),
    "coverage_outside_for": "coverage.outside_for",
    "coverage_sums_count": "coverage.sums.count",
    "coverage_sums_outliers": "coverage.sums._outliers",
    "coverage_sums_products": "coverage.sums._products",
    "coverage_sums_recent": "coverage.sums._recent",
    **_each("meter_", "meter", "recent least_spread step least"),
}
"""The same for the running counts of a `WatcherState`."""
_INJECTIONS = {"event_means": "mean", "event_covariances": "covariance", "event_cleared": "cleared"}
_CHANNEL_ARRAYS = (
    *("ramp", "gain_Gamma", "gain_E", "gain_uncancelled", "gain_d", "noise", "cosines", "sines"),
    *("sine_rows", "last", "centre", "repeats", "missing"),
)
"""What format 2 calls channel_0, channel_1 and so on."""
_DAMAGE = (AttributeError, EOFError, KeyError, RuntimeError, TypeError, ValueError)
_DAMAGE += (msgspec.ValidationError, zipfile.BadZipFile, zlib.error)


def _by_name(state: PipelineState) -> dict[str, jax.Array]:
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


def write_checkpoint(path: str | os.PathLike[str], watcher: Watcher, reader: Json | None) -> None:
    """`reader` is the state of whatever feeds the watcher, ready for JSON."""
    check_kind("watcher", watcher, Watcher, "monitor.watch()")
    state, fingerprint = state_of(watcher)
    if state.finished:
        raise InputError("this watcher has finished; save it before finish()")
    header, arrays = _stored(state)
    header |= {"kind": _KIND, "format": FORMAT, "monitor": fingerprint, "reader": reader}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with open_atomically(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_checkpoint(path: str | os.PathLike[str], monitor: Monitor) -> tuple[Watcher, Json | None]:
    check_kind("monitor", monitor, Monitor, "Monitor(...)")
    watcher = monitor.watch()
    state, fingerprint = state_of(watcher)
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
        if header["monitor"] != fingerprint:
            raise another_monitor(path)
        # An earlier format is brought to the next. What it lacks comes from a new watcher.
        fresh = _stored(state)[1]
        if header["format"] == 1:
            header, arrays = _from_format_1(header, arrays, fresh)
        if header["format"] == 2:
            header, arrays = _from_format_2(header, arrays, fresh, state.rules)
        _restore(state, header, arrays)
        return watcher, header["reader"]
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is no jgir checkpoint ({error})") from None


def another_monitor(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"the checkpoint {path} belongs to another monitor, or to this one before it was changed. "
        "Use that monitor, or start afresh with a new checkpoint"
    )


def _stored(state: WatcherState) -> tuple[Json, Arrays]:
    history, teller = state.history, state.teller
    header = {
        "armed": state.armed,
        "reviewed": state.reviewed,
        "pending": state.pending and state.pending._asdict(),
        "event_rows": [item.row for item in history.injections],
        "treatments": [item._asdict() for item in history.treatments],
        "resets": history.resets,
        "episodes": [dataclasses.asdict(episode) for episode in teller.active],
        "hidden_steps": [dataclasses.asdict(episode) for episode in teller.hidden],
        "episode_count": teller.count,
    }
    arrays: dict[str, ArrayLike | None] = {**_by_name(history.marks[history.first])}
    arrays |= {name: attrgetter(place)(state) for name, place in _COUNTS.items()}
    arrays |= {name: [*map(attrgetter(x), history.injections)] for name, x in _INJECTIONS.items()}
    if history.rows is not None:
        arrays |= {name: getattr(history.rows, name) for name in _ROWS}
        arrays |= {f"matrix_{name}": array for name, array in history.rows.matrices.items()}
    return header, {name: np.asarray(x) for name, x in arrays.items() if x is not None}


def _restore(state: WatcherState, header: Json, arrays: Arrays) -> None:
    """Fill in a new watcher's state. It takes the kept rows again when it is next fed."""
    fresh, history, teller = _by_name(state.current), state.history, state.teller
    saved = [jnp.asarray(arrays[name].reshape(x.shape), x.dtype) for name, x in fresh.items()]
    first = eqx.tree_at(lambda x: list(_by_name(x).values()), state.current, saved)
    history.marks = {int(arrays["row"]): first}
    state.rewind()
    for name, place in _COUNTS.items():
        attrgetter(place)(state)[...] = arrays[name]
    if "y" in arrays:
        own = {name[7:]: x for name, x in arrays.items() if name.startswith("matrix_")}
        u, dt, held = (arrays.get(name) for name in ("u", "dt", "held"))
        rows = LogRows(arrays["y"], u, dt, held, arrays["running"], own)
        history.append(cast(rows, state.pipeline.dtype))
    injections = zip(header["event_rows"], *(arrays[name] for name in _INJECTIONS), strict=True)
    history.injections = [Injection(*fields) for fields in injections]
    history.treatments = [Treatment(**fields) for fields in header["treatments"]]
    history.resets = list(header["resets"])
    episodes = msgspec.convert(header["episodes"], list[Episode])
    teller.count, teller.active = int(header["episode_count"]), [x for x in episodes if not x.end]
    teller.changed = {episode.id: episode for episode in episodes if episode.end}
    teller.hidden = msgspec.convert(header["hidden_steps"], list[Episode])
    state.armed, state.reviewed = int(header["armed"]), int(header["reviewed"])
    state.pending = header["pending"] and Pending(**header["pending"])


def _from_format_1(header: Json, old: Arrays, fresh: Arrays) -> tuple[Json, Arrays]:
    """Format 1 kept the faults' effect and a gap's error apart, and had no mask of held inputs."""
    new = fresh | old
    n, z = len(old["x"]), len(old["xi"])
    new["x"] = np.pad(old["x"], (0, z - n)) + old["xi"]
    new["excess"] = np.pad(old.get("gap_error", 0 * old["P"]), (0, z - n)) + old["xi_covariance"]
    new["probe_since_gap"] = old["since_gap"]
    if "memory[0]" in fresh:
        new["memory_0"] = old["clipped"]
    new["input_least"] = np.nan_to_num(old["input_least"], nan=np.inf)
    new["input_most"] = np.nan_to_num(old["input_most"], nan=-np.inf)
    if "y" in old:
        new["running"] = np.ones(len(old["y"]), bool)
    if "u" in old:
        # Its rows were monitored by this rule: an input that repeats in a row with no output.
        repeats = old["u"] == np.vstack([old["input_last"], old["u"][:-1]])
        new["held"] = repeats & np.isnan(old["y"]).all(axis=1, keepdims=True)
    # It kept no events, but their compensation shows that there were some.
    count = int(bool(header["event_rows"]) or old["xi"].any())
    return header | {"format": 2, "absences": [], "episodes": [], "episode_count": count}, new


def _from_format_2(header: Json, old: Arrays, fresh: Arrays, rules: Rules) -> tuple[Json, Arrays]:
    """Format 2 numbered some arrays, and marked each row's columns that were left out."""
    new = {
        name: x for name, x in fresh.items() if name.startswith(("meter_", "coverage_out"))
    } | old
    memory = [name for name in fresh if name.startswith("memory")]
    new |= {name: old[f"memory_{i}"] for i, name in enumerate(memory)}
    if rules.has_channels:
        new |= {f"channel_{name}": old[f"channel_{i}"] for i, name in enumerate(_CHANNEL_ARRAYS)}
    new["rows_since_start"] = old["row"]
    new["event_cleared"] = np.zeros(old["event_means"].shape, bool)
    new["coverage_holds"] = holds = fresh["coverage_holds"].copy()
    for i, x in enumerate((header["reader"] or {}).get("account", {}).get("holds", ())):
        last = np.nan if x["last"] is None else x["last"]
        holds[i] = x["rows"], x["values"], last, x["repeats"], *x["current"], *x["longest"]
    first, rows = int(old["row"]), len(old.get("y", ()))
    pending = {"row": header["alarm"], "first": max(first, (header["alarm"] or 0) - rules.reach)}
    pending["peaks"] = [float(on) for on in header["alarmed"] or ()]
    return header | {
        "pending": None if header["alarm"] is None else pending,
        "reviewed": first + rows,
        "hidden_steps": [],
        # Its later rows were taken with every event so far, so none of them alarms now.
        "armed": max(header["armed"], (first + rows) * (header["alarm"] is None)),
        "resets": (first + np.flatnonzero(old.get("reset", ()))).tolist(),
        "treatments": _treatments(header, old, rules, len(old["P"])),
    }, new


def _treatments(header: Json, old: Arrays, rules: Rules, states: int) -> list[Json]:
    """Each open episode's own, and for any other rows that were left out, that they stay out."""
    first, found = int(old["row"]), []
    absent = {fault: x["first"] for x in header["absences"] for fault in x["faults"]}
    for episode in (x for x in header["episodes"] if x["end"] is None):
        if episode["fault"] is None:
            own = {"fault": -1, "first": first, "variance": [0.0] * (states + rules.outputs)}
            found.append({"kind": "unexplained"} | own)
        elif (fault := rules.names.index(episode["fault"])) in absent and episode["kind"] != "step":
            found.append({"kind": episode["kind"], "fault": fault, "first": absent[fault]})
    going_on = {x["fault"]: x["first"] for x in found}
    for fault, column in enumerate(rules.columns):
        out = old["left_out"][:, column] if column >= 0 and "left_out" in old else np.zeros(0, bool)
        for start, end in first + np.flatnonzero(np.diff(out, prepend=0, append=0)).reshape(-1, 2):
            if start < (end := min(end, going_on.get(fault, end))):
                span = {"fault": fault, "first": int(start), "end": int(end)}
                found += [{"kind": kind} | span for kind in ("frozen", "silent")]
    return found
