"""jgir simulate and jgir demo: write a log of a monitor's own plant."""

import importlib.resources
from pathlib import Path
from typing import Annotated

from typer import Option

from .. import paper
from .._core.errors import InputError
from .._io.atomic import open_atomically, write_atomically
from .._io.logs.write import writable_suffix
from .._io.monitors.read import MonitorFile
from .._io.monitors.scenario import FileScenario
from .._io.monitors.simulated_log import write_run
from .._monitor.events import size_text
from .._plant.faults import KINDS, SIZES, STUCK, simulated_kind
from .._report.session import FileSession
from . import options
from .console import note, say, table, working

_THETAS = {
    "ramp": "--theta SIZE_PER_ROW",
    "gain": "--theta FACTOR",
    "noise": "--theta STANDARD_DEVIATION",
    "oscillation": "--theta AMPLITUDE,PERIOD_IN_ROWS",
    **dict.fromkeys(STUCK, "no --theta"),
}
_FOLDER, _ONSET, _THETA = Path("jgir-demo"), 201, (1.5, 0.0)


def simulate(
    monitor: options.MonitorPath,
    output: options.Output,
    model: options.ModelOption = None,
    rows: options.Rows = None,
    theta: Annotated[str | None, Option(help="Add a fault of this size: 1.5,0")] = None,
    fault: options.FaultName = None,
    kind: Annotated[
        str | None, Option(help=f"How the column that --fault names fails: {', '.join(KINDS)}.")
    ] = None,
    onset: Annotated[int | None, Option(help="Its first row. Default: the middle.")] = None,
    healthy: Annotated[bool, Option("--healthy", help="Leave out the scenario's faults.")] = False,
    like: options.Like = None,
    seed: options.Seed = 0,
) -> None:
    """Write a log of the monitor's plant in its scenario, with its faults or with the one given."""
    writable_suffix(output)
    options.check_output(output, monitor, like, model=model)
    # The new log keeps the times of the old, and so its place in any cycle.
    scenario = FileScenario(options.open_monitor(monitor, model), like, rows, in_phase=True)
    if theta is None and kind is None:
        options.refuse("needs --theta, the size of the fault, or --kind", fault=fault, onset=onset)
        truth = {} if healthy else scenario.listed_faults()
        what = "the scenario's faults" if truth else "no fault"
    else:
        chosen = scenario.fault(fault, kind, "--fault")
        size, kind = None if theta is None else options.parse_theta(theta), simulated_kind(chosen)
        if kind and (0 if size is None else len(size)) != SIZES.get(kind, 1):
            raise InputError(f"the kind {kind} takes {_THETAS.get(kind, '--theta SIZE')}")
        if kind == "oscillation" and size is not None and not size[1] >= 2:
            raise InputError(f"an oscillation's period must be 2 rows or more, but is {size[1]:g}")
        onset = scenario.rows // 2 if onset is None else onset
        truth, what = {"fault": chosen, "onset": onset, "theta": size}, f"a fault from row {onset}"
    write_run(output, scenario.file, scenario.healthy(seed, **truth), scenario.log)
    note(f"wrote {scenario.rows:,} rows with {what} to {output}")


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")] = _FOLDER,
    seed: options.Seed = 0,
) -> None:
    """Simulate the paper's plant with a fault, find it, and leave files to start from."""
    from .._report.report import Report  # Matplotlib is slow to load.

    monitor, log = output / "monitor.toml", output / "log.csv"
    figure, report = output / "figure.png", output / "report.html"
    text = (importlib.resources.files("jgir._cli") / "demo.toml").read_bytes()
    output.mkdir(parents=True, exist_ok=True)
    if monitor.read_bytes() != text if monitor.exists() else log.exists():
        raise InputError(f"{output} holds your own monitor.toml or log.csv. Name another with -o")
    write_atomically(monitor, text)
    with working("Simulating and searching") as progress:
        file = MonitorFile(monitor)
        write_run(log, file, paper.simulate(seed, theta=_THETA, onset=_ONSET))
        session = FileSession(file, log)
        page = Report(file.template, session.account, title=log.name)
        session.run(progress, page.add)
        page.write(report, notes=session.notes)
        with open_atomically(figure) as image:
            page.figure().savefig(image, format="png", dpi=130)

    say(f"The paper's plant under PI control, {session.rows} rows, with an impulse in its state.\n")
    truth = ("truth", str(_ONSET), "", ", ".join(f"{x:+.2f}" for x in _THETA))
    events = session.account.told_events
    found = (("found", str(x.onset), str(x.alarm), size_text(x)) for x, _ in events)
    say(table(("", "onset", "alarm", "size"), truth, *found))
    caveat = "The error bars are only a guide: this plant's noise is not the model's."
    say("", caveat if events else "No fault was found.")
    say(f"Wrote {monitor}, {log}, {figure} and {report}. Next:\n")
    say(f"  jgir check {monitor}", f"  jgir detect {monitor} {log}")
