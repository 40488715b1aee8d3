"""Another path to these names of `gir.py`."""

from .gir import Detection, as_detection  # noqa: F401
