"""A monitor fitted to Tennessee Eastman's 52 channels, beside statsmodels' filter on its model.

jgir tests every kind of fault on each channel; statsmodels only filters. They take turns in one
process, and the best time of each counts. Needs the `benchmark` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from statsmodels.tsa.statespace import kalman_filter

import jgir


def their_filter(model: jgir.Model, y: np.ndarray) -> Callable[[], Any]:
    peer = kalman_filter.KalmanFilter(k_endog=model.outputs, k_states=model.states)
    peer.bind(np.ascontiguousarray(y))
    matrices = {"transition": model.A, "design": model.C, "state_cov": model.Q, "obs_cov": model.R}
    for name, M in (matrices | {"selection": np.eye(model.states)}).items():
        peer[name] = np.array(M)
    peer.initialize_known(np.array(model.x0), np.array(model.P0))
    unneeded = ("PREDICTED_COV", "FILTERED_COV", "GAIN", "SMOOTHING")
    peer.set_conserve_memory(sum(getattr(kalman_filter, f"MEMORY_NO_{name}") for name in unneeded))
    return peer.filter


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def compare(title: str, monitor: jgir.Monitor, y: np.ndarray) -> None:
    episodes = len(monitor.detect(y).episodes)
    both = (lambda: monitor.detect(y), their_filter(monitor.model, y))
    ours, theirs = np.min([list(map(seconds, both)) for _ in range(2)], axis=0) * 1e3 / len(y)
    print(
        f"{title}, {len(y):,} rows, {episodes} episodes: {ours:.2f} ms a row, "
        f"{ours / theirs:.1f} times statsmodels ({theirs:.2f} ms)",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with d00.dat, d00_te.dat and faults")
    parser.add_argument("--faulty", action="store_true", help="also each fault's run")
    given = parser.parse_args()
    folder = given.data
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)
    training, healthy = np.loadtxt(folder / "d00.dat").T, np.loadtxt(folder / "d00_te.dat")
    monitor = jgir.fit_monitor(training).monitor
    print(f"As fitted: {monitor.model.states} states, {type(monitor.filter).__name__}")
    compare("the healthy test run", monitor, healthy)
    for path in sorted(folder.glob("d??_te.dat"))[1:] if given.faulty else ():
        compare(f"fault {path.name[1:3]}", monitor, np.loadtxt(path))


if __name__ == "__main__":
    main()
