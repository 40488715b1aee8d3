"""Find a sensor bias added to measured logs: fit on the first half, watch the second.

The bias is one standard deviation of the sensor, from three quarters into the second half. The
data are from KU Leuven's DaISy collection; docs/real-data.md says where to get them.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jgir

INPUTS = {"dryer": 1, "CD_player_arm": 2, "winding": 5}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds daisy/")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    figure, axes = plt.subplots(5, figsize=(10, 9), layout="constrained")
    panels = iter(axes)
    print("log            sensor  found  onset error  size / bias  other events")
    for name, inputs in INPUTS.items():
        u, y = np.hsplit(np.loadtxt(arguments.data / "daisy" / f"{name}.dat"), [inputs])
        half = len(y) // 2
        monitor = jgir.fit_monitor(y[:half], u[:half]).monitor
        onset = 3 * (len(y) - half) // 4
        for sensor, bias in enumerate(y.std(axis=0)):
            biased = y[half:].copy()
            biased[onset:, sensor] += bias
            events = monitor.detect(biased, u[half:]).events
            line = f"{name:14} y{sensor:<6}"
            if near := [event for event in events if abs(event.onset - onset) <= 10]:
                found = max(near, key=lambda event: event.statistic)
                line += f"{found.fault:6} {found.onset - onset:11} {found.theta[0] / bias:12.2f}"
            else:
                line += f"{'none':31}"
            print(f"{line} {len(events) - bool(near):13}")

            axis = next(panels)
            axis.plot(biased[:, sensor], linewidth=0.7)
            axis.axvspan(onset, len(biased), color="0.9")
            for event in events:
                axis.axvline(event.onset, color="tab:red", linewidth=0.8)
            axis.set_ylabel(f"{name} y{sensor}")
    figure.suptitle("Second halves, with the bias shaded and the onsets of events in red")
    figure.supxlabel("row")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "sensor_bias.png", dpi=120)


if __name__ == "__main__":
    main()
