"""jgir tune: the filter that finds given faults best, and new thresholds for it."""

import warnings
from typing import Annotated, Any

import equinox as eqx
import jax
import numpy as np
import typer

from .._core.errors import InputError, ModelWarning
from .._filter.filters import HInfinity, Kalman, alpha_of, linear_part, with_linear_part
from .._io.monitors.read import MonitorFile
from .._io.monitors.scenario import DEFAULT_ROWS, simulator
from .._io.monitors.schema import ADDITIONS, NOISE
from .._io.monitors.write import filter_table, revised_text, rewrite
from .._monitor.monitor import Monitor
from .._study.calibrate import calibrate
from .._study.tune.tune import tune as tune_detector
from .calibrate import RUNS, HealthyLogs, achieved, kept_counts, print_thresholds, threshold_changes
from .console import MonitorPath, Output, Seed, check_output, say, working
from .healthy import healthy_runs
from .simulate import FaultName, Like, Rows, monitor_for
from .streams import note
from .trials import THETA_HELP, Within, fault_sizes, faulty_simulators, random_onset, with_faults
from .user_model import ModelOption, model_path, open_monitor

_KEYS = {"Robust": "clip = 3 in [filter]", "add_disturbance": "[[disturbances]]"}


def tune(
    monitor: MonitorPath,
    output: Output,
    theta: Annotated[list[str], typer.Option(help=THETA_HELP)],
    logs: HealthyLogs = None,
    model: ModelOption = None,
    fault: FaultName = None,
    parameters: Annotated[str, typer.Option(help="Some of alpha,S,Q,R")] = "alpha,S",
    within: Within = 10,
    false_alarm: Annotated[
        float, typer.Option(help="The chance of a false alarm in a run.")
    ] = 0.05,
    diagonal: Annotated[bool, typer.Option("--diagonal", help="Only rescale channels.")] = False,
    knots: Annotated[
        int | None, typer.Option(help="Let S, or else alpha, vary between this many rows.")
    ] = None,
    period: Annotated[int | None, typer.Option(help="Let it repeat after this many rows.")] = None,
    bound: Annotated[bool, typer.Option("--bound", help="Keep the H-infinity bound.")] = False,
    steps: Annotated[int | None, typer.Option(help="Steps of the optimiser.")] = None,
    rows: Rows = None,
    runs: Annotated[
        int | None, typer.Option(help="Healthy runs to simulate, and as many faulty. Default: 512.")
    ] = None,
    like: Like = None,
    seed: Seed = 0,
) -> None:
    """Tune the filter by gradient for faults at random onsets, then calibrate again."""
    logs = logs or []
    check_output(output, like, model_path(model), *logs)
    file = open_monitor(monitor, model)
    names = tuple(name.strip() for name in parameters.split(","))
    _check_writable(file, names)
    for_tuning, for_faults, for_thresholds = jax.random.split(jax.random.key(seed), 3)
    if logs:
        if like or runs:
            raise InputError("--like and --runs are for use without logs")
        length = rows or (DEFAULT_ROWS if len(logs) == 1 else None)
        columns, logged = healthy_runs(file, logs, length)
        built = file.monitor(columns)
        sizes = fault_sizes(built, theta, fault)
        # A threshold from the runs that were tuned on would be too low.
        (ys, us, dt), spare = (jax.tree.map(lambda x, i=i: x[i::2], logged) for i in (0, 1))
        added = {
            n: with_faults(built.detector(n), ys, x, within, for_faults) for n, x in sizes.items()
        }
        faulty: dict[str, Any] = {name: (y, us) for name, (y, _) in added.items()}
        # One key gives every fault the same onsets.
        data: dict[str, Any] = {"healthy": (ys, us), "onset": added[next(iter(sizes))][1], "dt": dt}
        fresh: dict[str, Any] = {"ys": spare.y, "us": spare.u, "dt": spare.dt}
    else:
        built, log = monitor_for(file, like)
        columns, sizes = None if log is None else log.parameters, fault_sizes(built, theta, fault)
        healthy = simulator(file, rows, log)
        faulty = faulty_simulators(
            healthy, built, sizes, random_onset(healthy.keywords["rows"], within)
        )
        data = {"healthy": healthy, "runs": runs}
        fresh = {"ys": healthy, "runs": RUNS, "key": for_thresholds}

    start, data["faulty"] = _tunable(built, names), faulty
    if not any("=" in text for text in theta):
        ((name, data["faulty"]),) = faulty.items()
        start = start.detector(name)
    options = {"diagonal": diagonal, "knots": knots, "period": period, "bound": bound}
    options |= {} if steps is None else {"steps": steps}
    with warnings.catch_warnings():
        # That is the result here, and is printed as such.
        warnings.filterwarnings("ignore", "Tuning gained nothing|The gain of tuning", ModelWarning)
        result = tune_detector(
            start,
            within=within,
            parameters=names,
            false_alarm=false_alarm,
            key=for_tuning,
            **data,
            **options,
        )
    tuned, outcome = result.detector, str(result)
    say(f"alpha: {float(alpha_of(built.filter)):.4g} -> {float(alpha_of(tuned.filter)):.4g}")
    hints = (
        f"In a monitor file, {name} is {key}." for name, key in _KEYS.items() if name in outcome
    )
    say(outcome, *hints, "", sep="\n")
    changes = _changes(file, built, tuned)
    # The thresholds are for the monitor that the new file gives, so it is read back from its text.
    candidate = MonitorFile(output, revised_text(file, changes, output), file.given).monitor(
        columns
    )
    try:
        with working("Calibrating"):
            found = calibrate(candidate, false_alarm=false_alarm, **fresh)
        thresholds = found.threshold
        print_thresholds(thresholds, achieved(found))
    except InputError as error:
        thresholds = dict.fromkeys(built.faults)
        note(
            f"{output} has no thresholds yet, as the old ones no longer hold and {error}", "warning"
        )
    changes |= {} if logs else kept_counts(built, thresholds)
    rewrite(file, changes | threshold_changes(file, thresholds), output)
    note(f"wrote {output}")


def _changes(file: MonitorFile, start: Monitor, tuned: Any) -> dict[tuple[str, ...], Any]:
    """Every key that tuning moved, asked for or not: N follows Q and R, and L may follow S."""
    before = filter_table(start.filter)
    changes: dict[tuple[str, ...], Any] = {
        ("filter", key): value
        for key, value in filter_table(tuned.filter).items()
        if not np.array_equal(value, before.get(key))  # pyright: ignore[reportArgumentType]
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


def _tunable(monitor: Monitor, names: tuple[str, ...]) -> Monitor:
    """alpha = 0 reads as Kalman's filter, which has no alpha or S to move."""
    if not ({"alpha", "S"} & set(names) and isinstance(linear_part(monitor.filter), Kalman)):
        return monitor
    return eqx.tree_at(
        lambda x: x.filter, monitor, with_linear_part(monitor.filter, HInfinity(0.0))
    )
