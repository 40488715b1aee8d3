"""Another path to these names of `riccati.py`."""

from .riccati import regression_update  # noqa: F401
