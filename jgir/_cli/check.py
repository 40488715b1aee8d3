"""jgir check: what a monitor can and cannot do, before it is trusted."""

import itertools
import math
from typing import Annotated

import numpy as np
from typer import Option

from .._core.errors import FilterError, InputError
from .._filter.filters import alpha_of
from .._filter.limits import alpha_limits
from .._io.monitors.runs import linearised, monitor_for
from .._monitor.constants import CLEAR_LEAD
from .._monitor.events import counted
from .._monitor.monitor import Monitor
from .._plant.faults import ChannelFault
from .._plant.model import Model
from .._report.account import Account, Json
from .._study.design.distinguish import distinguishability
from .._study.gaussian import Visibility, visibility
from . import options
from .console import note, print_json, print_table, say, working

_WITHIN = 10
_ALIKE, _SAME = 0.9, 1 - 1e-6
_TABLE_ROWS, _TABLE_FAULTS = 20, 12
_LIMITS = {
    "bound": ("the H-infinity bound holds", "passed: the filter runs without that guarantee"),
    "stable": ("the filter is stable", "PASSED: the filter fails"),
    "defined": ("the recursion is defined", "PASSED: the filter fails"),
}
_SEEN = {
    ("fully", False): "yes",
    ("partly", False): "PARTLY: some sizes leave no trace",
    ("no", False): "NO: it cannot be seen",
    ("partly", True): "PARTLY: unknown inputs hide some sizes",
    ("no", True): "NO: decoupled with the unknown inputs",
}


def check(
    monitor: options.MonitorPath,
    model: options.ModelOption = None,
    like: options.Like = None,
    rows: Annotated[
        int | None, Option(min=1, help=f"The rows for distinguishability. Default: {_TABLE_ROWS}.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Explain a monitor file: alpha's limits, and which faults can be seen and told apart."""
    file = options.open_monitor(monitor, model)
    own, log = monitor_for(file, like)
    note(file.doubt_of_model(), "warning")
    with working("Checking"):
        built = linearised(file, own, log)
        plant, alpha = built.model, float(alpha_of(built.filter))
        assert isinstance(plant, Model)
        found = alpha_limits(plant, built.filter, y=None if log is None else log.y)
    limits = {name: float(value) for name, value in vars(found).items()}
    along = None if built is own else str(like or "a simulated run of the scenario")
    sizes = {"states": plant.states, "outputs": plant.outputs, "inputs": plant.inputs}
    record = sizes | {"along": along, "alpha": alpha, "alpha_limits": limits}
    if not as_json:
        say("States: {states}. Outputs: {outputs}. Inputs: {inputs}.\n".format(**sizes))
        _print_limits(alpha, limits, along)
    within = min(max(_WITHIN, built.min_age), built.window)
    count = rows or min(_TABLE_ROWS, built.pipeline().length() or _TABLE_ROWS)
    try:
        with working("Checking"):
            faults = {name: visibility(built, name, within) for name in built.faults}
            alike, spots = _alike(built), Account(built, file).blind_spots
            table = _distinguishability(plant, built, count, asked=rows is not None)
    except FilterError:
        # The limits say why it failed.
        if as_json:
            print_json(record)
        raise
    if as_json:
        each = {
            name: {"health": health, "faults": dict(zip(faults, rivals, strict=True))}
            for name, (health, *rivals) in table.items()
        }
        more = {
            "faults": {name: _fault_record(fault) for name, fault in faults.items()},
            "alike": [{"faults": pair, "similarity": share} for pair, share in alike],
            "blind_spots": spots,
            "distinguishability": {"rows": count, "faults": each} if table else None,
        }
        return print_json(record | more)
    _print_faults(faults, within)
    if any(isinstance(fault, ChannelFault) for fault in built.faults.values()):
        say("These figures are for a step, if a fault has several kinds.\n")
        print_table(("fault", "kinds sought"), *((name, _kinds(x)) for name, x in faults.items()))
    if len(faults) > 1:
        _print_alike(alike)
    if table:
        _print_distinguishability(table, count)
    say("\nBlind spots:", *(f"  - {spot}" for spot in spots))


def _alike(monitor: Monitor) -> list[tuple[tuple[str, str], float]]:
    """The pairs of faults that look alike, with their similarity, the most alike first."""
    names = list(monitor.faults)
    share = monitor.similarity() if len(names) > 1 else np.ones((1, 1))
    pairs = [
        ((names[i], names[j]), float(max(share[i, j], share[j, i])))
        for i, j in itertools.combinations(range(len(names)), 2)
    ]
    return sorted((pair for pair in pairs if pair[1] > _ALIKE), key=lambda pair: -pair[1])


def _distinguishability(
    plant: Model, monitor: Monitor, rows: int, asked: bool
) -> dict[str, list[float]]:
    """Each fault's, from health and then from each fault."""
    try:
        table = distinguishability(plant, monitor.faults, rows=rows)
    except InputError as error:
        if asked:
            raise
        note(f"there is no table of distinguishability, since {error}")
        return {}
    return dict(zip(monitor.faults, table.tolist(), strict=True))


def _fault_record(fault: Visibility) -> Json:
    fields = fault._asdict()
    return {f"{kind}_after": count for kind, count in fields.pop("counts").items()} | fields


def _print_limits(alpha: float, limits: dict[str, float], along: str | None) -> None:
    if along:
        say(f"These figures depend on how the plant moves. They are for {along}.\n")
    ending = "." if alpha else ", which is Kalman's filter. If you raise it:"
    say(f"alpha is {alpha:g}{ending}")
    lines = []
    for name, limit in limits.items():
        condition, past = _LIMITS[name]
        reach = f"up to {limit:.4g}" if math.isfinite(limit) else "at any alpha"
        lines.append(("", condition, reach, past if alpha > limit else ""))
    print_table(*lines)


def _print_faults(faults: dict[str, Visibility], within: int) -> None:
    def cells(fault: Visibility) -> tuple[str, ...]:
        delay, size = fault.rows_to_full_rank, fault.detectable_size
        return (
            _SEEN[fault.seen, fault.decoupled],
            "never" if delay is None else counted(delay, "row"),
            f"{fault.excitation:.4g}",
            "none: calibrate" if fault.threshold is None else f"{fault.threshold:.4g}",
            "-" if size is None or math.isinf(size) else f"size {size:.3g}",
        )

    say()
    header = ("visible", "sized after", "excitation", "threshold", f"90% found in {within} rows")
    print_table(("fault", *header), *((name, *cells(fault)) for name, fault in faults.items()))
    say(
        "\nsized after: the rows from its onset until every entry of theta can be estimated.",
        "excitation: the h of a unit fault in its hardest direction, over the window.",
    )


def _kinds(fault: Visibility) -> str:
    units = {"frozen": "repeats", "silent": "rows"}
    return ", ".join(
        f"{kind} after {count:,} {units[kind]}" if (count := fault.counts.get(kind)) else kind
        for kind in fault.kinds
    )


def _print_alike(alike: list[tuple[tuple[str, str], float]]) -> None:
    say("\nFaults that look alike:" if alike else "\nNo two faults look alike.")
    for pair, share in alike:
        verdict = "cannot be told apart"
        if share < _SAME:
            verdict = f"are told apart only above a statistic of {CLEAR_LEAD / (1 - share):.3g}"
        say(f"  {' and '.join(pair)} {verdict}")


def _print_distinguishability(table: dict[str, list[float]], rows: int) -> None:
    if not any(health for health, *_ in table.values()):
        return say(
            "\nDistinguishability is 0 throughout: some first state or unknown input mimics each "
            "fault\nthat is there from row 0."
        )
    rivals = ["health", *table] if len(table) <= _TABLE_FAULTS else ["health"]
    lines = ((name, *(f"{x:.3g}" for x in own[: len(rivals)])) for name, own in table.items())
    say(f"\nDistinguishability of a unit fault in the first {rows:,} rows, from:")
    print_table(("", *rivals), *lines)
    say(
        "It grows with the square of the size. At 0, some first state and some course of the",
        "other fault mimic it exactly, though a later onset or its shape may give it away.",
    )
    if len(rivals) == 1:
        say("--json has the columns of the faults too.")
