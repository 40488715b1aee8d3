"""Fill the places on the grid that have no row, and refuse gaps that come from a wrong time."""

from collections.abc import Iterator

import numpy as np

from . import limits
from .block import BLOCK_VALUES, Source
from .columns import Columns
from .grid import Grid

_LONE_ROWS = 3


def spread(steps: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For rows that are `steps` apart, give each place's row, from 1, and its distance from it.

    Row 0 is the one before them. The places come in pieces of bounded size.
    """
    rows = np.concatenate([[-1], np.cumsum(steps) - 1])
    size = max(BLOCK_VALUES // width, limits.WAITING_ROWS)
    for first in range(0, rows[-1] + 1, size):
        places = np.arange(first, min(first + size, rows[-1] + 1))
        above = np.searchsorted(rows, places, side="right") - 1
        yield above, places - rows[above]


class Gaps:
    """Counts the rows that are present, and those that are filled in."""

    def __init__(self, columns: Columns, source: Source) -> None:
        self._columns, self._source = columns, source
        self._present = self.filled = self.count = 0
        self._longest = self._line = self._before = 0

    def add(self, steps: np.ndarray, lines: np.ndarray, grid: Grid, final: bool) -> None:
        """Take the periods from each row's predecessor to it. `final` is for the log's last."""
        if len(steps) and steps.max() > 1:
            widest = int(steps.argmax())
            self.count += int((steps > 1).sum())
            self.filled += int((steps - 1).sum())
            if steps[widest] - 1 > self._longest:
                self._longest, self._line = int(steps[widest]) - 1, lines[widest]
                self._before = self._present + widest
        self._present += len(steps)
        if objection := self._longest and self._objection(grid, final):
            raise self._source.error(self._line, self._columns.clock, objection)

    def _objection(self, grid: Grid, final: bool) -> str | None:
        gap = f"this time ends a gap of {self._longest:,} rows of {grid.describe()}"
        cure = "Correct the time if it is mistyped, check `period`, or split the log."
        if self._longest > limits.GAP_ROWS:
            return f"{gap}; the limit is {limits.GAP_ROWS:,}. {cure}"
        most = limits.GAP_ROWS + limits.FILLED_PER_ROW * self._present
        if self.filled > most and not self._source.live:
            return (
                f"a period of {grid.describe()} leaves {self.filled:,} rows absent and only "
                f"{self._present:,} present. {cure}"
            )
        rest = self._present + self.filled - self._longest
        # A value that is logged on change may well rest for long.
        far = max(limits.LEAP_ROWS, (100 if self._columns.resample == "hold" else 10) * rest)
        lone = min(self._before, self._present - self._before)
        if final and self._longest > far and 0 < lone <= _LONE_ROWS:
            side = "before" if lone == self._before else "after"
            return f"{gap} with only {lone} row(s) {side} it, so the log is nearly all gap. {cure}"
        return None

    def notes(self, grid: Grid) -> list[str]:
        if not self.filled:
            return []
        columns, total = self._columns, self._present + self.filled
        longest = f"of {self._longest:,}, ends at {self._source.unit} {self._line}."
        if columns.resample == "hold":
            return [f"{self.filled:,} row(s) have no new value; the longest run, {longest}"]
        notes = [
            f"Filled {self.filled:,} absent row(s) in {self.count:,} gap(s) as missing samples, "
            f"at a period of {grid.describe()}; the longest gap, {longest}"
            + " Inputs keep their last value there."
            * (columns.numbers != columns.outputs)
        ]
        if self._present < total / 10:
            notes.append(
                f"The log is nearly all gap: only {self._present:,} of its {total:,} rows are in "
                "the file, and the rest show nothing. Check the times and `period`."
            )
        return notes
