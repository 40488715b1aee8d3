"""Another path to these names of `devices.py`."""

from .devices import Execution, enabled, fast_paths, launch  # noqa: F401
