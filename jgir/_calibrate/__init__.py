"""Thresholds for a stated false-alarm budget."""
