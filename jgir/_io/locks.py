"""The lock on a watcher's state."""

from .atomic import sole_user as sole_user
