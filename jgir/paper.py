"""The example of Zhang, Nie and Yin (arXiv 2504.17648), completed where the paper is silent.

An unstable plant under PI control, with process noise that is a random walk driven by the
sensor's own noise. The filter's model takes that noise for white.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ._core.types import Numbers
from ._detect.detector import Detector
from ._filter.filters import HInfinity
from ._plant.faults import Impulse
from ._plant.model import Model
from ._simulate import simulate as _simulate
from ._simulate.control import PI
from .noise import SensorDrift

__all__ = ["controller", "detector", "model", "simulate"]


def model() -> Model:
    """The plant, with the filter's `Q = P0 = 0.0025 I`."""
    Q = 0.0025 * np.eye(2)
    return Model(A=[[0.5, 1], [0, 1.2]], B=[[0], [1]], C=[[1, 0]], Q=Q, R=[[0.0025]], P0=Q)


def controller() -> PI:
    """`G(z) = 0.209 + 0.0011 / (z - 1)`, in negative feedback."""
    return PI([[0.209]], [[0.0011]])


def detector(alpha: Numbers = 60.0) -> Detector:
    """The search for an impulse in the state over 100 rows. alpha = 0 is Kalman's GLR."""
    return Detector(model(), HInfinity(alpha), Impulse(), window=100)


def simulate(
    key: PRNGKeyArray | int,
    *,
    runs: int | None = None,
    rows: int = 400,
    theta: Numbers | Callable[[PRNGKeyArray], Array] | None = None,
    onset: Numbers | Callable[[PRNGKeyArray], Array] = 201,
) -> _simulate.Simulation:
    """`jgir.simulate` for the example: healthy runs, or with an impulse of size `theta`."""
    return _simulate.simulate(
        model(),
        key,
        rows=rows,
        runs=runs,
        controller=controller(),
        noise=SensorDrift(),
        x0=np.zeros(2),
        fault=None if theta is None else Impulse(),
        onset=None if theta is None else onset,
        theta=theta,
    )
