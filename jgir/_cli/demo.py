"""jgir demo: the paper's example from end to end, leaving files to start from."""

import importlib.resources
from pathlib import Path
from typing import Annotated

from typer import Option

from .. import paper
from .._core.errors import InputError
from .._io.atomic import open_atomically, write_atomically
from .._io.monitors.read import MonitorFile
from .._io.monitors.runs import write_run
from .._monitor.events import size_text
from .._report.report import Report
from .._report.session import FileSession
from . import options
from .console import print_table, say, working

_FOLDER = Path("jgir-demo")
_ONSET, _THETA = 201, (1.5, 0.0)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")] = _FOLDER,
    seed: options.Seed = 0,
) -> None:
    """Simulate the paper's plant with a fault, find it, and leave files to start from."""
    monitor, log = output / "monitor.toml", output / "log.csv"
    figure, report = output / "figure.png", output / "report.html"
    text = (importlib.resources.files("jgir._cli") / "demo.toml").read_bytes()
    try:
        output.mkdir(parents=True, exist_ok=True)
        ours = monitor.read_bytes() == text if monitor.exists() else not log.exists()
    except OSError as error:
        raise InputError(f"cannot use the folder {output}: {error.strerror}") from None
    if not ours:
        raise InputError(
            f"{output} holds your own monitor.toml or log.csv. Choose a folder with -o"
        )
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
    print_table(
        ("", "onset", "alarm", "size"),
        ("truth", str(_ONSET), "", ", ".join(f"{x:+.2f}" for x in _THETA)),
        *(("found", str(x.onset), str(x.alarm), size_text(x)) for x, _ in session.events),
    )
    caveat = "The error bars are only a guide: this plant's noise is not the model's."
    say("", caveat if session.events else "No fault was found.")
    say(f"Wrote {monitor}, {log}, {figure} and {report}. Next:\n")
    say(f"  jgir check {monitor}", f"  jgir detect {monitor} {log}")
