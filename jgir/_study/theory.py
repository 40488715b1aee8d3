"""What theory says of a whole linear monitor: its thresholds, and which faults it can see."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.errors import InputError
from .._detect.detector import Detector
from .._filter.filters import Kalman, is_kalman
from .._filter.limits import SETTLED_ROWS
from .._monitor.monitor import Monitor
from .._plant.faults import KINDS, STUCK, AbstractFault, ChannelFault, shape_name, weights_of
from .gaussian import detectable_size, gaussian_threshold

_TAILS = {"noise": (2, 1), "oscillation": (2, 100)}
"""A chi-square's degrees of freedom that bound a kind's tail, and its trials in a row, if not 1."""


def kind_weights(fault: AbstractFault) -> dict[str, float]:
    """The weight of each kind that is sought. Any shape of the fault's own counts as "step"."""
    weights = dict(zip(KINDS, weights_of(fault).tolist(), strict=True))
    return {kind: weights[kind] for kind in getattr(fault, "kinds", ["step"])}


def monitor_thresholds(monitor: Monitor, false_alarm: float, rows: int) -> dict[str, float]:
    """Faults share the budget evenly, and so do a fault's kinds. Its threshold suits them all."""

    def level(name: str, kind: str, chance: float) -> float:
        if kind == "step":
            return gaussian_threshold(monitor.detector(name), false_alarm=chance, rows=rows)
        freedom, trials = _TAILS.get(kind, (1, 1))
        return float(special.chdtri(freedom, chance / (rows * trials)))

    thresholds = {}
    for name, fault in monitor.faults.items():
        tested = {kind: x for kind, x in kind_weights(fault).items() if kind not in STUCK}
        if not tested:
            raise InputError(f"noise raises no alarm of {name}, so theory gives it no threshold")
        chance = false_alarm / len(monitor.faults) / len(tested)
        thresholds[name] = max(x * level(name, kind, chance) for kind, x in tested.items())
    return thresholds


class Visibility(NamedTuple):
    """How a fault shows in the window after an onset at which the filter has settled.

    `seen` is "fully", "partly" or "no", and `decoupled` says that unknown inputs are to blame.
    `counts` has the repeats after which it is frozen, and the rows after which it is silent.
    """

    kinds: tuple[str, ...]
    seen: str
    decoupled: bool
    rows_to_full_rank: int | None
    excitation: float
    threshold: float | None
    detectable_size: float | None
    counts: dict[str, int]


def visibility(monitor: Monitor, name: str, within: int) -> Visibility:
    """`within` is the deadline for the detectable size, in rows."""
    detector, fault = monitor.detector(name), monitor.faults[name]
    length = detector.pipeline().length()
    onset, span = (length or SETTLED_ROWS) // 2, monitor.window + 1
    place, window = {"onset": onset, "rows": length or onset + span}, slice(onset, onset + span)

    def look(detector: Detector) -> tuple[str, np.ndarray]:
        G = np.asarray(detector.signature(**place))[window]
        least = np.asarray(detector.excitation(span, **place))[window]
        return "fully" if least.any() else "partly" if G.any() else "no", least

    seen, excitation = look(detector)
    decoupled = seen != "fully" and getattr(monitor.model, "unknown", None) is not None
    if decoupled:
        known = monitor.model.replace(unknown=None)
        decoupled = seen != look(Detector(known, Kalman(), fault, monitor.window))[0]
    threshold, size, counts, weights = None, None, {}, kind_weights(fault)
    if monitor.thresholds is not None:
        threshold = float(np.take(monitor.thresholds[name], onset, mode="clip"))
        counts = {x: math.floor(threshold / weights[x] + 1e-9) + 1 for x in STUCK if x in weights}
        if "step" in weights and is_kalman(monitor.filter):
            size = detectable_size(detector, threshold / weights["step"], within=within)
    kinds = fault.kinds if isinstance(fault, ChannelFault) else (shape_name(fault),)
    delay = int(np.argmax(excitation > 0)) if excitation.any() else None
    return Visibility(
        kinds, seen, decoupled, delay, float(excitation.max()), threshold, size, counts
    )
