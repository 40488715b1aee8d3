"""Seven ways to break a sensor, on seven measured logs: is each named once, and rightly?

A monitor is fitted on the first half of a log's first 4,000 rows. In the second half the last
output is broken from 60% on. A case is right if it adds exactly one episode, with that sensor and
that kind. The data are from KU Leuven's DaISy collection; docs/real-data.md says where to get them.
"""

import argparse
import collections
import warnings
from pathlib import Path

import jax
import numpy as np

import jgir

# The columns before the inputs, and the inputs.
LOGS = {
    "dryer": (0, 1),
    "CD_player_arm": (0, 2),
    "exchanger": (1, 1),
    "winding": (0, 5),
    "ballbeam": (0, 1),
    "robot_arm": (0, 1),
    "steamgen": (1, 4),
}


def failures(table: np.ndarray, half: int, onset: int) -> dict[str, np.ndarray]:
    """The last column of the second half, broken in each way."""
    past = np.hstack([table[lag : lag - 8] for lag in range(8)] + [np.ones((len(table) - 8, 1))])
    residual = table[8:, -1] - past @ np.linalg.lstsq(past, table[8:, -1])[0]
    z, s = table[half:, -1], table[:, -1].std()
    e, age = max(residual.std(), 0.01 * s), np.arange(len(z)) - onset
    broken = {
        "step": z + s,
        "ramp": z + s * (age + 1) / 75,
        "gain": z + 0.5 * (z - table[:, -1].mean()),
        "noise": z + 3 * e * np.random.default_rng(0).normal(size=len(z)),
        "oscillation": z + 3 * e * np.sin(2 * np.pi * age / 9),
        "frozen": z[onset],
        "silent": np.nan,
    }
    return {kind: np.where(age >= 0, values, z) for kind, values in broken.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds daisy/")
    parser.add_argument("logs", nargs="*", default=list(LOGS), help="default: all seven")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    tally: collections.Counter[str] = collections.Counter()
    for name in arguments.logs:
        skip, inputs = LOGS[name]
        table = np.loadtxt(arguments.data / "daisy" / f"{name}.dat")[:4000, skip:]
        (u, y), half = np.hsplit(table, [inputs]), len(table) // 2
        monitor = jgir.fit_monitor(y[:half], u[:half]).monitor
        healthy, sensor = monitor.detect(y[half:], u[half:]), f"y{y.shape[1] - 1}"
        known = {(episode.fault, episode.kind, episode.onset) for episode in healthy.episodes}
        print(f"{name}: {len(known)} episodes in the healthy half, which is {healthy.verdict}")
        for kind, z in failures(table, half, int(0.6 * (len(y) - half))).items():
            found = monitor.detect(np.column_stack([y[half:, :-1], z]), u[half:]).episodes
            added = [x for x in found if (x.fault, x.kind, x.onset) not in known]
            outcome = "wrong kind or number" if added else "missed"
            if [(x.fault, x.kind) for x in added] == [(sensor, kind)]:
                outcome = "right"
            elif any(x.fault not in (sensor, None) for x in added):
                outcome = "another column blamed"
            tally[outcome] += 1
            print(f"  {kind:12} {outcome:22}", *added, flush=True)
    for outcome, count in tally.most_common():
        print(f"{outcome}: {count} of {tally.total()}")


if __name__ == "__main__":
    main()
