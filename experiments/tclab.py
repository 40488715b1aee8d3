"""Watch a real heater with a physical model, learned on all runs but the one that is watched.

The runs are of a TCLab, by the Dowling lab; docs/real-data.md says where to get them. The states
are the temperatures of the heater, its case, the sensor and the room, in degrees Celsius.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from fault_trials import (
    Record,
    Trial,
    calibrated,
    detect,
    print_healthy,
    print_monitor,
    print_scores,
    trial,
)

import jgir

BIAS = 0.5
TRIALS, WINDOW, SETTLE, REACH = 10, 50, 50, 100
RADIATION = 3.06e-11
"""Per second and cubic kelvin. It is assumed: these temperatures cannot tell it from cooling."""
GUESS = {"cooling": 0.005, "heater": 0.005, "case": 15.0, "lag": 3.0}
NOISE = {"heater noise": 0.03, "sensor noise": 0.03, "room noise": 0.03, "rounding": 0.1}


def warming(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    heater, case, sensor, room = x
    radiated = RADIATION * ((heater + 273.15) ** 4 - (room + 273.15) ** 4)
    gained = p["heater"] * u[0] - p["cooling"] * (heater - room) - radiated
    return jnp.array([gained, (heater - case) / p["case"], (case - sensor) / p["lag"], 0.0])


def reading(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return x[2:3]


def draughts(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return jnp.diag(jnp.array([p["heater noise"], 0.0, p["sensor noise"], p["room noise"]]) ** 2)


def rounding(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return p["rounding"] ** 2


def read(path: Path) -> Record:
    log = jgir.read_log(path, "T1", inputs="Q1", time="Time", resample="none")
    return Record(np.asarray(log.y), np.asarray(log.u), np.asarray(log.dt))


def stacked(runs: list[Record]) -> Record:
    """Shorter runs go on with no readings."""
    rows = max(len(run.y) for run in runs)

    def padded(x: np.ndarray, value: float) -> np.ndarray:
        return np.concatenate([x, np.full((rows - len(x), *x.shape[1:]), value)])

    parts = zip(zip(*runs, strict=True), (np.nan, 0.0, 0.0), strict=True)
    return Record(*(np.stack([padded(x, value) for x in part]) for part, value in parts))


def learn(runs: list[Record]) -> jgir.Monitor:
    healthy = stacked(runs)
    guess = jgir.NonlinearModel(
        warming,
        reading,
        Q=draughts,
        R=rounding,
        x0=np.full(4, np.nanmean(healthy.y[:, 0])),
        # A run starts near the temperature of the room, whatever that is.
        P0=100 + np.diag([1.0, 0.1, 0, 4]),
        parameters=GUESS | NOISE,
        continuous=True,
        substeps=1,
    )
    model = jgir.refine(guess, healthy.y, healthy.u, dt=healthy.dt, free=[*GUESS, *NOISE]).model
    faults = {
        "sensor": jgir.Step(sensor=[[1.0]]),
        "heater": jgir.Step(parameters=["heater"]),
        "cooling": jgir.Step(parameters=["cooling"]),
    }
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=WINDOW, settle=SETTLE)
    return calibrated(monitor, healthy)


def trials(monitor: jgir.Monitor, run: Record, random: np.random.Generator) -> dict[str, list]:
    model, rows = monitor.model, np.arange(len(run.y))[:, None]
    assert isinstance(model, jgir.NonlinearModel)
    lost, found = -float(model.parameters["heater"]) / 2, defaultdict(list)

    def response(u: np.ndarray) -> np.ndarray:
        unseen = np.full_like(run.y, np.nan)
        path = jgir.run_filter(model, jgir.Kalman(), unseen, u, dt=run.dt).predicted_state
        return np.asarray(path)[:, 2:3]

    for onset in random.integers(100, len(run.y) - REACH - SETTLE, TRIALS).tolist():
        after, bias = rows >= onset, random.choice([-BIAS, BIAS])
        cooler = run.y + response(np.where(after, run.u / 2, run.u)) - response(run.u)
        cases = {
            f"bias of {BIAS} K": (run._replace(y=run.y + bias * after), "sensor", bias),
            "half gain, less heat": (run._replace(y=cooler), "heater", lost),
            "half gain, more command": (run._replace(u=run.u * (1 + after)), "heater", lost),
        }
        for label, (faulty, fault, size) in cases.items():
            found[label].append(trial(monitor, faulty, fault, size, onset))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds tclab/")
    folder = parser.parse_args().data / "tclab"
    jax.config.update("jax_enable_x64", True)
    runs = {path.stem: read(path) for path in sorted(folder.glob("*.csv"))}
    if len(runs) < 2:
        parser.error(f"{folder} must hold two or more runs")

    random, pooled = np.random.default_rng(0), defaultdict[str, list[Trial]](list)
    for name, run in runs.items():
        monitor = learn([other for other in runs.values() if other is not run])
        print(f"\n{name}")
        print_monitor(monitor)
        print_healthy("Held out", detect(monitor, run))
        found = trials(monitor, run, random)
        print_scores(found, REACH)
        for label, each in found.items():
            pooled[label] += each
    print("\nAll runs")
    print_scores(pooled, REACH)


if __name__ == "__main__":
    main()
