"""A log, or a run of its rows, as arrays."""

import dataclasses
from typing import Any

import numpy as np

from ..._core.held import with_held
from .columns import Columns
from .grid import SECOND, Grid, Label


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Rows on a regular grid, counted from 0 with gaps filled. `start` is the first one's number.

    `y` is (T, p) with NaN for a missing sample, `u` is (T, l) or None, and each of `parameters`
    is (T,). `time` is (T,), of datetime64 (in UTC if the log has a zone) or numbers, or None.
    `period` is spelt as the option of that name. `notes` tell what was filled, held, skipped
    or guessed. If the log lacked values of an input, `u` is a `HeldInputs`.
    `running` is (T,), True where the option of that name holds, or None without it.
    With `resample="none"` there is no grid, and `dt` (T,) has the time from each row to the next:
    in seconds for dates, and 0 after the last row.
    """

    y: np.ndarray
    u: np.ndarray | None
    parameters: dict[str, np.ndarray]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    start: int = 0
    time: np.ndarray | None = None
    period: float | str | None = None
    notes: tuple[str, ...] = ()
    _grid: Grid | None = dataclasses.field(default=None, repr=False)
    running: np.ndarray | None = None
    dt: np.ndarray | None = None

    def time_label(self, row: int) -> Label:
        """Give the time of a row of the whole log, ready for JSON, or None with no time column.

        A row outside this piece of the log gets its time on the grid, free of jitter.
        """
        if self.time is None or self._grid is None:
            return None
        offset = int(row) - self.start
        nearest = min(max(offset, 0), len(self.time) - 1)
        tick = self.time[nearest]
        if self._grid.kind != "number":
            tick = tick.astype(np.int64)
        return self._grid.label(tick, offset - nearest)


def steps_after(ticks: np.ndarray, following: Any, kind: str) -> np.ndarray:
    """The time from each row to the next, in seconds for dates. `following` may be None."""
    steps = np.diff(ticks, append=ticks[-1] if following is None else following)
    return steps / (1 if kind == "number" else SECOND)


def running_in(columns: Columns, values: np.ndarray, absent: np.ndarray) -> np.ndarray | None:
    """Tell where the plant runs. The last axis of `values` follows `columns.numbers`."""
    if columns.condition is None:
        return None
    running, filled = np.asarray(columns.condition.holds(values[..., -1])), absent[..., -1]
    return with_held(running, np.zeros_like(filled), filled)


def split_roles(
    columns: Columns, values: np.ndarray, absent: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray]]:
    """Split `values`, whose last axis follows `columns.numbers`, into y, u and parameters.

    `absent` marks the values that the log lacked. An input that is blank beside an output is taken
    to be logged only when it changes, so only one in a row with no output counts as unknown.
    """
    p = len(columns.outputs)
    end = p + len(columns.inputs)
    parameters = {name: values[..., end + i] for i, name in enumerate(columns.parameters)}
    held = absent[..., p:end] & absent[..., :p].all(axis=-1, keepdims=True)
    return (
        values[..., :p],
        with_held(values[..., p:end], held, absent[..., p:end]) if columns.inputs else None,
        parameters,
    )
