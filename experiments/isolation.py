"""Does each fault give exactly one event of the right kind, with honest error bars?

A plant with three sensors and two actuators. Each log has three steps of random kind, sign and
onset, at 2 to 4 times the detectable size. An event belongs to the fault whose onset is nearest.
"""

import argparse
import functools

import jax
import numpy as np
from scipy import stats

import jgir

ROWS = 600


def plant() -> jgir.Monitor:
    B = np.array([[1.0, 0], [0, 0], [0, 1]])
    A, eye = [[0.8, 0.1, 0], [0.15, 0.7, 0.2], [0, 0, 0.6]], np.eye(3)
    model = jgir.Model(A=A, B=B, C=eye, Q=0.002 * eye, R=0.01 * eye, P0=0.01 * eye)
    faults = {f"sensor {i + 1}": jgir.Step(sensor=eye[:, [i]]) for i in range(3)}
    faults |= {f"actuator {j + 1}": jgir.Step(state=B[:, [j]]) for j in range(2)}
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=50)
    healthy = functools.partial(jgir.simulate, model, rows=ROWS)
    return monitor.with_thresholds(
        jgir.calibrate(monitor, healthy, runs=4000, false_alarm=0.02).threshold
    )


def share(hits: int, trials: int) -> str:
    low, high = stats.binomtest(hits, trials).proportion_ci()
    return f"{hits / trials:.3f} ({low:.3f} to {high:.3f}, {hits} of {trials})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=400)
    logs = parser.parse_args().logs
    jax.config.update("jax_enable_x64", True)
    monitor, random = plant(), np.random.default_rng(2)
    model, names = monitor.model, list(monitor.faults)
    detectable = [jgir.detectable_size(monitor.detector(n), monitor.thresholds[n]) for n in names]
    quiet = model.replace(Q=0 * model.Q, R=0 * model.R, P0=0 * model.P0)
    unit = [
        np.asarray(jgir.simulate(quiet, 0, rows=ROWS, fault=fault, onset=0, theta=[1.0]).y)
        for fault in monitor.faults.values()
    ]
    runs = jgir.simulate(model, 1, runs=logs, u=random.normal(size=(logs, ROWS, 2)))

    confusion = np.zeros((len(names), len(names) + 2), int)
    covered, dated, flagged = [], [], []
    for y, u in zip(np.array(runs.y), np.asarray(runs.u), strict=True):
        onsets = random.choice(np.arange(20, ROWS - 30), 3, replace=False)
        kinds = random.integers(len(names), size=3)
        sizes = random.choice([-1, 1], 3) * random.uniform(2, 4, 3) * np.take(detectable, kinds)
        for onset, kind, size in zip(onsets, kinds, sizes, strict=True):
            y[onset:] += size * unit[kind][: ROWS - onset]
        events = monitor.detect(y, u).events
        for i, (onset, kind, size) in enumerate(zip(onsets, kinds, sizes, strict=True)):
            own = [event for event in events if np.abs(onsets - event.onset).argmin() == i]
            if len(own) != 1:
                confusion[kind, -1 if own else -2] += 1
                continue
            (event,) = own
            confusion[kind, names.index(event.fault)] += 1
            if event.fault == names[kind]:
                covered.append(abs(event.theta[0] - size) <= 1.96 * event.theta_std[0])
                dated.append(event.onset_range[0] <= onset <= event.onset_range[1])
            else:
                flagged.append(event.ambiguous and event.runner_up == names[kind])

    print("| True fault | " + " | ".join([*names, "no event", "several"]) + " |")
    print("|---" * (len(names) + 3) + "|")
    for name, row in zip(names, confusion, strict=True):
        print(f"| {name} | " + " | ".join(map(str, row)) + " |")
    print("\nExactly one event of the right kind:", share(len(covered), 3 * logs))
    print("95% intervals that cover theta:", share(sum(covered), len(covered)))
    print("Onset ranges that cover the onset:", share(sum(dated), len(dated)))
    print(f"Wrong kinds marked ambiguous with the true one: {sum(flagged)} of {len(flagged)}")


if __name__ == "__main__":
    main()
