"""Another path to these names of `run.py`."""

from .run import FilterResult, log_scale  # noqa: F401
