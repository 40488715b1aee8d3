"""The two ways in which a call fails, and the warning for a result to be read with care."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is not what was expected. The message names which, and why."""


class FilterError(RuntimeError):
    """The filter failed on valid input, so no statistic exists from `row` on.

    `largest_alpha` is the largest alpha that works on the same rows, or None if alpha is not
    the cause. From a monitor, `diagnosis` holds what the call had found before the failure.
    """

    def __init__(self, message: str, row: int = 0, largest_alpha: float | None = None) -> None:
        super().__init__(message)
        self.row = row
        self.largest_alpha = largest_alpha
        self.diagnosis: Any = None


class ModelWarning(UserWarning):
    """The call ran, but the model or the data gives reason to doubt its result."""
