"""Unknown entries as free numbers without units, such that every choice is a valid model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.errors import InputError
from .._core.linalg import diagonal, dot, inverse_root, square_root, symmetric, triangle, whiten
from .._core.types import Numbers
from .._filter.filters import Kalman
from .._filter.pipeline import Pipeline
from .._filter.run import matrices_along, model_from
from .._plant.disturbance import add_disturbance
from .._plant.model import AbstractModel, Model
from .._plant.nonlinear import NonlinearModel
from .._plant.sample import Logs

Free: TypeAlias = str | Sequence[str] | Mapping[str, Numbers | str]

_MEANS = ("A", "B", "C", "D", "x0")
_COVARIANCES = ("Q", "R", "N", "P0")
_PARAMETER = "parameter "
"""Goes before the name of a nonlinear model's parameter, which may be that of a matrix too."""


class Parameters(NamedTuple):
    """The free numbers: an entry of each list for each of `Unknowns.parts`.

    `log_scales` are logarithms of standard deviations over their guesses. A disturbance that is
    learned adds one more of those, and its other numbers by name.
    """

    log_scales: list[Array | np.ndarray]
    others: list[Array | np.ndarray]
    disturbance: Mapping[str, Array | np.ndarray]


def natural_units(model: AbstractModel, runs: Logs) -> dict[str, np.ndarray]:
    """The unit of each matrix's entries; for a covariance, of its standard deviations.

    An output's is its typical change from one row to the next. A state's is the amount of it that
    moves the outputs by theirs. In continuous time, Q is a spectral density.
    """
    ys, us, dt = runs
    if not isinstance(model, Model):
        first = jax.tree.map(lambda x: x[0], runs)
        model = model_from(model, matrices_along(Pipeline(model, Kalman()), first))
    output = np.array([_rms(np.diff(y[~np.isnan(y)]), y) for y in np.moveaxis(ys, -1, 0)])
    inputs = np.array([] if us is None else [_rms(u) for u in np.moveaxis(us, -1, 0)])
    A, C, Q = (_some_rows(M) for M in (model.A, model.C, model.Q))
    A = A / max(1, np.abs(np.linalg.eigvals(A)).max(axis=1).mean())
    C = C / output[:, None]
    gramian = direct = (C.mT @ C).mean(axis=0)
    for _ in range(model.states - 1):
        gramian = direct + (A.mT @ gramian @ A).mean(axis=0)
    guessed = np.diag(Q.mean(axis=0)) + np.diag(model.P0)
    variance = np.divide(1, np.diag(gramian), out=guessed, where=np.diag(gramian) > 0)
    time = 1.0 if dt is None else float(dt.mean()) or 1.0
    state = np.sqrt(np.where(variance > 0, variance, 1))
    sides = {"A": (state, state), "B": (state, inputs), "C": (output, state), "D": (output, inputs)}
    units = {name: np.divide.outer(*pair) / 10 for name, pair in sides.items()}
    units |= {"x0": state, "P0": state, "Q": state / time**0.5, "R": output}
    return units | {"QRN": np.concatenate([state, output])}


def _rms(*candidates: np.ndarray) -> float:
    """The root mean square of the first candidate that is not all zero or missing."""
    for values in candidates:
        if (energy := np.nansum(values**2)) > 0:
            return float(np.sqrt(energy / np.isfinite(values).sum()))
    return 1.0


def _some_rows(matrix: Array) -> np.ndarray:
    rows = np.asarray(matrix).reshape(-1, *matrix.shape[-2:])
    return rows if len(rows) <= 256 else rows[np.random.default_rng(0).choice(len(rows), 256)]


def as_masks(model: AbstractModel, free: Free) -> dict[str, np.ndarray]:
    """For each matrix or parameter with unknown entries, where they are."""
    free = [free] if isinstance(free, str) else free
    if not isinstance(free, Mapping | Sequence):
        raise InputError(f'free must be such as ("Q", "R") or {{"A": mask}}, but is {free!r}')
    masks, values = {}, getattr(model, "parameters", {})
    known = _MEANS + _COVARIANCES if isinstance(model, Model) else (*values, "x0", "P0", "Q", "R")
    for name in free:
        if name not in known:
            raise InputError(f"free must name some of {', '.join(known)}: {name!r}")
        if name in values and name in ("x0", "P0", *model.matrices()):
            raise InputError(f"free names {name}, which is a parameter and a matrix. Rename one")
        key = _PARAMETER + name if name in values else name
        value = _value(model, key)
        if callable(value):
            raise InputError(f"{name} is a function, so free the parameters that it reads instead")
        if value is None:
            raise InputError(f"{name} is free, but the model has none. Give it a first guess")
        varies = value.ndim == 3 and name not in values
        given = free[name] if isinstance(free, Mapping) else True
        masks[key] = _as_mask(name, given, value.shape[1:] if varies else value.shape)
        if varies and np.ptp(np.asarray(value), axis=0)[masks[key]].any():
            raise InputError(
                f"{name} has free entries that vary with the row. Leave {name} out of free, or "
                "mask the entries that are constant"
            )
    return {key: mask for key, mask in masks.items() if mask.any()}


def _value(model: AbstractModel, key: str) -> Array:
    """A matrix or a parameter. "QRN" stands for the joint covariance `[[Q, N], [N', R]]`."""
    if isinstance(model, NonlinearModel) and key.startswith(_PARAMETER):
        return model.parameters[key.removeprefix(_PARAMETER)]
    if key == "QRN":
        Q, R, N = (_value(model, name) for name in key)
        return jnp.block([[Q, N], [N.T, R]])
    value = getattr(model, key)
    return jnp.zeros((model.states, model.outputs)) if key == "N" and value is None else value


def _as_mask(name: str, value: Numbers | str, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, str) and value == "diagonal" and name in ("A", "Q", "R", "P0"):
        return np.eye(shape[0], dtype=bool)
    mask = np.asarray(value, dtype=object)
    if mask.shape not in (shape, ()) or not all(entry in (0, 1) for entry in mask.flat):
        raise InputError(
            f'free["{name}"] must be True, a mask of True and False with shape {shape}, or for a '
            f'square matrix "diagonal", but is {value!r}'
        )
    return np.broadcast_to(mask.astype(bool), shape)


class _Entries(eqx.Module):
    """Free entries of anything but a covariance. Each moves by its `unit` times number `index`.

    The numbers are either all scales or all others, and a fixed entry has the unit 0.
    """

    key: str
    index: Int[np.ndarray, "..."]
    unit: Float[np.ndarray, "..."]

    def fill(self, value: Array, log_scale: Array, other: Array) -> Array:
        numbers = jnp.expm1(log_scale) if log_scale.size else other
        return value + jnp.broadcast_to(self.unit * numbers[self.index], value.shape)


class _Block(eqx.Module):
    """A free square block of a covariance: what the rows `before` it explain, plus `F F'`."""

    key: str
    rows: Int[np.ndarray, " k"]
    before: Int[np.ndarray, " j"]
    deviation: Float[np.ndarray, " k"]

    def fill(self, covariance: Array, log_scale: Array, mix: Array) -> Array:
        F = triangle(log_scale, mix, jnp.asarray(self.deviation))
        if len(self.before):
            W = whiten(covariance[jnp.ix_(self.before, self.before)])[0]
            F = jnp.hstack([F, dot(covariance[jnp.ix_(self.rows, self.before)], W.T)])
        return covariance.at[jnp.ix_(self.rows, self.rows)].set(symmetric(dot(F, F.T)))


class Unknowns(eqx.Module):
    """The map from `Parameters` to a model."""

    guess: AbstractModel
    parts: list[_Entries | _Block]

    def __call__(self, parameters: Parameters) -> AbstractModel:
        model, numbers = self.guess, zip(parameters.log_scales, parameters.others, strict=False)
        values = {part.key: _value(model, part.key) for part in self.parts}
        for part, own in zip(self.parts, numbers, strict=True):
            values[part.key] = part.fill(values[part.key], *map(jnp.asarray, own))
        if "QRN" in values:
            joint, n = values.pop("QRN"), model.states
            values |= {"Q": joint[:n, :n], "R": joint[n:, n:], "N": joint[:n, n:]}
        if not isinstance(model, NonlinearModel):
            return model.replace(**values)
        named = {name: values.pop(_PARAMETER + name, x) for name, x in model.parameters.items()}
        return model.replace(**values, parameters=named)


class Drifting(eqx.Module):
    """The map from `Parameters` to a plant with a disturbance."""

    plant: Unknowns
    units: dict[str, np.ndarray]
    pole: Array

    def parts(self, parameters: Parameters) -> tuple[Model, dict[str, Array]]:
        plant, numbers = self.plant(parameters), jax.tree.map(jnp.asarray, parameters.disturbance)
        assert isinstance(plant, Model)
        size = jnp.exp(parameters.log_scales[-1])
        found = {name: jnp.outer(unit, size) * numbers[name] for name, unit in self.units.items()}
        # Unlike tanh, the cosine reaches a random walk at a finite angle.
        found["pole"] = jnp.cos(numbers["pole"]) if "pole" in numbers else self.pole
        if "correlation" in numbers:
            # e is a mix of unit draws, of which the first p are those that make up v.
            mix, variance = numbers["correlation"], diagonal(plant.R)
            root = square_root(plant.R) * inverse_root(variance, variance > 0)[:, None]
            found["correlation"] = dot(whiten(dot(mix, mix.T))[0], mix[:, : plant.outputs], root.T)
        return plant, found

    def __call__(self, parameters: Parameters) -> Model:
        plant, disturbance = self.parts(parameters)
        return add_disturbance(plant, **disturbance)


def parametrize(
    model: AbstractModel, masks: dict[str, np.ndarray], units: Mapping[str, np.ndarray]
) -> tuple[Unknowns, Parameters, Parameters]:
    """The map, the parameters of the model's own guesses, and those with noise from the data."""
    parts, neutral = [], Parameters([], [], {})
    for key, mask in sorted(_with_joint_noise(model, masks).items()):
        guess, unit, is_scale = np.asarray(_value(model, key)), units.get(key), False
        if key in (*_COVARIANCES, "QRN"):
            for block, mix in _blocks(key, guess, mask, units[key]):
                parts.append(block)
                neutral.log_scales.append(np.log(units[key][block.rows] / block.deviation))
                neutral.others.append(mix)
            continue
        if unit is None:
            # One that only the noise reads is a scale, and a guess at it may be wrong by decades.
            read = any(key.removeprefix(_PARAMETER) in names for names in model._read_by())
            is_scale = guess[mask].all() and not read
            unit = guess if is_scale else np.where(guess == 0, 1, np.abs(guess)) / 10
        parts.append(_Entries(key, np.cumsum(mask).reshape(mask.shape) - 1, unit * mask))
        neutral.log_scales.append(np.zeros(mask.sum() if is_scale else 0))
        neutral.others.append(np.zeros(0 if is_scale else mask.sum()))
    own = neutral._replace(log_scales=[0 * x for x in neutral.log_scales])
    return Unknowns(model, parts), own, neutral


def _with_joint_noise(model: AbstractModel, masks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The masks, with one for "QRN" in place of those of Q, R and N if these are correlated."""
    chosen, noise = dict(masks), [name for name in "QRN" if name in masks]
    correlated = getattr(model, "N", None) is not None
    joint = bool(noise) and ("N" in chosen or correlated)
    for name in "QRN" if joint else noise:
        if np.ndim(getattr(model, name)) == 3:
            cure = "Q, R and N, which go together," if correlated else f"{name} and N"
            raise InputError(f"{name} varies with the row, so leave {cure} out of free")
    if joint:
        n, p = model.states, model.outputs
        shapes = {"Q": (n, n), "R": (p, p), "N": (n, p)}
        Q, R, N = (chosen.pop(name, np.zeros(shape, bool)) for name, shape in shapes.items())
        chosen["QRN"] = np.block([[Q, N], [N.T, R]])
    return chosen


def _blocks(
    name: str, guess: np.ndarray, mask: np.ndarray, unit: np.ndarray
) -> list[tuple[_Block, np.ndarray]]:
    """The blocks that `mask` frees, each with the factor that the search starts from."""
    if (mask != mask.T).any() or (mask != mask @ mask).any():
        raise InputError(
            f"the free entries of {'[[Q, N], [N.T, R]]' if name == 'QRN' else name} must form "
            "symmetric blocks on its diagonal: free a covariance together with both its variances"
        )
    found, done = [], ~np.diag(mask)
    while not done.all():
        rows, before = np.flatnonzero(mask[np.argmin(done)]), np.flatnonzero(done)
        own, cross = guess[np.ix_(rows, rows)], guess[np.ix_(rows, before)]
        if cross.any():
            explained = cross @ np.asarray(whiten(jnp.asarray(guess[np.ix_(before, before)]))[0]).T
            own = own - explained @ explained.T
        positive = np.diag(own) > 1e-6 * np.abs(np.diag(guess)[rows])
        deviation = np.where(positive, np.sqrt(np.abs(np.diag(own))), unit[rows] / 10)
        # A singular guess is a saddle, which no gradient would leave.
        correlation = 0.9 * own / np.outer(deviation, deviation) * np.outer(positive, positive)
        np.fill_diagonal(correlation, 1)
        block = _Block(name, rows, before if cross.any() else before[:0], deviation)
        found.append((block, np.linalg.cholesky(correlation)))
        done[rows] = True
    return found
