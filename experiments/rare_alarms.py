"""Are the figures of rare=True right? Checked against exact chances, and against counting."""

import argparse
import time
from functools import partial

import jax
import numpy as np
from scipy import stats

import jgir

jax.config.update("jax_enable_x64", True)

ROWS, REPEATS = 100, 20
WHITE = jgir.Model(A=[[0.0]], C=[[1.0]], Q=[[0.0]], R=[[1.0]], P0=[[0.0]])
BIAS = jgir.Step(sensor=[[1.0]])
SINGLE = jgir.Detector(WHITE, jgir.Kalman(), BIAS, window=0)
HEALTHY = partial(jgir.simulate, WHITE, rows=ROWS)
Result = tuple[jgir.Estimate, float]
"""What jgir says, and the truth."""


def gaussian(key: int, chance: float) -> Result:
    found = jgir.calibrate(SINGLE, HEALTHY, false_alarm=chance, rare=True, key=key)
    return found.achieved, ROWS * stats.chi2.sf(found.threshold, 1)


def student(key: int) -> Result:
    healthy = partial(HEALTHY, noise=jgir.noise.StudentT(5))
    found = jgir.calibrate(SINGLE, healthy, false_alarm=1e-7, rare=True, key=key)
    return found.achieved, ROWS * 2 * stats.t.sf((found.threshold * 5 / 3) ** 0.5, 5)


def missed(key: int) -> Result:
    faulty = partial(HEALTHY, fault=BIAS, theta=[8.5], onset=50)
    found = jgir.evaluate(SINGLE, 49.0, faulty=faulty, within=5, rare=True, key=key)
    return found.missed, stats.norm.cdf(7 - 8.5) ** 6


def coverage() -> None:
    cases = {
        "Gaussian noise, 1e-7": partial(gaussian, chance=1e-7),
        "Gaussian noise, 1e-9": partial(gaussian, chance=1e-9),
        "Student-t noise, 1e-7": student,
        "A missed step, 9e-8": missed,
    }
    print("| Chance | True over stated | Intervals that cover |\n|---|---|---|")
    for name, case in cases.items():
        results = [case(key) for key in range(1000, 1000 + REPEATS)]
        ratios = np.array([truth / found for found, truth in results])
        covered = sum(found.low <= truth <= found.high for found, truth in results)
        print(
            f"| {name} | {ratios.min():.2f} to {ratios.max():.2f} | {covered} of {REPEATS} |",
            flush=True,
        )


def counting() -> None:
    """On the paper's closed loop, with clipping."""
    plain = jgir.paper.detector()
    detector = jgir.Detector(plain.model, jgir.Robust(plain.filter), plain.fault, plain.window)
    found = jgir.calibrate(detector, jgir.paper.simulate, false_alarm=1e-4, rare=True)
    print(f"Threshold {found.threshold:.1f}, for {found.achieved}", flush=True)
    counted = jgir.evaluate(detector, found, healthy=jgir.paper.simulate, runs=2_000_000)
    print(f"Counted in 2,000,000 ordinary runs: {counted.false_alarm}")


def speed() -> None:
    start = time.perf_counter()
    found = jgir.calibrate(jgir.paper.detector(), jgir.paper.simulate, false_alarm=1e-7, rare=True)
    seconds = time.perf_counter() - start
    print(f"The paper's example: {found.threshold:.1f}, for {found.achieved}, in {seconds:.0f} s")


def main() -> None:
    jobs = {"speed": speed, "counting": counting, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"default: all of {', '.join(jobs)}")
    chosen = parser.parse_args().jobs
    for name in chosen or jobs:
        jobs[name]()


if __name__ == "__main__":
    main()
