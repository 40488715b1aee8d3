"""jgir tune: the filter that finds given faults best, and new thresholds for it."""

import functools
import warnings
from typing import Annotated

import jax
import numpy as np
from typer import Option

from .._core.errors import InputError
from .._detect.detector import Detector
from .._filter.filters import alpha_of, outlier_limit
from .._io.monitors.read import MonitorFile
from .._io.monitors.runs import faulty_simulators, healthy_runs, monitor_for, with_faults
from .._io.monitors.scenario import DEFAULT_ROWS, simulator
from .._io.monitors.schema import ADDITIONS, NOISE
from .._io.monitors.write import filter_table, revised_text, rewrite
from .._monitor.monitor import Monitor
from .._study.calibrate import calibrate
from .._study.tune.tune import tune as tune_detector
from . import options
from .calibrate import RUNS, Changes, achieved, print_thresholds, threshold_changes
from .console import note, say, working

_STORED = ("alpha", "S", "Q", "R", "clip", "scale")
_IN_A_FILE = (
    "In a monitor file, Robust is clip = 3 in [filter], and add_disturbance is [[disturbances]]."
)


def tune(
    monitor: options.MonitorPath,
    output: options.Output,
    theta: Annotated[list[str], Option(help=options.THETA_HELP)],
    logs: options.HealthyLogs = None,
    model: options.ModelOption = None,
    fault: options.FaultName = None,
    parameters: Annotated[str, Option(help="Some of " + ",".join(_STORED))] = "alpha,S",
    within: options.Within = 10,
    false_alarm: Annotated[float, Option(help="The chance of a false alarm in a run.")] = 0.05,
    diagonal: Annotated[bool, Option("--diagonal", help="Only rescale channels.")] = False,
    knots: Annotated[
        int | None, Option(help="Let S, or else alpha, vary between this many rows.")
    ] = None,
    period: Annotated[int | None, Option(help="Let it repeat after this many rows.")] = None,
    bound: Annotated[bool, Option("--bound", help="Keep the H-infinity bound.")] = False,
    steps: Annotated[int | None, Option(help="Steps of the optimiser.")] = None,
    rows: options.Rows = None,
    runs: Annotated[
        int | None, Option(help="Healthy runs to simulate, and as many faulty. Default: 512.")
    ] = None,
    like: options.Like = None,
    seed: options.Seed = 0,
) -> None:
    """Tune the filter by gradient for faults at random onsets, then calibrate again."""
    options.check_output(output, like, *logs or (), model=model)
    file = options.open_monitor(monitor, model)
    names = tuple(name.strip() for name in parameters.split(","))
    if not set(names) <= set(_STORED):
        raise InputError(f"parameters must be some of {', '.join(_STORED)}, but is {parameters!r}")
    _check_writable(file, names)
    for_tuning, for_faults, for_thresholds = jax.random.split(jax.random.key(seed), 3)
    if logs:
        if like or runs:
            raise InputError("--like and --runs are for use without logs")
        columns, cut = healthy_runs(file, logs, rows or (DEFAULT_ROWS if len(logs) == 1 else None))
        built, faulty, onset = file.monitor(columns), {}, None
        # A threshold from the runs that were tuned on would be too low.
        (ys, us, dt), spare = (jax.tree.map(lambda x, i=i: x[i::2], cut) for i in (0, 1))
        for name, size in options.fault_sizes(built, theta, fault).items():
            # One key gives every fault the same onsets.
            added, onset = with_faults(built.detector(name), ys, size, within, for_faults)
            faulty[name] = (added, us)
        descend = functools.partial(tune_detector, healthy=(ys, us), onset=onset, dt=dt)
        recalibrate = functools.partial(calibrate, ys=spare.y, us=spare.u, dt=spare.dt)
    else:
        built, log = monitor_for(file, like)
        columns, healthy = log and log.parameters, simulator(file, rows, log)
        faulty = faulty_simulators(healthy, built, options.fault_sizes(built, theta, fault), within)
        descend = functools.partial(tune_detector, healthy=healthy, runs=runs)
        recalibrate = functools.partial(calibrate, ys=healthy, runs=RUNS, key=for_thresholds)

    start: Monitor | Detector = built
    if not any("=" in text for text in theta):
        ((name, faulty),) = faulty.items()
        start = start.detector(name)
    space = {"parameters": names, "diagonal": diagonal, "knots": knots, "period": period}
    aim = {"within": within, "false_alarm": false_alarm, "bound": bound}
    aim |= {} if steps is None else {"steps": steps}
    with warnings.catch_warnings(record=True) as caught:
        result = descend(start, faulty=faulty, key=for_tuning, **space, **aim)
    # A result that is no gain comes as a warning too.
    for other in (x for x in caught if str(x.message) != str(result)):
        warnings.warn(other.message, stacklevel=1)
    tuned = result.detector
    old, new = ({"alpha": alpha_of(x.filter)} | outlier_limit(x.filter) for x in (built, tuned))
    say(
        *(f"{x}: {float(old[x]):.4g} -> {float(new[x]):.4g}" for x in old if x in ("alpha", *names))
    )
    say(str(result), *([_IN_A_FILE] if result.improved is False else []), "")

    changes, thresholds = _changes(file, built, tuned), {}
    # The thresholds are for the monitor that the new file gives, so it is read back from its text.
    revised = MonitorFile(output, revised_text(file, changes, output), file.given).monitor(columns)
    try:
        with working("Calibrating"):
            found = recalibrate(revised, false_alarm=false_alarm)
        print_thresholds(thresholds := found.threshold, achieved(found))
    except InputError as error:
        cause = f"the old ones no longer hold and {error}"
        note(f"{output} has no thresholds yet, as {cause}", "warning")
    rewrite(file, changes | threshold_changes(file, built, thresholds, simulated=not logs), output)
    note(f"wrote {output}")


def _changes(file: MonitorFile, start: Monitor, tuned: Monitor | Detector) -> Changes:
    """Every key that tuning moved, asked for or not: N follows Q and R, and L may follow S."""
    before = filter_table(start.filter)
    changes: Changes = {
        ("filter", key): value
        for key, value in filter_table(tuned.filter).items()
        if not np.array_equal(np.asarray(value), np.asarray(before.get(key)))
    }
    for name in NOISE:
        old, new = (x.model.matrices().get(name, ()) for x in (start, tuned))
        if not np.array_equal(old, new):
            changes["model", name] = new
            # A tuned covariance is a setting of the filter. The plant's noise is what it was.
            if name not in file.tables.get("scenario", {}):
                changes["scenario", name] = old
    return changes


def _check_writable(file: MonitorFile, names: tuple[str, ...]) -> None:
    model = file.tables["model"]
    derived = file.columns.parameters or file.tables.keys() & ADDITIONS or "period" in model
    if derived and {"Q", "R"} & set(names):
        raise InputError(
            f"{file.path} derives its noise from columns, disturbances, unknown inputs or "
            "continuous time, so a tuned Q or R has no place in it. Tune alpha and S, or tune from "
            "Python"
        )
