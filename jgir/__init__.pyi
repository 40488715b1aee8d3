from . import noise, paper
from . import plot as plot
from ._core.devices import fast_paths
from ._core.errors import FilterError, InputError, ModelWarning
from ._core.held import HeldInputs
from ._core.intervals import Estimate
from ._core.results import Status
from ._detect.detector import Detector
from ._detect.gir import GIR, Detection
from ._detect.search import Surface
from ._detect.statistics import CUSUM, ChiSquare
from ._detect.stream import StreamState
from ._filter.filters import AbstractFilter, HInfinity, Kalman, Reweighted, Robust, Update
from ._filter.limits import AlphaLimits, alpha_limits
from ._filter.pipeline import AbstractTest, Innovation, Pipeline, PipelineState
from ._filter.riccati import regression_update
from ._filter.run import FilterResult, run_filter, run_filter_batch
from ._identify.identify import fit
from ._identify.learn import LearnedDisturbance, Refinement, learn_disturbance, refine
from ._identify.monitor import FittedMonitor, fit_monitor
from ._identify.summary import FaultThreshold, FitSummary, OutputFit
from ._io.checkpoint import load_checkpoint, save_checkpoint
from ._io.frames import to_pandas, to_polars
from ._io.logs import Log, read_log
from ._io.matrices import load_model
from ._io.monitors.read import load_monitor
from ._io.monitors.write import save_monitor
from ._monitor.events import Alarm, Diagnosis, Episode, Event
from ._monitor.monitor import Monitor
from ._monitor.watcher import Watcher
from ._plant.convert import discretize, from_state_space
from ._plant.disturbance import add_disturbance, add_unknown_input
from ._plant.faults import AbstractFault, ChannelFault, Impulse, Ramp, Step
from ._plant.model import AbstractPlant, Model
from ._plant.nonlinear import NonlinearModel
from ._plant.sample import Sample
from ._plant.terms import InputTerms
from ._plant.unscented import Unscented
from ._report.report import write_report
from ._simulate.control import PI, AbstractController, LinearController, StateFeedback
from ._simulate.family import Perturbed
from ._simulate.simulate import Simulation, simulate
from ._study.calibrate import Calibration, calibrate
from ._study.design.distinguish import distinguishability
from ._study.design.inputs import InputDesign, design_input
from ._study.design.sensors import SensorSet, choose_sensors
from ._study.evaluate import evaluate
from ._study.evaluation import Confusion, Evaluation, MonitorEvaluation
from ._study.gaussian import detectable_size, gaussian_threshold
from ._study.tune.scores import SoftDetection, detection_loss, detection_rate
from ._study.tune.tune import Tuning, TuningHistory, tune

__all__ = [
    "CUSUM",
    "GIR",
    "PI",
    "AbstractController",
    "AbstractFault",
    "AbstractFilter",
    "AbstractPlant",
    "AbstractTest",
    "Alarm",
    "AlphaLimits",
    "Calibration",
    "ChannelFault",
    "ChiSquare",
    "Confusion",
    "Detection",
    "Detector",
    "Diagnosis",
    "Episode",
    "Estimate",
    "Evaluation",
    "Event",
    "FaultThreshold",
    "FilterError",
    "FilterResult",
    "FitSummary",
    "FittedMonitor",
    "HInfinity",
    "HeldInputs",
    "Impulse",
    "Innovation",
    "InputDesign",
    "InputError",
    "InputTerms",
    "Kalman",
    "LearnedDisturbance",
    "LinearController",
    "Log",
    "Model",
    "ModelWarning",
    "Monitor",
    "MonitorEvaluation",
    "NonlinearModel",
    "OutputFit",
    "Perturbed",
    "Pipeline",
    "PipelineState",
    "Ramp",
    "Refinement",
    "Reweighted",
    "Robust",
    "Sample",
    "SensorSet",
    "Simulation",
    "SoftDetection",
    "StateFeedback",
    "Status",
    "Step",
    "StreamState",
    "Surface",
    "Tuning",
    "TuningHistory",
    "Unscented",
    "Update",
    "Watcher",
    "add_disturbance",
    "add_unknown_input",
    "alpha_limits",
    "calibrate",
    "choose_sensors",
    "design_input",
    "detectable_size",
    "detection_loss",
    "detection_rate",
    "discretize",
    "distinguishability",
    "evaluate",
    "fast_paths",
    "fit",
    "fit_monitor",
    "from_state_space",
    "gaussian_threshold",
    "learn_disturbance",
    "load_checkpoint",
    "load_model",
    "load_monitor",
    "noise",
    "paper",
    "read_log",
    "refine",
    "regression_update",
    "run_filter",
    "run_filter_batch",
    "save_checkpoint",
    "save_monitor",
    "simulate",
    "to_pandas",
    "to_polars",
    "tune",
    "write_report",
]
