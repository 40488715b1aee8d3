"""Nine logs of a simulated heat exchanger, each with a known truth: is it told, once?

The plant has six sensors, two inputs and a daily cycle, at 5 minutes a row. Its healthy log has a
shutdown, which is left out by the condition that says when the plant runs.
"""

import argparse
import warnings
from pathlib import Path

import jax

import jgir

OUTPUTS = ["flow", "level", "t_in", "t_out", "pressure", "current"]
INPUTS = ["flow_sp", "steam"]
TRUTHS = {
    "ok": [],
    "bias": [("t_out", "step")],
    "drift": [("level", "ramp")],
    "frozen": [("t_in", "frozen")],
    "noisy": [("flow", "noise")],
    "osc": [("pressure", "oscillation")],
    "dead": [("t_out", "silent")],
    "first": [("t_out", "step")],
    "shutdown": [],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, default=Path(__file__).with_suffix(""))
    folder = parser.parse_args().logs
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jgir.ModelWarning)

    def read(name: str) -> jgir.Log:
        (path,) = folder.glob(f"{name}.csv*")
        return jgir.read_log(path, OUTPUTS, inputs=INPUTS, time="time", running="flow_sp > 0")

    log = read("healthy")
    assert log.running is not None
    names = {"outputs": OUTPUTS, "inputs": INPUTS}
    monitor = jgir.fit_monitor(log.y, log.u, exclude=~log.running, **names).monitor
    for name, truth in TRUTHS.items():
        log = read(name)
        found = monitor.detect(log.y, log.u, running=log.running)
        right = [(episode.fault, episode.kind) for episode in found.episodes] == truth
        print(f"{name:9}{'right' if right else 'not told':10}{found.verdict:13}", *found.episodes)
    print("Blind spots:", *monitor.blind_spots())


if __name__ == "__main__":
    main()
