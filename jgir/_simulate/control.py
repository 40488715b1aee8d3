"""Feedback for `simulate`. A controller knows the nominal model, and never the true plant."""

import abc
import warnings
from collections.abc import Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import as_finite, as_floats, as_matrix, as_scalar, check_shape
from .._core.errors import InputError, ModelWarning
from .._core.hooks import is_traced
from .._core.linalg import dot, whiten
from .._core.types import Matrix, Numbers, Row, Values
from .._filter.filters import AbstractFilter, Kalman
from .._filter.pipeline import Pipeline, PipelineState
from .._plant.convert import check_period, sample_time_of
from .._plant.log_checks import block
from .._plant.model import AbstractModel, Model, over_all_states, plant_states
from .._plant.sample import Sample

State = TypeVar("State")
_Counted = tuple[Array, Array]
"""A controller's own state, and the row."""


class AbstractController(eqx.Module, Generic[State]):
    """Feedback for `simulate`: `u[k]` from `y[k]` and a state of the controller's own."""

    @abc.abstractmethod
    def init(self, model: AbstractModel) -> State:
        """The controller's state at row 0."""

    @abc.abstractmethod
    def __call__(self, state: State, y: Float[Array, " p"]) -> tuple[State, Float[Array, " l"]]:
        """The next state, and this row's input. y lacks `D u`, which is not known yet."""

    def after_row(self, state: State, model: AbstractModel, sample: Sample) -> State:
        """The state once the row's whole y and u are known, which an observer needs."""
        return state

    def after_saturation(self, old: State, new: State, model: AbstractModel, cut: Array) -> State:
        """The state to go on with, where the limits `cut` so much, (l,), off the row's input."""
        return new


class PI(AbstractController[_Counted]):
    """`u[k] = proportional e[k] + integral sum_{j<k} e[j]`, with `e = setpoint - y`.

    The gains are (l, p). `setpoint` is (p,), or (T, p) by row, and 0 by default.
    """

    proportional: Float[Array, "l p"]
    integral: Float[Array, "l p"]
    setpoint: Float[Array, "*T p"] | None = None

    def __init__(
        self, proportional: Numbers, integral: Numbers, *, setpoint: Numbers | None = None
    ) -> None:
        self.proportional = jnp.asarray(as_finite("proportional", proportional, ("l", "p")))
        self.integral = jnp.asarray(as_finite("integral", integral, self.proportional.shape))
        self.setpoint = _as_setpoint(setpoint, self.proportional.shape[1])

    def init(self, model: AbstractModel) -> _Counted:
        check_shape("proportional", self.proportional, (model.inputs, model.outputs))
        return jnp.zeros(model.outputs, model.x0.dtype), jnp.int32(0)

    def __call__(self, state: _Counted, y: Float[Array, " p"]) -> tuple[_Counted, Array]:
        total, row = state
        y = y - _at_row(self.setpoint, row)
        return (total + y, row + 1), -dot(self.proportional, y) - dot(self.integral, total)

    def after_saturation(
        self, old: _Counted, new: _Counted, model: AbstractModel, cut: Array
    ) -> _Counted:
        return _without_windup(self.integral, old[0], new[0], cut), new[1]


class LinearController(AbstractController[_Counted]):
    """A linear system from `setpoint - y` to u, as in python-control's `feedback(plant * system)`.

    `system` is a state space or transfer function of python-control or `scipy.signal`, or discrete
    matrices `(A, B, C, D)`. One in continuous time is sampled every `period` by Tustin's rule.
    A design for positive feedback, as from `hinfsyn`, needs a minus sign. It takes one step a row,
    so `simulate` warns if its sample time is not that of the plant's rows.
    """

    A: Float[Array, "c c"]
    B: Float[Array, "c p"]
    C: Float[Array, "l c"]
    D: Float[Array, "l p"]
    setpoint: Float[Array, "*T p"] | None
    _period: float | None = eqx.field(static=True)

    def __init__(
        self, system: object, *, setpoint: Numbers | None = None, period: Numbers | None = None
    ) -> None:
        (A, B, C, D), self._period = _discrete_matrices(system, period)
        self.D = jnp.asarray(as_finite("the controller's D", D, ("l", "p")))
        (inputs, p), c = self.D.shape, len(A) if np.size(A) else 1
        for name, M, shape in (("A", A, (c, c)), ("B", B, (c, p)), ("C", C, (inputs, c))):
            M = as_finite(f"the controller's {name}", M, shape) if np.size(A) else np.zeros(shape)
            setattr(self, name, jnp.asarray(M))
        self.setpoint = _as_setpoint(setpoint, p)

    def init(self, model: AbstractModel) -> _Counted:
        note = ", from the model's outputs to its inputs"
        check_shape("the controller's D", self.D, (model.inputs, model.outputs), note)
        return jnp.zeros(len(self.A), model.x0.dtype), jnp.int32(0)

    def __call__(self, state: _Counted, y: Float[Array, " p"]) -> tuple[_Counted, Array]:
        x, row = state
        return state, dot(self.C, x) + dot(self.D, _at_row(self.setpoint, row) - y)

    def after_row(self, state: _Counted, model: AbstractModel, sample: Sample) -> _Counted:
        x, row = state
        return dot(self.A, x) + dot(self.B, _at_row(self.setpoint, row) - sample.y), row + 1


class _Observed(NamedTuple):
    estimate: PipelineState | Array
    total: Array
    row: Array
    u: Array
    """The row's input, which needs the model but not that row's y."""


class StateFeedback(AbstractController[_Observed]):
    """Feedback of the state x that an observer predicts from the rows before this one.

        u = u_rest - gain (x - x_rest) - integral sum_{j<k} (y[j] - setpoint[j])

    `gain` is (l, n), as from `control.dlqr`. `observer` is a filter, by default `Kalman()`, or the
    gain L, (n, p), of `x[k+1] = A x + B u + L (y - C x - D u)`, as from `control.dlqe`.

    `setpoint` is (p,) or (T, p), with NaN for an output that is free. At `x_rest` and `u_rest` the
    row's nominal matrices hold the outputs there; with no set-point both are 0. If the model is
    wrong, only `integral`, (l, p), removes the offset.
    """

    gain: Float[Array, "*T l n"]
    observer: AbstractFilter | Float[Array, "*T n p"]
    setpoint: Float[Array, "*T p"] | None
    integral: Float[Array, "l p"] | None

    def __init__(
        self,
        gain: Numbers,
        observer: AbstractFilter | Numbers | None = None,
        *,
        setpoint: Numbers | None = None,
        integral: Numbers | None = None,
    ) -> None:
        self.gain = jnp.asarray(as_matrix("gain", gain, "l", "n"))
        if observer is None or isinstance(observer, AbstractFilter):
            self.observer = observer or Kalman()
        else:
            self.observer = jnp.asarray(as_matrix("observer", observer, "n", "p"))
        self.setpoint = _as_setpoint(setpoint, "p", free=True)
        self.integral = None
        if integral is not None:
            self.integral = jnp.asarray(as_finite("integral", integral, (self.gain.shape[-2], "p")))

    def init(self, model: AbstractModel) -> _Observed:
        n, p = model.states, model.outputs
        as_matrix("gain", over_all_states("gain", self.gain, model, -1), model.inputs, n)
        if self.integral is not None:
            check_shape("integral", self.integral, (model.inputs, p))
        if self.setpoint is not None:
            check_shape("setpoint", self.setpoint, (*self.setpoint.shape[:-1], p))
        if isinstance(self.observer, AbstractFilter):
            estimate = Pipeline(model, self.observer).init()
        else:
            estimate = model.x0
            as_matrix("observer", over_all_states("observer", self.observer, model, -2), n, p)
        return self._state(model, estimate, jnp.zeros(p, model.x0.dtype), jnp.int32(0))

    def __call__(self, state: _Observed, y: Float[Array, " p"]) -> tuple[_Observed, Array]:
        return state, state.u

    def after_row(self, state: _Observed, model: AbstractModel, sample: Sample) -> _Observed:
        estimate, total, k, _ = state
        if isinstance(self.observer, AbstractFilter):
            assert isinstance(estimate, PipelineState)
            estimate = Pipeline(model, self.observer).step(estimate, sample)[0]
        else:
            assert not isinstance(estimate, PipelineState)
            y, row = model.observe(estimate, model.P0, Pipeline(model, Kalman()).row(k), sample)
            L = over_all_states("observer", _at_row(self.observer, k, 2), model, -2)
            estimate = model.predict(estimate, model.P0, row, sample)[0] + dot(L, sample.y - y)
        setpoint = _at_row(self.setpoint, k)
        total += jnp.where(jnp.isnan(setpoint), 0, sample.y - setpoint)
        return self._state(model, estimate, total, k + 1)

    def after_saturation(
        self, old: _Observed, new: _Observed, model: AbstractModel, cut: Array
    ) -> _Observed:
        if self.integral is None:
            return new
        total = _without_windup(self.integral, old.total, new.total, cut)
        return self._state(model, new.estimate, total, new.row)

    def _state(
        self, model: AbstractModel, estimate: PipelineState | Array, total: Array, k: Array
    ) -> _Observed:
        x, gain = estimate, over_all_states("gain", _at_row(self.gain, k, 2), model, -1)
        x = jnp.where(x.status.ok, x.x, jnp.nan) if isinstance(x, PipelineState) else x
        u, n = -dot(gain, x), plant_states(model)
        if self.setpoint is not None:
            rest = _rest(Pipeline(model, Kalman()).row(k), x[n:], _at_row(self.setpoint, k))
            u = rest[n:] - dot(gain[:, :n], x[:n] - rest[:n])
        u = u if self.integral is None else u - dot(self.integral, total)
        return _Observed(estimate, total, k, u)


def _without_windup(integral: Array, old: Array, new: Array, cut: Array) -> Array:
    """Each output's sum of errors, kept as it was if it would drive a saturated input further."""
    return jnp.where((integral * (new - old)[None, :] * cut[:, None] < 0).any(axis=0), old, new)


def as_limits(limits: Sequence[Numbers] | None, inputs: int) -> Float[Array, "2 l"] | None:
    if limits is None:
        return None
    ends = [as_floats("limits", end) for end in limits] if np.iterable(limits) else []
    fits = inputs and len(ends) == 2 and all(end.shape in ((), (inputs,)) for end in ends)
    if not fits or not (is_traced(ends) or np.less(*ends).all()):
        raise InputError(f"limits must be (low, high) for the {inputs} inputs, but is {limits!r}")
    return jnp.stack([jnp.broadcast_to(end, (inputs,)) for end in ends])


def as_controller(controller: object, model: AbstractModel) -> AbstractController:
    """A controller, or another library's system as one, checked against the model."""
    if not isinstance(controller, AbstractController):
        if isinstance(controller, type) or not hasattr(controller, "dt"):
            raise InputError(
                "controller must be such as PI(proportional, integral), StateFeedback(gain) or a "
                f"linear system of python-control, but is {type(controller).__name__}"
            )
        controller = LinearController(controller)
    eqx.filter_eval_shape(controller.init, model)
    if isinstance(controller, StateFeedback) and controller.setpoint is not None:
        _check_reachable(model, controller.setpoint)
    D = getattr(model, "D", None)
    own = controller.D if isinstance(controller, LinearController) else None
    if D is not None and own is not None and not is_traced(own, D) and np.dot(own, D).any():
        raise InputError(
            "the controller and the model both pass their input straight through, which is an "
            "algebraic loop. Give the controller a delay of one row, or a D of 0"
        )
    return controller


def warn_of_period(controller: AbstractController | None, dt: Values | None) -> None:
    """Rows may be uneven, so the controller is held against their median."""
    if not isinstance(controller, LinearController) or dt is None or is_traced(dt):
        return
    own, usual = controller._period, float(np.median(np.asarray(dt)))
    if own is not None and abs(usual - own) > 0.05 * own:
        warnings.warn(
            f"the controller is sampled every {own:g}, but takes a step at each of the plant's "
            f"rows, which are {usual:g} apart. Sample it every {usual:g}, or give dt={own:g}",
            ModelWarning,
            stacklevel=3,
        )


def controller_rows(controller: AbstractController | None, rows: int | None) -> int | None:
    """The rows that a ready controller's set-point and gains cover, checked against `rows`."""
    ready = isinstance(controller, PI | LinearController | StateFeedback)
    for name, constant in {"setpoint": 1, "gain": 2, "observer": 2}.items() if ready else ():
        value = getattr(controller, name, ())
        if getattr(value, "ndim", 0) > constant:
            if rows not in (None, len(value)):
                raise InputError(f"{name} varies over {len(value)} rows, but the run has {rows}")
            rows = len(value)
    return rows


def _as_setpoint(value: Numbers | None, outputs: int | str, free: bool = False) -> Array | None:
    if value is None:
        return None
    array = as_floats("setpoint", value)
    shape = ("T", outputs) if array.ndim == 2 else (outputs,)
    note = f", or (T, {outputs}) by row" * (array.ndim != 2)
    return jnp.asarray(as_finite("setpoint", array, shape, note, missing=free))


def _at_row(value: Array | None, row: Array, constant: int = 1) -> Array:
    """A value that has more axes than a `constant` one has time first. None stands for 0."""
    if value is None:
        return jnp.asarray(0.0)
    return value if value.ndim == constant else jnp.take(value, row, axis=0, mode="clip")


def _rest_equations(row: Mapping[str, Values], n: int) -> Matrix:
    """M in `M [x; u] = [0; y]`, for a plant of n states at rest with no disturbance."""
    A, C, inputs = row["A"][:n, :n], row["C"][:, :n], row["B" if "B" in row else "D"].shape[1]
    B = row["B"][:n] if "B" in row else np.zeros((n, inputs), A.dtype)
    D = row.get("D", np.zeros((len(C), inputs), A.dtype))
    return block([A - np.eye(n, dtype=A.dtype), B], [C, D])


def _rest(row: Row, disturbances: Array, setpoint: Array) -> Float[Array, " n+l"]:
    """The least state and input that keep the outputs at their set-point."""
    n, held = len(row["A"]) - len(disturbances), ~jnp.isnan(setpoint)
    right = jnp.pad(jnp.where(held, setpoint, 0) - row.get("cycle", 0), (n, 0))
    if len(disturbances):
        right -= dot(jnp.vstack([row["A"][:n, n:], row["C"][:, n:]]), disturbances)
    M = jnp.where(jnp.pad(held, (n, 0), constant_values=True)[:, None], _rest_equations(row, n), 0)
    # Unit columns, or an input in small units would be lost in M M'.
    energy = (M**2).sum(axis=0)
    scale = jnp.where(energy > 0, energy, 1) ** -0.5
    M *= scale[None, :]
    W = whiten(dot(M, M.T))[0]
    found = dot(M.T, W.T, W, right)
    # A second pass wins back the digits that M M' lost.
    return scale * (found + dot(M.T, W.T, W, right - dot(M, found)))


def _check_reachable(model: AbstractModel, setpoint: Array) -> None:
    if not isinstance(model, Model):
        raise InputError(
            "StateFeedback finds the rest for a setpoint only on a linear Model. Leave setpoint "
            "out, and give simulate u = u_rest + gain x_rest"
        )
    if is_traced(model, setpoint):
        return
    first = {x: np.array(M, float, ndmin=3)[0] for x, M in model.matrices().items()}
    M = _rest_equations(first, n := plant_states(model))
    wanted = np.pad(np.array(setpoint, float, ndmin=2), ((0, 0), (n, 0)))
    for held in np.unique(~np.isnan(wanted), axis=0):
        right = wanted[(~np.isnan(wanted) == held).all(axis=1)].T[held]
        missed = np.abs(M[held] @ np.linalg.lstsq(M[held], right)[0] - right)
        if (missed > 1e-4 * np.abs(right).max(axis=0)).any():
            raise InputError(
                f"the model's {model.inputs} inputs cannot hold its outputs at this setpoint. "
                "Give NaN for the outputs that are free"
            )


def _discrete_matrices(
    system: object, period: Numbers | None
) -> tuple[Sequence[np.ndarray], float | None]:
    """A, B, C and D, and the sample time if it is known and matters."""
    if isinstance(system, tuple | list) and len(system) == 4:
        if period is not None:
            raise InputError("period must be None, since (A, B, C, D) are taken as discrete")
        return system, None
    if (to_state_space := getattr(system, "to_ss", None)) is None:
        raise InputError(
            "system must be a linear system of python-control or scipy.signal, or matrices "
            f"(A, B, C, D), but is {type(system).__name__}. Linearise it, or subclass "
            "AbstractController"
        )
    try:
        system = to_state_space()
    except (ValueError, NotImplementedError, ImportError) as error:
        raise InputError(f"the controller has no state-space form: {error}") from None
    A, B, C, D = (np.asarray(getattr(system, name), float) for name in "ABCD")
    sample_time = sample_time_of("the controller", system) if A.size else None
    check_period("the controller", sample_time, period, "LinearController(system, period=0.1)")
    if sample_time != 0:
        return (A, B, C, D), sample_time
    step = float(as_scalar("period", period, positive=True))
    M = np.linalg.inv(np.eye(len(A)) - A * step / 2)
    return (2 * M - np.eye(len(A)), M @ B * step, C @ M, D + C @ M @ B * step / 2), step
