"""Find the fall in the Nile's yearly flow at Aswan, 1871 to 1970.

The series is in the public domain and comes with statsmodels, which is in the `test` extra.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

import jgir


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    out = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    data = nile.load_pandas().data
    years, y = data["year"].to_numpy(int), data[["volume"]].to_numpy()

    # The level is a random walk, so an impulse in the state is a lasting shift in the flow.
    model = jgir.Model(A=[[1]], C=[[1]], Q=[[1469.1]], R=[[15099]], x0=[1120], P0=[[1e9]])
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Impulse(), window=100)
    found, surface = detector(y), detector.surface(y)
    onset, theta, error = (np.ravel(x)[-1] for x in (found.onset, found.theta, found.theta_std))
    year = years[onset + 1]
    print(f"onset row {onset}: the level shifts from {year} on")
    print(f"theta {theta:.2f}, standard error {error:.2f}, h {found.statistic[-1]:.3f}")

    figure, (flow, ratio) = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
    flow.plot(years, y, ".-", linewidth=0.5, label="flow")
    flow.plot(years, jgir.run_filter(model, detector.filter, y).filtered_state, label="level")
    flow.set(title=f"The Nile: a shift of {theta:.0f} from {year}", ylabel="$10^8$ m$^3$ a year")
    flow.legend()
    ratio.plot(years[np.asarray(surface.onset[-1])] + 1, surface.statistic[-1])
    ratio.set(xlabel="year; below, the first year of the shift", ylabel="h at the last row")
    for axis in (flow, ratio):
        axis.axvline(year, color="tab:red", linestyle=":", linewidth=1)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "nile.png", dpi=150)
    print(f"wrote {out / 'nile.png'}")


if __name__ == "__main__":
    main()
