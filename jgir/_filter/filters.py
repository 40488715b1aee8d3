"""The filters. Each one says how it departs from Kalman's."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._core.checks import as_count, as_matrix, as_scalar, check_covariance, check_kind
from .._core.errors import InputError
from .._core.linalg import dot, identity, reciprocal, square_root, total, whiten, whiten_definite
from .._core.types import Matrix, Numbers, Row
from .._plant.log_checks import one_or_each
from .._plant.model import AbstractPlant, common_length, over_all_states


class Update(NamedTuple):
    """A measurement update: `x[k|k] = x + K innovation`, with covariance P.

    Where `defined` is False the filter fails at that row. `bound_holds` only goes to the status.
    """

    K: Float[Array, "n p"]
    P: Float[Array, "n n"]
    defined: Bool[Array, ""] | bool = True
    bound_holds: Bool[Array, ""] | bool = True


class AbstractFilter(eqx.Module):
    """A filter, given by how it departs from Kalman's. Override any of the methods.

    The step does the rest: missing channels, N, the prediction and the checks for failure.
    """

    def update(self, P: Float[Array, "n n"], kalman: Update, row: Row) -> Update:
        """The update for the predicted covariance P, given the one that Kalman would make.

        `row` holds this row's matrices by letter, with those from `matrices`. The columns of
        `kalman.K` and the rows of C are zero for missing channels.
        """
        return kalman

    def matrices(self, model: AbstractPlant) -> dict[str, Matrix]:
        """The filter's own matrices, constant or varying, to be handed to `update` row by row."""
        return {}

    def init_memory(self, model: AbstractPlant) -> PyTree:
        """The arrays that the next two methods carry from row to row, as they are at row 0."""
        return None

    def adapt_row(
        self, memory: PyTree, row: Row, P: Float[Array, "n n"], innovation: Array, seen: Array
    ) -> tuple[PyTree, Row]:
        """Let the gain depend on the data: the next memory, and the matrices to use for this row.

        Change R or Q, or add entries for `update` to read. `innovation`, (p,), is this row's, and
        0 where a channel is not `seen`. Runs cannot share such a filter's gains, so it is slower.
        """
        return memory, row

    def weigh_innovation(self, memory: PyTree, white: Array, seen: Array) -> tuple[PyTree, Array]:
        """The next memory, and what to take for the whitened innovation, in the state and tests."""
        return memory, white


class Kalman(AbstractFilter):
    """The Kalman filter, (11) to (13). With it the GIR is the generalized likelihood ratio."""


class HInfinity(AbstractFilter):
    """The H-infinity filter for the error in `L x`, weighted by S. Both default to the identity.

        P[k|k] = (P^-1 - alpha L'SL + C'R^-1 C)^-1   (18)        K = P[k|k] C'R^-1   (19)

    alpha may be (T,), one per row, and S and L may be 3-D, time first. With `periodic` they repeat
    instead of covering the log.

    A missing value lets P grow, which can leave the recursion undefined at an alpha that
    otherwise works. With `bridge_gaps`, P goes on as if the log were complete, and a Kalman
    correction carries the error that the gap adds. On complete rows it changes nothing.
    """

    alpha: Float[Array, "*T"]
    S: Float[Array, "*T q q"] | None
    L: Float[Array, "*T q n"] | None
    periodic: bool = eqx.field(static=True)
    bridge_gaps: bool = eqx.field(static=True)

    def __init__(
        self,
        alpha: Numbers,
        S: Numbers | None = None,
        L: Numbers | None = None,
        *,
        periodic: bool = False,
        bridge_gaps: bool = False,
    ) -> None:
        self.alpha = jnp.asarray(one_or_each("alpha", alpha, ("T",), ", one per row"))
        self.L = None if L is None else jnp.asarray(as_matrix("L", L, "q", "n"))
        self.S = None
        if S is not None:
            q = (as_matrix("S", S, "q", "q") if self.L is None else self.L).shape[-2]
            weight = as_matrix("S", S, q, q)
            check_covariance("S", weight)
            self.S = jnp.asarray(weight)
        self.periodic = bool(periodic)
        if self.alpha.ndim and self.S is not None and not periodic:
            common_length({"alpha": self.alpha[:, None, None], "S": self.S})
        self.bridge_gaps = bool(bridge_gaps)

    def matrices(self, model: AbstractPlant) -> dict[str, Matrix]:
        L = over_all_states("L", self.L, model, axis=-1)
        q = L.shape[-2]
        if self.S is not None and self.S.shape[-1] != q:
            raise InputError(
                f"S must have shape ({q}, {q}), one row per state, but has shape {self.S.shape}"
            )
        own = {"L": L, "S": jnp.eye(q, dtype=L.dtype) if self.S is None else self.S}
        return own | {"alpha": self.alpha[:, None, None]} if self.alpha.ndim else own

    def update(self, P: Float[Array, "n n"], kalman: Update, row: Row) -> Update:
        alpha = (row["alpha"][0, 0] if self.alpha.ndim else self.alpha).astype(P.dtype)
        F = dot(square_root(row["S"]).T, row["L"])
        # Woodbury's identity on Kalman's update, so neither P nor R is ever inverted.
        FP = dot(F, kalman.P)
        W, defined = whiten_definite(identity(F) - alpha * dot(FP, F.T))
        Z = dot(W, FP)
        _, bounded = whiten_definite(identity(F) - alpha * dot(F, P, F.T))
        return Update(
            K=kalman.K + alpha * dot(Z.T, W, F, kalman.K),
            P=kalman.P + alpha * dot(Z.T, Z),
            defined=defined,
            bound_holds=bounded,
        )


class AbstractWrapper(AbstractFilter):
    """Another filter, made to discount a channel's outliers for up to `patience` rows running."""

    filter: AbstractFilter
    patience: int = eqx.field(static=True)

    def __init__(self, filter: AbstractFilter, patience: int) -> None:
        check_kind("filter", filter, AbstractFilter, "Kalman() or HInfinity(alpha)")
        if isinstance(filter, AbstractWrapper):
            raise InputError(f"filter is {type(filter).__name__} already")
        self.filter, self.patience = filter, as_count("patience", patience, least=1)

    def matrices(self, model: AbstractPlant) -> dict[str, Matrix]:
        return self.filter.matrices(model)

    def update(self, P: Float[Array, "n n"], kalman: Update, row: Row) -> Update:
        return self.filter.update(P, kalman, row)

    def init_memory(self, model: AbstractPlant) -> PyTree:
        """Each channel's count of outliers in a row, and the inner filter's memory."""
        return jnp.zeros(model.outputs, jnp.int32), self.filter.init_memory(model)


def _count_outliers(count: Array, beyond: Bool[Array, " p"], seen: Bool[Array, " p"]) -> Array:
    return jnp.where(beyond, count + 1, jnp.where(seen, 0, count))


class Robust(AbstractWrapper):
    """A filter whose whitened innovations are clipped at `clip` standard deviations.

    An outlier then has bounded influence on the state and on the statistic. A channel that is
    past the limit for more than `patience` rows running has really moved: it is believed in
    full until it is back inside, so the filter does not lock up.

    The covariance does not allow for what was clipped off. If one channel moves the state and a
    more precise one follows, that can raise a false alarm: use `Reweighted` there.
    """

    clip: Float[Array, ""]

    def __init__(self, filter: AbstractFilter, clip: Numbers = 3.0, *, patience: int = 3) -> None:
        super().__init__(filter, patience)
        self.clip = as_scalar("clip", clip, positive=True)

    def adapt_row(
        self, memory: PyTree, row: Row, P: Float[Array, "n n"], innovation: Array, seen: Array
    ) -> tuple[PyTree, Row]:
        inner, row = self.filter.adapt_row(memory[1], row, P, innovation, seen)
        return (memory[0], inner), row

    def weigh_innovation(self, memory: PyTree, white: Array, seen: Array) -> tuple[PyTree, Array]:
        (count, inner), limit = memory, self.clip.astype(white.dtype)
        count = _count_outliers(count, jnp.abs(white) > limit, seen)
        white = jnp.where(count > self.patience, white, jnp.clip(white, -limit, limit))
        inner, white = self.filter.weigh_innovation(inner, white, seen)
        return (count, inner), white


class Reweighted(AbstractWrapper):
    """A filter that takes a reading to be noisier the further off it is (Duran-Martin and others).

        R[i, i] += e[i]^2 / scale^2

    e is the channel's innovation, less what the other channels' predict of it. With one channel,
    R becomes `R (1 + |e|^2 / scale^2)` for e in units of the noise, and the whitened innovation
    stays under `scale`. Unlike `Robust`'s, the covariance allows for what is discounted, so each
    run has gains of its own, which is slower.

    A channel that is over `scale` standard deviations off for more than `patience` rows running
    has really moved, and is believed in full until it is back.
    """

    scale: Float[Array, ""]

    def __init__(self, filter: AbstractFilter, scale: Numbers = 3.0, *, patience: int = 3) -> None:
        super().__init__(filter, patience)
        self.scale = as_scalar("scale", scale, positive=True)

    def matrices(self, model: AbstractPlant) -> dict[str, Matrix]:
        if getattr(model, "unknown", None) is not None:
            raise InputError("Reweighted would take an unknown input for outliers: use Robust")
        if weighs_innovations(self.filter):
            raise InputError("Reweighted cannot wrap a filter that weighs its innovations too")
        return super().matrices(model)

    def adapt_row(
        self, memory: PyTree, row: Row, P: Float[Array, "n n"], innovation: Array, seen: Array
    ) -> tuple[PyTree, Row]:
        inner, row = self.filter.adapt_row(memory[1], row, P, innovation, seen)
        C, R, scale = row["C"], row["R"], self.scale.astype(P.dtype)
        W = whiten(jnp.where(seen[:, None] & seen[None, :], dot(C, P, C.T) + R, identity(R)))[0]
        precision = total(W**2)
        own = dot(W.T, W, innovation) * reciprocal(precision, precision > 0)
        count = _count_outliers(memory[0], own**2 * precision > scale**2, seen)
        added = jnp.diag(jnp.where(count > self.patience, 0, own / scale) ** 2)
        return (count, inner), row | {"R": R + added, "added": added}


def linear_part(filter: AbstractFilter) -> AbstractFilter:
    return filter.filter if isinstance(filter, AbstractWrapper) else filter


def with_linear_part(filter: AbstractFilter, linear: AbstractFilter) -> AbstractFilter:
    wraps = isinstance(filter, AbstractWrapper)
    return eqx.tree_at(lambda x: x.filter, filter, linear) if wraps else linear


def is_adaptive(filter: AbstractFilter) -> bool:
    """Whether the gain depends on the data."""
    own = type(filter).adapt_row
    if own is Robust.adapt_row:
        return is_adaptive(linear_part(filter))
    return own is not AbstractFilter.adapt_row


def weighs_innovations(filter: AbstractFilter) -> bool:
    return type(filter).weigh_innovation is not AbstractFilter.weigh_innovation


def outlier_limit(filter: AbstractFilter) -> dict[str, Array]:
    """The number that says how far off an outlier is, by its name, if the filter has one."""
    if isinstance(filter, Reweighted):
        return {"scale": filter.scale}
    return {"clip": filter.clip} if isinstance(filter, Robust) else {}


def is_built_in(filter: AbstractFilter) -> bool:
    return {type(filter), type(linear_part(filter))} <= {Kalman, HInfinity, Robust, Reweighted}


def bridges_gaps(filter: AbstractFilter) -> bool:
    linear = linear_part(filter)
    return isinstance(linear, HInfinity) and linear.bridge_gaps


def alpha_of(filter: AbstractFilter) -> Float[Array, ""] | float:
    """alpha, or its peak if it varies by row. Limits and advice refer to that peak."""
    linear = linear_part(filter)
    if not isinstance(linear, HInfinity):
        return 0.0
    return linear.alpha.max() if linear.alpha.ndim else linear.alpha


def with_peak(filter: AbstractFilter, peak: ArrayLike) -> HInfinity:
    """The filter with alpha scaled to this peak. One that is 0 in every row counts as level."""
    assert isinstance(filter, HInfinity)
    alpha = peak
    if filter.alpha.ndim:
        now = filter.alpha.max()
        shape = jnp.where(now > 0, filter.alpha / jnp.where(now > 0, now, 1), 1)
        alpha = shape.astype(jnp.result_type(peak)) * peak
    return eqx.tree_at(lambda x: x.alpha, filter, alpha)


def with_one_alpha(filter: AbstractFilter, model: AbstractPlant) -> AbstractFilter:
    """The same filter with alpha at its peak in every row, and its course in time moved into S."""
    linear = linear_part(filter)
    if not isinstance(linear, HInfinity) or not linear.alpha.ndim:
        return filter
    S, profile = linear.matrices(model)["S"], with_peak(linear, 1.0).alpha
    S = S if S.ndim == 3 else S[None]
    row = np.arange(math.lcm(len(S), len(profile)))
    S = S[row % len(S)] * profile[row % len(profile), None, None].astype(S.dtype)
    changed = (alpha_of(linear), S)
    level = eqx.tree_at(lambda x: (x.alpha, x.S), linear, changed, is_leaf=lambda x: x is None)
    return with_linear_part(filter, level)


def is_kalman(filter: AbstractFilter) -> bool:
    """Whether the innovations are white when the model is right. alpha must not be traced."""
    plain = not (is_adaptive(filter) or weighs_innovations(filter))
    return plain and isinstance(filter, Kalman | HInfinity) and float(alpha_of(filter)) == 0
