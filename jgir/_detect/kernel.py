"""The inner loops of the batch search, which take a strip of onsets through all ages.

A block of runs is vectorised. The age rides in the low bits of h, so one integer maximum does the
work of an argmax.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.entrywise import Entries, entrywise
from .._core.hooks import recomputed
from .._core.types import Tree
from .gir import Candidate, Response, advance_candidate, new_candidate, older, ratio, tie_weight

STRIP = 8
"""Onsets per strip when the loop is one kernel: few enough for the first-level cache."""

_take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)

Winners = tuple[Float[Array, "T runs"], Int[Array, "T runs"]]
"""Each row's largest h, times its tie weight, and its age or -1."""


def is_crowded(dtype: np.dtype, ages: int) -> bool:
    """In float32 a long window would take too many of h's bits."""
    return dtype == jnp.float32 and ages > 256


def _largest(
    advance: Callable[[Tree, Array, Array], tuple[Tree, Array]],
    start: Tree,
    like: Float[Array, "T runs"],
    strip: int,
    ages: int,
    min_age: int,
) -> Winners:
    """`advance(state, the strip's number, age)` gives the next state and h, (strip, runs)."""
    (rows, runs), integer = like.shape, jnp.int64 if like.dtype == jnp.float64 else jnp.int32
    low = 2 ** (ages - 1).bit_length() - 1

    def follow(number: Array, best: Array) -> Array:
        def step(age: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            (state, h), best = advance(carry[0], number, age), carry[1]
            first = number * strip + age
            key = (lax.bitcast_convert_type(h, integer) | low) - age.astype(integer)
            if min_age:
                key = jnp.where(age >= min_age, key, -1)
            return state, _put(best, jnp.maximum(key, _take(best, first, strip)), first, 0)

        return lax.fori_loop(0, jnp.minimum(ages, rows - number * strip), step, (start, best))[1]

    nothing = jnp.full((rows + strip, runs), -1, integer)
    best = lax.fori_loop(0, -(-rows // strip), follow, nothing)[:rows]
    h = lax.bitcast_convert_type(jnp.maximum(best, 0) & ~low, like.dtype)
    return h, jnp.where(best < 0, -1, low - (best & low)).astype(jnp.int32)


def as_strips(
    G: Float[Array, "ages p m T"], U: Float[Array, "ages m m T"], strip: int
) -> Float[Array, "strips ages entries strip"]:
    """G and U's lower triangle in the order in which the loop reads them, so that they prefetch."""
    ages, _, m, rows = G.shape
    entries = jnp.concatenate([G.reshape(ages, -1, rows), *(U[:, i, : i + 1] for i in range(m))], 1)
    entries = jnp.pad(entries, ((0, 0), (0, 0), (0, -rows % strip)))
    return jnp.moveaxis(entries.reshape(*entries.shape[:2], -1, strip), 2, 0)


def search_shared(
    strips: Float[Array, "strips ages entries strip"],
    white: Float[Array, "p T runs"],
    m: int,
    min_age: int,
) -> Winners:
    """For runs that share G and E's factor U: only d is their own, and `h = |U d|^2`."""
    _, ages, _, strip = strips.shape
    ahead = [jnp.pad(channel, ((0, strip), (0, 0))) for channel in white]

    def advance(d: list[Array], number: Array, age: Array) -> tuple[list[Array], Array]:
        entry = iter(_take(_take(strips, number, 1)[0], age, 1)[0, :, :, None])
        for channel in ahead:
            now = _take(channel, number * strip + age, strip)
            d = [d[j] + next(entry) * now for j in range(m)]
        z = [_add([next(entry) * d[j] for j in range(i + 1)]) for i in range(m)]
        return d, _add([value * value for value in z])

    start = [jnp.zeros_like(ahead[0][:strip])] * m
    return _largest(advance, start, white[0], strip, ages, min_age)


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _advance(
    candidate: Candidate, row: Response, white: Array, f: Array, weight: Array
) -> tuple[Candidate, Array]:
    candidate = advance_candidate(candidate, row, f, white)[0]
    return candidate, weight * ratio(candidate)


def search_by_age(
    responses: Response, white: Float[Array, "p T runs"], shape: Float[Array, " ages"], min_age: int
) -> tuple[Winners, Candidate]:
    """`search_apart` for a GPU: a pass takes one age at every row. It gives the winners too."""
    n, m, rows, runs = responses.drive.shape
    given = jax.tree.map(lambda x: Entries.of(x, 2), (responses, white))
    row = lax.broadcasted_iota(jnp.int32, (rows, runs), 0)

    def step(carry: tuple[Candidate, PyTree], at: tuple[Array, Array]) -> tuple[PyTree, None]:
        (candidate, best), (age, f) = carry, at
        candidate = jax.tree.map(lambda x: older(x, 0), candidate)
        scalars = map(Entries.of, (f, tie_weight(age, f.dtype)))
        candidate, entry = entrywise(_advance, candidate, *given, *scalars)
        h, (highest, winner) = entry.table[()], best[0]
        wins = (age >= min_age) & (age <= row) & ((h > highest) | jnp.isnan(h) | (winner < 0))
        best = jax.tree.map(functools.partial(jnp.where, wins), ((h, age), candidate), best)
        return (candidate, best), None

    start = jax.tree.map(lambda x: Entries.of(x, 2), new_candidate(n, m, shape.dtype, rows, runs))
    nothing = (jnp.zeros_like(white[0]), jnp.full_like(row, -1)), start
    ages = jnp.arange(len(shape), dtype=jnp.int32)
    winners, best = lax.scan(recomputed(step), (start, nothing), (ages, shape))[0][1]
    return winners, jax.tree.map(Entries.stacked, best, is_leaf=lambda x: isinstance(x, Entries))


def search_apart(
    responses: Response, white: Float[Array, "p T runs"], shape: Float[Array, " ages"], min_age: int
) -> Winners:
    """For runs that share nothing. Each array of `responses` ends in the axes (T, runs)."""
    n, m, _, runs = responses.drive.shape
    rows = jax.tree.map(lambda x: Entries.of(x, 2), (responses, white))
    by_age = (shape, tie_weight(jnp.arange(len(shape)), shape.dtype))

    def advance(candidate: Candidate, onset: Array, age: Array) -> tuple[Candidate, Array]:
        now = jax.tree.map(lambda x: _take(x, onset + age, 1), rows)
        candidate, h = entrywise(
            _advance, candidate, *now, *(Entries.of(_take(x, age, 1)[0]) for x in by_age)
        )
        # A NaN may have its sign bit set, and must win all the same.
        return candidate, jnp.abs(h.table[()])

    start = jax.tree.map(lambda x: Entries.of(x, 2), new_candidate(n, m, shape.dtype, 1, runs))
    return _largest(advance, start, white[0], 1, len(shape), min_age)
