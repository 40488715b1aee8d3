"""Codes and words that mean "no value": those that the user names, and those that look like one."""

import collections
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError
from .running import Condition

Missing = tuple[float | str, ...] | dict[str, tuple[float | str, ...]]
_NINES = r"-?9{2,}(\.9+)?"
_USUAL = rf"{_NINES}|-?3276[78]|65535|-?214748364[78]|4294967295"


class Codes(NamedTuple):
    """What means "missing" in one column."""

    numbers: tuple[float, ...] = ()
    words: frozenset[str] = frozenset()

    @staticmethod
    def of(codes: Iterable[float | str]) -> "Codes":
        found = []
        for code in codes:
            try:
                found.append(float(code))
            except ValueError:
                continue
        # A column of float32 holds -999.9 only roughly.
        found += [float(np.float32(code)) for code in found if 1e-30 < abs(code) < 3e38]
        return Codes(tuple(found), frozenset(str(code).strip().casefold() for code in codes))


def as_missing(option: Any) -> Missing:
    """Check the option: one code, a list of them, or either for each column."""
    if isinstance(option, Mapping):
        return {str(name): _as_codes(codes) for name, codes in option.items()}
    return _as_codes(option)


def _as_codes(codes: Any) -> tuple[float | str, ...]:
    found: list[Any] = []
    several = isinstance(codes, Iterable) and not isinstance(codes, str | Mapping)
    for code in codes if several else [codes]:
        if isinstance(code, str):
            found.append(str(code))
        elif isinstance(code, numbers.Integral) and type(code) is not bool and abs(code) < 2**63:
            found.append(int(code))
        elif isinstance(code, float | np.floating):
            found.append(float(code))
        else:
            raise InputError(
                f'`missing` holds {code!r}; expected numbers and words, as in [-200, "MM"], or '
                "such a list for each column."
            )
    return tuple(found)


def _is_usual(code: float) -> bool:
    return re.fullmatch(_USUAL, f"{code:.10g}") is not None


def _is_negative_code(code: float) -> bool:
    return code <= -99 and code.is_integer()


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
