"""Which detector for which noise? Every one is held to 5% false alarms per run of 400 rows.

Each detector is given the same nominal model. The tuned and the drift-aware ones also learn from
runs with the true noise. The fault's size is set on pilot runs, to where the best detector that
needs no tuning finds 90%. Thresholds and detection rates then come from fresh runs.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jgir

ROWS, RUNS, PILOT = 400, 2000, 500
Statistic = jgir.Detector | jgir.Pipeline


class Case(NamedTuple):
    """`simulate` takes the arguments of `jgir.simulate` that follow the model."""

    simulate: Callable[..., jgir.Simulation]
    model: jgir.Model
    fault: jgir.AbstractFault
    direction: np.ndarray
    onset: int
    within: int

    def runs(
        self, seed: int, count: int, size: float | None = None, onset: Any = None
    ) -> jgir.Simulation:
        if size is None:
            return self.simulate(seed, runs=count)
        onset = self.onset if onset is None else onset
        return self.simulate(
            seed, runs=count, fault=self.fault, onset=onset, theta=size * self.direction
        )

    def detector(
        self, filter: jgir.AbstractFilter, model: jgir.Model | None = None
    ) -> jgir.Detector:
        return jgir.Detector(model or self.model, filter, self.fault, window=max(self.within, 50))


def cases() -> dict[str, Case]:
    Q = 1e-5 * np.eye(2)
    model = jgir.Model(A=[[0.5, 1], [0, 0.8]], B=[[0], [1]], C=[[1, 0]], Q=Q, R=[[0.0025]], P0=Q)

    def sensor_step(noise: Any = None, plant: jgir.Model = model) -> Case:
        def simulate(seed: int, runs: int, **fault: Any) -> jgir.Simulation:
            u = 0.05 * np.random.default_rng(seed).normal(size=(runs, ROWS, 1))
            return jgir.simulate(plant, seed, runs=runs, u=u, noise=noise, **fault)

        return Case(simulate, model, jgir.Step(sensor=[[1.0]]), np.ones(1), 200, 50)

    def paper(seed: int, runs: int, fault: Any = None, **truth: Any) -> jgir.Simulation:
        return jgir.paper.simulate(seed, runs=runs, **truth)

    return {
        "Gaussian": sensor_step(),
        "Student-t": sensor_step(jgir.noise.StudentT(2.5)),
        "Outliers": sensor_step(jgir.noise.Outliers(0.02, 20)),
        "Bounded": sensor_step(jgir.noise.Uniform()),
        "Drift": sensor_step(jgir.noise.RandomWalk(state=[[0.0], [0.001]])),
        "Wrong A": sensor_step(plant=model.replace(A=[[0.5, 1], [0, 0.85]])),
        "The paper's": Case(paper, jgir.paper.model(), jgir.Impulse(), np.array([1.0, 0]), 201, 10),
    }


def threshold(statistic: Statistic, healthy: jgir.Simulation) -> jgir.Calibration:
    return jgir.calibrate(statistic, healthy, false_alarm=0.05)


def detected(
    case: Case, statistic: Statistic, limit: jgir.Calibration, faulty: jgir.Simulation
) -> jgir.Estimate:
    return jgir.evaluate(statistic, limit, faulty=faulty, within=case.within).detection


def pilot_size(case: Case, statistics: dict[str, Statistic]) -> float:
    healthy = case.runs(1, PILOT)
    limits = [(statistic, threshold(statistic, healthy)) for statistic in statistics.values()]
    low, high = 0.01, 2.0
    for _ in range(8):
        size = (low * high) ** 0.5
        faulty = case.runs(2, PILOT, size)
        best = max(detected(case, *pair, faulty) for pair in limits)
        low, high = (low, size) if best > 0.9 else (size, high)
    return float(f"{high:.2g}")


def rate(found: jgir.Estimate) -> str:
    return f"{found:.2f} ({found.low:.2f}-{found.high:.2f})"


def compare(case: Case) -> tuple[float, dict[str, str]]:
    # The paper's alpha of 60 is this share of its own example's stability limit.
    alpha = 60 / 65.66 * jgir.alpha_limits(case.model, rows=ROWS).stable
    gir, training = case.detector(jgir.HInfinity(alpha)), case.runs(3, 64)
    learned = jgir.learn_disturbance(case.model, training.y, training.u).model
    statistics = {
        "Chi-square": jgir.Pipeline(case.model, jgir.Kalman(), jgir.ChiSquare(window=10)),
        "CUSUM": jgir.Pipeline(case.model, jgir.Kalman(), jgir.CUSUM(slack=0.5)),
        "GLR": case.detector(jgir.Kalman()),
        "GIR": gir,
        "Robust": case.detector(jgir.Robust(jgir.Kalman())),
        "Reweighted": case.detector(jgir.Reweighted(jgir.Kalman())),
        "Drift-aware": case.detector(jgir.Kalman(), learned),
    }
    size, onsets = pilot_size(case, statistics), np.random.default_rng(4).integers(100, 340, 512)
    tuned = jgir.tune(
        gir,
        healthy=case.runs(5, 512),
        faulty=case.runs(6, 512, size, onsets),
        within=case.within,
        steps=30,
    )
    statistics["Tuned GIR"] = tuned.detector
    healthy, faulty = case.runs(7, 2 * RUNS), case.runs(8, RUNS, size)
    return size, {
        name: rate(detected(case, s, threshold(s, healthy), faulty))
        for name, s in statistics.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noises", nargs="*", help="default: all")
    chosen = parser.parse_args().noises
    jax.config.update("jax_enable_x64", True)
    for number, name in enumerate(chosen or cases()):
        size, rates = compare(cases()[name])
        if number == 0:
            print(f"\n| Noise | Size | {' | '.join(rates)} |\n" + "|---" * (len(rates) + 2) + "|")
        print(f"| {name} | {size:g} | {' | '.join(rates.values())} |", flush=True)


if __name__ == "__main__":
    main()
