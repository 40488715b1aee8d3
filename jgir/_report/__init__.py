"""The HTML report, and the drawing that `jgir.plot` shares with it."""

from .report import Report, write_report

__all__ = ["Report", "write_report"]
