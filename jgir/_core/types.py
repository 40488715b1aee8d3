"""The vocabulary of shapes.

T rows, n states, p outputs, l inputs, m entries of theta, `runs` trajectories, `ages` candidates.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""What a caller may pass for an array: JAX, NumPy or nested lists."""

Values: TypeAlias = Array | np.ndarray
"""An array that is on the host or on a device, or traced."""

Tree = TypeVar("Tree")
"""A pytree whose structure is kept."""

Kept = TypeVar("Kept")
"""What a scan keeps of each row. It comes back with rows as a first axis."""

Matrix: TypeAlias = Float[Array, "*T rows columns"]
"""2-D if constant, 3-D with time first if it varies."""

Row: TypeAlias = dict[str, Array]
"""The matrices in force at one row, by their letters."""
