"""The plant and its noise."""

import abc
import inspect
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import as_count, as_finite, as_matrix, as_scalar, check_covariance, check_kind
from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import cast, dot, pad_rows, widest
from .._core.types import Matrix, Numbers, Row, Values
from .log_checks import block, common_length
from .parameters import GAIN, OFFSET, Shapes, changed, theta_in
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

    inputs: eqx.AbstractVar[int]
    disturbances: int = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    _periods: tuple[tuple[int, float], ...] = eqx.field(static=True)
    """Each output that wraps, with its period."""
    _is_arithmetic: bool = eqx.field(static=True, repr=False)
    """Whether a row is nothing but arithmetic, with no solver."""
    _can_batch: bool = eqx.field(static=True, repr=False)
    """False if `vmap` would batch a LAPACK call, which can deadlock on a CPU."""

    def _describe(
        self,
        angles: Mapping[int, float],
        disturbances: int,
        output_names: Sequence[str] | None,
        input_names: Sequence[str] | None,
    ) -> None:
        """Check and set what every constructor takes, once the model's sizes are known."""
        n, p = self.states, self.outputs
        if not isinstance(angles, Mapping):
            raise InputError(f"angles must map numbers of outputs to periods, but is {angles!r}")
        for i, period in angles.items():
            if not (_is_whole(i) and 0 <= i < p):
                raise InputError(f"angles must list outputs from 0 to {p - 1}, but lists {i!r}")
            as_scalar(f"the period of angle {i}", period, positive=True)
        self._periods = tuple(sorted((int(i), float(period)) for i, period in angles.items()))
        self.disturbances = as_count("disturbances", disturbances)
        if disturbances >= n:
            raise InputError(f"disturbances must be below the {n} states, but is {disturbances}")
        self.output_names = as_names("output_names", output_names, p)
        self.input_names = as_names("input_names", input_names, self.inputs)

    @abc.abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A checked copy with some of the constructor's arguments changed."""

    def _shapes(self) -> Shapes:
        """The quantities that a fault may change: matrices or parameters, and the inputs."""
        own = {name: M.shape[-2:] for name, M in self.matrices().items() if name in "ABCD"}
        own |= {name: x.shape for name, x in getattr(self, "parameters", {}).items()}
        return own | {x: (self.inputs,) for x in (OFFSET, GAIN) if self.inputs and x not in own}

    @abc.abstractmethod
    def _read_by(self) -> tuple[Sequence[str], Sequence[str]]:
        """Those that move the state, and those that move the output."""

    def _for_inputs(self, count: int) -> Self:
        """The model for so many inputs, if it leaves their number open."""
        return self

    def _warn_of_degrees(self, y: Values) -> None:
        """Only a nonlinear model has angles with no stated period."""

    def _near(self, reading: Array | float, y: Float[Array, " p"]) -> Float[Array, " p"]:
        """y, with each angle moved by whole turns to within half a period of its reading."""
        if not self._periods:
            return y
        period = np.array([dict(self._periods).get(i, 0) for i in range(len(y))], y.dtype)
        turns = jnp.round((reading - y) / np.where(period, period, 1))
        return y + period * jnp.where(jnp.isfinite(turns), turns, 0)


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
        given |= {"Q": as_covariance("Q", Q, n), "R": as_covariance("R", R, p)}
        if B is not None:
            given["B"] = as_matrix("B", B, n, "l")
        if D is not None:
            given["D"] = as_matrix("D", D, p, "l" if B is None else given["B"].shape[-1])
        if N is not None:
            given["N"] = as_matrix("N", N, n, p)
        common_length(given)
        if N is not None and not is_traced(given["Q"], given["R"], given["N"]):
            joint = block([given["Q"], given["N"]], [np.asarray(given["N"]).mT, given["R"]])
            check_covariance("N's joint covariance [[Q, N], [N', R]]", joint)
        given["x0"], given["P0"] = as_start(x0, P0, n)
        if cycle is not None:
            given["cycle"] = as_finite("cycle", cycle, ("rows", p), ", one column per row of C")
        if unknown is not None:
            given["unknown"] = as_finite("unknown", unknown, (n, "q"), ", one row per state")
            if given["unknown"].shape[1] > n:
                raise InputError(f"unknown must have at most {n} columns, as there are states")
        dtype = widest(*given.values())
        for name in (*"ABCDQRN", "x0", "P0", "cycle", "unknown"):
            setattr(self, name, jnp.asarray(given[name], dtype) if name in given else None)
        self._describe(angles or {}, disturbances, output_names, input_names)
        self.terms = None if terms is None else _as_terms(terms, self)
        self._is_arithmetic = self._can_batch = True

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
        """The matrices that come with each row, leaving out those that the model does not have."""
        return {x: M for x in (*"ABCDQRN", "unknown") if (M := getattr(self, x)) is not None}

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        y, row = _affine(row, ("C", "D", "Phi"), x, sample.u)  # (2)
        y = y + row["cycle"] if "cycle" in row else y
        if self.terms is not None and sample.u is not None:
            y += dot(self.terms.D, evaluate(self.terms.products, sample.u))
        return self._near(sample.y, y), row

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
        given = {name: getattr(self, name) for name in _ARGUMENTS} | changes
        # Names are kept only while there are as many channels as before.
        for name, letters, axis in (("output_names", "C", -2), ("input_names", "BD", -1)):
            if name not in changes and given[name]:
                sizes = {np.shape(given[x])[axis:][:1] for x in letters if given[x] is not None}
                given[name] = given[name] if sizes == {(len(given[name]),)} else None
        return Model(**given)

    def _read_by(self) -> tuple[Sequence[str], Sequence[str]]:
        B, D = (() if M is None else (OFFSET, GAIN) for M in (self.B, self.D))
        return ("A", "B", *B), ("C", "D", *D)


_ARGUMENTS = inspect.getfullargspec(Model.__init__).kwonlyargs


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


def _as_terms(terms: InputTerms, model: Model) -> InputTerms:
    """The terms in the model's precision. States that were added after them get no effect."""
    check_kind("terms", terms, InputTerms, "InputTerms(products, B, D)")
    B = as_finite("the terms' B", pad_rows(terms.B, model.states), (model.states, "terms"))
    D = as_finite("the terms' D", terms.D, (model.outputs, "terms"))
    if (last := max(j for product in terms.products for _, j, _ in product)) >= model.inputs:
        raise InputError(f"terms read input {last}, but B and D have {model.inputs} columns")
    return cast(InputTerms(terms.products, B, D), model.x0.dtype)


def as_covariance(name: str, value: object, size: int) -> Values:
    check_covariance(name, matrix := as_matrix(name, value, size, size))
    return matrix


def as_start(x0: Numbers | None, P0: Numbers, n: int) -> tuple[Values, Values]:
    check_covariance("P0", P := as_finite("P0", P0, (n, n)))
    x0 = np.zeros(n, P.dtype) if x0 is None else x0
    return as_finite("x0", x0, (n,), ", one entry for each row of P0"), P


def _is_whole(number: object) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def as_phase(phase: int, rows: int) -> int:
    if not _is_whole(phase):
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
