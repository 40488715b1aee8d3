"""jgir evaluate: what a monitor does in its scenario, with intervals."""

import functools
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Context, Option

from .._core.errors import InputError
from .._io.atomic import open_atomically
from .._io.monitors.scenario import FileScenario
from .._io.monitors.schema import pick
from .._study.evaluate import evaluate as evaluate_monitor
from .._study.evaluation import MonitorEvaluation
from .._study.rare import RUNS as RARE_RUNS
from . import options
from .console import RUNS_DONE, note, print_json, say, table, working

_FIGURES = ("detection", "early_alarm", "delay", "isolation", "onset_error", "size_error", "missed")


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
    suffix = roc and pick((".png", ".svg", ".pdf"), roc.suffix.lower(), "the ending of --roc")
    file = options.open_monitor(monitor, model)
    file.need_thresholds()
    note(file.doubt_of_model(), "warning")
    scenario, sizes = FileScenario(file, like, rows), options.fault_sizes(file, theta or (), fault)
    faulty = scenario.faulty(sizes, within, onset)
    if not theta and (listed := scenario.listed_faults()):
        faulty["(scenario)"] = functools.partial(scenario.healthy, **listed)
    if not theta and (onset is not None or (roc and not faulty)):
        raise InputError("--roc and --onset need --theta, the size of a fault")
    if rare and getattr(context.get_parameter_source("runs"), "name", "") == "DEFAULT":
        runs = RARE_RUNS
    study = {"within": within, "runs": runs, "diagnosed": diagnosed, "key": seed, "rare": rare}
    with working("Evaluating", True, RUNS_DONE) as tell:
        study |= {"healthy": scenario.healthy, "faulty": faulty or None, "progress": tell}
        found = evaluate_monitor(scenario.monitor, None, **study)
    if roc and suffix:
        from .. import plot  # Matplotlib is slow to load.

        with open_atomically(roc) as picture:
            plot.roc(found).savefig(picture, format=suffix[1:])
        note(f"wrote {roc}")
    if as_json:
        return print_json(
            {"runs": runs, "rows": scenario.rows, "within": within} | _record(found, sizes)
        )
    count = f"up to {runs:,}" if rare else f"{runs:,}"
    say(f"Each set has {count} runs of {scenario.rows:,} rows. Figures have 95% intervals.\n")
    _print_figures(found, within, rare)


def _print_figures(found: MonitorEvaluation, within: int, rare: bool) -> None:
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
    say(table(("fault", *titles.values()), *lines))
    if found.confusion is not None:
        say(f"\nWhat the first event named, in {found.confusion.counts[0].sum():,} runs of each:")
        say(str(found.confusion))


def _record(found: MonitorEvaluation, sizes: dict[str, np.ndarray]) -> dict[str, object]:
    def plain(figure: object) -> object:
        return list(map(plain, figure)) if isinstance(figure, tuple) else figure and vars(figure)

    counts, faults = found.confusion, {}
    for name, own in found.faults.items():
        named = None if counts is None else {said: counts[name, said] for said in counts.reported}
        faults[name] = {
            "theta": sizes[name].tolist() if name in sizes else None,
            "confusion": named,
        }
        faults[name] |= {figure: plain(getattr(own, figure)) for figure in _FIGURES}
    rates = {name: plain(getattr(found, name)) for name in ("false_alarm", "false_alarm_per_row")}
    return {**rates, "faults": faults}
