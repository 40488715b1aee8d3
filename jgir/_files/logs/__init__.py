"""Logs as people save them, read into arrays on a regular time grid."""

from jgir._files.logs._columns import Columns
from jgir._files.logs._log import Log
from jgir._files.logs._read import iter_log, read_log
from jgir._files.logs._rows import Row, RowReader
from jgir._files.logs._write import write_log

__all__ = ["Columns", "Log", "Row", "RowReader", "iter_log", "read_log", "write_log"]
