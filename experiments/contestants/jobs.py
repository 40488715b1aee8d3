"""The jobs and their data, in NumPy alone.

A contestant has one function per kind of job. It takes the data and returns the call to be timed,
which gives a tuple whose first array is compared between contestants.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

WINDOW = 100
MILLION = 245 * 4096
"""Runs, in whole batches."""
Timed = Callable[[], tuple[Any, ...]]


class Job(NamedTuple):
    title: str
    kind: str
    peers: tuple[str, ...]
    runs: int
    rows: int
    size: tuple[int, int] | None = None
    """(n, p) of a random plant, or None for the paper's."""
    varying: bool = False
    all_cores: bool = False
    missing: float = 0.0
    """The share of readings that each run lacks, at rows of its own."""
    window: int = WINDOW
    yardstick: "tuple[str, str, Job] | None" = None
    """A label, a contestant and another job, whose time per unit is compared but not its result."""

    @property
    def unit(self) -> str:
        return "candidate" if "search" in self.kind else "row"

    @property
    def units(self) -> int:
        return self.runs * self.rows * (self.window if "search" in self.kind else 1)


class Data(NamedTuple):
    """The fault enters the state through Psi: an impulse, or else a step."""

    A: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P0: np.ndarray
    Psi: np.ndarray
    impulse: bool
    alpha: float
    ys: np.ndarray
    window: int = WINDOW


_PAPER = Job("", "search", (), 4096, 400)
JOBS = {
    "batch": Job(
        "batch, 4,096 x 400, window 100, one device per core",
        "search",
        ("plain_jax", "numba"),
        4096,
        400,
        all_cores=True,
    ),
    "batch-one-device": Job("the same on one device", "search", ("plain_jax",), 4096, 400),
    "vmap": Job("the same as jit(vmap(detector))", "mapped_search", ("plain_jax",), 4096, 400),
    **{
        f"batch-gaps{name}": Job(
            f"batch, Kalman, each run with gaps of its own, {devices}",
            "search",
            ("plain_jax",),
            4096,
            400,
            all_cores=not name,
            missing=0.02,
            yardstick=("plain_jax, no gaps", "plain_jax", _PAPER),
        )
        for name, devices in (("", "one device per core"), ("-one-device", "one device"))
    },
    "calibrate": Job(
        "calibrate on a million simulated runs of the paper's example, one device per core",
        "simulate_and_search",
        (),
        MILLION,
        400,
        all_cores=True,
        yardstick=(
            "batch alone",
            "jgir",
            Job("", "search_often", (), MILLION, 400, all_cores=True),
        ),
    ),
    "batch-large": Job(
        "batch, steps, (n, p, m) = (8, 4, 4), time-varying, 4,096 x 400",
        "search",
        ("plain_jax",),
        4096,
        400,
        (8, 4),
        True,
        True,
    ),
    **{
        f"filter-{n}-{p}{'-varying' * varying}": Job(
            f"filter, 100,000 rows, ({n}, {p}), {'time-varying' if varying else 'constant'}",
            "filter_one",
            ("statsmodels", "dynamax") if varying else ("statsmodels",),
            1,
            100_000,
            (n, p),
            varying,
        )
        for varying in (False, True)
        for n, p in ((2, 1), (5, 3), (8, 4))
    },
    "filter-batch": Job(
        "filter, 4,096 x 400, (2, 1), one device per core",
        "filter_many",
        ("dynamax",),
        4096,
        400,
        (2, 1),
        all_cores=True,
    ),
    "extended": Job(
        "extended filter, a pendulum, 100,000 rows",
        "extended_one",
        ("dynamax", "cuthbert"),
        1,
        100_000,
    ),
    "extended-batch": Job(
        "extended filter, a pendulum, 4,096 x 400, one device",
        "extended_many",
        ("dynamax", "cuthbert"),
        4096,
        400,
    ),
    "extended-search": Job(
        "batch, a step in the pendulum's gravity, 4,096 x 400, window 50, one device per core",
        "extended_search",
        (),
        4096,
        400,
        all_cores=True,
        window=50,
    ),
    "stream": Job(
        "one step from Python: jgir's whole detector, filterpy's filter alone",
        "stream",
        ("filterpy",),
        1,
        2000,
    ),
}


def data(job: Job) -> Data:
    """The time that a filter takes does not depend on the values, so y is plain noise."""
    random = np.random.default_rng(0)
    if "extended" in job.kind:
        Q, R, none = np.diag([1e-4, 1e-2]), np.array([[0.01]]), np.zeros((0, 0))
        ys = 0.1 * random.normal(size=(job.runs, job.rows, 1))
        return Data(none, none, Q, R, 0.1 * np.eye(2), none, False, 0.0, ys, job.window)
    if job.size is None:
        A, C, Q = np.array([[0.5, 1], [0, 1.2]]), np.array([[1.0, 0]]), 0.0025 * np.eye(2)
        ys = 0.05 * random.normal(size=(min(job.runs, 4096), job.rows, 1))
        # At alpha = 60 one missing value is fatal, unless gaps are bridged, which no peer does.
        alpha = 60.0 * ("search" in job.kind and not job.missing)
        ys[random.random(ys.shape) < job.missing] = np.nan
        return Data(A, C, Q, Q[:1, :1], Q, np.eye(2), True, alpha, ys)
    n, p = job.size
    A, C = 0.9 * np.linalg.qr(random.normal(size=(n, n)))[0], random.normal(size=(p, n))
    Q, R = 0.1 * np.eye(n), np.eye(p) + 0.2
    if job.varying:
        wave = np.sin(np.arange(job.rows) / 7)[:, None, None]
        A, C = A * (1 + 0.05 * wave), C + 0.3 * wave * random.normal(size=(p, n))
    ys = random.normal(size=(job.runs, job.rows, p))
    return Data(A, C, Q, R, np.eye(n), random.normal(size=(n, p)), False, 0.0, ys)
