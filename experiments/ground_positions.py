"""Find the Ridgecrest earthquakes in daily ground positions: fit on 2014 to 2018, watch 2019.

The data are from UNAVCO/EarthScope; docs/real-data.md says where to get them.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jgir

CHANNELS = ["North (mm)", "East (mm)"]
FIRST_SHOCK, SETTLED = np.datetime64("2019-07-04"), np.datetime64("2019-07-07")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds gnss/")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    paths = sorted((arguments.data / "gnss").glob("position.*.csv"))
    if not paths:
        parser.error(f"{arguments.data / 'gnss'} holds no position.*.csv")
    figure, axes = plt.subplots(
        len(paths), 2, figsize=(11, 2.4 * len(paths)), squeeze=False, layout="constrained"
    )
    for path, pair in zip(paths, axes, strict=True):
        station = path.name.split(".")[1]
        log = jgir.read_log(path, CHANNELS, time="Date")
        days = np.asarray(log.time, dtype="datetime64[D]")
        year = days.astype("datetime64[Y]").astype(int) + 1970
        fitted = jgir.fit_monitor(log.y[(year >= 2014) & (year <= 2018)], outputs=CHANNELS)
        y, days = log.y[year == 2019], days[year == 2019]
        events = fitted.monitor.detect(y).events

        shocks = [event for event in events if FIRST_SHOCK <= days[event.onset] <= SETTLED]
        before, after = y[days < FIRST_SHOCK][-15:], y[days >= SETTLED][:15]
        medians = np.nanmedian(after, axis=0) - np.nanmedian(before, axis=0)
        print(f"{station}: {len(events) - len(shocks)} other events")
        for event in events:
            print(f"  {days[event.onset]}  {event.fault:10}  {event.theta[0]:+6.1f}")
        for name, median, values, axis in zip(CHANNELS, medians, y.T, pair, strict=True):
            shift = sum(event.theta[0] for event in shocks if event.fault == name)
            print(f"  {name}: shift found {shift:+.1f}, by 15-day medians {median:+.1f}")
            axis.plot(days, values, ".", markersize=3)
            for event in events:
                if event.fault == name:
                    axis.axvline(days[event.onset], color="tab:red", linewidth=0.8)
            axis.set_ylabel(f"{station} {name}")
    figure.suptitle("Daily positions, with the onsets of events in red")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "ground_positions.png", dpi=120)


if __name__ == "__main__":
    main()
