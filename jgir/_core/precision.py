"""Another path to these names of `checks.py`."""

from .checks import check_precision, least_noise, least_own_noise, warn_of_offset  # noqa: F401
