"""jgir tune: the filter that finds a given fault best, and new thresholds for it."""

import functools
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import typer

from .._calibrate.empirical import calibrate
from .._detector.detector import Detector
from .._errors import InputError
from .._files.monitors.read import MonitorFile
from .._files.monitors.scenario import DEFAULT_ROWS, simulator
from .._files.monitors.schema import NOISE
from .._files.monitors.write import filter_table, revised_text, rewrite
from .._model import Model
from .._parameters import OFFSET, entries
from .._simulate import simulate
from .._step.filters import HInfinity, Kalman, alpha_of, linear_part, with_linear_part
from .._tune.tune import tune as tune_detector
from .calibrate import (
    RUNS,
    HealthyLogs,
    achieved,
    kept_counts,
    print_thresholds,
    threshold_changes,
)
from .console import MonitorPath, Output, Seed, check_output, note, numbers, say, working
from .healthy import healthy_runs
from .simulate import FaultName, Like, Rows, monitor_for, pick_fault
from .user_model import ModelOption, model_path, open_monitor


def tune(
    monitor: MonitorPath,
    output: Output,
    theta: Annotated[str, typer.Option(help="The size of fault to tune for, such as 0.6,0")],
    logs: HealthyLogs = None,
    model: ModelOption = None,
    fault: FaultName = None,
    parameters: Annotated[str, typer.Option(help="Some of alpha,S,Q,R")] = "alpha,S",
    within: Annotated[int, typer.Option(min=1, help="The deadline, in rows.")] = 10,
    false_alarm: Annotated[
        float, typer.Option(help="The chance of a false alarm in a run.")
    ] = 0.05,
    diagonal: Annotated[bool, typer.Option("--diagonal", help="Only rescale channels.")] = False,
    knots: Annotated[int | None, typer.Option(help="Let S vary between this many rows.")] = None,
    period: Annotated[int | None, typer.Option(help="Let S repeat after this many rows.")] = None,
    bound: Annotated[bool, typer.Option("--bound", help="Keep the H-infinity bound.")] = False,
    steps: Annotated[int | None, typer.Option(help="Steps of the optimiser.")] = None,
    rows: Rows = None,
    runs: Annotated[
        int | None, typer.Option(help="Healthy runs to simulate, and as many faulty. Default: 512.")
    ] = None,
    like: Like = None,
    seed: Seed = 0,
) -> None:
    """Tune the filter by gradient for one fault at random onsets, then calibrate again."""
    logs = logs or []
    check_output(output, like, model_path(model), *logs)
    file = open_monitor(monitor, model)
    names = tuple(name.strip() for name in parameters.split(","))
    _check_writable(file, names)
    size = np.array(numbers("--theta", theta))
    for_tuning, for_faults, for_thresholds = jax.random.split(jax.random.key(seed), 3)
    if logs:
        if like or runs:
            raise InputError("--like and --runs are for use without logs")
        length = rows or (DEFAULT_ROWS if len(logs) == 1 else None)
        columns, logged = healthy_runs(file, logs, length)
        built = file.monitor(columns)
        detector = built.detector(pick_fault(built, fault))
        # A threshold from the runs that were tuned on would be too low.
        (ys, us, dt), spare = (jax.tree.map(lambda x, i=i: x[i::2], logged) for i in (0, 1))
        faulty, onset = _with_faults(detector, ys, size, within, for_faults)
        data: dict[str, Any] = {"healthy": (ys, us), "faulty": (faulty, us), "onset": onset}
        data["dt"] = dt
        fresh: dict[str, Any] = {"ys": spare.y, "us": spare.u, "dt": spare.dt}
    else:
        built, log = monitor_for(file, like)
        columns = None if log is None else log.parameters
        detector = built.detector(pick_fault(built, fault))
        healthy = simulator(file, rows, log)
        draw = _onsets(healthy.keywords["rows"], within)
        faulty = functools.partial(healthy, fault=detector.fault, onset=draw, theta=size)
        data = {"healthy": healthy, "faulty": faulty, "runs": runs}
        fresh = {"ys": healthy, "runs": RUNS, "key": for_thresholds}

    options = {"diagonal": diagonal, "knots": knots, "period": period, "bound": bound}
    options |= {} if steps is None else {"steps": steps}
    result = tune_detector(
        _tunable(detector, names),
        within=within,
        parameters=names,
        false_alarm=false_alarm,
        key=for_tuning,
        **data,
        **options,
    )
    tuned, scores = result.detector, result.history.held_out
    say(f"alpha: {float(alpha_of(detector.filter)):.4g} -> {float(alpha_of(tuned.filter)):.4g}")
    before, after = scores[0], scores[result.chosen]
    say(f"Found within {within} rows, on held-out runs: {before:.2f} -> {after:.2f}\n")
    changes = _changes(file, detector, tuned)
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


def _changes(file: MonitorFile, start: Detector, tuned: Detector) -> dict[tuple[str, ...], Any]:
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
    derived = file.columns.parameters or "disturbances" in file.tables or "period" in model
    if derived and {"Q", "R"} & set(names):
        raise InputError(
            f"{file.path} derives its noise from columns, disturbances or continuous time, so a "
            "tuned Q or R has no place in it. Tune alpha and S, or tune from Python"
        )


def _tunable(detector: Detector, names: tuple[str, ...]) -> Detector:
    """alpha = 0 reads as Kalman's filter, which has no alpha or S to move."""
    if not ({"alpha", "S"} & set(names) and isinstance(linear_part(detector.filter), Kalman)):
        return detector
    filter = with_linear_part(detector.filter, HInfinity(0.0))
    return Detector(detector.model, filter, detector.fault, detector.window, detector.min_age)


def _onsets(rows: int, within: int) -> Any:
    """A function that draws an onset after start-up, and early enough for the deadline."""
    first, stop = rows // 4, rows - within
    if stop <= first:
        raise InputError(f"--within must leave room for an onset in runs of {rows} rows")
    return functools.partial(jax.random.randint, shape=(), minval=first, maxval=stop)


def _responding(detector: Detector) -> Model:
    """A linear model whose response to the fault may be added to any log of the plant."""
    model, fault = detector.model, detector.fault
    additive = all(entries(name, model._shapes())[0] == OFFSET for name in fault.parameters)
    if isinstance(model, Model) and additive:
        return model.replace(cycle=None)
    if fault.sensor is None or (fault.state is not None and np.asarray(fault.state).any()):
        raise InputError(
            "what this fault does depends on the plant's state, so it cannot be added to a healthy "
            "log, as a sensor's can. Leave out the logs to simulate it: --like LOG lends the "
            "inputs and times of one"
        )
    # A sensor's fault adds to its reading, whatever the plant does.
    A, C = np.zeros((model.states,) * 2), np.zeros((model.outputs, model.states))
    return Model(A=A, C=C, Q=A, R=np.eye(len(C)), P0=A, disturbances=model.disturbances)


def _with_faults(
    detector: Detector, ys: np.ndarray, theta: np.ndarray, within: int, key: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Healthy runs plus the model's response to a fault. Feedback does not change innovations."""
    model, (runs, rows, _) = _responding(detector), ys.shape
    effect = simulate(
        model,
        key,
        rows=rows,
        runs=runs,
        noise=lambda *_: (jnp.zeros((rows, model.states)), jnp.zeros((rows, model.outputs))),
        x0=np.zeros(model.states),
        fault=detector.fault,
        onset=_onsets(rows, within),
        theta=theta,
    )
    onset = np.asarray(effect.onset)
    # Later rows are not scored, and with no feedback an unstable plant would swamp them.
    scored = np.arange(rows)[None, :, None] <= onset[:, None, None] + within
    return ys + np.where(scored, effect.y, 0), onset
