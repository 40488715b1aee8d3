"""Watch a real robot's camera and odometry, with a model learned on its first sightings.

The log is of UTIAS's MRCLAM, by Leung and others; docs/real-data.md says where to get it. The state
is the robot's position and heading. A row is one sighting of a landmark, as range and bearing. Its
inputs say where that landmark is, and how the robot was told to move until the next row.
"""

import argparse
import itertools
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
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

SIGHTINGS = 2300
TRIALS, WINDOW, SETTLE, REACH = 10, 50, 50, 100
LONGEST_ROW = 1.0
"""In seconds. A longer gap gets rows with no sighting, so that each row's path is nearly an arc."""
GUESS = {"speed": 1.0, "turn": 1.0, "scale": 1.0, "offset": 0, "lens": 0, "mount": 0, "delay": 0}
NOISE = {"slip": 0.02, "wander": 0.02, "skid": 0.1, "near": 0.01, "far": 0.001, "bearing": 0.01}
DISTANCE, TURN, TURNING, TIME, RATE, EAST, NORTH = range(7)


def drive(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    distance, turn = p["speed"] * u[DISTANCE], p["turn"] * u[TURN]
    heading = x[2] + turn / 2
    return x + jnp.array([distance * jnp.cos(heading), distance * jnp.sin(heading), turn])


def sight(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    heading = x[2] - p["delay"] * u[RATE]
    east, north, cos, sin = u[EAST] - x[0], u[NORTH] - x[1], jnp.cos(heading), jnp.sin(heading)
    bearing = jnp.arctan2(cos * north - sin * east, cos * east + sin * north)
    # The camera judges range by a barcode's height, which grows towards the edge of the image.
    shrink = p["scale"] * jnp.exp(-p["lens"] * bearing**2)
    return jnp.array([shrink * jnp.sqrt(east**2 + north**2) + p["offset"], bearing + p["mount"]])


def motion_noise(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    slip, wander = p["slip"] ** 2 * u[TIME], p["wander"] ** 2 * u[TIME]
    return jnp.diag(jnp.array([slip, slip, wander + p["skid"] ** 2 * u[TURNING]]))


def camera_noise(x: jax.Array, u: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    squared = (u[EAST] - x[0]) ** 2 + (u[NORTH] - x[1]) ** 2
    return jnp.diag(jnp.array([p["near"] ** 2 + (p["far"] * squared) ** 2, p["bearing"] ** 2]))


def read(folder: Path, robot: int) -> tuple[np.ndarray, np.ndarray, dict[int, complex]]:
    """Sightings of landmarks as (time, landmark, range, bearing), the odometry, and the table."""
    table = {int(i): x + 1j * y for i, x, y, *_ in np.loadtxt(folder / "Landmark_Groundtruth.dat")}
    subjects = {code: subject for subject, code in np.loadtxt(folder / "Barcodes.dat")}
    seen = np.loadtxt(folder / f"Robot{robot}_Measurement.dat")
    odometry = np.loadtxt(folder / f"Robot{robot}_Odometry.dat")
    seen[:, 1] = [subjects.get(code, 0) for code in seen[:, 1]]
    seen = seen[np.isin(seen[:, 1], list(table)) & (seen[:, 0] >= odometry[0, 0])]
    return seen[np.argsort(seen[:, 0], kind="stable")], odometry, table


def corrected(table: dict[int, complex], seen: np.ndarray) -> dict[int, complex]:
    """Swap two landmarks, if that halves the misfit of the distances between those seen at once."""
    point, together = seen[:, 2] * np.exp(1j * seen[:, 3]), np.flatnonzero(np.diff(seen[:, 0]) == 0)

    def misfit(table: dict[int, complex]) -> float:
        place = np.array([table[i] for i in seen[:, 1]])
        return float(((abs(np.diff(place)) - abs(np.diff(point)))[together] ** 2).sum())

    swaps = (table | {i: table[j], j: table[i]} for i, j in itertools.combinations(table, 2))
    best = min(swaps, key=misfit)
    return best if misfit(best) < misfit(table) / 2 else table


def as_record(seen: np.ndarray, odometry: np.ndarray, table: dict[int, complex]) -> Record:
    pieces = np.maximum(np.ceil(np.diff(seen[:, 0], append=seen[-1, 0]) / LONGEST_ROW), 1)
    rows, count = (np.cumsum(pieces) - pieces).astype(int), int(pieces.sum())
    time = np.interp(np.arange(count + 1), rows, seen[:, 0])
    y = np.full((count, 2), np.nan)
    y[rows] = seen[:, 2:]
    clock, speed, rate = odometry.T

    def total(command: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.interp(time, clock, np.r_[0, np.cumsum(command[:-1] * np.diff(clock))])

    moves = [np.diff(total(command, time)) for command in (speed, rate, abs(rate))]
    lately = (total(rate, time) - total(rate, time - 0.25))[:-1] / 0.25
    place = np.array([table[i] for i in seen[:, 1]], complex).repeat(pieces.astype(int))
    return Record(
        y, np.column_stack([*moves, np.diff(time), lately, np.real(place), np.imag(place)])
    )


def first_pose(record: Record) -> np.ndarray:
    """The turn and shift that best lay the first sightings, by odometry alone, on the table."""
    y, u, _ = record.rows(0, 30)
    heading = np.cumsum(u[:, TURN]) - u[:, TURN]
    moves = u[:, DISTANCE] * np.exp(1j * (heading + u[:, TURN] / 2))
    point = np.cumsum(moves) - moves + y[:, 0] * np.exp(1j * (heading + y[:, 1]))
    point, place = (x[np.isfinite(point)] for x in (point, u[:, EAST] + 1j * u[:, NORTH]))
    angle = np.angle(np.vdot(point - point.mean(), place - place.mean()))
    shift = place.mean() - np.exp(1j * angle) * point.mean()
    return np.array([shift.real, shift.imag, angle])


def learn(fitted: Record) -> jgir.Monitor:
    guess = jgir.NonlinearModel(
        drive,
        sight,
        Q=motion_noise,
        R=camera_noise,
        x0=first_pose(fitted),
        P0=np.diag([0.3, 0.3, 0.1]) ** 2,
        parameters=GUESS | NOISE,
        angles=[1],
    )
    model = jgir.refine(guess, fitted.y, fitted.u, free=[*GUESS, *NOISE]).model
    faults = {
        "range": jgir.Step(sensor=[[1.0], [0.0]]),
        "bearing": jgir.Step(sensor=[[0.0], [1.0]]),
        "speed": jgir.Step(parameters=["speed"]),
        "turn": jgir.Step(parameters=["turn"]),
    }
    monitor = jgir.Monitor(model, jgir.Kalman(), faults, window=WINDOW, settle=SETTLE)
    return calibrated(monitor, Record(fitted.y[None], fitted.u[None]))


def trials(monitor: jgir.Monitor, record: Record, first: int, seed: int) -> dict[str, list]:
    random, found = np.random.default_rng(seed), defaultdict(list)
    rows = np.flatnonzero(np.isfinite(record.y[: -REACH - SETTLE, 0]))
    for onset in random.choice(rows[rows >= first], TRIALS, replace=False).tolist():
        part = record.rows(0, onset + 2 * (REACH + SETTLE))
        y, sign = part.y, random.choice([-1, 1])
        after = np.arange(len(y))[:, None] >= onset
        cases = {
            "range bias of 0.2 m": (y + after * [0.2 * sign, 0], "range", 0.2 * sign),
            "range bias of 0.1 m": (y + after * [0.1 * sign, 0], "range", 0.1 * sign),
            "bearing bias of 0.1 rad": (y + after * [0, 0.1 * sign], "bearing", 0.1 * sign),
        }
        for label, (biased, fault, size) in cases.items():
            found[label].append(trial(monitor, part._replace(y=biased), fault, size, onset))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds mrclam/")
    parser.add_argument("--robot", type=int, default=3)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seen, odometry, published = read(arguments.data / "mrclam", arguments.robot)
    count = min(SIGHTINGS, len(seen) // 2)
    table = corrected(published, seen[:count])
    print("Swapped in the published table:", [i for i in table if table[i] != published[i]])

    record = as_record(seen[: 2 * count], odometry, table)
    first = int(np.flatnonzero(np.isfinite(record.y[:, 0]))[count])
    monitor = learn(record.rows(0, first))
    print_monitor(monitor)
    print_healthy(f"The next {count} sightings", detect(monitor, record), first)
    print_scores(trials(monitor, record, first, seed=0), REACH)
    if table != published:
        wrong = as_record(seen[: 2 * count], odometry, published)
        u = np.concatenate([record.u[:first], wrong.u[first:]])
        found = detect(monitor, record._replace(u=u))
        print(f"With the published table from row {first} on: {found.verdict}", *found.reasons)
        print(len(found.events), "events in", len(found.episodes), "episodes, which begin with")
        print(*found.episodes[:3], sep="\n")


if __name__ == "__main__":
    main()
