"""Results as DataFrames. pandas is not imported until it is asked for."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import polars as pl
from jaxtyping import ArrayLike

from .._core.errors import InputError
from .._core.intervals import Estimate
from .._detect.gir import Detection
from .._filter.run import FilterResult
from .._monitor.events import Diagnosis, Episode
from .._simulate.simulate import Simulation
from .._study.calibrate import Calibration
from .._study.design.sensors import SensorSet
from .._study.evaluation import Confusion, MonitorEvaluation
from .._study.tune.tune import Tuning, TuningHistory

if TYPE_CHECKING:
    import pandas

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
    table = to_polars(results)
    return pandas.DataFrame({x.name: x.to_list() if x.has_nulls() else x.to_numpy() for x in table})


def to_polars(results: object) -> pl.DataFrame:
    """The table of `to_pandas`, as a polars DataFrame."""
    match results:
        case Estimate():
            return _row(vars(results))
        case Tuning():
            return to_polars(results.history).with_columns(chosen=pl.col("step") == results.chosen)
        case TuningHistory():
            return pl.DataFrame({"step": np.arange(len(results.loss))} | results._asdict())
        case MonitorEvaluation() if results.faults:
            return _named("fault", results.faults)
        case Confusion():
            counts = dict(zip(results.reported, results.counts.T, strict=True))
            return pl.DataFrame({"actual": results.actual} | counts)
        case Calibration(threshold=Mapping() as each):
            return _named(
                "fault", {x: dataclasses.replace(results, threshold=each[x]) for x in each}
            )
        case Calibration(threshold=levels):
            rows = {"row": np.arange(np.size(levels))} if np.ndim(levels) else {}
            shared = _row({"target": results.target, "achieved": results.achieved})
            return pl.DataFrame(rows | {"threshold": np.atleast_1d(levels)}).join(
                shared, how="cross"
            )
        case Diagnosis():
            return (
                to_polars(results.episodes) if results.episodes else pl.DataFrame(schema=_EPISODE)
            )
        case Episode():
            return _row(vars(results) | {"theta": results.theta, "theta_std": results.theta_std})
        case SensorSet():
            return _row(vars(results) | {"outputs": tuple(map(str, results.outputs))})
        case Detection() | Simulation() | FilterResult():
            return _by_row(results)
        case Mapping():
            return _named("name", results)
        case list() | tuple():
            return _stacked(map(to_polars, results))
    row = _row(vars(results) if dataclasses.is_dataclass(results) else {"value": results})
    if isinstance(results, type | str) or row.is_empty():
        raise InputError(
            "results must be such as evaluate, calibrate, tune or a detector gives, or a list or "
            f"dict of those, but holds {type(results).__name__}"
        )
    return row


def _row(fields: Mapping[str, object]) -> pl.DataFrame:
    """One row from the fields that are numbers, words or tuples of them."""
    return pl.DataFrame([x for name, value in fields.items() for x in _cells(name, value)])


def _cells(name: str, value: object) -> list[pl.Series]:
    if isinstance(value, Estimate):
        ends = {name: value.value, f"{name}_low": value.low, f"{name}_high": value.high}
        return _row(ends).get_columns()
    if isinstance(value, tuple) and all(isinstance(x, str) for x in value):
        return _cells(name, ", ".join(value))
    if isinstance(value, tuple):
        return [cell for i, x in enumerate(value) for cell in _cells(f"{name}_{i}", x)]
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return [pl.Series(name, np.array([value]))]
    return [pl.Series(name, [None])] if value is None and name in ("end", "fault") else []


def _by_row(result: Detection | Simulation | FilterResult) -> pl.DataFrame:
    numbers, vectors = _BY_ROW[type(result)]
    arrays = {name: np.asarray(getattr(result, name)) for name in numbers}
    for name in vectors:
        arrays |= _entries(name, getattr(result, name))
    shape = next(iter(arrays.values())).shape
    if isinstance(result, Simulation) and result.onset is not None:
        listed, truth = isinstance(result.onset, tuple), (result.onset, result.end, result.theta)
        for i, (onset, end, theta) in enumerate(zip(*truth, strict=True) if listed else [truth]):
            for name, x in ({"onset": onset, "end": end} | _entries("theta", theta)).items():
                if x is not None:
                    arrays[f"fault_{i}_" * listed + name] = np.asarray(x)[..., None]
    # A monitor's batch has its faults on a last axis.
    runs = len(shape) - 1 if isinstance(result, Simulation) else np.ndim(result.status.row)
    axes = [f"run_{i}" for i in range(runs)] if runs != 1 else ["run"]
    index = dict(zip([*axes, "row", "fault"], np.indices(shape), strict=False))
    return pl.DataFrame(
        {key: np.broadcast_to(x, shape).ravel() for key, x in (index | arrays).items()}
    )


def _entries(name: str, vectors: ArrayLike | None) -> dict[str, np.ndarray]:
    """A column for each place on the last axis."""
    columns = () if vectors is None else np.moveaxis(np.asarray(vectors), -1, 0)
    return {f"{name}_{i}": x for i, x in enumerate(columns)}


def _named(column: str, results: Mapping[Key, object]) -> pl.DataFrame:
    tables = []
    for key, result in results.items():
        table = to_polars(result)
        while column in table.columns:
            column += "_"
        label = pl.DataFrame(_cells(column, key) or _cells(column, str(key)))
        tables.append(label.join(table, how="cross", maintain_order="right"))
    return _stacked(tables)


def _stacked(tables: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """The tables one below another, with None where one lacks a column."""
    return pl.concat([pl.DataFrame(), *tables], how="diagonal_relaxed")
