"""jgir check: what a monitor can and cannot do, before it is trusted."""

import itertools
import math
from typing import Annotated, Any

import numpy as np
import typer

from .._core.errors import FilterError, InputError
from .._detect.detector import Detector
from .._filter.filters import Kalman, alpha_of, is_kalman
from .._filter.limits import SETTLED_ROWS, alpha_limits
from .._monitor.constants import CLEAR_LEAD
from .._monitor.monitor import Monitor
from .._monitor.sentences import counted
from .._plant.channel import KINDS, STUCK, ChannelFault, shape_name, weights_of
from .._report.account import Account
from .._study.design.distinguish import distinguishability
from .._study.gaussian import detectable_size
from .console import AsJson, MonitorPath, print_json, print_table, say, working
from .simulate import Like, linear_twin, monitor_for
from .streams import note
from .user_model import ModelOption, open_monitor

_WITHIN = 10
_ALIKE = 0.9
_SAME = 1 - 1e-6
_TABLE_ROWS, _TABLE_FAULTS = 20, 12


def check(
    monitor: MonitorPath,
    model: ModelOption = None,
    like: Like = None,
    rows: Annotated[
        int | None,
        typer.Option(min=1, help=f"The rows for distinguishability. Default: {_TABLE_ROWS}."),
    ] = None,
    as_json: AsJson = False,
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
            found["distinguishability"] = _distinguishability(built, rows)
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
    length = detector.pipeline().length()
    onset, span = (length or SETTLED_ROWS) // 2, monitor.window + 1
    rows = length or onset + span
    seen, smallest = _seen(detector, onset, rows)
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
    hidden = seen != "fully" and getattr(monitor.model, "unknown", None) is not None
    if hidden:
        known = monitor.model.replace(unknown=None)
        hidden = seen != _seen(Detector(known, Kalman(), fault, monitor.window), onset, rows)[0]
    return counts | {
        "kinds": fault.kinds if isinstance(fault, ChannelFault) else (shape_name(fault),),
        "seen": seen,
        "decoupled": hidden,
        "rows_to_full_rank": int(np.argmax(smallest > 0)) if smallest.any() else None,
        "excitation": float(smallest.max()),
        "threshold": threshold,
        "detectable_size": size,
    }


def _seen(detector: Detector, onset: int, rows: int) -> tuple[str, np.ndarray]:
    """How much of the fault shows in the window after this onset, and its excitation by row."""
    span = detector.window + 1
    G = np.asarray(detector.signature(onset=onset, rows=rows))[onset : onset + span]
    smallest = np.asarray(detector.excitation(span, onset=onset, rows=rows))[onset : onset + span]
    return "fully" if smallest.any() else "partly" if G.any() else "no", smallest


def _distinguishability(monitor: Monitor, rows: int | None) -> dict[str, Any] | None:
    model: Any = monitor.model
    count = rows or min(_TABLE_ROWS, monitor._pipeline().length() or _TABLE_ROWS)
    try:
        table = distinguishability(model, monitor.faults, rows=count)
    except InputError as error:
        if rows:
            raise
        note(f"there is no table of distinguishability, since {error}")
        return None
    faults = {
        name: {"health": health, "faults": dict(zip(monitor.faults, rivals, strict=True))}
        for name, (health, *rivals) in zip(monitor.faults, table.tolist(), strict=True)
    }
    return {"rows": count, "faults": faults}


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
    decoupled = {
        "partly": "PARTLY: unknown inputs hide some sizes",
        "no": "NO: decoupled with the unknown inputs",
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
                (decoupled if fault["decoupled"] else words)[fault["seen"]],
                "never" if delay is None else counted(delay, "row"),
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
    if found["distinguishability"]:
        _print_distinguishability(**found["distinguishability"])
    say("\nBlind spots:", *found["blind_spots"], sep="\n  - ")


def _print_distinguishability(rows: int, faults: dict[str, Any]) -> None:
    if not any(own["health"] for own in faults.values()):
        say(
            "\nDistinguishability is 0 throughout: some first state or unknown input mimics each "
            "fault\nthat is there from row 0."
        )
        return
    shown = list(faults) if len(faults) <= _TABLE_FAULTS else []
    lines = [
        (name, *(f"{x:.3g}" for x in (own["health"], *map(own["faults"].get, shown))))
        for name, own in faults.items()
    ]
    say(f"\nDistinguishability of a unit fault in the first {rows:,} rows, from:")
    print_table([("", "health", *shown), *lines])
    say(
        "It grows with the square of the size. At 0, some first state and some course of the\n"
        "other fault mimic it exactly, though a later onset or its shape may give it away."
    )
    if not shown:
        say("--json has the columns of the faults too.")


def _kinds(fault: dict[str, Any]) -> str:
    units = {"frozen": "repeats", "silent": "rows"}
    return ", ".join(
        f"{kind} after {count:,} {units[kind]}" if (count := fault.get(f"{kind}_after")) else kind
        for kind in fault["kinds"]
    )
