"""Functions of the inputs that act on a linear plant as further inputs."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import as_count, as_finite
from .._core.errors import InputError
from .._core.types import Numbers, Values

Factor = tuple[str, int, float]
"""A kind, the number of an input, and the number that the kind takes."""
Product = tuple[Factor, ...]
KINDS = ("minus", "equals", "cos", "sin")


class InputTerms(eqx.Module):
    """Adds `B z` to a `Model`'s next state and `D z` to its output, where z is a function of u.

    Each entry of z is one of `products`: a list of factors `(kind, j, number)`, which are

        "minus"        u[j] - number
        "equals"       1 where u[j] is that number, as for a mode, and else 0
        "cos", "sin"   of the angle u[j], whose period is that number

    The plant stays linear in its state, so the filter's gain does not depend on the data. A fault
    on an input acts through the model's own B and D alone.
    """

    products: tuple[Product, ...] = eqx.field(static=True)
    B: Float[Array, "n terms"]
    D: Float[Array, "p terms"]

    def __init__(self, products: Sequence[Sequence[Sequence[Any]]], B: Numbers, D: Numbers) -> None:
        try:
            self.products = tuple(tuple(map(_as_factor, product)) for product in products)
        except (TypeError, ValueError) as error:
            example = '[[("minus", 0, 0.0), ("equals", 1, 2.0)]]'
            raise InputError(f"products must be such as {example}: {error}") from None
        if not (self.products and all(self.products)):
            raise InputError("products must hold one or more lists, each with a factor")
        self.B = jnp.asarray(as_finite("the terms' B", B, ("n", len(self.products))))
        self.D = jnp.asarray(as_finite("the terms' D", D, ("p", len(self.products))))


def _as_factor(factor: Sequence[Any]) -> Factor:
    kind, input, number = factor
    if kind not in KINDS:
        raise ValueError(f"a kind is one of {', '.join(KINDS)}, not {kind!r}")
    if not math.isfinite(number) or (kind in KINDS[2:] and number <= 0):
        raise ValueError(f"{kind} cannot take {number}")
    return kind, as_count("the number of an input", input), float(number)


def known_modes(model: Any) -> dict[int, list[float]]:
    """The codes that each input can take, of those which act only through "equals"."""
    terms, found = getattr(model, "terms", None), {}
    for kind, j, code in (x for product in (terms.products if terms else ()) for x in product):
        linear = (M[..., j] for M in (model.B, model.D) if M is not None)
        if kind == "equals" and not any(map(np.any, linear)):
            found.setdefault(j, []).append(code)
    return found


def evaluate(products: Sequence[Product], u: Float[Values, "*T l"]) -> Any:
    """z, as (*T, terms). It is NaN where an input that it reads is."""
    xp = jnp if isinstance(u, jax.Array) else np

    def factor(kind: str, input: int, number: float) -> Values:
        value = u[..., input]
        if kind == "minus":
            return value - number
        if kind == "equals":
            return (value == number).astype(u.dtype) + 0 * value
        return getattr(xp, kind)(2 * math.pi / number * value)

    return xp.stack([math.prod(factor(*x) for x in product) for product in products], axis=-1)
