"""The tests that raise an alarm for a channel's other kinds of fault, row by row.

Each is a few sums that forget, with no search over the onset: that is left to `kinds.py`,
once there is an alarm. Most read r, the whitened innovation along the sensor's own direction, which
is white with unit variance while all is well.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.linalg import dot, inverse_root, reciprocal, total
from .._core.types import Values
from .._detect.gir import Candidate, Response, advance_candidate, new_candidate, ratio
from .._filter.pipeline import Innovation
from .constants import MEMORY, OUTLIER

_FREQUENCIES = np.pi * (np.arange(2, 96) + 0.5) / 96


class Sums(NamedTuple):
    """What an event or a withdrawn alarm sets back to 0."""

    ramp: Float[Array, " 2"]
    gain: Candidate
    noise: Float[Array, ""]
    cosines: Float[Array, " frequencies"]
    sines: Float[Array, " frequencies"]
    sine_rows: Float[Array, ""]


class Channel(NamedTuple):
    """One channel's state. `last` is its last value, or inf, and `centre` its recent mean."""

    sums: Sums
    last: Float[Array, ""]
    centre: Float[Array, ""]
    repeats: Float[Array, ""]
    missing: Float[Array, ""]


def start_channel(z: int, dtype: jnp.dtype) -> Channel:
    zero, waves = jnp.zeros((), dtype), jnp.zeros(len(_FREQUENCIES), dtype)
    sums = Sums(jnp.zeros(2, dtype), new_candidate(z, 1, dtype), zero, waves, waves, zero)
    return Channel(sums, zero + jnp.inf, zero, zero, zero)


def is_expected(seen: Any, held: Values | None) -> Any:
    """Whether a row could have had each reading, and is no gap in the whole log."""
    if seen.shape[-1] > 1:
        return seen.any(axis=-1)
    return seen[..., 0] | (True if held is None else ~held.any(axis=-1))


def advance_channel(
    channel: Channel,
    row: Response,
    innovation: Innovation,
    value: Float[Array, ""],
    is_output: Bool[Array, ""],
    resting: Bool[Array, ""],
    expected: Bool[Array, ""],
    reset: Bool[Array, ""],
) -> tuple[Channel, Float[Array, " 7"]]:
    """The statistics of `KINDS` after the step. `value` is NaN if the row has none.

    `expected` says that the log has other values in this row, so that a lack of this one counts.
    A value that is `resting` may repeat.
    """
    sums = jax.tree.map(lambda x: jnp.where(reset, 0, x), channel.sums)
    energy = total(row.direct[:, 0] ** 2)
    seen = is_output & (energy > 0)
    raw = total(row.direct[:, 0] * dot(innovation.W, innovation.raw)) * inverse_root(energy, seen)
    r, one = jnp.clip(raw, -OUTLIER, OUTLIER), seen.astype(raw.dtype)

    # The filter follows a drift with a constant lag, which is a constant in r.
    keep = 1 - 1 / MEMORY["ramp"]
    ramp = jnp.stack([keep * sums.ramp[0] + r, keep**2 * sums.ramp[1] + one])

    # Page's cumulative sum of twice the log-likelihood ratio, for noise as large as an outlier.
    noise = jnp.maximum(sums.noise + r**2 * (1 - OUTLIER**-2) - one * math.log(OUTLIER**2), 0)

    # A sliding Fourier transform.
    keep = 1 - 1 / MEMORY["oscillation"]
    cos, sin = (jnp.asarray(keep * turn(_FREQUENCIES), r.dtype) for turn in (np.cos, np.sin))
    cosines, sines = (
        cos * sums.cosines - sin * sums.sines + r,
        sin * sums.cosines + cos * sums.sines,
    )
    sine_rows = keep**2 * sums.sine_rows + one

    # A gain adds a multiple of the signal. A sensor's own reading holds this row's noise, so its
    # last one is taken.
    present, known = ~jnp.isnan(value), jnp.isfinite(channel.last)
    signal = jnp.where(is_output | ~present, channel.last, value)
    keep, ((_, E, uncancelled), d) = 1 - 1 / MEMORY["gain"], sums.gain
    faded = Candidate(
        sums.gain.signature._replace(E=keep**2 * E, uncancelled=keep**2 * uncancelled), keep * d
    )
    f = jnp.where(known, signal - channel.centre, 0)
    gain = advance_candidate(faded, row, f, jnp.clip(innovation.white, -OUTLIER, OUTLIER))[0]

    last = jnp.where(present, value, channel.last)
    centre = jnp.where(known, channel.centre + (1 - keep) * f, jnp.where(present, value, 0))
    repeats = jnp.where(
        present,
        jnp.where((value == channel.last) & ~resting, channel.repeats + 1, 0),
        channel.repeats,
    )
    missing = jnp.where(present, 0, channel.missing + expected.astype(r.dtype))
    statistics = [
        raw**2,
        ramp[0] ** 2 * reciprocal(ramp[1], ramp[1] > 0),
        ratio(gain),
        noise,
        2 * (cosines**2 + sines**2).max() * reciprocal(sine_rows, sine_rows > 0),
        repeats,
        missing,
    ]
    sums = Sums(ramp, gain, noise, cosines, sines, sine_rows)
    return Channel(sums, last, centre, repeats, missing), jnp.stack(statistics)
