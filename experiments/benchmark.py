"""jgir beside its peers, in float64, as ratios measured in one run.

Each contestant runs in a process of its own, so that its compile time and peak memory are its
own and no library changes another's settings. Results must agree before a ratio is printed.
Needs the `benchmark` extra. JAX contestants run on JAX's default back end, a GPU if there is one.
"""

import argparse
import importlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from contestants import jobs


def measure(job: jobs.Job, name: str, path: Path) -> None:
    """The child's side: time one contestant, and save its answer."""
    run = getattr(importlib.import_module(f"contestants.with_{name}"), job.kind)(jobs.data(job))
    seconds = []
    while len(seconds) < 2 or (sum(seconds[1:]) < 2 and len(seconds) < 30):
        answer = None
        start = time.perf_counter()
        answer = run()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    np.savez(path, answer=np.asarray(answer[0]), first=seconds[0], best=min(seconds[1:]), peak=peak)


def contest(key: str, job: jobs.Job, folder: Path) -> None:
    print(f"\n{job.title}")
    results = {}
    for name in ("jgir", *job.peers):
        devices = str(os.cpu_count() if job.all_cores else 1)
        command = [sys.executable, __file__, key, "--contestant", name, str(folder / "result.npz")]
        subprocess.run(
            command,
            check=True,
            env=os.environ | {"JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": devices},
        )
        result = results[name] = dict(np.load(folder / "result.npz"))
        ours = results["jgir"]
        error = np.abs(result["answer"] - ours["answer"]).max() / np.abs(ours["answer"]).max()
        if not error < 1e-5:
            raise SystemExit(f"{name} and jgir differ by {error:.1e} of the largest value")
        line = (
            f"  {name:12} {1e9 * result['best'] / job.units:10.2f} ns per {job.unit}"
            f"   compile {max(result['first'] - result['best'], 0):5.1f} s"
            f"   peak {result['peak']:5.0f} MiB"
        )
        if name != "jgir":
            line += f"   differs by {error:.0e}   jgir is {result['best'] / ours['best']:.2f} x"
        print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all of {', '.join(jobs.JOBS)}")
    parser.add_argument("--contestant", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(jobs.JOBS):
        parser.error(f"no job {', '.join(unknown)}; choose from {', '.join(jobs.JOBS)}")
    if arguments.contestant:
        name, path = arguments.contestant
        return measure(jobs.JOBS[arguments.jobs[0]], name, Path(path))
    with tempfile.TemporaryDirectory() as folder:
        for key in arguments.jobs or jobs.JOBS:
            contest(key, jobs.JOBS[key], Path(folder))


if __name__ == "__main__":
    main()
