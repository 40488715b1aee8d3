"""Why the statistic of a healthy log outgrows its calibration, and what stops it.

Each log is fitted on its first half. The table gives the second half's largest statistic over the
largest on held-out rows of the first, as the defaults of `fit_monitor` are switched on in turn.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jgir

# Seconds before the labelled anomaly of each pump run.
HEALTHY_SECONDS = 590


def healthy_logs(data: Path) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each log's name, its table with the inputs first, and how many inputs there are."""
    for name, inputs in {"dryer": 1, "CD_player_arm": 2, "winding": 5}.items():
        yield name, np.loadtxt(data / "daisy" / f"{name}.dat"), inputs
    for station in ("P558", "P570"):
        path = data / "gnss" / f"position.{station}.cwu.nam14.csv"
        log = jgir.read_log(path, ["North (mm)", "East (mm)"], time="Date")
        yield station, log.y[np.asarray(log.time) < np.datetime64("2019-01-01")], 0
    for run in ("other_5", "valve1_0"):
        path = data / "skab" / f"{run}.csv"
        sensors = path.read_text().partition("\n")[0].split(";")[1:9]
        yield run, jgir.read_log(path, sensors, time="datetime").y[:HEALTHY_SECONDS], 0


def peak(monitor: jgir.Monitor, y: np.ndarray, u: np.ndarray) -> float:
    """The largest statistic of a step, which is the one that the summary gives."""
    steps = {name: jgir.Step(state=x.state, sensor=x.sensor) for name, x in monitor.faults.items()}
    never = dict.fromkeys(steps, 1e30)
    silent = jgir.Monitor(monitor.model, monitor.filter, steps, never, window=monitor.window)
    return float(silent.detect(y, u).statistic.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds daisy/, gnss/ and skab/")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    print("log            last fifth  all fifths     + drift  + clipping    episodes")
    for name, table, inputs in healthy_logs(arguments.data):
        u, y = np.hsplit(table, [inputs])
        half = len(y) // 2
        later, cut = (y[half:], u[half:]), 4 * half // 5
        plain = jgir.fit_monitor(y[:cut], u[:cut], drift=False, robust=False).monitor
        ratios = [peak(plain, *later) / peak(plain, y[cut:half], u[cut:half])]
        for drift, robust in ((False, False), (True, False), (True, None)):
            fitted = jgir.fit_monitor(y[:half], u[:half], drift=drift, robust=robust)
            held_out = max(fault.peak for fault in fitted.summary.faults)
            ratios.append(peak(fitted.monitor, *later) / held_out)
        episodes = len(fitted.monitor.detect(*later).episodes)
        print(f"{name:13}", *(f"{ratio:11.1f}" for ratio in ratios), f"{episodes:11}", flush=True)


if __name__ == "__main__":
    main()
