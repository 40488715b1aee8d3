"""The verdict and its episodes as the command line gives them: in words, as JSON, as a status."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from .._monitor.sentences import counted
from .._plant.channel import STUCK
from .._report.account import Account, Told
from .console import say
from .streams import results

FailOnAlarm = Annotated[
    bool, typer.Option("--fail-on-alarm", help="Exit with 1 if there is a fault.")
]
FailOnDoubt = Annotated[
    bool,
    typer.Option("--fail-on-doubt", help="Exit with 1 on a fault or an inconclusive verdict."),
]


def exit_for(verdict: str, on_alarm: bool, on_doubt: bool) -> None:
    if (on_alarm and verdict == "fault") or (on_doubt and verdict != "healthy"):
        raise typer.Exit(1)


def episode_record(account: Account, told: Told) -> dict[str, Any]:
    episode, lead = told.episode, told.episode.lead
    named = episode.fault is not None
    sized = named and episode.kind not in STUCK
    rival = {"fault": lead.runner_up, "kind": lead.runner_up_kind or lead.kind}
    estimate = told.reading and told.reading._asdict() | {"text": account.estimate(told)}
    rows = {name: getattr(episode, name) for name in ("onset", "alarm", "end")}
    return {
        "id": episode.id,
        "text": told.sentence,
        "fault": episode.fault,
        "kind": episode.kind,
        **rows,
        **{f"{name}_time": told.times.get(row) for name, row in rows.items()},
        "channels": episode.channels,
        "theta": episode.theta if sized else None,
        "theta_std": episode.theta_std if sized else None,
        "alternative": rival if named and lead.ambiguous else None,
        "estimate": estimate,
        "events": [event.id for event in episode.events],
    }


def verdict_record(account: Account) -> dict[str, Any]:
    return {
        "verdict": account.verdict,
        "text": account.summary,
        "episodes": [episode_record(account, told) for told in account.episodes],
        "reasons": account.reasons,
        "blind_spots": account.blind_spots,
        "rows": account.rows,
    }


def print_verdict(account: Account) -> None:
    text = "\n".join(_lines(account))
    try:
        "±".encode(results().encoding or "ascii")
    except UnicodeEncodeError:
        text = text.replace("±", "+-")
    say(text, flush=True)


def _lines(account: Account) -> Iterator[str]:
    yield account.summary
    for number, told in enumerate(account.episodes, 1):
        yield f"  {number}. {told.sentence}"
        if estimate := account.estimate(told):
            yield f"  {' ' * len(str(number))}  {estimate}"
    if account.count and account.reasons:
        yield f"\nAlso, {counted(len(account.reasons), 'doubt')}:"
    yield from (f"  - {reason}" for reason in account.reasons)
    yield "\nBlind spots of this monitor:"
    yield from (f"  - {spot}" for spot in account.blind_spots)
