"""How good a fitted monitor is: as plain numbers, as text, and as warnings."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.text import aligned
from .._filter.health import innovation_health
from .identify import Identified
from .problems import Problem, Rank
from .response import HARDLY, WINDOW, innovations, input_delays, on_held_out
from .scaled import ScaledLogs

_SHORT_LOG = 200
_CORRELATED = 0.3
_INFLATED = 5.0
_WILD_KURTOSIS = 20.0
_FAR = 10.0
"""In robust standard deviations of an output's healthy values."""


@dataclass(frozen=True, kw_only=True)
class OutputFit:
    """One output's equation, and how it does on held-out rows.

    explained:    the share of the output's variance, less any trend and cycle, that one step
                  ahead predicts.
    noise:        the root mean square of that prediction's error, in the log's units; for a
                  slow sensor, from one reading to the next.
    correlation:  the whitened innovation's largest autocorrelation over lags 1 to 20.
    whiteness:    the Ljung-Box p-value over those lags.
    outliers:     the share of whitened innovations beyond 4.
    kurtosis:     theirs, in the rows where the output moves; 3 if they are Gaussian.
    """

    name: str
    order: int
    regularisation: str
    explained: float
    noise: float
    correlation: float
    whiteness: float
    outliers: float
    kurtosis: float


@dataclass(frozen=True, kw_only=True)
class FaultThreshold:
    """One fault's threshold.

    peak:        the largest statistic on held-out rows.
    inflation:   how many times higher its rare values are than under a right Gaussian model;
                 at least 1.
    detectable:  the step, in the log's units, whose own h reaches the threshold within the
                 window; inf if no output responds to it.
    """

    name: str
    threshold: float
    peak: float
    inflation: float
    detectable: float


@dataclass(frozen=True, kw_only=True)
class FitSummary:
    """`str(summary)` is a report for a terminal, without the `warnings`.

    The log can vouch for a mean time between false alarms of about `held_out_rows`. A longer
    `mean_time` is an extrapolation.
    """

    rows: int
    held_out_rows: int
    states: int
    trend: bool
    drift: bool
    robust: bool
    mean_time: float
    margin: float
    window: int = 50
    cycle: int | None = None
    outputs: tuple[OutputFit, ...]
    faults: tuple[FaultThreshold, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        traits = {
            f"a cycle of {self.cycle} rows": self.cycle,
            "a trend": self.trend,
            "a drifting operating point": self.drift,
            "a filter that clips outliers": self.robust,
        }
        model = ", ".join([f"{self.states} states", *(name for name in traits if traits[name])])
        fits = [
            (
                *(o.name, str(o.order), o.regularisation, f"{o.explained:.1%}", f"{o.noise:.3g}"),
                *(f"{o.correlation:.2f}", f"{o.whiteness:.3f}", f"{o.outliers:.1%}"),
            )
            for o in self.outputs
        ]
        limits = [
            (f.name, f"{f.peak:.1f}", f"{f.threshold:.1f}", f"{f.detectable:.3g}")
            for f in self.faults
        ]
        rule = (
            f"Thresholds aim at {self.mean_time:,.0f} rows or more between false alarms: the "
            f"Gaussian level, raised for a heavy tail and a short log, times {self.margin:g}."
        )
        if self.mean_time > self.held_out_rows:
            rule += f" The log can vouch for about {self.held_out_rows:,}; more is extrapolated."
        fit_heads = "output order terms explained noise correlation whiteness outliers"
        return "\n\n".join(
            [
                f"Fitted {self.rows:,} rows: {model}. The window is {self.window} rows.\n"
                f"Figures are from {self.held_out_rows:,} rows, each held out of the fit in turn.",
                aligned([fit_heads.split(), *fits], str.rjust),
                aligned([("fault", "peak", "threshold", "detectable step"), *limits], str.rjust),
                textwrap.fill(rule, 88),
            ]
        )


def output_fits(found: Identified, names: list[str]) -> tuple[OutputFit, ...]:
    """Each output's errors on held-out rows, from one reading to the next."""
    scaled, equations, sampling = found.scaled, found.equations, found.scaled.logs.sampling
    rows, hold = np.concatenate(equations.folds), sampling.hold
    errors, whitened = _filter_errors(found) if scaled.gappy else _equation_errors(found)
    y = scaled.logs.as_read
    seen = np.isfinite(y[rows]) & np.isfinite(errors)
    fresh = seen & ((hold == 1) | (y[rows] != y[rows - 1]))
    squares = (np.where(fresh, errors, 0) ** 2).sum(axis=0) / np.maximum(fresh.sum(axis=0), 1)
    # What an exact relation leaves is rounding error, whose pattern says nothing.
    power = (np.where(seen, whitened, 0) ** 2).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    exact = (hold * power < 0.5) & ~found.coarse & ~sampling.slow
    health = innovation_health(np.where(seen, whitened * ~exact, np.nan))
    return tuple(
        OutputFit(
            name=names[i],
            order=choice.order,
            regularisation=str(choice),
            explained=float(1 - squares[i]),
            noise=float(scaled.scale[i] * np.sqrt(squares[i])),
            correlation=float(health.correlation[i]),
            whiteness=float(health.whiteness[i]),
            outliers=float(health.outliers[i]),
            kurtosis=float(health.kurtosis[i] / hold[i]),
        )
        for i, choice in enumerate(equations.choices)
    )


def _equation_errors(found: Identified) -> tuple[np.ndarray, np.ndarray]:
    """The standardised one-step errors, and their whitened form, where few values are missing."""
    p, equations = found.scaled.outputs, found.equations
    pairs = zip(found.noises, equations.residuals.T, strict=True)
    own = np.column_stack([noise.innovation(residual) for noise, residual in pairs])
    # An equation knows the earlier outputs of its own row, and a prediction does not.
    pieces = np.split(own, np.cumsum([len(rows) for rows in equations.folds])[:-1])
    present = equations.weights[1:, :, :p]
    errors = [np.linalg.solve(W, piece.T).T for W, piece in zip(present, pieces, strict=True)]
    return np.concatenate(errors), own / np.sqrt([noise.variance for noise in found.noises])


def _filter_errors(found: Identified) -> tuple[np.ndarray, np.ndarray]:
    """The same from the filter itself, which has to predict across the gaps."""
    scaled = found.scaled
    runs = on_held_out(found, innovations, 10 * scaled.logs.sampling.wait.max() + WINDOW)
    errors, whitened, variance = runs.swapaxes(0, 1)
    # The first readings of a log only tell the filter where the plant is.
    usual = np.nanmedian(np.where(np.isfinite(errors), variance, np.nan), axis=0)
    errors = np.where(variance < 100 * usual, errors, np.nan)
    return errors / scaled.scale[: scaled.outputs], whitened


def monitor_problems(
    found: Identified,
    fits: tuple[OutputFit, ...],
    faults: tuple[FaultThreshold, ...],
    episodes: list[str],
    window: int,
) -> Iterator[Problem]:
    """Each reason not to trust the monitor, beyond those of the fit."""
    scaled, p, delays = found.scaled, found.scaled.outputs, input_delays(found)
    # A column whose trouble has been named by its cause is not listed by its symptoms too.
    explained = {problem.channel for problem in found.problems}
    for i, fault in enumerate(faults):
        if i >= p and (delay := delays[i - p]) >= window:
            text = (
                f"the window of {window} rows is too short for the delay of about {delay} rows "
                "with which {} acts, so a fault there is missed or blamed on a sensor. Set the "
                f"window to {delay + WINDOW}, or leave it to be chosen"
            )
            yield Problem(Rank.WRONG, text, repr(fault.name))
        elif i < p and (blindness := _blindness(found, i, fault)):
            yield blindness
        elif i not in explained:
            yield from _symptoms(scaled, i, fault, fits[i] if i < p else None)
    text = (
        "the log may not be healthy: the monitor finds {}. Check those rows, and leave them out if "
        "they hold a fault. If not, expect as many false alarms, or raise the margin"
    )
    yield from (Problem(Rank.WRONG, text, episode) for episode in episodes)
    if (rows := len(scaled.rows)) < _SHORT_LOG:
        yield Problem(Rank.ROUGH, f"only {rows} rows could be fitted, so the thresholds are rough")


def _symptoms(
    scaled: ScaledLogs, column: int, fault: FaultThreshold, fit: OutputFit | None
) -> Iterator[Problem]:
    """What the held-out figures of a column say against the model. An input has no `fit`."""
    name, step, sampling = repr(fault.name), fault.detectable, scaled.logs.sampling
    if fit is not None:
        readings = len(scaled.rows) / sampling.wait[column]
        if fit.correlation > max(_CORRELATED, 4 / readings**0.5):
            text = (
                "the innovations of {} are far from white, so the model misses some dynamics: look "
                "for an input that is not logged, a cycle that is not given, or a nonlinear plant"
            )
            yield Problem(Rank.ROUGH, text, name)
        if fit.kurtosis > _WILD_KURTOSIS:
            text = (
                "{} had errors far beyond the usual noise, which a linear model cannot explain. "
                "Later ones that last more than a row will be reported as faults"
            )
            yield Problem(Rank.ROUGH, text, name)
        if 1 - fit.explained > 1.25 * sampling.hold[column]:
            text = "the mean predicts {} better than the model does: the log may cover unlike modes"
            yield Problem(Rank.ROUGH, text, name)
    elif scaled.regressors[column]:
        span = np.ptp(scaled.logs.readings(column))
        if step > min(span, HARDLY * scaled.scale[column]):
            item = f"{name} (a step of {step:.3g} would show, in a range of {span:.3g})"
            text = "the outputs hardly respond to {}, so a fault there is unlikely to be found"
            yield Problem(Rank.BLIND, text, item)
    if fault.inflation > _INFLATED:
        text = (
            f"the healthy statistic of {{}} peaks over {_INFLATED:g} times as high as a right "
            "model allows, so expect to find only large faults, and some false alarms"
        )
        yield Problem(Rank.ROUGH, text, name)


def _blindness(found: Identified, output: int, fault: FaultThreshold) -> Problem | None:
    """Say why, if only a step far beyond all of an output's usual values would be found."""
    logs, values = found.scaled.logs, found.scaled.logs.readings(output)
    # A sensor that rests at one value for most of the log still has a spread when it moves.
    moves = values[np.diff(values, prepend=np.nan) != 0]
    centre = np.median(moves)
    spread = 1.4826 * np.median(np.abs(moves - centre))
    limited = found.scaled.constant[output] or found.coarse[output]
    if limited or not 0 < _FAR * spread < fault.detectable:
        return None
    cause = f"the model predicts it poorly, and its threshold is {fault.threshold:.3g}"
    cure = "Look for wild values in the other columns, or for unlike operating modes"
    distance = np.nan_to_num(np.abs(logs.as_read[:, output] - centre))
    if wild := (distance > _FAR * spread).sum():
        row = int(distance.argmax())
        example = f"{logs.as_read[row, output]:.10g} at {logs.place(row)}"
        cause = f"it has {wild:,} value(s) far outside the rest, such as {example}"
        cure = 'Name a code for "no value" in `missing`, or exclude those rows'
    sizes = f"a step of {fault.detectable:.3g} would show, in a spread of {spread:.3g}"
    item = f"{fault.name!r} ({sizes}: {cause})"
    return Problem(Rank.BLIND, f"the monitor is nearly blind to {{}}. {cure}", item)
