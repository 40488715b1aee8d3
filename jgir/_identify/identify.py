"""From a healthy log to a model."""

import contextlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from .._core.checks import as_scalar
from .._core.errors import InputError, ModelWarning
from .._plant.model import Model
from .cycle import without_cycle
from .equations import ORDERS, Equations, fit_equations, has_feedback_law
from .inputs import late_lags, poor_inputs
from .logs import Exclusion, HealthyLogs, Tables, as_logs
from .problems import Problem, Rank, sentences
from .realise import EquationNoise, epsilon, fit_noise, realise
from .regression import PRECISE
from .scaled import ScaledLogs, count_values, highest_order
from .slow import fit_slow
from .terms import MOST_MODES, levels, with_terms

DRIFT_MEMORY = 500
"""With drift, an operating point is forgotten within this many rows, and a tenth of the log."""
# With less noise than this many steps of the resolution, rounding errors do not average out.
_DITHER = 0.45
# The lags after a dead time that are offered for the response itself.
_AFTER_DELAY = (0, 3, 8, 16)


@dataclass(frozen=True)
class Identified:
    """All that fitting finds. `problems` are for the user.

    `coarse` marks the outputs whose resolution is above their noise. `explained` holds the channels
    that a problem names with its cause, so that their symptoms need no other. `cycle` is what was
    taken off the outputs before the rest was fitted.
    """

    scaled: ScaledLogs
    equations: Equations
    noises: list[EquationNoise]
    drift: bool
    coarse: Bool[np.ndarray, " outputs"]
    problems: list[Problem]
    explained: set[int]
    cycle: Float[np.ndarray, "rows outputs"] | None

    def model(self) -> Model:
        return realise(self.equations, 0, self.noises, self.cycle)

    def model_without_cycle(self, fit: int) -> Model:
        """The model for `equations.weights[fit]`. With a cycle of zeros, it compiles as `model`."""
        zeros = None if self.cycle is None else np.zeros_like(self.cycle)
        return realise(self.equations, fit, self.noises, zeros)


def fit(
    y: Tables,
    u: Tables | None = None,
    *,
    exclude: Exclusion | None = None,
    cycle: int | None = None,
    phase: int | Sequence[int] | None = None,
    order: int | None = None,
    drift: bool | None = None,
    feedthrough: bool | None = None,
    modes: Sequence[str] | None = None,
    angles: Mapping[str, float] | None = None,
) -> Model:
    """Identify a model from a healthy log: outputs y, (T, p), and inputs u, (T, l).

    Each output is regressed on the recent past of all channels, with the order and the
    regularisation that predict held-out rows best. NaN is a missing value. The model takes later
    logs in the same units, from any starting state. Its first p states are one per output's
    equation; the rest (older lags, slow noise, the operating point) count as `disturbances`.

    For several logs, y and u are lists. `exclude` leaves rows out: a list of (first, stop) pairs or
    slices, or a boolean mask; for several logs, a list with one of those for each.

    `cycle` is the number of rows after which a pattern repeats, such as a day's. Row 0 of every
    log is row 0 of the cycle, unless `phase` gives another, for all logs or for each. For a later
    log that starts elsewhere, use `model.at_phase`.

    `order` fixes the number of lags. `drift` lets the operating point wander and differ from log
    to log; by default it does if the logs trend, wander or differ. `feedthrough` lets `u[k]` act on
    `y[k]`; by default it may, unless the log shows that `u[k]` is computed from `y[k]`.

    `modes` names the inputs that are states, given as codes, and `angles` the columns that wrap,
    each with its period. Columns with no labels are y0, y1, ... and u0, ... Products of two inputs
    are added if held-out rows support them, and so are the modes of an input with few values.
    """
    logs = as_logs(y, u, exclude, cycle, phase)
    found = identify(logs, order, drift, feedthrough, modes, angles)
    for problem in sentences(found.problems):
        warnings.warn(problem, ModelWarning, stacklevel=2)
    return found.model()


def check_switch(name: str, value: bool | None) -> None:
    if not isinstance(value, bool | np.bool_ | None):
        raise InputError(f"{name} must be True, False or None, but is {value!r}")


def identify(
    logs: HealthyLogs,
    order: int | None,
    drift: bool | None,
    feedthrough: bool | None,
    modes: Sequence[str] | None = None,
    angles: Mapping[str, float] | None = None,
) -> Identified:
    """Take off any cycle, fit the equations and then their noises, and note what is wrong."""
    check_switch("drift", drift)
    check_switch("feedthrough", feedthrough)
    count_values(logs)
    p, periods = logs.y.shape[1], _as_periods(logs, angles or {})
    states = [i - p for i in _places(logs, "modes", modes or (), p)]
    wraps = _unsaid_angles(logs, periods)
    logs = _unwrapped(logs, {i: period for i, period in periods.items() if i < p})

    def first_fit(logs: HealthyLogs) -> Equations:
        return _with_dead_time(ScaledLogs(logs, order, drift), order, drift, feedthrough)[0]

    cycle, repeating, of_cycle = None, {}, []
    # These are thousands of small solves, which BLAS threads stall on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        logs = with_terms(logs, states, {i - p: x for i, x in periods.items() if i >= p}, drift)
        if logs.cycle is not None:
            logs, cycle, repeating, of_cycle = without_cycle(logs, logs.cycle, first_fit)
        scaled = ScaledLogs(logs, order, drift)
        equations, missed = _with_dead_time(scaled, order, drift, feedthrough)
        causes = missed | poor_inputs(scaled)
        causes |= {channel: Problem(Rank.ROUGH, text) for channel, text in repeating.items()}
        drift = scaled.wanders if drift is None else bool(drift)
        noises = [_noise(equations, output, drift) for output in range(scaled.outputs)]

    each = "each log" if scaled.level.any() else "the log"
    each += "" if cycle is None else ", but for any cycle"
    problems = [*wraps, *(Problem(Rank.WRONG, text) for text in of_cycle)]
    for channel in np.flatnonzero(scaled.constant[: logs.columns]):
        label, one, many = (
            logs.labels[channel],
            "its effect is unknown",
            "their effects are unknown",
        )
        if channel < p:
            one, many = "any change in it is a fault", "any change in them is a fault"
        text = f"{label} is constant in {each}, so {one}"
        problems.append(Problem(Rank.NOTE, text, f"{{}} are constant in {each}, so {many}", label))
    if feedthrough is None and not equations.feedthrough:
        text = (
            "an input is an exact function of the outputs, as under feedback with a fixed set "
            "point, so the log cannot separate the plant from its controller. If it is the "
            "output that follows the input, pass feedthrough=True"
        )
        problems.append(Problem(Rank.BLIND, text))
    steps = logs.sampling.resolution / scaled.scale[: scaled.outputs]
    variances = np.array([noise.variance + noise.sensor for noise in noises])
    coarse = (variances < (_DITHER * steps) ** 2) & ~_switches(equations, variances)
    for i, variance in enumerate(np.mean(equations.residuals**2, axis=0)):
        measured = equations.precise[i] or variance > PRECISE
        label, step = logs.labels[i], logs.sampling.resolution[i]
        if coarse[i]:
            noises[i] = _with_rounding(noises[i], steps[i])
            effect = "so a fault of one such step or less cannot be told from rounding"
            causes[i] = Problem(
                Rank.NOTE,
                f"{label} has a resolution of {step:.3g}, which is above its noise, {effect}",
                f"{{}} have a resolution above their noise, {effect}",
                f"{label} ({step:.3g})",
            )
        elif measured and variance < _floor(scaled, equations.precise[i]) / 10:
            cause = f"more precise than {jax.dtypes.canonicalize_dtype(float)} can follow"
            noise = f"{scaled.scale[i] * noises[i].variance ** 0.5:.2g}"
            causes[i] = Problem(
                Rank.NOTE,
                f"{label} is {cause} over its range, so its noise is taken to be {noise}, and "
                "smaller faults are missed",
                f"{{}} are {cause}, so faults below those noises are missed",
                f"{label} ({noise})",
            )
    problems += causes.values()
    return Identified(
        equations.scaled, equations, noises, drift, coarse, problems, set(causes), cycle
    )


def _places(logs: HealthyLogs, option: str, names: Iterable[str], first: int = 0) -> list[int]:
    """The channels, from `first` on, that have these names."""
    known = [*(logs.output_names or (f"y{i}" for i in range(logs.y.shape[1])))]
    known += logs.input_names or (f"u{i}" for i in range(logs.u.shape[1]))
    names = [names] if isinstance(names, str) else [*names]
    if wrong := [name for name in names if name not in known[first:]]:
        role = "inputs" if first else "columns"
        raise InputError(f"{option} must name {role}, {known[first:]}, but has {wrong[0]!r}")
    return [known.index(name, first) for name in names]


def _as_periods(logs: HealthyLogs, angles: Mapping[str, float]) -> dict[int, float]:
    if not isinstance(angles, Mapping):
        raise InputError(f'angles must be such as {{"vane": 360}}, but is {angles!r}')
    for name, period in angles.items():
        as_scalar(f"the period of {name!r}", period, positive=True)
    return dict(zip(_places(logs, "angles", angles), map(float, angles.values()), strict=True))


def _unwrapped(logs: HealthyLogs, periods: dict[int, float]) -> HealthyLogs:
    """The outputs that are angles with no jumps, and each log within half a turn of the first."""
    y = logs.y.copy() if periods else logs.y
    for i, period in periods.items():
        centre = None
        for part in (x for x in logs.split(y[:, i]) if np.isfinite(x).any()):
            values = np.unwrap(part[np.isfinite(part)], period=period)
            centre = values.mean() if centre is None else centre
            part[np.isfinite(part)] = values - period * np.round((values.mean() - centre) / period)
    return replace(logs, y=y, angles=tuple(periods.items()))


def _unsaid_angles(logs: HealthyLogs, periods: dict[int, float]) -> list[Problem]:
    """A sentence for the columns that cross a whole turn in a row, and otherwise move by little."""
    found = {}
    for i, column in enumerate(np.hstack([logs.y, logs.u]).T):
        values = column[np.isfinite(column)]
        moves, span = np.abs(np.diff(values)), np.ptp(values)
        for turn in (
            (360, 2 * np.pi) if i not in periods and len(levels(values)) > MOST_MODES else ()
        ):
            far = moves[moves > turn / 2]
            if 0.95 * turn < span <= turn and len(far) > 1 and np.median(far) > 0.9 * turn:
                found[logs.labels[i]] = f"{turn:.6g}"
    pairs = ", ".join(f"{label}: {turn}" for label, turn in found.items())
    text = (
        f"{', '.join(found)} seem{'s' * (len(found) == 1)} to wrap, which a linear model takes for "
        f"jumps, so faults are missed. Fit with angles={{{pairs}}}, or --angles"
    )
    return [Problem(Rank.WRONG, text)] * bool(found)


def _with_dead_time(
    scaled: ScaledLogs, order: int | None, drift: bool | None, feedthrough: bool | None
) -> tuple[Equations, dict[int, Problem]]:
    """The equations, with the lags that a dead time needs, and a sentence for each out of reach."""
    feedthrough = not has_feedback_law(scaled) if feedthrough is None else feedthrough
    (lags, dead, touched), most = late_lags(scaled), highest_order(scaled.channels)
    orders = [n for n in ORDERS if order is None and n < scaled.order] + [scaled.order]
    reached = lags[(lags > 0) & (lags <= most)] if order is None else lags[:0]
    equations = None
    if len(reached):
        longer = sorted({min(int(lag) + n, most) for lag in reached for n in _AFTER_DELAY})
        # Logs that are too short for so many lags keep the plain order, and get the warning.
        with contextlib.suppress(InputError):
            wider = ScaledLogs(scaled.logs, longer[-1], drift)
            trial = fit_equations(wider, [orders + longer * bool(x) for x in touched], feedthrough)
            used = max(choice.order for choice in trial.choices)
            if scaled.logs.sampling.slow.any() or used > scaled.order:
                scaled, equations = wider, trial
            else:
                lags = np.where(lags > most, lags, 0)
    cure = "Shift that column by the delay, or resample the log to fewer rows"
    if order is not None:
        cure = "Raise the order, or leave it to be chosen"
    missed = {
        channel: Problem(
            Rank.WRONG,
            f"{scaled.logs.labels[channel]} acts after a delay of about {lag} rows, "
            f"beyond the order of {scaled.order}, so the model misses its effect. {cure}",
        )
        for channel, lag in enumerate((lags * dead).tolist(), scaled.outputs)
        if lag > scaled.order
    }
    return equations or fit_equations(scaled, [orders] * scaled.outputs, feedthrough), missed


def _noise(equations: Equations, output: int, drift: bool) -> EquationNoise:
    """An output's noise. A slow output gets its own equation with it."""
    scaled, sampling = equations.scaled, equations.scaled.logs.sampling
    memory = min(DRIFT_MEMORY, len(scaled.rows) / 10) if drift else None
    if sampling.slow[output] and not scaled.constant[output]:
        return fit_slow(equations, output, memory, _floor(scaled, precise=False))
    floor = _floor(scaled, equations.precise[output])
    noise = fit_noise(equations.residuals[:, output], floor, memory)
    # A held channel has all its variance in the rows where it moves, and those set the threshold.
    return noise._replace(variance=noise.variance * int(sampling.hold[output]))


def _switches(equations: Equations, variance: np.ndarray) -> Bool[np.ndarray, " outputs"]:
    """The outputs whose errors show in other outputs, as a pump's status does in its flow.

    A rounding error shows nowhere else, so the steps of such a column are real.
    """
    p = len(variance)
    weights = equations.by_lag[:, :, :p]
    now, later = weights[:, 0], (weights[:, 1:] ** 2).sum(axis=1) * (1 - np.eye(p))
    alone, given_others = np.linalg.pinv(now) ** 2 @ variance, 1 / (1 / variance @ (now**2 + later))
    # Of a coarse sensor's error, rounding is at least this share.
    return given_others < alone / (12 * _DITHER**2)


def _with_rounding(noise: EquationNoise, step: float) -> EquationNoise:
    """A sensor that seldom moves looks exact, but each of its readings is still rounded."""
    if noise.sensor:
        return noise._replace(sensor=max(noise.sensor, step**2 / 12))
    return noise._replace(variance=max(noise.variance, step**2 / 12))


def _floor(scaled: ScaledLogs, precise: bool) -> float:
    """The least variance of a noise.

    The filter must hold it beside a P0 that covers the log's range. An exact relation gets more,
    which costs little and lets a later log start much further away.
    """
    least = 1e3 * epsilon()
    return max(least, min(PRECISE, least * scaled.span**2) if precise else PRECISE)
