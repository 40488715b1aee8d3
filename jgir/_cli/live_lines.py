"""What `watch` prints."""

import dataclasses

from .._monitor.events import Diagnosis
from .._monitor.verdict import Reason
from .._report.account import Account, Clock, Told
from .console import print_json
from .events import event_record
from .streams import note
from .verdict import episode_record, verdict_record


class LiveLines:
    """Without `episodes`, only alarms and events are JSON, and the words go to standard error.

    Doubts are told when they change, and at most once in `patience` rows.
    """

    def __init__(self, account: Account, episodes: bool, patience: int) -> None:
        self._account, self._episodes, self._patience = account, episodes, patience
        self._doubts: set[tuple] = set()
        self._doubted_at = 0
        self.stall: str | None = None
        """What was said of a stall that has not ended."""

    def print(self, found: Diagnosis, changed: list[Told], clock: Clock) -> None:
        lines = [
            {"type": "alarm", **dataclasses.asdict(alarm), "time": clock(alarm.row)}
            for alarm in found.alarms
        ]
        lines += [{"type": "event", **event_record(event, clock)} for event in found.events]
        lines += [{"type": "withdrawn", "id": name} for name in found.withdrawn]
        # An id starts with its alarm's row, and the sort is stable.
        for line in sorted(lines, key=lambda line: int(line["id"].split("-")[0])):
            print_json(line)
        for told in changed:
            record = {"type": "episode", **episode_record(self._account, told)}
            self._say(record, told.sentence, self._account.estimate(told))
        if len(found.statistic):
            self._print_doubts(clock)

    def print_verdict(self) -> None:
        account = self._account
        spots = (f"Blind spot: {spot}" for spot in account.blind_spots)
        record = {"type": "verdict", **verdict_record(account)}
        self._say(record, account.summary, *account.reasons, *spots)

    def print_stall(self, text: str, seconds: float | None) -> None:
        """Say that rows have stopped coming for `seconds`, or with None that they come again."""
        self.stall = None if seconds is None else text
        if self._episodes:
            kind = "resumed" if seconds is None else "stalled"
            print_json({"type": kind, "text": text, "rows": self._account.rows, "seconds": seconds})
        note(text, "note" if seconds is None else "warning")

    def _print_doubts(self, clock: Clock) -> None:
        rows = self._account.rows
        # An open alarm has had a line of its own. A doubt whose figures move is the same doubt.
        each = zip(self._account.reasons, self._account.doubts, strict=False)
        about = {text: (x.causes, x.column) for text, x in each if isinstance(x, Reason)}
        reasons = [text for text, (causes, _) in about.items() if "pending" not in causes]
        doubts = {about[text] for text in reasons}
        if doubts != self._doubts and rows >= self._doubted_at + self._patience:
            self._doubts, self._doubted_at = doubts, rows
            text = " ".join(reasons) or "The earlier doubts have cleared."
            where = {"row": rows - 1, "time": clock(rows - 1)}
            self._say({"type": "doubt", "text": text, "reasons": reasons, **where}, text)

    def _say(self, record: dict[str, object], *sentences: str | None) -> None:
        if self._episodes:
            print_json(record)
        else:
            for sentence in filter(None, sentences):
                note(sentence)
