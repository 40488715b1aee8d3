"""Fit a real heater on three runs and watch the fourth, as it is and with a sensor bias.

The runs are of a TCLab, by the Dowling lab; docs/real-data.md says where to get them. They start at
unlike temperatures, three have a sine for an input, and the sensor moves in steps of 0.32 K.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import jgir

BIAS = 1.0
TRIALS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds tclab/")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    paths = sorted((arguments.data / "tclab").glob("*.csv"))
    if len(paths) < 2:
        parser.error(f"{arguments.data / 'tclab'} must hold two or more runs")
    # The rows are a second apart, give or take some jitter, so the time column is not needed.
    logs = [jgir.read_log(path, "T1", inputs="Q1") for path in paths]
    random = np.random.default_rng(0)
    print(f"held out episodes  detectable, K  biases of {BIAS:g} K found  their size")
    for path, log in zip(paths, logs, strict=True):
        others = [other for other in logs if other is not log]
        fitted = jgir.fit_monitor(
            [other.y for other in others],
            [other.u for other in others if other.u is not None],
            outputs=["T1"],
            inputs=["Q1"],
        )
        sizes = []
        for onset in random.integers(100, len(log.y) - 100, TRIALS):
            bias = random.choice([-BIAS, BIAS])
            biased = log.y + bias * (np.arange(len(log.y)) >= onset)[:, None]
            episodes = fitted.monitor.detect(biased, log.u).episodes
            near = [x for x in episodes if (x.fault, x.kind) == ("T1", "step")]
            sizes += [x.theta[0] / bias for x in near if abs(x.onset - onset) <= 10]
        name = path.stem.removeprefix("validation_experiment_env_2_").removesuffix("_run_1")
        print(
            f"{name:10} {len(fitted.monitor.detect(log.y, log.u).episodes):6}",
            f"{fitted.summary.faults[0].detectable:14.2f} {len(sizes):15} of {TRIALS}",
            f"{np.median(sizes) if sizes else np.nan:11.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
