"""jgir watch: monitor standard input or a growing file, and survive being killed."""

import contextlib
import signal
import sys
import time
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from .._core.errors import InputError
from .._io.locks import sole_user
from .console import MonitorPath, check_output
from .live_input import PIECE, Follower, Lines
from .live_session import Session
from .reading import Duplicates, Missing, Resample, with_options
from .stall import Stall
from .streams import note
from .user_model import ModelOption, model_path, open_monitor
from .verdict import FailOnAlarm, FailOnDoubt, exit_for

_POLL_SECONDS = 0.2


def watch(
    monitor: MonitorPath,
    model: ModelOption = None,
    follow: Annotated[
        Path | None,
        typer.Option(help="Read this file as it grows or is rotated, until stopped by a signal."),
    ] = None,
    stall: Annotated[
        float | None,
        typer.Option(
            help="With --follow: the seconds with no row after which it says so. "
            "Default: five of the usual waits, and at least 10."
        ),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="A checkpoint to resume from, if it exists, and to keep.")
    ] = None,
    replay: Annotated[
        bool | None,
        typer.Option(
            help="With no time column: whether the input starts again at the log's top. "
            "By default it does if its first row is the log's first."
        ),
    ] = None,
    episodes: Annotated[
        bool | None,
        typer.Option(
            help="Also print episodes, doubts and the verdict as JSON lines. "
            "Default: yes, but no for standard input with a monitor file of format 1."
        ),
    ] = None,
    fail_on_alarm: FailOnAlarm = False,
    fail_on_doubt: FailOnDoubt = False,
    missing: Missing = None,
    resample: Resample = None,
    duplicates: Duplicates = None,
) -> None:
    """Read rows from standard input or a growing file, and print what happens as JSON lines."""
    check_output(state, monitor, follow, model_path(model))
    if stall is not None and (follow is None or not stall > 0):
        raise InputError("--stall takes a number of seconds above 0, and needs --follow")
    file, follower = with_options(open_monitor(monitor, model), missing, resample, duplicates), None
    if doubt := file.doubt_of_model():
        note(doubt, "warning")
    if episodes is None:
        episodes = follow is not None or bool(file.tables["format"] > 1)
    with contextlib.ExitStack() as stack:
        if state is not None:
            stack.enter_context(sole_user(state))
        if follow is not None:
            follower = Follower(follow, file.columns)
            stack.callback(follower.close)
        session = Session(file, state, replay, episodes, follower)
        session.finish(_read(session) if follower is None else _follow(session, follower, stall))
    exit_for(session.account.verdict, fail_on_alarm, fail_on_doubt)


def _read(session: Session) -> str:
    """Take lines as soon as they end. Gives what follows the last line end."""
    if sys.stdin is None:
        raise InputError("standard input is closed. Pipe a log in, or give --follow")
    stream, lines = cast(BufferedReader, sys.stdin.buffer), Lines(session.file.columns)
    while data := stream.read1(PIECE):
        session.take(lines.feed(data))
    return lines.rest


def _follow(session: Session, follower: Follower, limit: float | None) -> str:
    """As `_read`, until a signal comes."""
    account, path = session.account, follower.path
    with _until_signal() as signals:
        # The verdict, which would state them, may be months away.
        for spot in account.blind_spots:
            note(f"Blind spot: {spot}")
        stall = Stall(limit, time.monotonic())
        while not signals:
            before, lines = account.rows, follower.read()
            if lines is not None:
                session.take(lines)
            if account.rows > before:
                if stall.arrived(time.monotonic()):
                    session.lines.print_stall(f"Rows are coming again from {path}.", None)
            elif lines is None:
                rest = follower.rest
                if follower.start_over():
                    note(f"{path} was rotated or cut short, and is read from its top")
                    session.next_file(rest)
                elif seconds := stall.waiting(time.monotonic(), session.period):
                    text = f"No row has come from {path} for {seconds:,.0f} s or more."
                    session.lines.print_stall(text, seconds)
                time.sleep(_POLL_SECONDS)
    return follower.rest


@contextlib.contextmanager
def _until_signal() -> Iterator[list[int]]:
    """Collects a request to stop, so that the rows in hand are finished. A second acts at once."""
    signals: list[int] = []

    def collect(number: int, _: Any) -> None:
        signals.append(number)
        signal.signal(number, usual[number])

    numbers = (signal.SIGINT, signal.SIGTERM)
    usual: dict[int, Any] = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        signal.signal(number, collect)
    try:
        yield signals
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
