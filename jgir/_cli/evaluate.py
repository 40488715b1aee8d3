"""jgir evaluate: what a monitor does in its scenario, with intervals."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.errors import InputError
from .._core.intervals import Estimate
from .._io.atomic import write_atomically
from .._io.monitors.scenario import simulator
from .._study.evaluate import evaluate as evaluate_monitor
from .._study.evaluation import MonitorEvaluation
from .console import AsJson, MonitorPath, Seed, check_output, print_json, print_table, say, working
from .simulate import FaultName, Like, Rows, monitor_for
from .streams import note
from .trials import THETA_HELP, Within, fault_sizes, faulty_simulators, random_onset
from .user_model import ModelOption, model_path, open_monitor

_FIGURES = ("detection", "early_alarm", "delay", "isolation", "onset_error", "size_error")
_PICTURES = (".png", ".svg", ".pdf")


def evaluate(
    monitor: MonitorPath,
    model: ModelOption = None,
    theta: Annotated[list[str] | None, typer.Option(help=THETA_HELP)] = None,
    fault: FaultName = None,
    onset: Annotated[int | None, typer.Option(help="Their first row. Default: random.")] = None,
    within: Within = 10,
    rows: Rows = None,
    runs: Annotated[
        int, typer.Option(min=1, help="Healthy runs, and as many for each fault.")
    ] = 1000,
    diagnosed: Annotated[
        int, typer.Option(min=0, help="Of each fault's runs, those in which to see what is named.")
    ] = 200,
    like: Like = None,
    seed: Seed = 0,
    roc: Annotated[
        Path | None, typer.Option(help="Draw detection against false alarms: a .png, .svg or .pdf")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate the scenario, and measure false alarms, detection, delay and confusion."""
    check_output(roc, monitor, like, model_path(model))
    if not theta and (roc is not None or onset is not None):
        raise InputError("--roc and --onset need --theta, the size of a fault")
    if roc is not None and roc.suffix.lower() not in _PICTURES:
        raise InputError(f"--roc must name a file that ends in {', '.join(_PICTURES)}")
    file = open_monitor(monitor, model)
    file.need_thresholds()
    built, log = monitor_for(file, like)
    if doubt := file.doubt_of_model():
        note(doubt, "warning")
    healthy, sizes = simulator(file, rows, log), fault_sizes(built, theta or (), fault)
    length, faulty = healthy.keywords["rows"], None
    if sizes:
        when = random_onset(length, within) if onset is None else onset
        faulty = faulty_simulators(healthy, built, sizes, when)
    study = {"within": within, "runs": runs, "diagnosed": diagnosed}
    with working("Evaluating"):
        found = evaluate_monitor(built, healthy=healthy, faulty=faulty, key=seed, **study)
    if roc is not None:
        _draw(found, roc)
    if as_json:
        print_json({"runs": runs, "rows": length, "within": within} | _record(found, sizes))
    else:
        say(f"Each set has {runs:,} runs of {length:,} rows. Figures have 95% intervals.\n")
        _print(found, within)


def _draw(found: MonitorEvaluation, path: Path) -> None:
    from .. import plot

    picture = io.BytesIO()
    plot.roc(found).savefig(picture, format=path.suffix[1:].lower())
    write_atomically(path, picture.getvalue())
    note(f"wrote {path}")


def _record(found: MonitorEvaluation, sizes: dict[str, Any]) -> dict[str, Any]:
    def plain(figure: Estimate | tuple[Estimate, ...] | None) -> Any:
        return list(map(vars, figure)) if isinstance(figure, tuple) else figure and vars(figure)

    faults = {
        name: {"theta": sizes[name].tolist(), "confusion": _named(found, name)}
        | {figure: plain(getattr(own, figure)) for figure in _FIGURES}
        for name, own in found.faults.items()
    }
    rates = {name: plain(getattr(found, name)) for name in ("false_alarm", "false_alarm_per_row")}
    return rates | {"faults": faults}


def _named(found: MonitorEvaluation, name: str) -> dict[str, int] | None:
    counts = found.confusion
    return None if counts is None else {said: counts[name, said] for said in counts.reported}


def _print(found: MonitorEvaluation, within: int) -> None:
    say(f"Chance of a false alarm in a run: {found.false_alarm}")
    say(f"Share of healthy rows over a threshold: {found.false_alarm_per_row}\n")
    if not found.faults:
        say("To measure detection too, give each fault's size, as in --theta NAME=0.5")
        return
    titles = {
        "detection": f"found in {within} rows",
        "delay": "delay in rows",
        "isolation": "named rightly",
        "early_alarm": "alarm before it",
    }
    lines = [
        (name, *(getattr(own, figure) or "-" for figure in titles))
        for name, own in found.faults.items()
    ]
    print_table([("fault", *titles.values()), *lines])
    if found.confusion is not None:
        say(f"\nWhat the first event named, in {found.confusion.counts[0].sum():,} runs of each:")
        say(str(found.confusion))
