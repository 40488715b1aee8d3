"""The condition on one column that says when the plant runs."""

import math
import operator
import re
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import InputError

_COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"


class Condition(NamedTuple):
    """`column comparison number`."""

    column: str
    comparison: str
    number: float

    @staticmethod
    def parse(text: Any) -> "Condition":
        """Read "flow > 0", or a column's name alone, which means that it is not 0."""
        pattern = rf"([^<>=]*[^<>=!\s])\s*(?:([<>]=?|[=!]=)\s*({_NUMBER}))?"
        found = re.fullmatch(pattern, text.strip()) if isinstance(text, str) else None
        if not found or not math.isfinite(number := float(found[3] or 0)):
            raise InputError(
                f"`running` is {text!r}; expected a column's name, or one comparison of a column "
                f'with a number, such as "flow > 0". Compare with {", ".join(_COMPARISONS)}.'
            )
        return Condition(found[1], found[2] or "!=", number)

    def holds(self, values: Any) -> np.ndarray:
        return np.asarray(_COMPARISONS[self.comparison](values, self.number))

    @property
    def example(self) -> float:
        """A value for which it holds."""
        step = 1 + abs(self.number)
        return next(x for x in (self.number + i * step for i in (0, 1, -1)) if self.holds(x))
