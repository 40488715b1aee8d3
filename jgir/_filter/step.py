"""Another path to these names of `pipeline.py`."""

from .pipeline import FilterState, Innovation, Mean, filter_step, observe  # noqa: F401
