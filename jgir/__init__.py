"""Fault detection for linear time-varying systems, in differentiable JAX."""

from . import noise, paper
from ._calibrate.empirical import calibrate
from ._calibrate.gaussian import detectable_size, gaussian_threshold
from ._convert import discretize, from_state_space
from ._detector.detector import Detector
from ._detector.search import Detection
from ._disturbance import add_disturbance
from ._errors import FilterError, InputError, ModelWarning
from ._evaluate.measure import evaluate
from ._faults import AbstractFault, Impulse, Ramp, Step
from ._filter.kinds import AbstractFilter, HInfinity, Kalman, Robust
from ._filter.limits import alpha_limits
from ._filter.regression import regression_update
from ._filter.run import run_filter
from ._filter.status import Status
from ._model import Model
from ._monitor.events import Event
from ._monitor.monitor import Monitor
from ._simulate import PI, AbstractController, Simulation, simulate
from ._tune.scores import SoftDetection, detection_loss, detection_rate
from ._tune.tune import tune

__all__ = [
    "PI",
    "AbstractController",
    "AbstractFault",
    "AbstractFilter",
    "Detection",
    "Detector",
    "Event",
    "FilterError",
    "HInfinity",
    "Impulse",
    "InputError",
    "Kalman",
    "Model",
    "ModelWarning",
    "Monitor",
    "Ramp",
    "Robust",
    "Simulation",
    "SoftDetection",
    "Status",
    "Step",
    "add_disturbance",
    "alpha_limits",
    "calibrate",
    "detectable_size",
    "detection_loss",
    "detection_rate",
    "discretize",
    "evaluate",
    "from_state_space",
    "gaussian_threshold",
    "noise",
    "paper",
    "regression_update",
    "run_filter",
    "simulate",
    "tune",
]
