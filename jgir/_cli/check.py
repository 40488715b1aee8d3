"""jgir check: what a monitor can and cannot do, before it is trusted."""

import itertools
import math
from typing import Any

import numpy as np

from .._calibrate.gaussian import detectable_size
from .._channel import KINDS, STUCK, ChannelFault, shape_name, weights_of
from .._errors import FilterError
from .._filter.limits import SETTLED_ROWS, alpha_limits
from .._monitor.account import Account
from .._monitor.isolation import CLEAR_LEAD
from .._monitor.monitor import Monitor
from .._step.filters import alpha_of, is_kalman
from .console import AsJson, MonitorPath, note, print_json, print_table, say, working
from .simulate import Like, linear_twin, monitor_for
from .user_model import ModelOption, open_monitor

_WITHIN = 10
_ALIKE = 0.9
_SAME = 1 - 1e-6


def check(
    monitor: MonitorPath, model: ModelOption = None, like: Like = None, as_json: AsJson = False
) -> None:
    """Explain a monitor file: alpha's limits, and which faults can be seen and told apart."""
    file, failure = open_monitor(monitor, model), None
    own, log = monitor_for(file, like)
    if doubt := file.doubt_of_model():
        note(doubt, "warning")
    with working("Checking"):
        built = linear_twin(file, own, log)
        plant: Any = built.model
        limits = alpha_limits(plant, built.filter, y=None if log is None else log.y)
        found: dict[str, Any] = {
            "states": plant.states,
            "outputs": plant.outputs,
            "inputs": plant.inputs,
            "along": None if built is own else str(like or "a simulated run of the scenario"),
            "alpha": float(alpha_of(built.filter)),
            "alpha_limits": {name: float(value) for name, value in vars(limits).items()},
        }
        try:
            found["faults"] = {name: _visibility(built, name) for name in built.faults}
            found["alike"] = _alike(built)
            found["blind_spots"] = Account(built).blind_spots
        except FilterError as error:
            failure = error
    if as_json:
        print_json(found)
    else:
        _print_limits(found)
        if failure is None:
            _print_faults(found, built)
    if failure is not None:
        raise failure


def _visibility(monitor: Monitor, name: str) -> dict[str, Any]:
    detector = monitor.detector(name)
    length = detector.pipeline()._length()
    onset, span = (length or SETTLED_ROWS) // 2, monitor.window + 1
    rows = length or onset + span
    G = np.asarray(detector.signature(onset=onset, rows=rows))[onset : onset + span]
    smallest = np.asarray(detector.excitation(span, onset=onset, rows=rows))[onset : onset + span]
    thresholds = monitor.thresholds
    threshold = None if thresholds is None else float(np.take(thresholds[name], onset, mode="clip"))
    fault, size = monitor.faults[name], None
    weights = dict(zip(KINDS, weights_of(fault).tolist(), strict=True))
    if threshold is not None and weights["step"] and is_kalman(monitor.filter):
        within = max(_WITHIN, monitor.min_age)
        size = detectable_size(detector, threshold / weights["step"], within=within)
    counts = {
        f"{kind}_after": math.floor(threshold / weights[kind] + 1e-9) + 1
        for kind in STUCK
        if threshold is not None and weights[kind]
    }
    return counts | {
        "kinds": fault.kinds if isinstance(fault, ChannelFault) else (shape_name(fault),),
        "seen": "fully" if smallest.any() else "partly" if G.any() else "no",
        "rows_to_full_rank": int(np.argmax(smallest > 0)) if smallest.any() else None,
        "excitation": float(smallest.max()),
        "threshold": threshold,
        "detectable_size": size,
    }


def _alike(monitor: Monitor) -> list[dict[str, Any]]:
    names = list(monitor.faults)
    if len(names) < 2:
        return []
    share = monitor.similarity()
    pairs = [
        {"faults": [names[i], names[j]], "similarity": float(max(share[i, j], share[j, i]))}
        for i, j in itertools.combinations(range(len(names)), 2)
    ]
    return sorted((p for p in pairs if p["similarity"] > _ALIKE), key=lambda p: -p["similarity"])


def _print_limits(found: dict[str, Any]) -> None:
    say("States: {states}. Outputs: {outputs}. Inputs: {inputs}.\n".format(**found))
    if found["along"]:
        say(f"These figures depend on how the plant moves. They are for {found['along']}.\n")
    alpha = found["alpha"]
    say(
        f"alpha is {alpha:g}"
        + (", which is Kalman's filter. If you raise it:" if alpha == 0 else ".")
    )
    meanings = {
        "bound": ("the H-infinity bound holds", "passed: the filter runs without that guarantee"),
        "stable": ("the filter is stable", "PASSED: the filter fails"),
        "defined": ("the recursion is defined", "PASSED: the filter fails"),
    }
    lines = []
    for name, limit in found["alpha_limits"].items():
        reach = f"up to {limit:.4g}" if math.isfinite(limit) else "at any alpha"
        lines.append(("", meanings[name][0], reach, meanings[name][1] if alpha > limit else ""))
    print_table(lines)


def _print_faults(found: dict[str, Any], monitor: Monitor) -> None:
    words = {
        "fully": "yes",
        "partly": "PARTLY: some sizes leave no trace",
        "no": "NO: it cannot be seen",
    }
    within = min(max(_WITHIN, monitor.min_age), monitor.window)
    lines = [
        (
            "fault",
            "visible",
            "sized after",
            "excitation",
            "threshold",
            f"90% found in {within} rows",
        )
    ]
    for name, fault in found["faults"].items():
        delay, size = fault["rows_to_full_rank"], fault["detectable_size"]
        lines.append(
            (
                name,
                words[fault["seen"]],
                "never" if delay is None else f"{delay} rows",
                f"{fault['excitation']:.4g}",
                "none: calibrate" if fault["threshold"] is None else f"{fault['threshold']:.4g}",
                "-" if size is None or math.isinf(size) else f"size {size:.3g}",
            )
        )
    say()
    print_table(lines)
    say(
        "\nsized after: the rows from its onset until every entry of theta can be estimated.\n"
        "excitation: the h of a unit fault in its hardest direction, over the window."
    )
    if any(isinstance(fault, ChannelFault) for fault in monitor.faults.values()):
        say("These figures are for a step, if a fault has several kinds.\n")
        print_table(
            [("fault", "kinds sought"), *((n, _kinds(x)) for n, x in found["faults"].items())]
        )
    if len(found["faults"]) > 1:
        say("\nFaults that look alike:" if found["alike"] else "\nNo two faults look alike.")
    for pair in found["alike"]:
        verdict = "cannot be told apart"
        if pair["similarity"] < _SAME:
            needed = CLEAR_LEAD / (1 - pair["similarity"])
            verdict = f"are told apart only above a statistic of {needed:.3g}"
        say(f"  {' and '.join(pair['faults'])} {verdict}")
    say("\nBlind spots:", *found["blind_spots"], sep="\n  - ")


def _kinds(fault: dict[str, Any]) -> str:
    units = {"frozen": "repeats", "silent": "rows"}
    return ", ".join(
        f"{kind} after {count:,} {units[kind]}" if (count := fault.get(f"{kind}_after")) else kind
        for kind in fault["kinds"]
    )
