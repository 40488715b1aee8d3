"""What a step on each column does to the whitened innovations, in the logs as they are sampled."""

import numpy as np
from jaxtyping import Float

from .delay import dead_times
from .held_out import innovations
from .identify import DRIFT_MEMORY, Identified

WINDOW = 50
_LONGEST_FOR_READINGS = 500
# An input that is found only at this many spreads is as good as unseen.
HARDLY = 5.0
# A sensor that flips by one step must stay silent with its noise on top; two steps are a fault.
_OFTEN = 0.2
_SILENT_STEPS = 1.25


def step_response(found: Identified, window: int) -> Float[np.ndarray, "ages outputs channels"]:
    """The whitened innovations after a step of one spread, once the filter has settled."""
    return _filtered(found, window) if found.series.gappy else _from_weights(found, window)


def _from_weights(found: Identified, window: int) -> np.ndarray:
    series, responses = found.series, []
    ages = np.minimum(np.arange(window + 1), series.order)
    for weights, noise in zip(found.equations.weights, found.noises, strict=True):
        steps = np.cumsum(weights[:-1].reshape(series.order + 1, -1), axis=0)
        responses.append(noise.innovation(steps[ages]) / np.sqrt(noise.variance + noise.sensor))
    return np.stack(responses, axis=1)


def _filtered(found: Identified, window: int) -> np.ndarray:
    """With gaps the gain never settles, so the filter is run on a log that holds only the step."""
    series, model = found.series, found.model()
    seen = np.isfinite(series.logs.y[series.rows])
    warm_up = min(len(seen) // 5, 2 * DRIFT_MEMORY) + 2 * series.sampling.wait.max()
    seen = np.resize(seen, (max(len(seen), 2 * (warm_up + window)), series.outputs))
    # The onset is one whose window holds the usual number of readings.
    total = np.cumsum(seen, axis=0)
    counts = (total[window + 1 :] - total[: -window - 1])[warm_up - 1 :]
    usual = np.maximum(np.median(counts, axis=0), 1)
    onset = warm_up + np.abs(counts / usual - 1).sum(axis=1).argmin()
    seen = seen[onset - warm_up : onset + window + 1]
    # With no operating point, a log of zeros has no innovations.
    model = model.replace(x0=np.zeros(model.states))
    responses = []
    for step in np.diag(series.scale):
        y, u = np.hsplit((np.arange(len(seen)) >= warm_up)[:, None] * step, [series.outputs])
        run = innovations(model, np.where(seen, y, np.nan), u if model.inputs else None)
        responses.append(np.nan_to_num(run[warm_up:, 1]))
    return np.stack(responses, axis=2)


def echo(found: Identified) -> float:
    """The most that one standard deviation, clipped off a true reading, adds to a later row.

    The filter then predicts from a value that the plant never had, and a precise output shows it.
    """
    steps = _from_weights(found, found.series.order + 1)[:, :, : found.series.outputs]
    # A whitened error moves its own output and, as far as they go with it, those after it.
    root = np.linalg.inv(np.linalg.qr(steps[0, :, ::-1], "r"))[::-1, ::-1]
    return float(np.linalg.norm(np.diff(steps, axis=0) @ root, axis=1).max())


def input_delays(found: Identified) -> np.ndarray:
    """Each input's dead time in rows, or 0 if the outputs hardly respond to it."""
    series = found.series
    steps = _from_weights(found, series.order + WINDOW)[:, :, series.outputs :]
    # A threshold is about 25.
    responds = (steps**2).sum(axis=(0, 1)) * HARDLY**2 > 25
    return np.where(responds, dead_times(steps), 0)


def default_window(found: Identified) -> int:
    """50 rows, or more where a dead time or a slow sensor would leave little to see in them."""
    delay = input_delays(found).max(initial=0)
    readings = min(2 * found.series.sampling.wait.max(), _LONGEST_FOR_READINGS)
    return int(max(WINDOW, readings) + (delay if delay > WINDOW / 2 else 0))


def rounding_peaks(found: Identified, response: np.ndarray) -> Float[np.ndarray, " channels"]:
    """The statistic that each fault can reach when a coarse sensor flips to its next value."""
    series, peaks = found.series, np.zeros(response.shape[2])
    energy = np.maximum(np.cumsum((response**2).sum(axis=1), axis=0), 1e-300)
    # A sensor that flips often has shown in the healthy log what that does.
    moves = (np.abs(np.diff(series.logs.as_read, axis=0)) > 0).mean(axis=0)
    for output in np.flatnonzero(found.coarse & (moves < _OFTEN)):
        size = _SILENT_STEPS * series.sampling.resolution[output] / series.scale[output]
        flip = size * response[:, :, output]
        # A fault that is slow to show fits best with an onset before the flip.
        for lead in range(len(response)):
            match = np.einsum("kp,kpf->kf", flip[: len(flip) - lead], response[lead:])
            peaks = np.maximum(peaks, (np.cumsum(match, axis=0) ** 2 / energy[lead:]).max(axis=0))
    return peaks
