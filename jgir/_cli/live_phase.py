"""Keep a live log in step with its monitor's cycle."""

import json
from pathlib import Path

import numpy as np

from .._io.logs import LogRow
from .._io.monitors.read import MonitorFile
from .console import log_phase
from .streams import note


class LivePhase:
    """`start` is the cycle's row at the log's row 0, or None until a row has had a time."""

    def __init__(self, file: MonitorFile, state: Path | None) -> None:
        cycle = file.cycle
        self._file, self._rows, self._warned = file, 1 if cycle is None else len(cycle), False
        self._waiting: list[LogRow] = []
        self.start: int | None = None
        if file.cycle_start is None:
            self.start = log_phase(file, None)
        elif state is not None and state.exists():
            self.start = _saved_phase(state)

    def take(self, rows: list[LogRow], first: int) -> list[LogRow]:
        """The rows whose place in the cycle is known. `first` rows have been given before."""
        if self._file.cycle_start is None:
            return rows
        rows, self._waiting = self._waiting + rows, []
        if self.start is None:
            timed = next((k for k, row in enumerate(rows) if row.time is not None), None)
            if timed is None:
                self._waiting = rows
                return []
            self.start = (log_phase(self._file, rows[timed].time) - timed) % self._rows
        kept: list[LogRow] = []
        for row in rows:
            place = self.start + first + len(kept)
            ahead = 0 if row.time is None else (place - self._file.phase(row.time)[0]) % self._rows
            # A clock that runs slow fits a row too many into the cycle, which shifts all after it.
            if 0 < ahead <= self._rows / 2:
                note(
                    f"the row at {row.time} is left out, to stay in step with the cycle", "warning"
                )
                continue
            if ahead and not self._warned:
                self._warned = True
                note(
                    f"by {row.time} the rows have fallen behind their times, so the cycle is out "
                    "of step and may give false alarms. Check `period`, and use a new --state",
                    "warning",
                )
            kept.append(row)
        return kept


def _saved_phase(state: Path) -> int:
    """The phase is part of the monitor, so it is needed before the checkpoint can be loaded."""
    try:
        with state.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            return int(json.loads(archive["header"].tobytes())["reader"]["phase"])
    except Exception:
        # Loading it says what is wrong with it.
        return 0
