"""Place the rows of a live log on the time grid, with no view of the rows to come."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from . import limits
from .columns import Columns
from .grid import Grid, Label, Period
from .numbers import CellError
from .times import AmbiguousDateError, TimeFormat

_MISPLACED_ROWS = 10  # in a run, after which the clock and not the row is at fault


class LiveClock:
    """Follows the time column.

    `resuming` holds from a restore until the input has caught up, and `behind` while the input is
    known to be short of the last time seen.
    """

    def __init__(self, columns: Columns) -> None:
        self.resuming = self.behind = False
        self._columns = columns
        self._format: TimeFormat | None = None
        self._period = None if columns.period is None else Period.parse(columns.period)
        self._last: Any = None  # the tick of the last row placed
        self._above: Any = None  # the tick of the last row placed or skipped
        self._untimed = 0  # rows since then that had no usable time, and took a place each
        self._misplaced = 0
        self._to_skip = 0
        self._span, self._steps = 0.0, 0  # periods seen so far, as measured and as counted

    def place(self, text: str | None, decimal: str | None) -> tuple[list[Label], str | None]:
        """Give the labels of a gap and then of this row, and what is wrong with its time.

        There are no labels for a row read before the restore. `text` is None if the row is too
        broken to have a time. Raises CellError for what later rows cannot mend.
        """
        if text is None:
            return self._without_time(None)
        try:
            form = self._format or TimeFormat.find(pl.Series([text]), self._columns)
            tick = form.parse(text, self._above, decimal, self._columns.decimal is not None)
        except AmbiguousDateError:
            raise
        except CellError as error:
            return self._without_time(str(error))
        self._format = form
        grid = Grid(form.kind, self._period)
        if self._last is None:
            return self._accept(grid, tick, 1)
        if self.resuming and tick <= self._last:
            return self._repeated(tick)
        if tick > self._last and self._period is None:
            if self._untimed:
                return self._accept(grid, tick, 1)
            grid = grid.with_period_of(np.array([self._last, tick]))
            self._period = grid.period
        if tick > self._last:
            steps, allowed = grid.count_steps(tick - self._last)
            if allowed:
                self._refine(grid, tick - self._last, int(steps))
                return self._accept(grid, tick, int(steps))
            if self._columns.period is None and steps <= limits.GAP_ROWS and not self.behind:
                raise CellError(
                    f"{grid.objection(self._last, tick)} The first rows set the period."
                )
        self._misplaced += 1
        if self._misplaced >= _MISPLACED_ROWS:
            raise CellError(grid.objection(self._last, tick))
        return self._without_time(grid.objection(self._last, tick))

    def snapshot(self) -> dict[str, Any]:
        """Give the state, ready for JSON. The names are a file format."""
        return {
            "format": self._format and dataclasses.asdict(self._format),
            "period": self._period and dataclasses.asdict(self._period),
            "last": self._last,
            "untimed": self._untimed,
            "span": self._span,
            "steps": self._steps,
        }

    @classmethod
    def restore(cls, columns: Columns, saved: Mapping[str, Any]) -> "LiveClock":
        """Resume from a snapshot."""
        clock = cls(columns)
        clock._format = saved["format"] and TimeFormat(**saved["format"])
        clock._period = saved["period"] and Period(**saved["period"])
        clock._last = clock._above = saved["last"]
        clock._untimed, clock._span, clock._steps = saved["untimed"], saved["span"], saved["steps"]
        clock.resuming = True
        return clock

    def _refine(self, grid: Grid, elapsed: float, steps: int) -> None:
        """Average the jitter out of a period that was taken from the first two rows."""
        period = grid.period
        if self._columns.period is None and period is not None and not period.months:
            self._span += elapsed / grid.step * period.size
            self._steps += steps
            self._period = Period(float(f"{self._span / self._steps:.12g}"))

    def _accept(self, grid: Grid, tick: float, steps: int) -> tuple[list[Label], None]:
        gap = np.arange(1 + self._untimed, steps)
        ticks = grid.advance(np.full(len(gap), self._last), gap) if len(gap) else ()
        self._last = self._above = tick
        self._untimed = self._misplaced = self._to_skip = 0
        self.resuming = self.behind = False
        return [grid.label(each) for each in (*ticks, tick)], None

    def _repeated(self, tick: float) -> tuple[list[Label], None]:
        if self.behind or not self._to_skip:
            self.behind = tick < self._last
            self._to_skip = 0 if self.behind else self._untimed
        else:
            self._to_skip -= 1
        self._above, self._misplaced = tick, 0
        self.resuming = self.behind or self._to_skip > 0
        return [], None

    def _without_time(self, objection: str | None) -> tuple[list[Label], str | None]:
        if self.behind and self._last is None:
            self.behind, self._to_skip = False, self._untimed
        if self.behind or self._to_skip:
            self._to_skip = max(self._to_skip - 1, 0)
            self.resuming = self.behind or self._to_skip > 0
            return [], None
        self._untimed += 1
        if self._format is None or self._last is None:
            return [None], objection
        return [Grid(self._format.kind, self._period).label(self._last, self._untimed)], objection
