"""Another path to these names of `checks.py`."""

from .checks import by_label, inputs_of, labels_of  # noqa: F401
