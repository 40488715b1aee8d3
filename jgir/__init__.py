"""Fault detection for linear time-varying systems, in differentiable JAX."""

from . import noise, paper
from ._detector.detector import Detector
from ._detector.search import Detection
from ._errors import FilterError, InputError, ModelWarning
from ._faults import AbstractFault, Impulse, Ramp, Step
from ._filter.kinds import AbstractFilter, HInfinity, Kalman, Robust
from ._filter.limits import alpha_limits
from ._filter.regression import regression_update
from ._filter.run import run_filter
from ._filter.status import Status
from ._model import Model
from ._simulate import PI, AbstractController, Simulation, simulate

__all__ = [
    "PI",
    "AbstractController",
    "AbstractFault",
    "AbstractFilter",
    "Detection",
    "Detector",
    "FilterError",
    "HInfinity",
    "Impulse",
    "InputError",
    "Kalman",
    "Model",
    "ModelWarning",
    "Ramp",
    "Robust",
    "Simulation",
    "Status",
    "Step",
    "alpha_limits",
    "noise",
    "paper",
    "regression_update",
    "run_filter",
    "simulate",
]
