"""Look inside traced programs."""

import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_LAPACK = """
cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve
tridiagonal tridiagonal_solve
"""


def nested(values: object) -> Iterator[Any]:
    """The traced programs among these values, and all that are inside them."""
    for value in jax.tree.leaves(values):
        if isinstance(value, Jaxpr | ClosedJaxpr):
            yield value
            yield from nested([list(x.params.values()) for x in value.eqns])


def equations(programs: object) -> Iterator[JaxprEqn]:
    return (equation for program in nested(programs) for equation in program.eqns)


def lapack_batch(programs: object) -> int:
    """The most matrices that one call to LAPACK takes in these traced programs, or 0.

    More than one can deadlock on a CPU: see `_one_at_a_time` in `linalg`.
    """
    names = _LAPACK.split()
    calls: list[Any] = [x for x in equations(programs) if x.primitive.name in names]
    return max((math.prod(v.aval.shape[:-2]) for x in calls for v in x.invars), default=0)
