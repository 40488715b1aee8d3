"""The nonlinear plant."""

import copy
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.checks import (
    as_count,
    as_floats,
    as_matrix,
    as_scalar,
    check_covariance,
    check_finite,
    check_kind,
    check_shape,
    glance,
    is_traced,
)
from .._core.devices import on_cpu
from .._core.errors import InputError, ModelWarning
from .._core.linalg import cast, diagonal, widest
from .._core.status import Status
from .._core.types import Matrix, Numbers, Row, Values
from .functions import Function, Survey, derivatives, survey
from .integrate import Integrator, Motion, finite_part
from .log_checks import as_times
from .model import AbstractModel, AbstractPlant, as_disturbances, as_names, common_length
from .parameters import OFFSET, changed, theta_in
from .sample import Sample
from .unscented import Unscented, unwrapped_change

UserFunction = Callable[[Array, Array, dict[str, Array]], Numbers]
_Point = tuple[Array, Array | None, Array | None]
"""x, and the fault's size and the change in u where their derivatives are needed."""
_RADIANS, _DEGREES = 2 * math.pi, 360.0


class Evaluated(NamedTuple):
    """A plant's output or next state, the row's matrices there, and a cause of `Status`."""

    value: Array
    row: Row
    failure: Int[Array, ""] | None = None


class NonlinearModel(AbstractModel):
    """A plant given by two functions of the state x, the input u and the parameters p.

        x[k+1] = f(x[k], u[k], p) + w[k]        cov w = Q
        y[k]   = h(x[k], u[k], p) + v[k]        cov v = R

    Write them with `jax.numpy`. Q and R are matrices, or functions of `(x, u, p)` too. Filters
    linearise h at the predicted state and f at the filtered one.

    parameters     p, by name: numbers or arrays, which faults may change and `refine` may learn
    continuous     f is dx/dt and Q a spectral density, with u held over each row
    angles         the outputs that wrap at 2 pi, or each with its period, as `{0: 360}`
    linearization  `Unscented()` in place of the derivative
    inputs         how many; by default as many as the functions read, or as a call brings
    period         the time from row to row, for calls that give no `dt`
    solver         one of diffrax's: `Tsit5()` by default, and `Kvaerno5()` for a stiff plant
    tolerance      of its error in a row, as a share of each state's uncertainty and of its change
    substeps       take so many fixed Runge-Kutta steps a row instead, which is much faster

    The other arguments are those of `Model`.
    """

    f: Function
    h: Function
    Q: Float[Array, "*T n n"] | Function
    R: Float[Array, "*T p p"] | Function
    x0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    parameters: dict[str, Array]
    period: Float[Array, ""] | None
    linearization: Unscented | None
    continuous: bool = eqx.field(static=True)
    angles: tuple[int, ...] = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]
    disturbances: int = eqx.field(static=True)
    output_names: tuple[str, ...] | None = eqx.field(static=True)
    input_names: tuple[str, ...] | None = eqx.field(static=True)
    _integrator: Integrator
    _survey: Survey = eqx.field(static=True)
    """Its digest keeps a program that was compiled with other constants from being used."""
    _turns: tuple[float, ...] | None = eqx.field(static=True)
    """The period of each angle, if they were given."""
    _counted: bool = eqx.field(static=True)
    """Whether the number of inputs was given."""

    def __init__(
        self,
        f: UserFunction,
        h: UserFunction,
        *,
        Q: Numbers | UserFunction,
        R: Numbers | UserFunction,
        P0: Numbers,
        x0: Numbers | None = None,
        parameters: Mapping[str, Numbers] | None = None,
        continuous: bool = False,
        angles: Sequence[int] | Mapping[int, float] = (),
        linearization: Unscented | None = None,
        inputs: int | None = None,
        period: Numbers | None = None,
        solver: Any = None,
        tolerance: float | None = None,
        substeps: int | None = None,
        disturbances: int = 0,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        first = _as_start(x0, P0)
        n, p = len(first[0]), _as_values(parameters)
        noise: dict[str, Any] = {"Q": Q, "R": R}
        functions = {"f": Function("f", f, 1), "h": Function("h", h, 1)}
        functions |= {name: Function(name, M, 2) for name, M in noise.items() if callable(M)}
        noise = {name: as_floats(name, M) for name, M in noise.items() if name not in functions}
        dtype = widest(*first, *noise.values())
        self.x0, self.P0 = (jnp.asarray(x, dtype) for x in first)
        self.parameters = {name: jnp.asarray(x, dtype) for name, x in p.items()}

        if inputs is None and isinstance(input_names, Sequence):
            inputs = len(input_names)
        self._counted = inputs is not None
        inputs = None if inputs is None else as_count("inputs", inputs)
        functions = cast(functions, dtype)
        self._survey = survey(functions, self.x0, self.parameters, inputs)
        self.inputs, self.outputs = self._survey.inputs, self._survey.outputs
        for name, M in noise.items():
            size = n if name == "Q" else self.outputs
            M = as_matrix(name, M.reshape(1, 1) if size == 1 and not M.ndim else M, size, size)
            check_covariance(name, M)
            noise[name] = jnp.asarray(M, dtype)
        common_length(noise)
        self.f, self.h, self.Q, self.R = ((functions | noise)[name] for name in "fhQR")

        self.continuous = bool(continuous)
        if not continuous and any(x is not None for x in (period, solver, tolerance, substeps)):
            raise InputError("period, solver, tolerance and substeps need continuous=True")
        self._integrator = Integrator(solver, tolerance, substeps)
        self.period = None if period is None else jnp.asarray(as_times("period", period, ()), dtype)
        if linearization is not None:
            check_kind("linearization", linearization, Unscented, "Unscented()")
        self.linearization = linearization
        self.angles, self._turns = _as_angles(angles, self.outputs)
        self.disturbances = as_disturbances(disturbances, n)
        self.output_names = as_names("output_names", output_names, self.outputs)
        self.input_names = as_names("input_names", input_names, self.inputs)

    def replace(self, **changes: Any) -> "NonlinearModel":
        """A checked copy with some of the constructor's arguments changed."""
        names = "f h Q R x0 P0 parameters continuous linearization period disturbances"
        kept = {x: getattr(self, x) for x in (*names.split(), "output_names", "input_names")}
        kept |= {x: getattr(self._integrator, x) for x in ("solver", "tolerance", "substeps")}
        kept["inputs"] = self.inputs if self._counted else None
        kept["angles"] = self.angles if self._turns is None else self._periods
        return NonlinearModel(**(kept | changes))

    def matrices(self) -> dict[str, Matrix]:
        return {name: M for name in "QR" if not callable(M := getattr(self, name))}

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        return self._observe(x, P, row, sample)[:2]

    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        return self._predict(x, P, row, sample)[:2]

    def _observe(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        output, R, at = self._at(self.h, "R", x, row, sample)
        y, (C, Phi, D), R = output(*at), derivatives(output, *at), R(x)
        if self.linearization is not None:
            points = x[None, :] + self.linearization._offsets(P)
            changes = self._each(lambda point: self._wrapped(output(point, *at[1:]) - y), points)
            y, C, left = self.linearization._fit(x, P, y, changes, C)
            R += left
        # What h gives for a sensor with no reading does not matter, and is often undefined.
        defined = _is_finite(y[:, None], C, Phi, R) & (diagonal(R) >= 0)
        counts = defined | sample.seen
        y, C, Phi = jax.tree.map(lambda M: jnp.where(counts, M.T, 0).T, (y, C, Phi))
        R = jnp.where(counts[:, None] & counts[None, :], R, jnp.eye(len(R), dtype=R.dtype))
        if self.angles:
            error = lax.stop_gradient(jnp.where(sample.seen, sample.y - y, 0))
            y += error - self._wrapped(error)
        failure = _failure(Status.H_NOT_FINITE, (sample.seen & ~defined).any(), x, P)
        return Evaluated(y, _with(row, "Phi", Phi, "D", D) | {"C": C, "R": R}, failure)

    def _predict(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        # A solver takes seconds to trace, and a program is traced several times.
        move = _move_traced_once if self.continuous else NonlinearModel._move
        return move(self, x, P, row, sample)

    def _move(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        f, Q, at = self._at(self.f, "Q", x, row, sample)
        offsets = None if self.linearization is None else self.linearization._offsets(P)
        if self.continuous:
            dt = self._dt(sample)
            motion, started, solved = self._integrator(f, Q, at, offsets, P, dt, self._each)
        else:
            following, (A, Psi, B), started, solved = f(*at), derivatives(f, *at), False, True
            if offsets is not None:
                periods = sorted({_RADIANS, _DEGREES, *self._periods.values()})
                change = functools.partial(unwrapped_change, lambda x: f(x, *at[1:]), x, periods)
                offsets = self._each(change, offsets)
            motion = Motion(following, offsets, A, Q(x), Psi, B)
        following, offsets, A, Q, Psi, B = motion
        if self.linearization is not None and offsets is not None:
            following, A, left = self.linearization._fit(x, P, following, offsets, A)
            Q += left
        negative = (diagonal(Q) < -1e-6 * jnp.abs(diagonal(P))).any()
        undefined = ~_is_finite(following[:, None], A, Psi, Q).all() | negative
        cause = jnp.where(started, Status.NOT_INTEGRATED, Status.F_NOT_FINITE)
        failure = _failure(cause, undefined | jnp.logical_not(solved), x, P)
        row = _with(row, "Psi", Psi, "B", B) | {"A": A, "Q": Q}
        return Evaluated(jnp.where(solved, following, jnp.nan), row, failure)

    def _each(self, function: Callable[[Array], Any], points: Array) -> Any:
        """`vmap`, but for LAPACK on a CPU. `jacfwd` is safe: it only adds right-hand sides."""
        if self._survey.lapack and on_cpu():
            return lax.map(function, points)
        return jax.vmap(function)(points)

    def _at(
        self, function: Function, noise: str, x: Array, row: Row, sample: Sample
    ) -> tuple[Callable[..., Array], Callable[[Array], Array], _Point]:
        """`function` of (x, theta, a change in u), its noise by x, and where to differentiate."""
        u, theta = jnp.zeros(0, x.dtype) if sample.u is None else sample.u, theta_in(row)

        def value(
            x: Array, theta: Array | None, change: Array | None, of: Function = function
        ) -> Array:
            p, acting = changed(self.parameters, u if change is None else u + change, row, theta)
            assert acting is not None
            return of(x, acting, p)

        def covariance(x: Array) -> Array:
            return row[noise] if noise in row else value(x, theta, None, getattr(self, noise))

        # B and D are needed only to allow for inputs that may be unknown.
        change = None if sample.held is None or not len(u) else jnp.zeros_like(u)
        return value, covariance, (x, theta, change)

    def _dt(self, sample: Sample) -> Array:
        dt = self.period if sample.dt is None else sample.dt
        if dt is None:
            raise InputError("the model is in continuous time, so give dt, or give it a period")
        return jnp.where(dt >= 0, dt, jnp.nan)

    @property
    def _periods(self) -> dict[int, float]:
        return dict(zip(self.angles, self._turns or [_RADIANS] * len(self.angles), strict=True))

    def _wrapped(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        period = np.array([self._periods.get(i, 0) for i in range(self.outputs)], y.dtype)
        return y - period * jnp.round(y / np.where(period, period, 1)) if self.angles else y

    def _warn_of_degrees(self, y: Values) -> None:
        """Warn of an angle with no period whose readings pass two turns, yet fit degrees."""
        for i in self.angles if self._turns is None and not is_traced(y) else ():
            if 2 * _RADIANS < (largest := glance(_largest, y)[i]) < 1.1 * _DEGREES:
                warnings.warn(
                    f"output {i} is taken as an angle in radians, but reads {largest:.4g}. Give "
                    f"its period: angles={{{i}: 360}} for degrees, or {{{i}: 2 * math.pi}}",
                    ModelWarning,
                    stacklevel=4,
                )

    def _own_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: x.shape for name, x in self.parameters.items()}

    def _read_by(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self._survey.reads

    def _for_inputs(self, count: int) -> "NonlinearModel":
        if count <= self.inputs or self._counted:
            return self
        leaves, structure = jax.tree.flatten(self)
        if not _works_with(structure, tuple((x.shape, x.dtype) for x in leaves), count):
            return self
        wider = copy.copy(self)
        object.__setattr__(wider, "inputs", count)
        return wider

    @property
    def _is_arithmetic(self) -> bool:
        fixed_steps = not self.continuous or self._integrator.substeps is not None
        return self._survey.arithmetic and fixed_steps

    @property
    def _can_batch(self) -> bool:
        return not (self._survey.lapack or self._integrator.calls_lineax)


_move_traced_once = jax.jit(NonlinearModel._move)


def observe(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """`plant.observe`, with the cause of a failure if the plant can tell it."""
    if isinstance(plant, NonlinearModel) and type(plant).observe is NonlinearModel.observe:
        return plant._observe(x, P, row, sample)
    return Evaluated(*plant.observe(x, P, row, sample))


def predict(plant: AbstractPlant, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
    """The same for `plant.predict`."""
    if isinstance(plant, NonlinearModel) and type(plant).predict is NonlinearModel.predict:
        return plant._predict(x, P, row, sample)
    return Evaluated(*plant.predict(x, P, row, sample))


@functools.lru_cache(maxsize=64)
def _works_with(
    structure: Any, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...], inputs: int
) -> bool:
    """Cached, since a stream asks at every row."""
    model = structure.unflatten(jnp.zeros(*leaf) for leaf in leaves)
    functions: dict[str, Any] = {name: f for name in "fhQR" if callable(f := getattr(model, name))}
    try:
        return survey(functions, model.x0, model.parameters, inputs).outputs == model.outputs
    except InputError:
        return False


def _with(row: Row, fault: str, by_theta: Array | None, input: str, by_input: Array | None) -> Row:
    """The row with the derivatives in theta and in u, where they were asked for."""
    row = row if by_theta is None else row | {fault: row[fault] + by_theta}
    return row if by_input is None else row | {input: finite_part(by_input)}


def _is_finite(*matrices: Array | None) -> Array:
    """For each row of these matrices side by side. The last is a covariance."""
    *others, covariance = matrices
    assert covariance is not None
    parts = [M for M in others if M is not None] + [diagonal(covariance)[:, None]]
    return jnp.isfinite(jnp.concatenate(parts, axis=1)).all(axis=1)


def _failure(cause: Array | int, failed: Array, x: Array, P: Array) -> Array:
    """A function is not to blame if the estimate that it was given had failed already."""
    blamed = failed & jnp.isfinite(x).all() & jnp.isfinite(P).all()
    return jnp.where(blamed, cause, Status.OK).astype(jnp.int32)


def _as_start(x0: Numbers | None, P0: Numbers) -> tuple[Values, Values]:
    P = as_floats("P0", P0)
    check_shape("P0", P, ("n", "n"))
    x = np.zeros(len(P), P.dtype) if x0 is None else as_floats("x0", x0)
    check_shape("x0", x, ("n",))
    check_shape("P0", P, (len(x), len(x)), ", one row for each entry of x0")
    check_finite("x0", x)
    check_finite("P0", P)
    check_covariance("P0", P)
    return x, P


def _as_values(parameters: Mapping[str, Numbers] | None) -> dict[str, Values]:
    given = {} if parameters is None else parameters
    if not isinstance(given, Mapping) or not all(isinstance(x, str) and x for x in given):
        raise InputError(f'parameters must map names to numbers, as {{"mass": 2.0}}: {given!r}')
    if OFFSET in given:
        raise InputError(f"a parameter may not be called {OFFSET!r}, which stands for the inputs")
    values = {name: as_floats(f"the parameter {name!r}", x) for name, x in given.items()}
    for name, value in values.items():
        check_finite(f"the parameter {name!r}", value)
    return values


def _as_angles(
    angles: Sequence[int] | Mapping[int, float], outputs: int
) -> tuple[tuple[int, ...], tuple[float, ...] | None]:
    listed = np.atleast_1d(list(angles) if isinstance(angles, Mapping) else angles).tolist()
    if not all(type(i) is int and 0 <= i < outputs for i in listed):
        raise InputError(f"angles must list outputs from 0 to {outputs - 1}, but is {angles!r}")
    found = tuple(sorted(set(listed)))
    if not isinstance(angles, Mapping):
        return found, None
    turns = (as_scalar(f"the period of angle {i}", angles[i], positive=True) for i in found)
    return found, tuple(map(float, turns))


def _largest(xp: ModuleType, y: Values) -> Values:
    return xp.abs(xp.nan_to_num(y)).reshape(-1, y.shape[-1]).max(axis=0)
