"""Detection rates on the Tennessee Eastman plant, by the usual protocol.

The data are by Russell, Chiang and Braatz; docs/real-data.md says where to get them.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jgir

FIRST_FAULTY_ROW = 160


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of .dat files, or one that holds tep/")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    folder = arguments.data
    if not (folder / "d00.dat").exists() and (folder / "tep").is_dir():
        folder /= "tep"
    for name in ("d00.dat", "d00_te.dat"):
        if not (folder / name).exists():
            parser.error(f"{folder} lacks the healthy run {name}")
    faulty = sorted(set(folder.glob("d??_te.dat")) - {folder / "d00_te.dat"})
    if not faulty:
        parser.error(f"{folder} holds no fault runs such as d01_te.dat")
    model = jgir.fit(np.loadtxt(folder / "d00.dat").T)
    detector = jgir.Detector(model, jgir.Kalman(), jgir.Step(), window=20)
    runs = np.stack([np.loadtxt(path) for path in [folder / "d00_te.dat", *faulty]])
    statistic = np.asarray(detector.batch(runs).statistic)
    threshold = np.quantile(statistic[0], 0.99)
    before, after = np.hsplit(statistic[1:] > threshold, [FIRST_FAULTY_ROW])

    print(f"{model.states} states, threshold {threshold:.1f}")
    print("fault  detected  in alarm before it")
    for path, early, late in zip(faulty, before, after, strict=True):
        print(f"{path.name[1:3]:>5}  {late.mean():8.3f}  {early.mean():8.3f}")
    print(f" mean  {after.mean():8.3f}  {before.mean():8.3f}")

    figure, axes = plt.subplots(
        -(-len(runs) // 3), 3, figsize=(12, 0.7 * len(runs) + 1), sharex=True, layout="constrained"
    )
    titles = ["healthy", *(f"fault {int(path.name[1:3])}" for path in faulty)]
    for axis, title, values in zip(axes.flat, titles, statistic, strict=False):
        axis.semilogy(np.where(values > 10, values, np.nan), linewidth=0.8)
        axis.axhline(threshold, color="tab:red", linewidth=0.8)
        if title != "healthy":
            axis.axvline(FIRST_FAULTY_ROW, color="black", linestyle=":")
        axis.set_title(title)
    for axis in axes.flat[len(runs) :]:
        axis.set_visible(False)
    figure.supxlabel("row")
    figure.supylabel("statistic, with its threshold in red")
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "tennessee_eastman.png", dpi=120)


if __name__ == "__main__":
    main()
