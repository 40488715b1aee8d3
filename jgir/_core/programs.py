"""Another path to these names of `hooks.py`."""

from .hooks import equations, lapack_batch, nested  # noqa: F401
