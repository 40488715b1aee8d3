"""Another path to these names of `hooks.py`."""

from .hooks import FromNormals  # noqa: F401
