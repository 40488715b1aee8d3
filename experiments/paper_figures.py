"""The paper's four figures, and how its claim depends on the filter's Q."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import binomtest

import jgir
from jgir import paper

ONSET = 201
SIZES = (1.5, 0.6)
FILTERS = {"Kalman": 0.0, "H-infinity, alpha = 60": 60.0}
PROCESS_NOISE = {"0.0025 I": 0.0025 * np.eye(2), "0.0025 ones": 0.0025 * np.ones((2, 2))}


def statistics(detector: jgir.Detector, runs: jgir.Simulation) -> np.ndarray:
    return np.asarray(detector.batch(runs.y, runs.u).statistic)


def threshold(detector: jgir.Detector, healthy: jgir.Simulation) -> float:
    """The level that 5% of healthy runs exceed."""
    return float(np.quantile(statistics(detector, healthy).max(axis=1), 0.95))


def draw(path: Path, title: str, panels: dict[str, np.ndarray], levels: dict[str, float]) -> None:
    """One panel for each filter. What exceeds a filter's level, if it has one, is filled."""
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
    for axis, (name, values) in zip(axes, panels.items(), strict=True):
        axis.axvline(ONSET, color="tab:red", linestyle=":", linewidth=1, label="onset")
        axis.plot(values, linewidth=1)
        axis.set_title(name)
        if name in levels:
            axis.axhline(levels[name], color="black", linewidth=1, label="5% false alarms")
            axis.fill_between(np.arange(len(values)), values * (values > levels[name]), alpha=0.3)
    axes[0].legend(loc="center left" if levels else "upper left")
    axes[1].set_xlabel("row k")
    figure.suptitle(title)
    figure.savefig(path, dpi=150)
    plt.close(figure)
    print(f"wrote {path}")


def draw_figures(out: Path, seed: int, healthy: jgir.Simulation) -> None:
    detectors = {name: paper.detector(alpha) for name, alpha in FILTERS.items()}
    levels = {name: threshold(detector, healthy) for name, detector in detectors.items()}
    for number, size in enumerate(SIZES, start=1):
        run, innovations, ratios = paper.simulate(seed, theta=[size, 0]), {}, {}
        for name, detector in detectors.items():
            filtered = jgir.run_filter(detector.model, detector.filter, run.y, run.u)
            innovations[name] = np.asarray(filtered.innovation)[:, 0]
            ratios[name] = np.asarray(detector(run.y, run.u).statistic)
        fault = f"impulse theta = [{size}, 0]"
        draw(out / f"figure_{number}.png", f"Innovation, {fault}", innovations, {})
        draw(out / f"figure_{number + 2}.png", f"GIR h, {fault}", ratios, levels)


def print_rates(healthy: jgir.Simulation, faulty: jgir.Simulation) -> None:
    print(f"Share of runs with theta = [{SIZES[0]}, 0] detected within 10 rows (95% interval):")
    for label, Q in PROCESS_NOISE.items():
        for name, alpha in FILTERS.items():
            model = paper.model().replace(Q=Q)
            detector = jgir.Detector(model, jgir.HInfinity(alpha), jgir.Impulse(), window=100)
            peaks = statistics(detector, faulty)[:, ONSET + 1 : ONSET + 11].max(axis=1)
            hits = binomtest(int((peaks > threshold(detector, healthy)).sum()), len(peaks))
            low, high = hits.proportion_ci()
            print(f"  Q = {label:12} {name:23} {hits.statistic:.3f} ({low:.3f} to {high:.3f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--runs", type=int, default=1000, help="for thresholds and rates")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    healthy = paper.simulate(options.seed + 1, runs=options.runs)
    draw_figures(options.out, options.seed, healthy)
    print_rates(healthy, paper.simulate(options.seed + 2, runs=options.runs, theta=[SIZES[0], 0]))


if __name__ == "__main__":
    main()
