"""What a wrong model costs, and what calibration and tuning over a family of plants recover.

An aircraft's pitch follows steps of the set-point, under state feedback that is designed on the
nominal model. Each run's true plant has every entry of the continuous A, B and C off by up to 10%.
"""

import functools

import jax
import numpy as np
from scipy import linalg

import jgir

jax.config.update("jax_enable_x64", True)

PERIOD, ROWS, WITHIN, FALSE_ALARM, RUNS = 0.05, 200, 10, 0.05, 4000

# The states are the angle of attack, the pitch rate and the pitch, in degrees and seconds.
continuous = {
    "A": [[-0.9, 1.0, 0.0], [-3.0, -1.2, 0.0], [0.0, 1.0, 0.0]],
    "B": [[-0.1], [-5.0], [0.0]],
    "C": np.eye(3),
    "Q": np.diag([0.01, 0.01, 0.0]),
    "R": 0.1**2 * np.eye(3),
    "P0": 0.1**2 * np.eye(3),
}
model = jgir.discretize(**continuous, period=PERIOD)
family = jgir.Perturbed(jgir.Model(**continuous), A=0.1, B=0.1, C=0.1, period=PERIOD)

A, B = np.asarray(model.A), np.asarray(model.B)
X = linalg.solve_discrete_are(A, B, np.diag([0.0, 0.1, 1.0]), np.eye(1))
setpoint = np.full((ROWS, 3), np.nan)
setpoint[:, 2] = np.repeat([0.0, 3.0, -3.0, 0.0], ROWS // 4)
controller = jgir.StateFeedback(np.linalg.solve(1 + B.T @ X @ B, B.T @ X @ A), setpoint=setpoint)

faults = {
    "vane": jgir.Step(sensor=np.eye(3)[:, :1]),
    "gyro": jgir.Step(sensor=np.eye(3)[:, 1:2]),
    "elevator": jgir.ChannelFault(model, input=0, kinds="step"),
}
sizes = {"vane": 0.5, "gyro": 0.5, "elevator": 0.5}
# The elevator's fault is simulated through each true B, and sought through the nominal one.
monitor = jgir.Monitor(model, jgir.Kalman(), faults | {"elevator": jgir.Step(state=B)}, window=15)
onset = functools.partial(jax.random.randint, shape=(), minval=20, maxval=ROWS - WITHIN)


def simulators(plant: jgir.Perturbed | None) -> dict:
    healthy = functools.partial(jgir.simulate, model, plant=plant, controller=controller)
    faulty = {
        name: functools.partial(healthy, fault=fault, onset=onset, theta=[sizes[name]])
        for name, fault in faults.items()
    }
    return {"healthy": healthy, "faulty": faulty, "within": WITHIN}


right, wrong = simulators(None), simulators(family)


def report(title: str, monitor: jgir.Monitor, calibrated_on: dict, plants: dict) -> None:
    levels = jgir.calibrate(monitor, calibrated_on["healthy"], false_alarm=FALSE_ALARM, runs=RUNS)
    found = jgir.evaluate(monitor, levels, **plants, runs=RUNS, key=1)
    print(f"\n{title}\n{found}")
    rates = (f"{name} {x.roc(FALSE_ALARM)}" for name, x in found.faults.items())
    print(f"Detection at {FALSE_ALARM:.0%} false alarms:", ", ".join(rates), flush=True)


report("The right model", monitor, right, right)
report("A wrong model, with the nominal thresholds", monitor, right, wrong)
report("Calibrated over the family", monitor, wrong, wrong)
tuning = jgir.tune(monitor, **wrong, false_alarm=FALSE_ALARM, steps=30, key=2)
print(f"\n{tuning}")
report("alpha and S tuned over the family", tuning.detector, wrong, wrong)
