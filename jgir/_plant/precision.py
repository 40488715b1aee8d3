"""Say when a model or a log asks for more digits than the floating-point type has."""

import warnings
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jaxtyping import DTypeLike

from .._core.checks import glance
from .._core.errors import InputError, ModelWarning
from .._core.hooks import is_traced
from .._core.types import Values

_ROWS_JUDGED = 64


def _first(matrix: Values) -> np.ndarray:
    return np.asarray(matrix).reshape(-1, *matrix.shape[-2:])[0].astype(np.float64)


def _variances(C: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return ((C @ covariance) * C).sum(axis=1)


def least_noise(model: Any) -> np.ndarray:
    """The least variance that each output's innovation can have, or inf if that is 0."""
    noise = np.zeros(model.outputs) if callable(model.R) else np.diag(_first(model.R))
    if hasattr(model, "C"):
        noise = noise + _variances(_first(model.C), _first(model.Q))
    return np.where(noise > 0, noise, np.inf)


def least_own_noise(model: Any) -> np.ndarray:
    """The least variance of each output's innovation given the others', or 0 if not known."""
    if callable(model.R) or not hasattr(model, "C"):
        return np.zeros(model.outputs)
    C, scale = _first(model.C), least_noise(model) ** -0.5
    correlation = (C @ _first(model.Q) @ C.T + _first(model.R)) * np.outer(scale, scale)
    energy, axes = np.linalg.eigh(correlation)
    precision = scale**2 * (axes**2 / np.maximum(energy, np.finfo(float).eps)).sum(axis=1)
    return 1 / np.where(precision > 0, precision, np.inf)


def cure(dtype: DTypeLike, otherwise: str) -> str:
    x64 = 'use float64: jax.config.update("jax_enable_x64", True)'
    return f"{otherwise}, or {x64}." if dtype == np.float32 else f"{otherwise}."


def prior_trouble(model: Any, rounding: float = 1.0) -> str | None:
    """A sentence, if the rounding error of P0 is over `rounding` times the noise."""
    if is_traced(model) or not hasattr(model, "C"):
        return None
    dtype, C, P0 = model.A.dtype, _first(model.C), _first(model.P0)
    # A state that shows only a row later, such as a speed, counts too, with some leeway.
    prior = np.maximum(_variances(C, P0), _variances(C @ _first(model.A), P0) / 1e4)
    ratio = float((prior / least_noise(model)).max())
    if ratio * np.finfo(dtype).eps <= rounding:
        return None
    return (
        f"P0 is too large for {dtype}: it is {ratio:.0e} times the noise's variance, which is then "
        "lost in its rounding error. " + cure(dtype, "Use a smaller P0")
    )


def check_precision(model: Any) -> None:
    """Refuse a model that learns an operating point from a P0 too wide for its precision.

    The first rows' rounding error would stay in that operating point, and pass for a fault.
    """
    if model.disturbances and model.x0.dtype == np.float32 and prior_trouble(model):
        raise InputError(
            "this monitor needs float64: in float32 its noise is lost in the rounding error of "
            'P0. Call jax.config.update("jax_enable_x64", True) before you load or build it'
        )


def warn_of_prior(model: Any) -> None:
    if max(model.states, model.outputs) > 1 and (trouble := prior_trouble(model)):
        warnings.warn(f"the first rows are inexact. {trouble}", ModelWarning, stacklevel=4)


def _some_sizes(xp: ModuleType, y: Values) -> Values:
    rows = y.reshape(-1, y.shape[-1])
    return xp.abs(rows[:: -(-len(rows) // _ROWS_JUDGED)])


def warn_of_offset(model: Any, y: Values) -> None:
    """Warn if an output's usual value is so large that its noise is lost in rounding."""
    if is_traced(model, y):
        return
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(model.x0.dtype, y.dtype))
    rows = glance(_some_sizes, y)
    lost = rows * float(np.finfo(dtype).eps) > 0.1 * np.sqrt(least_noise(model))
    swamped = 2 * (lost & np.isfinite(rows)).sum(axis=0) > np.isfinite(rows).sum(axis=0)
    if swamped.any():
        i = int(swamped.argmax())
        warnings.warn(
            f"output {i} is about {np.nanmedian(rows[:, i]):.3g}, where {dtype} cannot resolve its "
            f"noise of {least_noise(model)[i] ** 0.5:.2g}, so rounding may look like a fault. "
            + cure(dtype, "Subtract the offset from y and x0"),
            ModelWarning,
            stacklevel=4,
        )
