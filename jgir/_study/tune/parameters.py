"""Map free numbers, all of order 1, to a detector whose matrices are valid.

Each tuned matrix is `T M T'`, with M the starting one and T an invertible lower triangle. This
keeps a covariance positive, keeps how it varies in time, and does not depend on units.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from ..._core.checks import as_count
from ..._core.covariance import congruent, triangle
from ..._core.errors import InputError
from ..._core.hooks import quick_jit
from ..._core.linalg import eps
from ..._detect.detector import Detector
from ..._filter.filters import (
    AbstractFilter,
    HInfinity,
    Kalman,
    alpha_of,
    linear_part,
    with_linear_part,
    with_one_alpha,
    with_peak,
)
from ..._filter.pipeline import Pipeline
from ..._plant.model import AbstractModel, Model
from ..runs import AnyArray

Free = Mapping[str, AnyArray]
Module = TypeVar("Module", bound=eqx.Module)

NAMES = ("alpha", "S", "Q", "R")
"""Those that have a form of their own, which keeps the filter valid."""
Names = tuple[str, ...]
Parameter = str | Callable[[PyTree], PyTree]
_PARTS = ("model", "plant", "filter", "test", "score")
_FIXED = {"fault", "_shape"}
# Bounds on the logs, which keep T invertible in float32.
_MOST_SCALE, _MOST_SKEW = 12.0, 4.0
# Each knot learns from few runs, so it takes smaller steps than the S that they share.
_KNOT_PACE = 0.2
# A unit step of other numbers: in their log if they are sizes, else in their root mean square.
_LOG_PACE, _PLAIN_PACE = 0.5, 0.25


class Space(eqx.Module):
    """The detectors that tuning may reach from `start`.

    `start` is the `given` detector, but that a singular S is made definite.
    The knots, of S or else of alpha, are blended into rows by `(1 - weight) knot[left] + weight
    knot[left + 1]`.
    For a nonlinear plant, stability is judged on the linear model `path`.
    """

    given: Detector
    start: Detector
    left: Array | None
    weight: Array | None
    names: tuple[str, ...] = eqx.field(static=True)
    diagonal: bool = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    others: tuple[tuple[int, bool], ...] = eqx.field(static=True)
    """The places of other numbers among the leaves of `start`, and whether they stay positive."""
    path: Model | None = None

    @property
    def moves_alpha(self) -> bool:
        """Whether the product `alpha S`, which is all that matters, has a free scale."""
        return "alpha" in self.names or "S" in self.names

    @property
    def moving(self) -> tuple[str, ...]:
        """The matrices of `judged` that move, and with them the limit on alpha."""
        names = {*self.names, "S"} if self.knots else set(self.names)
        return tuple(x for x in "SQR" if x in names) + ("N",) * bool(names & {"Q", "R"})

    def origin(self, dtype: DTypeLike) -> Free:
        """The free numbers of `start`, but for the log odds of alpha's "share" of its limit."""
        sizes = {"Q": self.start.model.states, "R": self.start.model.outputs}
        if "S" in self.names:
            sizes["S"] = _filter(self.start).S.shape[-1]
        shapes: dict[str, tuple[int, ...]] = {
            x: (n + 1, n) for x, n in sizes.items() if x in self.names
        }
        if self.knots:
            shapes["knots"] = (self.knots, *shapes.get("S", ()))
        if self.moves_alpha:
            shapes["share"] = ()
        leaves = jax.tree.leaves(self.start)
        shapes |= {f"leaf {i}": leaves[i].shape for i, _ in self.others}
        return {name: np.zeros(shape, dtype) for name, shape in shapes.items()}

    def detector(self, free: Free) -> Detector:
        """The detector at `free`, with the peak of alpha still to be set."""
        start = self._with_others(free)
        model, filter = self._with_noise(start.model, free), _filter(start)
        if "S" in free:
            filter = _replace(filter, {"S": self._weight(free, filter.S)})
        elif "knots" in free:
            factor = jnp.exp(_MOST_SCALE * jnp.tanh(self._by_row(free["knots"]) / _MOST_SCALE))
            shape = with_peak(filter, jnp.ones((), factor.dtype)).alpha
            filter = _replace(filter, {"alpha": shape * factor})
        return _replace(_with_filter(start, filter), {"model": model})

    def judged(self, detector: Detector, free: Free, dtype: DTypeLike) -> Pipeline:
        """The linear filter whose stability stands for that of the detector at `free`."""
        model = detector.model if self.path is None else self._with_noise(self.path, free)
        return Pipeline(model, with_one_alpha(_filter(detector), model), dtype=dtype)

    def at(self, free: Free, dtype: DTypeLike) -> tuple[Detector, Pipeline]:
        """`detector` and `judged` on the host, where each program expects to find them."""
        return jax.device_get(_at(self, free, dtype))

    def _with_others(self, free: Free) -> Detector:
        leaves, structure = jax.tree.flatten(self.start)
        for i, positive in self.others:
            x, move = leaves[i], free[f"leaf {i}"].astype(leaves[i].dtype)
            size = jnp.where((x != 0).any(), jnp.sqrt((x**2).mean()), 1)
            leaves[i] = x * jnp.exp(_LOG_PACE * move) if positive else x + _PLAIN_PACE * size * move
        return structure.unflatten(leaves)

    def _with_noise(self, model: AbstractModel, free: Free) -> AbstractModel:
        for name in "QR":
            if name in free:
                T = self._factor(free[name], getattr(self.start.model, name))
                changes = {name: congruent(T, getattr(model, name))}
                if (N := getattr(model, "N", None)) is not None:
                    side = "ij,...jk->...ik" if name == "Q" else "kj,...ij->...ik"
                    changes["N"] = jnp.einsum(side, T, N, precision="highest")
                model = _replace(model, changes)
        return model

    def _by_row(self, knots: AnyArray) -> Array:
        assert self.left is not None and self.weight is not None
        weight = self.weight.astype(knots.dtype).reshape(-1, *[1] * (knots.ndim - 1))
        following = knots[(self.left + 1) % self.knots]
        return _KNOT_PACE * ((1 - weight) * knots[self.left] + weight * following)

    def _weight(self, free: Free, start: Array) -> Array:
        if not self.knots:
            S = congruent(self._factor(free["S"], start), start)
        else:
            rows = free["S"][None] + self._by_row(jnp.asarray(free["knots"]))
            factors = jax.vmap(self._factor, (0, None))(rows, start)
            S = congruent(factors, start)
        return S * (_variances(start).sum() / _variances(S).sum())

    def _factor(self, free: Float[AnyArray, "n+1 n"], start: Array) -> Float[Array, "n n"]:
        """The last row of `free` scales each channel, and the rest turns their correlation."""
        free, deviation = free.astype(start.dtype), jnp.sqrt(_variances(start))
        log_scale = _MOST_SCALE * jnp.tanh(free[-1] / _MOST_SCALE) / 2
        if self.diagonal:
            return jnp.diag(jnp.exp(log_scale))
        own = jnp.exp(_MOST_SKEW * jnp.tanh(jnp.diag(free[:-1]) / _MOST_SKEW))
        mix = jnp.tril(free[:-1], -1) + jnp.diag(own)
        mix /= jnp.linalg.norm(mix, axis=1, keepdims=True)
        return triangle(log_scale, mix, deviation) / jnp.where(deviation > 0, deviation, 1)[None, :]


@quick_jit
def _at(space: Space, free: Free, dtype: DTypeLike) -> tuple[Detector, Pipeline]:
    detector = space.detector(free)
    return detector, space.judged(detector, free, dtype)


def _variances(matrix: AnyArray) -> Float[AnyArray, " n"]:
    return matrix.diagonal(axis1=-2, axis2=-1).reshape(-1, matrix.shape[-1]).mean(axis=0)


def _filter(detector: Detector) -> Any:
    return linear_part(detector.filter)


def _replace(module: Module, changes: Mapping[str, eqx.Module | AnyArray]) -> Module:
    return eqx.tree_at(lambda m: [getattr(m, x) for x in changes], module, list(changes.values()))


def _with_filter(detector: Detector, linear: AbstractFilter) -> Detector:
    return _replace(detector, {"filter": with_linear_part(detector.filter, linear)})


def with_alpha(detector: Detector, alpha: AnyArray) -> Detector:
    return _with_filter(detector, with_peak(_filter(detector), alpha))


def keep_alpha(tuned: Detector, alpha: Array) -> Detector:
    """The same filter with this alpha, and the scale moved into S."""
    filter = _filter(tuned)
    S = filter.S * (jnp.asarray(alpha_of(filter), filter.S.dtype) / alpha.astype(filter.S.dtype))
    return _with_filter(tuned, _replace(with_peak(filter, alpha), {"S": S}))


def pick(
    subject: PyTree, parameters: Parameter | Sequence[Parameter]
) -> tuple[PyTree, Names, list[Array]]:
    """The subject with a new array for each other number, the `NAMES` picked, and those arrays.

    A name picks the fields of that name, and all that they hold.
    """
    listed = [parameters] if isinstance(parameters, str) or callable(parameters) else parameters
    pairs, structure = jax.tree.flatten_with_path(subject)
    paths = [jax.tree_util.keystr(path, simple=True, separator=" ").split() for path, _ in pairs]
    leaves = [leaf for _, leaf in pairs]
    own = (i for i, path in enumerate(paths) if path[0] in _PARTS and not _FIXED & {*path})
    movable = [i for i in own if eqx.is_inexact_array_like(leaves[i])]
    fields = (x for i in movable if paths[i][0] not in _PARTS[:2] for x in paths[i][1:2])
    known = tuple(dict.fromkeys([*NAMES, *(x for x in fields if x != "filter")]))
    wrong = InputError(
        f"parameters must be some of {known}, or a function that picks arrays of the model, "
        f"filter, test or score, but is {parameters!r}"
    )
    if not isinstance(listed, Sequence | set) or not listed:
        raise wrong
    # A filter of the user's own may have an alpha too, which is then a number like any other.
    built_in = isinstance(linear_part(subject.filter), HInfinity)

    def form(i: int) -> str | None:
        owner, name = paths[i][0], paths[i][-1]
        own = NAMES[2:] if owner in _PARTS[:2] else NAMES[:2] * (owner == "filter" and built_in)
        return name if name in own and paths[i][1:-1] in ([], ["filter"]) else None

    names, chosen = set(), set()
    for one in listed:
        if callable(one):
            try:
                found = jax.tree.leaves(one(structure.unflatten(range(len(leaves)))))
            except (AttributeError, LookupError, TypeError) as error:
                raise InputError(f"parameters picks what is not there: {error}") from None
            found = [i for i in found if i in movable]
        else:
            found = [i for i in movable if one in paths[i]]
            found = [i for i in found if form(i)] or found
            names |= {one} if one in NAMES and not found else set()
        if not found and one not in names:
            raise wrong
        names |= {form(i) for i in found}
        chosen |= {i for i in found if not form(i)}
    for i in chosen:
        leaves[i] = jnp.array(leaves[i], jnp.result_type(leaves[i]))
    numbers = [leaves[i] for i in sorted(chosen)]
    return structure.unflatten(leaves), tuple(x for x in NAMES if x in names), numbers


def as_space(
    detector: Detector,
    names: Names,
    diagonal: bool,
    knots: int | None,
    period: int | None,
    rows: set[int],
    numbers: Sequence[Array] = (),
) -> Space:
    """Check what is to be tuned. `rows` holds the lengths of the runs."""
    filter = _filter(detector)
    if "alpha" in names or "S" in names:
        filter = HInfinity(0.0) if isinstance(filter, Kalman) else filter
        if not isinstance(filter, HInfinity):
            raise InputError(
                f"a {type(filter).__name__} has no alpha or S: name its own numbers, Q or R"
            )
        if "alpha" not in names and alpha_of(filter) == 0:
            raise InputError('S has no effect while alpha is 0: add "alpha" to parameters')
    if functions := [x for x in "QR" if x in names and x not in detector.model.matrices()]:
        raise InputError(
            f"{functions[0]} is a function, so it cannot be tuned. Learn its parameters with refine"
        )
    left = weight = None
    if knots is not None or period is not None:
        if "S" not in names and "alpha" not in names:
            raise InputError('knots and period shape S or alpha: add "S" or "alpha" to parameters')
        filter, knots, position = _varying(filter, knots, period, rows, "S" not in names)
        left, weight = jnp.asarray(position // 1, jnp.int32), jnp.asarray(position % 1)
    start = filter
    if "S" in names:
        S = np.asarray(filter.matrices(detector.model)["S"])  # pyright: ignore[reportArgumentType]
        filter, start = (_with_weight(filter, x) for x in (S, _definite(S, eps(filter.alpha))))
    given, start = _with_filter(detector, filter), _with_filter(detector, start)
    places = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(start))}
    if any(id(x) not in places for x in numbers):
        raise InputError("parameters picks a number that cannot move along with the others")
    others = tuple((places[id(x)], x.ndim < 2 and bool(np.all(x > 0))) for x in numbers)
    return Space(given, start, left, weight, names, bool(diagonal), knots or 0, others)


def _with_weight(filter: HInfinity, S: np.ndarray) -> HInfinity:
    return eqx.tree_at(lambda x: x.S, filter, jnp.asarray(S), is_leaf=lambda x: x is None)


def _definite(S: np.ndarray, rounding: float) -> np.ndarray:
    """`T S T'` cannot raise a rank, so a singular S gets a floor."""
    variance = np.asarray(_variances(S))
    if not variance.any():
        raise InputError("S must not be 0 at the start; leave it out to start from the identity")
    floor = np.diag(np.where(variance > 0, variance, variance.max()))
    unit = np.diag(floor) ** -0.5
    singular = np.linalg.eigvalsh(S * np.outer(unit, unit)).min() < rounding**0.5
    return S + 1e-3 * floor if singular else S


def _varying(
    filter: HInfinity, knots: int | None, period: int | None, rows: set[int], of_alpha: bool
) -> tuple[HInfinity, int, np.ndarray]:
    """The filter readied to vary, the number of knots, and each row's place among them."""
    periodic = period is not None
    if not periodic and len(rows) > 1:
        raise InputError(f"knots needs runs of one length, but they have {sorted(rows)} rows")
    length = as_count("period", period, least=2) if periodic else min(rows)
    knots = length if knots is None else as_count("knots", knots, least=2)
    if knots > length or (periodic and length > max(rows)):
        name, most = ("knots", length) if knots > length else ("period", max(rows))
        raise InputError(f"{name} must be at most the {most} rows that it is spread over")

    def spread(name: str, matrix: Array | None) -> Array | None:
        if matrix is None or matrix.ndim in (0, 2):
            return matrix
        if periodic and (not filter.periodic or length % len(matrix)):
            raise InputError(f"period is {length}, but the filter's {name} does not repeat so")
        return matrix[np.arange(length) % len(matrix)]

    alpha, S, L = (spread(name, getattr(filter, name)) for name in ("alpha", "S", "L"))
    assert alpha is not None
    alpha = jnp.broadcast_to(alpha, (length,)) if of_alpha else alpha
    position = np.arange(length) * (knots if periodic else knots - 1) / (length - (not periodic))
    varying = HInfinity(alpha, S, L, periodic=periodic, bridge_gaps=filter.bridge_gaps)
    return varying, knots, position
