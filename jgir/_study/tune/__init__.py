"""Tuning: scores of a detector, and their ascent by gradient."""
