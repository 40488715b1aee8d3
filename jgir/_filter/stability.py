"""Another path to these names of `covariance.py`."""

from .covariance import growth_tolerance  # noqa: F401
