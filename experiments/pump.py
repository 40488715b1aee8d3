"""Watch runs of a pump test bed: fit on the first 400 seconds, watch the rest.

The data and labels are by Katser and Kozitsin; docs/real-data.md says where to get them.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jgir

SENSORS = [
    *("Accelerometer1RMS", "Accelerometer2RMS", "Current", "Pressure"),
    *("Temperature", "Thermocouple", "Voltage", "Volume Flow RateRMS"),
]
FITTED_ROWS = 400


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds skab/")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    paths = sorted((arguments.data / "skab").glob("*.csv"))
    if not paths:
        parser.error(f"{arguments.data / 'skab'} holds no CSV file")
    figure, axes = plt.subplots(
        len(SENSORS), len(paths), figsize=(6 * len(paths), 11), squeeze=False, layout="constrained"
    )
    for path, column in zip(paths, axes.T, strict=True):
        log = jgir.read_log(path, [*SENSORS, "anomaly"], time="datetime")
        y, labelled = log.y[:, :-1], np.flatnonzero(log.y[:, -1] == 1)
        monitor = jgir.fit_monitor(y[:FITTED_ROWS], outputs=SENSORS).monitor
        events = monitor.detect(y[FITTED_ROWS:]).events

        print(f"{path.stem}: labelled anomalous from second {labelled[0]} to {labelled[-1]}")
        for event in events:
            onset, alarm = FITTED_ROWS + event.onset, FITTED_ROWS + event.alarm
            print(f"  onset {onset:4}  alarm {alarm:4}  {event.fault:20} {event.theta[0]:+.3g}")
        for name, values, axis in zip(SENSORS, y.T, column, strict=True):
            axis.plot(values, linewidth=0.6)
            axis.axvspan(labelled[0], labelled[-1], color="0.9")
            for event in events:
                if event.fault == name:
                    axis.axvline(FITTED_ROWS + event.onset, color="tab:red", linewidth=0.8)
            axis.set_title(f"{path.stem}: {name}", fontsize="medium")
    figure.suptitle("The labelled anomaly is shaded, and the onsets of events are red")
    figure.supxlabel("second")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "pump.png", dpi=120)


if __name__ == "__main__":
    main()
