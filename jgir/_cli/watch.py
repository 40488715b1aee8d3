"""jgir watch: monitor standard input or a growing file, and survive being killed."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from types import FrameType
from typing import Annotated, cast

from typer import Option

from .._core.errors import InputError
from .._io.atomic import sole_user
from .._io.logs.follow import PIECE, Follower, Lines, Stall
from .._report.account import Json
from .._report.live import LiveSession
from . import options
from .console import note, print_json

_POLL_SECONDS = 0.2


def watch(
    monitor: options.MonitorPath,
    model: options.ModelOption = None,
    follow: Annotated[
        Path | None,
        Option(help="Read this file as it grows or is rotated, until stopped by a signal."),
    ] = None,
    stall: Annotated[
        float | None,
        Option(
            help="With --follow: the seconds with no row after which it says so. "
            "Default: five of the usual waits, and at least 10."
        ),
    ] = None,
    state: Annotated[
        Path | None, Option(help="A checkpoint to resume from, if it exists, and to keep.")
    ] = None,
    replay: Annotated[
        bool | None,
        Option(
            help="With no time column: whether the input starts again at the log's top. "
            "By default it does if its first row is the log's first."
        ),
    ] = None,
    episodes: Annotated[
        bool | None,
        Option(
            help="Also print episodes, doubts and the verdict as JSON lines. "
            "Default: yes, but no for standard input with a monitor file of format 1."
        ),
    ] = None,
    fail_on_alarm: options.FailOnAlarm = False,
    fail_on_doubt: options.FailOnDoubt = False,
    missing: options.Missing = None,
    resample: options.Resample = None,
    duplicates: options.Duplicates = None,
) -> None:
    """Read rows from standard input or a growing file, and print what happens as JSON lines."""
    options.check_output(state, monitor, follow, model=model)
    if stall is not None and (follow is None or not stall > 0):
        raise InputError("--stall takes a number of seconds above 0, and needs --follow")
    file = options.open_monitor(monitor, model, missing, resample=resample, duplicates=duplicates)
    if episodes is None:
        episodes = follow is not None or bool(file.tables["format"] > 1)

    def show(record: Json, *sentences: str) -> None:
        if episodes or not sentences:
            return print_json(record)
        for sentence in sentences:
            note(sentence)

    with contextlib.ExitStack() as stack:
        if state is not None:
            stack.enter_context(sole_user(state))
        if follow is None:
            _read(session := LiveSession(file, show, state, replay, None))
        else:
            follower = stack.enter_context(contextlib.closing(Follower(follow, file.columns)))
            session = LiveSession(file, show, state, replay, follower)
            _follow(session, follower, stall, episodes)
    options.exit_for(session.account.verdict, fail_on_alarm, fail_on_doubt)


def _read(session: LiveSession) -> None:
    """Take the lines of standard input as soon as they end."""
    if sys.stdin is None:
        raise InputError("standard input is closed. Pipe a log in, or give --follow")
    stream, lines = cast(BufferedReader, sys.stdin.buffer), Lines(session.file.columns)
    while data := stream.read1(PIECE):
        session.take(lines.feed(data))
    session.end(lines.rest)


def _follow(session: LiveSession, follower: Follower, limit: float | None, as_json: bool) -> None:
    """Take the lines of a file until a signal comes."""

    def tell(kind: str, text: str, seconds: float | None) -> None:
        if as_json:
            print_json({"type": kind, "text": text, "rows": session.rows, "seconds": seconds})
        note(text, "warning" if seconds else "note")

    path, stalled = follower.path, None
    with _until_signal() as signals:
        # The verdict, which would state them, may be months away.
        for spot in session.account.blind_spots:
            note(f"Blind spot: {spot}")
        stall = Stall(limit, time.monotonic())
        while not signals:
            before, lines = session.rows, follower.read()
            if lines is not None:
                session.take(lines)
            if session.rows > before:
                stall.arrived(time.monotonic())
                if stalled:
                    tell("resumed", f"Rows are coming again from {path}.", None)
                stalled = None
            elif lines is None:
                rest = follower.rest
                if follower.start_over():
                    note(f"{path} was rotated or cut short, and is read from its top")
                    session.next_file(rest)
                elif not stalled and (seconds := stall.waiting(time.monotonic(), session.period)):
                    stalled = f"No row has come from {path} for {seconds:,.0f} s or more."
                    tell("stalled", stalled, seconds)
                time.sleep(_POLL_SECONDS)
    session.end(follower.rest, stalled)


@contextlib.contextmanager
def _until_signal() -> Iterator[list[int]]:
    """Collects a request to stop, so that the rows in hand are finished. A second acts at once."""
    signals: list[int] = []

    def collect(number: int, _: FrameType | None) -> None:
        signals.append(number)
        signal.signal(number, usual[number])

    usual = {int(x): signal.signal(x, collect) for x in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield signals
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
