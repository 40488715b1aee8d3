"""Families of true plants, from which `simulate` draws one for each run."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.checks import as_floats
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.types import Numbers, Row
from .._plant.convert import discretize
from .._plant.log_checks import one_or_each
from .._plant.model import AbstractModel, Model, check_model, plant_states
from .._plant.parameters import Shapes

Family = Callable[[PRNGKeyArray], AbstractModel]


def named_key(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """A key for each name, so that adding or reordering names changes no other draw."""
    return jax.random.fold_in(key, zlib.crc32(name.encode()) >> 1) if name else key


class Perturbed(eqx.Module):
    """The plants within a relative error of `model`: a function from a key to one of them.

    Each entry of A, B, C and D, or of a `NonlinearModel`'s `parameters`, is multiplied by its own
    `1 + error z`, and so is each channel's standard deviation in Q and R. z is uniform on [-1, 1],
    or standard normal. An error is one number, or one for each entry; it holds over all rows.
    Zeros stay, and so does whatever concerns the disturbance states.

    With `period`, `model` holds matrices in continuous time, and each draw goes through
    `discretize`. A sampled A is near the identity, so 10% in it is far more than 10% in the plant.
    """

    model: AbstractModel
    errors: dict[str, Array]
    parameters: dict[str, Array]
    period: Array | None
    distribution: str = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        *,
        A: Numbers | None = None,
        B: Numbers | None = None,
        C: Numbers | None = None,
        D: Numbers | None = None,
        Q: Numbers | None = None,
        R: Numbers | None = None,
        parameters: Mapping[str, Numbers] | None = None,
        distribution: Literal["uniform", "normal"] = "uniform",
        period: Numbers | None = None,
    ) -> None:
        check_model(model)
        if distribution not in ("uniform", "normal"):
            raise InputError(f'distribution must be "uniform" or "normal", but is {distribution!r}')
        given = {x: e for x, e in zip("ABCDQR", (A, B, C, D, Q, R), strict=True) if e is not None}
        if not isinstance(parameters, Mapping | None):
            raise InputError('parameters must map names to errors, such as {"mass": 0.1}')
        if not (given or parameters):
            raise InputError('give a relative error, such as A=0.1 or parameters={"mass": 0.1}')
        n, p, m = plant_states(model), model.outputs, model.inputs
        shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "Q": (n,), "R": (p,)}
        shapes = {name: shape for name, shape in shapes.items() if name in model.matrices()}
        own = {name: x.shape for name, x in getattr(model, "parameters", {}).items()}
        self.errors = _as_errors(given, shapes, "matrix", model.x0.dtype)
        self.parameters = _as_errors(parameters or {}, own, "parameter", model.x0.dtype)
        self.model, self.distribution = model, distribution
        self.period = None if period is None else jnp.asarray(as_floats("period", period))
        _sampled(model, period)

    def __call__(self, key: PRNGKeyArray) -> AbstractModel:
        model, changes = self.model, self.model.matrices()

        def scale(name: str, factor: Array) -> None:
            changes[name] *= jnp.broadcast_to(factor, changes[name].shape)

        for name, error in self.errors.items():
            sizes = changes[name].shape[-error.ndim :]
            widths = [(0, size - own) for size, own in zip(sizes, error.shape, strict=True)]
            factor = jnp.pad(self._factor(key, name, error), widths, constant_values=1)
            if name in "QR" and "N" in changes:
                scale("N", factor[:, None] if name == "Q" else factor[None, :])
            scale(name, jnp.outer(factor, factor) if name in "QR" else factor)
        own = dict(getattr(model, "parameters", {}))
        for name, error in self.parameters.items():
            own[name] *= self._factor(key, f"parameter {name}", error)
        drawn = changes | {"parameters": own} if own else changes
        model = eqx.tree_at(lambda m: [getattr(m, x) for x in drawn], model, [*drawn.values()])
        return _sampled(model, self.period)

    def _factor(self, key: PRNGKeyArray, name: str, error: Array) -> Array:
        key = named_key(key, name)
        if self.distribution == "normal":
            return 1 + error * jax.random.normal(key, error.shape, error.dtype)
        return 1 + error * jax.random.uniform(key, error.shape, error.dtype, -1, 1)


def _sampled(model: AbstractModel, period: Numbers | None) -> AbstractModel:
    if period is None:
        return model
    if not isinstance(model, Model) or model.N is not None:
        raise InputError("period is for a linear Model in continuous time, which has no N")
    sampled = discretize(**model.matrices(), x0=model.x0, P0=model.P0, period=period)
    return model.replace(**sampled.matrices())


def _as_errors(given: Mapping[str, Numbers], shapes: Shapes, kind: str, dtype: np.dtype) -> Row:
    errors = {}
    for name, value in given.items():
        if name not in shapes:
            known = ", ".join(shapes) or "none"
            raise InputError(f"the model has no {kind} {name!r} to perturb. It has {known}")
        error = one_or_each(f"the relative error of {name}", value, shapes[name])
        errors[name] = jnp.broadcast_to(jnp.asarray(error, dtype), shapes[name])
    return errors


def _one_of(models: AbstractModel, key: PRNGKeyArray) -> AbstractModel:
    """Of models that are stacked on a first axis, and equally likely."""
    index = jax.random.randint(key, (), 0, len(models.x0), jnp.int32)
    return jax.tree.map(lambda x: x[index], models)


def as_family(plant: Any, model: AbstractModel) -> tuple[Family | None, AbstractModel]:
    """The function that draws a plant, or None for a single one, and a model of their form."""
    family, form = None, plant
    if isinstance(form, list | tuple) and form:
        forms = [(jax.tree.structure(x), [np.shape(M) for M in jax.tree.leaves(x)]) for x in form]
        if not isinstance(form[0], AbstractModel) or any(x != forms[0] for x in forms):
            raise InputError("a list as plant must hold models with the same matrices and shapes")
        stack = (jnp if is_traced(form) else np).stack
        models = jax.tree.map(lambda *x: jnp.asarray(stack(x)), *form)
        family, form = jax.tree_util.Partial(_one_of, models), form[0]
    elif callable(form) and not isinstance(form, type | AbstractModel):
        try:
            form = eqx.filter_eval_shape(lambda draw, key: draw(key), plant, jax.random.key(0))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "plant must draw with jax.random and build with jax.numpy. Models that are made "
                "in any other way can be given as a list"
            ) from error
        if isinstance(form, AbstractModel):
            family, form = plant, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), form)
    if not isinstance(form, AbstractModel):
        raise InputError(
            "plant must be a model, a list of models, or a function from a key to a model such as "
            f"Perturbed(model, A=0.1), but gives {type(form).__name__}"
        )
    check_model(form)
    form = form._for_inputs(model.inputs)
    if (form.outputs, form.inputs) != (model.outputs, model.inputs):
        raise InputError(
            f"plant must have the model's {model.outputs} outputs and {model.inputs} inputs, but "
            f"has {form.outputs} and {form.inputs}"
        )
    return family, form
