"""What the logs cannot tell about the plant, whatever is fitted to them."""

import numpy as np
import scipy.signal

from .series import Series

_NEARLY_ALL = 0.995


def poor_inputs(series: Series, labels: list[str]) -> dict[int, str]:
    """A sentence for each input that moves too little to identify the plant, by its channel."""
    p = series.outputs
    moving = p + np.flatnonzero(~series.constant[p:])
    table = series.values[series.rows]
    table = table - table.mean(axis=0)
    found = {}
    for channel in moving.tolist():
        others = moving[moving != channel]
        slopes = np.linalg.lstsq(table[:, others], table[:, channel], rcond=1e-8)[0]
        left = table[:, channel] - table[:, others] @ slopes
        if len(others) and left.var() < (1 - _NEARLY_ALL) * table[:, channel].var():
            partners = others[np.abs(slopes) >= 0.1 * np.abs(slopes).max()]
            cause = f"moves only together with {', '.join(labels[i] for i in partners)}"
        elif moves_once(series, channel):
            cause = "moves in only one short stretch"
        elif _is_one_wave(series, channel):
            cause = "is a single sine wave or one slow sweep"
        else:
            continue
        found[channel] = (
            f"{labels[channel]} {cause}, which is too poor an input to identify the plant. Expect "
            "false alarms when it moves in another way, and add a log in which it does"
        )
    return found


def moves_once(series: Series, channel: int) -> bool:
    """Whether all its changes lie within a twentieth of the rows, so that none can be checked."""
    logged = series.logs.u[:, channel - series.outputs]
    changes = np.nan_to_num(np.diff(logged) ** 2) * (series.logs.age[1:] > 0)
    total, width = np.cumsum(np.append(0.0, changes)), max(1, len(series.rows) // 20)
    return bool((total[width:] - total[:-width]).max() > _NEARLY_ALL * total[-1] > 0)


def _is_one_wave(series: Series, channel: int) -> bool:
    """Whether nearly all its power is at one frequency, as closely as the logs can tell."""
    logs = series.logs
    first = series.rows - logs.age[series.rows]
    parts = np.split(series.values[series.rows, channel], np.flatnonzero(np.diff(first)) + 1)
    length = max(map(len, parts))
    parts = [part for part in parts if len(part) >= length / 4]
    power = sum(len(part) * scipy.signal.periodogram(part, 1, "hann", length)[1] for part in parts)
    power = np.asarray(power)
    peak, lobe = power.argmax(), 3 * length // min(map(len, parts))
    return bool(power[max(0, peak - lobe) : peak + lobe + 1].sum() > _NEARLY_ALL * power.sum())
