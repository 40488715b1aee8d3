"""The user's functions of `(x, u, p)`: what tracing them reveals, and what they give at points."""

import hashlib
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import SMALL, cast
from .._core.programs import equations, lapack_batch, nested
from .._core.types import Numbers, Row, Values
from .parameters import GAIN, OFFSET

if TYPE_CHECKING:
    from .nonlinear import NonlinearModel

_MOST_INPUTS = 64
_SCALES = np.repeat([1e-2, 0.3, 1, 3, 10, 100, 1e4], 4)
_ARITHMETIC = """
abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp concatenate
convert_element_type copy cos cosh custom_jvp_call div dot_general dynamic_slice eq erf exp expm1
floor ge gt integer_pow iota jit le log log1p logistic lt max min mul ne neg not or pad pow
reduce_sum rem reshape round rsqrt select_n sign sin sinh slice split sqrt square squeeze stack
stop_gradient sub tan tanh transpose unstack
"""


class Function(eqx.Module):
    """A function, or a module with arrays such as a network, whose only leaves are those arrays."""

    arrays: list[Array | None]
    rest: tuple[Any, tuple[object, ...]] = eqx.field(static=True)
    axes: int = eqx.field(static=True)
    """Those of its result. A single number may come with none."""

    def __init__(self, name: str, function: object, axes: int) -> None:
        if isinstance(function, type) or not callable(function):
            raise InputError(f"{name} must be a function of (x, u, p), but is {function!r}")
        if isinstance(function, Function):
            self.arrays, self.rest = function.arrays, function.rest
        else:
            leaves, structure = jax.tree.flatten(function)
            self.arrays = [jnp.asarray(x) if eqx.is_array(x) else None for x in leaves]
            self.rest = structure, tuple(None if eqx.is_array(x) else x for x in leaves)
        self.axes = axes

    def __call__(self, x: Values, u: Values | None, p: Row) -> Array:
        structure, others = self.rest
        leaves = (b if a is None else a for a, b in zip(self.arrays, others, strict=True))
        # The default precision is TF32 on recent GPUs, which keeps three digits.
        with jax.default_matmul_precision("highest"):
            value = jnp.asarray(structure.unflatten(leaves)(x, u, dict(p)), x.dtype)
        return value if value.ndim else value.reshape((1,) * self.axes)


class Survey(NamedTuple):
    inputs: int
    outputs: int
    reads: tuple[tuple[str, ...], tuple[str, ...]]
    """The parameters that f and h depend on, with "u" for the inputs."""
    arithmetic: bool
    """Whether they do nothing but arithmetic on small arrays."""
    lapack: bool
    """Whether any of them calls LAPACK."""
    digest: str
    """Of their programs, with the constants that they read from outside."""


def survey(functions: Mapping[str, Function], x: Array, p: Row, inputs: int | None) -> Survey:
    """Check the functions by tracing them. By default `inputs` is the least that they work with."""

    def telling(error: InputError) -> tuple[bool, ...]:
        """Most only say that u had the wrong length, and a true mistake says something else."""
        of_length = type(error.__cause__) in (IndexError, TypeError, ValueError)
        return not of_length, "(0,)" not in str(error), error.__cause__ is None

    errors: list[InputError] = []
    for count in range(_MOST_INPUTS + 1) if inputs is None else [inputs]:
        try:
            return _survey(functions, x, p, count)
        except InputError as error:
            errors.append(error)
    raise max(reversed(errors), key=telling)


def _survey(functions: Mapping[str, Function], x: Array, p: Row, inputs: int) -> Survey:
    traced = {
        name: _trace(name, f, x, np.ones(inputs, x.dtype), p) for name, f in functions.items()
    }
    n, outputs = len(x), traced["h"].out_avals[0].size
    for name, shape in {"f": (n,), "h": (outputs or 1,), "Q": (n, n), "R": (outputs,) * 2}.items():
        if name in traced and (found := traced[name].out_avals[0].shape) != shape:
            raise InputError(f"{name}(x, u, p) must have shape {shape}, but has shape {found}")

    def reads(jaxpr: Jaxpr) -> tuple[str, ...]:
        used = {id(v) for v in jaxpr.outvars} | {id(v) for x in jaxpr.eqns for v in x.invars}
        _, u, *values = jaxpr.invars[: len(p) + 2]
        named = {OFFSET: u, GAIN: u} | dict(zip(sorted(p), values, strict=True))
        return tuple(name for name, variable in named.items() if id(variable) in used)

    known, programs = set(_ARITHMETIC.split()), list(traced.values())
    arithmetic = all(
        x.primitive.name in known
        and all(getattr(v.aval, "size", 0) <= SMALL**2 for v in (*x.invars, *x.outvars))
        for x in equations(programs)
    )
    read = reads(traced["f"].jaxpr), reads(traced["h"].jaxpr)
    return Survey(inputs, outputs, read, arithmetic, lapack_batch(programs) > 0, _digest(programs))


def _trace(name: str, function: Function, x: Array, u: np.ndarray, p: Row) -> ClosedJaxpr:
    try:
        _check_indices(function, x, u, p)
        # A new function each time, or JAX would give the program that it traced last time.
        return jax.make_jaxpr(lambda x, u, p, f: f(x, u, p))(x, u, p, function)
    except KeyError as error:
        raise InputError(f"{name} reads p[{error}], but the parameters are {list(p)}") from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy and math, "
            f"and with jnp.where in place of if ({type(error).__name__})"
        ) from error
    except Exception as error:
        text = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
        sizes = f"{len(x)} states" + (f" and {len(u)} inputs" if len(u) < _MOST_INPUTS else "")
        raise InputError(f"{name}(x, u, p) fails for {sizes}: {text}") from error


def _check_indices(function: Function, x: Array, u: np.ndarray, p: Row) -> None:
    """JAX reads the last entry for an index past the end, where NumPy raises IndexError."""
    ones = np.ones(x.shape, x.dtype)
    for call in (lambda x, p: function(ones, u, p), lambda x, p: function(x, u, p)):
        try:
            with np.errstate(all="ignore"):
                jax.eval_shape(call, x, p)
            return
        except IndexError:
            raise
        except Exception:
            # It needs JAX arrays, or has a mistake that tracing will show.
            continue


def _digest(programs: list[ClosedJaxpr]) -> str:
    # A callback is shown with its address, which is another each time.
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(programs)).encode())
    constants = [x for program in nested(programs) for x in getattr(program, "consts", ())]
    constants += [v.val for x in equations(programs) for v in x.invars if isinstance(v, Literal)]
    for value in constants:
        if not is_traced(value):
            is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def behaviour(model: "NonlinearModel") -> dict[str, Numbers]:
    """What a model's functions give at fixed points, by which a checkpoint knows the model.

    Their text would change with a comment and miss a constant from another file, and their traced
    form changes with JAX. Checkpoints store the digest of these arrays, so they must never change.
    """
    count, n = len(_SCALES), model.states
    waves = np.cos(2.4 * np.arange(1, 1 + count * (n + model.inputs)) ** 1.5).reshape(count, -1)
    # Half are positive, for functions that take roots and logarithms.
    waves[::2] = np.abs(waves[::2])
    waves *= _SCALES[:, None]
    # Single precision, so that the points are the same whatever the model's own.
    own = (model.x0, model.P0, model._functions, model.parameters)
    x0, P0, functions, p = cast(cast(jax.device_get(own), np.float32), np.float64)
    spread = np.sqrt(np.diag(P0))
    states = x0 + np.where(spread > 0, spread, 1) * waves[:, :n]
    with jax.enable_x64(True):
        values = jax.device_get(_evaluate(functions, p, states, waves[:, n:], model._survey))
    parts: dict[str, Numbers] = {x: np.nan_to_num(y).clip(-1e30, 1e30) for x, y in values.items()}
    parts |= {f"parameter {name}": model.parameters[name] for name in sorted(model.parameters)}
    points = model.linearization
    parts["unscented"] = [] if points is None else [points.alpha, points.beta, points.kappa]
    parts["time"] = [model.continuous, 0 if model.period is None else model.period]
    if any(period != 2 * np.pi for _, period in model._periods):
        parts["periods"] = [period for _, period in model._periods]
    return parts | {"angles": model.angles}


@eqx.filter_jit
def _evaluate(functions: dict[str, Function], p: Row, xs: Values, us: Values, _: Survey) -> Row:
    """The survey's digest has it compiled anew for other constants."""
    return jax.lax.map(lambda at: {x: f(at[0], at[1], p) for x, f in functions.items()}, (xs, us))
