"""Another path to these names of `linalg.py`."""

from .linalg import congruent, triangle  # noqa: F401
