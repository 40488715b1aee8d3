"""Watch a real ball-screw drive, with a model learned on the first half of its log.

The log is of the EMPS, by Janot, Gautier and Brunot; docs/real-data.md says where to get it. The
states are the position and the speed, and the input is the motor's force.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from fault_trials import (
    Record,
    calibrated,
    detect,
    print_healthy,
    print_monitor,
    print_scores,
    trial,
)

import jgir

TRIALS, WINDOW, SETTLE, REACH = 10, 50, 50, 100
PUBLISHED = {"mass": 95.1089, "viscous": 203.5034, "friction": 20.3935, "force": 3.1648}
NOISE = {"ripple": 1e-3, "sticking": 1e-3, "encoder": 3e-8}
CREEP = 0.002
"""In m/s. The sign of the speed is smoothed over this much, and friction is in doubt near it."""


def motion(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    friction = p["viscous"] * x[1] + p["friction"] * jnp.tanh(x[1] / CREEP)
    change = p["period"] * (u[0] + p["force"] - friction) / p["mass"]
    return x + jnp.array([p["period"] * (x[1] + change / 2), change])


def position(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return x[:1]


def force_noise(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    slow, T = 1 / (1 + (x[1] / (2 * CREEP)) ** 2), p["period"]
    density = p["ripple"] ** 2 + (slow * p["sticking"]) ** 2
    return density * jnp.array([[T**3 / 3, T**2 / 2], [T**2 / 2, T]])


def encoder_noise(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return p["encoder"] ** 2


def read(path: Path) -> tuple[Record, float]:
    log = scipy.io.loadmat(path)
    return Record(log["qm"], log["gtau"] * log["vir"]), float(np.median(np.diff(log["t"], axis=0)))


def learn(fitted: Record, period: float) -> jgir.Monitor:
    guess = jgir.NonlinearModel(
        motion,
        position,
        Q=force_noise,
        R=encoder_noise,
        x0=[fitted.y[0, 0], (fitted.y[1, 0] - fitted.y[0, 0]) / period],
        P0=np.diag([1e-6, 1e-3]) ** 2,
        parameters=PUBLISHED | NOISE | {"period": period},
    )
    model = jgir.refine(guess, fitted.y, fitted.u, free=[*PUBLISHED, *NOISE]).model
    faults = {name: jgir.Step(parameters=[name]) for name in ("force", "friction", "mass")}
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=WINDOW, settle=SETTLE)
    return calibrated(monitor, Record(fitted.y[None], fitted.u[None]))


def trials(monitor: jgir.Monitor, record: Record, first: int, seed: int) -> dict[str, list]:
    random, found = np.random.default_rng(seed), defaultdict(list)
    for onset in random.integers(first, len(record.y) - REACH - SETTLE, TRIALS).tolist():
        y, u, _ = part = record.rows(0, onset + 2 * (REACH + SETTLE))
        after, force = np.arange(len(y))[:, None] >= onset, random.choice([-10.0, 10.0])
        cases = {
            "force of 10 N": (u - after * force, "force", force),
            "10 N more friction": (
                u + after * 10 * np.sign(np.gradient(y, axis=0)),
                "friction",
                10,
            ),
        }
        for label, (logged, fault, size) in cases.items():
            found[label].append(trial(monitor, part._replace(u=logged), fault, size, onset))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds emps/")
    parser.add_argument("--file", default="DATA_EMPS.mat", help="the log in that subfolder")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    record, period = read(arguments.data / "emps" / arguments.file)
    half = len(record.y) // 2
    monitor = learn(record.rows(0, half), period)
    print_monitor(monitor)
    print_healthy("Second half", detect(monitor, record), half)
    print_scores(trials(monitor, record, half, seed=0), REACH)


if __name__ == "__main__":
    main()
