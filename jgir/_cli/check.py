"""jgir check: what a monitor can and cannot do, before it is trusted."""

import math
from typing import Annotated

import numpy as np
from typer import Option

from .._core.errors import FilterError, InputError
from .._filter.filters import alpha_of
from .._filter.limits import alpha_limits
from .._io.monitors.scenario import FileScenario
from .._monitor.constants import CLEAR_LEAD
from .._monitor.events import counted
from .._monitor.monitor import Monitor
from .._plant.faults import ChannelFault
from .._plant.model import Model
from .._report.account import Account, Json
from .._study.design.distinguish import distinguishability
from .._study.gaussian import Visibility, visibility
from . import options
from .console import note, print_json, say, table, working

Section = tuple[dict[str, Json], list[str]]
"""A part of the answer: its fields in JSON, and its lines of text."""

_WITHIN = 10
_ALIKE, _SAME = 0.9, 1 - 1e-6
_TABLE_ROWS, _TABLE_FAULTS = 20, 12
_COUNTED = {"frozen": "repeats", "silent": "rows"}
_LIMITS = {
    "bound": ("the H-infinity bound holds", "exceeded: the filter runs without that guarantee"),
    "stable": ("the filter is stable", "EXCEEDED: the filter fails"),
    "defined": ("the recursion is defined", "EXCEEDED: the filter fails"),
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
    scenario = FileScenario(file, like)
    note(file.doubt_of_model(), "warning")
    with working("Checking"):
        built, path = scenario.linearised(), str(like or "a simulated run of the scenario")
        plant, along = built.model, None if built is scenario.monitor else path
        assert isinstance(plant, Model)
        limits = _limits(plant, built, scenario.log and scenario.log.y, along)
    try:
        with working("Checking"):
            sections = [_faults(built), _alike(built), _distinguishability(plant, built, rows)]
            spots = Account(built, file).blind_spots
    except FilterError:
        # The limits say why it failed.
        _print([limits], as_json)
        raise
    lines = ["\nBlind spots:", *(f"  - {spot}" for spot in spots)]
    _print([limits, *sections, ({"blind_spots": spots}, lines)], as_json)


def _print(sections: list[Section], as_json: bool) -> None:
    if as_json:
        print_json({name: x for fields, _ in sections for name, x in fields.items()})
    else:
        say(*(line for _, lines in sections for line in lines))


def _limits(plant: Model, monitor: Monitor, y: np.ndarray | None, along: str | None) -> Section:
    sizes = {"states": plant.states, "outputs": plant.outputs, "inputs": plant.inputs}
    lines = ["States: {states}. Outputs: {outputs}. Inputs: {inputs}.\n".format(**sizes)]
    if along:
        lines += [f"These figures depend on how the plant moves. They are for {along}.\n"]
    alpha, found = float(alpha_of(monitor.filter)), alpha_limits(plant, monitor.filter, y=y)
    limits, cells = {name: float(getattr(found, name)) for name in _LIMITS}, []
    for limit, (condition, past) in zip(limits.values(), _LIMITS.values(), strict=True):
        reach = f"up to {limit:.4g}" if math.isfinite(limit) else "at any alpha"
        cells.append(("", condition, reach, past if alpha > limit else ""))
    ending = "." if alpha else ", which is Kalman's filter. If you raise it:"
    lines += [f"alpha is {alpha:g}{ending}", table(*cells)]
    return {**sizes, "along": along, "alpha": alpha, "alpha_limits": limits}, lines


def _faults(monitor: Monitor) -> Section:
    within, fields = min(max(_WITHIN, monitor.min_age), monitor.window), {}
    header = ("visible", "sized after", "excitation", "threshold", f"90% found in {within} rows")
    figures, kinds = [["fault", *header]], [("fault", "kinds sought")]
    for name in monitor.faults:
        fault = visibility(monitor, name, within)
        fields[name] = {f"{kind}_after": n for kind, n in fault.counts.items()} | fault._asdict()
        del fields[name]["counts"]
        figures.append([name, *_cells(fault)])
        limits = {kind: f" after {n:,} {_COUNTED[kind]}" for kind, n in fault.counts.items()}
        kinds.append((name, ", ".join(kind + limits.get(kind, "") for kind in fault.kinds)))
    lines = [
        f"\n{table(*figures)}\n",
        "sized after: the rows from its onset until every entry of theta can be estimated.",
        "excitation: the h of a unit fault in its hardest direction, over the window.",
    ]
    if any(isinstance(fault, ChannelFault) for fault in monitor.faults.values()):
        lines += ["These figures are for a step, if a fault has several kinds.\n", table(*kinds)]
    return {"faults": fields}, lines


def _cells(fault: Visibility) -> tuple[str, ...]:
    delay, size = fault.rows_to_full_rank, fault.detectable_size
    return (
        _SEEN[fault.seen, fault.decoupled],
        "never" if delay is None else counted(delay, "row"),
        f"{fault.excitation:.4g}",
        "none: calibrate" if fault.threshold is None else f"{fault.threshold:.4g}",
        "-" if size is None or math.isinf(size) else f"size {size:.3g}",
    )


def _alike(monitor: Monitor) -> Section:
    """The pairs of faults that look alike, with their similarity, the most alike first."""
    if len(names := list(monitor.faults)) == 1:
        return {"alike": []}, []
    one_way = monitor.similarity()
    shares, fields, lines = np.maximum(one_way, one_way.T), [], []
    for i, j in sorted(np.argwhere(np.triu(shares > _ALIKE, 1)), key=lambda at: -shares[*at]):
        share, verdict = float(shares[i, j]), "cannot be told apart"
        if share < _SAME:
            verdict = f"are told apart only above a statistic of {CLEAR_LEAD / (1 - share):.3g}"
        fields.append({"faults": (names[i], names[j]), "similarity": share})
        lines.append(f"  {names[i]} and {names[j]} {verdict}")
    heading = "\nFaults that look alike:" if lines else "\nNo two faults look alike."
    return {"alike": fields}, [heading, *lines]


def _distinguishability(plant: Model, monitor: Monitor, asked: int | None) -> Section:
    """Each fault's, from health and then from each fault."""
    rows = asked or min(_TABLE_ROWS, monitor.pipeline().length() or _TABLE_ROWS)
    try:
        found = distinguishability(plant, monitor.faults, rows=rows)
    except InputError as error:
        if asked:
            raise
        note(f"there is no table of distinguishability, since {error}")
        return {"distinguishability": None}, []
    names, fields = list(monitor.faults), {}
    cells = [["", "health", *names]]
    for name, (health, *rivals) in zip(names, found.tolist(), strict=True):
        fields[name] = {"health": health, "faults": dict(zip(names, rivals, strict=True))}
        cells.append([name, *(f"{x:.3g}" for x in (health, *rivals))])
    record: dict[str, Json] = {"distinguishability": {"rows": rows, "faults": fields}}
    if not found[:, 0].any():
        return record, [
            "\nDistinguishability is 0 throughout: some first state or unknown input mimics each",
            "fault that is there from row 0.",
        ]
    lines = [
        f"\nDistinguishability of a unit fault in the first {rows:,} rows, from:",
        table(*(own[:2] if len(names) > _TABLE_FAULTS else own for own in cells)),
        "It grows with the square of the size. At 0, some first state or unknown input, and some",
        "course of the other fault, mimic it exactly. A later onset or its shape may give it away.",
    ]
    lines += ["--json has the columns of the faults too."] * (len(names) > _TABLE_FAULTS)
    return record, lines
