"""Another path to these names of `limits.py`."""

from .limits import raise_on_failure  # noqa: F401
