"""jgir simulate: write a log of the monitor's own plant."""

from typing import Annotated

import numpy as np
from typer import Option

from .._core.errors import InputError
from .._io.monitors.runs import monitor_for, phase_of, write_run
from .._io.monitors.scenario import named_fault, scenario_faults, simulator
from .._plant.faults import (
    KINDS,
    SIZES,
    AbstractFault,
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
    healthy: Annotated[bool, Option("--healthy", help="Leave out the scenario's faults.")] = False,
    like: options.Like = None,
    seed: options.Seed = 0,
) -> None:
    """Write a log of the monitor's plant in its scenario, with its faults or with the one given."""
    options.check_output(output, monitor, like, model=model)
    file = options.open_monitor(monitor, model)
    built, log = monitor_for(file, like)
    # The new log keeps the times of the old, and so its place in any cycle.
    phase = 0 if log is None or file.cycle_start is None else phase_of(file, log)
    run = simulator(file, rows, log, phase)
    truth = {} if healthy else scenario_faults(file, built)
    rows = int(run.keywords["rows"])
    if theta is not None or kind is not None:
        onset = rows // 2 if onset is None else onset
        chosen = named_fault(built, fault, kind)
        truth = {"fault": chosen, "onset": onset, "theta": _size(chosen, theta)}
    elif fault is not None or onset is not None:
        raise InputError("--fault and --onset need --theta, the size of the fault, or --kind")
    write_run(output, file, run(seed, **truth), log)
    what = "no fault" if not truth else f"a fault from row {onset}"
    what = "the scenario's faults" if truth and onset is None else what
    note(f"wrote {rows:,} rows with {what} to {output}")


def _size(fault: AbstractFault, theta: str | None) -> np.ndarray | None:
    size, kind = None if theta is None else options.parse_theta(theta), simulated_kind(fault)
    if kind and (0 if size is None else len(size)) != SIZES.get(kind, 1):
        raise InputError(f"the kind {kind} takes {_THETAS.get(kind, 'no --theta')}")
    if kind == "oscillation" and size is not None and not size[1] >= 2:
        raise InputError(f"an oscillation's period must be 2 rows or more, but is {size[1]:g}")
    return size
