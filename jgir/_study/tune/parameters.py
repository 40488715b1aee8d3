"""Map free numbers, all of order 1, to a detector whose matrices are valid.

Each tuned matrix is `T M T'`, with M the starting one and T an invertible lower triangle. This
keeps a covariance positive, keeps how it varies in time, and does not depend on units.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, PyTree

from ..._core.checks import as_count
from ..._core.errors import InputError
from ..._core.linalg import congruent, eps, triangle
from ..._core.types import Values
from ..._detect.detector import Detector
from ..._filter.filters import (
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

Free = Mapping[str, Values]
Module = TypeVar("Module", bound=eqx.Module)
Parameter = str | Callable[[PyTree], PyTree]

NAMES = ("alpha", "S", "Q", "R")
"""Those that have a form of their own, which keeps the filter valid."""
_MOVABLE = re.compile(r"(model|filter|test|score)\b(?!.* (fault|_shape)\b)")
"""The places of numbers that may be tuned. A fault's may not."""
# Bounds on the logs, which keep T invertible in float32.
_MOST_SCALE, _MOST_SKEW = 12.0, 4.0
# Each knot learns from few runs, so it takes smaller steps than the S that they share.
_KNOT_PACE = 0.2
# A unit step of other numbers: in their log if they are sizes, else in their root mean square.
_LOG_PACE, _PLAIN_PACE = 0.5, 0.25


class Space(eqx.Module):
    """The detectors that tuning may reach from `start`.

    `start` is the `given` detector, but that a singular S is made definite. `names` are some of
    `NAMES`, and the places of other numbers, such as "filter clip". The `knots`, of S or else of
    alpha, are spread evenly over `rows` rows, and joined by straight lines.
    For a nonlinear plant, stability is judged on the linear model `path`.
    """

    given: Detector
    start: Detector
    names: Sequence[str] = eqx.field(static=True)
    diagonal: bool = eqx.field(static=True)
    knots: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    path: Model | None = None

    @property
    def moves_alpha(self) -> bool:
        """Whether the product `alpha S`, which is all that matters, has a free scale."""
        return "alpha" in self.names or "S" in self.names

    def origin(self, dtype: DTypeLike) -> Free:
        """The free numbers of `start`, but for the log odds of alpha's "share" of its limit."""
        shapes = {at: x.shape for at, x in _numbers(self.start).items() if at in self.names}
        for name in (name for name in "SQR" if name in self.names):
            n = getattr(_filter(self.start) if name == "S" else self.start.model, name).shape[-1]
            shapes[name] = (n + 1, n)
        if self.knots:
            shapes["knots"] = (self.knots, *shapes.get("S", ()))
        if self.moves_alpha:
            shapes["share"] = ()
        return {name: np.zeros(shape, dtype) for name, shape in shapes.items()}

    def detector(self, free: Free) -> Detector:
        """The detector at `free`, with the peak of alpha still to be set."""
        start = _map_numbers(lambda at, x: _moved(x, free[at]) if at in free else x, self.start)
        filter = _filter(start)
        if "S" in free:
            own = free["S"][None] + self._by_row(free["knots"]) if self.knots else free["S"]
            factor = jax.vmap(self._factor, (0, None)) if self.knots else self._factor
            S = congruent(factor(own, filter.S), filter.S)
            filter = replaced(filter, S=S * (_variances(filter.S).sum() / _variances(S).sum()))
        elif self.knots:
            factor = jnp.exp(_bounded(self._by_row(free["knots"]), _MOST_SCALE))
            shape = with_peak(filter, jnp.ones((), factor.dtype)).alpha
            filter = replaced(filter, alpha=shape * factor)
        return replaced(_with_filter(start, filter), model=self._with_noise(start.model, free))

    def judged(self, detector: Detector, free: Free, dtype: DTypeLike) -> Pipeline:
        """The linear filter whose stability stands for that of the detector at `free`."""
        model = detector.model if self.path is None else self._with_noise(self.path, free)
        return Pipeline(model, with_one_alpha(_filter(detector), model), dtype=dtype)

    def _with_noise(self, model: AbstractModel, free: Free) -> AbstractModel:
        for name, side in {"Q": "ij,...jk->...ik", "R": "kj,...ij->...ik"}.items():
            if name in free:
                T = self._factor(free[name], getattr(self.start.model, name))
                model = replaced(model, **{name: congruent(T, getattr(model, name))})
                if (N := getattr(model, "N", None)) is not None:
                    model = replaced(model, N=jnp.einsum(side, T, N, precision="highest"))
        return model

    def _by_row(self, knots: Values) -> Values:
        ends = int(not _filter(self.start).periodic)
        left, weight = np.divmod(np.arange(self.rows) * (self.knots - ends) / (self.rows - ends), 1)
        weight = weight.astype(knots.dtype).reshape(-1, *[1] * (knots.ndim - 1))
        before, after = (jnp.asarray(knots)[(left.astype(int) + i) % self.knots] for i in (0, 1))
        return _KNOT_PACE * ((1 - weight) * before + weight * after)

    def _factor(self, free: Float[Values, "n+1 n"], start: Array) -> Float[Array, "n n"]:
        """The last row of `free` scales each channel, and the rest turns their correlation."""
        free, deviation = free.astype(start.dtype), jnp.sqrt(_variances(start))
        log_scale = _bounded(free[-1], _MOST_SCALE) / 2
        if self.diagonal:
            return jnp.diag(jnp.exp(log_scale))
        mix = jnp.tril(free[:-1], -1) + jnp.diag(jnp.exp(_bounded(jnp.diag(free[:-1]), _MOST_SKEW)))
        mix /= jnp.linalg.norm(mix, axis=1, keepdims=True)
        return triangle(log_scale, mix, deviation) / jnp.where(deviation > 0, deviation, 1)[None, :]


def _bounded(x: Values, most: float) -> Array:
    return most * jnp.tanh(x / most)


def _moved(x: Array, move: Values) -> Array:
    """A number or vector that is positive stays so."""
    move, size = move.astype(x.dtype), jnp.where((x != 0).any(), jnp.sqrt((x**2).mean()), 1)
    positive = (x > 0).all() & (x.ndim < 2)
    return jnp.where(positive, x * jnp.exp(_LOG_PACE * move), x + _PLAIN_PACE * size * move)


def _variances(matrix: Values) -> Float[Values, " n"]:
    return matrix.diagonal(axis1=-2, axis2=-1).reshape(-1, matrix.shape[-1]).mean(axis=0)


def replaced(module: Module, **changes: object) -> Module:
    """The module with these fields changed, and no check."""

    def fields(module: Module) -> list[object]:
        return [getattr(module, name) for name in changes]

    return eqx.tree_at(fields, module, list(changes.values()), is_leaf=lambda x: x is None)


def _filter(detector: Detector) -> Any:
    return linear_part(detector.filter)


def _with_filter(detector: Detector, linear: HInfinity) -> Detector:
    return replaced(detector, filter=with_linear_part(detector.filter, linear))


def with_alpha(detector: Detector, alpha: Values) -> Detector:
    return _with_filter(detector, with_peak(_filter(detector), alpha))


def keep_alpha(tuned: Detector, alpha: Array) -> Detector:
    """The same filter with this alpha, and the scale moved into S."""
    filter = _filter(tuned)
    S = filter.S * (jnp.asarray(alpha_of(filter), filter.S.dtype) / alpha.astype(filter.S.dtype))
    return _with_filter(tuned, replaced(with_peak(filter, alpha), S=S))


def _map_numbers(function: Callable[[str, Any], Any], tree: Module) -> Module:
    """`function(place, leaf)` for each leaf. A place is the same in a pipeline and its detector."""

    def visit(path: jax.tree_util.KeyPath, leaf: object) -> object:
        place = jax.tree_util.keystr(path, simple=True, separator=" ")
        return function(re.sub("^plant", "model", re.sub(r"^test (?=score\b)", "", place)), leaf)

    return jax.tree.map_with_path(visit, tree)


def _numbers(subject: eqx.Module) -> dict[str, Array]:
    """Those that can move, by their places."""
    places = jax.tree.leaves(_map_numbers(lambda place, _: place, subject))
    return {
        place: leaf
        for place, leaf in zip(places, jax.tree.leaves(subject), strict=True)
        if eqx.is_inexact_array_like(leaf) and _MOVABLE.match(place)
    }


def picked_names(subject: PyTree, parameters: Parameter | Sequence[Parameter]) -> tuple[str, ...]:
    """The `names` of a `Space`. A name picks the fields of that name, and all that they hold."""
    listed = [parameters] if isinstance(parameters, str) or callable(parameters) else parameters
    movable, forms = _numbers(subject), {"model Q": "Q", "model R": "R"}
    # A filter of the user's own may have an alpha too, which is then a number like any other.
    if isinstance(linear_part(subject.filter), HInfinity):
        forms |= {f"{owner} {x}": x for owner in ("filter", "filter filter") for x in NAMES[:2]}

    def places(one: Parameter) -> list[str]:
        if not callable(one):
            found = [place for place in movable if one in place.split()]
            return [x for x in found if x in forms] or found or [one] * (one in NAMES)
        try:
            found = one(_map_numbers(lambda place, _: place, subject))
        except (AttributeError, LookupError, TypeError) as error:
            raise InputError(f"parameters picks what is not there: {error}") from None
        return [place for place in jax.tree.leaves(found) if place in movable]

    picked = [*map(places, listed)] if isinstance(listed, Sequence | set) else []
    if not picked or not all(picked):
        fields = (x for at in movable if not at.startswith("model") for x in at.split()[1:2])
        known = tuple(dict.fromkeys([*NAMES, *(x for x in fields if x != "filter")]))
        raise InputError(
            f"parameters must be some of {known}, or a function that picks arrays of the model, "
            f"filter, test or score, but is {parameters!r}"
        )
    return tuple(sorted({forms.get(place, place) for found in picked for place in found}))


def as_space(
    detector: Detector,
    names: Sequence[str],
    diagonal: bool,
    knots: int | None,
    period: int | None,
    lengths: set[int],
) -> Space:
    """Check what is to be tuned, on runs of these `lengths`."""
    detector = _map_numbers(
        lambda place, x: jnp.array(x, jnp.result_type(x)) if place in [*names] else x, detector
    )
    filter, rows, moves_alpha = _filter(detector), 0, "alpha" in names or "S" in names
    if moves_alpha:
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
    if knots is not None or period is not None:
        if not moves_alpha:
            raise InputError('knots and period shape S or alpha: add "S" or "alpha" to parameters')
        if period is None and len(lengths) > 1:
            raise InputError(
                f"knots needs runs of one length, but they have {sorted(lengths)} rows"
            )
        rows = min(lengths) if period is None else as_count("period", period, least=2)
        knots = rows if knots is None else as_count("knots", knots, least=2)
        if knots > rows or rows > max(lengths):
            name, most = ("knots", rows) if knots > rows else ("period", max(lengths))
            raise InputError(f"{name} must be at most the {most} rows that it is spread over")
        filter = _varying(filter, rows, period is not None, "S" not in names)
    start = filter
    if "S" in names:
        S = np.asarray(filter.matrices(detector.model)["S"])  # pyright: ignore[reportArgumentType]
        definite = _definite(S, eps(filter.alpha))
        filter, start = (replaced(filter, S=jnp.asarray(x)) for x in (S, definite))
    given, start = _with_filter(detector, filter), _with_filter(detector, start)
    return Space(given, start, names, bool(diagonal), knots or 0, rows)


def _definite(S: np.ndarray, rounding: float) -> np.ndarray:
    """`T S T'` cannot raise a rank, so a singular S gets a floor."""
    variance = np.asarray(_variances(S))
    if not variance.any():
        raise InputError("S must not be 0 at the start; leave it out to start from the identity")
    floor = np.diag(np.where(variance > 0, variance, variance.max()))
    unit = np.diag(floor) ** -0.5
    singular = np.linalg.eigvalsh(S * np.outer(unit, unit)).min() < rounding**0.5
    return S + 1e-3 * floor if singular else S


def _varying(filter: HInfinity, rows: int, periodic: bool, of_alpha: bool) -> HInfinity:
    """The filter readied to vary over these rows."""

    def spread(name: str) -> Any:
        if (matrix := getattr(filter, name)) is None or matrix.ndim in (0, 2):
            return matrix
        if periodic and (not filter.periodic or rows % len(matrix)):
            raise InputError(f"period is {rows}, but the filter's {name} does not repeat so")
        return matrix[np.arange(rows) % len(matrix)]

    alpha, S, L = map(spread, ("alpha", "S", "L"))
    alpha = jnp.broadcast_to(alpha, (rows,)) if of_alpha else alpha
    return HInfinity(alpha, S, L, periodic=periodic, bridge_gaps=filter.bridge_gaps)
