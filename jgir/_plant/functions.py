"""The user's functions of `(x, u, p)`: as pytrees, and what tracing them reveals."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from .._core.errors import InputError
from .._core.hooks import is_traced
from .._core.linalg import SMALL
from .._core.programs import equations, lapack_batch, nested
from .._core.types import Row, Values
from .parameters import OFFSET

_MOST_INPUTS = 64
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
    errors: list[InputError] = []
    for count in range(_MOST_INPUTS + 1) if inputs is None else [inputs]:
        try:
            return _survey(functions, x, p, count)
        except InputError as error:
            errors.append(error)
    # Most of these only say that u had the wrong length, and a true mistake says something else.
    of_length = (IndexError, TypeError, ValueError)
    raise max(
        reversed(errors),
        key=lambda error: (
            type(error.__cause__) not in of_length,
            "(0,)" not in str(error),
            error.__cause__ is None,
        ),
    )


def _survey(functions: Mapping[str, Function], x: Array, p: Row, inputs: int) -> Survey:
    u = jax.ShapeDtypeStruct((inputs,), x.dtype)
    traced = {}
    for name, function in functions.items():
        try:
            _check_indices(function, x, inputs, p)
            # A new function each time, or JAX would give the program that it traced last time.
            traced[name] = jax.make_jaxpr(lambda x, u, p, f: f(x, u, p))(x, u, p, function)
        except Exception as error:
            raise InputError(_explained(name, error, len(x), inputs, p)) from error
    n, outputs = len(x), traced["h"].out_avals[0].size
    for name, shape in {"f": (n,), "h": (outputs or 1,), "Q": (n, n), "R": (outputs,) * 2}.items():
        if name in traced and (found := traced[name].out_avals[0].shape) != shape:
            raise InputError(f"{name}(x, u, p) must have shape {shape}, but has shape {found}")

    def reads(jaxpr: Jaxpr) -> tuple[str, ...]:
        used = {id(v) for v in jaxpr.outvars} | {id(v) for x in jaxpr.eqns for v in x.invars}
        named = zip([OFFSET, *sorted(p)], jaxpr.invars[1 : len(p) + 2], strict=True)
        return tuple(name for name, variable in named if id(variable) in used)

    known, programs = set(_ARITHMETIC.split()), list(traced.values())
    arithmetic = all(
        x.primitive.name in known
        and all(getattr(v.aval, "size", 0) <= SMALL**2 for v in (*x.invars, *x.outvars))
        for x in equations(programs)
    )
    read = reads(traced["f"].jaxpr), reads(traced["h"].jaxpr)
    return Survey(inputs, outputs, read, arithmetic, lapack_batch(programs) > 0, _digest(programs))


def _check_indices(function: Function, x: Array, inputs: int, p: Row) -> None:
    """JAX reads the last entry for an index past the end, where NumPy raises IndexError."""
    own_x, own_u = np.ones(x.shape, x.dtype), np.ones(inputs, x.dtype)
    for call in (lambda x, p: function(own_x, own_u, p), lambda x, p: function(x, own_u, p)):
        try:
            with np.errstate(all="ignore"):
                jax.eval_shape(call, x, p)
            return
        except IndexError:
            raise
        except Exception:
            # It needs JAX arrays, or has a mistake that tracing will show.
            continue


def _explained(name: str, error: Exception, n: int, inputs: int, p: Row) -> str:
    if isinstance(error, KeyError):
        return f"{name} reads p[{error}], but the parameters are {list(p)}"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy and math, "
            f"and with jnp.where in place of if ({type(error).__name__})"
        )
    text = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
    sizes = f"{n} states" + (f" and {inputs} inputs" if inputs < _MOST_INPUTS else "")
    return f"{name}(x, u, p) fails for {sizes}: {text}"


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


def derivatives(function: Callable[..., Array], *arguments: Array | None) -> tuple[Any, ...]:
    """The Jacobian in each argument, or None for one that is None.

    Each is taken alone, so that an infinite slope in one argument does not spoil the others.
    """
    return tuple(
        None if value is None else jax.jacfwd(function, i)(*arguments)
        for i, value in enumerate(arguments)
    )
