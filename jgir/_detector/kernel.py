"""The inner loop of the batch search: a few multiplications per (run, row, onset).

It takes a strip of onsets through all ages, with a block of runs vectorised. The age rides in the
low bits of h, so one integer maximum does the work of an argmax.
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

STRIP = 8
"""Onsets per strip when the loop is one kernel: few enough for the first-level cache."""

_take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def as_strips(
    G: Float[Array, "ages p m T"], U: Float[Array, "ages m m T"], strip: int
) -> Float[Array, "strips ages entries strip"]:
    """G and U's lower triangle in the order in which the loop reads them, so that they prefetch."""
    ages, _, m, rows = G.shape
    entries = jnp.concatenate([G.reshape(ages, -1, rows), *(U[:, i, : i + 1] for i in range(m))], 1)
    entries = jnp.pad(entries, ((0, 0), (0, 0), (0, -rows % strip)))
    return jnp.moveaxis(entries.reshape(*entries.shape[:2], -1, strip), 2, 0)


def scan_ages(
    strips: Float[Array, "strips ages entries strip"],
    white: Float[Array, "p T runs"],
    m: int,
    min_age: int,
) -> tuple[Float[Array, "T runs"], Int[Array, "T runs"]]:
    """Each row's largest `|U d|^2`, and its age or -1."""
    (count, ages, _, strip), (p, rows, _) = strips.shape, white.shape
    integer = jnp.int64 if white.dtype == jnp.float64 else jnp.int32
    low = 2 ** (ages - 1).bit_length() - 1
    ahead = [jnp.pad(channel, ((0, strip), (0, 0))) for channel in white]

    def follow(number: Array, best: Array) -> Array:
        def step(age: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            (d, best), first = carry, number * strip + age
            entry = iter(_take(_take(strips, number, 1)[0], age, 1)[0, :, :, None])
            for i in range(p):
                now = _take(ahead[i], first, strip)
                d = [d[j] + next(entry) * now for j in range(m)]
            z = [_add([next(entry) * d[j] for j in range(i + 1)]) for i in range(m)]
            bits = lax.bitcast_convert_type(_add([value * value for value in z]), integer)
            key = (bits & ~low) | (low - age).astype(integer)
            if min_age:
                key = jnp.where(age >= min_age, key, -1)
            return d, _put(best, jnp.maximum(key, _take(best, first, strip)), first, 0)

        d = [jnp.zeros_like(ahead[0][:strip])] * m
        return lax.fori_loop(0, jnp.minimum(ages, rows - number * strip), step, (d, best))[1]

    best = lax.fori_loop(0, count, follow, jnp.full(ahead[0].shape, -1, integer))[:rows]
    h = lax.bitcast_convert_type(jnp.maximum(best, 0) & ~low, white.dtype)
    return h, jnp.where(best < 0, -1, low - (best & low)).astype(jnp.int32)


def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
