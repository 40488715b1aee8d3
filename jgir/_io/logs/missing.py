"""Missing values: inputs are held over them, and values that look like a code get a note."""

import collections
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..._core.held import with_held
from .block import WAITING_ROWS, Source
from .columns import Columns, Condition

_USUAL = r"-?9{2,}(\.9+)?|-?3276[78]|65535|-?214748364[78]|4294967295"


class Samples(NamedTuple):
    """`values` follow `Columns.numbers`, with the inputs held. `absent` marks what was lacking."""

    values: np.ndarray
    absent: np.ndarray
    times: np.ndarray

    def by_role(
        self, columns: Columns
    ) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray], np.ndarray | None]:
        """Give y, u, the parameters and where the plant runs, for one row or for many.

        An input that is blank beside an output is taken to be logged only when it changes, so
        only one in a row with no output counts as unknown.
        """
        values, absent, p = self.values, self.absent, len(columns.outputs)
        end, u, running = p + len(columns.inputs), None, None

        def part(places: int | slice) -> np.ndarray:
            return np.asarray(values[..., places], order="C")

        if columns.inputs:
            held = absent[..., p:end] & absent[..., :p].all(axis=-1, keepdims=True)
            u = with_held(part(slice(p, end)), held, absent[..., p:end])
        if columns.condition:
            filled = absent[..., -1]
            running = columns.condition.holds(values[..., -1])
            running = with_held(running, np.zeros_like(filled), filled)
        named = {name: part(end + i) for i, name in enumerate(columns.parameters)}
        return part(slice(p)), u, named, running


class Holder:
    """Gives a missing input or parameter its last value, or at the start its first.

    `held` has those values, and `waiting` the rows that came before each had one.
    """

    def __init__(self, columns: Columns, source: Source) -> None:
        self._columns, self._source, self._outputs = columns, source, len(columns.outputs)
        self.held = np.full(len(columns.numbers) - self._outputs, np.nan)
        self.waiting: tuple[np.ndarray, np.ndarray] | None = None

    def take(self, values: np.ndarray, times: np.ndarray) -> Samples | None:
        if self.waiting is not None:
            values = np.concatenate([self.waiting[0], values])
            times = np.concatenate([self.waiting[1], times])
        absent = ~np.isfinite(values)
        lacking = absent[:, self._outputs :]
        if absent.any():
            values = np.where(absent, np.nan, values)
        if lacking.any():
            if (np.isnan(self.held) & lacking[:WAITING_ROWS].all(axis=0)).any():
                self.waiting = values, times
                if len(values) >= WAITING_ROWS:
                    self.finish()
                return None
            inputs, rows = values[:, self._outputs :], np.arange(len(values))[:, None]
            first = np.take_along_axis(inputs, lacking.argmin(axis=0)[None], axis=0)
            known = np.vstack([np.where(np.isnan(self.held), first, self.held), inputs])
            latest = np.maximum.accumulate(np.where(lacking, 0, rows + 1), axis=0)
            inputs[:] = np.take_along_axis(known, latest, axis=0)
        self.held, self.waiting = values[-1, self._outputs :].copy(), None
        return Samples(values, absent, times)

    def finish(self) -> None:
        """Raise if rows still wait."""
        if self.waiting is not None:
            lacking = np.isnan(self.waiting[0][:WAITING_ROWS, self._outputs :]).all(axis=0)
            name = self._columns.numbers[self._outputs + (lacking & np.isnan(self.held)).argmax()]
            raise InputError(
                f"{self._source.name}: column {name!r} has no value, or none in the first "
                f"{WAITING_ROWS:,} rows. Fill it in, or start the log where it has one."
            )


class Suspects:
    """Counts values that repeat far outside the rest of their column.

    With `running`, a condition on the last column, only that one counts while the plant is off.
    """

    def __init__(
        self, names: Sequence[str], outputs: int, running: Condition | None = None
    ) -> None:
        self._names, self._outputs, self._running = names, outputs, running
        self._off = False
        self._counts = collections.Counter[tuple[float, int]]()

    def take(self, values: np.ndarray) -> None:
        if self._running is not None and len(values):
            known = np.isfinite(values[:, -1])
            off = np.append(self._off, ~self._running.holds(values[known, -1]))[np.cumsum(known)]
            values, self._off = values.copy(), bool(off[-1])
            values[off, :-1] = np.nan
        for i, column in enumerate(values.T):
            column = column[np.isfinite(column)]
            for code in {float(column.min()), float(column.max())} if len(column) else ():
                rest = column[column != code]
                count = len(column) - len(rest)
                if (code, i) in self._counts or (count > 1 and self._stands_out(code, rest, i)):
                    self._counts[code, i] += count

    def plain_codes(self) -> list[tuple[float, int]]:
        """The values that also look like a code, each with its column."""
        return sorted(x for x in self._counts if _is_usual(x[0]) or _is_negative_code(x[0]))

    def _stands_out(self, code: float, rest: np.ndarray, column: int) -> bool:
        usual = _is_usual(code)
        if not len(rest):
            return usual
        low, high = float(rest.min()), float(rest.max())
        distance, spread = max(low - code, code - high), high - low
        if usual or (_is_negative_code(code) and low > code / 10):
            return distance > 0.1 * abs(code) and distance > 0.02 * spread
        # A switch or a set point has few levels, and any of them may lie far from the others.
        varied = column < self._outputs and len(np.unique(rest[:10_000])) >= 10
        return varied and math.isfinite(spread) and distance > 3 * spread

    def notes(self) -> list[str]:
        places = collections.defaultdict(dict)
        for (code, i), count in sorted(self._counts.items()):
            places[code][self._names[i]] = f"{count:,} times in {self._names[i]!r}"
        return [
            f"The value {code:.10g} repeats far outside the rest ({', '.join(found.values())}), "
            f'and was read as a measurement. If it is a code for "no value", name it in `missing`.'
            for code, found in places.items()
        ]


def _is_usual(code: float) -> bool:
    return re.fullmatch(_USUAL, f"{code:.10g}") is not None


def _is_negative_code(code: float) -> bool:
    return code <= -99 and code.is_integer()
