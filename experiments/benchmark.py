"""jgir beside its peers, in float64, as ratios measured in one run.

Each contestant runs in a process of its own, so that its compile time and peak memory are its
own and no library changes another's settings. They take turns, so that a busy machine slows all
alike, and each one's best time counts. Results must agree before a ratio is printed.
Needs the `benchmark` extra. JAX contestants run on JAX's default back end, a GPU if there is one.
"""

import argparse
import importlib
import multiprocessing
import os
import resource
import sys
import time
from multiprocessing.connection import Connection

import numpy as np
from contestants import jobs


def serve(job: jobs.Job, name: str, pipe: Connection) -> None:
    """The child's side: a first call and its answer, a timed call for each request, the memory."""
    os.environ["JAX_ENABLE_X64"] = "1"
    os.environ["JAX_NUM_CPU_DEVICES"] = str(os.cpu_count() if job.all_cores else 1)
    run = getattr(importlib.import_module(f"contestants.with_{name}"), job.kind)(jobs.data(job))
    start = time.perf_counter()
    answer = run()[0]
    pipe.send((time.perf_counter() - start, np.asarray(answer)))
    del answer
    while pipe.recv():
        start = time.perf_counter()
        run()
        pipe.send(time.perf_counter() - start)
    pipe.send(peak_memory())


def peak_memory() -> float:
    """In MiB. Linux's getrusage would count the parent's memory too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10


def contest(job: jobs.Job) -> None:
    print(f"\n{job.title}")
    context, pipes, first, errors, ours = multiprocessing.get_context("spawn"), {}, {}, {}, None
    entrants = [(name, name, job) for name in ("jgir", *job.peers)]
    for name, contestant, own in entrants + [job.yardstick] * bool(job.yardstick):
        pipes[name], theirs = context.Pipe()
        context.Process(target=serve, args=(own, contestant, theirs), daemon=True).start()
        theirs.close()
        first[name], answer = pipes[name].recv()
        if own is not job:
            continue
        ours = answer if ours is None else ours
        errors[name] = np.abs(answer - ours).max() / np.abs(ours).max()
        if not errors[name] < 1e-5:
            raise SystemExit(f"{name} and jgir differ by {errors[name]:.1e} of the largest value")
    seconds: dict[str, list[float]] = {name: [] for name in pipes}
    for _ in range(15):
        for name, pipe in pipes.items():
            if sum(seconds[name]) < 8 or len(seconds[name]) < 2:
                pipe.send(True)
                seconds[name].append(pipe.recv())
    for name, pipe in pipes.items():
        pipe.send(False)
        best = min(seconds[name])
        line = f"  {name:18} {1e9 * best / job.units:9.2f} ns per {job.unit}"
        line += f"   compile {max(first[name] - best, 0):4.1f} s   peak {pipe.recv():5.0f} MiB"
        if name != "jgir":
            line += f"   differs by {errors[name]:.0e}" if name in errors else ""
            line += f"   jgir: {best / min(seconds['jgir']):.2f} x"
        print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all of {', '.join(jobs.JOBS)}")
    chosen = parser.parse_args().jobs
    if unknown := set(chosen) - set(jobs.JOBS):
        parser.error(f"no job {', '.join(unknown)}; choose from {', '.join(jobs.JOBS)}")
    for key in chosen or jobs.JOBS:
        contest(jobs.JOBS[key])


if __name__ == "__main__":
    main()
