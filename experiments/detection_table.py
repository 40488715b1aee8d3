"""Detection rates on the paper's example, before and after tuning, and what tuning costs.

Each part is best run alone, so that its times include compilation and its memory is its own.
"""

import argparse
import functools
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

import jgir
from jgir import paper

jax.config.update("jax_enable_x64", True)

TRAINING_RUNS, FRESH_RUNS, FALSE_ALARM = 512, 4000, 0.05


def random_onset(key: jax.Array) -> jax.Array:
    return jax.random.randint(key, (), 50, 380)


def tuned(detector: jgir.Detector, parameters: tuple[str, ...]) -> jgir.Detector:
    healthy = paper.simulate(101, runs=TRAINING_RUNS)
    faulty = paper.simulate(102, runs=TRAINING_RUNS, theta=[0.6, 0], onset=random_onset)
    return jgir.tune(detector, healthy=healthy, faulty=faulty, parameters=parameters).detector


def score(detector: jgir.Detector, size: float) -> str:
    """The rate on fresh runs. The ROC rescales the threshold, so any will do."""
    healthy = paper.simulate(103, runs=FRESH_RUNS)
    faulty = paper.simulate(104, runs=FRESH_RUNS, theta=[size, 0])
    found = jgir.evaluate(detector, 1.0, healthy=healthy, faulty=(faulty.y, faulty.u), onset=201)
    rate = found.roc(FALSE_ALARM)
    return f"{rate.value:.2f} ({rate.low:.2f} to {rate.high:.2f})"


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds on the clock, and the processor's seconds over all threads."""
    clock, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - clock, time.process_time() - processor


def peak_memory() -> str:
    unit = 1 if sys.platform == "darwin" else 1024
    return f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB"


def starts() -> None:
    for parameters in (("alpha", "S"), ("alpha",)):
        for alpha in (1.0, 10.0, 50.0):
            found, clock, cpu = timed(functools.partial(tuned, paper.detector(alpha), parameters))
            print(
                f"{' and '.join(parameters)} from alpha = {alpha:g}: {score(found, 0.6)} at "
                f"alpha = {found.filter.alpha:.1f}, in {clock:.0f} s ({cpu:.0f} s of processor)"
            )


def table() -> None:
    detectors = {
        "Kalman (GLR)": paper.detector(0.0),
        "Kalman, Q tuned": tuned(paper.detector(0.0), ("Q",)),
        "alpha = 60 (the paper)": paper.detector(60.0),
        "alpha = 62": paper.detector(62.0),
        "alpha tuned": tuned(paper.detector(50.0), ("alpha",)),
        "alpha and S tuned": tuned(paper.detector(50.0), ("alpha", "S")),
    }
    print("| Detector | theta = [1.5, 0] | [0.6, 0] | [0.3, 0] |\n|---|---|---|---|")
    for name, detector in detectors.items():
        print(f"| {name} | {' | '.join(score(detector, size) for size in (1.5, 0.6, 0.3))} |")


def gradient() -> None:
    healthy = paper.simulate(105, runs=2048)
    faulty = paper.simulate(106, runs=2048, theta=[0.6, 0], onset=random_onset)
    loss = functools.partial(jgir.detection_loss, healthy=healthy, faulty=faulty)
    detector, seconds = paper.detector(60.0), {}
    for name, function in {"loss": loss, "gradient": eqx.filter_grad(loss)}.items():
        call = functools.partial(eqx.filter_jit(function), detector)
        seconds[name] = min(timed(call)[2] for _ in range(6))
    print(
        f"4,096 runs: loss {seconds['loss']:.2f} s of processor, with its gradient "
        f"{seconds['gradient']:.2f} s, ratio {seconds['gradient'] / seconds['loss']:.1f}; "
        f"{peak_memory()}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, starts, gradient)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="table", choices=parts)
    parts[parser.parse_args().part]()
