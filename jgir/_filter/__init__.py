"""Filters: from a log to innovations."""
