"""jgir evaluate: what a monitor does in its scenario, with intervals."""

import functools
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Context, Option

from .._core.errors import InputError
from .._core.intervals import Estimate
from .._io.atomic import open_atomically
from .._io.monitors.runs import faulty_simulators, monitor_for
from .._io.monitors.scenario import scenario_faults, simulator
from .._report.account import Json
from .._study.evaluate import evaluate as evaluate_monitor
from .._study.evaluation import MonitorEvaluation
from .._study.rare import RUNS
from . import options
from .console import RUNS_DONE, note, print_json, print_table, say, working

_FIGURES = ("detection", "early_alarm", "delay", "isolation", "onset_error", "size_error", "missed")
_SCENARIO = "(scenario)"
_PICTURES = (".png", ".svg", ".pdf")


def evaluate(
    context: Context,
    monitor: options.MonitorPath,
    model: options.ModelOption = None,
    theta: Annotated[list[str] | None, Option(help=options.THETA_HELP)] = None,
    fault: options.FaultName = None,
    onset: Annotated[int | None, Option(help="Their first row. Default: random.")] = None,
    within: options.Within = 10,
    rows: options.Rows = None,
    runs: Annotated[int, Option(min=1, help="Runs in each set; with --rare, 300,000.")] = 1000,
    diagnosed: Annotated[
        int, Option(min=0, help="Of each fault's runs, those in which to see what is named.")
    ] = 200,
    like: options.Like = None,
    seed: options.Seed = 0,
    roc: Annotated[
        Path | None, Option(help="Draw detection against false alarms: a .png, .svg or .pdf")
    ] = None,
    as_json: options.AsJson = False,
    rare: options.Rare = False,
) -> None:
    """Simulate the scenario, and measure false alarms, detection, delay and confusion."""
    options.check_output(roc, monitor, like, model=model)
    if roc is not None and roc.suffix.lower() not in _PICTURES:
        raise InputError(f"--roc must name a file that ends in {', '.join(_PICTURES)}")
    file = options.open_monitor(monitor, model)
    listed = file.tables.get("scenario", {}).get("faults")
    if not theta and (onset is not None or (roc is not None and not listed)):
        raise InputError("--roc and --onset need --theta, the size of a fault")
    file.need_thresholds()
    built, log = monitor_for(file, like)
    note(file.doubt_of_model(), "warning")
    healthy, sizes = simulator(file, rows, log), options.fault_sizes(built, theta or (), fault)
    faulty = faulty_simulators(healthy, built, sizes, within, onset)
    if listed and not theta:
        faulty[_SCENARIO] = functools.partial(healthy, **scenario_faults(file, built))
    given = getattr(context.get_parameter_source("runs"), "name", "") != "DEFAULT"
    runs = RUNS if rare and not given else runs
    study, rows = {"within": within, "runs": runs, "diagnosed": diagnosed}, healthy.keywords["rows"]
    with working("Evaluating", True, RUNS_DONE) as tell:
        study |= {"key": seed, "rare": rare, "progress": tell}
        found = evaluate_monitor(built, None, healthy=healthy, faulty=faulty or None, **study)
    if roc is not None:
        from .. import plot  # Matplotlib is slow to load.

        with open_atomically(roc) as picture:
            plot.roc(found).savefig(picture, format=roc.suffix[1:].lower())
        note(f"wrote {roc}")
    if as_json:
        print_json({"runs": runs, "rows": rows, "within": within} | _record(found, sizes))
    else:
        count = f"up to {runs:,}" if rare else f"{runs:,}"
        say(f"Each set has {count} runs of {rows:,} rows. Figures have 95% intervals.\n")
        _print(found, within, rare)


def _record(found: MonitorEvaluation, sizes: dict[str, np.ndarray]) -> dict[str, Json]:
    def plain(figure: Estimate | tuple[Estimate, ...] | None) -> Json:
        if isinstance(figure, tuple):
            return list(map(plain, figure))
        return None if figure is None else vars(figure)

    counts, faults = found.confusion, {}
    for name, own in found.faults.items():
        named = None if counts is None else {said: counts[name, said] for said in counts.reported}
        figures = {figure: plain(getattr(own, figure)) for figure in _FIGURES}
        size = sizes[name].tolist() if name in sizes else None
        faults[name] = {"theta": size, "confusion": named} | figures
    rates = {name: plain(getattr(found, name)) for name in ("false_alarm", "false_alarm_per_row")}
    return {**rates, "faults": faults}


def _print(found: MonitorEvaluation, within: int, rare: bool) -> None:
    say(f"Chance of a false alarm in a run: {found.false_alarm}")
    say(f"Share of healthy rows over a threshold: {found.false_alarm_per_row}\n")
    if not found.faults:
        return say("To measure detection too, give each fault's size, as in --theta NAME=0.5")
    titles = {
        "missed" if rare else "detection": f"{'missed' if rare else 'found'} in {within} rows",
        "delay": "delay in rows",
        "isolation": "named rightly",
        "early_alarm": "alarm before it",
    }
    lines = [
        (name, *(str(getattr(own, figure) or "-") for figure in titles))
        for name, own in found.faults.items()
    ]
    print_table(("fault", *titles.values()), *lines)
    if found.confusion is not None:
        say(f"\nWhat the first event named, in {found.confusion.counts[0].sum():,} runs of each:")
        say(str(found.confusion))
