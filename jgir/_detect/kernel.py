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
_Advance = Callable[[Tree, Array, Array], tuple[Tree, Array]]
"""From the state, the strip's number and the age, the next state and h, (strip, runs)."""


def is_crowded(dtype: np.dtype, ages: int) -> bool:
    """In float32 a long window would take too many of h's bits."""
    return dtype == jnp.float32 and ages > 256


def _largest(
    stages: list[tuple[_Advance[Tree], Array | int]],
    start: Tree,
    like: Float[Array, "T runs"],
    strip: int,
    ages: int,
    min_age: int,
) -> Winners:
    """Each of `stages` takes the candidates on until they reach its age."""
    (rows, runs), integer = like.shape, jnp.int64 if like.dtype == jnp.float64 else jnp.int32
    low = 2 ** (ages - 1).bit_length() - 1

    def follow(number: Array, best: Array) -> Array:
        def step(
            advance: _Advance[Tree], age: Array, carry: tuple[Tree, Array]
        ) -> tuple[Tree, Array]:
            (state, h), best = advance(carry[0], number, age), carry[1]
            first = number * strip + age
            key = (lax.bitcast_convert_type(h, integer) | low) - age.astype(integer)
            if min_age:
                key = jnp.where(age >= min_age, key, -1)
            return state, _put(best, jnp.maximum(key, _take(best, first, strip)), first, 0)

        carry, age = (start, best), jnp.zeros_like(number)
        for advance, until in stages:
            stop = jnp.minimum(jnp.asarray(until, number.dtype), rows - number * strip)
            carry, age = lax.fori_loop(age, stop, functools.partial(step, advance), carry), stop
        return carry[1]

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
    return _largest([(advance, ages)], start, white[0], strip, ages, min_age)


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _advance(
    candidate: Candidate, row: Response, white: Array, f: Array, weight: Array
) -> tuple[Candidate, Array]:
    candidate = advance_candidate(candidate, row, f, white)[0]
    return candidate, weight * ratio(candidate)


def _advance_after(
    candidate: Candidate, row: Response, white: Array, f: Array, weight: Array
) -> tuple[Candidate, Array]:
    """Once a fault such as an impulse has stopped acting, the compiler can drop its terms."""
    row = row._replace(drive=jnp.zeros_like(row.drive), direct=jnp.zeros_like(row.direct))
    return _advance(candidate, row, white, jnp.zeros_like(f), weight)


def search_by_age(
    responses: Response, white: Float[Array, "p T runs"], shape: Float[Array, " ages"], min_age: int
) -> tuple[Winners, Candidate]:
    """`search_apart` for a GPU: a pass takes one age at every row. It gives the winners too."""
    n, m, rows, runs = responses.drive.shape
    given = jax.tree.map(lambda x: Entries.of(x, 2), (responses, white))
    row = lax.broadcasted_iota(jnp.int32, (rows, runs), 0)

    def step(carry: tuple[Candidate, PyTree], at: tuple[Array, ...]) -> tuple[PyTree, None]:
        (candidate, best), (age, f, weight) = carry, at
        candidate = jax.tree.map(lambda x: older(x, 0), candidate)
        scalars = map(Entries.of, (f, weight))
        candidate, entry = entrywise(_advance, candidate, *given, *scalars)
        h, (highest, _) = entry.table[()], best[0]
        wins = (age >= min_age) & (age <= row) & ~(h <= highest) & ~jnp.isnan(highest)
        best = jax.tree.map(functools.partial(jnp.where, wins), ((h, age), candidate), best)
        return (candidate, best), None

    start = jax.tree.map(lambda x: Entries.of(x, 2), new_candidate(n, m, shape.dtype, rows, runs))
    nothing = (jnp.full_like(white[0], -1), jnp.full_like(row, -1)), start
    ages = jnp.arange(len(shape), dtype=jnp.int32)
    by_age = (ages, shape, tie_weight(ages, shape.dtype))
    # With two ages to a pass, the candidates cross the memory half as often.
    (h, age), best = lax.scan(recomputed(step), (start, nothing), by_age, unroll=2)[0][1]
    best = jax.tree.map(Entries.stacked, best, is_leaf=lambda x: isinstance(x, Entries))
    return (jnp.maximum(h, 0), age), best


def search_apart(
    responses: Response, white: Float[Array, "p T runs"], shape: Float[Array, " ages"], min_age: int
) -> Winners:
    """For runs that share nothing. Each array of `responses` ends in the axes (T, runs)."""
    n, m, _, runs = responses.drive.shape
    rows = jax.tree.map(lambda x: Entries.of(x, 2), (responses, white))
    by_age = (shape, tie_weight(jnp.arange(len(shape)), shape.dtype))

    def advance(
        one: Callable[..., PyTree], candidate: Candidate, onset: Array, age: Array
    ) -> tuple[Candidate, Array]:
        now = jax.tree.map(lambda x: _take(x, onset + age, 1), rows)
        candidate, h = entrywise(
            one, candidate, *now, *(Entries.of(_take(x, age, 1)[0]) for x in by_age)
        )
        # A NaN may have its sign bit set, and must win all the same.
        return candidate, jnp.abs(h.table[()])

    start = jax.tree.map(lambda x: Entries.of(x, 2), new_candidate(n, m, shape.dtype, 1, runs))
    acts = jnp.where(shape != 0, jnp.arange(len(shape)) + 1, 0).max()
    stages = [(_advance, acts), (_advance_after, len(shape))]
    stages = [(functools.partial(advance, one), until) for one, until in stages]
    return _largest(stages, start, white[0], 1, len(shape), min_age)
