"""Another path to these names of `results.py`."""

from .results import Status, healthy  # noqa: F401
