"""From a healthy log to a model."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from .._core.checks import as_count, as_scalar
from .._core.errors import InputError, ModelWarning
from .._plant.model import Model
from .._plant.terms import InputTerms
from .cycle import without_cycle
from .equations import PRECISE, Equations
from .inputs import fit_with_dead_time, with_terms
from .logs import FEWEST_ROWS, Exclusion, HealthyLogs, Tables, as_logs
from .noise import EquationNoise, epsilon, fit_noises
from .problems import Problem, Rank, constant_columns, poor_inputs, sentences, unsaid_angles
from .scaled import ScaledLogs


@dataclass(frozen=True)
class Identified:
    """All that fitting finds. `problems` are for the user.

    `coarse` marks the outputs whose resolution is above their noise. `cycle` is what was taken off
    the outputs before the rest was fitted.
    """

    scaled: ScaledLogs
    equations: Equations
    noises: list[EquationNoise]
    drift: bool
    coarse: Bool[np.ndarray, " outputs"]
    problems: list[Problem]
    cycle: Float[np.ndarray, "rows outputs"] | None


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
    return realise(found)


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
    order = None if order is None else as_count("order", order, least=1)
    counts = np.isfinite(np.hstack([logs.y, logs.u])).sum(axis=0)
    if counts.min() < FEWEST_ROWS:
        raise InputError(
            f"{logs.labels[counts.argmin()]} has {counts.min()} values"
            f"{' that are not excluded' * bool(logs.excluded.any())}; fitting needs at least "
            f"{FEWEST_ROWS}. Use a longer log, or leave that channel out."
        )
    logs, p = _with_angles(logs, angles or {}), logs.y.shape[1]
    states = [i - p for i in _places(logs, "modes", modes or (), p)]

    def first_fit(logs: HealthyLogs) -> Equations:
        return fit_with_dead_time(logs, order, drift, feedthrough)[0]

    cycle, of_cycle = None, []
    # These are thousands of small solves, which BLAS threads stall on a busy machine.
    with threadpool_limits(1, user_api="blas"):
        logs = with_terms(logs, states, drift)
        if logs.cycle is not None:
            logs, cycle, of_cycle = without_cycle(logs, logs.cycle, first_fit)
        equations, missed = fit_with_dead_time(logs, order, drift, feedthrough)
        scaled = equations.scaled
        drift = scaled.wanders if drift is None else bool(drift)
        noises, coarse, of_sensors = fit_noises(equations, drift)
        causes = [*missed, *poor_inputs(scaled), *of_cycle, *of_sensors]

    problems = [*unsaid_angles(logs), *constant_columns(scaled, cycle is not None)]
    # An input that is poor or periodic matches the outputs at any lag, so the last cause counts.
    problems += {x if x.channel is None else x.channel: x for x in causes}.values()
    if feedthrough is None and not equations.feedthrough:
        text = (
            "an input is an exact function of the outputs, as under feedback with a fixed set "
            "point, so the log cannot separate the plant from its controller. If it is the "
            "output that follows the input, pass feedthrough=True"
        )
        problems.append(Problem(Rank.BLIND, text))
    return Identified(scaled, equations, noises, drift, coarse, problems, cycle)


def _places(logs: HealthyLogs, option: str, names: Iterable[str], first: int = 0) -> list[int]:
    """The channels, from `first` on, that have these names."""
    known = logs.names(logs.output_names, logs.input_names)
    names = [names] if isinstance(names, str) else [*names]
    if wrong := [name for name in names if name not in known[first:]]:
        role = "inputs" if first else "columns"
        raise InputError(f"{option} must name {role}, {known[first:]}, but has {wrong[0]!r}")
    return [known.index(name, first) for name in names]


def _with_angles(logs: HealthyLogs, angles: Mapping[str, float]) -> HealthyLogs:
    """The outputs that are angles with no jumps, and each log within half a turn of the first."""
    if not isinstance(angles, Mapping):
        raise InputError(f'angles must be such as {{"vane": 360}}, but is {angles!r}')
    for name, period in angles.items():
        as_scalar(f"the period of {name!r}", period, positive=True)
    periods = dict(zip(_places(logs, "angles", angles), map(float, angles.values()), strict=True))
    y = logs.y.copy() if periods else logs.y
    for i, period in periods.items():
        centre, parts = None, logs.split(y[:, i]) if i < y.shape[1] else []
        for part in (x for x in parts if np.isfinite(x).any()):
            values = np.unwrap(part[np.isfinite(part)], period=period)
            centre = values.mean() if centre is None else centre
            part[np.isfinite(part)] = values - period * np.round((values.mean() - centre) / period)
    return replace(logs, y=y, angles=periods)


def realise(found: Identified, fit: int = 0) -> Model:
    """The observer form of `sum_j W[j] z[k-j] + c = e[k]`, for `equations.weights[fit]`.

    The state has four parts: `W[0] z[k]` for each equation; the sums that its older lags will add
    in later rows; its slow noise, if it has any; and the number 1, which carries the operating
    point and the trend. Each equation's states are in units of its white noise, which keeps
    `E` well conditioned however unlike or collinear the channels are.
    """
    scaled, equations, noises = found.scaled, found.equations, found.noises
    orders = np.array([choice.order for choice in equations.choices])
    p, channels = scaled.outputs, scaled.channels
    deviation = np.sqrt([noise.white for noise in noises])
    weights = equations.weights[fit] / deviation[:, None]
    W = weights[:, :-1].reshape(p, -1, channels).swapaxes(0, 1)
    # Putting the trend back makes the intercept a ramp.
    trend = W @ scaled.slope
    ramp = trend.sum(axis=0)
    intercept = -weights[:, -1] - np.arange(len(W)) @ trend

    lags, owner = np.nonzero(np.arange(orders.max())[:, None] < orders)
    slow = [i for i in range(p) if noises[i].pole]
    n = len(owner) + len(slow) + 1

    # In standardised units, z = Z [x, u], for the outputs and then for the inputs.
    Z = np.zeros((channels, n + channels - p))
    Z[p:, n:] = np.diag(1 / scaled.scale[p:])
    Z[p:, n - 1] = -scaled.mean[p:] / scaled.scale[p:]
    Z[:p] = np.linalg.solve(W[0, :, :p], np.eye(p, Z.shape[1]) - W[0, :, p:] @ Z[p:])
    CD = scaled.scale[:p, None] * Z[:p]
    CD[:, n - 1] += scaled.mean[:p]

    AB = np.zeros((n, Z.shape[1]))
    AB[: len(owner)] = -W[lags + 1, owner] @ Z
    AB[: len(owner), : len(owner)] += (owner[:, None] == owner) & (lags[:, None] + 1 == lags)
    AB[:p, n - 1] += intercept + ramp
    AB[n - 1, n - 1] = 1.0

    # A later log may start anywhere: a thousand spreads away, or as far as the precision allows.
    reach = 1e3 * scaled.span
    sharpest = deviation[~scaled.constant[:p]].min()
    # A very precise output narrows only the channels that its equation leans on.
    leaning = np.maximum(np.abs(W[:, :, :p]).max(axis=(0, 1)), 1e-12)
    sharpest = np.clip(1 / leaning, sharpest, max(sharpest, np.sqrt(PRECISE)))
    wide = np.minimum(reach, sharpest * np.sqrt(1e-2 / epsilon())) ** 2 / deviation**2
    Q, P0 = np.zeros(n), np.zeros(n)
    still_to_add = np.cumsum((W[::-1] ** 2).sum(axis=2), axis=0)[::-1]
    Q[:p], P0[: len(owner)] = 1.0, np.maximum(wide[owner], still_to_add[lags + 1, owner])
    for state, i in enumerate(slow, len(owner)):
        pole = noises[i].pole
        AB[i, state], AB[state, state], AB[state, n - 1] = 1.0, pole, ramp[i]
        Q[state] = noises[i].slow / noises[i].white
        P0[state] = wide[i] if pole == 1 else Q[state] / (1 - pole**2)

    sensor = scaled.scale[:p] ** 2 * [noise.sensor for noise in noises]
    terms, end = scaled.logs.terms, n + scaled.logs.columns - p
    return Model(
        A=AB[:, :n],
        B=AB[:, n:end] if channels > p else None,
        C=CD[:, :n],
        D=CD[:, n:end] if channels > p else None,
        Q=np.diag(Q),
        # Only a slow output has noise in R. The rest is the least that can be resolved beside P0.
        R=np.diag(sensor + 2 * epsilon() * CD[:, :n] ** 2 @ P0),
        x0=np.eye(n)[-1],
        P0=np.diag(P0),
        cycle=found.cycle,
        terms=InputTerms(terms, AB[:, end:], CD[:, end:]) if terms else None,
        angles={i: period for i, period in scaled.logs.angles.items() if i < p},
        disturbances=n - p,
        output_names=scaled.logs.output_names,
        input_names=scaled.logs.input_names,
    )
