"""Do thresholds deliver the false alarms that they promise? Checked on fresh runs."""

import functools

import jax
import numpy as np
from scipy import stats

import jgir

FRESH = 20_000


def alarmed(
    detector: jgir.Detector,
    simulator: functools.partial,
    threshold: float,
    rows: slice = slice(None),
) -> str:
    """The share of fresh runs that are over the threshold somewhere in `rows`."""
    hits = 0
    for keys in jax.random.split(jax.random.key(77), (FRESH // 4000, 4000)):
        runs = simulator(keys)
        hits += int(
            (np.asarray(detector.batch(runs.y, runs.u).statistic) > threshold)[:, rows]
            .any(axis=1)
            .sum()
        )
    low, high = stats.binomtest(hits, FRESH).proportion_ci()
    return f"{hits / FRESH:.4f} ({low:.4f} to {high:.4f})"


def calibrated() -> None:
    print("| Noise | Promised | Delivered |\n|---|---|---|")
    detector = jgir.paper.detector()
    closed_loop = functools.partial(
        jgir.simulate, detector.model, rows=400, controller=jgir.paper.controller()
    )
    simulators = {
        "Gaussian": closed_loop,
        "Student-t, 3 degrees of freedom": functools.partial(
            closed_loop, noise=jgir.noise.StudentT(3)
        ),
        "The paper's": jgir.paper.simulate,
    }
    for name, simulator in simulators.items():
        found = jgir.calibrate(detector, simulator, runs=4000, false_alarm=0.05, key=1)
        print(f"| {name} | {found.achieved} | {alarmed(detector, simulator, found.threshold)} |")
    log = closed_loop(2, rows=400_000)
    found = jgir.calibrate(detector, log.y, log.u, false_alarm=0.05, rows=400)
    delivered = alarmed(detector, closed_loop, found.threshold)
    print(f"| Gaussian, from one log of 400,000 rows | {found.achieved} | {delivered} |")


def coverage() -> None:
    """One calibration in twenty should miss. Is it no more than that?"""
    detector = jgir.paper.detector()
    healthy = functools.partial(
        jgir.simulate, detector.model, rows=400, controller=jgir.paper.controller()
    )
    peaks = jgir.evaluate(detector, 1.0, healthy=healthy, runs=40_000, key=78).healthy_peaks
    found = [
        jgir.calibrate(detector, healthy, runs=500, false_alarm=0.05, key=key)
        for key in range(100, 200)
    ]
    rates = [np.mean(peaks > one.threshold) for one in found]
    inside = sum(
        one.achieved.low <= rate <= one.achieved.high
        for one, rate in zip(found, rates, strict=True)
    )
    print(f"\n100 Gaussian calibrations: {inside} inside their interval, mean {np.mean(rates):.4f}")


def from_theory() -> None:
    print(
        "\n| Fault | Threshold | False alarms, for 0.05 | Size | Power, for 0.9 |\n"
        + "|---" * 5
        + "|"
    )
    model = jgir.Model(
        A=[[0.5, 1], [0, 0.8]], C=[[1, 0]], Q=1e-4 * np.eye(2), R=[[0.0025]], P0=1e-3 * np.eye(2)
    )
    healthy = functools.partial(jgir.simulate, model, rows=400)
    faults = {
        "Impulse in both states": (jgir.Impulse(), [1.0, 0.0]),
        "Sensor step": (jgir.Step(sensor=[[1.0]]), [1.0]),
        "Sensor ramp": (jgir.Ramp(sensor=[[1.0]]), [1.0]),
    }
    for name, (fault, direction) in faults.items():
        detector = jgir.Detector(model, jgir.Kalman(), fault)
        threshold = jgir.gaussian_threshold(detector, false_alarm=0.05, rows=400)
        size = jgir.detectable_size(detector, threshold, onset=200, direction=direction)
        faulty = functools.partial(
            healthy, fault=fault, onset=200, theta=size * np.array(direction)
        )
        false, power = (
            alarmed(detector, healthy, threshold),
            alarmed(detector, faulty, threshold, slice(200, 211)),
        )
        print(f"| {name} | {threshold:.1f} | {false} | {size:.3g} | {power} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    calibrated()
    coverage()
    from_theory()
