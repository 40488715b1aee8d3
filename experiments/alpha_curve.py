"""Detection rate against alpha on the paper's example, with alpha's limits and the tuner's path."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jgir
from jgir import paper

jax.config.update("jax_enable_x64", True)

THETA, RUNS = [0.6, 0], 4000


def main(out: Path) -> None:
    limits = jgir.alpha_limits(paper.model())
    result = jgir.tune(
        paper.detector(1.0),
        healthy=paper.simulate(101, runs=512),
        faulty=paper.simulate(
            102, runs=512, theta=THETA, onset=lambda key: jax.random.randint(key, (), 50, 380)
        ),
        parameters=("alpha",),
        survey=False,
    )
    path, chosen = result.history.alpha, result.history.alpha[result.chosen]

    healthy, faulty = paper.simulate(103, runs=RUNS), paper.simulate(104, runs=RUNS, theta=THETA)
    alphas = np.concatenate([np.arange(0, 56, 8), [54, 56, 58], np.arange(59, 65.6, 0.5)])
    rates = jax.vmap(
        lambda alpha: jgir.detection_rate(paper.detector(alpha), healthy=healthy, faulty=faulty)
    )(alphas)
    print(f"best on the grid: {rates.max():.2f} at alpha = {alphas[rates.argmax()]:g}")
    print(f"tuned from alpha = 1 by gradient alone: alpha = {chosen:.1f}")

    figure, (top, bottom) = plt.subplots(
        2, sharex=True, figsize=(7.5, 5.5), height_ratios=(3, 2), layout="constrained"
    )
    top.plot(alphas, rates, ".-", label=f"{RUNS:,} fresh runs")
    top.plot(60, rates[alphas == 60], "s", color="black", label="the paper's alpha = 60")
    top.set(ylabel="detection rate at 5% false alarms", title=f"An impulse of size {THETA}")
    top.legend(loc="upper left")
    bottom.plot(path, np.arange(len(path)), ".-", color="C1", label="the tuner's path")
    bottom.plot(chosen, result.chosen, "*", color="C3", ms=12, label=f"chosen: {chosen:.1f}")
    bottom.set(xlabel="alpha", ylabel="step", xlim=(-2, 118))
    bottom.legend(loc="upper left")
    names = {"bound": "the bound holds", "stable": "stable", "defined": "defined"}
    for name, label in names.items():
        limit = float(getattr(limits, name))
        for axes in (top, bottom):
            axes.axvline(limit, color="grey", linestyle=":")
        top.text(limit + 1, 0.1, f"{label} below {limit:.4g}", rotation=90, color="dimgrey")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "alpha_curve.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(parser.parse_args().out)
