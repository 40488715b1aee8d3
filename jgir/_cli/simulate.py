"""jgir simulate: write a log of the monitor's own plant."""

from typing import Annotated

import numpy as np
from typer import Option

from .._core.errors import InputError
from .._io.monitors.runs import monitor_for, phase_of, write_run
from .._io.monitors.scenario import simulator
from .._monitor.monitor import Monitor
from .._plant.faults import (
    INPUT_KINDS,
    KINDS,
    SIZES,
    AbstractFault,
    ChannelFault,
    column_of,
    simulated_kind,
)
from . import options
from .console import note

_THETAS = {
    "step": "--theta SIZE",
    "impulse": "--theta SIZE",
    "ramp": "--theta SIZE_PER_ROW",
    "gain": "--theta FACTOR",
    "noise": "--theta STANDARD_DEVIATION",
    "oscillation": "--theta AMPLITUDE,PERIOD_IN_ROWS",
}


def simulate(
    monitor: options.MonitorPath,
    output: options.Output,
    model: options.ModelOption = None,
    rows: options.Rows = None,
    theta: Annotated[str | None, Option(help="Add a fault of this size: 1.5,0")] = None,
    fault: options.FaultName = None,
    kind: Annotated[
        str | None, Option(help=f"How the column that --fault names fails: {', '.join(KINDS)}.")
    ] = None,
    onset: Annotated[int | None, Option(help="Its first row. Default: the middle.")] = None,
    like: options.Like = None,
    seed: options.Seed = 0,
) -> None:
    """Write a log of the monitor's plant in its scenario, healthy or with a fault."""
    options.check_output(output, monitor, like, model=model)
    file = options.open_monitor(monitor, model)
    built, log = monitor_for(file, like)
    # The new log keeps the times of the old, and so its place in any cycle.
    phase = 0 if log is None or file.cycle_start is None else phase_of(file, log)
    run, truth = simulator(file, rows, log, phase), {}
    rows = int(run.keywords["rows"])
    if theta is not None or kind is not None:
        onset = rows // 2 if onset is None else onset
        chosen = _chosen_fault(built, fault, kind)
        truth = {"fault": chosen, "onset": onset, "theta": _size(chosen, theta)}
    elif fault is not None or onset is not None:
        raise InputError("--fault and --onset need --theta, the size of the fault, or --kind")
    write_run(output, file, run(seed, **truth), log)
    what = f"a fault from row {onset}" if truth else "no fault"
    note(f"wrote {rows:,} rows with {what} to {output}")


def _chosen_fault(monitor: Monitor, name: str | None, kind: str | None) -> AbstractFault:
    """With a kind, any column may fail, whether or not the monitor looks for that."""
    if not kind:
        return monitor.faults[options.pick_fault(monitor.faults, name)]
    model = monitor.model
    names = [*(model.output_names or ()), *(model.input_names or ())]
    columns = {column: i for i, column in enumerate(names)}
    columns |= {n: i for n, x in monitor.faults.items() if (i := column_of(x, model)) >= 0}
    name = options.pick_fault(columns, names[0] if name is None and len(names) == 1 else name)
    column, p = columns[name], model.outputs
    role, known = ("sensor", KINDS) if column < p else ("input", INPUT_KINDS)
    if kind not in known:
        raise InputError(f"for the {role} {name}, --kind must be one of {', '.join(known)}")
    if column < p:
        return ChannelFault(model, output=column, kinds=kind)
    return ChannelFault(model, input=column - p, kinds=kind)


def _size(fault: AbstractFault, theta: str | None) -> np.ndarray | None:
    size, kind = None if theta is None else options.parse_theta(theta), simulated_kind(fault)
    if kind and (0 if size is None else len(size)) != SIZES.get(kind, 1):
        raise InputError(f"the kind {kind} takes {_THETAS.get(kind, 'no --theta')}")
    if kind == "oscillation" and size is not None and not size[1] >= 2:
        raise InputError(f"an oscillation's period must be 2 rows or more, but is {size[1]:g}")
    return size
