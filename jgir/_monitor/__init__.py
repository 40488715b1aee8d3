"""Monitors: from the statistics of several named faults to events."""
