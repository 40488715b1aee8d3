"""Watch all 43 columns of BATADAL's water network for its attacks, with default settings.

The data and labels are by Taormina and others; docs/real-data.md says where to get them.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import jgir


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds batadal/")
    folder = parser.parse_args().data / "batadal"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    names = (folder / "healthy.csv").read_text().partition("\n")[0].strip().split(",")
    inputs = [name for name in names if name.startswith("S_")]
    outputs = [name for name in names if name.startswith(("L_", "F_", "P_"))]
    healthy = jgir.read_log(folder / "healthy.csv", outputs, inputs=inputs)
    later = jgir.read_log(folder / "attacks_1_7.csv", [*outputs, "label"], inputs=inputs)
    fitted = jgir.fit_monitor(healthy.y, healthy.u, outputs=outputs, inputs=inputs, progress=print)

    labels, raised = later.y[:, -1], np.zeros(len(later.y), bool)
    for episode in fitted.monitor.detect(later.y[:, :-1], later.u).episodes:
        raised[episode.alarm : episode.end] = True
        print(episode)
    waits = []
    for attack in np.unique(labels[labels > 0]):
        rows = raised[labels == attack]
        waits.append(np.append(rows, True).argmax() / len(rows))
        print(f"attack {attack:.0f}: found after {waits[-1]:.0%} of its {len(rows)} hours")
    found, false = raised[labels > 0].mean(), raised[labels == 0].mean()
    # The contest's score weighs promptness and the balanced accuracy alike.
    score = (1 - np.mean(waits) + (found + 1 - false) / 2) / 2
    print(f"S {score:.3f}; {found:.1%} of attacked and {false:.1%} of healthy rows in alarm")


if __name__ == "__main__":
    main()
