"""Another path to these names."""

from .pipeline import can_fuse, can_settle  # noqa: F401
from .run import scan_gains  # noqa: F401
