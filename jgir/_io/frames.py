"""Results as DataFrames. Neither library is imported until it is asked for."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._core.errors import InputError
from .._core.intervals import Estimate
from .._detect.results import Detection
from .._filter.filtering import FilterResult
from .._monitor.events import Diagnosis, Episode
from .._simulate.simulate import Simulation
from .._study.calibrate import Calibration
from .._study.design.sensors import SensorSet
from .._study.evaluation import Confusion, MonitorEvaluation
from .._study.tune.tune import Tuning, TuningHistory

if TYPE_CHECKING:
    import pandas
    import polars

Table = dict[str, np.ndarray]
Key = TypeVar("Key")

# For results that run over rows: the fields with a number for each row, and those with a vector.
_BY_ROW = {
    Detection: (("statistic", "onset"), ("theta", "theta_std")),
    Simulation: ((), ("y", "u", "x")),
    FilterResult: ((), ("innovation", "whitened", "predicted_state", "filtered_state")),
}
_EPISODE = {"id": str, "fault": str, "kind": str, "onset": int, "alarm": int, "end": int}
_EPISODE |= {"channels": str, "theta_0": float, "theta_std_0": float}


def to_pandas(results: object) -> "pandas.DataFrame":
    """A result, or a list or dict of results, as a pandas DataFrame.

    An evaluation or a calibration has a row for each fault, a tuning for each step, a diagnosis
    for each episode, and a detection, simulation or filter's run for each row of each run. An
    `Estimate` x fills the columns x, x_low and x_high. The keys of a dict are the column "name".
    """
    try:
        import pandas
    except ImportError:
        raise InputError("pandas is not installed: pip install pandas, or use to_polars") from None
    return pandas.DataFrame(_columns(results))


def to_polars(results: object) -> "polars.DataFrame":
    """The table of `to_pandas`, as a polars DataFrame."""
    import polars

    return polars.DataFrame(_columns(results), strict=False)


def _columns(results: object) -> dict[str, np.ndarray | list[object]]:
    return {name: x.tolist() if x.dtype == object else x for name, x in _table(results).items()}


def _table(result: object) -> Table:
    if isinstance(result, Estimate):
        return _record(vars(result))
    if isinstance(result, Tuning):
        steps = _table(result.history)
        return steps | {"chosen": steps["step"] == result.chosen}
    if isinstance(result, TuningHistory):
        return {"step": np.arange(len(result.loss))} | result._asdict()
    if isinstance(result, MonitorEvaluation) and result.faults:
        return _named("fault", result.faults)
    if isinstance(result, Confusion):
        counts = dict(zip(result.reported, result.counts.T, strict=True))
        return {"actual": np.array(result.actual)} | counts
    if isinstance(result, Calibration):
        return _calibration(result)
    if isinstance(result, Diagnosis):
        return _table(result.episodes) or {x: np.zeros(0, kind) for x, kind in _EPISODE.items()}
    if isinstance(result, Episode):
        return _record(vars(result) | {"theta": result.theta, "theta_std": result.theta_std})
    if isinstance(result, SensorSet):
        return _record(vars(result) | {"outputs": tuple(map(str, result.outputs))})
    if isinstance(result, Detection | Simulation | FilterResult):
        return _by_row(result)
    if isinstance(result, Mapping):
        return _named("name", result)
    if isinstance(result, list | tuple):
        return _stacked([_table(one) for one in result])
    fields = vars(result) if dataclasses.is_dataclass(result) else {"value": result}
    if isinstance(result, type | str) or not (record := _record(fields)):
        raise InputError(
            "results must be such as evaluate, calibrate, tune or a detector gives, or a list or "
            f"dict of those, but holds {type(result).__name__}"
        )
    return record


def _record(fields: Mapping[str, object]) -> Table:
    """One row from the fields that are numbers, words or tuples of them."""
    row: Table = {}
    for name, value in fields.items():
        if isinstance(value, Estimate):
            ends = {f"{name}_low": value.low, f"{name}_high": value.high}
            row |= _record({name: value.value} | ends)
        elif isinstance(value, tuple) and all(isinstance(x, str) for x in value):
            row |= _record({name: ", ".join(value)})
        elif isinstance(value, tuple):
            row |= _record({f"{name}_{i}": x for i, x in enumerate(value)})
        elif np.isscalar(value) or getattr(value, "shape", None) == ():
            row[name] = np.array([value])
        elif value is None and name in ("end", "fault"):
            row[name] = np.array([None])
    return row


def _calibration(found: Calibration) -> Table:
    if isinstance(found.threshold, Mapping):
        each = {x: dataclasses.replace(found, threshold=h) for x, h in found.threshold.items()}
        return _named("fault", each)
    levels = np.atleast_1d(found.threshold)
    table = {"row": np.arange(len(levels))} if np.ndim(found.threshold) else {}
    shared = _record({"target": found.target, "achieved": found.achieved})
    return table | {"threshold": levels} | {x: v.repeat(len(levels)) for x, v in shared.items()}


def _by_row(result: Detection | Simulation | FilterResult) -> Table:
    numbers, vectors = _BY_ROW[type(result)]
    arrays = {name: np.asarray(getattr(result, name)) for name in numbers}
    for name in vectors:
        arrays |= _entries(name, getattr(result, name))
    shape = next(iter(arrays.values())).shape
    if isinstance(result, Simulation) and result.onset is not None:
        each = (jax.tree.leaves(x) for x in (result.onset, result.theta))
        ends = result.end if isinstance(result.end, tuple) else [result.end]
        for i, (onset, theta, end) in enumerate(zip(*each, ends, strict=True)):
            own = f"fault_{i}_" * isinstance(result.onset, tuple)
            truth = (
                {"onset": onset} | ({} if end is None else {"end": end}) | _entries("theta", theta)
            )
            arrays |= {own + name: np.asarray(x)[..., None] for name, x in truth.items()}
    # A monitor's batch has its faults on a last axis.
    runs = len(shape) - 1 if isinstance(result, Simulation) else np.ndim(result.status.row)
    axes = [f"run_{i}" for i in range(runs)] if runs != 1 else ["run"]
    index = dict(zip([*axes, "row", "fault"], np.indices(shape), strict=False))
    return {name: np.broadcast_to(x, shape).ravel() for name, x in (index | arrays).items()}


def _entries(name: str, vectors: ArrayLike | None) -> Table:
    """A column for each place on the last axis."""
    columns = () if vectors is None else np.moveaxis(np.asarray(vectors), -1, 0)
    return {f"{name}_{i}": x for i, x in enumerate(columns)}


def _named(column: str, results: Mapping[Key, object]) -> Table:
    tables = []
    for key, result in results.items():
        table = _table(result)
        while column in table:
            column += "_"
        label = _record({column: key}) or _record({column: str(key)})
        tables.append({name: x.repeat(_length(table)) for name, x in label.items()} | table)
    return _stacked(tables)


def _length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def _stacked(tables: list[Table]) -> Table:
    """The tables one below another, with None where one lacks a column."""
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: np.concatenate([x.get(name, np.full(_length(x), None)) for x in tables])
        for name in names
    }
