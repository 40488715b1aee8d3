"""What `fit_monitor` found, as plain numbers and as text."""

import textwrap
from dataclasses import dataclass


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
                _table([tuple(fit_heads.split()), *fits]),
                _table([("fault", "peak", "threshold", "detectable step"), *limits]),
                textwrap.fill(rule, 88),
            ]
        )


def _table(rows: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )
