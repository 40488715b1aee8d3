"""jgir calibrate: thresholds for a false-alarm budget."""

import functools
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._core.errors import InputError
from .._io.logs import Log
from .._io.monitors.read import MonitorFile
from .._io.monitors.runs import healthy_runs, linearised, monitor_for
from .._io.monitors.scenario import simulator
from .._io.monitors.schema import NOISE
from .._io.monitors.write import rewrite
from .._monitor.monitor import Monitor
from .._plant.faults import STUCK
from .._study import calibrate as empirical
from .._study.gaussian import gaussian_threshold, kind_weights
from . import options
from .console import RUNS_DONE, note, print_table, say, working

Changes = dict[tuple[str, ...], Any]
"""New values for keys of a monitor file, as `rewrite` takes them."""
Thresholds = Mapping[str, float | np.ndarray]

RUNS = 4000
_UNITS = {
    "false_alarm": "Chance of a false alarm in a run",
    "per_row": "Share of healthy rows over a threshold",
    "mean_time": "Mean rows between false alarms",
}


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
        int | None, Option(help=f"Runs to simulate. Default: {RUNS}, or 300,000 with --rare.")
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
    if logs and (like or runs or theory):
        raise InputError("--like, --runs and --theory are for use without logs")
    if rare and (logs or theory):
        raise InputError("--rare simulates the scenario, so it takes no logs and no --theory")
    if theory:
        if false_alarm is None or per_row or mean_time or by_row:
            raise InputError("--theory takes --false-alarm as its only budget")
        built, log = monitor_for(file, like)
        thresholds, outcome = _in_theory(file, built, log, false_alarm, rows, seed)
    else:
        budget = {"false_alarm": false_alarm, "per_row": per_row, "mean_time": mean_time}
        on_data = functools.partial(empirical.calibrate, by_row=by_row, **budget)
        with working("Calibrating", True, RUNS_DONE) as tell:
            if logs:
                parameters, (ys, us, dt) = healthy_runs(file, logs, least=rows or 1)
                if len(logs) == 1 and false_alarm and rows is None:
                    raise InputError(
                        "with one log, give --mean-time or --per-row, or the --rows of a run"
                    )
                found = on_data(
                    built := file.monitor(parameters), ys, us, dt=dt, rows=rows, progress=tell
                )
            else:
                built, log = monitor_for(file, like)
                runs = RUNS if runs is None and not rare else runs
                healthy = simulator(file, rows, log)
                found = on_data(built, healthy, runs=runs, key=seed, rare=rare, progress=tell)
        thresholds, outcome = found.threshold, achieved(found)
    rewrite(file, threshold_changes(file, built, thresholds, simulated=not logs), output)
    print_thresholds(thresholds, outcome)
    note(f"wrote {output}")


def _in_theory(
    file: MonitorFile, own: Monitor, log: Log | None, chance: float, rows: int | None, seed: int
) -> tuple[Thresholds, str]:
    """The statistic is chi-square only if the filter assumes the noise that the plant has."""
    if "plant" in file.tables.get("scenario", {}):
        raise InputError(
            f"--theory needs a model that is right, but the [scenario] of {file.path} has other "
            "plants. Leave out --theory to simulate them"
        )
    assumed, true = own.model.matrices(), file.plant(log and log.parameters).matrices()
    for name in NOISE:
        if np.any(np.asarray(assumed.get(name, 0)) != np.asarray(true.get(name, 0))):
            raise InputError(
                f"--theory needs a filter that assumes the plant's true noise, but {file.path} has "
                f"one {name} in [model] and another in [scenario], as it does after jgir tune. "
                "Leave out --theory to simulate the scenario, or give healthy logs"
            )
    length = simulator(file, rows, log).keywords["rows"]
    linear = linearised(file, own, log, rows, seed)
    outcome = f"{_UNITS['false_alarm']} of {length:,} rows: about {chance:g} or less."
    if linear is not own:
        outcome += " That is for the linearised plant, on this path. Check it without --theory."
    return gaussian_threshold(linear, false_alarm=chance, rows=length), outcome


def threshold_changes(
    file: MonitorFile, old: Monitor, thresholds: Thresholds, simulated: bool
) -> Changes:
    """The thresholds, rounded up to five digits, and which model they are for. Others are removed.

    A simulation has no repeated or missing values, so as many raise an alarm as did before.
    """

    def rounded(value: float) -> float:
        unit = 10.0 ** (math.floor(math.log10(value)) - 4)
        return float(f"{math.ceil(value / unit) * unit:.5g}")

    changes: Changes = {("model", "fingerprint"): file.fingerprint}
    for name, fault in old.faults.items():
        new, weights = thresholds.get(name), kind_weights(fault)
        changes["faults", name, "threshold"] = None if new is None else np.vectorize(rounded)(new)
        if simulated and old.thresholds and new is not None and weights.keys() & STUCK:
            scale = float(np.min(new) / np.min(old.thresholds[name]))
            scaled = {kind: weights[kind] * scale for kind in STUCK if kind in weights}
            changes["faults", name, "kinds"] = weights | scaled
    return changes


def achieved(found: empirical.Calibration) -> str:
    return f"{_UNITS[found.target]}, with its 95% interval: {found.achieved}."


def print_thresholds(thresholds: Thresholds, outcome: str) -> None:
    def shown(x: float | np.ndarray) -> str:
        return f"{np.min(x):.4g} to {np.max(x):.4g}" if np.ndim(x) else f"{x:.4g}"

    print_table(("fault", "threshold"), *((name, shown(x)) for name, x in thresholds.items()))
    say(f"\n{outcome}")
