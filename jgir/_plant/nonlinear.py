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
from jaxtyping import Array, Float, Int

from .._core.checks import as_count, as_finite, as_floats, check_kind, glance
from .._core.devices import on_cpu
from .._core.errors import InputError, ModelWarning
from .._core.hooks import is_traced
from .._core.linalg import cast, diagonal, widest
from .._core.results import Status
from .._core.types import Matrix, Numbers, Row, Values
from .functions import Function, Survey, survey
from .integrate import Integrator, Point, derivatives
from .log_checks import as_dt, as_times
from .model import AbstractModel, AbstractPlant, as_covariance, as_start, common_length
from .parameters import OFFSET, changed, theta_in
from .sample import Sample
from .unscented import Unscented, unwrapped_change

UserFunction = Callable[[Array, Array, dict[str, Array]], Numbers]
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
    _integrator: Integrator
    _survey: Survey = eqx.field(static=True)
    """Its digest keeps a program that was compiled with other constants from being used."""
    _stated: bool = eqx.field(static=True)
    """Whether the angles' periods were given."""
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
        start = as_start(x0, P0, len(as_finite("P0", P0, ("n", "n"))))
        noise = {name: as_floats(name, M) for name, M in (("Q", Q), ("R", R)) if not callable(M)}
        dtype = widest(*start, *noise.values())
        self.x0, self.P0 = (jnp.asarray(x, dtype) for x in start)
        self.parameters = _as_values({} if parameters is None else parameters, dtype)
        for name, given, axes in (("f", f, 1), ("h", h, 1), ("Q", Q, 2), ("R", R, 2)):
            setattr(self, name, None if name in noise else cast(Function(name, given, axes), dtype))

        if inputs is None and isinstance(input_names, Sequence):
            inputs = len(input_names)
        self._counted = inputs is not None
        inputs = None if inputs is None else as_count("inputs", inputs)
        self._survey = found = survey(self._functions, self.x0, self.parameters, inputs)
        self.inputs, self.outputs = found.inputs, found.outputs
        for name, M in noise.items():
            size = self.states if name == "Q" else self.outputs
            M = as_covariance(name, M.reshape(1, 1) if size == 1 and not M.ndim else M, size)
            setattr(self, name, jnp.asarray(M, dtype))
        common_length(noise)

        if not continuous and any(x is not None for x in (period, solver, tolerance, substeps)):
            raise InputError("period, solver, tolerance and substeps need continuous=True")
        if linearization is not None:
            check_kind("linearization", linearization, Unscented, "Unscented()")
        self.continuous, self.linearization = bool(continuous), linearization
        self._integrator = Integrator(solver, tolerance, substeps)
        self.period = None if period is None else jnp.asarray(as_times("period", period, ()), dtype)
        self._is_arithmetic = found.arithmetic and (not continuous or substeps is not None)
        self._can_batch = not (found.lapack or self._integrator.calls_lineax)
        self._stated = isinstance(angles, Mapping)
        if not isinstance(angles, Mapping):
            angles = dict.fromkeys(np.ravel(angles).tolist(), _RADIANS)
        self._describe(angles, disturbances, output_names, input_names)
        self.angles = tuple(dict(self._periods))

    def replace(self, **changes: Any) -> "NonlinearModel":
        """A checked copy with some of the constructor's arguments changed."""
        names = "f h Q R x0 P0 parameters continuous linearization period disturbances"
        kept = {x: getattr(self, x) for x in (*names.split(), "output_names", "input_names")}
        kept |= {x: getattr(self._integrator, x) for x in ("solver", "tolerance", "substeps")}
        kept["inputs"] = self.inputs if self._counted else None
        kept["angles"] = dict(self._periods) if self._stated else self.angles
        return NonlinearModel(**(kept | changes))

    def matrices(self) -> dict[str, Matrix]:
        return {name: M for name in "QR" if not callable(M := getattr(self, name))}

    @property
    def _functions(self) -> dict[str, Function]:
        return {name: f for name in "fhQR" if isinstance(f := getattr(self, name), Function)}

    def observe(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        return self._observe(x, P, row, sample)[:2]

    def predict(self, x: Array, P: Array, row: Row, sample: Sample) -> tuple[Array, Row]:
        return self._predict(x, P, row, sample)[:2]

    def _observe(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        output, R, at = self._at(self.h, "R", x, row, sample)
        y, (C, Phi, D), R = output(*at), derivatives(output, at), R(x)
        if self.linearization is not None:
            points = x[None, :] + self.linearization._offsets(P)
            changes = self._each(lambda point: self._near(0, output(point, *at[1:]) - y), points)
            y, C, R = self.linearization._fit(x, P, y, changes, C, R)
        # What h gives for a sensor with no reading does not matter, and is often undefined.
        defined = _is_finite(y, C, Phi, diagonal(R)) & (diagonal(R) >= 0)
        counts = defined | sample.seen
        y, C, Phi = jax.tree.map(lambda M: jnp.where(counts, M.T, 0).T, (y, C, Phi))
        R = jnp.where(counts[:, None] & counts[None, :], R, jnp.eye(len(R), dtype=R.dtype))
        failure = _failure(Status.H_NOT_FINITE, (sample.seen & ~defined).any(), x, P)
        y = self._near(jnp.where(sample.seen, sample.y, y), y)
        return Evaluated(y, _with(row, "Phi", Phi, C=C, D=D, R=R), failure)

    def _predict(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        # A solver takes seconds to trace, and a program is traced several times.
        move = _move_traced_once if self.continuous else NonlinearModel._move
        return move(self, x, P, row, sample)

    def _move(self, x: Array, P: Array, row: Row, sample: Sample) -> Evaluated:
        f, noise, at = self._at(self.f, "Q", x, row, sample)
        offsets = None if self.linearization is None else self.linearization._offsets(P)
        if self.continuous:
            dt = jnp.asarray(as_dt(self, sample.dt, ()))
            dt = jnp.where(dt >= 0, dt, jnp.nan)
            motion, started, solved = self._integrator(f, noise, at, offsets, P, dt, self._each)
            following, offsets, A, Q, Psi, B = motion
        else:
            following, (A, Psi, B), Q = f(*at), derivatives(f, at), noise(x)
            started, solved = False, True
            if offsets is not None:
                periods = sorted({_RADIANS, _DEGREES, *dict(self._periods).values()})
                change = functools.partial(unwrapped_change, lambda x: f(x, *at[1:]), x, periods)
                offsets = self._each(change, offsets)
        if self.linearization is not None and offsets is not None:
            following, A, Q = self.linearization._fit(x, P, following, offsets, A, Q)
        negative = (diagonal(Q) < -1e-6 * jnp.abs(diagonal(P))).any()
        undefined = ~_is_finite(following, A, Psi, diagonal(Q)).all() | negative
        cause = jnp.where(started, Status.NOT_INTEGRATED, Status.F_NOT_FINITE)
        failure = _failure(cause, undefined | jnp.logical_not(solved), x, P)
        row = _with(row, "Psi", Psi, A=A, B=B, Q=Q)
        return Evaluated(jnp.where(solved, following, jnp.nan), row, failure)

    def _each(self, function: Callable[[Array], Any], points: Array) -> Any:
        """`vmap`, but for LAPACK on a CPU. `jacfwd` is safe: it only adds right-hand sides."""
        if self._survey.lapack and on_cpu():
            return jax.lax.map(function, points)
        return jax.vmap(function)(points)

    def _at(
        self, function: Function, noise: str, x: Array, row: Row, sample: Sample
    ) -> tuple[Callable[..., Array], Callable[[Array], Array], Point]:
        """`function` of (x, theta, a change in u), its noise by x, and where to differentiate."""
        u, theta = jnp.zeros(0, x.dtype) if sample.u is None else sample.u, theta_in(row)

        def value(of: Function, x: Array, theta: Array | None, change: Array | None) -> Array:
            p, acting = changed(self.parameters, u if change is None else u + change, row, theta)
            return of(x, acting, p)

        def covariance(x: Array) -> Array:
            return row[noise] if noise in row else value(getattr(self, noise), x, theta, None)

        # B and D are needed only to allow for inputs that may be unknown.
        change = None if sample.held is None or not len(u) else jnp.zeros_like(u)
        return functools.partial(value, function), covariance, (x, theta, change)

    def _warn_of_degrees(self, y: Values) -> None:
        """Warn of an angle with no period whose readings pass two turns, yet fit degrees."""
        for i in () if self._stated or is_traced(y) else self.angles:
            if 2 * _RADIANS < (largest := glance(_largest, y)[i]) < 1.1 * _DEGREES:
                warnings.warn(
                    f"output {i} is taken as an angle in radians, but reads {largest:.4g}. Give "
                    f"its period: angles={{{i}: 360}} for degrees, or {{{i}: 2 * math.pi}}",
                    ModelWarning,
                    stacklevel=4,
                )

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
def _works_with(structure: Any, leaves: tuple[tuple, ...], inputs: int) -> bool:
    """Cached, since a stream asks at every row."""
    model = structure.unflatten(jnp.zeros(*leaf) for leaf in leaves)
    try:
        return survey(model._functions, model.x0, model.parameters, inputs).outputs == model.outputs
    except InputError:
        return False


def _with(row: Row, fault: str, by_theta: Array | None, **matrices: Array | None) -> Row:
    """The row with the derivatives in theta and the other matrices, where they were asked for."""
    row = row if by_theta is None else row | {fault: row[fault] + by_theta}
    return row | {name: M for name, M in matrices.items() if M is not None}


def _is_finite(*parts: Array | None) -> Array:
    """For each row of these matrices and vectors side by side."""
    return jnp.isfinite(jnp.column_stack(jax.tree.leaves(parts))).all(axis=1)


def _failure(cause: Array | int, failed: Array, x: Array, P: Array) -> Array:
    """A function is not to blame if the estimate that it was given had failed already."""
    blamed = failed & jnp.isfinite(x).all() & jnp.isfinite(P).all()
    return jnp.where(blamed, cause, Status.OK).astype(jnp.int32)


def _as_values(given: Mapping[str, Numbers], dtype: np.dtype) -> dict[str, Array]:
    if not isinstance(given, Mapping) or not all(isinstance(x, str) and x for x in given):
        raise InputError(f'parameters must map names to numbers, as {{"mass": 2.0}}: {given!r}')
    if OFFSET in given:
        raise InputError(f"a parameter may not be called {OFFSET!r}, which stands for the inputs")
    values = {}
    for name, value in given.items():
        array = as_floats(label := f"the parameter {name!r}", value)
        values[name] = jnp.asarray(as_finite(label, array, array.shape), dtype)
    return values


def _largest(xp: ModuleType, y: Values) -> Values:
    return xp.abs(xp.nan_to_num(y)).reshape(-1, y.shape[-1]).max(axis=0)
