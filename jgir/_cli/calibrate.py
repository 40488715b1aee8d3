"""jgir calibrate: thresholds for a false-alarm budget."""

import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from scipy import special

from .._core.errors import InputError
from .._io.monitors.read import MonitorFile, Parameters
from .._io.monitors.scenario import simulator
from .._io.monitors.schema import NOISE
from .._io.monitors.write import rewrite
from .._monitor.monitor import Monitor
from .._plant.channel import STUCK, ChannelFault
from .._study import calibrate as empirical
from .._study.gaussian import gaussian_threshold
from .console import MonitorPath, Output, Seed, check_output, print_table, say, working
from .healthy import healthy_runs
from .simulate import Like, Rows, linear_twin, monitor_for
from .streams import note
from .user_model import ModelOption, model_path, open_monitor

HealthyLogs = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[LOG]...", help="Healthy logs. With none, the scenario is simulated."),
]
RUNS = 4000

_TAILS = {"noise": (2, 1), "oscillation": (2, 100)}
"""A chi-square's degrees of freedom that bound a kind's tail, and its trials in a row, if not 1."""
_UNITS = {
    "false_alarm": "Chance of a false alarm in a run",
    "per_row": "Share of healthy rows over a threshold",
    "mean_time": "Mean rows between false alarms",
}


def calibrate(
    monitor: MonitorPath,
    output: Output,
    logs: HealthyLogs = None,
    model: ModelOption = None,
    false_alarm: Annotated[
        float | None, typer.Option(help="The chance of a false alarm in a run. Default: 0.05.")
    ] = None,
    per_row: Annotated[float | None, typer.Option(help="Or the share of rows in alarm.")] = None,
    mean_time: Annotated[float | None, typer.Option(help="Or the rows between alarms.")] = None,
    rows: Rows = None,
    runs: Annotated[int | None, typer.Option(help=f"Runs to simulate. Default: {RUNS}.")] = None,
    by_row: Annotated[bool, typer.Option("--by-row", help="A threshold for each row.")] = False,
    theory: Annotated[
        bool, typer.Option("--theory", help="Use no data: for Kalman with Gaussian noise.")
    ] = False,
    like: Like = None,
    seed: Seed = 0,
) -> None:
    """Set the thresholds of all faults together, for one false-alarm budget."""
    logs = logs or []
    check_output(output, like, model_path(model), *logs)
    file = open_monitor(monitor, model)
    if false_alarm is None and per_row is None and mean_time is None:
        false_alarm = 0.05
    budget: dict[str, Any] = {
        "false_alarm": false_alarm,
        "per_row": per_row,
        "mean_time": mean_time,
    }
    if logs and (like or runs or theory):
        raise InputError("--like, --runs and --theory are for use without logs")
    if theory:
        if false_alarm is None or per_row or mean_time or by_row:
            raise InputError("--theory takes --false-alarm as its only budget")
        built, log = monitor_for(file, like)
        _check_same_noise(file, None if log is None else log.parameters)
        length = simulator(file, rows, log).keywords["rows"]
        share = false_alarm / len(built.faults)
        linear = linear_twin(file, built, log, rows, seed)
        thresholds = {name: _in_theory(linear, name, share, length) for name in built.faults}
        verdict = f"{_UNITS['false_alarm']} of {length:,} rows: about {false_alarm:g} or less."
        if linear is not built:
            verdict += " That is for the linearised plant, on this path. Check it without --theory."
    else:
        with working("Calibrating"):
            if logs:
                parameters, (ys, us, dt) = healthy_runs(file, logs, least=rows or 1)
                built = file.monitor(parameters)
                if len(logs) == 1 and false_alarm and rows is None:
                    raise InputError(
                        "with one log, give --mean-time or --per-row, or the --rows of a run"
                    )
                found = empirical.calibrate(
                    built, ys, us, dt=dt, rows=rows, by_row=by_row, **budget
                )
            else:
                built, log = monitor_for(file, like)
                source = simulator(file, rows, log)
                found = empirical.calibrate(
                    built,
                    source,
                    runs=RUNS if runs is None else runs,
                    key=seed,
                    by_row=by_row,
                    **budget,
                )
        thresholds, verdict = found.threshold, achieved(found)
    kept = {} if logs else kept_counts(built, thresholds)
    rewrite(file, threshold_changes(file, thresholds) | kept, output)
    print_thresholds(thresholds, verdict)
    note(f"wrote {output}")


def _in_theory(monitor: Monitor, name: str, false_alarm: float, rows: int) -> float:
    """A channel's kinds share its budget evenly, and the one that needs most sets the threshold."""
    fault = monitor.faults[name]
    weights = _weights(fault) if isinstance(fault, ChannelFault) else {"step": 1.0}
    tested = {kind: weight for kind, weight in weights.items() if kind not in STUCK}
    if not tested:
        raise InputError(f"noise raises no alarm of {name}, so theory gives it no threshold")
    share = false_alarm / len(tested)

    def level(kind: str) -> float:
        if kind == "step":
            return gaussian_threshold(monitor.detector(name), false_alarm=share, rows=rows)
        freedom, trials = _TAILS.get(kind, (1, 1))
        return float(special.chdtri(freedom, share / (rows * trials)))

    return max(weight * level(kind) for kind, weight in tested.items())


def _weights(fault: ChannelFault) -> dict[str, float]:
    return dict(zip(fault.kinds, np.asarray(fault.weights).tolist(), strict=True))


def kept_counts(old: Monitor, thresholds: dict[str, Any]) -> dict[tuple[str, ...], Any]:
    """Weights for `rewrite`, with which as many repeats or missing rows raise an alarm as before.

    A simulation has neither, so it cannot say how many are usual.
    """
    changes: dict[tuple[str, ...], Any] = {}
    for name, limit in (old.thresholds or {}).items():
        fault, new = old.faults[name], thresholds[name]
        if isinstance(fault, ChannelFault) and new is not None and {*STUCK} & {*fault.kinds}:
            scale = float(np.min(new) / np.min(limit))
            changes["faults", name, "kinds"] = {
                kind: weight * scale if kind in STUCK else weight
                for kind, weight in _weights(fault).items()
            }
    return changes


def _check_same_noise(file: MonitorFile, parameters: Parameters | None) -> None:
    """The statistic is chi-square only if the filter assumes the noise that the plant has."""
    if "plant" in file.tables.get("scenario", {}):
        raise InputError(
            f"--theory needs a model that is right, but the [scenario] of {file.path} has other "
            "plants. Leave out --theory to simulate them"
        )
    both = (file.model(parameters), file.plant(parameters))
    for name in NOISE:
        assumed, true = (np.asarray(x.matrices().get(name, 0)) for x in both)
        if np.any(assumed != true):
            raise InputError(
                f"--theory needs a filter that assumes the plant's true noise, but {file.path} has "
                f"one {name} in [model] and another in [scenario], as it does after jgir tune. "
                "Leave out --theory to simulate the scenario, or give healthy logs"
            )


def achieved(found: empirical.Calibration) -> str:
    return f"{_UNITS[found.target]}, with its 95% interval: {found.achieved}."


def threshold_changes(file: MonitorFile, thresholds: dict[str, Any]) -> dict[tuple[str, ...], Any]:
    """Thresholds for `rewrite`, rounded up to five digits, and which model they are for."""

    def rounded(value: float) -> float:
        unit = 10.0 ** (math.floor(math.log10(value)) - 4)
        return float(f"{math.ceil(value / unit) * unit:.5g}")

    return {("model", "fingerprint"): file.fingerprint} | {
        ("faults", name, "threshold"): None if value is None else np.vectorize(rounded)(value)
        for name, value in thresholds.items()
    }


def print_thresholds(thresholds: dict[str, Any], verdict: str) -> None:
    def shown(value: Any) -> str:
        return f"{value.min():.4g} to {value.max():.4g}" if np.ndim(value) else f"{value:.4g}"

    print_table([("fault", "threshold"), *((name, shown(x)) for name, x in thresholds.items())])
    say(f"\n{verdict}")
