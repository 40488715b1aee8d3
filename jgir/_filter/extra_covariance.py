"""Another path to these names of `riccati.py`."""

from .riccati import full_A, full_C  # noqa: F401
