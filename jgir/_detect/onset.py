"""Another path to these names of `search.py`."""

from .search import chosen_statistics  # noqa: F401
