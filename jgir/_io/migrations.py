"""Bring a checkpoint of an earlier format to the next. `fresh` has a new watcher's arrays."""

from typing import Any

import numpy as np

from .._monitor.history import Rules

Json = dict[str, Any]
Arrays = dict[str, np.ndarray]

_CHANNEL_ARRAYS = (
    *("ramp", "gain_Gamma", "gain_E", "gain_uncancelled", "gain_d", "noise", "cosines", "sines"),
    *("sine_rows", "last", "centre", "repeats", "missing"),
)
"""What format 2 calls channel_0, channel_1 and so on."""


def from_format_1(header: Json, old: Arrays, fresh: Arrays) -> tuple[Json, Arrays]:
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


def from_format_2(header: Json, old: Arrays, fresh: Arrays, rules: Rules) -> tuple[Json, Arrays]:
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
