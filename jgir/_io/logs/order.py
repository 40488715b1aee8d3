"""Times that repeat or step back, within the rows of one file or one tag."""

from typing import Any

import numpy as np

from . import limits
from .block import Rows, Source
from .columns import Columns
from .grid import Grid


def newest_first(ticks: np.ndarray) -> bool:
    """Tell whether the times run backwards, but for a few."""
    steps = np.diff(ticks)
    return (steps < 0).sum() >= max(2, 3 * (steps > 0).sum())


class Order:
    """Lets through rows that are later than `last`, and rows with no value, which are judged later.

    Any other row is an error in a file, unless `duplicates` is set. A live log leaves it out.
    """

    def __init__(self, columns: Columns, source: Source, last: Any = None) -> None:
        self.last = last
        self._columns, self._source = columns, source
        self._rule = columns.duplicates
        self._rows = self._early = self._run = 0
        self._first_early: tuple[int, str] | None = None

    def keep(self, rows: Rows, grid: Grid) -> Rows:
        """With the rule "last", `rows` must be the whole log."""
        at = np.flatnonzero(~rows.blank)
        if not len(at):
            return rows
        ticks = rows.ticks[at]
        start = ticks[0] if self.last is None else self.last
        highest = np.maximum.accumulate(np.concatenate([[start], ticks]))
        equal_is_fine = self._columns.resample == "none" and self._rule is None
        wrong = ticks < highest[:-1] if equal_is_fine else ticks <= highest[:-1]
        wrong[0] &= self.last is not None
        self.last, self._rows = highest[-1].item(), self._rows + len(at)
        if not wrong.any():
            self._run = 0
            return rows
        first, source = int(wrong.argmax()), self._source
        line, what = int(rows.lines[at[first]]), grid.disorder(highest[first], ticks[first])
        early = ticks < highest[:-1]
        if source.live:
            self._run += 1
            if self._run >= limits.UNFIT_ROWS and self._rule is None:
                raise source.error(line, self._columns.clock, f"{what}. {self._cure(grid, None)}")
            source.notes.append(f"line {line}: {what}, and is left out to stay in step")
        elif self._rule is None:
            cure = self._cure(grid, (int(wrong.sum()), len(at)))
            raise source.error(line, self._columns.clock, f"{what}. {cure}")
        else:
            if self._rule == "last":
                lowest = np.minimum.accumulate(ticks[::-1])[::-1]
                wrong, early = np.append(ticks[:-1] >= lowest[1:], False), ticks > lowest
            if early.any():
                self._early += int(early.sum())
                self._first_early = self._first_early or (line, what)
            reason = f"whose time repeats or steps back, by the rule {self._rule!r}"
            source.leave_out(rows.lines[at[wrong]], reason)
        return rows[np.delete(np.arange(len(rows)), at[wrong])]

    def finish(self) -> None:
        """Refuse to lose most of a log to one wrong time."""
        if self._first_early and 2 * self._early > self._rows:
            line, what = self._first_early
            raise self._source.error(
                line,
                self._columns.clock,
                f"{what}, and `duplicates` would leave out {self._early:,} of {self._rows:,} rows. "
                "Correct the time if it is mistyped, or split the log where its clock was reset.",
            )

    def _cure(self, grid: Grid, lost: tuple[int, int] | None) -> str:
        """Offer `duplicates` only where it would cost few rows."""
        zone = " If the clocks went back, set `timezone`." if grid.kind == "local" else ""
        if lost is None:
            return (
                f"So do the {limits.UNFIT_ROWS - 1} rows above it. A live log must have its oldest "
                f"row first, and one row for each time unless `tag` and `value` are set.{zone}"
            )
        count, rows = lost
        if count <= max(1, limits.UNEVEN_SHARE * rows):
            return (
                f'Times must increase.{zone} Or set `duplicates` to "first" or "last", which '
                f"leaves out about {count:,} of {rows:,} rows."
            )
        tags = " If each row holds one of several signals, set `tag` and `value`."
        return (
            f"Times must increase, and {count:,} of {rows:,} rows do not. If the date and the time "
            "of day are in separate columns, name them all in `time`."
            f"{'' if self._columns.tag else tags} Correct a time that is mistyped, and split "
            f"the log where its clock was reset.{zone}"
        )
