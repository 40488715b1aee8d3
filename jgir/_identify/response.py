"""What the fitted model does: on rows that it has not seen, and after a step on each column."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from .._filter.filters import Kalman
from .._filter.run import run_filter
from .._plant.model import Model
from .identify import Identified, realise
from .noise import DRIFT_MEMORY

WINDOW = 50
_LONGEST_FOR_READINGS = 500
# An input that is found only at this many spreads is as good as unseen.
HARDLY = 5.0
# A sensor that flips by one step must stay silent with its noise on top; two steps are a fault.
_OFTEN = 0.2
_SILENT_STEPS = 1.25

Run = Callable[[Model, np.ndarray, np.ndarray | None], np.ndarray]


def on_held_out(found: Identified, run: Run, warm_up: int) -> Float[np.ndarray, "rows ..."]:
    """`run(model, y, u)` at each fold's rows, with coefficients that have not seen them.

    It starts up to `warm_up` rows before them: afresh in each log and after each long exclusion,
    as it would on a later log.
    """
    scaled, logs, parts = found.scaled, found.scaled.logs, []
    # The logs have lost their cycle. With one of zeros, a model compiles as the final one does.
    found = replace(found, cycle=None if found.cycle is None else np.zeros_like(found.cycle))
    for fit, fold in enumerate(found.equations.folds, 1):
        model = realise(found, fit)
        for rows in logs.unbroken(fold):
            span = slice(rows[0] - min(warm_up + scaled.order, logs.age[rows[0]]), rows[-1] + 1)
            y, u = logs.y[span], scaled.inputs(span)
            # With no reading there is nothing to judge, but the result needs its shape.
            whole = 0 * run(model, np.zeros_like(y), u) if np.isnan(y).all() else run(model, y, u)
            parts.append(whole[rows - span.start])
    return np.concatenate(parts)


def innovations(model: Model, y: np.ndarray, u: np.ndarray | None) -> Float[np.ndarray, "T 3 p"]:
    """The Kalman filter's innovation, its whitened form and its variance."""
    # Lengths that are powers of two share their compiled programs.
    padding = [(0, 2 ** (len(y) - 1).bit_length() - len(y)), (0, 0)]
    u = None if u is None else np.pad(u, padding, "edge")
    result = run_filter(model, Kalman(), np.pad(y, padding, constant_values=np.nan), u)
    variance = np.diagonal(np.asarray(result.innovation_covariance), axis1=1, axis2=2)
    return np.stack([result.innovation, result.whitened, variance], axis=1)[: len(y)].astype(float)


def step_response(found: Identified, window: int) -> Float[np.ndarray, "ages outputs channels"]:
    """The whitened innovations after a step of one spread, once the filter has settled."""
    return _filtered(found, window) if found.scaled.gappy else _from_weights(found, window)


def _from_weights(found: Identified, window: int) -> np.ndarray:
    ages = np.minimum(np.arange(window + 1), found.scaled.order)
    by_lag = found.equations.by_lag[:, :, : found.scaled.logs.columns]
    pairs = zip(np.cumsum(by_lag, axis=1)[:, ages], found.noises, strict=True)
    each = [noise.innovation(x) / np.sqrt(noise.variance + noise.sensor) for x, noise in pairs]
    return np.stack(each, axis=1)


def _filtered(found: Identified, window: int) -> np.ndarray:
    """With gaps the gain never settles, so the filter is run on a log that holds only the step."""
    scaled, model = found.scaled, realise(found)
    seen = np.isfinite(scaled.logs.y[scaled.rows])
    warm_up = min(len(seen) // 5, 2 * DRIFT_MEMORY) + 2 * scaled.logs.sampling.wait.max()
    seen = np.resize(seen, (max(len(seen), 2 * (warm_up + window)), scaled.outputs))
    # The onset is one whose window holds the usual number of readings.
    total = np.cumsum(seen, axis=0)
    counts = (total[window + 1 :] - total[: -window - 1])[warm_up - 1 :]
    usual = np.maximum(np.median(counts, axis=0), 1)
    onset = warm_up + np.abs(counts / usual - 1).sum(axis=1).argmin()
    seen = seen[onset - warm_up : onset + window + 1]
    # With no operating point, a log of zeros has no innovations.
    model = model.replace(x0=np.zeros(model.states), terms=None, angles=None, cycle=None)
    responses = []
    for step in np.diag(scaled.scale[: scaled.logs.columns]):
        y, u = np.hsplit((np.arange(len(seen)) >= warm_up)[:, None] * step, [scaled.outputs])
        run = innovations(model, np.where(seen, y, np.nan), u if model.inputs else None)
        responses.append(np.nan_to_num(run[warm_up:, 1]))
    return np.stack(responses, axis=2)


def echo(found: Identified) -> float:
    """The most that one standard deviation, clipped off a true reading, adds to a later row.

    The filter then predicts from a value that the plant never had, and a precise output shows it.
    """
    steps = _from_weights(found, found.scaled.order + 1)[:, :, : found.scaled.outputs]
    # A whitened error moves its own output and, as far as they go with it, those after it.
    root = np.linalg.inv(np.linalg.qr(steps[0, :, ::-1], "r"))[::-1, ::-1]
    return float(np.linalg.norm(np.diff(steps, axis=0) @ root, axis=1).max())


def input_delays(found: Identified) -> Int[np.ndarray, " inputs"]:
    """The rows until each input's step response reaches a third of its peak; 0 if it is faint."""
    steps = _from_weights(found, found.scaled.order + WINDOW)[:, :, found.scaled.outputs :]
    size = np.linalg.norm(steps, axis=1)
    # A threshold is about 25.
    responds = (size**2).sum(axis=0) * HARDLY**2 > 25
    return np.where(responds, np.argmax(size >= size.max(axis=0) / 3, axis=0), 0)


def default_window(found: Identified) -> int:
    """50 rows, or more where a dead time or a slow sensor would leave little to see in them."""
    delay = input_delays(found).max(initial=0)
    readings = min(2 * found.scaled.logs.sampling.wait.max(), _LONGEST_FOR_READINGS)
    return int(max(WINDOW, readings) + (delay if delay > WINDOW / 2 else 0))


def rounding_peaks(found: Identified, response: np.ndarray) -> Float[np.ndarray, " channels"]:
    """The statistic that each fault can reach when a coarse sensor flips to its next value."""
    scaled, peaks = found.scaled, np.zeros(response.shape[2])
    energy = np.maximum(np.cumsum((response**2).sum(axis=1), axis=0), 1e-300)
    # A sensor that flips often has shown in the healthy log what that does.
    moves = (np.abs(np.diff(scaled.logs.as_read, axis=0)) > 0).mean(axis=0)
    for output in np.flatnonzero(found.coarse & (moves < _OFTEN)):
        size = _SILENT_STEPS * scaled.logs.sampling.resolution[output] / scaled.scale[output]
        flip = size * response[:, :, output]
        # A fault that is slow to show fits best with an onset before the flip.
        for lead in range(len(response)):
            match = np.einsum("kp,kpf->kf", flip[: len(flip) - lead], response[lead:])
            peaks = np.maximum(peaks, (np.cumsum(match, axis=0) ** 2 / energy[lead:]).max(axis=0))
    return peaks
