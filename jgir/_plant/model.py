"""The plant and its noise."""

import abc
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import (
    as_count,
    as_floats,
    as_matrix,
    check_covariance,
    check_finite,
    check_kind,
    check_shape,
    is_traced,
)
from .._core.errors import InputError
from .._core.linalg import cast, dot, pad_rows, reciprocal, widest
from .._core.types import Matrix, Numbers, Row, Values
from .parameters import GAIN, OFFSET, changed, theta_in
from .sample import Sample
from .terms import InputTerms, evaluate


class AbstractPlant(eqx.Module):
    """What the step needs of a plant: its predictions, and its matrices at the estimate.

    Both methods get the row's matrices so far, by letter, and hand them back with their own added.
    """

    x0: eqx.AbstractVar[Float[Array, " n"]]
    P0: eqx.AbstractVar[Float[Array, "n n"]]
    outputs: eqx.AbstractVar[int]

    @property
    def states(self) -> int:
        """n, the number of states."""
        return self.x0.shape[-1]

    def matrices(self) -> dict[str, Matrix]:
        """Those that are known in advance: 2-D if constant, or 3-D with time first."""
        return {}

    @abc.abstractmethod
    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        """The output that the predicted state x gives, and the row with C and R."""

    @abc.abstractmethod
    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        """The state that follows the filtered state x, and the row with A and Q."""


class AbstractModel(AbstractPlant):
    """What detectors, monitors and simulation need of a plant, beyond the step's two methods."""

    disturbances: eqx.AbstractVar[int]
    output_names: eqx.AbstractVar[tuple[str, ...] | None]
    input_names: eqx.AbstractVar[tuple[str, ...] | None]
    inputs: eqx.AbstractVar[int]

    @abc.abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""

    @abc.abstractmethod
    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        """The quantities that a fault may change, besides the inputs."""

    @abc.abstractmethod
    def _read_by(self) -> tuple[Sequence[str], Sequence[str]]:
        """Those that move the state, and those that move the output. "u" is the inputs."""

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shared = dict.fromkeys((OFFSET, GAIN) if self.inputs else (), (self.inputs,))
        own = self._own_shapes()
        return own | {name: shape for name, shape in shared.items() if name not in own}

    def _for_inputs(self, count: int) -> Self:
        """The model for so many inputs, if it leaves their number open."""
        return self

    def _warn_of_degrees(self, y: Values) -> None:
        """Only a nonlinear model has angles."""

    @property
    def _is_arithmetic(self) -> bool:
        """Whether a row is nothing but arithmetic, with no solver."""
        return True

    @property
    def _can_batch(self) -> bool:
        """False if `vmap` would batch a LAPACK call, which can deadlock on a CPU."""
        return True


class Model(AbstractModel):
    """A linear plant with n states, p outputs and l inputs.

        x[k+1] = A x[k] + B u[k] + w[k]        cov w = Q
        y[k]   = C x[k] + D u[k] + v[k]        cov v = R,  cov(w[k], v[k]) = N

    Each matrix is 2-D if constant and 3-D, time first, if it varies. `x0` and `P0` are the mean
    and covariance of the state at row 0, before `y[0]` is seen. Covariances may be singular.

    The last `disturbances` states describe noise or an operating point rather than the plant.
    Faults and the H-infinity filter's L leave them out unless they have entries for them.

    `unknown`, (n, q), holds directions in which the state may jump by any amount before each row.
    `add_unknown_input` sets it.

    `cycle`, (rows, p), is a pattern that repeats: `cycle[k mod rows]` is added to `y[k]`.

    `terms` adds functions of the inputs, such as a mode's effect or a product: see `InputTerms`.

    `angles` gives the period of each output that wraps, by its number, as in `{0: 360}`. A reading
    is taken within half a period of its prediction.

    With `output_names` and `input_names`, a DataFrame's columns are found by label.
    """

    A: Float[Array, "*T n n"]
    B: Float[Array, "*T n l"] | None
    C: Float[Array, "*T p n"]
    D: Float[Array, "*T p l"] | None
    Q: Float[Array, "*T n n"]
    R: Float[Array, "*T p p"]
    N: Float[Array, "*T n p"] | None
    x0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    cycle: Float[Array, "rows p"] | None
    unknown: Float[Array, "n q"] | None
    terms: InputTerms | None
    _periods: tuple[tuple[int, float], ...] = eqx.field(static=True)
    disturbances: int = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers,
        P0: Numbers,
        B: Numbers | None = None,
        D: Numbers | None = None,
        N: Numbers | None = None,
        x0: Numbers | None = None,
        cycle: Numbers | None = None,
        unknown: Numbers | None = None,
        terms: InputTerms | None = None,
        angles: Mapping[int, float] | None = None,
        disturbances: int = 0,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        n = as_matrix("A", A, "n", "n").shape[-2]
        given = {"A": as_matrix("A", A, n, n), "C": as_matrix("C", C, "p", n)}
        p = given["C"].shape[-2]
        given |= {"Q": as_matrix("Q", Q, n, n), "R": as_matrix("R", R, p, p)}
        if B is not None:
            given["B"] = as_matrix("B", B, n, "l")
        if D is not None:
            given["D"] = as_matrix("D", D, p, "l" if B is None else given["B"].shape[-1])
        if N is not None:
            given["N"] = as_matrix("N", N, n, p)
        common_length(given)
        given["P0"] = as_floats("P0", P0)
        given["x0"] = np.zeros(n, given["A"].dtype) if x0 is None else as_floats("x0", x0)
        for name, shape in (("P0", (n, n)), ("x0", (n,))):
            check_shape(name, given[name], shape)
            check_finite(name, given[name])
        if cycle is not None:
            given["cycle"] = as_floats("cycle", cycle)
            check_shape("cycle", given["cycle"], ("rows", p), ", one column per row of C")
            check_finite("cycle", given["cycle"])
        if unknown is not None:
            given["unknown"] = as_floats("unknown", unknown)
            check_shape("unknown", given["unknown"], (n, "q"), ", one row per state")
            check_finite("unknown", given["unknown"])
            if given["unknown"].shape[1] > n:
                raise InputError(f"unknown must have at most {n} columns, as there are states")
        for name in ("Q", "R", "P0"):
            check_covariance(name, given[name])
        if N is not None:
            _check_joint_noise(given["Q"], given["R"], given["N"])
        self.disturbances = as_disturbances(disturbances, n)
        dtype = widest(*given.values())
        for name in ("A", "B", "C", "D", "Q", "R", "N", "x0", "P0", "cycle", "unknown"):
            setattr(self, name, jnp.asarray(given[name], dtype) if name in given else None)
        self.output_names = as_names("output_names", output_names, self.outputs)
        self.input_names = as_names("input_names", input_names, self.inputs)
        self.terms, self._periods = _as_terms(terms, self), as_periods(angles, p)

    @property
    def angles(self) -> dict[int, float]:
        """The period of each output that wraps."""
        return dict(self._periods)

    @property
    def outputs(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        """p, the number of outputs."""
        return self.C.shape[-2]

    @property
    def inputs(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        """l, the number of inputs."""
        return next((M.shape[-1] for M in (self.B, self.D) if M is not None), 0)

    def matrices(self) -> dict[str, Matrix]:
        return model_matrices(self)

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        y, row = _affine(row, ("C", "D", "Phi"), x, sample.u)  # (2)
        y = y + row["cycle"] if "cycle" in row else y
        if self.terms is not None and sample.u is not None:
            y += dot(self.terms.D, evaluate(self.terms.products, sample.u))
        if self._periods:
            period = jnp.asarray([self.angles.get(i, 0) for i in range(len(y))], y.dtype)
            turns = jnp.round((sample.y - y) * reciprocal(period, period > 0))
            y += period * jnp.where(jnp.isfinite(turns), turns, 0)
        return y, row

    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        x, row = _affine(row, ("A", "B", "Psi"), x, sample.u)  # (1)
        if self.terms is not None and sample.u is not None:
            x += dot(self.terms.B, evaluate(self.terms.products, sample.u))
        return x, row

    def at_phase(self, phase: int) -> "Model":
        """The model for a log whose row 0 is row `phase` of the cycle."""
        if self.cycle is None:
            raise InputError("the model has no cycle, so it has no phase")
        rolled = jnp.roll(self.cycle, -as_phase(phase, len(self.cycle)), axis=0)
        return eqx.tree_at(lambda model: model.cycle, self, rolled)

    def replace(self, **changes: Any) -> "Model":
        """A checked copy with some of the constructor's arguments changed."""
        kept: dict[str, Any] = {"x0": self.x0, "P0": self.P0, "disturbances": self.disturbances}
        kept |= model_matrices(self) | {"cycle": self.cycle, "angles": self.angles}
        kept["terms"] = self.terms
        # Names are kept only while there are as many channels as before.
        for name, letters, axis in (("output_names", "C", -2), ("input_names", "BD", -1)):
            names, matrices = getattr(self, name), ((kept | changes).get(x) for x in letters)
            sizes = {np.shape(M)[axis:][:1] for M in matrices if M is not None} if names else None
            kept[name] = names if sizes == {(len(names or ()),)} else None
        return Model(**(kept | changes))

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: M.shape[-2:] for name, M in self.matrices().items() if name in "ABCD"}

    def _read_by(self) -> tuple[Sequence[str], Sequence[str]]:
        B, D = (() if M is None else (OFFSET,) for M in (self.B, self.D))
        return ("A", "B", *B), ("C", "D", *D)


def _affine(
    row: Row, letters: tuple[str, str, str], x: Array, u: Array | None
) -> tuple[Array, Row]:
    """`A x + B u`. If a fault changes them, the row gets that A and the derivative Psi."""
    (A, B, Psi), theta = letters, theta_in(row)

    def value(theta: Array | None) -> tuple[Array, Array]:
        at, acting = changed({name: row[name] for name in (A, B) if name in row}, u, row, theta)
        free = dot(at[A], x)
        return free if B not in at or acting is None else free + dot(at[B], acting), at[A]

    result, matrix = value(theta)
    if theta is not None:
        row = row | {A: matrix, Psi: row[Psi] + jax.jacfwd(value, has_aux=True)(theta)[0]}
    return result, row


def _as_terms(terms: InputTerms | None, model: Model) -> InputTerms | None:
    """The terms in the model's precision. States that were added after them get no effect."""
    if terms is None:
        return None
    check_kind("terms", terms, InputTerms, "InputTerms(products, B, D)")
    check_shape("the terms' D", terms.D, (model.outputs, len(terms.products)))
    B = pad_rows(terms.B, model.states)
    check_shape("the terms' B", B, (model.states, len(terms.products)))
    if (last := max(j for product in terms.products for _, j, _ in product)) >= model.inputs:
        raise InputError(f"terms read input {last}, but B and D have {model.inputs} columns")
    return cast(eqx.tree_at(lambda x: x.B, terms, B), model.x0.dtype)


def as_periods(angles: Mapping[int, float] | None, count: int) -> tuple[tuple[int, float], ...]:
    if not isinstance(angles := angles or {}, Mapping) or not set(angles) <= set(range(count)):
        raise InputError(f"angles must map numbers of outputs to periods, but is {angles!r}")
    for i, period in angles.items():
        if not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise InputError(f"the period of the angle {i} must be above 0, but is {period!r}")
    return tuple(sorted((int(i), float(period)) for i, period in angles.items()))


def as_disturbances(count: int, states: int) -> int:
    if as_count("disturbances", count) >= states:
        raise InputError(f"disturbances must be below the {states} states, but is {count}")
    return int(count)


def as_phase(phase: int, rows: int) -> int:
    if isinstance(phase, bool) or not isinstance(phase, Integral):
        raise InputError(f"phase must be a whole number of rows, but is {phase!r}")
    return int(phase) % rows


def check_linear(model: AbstractModel) -> None:
    check_model(model)
    if not isinstance(model, Model):
        raise InputError(
            "model must be linear here. detector.along(y, u) and monitor.along(y, u) linearise a "
            "NonlinearModel along a log"
        )


def check_model(model: AbstractModel) -> None:
    check_kind("model", model, AbstractModel, "Model(...) or NonlinearModel(...)")
    if model.x0.ndim > 1:
        raise InputError(
            f"model is a batch of {len(model.x0)} models, as jax.vmap builds it. Put this call "
            "inside jax.vmap too, so that it takes one at a time"
        )


def plant_states(plant: AbstractPlant) -> int:
    """The states that describe the plant itself, and no disturbance."""
    return plant.states - getattr(plant, "disturbances", 0)


def as_names(argument: str, given: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = tuple(given) if isinstance(given, Sequence) and not isinstance(given, str) else None
    if names is None or len(names) != count or not all(isinstance(n, str) and n for n in names):
        raise InputError(
            f"{argument} must be a list of {count} names, one per column, but is {given!r}"
        )
    return names or None


def model_matrices(model: Model) -> dict[str, Matrix]:
    """The matrices that come with each row, leaving out those that the model does not have."""
    return {name: M for name in (*"ABCDQRN", "unknown") if (M := getattr(model, name)) is not None}


def over_all_states(name: str, matrix: Matrix | None, model: AbstractPlant, axis: int) -> Matrix:
    """`matrix` with zeros for the disturbance states along `axis`; by default, the identity."""
    plant = plant_states(model)
    if matrix is None:
        matrix = jnp.eye(plant, dtype=model.x0.dtype)
    if matrix.shape[axis] not in (plant, model.states):
        side = "row" if axis == -2 else "column"
        raise InputError(
            f"{name} must have one {side} for each of the model's {plant} states, "
            f"but has shape {matrix.shape}"
        )
    widths = [(0, 0)] * matrix.ndim
    widths[axis] = (0, model.states - matrix.shape[axis])
    return jnp.pad(matrix, widths) if widths[axis][1] else matrix


def common_length(matrices: Mapping[str, Values], rows: int | None = None) -> int | None:
    """The number of rows that the varying matrices cover, which must be `rows` if that is given."""
    source = "the log has"
    for name, matrix in matrices.items():
        if matrix.ndim == 3:
            if rows is None:
                rows, source = len(matrix), f"{name} over"
            if len(matrix) != rows:
                raise InputError(
                    f"{name} varies over {len(matrix)} rows, but {source} {rows}; "
                    "a 3-D matrix needs one entry per row, time first"
                )
    return rows


def _check_joint_noise(Q: Values, R: Values, N: Values) -> None:
    if is_traced(Q, R, N):
        return
    time = np.broadcast_shapes(Q.shape[:-2], R.shape[:-2], N.shape[:-2])
    Q, R, N = (np.broadcast_to(M, time + M.shape[-2:]) for M in (Q, R, N))
    check_covariance("N's joint covariance [[Q, N], [N', R]]", np.block([[Q, N], [N.mT, R]]))
