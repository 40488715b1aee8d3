"""Watch runs of a pump test bed: fit on the first 400 rows, watch the rest.

The data and labels are by Katser and Kozitsin; docs/real-data.md says where to get them.
"""

import argparse
import warnings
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
BARS = {"labelled anomaly": "0.6", "episodes": "tab:red", "with no hindsight": "tab:orange"}


def covered(episodes: tuple[jgir.Episode, ...], rows: int) -> np.ndarray:
    mask = np.zeros(rows, bool)
    for episode in episodes:
        mask[episode.onset : episode.end] = True
    return mask


def in_alarm(monitor: jgir.Monitor, y: np.ndarray) -> np.ndarray:
    """With no hindsight: whether an alarm or an episode was open once each row had arrived."""
    watcher, alarms, holders, states = monitor.watch(), set(), {}, []
    for row in y:
        found = watcher.feed(row)
        alarms |= {alarm.id for alarm in found.alarms}
        alarms -= {*found.withdrawn, *(event.id for event in found.events)}
        holders |= {event.id: episode for episode in found.episodes for event in episode.events}
        states.append(bool(alarms) or any(episode.end is None for episode in holders.values()))
    return np.array(states)


def score(said: np.ndarray, truth: np.ndarray) -> str:
    f1 = 2 * (said & truth).sum() / (said.sum() + truth.sum())
    return f"F1 {f1:.2f}, with {said[~truth].mean():.1%} of healthy rows in alarm"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds skab/")
    parser.add_argument("runs", nargs="*", help="default: all that it holds")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    folder = arguments.data / "skab"
    paths = [folder / f"{run}.csv" for run in arguments.runs] or sorted(folder.glob("*.csv"))
    if not paths:
        parser.error(f"{folder} holds no CSV file")
    figure, axis = plt.subplots(figsize=(9, 1.2 + 0.5 * len(paths)), layout="constrained")
    pooled = []
    for place, path in enumerate(paths):
        # As in the published score, the rows are taken as they come, with no regard to the time.
        table = jgir.read_log(path, [*SENSORS, "anomaly"]).y
        monitor = jgir.fit_monitor(table[:FITTED_ROWS, :-1], outputs=SENSORS).monitor
        y, truth = table[FITTED_ROWS:, :-1], table[FITTED_ROWS:, -1] == 1
        episodes = monitor.detect(y).episodes
        masks = np.stack([truth, covered(episodes, len(y)), in_alarm(monitor, y)])
        pooled.append(masks)
        first, last = np.flatnonzero(truth)[[0, -1]]
        print(f"{path.stem}: labelled from row {first} to {last}; {score(masks[1], truth)}")
        print("".join(f"  {episode}\n" for episode in episodes), end="", flush=True)
        for i, (mask, (label, colour)) in enumerate(zip(masks, BARS.items(), strict=True)):
            low, label = place + 0.25 * i - 0.375, None if place else label
            axis.fill_between(range(len(y)), low, low + 0.22, mask, color=colour, label=label)

    truth, hindsight, live = np.hstack(pooled)
    print(f"Rows that an episode covers: {score(hindsight, truth)}")
    print(f"With no hindsight: {score(live, truth)}")
    axis.set_yticks(range(len(paths)), [path.stem for path in paths])
    axis.invert_yaxis()
    axis.set_xlabel("row after those fitted")
    figure.legend(loc="outside upper center", ncols=len(BARS))
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "pump.png", dpi=120)


if __name__ == "__main__":
    main()
