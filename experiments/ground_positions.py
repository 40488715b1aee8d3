"""Find the Ridgecrest earthquakes in daily ground positions: fit on 2014 to 2018, watch the rest.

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
LONGEST_GLITCH = 14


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
    others, watched, budget = [], 0, 0.0
    for path, pair in zip(paths, axes, strict=True):
        station = path.name.split(".")[1]
        log = jgir.read_log(path, CHANNELS, time="Date")
        days = np.asarray(log.time, dtype="datetime64[D]")
        year = days.astype("datetime64[Y]").astype(int) + 1970
        fitted = jgir.fit_monitor(log.y[(year >= 2014) & (year <= 2018)], outputs=CHANNELS)
        shocks = []
        for rows in (year < 2014, year > 2018):
            dates, watched = days[rows], watched + rows.sum()
            budget += rows.sum() / fitted.summary.mean_time
            for episode in fitted.monitor.detect(log.y[rows]).episodes:
                onset, end = dates[episode.onset], dates[episode.end or -1]
                print(f"{station} {onset} to {end}: {episode}")
                (shocks if FIRST_SHOCK <= onset <= SETTLED else others).append(episode)
                for name, axis in zip(CHANNELS, pair, strict=True):
                    if name in episode.channels:
                        axis.axvline(onset, color="tab:red", linewidth=0.8)

        before, after = log.y[days < FIRST_SHOCK][-15:], log.y[days >= SETTLED][:15]
        medians = np.nanmedian(after, axis=0) - np.nanmedian(before, axis=0)
        for name, median, values, axis in zip(CHANNELS, medians, log.y.T, pair, strict=True):
            shift = sum(x.theta[0] for x in shocks if (x.fault, x.kind) == (name, "step"))
            print(f"  {name}: shift found {shift:+.1f}, by 15-day medians {median:+.1f}")
            trend = np.nanmedian(values[365:] - values[:-365]) / 365 * np.arange(len(values))
            axis.plot(days, values - trend, ".", markersize=1)
            axis.set_ylabel(f"{station} {name}")

    short = sum(x.end is not None and x.end - x.onset <= LONGEST_GLITCH for x in others)
    gaps = sum(x.kind == "silent" for x in others)
    print(f"In {watched / 365.25:.0f} station-years, with a budget of {budget:.2f} false alarms:")
    print(f"{short} glitches, {gaps} gaps, {len(others) - short - gaps} other lasting episodes")
    figure.suptitle("Daily positions less their trend, with the onsets of episodes in red")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "ground_positions.png", dpi=120)


if __name__ == "__main__":
    main()
