"""Run a fitted monitor on its own healthy logs, before anyone relies on it."""

import warnings
from collections.abc import Callable

import equinox as eqx

from .._core.errors import FilterError, InputError, ModelWarning
from .._monitor.events import Episode
from .._monitor.monitor import Monitor
from .._plant.model import Model
from .series import Series

_ROWS_AT_ONCE = 2048


def rehearse(monitor: Monitor, series: Series, progress: Callable[[str], None]) -> list[str]:
    """Where it finds an episode, in words. A monitor that fails on these logs is refused."""
    logs, found, model = series.logs, [], monitor.model
    assert isinstance(model, Model)
    for rows in logs.slices:
        if logs.phase is not None:
            shifted = model.at_phase(int(logs.phase[rows.start]))
            monitor = eqx.tree_at(lambda x: x.model, monitor, shifted)
        watcher, episodes = monitor.watch(), dict[str, Episode]()
        for first in range(rows.start, rows.stop, _ROWS_AT_ONCE):
            progress(f"trying it on the healthy log, row {first:,} of {len(logs.y):,}")
            part = slice(first, min(first + _ROWS_AT_ONCE, rows.stop))
            u = series.inputs(part) if model.inputs else None
            try:
                with warnings.catch_warnings(action="ignore", category=ModelWarning):
                    told = watcher.feed(logs.as_read[part], u, running=~logs.excluded[part])
            except FilterError as error:
                raise InputError(
                    f"the fitted monitor fails on the healthy log itself: {error} Leave out "
                    "columns that copy others, or try another order"
                ) from error
            episodes |= {episode.id: episode for episode in told.episodes}
        episodes |= {episode.id: episode for episode in watcher.finish().episodes}
        found += [
            f"{episode.channels[0]!r} near {logs.place(rows.start + episode.onset)}"
            for episode in episodes.values()
        ]
    return found
