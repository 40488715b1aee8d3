"""Another path to these names of `linalg.py`."""

from .linalg import last_true  # noqa: F401
