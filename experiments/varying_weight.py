"""Does a tuned S_k beat the best constant S on a plant that varies in time?

The plant is the paper's, with its drifting noise, but the coupling `A[0, 1]` and the sensor's gain
swing with a period of 100 rows. Faults begin at random rows, in training and in the test.
"""

import functools

import jax
import numpy as np

import jgir
from jgir import paper

jax.config.update("jax_enable_x64", True)

ROWS, PERIOD, SIZES = 400, 100, (0.6, 1.0)


def plant() -> jgir.Model:
    swing = np.sin(2 * np.pi * np.arange(ROWS) / PERIOD)
    A, C = (np.tile(M, (ROWS, 1, 1)) for M in (paper.model().A, paper.model().C))
    A[:, 0, 1] *= 1 + 0.1 * swing
    C[:, 0, 0] *= 1 + 0.1 * swing
    return paper.model().replace(A=A, C=C)


def compare(size: float) -> None:
    model = plant()
    healthy = functools.partial(
        jgir.simulate,
        model,
        controller=paper.controller(),
        noise=jgir.noise.SensorDrift(),
        x0=np.zeros(2),
    )
    faulty = functools.partial(
        healthy,
        fault=jgir.Impulse(),
        theta=[size, 0],
        onset=lambda key: jax.random.randint(key, (), 50, 350),
    )
    tune = functools.partial(jgir.tune, healthy=healthy, faulty=faulty, key=201)
    constant = tune(jgir.Detector(model, jgir.HInfinity(1.0), jgir.Impulse())).detector
    detectors = {
        "constant": constant,
        # As many steps again as the varying one gets, so that it gains nothing by that alone.
        "constant, tuned again": tune(constant).detector,
        "periodic, 8 knots": tune(constant, period=PERIOD, knots=8).detector,
    }
    test = {"healthy": healthy(202, runs=4000), "faulty": faulty(203, runs=4000)}
    print(f"theta = [{size}, 0], detection rate at 5% false alarms")
    for name, detector in detectors.items():
        print(f"  S {name}: {jgir.evaluate(detector, 1.0, **test).roc(0.05)}")


if __name__ == "__main__":
    for size in SIZES:
        compare(size)
