"""Logs as people save them, read into arrays on a regular time grid."""

from .columns import Columns
from .log import Log, iter_log, read_log
from .rows import LogRow, RowReader
from .write import write_log

__all__ = ["Columns", "Log", "LogRow", "RowReader", "iter_log", "read_log", "write_log"]
