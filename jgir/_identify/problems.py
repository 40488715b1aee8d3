"""What is wrong with a fit, as sentences: each said once for all its columns, the gravest first."""

import enum
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .logs import MOST_MODES, HealthyLogs
from .scaled import NEARLY_ALL, ScaledLogs

_MOST_NAMED = 6


class Rank(enum.IntEnum):
    WRONG = 0
    """The monitor will say what is not so, unless the user acts."""
    BLIND = 1
    """It will miss faults."""
    ROUGH = 2
    """Its thresholds or sizes are less sure."""
    NOTE = 3


class Problem(NamedTuple):
    """All problems with one `text` make one sentence, which lists their `item`s at `{}`.

    With a `channel`, it is the cause of that channel's trouble, whose symptoms need no other.
    """

    rank: Rank
    text: str
    item: str = ""
    channel: int | None = None


def sentences(problems: Iterable[Problem]) -> tuple[str, ...]:
    groups: dict[str, list[str]] = {}
    for problem in sorted(problems, key=lambda x: x.rank):
        groups.setdefault(problem.text, []).append(problem.item)
    return tuple(text.replace("{}", _listed(items)) for text, items in groups.items())


def _listed(items: list[str]) -> str:
    comma, more = "; " if "," in "".join(items) else ", ", len(items) - _MOST_NAMED
    return comma.join(items[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def unsaid_angles(logs: HealthyLogs) -> Iterator[Problem]:
    """A sentence for the columns that cross a whole turn in a row, and otherwise move by little."""
    found = {}
    for i, label in enumerate(logs.labels):
        values = logs.readings(i)
        moves, span = np.abs(np.diff(values)), np.ptp(values)
        turn = 360 if span > 2 * np.pi else 2 * np.pi
        far = moves[moves > turn / 2]
        wraps = 0.95 * turn < span <= turn and len(far) > 1 and np.median(far) > 0.9 * turn
        if wraps and i not in logs.angles and len(np.unique(values)) > MOST_MODES:
            found[label] = f"{label}: {turn:.6g}"
    text = (
        f"{{}} seem{'s' * (len(found) == 1)} to wrap, which a linear model takes for jumps, so "
        f"faults are missed. Fit with angles={{{', '.join(found.values())}}}, or --angles"
    )
    return (Problem(Rank.WRONG, text, label) for label in found)


def constant_columns(scaled: ScaledLogs, cycle: bool) -> Iterator[Problem]:
    """A sentence for the outputs that never move, and one for such inputs."""
    where = ("each log" if scaled.level.any() else "the log") + ", but for any cycle" * cycle
    constant, p = np.flatnonzero(scaled.constant[: scaled.logs.columns]), scaled.outputs
    for channels, effect in (
        (constant[constant < p], "any change there is a fault"),
        (constant[constant >= p], "the effect on the plant is unknown"),
    ):
        text = f"{{}} {'is' if len(channels) == 1 else 'are'} constant in {where}, so {effect}"
        yield from (Problem(Rank.NOTE, text, scaled.logs.labels[i]) for i in channels)


def poor_inputs(scaled: ScaledLogs) -> Iterator[Problem]:
    """A sentence for each input that moves too little to identify the plant."""
    text = (
        "{}. That is too poor an input to identify the plant. Expect false alarms when such an "
        "input moves in another way, and add a log in which it does"
    )
    p, labels = scaled.outputs, scaled.logs.labels
    moving = p + np.flatnonzero(scaled.regressors[p : scaled.logs.columns])
    table = scaled.values[scaled.rows]
    table = table - table.mean(axis=0)
    for channel in moving.tolist():
        others = moving[moving != channel]
        slopes = np.linalg.lstsq(table[:, others], table[:, channel], rcond=1e-8)[0]
        left = table[:, channel] - table[:, others] @ slopes
        if len(others) and left.var() < (1 - NEARLY_ALL) * table[:, channel].var():
            partners = others[np.abs(slopes) >= 0.1 * np.abs(slopes).max()]
            cause = f"moves only together with {', '.join(labels[i] for i in partners)}"
        elif scaled.moves_once(channel):
            cause = "moves in only one short stretch"
        elif _is_one_wave(scaled, channel):
            cause = "is a single sine wave or one slow sweep"
        else:
            continue
        yield Problem(Rank.ROUGH, text, f"{labels[channel]} {cause}", channel)


def _is_one_wave(scaled: ScaledLogs, channel: int) -> bool:
    """Whether nearly all its power is at one frequency, as closely as the logs can tell."""
    parts = [scaled.values[rows, channel] for rows in scaled.logs.unbroken(scaled.rows)]
    length = max(map(len, parts))
    parts = [part for part in parts if len(part) >= length / 4]
    tapered = ((part - part.mean()) * np.hanning(len(part) + 1)[:-1] for part in parts)
    power = np.sum([np.abs(np.fft.rfft(part, length)) ** 2 for part in tapered], axis=0)
    # Every frequency has a negative twin, but for the first and that of alternate rows.
    power[1 : (length + 1) // 2] *= 2
    peak, lobe = power.argmax(), 3 * length // min(map(len, parts))
    return bool(power[max(0, peak - lobe) : peak + lobe + 1].sum() > NEARLY_ALL * power.sum())
