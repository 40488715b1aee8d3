"""jgir calibrate and jgir tune: new thresholds for a monitor file, and a new filter."""

import functools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
from typer import Option

from .._core.errors import InputError
from .._detect.detector import Detector
from .._filter.filters import alpha_of, outlier_limit
from .._io.atomic import write_atomically
from .._io.monitors.read import MonitorFile
from .._io.monitors.runs import healthy_runs, with_faults
from .._io.monitors.scenario import DEFAULT_ROWS, FileScenario
from .._io.monitors.schema import ADDITIONS, NOISE, pick
from .._io.monitors.write import Changes, filter_table, revised_text
from .._monitor.monitor import Monitor
from .._plant.faults import STUCK
from .._study.calibrate import Calibration
from .._study.calibrate import calibrate as calibrate_monitor
from .._study.gaussian import gaussian_threshold, kind_weights
from . import options
from .console import RUNS_DONE, note, say, table, working

Thresholds = Mapping[str, float | np.ndarray]

_RUNS = 4000
_UNITS = {
    "false_alarm": "Chance of a false alarm in a run",
    "per_row": "Share of healthy rows over a threshold",
    "mean_time": "Mean rows between false alarms",
}
_TUNABLE = ("alpha", "S", "Q", "R", "clip", "scale")


def calibrate(
    monitor: options.MonitorPath,
    output: options.Output,
    logs: options.HealthyLogs = None,
    model: options.ModelOption = None,
    false_alarm: Annotated[
        float | None, Option(help="The chance of a false alarm in a run. Default: 0.05.")
    ] = None,
    per_row: Annotated[float | None, Option(help="Or the share of rows in alarm.")] = None,
    mean_time: Annotated[float | None, Option(help="Or the rows between alarms.")] = None,
    rows: options.Rows = None,
    runs: Annotated[
        int | None, Option(help=f"Runs to simulate. Default: {_RUNS}, or 300,000 with --rare.")
    ] = None,
    by_row: Annotated[bool, Option("--by-row", help="A threshold for each row.")] = False,
    theory: Annotated[
        bool, Option("--theory", help="Use no data: for Kalman with Gaussian noise.")
    ] = False,
    like: options.Like = None,
    seed: options.Seed = 0,
    rare: options.Rare = False,
) -> None:
    """Set the thresholds of all faults together, for one false-alarm budget."""
    options.check_output(output, like, *logs or (), model=model)
    file = options.open_monitor(monitor, model)
    if false_alarm is None and per_row is None and mean_time is None:
        false_alarm = 0.05
    if sum(x is not None for x in (false_alarm, per_row, mean_time)) > 1:
        raise InputError("give only one of --false-alarm, --per-row and --mean-time")
    budget = {"per_row": per_row, "mean_time": mean_time, "by_row": by_row}
    if logs:
        options.refuse("is for use without logs", like=like, runs=runs, theory=theory, rare=rare)
        parameters, (ys, us, dt) = healthy_runs(file, logs, least=rows or 1)
        if len(logs) == 1 and false_alarm and rows is None:
            raise InputError("with one log, give --mean-time or --per-row, or the --rows of a run")
        built, data = file.monitor(parameters), {"ys": ys, "us": us, "dt": dt, "rows": rows}
    else:
        scenario = FileScenario(file, like, rows)
        if theory:
            options.refuse("does not go with --theory", rare=rare, **budget)
            thresholds, outcome = _in_theory(scenario, false_alarm or 0, seed)
            return _write(output, file, scenario.monitor, thresholds, outcome, simulated=True)
        runs = _RUNS if runs is None and not rare else runs
        built, data = scenario.monitor, {"ys": scenario.healthy, "runs": runs, "key": seed}
    with working("Calibrating", True, RUNS_DONE) as tell:
        found = calibrate_monitor(
            built, **data, false_alarm=false_alarm, **budget, rare=rare, progress=tell
        )
    _write(output, file, built, found.threshold, _achieved(found), simulated=not logs)


def _in_theory(scenario: FileScenario, chance: float, seed: int) -> tuple[Thresholds, str]:
    """The statistic is chi-square only if the filter assumes the noise that the plant has."""
    assumed, true = scenario.monitor.model.matrices(), scenario.plant().matrices()
    causes = ["other plants in [scenario]"] * ("plant" in scenario.table) + [
        f"one {name} in [model] and another in [scenario], as it does after jgir tune"
        for name in NOISE
        if np.any(np.asarray(assumed.get(name, 0)) != np.asarray(true.get(name, 0)))
    ]
    if causes:
        raise InputError(
            f"--theory needs a model that is right, but {scenario.file.path} has {causes[0]}. "
            "Leave out --theory to simulate the scenario, or give healthy logs"
        )
    linear = scenario.linearised(seed)
    outcome = f"{_UNITS['false_alarm']} of {scenario.rows:,} rows: about {chance:g} or less."
    if linear is not scenario.monitor:
        outcome += " That is for the linearised plant, on this path. Check it without --theory."
    return gaussian_threshold(linear, false_alarm=chance, rows=scenario.rows), outcome


def _achieved(found: Calibration) -> str:
    return f"{_UNITS[found.target]}, with its 95% interval: {found.achieved}."


def _write(
    path: Path, file: MonitorFile, old: Monitor, new: Thresholds, outcome: str, simulated: bool
) -> None:
    """Write the thresholds, rounded up to five digits, and which model they are for. Others go.

    A simulation has no repeated or missing values, so as many raise an alarm as did before.
    """

    def rounded(value: float) -> float:
        unit = 10.0 ** (math.floor(math.log10(value)) - 4)
        return float(f"{math.ceil(value / unit) * unit:.5g}")

    changes: Changes = {("model", "fingerprint"): file.fingerprint}
    changes |= {("faults", name, "threshold"): None for name in old.faults}
    lines = []
    for name, x in new.items():
        changes["faults", name, "threshold"] = np.vectorize(rounded)(x)
        weights = kind_weights(old.faults[name])
        if simulated and old.thresholds and (stuck := weights.keys() & STUCK):
            scale = float(np.min(x) / np.min(old.thresholds[name]))
            changes["faults", name, "kinds"] = weights | {k: weights[k] * scale for k in stuck}
        lines.append((name, f"{np.min(x):.4g} to {np.max(x):.4g}" if np.ndim(x) else f"{x:.4g}"))
    write_atomically(path, revised_text(file, changes, path))
    if new:
        say(table(("fault", "threshold"), *lines), "", outcome)
    note(f"wrote {path}")


def tune(
    monitor: options.MonitorPath,
    output: options.Output,
    theta: Annotated[list[str], Option(help=options.THETA_HELP)],
    logs: options.HealthyLogs = None,
    model: options.ModelOption = None,
    fault: options.FaultName = None,
    parameters: Annotated[str, Option(help="Some of " + ",".join(_TUNABLE))] = "alpha,S",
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
    from .._study.tune.tune import tune as tune_detector  # optax is slow to load.

    options.check_output(output, like, *logs or (), model=model)
    file = options.open_monitor(monitor, model)
    names = tuple(pick(_TUNABLE, name.strip(), "parameters") for name in parameters.split(","))
    derived = file.columns.parameters or file.tables.keys() & ADDITIONS
    if (derived or "period" in file.tables["model"]) and {"Q", "R"} & set(names):
        raise InputError(
            f"{file.path} derives its noise from columns, disturbances, unknown inputs or "
            "continuous time, so a tuned Q or R has no place in it. Tune alpha and S, or tune from "
            "Python"
        )
    sizes = options.fault_sizes(file, theta, fault)
    for_tuning, for_faults, for_thresholds = jax.random.split(jax.random.key(seed), 3)
    if logs:
        options.refuse("is for use without logs", like=like, runs=runs)
        columns, cut = healthy_runs(file, logs, rows or (DEFAULT_ROWS if len(logs) == 1 else None))
        built, faulty, onset = file.monitor(columns), {}, None
        # A threshold from the runs that were tuned on would be too low.
        (ys, us, dt), spare = (jax.tree.map(lambda x, i=i: x[i::2], cut) for i in (0, 1))
        for name, size in sizes.items():
            # One key gives every fault the same onsets.
            added, onset = with_faults(built.detector(name), ys, size, within, for_faults)
            faulty[name] = (added, us)
        descend = functools.partial(tune_detector, healthy=(ys, us), onset=onset, dt=dt)
        data = {"ys": spare.y, "us": spare.u, "dt": spare.dt}
    else:
        scenario = FileScenario(file, like, rows)
        built, columns = scenario.monitor, scenario.parameters
        faulty = scenario.faulty(sizes, within)
        descend = functools.partial(tune_detector, healthy=scenario.healthy, runs=runs)
        data = {"ys": scenario.healthy, "runs": _RUNS, "key": for_thresholds}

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
    moves = (
        f"{x}: {float(old[x]):.4g} -> {float(new[x]):.4g}" for x in old if x in ("alpha", *names)
    )
    say(*moves, str(result))
    if result.improved is False:
        say("In a file, Robust is clip = 3 in [filter], and add_disturbance is [[disturbances]].")
    say()

    # The thresholds are for the monitor that the new file gives, so it is read back from its text.
    file = MonitorFile(output, revised_text(file, _moved(file, built, tuned), output), file.given)
    revised, thresholds, outcome = file.monitor(columns), {}, ""
    try:
        with working("Calibrating"):
            found = calibrate_monitor(revised, **data, false_alarm=false_alarm)
        thresholds, outcome = found.threshold, _achieved(found)
    except InputError as error:
        note(
            f"{output} has no thresholds yet, as the old ones no longer hold and {error}", "warning"
        )
    _write(output, file, built, thresholds, outcome, simulated=not logs)


def _moved(file: MonitorFile, start: Monitor, tuned: Monitor | Detector) -> Changes:
    """Every key that tuning moved, asked for or not: N follows Q and R, and L may follow S."""
    changes: Changes = {}
    before = filter_table(start.filter)
    for key, value in filter_table(tuned.filter).items():
        if not np.array_equal(np.asarray(value), np.asarray(before.get(key))):
            changes["filter", key] = value
    for name in NOISE:
        old, new = (x.model.matrices().get(name, ()) for x in (start, tuned))
        if not np.array_equal(old, new):
            changes["model", name] = new
            # A tuned covariance is a setting of the filter. The plant's noise is what it was.
            if name not in file.tables.get("scenario", {}):
                changes["scenario", name] = old
    return changes
