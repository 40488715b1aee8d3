"""Runs a second, and time and memory at ten times the size, a million runs and 10 million rows.

On a machine with a GPU, `python experiments/scale.py throughput` gives its figures.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import jax
import numpy as np
import polars as pl
from contestants import jobs, with_jgir, with_plain_jax
from scipy import signal

import jgir


def growth() -> None:
    def seconds(runs: int, rows: int, window: int) -> float:
        detector = jgir.Detector(jgir.paper.model(), jgir.HInfinity(60.0), jgir.Impulse(), window)
        ys, us = np.random.default_rng(0).normal(size=(2, runs, rows, 1))
        times = []
        for _ in range(4):
            start = time.perf_counter()
            jax.block_until_ready(detector.batch(ys, us))
            times.append(time.perf_counter() - start)
        return min(times)

    base = {"runs": 1024, "rows": 2000, "window": 100}
    once = seconds(**base)
    for name, size in base.items():
        print(
            f"10 times the {name}: {seconds(**base | {name: 10 * size}) / once:.1f} times the time"
        )


def throughput() -> None:
    """Runs a second on JAX's default device, beside plain JAX, in the precision that is set."""
    detector, data = jgir.paper.detector(), jobs.data(jobs.JOBS["batch"])
    times = 1 if jax.default_backend() == "cpu" else 16
    data = data._replace(ys=jax.device_put(np.tile(data.ys, (times, 1, 1))))
    runs, many = len(data.ys), 16 * len(data.ys)
    calls = {
        "plain JAX": (with_plain_jax.search(data), runs),
        "batch": (with_jgir.search(data), runs),
        "calibrate, with simulation": (
            lambda: jgir.calibrate(detector, jgir.paper.simulate, runs=many, false_alarm=0.01),
            many,
        ),
    }
    print(f"{jax.device_count()} x {jax.devices()[0].device_kind}, {data.ys.dtype}:")
    rates = {}
    for name, (call, count) in calls.items():
        rates[name] = count / min(timeit.repeat(call, number=1, repeat=4))
        ratio = rates[name] / rates["plain JAX"]
        print(f"  {name:28} {rates[name]:12,.0f} runs a second, {ratio:.0f} times plain JAX")


def million_runs() -> None:
    """Half a million healthy and half a million faulty runs of the paper's example."""
    detector, faulty = jgir.paper.detector(), functools.partial(jgir.paper.simulate, theta=[0.6, 0])
    threshold = jgir.calibrate(
        detector, jgir.paper.simulate, runs=20_000, false_alarm=0.05
    ).threshold
    found = jgir.evaluate(
        detector, threshold, healthy=jgir.paper.simulate, faulty=faulty, runs=500_000
    )
    print(f"false alarms {found.false_alarm}, detection rate {found.detection}")


def measured(*command: str | Path) -> str:
    """Run a process, print its time and peak memory, and give its output."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen([sys.executable, *map(str, command)], stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{command} failed")
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"  {time.perf_counter() - start:.0f} s, peak {peak:.0f} MiB")
        output.seek(0)
        return output.read().decode()


def write_long_log(folder: Path) -> None:
    """A step at row 1,000 that stays, and another 500 rows before the end."""
    random, rows = np.random.default_rng(0), 10_000_000
    y = signal.lfilter([0, 1], [1, -0.8], 0.1 * random.normal(size=rows)) + 0.1 * random.normal(
        size=rows
    )
    y[1000:] += 2.0
    y[-500:] += 1.5
    pl.DataFrame({"y": y}).write_csv(folder / "long.csv")
    pl.DataFrame({"y": np.r_[y[:1000], y[-200_000:]]}).write_csv(folder / "short.csv")
    model = jgir.Model(A=[[0.8]], C=[[1.0]], Q=[[0.01]], R=[[0.01]], P0=[[0.03]])
    monitor = jgir.Monitor(model, jgir.Kalman(), {"y": jgir.Step(sensor=[[1.0]])}, {"y": 45.0})
    jgir.save_monitor(folder / "monitor.toml", monitor, ["y"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["throughput", "growth", "runs", "rows", "million-runs", "write"]
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("folder", nargs="?", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    # Work is done in children, because a child's peak memory starts from its parent's.
    if arguments.part == "million-runs":
        return million_runs()
    if arguments.part == "write":
        return write_long_log(arguments.folder)
    if arguments.part in (None, "runs"):
        print("One million runs, simulated, searched and scored:")
        print(" ", measured(__file__, "million-runs"))
    if arguments.part in (None, "rows"):
        with tempfile.TemporaryDirectory() as name:
            subprocess.run([sys.executable, __file__, "write", name], check=True)
            for log in ("short.csv", "long.csv"):
                print(f"jgir detect on {log}:")
                paths = (Path(name, "monitor.toml"), Path(name, log))
                found = json.loads(measured("-m", "jgir", "detect", *paths, "--json"))
                for event in found["events"]:
                    print(
                        f"  of {found['rows']:,} rows: onset {event['onset']:,}, "
                        f"theta {event['theta'][0]:.4f} +- {event['theta_std'][0]:.4f}"
                    )
    if arguments.part in (None, "throughput"):
        for double in (False, True):
            with jax.enable_x64(double):
                throughput()
    if arguments.part in (None, "growth"):
        growth()


if __name__ == "__main__":
    main()
