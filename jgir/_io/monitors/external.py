"""A model that a monitor file does not hold, since its reader brings it."""

from typing import Any

from ..._core.errors import InputError
from ..._filter.filters import Kalman
from ..._monitor.fingerprint import fingerprint as fingerprint_of
from ..._monitor.monitor import Monitor
from ..._plant.faults import Step
from ..._plant.model import AbstractModel, Model
from ..logs import Columns
from . import schema

_REPLACED = (*schema.NOISE, "x0", "P0")
"""What the file may set in the given model's place, as `jgir tune` does."""


def check_given(table: dict[str, Any], given: AbstractModel | None) -> None:
    """A model is given if, and only if, the [model] table asks for one."""
    if not table.get("external"):
        if given is not None:
            raise InputError(
                "has matrices of its own, so it takes no other model. Leave out --model or model=, "
                "or replace them by external = true"
            )
        if "fingerprint" in table:
            raise InputError("fingerprint belongs to a model with external = true")
        return
    known = (*schema.EXTERNAL, *_REPLACED, "cycle_start")
    if own := [key for key in table if key not in known]:
        raise InputError(f"is external, so it cannot have {own[0]}. It may have {', '.join(known)}")
    if named := [key for key in _REPLACED if schema.column_names(table.get(key))]:
        raise InputError(f"is external, so {named[0]} must hold numbers, and name no columns")
    if given is None:
        raise InputError(
            "is external, so the file needs a model from Python: give --model plant.py:name, or "
            "load_monitor(path, model=...)"
        )


def with_roles(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model for so many outputs and inputs as `columns` names."""
    model = model._for_inputs(len(columns.inputs))
    for role in ("outputs", "inputs"):
        named, count = len(getattr(columns, role)), getattr(model, role)
        if named != count:
            raise InputError(f"{role} must name the model's {count} {role}, not {named}")
    return model


def for_columns(model: AbstractModel, columns: Columns) -> AbstractModel:
    """The model with the names of the log's columns."""
    model = with_roles(model, columns)
    for role, own in (("outputs", model.output_names), ("inputs", model.input_names)):
        names = getattr(columns, role)
        if own and any(name in own and own[i] != name for i, name in enumerate(names)):
            raise InputError(f"{role} must be in the model's order: {', '.join(own)}")
    return model.replace(output_names=columns.outputs, input_names=columns.inputs)


def with_table(model: AbstractModel, table: dict[str, Any]) -> AbstractModel:
    changes = {name: table[name] for name in _REPLACED if name in table}
    if "N" in changes and not isinstance(model, Model):
        raise InputError("cannot have N, since a NonlinearModel has none")
    return model.replace(**changes) if changes else model


def fingerprint(model: AbstractModel) -> str:
    """Knows a model as a checkpoint does: by what it computes, and not by its text."""
    return fingerprint_of(Monitor(model, Kalman(), {"any": Step()}, {"any": 1.0}))[:16]
