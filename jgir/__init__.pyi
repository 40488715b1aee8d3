from . import noise, paper
from . import plot as plot
from ._calibrate.empirical import Calibration, calibrate
from ._calibrate.gaussian import detectable_size, gaussian_threshold
from ._channel import ChannelFault
from ._control import PI, AbstractController, LinearController, StateFeedback
from ._convert import discretize, from_state_space
from ._design.distinguish import distinguishability
from ._design.inputs import InputDesign, design_input
from ._design.sensors import SensorSet, choose_sensors
from ._detector.detector import Detector, Surface
from ._disturbance import add_disturbance, add_unknown_input
from ._errors import FilterError, InputError, ModelWarning
from ._evaluate.measure import evaluate
from ._evaluate.result import Confusion, Evaluation, MonitorEvaluation
from ._family import Perturbed
from ._fast.stream import StreamState
from ._fast.switch import fast_paths
from ._faults import AbstractFault, Impulse, Ramp, Step
from ._files.checkpoint import load_checkpoint, save_checkpoint
from ._files.logs import Log, read_log
from ._files.matrices import load_model
from ._files.monitors.read import load_monitor
from ._files.monitors.write import save_monitor
from ._filter.limits import AlphaLimits, alpha_limits
from ._filter.regression import regression_update
from ._filter.run import run_filter, run_filter_batch
from ._fit.identify import fit
from ._fit.monitor import FittedMonitor, fit_monitor
from ._fit.summary import FaultThreshold, FitSummary, OutputFit
from ._frames import to_pandas, to_polars
from ._held import HeldInputs
from ._intervals import Estimate
from ._likelihood.learn import LearnedDisturbance, Refinement, learn_disturbance, refine
from ._model import AbstractPlant, Model
from ._monitor.events import Alarm, Diagnosis, Episode, Event
from ._monitor.monitor import Monitor
from ._monitor.watcher import Watcher
from ._nonlinear.model import NonlinearModel
from ._nonlinear.unscented import Unscented
from ._report.report import write_report
from ._sample import Sample
from ._simulate import Simulation, simulate
from ._status import Status
from ._step.filter import Innovation
from ._step.filtering import FilterResult
from ._step.filters import AbstractFilter, HInfinity, Kalman, Robust, Update
from ._step.gir import GIR
from ._step.pipeline import AbstractTest, Pipeline, PipelineState
from ._step.search import Detection
from ._tune.scores import SoftDetection, detection_loss, detection_rate
from ._tune.tune import Tuning, TuningHistory, tune

__all__ = [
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
