"""Drift as a state: given, and learned from healthy runs with only A, B and C known."""

import jax
import numpy as np
from scipy.stats import binomtest

import jgir

RUNS = 4000
SIZES = (1.5, 0.6, 0.3)
GUESSES = ((0.0025, 0.0025), (100.0, 1e-6), (1e-10, 10.0))


def paper_models() -> dict[str, jgir.Model]:
    plant, drift = jgir.paper.model(), {"state": [[1], [1]], "size": 0.05}
    quiet = plant.replace(Q=np.zeros((2, 2)))
    models = {
        "drift as a third state": jgir.add_disturbance(plant, **drift),
        "exact model": jgir.add_disturbance(quiet, correlation=[[1]], **drift),
    }
    healthy = jgir.paper.simulate(0, runs=100)
    for q, r in GUESSES:
        guess = plant.replace(Q=q * np.eye(2), R=[[r]], P0=np.eye(2))
        learned = jgir.learn_disturbance(guess, healthy.y, healthy.u)
        models[f"learned from Q = {q:g} I, R = {r:g}"] = learned.model
    return models


def score_on_the_papers_example() -> None:
    """5% false alarms per run; a fault at row 201 counts if it alarms in rows 202 to 211."""
    calibration, healthy = (jgir.paper.simulate(key, runs=RUNS) for key in (1, 2))
    faulty = [jgir.paper.simulate(3, runs=RUNS, theta=[size, 0]) for size in SIZES]
    print(f"model | false alarms | detected at theta[0] = {SIZES}, with 95% intervals")
    for name, model in paper_models().items():
        detector = jgir.Detector(model, jgir.Kalman(), jgir.Impulse(), window=100)
        threshold = jgir.calibrate(detector, calibration, false_alarm=0.05).threshold
        quiet, *loud = (
            np.asarray(detector.batch(runs.y, runs.u).statistic > threshold)
            for runs in (healthy, *faulty)
        )
        rates = [rate(quiet), *(rate(alarms[:, 202:212]) for alarms in loud)]
        print(name, *rates, sep=" | ", flush=True)


def rate(alarms: np.ndarray) -> str:
    found = binomtest(int(alarms.any(axis=1).sum()), len(alarms))
    low, high = found.proportion_ci()
    return f"{found.statistic:.3f} ({low:.3f} to {high:.3f})"


def coloured_noise_on_another_plant() -> None:
    """Two sensors, an unknown pole, and a single log with 5% of its values missing."""
    plant = jgir.Model(
        A=[[0.6, 0.3], [-0.3, 0.6]],
        C=np.eye(2),
        Q=0.01 * np.eye(2),
        R=np.diag([0.04, 1]),
        P0=np.eye(2),
    )
    truth = jgir.add_disturbance(plant, state=[[0.1], [-0.2]], pole=0.95)
    log, fresh = (jgir.simulate(truth, key, rows=rows).y for key, rows in ((4, 1500), (5, 20_000)))
    log = np.where(np.random.default_rng(6).random(log.shape) < 0.05, np.nan, log)
    guess = plant.replace(Q=1e4 * np.eye(2), R=1e-4 * np.eye(2))
    learned = jgir.learn_disturbance(guess, log, pole=None)
    print(f"\npole 0.95 learned as {learned.disturbance['pole'][0]:.3f}")
    models = {"true": truth, "learned": learned.model, "true without the disturbance": plant}
    for name, model in models.items():
        per_row = jgir.run_filter(model, jgir.Kalman(), fresh).log_likelihood / len(fresh)
        print(f"log-likelihood per fresh row, {name}: {per_row:.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    score_on_the_papers_example()
    coloured_noise_on_another_plant()
