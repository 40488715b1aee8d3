"""jgir demo: the paper's example from end to end, leaving files to start from."""

import importlib.resources
from pathlib import Path
from typing import Annotated

import typer

from .. import paper
from .._core.errors import InputError
from .._io.atomic import open_atomically, write_atomically
from .._io.monitors.read import MonitorFile
from .console import Seed, print_table, working
from .detect import LogSearch
from .events import size_text
from .simulate import write_run

_ONSET, _THETA = 201, (1.5, 0.0)


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path(
        "jgir-demo"
    ),
    seed: Seed = 0,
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
    with working("Simulating and searching") as show:
        file = MonitorFile(monitor)
        write_run(log, file, paper.simulate(seed, theta=_THETA, onset=_ONSET))
        search = LogSearch(file, log, reported=True)
        search.run(show)
        search.write_report(report)
        assert search.report is not None
        with open_atomically(figure) as image:
            search.report.figure().savefig(image, format="png", dpi=130)

    print(
        f"The paper's plant under PI control, {search.rows} rows, with an impulse in its state.\n"
    )
    lines = [
        ("", "onset", "alarm", "size"),
        ("truth", _ONSET, "", ", ".join(f"{x:+.2f}" for x in _THETA)),
    ]
    for event in search.events:
        size = size_text(event["theta"], event["theta_std"])
        lines.append(("found", event["onset"], event["alarm"], size))
    print_table(lines)
    print(
        "\nThe error bars are only a guide: this plant's noise is not the model's."
        if search.events
        else "\nNo fault was found."
    )
    print(f"Wrote {monitor}, {log}, {figure} and {report}. Next:\n")
    print(f"  jgir check {monitor}\n  jgir detect {monitor} {log}")
