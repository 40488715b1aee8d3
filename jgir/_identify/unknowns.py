"""Unknown entries as free numbers without units, such that every choice is a valid model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.covariance import triangle
from .._core.errors import InputError
from .._core.linalg import dot, symmetric, whiten
from .._plant.model import AbstractModel, Model

Free: TypeAlias = str | Sequence[str] | Mapping[str, Any]

_MEANS = ("A", "B", "C", "D", "x0")
_COVARIANCES = ("Q", "R", "N", "P0")
_PARAMETER = "parameter "
"""Goes before the name of a nonlinear model's parameter, which may be that of a matrix too."""


class Parameters(NamedTuple):
    """The free numbers. `log_scales` are logarithms of standard deviations over their guesses."""

    log_scales: Any
    others: Any


class Units(NamedTuple):
    """A typical change of each state, output and input from one row to the next."""

    state: Float[np.ndarray, " n"]
    output: Float[np.ndarray, " p"]
    input: Float[np.ndarray, " l"]
    time: float = 1.0
    """That of a row, if Q is a spectral density."""


def natural_units(model: Model, ys: np.ndarray, us: np.ndarray | None) -> Units:
    """A state's unit is the amount of it that moves the outputs by theirs."""
    output = np.array([_rms(np.diff(y[~np.isnan(y)]), y) for y in np.moveaxis(ys, -1, 0)])
    inputs = np.array([] if us is None else [_rms(u) for u in np.moveaxis(us, -1, 0)])
    A, C, Q = (_some_rows(M) for M in (model.A, model.C, model.Q))
    A = A / max(1, np.abs(np.linalg.eigvals(A)).max(axis=1).mean())
    C = C / output[:, None]
    gramian = direct = (C.mT @ C).mean(axis=0)
    for _ in range(model.states - 1):
        gramian = direct + (A.mT @ gramian @ A).mean(axis=0)
    guessed = np.diag(Q.mean(axis=0)) + np.diag(model.P0)
    visible = np.diag(gramian) > 0
    variance = np.where(visible, 1 / np.where(visible, np.diag(gramian), 1), guessed)
    return Units(np.sqrt(np.where(variance > 0, variance, 1)), output, inputs)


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
    if isinstance(free, str):
        free = [free]
    if not isinstance(free, Mapping | Sequence):
        raise InputError(f'free must be such as ("Q", "R") or {{"A": mask}}, but is {free!r}')
    masks, values = {}, getattr(model, "parameters", {})
    known = _MEANS + _COVARIANCES if isinstance(model, Model) else (*values, "x0", "P0", "Q", "R")
    for name in free:
        if name not in known:
            raise InputError(f"free must name some of {', '.join(known)}: {name!r}")
        if name in values and name in ("x0", "P0", *model.matrices()):
            raise InputError(f"free names {name}, which is a parameter and a matrix. Rename one")
        if name in values:
            given = free[name] if isinstance(free, Mapping) else True
            mask = _as_mask(name, given, values[name].shape)
            masks |= {_PARAMETER + name: mask} if mask.any() else {}
            continue
        matrix = np.zeros((model.states, model.outputs)) if name == "N" else getattr(model, name)
        if callable(matrix):
            raise InputError(f"{name} is a function, so free the parameters that it reads instead")
        if matrix is None:
            raise InputError(f"{name} is free, but the model has none. Give it a first guess")
        mask = _as_mask(name, free[name] if isinstance(free, Mapping) else True, matrix.shape[-2:])
        if matrix.ndim == 3 and np.ptp(np.asarray(matrix), axis=0)[mask].any():
            raise InputError(
                f"{name} has free entries that vary with the row. Leave {name} out of free, or "
                "mask the entries that are constant"
            )
        if mask.any():
            masks[name] = mask
    return masks


def _as_mask(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, str) and value == "diagonal" and name in ("A", "Q", "R", "P0"):
        return np.eye(shape[0], dtype=bool)
    mask = np.asarray(value, dtype=object)
    if mask.shape not in (shape, ()) or not all(entry in (0, 1) for entry in mask.flat):
        raise InputError(
            f'free["{name}"] must be True, a mask of True and False with shape {shape}, or for a '
            f'square matrix "diagonal", but is {value!r}'
        )
    return np.broadcast_to(mask.astype(bool), shape)


class _Block(eqx.Module):
    """A free square block of a covariance: what the rows `before` it explain, plus `F F'`."""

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
    """The map from `Parameters` to a model. "QRN" stands for the joint `[[Q, N], [N', R]]`."""

    guess: Any
    entries: dict[str, tuple[tuple[np.ndarray, ...], np.ndarray]]
    """For the matrices that are not covariances, the free entries' indices and units."""
    blocks: dict[str, list[_Block]]
    values: dict[str, tuple[np.ndarray, np.ndarray]]
    """The same as `entries`, for a nonlinear model's parameters, flattened."""

    def __call__(self, parameters: Parameters) -> Any:
        changes, (log_scales, others) = {}, parameters
        for key, (where, unit) in self.values.items():
            values = changes.setdefault("parameters", dict(self.guess.parameters))
            value = values[name := key.removeprefix(_PARAMETER)]
            step = jnp.expm1(log_scales[key]) if key in log_scales else others[key]
            values[name] = value.ravel().at[where].add(unit * step).reshape(value.shape)
        for name, (where, unit) in self.entries.items():
            matrix = getattr(self.guess, name)
            step = jnp.zeros(matrix.shape[-2:]).at[where].set(unit * others[name])
            changes[name] = matrix + jnp.broadcast_to(step, matrix.shape)
        for name, blocks in self.blocks.items():
            changes[name] = _covariance(self.guess, name)
            for block, *numbers in zip(blocks, log_scales[name], others[name], strict=True):
                changes[name] = block.fill(changes[name], *numbers)
        if "QRN" in changes:
            joint, n = changes.pop("QRN"), self.guess.states
            changes |= {"Q": joint[:n, :n], "R": joint[n:, n:], "N": joint[:n, n:]}
        return self.guess.replace(**changes)


def _covariance(model: Any, name: str) -> Array:
    if name != "QRN":
        return getattr(model, name)
    N = jnp.zeros((model.states, model.outputs)) if model.N is None else model.N
    return jnp.block([[model.Q, N], [N.T, model.R]])


def parametrize(
    model: Any, masks: dict[str, np.ndarray], units: Units
) -> tuple[Unknowns, Parameters, Parameters]:
    """The map, the parameters of the model's own guesses, and those with noise from the data."""
    state, output, inputs, _ = units
    sides = {"A": (state, state), "B": (state, inputs), "C": (output, state), "D": (output, inputs)}
    entries, others = {}, {}
    for name in (name for name in _MEANS if name in masks):
        unit = state if name == "x0" else np.divide.outer(*sides[name]) / 10
        entries[name] = (np.nonzero(masks[name]), unit[masks[name]])
        others[name] = np.zeros(masks[name].sum())

    noise_units = {
        "Q": state / units.time**0.5,
        "R": output,
        "P0": state,
        "QRN": np.concatenate([state, output]),
    }
    blocks, own, neutral = {}, {}, {}
    for name, mask in _covariance_masks(model, masks).items():
        found = _split(name, np.asarray(_covariance(model, name)), mask, noise_units[name])
        blocks[name], others[name] = map(list, zip(*found, strict=True))
        own[name] = [np.zeros(len(block.rows)) for block in blocks[name]]
        neutral[name] = [np.log(noise_units[name][b.rows] / b.deviation) for b in blocks[name]]
    values = {}
    for key in (key for key in masks if key.startswith(_PARAMETER)):
        name, where = key.removeprefix(_PARAMETER), np.flatnonzero(masks[key])
        guess = np.ravel(model.parameters[name])[where]
        # One that only the noise reads is a scale, and a guess at it may be wrong by decades.
        if guess.all() and not any(name in reads for reads in model._read_by()):
            values[key], own[key] = (where, guess), np.zeros(len(where))
            neutral[key] = own[key]
        else:
            values[key] = (where, np.where(guess == 0, 1, np.abs(guess)) / 10)
            others[key] = np.zeros(len(where))
    return (
        Unknowns(model, entries, blocks, values),
        Parameters(own, others),
        Parameters(neutral, others),
    )


def _covariance_masks(model: Any, masks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    chosen = {name: masks[name] for name in _COVARIANCES if name in masks}
    noise = [name for name in "QRN" if name in chosen]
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


def _split(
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
        block = _Block(rows, before if cross.any() else before[:0], deviation)
        found.append((block, np.linalg.cholesky(correlation)))
        done[rows] = True
    return found
